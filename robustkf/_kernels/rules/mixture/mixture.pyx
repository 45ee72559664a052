"""Mixture's unit: the default rule, inlined in a time loop of its own."""

include "common.pxi"
include "loops/work.pxi"
include "loops/advance.pxi"
include "rules/mixture/types.pxi"
include "rules/mixture/weigh.pxi"
include "rules/mixture/suspects.pxi"
include "rules/mixture/departure.pxi"
include "rules/mixture/curved.pxi"
include "rules/mixture/excursion.pxi"
include "rules/mixture/shadow.pxi"
include "rules/mixture/season.pxi"
include "rules/mixture/rule.pxi"
include "rules/mixture/escort.pxi"
include "rules/mixture/hindsight.pxi"


cdef inline void open_step(
    Work* work, Group* group, vec* x, idx s, idx t, Shape shape, bint plain
) noexcept nogil:
    predict_step(work, group, x, s, t, shape, plain)
    cdef Step* step = step_for_rule(work, group, s, t, shape.m)
    if shape.fixed:
        mixture_open(<Mixture*>group.rule, step, shape, plain)


cdef inline void filter_step(
    Work* work, Group* group, vec* x, const vec* record, idx s, idx t, Shape shape, bint plain
) noexcept nogil:
    cdef Step* step = &group.step
    cdef Verdict verdict
    if shape.fixed:
        verdict = mixture_correct(<Mixture*>group.rule, step, shape, plain)
    else:
        verdict = any_correct(<Mixture*>group.rule, step)
    report_step(work, group, verdict, s, t, shape)


cdef inline void open_plainly(
    Work* work, Group* group, bint is_trend, idx s, idx t
) noexcept nogil:
    """open_step, with the same rounding, but with no products if F is [[1, 1], [0, 1]]."""
    cdef Shape shape = Shape(2, 1, True, False)
    cdef Belief belief = belief_in(group.state, 2)
    cdef const vec* Q = group.dynamics.model.Q
    cdef vec* P = belief.cov
    cdef vec cross = P[1] + P[3]
    if is_trend and not is_wide(belief):
        fetch_ahead(group.inputs.y.array, group.step.rows.first, t + TILE - s, s, 1)
        belief.mean[0] += belief.mean[1]
        P[0], P[3] = ((P[0] + P[1]) + cross) + Q[0], P[3] + Q[3]
        P[1] = P[2] = cross + Q[1]
    else:
        predict_step(work, group, belief.mean, s, t, shape, True)
    mixture_open(<Mixture*>group.rule, step_for_rule(work, group, s, t, 1), shape, True)


cdef bint has_trend(const Group* group) noexcept nogil:
    cdef const vec* F = group.dynamics.model.F.v
    cdef vec one = splat(1)
    return all_lanes(equal(F[0], one) & equal(F[1], one) & equal(F[2], splat(0)) & equal(F[3], one))


cdef void advance_plainly(Work* work, Group** groups, idx t, idx steps) noexcept nogil:
    """Two groups of a model with two states and one sensor, with the default options."""
    cdef Shape shape = Shape(2, 1, True, False)
    cdef Group* a = groups[0]
    cdef Group* b = groups[1]
    cdef bint is_trend = has_trend(a) and has_trend(b)
    cdef idx s
    for s in range(steps):
        open_plainly(work, a, is_trend, s, t + s)
        open_plainly(work, b, is_trend, s, t + s)
        filter_step(work, a, a.state, NULL, s, t + s, shape, True)
        filter_step(work, b, b.state, NULL, s, t + s, shape, True)


cdef void report_as_paid(Work* work, Group* group, Verdict verdict, idx s, idx t) noexcept nogil:
    """The debt stays, so that the last bits of later steps do not depend on what is kept."""
    cdef Mixture* M = <Mixture*>group.rule
    cdef idx n = work.problem.n
    copy(M.spare.cov, group.step.belief.cov, n * n)
    subtract_square(group.step.belief.cov, M.gain, M.owed[0], &work.scratch)
    report_step(work, group, verdict, s, t, any_shape(n, 1))
    copy(group.step.belief.cov, M.spare.cov, n * n)


