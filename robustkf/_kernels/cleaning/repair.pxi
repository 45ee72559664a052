# Needs api/call.pxi, cleaning/series.pxi.
#
# Puts the signal in place of outliers and gaps, as far as the series' nature allows.

cdef struct Repair:
    double* y  # NaN where a value is to be made up
    double* signal
    idx length, patience
    double low, high  # the range of the values kept
    double floor, ceiling  # what the series has shown that it never passes
    double way, rest, least_departure


cdef void note_range(Repair* R) noexcept nogil:
    """An extreme that repeats is a limit, and so is 0 for a series that keeps its sign."""
    cdef idx t, lows = 0, highs = 0
    R.low, R.high = INFINITY, -INFINITY
    for t in range(R.length):
        if R.y[t] <= R.low:
            R.low, lows = R.y[t], lows * (R.y[t] == R.low) + 1
        if R.y[t] >= R.high:
            R.high, highs = R.y[t], highs * (R.y[t] == R.high) + 1
    R.floor = max(R.floor, R.low if lows > 2 else 0 if R.low >= 0 else -INFINITY)
    R.ceiling = min(R.ceiling, R.high if highs > 2 else 0 if R.high <= 0 else INFINITY)


cdef void keep_order(Repair* R, idx before, idx after) noexcept nogil:
    """Within a counter's gap, unless it was reset there. Either end may lie outside."""
    cdef idx t
    cdef double low = R.way * R.y[before] if before >= 0 else -INFINITY
    cdef double high = R.way * R.y[after] if after < R.length else INFINITY
    for t in range(before + 1, after if low <= high else 0):
        low = min(max(R.way * R.signal[t], low), high)
        R.signal[t] = R.way * low


cdef void repair_gap(Repair* R, idx before, idx after) noexcept nogil:
    cdef idx t
    for t in range(before + 1, after):
        if after - before > R.patience:
            R.signal[t] = min(max(R.signal[t], R.low), R.high)
        if R.least_departure and (R.signal[t] - R.rest) / R.least_departure < 0.5:
            R.signal[t] = R.rest
    if R.way:
        keep_order(R, before, after)
    memcpy(R.y + before + 1, R.signal + before + 1, (after - before - 1) * sizeof(double))


cdef void repair(Series* s) noexcept nogil:
    """Fill `y`, and keep `signal` within the series' limits. A series without values stays so."""
    cdef Repair R
    cdef idx t, before = -1
    R.y, R.signal, R.length = values(s, "y"), values(s, "signal"), s.length
    R.floor, R.ceiling = number(s.call, "low"), number(s.call, "high")
    R.way, R.rest = own(s, "way")[0], own(s, "rest")[0]
    R.least_departure, R.patience = own(s, "least_departure")[0], <idx>number(s.call, "patience")
    note_range(&R)
    if R.low > R.high:
        return
    own(s, "floor")[0], own(s, "ceiling")[0] = R.floor, R.ceiling
    bridge_gaps(R.signal, R.length)
    for t in range(R.length):
        R.signal[t] = min(max(R.signal[t], R.floor), R.ceiling)
    for t in range(R.length + 1):
        if t == R.length or not isnan(R.y[t]):
            if before < t - 1:
                repair_gap(&R, before, t)
            before = t
