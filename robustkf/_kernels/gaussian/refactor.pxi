# Needs gaussian/algebra.pxi, gaussian/belief.pxi, gaussian/journal.pxi, simd/lanes.pxi.
#
# Rewriting a belief with all of its covariance in a well-conditioned factor, and P = 0.
#
# The infinite columns go into reduced echelon form, which keeps their span and takes that span out
# of all else. The finite ones and a root of P are then rotated into as few columns as they need.
# This is rare and needs pivots, so it is done one lane at a time.

cdef struct Columns:
    # One lane's columns: the infinite ones, then the finite ones. Of each kind, those that are left
    # when the rest have been made zero come first.
    double* values
    double* spare  # one column more. A reduction leaves in it the row of each new column's pivot.
    idx n
    # n, or 3 n for the smoother. Its further rows start as an identity, and so come to express the
    # old unknowns d in the new ones; and the last n, likewise, P^-1 times the part that P held.
    idx height
    idx infinite, count
    idx infinite_left, finite_left


cdef inline Columns columns_in(vec* room, idx n, idx height) noexcept nogil:
    """None yet, in columns_size(n, height) vectors."""
    return Columns(lanes_of(room) + height, lanes_of(room), n, height, 0, 0, 0, 0)


cdef inline double* column_at(const Columns* L, idx c) noexcept nogil:
    return L.values + c * L.height


cdef double* add_column(Columns* L, const vec* source, idx lane) noexcept nogil:
    """`source` may be NULL, for zeros."""
    cdef idx i
    cdef double* column = column_at(L, L.count)
    L.count += 1
    for i in range(L.height):
        column[i] = lanes_of(source + i)[lane] if source != NULL and i < L.n else 0
    return column


cdef void swap_columns(Columns* L, idx first, idx second) noexcept nogil:
    cdef idx i
    cdef double* a = column_at(L, first)
    cdef double* b = column_at(L, second)
    for i in range(L.height):
        a[i], b[i] = b[i], a[i]


cdef inline double scalar_difference(double share, double a, double b) noexcept nogil:
    return 0 if fabs(a - b) < share * (fabs(a) + fabs(b)) else a - b


cdef void subtract_column(Columns* L, idx c, idx other, double times) noexcept nogil:
    """An infinite column that only rounding keeps from zero would stay diffuse, so more is cut."""
    cdef idx i
    cdef double share = CANCELLED if c < L.infinite else LAST_BITS
    cdef double* column = column_at(L, c)
    if times != 0:
        for i in range(L.height):
            column[i] = scalar_difference(share, column[i], times * column_at(L, other)[i])


cdef void add_root(Columns* L, const vec* P, idx lane, const Scratch* scratch) noexcept nogil:
    """Cholesky's columns of P. Each takes the state whose variance is least explained so far."""
    cdef idx c, i, pivot, n = L.n, first = L.count
    cdef double variance, most
    cdef double* column
    cdef double* left = L.spare
    for i in range(n):
        left[i] = lanes_of(P + i * n + i)[lane]
    while not stopped(scratch):
        pivot, most = -1, 1e-14
        for i in range(n):
            variance = lanes_of(P + i * n + i)[lane]
            if variance > 0 and left[i] > most * variance:
                pivot, most = i, left[i] / variance
        if pivot < 0:
            return
        column, variance = add_column(L, P + pivot * n, lane), left[pivot]
        if L.height > n:
            column[2 * n + pivot] = 1
        for c in range(first, L.count - 1):
            subtract_column(L, L.count - 1, c, column_at(L, c)[pivot])
        most = 1 / sqrt(variance)
        for i in range(L.height):
            column[i] *= most
        for i in range(n):
            left[i] -= column[i] * column[i]
        left[pivot] = 0


cdef void eliminate_infinite(Columns* L, const Scratch* scratch) noexcept nogil:
    """Gauss-Jordan elimination with complete pivoting."""
    cdef idx c, i, row, best, done = 0
    cdef double largest
    cdef double* pivot
    while not stopped(scratch):
        largest = row = best = 0
        for c in range(done, L.infinite):
            for i in range(L.n):
                if fabs(column_at(L, c)[i]) > largest:
                    largest, row, best = fabs(column_at(L, c)[i]), i, c
        if largest == 0:
            break
        swap_columns(L, done, best)
        pivot, L.spare[done] = column_at(L, done), row
        largest = pivot[row]
        for i in range(L.height):
            pivot[i] /= largest
        for c in range(L.count):
            if c != done:
                subtract_column(L, c, done, column_at(L, c)[row])
        done += 1
    L.infinite_left = done


cdef void rotate_finite(Columns* L, const Scratch* scratch) noexcept nogil:
    """Givens rotations gather the largest row that is left into one column, and so on."""
    cdef idx c, i, row, best, done = L.infinite
    cdef double largest, ratio, cos, sin, old
    cdef double* pivot
    cdef double* column
    while done - L.infinite < L.n - L.infinite_left and not stopped(scratch):
        largest = row = best = 0
        for c in range(done, L.count):
            for i in range(L.n):
                if fabs(column_at(L, c)[i]) > largest:
                    largest, row, best = fabs(column_at(L, c)[i]), i, c
        if largest == 0:
            break
        swap_columns(L, done, best)
        pivot, L.spare[L.infinite_left + done - L.infinite] = column_at(L, done), row
        for c in range(done + 1, L.count):
            column = column_at(L, c)
            if column[row] == 0:
                continue
            ratio = column[row] / pivot[row]
            cos = 1 / sqrt(1 + ratio * ratio)
            sin = ratio * cos
            for i in range(L.height):
                old = pivot[i]
                pivot[i] = cos * old + sin * column[i]
                column[i] = scalar_difference(LAST_BITS, cos * column[i], sin * old)
            column[row] = 0
        done += 1
    L.finite_left = done - L.infinite