cdef inline void open_shifting(Work* work, Group* group, idx s, idx t, Shape shape) noexcept nogil:
    cdef Mixture* M = <Mixture*>group.rule
    cdef Step* step = step_for_rule(work, group, s, t, 1)
    if predicts(work, t):
        predict_mean(step.belief.mean, &step.model.F, NULL, step.scratch, shape)
        if M.owes:
            reduced_sandwich(
                &step.model.F, step.belief.cov, step.model.Q, M.gain, M.owed[0], step.scratch
            )
        else:
            predict_cov(step.belief, step.model, NULL, step.scratch, shape)
    M.owes, M.defers = False, True
    if work.route.before:
        work.before_correction(work, group, s, t)
    mixture_open(M, step, shape, False)


cdef void advance_shifting(Work* work, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    """For one sensor and a constant F that mostly shifts, such as a season's."""
    cdef Shape shape = any_shape(work.problem.n, 1)
    cdef bint shows_cov = kept(&groups[0].outputs.cov) or kept(&groups[0].outputs.signal_var)
    cdef Mixture* M
    cdef Verdict verdict
    cdef idx s, i
    for s in range(steps):
        if stopped(&work.scratch):
            break
        for i in range(count):
            open_shifting(work, groups[i], s, t + s, shape)
        for i in range(count):
            M = <Mixture*>groups[i].rule
            verdict = mixture_correct(M, &groups[i].step, shape, False)
            if M.owes and shows_cov:
                report_as_paid(work, groups[i], verdict, s, t + s)
            else:
                report_step(work, groups[i], verdict, s, t + s, shape)
    for i in range(count):
        M = <Mixture*>groups[i].rule
        pay(M, &groups[i].step)
        M.defers = False


cdef bint is_shifting(const Work* work, const Group* group) noexcept nogil:
    return (
        work.problem.m == 1 and work.problem.n > 3 and not work.problem.tables.by_step
        and group.step.model.c == NULL and group.step.model.F.shift.usable
    )


cdef bint go_apart(const Work* work, Group** groups) noexcept nogil:
    """Whether two groups should each take the tile alone. Neither's route may depend on the
    other, and two large seasons would drive each other out of the first-level cache."""
    cdef bint large = work.problem.n * work.problem.n * sizeof(vec) > 8192
    cdef int shifting = is_shifting(work, groups[0]) + is_shifting(work, groups[1])
    return shifting == 1 or (shifting == 2 and large)


cdef void time_loop(
    Work* work, Group** groups, idx count, idx t, idx steps, bint taped
) noexcept nogil:
    cdef const Mixture* M = <Mixture*>groups[0].rule
    cdef bint small = work.problem.n == 2 and work.problem.m == 1
    cdef bint plain = LANES > 1 and small and work.route.bare and is_plain(M)
    if plain and count == 2 and predicts(work, t):
        advance_plainly(work, groups, t, steps)
    elif count == 2 and go_apart(work, groups):
        time_loop(work, groups, 1, t, steps, taped)
        time_loop(work, groups + 1, 1, t, steps, taped)
    elif is_shifting(work, groups[0]):
        advance_shifting(work, groups, count, t, steps)
    else:
        advance(work, groups, count, t, steps, False, False)


cdef Rule* mixture = new_rule("mixture", sizeof(Mixture), mixture_lay_out)
mixture.start, mixture.time_loop = mixture_start, <void*>time_loop
cdef Rule* escort = new_rule("escort", sizeof(Escort), escort_lay_out)
escort.start, escort.is_busy, escort.accompany = escort_start, escort_is_busy, escort_step
export("judge", <void*>judge)
