# Learning one sensor's variance R as its values arrive.

cdef enum:  # estimators
    RECURSIVE = 1
    POSITIVE, BANK, WINDOW_EM

cdef enum:  # the head of this file's part of a group's state; the bank or the window follows
    CURRENT, FIRST, COUNTED, WAITED, UNSETTLED, LAST_SIGNAL, BEYOND, NOISE_HEAD

cdef double TRIM = 3.5  # a robust method leaves out innovations beyond this many deviations...
cdef double TRIMMED = 0.9938883777  # ...which keeps this share of a normal variance
cdef double BANK_STEP = 0.14391156831212787  # log ratio of neighbours: 16 filters a decade


cdef inline idx entry_size(idx n) noexcept nogil:
    """A step in the window: y, H, c, F, Q and the predicted belief."""
    return 1 + 2 * n + 2 * n * n + belief_size(n)


cdef inline idx noise_size(const Settings* s) noexcept nogil:
    if not s.estimator:
        return 0
    return NOISE_HEAD + s.bank * (1 + belief_size(s.n)) + s.window * entry_size(s.n)


cdef vec plain_correction(
    Work* w, const Matrix* H, vec* belief, vec y, vec R, double kept, vec* excess
) noexcept nogil:
    """A classical correction. Returns its log-likelihood and adds to excess (u, count)."""
    cdef idx i
    cdef Gains G = gains_in(w.spare_gains, False, any_shape(w))
    cdef vec e = only(present(y), y - dot(H.v, belief, w.s.n))
    G.seen[0] = flag(present(y))
    any_condition(w, belief, H, &R, False, G)
    for i in range(w.s.n):
        belief[i] += G.k[i] * e
    cdef mask counts = positive(G.w[0])
    cdef vec u = e * e * (1 / kept) - (reciprocal(counts, G.w[0]) - R)
    excess[0] += only(counts, vmax(u, splat(0)) if w.s.estimator == POSITIVE else u)
    excess[1] += flag(counts)
    return log_density(G, 1) - (0.5 / kept) * (G.w[0] * e) * e


cdef vec rerun(Work* w, const vec* ring, idx now, vec R, double kept, vec* excess) noexcept nogil:
    """Filter the window that ends at step `now` again with this R; return its log-likelihood."""
    cdef idx t, n = w.s.n, first = max(now + 1 - w.s.window, 0)
    cdef const vec* entry
    cdef vec loglik = splat(0)
    cdef System S
    fill(excess, 2, 0)
    for t in range(first, now + 1):
        entry = ring + t % w.s.window * entry_size(n)
        S.H, S.F = dense_matrix(entry + 1, 1, n), dense_matrix(entry + 1 + 2 * n, n, n)
        S.Q = S.F.v + n * n
        if t == first:
            copy_belief(w.spare_belief, S.Q + n * n, n)
        else:
            any_predict(w, &S, entry + 1 + n, w.spare_belief)
        loglik += plain_correction(w, &S.H, w.spare_belief, entry[0], R, kept, excess)
    return loglik


cdef vec window_estimate(Work* w, const vec* ring, idx now, vec R, double kept) noexcept nogil:
    cdef idx _round
    cdef vec excess[2]
    cdef vec slope
    if w.s.estimator != WINDOW_EM:
        rerun(w, ring, now, R, kept, excess)
        return where(positive(excess[1]), excess[0] / excess[1], R)
    for _round in range(3):
        # By Fisher's identity, EM's update is R (1 + 2 (d loglik / d log R) / count).
        slope = rerun(w, ring, now, R * 1.0001, kept, excess)
        slope = (slope - rerun(w, ring, now, R * 0.9999, kept, excess)) * 5e3
        R *= vmax(1.0 + 2.0 * slope * reciprocal(positive(excess[1]), excess[1]), splat(0.1))
    return R


