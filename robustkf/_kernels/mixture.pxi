# The Mixture rule: each sensor's innovation is normal or Cauchy, and a shadow filter stands
# ready in case the rejected values were right. docs/mixture.md describes it in words.

cdef enum:  # the counters in Memory
    EXPLAINED  # rejected steps in a row that the shadow has explained; 0 without a shadow
    SHARP  # of those, the ones that were a test of it
    STARTED  # the step at which the shadow did
    BEGAN  # the step at which this run of rejections did
    ATTEMPTS  # shadows started in this run of rejections
    REJECTED  # sensors rejected at the last step with data
    SUPPORT  # values that have confirmed the main filter
    COUNTERS

cdef double ROUND = 6755399441055744.0  # adding it rounds to a whole number

cdef struct Memory:
    # Mixture's part of a group's state.
    vec* counter
    vec* rate  # by sensor: eps
    vec* rejected  # by sensor: at its last value
    vec* late  # by sensor: the shadow takes it after the others
    vec* restarted  # by state: the shadow began by forgetting it
    vec* phases  # by phase of the season: last innovation, rejections in a row, support
    vec* shadow

cdef struct Tally:
    vec accepted, rejected, diffuse, loglik


cdef inline Memory memory_in(vec* state, idx n, idx m) noexcept nogil:
    cdef Memory M
    M.counter = state + belief_size(n)
    M.rate = M.counter + COUNTERS
    M.rejected = M.rate + m
    M.late = M.rejected + m
    M.restarted = M.late + m
    M.shadow = M.restarted + n
    M.phases = M.shadow + belief_size(n)
    return M


cdef inline idx memory_size(idx n, idx m, idx period) noexcept nogil:
    return COUNTERS + 3 * m + n + belief_size(n) + 3 * period


cdef inline vec posterior(
    vec distance, vec precision, vec rate, vec* loglik, bint wanted
) noexcept nogil:
    """The probability that an innovation with z^2 = `distance` is the normal kind."""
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
    Work* w, vec* belief, Row h, vec r, vec y, mask turn, vec rate, vec* p, Tally* tally
) noexcept nogil:
    """Take a value whole, or not at all, in the lanes where it sees A; return those lanes."""
    cdef idx i, n = w.s.n
    cdef vec* k = w.wide_vectors + 3 * n
    cdef vec unused, S = wide_variance(belief, h, n)
    cdef mask hit = turn & positive(S)
    cdef vec e = only(hit, y - row_dot(h, belief))
    S += variance_along(cov_of(belief, n), h, w.u, any_shape(w)) + r
    cdef vec precision = reciprocal(hit, S)
    cdef mask taken = hit & less(
        splat(0.5), posterior((precision * e) * e, precision, rate, &tally.loglik, True)
    )
    unused = splat(0)
    fill(k, n, 0)
    observe_wide(w, belief, h, r, taken, k, &unused)
    for i in range(n):
        belief[i] += k[i] * e
    tally.diffuse += flag(hit & ~positive(precision))
    p[0] = flag(taken)
    return hit


cdef inline vec weigh_sensor(
    Work* w, vec* belief, Row h, vec r, vec y, mask turn, vec rate, Tally* tally, bint scored,
    Shape z
) noexcept nogil:
    """Correct by one sensor in the lanes of `turn`; return the probability that it is sound."""
    cdef idx i, n = z.n
    cdef vec local[2 * SMALL]
    cdef vec* u = &local[0] if z.fixed else w.u
    cdef vec* k = u + n
    cdef vec* P = cov_of(belief, n)
    cdef vec whole
    cdef mask hit = no_lane()
    cdef Tally wide
    if is_wide(belief, n):
        wide.diffuse = wide.loglik = splat(0)
        hit = weigh_wide(w, belief, h, r, y, turn, rate, &whole, &wide)
        tally.diffuse += wide.diffuse
        tally.loglik += wide.loglik
    cdef mask use = turn & ~hit
    cdef vec S = variance_along(P, h, u, z) + r
    cdef bint noiseless = not all_lanes(positive(r))
    if noiseless:
        use = use & informative(P, h, S, r, w.wide_vectors, n)
    cdef vec precision = reciprocal(use, S)
    cdef vec e = only(use, y - row_dot(h, belief))
    cdef vec p = posterior((precision * e) * e, precision, rate, &tally.loglik, scored)
    e = only(positive(p), e)
    for i in range(n):
        k[i] = u[i] * precision
        belief[i] += k[i] * (p * e)
    joseph(P, h, u, k, p, p * r + (1.0 - p) * (S + e * e), z)
    p = where(use, p, splat(1))
    return where(hit, whole, p) if any_lane(hit) else p


