# Needs common.pxi.
#
# Eigenvalues of small symmetric matrices, on vector lanes.

cdef void diagonalise(vec* S, vec* V, idx n, const Scratch* scratch) noexcept nogil:
    """Jacobi rotations: S's diagonal becomes its eigenvalues, and V's rows their vectors."""
    cdef idx _sweep, p, q, i
    cdef vec off, gap, t, c, s, a, b
    cdef mask turn
    cdef bint turned
    fill(V, n * n, 0)
    for i in range(n):
        V[i * n + i] = splat(1)
    for _sweep in range(30):
        turned = False
        for p in range(n):
            if stopped(scratch):
                return
            for q in range(p + 1, n):
                off = S[p * n + q]
                turn = less(1e-17 * (vabs(S[p * n + p]) + vabs(S[q * n + q])), vabs(off))
                if not any_lane(turn):
                    continue
                turned = True
                gap = 0.5 * (S[q * n + q] - S[p * n + p]) * reciprocal(turn, off)
                t = reciprocal(turn, vabs(gap) + vsqrt(1.0 + gap * gap))
                t = where(less(gap, splat(0)), -t, t)
                c = splat(1) / vsqrt(1.0 + t * t)
                s = t * c
                for i in range(n):
                    a, b = S[i * n + p], S[i * n + q]
                    S[i * n + p], S[i * n + q] = c * a - s * b, s * a + c * b
                for i in range(n):
                    a, b = S[p * n + i], S[q * n + i]
                    S[p * n + i], S[q * n + i] = c * a - s * b, s * a + c * b
                    a, b = V[p * n + i], V[q * n + i]
                    V[p * n + i], V[q * n + i] = c * a - s * b, s * a + c * b
                S[p * n + q] = S[q * n + p] = where(turn, splat(0), off)
        if not turned:
            return
