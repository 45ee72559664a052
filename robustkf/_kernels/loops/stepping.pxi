# Needs common.pxi, dynamics/table.pxi, loops/forward.pxi, loops/inputs.pxi, loops/layout.pxi,
# loops/reports.pxi, loops/state.pxi, loops/tape.pxi, loops/work.pxi.
#
# A filter of one series that stays set up between steps. For the one-lane builds.

cdef struct Stepped:
    Work work
    vec* backup  # the state before the step, in case that fails
    bint may_settle  # the covariance ignores the data and the model is constant
    bint settled  # the last gains serve as a tape
    const double* shift  # A of _model/centring.py; or NULL
    vec* own_c  # the model's transition offset, or NULL
    vec* given_c  # room for an override of it
    int altered  # a bit for each array of the loaded model that is an override


cdef void* open_stream(Call* call) noexcept nogil:
    """The call must outlive the stream, and ask for `outlier`."""
    cdef Stepped* stream = <Stepped*>malloc(sizeof(Stepped))
    if stream == NULL:
        call.failure.ending = NO_MEMORY
        return NULL
    cdef Work* work = &stream.work
    stream.backup = NULL
    cdef idx n = <idx>number(call, "n")
    stream.shift = table(call, "shift", n * n) if is_set(call, "centred") else NULL
    if start_work(work, call):
        stream.backup = <vec*>malloc((work.state_size + n) * sizeof(vec))
        if stream.backup == NULL:
            call.failure.ending = NO_MEMORY
    if stream.backup == NULL:
        close_stream(stream)
        return NULL
    begin_group(work, &work.groups[0], Rows(0, 1), False)
    stream.own_c, stream.given_c = work.dynamics[0].model.c, stream.backup + work.state_size
    stream.settled = stream.altered = False
    stream.may_settle = is_set(call, "shares_cov") and not work.problem.tables.by_step
    work.tape.records.data, work.tape.records.steps = <char*>work.groups[0].step.gains.limit, 1
    return stream


cdef void close_stream(void* memory) noexcept nogil:
    cdef Stepped* stream = <Stepped*>memory
    end_work(&stream.work)
    free(stream.backup)
    free(stream)


cdef void export_state(void* memory, Call* call) noexcept nogil:
    cdef Work* work = &(<Stepped*>memory).work
    cdef Group* group = &work.groups[0]
    cdef idx i
    for i in range(group.part_count):
        group.parts[i].target = output_array(
            call, group.parts[i].part.name, group.parts[i].part.size
        )
    if call.failure.ending == FINE:
        store_state(work, group)


cdef inline void read_mean(void* memory, double* mean) noexcept nogil:
    """That of the model's own states, if the core's are centred."""
    cdef Stepped* stream = <Stepped*>memory
    cdef vec* own = stream.work.groups[0].step.belief.mean
    cdef idx j, n = stream.work.problem.n
    memcpy(mean, own, n * sizeof(double))
    if stream.shift != NULL:
        for j in range(n * n):
            mean[j // n] -= stream.shift[j] * lanes_of(own)[j % n]


cdef void read_cov(void* memory, double* cov) noexcept nogil:
    cdef Work* work = &(<Stepped*>memory).work
    cdef const Step* step = &work.groups[0].step
    belief_cov(step.belief, step.scale, <vec*>cov, work.reporting.infinite, &work.scratch)


cdef void override(Stepped* stream, const Overrides* overrides, idx t) noexcept nogil:
    """Load step t's model with these overrides, which may be NULL, in place of the last ones."""
    cdef Work* work = &stream.work
    cdef Group* group = &work.groups[0]
    cdef Affine* model = &group.dynamics.model
    cdef idx i, n = work.problem.n, m = work.problem.m
    cdef int given = 0
    cdef vec* targets[MODEL_ARRAYS]
    cdef idx sizes[MODEL_ARRAYS]
    targets[:] = [model.F.v, model.H.v, model.Q, model.R, stream.given_c, NULL]
    sizes[:] = [n * n, m * n, n * n, m * m, n, 0]
    if overrides != NULL:
        for i in range(D_ARRAY):
            given |= (overrides.arrays[i] != NULL) << i
    model.c = stream.own_c
    if stream.altered & ~given or work.problem.tables.by_step:
        load_dynamics(group.dynamics, &work.problem.tables, group.step.rows, t, True)
    for i in range(D_ARRAY):
        if given >> i & 1:
            memcpy(targets[i], overrides.arrays[i], sizes[i] * sizeof(double))
    check_shift(model)
    if given >> C_ARRAY & 1:
        model.c = stream.given_c
    stream.altered, group.step.overridden = given, given & ~(1 << C_ARRAY)
    stream.settled &= not given


cdef Ending step_stream(
    void* memory, idx t, const double* y, const double* inputs, const Overrides* overrides,
    double* mean, bint* flagged
) noexcept nogil:
    cdef Stepped* stream = <Stepped*>memory
    cdef Work* work = &stream.work
    cdef Group* group = &work.groups[0]
    cdef Belief belief = group.step.belief
    cdef idx j, n = work.problem.n
    for j in range(work.problem.m):
        if fabs(y[j]) == INFINITY:
            return INFINITE_DATA
        group.inputs.y.tile[j] = splat(y[j])
    if work.problem.linearizer != NULL:
        work.problem.linearizer.use_inputs(work, group, inputs, t)
        group.fault = splat(0)
    if overrides != NULL or stream.altered:
        override(stream, overrides, t)
    if overrides != NULL and overrides.arrays[<int>D_ARRAY] != NULL:
        for j in range(work.problem.m):
            group.inputs.y.tile[j] -= overrides.arrays[<int>D_ARRAY][j]
            if fabs(lanes_of(group.inputs.y.tile)[j]) == INFINITY:
                return INFINITE_DATA
        if kept(&group.inputs.offset):
            fill(group.inputs.offset.tile, work.problem.m, 0)
    else:
        load_field(&group.inputs.offset, group, t, 1)
    cdef bint complete = screen_tile(work, group, t, 1)
    memcpy(stream.backup, group.state, work.state_size * sizeof(vec))
    stream.settled &= complete
    work.route.escorted = is_escorted(work, group)
    if not stream.settled and (starts_tile(work, t) or group.step.overridden):
        watch_growth(work, group)
    work.time_loop(work, &group, 1, t, 1, stream.settled)
    if any_lane(broken(belief.mean, belief.cov, n) | ~present(group.fault)):
        memcpy(group.state, stream.backup, work.state_size * sizeof(vec))
        return NOT_FINITE
    if stream.may_settle and complete and not (stream.settled or stream.altered) and t % 8 == 7:
        if has_settled(work, belief, belief_in(stream.backup, n), t):
            join_gains(
                &group.step.model.H, group.step.model.correlated, group.step.gains, &work.scratch
            )
            stream.settled = True
    read_mean(stream, mean)
    flagged[0] = any_lane(positive(group.outputs.outlier.tile[0]))
    return FINE


cdef Stepping stepping
if LANES == 1:
    stepping = Stepping(open_stream, close_stream, export_state, read_mean, read_cov, step_stream)
    export("stepping", &stepping)