cdef vec bank_estimate(Work* w, Group* g, vec y, idx now, double kept) noexcept nogil:
    """Step the bank; return the posterior mean of log R, as a variance."""
    cdef idx i, n = w.s.n, size = 1 + belief_size(n)
    cdef vec* head = g.state + w.noise_at
    cdef vec* member
    cdef vec excess[2]
    cdef vec R, weight, best = splat(-INFINITY), total = splat(0), mean = splat(0)
    fill(excess, 2, 0)
    for i in range(w.s.bank):
        member = head + NOISE_HEAD + i * size
        if now == 0:
            copy_belief(member + 1, g.state, n)
        else:
            any_predict(w, g.system, g.c, member + 1)
        R = head[FIRST] * exp((i - w.s.bank // 2) * BANK_STEP)
        member[0] += plain_correction(w, &g.system.H, member + 1, y, R, kept, excess)
        best = vmax(member[0], best)
    for i in range(w.s.bank):
        member = head + NOISE_HEAD + i * size
        weight = vexp(member[0] - best)
        total += weight
        mean += weight * ((i - w.s.bank // 2) * BANK_STEP)
        member[0] = vmax(member[0] - best, splat(-1e200)) * (1 - w.s.rate)
    return head[FIRST] * vexp(mean / total)


cdef void adapt_noise(Work* w, Group* g, vec y, idx t) noexcept nogil:
    """Between prediction and correction: hand R to this step, and learn from y for the next."""
    cdef idx n = w.s.n, now = w.s.origin + t
    cdef vec* head = g.state + w.noise_at
    cdef vec* entry
    cdef const System* S = g.system
    cdef Row h = full_row(S.H.v, n)
    cdef bint robust = w.s.rule != KALMAN
    cdef double kept = TRIMMED if robust else 1.0
    cdef vec R = head[CURRENT], estimate = R
    cdef vec signal = variance_along(cov_of(g.state, n), h, w.u, any_shape(w))
    cdef mask usable = present(y)
    S.R[0] = R
    if is_wide(g.state, n):
        usable = usable & ~positive(wide_variance(g.state, h, n))
    cdef vec e = only(usable, y - row_dot(h, g.state))
    cdef vec limit = TRIM * vsqrt(signal + R)
    cdef mask beyond
    if robust:
        # When many values are far out it is R that is too small: count them, at the limit.
        beyond = less(limit, vabs(e))
        head[BEYOND] += only(usable, 0.05 * (flag(beyond) - head[BEYOND]))
        e = vmax(vmin(e, limit), -limit)
        y = where(beyond, row_dot(h, g.state) + e, y)
        beyond = beyond & less(head[BEYOND], splat(0.25))
        y, usable = where(beyond, splat(NAN), y), usable & ~beyond

    cdef mask settled = at_most(vabs(signal - head[LAST_SIGNAL]), 0.01 * (signal + R))
    settled = settled | positive(head[WAITED]) | at_most(splat(50), head[UNSETTLED])
    head[LAST_SIGNAL] = where(usable, signal, head[LAST_SIGNAL])
    head[UNSETTLED] += flag(usable & ~settled)
    head[WAITED] += flag(usable & settled)
    cdef mask ready = less(splat(w.s.warmup), head[WAITED])
    cdef vec u, share
    if w.s.estimator == BANK:
        estimate = bank_estimate(w, g, y, now, kept)
    elif w.s.estimator != WINDOW_EM:
        head[COUNTED] += flag(usable & ready)
        u = e * e * (1 / kept) - signal
        if w.s.estimator == POSITIVE:
            u = vmax(u, splat(0))
        share = vmax(reciprocal(usable & ready, head[COUNTED]), splat(w.s.rate))
        estimate = R + only(usable, share * (u - R))
    if w.s.window:
        entry = head + NOISE_HEAD + now % w.s.window * entry_size(n)
        entry[0] = y
        copy(entry + 1, S.H.v, n)
        fill(entry + 1 + n, n, 0)
        if g.c != NULL:
            copy(entry + 1 + n, g.c, n)
        copy(entry + 1 + 2 * n, S.F.v, n * n)
        copy(entry + 1 + 2 * n + n * n, S.Q, n * n)
        copy_belief(entry + 1 + 2 * n + 2 * n * n, g.state, n)
        if (now + 1) % w.s.every == 0:
            estimate = window_estimate(w, head + NOISE_HEAD, now, R, kept)
            head[COUNTED] = vmin(head[COUNTED], splat(w.s.window))
    estimate = vmax(vmax(estimate, 0.25 * R), 1e-12 * vmin(signal, head[FIRST]))
    head[CURRENT] = where(ready, vmax(estimate, splat(1e-300)), R)
