# Needs simd/arena.pxi, simd/lanes.pxi.
#
# Small matrices on vector lanes, row by row.
#
# An inline function that takes a Shape is compiled once for each fixed size, with its loops
# unrolled and its temporaries in registers, and once for sizes known only at run time.

cdef enum:
    SMALL = 6  # no fixed size is larger

cdef const double LOG_2PI = 1.8378770664093453
cdef const double CANCELLED = 1e-12  # a sum below this share of its terms is only their rounding
cdef const double LAST_BITS = 1e-15  # the same, where one that is a little larger must be kept

cdef struct Shape:
    idx n, m
    bint fixed  # n and m are constants here
    bint taped  # gains come from the tape: one double for all lanes

cdef struct Shift:
    # Of a sparse F whose rows mostly just copy state i - `by` to state i, as a season's do.
    bint usable  # the entries of those rows are 1 in the model that is loaded...
    bint noiseless  # ...and its Q is 0 among them
    idx by, first, last  # `by` is 0 or 1; `first` and `last` are such rows
    idx* others  # all the rows that are not
    idx other_count

cdef struct Matrix:
    vec* v
    double* plain  # a copy without lanes, for a dense matrix that all series share; or NULL
    idx* start  # row i's entries that can be other than zero: column[start[i]:start[i + 1]]
    idx* column
    idx rows, columns
    bint dense
    Shift shift

cdef struct Row:
    vec* v
    idx* column
    idx count

ctypedef void (*gemm_function)(
    char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil

cdef struct Scratch:
    # The temporaries of this folder's functions. Their callers pass it on and never touch it.
    idx n
    gemm_function gemm  # SciPy's, for large dense products; or NULL
    int64_t* control  # the call's, if one step may take long; else NULL
    bint diffuse_start
    bint fades  # F shrinks or stretches some states that can be diffuse
    bint linking  # the sensors are the next step's states: see loops/linked.pxi
    const double* partners  # see wave_partners in _model/system.py
    vec* half_product  # sandwich.pxi
    vec* moved  # predict_mean; a column of A in diffuse.pxi
    vec* root  # take_roots, twice
    vec* signed_root
    vec* cross  # condition: P h'
    vec* variances  # condition: P's diagonal before a noiseless sensor
    vec* eliminated  # condition: R without the earlier sensors' noise
    vec* decorrelated  # whiten
    vec* folds  # observe_factor: a flag for each column of A
    vec* columns  # refactor.pxi
    vec* finite_cross  # observed_cov: P h'...
    vec* column_readings  # ...and h A


cdef inline idx columns_size(idx n, idx height) noexcept nogil:
    """The vectors that refactor.pxi needs: for 5 n + 1 columns of one lane, and a spare one."""
    return (5 * n + 2) * height // LANES + 1


cdef void lay_out_scratch(Scratch* scratch, Arena* arena, idx n, idx m) noexcept nogil:
    cdef idx most = max(n, m)  # The smoother reads the next state as n sensors.
    scratch.n, scratch.half_product = n, take(arena, n * n)
    scratch.eliminated, scratch.decorrelated = take(arena, most * most), take(arena, most)
    scratch.moved, scratch.cross = take(arena, n), take(arena, n)
    scratch.variances, scratch.folds = take(arena, n), take(arena, n)
    scratch.root, scratch.signed_root = take(arena, n), take(arena, n)
    scratch.finite_cross, scratch.column_readings = take(arena, n), take(arena, n)
    scratch.columns = take(arena, columns_size(n, n))


cdef inline bint stopped(const Scratch* scratch) noexcept nogil:
    """Whether to give up in the middle of a large step. The run's results are then not used."""
    return scratch.control != NULL and shared_read(scratch.control) != 0


cdef inline Shape any_shape(idx n, idx m) noexcept nogil:
    """Sizes that are known only at run time, off the tape."""
    return Shape(n, m, False, False)


cdef inline vec at(const vec* values, idx i, Shape shape) noexcept nogil:
    """values[i], of gains that may lie on the tape."""
    return splat((<const double*>values)[i]) if shape.taped else values[i]


cdef inline vec* shifted(const vec* values, idx i, Shape shape) noexcept nogil:
    """values + i, likewise."""
    return <vec*>(<double*>values + i) if shape.taped else <vec*>values + i


cdef inline vec flushed(vec value, vec size) noexcept nogil:
    """Zero where `value` is only the rounding left by terms of this `size` that cancelled."""
    return where(less(vabs(value), CANCELLED * size), splat(0), value)


cdef inline vec difference(vec a, vec b) noexcept nogil:
    return flushed(a - b, vabs(a) + vabs(b))


cdef inline vec difference_within(vec share, vec a, vec b) noexcept nogil:
    """a - b, or 0 if that is less than this share of them."""
    return only(~less(vabs(a - b), share * (vabs(a) + vabs(b))), a - b)


cdef inline vec reciprocal(mask use, vec a) noexcept nogil:
    """1 / a in the lanes of `use`, and 0 in the others."""
    return only(use, splat(1) / where(use, a, splat(1)))


cdef inline vec dot(const vec* a, const vec* b, idx count) noexcept nogil:
    cdef idx i
    if LANES == 1 and count == 4:  # One series waits on each sum: keep the chain short.
        return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])
    cdef vec total = a[0] * b[0]
    for i in range(1, count):
        total += a[i] * b[i]
    return total


