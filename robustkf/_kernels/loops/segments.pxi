# Needs common.pxi, loops/augmented.pxi, loops/forward.pxi, loops/inputs.pxi, loops/linked.pxi,
# loops/reports.pxi, loops/smoother.pxi, loops/work.pxi.
#
# Smoothing in bounded memory. The history of one segment of steps is kept at a time, and the
# others are filtered again from checkpoints when their turn comes.

cdef const idx HISTORY_BYTES = 1 << 23  # about what the processor's cache holds


cdef void lay_out_smoother(Work* work) noexcept nogil:
    cdef Smoothing* plan = &work.smoothing
    cdef Arena* arena = &work.arena
    cdef const Outputs* out = &work.groups[0].outputs
    cdef idx i, n = work.problem.n, m = work.problem.m, steps = work.problem.steps
    cdef History* history
    cdef Backward* back
    plan.lag = <idx>number(work.call, "lag") or -1
    plan.linked = work.problem.traits.own_direction or kept(&out.cross_cov)
    plan.spreads = kept(&out.cov) or kept(&out.signal_var) or given(out.transition_score)
    for i in range(out.kept_count):
        plan.estimates |= out.kept[i].estimate
    # The journal lists neither a partial correction nor `loosen`.
    plan.augmented = not work.problem.traits.partial and (
        work.problem.linearizer == NULL and work.groups[0].cut_sizes == NULL
    )
    plan.beliefs = plan.estimates or work.problem.linearizer != NULL
    plan.farthest = number(work.call, "farthest_move") if work.problem.traits.own_direction else 0
    plan.judged = is_set(work.call, "judged") and kept(&out.signal) and kept(&out.signal_var)
    plan.lean = work.route.single and (
        plan.judged and out.kept_count == 2 if plan.estimates else plan.spreads
    )
    cdef idx record = work.gains_size + plan.beliefs * belief_size(n)
    plan.record_size = record
    plan.segment = max(  # Lean tiles touch little of their room, so they get more.
        <idx>(HISTORY_BYTES // sizeof(vec)) * (1 + 3 * (plan.lean and plan.beliefs)) // record,
        <idx>sqrt(steps * work.state_size / <double>belief_size(n)), plan.lag, TILE
    )
    plan.segment = min(plan.segment, steps) // TILE * TILE + TILE
    cdef idx length = min(plan.segment + max(plan.lag, 0) + TILE, steps)
    cdef idx segments = steps // plan.segment + 1
    lay_out_link(&work.link, arena, n, m)
    for i in range(work.group_count):
        back, history = &work.groups[i].backward, &work.groups[i].history
        back.r, back.N, back.mean = take(arena, n), take(arena, n * n), take(arena, n)
        back.cov, back.infinite = take(arena, n * n), take(arena, n * n)
        back.unbounded, back.filtered = take(arena, 1), take(arena, n)
        back.Q_score, back.R_score = take(arena, n * n), take(arena, m)
        back.lost = take(arena, 1)
        lay_out_unknowns(&work.groups[i].unknowns, arena, n)
        work.groups[i].unknowns.wants_cov = plan.spreads
        if plan.augmented:
            work.groups[i].step.gains.journal = &history.journal
        history.paths = <char*>take(arena, length // TILE + 2)
        history.trail = take(arena, length * (n + m))
        history.checkpoints = take(arena, segments * work.state_size)
        history.checkpoint_taped = <char*>take(arena, segments)
        history.records = take(arena, length * record)


cdef void save_checkpoint(const Work* work, Group* group, idx segment) noexcept nogil:
    copy(group.history.checkpoints + segment * work.state_size, group.state, work.state_size)
    group.history.checkpoint_taped[segment] = group.on_tape + 2 * group.matches_tape


cdef void restore_checkpoint(const Work* work, Group* group, idx segment) noexcept nogil:
    copy(group.state, group.history.checkpoints + segment * work.state_size, work.state_size)
    group.on_tape = group.history.checkpoint_taped[segment] & 1
    group.matches_tape = group.history.checkpoint_taped[segment] >> 1


cdef void smooth_segment(Work* work, Group* group, idx begin, idx end) noexcept nogil:
    cdef idx t, last, steps = work.problem.steps, lag = work.smoothing.lag
    if lag < 0:
        retreat(work, group, end - 1, begin, steps - 1, steps)
        return
    for t in range(begin, end):  # Each step gets a pass of its own, from `lag` steps on.
        last = min(t + lag, steps - 1)
        retreat(work, group, last, t, last, t)
        if t + 1 == end or (t + 1) % TILE == 0:
            store_tiles(work, group, t - t % TILE, t % TILE + 1, True)


cdef void store_prior_score(Work* work, Group* group) noexcept nogil:
    """r r' - N at the prior's own step, which is twice the gradient in its covariance."""
    cdef idx n = work.problem.n
    cdef Backward back = group.backward
    if work.problem.predict_first:
        if work.problem.linearizer == NULL:
            load_model(work, group, 0, 0)
        predict_mean(back.r, &group.dynamics.Ft, NULL, &work.scratch, any_shape(n, 0))
        sandwich(&group.dynamics.Ft, back.N, NULL, back.N, &work.scratch, any_shape(n, 0))
    fill(back.Q_score, n * n, 0)
    add_to_score(back, n)
    mirror(back.Q_score, n)
    store_tile(group.outputs.prior_score, back.Q_score, group.step.rows, 0, 1)


cdef void smooth_groups(Work* work, idx active) noexcept nogil:
    cdef idx i, k, begin, end, steps = work.problem.steps, length = work.smoothing.segment
    cdef idx segments = (steps + length - 1) // length
    cdef idx overlap = (max(work.smoothing.lag, 0) + TILE - 1) // TILE * TILE
    cdef vec loglik[GROUPS]
    cdef Group* group
    cdef Rows rows
    for k in range(segments):
        if k + 1 < segments:
            for i in range(active):
                save_checkpoint(work, &work.groups[i], k)
        forward(work, active, k * length, min((k + 1) * length, steps))
    for i in range(active):
        loglik[i] = work.groups[i].loglik
    for k in range(segments - 1, -1, -1):
        begin, end = k * length, min((k + 1) * length, steps)
        if k + 1 < segments:
            for i in range(active):
                restore_checkpoint(work, &work.groups[i], k)
            forward(work, active, begin, min(end + overlap, steps))
        for i in range(active):
            smooth_segment(work, &work.groups[i], begin, end)
        if not running(work):
            return
    for i in range(active):
        group = &work.groups[i]
        group.loglik = loglik[i]
        rows = group.step.rows
        if given(group.outputs.transition_score) and steps:
            mirror(group.backward.Q_score, work.problem.n)
            store_tile(group.outputs.transition_score, group.backward.Q_score, rows, 0, 1)
        if given(group.outputs.observation_score) and steps:
            store_tile(group.outputs.observation_score, group.backward.R_score, rows, 0, 1)
        if given(group.outputs.prior_score) and work.smoothing.spreads and steps:
            store_prior_score(work, group)
