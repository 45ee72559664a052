# The backward pass.
#
# It is de Jong's: xs = x + P r and Ps = P - P N P, which needs no inverse of Pp and gives the
# likelihood's gradient on the way. Where that fails (a wide P, or a correction that is not a
# multiple of K e) the step is *linked* instead: xs = x + J (xs' - xp'), Ps = Pc + J Ps' J',
# where J and Pc come from conditioning on the next state as if it were n sensors.

cdef struct Backward:
    vec* r
    vec* x
    vec* N
    vec* P
    vec* infinite  # the part of Ps that no observation has made finite...
    vec* unbounded  # ...and the lanes that have one
    vec* Q_score  # sums of r r' - N and u^2 - D: twice the gradient of the log-likelihood
    vec* R_score


cdef inline idx backward_size(idx n, idx m) noexcept nogil:
    return 2 * n + 4 * n * n + 1 + m


cdef inline Backward backward_in(vec* block, idx n) noexcept nogil:
    cdef Backward B
    B.r, B.x, B.N = block, block + n, block + 2 * n
    B.P = B.N + n * n
    B.infinite = B.P + n * n
    B.unbounded = B.infinite + n * n
    B.Q_score = B.unbounded + 1
    B.R_score = B.Q_score + n * n
    return B


cdef inline vec* history_at(const Work* w, const Group* g, idx t) noexcept nogil:
    return g.history + (t - w.recorded_from) * (w.gains_size + belief_size(w.s.n))


cdef vec* link(Work* w, Group* g, const vec* belief, idx t) noexcept nogil:
    """J' for step t, given the system of step t + 1. Pc is left in w.spare_belief."""
    cdef idx i, n = w.s.n
    cdef Gains G = gains_in(w.spare_gains, True, shape_of(n, n, False, False))
    fill(G.seen, n, 0)
    if given(w, CUTS):
        load_tile(G.seen, &w.a[CUTS], g.first, g.count, t + 1, 1)
    for i in range(n):
        G.seen[i] = 1.0 - G.seen[i]
    copy_belief(w.spare_belief, belief, n)
    any_condition(w, w.spare_belief, &g.system.F, g.system.Q, True, G)
    join_gains(w, &g.system.F, True, G)
    return G.K


cdef inline void linked_mean(
    Work* w, const Group* g, const vec* x, const vec* J, const vec* later, vec* out, Shape z
) noexcept nogil:
    cdef idx i, n = z.n
    cdef vec* gap = w.rule_vectors
    copy(gap, x, n)
    predict_mean(w, g.system, g.c, gap, z)
    for i in range(n):
        gap[i] = later[i] - gap[i]
    apply_gain(J, gap, out, shape_of(n, n, z.fixed, z.replay))
    for i in range(n):
        out[i] += x[i]


cdef void linked_step(Work* w, Group* g, const vec* belief, idx s, idx t) noexcept nogil:
    """Step t's smoothed mean, finite and infinite covariance, in w.other_belief."""
    cdef idx i, j, n = w.s.n
    cdef Backward B = backward_in(g.backward, n)
    cdef const vec* transposed = link(w, g, belief, t)
    cdef vec* P = cov_of(w.other_belief, n)
    cdef vec* infinite = factor_of(w.other_belief, n)
    cdef vec* Pc = w.rule_squares + n * n
    cdef vec* left = Pc + n * n
    cdef Matrix J = dense_matrix(w.rule_squares, n, n)
    cdef mask unbounded
    linked_mean(w, g, belief, transposed, B.x, w.other_belief, any_shape(w))
    w.other_belief[n] = splat(0)
    if not w.spreads:
        return
    for i in range(n):
        for j in range(n):
            J.v[i * n + j] = transposed[j * n + i]
    if given(w, CROSS_COV):
        for i in range(n):
            any_product(&J, B.P + i * n, cell(w, g, CROSS_COV, s) + i * n)
    split_cov(w.spare_belief, Pc, left, n)
    sandwich(&J, B.P, Pc, P, w.square, any_shape(w))
    if not any_lane(positive(B.unbounded[0])) and not is_wide(w.spare_belief, n):
        fill(infinite, n * n, 0)
        return
    if not any_lane(positive(B.unbounded[0])):
        fill(B.infinite, n * n, 0)
    sandwich(&J, B.infinite, left, infinite, w.square, any_shape(w))
    split_cov(belief, Pc, left, n)
    for i in range(n):  # What the filter knew, or J's rounding, is not infinite.
        unbounded = positive(left[i * n + i]) & less(1e-20 * left[i * n + i], infinite[i * n + i])
        w.other_belief[n] += flag(unbounded)
        for j in range(n):
            infinite[i * n + j] = infinite[j * n + i] = only(unbounded, infinite[i * n + j])


