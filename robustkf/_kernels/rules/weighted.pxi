# Needs common.pxi, rules/trial.pxi.
#
# The weighted-likelihood filter (Duran-Martin et al., 2024): R grows by 1 + e' R^-1 e / c^2.

cdef struct Weighted:
    Trial trial
    double threshold  # c
    vec* noise  # m by m


cdef void weighted_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Weighted* rule = <Weighted*>memory
    lay_out_trial(&rule.trial, setup)
    rule.threshold = number(setup.call, "threshold")
    rule.noise = take(setup.scratch, setup.m * setup.m)


cdef Verdict weighted_correct(void* memory, Step* step) noexcept nogil:
    cdef Weighted* rule = <Weighted*>memory
    cdef idx i, m = step.model.H.rows
    cdef Tried tried = try_classical(&rule.trial, step)
    cdef vec distance = noise_distance(&rule.trial, step, step.model.R, step.innovation)
    cdef vec growth = vmin(distance * (1 / (rule.threshold * rule.threshold)), splat(1e200))
    for i in range(m * m):
        rule.noise[i] = step.model.R[i] * (1.0 + only(tried.finite, growth))
    return correct_with(&rule.trial, tried, step, rule.noise)


cdef Rule* weighted = new_rule("weighted_likelihood", sizeof(Weighted), weighted_lay_out)
weighted.correct = weighted_correct
