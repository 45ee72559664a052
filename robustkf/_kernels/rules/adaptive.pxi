# Needs common.pxi.
#
# Learning one sensor's variance R as its values arrive (after Franěk, 2002). It is an *adapter*:
# a rule that runs before any other, and only sets the step's R.

cdef const double TRIM = 3.5  # robust methods leave out innovations beyond this many deviations...
cdef const double TRIMMED = 0.9938883777  # ...which keeps this share of a normal variance
cdef const double BANK_STEP = 0.14391156831212787  # log ratio of neighbours: 16 filters a decade

cdef enum:
    BANK_SIZE = 97

cdef enum Estimator:
    RECURSIVE, POSITIVE, BANK, WINDOW_EM

cdef struct Beliefs:
    # Several beliefs, part by part.
    vec* means
    vec* wides
    vec* covs
    vec* factors

cdef struct Window:
    # The last steps, in a ring: each one's value, model and predicted belief.
    idx length, every
    vec* y
    vec* H
    vec* c
    vec* F
    vec* Q
    Beliefs predicted

cdef struct Excess:
    # Of squared innovations over the signal's variance.
    vec total, count

cdef struct Adaptive:
    Estimator estimator
    idx warmup
    double rate
    bint robust
    double kept  # TRIMMED, or 1
    vec* current  # R
    vec* first  # the model's R
    vec* counted  # values in the running mean
    vec* waited  # values since the filter settled
    vec* unsettled  # values before that
    vec* last_signal  # H Pp H' at the last value
    vec* beyond  # the recent share of innovations beyond TRIM
    vec* bank_loglik
    Beliefs bank
    Window window
    Belief trial
    Gains gains
    vec* cross  # n


cdef inline Belief nth(Beliefs beliefs, idx i, idx n) noexcept nogil:
    return Belief(
        beliefs.means + i * n, beliefs.wides + i, beliefs.covs + i * n * n,
        beliefs.factors + i * n * n
    )


cdef void lay_out_window(Window* window, Setup* setup) noexcept nogil:
    cdef idx n = setup.n, length = window.length
    window.y = state_part(setup, "state.noise.window.y", length)
    window.H = state_part(setup, "state.noise.window.observation", length * n)
    window.c = state_part(setup, "state.noise.window.transition_offset", length * n)
    window.F = state_part(setup, "state.noise.window.transition", length * n * n)
    window.Q = state_part(setup, "state.noise.window.transition_cov", length * n * n)
    window.predicted.means = state_part(setup, "state.noise.window.mean", length * n)
    window.predicted.wides = state_part(setup, "state.noise.window.wide", length)
    window.predicted.covs = state_part(setup, "state.noise.window.cov", length * n * n)
    window.predicted.factors = state_part(setup, "state.noise.window.factor", length * n * n)


cdef void adaptive_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Adaptive* rule = <Adaptive*>memory
    cdef Call* call = setup.call
    cdef idx n = setup.n
    rule.estimator = <Estimator>which_word(call, "noise.estimator", "recursive positive bank em")
    rule.warmup, rule.rate = <idx>number(call, "noise.warmup"), number(call, "noise.rate")
    rule.robust = number(call, "noise.robust") != 0
    rule.kept = TRIMMED if rule.robust else 1.0
    rule.window.length = <idx>number(call, "noise.window")
    rule.window.every = <idx>number(call, "noise.every")

    rule.current = traced(setup, "observation_var", state_part(setup, "state.noise.current", 1), 1)
    rule.first = state_part(setup, "state.noise.first", 1)
    rule.counted = state_part(setup, "state.noise.counted", 1)
    rule.waited = state_part(setup, "state.noise.waited", 1)
    rule.unsettled = state_part(setup, "state.noise.unsettled", 1)
    rule.last_signal = state_part(setup, "state.noise.last_signal", 1)
    rule.beyond = state_part(setup, "state.noise.beyond", 1)
    if rule.estimator == BANK:
        rule.bank_loglik = state_part(setup, "state.noise.bank.loglik", BANK_SIZE)
        rule.bank.means = state_part(setup, "state.noise.bank.mean", BANK_SIZE * n)
        rule.bank.wides = state_part(setup, "state.noise.bank.wide", BANK_SIZE)
        rule.bank.covs = state_part(setup, "state.noise.bank.cov", BANK_SIZE * n * n)
        rule.bank.factors = state_part(setup, "state.noise.bank.factor", BANK_SIZE * n * n)
    if rule.window.length:
        lay_out_window(&rule.window, setup)
    rule.trial, rule.gains = take_belief(setup.scratch, n), take_gains(setup.scratch, n, 1, False)
    rule.cross = take(setup.scratch, n)


