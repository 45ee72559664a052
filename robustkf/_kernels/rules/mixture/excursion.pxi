# Needs common.pxi, rules/mixture/curved.pxi, rules/mixture/departure.pxi,
# rules/mixture/suspects.pxi, rules/mixture/types.pxi, rules/mixture/weigh.pxi.
#
# After a surprise there are two beliefs: home, which took it for an outlier, and away, which took
# it for a jump. Each later value sides with one of them. The filter reports away once that has
# lasted `patience` values, or sooner if this series' excursions have mostly gone on.

cdef struct Course:
    # What one step's values say of the excursion.
    mask idle  # nothing, since the beliefs agree on the sensors that are present
    mask merged  # the beliefs have met on away's side
    mask back  # they side with home
    mask passed  # they side with away, which foresaw them
    mask lost  # they fit neither
    vec share  # where they lie, from 0 at home to 1 at away


cdef inline void foresee(Mixture* M, Step* step, Shape shape) noexcept nogil:
    """Before the correction: predict the other belief's mean, and compare the two."""
    cdef idx i, n = shape.n
    cdef vec local[SMALL]
    cdef vec* apart = &local[0] if shape.fixed else M.direction
    predict_mean(M.other.mean, &step.model.F, step.model.c, step.scratch, shape)
    innovate(&step.model.H, step.belief.mean, step.y, M.innovation, shape)
    for i in range(n):
        apart[i] = M.other.mean[i] - step.belief.mean[i]
    product(&step.model.H, shape.m, apart, M.gap, shape)
    cdef vec far = (M.tuning.full_size * M.tuning.full_size) * M.scale.judged
    cdef mask distant = no_lane()
    for i in range(n):
        distant = distant | less(
            far * step.belief.cov[i * n + i], M.restarted[i] * apart[i] * apart[i]
        )
    M.distant[0] = flag(distant)
    # Home's variance grows while it waits. That must not make it take a value on away's side.
    cdef mask waits = positive(M.excursion.age) & ~positive(M.excursion.ahead)
    for i in range(shape.m):
        M.run[i] = only(
            waits & less(vabs(M.innovation[i] - M.gap[i]), M.tuning.alike * vabs(M.innovation[i])),
            M.tuning.run * M.excursion.weight * M.disputed[i]
        )


cdef inline Course first_look(Mixture* M, Step* step, const Tally* main, idx m) noexcept nogil:
    """What can be told without the other belief's covariance: mostly, that a spike is over."""
    cdef idx j
    cdef const Excursion* X = M.excursion
    cdef mask alive = positive(X.age), ahead = positive(X.ahead), asked = no_lane()
    cdef vec share, weight, apart = splat(0), total = splat(0)
    cdef Course course
    for j in range(m):
        asked = asked | (present(step.y[j]) & positive(M.disputed[j]))
        weight = only(present(step.y[j]), vmin(M.precision[j] * M.gap[j] * M.gap[j], splat(1e300)))
        share = M.innovation[j] * reciprocal(positive(weight), M.gap[j])
        share = vmax(vmin(where(ahead, 1.0 - share, share), splat(1)), splat(-1))
        apart, total = apart + weight, total + weight * share
    course.share = share if m == 1 else total * reciprocal(positive(apart), apart)
    cdef mask agree = less(apart, M.tuning.merge * M.scale.judged)
    # A regressor near 0 can hide a jump of its coefficient.
    cdef mask hidden = positive(M.distant[0]) & less(apart, 4 * M.tuning.merge * M.scale.judged)
    course.idle = alive & ((agree & ~asked) | hidden | positive(main.diffuse))
    alive = alive & ~course.idle
    course.merged = alive & positive(X.passed) & agree
    course.back = alive & ~course.merged & ~ahead & ~positive(main.rejected)
    course.back = course.back & less(course.share, splat(0.5))
    course.passed = course.lost = no_lane()
    return course


