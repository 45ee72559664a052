# Needs common.pxi, loops/work.pxi.
#
# What the smoothed unknowns of augmented.pxi add to a step's estimates.

cdef void add_unknowns_mean(const Unknowns* d, Belief belief, vec* mean, idx n) noexcept nogil:
    """mean += A E d"""
    cdef idx c, i
    for c in range(d.count):
        for i in range(n):
            mean[i] += belief.factor[c * n + i] * d.mean[c]


cdef idx map_factor(Work* work, const Unknowns* d, Belief belief, idx* used) noexcept nogil:
    """work.link.J <- A T by columns. Lists those that are not zero, and returns their count."""
    cdef idx c, i, j, count = 0, n = work.problem.n
    cdef vec* B = work.link.J
    cdef vec* terms = work.link.finite
    cdef const vec* a
    cdef vec weight
    fill(B, n * n, 0)
    if d.unresolved:
        fill(terms, n * n, 0)
    for c in range(n):
        a = belief.factor + c * n
        if not any_lane(positive(column_size(a, n))) or stopped(&work.scratch):
            continue
        for j in range(n):
            weight = d.T[c * n + j]
            if all_lanes(equal(weight, splat(0))):
                continue
            for i in range(n):
                B[j * n + i] += weight * a[i]
            if d.unresolved:
                for i in range(n):
                    terms[j * n + i] += d.infinite[j] * vabs(weight * a[i])
    if d.unresolved:
        for i in range(n * n):
            B[i] = flushed(B[i], terms[i])
    for j in range(n):
        if any_lane(positive(column_size(B + j * n, n))):
            used[count], count = j, count + 1
    return count


cdef void add_unknowns_cov(Work* work, Group* group, Belief belief) noexcept nogil:
    """With B = A T, the smoothed covariance gains B V B' - P M B' - B M' P, or -(C B' + B C')."""
    cdef const Unknowns* d = &group.unknowns
    cdef Backward back = group.backward
    cdef idx a, b, c, i, j, n = work.problem.n
    cdef idx* used = <idx*>work.link.other_vector
    cdef idx count = map_factor(work, d, belief, used)
    cdef const vec* B = work.link.J
    cdef vec* C = work.link.vector
    cdef vec weight
    for a in range(count):
        if stopped(&work.scratch):
            return
        c = used[a]
        dense_product(belief.cov, n, d.M + c * n, C, any_shape(n, 0))
        for b in range(a + 1):
            weight = d.V[c * n + used[b]] * (0.5 if b == a else 1.0)
            for i in range(n):
                C[i] -= weight * B[used[b] * n + i]
        for i in range(n):
            for j in range(i, n):
                back.cov[i * n + j] -= C[i] * B[c * n + j] + B[c * n + i] * C[j]
    mirror(back.cov, n)
    for i in range(n):
        back.cov[i * n + i] = vmax(back.cov[i * n + i], splat(0))
    if not d.unresolved:
        return
    fill(back.infinite, n * n, 0)
    for a in range(count):
        c = used[a]
        if any_lane(positive(d.infinite[c])):
            for i in range(n * n):
                back.infinite[i] += d.infinite[c] * B[c * n + i // n] * B[c * n + i % n]
    back.unbounded[0] = trace(back.infinite, n)


cdef vec smoothed_variance(
    Work* work, const Group* group, vec variance, const vec* u, const vec* g
) noexcept nogil:
    """Of a reading with the filtered h P h' = `variance`, u = P h' and g = h A."""
    cdef const Unknowns* d = &group.unknowns
    cdef idx c, j, n = work.problem.n
    cdef vec* t = work.link.vector  # g T
    cdef vec* terms = work.link.other_vector
    cdef mask infinite = no_lane()
    variance -= variance_along(group.backward.N, full_row(u, n), t, any_shape(n, 0))
    fill(t, n, 0)
    fill(terms, n, 0)
    for c in range(n):
        if any_lane(positive(vabs(g[c]))):
            for j in range(n):
                t[j] += g[c] * d.T[c * n + j]
                terms[j] += vabs(g[c] * d.T[c * n + j])
    for j in range(n):
        if any_lane(positive(vabs(t[j]))):
            variance += t[j] * (dot(d.V + j * n, t, n) - 2.0 * dot(d.M + j * n, u, n))
            infinite = infinite | positive(d.infinite[j] * vabs(flushed(t[j], terms[j])))
    return where(infinite, splat(INFINITY), vmax(variance, splat(0)))


cdef void smoothed_signal_var(Work* work, Group* group, Belief belief, vec* out) noexcept nogil:
    """In the lanes that are wide. The smoothed covariance may hold far more than H shows."""
    cdef idx c, j, n = work.problem.n
    cdef vec* u = work.scratch.finite_cross
    cdef vec* g = work.scratch.column_readings
    cdef vec variance
    cdef Row h
    for j in range(work.problem.m):
        h = row_of(&group.dynamics.model.H, j, any_shape(n, 0))
        for c in range(n):
            g[c] = column_reading(belief, h, c, n)
        variance = variance_along(belief.cov, h, u, any_shape(n, 0))
        variance = smoothed_variance(work, group, variance, u, g)
        put_scale(group, &variance, 1)
        out[j] = where(positive(belief.wide[0]), variance, out[j])