cdef void take_linked(Work* w, Group* g, mask lanes) noexcept nogil:
    cdef idx i, n = w.s.n
    cdef Backward B = backward_in(g.backward, n)
    copy_where(lanes, B.x, w.other_belief, n)
    if w.spreads:
        copy_where(lanes, B.P, cov_of(w.other_belief, n), n * n)
        B.unbounded[0] = only(lanes, w.other_belief[n])
        for i in range(n * n):
            B.infinite[i] = only(lanes, factor_of(w.other_belief, n)[i])


cdef void start_back(Work* w, Group* g, idx t) noexcept nogil:
    """At the last step the smoother is the filter."""
    cdef idx n = w.s.n
    cdef Backward B = backward_in(g.backward, n)
    fill(g.backward, backward_size(n, w.s.m) if w.spreads else n, 0)
    copy(B.x, g.trail + (t - w.recorded_from) * (n + w.s.m), n)
    if w.spreads:
        split_cov(history_at(w, g, t) + w.gains_size, B.P, B.infinite, n)
        B.unbounded[0] = trace(B.infinite, n)


cdef inline void smooth_cov(
    Work* w, Group* g, Backward B, const vec* belief, bint linked, idx t, Shape z
) noexcept nogil:
    """Ps <- P - P N P, or the linked step's in the lanes where that cancels too many digits."""
    cdef idx i, j, n = z.n
    cdef vec local[SMALL * SMALL]
    cdef vec* Ps = &local[0] if z.fixed else w.smoothed_cov
    cdef const vec* P = cov_of(belief, n)
    cdef vec terms
    cdef mask shaky = no_lane()
    cdef Matrix filtered
    filtered.v, filtered.plain, filtered.dense = <vec*>P, NULL, True
    filtered.rows = filtered.columns = n
    sandwich(&filtered, B.N, NULL, Ps, w.square, z)
    for i in range(n):
        terms = splat(0)
        for j in range(n):
            Ps[i * n + j] = P[i * n + j] - Ps[i * n + j]
            terms += (P[i * n + j] * B.N[j * n + j]) * P[i * n + j]
        Ps[i * n + i] = vmax(Ps[i * n + i], splat(0))
        shaky = shaky | less(1e4 * Ps[i * n + i] + 0.5 * P[i * n + i], terms)
    if any_lane(shaky) and not linked:
        linked_step(w, g, belief, t % TILE, t)
    copy(B.P, Ps, n * n)
    if any_lane(shaky):
        copy_where(shaky, B.P, cov_of(w.other_belief, n), n * n)
    B.unbounded[0] = splat(0)


