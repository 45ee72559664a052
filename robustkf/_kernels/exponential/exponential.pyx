"""The unit of exponential smoothing: it reads a call's arguments and lays out its memory."""

include "api/call.pxi"
include "api/export.pxi"
include "simd/lanes.pxi"
include "simd/arena.pxi"
include "simd/tiles.pxi"
include "select.pxi"
include "exponential/types.pxi"
include "exponential/update.pxi"
include "exponential/loop.pxi"
include "exponential/start.pxi"
include "exponential/search.pxi"
include "exponential/batch.pxi"


cdef void read_choices(Plan* plan, Call* call) noexcept nogil:
    """The method, with the size of its state and sums; and the other words."""
    if word_is(call, "method", "simple"):
        plan.method, plan.size = SIMPLE, plan.n + 1
    elif word_is(call, "method", "double"):
        plan.method, plan.size = DOUBLE, plan.n + 4
    elif word_is(call, "method", "holt"):
        plan.method, plan.size = HOLT, plan.n + 8
    elif word_is(call, "method", "general"):
        plan.method, plan.size = GENERAL, plan.n + plan.n * plan.n
    else:
        plan.method, plan.size = WINTERS, plan.n
    plan.psi = (
        HUBER if word_is(call, "psi", "huber") else
        WELSCH if word_is(call, "psi", "welsch") else
        MODIFIED if word_is(call, "psi", "modified_huber") else CLASSICAL
    )
    plan.scaling = (
        BOUNDED if word_is(call, "scale", "bounded") else
        ABSOLUTE if word_is(call, "scale", "absolute") else KNOWN
    )
    plan.seasonal = (
        ADDITIVE if word_is(call, "seasonal", "additive") else
        MULTIPLICATIVE if word_is(call, "seasonal", "multiplicative") else EITHER
    )


cdef void read_plan(Plan* plan, Call* call) noexcept nogil:
    cdef idx i, n = <idx>number(call, "n")
    cdef const double* chosen = table(call, "free", 4)
    plan.n, plan.period, plan.lags = n, <idx>number(call, "period"), <idx>number(call, "lags")
    plan.window, plan.medians = <idx>number(call, "window"), <idx>number(call, "medians")
    plan.c, plan.far, plan.epsilon = number(call, "c"), number(call, "far"), number(call, "epsilon")
    plan.scale_gain, plan.known_scale = number(call, "scale_gain"), option(call, "scale")
    read_choices(plan, call)
    plan.width = START_STATE + (plan.size if plan.method == GENERAL else n)
    cdef idx effort = (1 + plan.lags) * (plan.size * n if plan.method == GENERAL else 16)
    plan.tile = max(1, min(<idx>TILE_STEPS, 4000000 // effort))
    if plan.method != WINTERS:
        plan.shift, plan.back = table(call, "shift", n * n), table(call, "inverse_shift", n * n)
        plan.z = table(call, "curves", (plan.lags + 2) * n)
    if chosen != NULL:
        for i in range(4):
            plan.free[i] = chosen[i] != 0


cdef void read_arrays(Arrays* arrays, Call* call, idx n) noexcept nogil:
    arrays.y = input_array(call, "y", 1)
    arrays.given_parameters = input_array(call, "parameters", 4)
    arrays.out[<int>LEVEL] = output_array(call, "level", 1)
    arrays.out[<int>SLOPE] = output_array(call, "slope", 1)
    arrays.out[<int>SEASON] = output_array(call, "season", 1)
    arrays.out[<int>SIGNAL] = output_array(call, "signal", 1)
    arrays.out[<int>FITTED] = output_array(call, "fitted", 1)
    arrays.out[<int>SCALE] = output_array(call, "scale", 1)
    arrays.out[<int>WEIGHT] = output_array(call, "weight", 1)
    arrays.out[<int>OUTLIER] = output_array(call, "outlier", 1)
    arrays.out[<int>COEFFICIENTS] = output_array(call, "coefficients", n)
    arrays.parameters = output_array(call, "parameters", 4)
    arrays.is_product = output_array(call, "is_product", 1)
    arrays.initial_scale = output_array(call, "initial_scale", 1)
    arrays.initial_state = output_array(call, "initial_state", n)
    arrays.status, arrays.count = output_array(call, "status", 1), output_array(call, "count", 1)
    arrays.gap = output_array(call, "gap", 1)
    arrays.final_scale = output_array(call, "final_scale", 1)
    arrays.final_state = output_array(call, "final_state", n)


cdef void lay_out(Job* job, Arrays* arrays, Arena* arena) noexcept nogil:
    cdef Plan* plan = &job.plan
    cdef Track measured
    cdef Track* track
    cdef idx way, i, n = plan.n, row_bytes = plan.width * sizeof(double)
    cdef idx room = 3 * (arrays.y.steps + 1) if plan.method == WINTERS else n * (plan.window + 2)
    plan.work = take(arena, n * (n + 1) if plan.method == GENERAL else 0)
    plan.spare = take(arena, plan.size)
    job.other = <double*>take(arena, plan.width // LANES + 1)
    arrays.setups = Array(
        <char*>take(arena, WAYS * plan.width), row_bytes, 0, sizeof(double), WAYS * LANES, 1,
        plan.width, b"d"
    )
    for way in range(max(CANDIDATES // LANES, <idx>WAYS)):
        track = job.tracks[way] = <Track*>take(arena, sizeof(Track) // sizeof(vec) + 1)
        if track == NULL:
            track = &measured
        track.setup = take(arena, plan.width)
        track.x = take(arena, plan.size)
        track.settled = take(arena, plan.size if plan.lags else 0)
        track.recent = take(arena, plan.lags)
        track.y.values = take(arena, plan.tile)
        for i in range(FIELDS):
            track.out[i].values = NULL
            if way < WAYS and given(arrays.out[i]):
                track.out[i].values = take(arena, plan.tile * arrays.out[i].width)
    job.room = <double*>take(arena, room // LANES + 1)


cdef void smooth(Call* call) noexcept nogil:
    """Smooth the call's series. The replies say what each number in `status` means."""
    cdef Job job
    cdef Arrays arrays
    cdef Arena arena = Arena(NULL, NULL, 0)
    cdef idx first = call.first
    reply(call, "ok", OK)
    reply(call, "no data", NO_DATA)
    reply(call, "too short", TOO_SHORT)
    reply(call, "not positive", NOT_POSITIVE)
    reply(call, "overflow", OVERFLOWED)
    reply(call, "infinite", INFINITE_VALUE)
    reply(call, "fell back", IMPLAUSIBLE)
    memset(&job, 0, sizeof(job))
    job.control = call.control
    read_plan(&job.plan, call)
    read_arrays(&arrays, call, job.plan.n)
    if call.failure.ending != FINE:
        return
    lay_out(&job, &arrays, &arena)
    if not reserve(&arena):
        call.failure.ending = NO_MEMORY
        return
    lay_out(&job, &arrays, &arena)
    while first < call.end and not job.stopped:
        smooth_block(&job, &arrays, Rows(first, min(<idx>WAYS * LANES, call.end - first)))
        first += WAYS * LANES
    free(arena.allocation)


export("smooth", <void*>smooth)
