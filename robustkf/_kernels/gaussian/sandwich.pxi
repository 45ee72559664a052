# Needs gaussian/algebra.pxi, gaussian/reduction.pxi, simd/lanes.pxi.
#
# M P M' + Q, by what is known of M: that it is small, dense, sparse, or mostly a shift.

cdef enum:
    PANEL = 256  # rows of one call to BLAS, which Ctrl-C cannot stop


cdef inline void shift_sandwich(
    const Matrix* M, vec* P, const vec* Q, bint reduced, Scratch* scratch
) noexcept nogil:
    """In place. The rows that only shift a state move their block of P along its diagonal.

    If `reduced`, the product of the scratch's roots is taken off on the way.
    """
    cdef Shift shift = M.shift
    cdef idx a, b, i, j, n = M.columns, by = shift.by, size = shift.last + 1 - shift.first
    cdef const vec* root = scratch.root
    cdef vec* T = scratch.half_product
    cdef vec* block = P + shift.first * (n + 1)
    cdef vec value, own
    cdef Row h
    for a in range(shift.other_count):  # T <- the other rows of M P
        combine_rows(sparse_row(M, shift.others[a]), P, T + a * n, 0, n)
    if reduced:
        subtract_block(block, scratch.signed_root + shift.first, root + shift.first, size, n, by)
    elif by:
        memmove(block, block - (n + 1), ((size - 1) * (n + 1) + 1) * sizeof(vec))
    if not shift.noiseless:
        for i in range(shift.first * (n + 1), shift.last * (n + 1) + 1):
            P[i] += Q[i]
    for a in range(shift.other_count):
        i = shift.others[a]
        own = scratch.signed_root[i]
        for j in range(shift.first, shift.last + 1):
            value = T[a * n + j - by] + Q[i * n + j]
            put_pair(P, NULL, i, j, n, value - own * root[j] if reduced else value)
    for a in range(shift.other_count):
        i = shift.others[a]
        h, own = sparse_row(M, i), scratch.signed_root[i]
        for b in range(a, shift.other_count):
            j = shift.others[b]
            value = row_dot(h, T + b * n)
            put_pair(P, Q, i, j, n, value - own * root[j] if reduced else value)


cdef void reduced_sandwich(
    const Matrix* M, vec* P, const vec* Q, const vec* k, vec factor, Scratch* scratch
) noexcept nogil:
    """P <- M (P - factor k k') M' + Q in one pass, for an M whose shift is usable."""
    any_product(M, k, scratch.root)
    take_roots(scratch.root, factor, scratch.signed_root, scratch.root, M.columns)
    shift_sandwich(M, P, Q, True, scratch)


cdef inline void sparse_sandwich(
    const Matrix* M, const vec* P, const vec* Q, vec* out, Scratch* scratch
) noexcept nogil:
    """Most rows have one entry or two, as with waves, or the F' of a season."""
    cdef idx i, j, n = M.columns, first = n
    cdef vec* T = scratch.half_product
    cdef const vec* one
    cdef const vec* other
    cdef vec a, b
    cdef Row h
    for i in range(n - 1, -1, -1):  # T <- M P, in the columns that this row or later ones read
        h = sparse_row(M, i)
        if h.count:
            first = min(first, h.column[0])
        if h.count > 2 and stopped(scratch):
            return
        combine_rows(h, P, T + i * n, first, n)
    for i in range(n):  # out <- M T'
        h = sparse_row(M, i)
        if h.count == 1:
            a, one = h.v[h.column[0]], T + h.column[0]
            for j in range(i + 1):
                put_pair(out, Q, i, j, n, a * one[j * n])
        elif h.count == 2:
            a, one = h.v[h.column[0]], T + h.column[0]
            b, other = h.v[h.column[1]], T + h.column[1]
            for j in range(i + 1):
                put_pair(out, Q, i, j, n, a * one[j * n] + b * other[j * n])
        elif not stopped(scratch):
            for j in range(i + 1):
                put_pair(out, Q, i, j, n, row_dot(h, T + j * n))


cdef void blas_product(
    char* turn, const vec* A, const vec* B, vec* out, idx n, Scratch* scratch
) noexcept nogil:
    """out <- B A, or B A' if `turn` is "T", a panel of rows at a time. BLAS reads by columns."""
    cdef int rows, size = <int>n
    cdef double one = 1, zero = 0
    cdef idx first = 0
    while first < n and not stopped(scratch):
        rows = <int>min(n - first, <idx>PANEL)
        scratch.gemm(
            turn, b"N", &size, &rows, &size, &one, lanes_of(A), &size, lanes_of(B + first * n),
            &size, &zero, lanes_of(out + first * n), &size
        )
        first += rows


cdef void dense_sandwich(const Matrix* M, const vec* P, vec* out, Scratch* scratch) noexcept nogil:
    """out <- M P M', but not exactly symmetric."""
    cdef vec* T = scratch.half_product
    cdef idx i, j, n = M.columns
    if LANES == 1 and n >= 12 and scratch.gemm != NULL:
        blas_product(b"N", P, M.v, T, n, scratch)
        blas_product(b"T", M.v, T, out, n, scratch)
        return
    for i in range(n):
        if not stopped(scratch):
            any_product(M, P + i * n, T + i * n)
    for i in range(n):
        for j in range(i):
            T[i * n + j], T[j * n + i] = T[j * n + i], T[i * n + j]
    for i in range(n):
        if not stopped(scratch):
            any_product(M, T + i * n, out + i * n)


cdef void any_sandwich(
    const Matrix* M, const vec* P, const vec* Q, vec* out, Scratch* scratch
) noexcept nogil:
    cdef idx i, j, n = M.columns
    if M.shift.usable and out == P and Q != NULL:
        shift_sandwich(M, out, Q, False, scratch)
    elif M.dense:
        dense_sandwich(M, P, out, scratch)
        for i in range(n):
            for j in range(i, n):
                put_pair(out, Q, i, j, n, out[i * n + j])
    else:
        sparse_sandwich(M, P, Q, out, scratch)


cdef inline void sandwich(
    const Matrix* M, const vec* P, const vec* Q, vec* out, Scratch* scratch, Shape shape
) noexcept nogil:
    """out <- M P M' + Q, all n by n. Q may be NULL, and out may be P."""
    cdef idx i, j, n = shape.n
    cdef vec T[SMALL * SMALL]
    if not shape.fixed:
        any_sandwich(M, P, Q, out, scratch)
        return
    for i in range(n):
        for j in range(n):
            T[i * n + j] = dot(M.v + i * n, P + j * n, n)
    for i in range(n):
        for j in range(i, n):
            put_pair(out, Q, i, j, n, dot(&T[i * n], M.v + j * n, n))
