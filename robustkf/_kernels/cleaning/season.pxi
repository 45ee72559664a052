# Needs api/call.pxi, cleaning/series.pxi.
#
# A season, with each value's share of it predicted from the other cycles alone.
#
# What is left after a moving average over one period is split into bands, from sharp to smooth,
# each three times as wide as the last. In each band a phase is a series of its own, smoothed across
# the cycles with the memory that predicts best and shrunk as far as it is noise. So a season may
# drift, a long one is smoothed where it is noisy, and no value can vouch for itself.

cdef enum:
    MEMORIES = 4
    CYCLE_ROWS = 10
    SEASON_ROWS = 2 * (CYCLE_ROWS + 3)  # A period that is not whole needs up to 1.5 times as much.

cdef double[<int>MEMORIES] MEMORY = [1, 0.9, 0.75, 0.5]  # a cycle's weight over the next one's

cdef struct Cycles:
    idx length, period
    const double* seen  # 1 or 0
    double count, clip
    double* band
    double* weight
    double* sums
    double* totals
    double* trial
    double* best

cdef struct Merit:
    double gain  # in log likelihood
    double doubt  # the variance of the estimate
    double drift  # the variance of a phase's change in a cycle


cdef void less_trend(const double* y, idx length, idx period, double* out) noexcept nogil:
    """y less its moving average over a period, which runs on straight at the ends."""
    cdef idx t, half = period // 2, last = length - 1 - half, span = min(period, last - half)
    cdef double total = 0, edge = 0 if period % 2 else 0.5
    for t in range(2 * half):
        total += y[t]
    for t in range(half, last + 1):
        total += y[t + half]
        out[t] = (total - edge * (y[t - half] + y[t + half])) / period
        total -= y[t - half]
    for t in range(1, half + 1):
        out[half - t] = out[half] - t * (out[half + span] - out[half]) / max(span, 1)
        out[last + t] = out[last] + t * (out[last] - out[last - span]) / max(span, 1)
    for t in range(length):
        out[t] = y[t] - out[t]


cdef void blurred(const double* y, idx length, idx period, idx width, double* out) noexcept nogil:
    """A moving average of odd width. Beyond the ends, the nearest cycle stands in."""
    cdef idx t, half = width // 2
    cdef double total = 0, share = 1.0 / width
    for t in range(-half, half):
        total += y[t if t >= 0 else t + period]
    for t in range(length):
        total += y[t + half if t + half < length else t + half - period]
        out[t] = total * share
        total -= y[t - half if t >= half else t - half + period]


cdef void weigh_values(Cycles* C) noexcept nogil:
    """Huber's weights about each phase's mean, so that one odd cycle does not echo in the rest."""
    cdef idx first, j, t, _
    cdef double bound
    memcpy(C.weight, C.seen, C.length * sizeof(double))
    for _ in range(2):
        memset(C.sums, 0, C.period * sizeof(double))
        memset(C.totals, 0, C.period * sizeof(double))
        first, bound = 0, 0
        while first < C.length:
            for j in range(min(C.period, C.length - first)):
                C.sums[j] += C.weight[first + j] * C.band[first + j]
                C.totals[j] += C.weight[first + j]
            first += C.period
        for j in range(C.period):
            C.sums[j] /= C.totals[j] + 1e-12
        j = 0
        for t in range(C.length):
            C.trial[t] = fabs(C.band[t] - C.sums[j])
            bound += C.seen[t] * C.trial[t]
            j = j + 1 if j + 1 < C.period else 0
        bound = C.clip * bound / C.count + 1e-100
        for t in range(C.length):
            C.weight[t] = C.seen[t] * bound / max(C.trial[t], bound)


cdef double from_other_cycles(Cycles* C, double memory) noexcept nogil:
    """`trial` gets each value's prediction. Returns the factor by which it predicts best."""
    cdef idx t, P = C.period, n = C.length
    cdef double* sums = C.sums
    cdef double* totals = C.totals
    cdef double* trial = C.trial
    cdef double earlier, mass, cross = 0, square = 1e-200
    cdef idx j = 0
    for t in range(P):
        trial[t] = totals[t] = 0
    for t in range(P, n):  # `trial` and `totals` hold the sums over earlier cycles.
        trial[t] = memory * trial[t - P] + C.weight[t - P] * C.band[t - P]
        totals[t] = memory * totals[t - P] + C.weight[t - P]
    memset(sums, 0, 2 * P * sizeof(double))  # pairs, for the later cycles
    for t in range(n - 1, -1, -1):
        earlier, mass = sums[2 * j], sums[2 * j + 1]
        trial[t] = (trial[t] + earlier) / (totals[t] + mass + 1e-100)
        sums[2 * j] = memory * earlier + C.weight[t] * C.band[t]
        sums[2 * j + 1] = memory * mass + C.weight[t]
        cross += C.weight[t] * trial[t] * C.band[t]
        square += C.weight[t] * trial[t] * trial[t]
        j = j + 1 if j + 1 < P else 0
    return min(max(cross / square, 0), 1)


cdef void shrink(Cycles* C, double factor) noexcept nogil:
    """`trial`, by this factor; but a peak that stands far out of it is no noise."""
    cdef idx t
    cdef double square, peak = 0
    for t in range(C.length):
        peak += C.trial[t] * C.trial[t]
    peak *= 9.0 / C.length
    for t in range(C.length):
        square = C.trial[t] * C.trial[t]
        C.trial[t] *= factor if square * (1 - factor) <= peak or not factor else 1 - peak / square