cdef void second_look(
    Mixture* M, Step* step, mask lanes, const Tally* main, Course* course
) noexcept nogil:
    """Take the other belief through the step in these lanes, and see which explains more."""
    cdef idx j, n = step.model.H.columns, m = step.model.H.rows
    cdef mask rejects, near, ahead = positive(M.excursion.ahead), fails = no_lane()
    if not any_lane(lanes & positive(M.other.wide[0])):
        M.other.wide[0] = splat(0)
    if n == 2:
        predict_cov(M.other, step.model, NULL, step.scratch, Shape(2, 0, True, False))
    else:
        predict_cov(M.other, step.model, NULL, step.scratch, any_shape(n, m))
    for j in range(m):
        M.values[j] = where(lanes, step.y[j], splat(NAN))
    cdef Tally other = any_weigh(
        M, step, M.other, M.values, M.other_rejected, M.other_trust, False, False
    )
    for j in range(m):
        rejects = positive(M.disputed[j])
        rejects = rejects & less(where(ahead, M.trust[j], M.other_trust[j]), splat(0.5))
        # A miss that is small beside the jump still speaks for the jump.
        near = rejects & ~ahead & less(M.trust[j], splat(0.5)) & less(
            vabs(M.innovation[j] - M.gap[j]), M.tuning.near * vabs(M.innovation[j])
        )
        fails, other.accepted = fails | (rejects & ~near), other.accepted + flag(near)
    cdef vec lead = where(ahead, main.accepted - other.accepted, other.accepted - main.accepted)
    cdef mask untested = ~ahead & positive(other.diffuse)
    cdef mask tie = lanes & ~course.idle & equal(lead, splat(0))
    cdef mask homeward = less(course.share, splat(0.5)) | untested
    homeward = homeward | (~ahead & positive(main.rejected))
    course.back = course.back | (lanes & less(lead, splat(0))) | (tie & ~fails & homeward)
    course.lost = tie & fails
    course.passed = lanes & ~(course.idle | course.back | course.lost | untested)


cdef inline void keep_record(Mixture* M, const Course* course) noexcept nogil:
    """Count how far this value went with away. A change that lasts does so at all later ages."""
    cdef idx k
    cdef const Excursion* X = M.excursion
    cdef Record* record = M.record
    cdef mask counts = positive(X.age) & ~course.idle & less(X.age, splat(M.patience))
    cdef mask ends = course.back | (course.lost & positive(X.ahead))
    cdef mask lasted = course.merged | (~ends & equal(X.age, splat(M.patience - 1)))
    cdef vec weight, share = where(course.merged | course.passed, splat(1), course.share)
    cdef mask now
    for k in range(3):
        now = equal(X.age, splat(k + 1)) if k < 2 else less(splat(2), X.age) & (ends | lasted)
        weight = only(counts & (now | (lasted & less(X.age, splat(k + 1)))), X.weight)
        record.stayed[k] += weight * (share - record.stayed[k] * (1 / M.tuning.memory))
        record.seen[k] += weight * (1.0 - record.seen[k] * (1 / M.tuning.memory))
    now = counts & course.back & less(X.age, splat(3))
    now = now & less(X.size, M.tuning.reach * M.tuning.reach * record.reach)
    record.reach = where(now, M.tuning.shrink * record.reach, record.reach)
    now = counts & (lasted | course.lost) & positive(share)
    record.reach = vmax(record.reach, only(now, X.size * share * share))


cdef inline mask due(const Mixture* M) noexcept nogil:
    """The lanes in which away should now be reported."""
    cdef const Excursion* X = M.excursion
    cdef const Record* record = M.record
    cdef const Tuning* T = &M.tuning
    cdef mask sooner = less(record.seen[2] + T.prior_events, 2.0 * record.stayed[2])
    if any_lane(sooner):
        sooner = sooner & (
            less(splat(2), X.age) | (
                less(record.seen[1] + T.prior_events, 2.0 * record.stayed[1])
                & less(X.size, T.reach * T.reach * record.reach)
            )
        )
        # What may be chance is no jump, unless the jumps are about as small.
        sooner = sooner & (
            less(splat(T.quarrel * T.quarrel), X.weight * (T.full_size * T.full_size))
            | less(record.reach, X.size * T.gross)
        )
        # A first value has passed no test: that takes more evidence.
        sooner = sooner & (positive(X.passed) | (
            equal(X.age, splat(1))
            & less(record.seen[0] + 2 * T.prior_events, 2.0 * record.stayed[0])
        ))
    cdef mask lasted = at_most(splat(M.patience), X.age)
    lasted = lasted & at_most(splat(min(2.0, M.patience - 1)), X.passed)
    return positive(X.age) & ~positive(X.ahead) & (lasted | sooner)


cdef void exchange(Mixture* M, Step* step, mask lanes) noexcept nogil:
    """Report the other belief from now on."""
    cdef idx j, n = step.model.H.columns
    cdef vec trust
    copy_belief(M.spare, step.belief, n)
    adopt(lanes, step.belief, M.other, n)
    adopt(lanes, M.other, M.spare, n)
    for j in range(step.model.H.rows):
        trust, M.trust[j] = M.trust[j], where(lanes, M.other_trust[j], M.trust[j])
        M.other_trust[j] = where(lanes, trust, M.other_trust[j])
    release_suspects(&M.suspects, lanes, n)


