# Needs api/call.pxi, cleaning/series.pxi.
#
# Counters: series that only rise (or only fall), but for glitches and resets.

cdef enum:
    REACH = 8  # a kept value follows one of this many before it
    LONGEST_OUTAGE = 1000


cdef void best_chain(
    const double* y, idx length, double way, double rise, double reset, char* stray
) noexcept nogil:
    """Mark the fewest values whose removal leaves no fall; a fall costs `reset` values instead.

    Among equals, the chain with the evenest rises wins.
    """
    cdef double[<int>REACH] cost, value  # of the best chains that end at the latest values
    cdef idx t, k, choice, seen = 0
    cdef double best, trial, step
    for t in range(length):
        if isnan(y[t]):
            continue
        best, choice = (<double>seen if seen < REACH else INFINITY), 0
        for k in range(1, min(seen, <idx>REACH) + 1):
            step = way * (y[t] - value[(seen - k) % REACH])
            trial = cost[(seen - k) % REACH] + k - 1
            trial += reset if step < 0 else 1e-3 * min(step / rise, 20) ** 2 / k
            if trial < best:
                best, choice = trial, k
        cost[seen % REACH], value[seen % REACH], stray[t] = best, y[t], choice
        seen += 1
    best, choice = INFINITY, 0
    for k in range(1, min(seen, <idx>REACH) + 1):
        if cost[(seen - k) % REACH] + k < best:
            best, choice = cost[(seen - k) % REACH] + k, k
    for t in range(length - 1, -1, -1):  # Follow the choices back.
        if not isnan(y[t]):
            choice -= 1
            if choice == 0:
                choice, stray[t] = stray[t], False
            else:
                stray[t] = True


cdef double main_way(const double* y, idx length, double rise) noexcept nogil:
    """1 or -1 if most changes go one way, and those against it are not the tail of noise."""
    cdef idx[2] moves, small, tiny
    cdef idx t, up
    cdef double step, last = NAN
    for up in range(2):
        moves[up] = small[up] = tiny[up] = 0
    for t in range(length):
        step = y[t] - last
        last = last if isnan(y[t]) else y[t]
        if fabs(step) > 0:
            moves[step > 0] += 1
            small[step > 0] += fabs(step) < 0.99 * rise
            tiny[step > 0] += fabs(step) < 0.5 * rise
    up = moves[1] > moves[0]
    if moves[up] < max(5, 3 * moves[1 - up]) or small[1 - up] > moves[up] // 10:
        return 0
    return 0 if tiny[1 - up] > (tiny[up] + 30) // 40 else 2 * up - 1


cdef void mark_outage(
    const double* y, idx length, double way, idx edge, idx across, char* stray
) noexcept nogil:
    """A fall is no reset if the series leaps back to the track that it left, or had leapt from.

    The fall is between the kept values `edge` and `across`. The search goes on past `across`.
    """
    cdef idx t, k, last = across, step = 1 if across > edge else -1
    cdef double turned = way * step, fall = turned * (y[edge] - y[across])
    for k in range(1, LONGEST_OUTAGE):
        t = across + k * step
        if not 0 <= t < length:
            return
        if isnan(y[t]) or stray[t]:
            continue
        if turned * (y[t] - y[edge]) >= 0:
            if turned * (y[t] - y[last]) > 0.75 * fall:
                for k in range(min(across, last), max(across, last) + 1):
                    stray[k] = not isnan(y[k])
            return
        last = t


cdef void mark_outages(const double* y, idx length, double way, char* stray) noexcept nogil:
    cdef idx t, last = -1, falls = 0
    for t in range(length):
        if isnan(y[t]) or stray[t]:
            continue
        if last >= 0 and way * (y[t] - y[last]) < 0 and falls < 2 + length // 20:
            falls += 1
            mark_outage(y, length, way, last, t, stray)
            if not stray[t]:
                mark_outage(y, length, way, t, last, stray)
        last = last if stray[t] else t


cdef void stray_ends(const double* y, idx length, double way, char* stray) noexcept nogil:
    """The first and last values break no order, however wild they are."""
    cdef idx t, first = -1, last = -1, count = 0
    cdef double opening = 0, closing = 0, largest = 0
    for t in range(length):
        if isnan(y[t]) or stray[t]:
            continue
        if count > 2:
            largest = max(largest, closing)
        closing = way * (y[t] - y[last]) / (t - last) if count else 0
        opening = closing if count == 1 else opening
        first, last, count = (first if count else t), t, count + 1
    stray[first], stray[last] = opening > 4 * largest, closing > 4 * largest


cdef void find_counter(Series* s) noexcept nogil:
    """For a counter: its `way`, and the values that are `stray`. Results come filled with 0."""
    cdef const double* y = values(s, "y")
    cdef char* stray = marks(s, "stray")
    cdef double last = NAN, rise = own(s, "unit")[0], way = main_way(y, s.length, rise)
    cdef idx t, strays = 0, rises = 0, resets = 0, count = 0
    if way == 0:
        return
    best_chain(y, s.length, way, rise, number(s.call, "patience") - 0.5, stray)
    mark_outages(y, s.length, way, stray)
    for t in range(s.length):
        strays, count = strays + stray[t], count + (not isnan(y[t]))
        if not isnan(y[t]) and not stray[t]:
            rises, resets = rises + (way * (y[t] - last) > 0), resets + (way * (y[t] - last) < 0)
            last = y[t]
    if strays > 0.2 * count or rises < 5 * (1 + resets) or rises < 50 * (resets - 2):
        memset(stray, 0, s.length)
        return
    stray_ends(y, s.length, way, stray)
    own(s, "way")[0] = way
