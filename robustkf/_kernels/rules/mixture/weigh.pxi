# Needs common.pxi, rules/mixture/suspects.pxi, rules/mixture/types.pxi.
#
# One belief's correction: each sensor's innovation is sound or wild, and counts as far as it is
# likely to be sound. Sound is Student's t with 63 degrees of freedom: next to normal, but its
# density takes five products instead of an exponential.

cdef const double SOUND_DENSITY = 0.39736237923791173  # at 0


cdef inline vec usable_rate(const Tuning* T, vec rate) noexcept nogil:
    return vmax(vmin(rate, splat(T.most_rate)), splat(T.least_rate))


cdef inline vec posterior(
    const Tuning* T, double side, vec e, vec distance, vec rate, vec* log_density
) noexcept nogil:
    """The probability that an innovation e, with z^2 = `distance`, is sound. And, unless NULL,
    the log density of z."""
    cdef vec wild = rate * T.wide_density
    if side:
        wild = only(positive(side * e), 2.0 * wild)
    cdef vec near = vmin(distance, splat(1e4))
    cdef vec sound = SOUND_DENSITY - SOUND_DENSITY * rate
    cdef vec fall = 1.0 + near * (1.0 / 63)
    fall *= fall
    fall *= fall
    fall *= fall
    fall *= fall
    fall *= fall
    if log_density != NULL:
        distance = vmin(distance, splat(1e290))
        log_density[0] = vlog(sound / fall + wild / (1.0 + distance * T.per_width_squared))
        if side:
            log_density[0] = where(
                positive(wild), log_density[0], vlog(sound) - 32.0 * vlog(
                    1.0 + distance * (1.0 / 63)
                )
            )
    sound *= 1.0 + near * T.per_width_squared
    cdef vec p = sound / (sound + wild * fall)
    return only(less(splat(1e-20), p), p)  # Or enough of an absurd value would get through.


cdef inline void start_tally(Tally* tally) noexcept nogil:
    tally.accepted = tally.rejected = tally.diffuse = tally.loglik = splat(0)
    tally.tested = tally.fed = tally.feed = tally.size = tally.miss = splat(0)
    tally.quarrels = splat(0)


cdef inline vec weigh_innovation(
    const Mixture* M, vec e, vec precision, double side, vec rate, vec* loglik, bint scored
) noexcept nogil:
    """The probability that e is sound. `precision` is 1 / S in the model's units, or 0."""
    cdef vec density, per_scale = splat(1) / M.scale.judged, square = (precision * e) * e
    cdef vec p = posterior(
        &M.tuning, side, e, square * per_scale, rate, &density if scored else NULL
    )
    loglik[0] = splat(0)
    if scored:
        density += 0.5 * vlog(vmax(precision * per_scale, splat(1e-300)))
        loglik[0] = only(positive(precision), density)
    return p


cdef inline void note_for_scale(
    const Tuning* T, vec judged, vec square, vec p, mask tested, mask repeats, Tally* tally
) noexcept nogil:
    """An outlier says nothing of the noise's size, unless the model itself would accept it.

    Nor is a value that repeats the last a sign of less noise than the model has.
    """
    square = vmax(square, flag(repeats))
    cdef vec weight = only(tested, where(less(square, splat(T.feed_cap)), splat(1), p))
    tally.tested += flag(tested)
    tally.fed += weight
    tally.feed += weight * vmin(square, T.feed_cap * vmax(judged, splat(1)))


