# The Mixture rule: each sensor's innovation is normal or Cauchy. shadow.pxi stands ready in
# case the rejected values were right. docs/mixture.md describes both in words.

cdef enum:  # the counters in Mixture
    EXPLAINED  # rejected steps in a row that the shadow has explained; 0 without a shadow
    SHARP  # of those, the ones that were a test of it
    STARTED  # the step at which the shadow did
    BEGAN  # the step at which this run of rejections did
    ATTEMPTS  # shadows started in this run of rejections
    REJECTED  # sensors rejected at the last step with data
    SUPPORT  # values that have confirmed the main filter
    PROBATION  # steps for which the shadow is still the filter that it replaced
    COUNTERS

cdef const double ROUND = 6755399441055744.0  # adding it rounds to a whole number

cdef struct Mixture:
    double patience
    idx period  # steps in the season that `impulse` belongs to, or 0
    const double* shifts
    const double* drifts
    const double* impulse
    # State.
    vec* counter
    vec* rate  # by sensor: eps
    vec* rejected  # by sensor: at its last value
    vec* late  # by sensor: the shadow takes it after the others
    vec* restarted  # by state: the shadow began by forgetting it
    vec* phases  # by phase of the season: last innovation, rejections in a row, support
    Belief shadow
    # Traces.
    vec* trust
    vec* restart
    vec* restart_states
    # Scratch.
    Belief predicted, spare
    vec* cross
    vec* gain
    vec* direction
    vec* new_restarted
    vec* H
    vec* L
    vec* R
    vec* decorrelated
    vec* order
    vec* second_order
    vec* second_trust
    vec* shadow_trust
    vec* new_trust
    vec* new_order
    vec* values

cdef struct Tally:
    vec accepted, rejected, diffuse, loglik


cdef void mixture_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Mixture* M = <Mixture*>memory
    cdef Arena* arena = setup.scratch
    cdef idx n = setup.n, m = setup.m
    setup.traits.by_sensor = True
    M.patience, M.period = number(setup.call, "patience"), <idx>number(setup.call, "period")
    M.shifts, M.drifts = table(setup.call, "shifts", m), table(setup.call, "drifts", m * n)
    if M.period:
        M.impulse = table(setup.call, "impulse", n)
        M.phases = state_part(setup, "state.phases", 3 * M.period)
    M.counter = state_part(setup, "state.counters", COUNTERS)
    M.rate, M.rejected = state_part(setup, "state.rate", m), state_part(setup, "state.rejected", m)
    M.late, M.restarted = state_part(setup, "state.late", m), state_part(
        setup, "state.restarted", n
    )
    M.shadow.mean = state_part(setup, "state.shadow.mean", n)
    M.shadow.wide = state_part(setup, "state.shadow.wide", 1)
    M.shadow.cov = state_part(setup, "state.shadow.cov", n * n)
    M.shadow.factor = state_part(setup, "state.shadow.factor", n * n)
    M.trust = traced(setup, "trust", take(arena, m), m)
    M.restart = traced(setup, "restart", take(arena, 2), 2)
    M.restart_states = traced(setup, "restarted", take(arena, n), n)
    M.predicted, M.spare = take_belief(arena, n), take_belief(arena, n)
    M.cross, M.gain, M.direction = take(arena, n), take(arena, n), take(arena, n)
    M.new_restarted, M.decorrelated = take(arena, n), take(arena, m)
    M.H, M.L, M.R = take(arena, m * n), take(arena, m * m), take(arena, m * m)
    M.order, M.second_order, M.second_trust = take(arena, m), take(arena, m), take(arena, m)
    M.shadow_trust, M.new_trust = take(arena, m), take(arena, m)
    M.new_order, M.values = take(arena, m), take(arena, m)


cdef void mixture_start(void* memory, Step* step) noexcept nogil:
    cdef Mixture* M = <Mixture*>memory
    cdef idx i
    fill(M.rate, step.model.H.rows, 0.03)
    for i in range(M.period):  # A prior that is not wide vouches for each phase.
        M.phases[3 * i + 2] = 3.0 * flag(~positive(step.belief.wide[0]))


cdef inline vec posterior(
    vec distance, vec precision, vec rate, vec* loglik, bint wanted
) noexcept nogil:
    """The probability that an innovation with z^2 = `distance` is the normal kind."""
    # The wide kind also claims some sound values; past this share that costs more than it gains.
    rate = vmin(rate, splat(0.07))
    cdef vec tail = 1.0 + vmin(distance, splat(1e300)) * (1.0 / 9)
    cdef vec normal = only(
        less(distance, splat(200)), (1.0 - rate) * tail * vexp(-0.5 * distance)
    )
    cdef vec total = normal + rate * 0.2659615202676218  # sqrt(2 pi) / (3 pi)
    if wanted:
        loglik[0] += only(
            positive(precision),
            vlog(total / tail) + 0.5 * (vlog(vmax(precision, splat(1e-300))) - LOG_2PI),
        )
    return normal / total