cdef inline Tally weigh_sensors(
    Work* w, const System* S, vec* belief, const vec* y, const vec* late, const vec* rate,
    vec* trust, bint scored, Shape z
) noexcept nogil:
    """Correct by all sensors, the `late` ones last. trust <- each one's probability."""
    cdef idx i, j, last, n = z.n, m = z.m
    cdef bint correlated = m > 1 and w.s.correlated
    cdef const vec* R = S.R
    cdef vec* H = w.spare_gains
    cdef vec* l = H + m * n
    cdef vec p
    cdef mask turn, sound
    cdef Tally tally
    tally.accepted = tally.rejected = tally.diffuse = tally.loglik = splat(0)
    if correlated:
        copy(H, S.H.v, m * n)
        copy(w.eliminated, R, m * m)
        copy(w.decorrelated, y, m)
        R, y = w.eliminated, w.decorrelated
    fill(trust, m, 1)
    for last in range(1 if m == 1 else 2):
        for j in range(m):
            turn = present(y[j])
            if m > 1:
                turn = turn & equal(late[j], splat(last))
                if not any_lane(turn):
                    continue
            p = weigh_sensor(
                w, belief, full_row(H + j * n, n) if correlated else row_of(&S.H, j, z),
                R[j * m + j], y[j], turn, rate[j], &tally, scored, z
            )
            trust[j] = where(turn, p, trust[j])
            sound = turn & at_most(splat(0.5), p)
            tally.accepted += flag(sound)
            tally.rejected += flag(turn & ~sound)
            if correlated:
                eliminate(w.eliminated, H, l, j, 0, sound, n, m)
                for i in range(m):
                    if i != j:
                        w.decorrelated[i] -= l[i * m] * only(sound, y[j])
    return tally


cdef Tally any_weigh(
    Work* w, const System* S, vec* belief, const vec* y, const vec* late, const vec* rate,
    vec* trust
) noexcept nogil:
    if w.s.n == 2 and w.s.m == 1:
        return weigh_sensors(w, S, belief, y, late, rate, trust, False, shape_of(2, 1, True, False))
    return weigh_sensors(w, S, belief, y, late, rate, trust, w.s.m > 2, any_shape(w))


cdef void ask_majority(
    Work* w, Group* g, const vec* y, const vec* rate, vec* trust, Tally* tally
) noexcept nogil:
    """A wild sensor that went first may have outvoted the rest: try with it last."""
    cdef idx j, n = w.s.n, m = w.s.m
    cdef vec* late = w.residual
    cdef vec* second = w.e
    for j in range(m):
        late[j] = flag(at_most(splat(0.5), trust[j]))
    copy_belief(w.spare_belief, w.other_belief, n)
    cdef Tally other = any_weigh(w, g.system, w.spare_belief, y, late, rate, second)
    cdef mask better = less(tally.accepted, tally.rejected) & less(tally.accepted, other.accepted)
    adopt(better, g.state, w.spare_belief, n)
    copy_where(better, trust, second, m)
    copy_where(better, <vec*>tally, <vec*>&other, 4)


cdef void move_onto(
    vec* belief, Row h, vec y, const vec* direction, vec variance, mask lanes, idx n
) noexcept nogil:
    """Move the mean along a direction with h direction = 1 until it reads y; add `variance`."""
    cdef idx _twice, i, j
    cdef vec e
    for _twice in range(2):  # The first move loses y to rounding if the mean is absurd.
        e = only(lanes, y - row_dot(h, belief))
        for i in range(n):
            belief[i] += direction[i] * e
    for i in range(n):
        if any_lane(positive(vabs(direction[i]))):
            for j in range(n):
                cov_of(belief, n)[i * n + j] += only(lanes, variance * direction[i] * direction[j])


cdef inline vec sensor_variance(Work* w, const System* S, const vec* belief, idx j) noexcept nogil:
    cdef Row h = row_of(&S.H, j, any_shape(w))
    return variance_along(cov_of(belief, w.s.n), h, w.u, any_shape(w)) + S.R[j * w.s.m + j]


