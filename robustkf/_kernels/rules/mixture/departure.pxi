# Needs common.pxi, rules/mixture/types.pxi, rules/mixture/weigh.pxi.
#
# Making away: the belief that takes rejected values for a jump. See excursion.pxi.

cdef inline void move_onto(
    Mixture* M, Belief belief, Row h, vec y, vec r, vec* direction, mask lanes, Shape shape
) noexcept nogil:
    """Correct by y as if the state were diffuse along `direction`, for which h direction = 1.

    The direction is 0 in the other lanes.
    """
    cdef idx _twice, c, i
    cdef vec* column
    cdef vec e
    cdef vec local[SMALL]
    cdef vec* u = &local[0] if shape.fixed else M.cross
    for _twice in range(2):  # The first move loses y to rounding if the mean is absurd.
        e = only(lanes, y - row_dot(h, belief.mean))
        for i in range(shape.n):
            belief.mean[i] += direction[i] * e
    variance_along(belief.cov, h, u, shape)
    joseph(belief.cov, h, u, direction, splat(1), r, shape)
    if is_wide(belief):
        for c in range(shape.n):
            column = belief.factor + c * shape.n
            e = only(~is_infinite(belief.wide[0], c, shape.n), row_dot(h, column))
            for i in range(shape.n):
                column[i] -= direction[i] * e


cdef inline void jump(
    Mixture* M, Step* step, Belief belief, mask lanes, Shape shape
) noexcept nogil:
    """Put the one sensor's innovation down to the states that take jumps, each by its variance."""
    cdef idx i, n = shape.n
    cdef Row h = row_of(&step.model.H, 0, shape)
    cdef vec local[SMALL]
    cdef vec* direction = &local[0] if shape.fixed else M.direction
    cdef vec total = splat(0)
    for i in range(n):
        direction[i] = M.jumps[i] * belief.cov[i * n + i] * h.v[i]
        total += direction[i] * h.v[i]
    cdef mask moves = lanes & less(splat(1e-305), total)  # Its reciprocal must be finite.
    total = reciprocal(moves, total)
    for i in range(n):
        direction[i] = only(moves, direction[i] * total)
        M.restarted[i] = where(positive(vabs(direction[i])), splat(1), M.restarted[i])
    move_onto(M, belief, h, step.y[0], step.model.R[0], direction, moves, shape)


cdef inline vec free_share(Mixture* M, Row h, Shape shape) noexcept nogil:
    """The share of a sensor's variance under M.spread that M.room has left; 1 if it has none.

    M.direction gets the move within that room which changes the sensor's reading by 1.
    """
    cdef idx i, n = shape.n
    cdef vec whole = splat(0), left = variance_along(M.room, h, M.direction, shape)
    for i in range(n):
        whole += M.spread[i] * h.v[i] * h.v[i]
    cdef vec inverse = reciprocal(less(1e-9 * whole, left), left)
    for i in range(n):
        M.cross[i], M.direction[i] = M.direction[i], inverse * M.direction[i]
    return where(positive(whole), left / whole, splat(1))


cdef inline void hold_reading(Mixture* M, mask lanes, idx n) noexcept nogil:
    """After `free_share`: leave only the room in which that sensor's reading stays as it is."""
    cdef idx i, j
    for i in range(n):
        for j in range(n):
            M.room[i * n + j] -= only(lanes, M.direction[i] * M.cross[j])


cdef inline mask choose_seeds(Mixture* M, Step* step, mask lanes, Shape shape) noexcept nogil:
    """Flag the rejected sensors that speak for a jump; return the lanes that have any.

    A sensor that has long been wild is no evidence; nor is one that sound ones outvote, unless the
    state could have jumped where those do not look. M.room is left with the jumps that are allowed.
    """
    cdef idx i, j, n = shape.n, m = shape.m
    cdef const Matrix* H = &step.model.H
    cdef vec vote, lowest = splat(1)
    cdef vec* votes = M.direction
    cdef mask seed, found = no_lane()
    fill(votes, n, M.tuning.dissent - 1)  # The first sound sensor may be stuck, and counts once.
    for j in range(m):
        seed = less(M.trust[j], splat(0.5))
        lowest = where(seed, vmin(M.rate[j], lowest), lowest)
        vote = where(seed, splat(1), only(present(step.y[j]), splat(-M.tuning.dissent)))
        for i in range(n):
            votes[i] += only(positive(vabs(H.v[j * n + i])), vote)
    fill(M.spread, n, 0)
    for j in range(m):
        seed = lanes & less(M.trust[j], splat(0.5)) & less(M.rate[j], lowest + M.tuning.rate_margin)
        M.second_order[j] = flag(seed)
        for i in range(n):
            M.spread[i] = where(
                seed & positive(M.jumps[j * n + i]), M.spare.cov[i * n + i], M.spread[i]
            )
        for i in range(n):
            seed = seed & (positive(votes[i]) | ~positive(M.jumps[j * n + i]))
        M.seeds[j], found = flag(seed), found | seed
    fill(M.room, n * n, 0)
    for i in range(n):
        M.room[i * n + i] = M.spread[i]

    cdef mask outvoted = lanes & ~found
    for j in range(m if any_lane(outvoted) else 0):
        seed = outvoted & present(step.y[j]) & ~less(M.trust[j], splat(0.5))
        if any_lane(seed) and not stopped(step.scratch):
            free_share(M, row_of(H, j, shape), shape)
            hold_reading(M, seed, n)
    for j in range(m):
        seed = outvoted & positive(M.second_order[j])
        if any_lane(seed) and not stopped(step.scratch):
            seed = seed & less(
                splat(M.tuning.unseen), free_share(M, row_of(H, j, shape), shape)
            )
            M.seeds[j], found = M.seeds[j] + flag(seed), found | seed
        M.second_order[j] = 1.0 - M.seeds[j]
    return found