cdef mask weigh_wide(
    Mixture* M, Step* step, Belief belief, Row h, vec r, vec y, mask turn, vec rate,
    vec* p, Tally* tally
) noexcept nogil:
    """Take a value whole, or not at all, in the lanes where it sees A; return those lanes."""
    cdef idx i, n = step.model.H.columns
    cdef vec* k = M.gain
    cdef vec unused, S = wide_variance(belief, h, n)
    cdef mask hit = turn & positive(S)
    cdef vec e = only(hit, y - row_dot(h, belief.mean))
    S += variance_along(belief.cov, h, M.cross, any_shape(n, 0)) + r
    cdef vec precision = reciprocal(hit, S)
    cdef mask taken = hit & less(
        splat(0.5), posterior((precision * e) * e, precision, rate, &tally.loglik, True)
    )
    unused = splat(0)
    fill(k, n, 0)
    observe_wide(belief, h, r, taken, k, &unused, step.scratch)
    for i in range(n):
        belief.mean[i] += k[i] * e
    tally.diffuse += flag(hit & ~positive(precision))
    p[0] = flag(taken)
    return hit


cdef inline vec weigh_sensor(
    Mixture* M, Step* step, Belief belief, Row h, vec r, vec y, mask turn, vec rate,
    Tally* tally, bint scored,
    Shape shape
) noexcept nogil:
    """Correct by one sensor in the lanes of `turn`; return the probability that it is sound."""
    cdef idx i, n = shape.n
    cdef vec local[2 * SMALL]
    cdef vec* u = &local[0] if shape.fixed else M.cross
    cdef vec* k = &local[SMALL] if shape.fixed else M.gain
    cdef vec* P = belief.cov
    cdef vec whole
    cdef mask hit = no_lane()
    cdef Tally wide
    if is_wide(belief):
        wide.diffuse = wide.loglik = splat(0)
        hit = weigh_wide(M, step, belief, h, r, y, turn, rate, &whole, &wide)
        tally.diffuse += wide.diffuse
        tally.loglik += wide.loglik
    cdef mask use = turn & ~hit
    cdef vec S = variance_along(P, h, u, shape) + r
    cdef bint noiseless = not all_lanes(positive(r))
    if noiseless:
        use = use & informative(P, h, S, r, step.scratch)
    cdef vec precision = reciprocal(use, S)
    cdef vec e = only(use, y - row_dot(h, belief.mean))
    cdef vec p = posterior((precision * e) * e, precision, rate, &tally.loglik, scored)
    e = only(positive(p), e)
    for i in range(n):
        k[i] = u[i] * precision
        belief.mean[i] += k[i] * (p * e)
    joseph(P, h, u, k, p, p * r + (1.0 - p) * (S + e * e), shape)
    p = where(use, p, splat(1))
    return where(hit, whole, p) if any_lane(hit) else p


cdef inline Tally weigh_sensors(
    Mixture* M, Step* step, Belief belief, const vec* y, const vec* late, const vec* rate,
    vec* trust, bint scored, Shape shape
) noexcept nogil:
    """Correct by all sensors, the `late` ones last. trust <- each one's probability."""
    cdef idx i, j, last, n = shape.n, m = shape.m
    cdef bint correlated = m > 1 and step.model.correlated
    cdef const vec* R = step.model.R
    cdef vec* H = M.H
    cdef vec* L = M.L
    cdef vec p
    cdef mask turn, sound
    cdef Tally tally
    tally.accepted = tally.rejected = tally.diffuse = tally.loglik = splat(0)
    if correlated:
        copy(H, step.model.H.v, m * n)
        copy(M.R, R, m * m)
        copy(M.decorrelated, y, m)
        R, y = M.R, M.decorrelated
    fill(trust, m, 1)
    for last in range(1 if m == 1 else 2):
        for j in range(m):
            turn = present(y[j])
            if m > 1:
                turn = turn & equal(late[j], splat(last))
                if not any_lane(turn):
                    continue
            p = weigh_sensor(
                M, step, belief, full_row(H + j * n, n) if correlated else row_of(
                    &step.model.H, j, shape
                ),
                R[j * m + j], y[j], turn, rate[j], &tally, scored, shape
            )
            trust[j] = where(turn, p, trust[j])
            sound = turn & at_most(splat(0.5), p)
            tally.accepted += flag(sound)
            tally.rejected += flag(turn & ~sound)
            if correlated:
                eliminate(M.R, H, L, j, 0, sound, n, m)
                for i in range(m):
                    if i != j:
                        M.decorrelated[i] -= L[i * m] * only(sound, y[j])
    return tally


