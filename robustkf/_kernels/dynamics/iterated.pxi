# Needs common.pxi, dynamics/program.pxi, dynamics/readings.pxi, loops/work.pxi,
# simd/elementary.pxi.
#
# The mode of a step's posterior, which Gauss-Newton finds: each round corrects the same prior, with
# h linearised at the last result. The iterated filter linearises there, and so does any filter
# whose state has just jumped.

cdef enum:
    MOST_MODE_ROUNDS = 60

cdef const double SETTLED = 1e-9  # deviations of the posterior
cdef const double PLAUSIBLE = 16  # z^2, beyond which a robust method may not move the point

cdef struct Mode:
    Machine* machine
    const Affine* model
    Scratch* scratch
    Belief prior  # the caller's
    Belief posterior  # Its mean is not kept.
    Gains gains
    vec* point  # n each
    vec* sound_point  # the latest that was accepted...
    vec* last_move  # ...and the whole move from there
    vec* move
    vec* readings  # m each
    vec* y
    vec* d
    vec* innovation
    vec* residual
    vec* miss  # the readings less h at the sound point...
    vec* promise  # ...and what the slopes there say that the whole move adds to h
    vec* R  # m by m


cdef void lay_out_mode(Mode* mode, Machine* machine, Work* work, Group* group) noexcept nogil:
    cdef Arena* arena = &work.arena
    cdef idx n = work.problem.n, m = work.problem.m
    mode.machine, mode.model, mode.scratch = machine, &group.dynamics.model, &work.scratch
    mode.point, mode.sound_point = take(arena, n), take(arena, n)
    mode.last_move, mode.move = take(arena, n), take(arena, n)
    mode.readings, mode.y, mode.d = take(arena, m), take(arena, m), take(arena, m)
    mode.innovation, mode.residual, mode.R = take(arena, m), take(arena, m), take(arena, m * m)
    mode.miss, mode.promise = take(arena, m), take(arena, m)
    mode.posterior = take_belief(arena, n)
    mode.gains = take_gains(arena, n, m, mode.model.correlated)


cdef inline vec scale_of(const Step* step) noexcept nogil:
    return splat(1) if step.scale == NULL else step.scale[0]


cdef void start_mode(Mode* mode, Belief prior, const vec* readings) noexcept nogil:
    cdef const Function* h = &mode.machine.observation
    mode.prior = prior
    copy(mode.point, prior.mean, mode.machine.n)
    copy(mode.readings, readings, h.size)
    copy(mode.R, h.noise, h.size * h.size)


cdef mask innovations_at_point(Mode* mode) noexcept nogil:
    """e = y - h(x) - H (xp - x). Returns the lanes where h has no value."""
    cdef Machine* machine = mode.machine
    cdef const Matrix* H = &mode.model.H
    enter_step(machine, machine.step)
    evaluate(machine, &machine.observation, mode.point)
    cdef mask failed = take_offsets(machine, H, mode.R, mode.point, mode.readings, mode.y, mode.d)
    innovate(H, mode.prior.mean, mode.y, mode.innovation, any_shape(H.columns, H.rows))
    return failed


cdef vec propose_move(Mode* mode) noexcept nogil:
    """mode.move <- the corrected mean less the point. Returns e' S^-1 e."""
    cdef const Affine* model = mode.model
    cdef idx i, n = model.H.columns
    note_seen(mode.gains, mode.y, model.H.rows)
    copy_belief(mode.posterior, mode.prior, n)
    any_condition(mode.posterior, &model.H, mode.R, model.correlated, mode.gains, mode.scratch)
    cdef vec distance = any_whiten(
        &model.H, model.correlated, mode.gains, mode.innovation, mode.residual, mode.move,
        mode.scratch
    )
    for i in range(n):
        mode.move[i] += mode.prior.mean[i] - mode.point[i]
    return distance


cdef mask broke_promise(Mode* mode, vec stride) noexcept nogil:
    """The lanes where h, at the point, is off its last tangent by half of what that added."""
    cdef const Matrix* H = &mode.model.H
    cdef idx j, m = H.rows
    cdef vec weight, added, off, broken = splat(0), promised = splat(0)
    innovate(H, mode.point, mode.y, mode.residual, any_shape(H.columns, m))
    for j in range(m):
        weight = reciprocal(present(mode.y[j]) & positive(mode.R[j * m + j]), mode.R[j * m + j])
        added = stride * mode.promise[j]
        off = wrapped(mode.miss[j] - added - mode.residual[j], mode.machine.observation.periods[j])
        broken, promised = broken + weight * off * off, promised + weight * added * added
    return less(0.25 * promised + 1.0, broken)


