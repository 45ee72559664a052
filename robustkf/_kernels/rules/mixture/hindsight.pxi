# Mixture's verdict on each value, given all the others.

cdef enum:  # judge's arrays
    JUDGED_VALUE, JUDGED_SIGNAL, JUDGED_VARIANCE, OLD_EXTRA, OLD_TRUST, JUDGED_NOISE, JUDGED_RATE
    NEW_TRUST, NEW_EXTRA, JUDGED_SCORE, JUDGED_ARRAYS


cdef inline void judge_value(vec** tile, idx i, vec largest) noexcept nogil:
    """A value of variance r moved the smoothed signal by the share v / r of its residual."""
    cdef vec y = tile[JUDGED_VALUE][i], v = tile[JUDGED_VARIANCE][i], R = tile[JUDGED_NOISE][i]
    cdef vec left = 1.0 - v / (R + tile[OLD_EXTRA][i])
    cdef mask testable = present(y) & less(splat(1e-9), left) & less(v, splat(INFINITY))
    cdef vec inverse = reciprocal(testable, left)
    cdef vec S = v * inverse + R
    cdef vec e = (vmax(-largest, vmin(largest, y)) - tile[JUDGED_SIGNAL][i]) * inverse
    cdef vec distance = only(testable, vmin((e / S) * e, splat(1e300)))
    cdef vec p = posterior(distance, splat(1), tile[JUDGED_RATE][i], NULL, False)
    # Without noise there is no telling a value from the signal: the filter's verdict stands.
    p = where(testable, p, where(positive(R), splat(1), tile[OLD_TRUST][i]))
    tile[NEW_TRUST][i], tile[JUDGED_SCORE][i] = p, distance
    tile[NEW_EXTRA][i] = where(
        less(p, splat(0.01)) | (~testable & less(p, splat(0.5))), splat(INFINITY),
        only(testable, S * (1.0 - p) / p)
    )


cdef void judge(Call* call) noexcept nogil:
    """From a smoother's signal and its variance: each value's trust, extra variance and z^2."""
    cdef const Array* a[JUDGED_ARRAYS]
    cdef vec* tile[JUDGED_ARRAYS]
    cdef idx k, i, steps, t, m = <idx>number(call, "m")
    cdef vec largest = splat(number(call, "largest"))
    cdef Rows rows = Rows(call.first, 0)
    cdef Arena arena = Arena(NULL, NULL, JUDGED_ARRAYS * TILE * m)
    a[JUDGED_VALUE], a[JUDGED_SIGNAL] = input_array(call, "y", m), input_array(call, "signal", m)
    a[JUDGED_VARIANCE] = input_array(call, "signal_var", m)
    a[OLD_EXTRA], a[OLD_TRUST] = input_array(call, "extra", m), input_array(call, "trust", m)
    a[JUDGED_NOISE], a[JUDGED_RATE] = input_array(call, "noise", m), input_array(call, "rate", m)
    a[NEW_TRUST], a[NEW_EXTRA] = output_array(call, "trust", m), output_array(call, "extra", m)
    a[JUDGED_SCORE] = output_array(call, "distance", m)
    if call.failure.ending != FINE:
        return
    if not reserve(&arena):
        call.failure.ending = NO_MEMORY
        return
    for k in range(JUDGED_ARRAYS):
        tile[k] = take(&arena, TILE * m)
    while rows.first < call.end:
        rows.count, t = min(LANES, call.end - rows.first), 0
        while t < a[0].steps:
            steps = min(TILE, a[0].steps - t)
            for k in range(NEW_TRUST):
                load_tile(tile[k], a[k], rows, t, steps)
            for i in range(steps * m):
                judge_value(tile, i, largest)
            for k in range(NEW_TRUST, JUDGED_ARRAYS):
                store_tile(a[k], tile[k], rows, t, steps)
            t += steps
        rows.first += rows.count
    free(arena.allocation)
