# Needs api/call.pxi, cleaning/series.pxi.
#
# The likeliest period of a series, from its whitened periodogram.
#
# A season shows at the harmonics of its frequency. Evidence is a log likelihood ratio against
# noise, less a price for how unusual the period is. A smooth season shows in the first few
# harmonics, and a sharp one a little in all of them.

cdef enum:
    FIRST_HARMONICS = 12
    MOST_HARMONICS = 64
    CHOICES = 4

cdef struct Spectrum:
    const double* power  # 1 for noise
    const double* evidence  # that each frequency holds a harmonic
    const double* correlation  # by lag, of the whitened series
    idx steps, padded  # a period P is at the index padded / P
    const double* usual  # pairs of a period and its price
    idx usual_count

cdef struct Guess:
    double period, evidence


cdef double price(const Spectrum* S, double period) noexcept nogil:
    cdef idx i
    for i in range(S.usual_count):
        if fabs(S.usual[2 * i] - period) < 1e-9 * period:
            return S.usual[2 * i + 1]
    return 2 + 1.5 * log(period) + 2 * (fabs(period - rint(period)) > 1e-9 * period)


cdef inline double power_at(const Spectrum* S, double index) noexcept nogil:
    """By a parabola through the three nearest."""
    cdef idx i = min(<idx>(index + 0.5), S.padded // 2 - 1)
    cdef double u = index - i, a = S.power[i - 1], b = S.power[i], c = S.power[i + 1]
    return b + 0.5 * u * (c - a + u * (a - 2 * b + c))


cdef inline double smooth_evidence(const Spectrum* S, double period, idx skip) noexcept nogil:
    """In as many of the first harmonics as help, without the multiples of `skip`."""
    cdef idx k
    cdef double total = 0, best = -INFINITY, first = S.padded / period
    for k in range(1, min(<idx>FIRST_HARMONICS, <idx>(period / 2)) + 1):
        if not skip or k % skip:
            total += S.evidence[<idx>(k * first + 0.5)]
            best = max(best, total)
    return best


cdef double sharp_evidence(const Spectrum* S, idx period) noexcept nogil:
    """An analysis of variance by phase, which the correlations at whole cycles give."""
    cdef idx cycle
    cdef double total = 1, chance = (period - 1.0) / S.steps
    for cycle in range(1, (S.steps - 1) // period + 1):
        total += 2 * S.correlation[cycle * period]
    cdef double share = min(total * chance, 0.999)
    if share <= chance:
        return 0
    return -0.5 * S.steps * (
        chance * log(share / chance) + (1 - chance) * log((1 - share) / (1 - chance))
    )


cdef void consider(
    const Spectrum* S, Guess* best, double period, bint sharp, double least_price
) noexcept nogil:
    cdef double evidence = smooth_evidence(S, period, 0)
    if sharp:
        evidence = max(evidence, sharp_evidence(S, <idx>period))
    if evidence - least_price > best.evidence:
        evidence -= max(price(S, period), least_price)
        if evidence > best.evidence:
            best[0] = Guess(period, evidence)


cdef Guess likeliest(const Spectrum* S, double least) noexcept nogil:
    cdef Guess best = Guess(0, least)
    cdef idx i
    cdef double index = 2.0 * S.padded / S.steps
    cdef double period, cost
    cdef bint sharp
    # In two cycles, any two outliers would make a peak that recurs, unless the period is likely.
    for i in range(S.usual_count):
        period, cost = S.usual[2 * i], S.usual[2 * i + 1]
        sharp = period == rint(period) and (3 * period <= S.steps or period <= 12 or cost < 0)
        if 2 * period <= S.steps:
            consider(S, &best, period, sharp, cost)
        elif 1.5 * period <= S.steps and cost < 0:  # The index's own can do with less.
            consider(S, &best, period, sharp, 3)
    for i in range(2, S.steps // 2 + 1):
        consider(S, &best, i, 3 * i <= S.steps, 3)
    while 4 * index < S.padded:
        consider(S, &best, S.padded / index, False, 3)
        index += 1.5 / min(<int>FIRST_HARMONICS, floor(S.padded / index / 2))
    return best


cdef double excess_power(const Spectrum* S, double period, idx count) noexcept nogil:
    cdef idx k
    cdef double total = 0
    for k in range(1, min(count, <idx>(period / 2)) + 1):
        total += power_at(S, k * S.padded / period) - 1
    return total


cdef double shortened(const Spectrum* S, double period) noexcept nogil:
    """A fraction of the period, if the rest adds nothing or is a season of its own."""
    cdef idx m, others, count = <idx>(period / 2)
    cdef double part, mean, extra, shorter, whole = excess_power(S, period, count)
    cdef double inner = period, largest = 0.35 * whole
    for m in range(count, 1, -1):
        shorter = period / m
        part, others = excess_power(S, shorter, count), count - count // m
        if part > 0.5 * whole and (shorter == rint(shorter) or (shorter > 4 and period > 24)):
            mean = max(1 + (whole - part) / others, 1)
            extra = max(smooth_evidence(S, period, m), others * (mean - 1 - log(mean)))
            extra += min(price(S, shorter) - price(S, period), 1)
            if extra < (3 if part > 0.85 * whole else 0):
                return shortened(S, shorter)
        if m >= 5 and shorter >= 6 and part > largest:
            inner, largest = shorter, part
    return period if inner == period else shortened(S, inner)


cdef double sharpened(const Spectrum* S, double period) noexcept nogil:
    """The nearby period with the most power, in the harmonics that have some."""
    cdef idx i, count = 1
    cdef double trial, power, total = 0, most = -INFINITY, cycles = S.steps / period
    for i in range(1, min(<idx>MOST_HARMONICS, <idx>(period / 2)) + 1):
        total += power_at(S, i * S.padded / period) - 2.5
        if total > most:
            most, count = total, i
    cdef double best = period
    most = excess_power(S, period, count)
    for i in range(-12 * count, 12 * count + 1):
        trial = S.steps / min(max(cycles + i / (20.0 * count), 1.5), S.steps / 2.0)
        power = excess_power(S, trial, count)
        if power > most:
            best, most = trial, power
    return best


cdef void list_choices(const Spectrum* S, double best, double* periods) noexcept nogil:
    """Up to CHOICES periods that the spectrum can hardly tell from the best, plainest first."""
    cdef idx i, count = 0
    cdef double trial, miss, cycles = S.steps / best, nearest = INFINITY
    for i in range(S.usual_count + 2):
        trial = S.usual[2 * i] if i < S.usual_count else rint(best)
        trial = rint(100 * best) / 100 if i > S.usual_count else trial
        miss = fabs(S.steps / trial - cycles)
        if miss > 0.7 and i <= S.usual_count or not 4 <= 2 * trial <= S.steps:
            continue
        if i > S.usual_count and (nearest < 0.04 or (count and best < 4)):
            continue
        if count < CHOICES and not (count and trial in (periods[0], periods[count - 1])):
            periods[count], count, nearest = trial, count + 1, min(nearest, miss)
            nearest = 0 if i < S.usual_count and miss < 0.15 else nearest


cdef bint is_part_of_longer(const Spectrum* S, double period) noexcept nogil:
    """Whether a multiple repeats far better, though the series is too short to have it twice."""
    cdef idx m, lag = <idx>rint(period)
    cdef double own_likeness = S.correlation[lag] * S.steps / (S.steps - lag)
    for m in range(2, 5):
        lag = <idx>rint(m * period)
        if S.steps < 2 * lag < 1.6 * S.steps:
            if S.correlation[lag] * S.steps / (S.steps - lag) > own_likeness + 0.5:
                return True
    return False


cdef void find_period(Series* s) noexcept nogil:
    """`choices` and their `prices`, which come filled with 0. The length is the periodogram's."""
    cdef const Array* usual = &required(s.call, "usual", IS_ARRAY).array
    cdef Spectrum S = Spectrum(
        values(s, "power"), values(s, "evidence"), values(s, "correlation"),
        <idx>number(s.call, "steps"), 2 * (s.length - 1), <double*>usual.data, usual.width // 2
    )
    if S.padded < 2 * S.steps or S.steps < 4 or usual.kind != b"d":
        misfit(s.call, "power")
        return
    cdef double period = likeliest(&S, number(s.call, "evident")).period
    cdef double* choices = <double*>cells(s, "choices", CHOICES, b"d")
    cdef double* prices = <double*>cells(s, "prices", CHOICES, b"d")
    cdef idx i
    if 2 * period > S.steps:
        choices[0] = period
    elif period and not is_part_of_longer(&S, period):
        list_choices(&S, sharpened(&S, shortened(&S, period)), choices)
        for i in range(CHOICES):
            prices[i] = price(&S, choices[i]) if choices[i] else 0
