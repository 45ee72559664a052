# Needs exponential/types.pxi, exponential/update.pxi, simd/lanes.pxi.
#
# One step, and the time loop that all methods and the search share.
#
# A track is a vector of independent runs: different series, or one series under different
# parameters. A step is a long chain of dependent divisions, so the loop advances several tracks
# side by side and the processor overlaps them.

cdef void begin_lanes(const Spec* spec, Track* track, mask which, idx t) noexcept nogil:
    """Put the lanes `which` at their starting values, ready for step t."""
    cdef idx i
    cdef vec* x = spec.spare
    cdef const vec* start = track.setup + <idx>START_STATE
    for i in range(4):
        track.parameters[i] = track.setup[i]
    if spec.method == WINTERS:
        copy(x, start, 2)
        for i in range(spec.period):
            x[2 + (t + i) % spec.period] = start[2 + i]
    else:
        for i in range(2):  # Less is the same to rounding, and D would underflow.
            track.parameters[i] = vmax(track.parameters[i], splat(1e-20))
        fill(x, spec.size, 0)
        # A robust start counts as `window` values on its curve, or the first value would be
        # fitted exactly whatever its weight. A line can be extended to the steps before the
        # series; any other curve is only trusted at the steps that it was fitted to.
        if spec.psi != CLASSICAL and spec.n > spec.medians:
            copy(x, start, spec.size)
        elif spec.psi != CLASSICAL:
            for i in range(spec.window):
                any_update(spec, x, track.parameters, splat(1), splat(0))
        copy(x, start, spec.n)
    copy_where(which, track.x, x, spec.size)
    if spec.lags:
        copy_where(which, track.settled, x, spec.size)
    track.scale = where(which, track.setup[<idx>START_SCALE], track.scale)
    track.age = only(~which, track.age)


cdef void clear_track(const Spec* spec, Track* track) noexcept nogil:
    """Until a lane begins it holds NaN, and so do its results."""
    track.fresh = track.wild = track.missed = splat(0)
    track.run = track.count = track.peak = track.powers = track.age = splat(0)
    track.scale, track.previous, track.least = splat(NAN), splat(NAN), splat(INFINITY)
    track.cost = splat(spec.psi != CLASSICAL)
    fill(track.parameters, 4, NAN)
    fill(track.x, spec.size, NAN)
    if spec.lags:
        fill(track.settled, spec.size, NAN)
        fill(track.recent, spec.lags, NAN)


cdef inline void add_cost(
    const Spec* spec, Track* track, mask seen, vec size, vec scale
) noexcept nogil:
    """Add an error to the cost that parameters are chosen by.

    The robust cost is 1 / density of Student's t with 5 degrees of freedom at the running scale,
    level beyond 10 scales. It is kept as a product, which spares a logarithm a step.
    """
    cdef vec u
    if spec.psi == CLASSICAL:
        u = size / track.peak
        track.cost += u * u
    else:
        u = vmin(size / scale, splat(10))
        u = 1.0 + u * u * (splat(1) / 3)
        u = where(seen, track.cost * scale * (u * u * u), track.cost)
        track.cost, track.powers = mantissa(u), track.powers + exponent(u)


cdef inline void fetch_next(const Tile* tile, size_t s) noexcept nogil:
    cdef size_t lane = s % <size_t>LANES
    if LANES > 1:
        prefetch(<void*>(tile.next + lane * tile.series + (s - lane) * tile.step))


cdef inline void record_field(Track* track, int field, idx s, vec value) noexcept nogil:
    if track.out[field].values != NULL:
        track.out[field].values[s] = value
        fetch_next(&track.out[field], s)


