# Mixture's way out of a lock-out: a shadow filter that believes the rejected values.

cdef void move_onto(
    Mixture* M, Step* step, Belief belief, Row h, vec y, vec r, vec* direction, mask lanes
) noexcept nogil:
    """Correct by y as if the state were diffuse along `direction`, for which h direction = 1."""
    cdef idx _twice, i, n = step.model.H.columns
    cdef vec e
    for i in range(n):
        direction[i] = only(lanes, direction[i])
    for _twice in range(2):  # The first move loses y to rounding if the mean is absurd.
        e = only(lanes, y - row_dot(h, belief.mean))
        for i in range(n):
            belief.mean[i] += direction[i] * e
    variance_along(belief.cov, h, M.cross, any_shape(n, 0))
    joseph(belief.cov, h, M.cross, direction, splat(1), r, any_shape(n, 0))


cdef inline vec lowest_rate(const Mixture* M, const vec* trust, idx m) noexcept nogil:
    """The outlier rate of the most reliable of the rejected sensors."""
    cdef idx j
    cdef vec lowest = splat(1)
    for j in range(m):
        lowest = where(less(trust[j], splat(0.5)), vmin(M.rate[j], lowest), lowest)
    return lowest


cdef vec widen(
    Mixture* M, Step* step, Belief trial, vec* y, const vec* trust, mask start,
    vec* late, vec* restarted
) noexcept nogil:
    """Let `trial` believe the rejected sensors. Later attempts forget more of the state.

    The values that this uses up become NaN; returns how many they are.
    """
    cdef idx i, j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec* direction = M.direction
    cdef vec attempt = M.counter[ATTEMPTS], used = splat(0)
    cdef vec lowest = lowest_rate(M, trust, m)
    cdef vec turn = attempt - 4.0 * ((0.25 * attempt - 0.375 + ROUND) - ROUND)  # modulo 4
    cdef mask even = equal(turn, splat(0)) | equal(turn, splat(2))
    cdef mask young = less(M.counter[SUPPORT], splat(n + 1))
    cdef mask late_try = less(splat(1), attempt)
    cdef mask anew = start & ((young & even) | (late_try & equal(turn, splat(1))))
    cdef mask seed, shift, first, uncertain
    fill(restarted, n, 0)
    for j in range(m):
        # A sensor that has long been wild is no evidence of a change.
        seed = start & less(trust[j], splat(0.5)) & less(M.rate[j], lowest + 0.1)
        late[j] = flag(~seed)
        i = <idx>M.shifts[j]
        shift = no_lane()
        if i >= 0:
            shift = seed & ~anew & ~(late_try & even) & positive(vabs(step.model.H.v[j * n + i]))
            shift = shift & positive(trial.cov[i * n + i])
        if any_lane(shift):
            first = shift & ~positive(restarted[i])
            fill(direction, n, 0)
            direction[i] = reciprocal(first, step.model.H.v[j * n + i])
            move_onto(
                M, step, trial, row_of(
                    &step.model.H, j, any_shape(n, 0)
                ), y[j], step.model.R[j * m + j], direction, first
            )
            restarted[i] = where(first, splat(0.5), restarted[i])
            y[j], used = where(first, splat(NAN), y[j]), used + flag(first)
        if any_lane(seed & ~shift):
            for i in range(n):
                uncertain = seed & ~shift & positive(trial.cov[i * n + i])
                if not M.drifts[j * n + i]:
                    uncertain = uncertain & anew
                restarted[i] = vmax(restarted[i], flag(uncertain))
    for i in range(n):
        direction[i] = flag(equal(restarted[i], splat(1)))
        trial.mean[i] = where(positive(direction[i]) & young, splat(0), trial.mean[i])
    forget(trial, direction, n)
    return used


cdef void take_over(
    Mixture* M, Step* step, mask promoted, mask back, vec now
) noexcept nogil:
    """Exchange the filter and its shadow: after a lasting change, or `back` after a long burst.

    RESTART gets the steps that the shadow has run (-1 for going back) and those of the whole
    run of rejections.
    """
    cdef idx i, n = step.model.H.columns
    cdef vec* count = M.counter
    cdef mask lanes = promoted | back
    copy_belief(M.spare, step.belief, n)
    adopt(lanes, step.belief, M.shadow, n)
    adopt(lanes, M.shadow, M.spare, n)
    count[SUPPORT] += only(promoted, count[SHARP])
    count[PROBATION] = where(lanes, only(promoted, splat(M.patience)), count[PROBATION])
    count[EXPLAINED] = only(~lanes, count[EXPLAINED])
    count[ATTEMPTS] = only(~lanes, count[ATTEMPTS])
    for i in range(3 * M.period):
        M.phases[i] = only(~(promoted & equal(M.restarted[n - 1], splat(1))), M.phases[i])
    M.restart[0] = where(promoted, now + 1.0 - count[STARTED], -flag(back))
    M.restart[1] = where(
        promoted, now + 1.0 - vmin(count[BEGAN], count[STARTED]), flag(back)
    )
    for i in range(n):
        M.restart_states[i] = only(lanes, M.restarted[i])


