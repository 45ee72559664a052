# Needs common.pxi, loops/smoother.pxi, loops/work.pxi.
#
# The smoother's step back through a correction that is only a share w of the classical one:
#
#     x = xp + w K e          P = Pp - w K S K' + c (K e)(K e)'
#
# That is P = Pp - Pp W Pp, with W = w H' S^-1 H - c g g' and g = H' S^-1 e. So de Jong's recursion
# holds with L = I - Pp W = I - w K H + c (K e) g':
#
#     r <- w g + L' r          N <- W + L' N L
#
# The rule leaves w, c and K e in Gains.own, beside the classical gains.

cdef inline bint is_partial(const Work* work, Gains G) noexcept nogil:
    return work.problem.traits.partial and not all_lanes(equal(G.own[0], splat(1)))


cdef void unwind_partly(Work* work, Group* group, Gains G, const vec* weighted) noexcept nogil:
    cdef idx i, j, c, n = work.problem.n, m = work.problem.m
    cdef const Affine* model = &group.dynamics.model
    cdef Backward back = group.backward, alone = group.backward
    cdef Matrix transposed_L = dense_matrix(work.link.J, n, n)
    cdef vec* row
    cdef const vec* h
    cdef vec through, w = G.own[0], outer = G.own[1]
    alone.r, alone.N = work.link.mean, work.link.cov  # They become g and H' S^-1 H.
    fill(alone.r, n, 0)
    fill(alone.N, n * n, 0)
    unwind_sensors(work, group, alone, G, weighted, any_shape(n, m))
    for i in range(n):  # Column i of I - K H, by one sensor after another.
        row = transposed_L.v + i * n
        for c in range(n):
            row[c] = splat(c == i)
        for j in range(m):
            h = (G.h if m > 1 and model.correlated else model.H.v) + j * n
            through = dot(h, row, n)
            for c in range(n):
                row[c] -= G.k[j * n + c] * through
        for c in range(n):
            row[c] = w * row[c] + (outer * alone.r[i]) * G.own[2 + c]
            alone.N[i * n + c] = w * alone.N[i * n + c] - (outer * alone.r[i]) * alone.r[c]
        row[i] += 1.0 - w
        if stopped(&work.scratch):
            return
    predict_mean(back.r, &transposed_L, NULL, &work.scratch, any_shape(n, m))
    for i in range(n):
        back.r[i] += w * alone.r[i]
    if work.smoothing.spreads:
        sandwich(&transposed_L, back.N, alone.N, back.N, &work.scratch, any_shape(n, m))
