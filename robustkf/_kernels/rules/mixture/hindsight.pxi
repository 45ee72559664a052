# Mixture's verdict on each value, given all the others. It goes back in time with a Scale of its
# own, since the filter's lags behind the start of a rough stretch.

cdef enum:  # judge's arrays
    JUDGED_VALUE, JUDGED_SIGNAL, JUDGED_VARIANCE, OLD_EXTRA, OLD_TRUST, JUDGED_NOISE, JUDGED_RATE
    FORWARD_SCALE, NEW_TRUST, NEW_EXTRA, JUDGED_SCORE, NEW_SCALE, JUDGED_ARRAYS

cdef struct Judge:
    Tuning tuning
    double side, largest, least_trust
    bint scaled
    idx m
    vec* later  # by sensor: the value judged before this one
    vec* tile[JUDGED_ARRAYS]


cdef inline void judge_value(
    const Judge* J, idx i, vec* later, vec scale, Tally* tally
) noexcept nogil:
    """A value of variance r moved the smoothed signal by the share v / r of its residual."""
    cdef vec y = J.tile[JUDGED_VALUE][i], v = J.tile[JUDGED_VARIANCE][i]
    cdef vec R = J.tile[JUDGED_NOISE][i], largest = splat(J.largest)
    cdef vec left = 1.0 - v / (R + J.tile[OLD_EXTRA][i])
    cdef mask testable = present(y) & less(splat(1e-9), left) & less(v, splat(INFINITY))
    cdef vec inverse = reciprocal(testable, left)
    cdef vec S = v * inverse + R
    cdef vec e = (vmax(-largest, vmin(largest, y)) - J.tile[JUDGED_SIGNAL][i]) * inverse
    cdef vec square = only(testable, vmin((e / S) * e, splat(1e300))), distance = square / scale
    cdef vec p = posterior(
        &J.tuning, J.side, e, distance, usable_rate(&J.tuning, J.tile[JUDGED_RATE][i]), NULL
    )
    note_for_scale(&J.tuning, scale, square, p, testable, equal(y, later[0]), tally)
    later[0] = where(present(y), y, later[0])
    # Without noise there is no telling a value from the signal: the filter's verdict stands.
    p = where(testable, p, where(positive(R), splat(1), J.tile[OLD_TRUST][i]))
    J.tile[NEW_TRUST][i], J.tile[JUDGED_SCORE][i] = p, distance
    J.tile[NEW_EXTRA][i] = where(
        less(p, splat(J.least_trust)) | (~testable & less(p, splat(0.5))), splat(INFINITY),
        only(testable, S * (1.0 - p) / p)
    )


cdef void judge_rows(Judge* J, const Array** arrays, Rows rows) noexcept nogil:
    cdef idx k, j, s, steps, t = arrays[0].steps
    cdef vec forward, backward = splat(1)
    cdef Scale scale
    cdef Tally tally
    fill(J.later, J.m, INFINITY)
    while t:
        steps = (t - 1) % TILE + 1
        t -= steps
        for k in range(NEW_TRUST):
            load_tile(J.tile[k], arrays[k], rows, t, steps)
        if t + steps == arrays[0].steps:
            start_scale(&J.tuning, &scale, J.tile[FORWARD_SCALE][steps - 1])
        for s in range(steps - 1, -1, -1):
            start_tally(&tally)
            forward = J.tile[FORWARD_SCALE][s]
            for j in range(J.m):
                judge_value(J, s * J.m + j, J.later + j, vmax(forward, scale.judged), &tally)
            if J.scaled:
                backward = rescale(&J.tuning, &scale, &tally, no_lane(), J.m)
            J.tile[NEW_SCALE][s] = 0.5 * (forward + backward)
        for k in range(NEW_TRUST, JUDGED_ARRAYS):
            store_tile(arrays[k], J.tile[k], rows, t, steps)


cdef void judge(Call* call) noexcept nogil:
    """From a smoother's signal and its variance: each value's trust, extra variance and z^2."""
    cdef const Array* a[JUDGED_ARRAYS]
    cdef Judge J
    cdef idx k, m = <idx>number(call, "m")
    cdef Rows rows = Rows(call.first, 0)
    cdef Arena arena = Arena(NULL, NULL, (JUDGED_ARRAYS * TILE + 1) * m)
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
    if call.failure.ending != FINE:
        return
    if not reserve(&arena):
        call.failure.ending = NO_MEMORY
        return
    for k in range(JUDGED_ARRAYS):
        J.tile[k] = take(&arena, TILE * m)
    J.later = take(&arena, m)
    while rows.first < call.end:
        rows.count = min(LANES, call.end - rows.first)
        judge_rows(&J, a, rows)
        rows.first += rows.count
    free(arena.allocation)
