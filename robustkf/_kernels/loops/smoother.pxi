# Needs common.pxi, loops/augmented.pxi, loops/inputs.pxi, loops/linked.pxi, loops/partial.pxi,
# loops/reports.pxi, loops/single.pxi, loops/tape.pxi, loops/unknowns.pxi, loops/work.pxi.
#
# The backward pass. It is de Jong's, which needs no inverse of Pp and gives the likelihood's
# gradient on the way:
#
#     xs = x + P r          Ps = P - P N P
#
# While the covariance has a factor, augmented.pxi extends it. The step of linked.pxi takes over
# where too many digits cancel, and for a rule whose correction is no multiple of K e. That is the
# second choice because it divides by Pp, which rounding ruins when few states have noise.

cdef void clear_sums(const Work* work, Backward back) noexcept nogil:
    cdef idx n = work.problem.n
    fill(back.r, n, 0)
    back.lost[0] = splat(0)
    if work.smoothing.spreads:
        fill(back.N, n * n, 0)
        fill(back.Q_score, n * n, 0)
        fill(back.R_score, work.problem.m, 0)


cdef void start_back(Work* work, Group* group, idx t) noexcept nogil:
    """At the last step the smoother is the filter."""
    cdef idx n = work.problem.n
    cdef Backward back = group.backward
    clear_sums(work, back)
    copy(back.mean, trail_at(work, group, t, any_shape(n, work.problem.m)), n)
    group.backward.unlinked = False
    if work.smoothing.spreads and work.smoothing.estimates:
        split_cov(
            belief_in(history_at(work, group, t) + work.gains_size, n), back.cov, back.infinite,
            &work.scratch
        )
        back.unbounded[0] = trace(back.infinite, n)


cdef inline void add_to_score(Backward back, idx n) noexcept nogil:
    """Q_score += r r' - N, in the upper triangle."""
    cdef idx i, j
    for i in range(n):
        for j in range(i, n):
            back.Q_score[i * n + j] += back.r[i] * back.r[j] - back.N[i * n + j]


cdef inline void smooth_cov(
    Work* work, Group* group, Belief belief, bint linked, idx t, Shape shape
) noexcept nogil:
    """Ps <- P - P N P, or the linked step's in the lanes where that cancels too many digits."""
    cdef idx i, j, n = shape.n
    cdef Backward back = group.backward
    cdef vec local[SMALL * SMALL]
    cdef vec* Ps = &local[0] if shape.fixed else work.link.square
    cdef const vec* P = belief.cov
    cdef bint augmented = work.smoothing.augmented and is_wide(belief)
    cdef vec terms
    cdef mask wide, shaky = no_lane(), lost = no_lane()
    cdef Matrix filtered = dense_matrix(belief.cov, n, n)
    sandwich(&filtered, back.N, NULL, Ps, &work.scratch, shape)
    for i in range(n):
        terms = splat(0)
        for j in range(n):
            Ps[i * n + j] = P[i * n + j] - Ps[i * n + j]
            terms += (P[i * n + j] * back.N[j * n + j]) * P[i * n + j]
        Ps[i * n + i] = vmax(Ps[i * n + i], splat(0))
        terms -= 0.5 * P[i * n + i]
        shaky = shaky | less(1e4 * Ps[i * n + i], terms)
        lost = lost | less(1e8 * Ps[i * n + i], terms)
    if augmented:  # V cancels where the next step's P did. But J is then rarely the better.
        wide = positive(belief.wide[0])
        lost = lost | (wide & positive(back.lost[0]))
        lost = lost & ~positive(finite_factor_trace(belief, n))
        if work.scratch.fades:
            lost = lost & ~wide
        shaky = (shaky & ~wide) | lost
    if back.unlinked:
        shaky, group.backward.unlinked = no_lane(), False
    if any_lane(shaky) and not linked:
        linked_step(work, group, belief, t)
    copy(back.cov, Ps, n * n)
    back.unbounded[0], back.lost[0] = splat(0), flag(shaky & lost)
    if augmented:
        add_unknowns_cov(work, group, belief)
    if any_lane(shaky):
        copy_where(shaky, back.cov, work.link.cov, n * n)


