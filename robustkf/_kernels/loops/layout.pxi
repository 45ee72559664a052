# Needs common.pxi, dynamics/table.pxi, loops/reports.pxi, loops/segments.pxi, loops/tape.pxi,
# loops/work.pxi.
#
# Reading a call's arguments, choosing its route, and laying out a thread's memory.

cdef void read_problem(Problem* problem, Call* call) noexcept nogil:
    cdef idx n = <idx>number(call, "n"), m = <idx>number(call, "m")
    problem.n, problem.m, problem.steps = n, m, input_array(call, "y", m).steps
    problem.origin = <idx>number(call, "origin")
    problem.origins = optional_input(call, "origins", 1)
    if given(problem.origins) and LANES > 1:
        misfit(call, "origins")
    problem.predict_first = is_set(call, "predict_first")
    problem.tolerant, problem.largest = is_set(call, "tolerant"), number(call, "largest")
    problem.rule = <const Rule*>required(call, "rule", IS_KERNEL).pointer
    problem.adapter = <const Rule*>optional(call, "adapter", IS_KERNEL).pointer
    problem.escort = <const Rule*>optional(call, "escort", IS_KERNEL).pointer
    problem.prior_mean = input_array(call, "prior.mean", n)
    problem.prior_wide = input_array(call, "prior.wide", 1)
    problem.prior_cov = input_array(call, "prior.cov", n * n)
    problem.prior_factor = optional_input(call, "prior.factor", n * n)
    read_tables(&problem.tables, call, n, m)
    problem.linearizer = <const Linearizer*>optional(call, "linearizer", IS_KERNEL).pointer
    if problem.linearizer != NULL:  # Of its tables, only the patterns count.
        problem.tables.by_series = problem.tables.by_step = problem.tables.cov_by_step = True


cdef void bind(Work* work, Field* field, const Array* array, bint matrix) noexcept nogil:
    if not given(array):
        return
    field.array, field.width = array, array.width
    field.span = 1 if matrix and array.width * LANES > 128 else TILE
    field.tile = take(&work.arena, field.span * field.width)


cdef Field* bind_output(
    Work* work, Outputs* out, Field* field, const char* name, idx width, bint matrix
) noexcept nogil:
    bind(work, field, output_array(work.call, name, width), matrix)
    if kept(field):
        out.kept[out.kept_count] = field
        out.kept_count += 1
    return field


cdef void bind_fields(Work* work, Group* group, const Setup* setup) noexcept nogil:
    """The fields that the core can fill. _engine/fields.py describes them."""
    cdef Call* call = work.call
    cdef Outputs* out = &group.outputs
    cdef idx i, n = work.problem.n, m = work.problem.m
    cdef Field* trace
    cdef bint rare
    bind(work, &group.inputs.y, input_array(call, "y", m), False)
    if work.problem.linearizer != NULL:  # A second tile keeps the values as they were read.
        take(&work.arena, TILE * m)
    bind(work, &group.inputs.offset, work.problem.tables.observation_offset, False)
    bind(work, &group.inputs.extra, optional_input(call, "extra", m), False)
    bind(work, &group.inputs.cuts, optional_input(call, "cuts", n), False)

    out.kept_count = out.trace_count = out.rare_count = 0
    out.marked = setup.marked
    bind_output(work, out, &out.mean, "mean", n, False).estimate = True
    bind_output(work, out, &out.cov, "cov", n * n, True).estimate = True
    bind_output(work, out, &out.signal, "signal", m, False).estimate = True
    bind_output(work, out, &out.signal_var, "signal_var", m, False).estimate = True
    bind_output(work, out, &out.cross_cov, "cross_cov", n * n, True).estimate = True
    bind_output(work, out, &out.weight, "weight", 1, False)
    bind_output(work, out, &out.outlier, "outlier", 1, False)
    bind_output(work, out, &out.predicted_mean, "predicted_mean", n, False)
    bind_output(work, out, &out.predicted_cov, "predicted_cov", n * n, True)
    bind_output(work, out, &out.predicted_signal, "predicted_signal", m, False)
    bind_output(work, out, &out.innovation_cov, "innovation_cov", m * m, True)
    bind_output(work, out, &out.gain, "gain", n * m, True)
    bind_output(work, out, &out.distance, "distance", 1, False)
    bind_output(work, out, &out.freedom, "freedom", 1, False)
    bind_output(work, out, &out.noise, "noise", m, False)
    for i in range(setup.trace_count):
        rare = setup.rare >> i & 1
        trace = &out.rare[out.rare_count] if rare else &out.traces[out.trace_count]
        memset(trace, 0, sizeof(Field))
        if kept(bind_output(work, out, trace, setup.traces[i].name, setup.traces[i].size, False)):
            trace.source, trace.span = setup.traces[i].values, 1 if rare else TILE
            out.rare_count += rare
            out.trace_count += not rare
    out.loglik = output_array(call, "loglik", 1)
    out.transition_score = output_array(call, "transition_score", n * n)
    out.prior_score = output_array(call, "prior_score", n * n)
    out.observation_score = output_array(call, "observation_score", m)


