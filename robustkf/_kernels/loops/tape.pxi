# Needs common.pxi, loops/inputs.pxi, loops/linked.pxi, loops/work.pxi.
#
# The tape. Series with the same gaps have the same gains, so we compute those once, record them,
# and replay them for all. A group of series with a gap of its own leaves the tape and computes its
# own gains, until they agree with the recorded ones again.
#
# Record t holds the Gains of step t as plain doubles. The covariance is recorded before every
# TILE-th step, which is where a group can leave and return.

cdef enum Record:  # what a smoother's record holds after the gains
    HOLDS_P, HOLDS_J
    UNUSABLE  # in the first of a tile: one of its steps needs the journal, which the tape lacks


cdef void read_tape(Tape* tape, Call* call) noexcept nogil:
    tape.records = optional(call, "tape", IS_ARRAY).array
    tape.beliefs = optional(call, "tape_beliefs", IS_ARRAY).array
    tape.settled, tape.gaps = is_set(call, "tape_settled"), is_set(call, "tape_gaps")


cdef idx record_size(const Work* work) noexcept nogil:
    """For a smoother, the gains are followed by P or J."""
    return work.gains_size + work.smoothing.wanted * work.problem.n * work.problem.n


cdef inline int record_kind(const Work* work, const vec* record) noexcept nogil:
    return <int>lanes_of(gains_in(record, False, Shape(work.problem.n, 0, False, True)).linked)[0]