cdef inline void smooth_state(
    Work* work, Group* group, const vec* x, const vec* record, idx t, Shape shape
) noexcept nogil:
    """Take r, N and the smoothed state back through the transition into step t + 1."""
    cdef idx i, n = shape.n
    cdef Backward back = group.backward
    cdef const Smoothing* plan = &work.smoothing
    cdef vec local[SMALL]
    cdef vec* moved = &local[0] if shape.fixed else work.link.vector
    cdef const vec* after_gains = shifted(record, work.gains_size, shape)
    cdef Belief belief = belief_in(after_gains, n)  # only off the tape
    cdef const vec* P = after_gains if shape.taped else belief.cov
    cdef bint spreads = not shape.taped and plan.spreads
    cdef bint recorded = plan.estimates and not shape.taped  # Else the history has no belief.
    cdef bint wide = recorded and is_wide(belief)
    cdef bint linked = (recorded and plan.linked) or (wide and not plan.augmented)
    # r <- F' r,  N <- F' N F
    product(&group.dynamics.Ft, n, back.r, moved, shape)
    copy(back.r, moved, n)
    if spreads:
        sandwich(&group.dynamics.Ft, back.N, NULL, back.N, &work.scratch, shape)
    if linked:
        linked_step(work, group, belief, t)
    if shape.taped and <int>lanes_of(gains_in(record, False, shape).linked)[0] == HOLDS_J:
        linked_mean(work, group, x, after_gains, shape)
        copy(back.mean, work.link.mean, n)
    elif plan.estimates:
        if shape.fixed:
            apply_gain(P, back.r, moved, Shape(n, n, True, shape.taped))
        else:
            dense_product(P, n, back.r, moved, shape)
        for i in range(n):
            back.mean[i] = x[i] + moved[i]
        if wide and plan.augmented:
            add_unknowns_mean(&group.unknowns, belief, back.mean, n)
        if spreads:
            smooth_cov(work, group, belief, linked, t, shape)
    if wide and not plan.augmented:
        take_linked(work, back, positive(belief.wide[0]))
    if linked and work.problem.traits.own_direction:
        copy(back.mean, work.link.mean, n)


cdef inline void unwind_sensors(
    Work* work, const Group* group, Backward back, Gains G, const vec* weighted, Shape shape
) noexcept nogil:
    """Take r and N back through a step's corrections, the last sensor first.

    u = e / S - k' r        r <- r + h' u        N <- (I - k h)' N (I - k h) + h' h / S
    """
    cdef idx i, j, n = shape.n
    cdef const Affine* model = &group.dynamics.model
    cdef bint correlated = shape.m > 1 and model.correlated
    cdef vec local[2 * SMALL]
    cdef vec* h = &local[0] if shape.fixed else work.link.vector
    cdef vec* Nk = &local[SMALL] if shape.fixed else work.link.other_vector
    cdef vec u
    for j in range(shape.m - 1, -1, -1):
        u = weighted[j]
        for i in range(n):
            u -= at(G.k, j * n + i, shape) * back.r[i]
            h[i] = at(G.h, j * n + i, shape) if correlated else model.H.v[j * n + i]
        for i in range(n):
            back.r[i] += h[i] * u
        if shape.taped or not work.smoothing.spreads or (
            not shape.fixed and stopped(&work.scratch)
        ):
            continue
        for i in range(n):
            Nk[i] = dot(back.N + i * n, G.k + j * n, n)
        back.R_score[j] += u * u - (G.precision[j] + dot(Nk, G.k + j * n, n))
        # Joseph's form, with the roles of k and h exchanged.
        joseph(back.N, full_row(G.k + j * n, n), Nk, h, splat(1), G.precision[j], shape)


cdef inline void allow_for_rounding(
    const Group* group, vec* signal_var, Shape shape
) noexcept nogil:
    """Mixture judges a value by r - signal_var. Where that is small only beside the rounding of a
    wide covariance, nothing is left of it after this, and the value counts as untested."""
    cdef idx i, j, n = shape.n
    cdef const vec* H = group.dynamics.model.H.v
    cdef vec terms
    for j in range(shape.m):
        terms = splat(0)
        for i in range(n):
            terms += group.backward.cov[i * n + i] * H[j * n + i] * H[j * n + i]
        signal_var[j] += only(less(1e4 * signal_var[j], terms), 1e-9 * terms)


cdef inline void report_smoothed(
    Work* work, Group* group, idx t, idx last, Shape shape
) noexcept nogil:
    cdef Outputs* out = &group.outputs
    cdef Backward back = group.backward
    cdef idx s = t % TILE, n = shape.n
    cdef bint spreads = not shape.taped and work.smoothing.spreads
    cdef Belief belief
    cdef bint unbounded = spreads and any_lane(positive(back.unbounded[0]))
    if kept(&out.mean):
        copy(out.mean.tile + s * n, back.mean, n)
        fetch_ahead(out.mean.array, group.step.rows.first, t - s, s, n)
    if spreads and shape.fixed and not unbounded:
        report_state(work, group, back.mean, back.cov, s, shape)
    else:
        report_state(work, group, back.mean, NULL, s, shape)
        if spreads:
            report_variances(work, group, back.cov, back.infinite if unbounded else NULL, s, t)
    if spreads and group.unknowns.active and kept(&out.signal_var):
        belief = belief_in(history_at(work, group, t) + work.gains_size, n)
        if is_wide(belief):
            smoothed_signal_var(work, group, belief, cell(&out.signal_var, s))
    if spreads and work.smoothing.judged and not unbounded:
        allow_for_rounding(group, cell(&out.signal_var, s), shape)
    if not shape.taped and kept(&out.cross_cov):
        if t == last:
            fill(cell(&out.cross_cov, s), n * n, 0)
        written(&out.cross_cov, group, t)


