# Needs common.pxi, loops/augmented.pxi, loops/inputs.pxi, loops/layout.pxi, loops/smoother.pxi,
# loops/unknowns.pxi, loops/work.pxi.
#
# The classical filter and smoother for one sensor, with nothing else in their loops. A fit, and
# Mixture's smoother, spend most of their time here. Tiles with a cut or a noiseless sensor take
# the general loops.
#
# The likelihood's gradient and the smoothed signal need no covariance history, only u = Pp h'. The
# filtered P h' is `left` u, with left = r / S, or 1 for a missing value. So a *lean* tile keeps n
# numbers a step in place of n^2:
#
#     signal = h x + left u' r          signal_var = left (h u - left u' N u)

cdef struct Lean:
    # One step of a lean tile. u follows it.
    vec precision, weighted  # 1 / S and e / S
    vec left, variance, signal  # r / S, h u and the filtered h x

cdef struct Pass:
    # One group's way through a tile. With a fixed size, the compiler can keep all of it at hand.
    Affine model
    const vec* y
    const vec* extra  # or NULL
    vec* x
    vec* P
    Belief belief  # the same, if the size is not fixed
    Journal* journal  # or NULL
    idx first_step
    vec* trail  # where the next step's history goes; NULL if there is none of that kind
    vec* record
    Lean* lean
    # For the log-likelihood. The product of the precisions takes one logarithm a tile.
    vec values, distance, mantissa, exponent


