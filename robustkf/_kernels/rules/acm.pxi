# Needs common.pxi, rules/trial.pxi.
#
# The approximate conditional mean filter (Masreliez, 1975; Martin, 1979), with Hampel's psi.
#
#     w = psi(z) / z        x = xp + w K e        P = Pp - w K S K'
#
# With `derivative`, P also loses (psi'(z) - w) (K e)(K e)' / z^2.

cdef struct ACM:
    Trial trial
    double a, b, c  # psi is z up to a, a up to b, and falls linearly to 0 at c
    bint derivative
    vec* column  # n


cdef void acm_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef ACM* rule = <ACM*>memory
    lay_out_trial(&rule.trial, setup)
    setup.traits.partial, setup.traits.own_gains = True, 2 + setup.n
    rule.a, rule.b = number(setup.call, "a"), number(setup.call, "b")
    rule.c = number(setup.call, "c")
    rule.derivative = which_word(setup.call, "covariance", "weight derivative") == 1
    rule.column = take(setup.scratch, setup.n)


cdef void give_back(ACM* rule, Step* step, mask lanes, vec share, vec outer) noexcept nogil:
    """Add share K S K' + outer (K e)(K e)' to the trial's covariance, as columns of its factor."""
    cdef idx i, j, n = step.scratch.n, m = step.model.H.rows
    cdef Belief belief = rule.trial.belief
    cdef const vec* direction
    cdef vec size
    for j in range(m + 1):
        direction = step.gains.k + j * n if j < m else rule.trial.correction
        size = outer
        if j < m:
            size = share * reciprocal(positive(step.gains.precision[j]), step.gains.precision[j])
        for i in range(n):
            rule.column[i] = vsqrt(size) * direction[i]
        widen(belief, lanes & positive(size), n)
        refactor(belief, lanes & positive(size), NULL, rule.column, NULL, step.scratch)


cdef Verdict acm_correct(void* memory, Step* step) noexcept nogil:
    cdef ACM* rule = <ACM*>memory
    cdef idx i, j, n = step.scratch.n
    cdef Tried tried = try_classical(&rule.trial, step)
    cdef vec z = vsqrt(tried.distance)
    cdef mask held = tried.finite & less(splat(rule.a), z)
    cdef mask falling = less(splat(rule.b), z)
    cdef double fall = rule.a / (rule.c - rule.b)
    cdef vec psi = where(falling, fall * vmax(rule.c - z, splat(0)), splat(rule.a))
    cdef vec w = where(held, psi * reciprocal(held, z), splat(1))
    cdef mask used = positive(w)
    cdef vec outer = splat(0)  # the factor on (K e)(K e)'
    if rule.derivative:
        outer = (w + only(falling, splat(fall))) * reciprocal(held & used, tried.distance)

    # Pp - w K S K' is a mean of Pp and the classical P, in which nothing cancels.
    cdef const vec* Ke = rule.trial.correction
    cdef vec* P = rule.trial.belief.cov
    cdef mask factored = held & used & positive(finite_factor_trace(step.belief, n))
    cdef vec share = where(factored, splat(1), w), plain_outer = only(~factored, outer)
    for i in range(n):
        rule.trial.belief.mean[i] += w * Ke[i]
        for j in range(i, n):
            P[i * n + j] = share * P[i * n + j] + (1.0 - share) * step.belief.cov[i * n + j]
            P[i * n + j] += (plain_outer * Ke[i]) * Ke[j]
    mirror(P, n)
    if any_lane(factored):
        give_back(rule, step, factored, 1.0 - w, outer)
    adopt(used, step.belief, rule.trial.belief, n)
    step.gains.own[0], step.gains.own[1] = w, outer
    for i in range(n):
        step.gains.own[2 + i] = only(used, Ke[i])
    for j in range(step.model.H.rows):  # An absurd value must not reach the smoother's sums.
        step.residual[j] = only(used, step.residual[j])
    return verdict_of(w, held)


cdef Rule* acm = new_rule("acm", sizeof(ACM), acm_lay_out)
acm.correct = acm_correct
