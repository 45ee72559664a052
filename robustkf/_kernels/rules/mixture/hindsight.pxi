# Needs common.pxi, loops/work.pxi, rules/mixture/types.pxi, rules/mixture/weigh.pxi.
#
# Mixture's verdict on each value, given all the others. It goes back in time with a Scale of its
# own, since the filter's lags behind the start of a rough stretch.

cdef enum:  # judge's arrays, and then its own tiles
    JUDGED_VALUE, JUDGED_SIGNAL, JUDGED_VARIANCE, OLD_EXTRA, OLD_TRUST, JUDGED_NOISE, JUDGED_RATE
    FORWARD_SCALE, NEW_TRUST, NEW_EXTRA, JUDGED_SCORE, NEW_SCALE, JUDGED_ARRAYS
    JUDGED_SIDE = JUDGED_ARRAYS  # the residual, for its sign
    JUDGED_SPREAD, JUDGED_SQUARE, JUDGED_TILES  # its variance, and its z^2 or -1 if it is untested

cdef struct Judge:
    Tuning tuning
    double side, largest, least_trust
    bint scaled
    idx m
    Rows rows
    Scale scale
    vec reversals[2]  # how many values were clearly condemned, and how many pardons matter
    vec* later  # by sensor: the value judged before this one
    vec* tile[JUDGED_TILES]


cdef void leave_out(Judge* J, idx count) noexcept nogil:
    """A value of variance r moved the smoothed signal by the share v / r of its residual."""
    cdef idx i
    cdef vec y, v, R, left, inverse, S, e, largest = splat(J.largest)
    cdef mask testable
    for i in range(count):
        y, v, R = J.tile[JUDGED_VALUE][i], J.tile[JUDGED_VARIANCE][i], J.tile[JUDGED_NOISE][i]
        left = 1.0 - v / (R + J.tile[OLD_EXTRA][i])
        testable = present(y) & less(splat(1e-9), left) & less(v, splat(INFINITY))
        inverse = reciprocal(testable, left)
        S = v * inverse + R
        e = (vmax(-largest, vmin(largest, y)) - J.tile[JUDGED_SIGNAL][i]) * inverse
        J.tile[JUDGED_SIDE][i], J.tile[JUDGED_SPREAD][i] = e, S
        J.tile[JUDGED_SQUARE][i] = where(testable, vmin((e / S) * e, splat(1e300)), splat(-1))


cdef inline void judge_step(Judge* J, idx s, idx m) noexcept nogil:
    """Only this part waits on the scale that the last step has left."""
    cdef idx i, j
    cdef vec y, square, forward = J.tile[FORWARD_SCALE][s], backward = splat(1)
    cdef vec scale = vmax(forward, J.scale.judged)
    cdef Tally tally
    start_tally(&tally)
    for j in range(m):
        i = s * m + j
        y, square = J.tile[JUDGED_VALUE][i], vmax(J.tile[JUDGED_SQUARE][i], splat(0))
        J.tile[JUDGED_SCORE][i] = square / scale
        J.tile[NEW_TRUST][i] = posterior(
            &J.tuning, J.side, J.tile[JUDGED_SIDE][i], J.tile[JUDGED_SCORE][i],
            usable_rate(&J.tuning, J.tile[JUDGED_RATE][i]), NULL
        )
        note_for_scale(
            &J.tuning, scale, square, J.tile[NEW_TRUST][i],
            at_most(splat(0), J.tile[JUDGED_SQUARE][i]), equal(y, J.later[j]), &tally
        )
        J.later[j] = where(present(y), y, J.later[j])
    if J.scaled:
        backward = rescale(&J.tuning, &J.scale, &tally, no_lane(), m)
    J.tile[NEW_SCALE][s] = 0.5 * (forward + backward)


