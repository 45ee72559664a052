# Needs api/call.pxi, cleaning/series.pxi, select.pxi.
#
# What a series' exact values say: its rounding, and the values that recur all through it.

cdef enum:
    MOST_LEVELS = 8

cdef struct Levels:
    # The values that recur, and the commonest of them.
    double[<int>MOST_LEVELS] value
    double low, high  # the range of those that are a twentieth of the series each
    idx count, held  # held: how many of the series' values they are
    idx first, end  # the ranks of the commonest


cdef double resolution_of(const double* ordered, idx count) noexcept nogil:
    """The least distance between values that repeat, or from one to a pair around it.

    It is 0 unless most values repeat.
    """
    cdef idx end, first = 0, repeating = 0
    cdef double below, above, last = -INFINITY, least = INFINITY
    while first < count:
        end = run_end(ordered, first, count)
        if end - first >= 3:
            repeating += end - first
            least, last = min(least, ordered[first] - last), ordered[first]
            if first and end < count and 2 * (end - first) > count:
                below, above = last - ordered[first - 1], ordered[end] - last
                if fabs(below - above) < 1e-3 * above and count - (end - first) >= 3:
                    least = min(least, above)
        first = end
    return least if isfinite(least) and 2 * repeating > count else 0


cdef Levels levels_of(const double* ordered, idx count) noexcept nogil:
    cdef Levels levels
    cdef idx end, first = 0, often = max(5, count // 200)
    levels.low, levels.high = INFINITY, -INFINITY
    levels.count = levels.held = levels.first = levels.end = 0
    while first < count:
        end = run_end(ordered, first, count)
        if end - first >= often:
            if levels.count < MOST_LEVELS:
                levels.value[levels.count] = ordered[first]
            levels.count += 1
            levels.held += end - first
            if 20 * (end - first) >= count:
                levels.low, levels.high = min(levels.low, ordered[first]), ordered[first]
            if end - first > levels.end - levels.first:
                levels.first, levels.end = first, end
        first = end
    return levels


cdef double reach_of(const Levels* levels) noexcept nogil:
    """How far beyond the common levels a rare one can lie. Further out, glitches repeat too."""
    if levels.low > levels.high:
        return INFINITY
    return max(20 * (levels.high - levels.low), 0.5 * max(fabs(levels.low), fabs(levels.high)))


cdef bint comes_in_bursts(const double* y, idx length, double rest, double lasts) noexcept nogil:
    """Whether many of the other values come in runs as short as those of outliers."""
    cdef idx t, run = 0, brief = 0, total = 0
    for t in range(length):
        if y[t] == rest:
            brief, run = brief + run * (run < lasts), 0
        elif not isnan(y[t]):
            run, total = run + 1, total + 1
    return 4 * brief >= total


cdef void note_rest(
    Series* s, const double* y, const double* ordered, idx count, Levels* levels, char* believed
) noexcept nogil:
    """A series that rests at its lowest or highest value: are its departures its nature too?"""
    cdef double rest = ordered[levels.first]
    cdef idx t, below = levels.first, above = count - levels.end, away = max(below, above)
    cdef double way = 1 if above >= below else -1
    cdef const double* others = ordered + (levels.end if above >= below else 0)
    if away < 5 * min(below, above) or away < (2 if rest == 0 else max(5, count // 20)):
        return
    cdef Side rising = Side(others + (away - 1) * (way < 0), <idx>way, away)
    own(s, "least_departure")[0] = way * ranked(rising, away // 10) - rest
    if 5 * away > count and not comes_in_bursts(y, s.length, rest, number(s.call, "patience")):
        return
    own(s, "intermittent")[0] = 1
    cdef double middle = ranked(rising, away // 2) - way * rest
    cdef double large = middle
    for t in range(away // 2, away - 1 - away // 10):  # Nine in ten, or those up to a wide gap.
        if 4 * t > 3 * away and ranked(rising, t) - way * rest > 20 * large:
            break
        large = ranked(rising, t) - way * rest
    cdef double top = number(s.call, "departures") * max(large, 1.5 * middle)
    for t in range(s.length):
        believed[t] |= 0 < way * (y[t] - rest) <= top


cdef double typical_step(const double* y, idx length, double* room) noexcept nogil:
    """The median of the changes that are not 0; or 0."""
    cdef idx t, count = 0
    cdef double last = NAN
    for t in range(length):
        if not isnan(y[t]):
            room[count] = fabs(y[t] - last)
            count += room[count] > 0
            last = y[t]
    return select_rank(room, count, (count - 1) // 2) if count else 0


cdef void find_nature(Series* s) noexcept nogil:
    """Mark the values that are `believed` for what they are. Results come filled with 0."""
    cdef const double* y = values(s, "y")
    cdef const double* ordered = values(s, "ordered")
    cdef char* believed = marks(s, "believed")
    cdef idx t, i, count = before_gaps(ordered, s.length)
    cdef Levels levels = levels_of(ordered, count)
    cdef double share = <double>(levels.end - levels.first) / max(count, 1)
    if not count:
        return
    own(s, "centre")[0] = ordered[count // 2]
    own(s, "unit")[0] = typical_step(y, s.length, s.room)
    cdef double reach = reach_of(&levels), resolution = resolution_of(ordered, count)
    own(s, "resolution")[0] = resolution if resolution <= reach else 0
    if levels.count <= MOST_LEVELS and levels.held >= 0.9 * count:
        own(s, "levels")[0] = levels.count
        for i in range(levels.count):
            if max(levels.low - levels.value[i], levels.value[i] - levels.high) > reach:
                continue
            for t in range(s.length):
                believed[t] |= y[t] == levels.value[i]
    if share >= number(s.call, "recurring"):
        own(s, "rest")[0], own(s, "rest_share")[0] = ordered[levels.first], share
        for t in range(s.length):
            believed[t] |= y[t] == ordered[levels.first]
    if share >= number(s.call, "resting"):
        note_rest(s, y, ordered, count, &levels, believed)