cdef void turn(Mixture* M, Step* step, mask lanes, vec first) noexcept nogil:
    """Tell the smoother of a turn, by `first` and the steps since the excursion began.

    `first` is the steps since away's jump; or, for a turn back, minus the excursion's age.
    """
    M.turn[0], M.marked = where(lanes, first, M.turn[0]), True
    M.turn[1] = where(lanes, (step.time + 1.0) - M.excursion.began, M.turn[1])
    copy_where(lanes, M.turned, M.restarted, step.model.H.columns)


cdef inline mask follow(
    Mixture* M, Step* step, const Tally* main, bint foreseen, Shape shape
) noexcept nogil:
    """Carry on, end or begin an excursion. Returns the lanes where no belief fits any value."""
    cdef idx j, m = shape.m
    cdef Excursion* X = M.excursion
    cdef Course course
    cdef mask lanes, ahead, ended, again = no_lane(), lost = no_lane()
    cdef mask troubled = positive(main.rejected) & ~positive(main.quarrels)
    cdef vec now = splat(step.time)
    if foreseen:
        fill(M.run, m, 0)
        course, ahead = first_look(M, step, main, m), positive(X.ahead)
        lanes = positive(X.age) & ~course.back & ~course.merged
        if any_lane(lanes):
            if not shape.fixed:
                pay(M, step)
            second_look(M, step, lanes, main, &course)
        if M.learns:
            keep_record(M, &course)
        if any_lane(ahead & course.back):
            turn(M, step, ahead & course.back, -X.age)
            exchange(M, step, ahead & course.back)
            troubled = troubled & ~(ahead & course.back)
        X.passed = only(~course.lost, X.passed + flag(course.passed))
        ended = course.back | course.merged | positive(main.quarrels)
        ended = ended | (ahead & (course.lost | at_most(splat(2 * M.patience), X.passed)))
        X.stale = only(course.idle & troubled, X.stale + 1.0)
        ended = ended | at_most(splat(M.patience if m > 1 else 1), X.stale)
        X.age = only(positive(X.age) & ~ended, X.age + flag(~course.idle))
        X.ahead = only(~ended, X.ahead)
        lost, again = course.lost & ~positive(main.accepted), course.lost & ~ended
        if m == 1:  # Where outliers are common, so are runs of them.
            lost = lost & less(M.rate[0], M.tuning.common * (X.tries + 1.0))

    lanes = troubled & ~positive(X.age)
    if any_lane(lanes | again):
        X.tries = only(~lanes, X.tries + flag(again))
        if m == 1 and not (any_lane(again) or is_wide(M.other) or is_wide(step.belief)):
            set_out_quickly(M, step, lanes, shape)
        else:  # Every other try forgets more than the level.
            ended = lanes | again
            ended = ended & ~set_out(M, step, ended, again & is_odd(X.tries), main)
            lanes, X.age = lanes & ~ended, only(~ended, X.age)
        X.age, X.passed = where(lanes, splat(1), X.age), only(~lanes, X.passed)
        X.began, X.started = where(lanes, now, X.began), where(lanes | again, now, X.started)
        X.size = where(lanes, vmin(main.size, splat(1e300)), X.size)
        now = X.size / (M.scale.judged * M.tuning.full_size * M.tuning.full_size)
        X.weight = where(lanes, vmin(now, splat(1)), X.weight)

    lanes = troubled & due(M)  # While home takes the values, there is no call to leave it.
    if any_lane(lanes):
        turn(M, step, lanes, (step.time + 1.0) - X.started)
        exchange(M, step, lanes)
        X.ahead, M.change[0] = where(lanes, splat(1), X.ahead), flag(lanes)
        if step.curved != NULL:
            check_landing(M, step, lanes)
    if m > 1:
        for j in range(m):
            lanes = present(step.y[j]) & positive(X.age)
            M.other_rejected[j] = where(
                lanes, flag(less(M.other_trust[j], splat(0.5))), M.other_rejected[j]
            )
    return lost


cdef inline mask is_odd(vec count) noexcept nogil:
    cdef vec half = 0.5 * count
    return ~equal((half + 6755399441055744.0) - 6755399441055744.0, half)  # Adding that rounds.
