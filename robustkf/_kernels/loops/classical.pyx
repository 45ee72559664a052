"""The unit of the shared time loop, which serves every rule that has none of its own.

The classical correction, and its shortening, are inlined. Other corrections are calls to the rule.
"""

include "common.pxi"
include "loops/work.pxi"
include "loops/advance.pxi"


cdef inline void compute_gains(
    Work* work, Group* group, Gains G, idx s, idx t, Shape shape
) noexcept nogil:
    """The covariance's half of the step, which the tape records."""
    cdef const Rule* rule = work.problem.rule
    cdef const Affine* model = &group.dynamics.model
    cdef Step* step = step_for_rule(work, group, s, t, shape.m)
    cdef const Field* extra = &group.inputs.extra
    note_seen(G, step.y, shape.m)
    G.journal = step.gains.journal
    if rule.before_gains != NULL:
        rule.before_gains(group.rule, step)
    condition(
        belief_in(group.state, shape.n), &model.H, model.R, cell(extra, s) if kept(extra) else NULL,
        shape.m > 1 and model.correlated, G, &work.scratch, shape
    )
    if rule.set_limit != NULL:
        rule.set_limit(group.rule, step)
    else:
        G.limit[0] = splat(INFINITY)


cdef inline Verdict shorten(
    Measure measure, vec* x, Gains G, const vec* e, vec distance, vec* correction, bint judged,
    Shape shape
) noexcept nogil:
    """x += K e min(1, limit / measure). Off the tape, `correction` holds K e on entry."""
    cdef idx i
    cdef Verdict verdict = verdict_of(splat(1), no_lane())
    cdef vec held, limit = at(G.limit, 0, shape)
    if shape.m == 1:  # The limit is then on |e|, whatever the measure.
        held = vmax(vmin(e[0], limit), -limit)
        for i in range(shape.n):
            x[i] += at(G.k, i, shape) * held
        if judged:
            verdict.outlier = less(limit, vabs(e[0]))
            verdict.weight = where(verdict.outlier, limit / vabs(e[0]), verdict.weight)
        return verdict
    if shape.taped:
        apply_gain(G.K, e, correction, shape)
    if measure != NOTHING:
        verdict = shrink(
            limit, dot(correction, correction, shape.n) if measure == CORRECTION else distance
        )
    if LANES == 1 and not any_lane(verdict.outlier):  # One series waits on each product.
        for i in range(shape.n):
            x[i] += correction[i]
    else:
        for i in range(shape.n):
            x[i] += verdict.weight * correction[i]
    return verdict


cdef inline Verdict correct_mean(
    Work* work, Group* group, vec* x, Gains G, const vec* e, vec* residual, idx s, idx t,
    Shape shape, bint means_only
) noexcept nogil:
    """The mean's half of the step."""
    cdef vec local[SMALL]
    cdef vec* correction = &local[0] if shape.fixed else group.step.correction
    cdef const Affine* model = &group.dynamics.model
    cdef vec distance = splat(0)
    if not shape.taped or work.route.whitens:
        distance = whiten(
            &model.H, shape.m > 1 and model.correlated, G, e, residual, correction, &work.scratch,
            shape
        )
        if not means_only and group.step.loglik != NULL:
            group.loglik += at(G.log_density, 0, shape) if shape.taped else log_density(G, shape.m)
            group.loglik -= 0.5 * distance
    if means_only or work.problem.rule.correct_mean == NULL:
        return shorten(
            work.problem.traits.measure, x, G, e, distance, correction,
            not means_only and (work.route.after or work.route.escorted), shape
        )
    cdef Step step = step_for_rule(work, group, s, t, shape.m)[0]
    step.gains = G
    if shape.fixed:  # Copies, so that the temporaries can stay in registers for the other rules.
        copy(step.innovation, e, shape.m)
        copy(step.residual, residual, shape.m)
        copy(step.correction, correction, shape.n)
    return work.problem.rule.correct_mean(group.rule, &step, shape.taped)


cdef inline void leave_history(
    Work* work, Group* group, Gains G, const vec* residual, vec share, idx t, Shape shape
) noexcept nogil:
    """What the smoother needs of this step, in which `share` of the correction was made."""
    cdef idx j, n = shape.n
    cdef vec* trail = trail_at(work, group, t, shape)
    cdef vec* record
    cdef vec* listed
    copy(trail, group.state, n)
    for j in range(shape.m):
        trail[n + j] = at(G.precision, j, shape) * (share * residual[j])
    if not shape.taped:
        record = history_at(work, group, t)
        copy(record, G.limit, gains_size(n, shape.m, shape.m > 1 and group.step.model.correlated))
        if work.problem.traits.partial:
            copy(record + (G.own - G.limit), G.own, work.problem.traits.own_gains)
        if work.smoothing.beliefs:
            copy_belief(belief_in(record + work.gains_size, n), belief_in(group.state, n), n)
        if step_has_entries(group.step.gains.journal):
            listed = end_step(group.step.gains.journal, group.step.belief, t, n, shape.m)
            if listed != NULL:
                for j in range(shape.m):
                    listed[j] = share * residual[j]