cdef void reduce_columns(
    Columns* L, Belief belief, const vec* cut, const vec* added, idx lane, const Scratch* scratch
) noexcept nogil:
    """The belief's columns, with the `cut` states made diffuse and the column `added`, reduced.

    Either may be NULL.
    """
    cdef idx c, i, n = L.n, infinite = 0
    cdef double* column
    while infinite < n and has_lane(is_infinite(belief.wide[0], infinite, n), lane):
        infinite += 1
    L.count = 0
    if cut != NULL:
        for i in range(n):
            if lanes_of(cut + i)[lane] > 0:
                add_column(L, NULL, lane)[i] = 1
    cdef idx fresh = L.count
    L.infinite = fresh + infinite
    for c in range(n):
        column = add_column(L, belief.factor + c * n, lane)
        if L.height > n:
            column[n + c] = 1
    if added != NULL:
        add_column(L, added, lane)
    add_root(L, belief.cov, lane, scratch)
    if cut != NULL:
        for i in range(n):
            if lanes_of(cut + i)[lane] > 0:
                for c in range(fresh, L.count):
                    column_at(L, c)[i] = 0
    eliminate_infinite(L, scratch)
    rotate_finite(L, scratch)


cdef inline const double* new_column(const Columns* L, idx c) noexcept nogil:
    """Column c of the new factor; NULL if it is zero."""
    if c < L.infinite_left:
        return column_at(L, c)
    c -= L.infinite_left
    return column_at(L, L.infinite + c) if c < L.finite_left else NULL


cdef void note_refactoring(
    Journal* journal, Belief belief, mask lanes, const vec* cut, idx n
) noexcept nogil:
    cdef Entry* entry = add_entry(journal, REFACTORED, 0, belief_size(n) + n)
    if entry == NULL:
        return
    entry.a = flag(lanes)
    copy_belief(belief_in(values_of(entry), n), belief, n)
    if cut == NULL:
        fill(values_of(entry) + belief_size(n), n, 0)
    else:
        copy(values_of(entry) + belief_size(n), cut, n)


cdef void refactor(
    Belief belief, mask lanes, const vec* cut, const vec* added, Journal* journal, Scratch* scratch
) noexcept nogil:
    """These lanes must be wide. For `cut` and `added`, see reduce_columns.

    The journal cannot list an added column.
    """
    cdef idx lane, c, i, n = scratch.n
    cdef Columns L = columns_in(scratch.columns, n, n)
    cdef const double* column
    cdef mask faint = is_faint(belief.wide[0])
    lanes = lanes & ~broken(belief.mean, belief.cov, n)
    note_refactoring(journal, belief, lanes, cut, n)
    for lane in range(LANES):
        if not has_lane(lanes, lane):
            continue
        reduce_columns(&L, belief, cut, added, lane, scratch)
        for c in range(n):
            column = new_column(&L, c)
            for i in range(n):
                lanes_of(belief.factor + c * n + i)[lane] = column[i] if column != NULL else 0
                lanes_of(belief.cov + c * n + i)[lane] = 0
        lanes_of(belief.wide)[lane] = FINITE_FACTOR
        if L.infinite_left:
            lanes_of(belief.wide)[lane] = (
                INFINITE_FACTOR + n - L.infinite_left + FAINT * has_lane(faint, lane)
            )


cdef void forget(
    Belief belief, const vec* states, Journal* journal, Scratch* scratch
) noexcept nogil:
    """Make the flagged states diffuse."""
    cdef idx c, i, n = scratch.n
    cdef vec count = splat(0)
    cdef mask lanes = positive(dot(states, states, n)), narrow = ~positive(belief.wide[0])
    if any_lane(lanes & ~narrow):
        refactor(belief, lanes & ~narrow, states, NULL, journal, scratch)
    lanes = lanes & narrow
    if not any_lane(lanes):
        return
    note_restart(journal, lanes, splat(0))
    if not is_wide(belief):
        fill(belief.factor, n * n, 0)
    for i in range(n):
        for c in range(i + 1):
            belief.factor[c * n + i] += flag(lanes & positive(states[i]) & equal(count, splat(c)))
        count += flag(positive(states[i]))
    belief.wide[0] = where(lanes, INFINITE_FACTOR + n - count, belief.wide[0])


cdef void loosen(Belief belief, const vec* deviations, idx n) noexcept nogil:
    """Add these to the states' own. It is `forget` for a curved model, where a slight turn of H
    would seem to show a diffuse direction."""
    cdef idx c, i, j
    cdef vec* A = belief.factor
    cdef mask lanes = positive(dot(deviations, deviations, n))
    if not any_lane(lanes):
        return
    if not is_wide(belief):
        fill(A, n * n, 0)
    for i in range(n):  # P takes over any earlier factor.
        for j in range(n):
            for c in range(n):
                belief.cov[i * n + j] += only(lanes, A[c * n + i] * A[c * n + j])
    for c in range(n):
        for i in range(n):
            A[c * n + i] = only(~lanes, A[c * n + i])
        A[c * n + c] += deviations[c]
    belief.wide[0] = where(lanes, splat(LOOSENED_FACTOR), belief.wide[0])
