# Needs api/call.pxi, exponential/loop.pxi, exponential/search.pxi, exponential/start.pxi,
# exponential/types.pxi, simd/arena.pxi, simd/lanes.pxi, simd/tiles.pxi.
#
# A chunk of series, from starting values to results.

cdef enum Status:
    OK, NO_DATA, TOO_SHORT, NOT_POSITIVE, OVERFLOWED, INFINITE_VALUE, IMPLAUSIBLE
cdef enum:
    WAYS = 4  # tracks of series that advance side by side


cdef struct Arrays:
    const Array* y
    const Array* out[<int>FIELDS]
    # One row a series.
    const Array* given_parameters  # NaN for those to choose
    const Array* parameters
    const Array* is_product
    const Array* initial_scale
    const Array* initial_state
    const Array* status
    const Array* count  # observed values
    const Array* gap  # steps since the last of them
    const Array* final_scale
    const Array* final_state
    Array setups  # of one block of series


cdef inline double* row_of(const Array* array, idx series) noexcept nogil:
    return <double*>address(array, series, 0)


cdef void start_series(Job* job, const Series* y, bint product, double* setup) noexcept nogil:
    cdef Spec* spec = &job.spec
    cdef double* state = setup + <idx>START_STATE
    cdef double scale
    if spec.method == WINTERS:
        scale = start_seasonal(spec, y, product, state, job.room)
    else:
        scale = start_curve(spec, y, state, job.room)
    if spec.scaling == ABSOLUTE:
        scale *= 0.7978845608028654  # E |Z|
    setup[<idx>START_SCALE] = spec.known_scale if spec.scaling == KNOWN else scale
    setup[<idx>IS_PRODUCT] = product


cdef Status prepare_series(Job* job, Arrays* arrays, idx series, double* setup) noexcept nogil:
    """Fill in one series' setup; what cannot be found stays NaN."""
    cdef Spec* spec = &job.spec
    cdef Series y
    cdef idx t, begin = 0, count = 0
    cdef double value, cost, peak = 0, lowest = INFINITY
    cdef bint search = spec.free[0] or spec.free[1] or spec.free[2] or spec.free[3]
    for t in range(spec.width):
        setup[t] = row_of(arrays.given_parameters, series)[t] if t < 4 else NAN
    row_of(arrays.gap, series)[0] = 0
    y.data = arrays.y.data + series * arrays.y.series
    y.stride, y.steps, y.single = arrays.y.step, arrays.y.steps, arrays.y.kind == b"f"
    while y.steps and value_at(&y, y.steps - 1) != value_at(&y, y.steps - 1):
        y.steps -= 1
    if y.steps == 0:
        return NO_DATA
    while value_at(&y, begin) != value_at(&y, begin):
        begin += 1
    row_of(arrays.gap, series)[0] = arrays.y.steps - y.steps
    y.data, y.steps = y.data + begin * y.stride, y.steps - begin

    if search or spec.method == WINTERS or spec.n > 2:
        for t in range(y.steps):
            value = value_at(&y, t)
            if value == value:
                count, peak, lowest = count + 1, max(peak, fabs(value)), min(lowest, value)
        if peak == INFINITY:
            return INFINITE_VALUE
        if spec.period > 1 and count < 2 * spec.period:
            return TOO_SHORT
        if spec.method == GENERAL and count < spec.n > 2:
            return TOO_SHORT
        if spec.seasonal == MULTIPLICATIVE and lowest <= 0:
            return NOT_POSITIVE

    setup[<idx>BEGIN] = begin
    start_series(job, &y, spec.seasonal == MULTIPLICATIVE, setup)
    if spec.seasonal == EITHER and lowest > 0:
        for t in range(START_STATE):
            job.other[t] = setup[t]
        start_series(job, &y, True, job.other)
        cost = search_parameters(job, &y, peak, setup)
        if search_parameters(job, &y, peak, job.other) < cost - 1e-7:
            for t in range(spec.width):
                setup[t] = job.other[t]
    elif search:
        search_parameters(job, &y, peak, setup)
    return OK


cdef idx next_begin(Job* job, idx ways, idx t, idx end) noexcept nogil:
    """Start the series that begin at step t. Returns the next such step, or `end`."""
    cdef idx way, lane
    cdef vec* begins
    for way in range(ways):
        begins = job.tracks[way].setup + <idx>BEGIN
        if any_lane(equal(begins[0], splat(t))):
            begin_lanes(&job.spec, job.tracks[way], equal(begins[0], splat(t)), t)
        for lane in range(LANES):
            if t < lanes_of(begins)[lane] < end:
                end = <idx>lanes_of(begins)[lane]
    return end


