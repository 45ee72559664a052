"""Mixture's unit: the default rule, inlined in a time loop of its own."""

include "common.pxi"
include "loops/work.pxi"
include "loops/advance.pxi"
include "rules/mixture/rule.pxi"
include "rules/mixture/shadow.pxi"
include "rules/mixture/hindsight.pxi"


cdef inline void filter_step(
    Work* work, Group* group, vec* x, const vec* record, idx s, idx t, Shape shape, bint means_only
) noexcept nogil:
    predict_step(work, group, x, s, t, shape, False)
    cdef Step* step = step_for_rule(work, group, s, t, shape.m)
    report_step(work, group, mixture_correct(<Mixture*>group.rule, step, shape), s, t, shape)


cdef void time_loop(
    Work* work, Group** groups, idx count, idx t, idx steps, bint taped
) noexcept nogil:
    advance(work, groups, count, t, steps, False, False)


cdef Rule* mixture = new_rule("mixture", sizeof(Mixture), mixture_lay_out)
mixture.start, mixture.time_loop = mixture_start, <void*>time_loop
export("judge", <void*>judge)