cdef void adaptive_start(void* memory, Step* step) noexcept nogil:
    cdef Adaptive* rule = <Adaptive*>memory
    rule.current[0] = rule.first[0] = step.model.R[0]


cdef vec plain_correction(
    Adaptive* rule, Belief belief, const Matrix* H, vec y, vec R, Excess* excess, Scratch* scratch
) noexcept nogil:
    """A classical correction. Returns its log-likelihood, and adds to `excess`."""
    cdef idx i
    cdef Gains G = rule.gains
    cdef vec e = only(present(y), y - dot(H.v, belief.mean, scratch.n))
    G.seen[0] = flag(present(y))
    any_condition(belief, H, &R, False, G, scratch)
    for i in range(scratch.n):
        belief.mean[i] += G.k[i] * e
    cdef mask counts = positive(G.precision[0])
    cdef vec u = e * e * (1 / rule.kept) - (reciprocal(counts, G.precision[0]) - R)
    excess.total += only(counts, vmax(u, splat(0)) if rule.estimator == POSITIVE else u)
    excess.count += flag(counts)
    return log_density(G, 1) - (0.5 / rule.kept) * (G.precision[0] * e) * e


cdef vec rerun(Adaptive* rule, const Step* step, vec R, Excess* excess) noexcept nogil:
    """Filter the window that ends at this step again with this R; return its log-likelihood."""
    cdef const Window* window = &rule.window
    cdef idx t, i, n = step.scratch.n, first = max(step.time + 1 - window.length, 0)
    cdef vec loglik = splat(0)
    cdef Affine model = step.model[0]
    excess.total = excess.count = splat(0)
    for t in range(first, step.time + 1):
        if stopped(step.scratch):
            break
        i = t % window.length
        model.H = dense_matrix(window.H + i * n, 1, n)
        model.F = dense_matrix(window.F + i * n * n, n, n)
        model.c, model.Q = window.c + i * n, window.Q + i * n * n
        if t == first:
            copy_belief(rule.trial, nth(window.predicted, i, n), n)
        else:
            any_predict(rule.trial, &model, step.scratch)
        loglik += plain_correction(rule, rule.trial, &model.H, window.y[i], R, excess, step.scratch)
    return loglik


cdef void remember_step(Window* window, const Step* step, vec y) noexcept nogil:
    cdef idx n = step.scratch.n, i = step.time % window.length
    window.y[i] = y
    copy(window.H + i * n, step.model.H.v, n)
    if step.model.c != NULL:
        copy(window.c + i * n, step.model.c, n)
    else:
        fill(window.c + i * n, n, 0)
    copy(window.F + i * n * n, step.model.F.v, n * n)
    copy(window.Q + i * n * n, step.model.Q, n * n)
    copy_belief(nth(window.predicted, i, n), step.belief, n)


cdef vec window_estimate(Adaptive* rule, const Step* step, vec R) noexcept nogil:
    cdef idx _round
    cdef Excess excess
    cdef vec slope
    if rule.estimator != WINDOW_EM:
        rerun(rule, step, R, &excess)
        return where(positive(excess.count), excess.total / excess.count, R)
    for _round in range(3):
        # By Fisher's identity, EM's update is R (1 + 2 (d loglik / d log R) / count).
        slope = rerun(rule, step, R * 1.0001, &excess)
        slope = (slope - rerun(rule, step, R * 0.9999, &excess)) * 5e3
        R *= vmax(1.0 + 2.0 * slope * reciprocal(positive(excess.count), excess.count), splat(0.1))
    return R