cdef inline vec trace(const vec* P, idx n) noexcept nogil:
    cdef idx i
    cdef vec total = P[0]
    for i in range(1, n):
        total += P[i * n + i]
    return total


cdef inline void mirror(vec* P, idx n) noexcept nogil:
    """Copy the upper triangle into the lower."""
    cdef idx i, j
    for i in range(1, n):
        for j in range(i):
            P[i * n + j] = P[j * n + i]


cdef inline Row row_of(const Matrix* M, idx i, Shape shape) noexcept nogil:
    """A row of a matrix with n columns."""
    cdef Row row
    row.v, row.column, row.count = M.v + i * shape.n, NULL, shape.n
    if not shape.fixed and not M.dense:
        row.column, row.count = M.column + M.start[i], M.start[i + 1] - M.start[i]
    return row


cdef inline Row sparse_row(const Matrix* M, idx i) noexcept nogil:
    return Row(M.v + i * M.columns, M.column + M.start[i], M.start[i + 1] - M.start[i])


cdef inline Row full_row(const vec* values, idx n) noexcept nogil:
    cdef Row row
    row.v, row.column, row.count = <vec*>values, NULL, n
    return row


cdef inline idx column_of(Row h, idx entry) noexcept nogil:
    return entry if h.column == NULL else h.column[entry]


cdef inline vec diagonal_terms(const vec* P, Row h, idx n) noexcept nogil:
    """h diag(P) h', which shows the size of what cancels in h P h'."""
    cdef idx entry, j
    cdef vec total = splat(0)
    for entry in range(h.count):
        j = column_of(h, entry)
        total += h.v[j] * h.v[j] * P[j * n + j]
    return total


cdef vec long_dot(const vec* values, const idx* column, idx count, const vec* x) noexcept nogil:
    """Four sums, since one would wait on itself."""
    cdef idx i = 0
    cdef vec a = splat(0), b = splat(0), c = splat(0), d = splat(0)
    while i + 4 <= count:
        a += values[column[i]] * x[column[i]]
        b += values[column[i + 1]] * x[column[i + 1]]
        c += values[column[i + 2]] * x[column[i + 2]]
        d += values[column[i + 3]] * x[column[i + 3]]
        i += 4
    if i + 2 <= count:
        a += values[column[i]] * x[column[i]]
        b += values[column[i + 1]] * x[column[i + 1]]
    if count & 1:
        c += values[column[count - 1]] * x[column[count - 1]]
    return (a + b) + (c + d)


cdef inline vec row_dot(Row h, const vec* x) noexcept nogil:
    if h.column == NULL:
        return dot(h.v, x, h.count)
    if h.count == 1:
        return h.v[h.column[0]] * x[h.column[0]]
    if h.count == 2:
        return h.v[h.column[0]] * x[h.column[0]] + h.v[h.column[1]] * x[h.column[1]]
    return long_dot(h.v, h.column, h.count, x)


