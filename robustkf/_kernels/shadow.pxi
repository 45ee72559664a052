# Mixture's way out of a lock-out: a shadow filter that believes the rejected values.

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


cdef void take_over(
    Work* w, Group* g, Memory M, mask promoted, mask back, idx s, vec now
) noexcept nogil:
    """Exchange the filter and its shadow: after a lasting change, or `back` after a long burst.

    RESTART gets the steps that the shadow has run (-1 for going back) and those of the whole
    run of rejections.
    """
    cdef idx i, n = w.s.n
    cdef vec* count = M.counter
    cdef mask lanes = promoted | back
    copy_belief(w.spare_belief, g.state, n)
    adopt(lanes, g.state, M.shadow, n)
    adopt(lanes, M.shadow, w.spare_belief, n)
    count[SUPPORT] += only(promoted, count[SHARP])
    count[PROBATION] = where(lanes, only(promoted, splat(w.s.constant)), count[PROBATION])
    count[EXPLAINED] = only(~lanes, count[EXPLAINED])
    count[ATTEMPTS] = only(~lanes, count[ATTEMPTS])
    for i in range(3 * w.s.period):
        M.phases[i] = only(~(promoted & equal(M.restarted[n - 1], splat(1))), M.phases[i])
    if given(w, RESTART):
        cell(w, g, RESTART, s)[0] = where(promoted, now + 1.0 - count[STARTED], -flag(back))
        cell(w, g, RESTART, s)[1] = where(
            promoted, now + 1.0 - vmin(count[BEGAN], count[STARTED]), flag(back)
        )
        for i in range(n):
            cell(w, g, RESTARTED, s)[i] = only(lanes, M.restarted[i])


cdef void follow_shadow(
    Work* w, Group* g, const vec* before, const vec* y, vec* trust, Tally main, mask idle,
    idx s, idx t
) noexcept nogil:
    """Step, restart or promote the shadow."""
    cdef idx j, n = w.s.n, m = w.s.m
    cdef Memory M = memory_in(g.state, n, m)
    cdef vec* count = M.counter
    cdef vec* its_trust = w.rule_vectors
    cdef vec* new_trust = its_trust + m
    cdef vec* values = new_trust + m
    cdef vec* late = values + m
    cdef vec* restarted = late + m
    cdef vec now = splat(w.s.origin + t)
    cdef mask troubled = positive(main.rejected)
    cdef mask probation = positive(count[PROBATION]), back = no_lane()
    cdef mask alive = (positive(count[EXPLAINED]) & (troubled | idle)) | probation
    cdef Tally tally
    fill(its_trust, m, 1)
    if any_lane(alive):
        if is_wide(M.shadow, n) and not any_lane(alive & positive(M.shadow[n])):
            M.shadow[n] = splat(0)
        any_predict(w, g.system, g.c, M.shadow)
        for j in range(m):
            values[j] = where(alive, y[j], splat(NAN))
        tally = any_weigh(w, g.system, M.shadow, values, M.late, M.rate, its_trust)
        alive = alive & (idle | less(main.accepted, tally.accepted) | (probation & ~troubled))
        back = alive & probation & troubled
        count[PROBATION] = only(alive & probation, count[PROBATION] - 1.0)
        count[SHARP] += flag(troubled & ~positive(tally.diffuse))
    count[EXPLAINED] = only(alive & ~probation, count[EXPLAINED] + flag(troubled))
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
    if any_lane(promoted | back):
        copy_where(promoted | back, trust, its_trust, m)
        take_over(w, g, M, promoted, back, s, now)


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
