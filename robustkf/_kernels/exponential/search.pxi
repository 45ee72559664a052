# Needs exponential/loop.pxi, exponential/start.pxi, exponential/types.pxi, simd/arena.pxi,
# simd/lanes.pxi.
#
# Choosing one series' parameters.
#
# The lanes hold candidates here, not series, so one series is searched as fast as many. Every
# build tries the same candidates: rounds of a lattice in a shrinking box around the best so far.
# The cost has kinks and flat parts, which a search without derivatives does not mind.

from libc.math cimport floor

cdef enum:
    CANDIDATES = 16
    TILE_STEPS = 256


cdef struct Job:
    Spec spec
    Track* tracks[<int>CANDIDATES]
    double* other  # a second setup, for the other kind of season
    double* room  # for the starting values
    int64_t* control
    bint stopped


cdef double parameter_at(const Spec* spec, idx i, double u, double level_gain) noexcept nogil:
    """Parameter i at u in [0, 1]. The squares put more candidates at long memories."""
    if spec.method != WINTERS:
        return 1 - 0.9 * u * u
    if i == 0:
        return 0.02 + 0.98 * u
    if i == 1:
        return 0.3 * u * u
    if i == 2:
        return (1 - level_gain) * u * u
    return 0.8 + 0.18 * u


cdef void try_candidates(Job* job, const Series* y, double peak, double* costs) noexcept nogil:
    """The costs of the candidates in the tracks' setups."""
    cdef Spec* spec = &job.spec
    cdef idx way, s, steps, t = 0, ways = CANDIDATES // LANES
    cdef Track* track
    for way in range(ways):
        track = job.tracks[way]
        clear_track(spec, track)
        begin_lanes(spec, track, ~no_lane(), 0)
        track.peak = splat(peak + TINY)
    while t < y.steps and not job.stopped:
        steps = min(spec.tile, y.steps - t)
        for way in range(ways):
            for s in range(steps):
                job.tracks[way].y.values[s] = splat(value_at(y, t + s))
        advance_tracks(spec, True, job.tracks, ways, t, steps)
        job.stopped = interrupted(job.control, 0)
        t += steps
    for s in range(CANDIDATES):
        track = job.tracks[s // LANES]
        costs[s] = log(lanes_of(&track.cost)[s % LANES] + TINY)
        costs[s] += 0.6931471805599453 * lanes_of(&track.powers)[s % LANES]
        if not (isfinite(costs[s]) and isfinite(lanes_of(track.x)[s % LANES])):
            costs[s] = INFINITY


cdef double search_parameters(Job* job, const Series* y, double peak, double* setup) noexcept nogil:
    """Fill the free parameters of `setup`, and return their cost."""
    cdef Spec* spec = &job.spec
    cdef double points[<int>CANDIDATES][4]
    cdef double costs[<int>CANDIDATES]
    cdef double centre[4]
    cdef double offset, best = INFINITY, radius = 0.55
    cdef idx[4] strides = [1, 7, 5, 3]
    cdef idx[5] rounds = [1, 3, 6, 8, 8]
    cdef double[5] shrink = [0, 0.1, 0.45, 0.65, 0.65]
    cdef idx i, j, axis, turn, free = 0
    cdef vec* trial
    for i in range(4):
        free += spec.free[i]
        centre[i] = 0.5
    for j in range(CANDIDATES // LANES):
        for i in range(spec.width):
            job.tracks[j].setup[i] = splat(setup[i])
    for turn in range(rounds[free]):
        for j in range(CANDIDATES):
            trial, axis = job.tracks[j // LANES].setup, 0
            for i in range(4):
                points[j][i] = centre[i]
                if spec.free[i]:
                    offset = (j * strides[axis] + 0.5) / <int>CANDIDATES
                    offset += turn * axis * 0.6180339887498949
                    offset = radius * (2 * (offset - floor(offset)) - 1)
                    points[j][i] = min(max(centre[i] + offset, 0), 1)
                    lanes_of(trial + i)[j % LANES] = parameter_at(
                        spec, i, points[j][i], lanes_of(trial)[j % LANES]
                    )
                    axis += 1
        try_candidates(job, y, peak, costs)
        for j in range(CANDIDATES):
            # Costs are logarithms, so the margin is relative. It keeps rounding out of ties.
            if costs[j] < best - 1e-7 or turn == j == 0:
                best = costs[j]
                for i in range(4):
                    centre[i] = points[j][i]
                    setup[i] = lanes_of(job.tracks[j // LANES].setup + i)[j % LANES]
        radius *= shrink[free]
    return best