cdef void conclude(Judge* J, idx count, idx m) noexcept nogil:
    cdef idx i
    cdef vec p, old, R, S, move, half = splat(0.5), least = splat(J.least_trust)
    cdef mask testable, matters
    for i in range(count):
        testable, old = at_most(splat(0), J.tile[JUDGED_SQUARE][i]), J.tile[OLD_TRUST][i]
        # Without noise there is no telling a value from the signal: the filter's verdict stands.
        p = where(
            testable, J.tile[NEW_TRUST][i], where(positive(J.tile[JUDGED_NOISE][i]), splat(1), old)
        )
        J.tile[NEW_TRUST][i] = p
        J.tile[NEW_EXTRA][i] = where(
            less(p, least) | (~testable & less(p, half)), splat(INFINITY),
            only(testable, J.tile[JUDGED_SPREAD][i] * (1.0 - p) / p)
        )
        J.reversals[0] += flag(
            less(splat(J.tuning.gross), J.tile[JUDGED_SCORE][i]) & less(p, half)
            & less(J.tile[OLD_EXTRA][i], splat(INFINITY))
        )
        # Taking a value back moves the signal by e (S - R) / S. Within a deviation of the noise,
        # that hardly ever reverses another verdict.
        R, S = J.tile[JUDGED_NOISE][i], J.tile[JUDGED_SPREAD][i]
        move = J.tile[JUDGED_SIDE][i] * (S - R) * reciprocal(positive(S), S)
        matters = ~testable | less(R * J.tile[NEW_SCALE][i // m], move * move)
        J.reversals[1] += flag(less(old, least) & at_most(half, p) & matters)


cdef void load_judged(Judge* J, const Array** arrays, idx t, idx steps) noexcept nogil:
    """What is the same at every step is loaded for the last tile, and stays."""
    cdef idx k
    cdef bint last = t + steps == arrays[0].steps
    for k in range(NEW_TRUST):
        if arrays[k].step:
            load_tile(J.tile[k], arrays[k], J.rows, t, steps)
        elif last:
            load_tile(J.tile[k], arrays[k], J.rows, 0, TILE)
    if last:
        fill(J.later, J.m, INFINITY)
        fill(J.reversals, 2, 0)
        start_scale(&J.tuning, &J.scale, J.tile[FORWARD_SCALE][steps - 1])


cdef inline void fetch_tile(const Array* array, idx first, idx t) noexcept nogil:
    """Ask the memory for a tile of single values, which it cannot foresee on the way back."""
    cdef idx lane, line
    cdef size_t start = <size_t>array.data + first * array.series + t * array.step
    for lane in range(LANES):
        for line in range(TILE // 8):
            prefetch(<void*>(start + lane * array.series + 64 * line))


cdef void judge_groups(Judge* judges, idx count, const Array** arrays) noexcept nogil:
    """The groups take turns, so that one computes while the other waits."""
    cdef idx i, k, s, steps, t = arrays[0].steps, m = judges.m
    while t:
        steps = (t - 1) % TILE + 1
        t -= steps
        for i in range(count):
            load_judged(judges + i, arrays, t, steps)
            leave_out(judges + i, steps * m)
        for s in range(steps - 1, -1, -1):
            for i in range(count):
                if m == 1:
                    judge_step(judges + i, s, 1)
                else:
                    judge_step(judges + i, s, m)
                if m == 1 and t and s & 1 and s < 2 * JUDGED_ARRAYS:
                    fetch_tile(arrays[s >> 1], judges[i].rows.first, t - TILE)
        for i in range(count):
            conclude(judges + i, steps * m, m)
            for k in range(NEW_TRUST, JUDGED_ARRAYS):
                store_tile(arrays[k], judges[i].tile[k], judges[i].rows, t, steps)


cdef void judge(Call* call) noexcept nogil:
    """From a smoother's signal and its variance: each value's trust, extra variance and z^2."""
    cdef const Array* a[JUDGED_ARRAYS]
    cdef Judge J
    cdef Judge judges[GROUPS]
    cdef idx i, k, count, first = call.first, m = <idx>number(call, "m")
    cdef Arena arena = Arena(NULL, NULL, GROUPS * (JUDGED_TILES * TILE + 1) * m)
    read_tuning(&J.tuning, call)
    J.m, J.side, J.largest = m, number(call, "side"), number(call, "largest")
    J.least_trust, J.scaled = number(call, "least_trust"), number(call, "learn") != 0
    a[JUDGED_VALUE], a[JUDGED_SIGNAL] = input_array(call, "y", m), input_array(call, "signal", m)
    a[JUDGED_VARIANCE] = input_array(call, "signal_var", m)
    a[OLD_EXTRA], a[OLD_TRUST] = input_array(call, "extra", m), input_array(call, "trust", m)
    a[JUDGED_NOISE], a[JUDGED_RATE] = input_array(call, "noise", m), input_array(call, "rate", m)
    a[FORWARD_SCALE], a[NEW_SCALE] = input_array(call, "scale", 1), output_array(call, "scale", 1)
    a[NEW_TRUST], a[NEW_EXTRA] = output_array(call, "trust", m), output_array(call, "extra", m)
    a[JUDGED_SCORE] = output_array(call, "distance", m)
    cdef const Array* reversals = output_array(call, "reversals", 2)
    if call.failure.ending != FINE:
        return
    if not reserve(&arena):
        call.failure.ending = NO_MEMORY
        return
    for i in range(GROUPS):
        judges[i] = J
        judges[i].later = take(&arena, m)
        for k in range(JUDGED_TILES):
            judges[i].tile[k] = take(&arena, TILE * m)
    while first < call.end:
        count = 0
        while count < GROUPS and first < call.end:
            judges[count].rows = Rows(first, min(LANES, call.end - first))
            first, count = first + LANES, count + 1
        judge_groups(judges, count, a)
        for i in range(count):
            store_tile(reversals, judges[i].reversals, judges[i].rows, 0, 1)
    free(arena.allocation)
