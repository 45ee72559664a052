# Needs common.pxi.
#
# How far rLS drifts from the Kalman filter on clean data, once their gain has settled.
#
# With the Kalman filter's innovation e, the gap g between the two estimates follows
#
#     g <- F g + clip(K (e - H F g), b) - K e
#
# Each series of the call is a model, and each lane one of its simulated paths.

cdef struct Drift:
    vec* F
    vec* H
    vec* K
    vec* root  # of e's covariance
    vec* gaps  # n for each vector of paths
    vec* moved  # n, twice
    vec* correction
    vec* e  # m, twice: the Kalman filter's innovation, and rLS's own
    vec* own
    vec bound


cdef inline vec drift_step(
    const Drift* D, vec* gap, const vec* normals, idx stride, Shape shape
) noexcept nogil:
    """Returns the new gap's squared length."""
    cdef idx i, j, n = shape.n, m = shape.m
    cdef vec local[4 * SMALL]
    cdef vec* moved = &local[0] if shape.fixed else D.moved
    cdef vec* correction = &local[SMALL] if shape.fixed else D.correction
    cdef vec* e = &local[2 * SMALL] if shape.fixed else D.e
    cdef vec* own = &local[3 * SMALL] if shape.fixed else D.own
    for i in range(n):
        moved[i] = dot(D.F + i * n, gap, n)
    for j in range(m):
        e[j] = splat(0)
        for i in range(m):
            e[j] += D.root[j * m + i] * normals[i * stride]
        own[j] = e[j] - dot(D.H + j * n, moved, n)
    for i in range(n):
        correction[i] = dot(D.K + i * m, own, m)
    cdef vec share = shrink(D.bound, dot(correction, correction, n)).weight
    for i in range(n):
        gap[i] = moved[i] + (share * correction[i] - dot(D.K + i * m, e, m))
    return dot(gap, gap, n)


cdef inline vec drift_total(
    const Drift* D, const vec* normals, idx steps, idx burn, idx count, int64_t* control,
    Shape shape
) noexcept nogil:
    """The squared gaps of `count` vectors of paths, summed over the steps from `burn` on."""
    cdef idx t, i
    cdef vec squares, total = splat(0)
    fill(D.gaps, count * shape.n, 0)
    for t in range(steps):
        squares = splat(0)
        for i in range(count):
            squares += drift_step(
                D, D.gaps + i * shape.n, normals + t * shape.m * count + i, count, shape
            )
        if t >= burn:
            total += squares
        if not shape.fixed and interrupted(control, 0):
            break
    return total


cdef void lay_out_drift(Drift* D, Arena* arena, idx n, idx m, idx paths) noexcept nogil:
    D.F, D.H, D.K = take(arena, n * n), take(arena, m * n), take(arena, n * m)
    D.root, D.gaps = take(arena, m * m), take(arena, paths // LANES * n)
    D.moved, D.correction = take(arena, n), take(arena, n)
    D.e, D.own = take(arena, m), take(arena, m)


cdef void drift(Call* call) noexcept nogil:
    """Fill `squares` for each model. Its `sizes` are the steps, the first that counts, and the
    paths, a multiple of the lanes. All draw on the same `normals`."""
    cdef idx n = <idx>number(call, "n"), m = <idx>number(call, "m")
    cdef const Array* F = input_array(call, "transition", n * n)
    cdef const Array* H = input_array(call, "observation", m * n)
    cdef const Array* K = input_array(call, "gain", n * m)
    cdef const Array* root = input_array(call, "root", m * m)
    cdef const Array* bound = input_array(call, "bound", 1)
    cdef const Array* sizes = input_array(call, "sizes", 3)
    cdef const Array* squares = output_array(call, "squares", 1)
    cdef const vec* normals = <const vec*>table(call, "normals", <idx>number(call, "draws"))
    cdef idx lane, steps, burn, count, paths = <idx>number(call, "most_paths")
    cdef Rows rows = Rows(call.first, 1)
    cdef Arena arena = Arena(NULL, NULL, 0)
    cdef Drift D
    cdef vec total
    cdef double* numbers
    lay_out_drift(&D, &arena, n, m, paths)
    if call.failure.ending != FINE:
        return
    if not reserve(&arena):
        call.failure.ending = NO_MEMORY
        return
    lay_out_drift(&D, &arena, n, m, paths)
    while rows.first < call.end and not interrupted(call.control, 1):
        load_tile(D.F, F, rows, 0, 1)
        load_tile(D.H, H, rows, 0, 1)
        load_tile(D.K, K, rows, 0, 1)
        load_tile(D.root, root, rows, 0, 1)
        load_tile(&D.bound, bound, rows, 0, 1)
        numbers = <double*>address(sizes, rows.first, 0)
        steps, burn, count = <idx>numbers[0], <idx>numbers[1], <idx>numbers[2] // LANES
        if n == 2 and m == 1:
            total = drift_total(&D, normals, steps, burn, count, NULL, Shape(2, 1, True, False))
        else:
            total = drift_total(&D, normals, steps, burn, count, call.control, any_shape(n, m))
        numbers = <double*>address(squares, rows.first, 0)
        numbers[0] = 0
        for lane in range(LANES):
            numbers[0] += lanes_of(&total)[lane]
        rows.first += 1
    free(arena.allocation)


export("drift", <void*>drift)