cdef inline vec rescale(
    const Tuning* T, Scale* scale, const Tally* tally, mask lost, idx m
) noexcept nogil:
    """Move the scale by one step's values; return the scale to report.

    The slow mean replaces 1, and the fast one the slow one, only beyond a slack, and wholly from
    the slack's square on. So a right model keeps its own variances.
    """
    cdef vec fed = tally.fed, feed = tally.feed
    if m > 1:
        fed, feed = fed / vmax(tally.tested, splat(1)), feed / vmax(tally.tested, splat(1))
    cdef vec least = splat(T.least_scale)
    cdef vec fast = vmax(scale.fast + T.fast_speed * (feed - fed * scale.fast), least)
    cdef vec slow = vmax(scale.slow + scale.speed * (feed - fed * scale.slow), least)
    fast = where(lost, vmin(T.growth * scale.judged, splat(1e200)), fast)
    scale.speed = vmax(scale.speed - fed * scale.speed * scale.speed, splat(T.slow_speed))
    scale.speed = where(lost, splat(T.first_speed), scale.speed)
    scale.fast, scale.slow = fast, slow
    cdef vec risen = slow * T.per_slow_slack, fallen = slow * T.slow_slack
    slow = vmin(vmax(vmin(slow, risen * risen), splat(1)), vmax(slow, fallen * fallen))
    risen = fast * T.per_fast_slack
    scale.judged = vmax(vmin(fast, risen * (risen / slow)), slow)
    return vmin(scale.judged, fast * T.fade_slack)


cdef void start_scale(const Tuning* T, Scale* scale, vec value) noexcept nogil:
    scale.fast = scale.slow = scale.judged = value
    scale.speed = splat(T.first_speed)


cdef struct Whole:
    # A value that sees A, and is taken whole or not at all.
    mask lanes
    mask untested  # A accounts for nearly all of its variance
    vec p, precision, e


cdef Whole weigh_wide(
    Mixture* M, Step* step, Belief belief, Row h, vec r, vec y, idx j, mask turn, Tally* tally
) noexcept nogil:
    """Correct by sensor j in the lanes where it sees A. The gain is left in M.direction."""
    cdef idx i, n = step.model.H.columns
    cdef vec* k = M.direction
    cdef vec loglik = splat(0), wide = wide_variance(belief, h, n)
    cdef vec narrow = variance_along(belief.cov, h, M.cross, any_shape(n, 0)) + r
    cdef mask infinite = turn & equal(wide, splat(INFINITY))
    cdef Whole W
    W.lanes, W.untested = turn & positive(wide), turn & less(100.0 * narrow, wide)
    W.e = only(W.lanes, y - row_dot(h, belief.mean))
    W.precision = reciprocal(W.lanes, wide + narrow)
    cdef vec p = splat(1)
    if any_lane(W.lanes & ~infinite):
        p = weigh_innovation(M, W.e, W.precision, M.side, rate_for(M, j), &loglik, True)
    # A prediction from slow waves that are still ill-determined may itself be what is wild.
    cdef vec last = M.suspects.last[j]
    cdef mask nearer = less(vabs(y - last), vabs(y - W.e - last))
    if not step.scratch.diffuse_start:
        nearer = no_lane()
    cdef mask taken = infinite | (W.lanes & (less(splat(0.5), p) | nearer))
    W.p = splat(0)
    if not any_lane(W.lanes):
        return W
    cdef Observed found = observe_wide(belief, h, r, taken, j, k, NULL, step.scratch)
    for i in range(n):
        belief.mean[i] += k[i] * W.e
    if any_lane(infinite & ~found.diffuse):
        weigh_innovation(M, W.e, found.precision, M.side, rate_for(M, j), &p, True)
        loglik = where(infinite, p, loglik)
    tally.loglik += loglik + found.log_density
    tally.diffuse += flag(infinite)
    W.p = flag(taken)
    note_for_scale(
        &M.tuning, M.scale.judged, (W.precision * W.e) * W.e, W.p, W.lanes & ~W.untested,
        equal(step.y[step.readings_at + j], M.previous[j]), tally
    )
    return W


cdef inline vec rate_for(const Mixture* M, idx j) noexcept nogil:
    return vmax(usable_rate(&M.tuning, M.rate[j]), M.run[j])