cdef void lay_out_group(Work* work, Group* group) noexcept nogil:
    cdef const Problem* problem = &work.problem
    cdef idx i, n = problem.n, m = problem.m
    cdef Arena* arena = &work.arena
    cdef Step* step = &group.step
    cdef Setup setup
    cdef Part part
    memset(&setup, 0, sizeof(Setup))
    setup.call, setup.scratch = work.call, arena
    setup.n, setup.m, setup.correlated = n, m, problem.tables.correlated
    setup.state.base = group.state = take(arena, work.state_size)  # The first pass measures it.
    step.belief.mean = state_part(&setup, "state.mean", n)  # in the order of belief_in
    step.belief.wide = state_part(&setup, "state.wide", 1)
    step.belief.cov = state_part(&setup, "state.cov", n * n)
    step.belief.factor = state_part(&setup, "state.factor", n * n)
    problem.rule.lay_out(group.rule, &setup)
    if problem.adapter != NULL:
        problem.adapter.lay_out(group.adapter, &setup)
    if problem.escort != NULL:
        problem.escort.lay_out(group.escort, &setup)
    if is_set(work.call, "curved") or is_set(work.call, "finite_cuts"):
        group.cut_sizes = take(&setup.state, n)
    work.problem.traits, work.state_size = setup.traits, setup.state.used
    work.gains_size = gains_size(n, m, setup.correlated) + setup.traits.own_gains
    if problem.linearizer != NULL:
        work.gains_size += m * (n + 1)  # The smoother's history holds H and d too.
        problem.linearizer.lay_out(work, group)

    group.part_count = setup.part_count
    for i in range(setup.part_count):
        part = setup.parts[i]  # Python has these names from `describe`, and gives any of them.
        group.parts[i] = StoredPart(
            part, fitting(work.call, &work.call.inputs, part.name, part.size),
            output_array(work.call, part.name, part.size)
        )
    bind_fields(work, group, &setup)
    step.model, step.scratch, step.scale = &group.dynamics.model, &work.scratch, setup.scale
    step.gains = gains_in(take(arena, work.gains_size), setup.correlated, any_shape(n, m))
    step.innovation, step.residual = take(arena, m), take(arena, m)
    step.correction = take(arena, n)
    step.loglik = &group.loglik if given(group.outputs.loglik) else NULL


