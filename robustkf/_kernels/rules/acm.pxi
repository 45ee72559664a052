# The approximate conditional mean filter (Masreliez, 1975; Martin, 1979), with Hampel's psi.
#
#     w = psi(z) / z        x = xp + w K e        P = Pp - w K S K'
#
# With `derivative`, P also loses (psi'(z) - w) (K e)(K e)' / z^2.

cdef struct ACM:
    Trial trial
    double a, b, c  # psi is z up to a, a up to b, and falls linearly to 0 at c
    bint derivative
    vec* wide_before  # n by n: A A' before the correction...
    vec* wide_after  # ...and after


cdef void acm_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef ACM* rule = <ACM*>memory
    lay_out_trial(&rule.trial, setup)
    setup.traits.partial, setup.traits.own_gains = True, 2 + setup.n
    rule.a, rule.b = number(setup.call, "a"), number(setup.call, "b")
    rule.c = number(setup.call, "c")
    rule.derivative = which_word(setup.call, "covariance", "weight derivative") == 1
    rule.wide_before = take(setup.scratch, setup.n * setup.n)
    rule.wide_after = take(setup.scratch, setup.n * setup.n)


cdef void give_back_wide(ACM* rule, Belief predicted, vec share, Scratch* scratch) noexcept nogil:
    """Add to the trial's P this share of what the correction took from A A'."""
    cdef idx i, n = scratch.n
    wide_cov(predicted, rule.wide_before, scratch)
    wide_cov(rule.trial.belief, rule.wide_after, scratch)
    for i in range(n * n):
        rule.trial.belief.cov[i] += only(
            ~is_diffuse(predicted), share * (rule.wide_before[i] - rule.wide_after[i])
        )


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
    for i in range(n):
        rule.trial.belief.mean[i] += w * Ke[i]
        for j in range(i, n):
            P[i * n + j] = w * P[i * n + j] + (1.0 - w) * step.belief.cov[i * n + j]
            P[i * n + j] += (outer * Ke[i]) * Ke[j]
    mirror(P, n)
    if is_wide(step.belief):
        give_back_wide(rule, step.belief, 1.0 - w, step.scratch)
    adopt(used, step.belief, rule.trial.belief, n)
    step.gains.own[0], step.gains.own[1] = w, outer
    for i in range(n):
        step.gains.own[2 + i] = only(used, Ke[i])
    for j in range(step.model.H.rows):  # An absurd value must not reach the smoother's sums.
        step.residual[j] = only(used, step.residual[j])
    return verdict_of(w, held)


cdef Rule* acm = new_rule("acm", sizeof(ACM), acm_lay_out)
acm.correct = acm_correct
