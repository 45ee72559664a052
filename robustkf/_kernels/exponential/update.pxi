# Needs exponential/types.pxi, simd/lanes.pxi.
#
# Weights, the running scale, and discounted least squares.

cdef inline vec psi_weight(const Spec* spec, vec size, vec scale, vec run) noexcept nogil:
    """psi(u) / u at |u| = size / scale."""
    cdef vec u, top
    if spec.psi == CLASSICAL:
        return splat(1)
    if spec.psi == WELSCH:
        # These weights vanish, so they alone would reject a lasting change for ever.
        u = size / scale
        top = vexp(-spec.c * u * u)
        return where(less(run, splat(PATIENCE)), top, vmax(top, splat(1) / vmax(u, splat(1))))
    top = spec.c * scale
    if spec.psi == MODIFIED:
        top += spec.epsilon * vmax(size - spec.far * scale, splat(0))
    return top / vmax(size, top)


cdef inline void update_scale(
    const Spec* spec, Track* track, mask seen, mask repeats, vec size, vec scale
) noexcept nogil:
    cdef vec bound = BOUND * scale
    cdef mask far = less(bound, size)
    cdef vec least = where(far, vmin(size, track.least), splat(INFINITY))
    track.run = where(seen, only(far, track.run + 1.0), track.run)
    cdef mask changed = at_most(splat(PATIENCE), track.run)
    cdef vec new = scale
    if spec.scaling == BOUNDED:
        new += spec.scale_gain * (vmin(size, bound) * (1 / BOUNDED_MEAN) - scale)
        new = where(repeats, vmax(new, scale), new)  # A frozen sensor is not a precise one.
        # Growth by a bounded factor would never leave zero; a run of far errors restarts it.
        new = where(changed, vmax(new, least * (1 / BOUND)), new)
    elif spec.scaling == ABSOLUTE:
        new += spec.scale_gain * (size - scale)
    track.scale = where(seen, new, track.scale)
    track.least = where(seen, where(changed, size, least), track.least)


cdef inline vec discount(vec a, vec total) noexcept nogil:
    """a, or 1 once a long gap has left the past with so little weight that it would underflow."""
    return where(less(splat(FADED), total), a, splat(1))


cdef inline void line_sums(vec* A, vec a, vec w) noexcept nogil:
    """A = sums of weight, weight * age and weight * age^2, and D = A0 A2 - A1^2."""
    a = discount(a, A[0])
    cdef vec A1 = a * (A[0] + A[1])
    A[2] = A1 + a * (A[1] + A[2])
    A[1] = A1
    A[0] = w + a * A[0]
    A[3] = a * a * A[3] + w * A[2]


cdef void solve_in_place(vec* M, vec* b, idx n) noexcept nogil:
    """b <- M^-1 b from M's lower triangle, which is overwritten.

    A coefficient that the earlier ones explain to rounding gets 0: M is singular until there
    have been n values, and again after a long gap.
    """
    cdef idx i, j, m
    cdef vec pivot, term
    for j in range(n):
        pivot = M[j * n + j]
        for m in range(j):
            pivot -= M[j * n + m] * M[m * n + j]
            b[j] -= M[j * n + m] * b[m]
        M[j * n + j] = only(less(1e-11 * M[j * n + j], pivot), splat(1) / pivot)
        for i in range(j + 1, n):
            term = M[i * n + j]
            for m in range(j):
                term -= M[i * n + m] * M[m * n + j]
            M[j * n + i] = term
            M[i * n + j] = term * M[j * n + j]
    for j in range(n - 1, -1, -1):
        b[j] *= M[j * n + j]
        for i in range(j + 1, n):
            b[j] -= M[i * n + j] * b[i]


cdef inline vec curve_at(const Spec* spec, const vec* x, idx ahead) noexcept nogil:
    """z(ahead)' beta."""
    cdef idx i
    cdef vec total = splat(0)
    for i in range(spec.n):
        total += spec.z[(1 - ahead) * spec.n + i] * x[i]
    return total


cdef void update_general(const Spec* spec, vec* x, vec a, vec w, vec pull) noexcept nogil:
    """M <- w z(0) z(0)' + a L^-1 M L^-T;  beta <- L' beta + M^-1 z(0) pull."""
    cdef idx i, j, m, n = spec.n
    cdef vec* M = x + n
    cdef vec* work = spec.work
    cdef vec* gain = work + n * n
    cdef const double* z = spec.z + n
    cdef vec trace = splat(0)
    fill(work, n * n, 0)
    for i in range(n):
        trace += M[i * n + i]
        for m in range(n):
            if spec.back[i * n + m] != 0:
                for j in range(n):
                    work[i * n + j] += spec.back[i * n + m] * M[m * n + j]
    a = discount(a, trace)
    for j in range(n):
        for i in range(j, n):
            M[i * n + j] = w * (z[i] * z[j])
        for m in range(n):
            if spec.back[j * n + m] != 0:
                for i in range(j, n):
                    M[i * n + j] += (a * spec.back[j * n + m]) * work[i * n + m]
        for i in range(j + 1, n):
            M[j * n + i] = M[i * n + j]
        gain[j] = splat(z[j])
    copy(work, M, n * n)
    solve_in_place(work, gain, n)
    for i in range(n):
        gain[i] *= pull
        for m in range(n):
            gain[i] += spec.shift[m * n + i] * x[m]
    copy(x, gain, n)


cdef inline void update_sums(
    const Spec* spec, Method method, vec* x, const vec* p, vec w, vec pull
) noexcept nogil:
    """One step of discounted least squares, for a value of weight w and pull = w e."""
    cdef vec* A = x + 2
    cdef vec inverse
    if method == SIMPLE:
        x[1] = discount(p[0], x[1]) * x[1] + w
        x[0] += pull / x[1]
    elif method == GENERAL:
        update_general(spec, x, p[0], w, pull)
    else:
        # D is 0 while there is one value, which fixes the level and says nothing of the slope.
        line_sums(A, p[0], w)
        inverse = only(positive(A[3]), splat(1) / A[3])
        x[0] += x[1] + pull * where(positive(A[3]), A[2] * inverse, splat(1))
        if method == HOLT:
            A += 4
            line_sums(A, p[1], w)
            inverse = only(positive(A[3]), splat(1) / A[3])
        x[1] += pull * (A[1] * inverse)


cdef void any_update(
    const Spec* spec, vec* x, const vec* p, vec w, vec pull
) noexcept nogil:
    update_sums(spec, spec.method, x, p, w, pull)


cdef void reweight_recent(const Spec* spec, Track* track, vec y, vec w, vec scale) noexcept nogil:
    """Weigh the recent values again by the estimate before y, and redo the steps up to y."""
    cdef idx lag
    cdef vec* x = spec.spare
    cdef vec value, weight
    cdef mask seen
    copy(x, track.settled, spec.size)
    for lag in range(spec.lags, -1, -1):
        value, weight = y, w
        if lag:
            value = track.recent[lag - 1]
            weight = psi_weight(
                spec, vabs(value - curve_at(spec, track.x, 1 - lag)), scale, track.run
            )
            track.recent[lag - 1] = track.recent[lag - 2] if lag > 1 else y
        seen = present(value)
        any_update(
            spec, x, track.parameters, only(seen, weight), only(
                seen, weight * (value - curve_at(spec, x, 1))
            )
        )
        if any_lane(less(track.age, splat(lag))):  # This step lies before the series began.
            copy_where(less(track.age, splat(lag)), x, track.settled, spec.size)
        if lag == spec.lags:
            copy(track.settled, x, spec.size)
    copy(track.x, x, spec.size)
    track.age += 1.0