cdef void choose_route(Work* work) noexcept nogil:
    cdef Route* route = &work.route
    cdef const Problem* problem = &work.problem
    cdef const Outputs* out = &work.groups[0].outputs
    cdef bint smoothing = work.smoothing.wanted, shortens = problem.rule.correct_mean == NULL
    route.stride = 1 if is_set(work.call, "stepwise") else TILE
    route.reports_prediction = (
        kept(&out.predicted_mean) or kept(&out.predicted_cov) or kept(&out.predicted_signal)
        or kept(&out.innovation_cov) or kept(&out.gain) or kept(&out.distance) or kept(&out.freedom)
    )
    route.before = (
        route.reports_prediction or problem.adapter != NULL or kept(&work.groups[0].inputs.cuts)
        or problem.linearizer != NULL
    )
    route.observes = problem.linearizer != NULL and not is_set(work.call, "affine_signal") and (
        kept(&out.signal) or kept(&out.signal_var)
    )
    route.after = smoothing or given(out.loglik) or out.kept_count > kept(&out.mean)
    route.whitens = (
        smoothing or given(out.loglik) or problem.traits.measure == INNOVATION or not shortens
    )
    route.bare = is_plain(problem) and not (route.before or given(out.loglik))
    route.means_only = route.bare and kept(&out.mean) and shortens and not route.after
    # The caller of a classical filter asks for it, so that the last bits of a result never depend
    # on what else is kept.
    route.single = (
        is_set(work.call, "single") and problem.m == 1 and problem.linearizer == NULL
        and not number(work.call, "lag")
        and not (problem.tables.observation_cov.step or route.reports_prediction)
        and (smoothing or out.kept_count == 0) and not (kept(&out.weight) or kept(&out.outlier))
    )


cdef inline bint is_plain(const Problem* problem) noexcept nogil:
    """Whether each prediction is just x <- F x, with one F."""
    return not (problem.tables.by_step or given(problem.tables.transition_offset))


cdef void lay_out(Work* work) noexcept nogil:
    cdef const Problem* problem = &work.problem
    cdef idx i, n = problem.n, m = problem.m
    lay_out_scratch(&work.scratch, &work.arena, n, m)
    for i in range(work.group_count):
        if i == 0 or problem.tables.by_series:
            work.groups[i].dynamics = &work.dynamics[i]
            lay_out_dynamics(
                &work.dynamics[i], &problem.tables, &work.arena, n, m, work.smoothing.wanted,
                work.route.direct
            )
            if problem.linearizer == NULL:
                work.dynamics[i].model.step_noise = take(&work.arena, m)
        else:
            work.groups[i].dynamics = &work.dynamics[0]
        lay_out_group(work, &work.groups[i])
    choose_route(work)
    lay_out_reporting(work)
    if work.smoothing.wanted:
        lay_out_smoother(work)


cdef void plan_work(Work* work, Call* call) noexcept nogil:
    """Decide what a run has to do, and measure its memory."""
    cdef Problem* problem = &work.problem
    memset(work, 0, sizeof(Work))
    work.call = call
    read_problem(problem, call)
    work.time_loop = <TimeLoop>required(call, "time_loop", IS_KERNEL).pointer
    if call.failure.ending != FINE:
        return
    work.smoothing.wanted = is_set(call, "smoothing")
    if problem.rule.time_loop != NULL:
        work.time_loop = <TimeLoop>problem.rule.time_loop
        if work.smoothing.wanted:
            misfit(call, "smoothing")
    work.load_model, work.before_correction = load_next_model, before_correction
    if problem.linearizer != NULL:
        work.load_model = linearize_model
    work.report_variances = report_filtered_variances
    work.scratch.gemm = <gemm_function>optional(call, "gemm", IS_KERNEL).pointer
    work.scratch.diffuse_start = is_set(call, "diffuse_start")
    work.scratch.fades = is_set(call, "fades")
    work.scratch.partners = table(call, "partners", 2 * problem.n)
    if problem.n + problem.m > 32 or problem.adapter != NULL:
        work.scratch.control = call.control
    work.route.direct = LANES == 1 and problem.n <= SMALL and is_plain(problem)
    read_tape(&work.tape, call)
    work.group_count = 1
    if call.end - call.first > LANES and problem.n <= 16 and problem.adapter == NULL:
        work.group_count = 1 if given(problem.origins) else GROUPS
    lay_out(work)
    work.arena.used += work.state_size  # The first group took its state before that had a size.


cdef bint start_work(Work* work, Call* call) noexcept nogil:
    """Get ready to run, or note in the call why not. Call end_work afterwards."""
    plan_work(work, call)
    if call.failure.ending != FINE:
        return False
    if not reserve(&work.arena):
        call.failure.ending = NO_MEMORY
        return False
    lay_out(work)
    return True


cdef void end_work(Work* work) noexcept nogil:
    cdef idx i
    free(work.arena.allocation)
    for i in range(GROUPS):
        free(work.groups[i].history.journal.arena.allocation)
