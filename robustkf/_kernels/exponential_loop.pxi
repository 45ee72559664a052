# Exponential smoothing: one step, and the time loop that all methods and the search share.
#
# A track is a vector of independent runs: different series, or one series under different
# parameters. A step is a long chain of dependent divisions, so the loop advances several tracks
# side by side and the processor overlaps them.

cdef void es_begin(const es_Plan* plan, es_Track* k, mask which, idx t) noexcept nogil:
    """Put the lanes `which` at their starting values, ready for step t."""
    cdef idx i
    cdef vec* x = plan.spare
    cdef const vec* start = k.setup + <idx>es_START_STATE
    for i in range(4):
        k.p[i] = k.setup[i]
    if plan.method == es_WINTERS:
        copy(x, start, 2)
        for i in range(plan.period):
            x[2 + (t + i) % plan.period] = start[2 + i]
    else:
        for i in range(2):  # Less is the same to rounding, and D would underflow.
            k.p[i] = vmax(k.p[i], splat(1e-20))
        fill(x, plan.size, 0)
        # A robust start counts as `window` values on its curve, or the first value would be
        # fitted exactly whatever its weight. A line can be extended to the steps before the
        # series; any other curve is only trusted at the steps that it was fitted to.
        if plan.psi != es_CLASSICAL and plan.n > plan.medians:
            copy(x, start, plan.size)
        elif plan.psi != es_CLASSICAL:
            for i in range(plan.window):
                es_update_any(plan, x, k.p, splat(1), splat(0))
        copy(x, start, plan.n)
    copy_where(which, k.x, x, plan.size)
    if plan.lags:
        copy_where(which, k.settled, x, plan.size)
    k.scale = where(which, k.setup[<idx>es_START_SCALE], k.scale)
    k.age = only(~which, k.age)


cdef void es_clear(const es_Plan* plan, es_Track* k) noexcept nogil:
    """Until a lane begins it holds NaN, and so do its results."""
    k.run = k.count = k.peak = k.powers = k.age = splat(0)
    k.scale, k.least = splat(NAN), splat(INFINITY)
    k.cost = splat(plan.psi != es_CLASSICAL)
    fill(k.p, 4, NAN)
    fill(k.x, plan.size, NAN)
    if plan.lags:
        fill(k.settled, plan.size, NAN)
        fill(k.recent, plan.lags, NAN)


cdef inline void es_charge(
    const es_Plan* plan, es_Track* k, mask seen, vec size, vec scale
) noexcept nogil:
    """Add an error to the cost that parameters are chosen by.

    The robust cost is 1 / density of Student's t with 5 degrees of freedom at the running scale,
    level beyond 10 scales. It is kept as a product, which spares a logarithm a step.
    """
    cdef vec u
    if plan.psi == es_CLASSICAL:
        u = size / k.peak
        k.cost += u * u
    else:
        u = vmin(size / scale, splat(10))
        u = 1.0 + u * u * (splat(1) / 3)
        u = where(seen, k.cost * scale * (u * u * u), k.cost)
        k.cost, k.powers = mantissa(u), k.powers + exponent(u)


cdef inline void es_fetch(const es_Tile* tile, size_t s) noexcept nogil:
    cdef size_t lane = s % <size_t>LANES
    if LANES > 1:
        prefetch(<void*>(tile.next + lane * tile.series + (s - lane) * tile.step))


cdef inline void es_record(es_Track* k, int field, idx s, vec value) noexcept nogil:
    if k.out[field].values != NULL:
        k.out[field].values[s] = value
        es_fetch(&k.out[field], s)