cdef inline void smooth_state(
    Work* w, Group* g, Backward B, const vec* x, const vec* record, idx t, Shape z
) noexcept nogil:
    """Take r, N and the smoothed state back through the transition into step t + 1."""
    cdef idx i, n = z.n
    cdef vec local[SMALL]
    cdef vec* moved = &local[0] if z.fixed else w.u
    cdef const vec* belief = shifted(record, w.gains_size, z)
    cdef const vec* P = belief if z.replay else cov_of(belief, n)
    cdef bint wanted = w.estimates, spreads = not z.replay and w.spreads
    cdef bint linked = wanted and not z.replay and (w.linked or is_wide(belief, n))
    product(&g.system.Ft, n, B.r, moved, z)
    copy(B.r, moved, n)
    if spreads:
        sandwich(&g.system.Ft, B.N, NULL, B.N, w.square, z)
    if linked:
        linked_step(w, g, belief, t % TILE, t)
    if z.replay and lanes_of(record)[LINKED]:
        linked_mean(w, g, x, P, B.x, w.dx, z)
        copy(B.x, w.dx, n)
    elif wanted and not w.linked:
        if z.fixed:
            apply_gain(P, B.r, moved, shape_of(n, n, True, z.replay))
        else:
            dense_product(P, n, B.r, moved, z)
        for i in range(n):
            B.x[i] = x[i] + moved[i]
        if spreads:
            smooth_cov(w, g, B, belief, linked, t, z)
    if linked:
        take_linked(w, g, ~no_lane() if w.linked else positive(belief[n]))


cdef inline void unwind_sensors(
    Work* w, Group* g, Backward B, Gains G, const vec* weighted, Shape z
) noexcept nogil:
    """Take r and N back through a step's corrections: r += h u, with u = w e - k r."""
    cdef idx i, j, n = z.n
    cdef vec local[2 * SMALL]
    cdef vec* h = &local[0] if z.fixed else w.u
    cdef vec* v = h + n
    cdef vec u, D
    for j in range(z.m - 1, -1, -1):
        u = weighted[j]
        for i in range(n):
            u -= at(G.k, j * n + i, z) * B.r[i]
            h[i] = at(G.h, j * n + i, z) if z.m > 1 and w.s.correlated else g.system.H.v[j * n + i]
        for i in range(n):
            B.r[i] += h[i] * u
        if z.replay or not w.spreads:
            continue
        for i in range(n):
            v[i] = dot(B.N + i * n, G.k + j * n, n)
        D = G.w[j] + dot(v, G.k + j * n, n)
        B.R_score[j] += u * u - D
        joseph(B.N, full_row(G.k + j * n, n), v, h, splat(1), G.w[j], z)  # the roles exchanged


cdef inline void retreat_as(
    Work* w, Group* g, idx high, idx low, idx last, idx shown, Shape z
) noexcept nogil:
    """Smooth steps high down to low, all in one tile, having started at `last`.

    Steps up to `shown` are reported.
    """
    cdef idx t, i, j, n = z.n
    cdef Backward B = backward_in(g.backward, n)
    cdef const vec* x
    cdef const vec* record
    for t in range(high, low - 1, -1):
        x = g.trail + (t - w.recorded_from) * (n + z.m)
        record = record_at(w, t) if z.replay else history_at(w, g, t)
        if t == last:
            start_back(w, g, t)
        else:
            if w.varying:
                load_system(w, g, t + 1, False)
            smooth_state(w, g, B, x, record, t, z)
        if w.varying:
            load_system(w, g, t, False)
        if t <= shown and w.estimates:
            if given(w, MEAN):
                copy(g.tile[MEAN] + t % TILE * n, B.x, n)
                fetch_ahead(&w.a[MEAN], g.first, t - t % TILE, t % TILE, n)
            if z.replay or not w.spreads:
                report_state(w, g, B.x, NULL, t % TILE, t, z)
            elif any_lane(positive(B.unbounded[0])):
                report_state(w, g, B.x, NULL, t % TILE, t, z)
                report_split(w, g, B.P, B.infinite, t % TILE, t)
            else:
                report_state(w, g, B.x, B.P, t % TILE, t, z)
            if not z.replay and given(w, CROSS_COV):
                if t == last:
                    fill(cell(w, g, CROSS_COV, t % TILE), n * n, 0)
                written(w, g, CROSS_COV, t)
        unwind_sensors(w, g, B, gains_in(record, w.s.correlated, z), x + n, z)
        if not z.replay and given(w, TRANSITION_SCORE) and (t or w.s.predict_first):
            for i in range(n):
                for j in range(n):
                    B.Q_score[i * n + j] += B.r[i] * B.r[j] - B.N[i * n + j]
        if not z.fixed and n > 64 and interrupted(w.control, 0):
            return


