# The tape: gains computed once and replayed for all series that share them.
#
# Record t holds the Gains of step t as plain doubles. TAPE_BELIEFS holds the covariance before
# every TILE-th step, so a group can leave the tape at the tile where its gaps differ, and
# return when its own covariance has met the tape's again.

cdef inline const vec* record_at(const Work* w, idx t) noexcept nogil:
    return <const vec*>address(&w.a[TAPE], 0, min(w.s.origin + t, w.a[TAPE].steps - 1))


cdef mask same_cov(const vec* P, const vec* other, double tolerance, Shape z) noexcept nogil:
    """Equal relative to each pair of states' own scale. `other` is plain if z.replay."""
    cdef idx i, j, n = z.n
    cdef vec gap
    cdef mask same = ~no_lane()
    for i in range(n):
        for j in range(i, n):
            gap = (P[i * n + j] - at(other, i * n + j, z)) * (1 / tolerance)
            same = same & at_most(gap * gap, P[i * n + i] * P[j * n + j])
        if not all_lanes(same):
            break
    return same


cdef bint has_settled(Work* w, const Group* g, const vec* before, idx t) noexcept nogil:
    """Whether step t, the last to have its own calibration or later, left the covariance alone."""
    cdef idx n = w.s.n
    if t + 1 < clipping_steps(w) or is_wide(before, n):
        return False
    return all_lanes(
        same_cov(cov_of(g.state, n), cov_of(before, n), 2e-15 * max(n, 4), any_shape(w))
    )


cdef bint same_gaps(Work* w, const Group* g, idx t, idx steps) noexcept nogil:
    cdef idx s, j, m = w.s.m
    cdef Shape z = shape_of(w.s.n, m, False, True)
    cdef const vec* seen
    for s in range(steps):
        seen = gains_in(record_at(w, t + s), False, z).seen
        for j in range(m):
            if not all_lanes(equal(flag(present(g.tile[DATA][s * m + j])), at(seen, j, z))):
                return False
    return True


cdef void choose_path(Work* w, Group* g, bint complete, idx t, idx steps) noexcept nogil:
    """Put the group on the tape for this tile, or take it off."""
    cdef idx i, n = w.s.n, now = w.s.origin + t, length = w.a[TAPE].steps
    cdef bint beyond = w.s.tape_settled and now >= length
    cdef bint fits = beyond or (now % TILE == 0 and (w.s.tape_settled or now + steps <= length))
    if given(w, FINAL_STATE) and not beyond and steps < TILE:
        fits = False  # The tape does not know the covariance at this tile's end.
    if fits:
        fits = same_gaps(w, g, t, steps) if w.s.tape_gaps else complete
    if g.on_tape and not fits:
        leave_tape(w, g, t)
    elif fits and not g.on_tape:
        g.on_tape = not is_wide(g.state, n) and taped_belief(w, t)[n] == 0 and all_lanes(same_cov(
            cov_of(g.state, n), <const vec*>(taped_belief(w, t) + n + 1), 1e-13,
            shape_of(n, 0, False, True)
        ))
    if g.on_tape and w.s.tape_gaps:
        for i in range(steps * w.s.m):
            g.tile[DATA][i] = only(present(g.tile[DATA][i]), g.tile[DATA][i])


cdef inline const double* taped_belief(const Work* w, idx t) noexcept nogil:
    cdef idx tile = min((w.s.origin + t) // TILE, w.a[TAPE_BELIEFS].steps - 1)
    return <const double*>address(&w.a[TAPE_BELIEFS], 0, tile)


cdef void leave_tape(Work* w, Group* g, idx t) noexcept nogil:
    cdef idx i, n = w.s.n
    cdef const double* belief = taped_belief(w, t)
    for i in range(n, belief_size(n) if belief[n] else n + 1 + n * n):
        g.state[i] = splat(belief[i])
    g.on_tape = False


cdef idx record_tape(Work* w, double* tape, double* beliefs, idx capacity) noexcept nogil:
    """Record up to `capacity` steps with one lane; return how many. May set tape_settled."""
    cdef idx t, n = w.s.n, m = w.s.m, size = w.gains_size + w.s.smoothing * n * n
    cdef Group* g = &w.group[0]
    cdef Gains G = gains_in(g.gains, w.s.correlated, any_shape(w))
    cdef vec* previous = w.other_belief
    cdef bint linked, smoothing = w.s.smoothing, constant = not w.s.tape_gaps
    for t in range(TRANSITION, SCALE):
        constant &= t == TRANSITION_OFFSET or w.a[t].step == 0
    w.after = False
    begin_group(w, g, 0, 1, False)
    fill(g.gains, w.gains_size, 0)
    for t in range(capacity + 1):
        if t % TILE == 0:
            copy_belief(<vec*>(beliefs + t // TILE * belief_size(n)), g.state, n)
            w.s.tape_settled = constant and t > 0 and has_settled(w, g, previous, t - 1)
        if w.s.tape_settled or t == capacity or interrupted(w.control, 0):
            return t
        if t % TILE == TILE - 1:
            copy_belief(previous, g.state, n)
        load_tile(g.tile[DATA], &w.a[DATA], 0, 1, t, 1)
        fill(g.state, n, 0)
        advance_own(w, &g, 1, t, 1)
        if any_lane(broken(g.state, cov_of(g.state, n), n)):
            return t - t % TILE  # Each series will meet this itself, and report it.
        join_gains(w, &g.system.H, w.s.correlated, G)
        linked = smoothing and (w.linked or is_wide(g.state, n))
        G.head[LOG_DENSITY], G.head[LINKED] = log_density(G, m), splat(linked)
        copy(<vec*>(tape + t * size), g.gains, w.gains_size)
        if linked and (constant or t + 1 < w.steps):
            load_system(w, g, t + 1, False)
            copy(<vec*>(tape + t * size + w.gains_size), link(w, g, g.state, t), n * n)
        elif smoothing:
            copy(<vec*>(tape + t * size + w.gains_size), cov_of(g.state, n), n * n)
    return capacity
