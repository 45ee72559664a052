# Needs gaussian/algebra.pxi, gaussian/belief.pxi, gaussian/diffuse.pxi, simd/lanes.pxi.
#
# A belief's covariance as one matrix, and that of its readings, for results and for rules.

cdef inline vec column_reading(Belief belief, Row h, idx c, idx n) noexcept nogil:
    """h times column c of A. For an infinite column, rounding is no reading."""
    cdef Reading reading = read_column(h, belief.factor + c * n)
    return where(
        is_infinite(belief.wide[0], c, n), flushed(reading.value, reading.terms), reading.value
    )


cdef vec wide_variance(Belief belief, Row h, idx n) noexcept nogil:
    """h A A' h', which may be infinite."""
    cdef idx c
    cdef vec value, total = splat(0)
    for c in range(n):
        value = column_reading(belief, h, c, n)
        value *= value
        total += where(positive(value) & is_infinite(belief.wide[0], c, n), splat(INFINITY), value)
    return total


cdef void split_cov(
    Belief belief, vec* finite, vec* infinite, const Scratch* scratch
) noexcept nogil:
    """The covariance as a finite matrix plus infinity times another."""
    cdef idx c, i, j, n = scratch.n
    cdef const vec* a
    cdef mask lanes
    copy(finite, belief.cov, n * n)
    fill(infinite, n * n, 0)
    if not is_wide(belief):
        return
    for c in range(n):
        if stopped(scratch):
            return
        a, lanes = belief.factor + c * n, is_infinite(belief.wide[0], c, n)
        for i in range(n):
            if any_lane(lanes & positive(vabs(a[i]))):
                for j in range(n):
                    infinite[i * n + j] += only(lanes, a[i]) * a[j]
            if any_lane(~lanes & positive(vabs(a[i]))):
                for j in range(n):
                    finite[i * n + j] += only(~lanes, a[i]) * a[j]


cdef void mark_infinite(vec* cov, const vec* infinite, idx n) noexcept nogil:
    """cov += infinity * infinite."""
    cdef idx i, j
    cdef vec value, size
    for i in range(n):
        for j in range(n):
            size = vsqrt(infinite[i * n + i]) * vsqrt(infinite[j * n + j])
            value = flushed(infinite[i * n + j], size)
            cov[i * n + j] = where(
                positive(size) & positive(vabs(value)), value * INFINITY, cov[i * n + j]
            )


cdef void observed_cov(
    const Matrix* H, Belief belief, bint with_infinite, vec* out, Scratch* scratch
) noexcept nogil:
    """out <- H (P + A A') H', or its finite part. A A' is never formed: H may cancel most of it."""
    cdef idx i, j, c, n = H.columns, m = H.rows
    cdef vec* u = scratch.finite_cross
    cdef vec* g = scratch.column_readings
    cdef vec value, term, infinite, size
    cdef bint wide = is_wide(belief)
    cdef mask lanes
    cdef Row h, other
    for i in range(m):
        if stopped(scratch):
            return
        h = row_of(H, i, any_shape(n, m))
        for c in range(n):
            u[c] = row_dot(h, belief.cov + c * n)
            if wide:
                g[c] = column_reading(belief, h, c, n)
        for j in range(i, m):
            other = row_of(H, j, any_shape(n, m))
            value, infinite, size = row_dot(other, u), splat(0), splat(0)
            if wide:
                for c in range(n):
                    term = g[c] * column_reading(belief, other, c, n)
                    lanes = is_infinite(belief.wide[0], c, n)
                    value, infinite = value + only(~lanes, term), infinite + only(lanes, term)
                    size += only(lanes, vabs(term))
            if with_infinite:
                value = where(positive(vabs(flushed(infinite, size))), infinite * INFINITY, value)
            out[i * m + j] = out[j * m + i] = vabs(value) if i == j else value