cdef inline void es_step(
    const es_Plan* plan, int method, bint trial, es_Track* k, idx s, idx phase
) noexcept nogil:
    cdef vec* x = k.x
    cdef vec y = k.y.values[s]
    cdef mask seen = present(y)
    cdef mask product = no_lane()
    cdef vec fitted, slope = splat(0), base = splat(0), factor = splat(1), spread = splat(1)

    if method == es_SIMPLE:
        fitted = x[0]
    elif method == es_GENERAL:
        fitted = es_curve(plan, x, 1)
    elif method == es_WINTERS:
        product = positive(k.setup[<idx>es_IS_PRODUCT])
        slope = k.p[3] * x[1]
        # A season can only multiply a positive level.
        slope = only(~(product & at_most(x[0] + slope, splat(0))), slope)
        base = x[0] + slope
        factor = where(product, x[2 + phase], factor)
        fitted = where(product, base * factor, base + x[2 + phase])
        if plan.scaling != es_KNOWN:
            spread = factor
    else:
        fitted = x[0] + x[1]

    cdef vec e = only(seen, y - fitted)
    cdef vec size = vabs(e)
    cdef vec scale = k.scale * spread
    if plan.scaling != es_KNOWN:
        scale = vmax(es_ROUNDING * vabs(fitted) + es_TINY, scale)
    cdef vec w = es_weight(plan, size, scale, k.run)
    cdef vec pull = w * e
    cdef vec inverse

    if method == es_WINTERS:
        inverse = splat(1) / factor
        x[0] = base + k.p[0] * (pull * inverse)
        x[1] = slope + k.p[0] * k.p[1] * (pull * inverse)
        x[2 + phase] += k.p[2] * where(product & seen, pull / base, pull)
        if plan.scaling == es_KNOWN:
            inverse = splat(1)
        es_rescale(plan, k, seen, size * inverse, scale * inverse)
    else:
        if plan.lags:
            es_reweight(plan, k, y, w, scale)
        else:
            es_update(plan, method, x, k.p, only(seen, w), pull)
        es_rescale(plan, k, seen, size, scale)

    if trial:
        es_charge(plan, k, seen, size, scale)
        return
    es_fetch(&k.y, s)
    k.count += flag(seen)
    k.peak = vmax(vabs(y), k.peak)
    es_record(k, es_LEVEL, s, es_curve(plan, x, 0) if method == es_GENERAL else x[0])
    if method == es_GENERAL:
        if k.out[<int>es_COEFFICIENTS].values != NULL:
            copy(k.out[<int>es_COEFFICIENTS].values + s * plan.n, x, plan.n)
    elif method != es_SIMPLE:
        es_record(k, es_SLOPE, s, x[1])
    if method == es_WINTERS:
        es_record(k, es_SEASON, s, x[2 + phase])
    es_record(k, es_FITTED, s, fitted)
    es_record(k, es_SCALE, s, scale)
    es_record(k, es_WEIGHT, s, where(positive(size), w, splat(1)))
    es_record(k, es_OUTLIER, s, flag(less(es_FLAGGED * scale, size)))


cdef inline void es_loop(
    const es_Plan* plan, int method, bint trial, es_Track** tracks, idx ways, idx t, idx steps
) noexcept nogil:
    cdef idx s, way, phase = t % plan.period
    for s in range(steps):
        for way in range(ways):
            es_step(plan, method, trial, tracks[way], s, phase)
        phase = phase + 1 if phase + 1 < plan.period else 0


cdef void es_advance(
    const es_Plan* plan, bint trial, es_Track** tracks, idx ways, idx t, idx steps
) noexcept nogil:
    """Take the tracks through a tile from step t. A trial keeps a cost in place of results."""
    cdef es_Plan usual = plan[0]
    cdef bint defaults = plan.psi == es_HUBER and plan.scaling == es_BOUNDED and not plan.lags
    if plan.method == es_SIMPLE and defaults and not trial:
        # The lightest step is the one that gains from knowing its options when compiled.
        usual.psi, usual.scaling, usual.lags = es_HUBER, es_BOUNDED, 0
        es_loop(&usual, es_SIMPLE, False, tracks, ways, t, steps)
    elif plan.method == es_SIMPLE:
        es_loop(plan, es_SIMPLE, trial, tracks, ways, t, steps)
    elif plan.method == es_DOUBLE:
        es_loop(plan, es_DOUBLE, trial, tracks, ways, t, steps)
    elif plan.method == es_HOLT:
        es_loop(plan, es_HOLT, trial, tracks, ways, t, steps)
    elif plan.method == es_GENERAL:
        es_loop(plan, es_GENERAL, trial, tracks, ways, t, steps)
    else:
        es_loop(plan, es_WINTERS, trial, tracks, ways, t, steps)