cdef void accompany(
    Work* work, Group* group, mask held, const vec* seen, idx s, idx t, bint taped
) noexcept nogil:
    cdef idx j, m = work.problem.m
    cdef Step* step = step_for_rule(work, group, s, t, m)
    if taped:  # There, missing values have been made 0.
        for j in range(m):
            step.innovation[j] = where(
                positive(splat(lanes_of(seen)[j])), step.y[j], splat(NAN)
            )
        step.y = step.innovation
    cdef mask moved = work.problem.escort.accompany(group.escort, step, held, predicts(work, t))
    if work.problem.rule.moved != NULL and any_lane(moved):
        work.problem.rule.moved(group.rule, step, moved)


cdef inline void open_step(
    Work* work, Group* group, vec* x, idx s, idx t, Shape shape, bint means_only
) noexcept nogil:
    predict_step(work, group, x, s, t, shape, means_only)
    if work.problem.rule.correct == NULL:
        compute_gains(
            work, group, gains_in(group.step.gains.limit, work.problem.tables.correlated, shape),
            s, t, shape
        )


cdef inline void filter_step(
    Work* work, Group* group, vec* x, const vec* record, idx s, idx t, Shape shape, bint means_only
) noexcept nogil:
    """Step t, which is step s of the tile. x is the group's mean."""
    cdef idx j
    cdef const vec* y = group.inputs.y.tile + s * shape.m
    cdef vec local[2 * SMALL]
    cdef vec* residual = &local[0] if shape.fixed else group.step.residual
    cdef vec* e = &local[SMALL] if shape.fixed else group.step.innovation
    cdef vec share = splat(1)
    cdef Verdict verdict
    cdef Gains G = gains_in(
        record if shape.taped else group.step.gains.limit, work.problem.tables.correlated, shape
    )
    cdef bint direct = LANES == 1 and shape.fixed and shape.taped and (
        means_only or (work.route.direct and predicts(work, t))
    )
    if direct:
        for j in range(shape.m):
            e[j] = y[j] - dot(group.dynamics.HF + j * shape.n, x, shape.n)
    if shape.taped:
        predict_step(work, group, x, s, t, shape, means_only)

    if not shape.taped and work.problem.rule.correct != NULL:
        verdict = work.problem.rule.correct(group.rule, step_for_rule(work, group, s, t, shape.m))
        copy(residual, group.step.residual, shape.m)
    else:
        if not direct:
            innovate(&group.dynamics.model.H, x, y, e, shape)
        verdict = correct_mean(work, group, x, G, e, residual, s, t, shape, means_only)
        share = verdict.weight

    if means_only:
        report_mean(group, x, s, t, shape.n)
        return
    if work.route.escorted:
        accompany(work, group, verdict.outlier, G.seen, s, t, shape.taped)
    report_step(work, group, verdict, s, t, shape)
    if work.smoothing.wanted:
        leave_history(work, group, G, residual, share, t, shape)


cdef void advance_means(Work* work, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    cdef idx i
    if LANES > 1 and count == GROUPS:
        advance(work, groups, GROUPS, t, steps, True, True)
    else:
        for i in range(count):
            advance(work, groups + i, 1, t, steps, True, True)


cdef void advance_taped(Work* work, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    advance(work, groups, count, t, steps, True, False)


cdef void advance_untaped(Work* work, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    advance(work, groups, count, t, steps, False, False)


cdef void advance_gappy_means(Work* work, Group** groups, idx t, idx steps) noexcept nogil:
    advance_as(work, groups, GROUPS, t, steps, Shape(2, 1, True, False), True)


cdef void time_loop(
    Work* work, Group** groups, idx count, idx t, idx steps, bint taped
) noexcept nogil:
    cdef bint means_only = work.route.means_only and predicts(work, t) and not work.route.escorted
    cdef bint small = LANES > 1 and count == GROUPS and work.problem.n == 2 and work.problem.m == 1
    if not taped and means_only and small:
        advance_gappy_means(work, groups, t, steps)
    elif not taped:
        advance_untaped(work, groups, count, t, steps)
    elif means_only:
        advance_means(work, groups, count, t, steps)
    else:
        advance_taped(work, groups, count, t, steps)


export("time_loop", <void*>time_loop)
