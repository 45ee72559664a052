# Needs common.pxi.
#
# For the rules that first try the classical correction, and then decide what to do.

cdef struct Trial:
    const double* quantiles  # by degrees of freedom: the z from which a value is an outlier
    Belief belief  # with the classical covariance
    vec* correction  # the classical K e

cdef struct Tried:
    vec distance  # z^2 = e' S^-1 e
    mask finite  # no sensor met an infinite variance
    mask outlier


cdef void lay_out_trial(Trial* trial, Setup* setup) noexcept nogil:
    trial.quantiles = table(setup.call, "quantiles", setup.m + 1)
    trial.belief = take_belief(setup.scratch, setup.n)
    trial.correction = take(setup.scratch, setup.n)


cdef vec correction_with(
    Step* step, Belief belief, const vec* R, const vec* e, vec* correction
) noexcept nogil:
    """Condition this belief's covariance as if the noise were R; correction <- K e. Returns z^2."""
    cdef const Affine* model = step.model
    any_condition(belief, &model.H, R, model.correlated, step.gains, step.scratch)
    return any_whiten(
        &model.H, model.correlated, step.gains, e, step.residual, correction, step.scratch
    )


cdef vec noise_distance(Trial* trial, Step* step, const vec* R, const vec* e) noexcept nogil:
    """e' R^+ e over the sensors present, which is the z^2 of a state that is known exactly."""
    trial.belief.wide[0] = splat(0)
    fill(trial.belief.cov, step.scratch.n * step.scratch.n, 0)
    return correction_with(step, trial.belief, R, e, step.correction)


cdef Tried try_classical(Trial* trial, Step* step) noexcept nogil:
    """Fill in the step's innovation and gains, and add its log-likelihood. The belief stays."""
    cdef idx n = step.model.H.columns, m = step.model.H.rows
    cdef Tried tried
    innovate(&step.model.H, step.belief.mean, step.y, step.innovation, any_shape(n, m))
    note_seen(step.gains, step.y, m)
    copy_belief(trial.belief, step.belief, n)
    tried.distance = correction_with(
        step, trial.belief, step.model.R, step.innovation, trial.correction
    )
    if step.loglik != NULL:
        step.loglik[0] += log_density(step.gains, m) - 0.5 * tried.distance
    cdef vec limit = quantile_for(trial.quantiles, step.gains.rank[0], m)
    tried.finite = ~positive(step.gains.diffuse[0])
    tried.outlier = tried.finite & less(limit * limit, tried.distance)
    return tried


cdef Verdict correct_with(const Trial* trial, Tried tried, Step* step, const vec* R) noexcept nogil:
    """The classical correction for the noise R. Its weight is its length over the trial's."""
    cdef idx i, n = step.scratch.n
    correction_with(step, step.belief, R, step.innovation, step.correction)
    for i in range(n):
        step.belief.mean[i] += step.correction[i]
    cdef vec classical = dot(trial.correction, trial.correction, n)
    cdef vec weight = vsqrt(dot(step.correction, step.correction, n) / classical)
    return verdict_of(where(positive(classical), weight, flag(~tried.outlier)), tried.outlier)