cdef void widen(
    Work* w, Group* g, Memory M, vec* trial, const vec* y, const vec* trust, mask start,
    vec* late, vec* restarted
) noexcept nogil:
    """Let `trial` believe the rejected sensors. Later attempts forget more of the state."""
    cdef idx i, j, n = w.s.n, m = w.s.m
    cdef const System* S = g.system
    cdef vec* direction = w.dx
    cdef vec attempt = M.counter[ATTEMPTS], lowest = splat(1)
    cdef vec turn = attempt - 4.0 * ((0.25 * attempt - 0.375 + ROUND) - ROUND)  # modulo 4
    cdef mask even = equal(turn, splat(0)) | equal(turn, splat(2))
    cdef mask young = less(M.counter[SUPPORT], splat(n + 1))
    cdef mask late_try = less(splat(1), attempt)
    cdef mask anew = start & ((young & even) | (late_try & equal(turn, splat(1))))
    cdef mask seed, shift, uncertain
    for j in range(m):
        lowest = where(less(trust[j], splat(0.5)), vmin(M.rate[j], lowest), lowest)
    fill(restarted, n, 0)
    for j in range(m):
        # A sensor that has long been wild is no evidence of a change.
        seed = start & less(trust[j], splat(0.5)) & less(M.rate[j], lowest + 0.1)
        late[j] = flag(~seed)
        i = <idx>table(w, SHIFTS)[j]
        shift = no_lane()
        if i >= 0:
            shift = seed & ~anew & ~(late_try & even) & positive(vabs(S.H.v[j * n + i]))
            shift = shift & positive(cov_of(trial, n)[i * n + i])
        if any_lane(shift):
            fill(direction, n, 0)
            direction[i] = reciprocal(shift, S.H.v[j * n + i])
            move_onto(
                trial, row_of(&S.H, j, any_shape(w)), y[j], direction,
                1e6 * sensor_variance(w, S, trial, j), shift, n
            )
            restarted[i] = vmax(restarted[i], only(shift, splat(0.5)))
        if any_lane(seed & ~shift):
            for i in range(n):
                uncertain = seed & ~shift & positive(cov_of(trial, n)[i * n + i])
                if not table(w, DRIFTS)[j * n + i]:
                    uncertain = uncertain & anew
                restarted[i] = vmax(restarted[i], flag(uncertain))
    for i in range(n):
        direction[i] = flag(equal(restarted[i], splat(1)))
        trial[i] = where(positive(direction[i]) & young, splat(0), trial[i])
    forget(trial, direction, n)


cdef void follow_shadow(
    Work* w, Group* g, const vec* before, const vec* y, vec* trust, Tally main, mask idle,
    idx s, idx t
) noexcept nogil:
    """Step, restart or promote the shadow."""
    cdef idx i, j, n = w.s.n, m = w.s.m
    cdef Memory M = memory_in(g.state, n, m)
    cdef vec* count = M.counter
    cdef vec* its_trust = w.rule_vectors
    cdef vec* new_trust = its_trust + m
    cdef vec* values = new_trust + m
    cdef vec* late = values + m
    cdef vec* restarted = late + m
    cdef vec now = splat(w.s.origin + t)
    cdef mask troubled = positive(main.rejected)
    cdef mask alive = positive(count[EXPLAINED]) & (troubled | idle)
    cdef Tally tally
    fill(its_trust, m, 1)
    if any_lane(alive):
        if is_wide(M.shadow, n) and not any_lane(alive & positive(M.shadow[n])):
            M.shadow[n] = splat(0)
        any_predict(w, g.system, g.c, M.shadow)
        for j in range(m):
            values[j] = where(alive, y[j], splat(NAN))
        tally = any_weigh(w, g.system, M.shadow, values, M.late, M.rate, its_trust)
        alive = alive & (idle | less(main.accepted, tally.accepted))
        count[SHARP] += flag(troubled & ~positive(tally.diffuse))
    count[EXPLAINED] = only(alive, count[EXPLAINED] + flag(troubled))
    count[ATTEMPTS] = only(at_most(main.rejected, count[REJECTED]), count[ATTEMPTS])
    count[BEGAN] = where(positive(count[ATTEMPTS]), count[BEGAN], now)

    cdef mask start = troubled & ~alive
    if any_lane(start):
        copy_belief(w.spare_belief, before, n)
        widen(w, g, M, w.spare_belief, y, trust, start, late, restarted)
        for j in range(m):
            values[j] = where(start, y[j], splat(NAN))
        tally = any_weigh(w, g.system, w.spare_belief, values, late, M.rate, new_trust)
        count[ATTEMPTS] += flag(start)
        start = start & less(main.accepted, tally.accepted)
        adopt(start, M.shadow, w.spare_belief, n)
        copy_where(start, its_trust, new_trust, m)
        copy_where(start, M.restarted, restarted, n)
        count[EXPLAINED] = where(start, splat(1), count[EXPLAINED])
        count[STARTED] = where(start, now, count[STARTED])
        count[SHARP] = where(start, 2.0 * flag(~positive(tally.diffuse)), count[SHARP])
    for j in range(m):
        M.late[j] = where(present(y[j]), flag(less(its_trust[j], splat(0.5))), M.late[j])

    cdef mask promoted = at_most(splat(w.s.constant), count[EXPLAINED])
    promoted = promoted & at_most(splat(min(2.0, w.s.constant - 1)), count[SHARP])
    if any_lane(promoted):
        adopt(promoted, g.state, M.shadow, n)
        copy_where(promoted, trust, its_trust, m)
        count[SUPPORT] += only(promoted, count[SHARP])
        count[EXPLAINED] = only(~promoted, count[EXPLAINED])
        count[ATTEMPTS] = only(~promoted, count[ATTEMPTS])
        for i in range(3 * w.s.period):
            M.phases[i] = only(~(promoted & equal(M.restarted[n - 1], splat(1))), M.phases[i])
        if given(w, RESTART):
            cell(w, g, RESTART, s)[0] = only(promoted, now + 1.0 - count[STARTED])
            cell(w, g, RESTART, s)[1] = only(
                promoted, now + 1.0 - vmin(count[BEGAN], count[STARTED])
            )
            for i in range(n):
                cell(w, g, RESTARTED, s)[i] = only(promoted, M.restarted[i])