cdef inline Lean* next_lean(const Lean* lean, idx steps, idx n) noexcept nogil:
    return <Lean*>(<vec*>lean + steps * (<idx>(sizeof(Lean) // sizeof(vec)) + n))


cdef Path single_path(const Work* work, const Group* group) noexcept nogil:
    """The path of a tile that has been loaded, and is off the tape."""
    cdef idx n = work.problem.n
    cdef const Affine* model = &group.dynamics.model
    cdef Row h = row_of(&model.H, 0, any_shape(n, 1))
    cdef bint wide = is_wide(group.step.belief), may_widen = work.problem.tables.transition_cov.step
    if not work.route.single or group.has_cuts or (wide and fixed_single_size(work)):
        return GENERAL
    if not all_lanes(positive(model.R[0])):
        return GENERAL
    if work.smoothing.wanted and not work.smoothing.augmented and (wide or may_widen):
        return GENERAL
    if not work.smoothing.lean or not work.smoothing.estimates:
        return LEAN if work.smoothing.lean else SINGLE
    # A step before a lean tile has no linked step to fall back on, should its digits cancel.
    cdef vec terms = diagonal_terms(group.step.belief.cov, h, n)
    if wide:
        terms += diagonal_terms(model.Q, h, n)
    return LEAN if all_lanes(less(terms, 1e4 * model.R[0])) else SINGLE


cdef inline void add_to_loglik(Pass* own, mask seen, vec precision, vec e) noexcept nogil:
    own.values += flag(seen)
    own.distance += (precision * e) * e
    own.mantissa *= mantissa(where(seen, precision, splat(1)))
    own.exponent += only(seen, exponent(precision))


cdef inline void leave_single_history(
    Work* work, Pass* own, const vec* k, vec precision, vec e, Shape shape
) noexcept nogil:
    """As leave_history in classical.pyx."""
    cdef idx n = shape.n
    cdef Gains G = gains_in(own.record, False, shape)
    cdef Belief belief = belief_in(own.record + gains_size(n, 1, False), n)
    copy(own.trail, own.x, n)
    own.trail[n], G.precision[0] = precision * e, precision
    copy(G.k, k, n)
    if work.smoothing.beliefs and shape.fixed:
        belief.wide[0] = splat(0)
        copy(belief.mean, own.x, n)
        copy(belief.cov, own.P, n * n)
    elif work.smoothing.beliefs:
        copy_belief(belief, own.belief, n)
    own.trail, own.record = own.trail + n + 1, own.record + work.smoothing.record_size


cdef void correct_wide_singly(Work* work, Pass* own, vec y, vec r, idx s) noexcept nogil:
    """A lean step then keeps the filtered u = P h' and h u, and the journal has h A."""
    cdef idx i, n = work.problem.n
    cdef Shape shape = any_shape(n, 1)
    cdef Row h = row_of(&own.model.H, 0, shape)
    cdef vec* k = work.scratch.column_readings
    cdef vec e = only(present(y), y - row_dot(h, own.x))
    cdef Observed found = observe_wide(
        own.belief, h, r, present(y), 0, k, own.journal, &work.scratch
    )
    for i in range(n):
        own.x[i] += k[i] * e
    add_to_loglik(own, positive(found.precision), found.precision, e)
    own.distance -= 2.0 * found.log_density
    cdef vec* listed = NULL
    if own.journal != NULL:
        listed = end_step(own.journal, own.belief, own.first_step + s, n, 1)
    if listed != NULL:
        listed[0] = e
    if own.lean != NULL:
        if listed != NULL and work.smoothing.estimates:
            for i in range(n):
                listed[1 + i] = column_reading(own.belief, h, i, n)
        own.lean.signal = row_dot(h, own.x)
        own.lean.variance = variance_along(own.P, h, <vec*>(own.lean + 1), shape)
        own.lean = next_lean(own.lean, 1, n)
    elif own.trail != NULL:
        leave_single_history(work, own, k, found.precision, e, shape)


cdef inline void filter_singly(
    Work* work, Pass* own, idx s, bint predicting, bint scored, Shape shape
) noexcept nogil:
    cdef idx i, n = shape.n
    cdef vec local[2 * SMALL]
    cdef vec* u = &local[0] if shape.fixed else work.scratch.cross
    cdef vec* k = &local[SMALL] if shape.fixed else work.scratch.column_readings
    if predicting:
        predict_mean(own.x, &own.model.F, own.model.c, &work.scratch, shape)
        sandwich(&own.model.F, own.P, own.model.Q, own.P, &work.scratch, shape)
        if not shape.fixed and is_wide(own.belief):
            predict_wide(own.belief, &own.model, own.journal, &work.scratch)
    cdef Row h = row_of(&own.model.H, 0, shape)
    cdef vec y = own.y[s], r = own.model.R[0]
    if own.extra != NULL:
        r += own.extra[s]
    if not shape.fixed and is_wide(own.belief):
        correct_wide_singly(work, own, y, r, s)
        return
    if not shape.fixed and step_has_entries(own.journal):
        end_step(own.journal, own.belief, own.first_step + s, n, 1)
    cdef mask seen = present(y)
    cdef vec variance = variance_along(own.P, h, u, shape), predicted = row_dot(h, own.x)
    cdef vec precision = only(seen, splat(1) / (variance + r)), e = only(seen, y - predicted)
    for i in range(n):
        k[i] = u[i] * precision
        own.x[i] += k[i] * e
    reduce_cov(own.P, h, u, k, variance, r, splat(1), r, &work.scratch, shape)
    if scored:
        add_to_loglik(own, seen, precision, e)
    if own.lean != NULL:
        own.lean.precision, own.lean.weighted = precision, precision * e
        own.lean.left, own.lean.variance = where(seen, r * precision, splat(1)), variance
        own.lean.signal = predicted + variance * (precision * e)
        copy(<vec*>(own.lean + 1), u, n)
        own.lean = next_lean(own.lean, 1, n)
    elif own.trail != NULL:
        leave_single_history(work, own, k, precision, e, shape)


cdef inline void begin_pass(
    Work* work, Group* group, Pass* own, vec* room, idx t, Shape shape
) noexcept nogil:
    """With a fixed size, the belief is copied into `room`."""
    cdef idx n = shape.n
    own.model, own.y, own.extra = group.dynamics.model, group.inputs.y.tile, group.inputs.extra.tile
    own.x, own.P = group.step.belief.mean, group.step.belief.cov
    if shape.fixed:
        copy(room, own.x, n)
        copy(room + n, own.P, n * n)
        own.x, own.P, own.model.c = room, room + n, NULL
    own.belief, own.journal, own.first_step = group.step.belief, group.step.gains.journal, t
    own.lean, own.trail, own.record = NULL, NULL, NULL
    if group.path == LEAN:
        own.lean = <Lean*>history_at(work, group, t)
    elif work.smoothing.wanted:
        own.trail, own.record = trail_at(work, group, t, shape), history_at(work, group, t)
    own.values = own.distance = own.exponent = splat(0)
    own.mantissa = splat(1)


cdef inline void end_pass(Group* group, const Pass* own, Shape shape) noexcept nogil:
    if shape.fixed:
        copy(group.step.belief.mean, own.x, shape.n)
        copy(group.step.belief.cov, own.P, shape.n * shape.n)
    group.loglik += 0.5 * (
        vlog(own.mantissa) + 0.6931471805599453 * own.exponent - LOG_2PI * own.values - own.distance
    )


cdef inline void fetch_inputs(const Group* group, idx s, idx t) noexcept nogil:
    """Ask the memory for step s's share of the tile after the one at t."""
    fetch_ahead(group.inputs.y.array, group.step.rows.first, t + TILE, s, 1)
    if kept(&group.inputs.extra):
        fetch_ahead(group.inputs.extra.array, group.step.rows.first, t + TILE, s, 1)


cdef inline void advance_singly_as(
    Work* work, Group** groups, bint both, idx t, idx steps, Shape shape
) noexcept nogil:
    """One group, or `both` in turn."""
    cdef idx s
    cdef Pass first, second
    cdef vec first_room[SMALL * (SMALL + 1)]
    cdef vec second_room[SMALL * (SMALL + 1)]
    cdef bint scored = groups[0].step.loglik != NULL
    begin_pass(work, groups[0], &first, first_room, t, shape)
    if both:
        begin_pass(work, groups[1], &second, second_room, t, shape)
    for s in range(steps):
        if not shape.fixed and stopped(&work.scratch):
            return
        if not shape.fixed and work.problem.tables.by_step:
            load_next_model(work, groups[0], s, t + s)
            first.model = groups[0].dynamics.model
        fetch_inputs(groups[0], s, t)
        filter_singly(work, &first, s, shape.fixed or predicts(work, t + s), scored, shape)
        if both:
            fetch_inputs(groups[1], s, t)
            filter_singly(work, &second, s, True, scored, shape)
    end_pass(groups[0], &first, shape)
    if both:
        end_pass(groups[1], &second, shape)


cdef inline idx fixed_single_size(const Work* work) noexcept nogil:
    """n, if there are loops for it; or 0."""
    return work.problem.n if ALL_SIZES and work.problem.n <= 2 and is_plain(&work.problem) else 0


cdef void advance_singly(Work* work, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    cdef idx i, n = fixed_single_size(work) if predicts(work, t) else 0
    if LANES > 1 and count == 2 and n == 2:
        advance_singly_as(work, groups, True, t, steps, Shape(2, 1, True, False))
        return
    if LANES > 1 and count == 2 and n == 1:
        advance_singly_as(work, groups, True, t, steps, Shape(1, 1, True, False))
        return
    for i in range(count):
        if n == 2:
            advance_singly_as(work, groups + i, False, t, steps, Shape(2, 1, True, False))
        elif n == 1:
            advance_singly_as(work, groups + i, False, t, steps, Shape(1, 1, True, False))
        else:
            advance_singly_as(work, groups + i, False, t, steps, any_shape(work.problem.n, 1))


cdef inline void smooth_leanly(
    Work* work, Group* group, Backward back, idx t, idx s, Shape shape
) noexcept nogil:
    """Take r and N back through step s of the tile at t, and the transition out of it."""
    cdef idx n = shape.n
    cdef Dynamics* dynamics = group.dynamics
    cdef const Lean* lean = next_lean(<Lean*>history_at(work, group, t), s, n)
    if t + s + 1 < work.problem.steps:  # r <- F' r,  N <- F' N F
        if not shape.fixed and work.problem.tables.by_step:
            load_model(work, group, 0, t + s + 1)
        predict_mean(back.r, &dynamics.Ft, NULL, &work.scratch, shape)
        sandwich(&dynamics.Ft, back.N, NULL, back.N, &work.scratch, shape)
    cdef const Entry* listed = NULL
    if not shape.fixed:
        listed = listed_step(work, group, t + s)
    if lists_sensors(listed):
        smooth_wide_leanly(work, group, lean, listed, s)
    else:
        if not shape.fixed and work.problem.tables.by_step:
            load_model(work, group, 0, t + s)
        unwind_leanly(work, group, back, lean, s, shape)
    if listed != NULL:
        undo_step(work, group, listed)
    if not work.smoothing.estimates and (t + s or work.problem.predict_first):
        add_to_score(back, n)


cdef void smooth_wide_leanly(
    Work* work, Group* group, const Lean* lean, const Entry* listed, idx s
) noexcept nogil:
    cdef idx n = work.problem.n
    cdef const vec* u = <const vec*>(lean + 1)
    cdef const vec* g = values_of(listed) + 1
    if work.smoothing.estimates:
        group.outputs.signal.tile[s] = (
            lean.signal + dot(u, group.backward.r, n) + dot(g, group.unknowns.mean, n)
        )
        group.outputs.signal_var.tile[s] = smoothed_variance(work, group, lean.variance, u, g)


cdef inline void unwind_leanly(
    Work* work, Group* group, Backward back, const Lean* lean, idx s, Shape shape
) noexcept nogil:
    """Report step s, and take r and N back through its correction."""
    cdef idx i, j, entry, n = shape.n
    cdef const vec* u = <const vec*>(lean + 1)
    cdef vec local[SMALL]
    cdef vec* Nu = &local[0] if shape.fixed else work.link.vector
    cdef vec uNu = variance_along(back.N, full_row(u, n), Nu, shape), ur = dot(u, back.r, n)
    if work.smoothing.estimates:
        group.outputs.signal.tile[s] = lean.signal + lean.left * ur
        group.outputs.signal_var.tile[s] = lean.left * vmax(
            lean.variance - lean.left * uNu, splat(0)
        )

    # With k = u / S, w = e / S - k' r and D = 1 / S + k' N k:
    #     r <- r + h' w          N <- N + h' z' + z h, where z = D h' / 2 - N k
    cdef Row h = row_of(&group.dynamics.model.H, 0, shape)
    cdef vec w = lean.weighted - lean.precision * ur
    cdef vec D = lean.precision + (lean.precision * uNu) * lean.precision
    for i in range(n):
        Nu[i] = (0.5 * D) * h.v[i] - lean.precision * Nu[i]
    for entry in range(h.count):
        j = column_of(h, entry)
        back.r[j] += h.v[j] * w
        back.N[j * n + j] += h.v[j] * Nu[j]
        for i in range(n):
            back.N[j * n + i] += h.v[j] * Nu[i]
            back.N[i * n + j] = back.N[j * n + i]
    if not work.smoothing.estimates:
        back.R_score[0] += w * w - D


cdef inline void retreat_leanly_as(
    Work* work, Group* group, idx t, idx steps, Shape shape
) noexcept nogil:
    cdef idx s, n = shape.n
    cdef Backward back = group.backward
    cdef vec r[SMALL]
    cdef vec N[SMALL * SMALL]
    if shape.fixed:  # They stay in registers.
        copy(r, back.r, n)
        copy(N, back.N, n * n)
        back.r, back.N = &r[0], &N[0]
    for s in range(steps - 1, -1, -1):
        smooth_leanly(work, group, back, t, s, shape)
        if not shape.fixed and stopped(&work.scratch):
            return
    if shape.fixed:
        copy(group.backward.r, r, n)
        copy(group.backward.N, N, n * n)


cdef void retreat_leanly(Work* work, Group* group, idx t, idx steps) noexcept nogil:
    """Go back through the tile that begins at t."""
    cdef idx n = fixed_single_size(work)
    if t + steps == work.problem.steps:
        clear_sums(work, group.backward)
    if n == 2:
        retreat_leanly_as(work, group, t, steps, Shape(2, 1, True, False))
    elif n == 1:
        retreat_leanly_as(work, group, t, steps, Shape(1, 1, True, False))
    else:
        retreat_leanly_as(work, group, t, steps, any_shape(work.problem.n, 1))
    group.backward.unlinked = True


cdef inline void retreat_for_means_as(
    Work* work, Group* group, idx t, idx steps, Shape shape
) noexcept nogil:
    """As smooth_state and unwind_sensors, for the mean and the signal alone."""
    cdef idx i, s, n = shape.n, size = work.smoothing.record_size
    cdef const Dynamics* dynamics = group.dynamics
    cdef const vec* x = trail_at(work, group, t + steps - 1, shape)
    cdef const vec* record = history_at(work, group, t + steps - 1)
    cdef vec r[SMALL]
    cdef vec mean[SMALL]
    cdef vec u
    copy(r, group.backward.r, n)
    for s in range(steps - 1, -1, -1):
        predict_mean(r, &dynamics.Ft, NULL, &work.scratch, shape)
        apply_gain(
            belief_in(record + gains_size(n, 1, False), n).cov, r, mean, Shape(n, n, True, False)
        )
        u = x[n]
        for i in range(n):
            mean[i] = x[i] + mean[i]
            u -= gains_in(record, False, shape).k[i] * r[i]
        for i in range(n):
            r[i] += dynamics.model.H.v[i] * u
        if kept(&group.outputs.mean):
            copy(group.outputs.mean.tile + s * n, mean, n)
            fetch_ahead(group.outputs.mean.array, group.step.rows.first, t, s, n)
        report_state(work, group, mean, NULL, s, shape)
        x, record = x - (n + 1), record - size
    copy(group.backward.r, r, n)
    copy(group.backward.mean, mean, n)


cdef bint retreat_for_means(Work* work, Group* group, idx t, idx steps) noexcept nogil:
    """Go back through the SINGLE tile that begins at t, if there is a loop for that."""
    cdef idx n = fixed_single_size(work)
    if work.smoothing.spreads or not work.smoothing.beliefs or t + steps == work.problem.steps:
        return False
    if n == 2:
        retreat_for_means_as(work, group, t, steps, Shape(2, 1, True, False))
    elif n == 1:
        retreat_for_means_as(work, group, t, steps, Shape(1, 1, True, False))
    return n != 0