cdef inline void weigh_value(
    Mixture* M, Step* step, Belief belief, Row h, vec r, vec y, idx j, mask use, Weighed* W,
    vec* u, bint scored, double side, Shape shape
) noexcept nogil:
    """The first half of a correction by sensor j, which changes no belief. u <- P h'."""
    W.variance = variance_along(belief.cov, h, u, shape)
    cdef vec S = W.variance + r
    if not all_lanes(positive(r)):
        use = use & informative(belief.cov, h, S, r, step.scratch)
    cdef vec precision = reciprocal(use, S), e = only(use, y - row_dot(h, belief.mean))
    W.precision, W.e = precision, e
    W.spread = S + vmin(e * (e * (splat(1) / M.scale.judged)), 1e4 * S)  # Further out, p is 0.
    W.p = weigh_innovation(M, e, precision, side, rate_for(M, j), &W.loglik, scored)


cdef inline vec take_value(
    Mixture* M, Step* step, Belief belief, Row h, vec r, idx j, const Weighed* W, const vec* u,
    Tally* tally, double side, bint defers, Shape shape
) noexcept nogil:
    """The second half. Returns the probability that the value is sound; K is left in M.gain.

    If it `defers`, the covariance's correction may be left owing: see `pay`.
    """
    cdef idx i
    cdef vec local[SMALL]
    cdef vec* k = &local[0] if shape.fixed else M.gain
    cdef vec p = W.p, e = W.e, square = (W.precision * e) * e
    cdef mask used = positive(W.precision)
    for i in range(shape.n):
        k[i] = u[i] * W.precision
        belief.mean[i] += k[i] * (p * e)
    # P <- P - p K S K' + p (1 - p) (K e)(K e)'
    cdef vec matched = p * r + (1.0 - p) * W.spread
    if defers and reduces_safely(W.variance, matched):
        M.owes, M.owed[0] = True, reduction(W.variance, r, p, matched)
    else:
        reduce_cov(belief.cov, h, u, k, W.variance, r, p, matched, step.scratch, shape)
    note_for_scale(
        &M.tuning, M.scale.judged, square, p, used,
        equal(step.y[step.readings_at + j], M.previous[j]), tally
    )
    tally.loglik += W.loglik
    tally.size, tally.miss = vmax(square, tally.size), e
    if side:  # A far value on the other side is believed, but does not speak for the belief.
        tally.accepted -= flag(
            ~positive(side * e) & less(M.tuning.feed_cap * M.scale.judged, square)
        )
    return where(used, p, splat(1))


cdef inline void pay(Mixture* M, Step* step) noexcept nogil:
    """Make the covariance's correction, if it is owing. On a quiet step nothing reads a season's
    covariance before the next prediction, which can then do both in one pass."""
    if M.owes:
        subtract_square(step.belief.cov, M.gain, M.owed[0], step.scratch)
        M.owes = False


cdef inline vec weigh_sensor(
    Mixture* M, Step* step, Belief belief, Row h, vec r, vec y, idx j, mask turn, Tally* tally,
    bint scored, bint young, Shape shape
) noexcept nogil:
    """Correct by sensor j in the lanes of `turn`; return the probability that it is sound."""
    cdef vec local[SMALL]
    cdef vec* u = &local[0] if shape.fixed else M.cross
    cdef Weighed W
    cdef Whole whole
    whole.lanes = whole.untested = no_lane()
    if not shape.fixed and is_wide(belief):
        whole = weigh_wide(M, step, belief, h, r, y, j, turn, tally)
    weigh_value(M, step, belief, h, r, y, j, turn & ~whole.lanes, &W, u, scored, M.side, shape)
    if young:  # A share of the wide variance that this replaces would still be wide.
        W.p = where(fills_vacancy(M, h, shape.n) & at_most(splat(0.5), W.p), splat(1), W.p)
    cdef vec p = splat(1)
    if shape.fixed or not any_lane(whole.lanes) or any_lane(turn & ~whole.lanes):
        p = take_value(M, step, belief, h, r, j, &W, u, tally, M.side, False, shape)
    else:
        fill(M.gain, shape.n, 0)
        tally.miss = splat(0)
    M.precision[j] = where(turn, W.precision, M.precision[j]) if shape.m > 1 else W.precision
    cdef mask tested = positive(W.precision) | (whole.lanes & ~whole.untested)
    if not shape.fixed and any_lane(whole.lanes):
        p, W.e = where(whole.lanes, whole.p, p), where(whole.lanes, whole.e, W.e)
        M.precision[j] = where(whole.lanes, whole.precision, M.precision[j])
    if young:
        tally.quarrels += flag(
            test_suspects(M, step, belief, h, y, W.e, j, p, tested, whole.untested, whole.lanes)
        )
    return p


