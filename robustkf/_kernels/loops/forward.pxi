# Needs common.pxi, loops/inputs.pxi, loops/reports.pxi, loops/segments.pxi, loops/single.pxi,
# loops/tape.pxi, loops/work.pxi.
#
# Driving the time loop: groups of series, a tile at a time.

cdef void cut(Work* work, Group* group, const vec* states) noexcept nogil:
    """Let these states start afresh. Where they are not to be made diffuse, each gets 1e4 times
    the deviation that it had at its first cut, so that cuts do not compound."""
    cdef idx i, n = work.problem.n
    cdef Belief belief = group.step.belief
    cdef vec* sizes = group.cut_sizes
    cdef vec* own = group.step.correction
    if sizes == NULL:
        forget(belief, states, group.step.gains.journal, &work.scratch)
        return
    cdef mask diffuse = is_diffuse(belief)
    for i in range(n):
        own[i] = only(diffuse, states[i])
    forget(belief, own, NULL, &work.scratch)
    for i in range(n):
        own[i] = only(~diffuse, states[i])
        sizes[i] = where(positive(sizes[i]), sizes[i], own[i] * vsqrt(belief.cov[i * n + i]))
        own[i] *= 1e4 * sizes[i]
    loosen(belief, own, n)


cdef void before_correction(Work* work, Group* group, idx s, idx t) noexcept nogil:
    if group.has_cuts:
        cut(work, group, cell(&group.inputs.cuts, s))
    if work.problem.linearizer != NULL:
        work.problem.linearizer.observation(work, group, s, t)
    if work.problem.adapter != NULL:
        group.step.y, group.step.time = cell(&group.inputs.y, s), work.problem.origin + t
        work.problem.adapter.before_gains(group.adapter, &group.step)
    if work.route.reports_prediction:
        report_prediction(work, group, s, t)


cdef void finish_tile(Work* work, Group* group, idx t, idx steps) noexcept nogil:
    cdef Belief belief = group.step.belief
    store_tiles(work, group, t, steps, False)
    cdef mask bad = broken(belief.mean, NULL if group.on_tape else belief.cov, work.problem.n)
    bad = bad | ~present(group.fault)
    if any_lane(bad) and work.problem.tolerant:
        group.loglik = where(bad, splat(NAN), group.loglik)
    elif any_lane(bad):
        fail(work, NOT_FINITE, group, bad, t)
    if group.history.journal.failed:
        fail(work, NO_MEMORY, group, bad, t)
    if interrupted(work.call.control, group.step.rows.count * steps):
        fail(work, STOPPED, group, bad, t)


cdef inline bint is_escorted(const Work* work, Group* group) noexcept nogil:
    return work.problem.escort != NULL and work.problem.escort.is_busy(group.escort)


cdef void forward(Work* work, idx active, idx t, idx end) noexcept nogil:
    """Filter steps t to end for the first `active` groups."""
    cdef idx i, steps, taped, untaped, single, stride = work.route.stride
    cdef Group* on_tape[GROUPS]
    cdef Group* off_tape[GROUPS]
    cdef Group* singly[GROUPS]
    cdef Group* group
    cdef bint complete
    work.smoothing.recorded_from = t
    for i in range(active):
        clear_journal(&work.groups[i].history.journal)
    while t < end and running(work):
        steps = min(end - t, stride - (work.problem.origin + t) % stride)
        taped = untaped = single = work.route.escorted = 0
        for i in range(active):
            group = &work.groups[i]
            work.route.escorted |= is_escorted(work, group)
            complete = load_tiles(work, group, t, steps)
            if given(&work.tape.records):
                choose_path(work, group, complete, t, steps)
            if not group.on_tape and starts_tile(work, t):
                watch_growth(work, group)
            group.path = TAPED if group.on_tape else single_path(work, group)
            if work.smoothing.wanted:
                group.history.paths[(t - work.smoothing.recorded_from) // TILE] = group.path
            if group.on_tape:
                on_tape[taped], taped = group, taped + 1
            elif group.path == GENERAL:
                off_tape[untaped], untaped = group, untaped + 1
            else:
                singly[single], single = group, single + 1
        if taped:
            work.time_loop(work, on_tape, taped, t, steps, True)
        if untaped:
            work.time_loop(work, off_tape, untaped, t, steps, False)
        if single:
            advance_singly(work, singly, single, t, steps)
        for i in range(active):
            finish_tile(work, &work.groups[i], t, steps)
        t += steps


cdef void run_series(Work* work, idx first, idx end) noexcept nogil:
    cdef idx i, active
    cdef Group* group
    cdef const Tables* tables = &work.problem.tables
    cdef bint one_model = not (tables.by_series or tables.by_step) and work.problem.adapter == NULL
    cdef bint loaded = False
    while first < end and running(work):
        if given(work.problem.origins):
            work.problem.origin = <idx>(<const double*>address(work.problem.origins, first, 0))[0]
        active = 0
        while active < work.group_count and first < end:
            begin_group(work, &work.groups[active], Rows(first, min(LANES, end - first)), loaded)
            first, active, loaded = first + LANES, active + 1, one_model
        if work.smoothing.wanted:
            smooth_groups(work, active)
        else:
            forward(work, active, 0, work.problem.steps)
        if not running(work):
            return
        for i in range(active):
            group = &work.groups[i]
            if given(group.outputs.loglik):
                store_tile(group.outputs.loglik, &group.loglik, group.step.rows, 0, 1)
            store_state(work, group)
