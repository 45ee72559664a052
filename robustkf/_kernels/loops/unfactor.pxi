# Needs common.pxi, loops/work.pxi.
#
# The smoother's step back through gaussian/refactor.pxi, one lane at a time.
#
# The refactoring is repeated with further rows, which give the old unknowns and r in terms of the
# new unknowns. Their joint covariance is kept as columns, and reduced to n of them in the same way.

cdef const double OVERFLOWING = 1e140


cdef double* add_mapped(Columns* joint, const Columns* L, const double* unknowns) noexcept nogil:
    """A column of the old unknowns and r that these values of the new unknowns give."""
    cdef idx c, i, n = L.n
    cdef double* column = add_column(joint, NULL, 0)
    for c in range(L.infinite_left + L.finite_left):
        for i in range(2 * n):
            column[i] += new_column(L, c)[n + i] * unknowns[c]
    return column


cdef void add_dropped(Columns* joint, const Columns* L, idx first, idx end) noexcept nogil:
    """No value says anything of the unknowns of these columns, which were made zero."""
    cdef idx c
    for c in range(first, end):
        memcpy(add_column(joint, NULL, 0), column_at(L, c) + L.n, 2 * L.n * sizeof(double))


cdef void gather_joint(
    Work* work, const Unknowns* d, const Columns* L, Columns* joint, idx lane
) noexcept nogil:
    """The first n columns are left zero, for give_up_overflowing."""
    cdef idx c, j, k, n = L.n
    cdef Columns root = columns_in(work.scratch.columns, n, n)
    cdef double* unknowns = joint.spare
    for c in range(n):
        add_column(joint, NULL, 0)
    for j in range(n):
        if lanes_of(d.infinite + j)[lane] > 0:
            for c in range(n):
                unknowns[c] = lanes_of(d.T + c * n + j)[lane]
            add_mapped(joint, L, unknowns)
    add_dropped(joint, L, L.infinite_left, L.infinite)
    joint.infinite = joint.count
    add_root(&root, d.V, lane, &work.scratch)
    for k in range(root.count):
        if stopped(&work.scratch):
            break
        for c in range(n):
            unknowns[c] = 0
            for j in range(n):
                unknowns[c] += lanes_of(d.T + c * n + j)[lane] * column_at(&root, k)[j]
        add_mapped(joint, L, unknowns)
    add_dropped(joint, L, L.infinite + L.finite_left, L.count)


cdef void give_up_overflowing(Unknowns* d, Columns* joint, idx lane) noexcept nogil:
    """Going back, a diffuse state that fades grows without limit. It ends as not determined."""
    cdef idx c, i
    cdef double largest
    for i in range(joint.n):
        largest = fabs(lanes_of(d.mean + i)[lane])
        for c in range(joint.count):
            largest = max(largest, fabs(column_at(joint, c)[i]))
        if largest > OVERFLOWING:
            lanes_of(d.mean + i)[lane] = 0
            for c in range(joint.count):
                column_at(joint, c)[i] = c == i


cdef void store_joint(
    Work* work, Group* group, const Columns* L, Columns* joint, idx lane
) noexcept nogil:
    """N is what the values take off the covariance of P^-1 e. Each new z gets the number of the
    unknown that it was pivoted on, so that one whose column is zero has its own to itself."""
    cdef Unknowns* d = &group.unknowns
    cdef idx c, i, j, n = L.n
    cdef double total
    cdef const double* column
    for i in range(n):
        if stopped(&work.scratch):
            return
        for j in range(i, n):
            total = 0
            for c in range(L.infinite, L.count):
                total += column_at(L, c)[2 * n + i] * column_at(L, c)[2 * n + j]
            for c in range(joint.infinite, joint.count):
                total -= column_at(joint, c)[n + i] * column_at(joint, c)[n + j]
            lanes_of(group.backward.N + i * n + j)[lane] = total
            lanes_of(group.backward.N + j * n + i)[lane] = total
    eliminate_infinite(joint, &work.scratch)
    rotate_finite(joint, &work.scratch)
    for i in range(n * n):
        lanes_of(d.T + i)[lane] = lanes_of(d.M + i)[lane] = lanes_of(d.V + i)[lane] = 0
        lanes_of(d.infinite + i % n)[lane] = 0
    d.unresolved |= joint.infinite_left > 0
    for c in range(joint.infinite_left + joint.finite_left):
        column, j = new_column(joint, c), <idx>joint.spare[c]
        lanes_of(d.infinite + j)[lane] = c < joint.infinite_left
        lanes_of(d.V + j * n + j)[lane] = c >= joint.infinite_left
        for i in range(n):
            lanes_of(d.T + i * n + j)[lane] = column[i]
            lanes_of(d.M + j * n + i)[lane] = -column[n + i]


cdef void undo_refactoring(Work* work, Group* group, const Entry* entry) noexcept nogil:
    cdef Unknowns* d = &group.unknowns
    cdef idx lane, i, n = work.problem.n
    cdef Belief before = belief_in(values_of(entry), n)
    cdef const double* mean
    cdef Columns L, joint
    d.count = n
    for lane in range(LANES):
        if not has_lane(positive(entry.a), lane):
            continue
        L, joint = columns_in(work.link.columns, n, 3 * n), columns_in(work.link.joint, n, 2 * n)
        reduce_columns(&L, before, values_of(entry) + belief_size(n), NULL, lane, &work.scratch)
        for i in range(n):
            joint.spare[i] = lanes_of(d.mean + i)[lane]
        mean = add_mapped(&joint, &L, joint.spare)
        for i in range(n):
            lanes_of(d.mean + i)[lane], lanes_of(group.backward.r + i)[lane] = mean[i], mean[n + i]
        joint.count = 0
        if d.wants_cov:
            gather_joint(work, d, &L, &joint, lane)
        give_up_overflowing(d, &joint, lane)
        if d.wants_cov:
            store_joint(work, group, &L, &joint, lane)