cdef void accept_point(Mode* mode, mask lanes) noexcept nogil:
    cdef const Matrix* H = &mode.model.H
    copy_where(lanes, mode.sound_point, mode.point, H.columns)
    copy_where(lanes, mode.last_move, mode.move, H.columns)
    innovate(H, mode.point, mode.y, mode.residual, any_shape(H.columns, H.rows))
    copy_where(lanes, mode.miss, mode.residual, H.rows)
    any_product(H, mode.move, mode.residual)
    copy_where(lanes, mode.promise, mode.residual, H.rows)


cdef vec descend(Mode* mode, mask lanes) noexcept nogil:
    """Take the point from the prior's mean to the mode in these lanes; return its e' S^-1 e.

    The stride is halved where h leaves its domain or its tangent. A move that turns back on the
    last one shortens it too, to where a secant puts the mode.
    """
    cdef idx i, done, n = mode.machine.n
    cdef vec weight, size, turn, last, found, stride = splat(1), distance = splat(0)
    cdef mask failed, active = lanes
    copy_where(lanes, mode.point, mode.prior.mean, n)
    copy(mode.sound_point, mode.point, n)
    fill(mode.last_move, n, 0)
    for done in range(MOST_MODE_ROUNDS):
        failed = innovations_at_point(mode)
        if done:
            failed = failed | broke_promise(mode, stride)
        found = propose_move(mode)
        size = turn = last = splat(0)
        for i in range(n):
            weight = mode.posterior.cov[i * n + i] + 1e-8 * mode.prior.cov[i * n + i]
            weight = reciprocal(positive(weight), weight + 1e-12 * mode.point[i] * mode.point[i])
            size += weight * mode.move[i] * mode.move[i]
            turn += weight * mode.move[i] * mode.last_move[i]
            last += weight * mode.last_move[i] * mode.last_move[i]
        failed = failed | ~is_finite(size)
        turn = vmin(turn * reciprocal(positive(last), last), splat(0.5))
        stride = where(failed, 0.5 * stride, vmin(stride / (1.0 - turn), splat(1)))
        distance = where(active & ~failed, found, distance)
        accept_point(mode, active & ~failed)
        size = where(failed, splat(1), size)
        active = active & less(splat(SETTLED * SETTLED), stride * stride * size)
        if not any_lane(active):
            break
        for i in range(n):
            mode.point[i] = mode.sound_point[i] + only(active, stride * mode.last_move[i])
    copy_where(lanes, mode.point, mode.sound_point, n)
    return distance


cdef void keep_plausible(Mode* mode, mask lanes, vec scale) noexcept nogil:
    """Leave out the readings that the prior alone makes implausible."""
    cdef const Matrix* H = &mode.model.H
    cdef idx j, n = H.columns, m = H.rows
    cdef vec S, e
    cdef Row h
    copy_where(lanes, mode.point, mode.prior.mean, n)
    innovations_at_point(mode)
    for j in range(m):
        h, e = row_of(H, j, any_shape(n, m)), mode.innovation[j]
        S = variance_along(mode.prior.cov, h, mode.move, any_shape(n, m)) + mode.R[j * m + j]
        if is_wide(mode.prior):
            S += wide_variance(mode.prior, h, n)
        mode.readings[j] = where(less(PLAUSIBLE * scale * S, e * e), splat(NAN), mode.readings[j])


cdef const vec* find_mode(Mode* mode, mask lanes, bint robust, vec scale) noexcept nogil:
    """In the other lanes, the prior's mean. An outlier must not move a robust rule's point."""
    cdef vec distance = descend(mode, lanes)
    lanes = lanes & less(scale * (PLAUSIBLE + 2.0 * mode.gains.rank[0]), distance)
    if robust and any_lane(lanes):
        keep_plausible(mode, lanes, scale)
        descend(mode, lanes)
    return mode.point