cdef double mean_error(const Cycles* C, const double* prediction) noexcept nogil:
    cdef idx t
    cdef double total = 0
    for t in range(C.length):
        total += C.seen[t] * fabs(C.band[t] - (prediction[t] if prediction != NULL else 0))
    return total / C.count


cdef void add_band(Cycles* C, double freedom, double* out, Merit* merit) noexcept nogil:
    """`freedom` is the share of the values' degrees of freedom that the band has."""
    cdef idx t, k
    cdef double gain, error, factor, mean = 0
    cdef double best_gain = 0, best_factor = 0, best_error = 0, memory = 1
    for t in range(C.length):
        mean += C.seen[t] * C.band[t]
    mean /= C.count
    for t in range(C.length):
        C.band[t] -= mean
    weigh_values(C)
    cdef double before = mean_error(C, NULL) + 1e-100
    for k in range(MEMORIES):
        factor = from_other_cycles(C, MEMORY[k])
        shrink(C, factor)
        error = mean_error(C, C.trial)
        gain = freedom * C.count * log(before / (error + 1e-6 * before)) - (k > 0)
        if gain > best_gain:
            best_gain, best_factor, best_error, memory = gain, factor, error, MEMORY[k]
            C.best, C.trial = C.trial, C.best
        elif k > 1:
            break
    if best_gain == 0:
        return
    for t in range(C.length):
        out[t] += C.best[t]
    cdef double variance = 1.57 * best_error * best_error
    merit.gain += best_gain
    merit.doubt += best_factor * variance * min(max(C.period / C.count, (1 - memory) / 2), 1)
    merit.drift += best_factor * variance * (1 - memory) ** 2 / memory


cdef void keep_lone_phases(const Cycles* C, const double* swing, double* out) noexcept nogil:
    """Where no other cycle has a value, nothing speaks against this one."""
    cdef idx t, j, cycles
    cdef double seen
    for j in range(C.period):
        seen, cycles = 0, (C.length - 1 - j) // C.period + 1
        for t in range(cycles):
            seen += C.seen[j + t * C.period]
            if seen > 1:
                break
        for t in range(cycles if seen < 2 else 0):
            if seen == C.seen[j + t * C.period]:
                out[j + t * C.period] = swing[j + t * C.period]


cdef Merit whole_season(
    const double* y, Cycles* C, double* room, idx stride, double* out
) noexcept nogil:
    cdef double* swing = room
    cdef double* sharper = room + stride
    cdef double* smoother = room + 2 * stride
    cdef idx t, width, previous = 1
    cdef Merit merit = Merit(0, 0, 0)
    C.band, C.weight, C.totals = room + 3 * stride, room + 4 * stride, room + 5 * stride
    C.trial, C.best, C.sums, C.count = room + 6 * stride, room + 7 * stride, room + 8 * stride, 0
    for t in range(C.length):
        C.count += C.seen[t]
        out[t] = 0
    if C.count < 2 or C.length < C.period + 2:
        return merit
    less_trend(y, C.length, C.period, swing)
    memcpy(sharper, swing, C.length * sizeof(double))
    while previous < C.period:
        width = 3 * previous if 6 * previous <= C.period else C.period
        if width < C.period:
            blurred(swing, C.length, C.period, width, smoother)
        else:
            memset(smoother, 0, C.length * sizeof(double))
        for t in range(C.length):
            C.band[t], sharper[t] = sharper[t] - smoother[t], smoother[t]
        add_band(C, 1.0 / previous - 1.0 / width, out, &merit)
        previous = width
    if merit.gain > 0:
        keep_lone_phases(C, swing, out)
    return merit


cdef void resample(const double* y, idx length, double step, idx count, double* out) noexcept nogil:
    """At multiples of `step`, by cubics through the four nearest values."""
    cdef idx i, k
    cdef double u
    for i in range(count):
        k = min(max(<idx>(i * step), 1), length - 3)
        u = i * step - k
        out[i] = (u + 1) * (u - 2) / 2 * ((u - 1) * y[k] - u * y[k + 1])
        out[i] += u * (u - 1) / 6 * ((u + 1) * y[k + 2] - (u - 2) * y[k - 1])


cdef void season(Series* s) noexcept nogil:
    """From `y`, whose gaps are filled, and the values that are `seen`. A period of 0 is none."""
    cdef const double* y = values(s, "y")
    cdef const char* seen = marks(s, "seen")
    cdef double* out = values(s, "season")
    cdef double period = own(s, "period")[0]
    cdef idx t, stride = 2 * s.length
    cdef double* weights = s.room + <int>CYCLE_ROWS * stride
    cdef Cycles C
    cdef Merit merit
    if period < 2 or period > s.length:
        return
    # The cycles are laid on a grid with a whole number of steps each.
    C.period, C.seen, C.clip = <idx>ceil(period), weights, number(s.call, "clip")
    cdef double step = period / C.period
    C.length = <idx>((s.length - 1) / step) + 1
    for t in range(C.length):
        weights[t] = seen[<idx>(t * step + 0.5)]
    if step == 1:
        merit = whole_season(y, &C, s.room, C.length, out)
    else:
        resample(y, s.length, step, C.length, weights + stride)
        merit = whole_season(weights + stride, &C, s.room, C.length, weights + 2 * stride)
        resample(weights + 2 * stride, C.length, 1 / step, s.length, out)
    own(s, "gain")[0], own(s, "doubt")[0] = merit.gain * step, merit.doubt
    own(s, "drift")[0] = merit.drift
