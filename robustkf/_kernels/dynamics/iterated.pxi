# Where the iterated filter linearises the observation: at the mode of the step's posterior, which
# Gauss-Newton finds. Each round corrects the same prediction, with h linearised at the last result.

cdef enum:
    MOST_MODE_ROUNDS = 50

cdef const double SETTLED = 1e-9  # deviations of the posterior
cdef const double PLAUSIBLE = 16  # z^2, beyond which a robust method may not move the point

cdef struct Mode:
    vec* point  # n each
    vec* sound_point  # the latest at which the function had a value
    vec* last_move
    vec* move
    vec* readings  # m each
    vec* y
    vec* d
    vec* innovation
    vec* residual
    vec* R  # m by m
    Belief belief
    Gains gains


cdef void lay_out_mode(Mode* mode, Arena* arena, idx n, idx m, bint correlated) noexcept nogil:
    mode.point, mode.sound_point = take(arena, n), take(arena, n)
    mode.last_move, mode.move = take(arena, n), take(arena, n)
    mode.readings, mode.y, mode.d = take(arena, m), take(arena, m), take(arena, m)
    mode.innovation, mode.residual, mode.R = take(arena, m), take(arena, m), take(arena, m * m)
    mode.belief, mode.gains = take_belief(arena, n), take_gains(arena, n, m, correlated)


cdef mask innovations_at_point(Mode* mode, Machine* machine, Group* group) noexcept nogil:
    """e = y - h(x) - H (xp - x). Returns the lanes where h has no value."""
    cdef const Matrix* H = &group.step.model.H
    enter_step(machine, machine.step)
    evaluate(machine, &machine.observation, mode.point)
    cdef mask failed = take_offsets(machine, H, mode.R, mode.point, mode.readings, mode.y, mode.d)
    innovate(H, group.step.belief.mean, mode.y, mode.innovation, any_shape(H.columns, H.rows))
    return failed


cdef vec propose_move(Mode* mode, Group* group) noexcept nogil:
    """mode.move <- the corrected mean less the point. Returns e' S^-1 e."""
    cdef const Affine* model = group.step.model
    cdef idx i, n = model.H.columns
    note_seen(mode.gains, mode.y, model.H.rows)
    copy_belief(mode.belief, group.step.belief, n)
    any_condition(mode.belief, &model.H, mode.R, model.correlated, mode.gains, group.step.scratch)
    cdef vec distance = any_whiten(
        &model.H, model.correlated, mode.gains, mode.innovation, mode.residual, mode.move,
        group.step.scratch
    )
    for i in range(n):
        mode.move[i] += group.step.belief.mean[i] - mode.point[i]
    return distance


cdef vec descend(Mode* mode, Machine* machine, Group* group, mask active) noexcept nogil:
    """Take the point from the prediction to the mode in these lanes; return its e' S^-1 e.

    A move that turns back on the last one shortens the stride, to where a secant puts the mode.
    """
    cdef idx i, _round, n = machine.n
    cdef const vec* prior = group.step.belief.cov
    cdef vec weight, size, turn, last, found, stride = splat(1), distance = splat(0)
    cdef mask failed, lanes = active
    copy_where(lanes, mode.point, group.step.belief.mean, n)
    copy(mode.sound_point, mode.point, n)
    fill(mode.last_move, n, 0)
    for _round in range(MOST_MODE_ROUNDS):
        failed = innovations_at_point(mode, machine, group)
        found = propose_move(mode, group)
        size = turn = last = splat(0)
        for i in range(n):
            weight = mode.belief.cov[i * n + i] + 1e-8 * prior[i * n + i]
            weight = reciprocal(positive(weight), weight + 1e-12 * mode.point[i] * mode.point[i])
            size += weight * mode.move[i] * mode.move[i]
            turn += weight * mode.move[i] * mode.last_move[i]
            last += weight * mode.last_move[i] * mode.last_move[i]
        failed = failed | ~is_finite(size)
        turn = vmin(turn * reciprocal(positive(last), last), splat(0.5))
        stride = where(failed, 0.5 * stride, vmin(stride / (1.0 - turn), splat(1)))
        distance = where(active & ~failed, found, distance)
        copy_where(active & ~failed, mode.sound_point, mode.point, n)
        copy_where(~failed, mode.last_move, mode.move, n)
        active = active & less(
            splat(SETTLED * SETTLED), stride * stride * where(failed, splat(1), size)
        )
        if not any_lane(active):
            break
        for i in range(n):
            mode.point[i] = mode.sound_point[i] + only(active, stride * mode.last_move[i])
    copy_where(lanes, mode.point, mode.sound_point, n)
    return distance


cdef void keep_plausible(
    Mode* mode, Machine* machine, Group* group, mask lanes, vec scale
) noexcept nogil:
    """Leave out the readings that the prediction alone makes implausible."""
    cdef const Matrix* H = &group.step.model.H
    cdef Belief belief = group.step.belief
    cdef idx j, n = H.columns, m = H.rows
    cdef vec S, e
    cdef Row h
    copy_where(lanes, mode.point, belief.mean, n)
    innovations_at_point(mode, machine, group)
    for j in range(m):
        h, e = row_of(H, j, any_shape(n, m)), mode.innovation[j]
        S = variance_along(belief.cov, h, mode.move, any_shape(n, m)) + mode.R[j * m + j]
        if is_wide(belief):
            S += wide_variance(belief, h, n)
        mode.readings[j] = where(less(PLAUSIBLE * scale * S, e * e), splat(NAN), mode.readings[j])


cdef const vec* find_mode(
    Mode* mode, Machine* machine, Work* work, Group* group, const vec* readings, mask lanes, idx s
) noexcept nogil:
    """In the other lanes, the prediction. An outlier must not move the point for a robust rule."""
    cdef idx j, m = work.problem.m
    cdef vec scale = splat(1) if group.step.scale == NULL else group.step.scale[0]
    copy(mode.point, group.step.belief.mean, machine.n)
    copy(mode.readings, readings, m)
    copy(mode.R, machine.observation.noise, m * m)
    if kept(&group.inputs.extra):
        for j in range(m):
            mode.R[j * m + j] += cell(&group.inputs.extra, s)[j]
    cdef vec distance = descend(mode, machine, group, lanes)
    lanes = lanes & less(scale * (PLAUSIBLE + 2.0 * mode.gains.rank[0]), distance)
    if work.problem.largest < INFINITY and any_lane(lanes):
        keep_plausible(mode, machine, group, lanes, scale)
        descend(mode, machine, group, lanes)
    return mode.point