cdef Tally any_weigh(
    Mixture* M, Step* step, Belief belief, const vec* y, const vec* late, const vec* rate,
    vec* trust
) noexcept nogil:
    if step.model.H.columns == 2 and step.model.H.rows == 1:
        return weigh_sensors(M, step, belief, y, late, rate, trust, False, Shape(2, 1, True, False))
    cdef Shape shape = any_shape(step.scratch.n, step.model.H.rows)
    return weigh_sensors(M, step, belief, y, late, rate, trust, shape.m > 2, shape)


cdef void ask_majority(
    Mixture* M, Step* step, const vec* y, const vec* rate, vec* trust, Tally* tally
) noexcept nogil:
    """A wild sensor that went first may have outvoted the rest: try with it last."""
    cdef idx j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec* late = M.second_order
    cdef vec* second = M.second_trust
    for j in range(m):
        late[j] = flag(at_most(splat(0.5), trust[j]))
    copy_belief(M.spare, M.predicted, n)
    cdef Tally other = any_weigh(M, step, M.spare, y, late, rate, second)
    cdef mask better = less(tally.accepted, tally.rejected) & less(tally.accepted, other.accepted)
    adopt(better, step.belief, M.spare, n)
    copy_where(better, trust, second, m)
    copy_where(better, <vec*>tally, <vec*>&other, 4)


cdef inline Verdict mixture_correct(Mixture* M, Step* step, Shape shape) noexcept nogil:
    cdef const vec* y = step.y
    cdef idx j, n = shape.n, m = shape.m
    cdef Belief main = belief_in(step.belief.mean, n)
    cdef vec* count = M.counter
    cdef vec* trust = M.trust
    cdef vec* late = M.order
    cdef Belief before = step.belief  # With one sensor, a rejection leaves the belief as it was.
    cdef vec lowest = M.rate[0], total = splat(0), sensors = splat(0)
    cdef mask seen, idle = no_lane()
    cdef Tally retried
    cdef Verdict v
    if m > 1:
        copy_belief(M.predicted, step.belief, n)
        before = M.predicted
        for j in range(1, m):
            lowest = vmin(lowest, M.rate[j])
        for j in range(m):
            late[j] = flag(positive(M.rejected[j]) | less(lowest + 0.05, M.rate[j]))
    cdef Tally tally = weigh_sensors(
        M, step, main, y, late, M.rate, trust, step.loglik != NULL, shape
    )
    if m > 2 and any_lane(less(tally.accepted, tally.rejected)):
        retried = tally
        ask_majority(M, step, y, M.rate, trust, &retried)
        tally = retried
    if step.loglik != NULL:
        step.loglik[0] += tally.loglik

    for j in range(m):
        idle = idle | (positive(M.rejected[j]) & ~present(y[j]))
    cdef mask troubled = positive(tally.rejected)
    idle = idle & ~troubled
    fill(M.restart, 2, 0)
    fill(M.restart_states, n, 0)
    if any_lane(troubled | (idle & positive(count[EXPLAINED])) | positive(count[PROBATION])):
        follow_shadow(M, step, before, y, trust, tally, idle)
    else:
        count[EXPLAINED] = splat(0)
    if m == 1 and n > 1 and M.period:
        watch_season(M, step, y, trust)
    count[REJECTED] = where(idle, count[REJECTED], tally.rejected)
    count[SUPPORT] += flag(positive(tally.accepted) & ~troubled & ~positive(tally.diffuse))

    v.outlier = no_lane()
    for j in range(m):
        seen = present(y[j])
        M.rejected[j] = where(seen, flag(less(trust[j], splat(0.5))), M.rejected[j])
        M.rate[j] += only(seen, 0.01 * (1.0 - trust[j] - M.rate[j]))
        M.rate[j] = vmin(vmax(M.rate[j], splat(0.002)), splat(0.3))
        v.outlier = v.outlier | less(trust[j], splat(0.5))
        total += only(seen, trust[j])
        sensors += flag(seen)
    v.weight = trust[0] if m == 1 else where(positive(sensors), total / sensors, splat(1))
    return v
