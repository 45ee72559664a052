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


cdef void read_choices(Spec* spec, Call* call) noexcept nogil:
    """The words, in the order of their enums; and the size of the method's state and sums."""
    spec.method = <Method>which_word(call, "method", "simple double holt general holt_winters")
    spec.psi = <Psi>which_word(call, "psi", "none huber welsch modified_huber")
    spec.scaling = <Scaling>which_word(call, "scale", "bounded absolute known")
    spec.seasonal = <Seasonal>which_word(call, "seasonal", "additive multiplicative either")
    if spec.method == SIMPLE:
        spec.size = spec.n + 1
    elif spec.method == DOUBLE:
        spec.size = spec.n + 4
    elif spec.method == HOLT:
        spec.size = spec.n + 8
    elif spec.method == GENERAL:
        spec.size = spec.n + spec.n * spec.n
    else:
        spec.size = spec.n


cdef void read_spec(Spec* spec, Call* call) noexcept nogil:
    cdef idx i, n = <idx>number(call, "n")
    cdef const double* chosen = table(call, "free", 4)
    spec.n, spec.period, spec.lags = n, <idx>number(call, "period"), <idx>number(call, "lags")
    spec.window, spec.medians = <idx>number(call, "window"), <idx>number(call, "medians")
    spec.c, spec.far, spec.epsilon = number(call, "c"), number(call, "far"), number(call, "epsilon")
    spec.scale_gain, spec.known_scale = number(call, "scale_gain"), number(call, "known_scale")
    read_choices(spec, call)
    spec.width = START_STATE + (spec.size if spec.method == GENERAL else n)
    cdef idx effort = (1 + spec.lags) * (spec.size * n if spec.method == GENERAL else 16)
    spec.tile = max(1, min(<idx>TILE_STEPS, 4000000 // effort))
    if spec.method != WINTERS:
        spec.shift, spec.back = table(call, "shift", n * n), table(call, "inverse_shift", n * n)
        spec.z = table(call, "curves", (spec.lags + 2) * n)
    if chosen != NULL:
        for i in range(4):
            spec.free[i] = chosen[i] != 0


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
    cdef Spec* spec = &job.spec
    cdef Track measured
    cdef Track* track
    cdef idx way, i, n = spec.n, row_bytes = spec.width * sizeof(double)
    cdef idx room = 3 * (arrays.y.steps + 1) if spec.method == WINTERS else n * (spec.window + 2)
    spec.work = take(arena, n * (n + 1) if spec.method == GENERAL else 0)
    spec.spare = take(arena, spec.size)
    job.other = <double*>take(arena, spec.width // LANES + 1)
    arrays.setups = Array(
        <char*>take(arena, WAYS * spec.width), row_bytes, 0, sizeof(double), WAYS * LANES, 1,
        spec.width, b"d"
    )
    for way in range(max(CANDIDATES // LANES, <idx>WAYS)):
        track = job.tracks[way] = <Track*>take(arena, sizeof(Track) // sizeof(vec) + 1)
        if track == NULL:
            track = &measured
        track.setup = take(arena, spec.width)
        track.x = take(arena, spec.size)
        track.settled = take(arena, spec.size if spec.lags else 0)
        track.recent = take(arena, spec.lags)
        track.y.values = take(arena, spec.tile)
        for i in range(FIELDS):
            track.out[i].values = NULL
            if way < WAYS and given(arrays.out[i]):
                track.out[i].values = take(arena, spec.tile * arrays.out[i].width)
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
    read_spec(&job.spec, call)
    read_arrays(&arrays, call, job.spec.n)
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