cdef inline mask count_verdict(Tally* tally, mask turn, vec p) noexcept nogil:
    cdef mask sound = turn & at_most(splat(0.5), p)
    tally.accepted += flag(sound)
    tally.rejected += flag(turn & ~sound)
    return sound


cdef inline Tally weigh_sensors(
    Mixture* M, Step* step, Belief belief, const vec* y, const vec* late, vec* trust,
    bint scored, bint young, Shape shape
) noexcept nogil:
    """Correct by all sensors, the `late` ones last. trust <- each one's probability.

    With a fixed shape, the belief must not be wide.
    """
    cdef idx i, j, last, n = shape.n, m = shape.m
    cdef bint correlated = m > 1 and step.model.correlated
    cdef const vec* R = step.model.R
    cdef vec p
    cdef mask turn, sound
    cdef Row h
    cdef Tally tally
    start_tally(&tally)
    if correlated:
        copy(M.H, step.model.H.v, m * n)
        copy(M.R, R, m * m)
        copy(M.decorrelated, y, m)
        R, y = M.R, M.decorrelated
    if m > 1:
        fill(trust, m, 1)
    for last in range(1 if m == 1 else 2):
        for j in range(m):
            turn = present(y[j])
            if m > 1:
                turn = turn & equal(late[j], splat(last))
                if not any_lane(turn) or (not shape.fixed and stopped(step.scratch)):
                    continue
            h = full_row(M.H + j * n, n) if correlated else row_of(&step.model.H, j, shape)
            p = weigh_sensor(
                M, step, belief, h, R[j * m + j], y[j], j, turn, &tally, scored, young, shape
            )
            trust[j] = where(turn, p, trust[j]) if m > 1 else p
            sound = count_verdict(&tally, turn, p)
            if correlated:
                eliminate(M.R, M.H, M.L, j, 0, sound, n, m)
                for i in range(m):
                    if i != j:
                        M.decorrelated[i] -= M.L[i * m] * only(sound, y[j])
    return tally


cdef Tally any_weigh(
    Mixture* M, Step* step, Belief belief, const vec* y, const vec* late, vec* trust,
    bint scored, bint young
) noexcept nogil:
    cdef idx n = step.model.H.columns, m = step.model.H.rows
    if n == 2 and m == 1 and not (scored or young or is_wide(belief)):
        return weigh_sensors(
            M, step, belief, y, late, trust, False, False, Shape(2, 1, True, False)
        )
    if ALL_SIZES and n == 4 and m == 2 and not (scored or young or is_wide(belief)):
        return weigh_sensors(
            M, step, belief, y, late, trust, False, False, Shape(4, 2, True, False)
        )
    return weigh_sensors(M, step, belief, y, late, trust, scored, young, any_shape(n, m))


cdef void ask_majority(
    Mixture* M, Step* step, mask lanes, bint scored, Tally* tally
) noexcept nogil:
    """A wild sensor that went first may have outvoted the rest: try with it last."""
    cdef idx j, n = step.model.H.columns, m = step.model.H.rows
    for j in range(m):
        M.second_order[j] = flag(at_most(splat(0.5), M.trust[j]))
    copy(M.values, M.precision, m)
    copy_belief(M.spare, M.predicted, n)
    cdef Tally second = any_weigh(
        M, step, M.spare, step.y, M.second_order, M.new_trust, scored, False
    )
    cdef mask better = lanes & less(tally.accepted, second.accepted)
    adopt(better, step.belief, M.spare, n)
    copy_where(better, M.trust, M.new_trust, m)
    copy_where(~better, M.precision, M.values, m)
    copy_where(better, <vec*>tally, <vec*>&second, sizeof(Tally) // sizeof(vec))
