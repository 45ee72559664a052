# Needs common.pxi, loops/work.pxi.
#
# The smoother's step in Rauch, Tung and Striebel's form, which *links* a state to the next:
#
#     xs = x + J (xs' - F x - c)          Ps = Pc + J Ps' J'
#
# J and Pc come from conditioning on the next state as if it were n sensors, with F for H and Q
# for R. So a singular or infinite covariance needs nothing new.

cdef void lay_out_link(Link* link, Arena* arena, idx n, idx m) noexcept nogil:
    link.sensor_gains = take(arena, m * n)
    link.given_next, link.gains = take_belief(arena, n), take_gains(arena, n, n, True)
    link.J, link.square = take(arena, n * n), take(arena, n * n)
    link.finite, link.unbounded = take(arena, n * n), take(arena, n * n)
    link.mean, link.cov, link.infinite = take(arena, n), take(arena, n * n), take(arena, n * n)
    link.infinite_states, link.unexplained = take(arena, 1), take(arena, n)
    link.vector, link.other_vector = take(arena, n), take(arena, n)
    link.columns = take(arena, columns_size(n, 3 * n))
    link.joint = take(arena, columns_size(n, 2 * n))


cdef const vec* with_floor(Work* work, const Affine* model, Belief belief) noexcept nogil:
    """Q, with a floor under Pp's smallest variances where those could be only rounding."""
    cdef idx i, j, n = work.problem.n, m = work.problem.m
    cdef vec* Q = work.link.square
    cdef const vec* F = model.F.v
    cdef mask exact = no_lane()
    for j in range(m):
        exact = exact | ~positive(model.R[j * m + j])
    if not (any_lane(exact) or work.smoothing.farthest):
        return model.Q
    # A noiseless sensor leaves in P the rounding of what it took off, which was about Q.
    cdef vec least = only(exact, 1e-14 * trace(model.Q, n))
    cdef vec share = splat(1e-10) if work.smoothing.farthest else only(exact, splat(1e-13))
    copy(Q, model.Q, n * n)
    for i in range(n):
        Q[i * n + i] += share * Q[i * n + i] + least
        for j in range(n):
            Q[i * n + i] += (share * vabs(belief.cov[j * n + j])) * F[i * n + j] * F[i * n + j]
    return Q


cdef vec* link(Work* work, Group* group, Belief belief, idx t) noexcept nogil:
    """J' for step t, given the model of step t + 1. Pc is left in work.link.given_next."""
    cdef idx i, n = work.problem.n
    cdef const Affine* model = group.step.model
    cdef Gains G = work.link.gains
    fill(G.seen, n, 0)
    if kept(&group.inputs.cuts):  # A state that starts afresh says nothing of this one.
        load_tile(G.seen, group.inputs.cuts.array, group.step.rows, t + 1, 1)
    for i in range(n):
        G.seen[i] = 1.0 - G.seen[i]
    copy_belief(work.link.given_next, belief, n)
    cdef const vec* Q = with_floor(work, model, belief)
    work.scratch.linking = True
    any_condition(work.link.given_next, &model.F, Q, True, G, &work.scratch)
    work.scratch.linking = False
    join_gains(&model.F, True, G, &work.scratch)
    return G.K


cdef inline void linked_mean(
    Work* work, const Group* group, const vec* x, const vec* transposed_J, Shape shape
) noexcept nogil:
    """work.link.mean <- x + J (xs' - F x - c)"""
    cdef idx i, n = shape.n
    cdef vec* gap = work.link.other_vector
    copy(gap, x, n)
    predict_mean(gap, &group.step.model.F, group.step.model.c, &work.scratch, shape)
    for i in range(n):
        gap[i] = group.backward.mean[i] - gap[i]
    apply_gain(transposed_J, gap, work.link.mean, Shape(n, n, shape.fixed, shape.taped))
    for i in range(n):
        work.link.mean[i] += x[i]


cdef vec keep_unexplained(Work* work, const Group* group, const vec* P, vec* move) noexcept nogil:
    """Take from the next step's correction what a classical one could have made: its parts along
    each sensor's Pp h' = F P F' h' + Q h', given the earlier sensors'.

    Returns their squared length, in deviations.
    """
    cdef idx i, j, earlier, n = work.problem.n
    cdef const Affine* model = group.step.model
    cdef vec* gains = work.link.sensor_gains
    cdef vec* along
    cdef vec* spare = work.link.mean
    cdef vec alone, variance, precision, share, total = splat(0)
    cdef Row h
    for j in range(work.problem.m):
        if stopped(&work.scratch):
            break
        h, along = row_of(&model.H, j, any_shape(n, 0)), gains + j * n
        any_product(&group.dynamics.Ft, h.v, along)
        dense_product(P, n, along, spare, any_shape(n, 0))
        any_product(&model.F, spare, along)
        for i in range(n):
            along[i] += row_dot(h, model.Q + i * n)
        alone = row_dot(h, along)
        for earlier in range(j):
            share = row_dot(row_of(&model.H, earlier, any_shape(n, 0)), along)
            for i in range(n):
                along[i] -= share * gains[earlier * n + i]
        variance, share = row_dot(h, along), row_dot(h, move)
        precision = reciprocal(less(1e-10 * vabs(alone), variance), variance)
        for i in range(n):
            along[i] *= precision
            move[i] -= share * along[i]
        total += (share * precision) * share
    return total