cdef inline void retreat_sized(
    Work* w, Group* g, idx high, idx low, idx last, idx shown, bint replay
) noexcept nogil:
    cdef idx n = w.s.n, m = w.s.m
    if n == 1 and m == 1:
        retreat_as(w, g, high, low, last, shown, shape_of(1, 1, True, replay))
    elif n == 2 and m == 1:
        retreat_as(w, g, high, low, last, shown, shape_of(2, 1, True, replay))
    elif n == 4 and m == 2:
        retreat_as(w, g, high, low, last, shown, shape_of(4, 2, True, replay))
    else:
        retreat_as(w, g, high, low, last, shown, shape_of(n, m, False, replay))


cdef void retreat(Work* w, Group* g, idx high, idx low, idx last, idx shown) noexcept nogil:
    """Smooth steps high down to low, and store each tile whose reports are complete."""
    cdef idx begin
    while high >= low and w.failure.kind == FINE:
        begin = high - high % TILE
        if g.taped[(begin - w.recorded_from) // TILE]:
            retreat_sized(w, g, high, max(begin, low), last, shown, True)
        else:
            retreat_sized(w, g, high, max(begin, low), last, shown, False)
        if w.s.lag < 0:
            store_tiles(w, g, begin, high + 1 - begin, True)
        if interrupted(w.control, 0):
            fail(w, STOPPED, g, no_lane(), high)
        high = begin - 1


cdef void checkpoint(Work* w, idx active, idx segment, bint restore) noexcept nogil:
    cdef idx i
    cdef Group* g
    cdef vec* saved
    for i in range(active):
        g = &w.group[i]
        saved = g.checkpoints + segment * (w.state_size + 1)
        if restore:
            copy(g.state, saved + 1, w.state_size)
            g.on_tape = any_lane(positive(saved[0]))
        else:
            copy(saved + 1, g.state, w.state_size)
            saved[0] = splat(g.on_tape)


cdef void smooth_groups(Work* w, idx active) noexcept nogil:
    cdef idx i, t, k, begin, end, last, T = w.steps, lag = w.s.lag
    cdef idx segments = (T + w.segment - 1) // w.segment
    cdef vec loglik[GROUPS]
    cdef Group* g
    cdef Backward B
    for k in range(segments):
        if k + 1 < segments:
            checkpoint(w, active, k, False)
        forward(w, active, k * w.segment, min((k + 1) * w.segment, T))
    for i in range(active):
        loglik[i] = w.group[i].loglik
    for k in range(segments - 1, -1, -1):
        begin, end = k * w.segment, min((k + 1) * w.segment, T)
        if k + 1 < segments:
            checkpoint(w, active, k, True)
            forward(w, active, begin, min(end + (max(lag, 0) + TILE - 1) // TILE * TILE, T))
        for i in range(active if w.failure.kind == FINE else 0):
            g = &w.group[i]
            if lag < 0:
                retreat(w, g, end - 1, begin, T - 1, T)
            for t in range(begin, end if lag >= 0 else begin):
                last = min(t + lag, T - 1)
                retreat(w, g, last, t, last, t)
                if t + 1 == end or (t + 1) % TILE == 0:
                    store_tiles(w, g, t - t % TILE, t % TILE + 1, True)
    for i in range(active if w.failure.kind == FINE else 0):
        g = &w.group[i]
        g.loglik, B = loglik[i], backward_in(g.backward, w.s.n)
        if given(w, TRANSITION_SCORE) and T:
            store_tile(&w.a[TRANSITION_SCORE], B.Q_score, g.first, g.count, 0, 1)
            store_tile(&w.a[OBSERVATION_SCORE], B.R_score, g.first, g.count, 0, 1)