cdef inline void smooth_step(
    const Spec* spec, Method method, bint trial, Track* track, idx s, idx phase
) noexcept nogil:
    cdef vec* x = track.x
    cdef vec y = track.y.values[s]
    cdef mask seen = present(y)
    cdef mask repeats = equal(y, track.previous), product = no_lane()
    cdef vec fitted, slope = splat(0), base = splat(0), factor = splat(1), spread = splat(1)

    if method == SIMPLE:
        fitted = x[0]
    elif method == GENERAL:
        fitted = curve_at(spec, x, 1)
    elif method == WINTERS:
        product = positive(track.setup[<idx>IS_PRODUCT])
        slope = track.parameters[3] * x[1]
        # A season can only multiply a positive level.
        slope = only(~(product & at_most(x[0] + slope, splat(0))), slope)
        base = x[0] + slope
        factor = where(product, x[2 + phase], factor)
        fitted = where(product, base * factor, base + x[2 + phase])
        if spec.scaling != KNOWN:
            spread = factor
    else:
        fitted = x[0] + x[1]

    cdef vec e = only(seen, y - fitted)
    cdef vec size = vabs(e)
    cdef vec scale = track.scale * spread
    if spec.scaling != KNOWN:
        scale = vmax(ROUNDING * vabs(fitted) + TINY, scale)
    cdef vec w = psi_weight(spec, size, scale, track.run)
    cdef vec pull = w * e
    cdef vec inverse

    if method == WINTERS:
        inverse = splat(1) / factor
        x[0] = base + track.parameters[0] * (pull * inverse)
        x[1] = slope + track.parameters[0] * track.parameters[1] * (pull * inverse)
        x[2 + phase] += track.parameters[2] * where(product & seen, pull / base, pull)
        if spec.scaling == KNOWN:
            inverse = splat(1)
        update_scale(spec, track, seen, repeats, size * inverse, scale * inverse)
    else:
        if spec.lags:
            reweight_recent(spec, track, y, w, scale)
        else:
            update_sums(spec, method, x, track.parameters, only(seen, w), pull)
        update_scale(spec, track, seen, repeats, size, scale)
    track.previous = where(seen, y, track.previous)

    if trial:
        add_cost(spec, track, seen, size, scale)
        return
    fetch_next(&track.y, s)
    cdef mask outlier = less(FLAGGED * scale, size)
    track.count += flag(seen)
    track.missed += size
    track.fresh += flag(seen & ~repeats)
    track.wild += flag(outlier & ~repeats)
    track.peak = vmax(vabs(y), track.peak)
    record_field(track, LEVEL, s, curve_at(spec, x, 0) if method == GENERAL else x[0])
    if method == GENERAL:
        if track.out[<int>COEFFICIENTS].values != NULL:
            copy(track.out[<int>COEFFICIENTS].values + s * spec.n, x, spec.n)
    elif method != SIMPLE:
        record_field(track, SLOPE, s, x[1])
    if method == WINTERS:
        record_field(track, SEASON, s, x[2 + phase])
        record_field(track, SIGNAL, s, where(product, x[0] * x[2 + phase], x[0] + x[2 + phase]))
    record_field(track, FITTED, s, fitted)
    record_field(track, SCALE, s, scale)
    record_field(track, WEIGHT, s, where(positive(size), w, splat(1)))
    record_field(track, OUTLIER, s, flag(outlier))


cdef inline void smooth_steps(
    const Spec* spec, Method method, bint trial, Track** tracks, idx ways, idx t, idx steps
) noexcept nogil:
    cdef idx s, way, phase = t % spec.period
    for s in range(steps):
        for way in range(ways):
            smooth_step(spec, method, trial, tracks[way], s, phase)
        phase = phase + 1 if phase + 1 < spec.period else 0


cdef void advance_tracks(
    const Spec* spec, bint trial, Track** tracks, idx ways, idx t, idx steps
) noexcept nogil:
    """Take the tracks through a tile from step t. A trial keeps a cost in place of results."""
    cdef Spec usual = spec[0]
    cdef bint defaults = spec.psi == HUBER and spec.scaling == BOUNDED and not spec.lags
    if spec.method == SIMPLE and defaults and not trial:
        # The lightest step is the one that gains from knowing its options when compiled.
        usual.psi, usual.scaling, usual.lags = HUBER, BOUNDED, 0
        smooth_steps(&usual, SIMPLE, False, tracks, ways, t, steps)
    elif spec.method == SIMPLE:
        smooth_steps(spec, SIMPLE, trial, tracks, ways, t, steps)
    elif spec.method == DOUBLE:
        smooth_steps(spec, DOUBLE, trial, tracks, ways, t, steps)
    elif spec.method == HOLT:
        smooth_steps(spec, HOLT, trial, tracks, ways, t, steps)
    elif spec.method == GENERAL:
        smooth_steps(spec, GENERAL, trial, tracks, ways, t, steps)
    else:
        smooth_steps(spec, WINTERS, trial, tracks, ways, t, steps)