cdef void follow_shadow(
    Mixture* M, Step* step, Belief before, const vec* y, vec* trust, Tally main, mask idle
) noexcept nogil:
    """Step, restart or promote the shadow."""
    cdef idx j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec* count = M.counter
    cdef vec* its_trust = M.shadow_trust
    cdef vec* new_trust = M.new_trust
    cdef vec* values = M.values
    cdef vec* late = M.new_order
    cdef vec* restarted = M.new_restarted
    cdef vec used, now = splat(step.time)
    cdef mask troubled = positive(main.rejected)
    cdef mask probation = positive(count[PROBATION]), back = no_lane()
    cdef mask alive = (positive(count[EXPLAINED]) & (troubled | idle)) | probation
    cdef Tally tally
    fill(its_trust, m, 1)
    if any_lane(alive):
        if is_wide(M.shadow) and not any_lane(alive & positive(M.shadow.wide[0])):
            M.shadow.wide[0] = splat(0)
        any_predict(M.shadow, step.model, step.scratch)
        for j in range(m):
            values[j] = where(alive, y[j], splat(NAN))
        tally = any_weigh(M, step, M.shadow, values, M.late, M.rate, its_trust)
        alive = alive & (idle | less(main.accepted, tally.accepted) | (probation & ~troubled))
        back = alive & probation & troubled
        count[PROBATION] = only(alive & probation, count[PROBATION] - 1.0)
        count[SHARP] += flag(troubled & ~positive(tally.diffuse))
    count[EXPLAINED] = only(alive & ~probation, count[EXPLAINED] + flag(troubled))
    count[ATTEMPTS] = only(at_most(main.rejected, count[REJECTED]), count[ATTEMPTS])
    count[BEGAN] = where(positive(count[ATTEMPTS]), count[BEGAN], now)

    cdef mask start = troubled & ~alive
    if any_lane(start):
        copy_belief(M.spare, before, n)
        for j in range(m):
            values[j] = where(start, y[j], splat(NAN))
        used = widen(M, step, M.spare, values, trust, start, late, restarted)
        tally.accepted, tally.diffuse, new_trust[0] = splat(0), splat(0), splat(1)
        if m > 1 or any_lane(present(values[0])):
            tally = any_weigh(M, step, M.spare, values, late, M.rate, new_trust)
        count[ATTEMPTS] += flag(start)
        start = start & less(main.accepted, used + tally.accepted)
        adopt(start, M.shadow, M.spare, n)
        copy_where(start, its_trust, new_trust, m)
        copy_where(start, M.restarted, restarted, n)
        count[EXPLAINED] = where(start, splat(1), count[EXPLAINED])
        count[STARTED] = where(start, now, count[STARTED])
        count[SHARP] = where(start, 2.0 * flag(~positive(tally.diffuse)), count[SHARP])
    for j in range(m):
        M.late[j] = where(present(y[j]), flag(less(its_trust[j], splat(0.5))), M.late[j])

    # Where outliers were common even before this run, so are runs of them: wait a step longer.
    cdef mask common = less(0.09 + 0.009 * (now - count[BEGAN]), lowest_rate(M, trust, m))
    cdef mask promoted = at_most(M.patience + flag(common), count[EXPLAINED])
    promoted = promoted & at_most(splat(min(2.0, M.patience - 1)), count[SHARP])
    if any_lane(promoted | back):
        copy_where(promoted | back, trust, its_trust, m)
        take_over(M, step, promoted, back, now)


cdef void watch_season(Mixture* M, Step* step, const vec* y, vec* trust) noexcept nogil:
    """Free a phase of the season that is rejected, by the same amount, period after period.

    One bad value among the first can cause that, and no shadow would see a run to explain.
    """
    cdef idx i, n = step.model.H.columns
    cdef vec* phase = M.phases + 3 * ((step.time) % M.period)
    cdef mask rejected = less(trust[0], splat(0.5))
    cdef mask sound = present(y[0]) & ~rejected
    phase[2] = vmin(phase[2] + flag(sound), splat(2 * M.patience - 1))
    phase[1] = only(~sound, phase[1])
    if not any_lane(rejected):
        return
    cdef Row h = row_of(&step.model.H, 0, any_shape(n, 0))
    cdef vec e = y[0] - row_dot(h, step.belief.mean)
    cdef vec S = variance_along(step.belief.cov, h, M.cross, any_shape(n, 0)) + step.model.R[0]
    cdef mask again = less(vabs(e - phase[0]), 4.0 * vsqrt(S) + 0.1 * vabs(e))
    phase[1] = where(rejected, only(again, phase[1]) + 1.0, phase[1])
    phase[0] = where(rejected, e, phase[0])
    cdef mask freed = rejected & less(vmax(phase[2], splat(1)), phase[1])
    if not any_lane(freed):
        return
    for i in range(n):
        M.direction[i] = splat(M.impulse[i])
    move_onto(M, step, step.belief, h, y[0], step.model.R[0], M.direction, freed)
    trust[0] = where(freed, splat(1), trust[0])
    phase[2] = where(freed, splat(1), phase[2])
    phase[1] = only(~freed, phase[1])
    M.counter[EXPLAINED] = only(~freed, M.counter[EXPLAINED])
