# Exponential smoothing: choosing one series' parameters.
#
# The lanes hold candidates here, not series, so one series is searched as fast as many. Every
# build tries the same candidates: rounds of a lattice in a shrinking box around the best so far.
# The cost has kinks and flat parts, which a search without derivatives does not mind.

cdef enum:
    es_CANDIDATES = 16
    es_TILE = 256


cdef struct es_Job:
    es_Plan plan
    es_Track* tracks[<int>es_CANDIDATES]
    double* other  # a second setup, for the other kind of season
    double* room  # for the starting values
    int64_t* control
    bint stopped


cdef double es_parameter(const es_Plan* plan, idx i, double u, double level_gain) noexcept nogil:
    """Parameter i at u in [0, 1]. The squares put more candidates at long memories."""
    if plan.method != es_WINTERS:
        return 1 - 0.9 * u * u
    if i == 0:
        return 0.02 + 0.98 * u
    if i == 1:
        return 0.3 * u * u
    if i == 2:
        return (1 - level_gain) * u * u
    return 0.8 + 0.18 * u


cdef void es_try(es_Job* job, const es_Series* y, double peak, double* costs) noexcept nogil:
    """The costs of the candidates in the tracks' setups."""
    cdef es_Plan* plan = &job.plan
    cdef idx way, s, steps, t = 0, ways = es_CANDIDATES // LANES
    cdef es_Track* k
    for way in range(ways):
        k = job.tracks[way]
        es_clear(plan, k)
        es_begin(plan, k, ~no_lane(), 0)
        k.peak = splat(peak + es_TINY)
    while t < y.steps and not job.stopped:
        steps = min(plan.tile, y.steps - t)
        for way in range(ways):
            for s in range(steps):
                job.tracks[way].y.values[s] = splat(es_value(y, t + s))
        es_advance(plan, True, job.tracks, ways, t, steps)
        job.stopped = interrupted(job.control, 0)
        t += steps
    for s in range(es_CANDIDATES):
        k = job.tracks[s // LANES]
        costs[s] = log(lanes_of(&k.cost)[s % LANES] + es_TINY)
        costs[s] += 0.6931471805599453 * lanes_of(&k.powers)[s % LANES]
        if not (isfinite(costs[s]) and isfinite(lanes_of(k.x)[s % LANES])):
            costs[s] = INFINITY


cdef double es_search(es_Job* job, const es_Series* y, double peak, double* setup) noexcept nogil:
    """Fill the free parameters of `setup`, and return their cost."""
    cdef es_Plan* plan = &job.plan
    cdef double points[<int>es_CANDIDATES][4]
    cdef double costs[<int>es_CANDIDATES]
    cdef double centre[4]
    cdef double offset, best = INFINITY, radius = 0.55
    cdef idx[4] strides = [1, 7, 5, 3]
    cdef idx[5] rounds = [1, 3, 6, 8, 8]
    cdef double[5] shrink = [0, 0.1, 0.45, 0.65, 0.65]
    cdef idx i, j, axis, turn, free = 0
    cdef vec* trial
    for i in range(4):
        free += plan.free[i]
        centre[i] = 0.5
    for j in range(es_CANDIDATES // LANES):
        for i in range(plan.width):
            job.tracks[j].setup[i] = splat(setup[i])
    for turn in range(rounds[free]):
        for j in range(es_CANDIDATES):
            trial, axis = job.tracks[j // LANES].setup, 0
            for i in range(4):
                points[j][i] = centre[i]
                if plan.free[i]:
                    offset = (j * strides[axis] + 0.5) / <int>es_CANDIDATES
                    offset += turn * axis * 0.6180339887498949
                    offset = radius * (2 * (offset - floor(offset)) - 1)
                    points[j][i] = min(max(centre[i] + offset, 0), 1)
                    lanes_of(trial + i)[j % LANES] = es_parameter(
                        plan, i, points[j][i], lanes_of(trial)[j % LANES]
                    )
                    axis += 1
        es_try(job, y, peak, costs)
        for j in range(es_CANDIDATES):
            # Costs are logarithms, so the margin is relative. It keeps rounding out of ties.
            if costs[j] < best - 1e-7 or turn == j == 0:
                best = costs[j]
                for i in range(4):
                    centre[i] = points[j][i]
                    setup[i] = lanes_of(job.tracks[j // LANES].setup + i)[j % LANES]
        radius *= shrink[free]
    return best