cdef void carry_back(Work* work, const Group* group, Belief belief) noexcept nogil:
    """As linked_mean, but one state of the next step at a time: J's own rounding is too large.

    A rule may move the state where Pp allows next to no move, and J would magnify that without
    limit. So with `farthest`, of each independent part of what no classical correction could have
    made, z deviations long, only c^2 / z are carried back once z exceeds c. That is the length of
    the rest of the correction, or at least `farthest`.
    """
    cdef idx i, j, n = work.problem.n
    cdef Link* room = &work.link
    cdef const Affine* model = group.step.model
    cdef vec* gap = room.other_vector
    cdef vec* parts = room.vector
    cdef vec* unexplained = room.unexplained
    cdef vec square, most = splat(work.smoothing.farthest * work.smoothing.farthest)
    copy(gap, belief.mean, n)
    predict_mean(gap, &model.F, model.c, &work.scratch, any_shape(n, 0))
    if work.smoothing.farthest:
        for i in range(n):
            unexplained[i] = group.backward.filtered[i] - gap[i]
        most = vmax(keep_unexplained(work, group, belief.cov, unexplained), most)
    for i in range(n):
        gap[i] = group.backward.mean[i] - gap[i]
        if work.smoothing.farthest:
            gap[i] -= unexplained[i]
    any_whiten(&model.F, True, room.gains, gap, parts, room.mean, &work.scratch)
    if work.smoothing.farthest:
        any_whiten(&model.F, True, room.gains, unexplained, parts, gap, &work.scratch)
        for j in range(n):
            square = (room.gains.precision[j] * parts[j]) * parts[j]
            parts[j] *= most / vmax(square, most)
            for i in range(n):
                room.mean[i] += room.gains.k[j * n + i] * parts[j]
    for i in range(n):
        room.mean[i] += belief.mean[i]


cdef void link_infinite(Work* work, Backward back, Belief belief, const Matrix* J) noexcept nogil:
    """The same recursion for the infinite part of the covariance."""
    cdef idx i, j, n = work.problem.n
    cdef Link* room = &work.link
    cdef vec filtered
    cdef mask unbounded
    if not any_lane(positive(back.unbounded[0])):
        fill(back.infinite, n * n, 0)
    sandwich(J, back.infinite, room.unbounded, room.infinite, &work.scratch, any_shape(n, 0))
    split_cov(belief, room.finite, room.unbounded, &work.scratch)
    for i in range(n):  # What the filter knew, or J's rounding, is not infinite.
        filtered = room.unbounded[i * n + i]
        unbounded = positive(filtered) & less(1e-20 * filtered, room.infinite[i * n + i])
        room.infinite_states[0] += flag(unbounded)
        for j in range(n):
            room.infinite[i * n + j] = only(unbounded, room.infinite[i * n + j])
            room.infinite[j * n + i] = room.infinite[i * n + j]


cdef void linked_step(Work* work, Group* group, Belief belief, idx t) noexcept nogil:
    """Leave step t's smoothed mean and covariance in work.link."""
    cdef idx i, j, n = work.problem.n
    cdef Backward back = group.backward
    cdef Link* room = &work.link
    cdef const vec* transposed = link(work, group, belief, t)
    cdef Matrix J = dense_matrix(room.J, n, n)
    carry_back(work, group, belief)
    room.infinite_states[0] = splat(0)
    if not work.smoothing.spreads:
        return
    for i in range(n):
        for j in range(n):
            J.v[i * n + j] = transposed[j * n + i]
    if kept(&group.outputs.cross_cov):  # Cov(x', x) = Ps' J'
        for i in range(n):
            any_product(&J, back.cov + i * n, cell(&group.outputs.cross_cov, t % TILE) + i * n)
    split_cov(room.given_next, room.finite, room.unbounded, &work.scratch)
    sandwich(&J, back.cov, room.finite, room.cov, &work.scratch, any_shape(n, 0))
    if any_lane(positive(back.unbounded[0])) or is_wide(room.given_next):
        link_infinite(work, back, belief, &J)
    else:
        fill(room.infinite, n * n, 0)


cdef void take_linked(Work* work, Backward back, mask lanes) noexcept nogil:
    cdef idx i, n = work.problem.n
    copy_where(lanes, back.mean, work.link.mean, n)
    if work.smoothing.spreads:
        copy_where(lanes, back.cov, work.link.cov, n * n)
        back.unbounded[0] = only(lanes, work.link.infinite_states[0])
        for i in range(n * n):
            back.infinite[i] = only(lanes, work.link.infinite[i])
