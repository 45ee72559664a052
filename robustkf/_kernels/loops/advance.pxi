# Needs common.pxi, loops/work.pxi.
#
# The time loop that all rules share. A unit that includes it defines `open_step` and `filter_step`,
# from the pieces here and its own correction, and gets a copy of the loop for each fixed size.
#
# Off the tape, a step is one long chain of dependent operations, longer than the processor looks
# ahead. So each group first takes the unit's `open_step`, and their halves overlap.

cdef inline void predict_step(
    Work* work, Group* group, vec* x, idx s, idx t, Shape shape, bint means_only
) noexcept nogil:
    """All that comes before the correction. x is the group's mean."""
    cdef const Affine* model = &group.dynamics.model
    fetch_ahead(group.inputs.y.array, group.step.rows.first, t + TILE - s, s, shape.m)
    if means_only:
        predict_mean(x, &model.F, NULL, &work.scratch, shape)
        if not shape.taped:
            predict_cov(belief_in(group.state, shape.n), model, NULL, &work.scratch, shape)
        return
    if work.problem.tables.by_step:
        work.load_model(work, group, s, t)
    if predicts(work, t):
        predict_mean(x, &model.F, model.c, &work.scratch, shape)
        if not shape.taped:
            predict_cov(
                belief_in(group.state, shape.n), model, group.step.gains.journal, &work.scratch,
                shape
            )
    if work.route.before:
        work.before_correction(work, group, s, t)


cdef inline Step* step_for_rule(Work* work, Group* group, idx s, idx t, idx m) noexcept nogil:
    group.step.y, group.step.time = group.inputs.y.tile + s * m, work.problem.origin + t
    return &group.step


cdef inline void report_mean(Group* group, const vec* x, idx s, idx t, idx n) noexcept nogil:
    copy(group.outputs.mean.tile + s * n, x, n)
    fetch_ahead(group.outputs.mean.array, group.step.rows.first, t - s, s, n)


cdef inline void report_step(
    Work* work, Group* group, Verdict verdict, idx s, idx t, Shape shape
) noexcept nogil:
    """All that comes after the correction. A smoother reports the states on its way back."""
    cdef idx i
    cdef Outputs* out = &group.outputs
    cdef Belief belief = belief_in(group.state, shape.n)
    if kept(&out.mean) and not work.smoothing.wanted:
        report_mean(group, belief.mean, s, t, shape.n)
    if not work.route.after:
        return
    if kept(&out.weight):
        out.weight.tile[s] = verdict.weight
    if kept(&out.outlier):
        out.outlier.tile[s] = flag(verdict.outlier)
    for i in range(out.trace_count):
        if out.traces[i].width == 1:
            out.traces[i].tile[s] = out.traces[i].source[0]
        else:
            copy(cell(&out.traces[i], s), out.traces[i].source, out.traces[i].width)
    if out.rare_count and out.marked[0]:
        for i in range(out.rare_count):
            store_tile(out.rare[i].array, out.rare[i].source, group.step.rows, t, 1)
    if work.smoothing.wanted:
        return
    if not shape.taped and work.route.observes:
        work.problem.linearizer.observe(work, group, belief.mean, t)
    if shape.fixed and not shape.taped and not is_wide(belief):
        report_state(work, group, belief.mean, belief.cov, s, shape)
    else:
        report_state(work, group, belief.mean, NULL, s, shape)
        if not shape.taped:
            work.report_variances(work, group, s, t)


cdef inline void advance_as(
    Work* work, Group** groups, idx count, idx t, idx steps, Shape shape, bint means_only
) noexcept nogil:
    cdef idx s, i, n = shape.n
    cdef vec means[GROUPS * SMALL]
    cdef bint held = means_only and shape.fixed and shape.taped  # The means stay in registers.
    cdef const vec* record = NULL
    if held:
        for i in range(count):
            copy(&means[i * n], groups[i].state, n)
    for s in range(steps):
        if not shape.fixed and stopped(&work.scratch):
            return
        if shape.taped:
            record = record_at(work, t + s)
        if not shape.taped:
            for i in range(count):
                open_step(work, groups[i], groups[i].state, s, t + s, shape, means_only)
        for i in range(count):
            filter_step(
                work, groups[i], &means[i * n] if held else groups[i].state, record, s, t + s,
                shape, means_only
            )
    if held:
        for i in range(count):
            copy(groups[i].state, &means[i * n], n)


cdef inline void advance(
    Work* work, Group** groups, idx count, idx t, idx steps, bint taped, bint means_only
) noexcept nogil:
    """Take these groups through `steps` steps of one tile, from step t."""
    cdef idx n = work.problem.n, m = work.problem.m
    if n == 2 and m == 1:
        advance_as(work, groups, count, t, steps, Shape(2, 1, True, taped), means_only)
    elif ALL_SIZES and n == 1 and m == 1:
        advance_as(work, groups, count, t, steps, Shape(1, 1, True, taped), means_only)
    elif ALL_SIZES and n == 3 and m == 1:
        advance_as(work, groups, count, t, steps, Shape(3, 1, True, taped), means_only)
    elif ALL_SIZES and n == 2 and m == 2:
        advance_as(work, groups, count, t, steps, Shape(2, 2, True, taped), means_only)
    elif ALL_SIZES and n == 4 and m == 2:
        advance_as(work, groups, count, t, steps, Shape(4, 2, True, taped), means_only)
    elif ALL_SIZES and n == 6 and m == 3 and taped:
        advance_as(work, groups, count, t, steps, Shape(6, 3, True, taped), means_only)
    else:
        advance_as(work, groups, count, t, steps, Shape(n, m, False, taped), means_only)
