# Needs api/call.pxi, cleaning/series.pxi, simd/lanes.pxi.
#
# The likeliest small model of a series without its seasons: level + fading slope + AR(1) + noise.
#
# The lanes hold candidates, which share one pass over the data. A candidate is the logarithms
# below. The variances' common factor is solved for, and each optional part has a price.

cdef enum:
    LEVEL, SLOPE, SLOPE_TIME, AR, AR_TIME, NOISE, COORDINATES  # SLOPE is the stationary variance

cdef enum:
    CANDIDATES = 16
    SETTLING = 48
    HELD = 8
    WAYS = 4 - 2 * (LANES // 8)  # vectors that are stepped in turn, so that none has to wait

cdef double ABSENT_PART = -60
cdef double[<int>COORDINATES] LOWEST = [-20, -20, 0, -20, -1, -7]
cdef double[<int>COORDINATES] HIGHEST = [10, 16, 14, 10, 14, 7]
cdef double[<int>COORDINATES] FIRST_STEP = [1.5, 1.5, 0.8, 1, 0.8, 1]

cdef struct Candidate:
    double[<int>COORDINATES] at
    double cost, factor

cdef struct Small:
    vec q, slope_q, damping, ar_q, ar, r
    vec level, slope, a  # the mean; a is the AR part
    vec Pll, Pls, Pla, Pss, Psa, Paa
    vec kl, ks, ka, S, precision
    vec squares, product, logs

cdef struct Search:
    const double* y
    const char* cuts
    idx length
    double price, enough


cdef inline vec coordinate(const Candidate* candidates, idx which) noexcept nogil:
    cdef vec packed = splat(0)
    cdef idx lane
    for lane in range(LANES):
        lanes_of(&packed)[lane] = candidates[lane].at[which]
    return vexp(packed)


cdef inline void start_small(Small* m, const Candidate* c) noexcept nogil:
    m.damping = vexp(splat(-1) / coordinate(c, SLOPE_TIME))
    m.ar = vexp(splat(-1) / coordinate(c, AR_TIME))
    m.q, m.ar_q, m.r = coordinate(c, LEVEL), coordinate(c, AR), coordinate(c, NOISE)
    m.Pss, m.Paa = coordinate(c, SLOPE), m.ar_q / (1.0 - m.ar * m.ar)
    m.slope_q, m.product = m.Pss * (1.0 - m.damping * m.damping), splat(1)
    m.level = m.slope = m.a = m.squares = m.logs = splat(0)
    m.Pll = m.Pls = m.Pla = m.Psa = splat(0)


cdef inline void predict_mean(Small* m) noexcept nogil:
    m.level, m.slope, m.a = m.level + m.slope, m.damping * m.slope, m.ar * m.a


cdef inline void predict_cov(Small* m) noexcept nogil:
    m.Pll += 2.0 * m.Pls + m.Pss + m.q
    m.Pls, m.Pla = m.damping * (m.Pls + m.Pss), m.ar * (m.Pla + m.Psa)
    m.Pss, m.Paa = m.damping * m.damping * m.Pss + m.slope_q, m.ar * m.ar * m.Paa + m.ar_q
    m.Psa *= m.damping * m.ar


cdef inline void restart(Small* m, vec y) noexcept nogil:
    """The first value after a cut, at which the level was diffuse."""
    m.level, m.Pll, m.Pla, m.Pls = y - m.a, m.Paa + m.r, -m.Paa, -m.Psa


cdef inline void correct_cov(Small* m) noexcept nogil:
    cdef vec ul = m.Pll + m.Pla, us = m.Pls + m.Psa, ua = m.Pla + m.Paa  # P h'
    m.S = vmax(ul + ua, splat(0)) + m.r
    m.precision = splat(1) / m.S
    m.kl, m.ks, m.ka = ul * m.precision, us * m.precision, ua * m.precision
    m.Pll, m.Pls, m.Pla = m.Pll - m.kl * ul, m.Pls - m.kl * us, m.Pla - m.kl * ua
    m.Pss, m.Psa, m.Paa = m.Pss - m.ks * us, m.Psa - m.ks * ua, m.Paa - m.ka * ua


cdef inline void correct_means(Small* models, const double* y, idx count) noexcept nogil:
    """Up to HELD values, all with the latest gains."""
    cdef idx t, way
    cdef Small* m
    cdef vec e
    for t in range(count):
        for way in range(WAYS):
            m = models + way
            predict_mean(m)
            e = y[t] - m.level - m.a
            m.level, m.slope, m.a = m.level + m.kl * e, m.slope + m.ks * e, m.a + m.ka * e
            m.squares, m.product = m.squares + e * e * m.precision, m.product * m.S


cdef idx filter_small(const Search* search, Small* models) noexcept nogil:
    """Returns the number of terms in the likelihood.

    The gains change little once a start or a gap is past, so each then serves HELD values.
    """
    cdef idx way, held, t = 0, count = 0, unlogged = 0, unsettled = 0
    cdef const double* y = search.y
    cdef bint fresh = True
    while t < search.length:
        fresh, held = fresh or search.cuts[t], 1
        for way in range(WAYS):
            predict_cov(models + way)
        if fresh or isnan(y[t]):
            for way in range(WAYS):
                predict_mean(models + way)
                if not isnan(y[t]):
                    restart(models + way, splat(y[t]))
            unsettled = SETTLING if fresh else min(max(unsettled + 1, 3), <idx>SETTLING)
            fresh, t = fresh and isnan(y[t]), t + 1
            continue
        while not unsettled and held < min(<idx>HELD, search.length - t):
            if isnan(y[t + held]) or search.cuts[t + held]:
                break
            held += 1
        for way in range(WAYS):
            correct_cov(models + way)
        correct_means(models, y + t, held)
        t, count, unlogged, unsettled = t + held, count + held, unlogged + held, max(
            unsettled - 1, 0
        )
        if unlogged >= 12:  # The product would overflow before long.
            for way in range(WAYS):
                models[way].logs += vlog(models[way].product)
                models[way].product = splat(1)
            unlogged = 0
    return count


cdef void evaluate(const Search* search, Candidate* candidates) noexcept nogil:
    """The cost of each of CANDIDATES: minus the log likelihood, plus the price of its parts."""
    cdef Small[<int>WAYS] models
    cdef Small* m
    cdef Candidate* c
    cdef idx group, i, count
    for group in range(CANDIDATES // (WAYS * LANES)):
        for i in range(WAYS):
            start_small(models + i, candidates + (group * WAYS + i) * LANES)
        count = max(filter_small(search, models), 1)
        for i in range(WAYS * LANES):
            m, c = models + i // LANES, candidates + group * WAYS * LANES + i
            c.factor = lanes_of(&m.squares)[i % LANES] / count + 1e-24
            c.cost = lanes_of(&m.logs)[i % LANES] + log(lanes_of(&m.product)[i % LANES])
            c.cost = 0.5 * (c.cost + count * log(c.factor))
            c.cost += search.price * ((c.at[SLOPE] > ABSENT_PART) + (c.at[AR] > ABSENT_PART))


cdef void confine(Candidate* c, idx length) noexcept nogil:
    """What reverts must do so well within the series."""
    cdef idx j
    for j in range(COORDINATES):
        if c.at[j] > ABSENT_PART:
            c.at[j] = min(max(c.at[j], LOWEST[j]), HIGHEST[j])
    c.at[AR_TIME] = min(c.at[AR_TIME], log(1 + length / 8.0))


cdef inline bint is_active(const Candidate* c, idx j) noexcept nogil:
    return c.at[j - (j == SLOPE_TIME or j == AR_TIME)] > ABSENT_PART


cdef void surround(const Candidate* centre, const double* step, Candidate* around) noexcept nogil:
    """A step each way on each coordinate, the centre, and three models with a part less.

    In place of the steps of an absent part come four ways of adding it.
    """
    cdef idx i, j, part
    cdef double size = max(centre.at[LEVEL], max(centre.at[AR], centre.at[NOISE]))
    for i in range(CANDIDATES):
        around[i], j = centre[0], i // 2
        if j < COORDINATES and is_active(centre, j):
            around[i].at[j] += step[j] if i % 2 else -step[j]
        elif j < COORDINATES:
            part = SLOPE if j < AR else AR
            around[i].at[part + 1] = 0.5 + 1.2 * (i - 2 * part)
            around[i].at[part] = size - 1.5 * (i - 2 * part + 1) - 2 * (part == SLOPE)
            if part == AR and i % 2:  # It takes the place of the level's wandering.
                around[i].at[AR], around[i].at[LEVEL] = centre.at[LEVEL], centre.at[LEVEL] - 4
    around[2 * COORDINATES + 1].at[SLOPE] = around[2 * COORDINATES + 2].at[AR] = ABSENT_PART
    around[2 * COORDINATES + 3].at[LEVEL] -= 6


cdef void improve(const Search* search, Candidate* best, idx sweeps) noexcept nogil:
    """A pattern search. The next centre takes the best step, and half of the others that gain."""
    cdef Candidate[<int>CANDIDATES] around
    cdef double[<int>COORDINATES] step
    cdef Candidate centre = best[0]
    cdef idx i, j, winner, _
    cdef bint settled = False
    for j in range(COORDINATES):
        step[j] = FIRST_STEP[j]
    for _ in range(sweeps):
        surround(&centre, step, around)
        for i in range(CANDIDATES):
            confine(around + i, search.length)
        evaluate(search, around)
        winner = 2 * COORDINATES
        for i in range(CANDIDATES):
            winner = i if around[i].cost < around[winner].cost - 1e-3 else winner
        if not around[winner].cost < best.cost:
            if settled:
                return
            centre, settled = best[0], True
            for j in range(COORDINATES):
                step[j] *= 0.7
            continue
        settled = best.cost - around[winner].cost < search.enough
        centre = best[0] = around[winner]
        if settled:
            return
        for j in range(COORDINATES):
            i = 2 * j + (around[2 * j + 1].cost < around[2 * j].cost)
            if around[i].cost > around[2 * COORDINATES].cost - 1e-2:
                step[j] *= 0.75
            elif i != winner and is_active(around + 2 * COORDINATES, j) and is_active(&centre, j):
                centre.at[j] += 0.5 * (around[i].at[j] - around[2 * COORDINATES].at[j])


cdef void search(Series* s) noexcept nogil:
    """Improve on the best of the `starts`: a multiple of CANDIDATES, or else just one."""
    cdef Search problem = Search(
        values(s, "y"), marks(s, "cuts"), s.length, number(s.call, "part"), number(s.call, "enough")
    )
    cdef const Array* starts = input_array(s.call, "starts", COORDINATES)
    cdef Candidate[<int>CANDIDATES] group
    cdef Candidate best
    cdef idx i, k
    if s.call.failure.ending != FINE or starts.kind != b"d" or starts.item != 8 or not starts.steps:
        misfit(s.call, "starts")
        return
    memcpy(best.at, starts.data + s.index * starts.series, sizeof(best.at))
    best.cost, best.factor = INFINITY, 1
    for k in range(starts.steps // CANDIDATES):
        for i in range(CANDIDATES):
            memcpy(
                group[i].at,
                starts.data + s.index * starts.series + (k * CANDIDATES + i) * starts.step,
                sizeof(best.at),
            )
            confine(group + i, s.length)
        evaluate(&problem, group)
        for i in range(CANDIDATES):
            if group[i].cost < best.cost - 1e-3:
                best = group[i]
    improve(&problem, &best, <idx>number(s.call, "sweeps"))
    memcpy(cells(s, "best", COORDINATES, b"d"), best.at, sizeof(best.at))
    own(s, "factor")[0] = best.factor
