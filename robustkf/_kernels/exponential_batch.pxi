# Exponential smoothing: a chunk of series, from starting values to results.

cdef enum:
    es_OK, es_NO_DATA, es_TOO_SHORT, es_NOT_POSITIVE, es_OVERFLOW, es_INFINITE
cdef enum:
    # A series' ending. The state is last and takes n places.
    es_STATUS, es_COUNT, es_GAP, es_END_SCALE, es_END_STATE
cdef enum:
    es_WAYS = 4  # tracks of series that advance side by side


cdef struct es_Arrays:
    Array y, setup, ending
    Array out[<int>es_FIELDS]


cdef void es_start(es_Job* job, const es_Series* y, bint product, double* setup) noexcept nogil:
    cdef es_Plan* plan = &job.plan
    cdef double* state = setup + <idx>es_START_STATE
    cdef double scale
    if plan.method == es_WINTERS:
        scale = es_start_seasonal(plan, y, product, state, job.room)
    else:
        scale = es_start_curve(plan, y, state, job.room)
    if plan.scaling == es_ABSOLUTE:
        scale *= 0.7978845608028654  # E |Z|
    setup[<idx>es_START_SCALE] = plan.known_scale if plan.scaling == es_KNOWN else scale
    setup[<idx>es_IS_PRODUCT] = product


cdef int es_prepare(es_Job* job, es_Arrays* arrays, idx series) noexcept nogil:
    """Complete one series' setup, which holds the given parameters and NaN. Returns a status."""
    cdef es_Plan* plan = &job.plan
    cdef double* setup = <double*>address(&arrays.setup, series, 0)
    cdef double* ending = <double*>address(&arrays.ending, series, 0)
    cdef es_Series y
    cdef idx t, begin = 0, count = 0
    cdef double value, cost, peak = 0, lowest = INFINITY
    cdef bint search = plan.free[0] or plan.free[1] or plan.free[2] or plan.free[3]
    y.data = arrays.y.data + series * arrays.y.series
    y.stride, y.steps, y.single = arrays.y.step, arrays.y.steps, arrays.y.kind == b"f"
    while y.steps and es_value(&y, y.steps - 1) != es_value(&y, y.steps - 1):
        y.steps -= 1
    if y.steps == 0:
        return es_NO_DATA
    while es_value(&y, begin) != es_value(&y, begin):
        begin += 1
    ending[<idx>es_GAP] = arrays.y.steps - y.steps
    y.data, y.steps = y.data + begin * y.stride, y.steps - begin

    if search or plan.method == es_WINTERS or plan.n > 2:
        for t in range(y.steps):
            value = es_value(&y, t)
            if value == value:
                count, peak, lowest = count + 1, max(peak, fabs(value)), min(lowest, value)
        if peak == INFINITY:
            return es_INFINITE
        if plan.period > 1 and count < 2 * plan.period:
            return es_TOO_SHORT
        if plan.method == es_GENERAL and count < plan.n > 2:
            return es_TOO_SHORT
        if plan.seasonal == es_MULTIPLICATIVE and lowest <= 0:
            return es_NOT_POSITIVE

    setup[<idx>es_BEGIN] = begin
    es_start(job, &y, plan.seasonal == es_MULTIPLICATIVE, setup)
    if plan.seasonal == es_EITHER and lowest > 0:
        for t in range(es_START_STATE):
            job.other[t] = setup[t]
        es_start(job, &y, True, job.other)
        cost = es_search(job, &y, peak, setup)
        if es_search(job, &y, peak, job.other) < cost - 1e-7:
            for t in range(plan.width):
                setup[t] = job.other[t]
    elif search:
        es_search(job, &y, peak, setup)
    return es_OK


cdef idx es_next_begin(es_Job* job, idx ways, idx t, idx end) noexcept nogil:
    """Start the series that begin at step t. Returns the next such step, or `end`."""
    cdef idx way, lane
    cdef vec* begins
    for way in range(ways):
        begins = job.tracks[way].setup + <idx>es_BEGIN
        if any_lane(equal(begins[0], splat(t))):
            es_begin(&job.plan, job.tracks[way], equal(begins[0], splat(t)), t)
        for lane in range(LANES):
            if t < lanes_of(begins)[lane] < end:
                end = <idx>lanes_of(begins)[lane]
    return end


cdef void es_finish(
    const es_Plan* plan, const es_Track* k, idx lane, idx steps, double* ending
) noexcept nogil:
    cdef idx i, source
    cdef bint finite = isfinite(lanes_of(&k.scale)[lane])
    ending[<idx>es_COUNT] = lanes_of(&k.count)[lane]
    ending[<idx>es_END_SCALE] = lanes_of(&k.scale)[lane]
    for i in range(plan.n):
        source = 2 + (steps + i - 2) % plan.period if plan.method == es_WINTERS and i > 1 else i
        ending[es_END_STATE + i] = lanes_of(k.x + source)[lane]
        finite = finite and isfinite(ending[es_END_STATE + i])
    if lanes_of(&k.peak)[lane] == INFINITY:
        ending[<idx>es_STATUS] = es_INFINITE
    elif ending[<idx>es_STATUS] == es_OK and not finite:
        ending[<idx>es_STATUS] = es_OVERFLOW


cdef inline void es_aim(es_Tile* tile, const Array* a, idx row, idx t) noexcept nogil:
    tile.next = <size_t>a.data + <size_t>(row * a.series + t * a.step)
    tile.series, tile.step = <size_t>a.series, <size_t>a.step