cdef vec bank_estimate(Adaptive* rule, const Step* step, vec y) noexcept nogil:
    """Step the bank; return the posterior mean of log R, as a variance."""
    cdef idx i, n = step.scratch.n
    cdef vec* loglik = rule.bank_loglik
    cdef Belief member
    cdef Excess unused
    cdef vec R, weight, best = splat(-INFINITY), total = splat(0), mean = splat(0)
    unused.total = unused.count = splat(0)
    for i in range(BANK_SIZE):
        member = nth(rule.bank, i, n)
        if step.time == 0:
            copy_belief(member, step.belief, n)
        else:
            any_predict(member, step.model, step.scratch)
        R = rule.first[0] * exp((i - BANK_SIZE // 2) * BANK_STEP)
        loglik[i] += plain_correction(rule, member, &step.model.H, y, R, &unused, step.scratch)
        best = vmax(loglik[i], best)
    for i in range(BANK_SIZE):
        weight = vexp(loglik[i] - best)
        total += weight
        mean += weight * ((i - BANK_SIZE // 2) * BANK_STEP)
        loglik[i] = vmax(loglik[i] - best, splat(-1e200)) * (1 - rule.rate)
    return rule.first[0] * vexp(mean / total)


cdef mask warmed_up(Adaptive* rule, mask usable, vec signal, vec R) noexcept nogil:
    """Whether the filter has settled, and `warmup` more values have come."""
    cdef mask settled = at_most(vabs(signal - rule.last_signal[0]), 0.01 * (signal + R))
    settled = settled | positive(rule.waited[0]) | at_most(splat(50), rule.unsettled[0])
    rule.last_signal[0] = where(usable, signal, rule.last_signal[0])
    rule.unsettled[0] += flag(usable & ~settled)
    rule.waited[0] += flag(usable & settled)
    return less(splat(rule.warmup), rule.waited[0])


cdef void adapt_noise(void* memory, Step* step) noexcept nogil:
    """Between prediction and correction: hand R to this step, and learn from y for the next."""
    cdef Adaptive* rule = <Adaptive*>memory
    cdef idx n = step.scratch.n
    cdef Row h = full_row(step.model.H.v, n)
    cdef vec y = step.y[0], R = rule.current[0], estimate = R
    cdef vec signal = variance_along(step.belief.cov, h, rule.cross, any_shape(n, 1))
    cdef vec predicted = row_dot(h, step.belief.mean)
    cdef mask usable = present(y)
    step.model.R[0] = R
    if is_wide(step.belief):
        usable = usable & ~positive(wide_variance(step.belief, h, n))
    cdef vec e = only(usable, y - predicted)
    cdef vec limit = TRIM * vsqrt(signal + R)
    cdef mask beyond
    if rule.robust:
        # When many values are far out it is R that is too small: count them, at the limit.
        beyond = less(limit, vabs(e))
        rule.beyond[0] += only(usable, 0.05 * (flag(beyond) - rule.beyond[0]))
        e = vmax(vmin(e, limit), -limit)
        y = where(beyond, predicted + e, y)
        beyond = beyond & less(rule.beyond[0], splat(0.25))
        y, usable = where(beyond, splat(NAN), y), usable & ~beyond

    cdef mask ready = warmed_up(rule, usable, signal, R)
    cdef vec u, share
    if rule.estimator == BANK:
        estimate = bank_estimate(rule, step, y)
    elif rule.estimator != WINDOW_EM:
        # R <- (1 - share) R + share (e^2 - H Pp H')
        rule.counted[0] += flag(usable & ready)
        u = e * e * (1 / rule.kept) - signal
        if rule.estimator == POSITIVE:
            u = vmax(u, splat(0))
        share = vmax(reciprocal(usable & ready, rule.counted[0]), splat(rule.rate))
        estimate = R + only(usable, share * (u - R))
    if rule.window.length:
        remember_step(&rule.window, step, y)
        if (step.time + 1) % rule.window.every == 0:
            estimate = window_estimate(rule, step, R)
            rule.counted[0] = vmin(rule.counted[0], splat(rule.window.length))
    estimate = vmax(vmax(estimate, 0.25 * R), 1e-12 * vmin(signal, rule.first[0]))
    rule.current[0] = where(ready, vmax(estimate, splat(1e-300)), R)


cdef Rule* adaptive = new_rule("adaptive_noise", sizeof(Adaptive), adaptive_lay_out)
adaptive.start, adaptive.before_gains = adaptive_start, adapt_noise