cdef void finish_series(
    const Spec* spec, const Arrays* arrays, const Track* track, idx lane, idx series
) noexcept nogil:
    cdef idx i, source
    cdef double count = lanes_of(&track.count)[lane], wild = lanes_of(&track.wild)[lane]
    cdef double* scale = row_of(arrays.final_scale, series)
    cdef double* status = row_of(arrays.status, series)
    cdef double* state = row_of(arrays.final_state, series)
    cdef bint finite = isfinite(lanes_of(&track.scale)[lane])
    row_of(arrays.count, series)[0], scale[0] = count, lanes_of(&track.scale)[lane]
    row_of(arrays.initial_scale, series)[0] = lanes_of(track.setup + <idx>START_SCALE)[lane]
    row_of(arrays.is_product, series)[0] = lanes_of(track.setup + <idx>IS_PRODUCT)[lane]
    for i in range(4):
        row_of(arrays.parameters, series)[i] = lanes_of(track.setup + i)[lane]
    for i in range(spec.n):
        row_of(arrays.initial_state, series)[i] = lanes_of(track.setup + <idx>START_STATE + i)[lane]
        source = i
        if spec.method == WINTERS and i > 1:  # The season is told from the next step on.
            source = 2 + (arrays.y.steps + i - 2) % spec.period
        state[i] = lanes_of(track.x + source)[lane]
        finite = finite and isfinite(state[i])
    if lanes_of(&track.peak)[lane] == INFINITY:
        status[0] = <int>INFINITE_VALUE
    elif status[0] == <int>OK and not finite:
        status[0] = <int>OVERFLOWED
    elif status[0] == <int>OK and spec.psi != CLASSICAL and spec.scaling == BOUNDED:
        if wild <= max(PLAUSIBLE * lanes_of(&track.fresh)[lane], 1):
            return
        if wild > max(RARE * count, 2) and count > LINE_VALUES:
            status[0] = <int>IMPLAUSIBLE
        scale[0] = max(scale[0], lanes_of(&track.missed)[lane] / count)


cdef inline void aim_tile(Tile* tile, const Array* a, idx row, idx t) noexcept nogil:
    tile.next = <size_t>a.data + <size_t>(row * a.series + t * a.step)
    tile.series, tile.step = <size_t>a.series, <size_t>a.step


cdef inline Rows rows_of(Rows block, idx way) noexcept nogil:
    return Rows(block.first + way * LANES, min(<idx>LANES, block.count - way * LANES))


cdef void smooth_block(Job* job, Arrays* arrays, Rows block) noexcept nogil:
    """Smooth up to WAYS * LANES series."""
    cdef Spec* spec = &job.spec
    cdef idx i, way, steps, t = 0, change = 0, total = arrays.y.steps
    cdef idx ways = (block.count + LANES - 1) // LANES
    cdef Track* track
    cdef Rows rows
    for i in range(block.count):
        row_of(arrays.status, block.first + i)[0] = <int>prepare_series(
            job, arrays, block.first + i, row_of(&arrays.setups, i)
        )
        if job.stopped:
            return
    for way in range(ways):
        clear_track(spec, job.tracks[way])
        load_tile(job.tracks[way].setup, &arrays.setups, rows_of(Rows(0, block.count), way), 0, 1)
    while t < total and not job.stopped:
        if t == change:
            change = next_begin(job, ways, t, total)
        steps = min(spec.tile, change - t)
        for way in range(ways):
            track, rows = job.tracks[way], rows_of(block, way)
            load_tile(track.y.values, arrays.y, rows, t, steps)
            aim_tile(&track.y, arrays.y, rows.first, t + steps)
            for i in range(FIELDS):
                aim_tile(&track.out[i], arrays.out[i], rows.first, t)
        advance_tracks(spec, False, job.tracks, ways, t, steps)
        for way in range(ways):
            track = job.tracks[way]
            for i in range(FIELDS):
                if track.out[i].values != NULL:
                    store_tile(arrays.out[i], track.out[i].values, rows_of(block, way), t, steps)
        job.stopped = interrupted(job.control, block.count * steps)
        t += steps
    for i in range(block.count):
        finish_series(spec, arrays, job.tracks[i // LANES], i % LANES, block.first + i)
