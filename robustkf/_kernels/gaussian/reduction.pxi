# Needs gaussian/algebra.pxi, simd/lanes.pxi.
#
# What one sensor's value takes off a covariance: in Joseph's form, or where that is not needed, as
# a square.

cdef inline void joseph_as(
    vec* P, Row h, const vec* u, const vec* k, vec share, vec r, idx rows, idx n
) noexcept nogil:
    """P <- (I - g h) P (I - g h)' + r k g' with the gain g = share * k, given u = P h'.

    The second factor acts on the rounded result of the first and removes its error, which
    P - k S k' would keep. Each row costs O(n). The last goes first, so that none has changed
    before its turn. k is 0 from `rows` on.
    """
    cdef idx i, j, entry
    cdef vec g, back
    for i in range(rows - 1, -1, -1):
        g = share * k[i]
        back = -r * k[i]
        for entry in range(h.count):
            j = column_of(h, entry)
            back += (P[i * n + j] - g * u[j]) * h.v[j]
        back *= share
        for j in range(i, n):
            put_pair(P, NULL, i, j, n, (P[i * n + j] - g * u[j]) - back * k[j])


cdef void any_joseph(
    vec* P, Row h, const vec* u, const vec* k, vec share, vec r, idx n
) noexcept nogil:
    cdef idx rows = n
    while rows and all_lanes(equal(k[rows - 1], splat(0))):  # A jump moves only a few states.
        rows -= 1
    joseph_as(P, h, u, k, share, r, rows, n)


cdef inline void joseph(
    vec* P, Row h, const vec* u, const vec* k, vec share, vec r, Shape shape
) noexcept nogil:
    if shape.fixed:
        joseph_as(P, h, u, k, share, r, shape.n, shape.n)
    else:
        any_joseph(P, h, u, k, share, r, shape.n)


cdef inline void subtract_columns(
    vec* P, const vec* signed_root, const vec* root, idx rows, idx n, idx by, idx width
) noexcept nogil:
    """P[i, j] <- P[i - by, j - by] - signed_root[i] root[j], for a constant `width` of columns."""
    cdef idx i, j
    cdef vec own
    cdef vec held[6]
    cdef vec* row = P + (rows - 1) * n
    cdef const vec* source = row - by * (n + 1)
    copy(held, root, width)
    for i in range(rows - 1, -1, -1):
        own = signed_root[i]
        for j in range(width):
            row[j] = source[j] - own * held[j]
        row, source = row - n, source - n


cdef void subtract_block(
    vec* P, const vec* signed_root, const vec* root, idx size, idx n, idx by
) noexcept nogil:
    """The same for a square of this size. Whole rows are quicker than half of them."""
    cdef idx j = size
    while j >= 5:
        if j % 5:
            j -= 6
            subtract_columns(P + j, signed_root, root + j, size, n, by, 6)
        else:
            j -= 5
            subtract_columns(P + j, signed_root, root + j, size, n, by, 5)
    while j > 0:
        j -= 1
        subtract_columns(P + j, signed_root, root + j, size, n, by, 1)


cdef inline void take_roots(
    const vec* k, vec factor, vec* signed_root, vec* root, idx n
) noexcept nogil:
    """factor k k' as a product that is exactly symmetric. `root` may be k."""
    cdef idx i
    cdef vec size = vsqrt(vabs(factor))
    cdef vec signed_size = where(less(factor, splat(0)), -size, size)
    for i in range(n):
        signed_root[i], root[i] = signed_size * k[i], size * k[i]


cdef void subtract_square(vec* P, const vec* k, vec factor, Scratch* scratch) noexcept nogil:
    """P -= factor k k'."""
    take_roots(k, factor, scratch.signed_root, scratch.root, scratch.n)
    subtract_block(P, scratch.signed_root, scratch.root, scratch.n, scratch.n, 0)


cdef inline bint reduces_safely(vec variance, vec r) noexcept nogil:
    """Whether P - c k k' will do in place of `joseph`: it then cancels less than a digit."""
    return all_lanes(less(variance, 8.0 * r))


cdef inline vec reduction(vec variance, vec noise, vec share, vec r) noexcept nogil:
    """That c, for the classical k of a sensor with h P h' = `variance`, and this `noise`."""
    return share * (2.0 * (variance + noise) - share * variance - r)


cdef inline void reduce_cov(
    vec* P, Row h, const vec* u, const vec* k, vec variance, vec noise, vec share, vec r,
    Scratch* scratch, Shape shape
) noexcept nogil:
    """`joseph` for the classical k, in the quicker form where that is safe."""
    cdef idx i, j, n = shape.n
    cdef vec factor = reduction(variance, noise, share, r)
    if not reduces_safely(variance, r):
        joseph(P, h, u, k, share, r, shape)
    elif shape.fixed:
        for i in range(n):
            for j in range(i, n):
                put_pair(P, NULL, i, j, n, P[i * n + j] - (factor * k[i]) * k[j])
    else:
        subtract_square(P, k, factor, scratch)