cdef Belief taped_belief(const Work* work, idx t) noexcept nogil:
    """Before the tile of step t. Its parts point to plain doubles."""
    cdef const Array* beliefs = &work.tape.beliefs
    cdef idx n = work.problem.n, tile = min((work.problem.origin + t) // TILE, beliefs.steps - 1)
    cdef double* mean = <double*>address(beliefs, 0, tile)
    return Belief(<vec*>mean, <vec*>(mean + n), <vec*>(mean + n + 1), <vec*>(mean + n + 1 + n * n))


cdef mask same_cov(const vec* P, const vec* other, double tolerance, Shape shape) noexcept nogil:
    """Equal relative to each pair of states' own scale. `other` is plain if shape.taped."""
    cdef idx i, j, n = shape.n
    cdef vec gap
    cdef mask same = ~no_lane()
    for i in range(n):
        for j in range(i, n):
            gap = (P[i * n + j] - at(other, i * n + j, shape)) * (1 / tolerance)
            same = same & at_most(gap * gap, P[i * n + i] * P[j * n + j])
        if not all_lanes(same):
            break
    return same


cdef bint has_settled(const Work* work, Belief now, Belief before, idx t) noexcept nogil:
    """Whether step t left the covariance alone, and the rule's parameters change no more."""
    cdef idx n = work.problem.n
    if t + 1 < work.problem.traits.timed_steps or is_wide(before):
        return False
    return all_lanes(same_cov(now.cov, before.cov, 2e-15 * max(n, 4), any_shape(n, 0)))


cdef bint same_gaps(const Work* work, const Group* group, idx t, idx steps) noexcept nogil:
    cdef idx s, j, m = work.problem.m
    cdef Shape shape = Shape(work.problem.n, m, False, True)
    cdef const vec* y = group.inputs.y.tile
    cdef const vec* seen
    for s in range(steps):
        seen = gains_in(record_at(work, t + s), False, shape).seen
        for j in range(m):
            if not all_lanes(equal(flag(present(y[s * m + j])), at(seen, j, shape))):
                return False
    return True


cdef bint tape_covers(const Work* work, const Group* group, idx t, idx steps) noexcept nogil:
    cdef idx now = work.problem.origin + t, length = work.tape.records.steps
    if work.tape.settled and now >= length:
        return True
    if steps < TILE and given(group.parts[0].target):
        return False  # The final state is wanted, and the tape has no covariance for that step.
    return now % TILE == 0 and (work.tape.settled or now + steps <= length)


cdef void choose_path(Work* work, Group* group, bint complete, idx t, idx steps) noexcept nogil:
    """Put the group on the tape for this tile, or take it off."""
    cdef idx i
    cdef Belief taped, own = group.step.belief
    cdef Shape shape = Shape(work.problem.n, 0, False, True)
    cdef vec* y = group.inputs.y.tile
    cdef bint fits = tape_covers(work, group, t, steps)
    if fits:
        fits = same_gaps(work, group, t, steps) if work.tape.gaps else complete
    group.matches_tape = fits and (group.matches_tape or group.on_tape)
    if fits and work.smoothing.augmented:
        fits = record_kind(work, record_at(work, t)) != UNUSABLE
    if group.on_tape and not fits:
        leave_tape(work, group, t)
    elif fits and not group.on_tape:
        taped = taped_belief(work, t)
        group.on_tape = not is_wide(own) and lanes_of(taped.wide)[0] == 0 and (
            group.matches_tape or all_lanes(same_cov(own.cov, taped.cov, 1e-13, shape))
        )
    if group.on_tape and work.tape.gaps:
        for i in range(steps * work.problem.m):
            y[i] = only(present(y[i]), y[i])


cdef void leave_tape(Work* work, Group* group, idx t) noexcept nogil:
    cdef idx i
    cdef Belief taped = taped_belief(work, t), own = group.step.belief
    own.wide[0] = splat(lanes_of(taped.wide)[0])
    for i in range(work.problem.n * work.problem.n):
        own.cov[i] = splat(lanes_of(taped.cov)[i])
        if is_wide(own):
            own.factor[i] = splat(lanes_of(taped.factor)[i])
    group.on_tape = False


cdef void record_step(Work* work, vec* record, bint constant, idx t) noexcept nogil:
    cdef Group* group = &work.groups[0]
    cdef Gains G = group.step.gains
    cdef idx n = work.problem.n
    cdef bint smoothing = work.smoothing.wanted
    cdef bint linked = smoothing and (work.smoothing.linked or is_wide(group.step.belief))
    join_gains(&group.step.model.H, group.step.model.correlated, G, &work.scratch)
    G.log_density[0] = log_density(G, work.problem.m)
    G.linked[0] = splat(<int>(HOLDS_J if linked else HOLDS_P))
    copy(record, G.limit, work.gains_size)
    if linked and (constant or t + 1 < work.problem.steps):
        load_model(work, group, 0, t + 1)
        copy(record + work.gains_size, link(work, group, group.step.belief, t), n * n)
    elif smoothing:
        copy(record + work.gains_size, group.step.belief.cov, n * n)


cdef bint needs_journal(const Work* work, const Group* group, idx t) noexcept nogil:
    """Whether J would not serve for step t, just taken. Its rounding is magnified by waves, by a
    fading state, by finite columns that P could not hold, and by a long gap."""
    cdef Belief belief = group.step.belief
    cdef const vec* seen = group.step.gains.seen
    cdef idx i, n = work.problem.n
    if not is_wide(belief):
        return False
    if work.scratch.fades or any_lane(positive(finite_factor_trace(belief, n))):
        return True
    for i in range(n):
        if work.scratch.partners[n + i] and not group.step.model.F.shift.usable:
            return True
    return t >= TILE and not any_lane(positive(dot(seen, seen, work.problem.m)))


cdef idx record_tape(Work* work, const Array* records, const Array* beliefs) noexcept nogil:
    """Record with one lane, until the room is full or the gains settle; return the length."""
    cdef idx t, n = work.problem.n
    cdef Group* group = &work.groups[0]
    cdef Belief belief = group.step.belief
    cdef Belief before = belief_in(<vec*>address(beliefs, 0, beliefs.steps - 1), n)  # spare room
    cdef Gains first
    cdef bint constant = not (work.tape.gaps or work.problem.tables.cov_by_step)
    begin_group(work, group, Rows(0, 1), False)
    group.on_tape, group.step.gains.journal = False, NULL
    fill(group.step.gains.limit, work.gains_size, 0)
    for t in range(records.steps + 1):
        if t % TILE == 0:
            copy_belief(belief_in(<vec*>address(beliefs, 0, t // TILE), n), belief, n)
            work.tape.settled = constant and t > 0 and has_settled(work, belief, before, t - 1)
        if work.tape.settled or t == records.steps or interrupted(work.call.control, 0):
            return t
        if t % TILE == TILE - 1:
            copy_belief(before, belief, n)
        load_field(&group.inputs.y, group, t, 1)
        fill(belief.mean, n, 0)
        work.smoothing.recorded_from = t  # No history is wanted: each step overwrites the last.
        if starts_tile(work, t):
            watch_growth(work, group)
        work.time_loop(work, &group, 1, t, 1, False)
        if any_lane(broken(belief.mean, belief.cov, n)):
            return t - t % TILE  # Each series will meet this itself, and report it.
        record_step(work, <vec*>address(records, 0, t), constant, t)
        if work.smoothing.augmented and needs_journal(work, group, t):
            first = gains_in(<vec*>address(records, 0, t - t % TILE), False, any_shape(n, 0))
            first.linked[0] = splat(<int>UNUSABLE)
    return records.steps