cdef inline void dense_product(
    const vec* M, idx rows, const vec* x, vec* out, Shape shape
) noexcept nogil:
    """out <- M x, four rows at a time: one row's sum would wait on itself."""
    cdef idx i = 0, j, n = shape.n
    cdef vec a, b, c, d
    while i + 4 <= rows:
        a = b = c = d = splat(0)
        for j in range(n):
            a += at(M, i * n + j, shape) * x[j]
            b += at(M, (i + 1) * n + j, shape) * x[j]
            c += at(M, (i + 2) * n + j, shape) * x[j]
            d += at(M, (i + 3) * n + j, shape) * x[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
        i += 4
    while i < rows:
        a = splat(0)
        for j in range(n):
            a += at(M, i * n + j, shape) * x[j]
        out[i] = a
        i += 1


cdef void any_product(const Matrix* M, const vec* x, vec* out) noexcept nogil:
    cdef idx i, j, n = M.columns
    if M.plain != NULL:
        dense_product(<vec*>M.plain, M.rows, x, out, Shape(n, 0, False, True))
    elif M.dense:
        dense_product(M.v, M.rows, x, out, any_shape(n, 0))
    elif M.shift.usable:
        for i in range(M.shift.first, M.shift.last + 1):
            out[i] = x[i - M.shift.by]
        for j in range(M.shift.other_count):
            i = M.shift.others[j]
            out[i] = row_dot(sparse_row(M, i), x)
    else:
        for i in range(M.rows):
            out[i] = row_dot(sparse_row(M, i), x)


cdef inline void product(
    const Matrix* M, idx rows, const vec* x, vec* out, Shape shape
) noexcept nogil:
    """out <- M x."""
    cdef idx i
    if not shape.fixed:
        any_product(M, x, out)
        return
    for i in range(rows):
        out[i] = dot(M.v + i * shape.n, x, shape.n)


cdef inline Matrix dense_matrix(const vec* values, idx rows, idx columns) noexcept nogil:
    cdef Matrix M
    M.v, M.plain, M.start, M.column = <vec*>values, NULL, NULL, NULL
    M.rows, M.columns, M.dense, M.shift.usable = rows, columns, True, False
    return M


cdef inline void combine_columns(
    const vec* values, const idx* column, idx count, const vec* X, vec* out, idx n, idx width
) noexcept nogil:
    """`width` is a constant, so that the sums stay in registers."""
    cdef idx entry, j
    cdef vec sums[7]
    cdef const vec* row
    fill(sums, width, 0)
    for entry in range(count):
        row = <const vec*>(<size_t>X + column[entry] * n * sizeof(vec))  # GCC multiplies once.
        for j in range(width):
            sums[j] += values[column[entry]] * row[j]
    copy(out, sums, width)


cdef void combine_many(
    const vec* values, const idx* column, idx count, const vec* X, vec* out, idx j, idx n
) noexcept nogil:
    """The last columns that are taken together may overlap those before."""
    while j < n:
        if n >= 7:
            j = min(j, n - 7)
            combine_columns(values, column, count, X + j, out + j, n, 7)
            j += 7
        else:
            combine_columns(values, column, count, X + j, out + j, n, 1)
            j += 1


cdef inline void combine_rows(Row h, const vec* X, vec* out, idx first, idx n) noexcept nogil:
    """out <- h X, at least from column `first` on, for a sparse h."""
    cdef idx j
    cdef vec a, b
    cdef const vec* one
    cdef const vec* other
    if h.count == 1:
        a, one = h.v[h.column[0]], X + h.column[0] * n
        for j in range(first, n):
            out[j] = a * one[j]
    elif h.count == 2:
        a, one = h.v[h.column[0]], X + h.column[0] * n
        b, other = h.v[h.column[1]], X + h.column[1] * n
        for j in range(first, n):
            out[j] = a * one[j] + b * other[j]
    else:
        combine_many(h.v, h.column, h.count, X, out, first, n)


cdef inline void put_pair(vec* out, const vec* Q, idx i, idx j, idx n, vec value) noexcept nogil:
    """Both entries of a symmetric matrix <- value + Q's. Q may be NULL."""
    if Q != NULL:
        value += Q[i * n + j]
    out[i * n + j] = value
    out[j * n + i] = value