cdef inline void retreat_as(
    Work* work, Group* group, idx high, idx low, idx last, idx shown, Shape shape
) noexcept nogil:
    """Smooth steps high down to low, all in one tile, having started at `last`.

    Steps up to `shown` are reported.
    """
    cdef idx t, n = shape.n
    cdef Backward back = group.backward
    cdef const Linearizer* linearizer = NULL
    if not shape.taped:
        linearizer = work.problem.linearizer
    cdef bint by_step = work.problem.tables.by_step and linearizer == NULL
    cdef bint scored = not shape.taped and given(group.outputs.transition_score)
    cdef const vec* x
    cdef const vec* record
    cdef const Entry* listed = NULL
    cdef Gains G
    for t in range(high, low - 1, -1):
        x = trail_at(work, group, t, shape)
        record = record_at(work, t) if shape.taped else history_at(work, group, t)
        if by_step and t < last:
            load_model(work, group, 0, t + 1)
        if not shape.taped:
            listed = listed_step(work, group, t)
        if t == last:
            start_back(work, group, t)
        else:
            if linearizer != NULL:  # as the filter did
                linearizer.transition(work, group, belief_in(record + work.gains_size, n), t + 1)
            smooth_state(work, group, x, record, t, shape)
        if by_step:
            load_model(work, group, 0, t)
        if not shape.taped and work.smoothing.farthest:
            copy(back.filtered, x, n)
        if linearizer != NULL and not work.route.observes:
            linearizer.recall(work, group, t)
        if t <= shown and work.smoothing.estimates:
            if linearizer != NULL and work.route.observes:
                linearizer.observe(work, group, back.mean, t)
            report_smoothed(work, group, t, last, shape)
        if linearizer != NULL and work.route.observes:
            linearizer.recall(work, group, t)
        G = gains_in(record, work.problem.tables.correlated, shape)
        if not shape.taped and is_partial(work, G):
            unwind_partly(work, group, G, x + n)
        elif not lists_sensors(listed):
            unwind_sensors(work, group, back, G, x + n, shape)
        if listed != NULL:
            undo_step(work, group, listed)
        if scored and (t or work.problem.predict_first):
            add_to_score(back, n)
        if not shape.fixed and stopped(&work.scratch):
            return


cdef inline void retreat_sized(
    Work* work, Group* group, idx high, idx low, idx last, idx shown, bint taped
) noexcept nogil:
    cdef idx n = work.problem.n, m = work.problem.m
    if n == 2 and m == 1:
        retreat_as(work, group, high, low, last, shown, Shape(2, 1, True, taped))
    elif ALL_SIZES and n == 1 and m == 1:
        retreat_as(work, group, high, low, last, shown, Shape(1, 1, True, taped))
    elif ALL_SIZES and n == 4 and m == 2:
        retreat_as(work, group, high, low, last, shown, Shape(4, 2, True, taped))
    else:
        retreat_as(work, group, high, low, last, shown, Shape(n, m, False, taped))


cdef void retreat(Work* work, Group* group, idx high, idx low, idx last, idx shown) noexcept nogil:
    """Smooth steps high down to low, and store each tile whose reports are complete."""
    cdef idx begin
    cdef char path
    seek_step(group, high)
    if high == last:
        group.unknowns.active = False
    while high >= low and running(work):
        begin = high - high % TILE
        path = group.history.paths[(begin - work.smoothing.recorded_from) // TILE]
        if not lists_steps_from(group, begin):
            group.unknowns.active = False
        if path == LEAN:
            retreat_leanly(work, group, begin, high + 1 - begin)
        elif path == TAPED:
            retreat_sized(work, group, high, max(begin, low), last, shown, True)
        elif path == GENERAL or not retreat_for_means(work, group, begin, high + 1 - begin):
            retreat_sized(work, group, high, max(begin, low), last, shown, False)
        if work.smoothing.lag < 0:
            store_tiles(work, group, begin, high + 1 - begin, True)
        if interrupted(work.call.control, 0):
            fail(work, STOPPED, group, no_lane(), high)
        high = begin - 1