cdef void es_block(es_Job* job, es_Arrays* arrays, idx first, idx count) noexcept nogil:
    """Smooth up to es_WAYS * LANES series."""
    cdef es_Plan* plan = &job.plan
    cdef idx i, way, row, rows, steps, t = 0, change = 0, total = arrays.y.steps
    cdef idx ways = (count + LANES - 1) // LANES
    cdef es_Track* k
    for row in range(first, first + count):
        (<double*>address(&arrays.ending, row, 0))[<idx>es_STATUS] = es_prepare(job, arrays, row)
        if job.stopped:
            return
    for way in range(ways):
        k, row = job.tracks[way], first + way * LANES
        es_clear(plan, k)
        load_tile(k.setup, &arrays.setup, row, min(<idx>LANES, first + count - row), 0, 1)
    while t < total and not job.stopped:
        if t == change:
            change = es_next_begin(job, ways, t, total)
        steps = min(plan.tile, change - t)
        for way in range(ways):
            k, row = job.tracks[way], first + way * LANES
            rows = min(<idx>LANES, first + count - row)
            load_tile(k.y.values, &arrays.y, row, rows, t, steps)
            es_aim(&k.y, &arrays.y, row, t + steps)
            for i in range(es_FIELDS):
                es_aim(&k.out[i], &arrays.out[i], row, t)
        es_advance(plan, False, job.tracks, ways, t, steps)
        for way in range(ways):
            k, row = job.tracks[way], first + way * LANES
            rows = min(<idx>LANES, first + count - row)
            for i in range(es_FIELDS):
                if k.out[i].values != NULL:
                    store_tile(&arrays.out[i], k.out[i].values, row, rows, t, steps)
        job.stopped = interrupted(job.control, count * steps)
        t += steps
    for i in range(count):
        es_finish(
            plan, job.tracks[i // LANES], i % LANES, total,
            <double*>address(&arrays.ending, first + i, 0),
        )


cdef void es_lay_out(es_Job* job, const es_Arrays* arrays, Arena* arena) noexcept nogil:
    cdef es_Plan* plan = &job.plan
    cdef es_Track track
    cdef es_Track* k
    cdef idx way, i, n = plan.n
    cdef idx room = 3 * (arrays.y.steps + 1) if plan.method == es_WINTERS else n * (plan.window + 2)
    plan.work = take(arena, n * (n + 1) if plan.method == es_GENERAL else 0)
    plan.spare = take(arena, plan.size)
    job.other = <double*>take(arena, plan.width // LANES + 1)
    for way in range(max(es_CANDIDATES // LANES, <idx>es_WAYS)):
        k = job.tracks[way] = <es_Track*>take(arena, sizeof(es_Track) // sizeof(vec) + 1)
        if k == NULL:
            k = &track
        k.setup = take(arena, plan.width)
        k.x = take(arena, plan.size)
        k.settled = take(arena, plan.size if plan.lags else 0)
        k.recent = take(arena, plan.lags)
        k.y.values = take(arena, plan.tile)
        for i in range(es_FIELDS):
            k.out[i].values = NULL
            if way < es_WAYS and arrays.out[i].data != NULL:
                k.out[i].values = take(arena, plan.tile * arrays.out[i].width)
    job.room = <double*>take(arena, room // LANES + 1)


def exponential_smooth(
    dict settings, basis, y, setup, ending, list outputs, idx first, idx end, control
):
    """Smooth the series from `first` to `end`, completing `setup` and filling the rest.

    `basis` (1, 2 n + lags + 1, n) stacks L, its inverse and z(1), z(0), ..., z(1 - lags).
    `y` and `outputs` are (B, T, width), `setup` and `ending` contiguous (B, 1, width).
    """
    cdef es_Job job
    cdef es_Plan* plan = &job.plan
    cdef es_Arrays arrays
    cdef Array table
    cdef Arena arena = Arena(NULL, NULL, 0)
    cdef idx i
    memset(&job, 0, sizeof(job))
    plan.method, plan.psi = settings["method"], settings["psi"]
    plan.scaling, plan.seasonal = settings["scaling"], settings["seasonal"]
    plan.n, plan.period, plan.lags = settings["n"], settings["period"], settings["lags"]
    plan.window, plan.width = settings["window"], setup.shape[2]
    plan.c, plan.far, plan.epsilon = settings["c"], settings["far"], settings["epsilon"]
    plan.scale_gain, plan.known_scale = settings["scale_gain"], settings["known_scale"]
    plan.medians = settings["medians"]
    plan.size = plan.n + (1, 4, 8, plan.n * plan.n, 0)[plan.method]
    cdef idx effort = (1 + plan.lags) * (plan.size * plan.n if plan.method == es_GENERAL else 16)
    plan.tile = max(1, min(<idx>es_TILE, 4000000 // effort))
    for i in range(4):
        plan.free[i] = settings["free"][i]
    if basis is not None:
        view(&table, basis, False)
        plan.shift = <double*>table.data
        plan.back = plan.shift + plan.n * plan.n
        plan.z = plan.back + plan.n * plan.n
    view(&arrays.y, y, False)
    view(&arrays.setup, setup, True)
    view(&arrays.ending, ending, True)
    for i in range(es_FIELDS):
        view(&arrays.out[i], outputs[i], True)
    job.control = control_words(control)

    es_lay_out(&job, &arrays, &arena)
    if not reserve(&arena):
        raise MemoryError("There is not enough working memory for exponential smoothing.")
    with nogil:
        es_lay_out(&job, &arrays, &arena)
        while first < end and not job.stopped:
            es_block(&job, &arrays, first, min(<idx>es_WAYS * LANES, end - first))
            first += es_WAYS * LANES
        free(arena.allocation)