cdef inline mask jump_in_room(
    Mixture* M, Step* step, idx j, mask lanes, Shape shape
) noexcept nogil:
    """Move M.spare onto sensor j's value; return the lanes where there was room for that."""
    cdef idx i, n = shape.n, m = shape.m
    cdef Row h = row_of(&step.model.H, j, shape)
    lanes = lanes & less(splat(M.tuning.unseen), free_share(M, h, shape))
    if j < m - 1:
        hold_reading(M, lanes, n)
    for i in range(n):
        M.direction[i] = only(lanes, M.direction[i])
        M.new_restarted[i] = where(
            lanes & positive(M.jumps[j * n + i] * M.spread[i] * vabs(h.v[i])), splat(1),
            M.new_restarted[i]
        )
    move_onto(
        M, M.spare, h, step.y[j], step.model.R[j * m + j], M.direction, lanes, shape
    )
    return lanes


cdef void start_afresh(Mixture* M, Step* step, mask lanes, vec size) noexcept nogil:
    """M.spare forgets the states in M.new_restarted. `size` is the values' largest z^2."""
    cdef idx i, n = step.model.H.columns
    for i in range(n):
        M.direction[i] = only(lanes & positive(M.spare.cov[i * n + i]), M.new_restarted[i])
    if step.curved == NULL:
        forget(M.spare, M.direction, NULL, step.scratch)
    else:
        for i in range(n):  # by twice as many deviations as the values are off
            M.direction[i] *= 2.0 * vsqrt(vmin(size, splat(1e12)) * M.spare.cov[i * n + i])
        loosen(M.spare, M.direction, n)


cdef inline mask set_out_as(
    Mixture* M, Step* step, mask lanes, mask drifting, const Tally* main, Shape shape
) noexcept nogil:
    """Make away anew, from the reported belief, for any number of sensors.

    If `drifting`, the states that drive the level start afresh with it. Returns the lanes where
    away explains more of the sensors than the `main` belief does; the others are left alone.
    """
    cdef idx i, j, n = shape.n, m = shape.m
    cdef vec* restarted = M.new_restarted
    cdef vec used = splat(0)
    cdef mask seed, more = no_lane()
    copy_belief(M.spare, M.predicted if m > 1 else step.belief, n)
    lanes = choose_seeds(M, step, lanes, shape)
    if not any_lane(lanes):
        return lanes
    fill(restarted, n, 0)
    for j in range(m if any_lane(drifting) else 0):
        for i in range(j * n, (j + 1) * n):
            more = more | (drifting & positive(M.seeds[j]) & less(M.jumps[i], M.drifts[i]))
    for j in range(m):
        seed, M.values[j] = positive(M.seeds[j]), where(lanes, step.y[j], splat(NAN))
        for i in range(n):
            restarted[i] = vmax(restarted[i], only(seed & more, M.drifts[j * n + i]))
        if any_lane(seed & ~more) and not stopped(step.scratch):
            seed = jump_in_room(M, step, j, seed & ~more, shape)
            M.values[j], used = where(seed, splat(NAN), M.values[j]), used + flag(seed)
    if any_lane(more):
        start_afresh(M, step, more, main.size)
    fill(M.new_trust, m, 1)
    if m > 1 or any_lane(more):
        used += any_weigh(
            M, step, M.spare, M.values, M.second_order, M.new_trust, False, False
        ).accepted
    lanes = lanes & less(main.accepted, used)
    adopt(lanes, M.other, M.spare, n)
    copy_where(lanes, M.other_trust, M.new_trust, m)
    copy_where(lanes, M.restarted, restarted, n)
    copy_where(lanes, M.disputed, M.seeds, m)
    return lanes


cdef mask set_out(
    Mixture* M, Step* step, mask lanes, mask drifting, const Tally* main
) noexcept nogil:
    cdef idx n = step.model.H.columns, m = step.model.H.rows
    if n == 2 and m == 1:
        return set_out_as(M, step, lanes, drifting, main, Shape(2, 1, True, False))
    if ALL_SIZES and n == 4 and m == 2:
        return set_out_as(M, step, lanes, drifting, main, Shape(4, 2, True, False))
    return set_out_as(M, step, lanes, drifting, main, any_shape(n, m))


cdef inline void set_out_quickly(Mixture* M, Step* step, mask lanes, Shape shape) noexcept nogil:
    """The same for one sensor's first jump, while neither belief is wide."""
    cdef idx i, n = shape.n
    cdef Belief main = belief_in(step.belief.mean, n), other = belief_in(M.other.mean, n)
    cdef mask unused = lanes | ~positive(M.excursion.age)
    copy_where(unused, other.mean, main.mean, n)
    if not shape.fixed and all_lanes(unused):
        memcpy(other.cov, main.cov, n * n * sizeof(vec))
    else:
        copy_where(unused, other.cov, main.cov, n * n)
    for i in range(n):
        M.restarted[i] = only(~lanes, M.restarted[i])
    jump(M, step, other, lanes, shape)
    M.other_trust[0], M.disputed[0] = where(lanes, splat(1), M.other_trust[0]), splat(1)