cdef void watch_season(Work* w, Group* g, const vec* y, vec* trust, idx t) noexcept nogil:
    """Free a phase of the season that is rejected, by the same amount, period after period.

    One bad value among the first can cause that, and no shadow would see a run to explain.
    """
    cdef idx i, n = w.s.n
    cdef Memory M = memory_in(g.state, n, 1)
    cdef vec* phase = M.phases + 3 * ((w.s.origin + t) % w.s.period)
    cdef mask rejected = less(trust[0], splat(0.5))
    cdef mask sound = present(y[0]) & ~rejected
    phase[2] = vmin(phase[2] + flag(sound), splat(2 * w.s.constant - 1))
    phase[1] = only(~sound, phase[1])
    if not any_lane(rejected):
        return
    cdef Row h = row_of(&g.system.H, 0, any_shape(w))
    cdef vec e = y[0] - row_dot(h, g.state), S = sensor_variance(w, g.system, g.state, 0)
    cdef mask again = less(vabs(e - phase[0]), 4.0 * vsqrt(S) + 0.1 * vabs(e))
    phase[1] = where(rejected, only(again, phase[1]) + 1.0, phase[1])
    phase[0] = where(rejected, e, phase[0])
    cdef mask freed = rejected & less(vmax(phase[2], splat(1)), phase[1])
    if not any_lane(freed):
        return
    for i in range(n):
        w.dx[i] = splat(table(w, IMPULSE)[i])
    move_onto(g.state, h, y[0], w.dx, 1e6 * S, freed, n)
    w.e[0] = where(freed, y[0], splat(NAN))
    any_weigh(w, g.system, g.state, w.e, M.late, M.rate, w.residual)
    trust[0] = where(freed, w.residual[0], trust[0])
    phase[2] = where(freed, phase[1], phase[2])
    phase[1] = only(~freed, phase[1])
    M.counter[EXPLAINED] = only(~freed, M.counter[EXPLAINED])


cdef inline Verdict mixture_correction(
    Work* w, Group* g, const vec* y, idx s, idx t, Shape z
) noexcept nogil:
    cdef idx j, n = z.n, m = z.m
    cdef Memory M = memory_in(g.state, n, m)
    cdef vec* count = M.counter
    cdef vec* trust = cell(w, g, TRUST, s)
    cdef vec* late = w.dx + n
    cdef const vec* before = g.state  # With one sensor, a rejection leaves the belief as it was.
    cdef vec lowest = M.rate[0], total = splat(0), sensors = splat(0)
    cdef mask seen, idle = no_lane()
    cdef Tally retried
    cdef Verdict v
    if m > 1:
        copy_belief(w.other_belief, g.state, n)
        before = w.other_belief
        for j in range(1, m):
            lowest = vmin(lowest, M.rate[j])
        for j in range(m):
            late[j] = flag(positive(M.rejected[j]) | less(lowest + 0.05, M.rate[j]))
    cdef Tally tally = weigh_sensors(
        w, g.system, g.state, y, late, M.rate, trust, given(w, LOGLIK), z
    )
    if m > 2 and any_lane(less(tally.accepted, tally.rejected)):
        retried = tally
        ask_majority(w, g, y, M.rate, trust, &retried)
        tally = retried
    g.loglik += tally.loglik

    for j in range(m):
        idle = idle | (positive(M.rejected[j]) & ~present(y[j]))
    cdef mask troubled = positive(tally.rejected)
    idle = idle & ~troubled
    if given(w, RESTART):
        fill(cell(w, g, RESTART, s), 2, 0)
        fill(cell(w, g, RESTARTED, s), n, 0)
    if any_lane(troubled | (idle & positive(count[EXPLAINED]))):
        follow_shadow(w, g, before, y, trust, tally, idle, s, t)
    else:
        count[EXPLAINED] = splat(0)
    if m == 1 and n > 1 and w.s.period:
        watch_season(w, g, y, trust, t)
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
