# Needs common.pxi, rules/huber.pxi.
#
# Franěk's (2002) two filters for one sensor. Beyond Huber's limit, x = xp + Pp H' sign(e) g.

cdef struct Outlying:
    # One series' value beyond the limit.
    double size  # |e|
    double signal  # sqrt(H Pp H')
    double noise  # R
    double deviation  # sqrt(S)
    double k  # the limit, in deviations
    double alpha  # its tail probability

ctypedef double (*ScoreFunction)(Outlying value) noexcept nogil

cdef struct Score:
    Huber huber
    double alpha
    ScoreFunction g


cdef double inflated_score(Outlying value) noexcept nogil:
    """g = |e| / (H Pp H' + R (z / k)^4)"""
    cdef double z = value.size / value.deviation
    return value.size / (value.signal * value.signal + value.noise * pow(z / value.k, 4))


cdef double power_score(double a, double s, double phi, double rho) noexcept nogil:
    """Masreliez's score at |e| = a under exponential-power noise of scale phi and shape rho."""
    cdef double t = erf(a / (s * M_SQRT2))
    cdef double size = s * sqrt(2 / M_PI) * exp(-0.5 * (a / s) * (a / s)) + a * t
    return t * pow(size / phi, (1 - rho) / (1 + rho)) / (phi * (1 + rho))


cdef double generalized_score(Outlying value) noexcept nogil:
    """The power score, less a term that joins it to the classical one at the limit."""
    cdef double z = value.size / value.deviation, phi = sqrt(value.noise)
    cdef double rho = 1 - erfc(z / M_SQRT2) / value.alpha
    cdef double at_limit = power_score(value.k * value.deviation, value.signal, phi, rho)
    cdef double seam = (at_limit - value.k / value.deviation) * exp(value.k - z)
    return power_score(value.size, value.signal, phi, rho) - seam


cdef void lay_out_score(Score* rule, Setup* setup, ScoreFunction g) noexcept nogil:
    huber_lay_out(&rule.huber, setup)
    rule.alpha, rule.g = number(setup.call, "alpha"), g


cdef void inflated_lay_out(void* memory, Setup* setup) noexcept nogil:
    lay_out_score(<Score*>memory, setup, inflated_score)


cdef void generalized_lay_out(void* memory, Setup* setup) noexcept nogil:
    lay_out_score(<Score*>memory, setup, generalized_score)


cdef Verdict score_correct_mean(void* memory, Step* step, bint taped) noexcept nogil:
    cdef Score* rule = <Score*>memory
    cdef Shape shape = Shape(step.scratch.n, 1, False, taped)
    cdef idx i, lane
    cdef vec e = step.innovation[0], precision = at(step.gains.precision, 0, shape)
    cdef vec explained = splat(0)  # H K = H Pp H' / S
    cdef Verdict verdict = verdict_of(splat(1), less(at(step.gains.limit, 0, shape), vabs(e)))
    cdef Outlying value
    cdef double share
    if any_lane(verdict.outlier):
        value.k, value.alpha = rule.huber.quantiles[1], rule.alpha
        for i in range(shape.n):
            explained += step.model.H.v[i] * at(step.gains.k, i, shape)
        for lane in range(LANES):
            if not lane_bits(verdict.outlier) >> lane & 1:
                continue
            value.size, value.noise = fabs(lanes_of(&e)[lane]), lanes_of(step.model.R)[lane]
            value.deviation = 1 / sqrt(lanes_of(&precision)[lane])
            value.signal = value.deviation * sqrt(fabs(lanes_of(&explained)[lane]))
            if value.noise != 0 and value.signal != 0:
                # The classical g is |e| / S.
                share = rule.g(value) * value.deviation / (value.size / value.deviation)
                lanes_of(&verdict.weight)[lane] = max(min(share, 1.0), 0.0)
    for i in range(shape.n):
        step.belief.mean[i] += at(step.gains.k, i, shape) * (verdict.weight * e)
    return verdict


cdef Rule* inflated = new_rule("inflated_normal", sizeof(Score), inflated_lay_out)
inflated.set_limit, inflated.correct_mean = huber_set_limit, score_correct_mean
cdef Rule* generalized = new_rule("generalized_error", sizeof(Score), generalized_lay_out)
generalized.set_limit, generalized.correct_mean = huber_set_limit, score_correct_mean
