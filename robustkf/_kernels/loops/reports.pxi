# Needs common.pxi, loops/inputs.pxi, loops/tape.pxi, loops/work.pxi.
#
# The fields that take more than a copy to fill, and storing all fields.

cdef void lay_out_reporting(Work* work) noexcept nogil:
    cdef Reporting* room = &work.reporting
    cdef Arena* arena = &work.arena
    cdef idx n = work.problem.n, m = work.problem.m
    room.finite, room.infinite = take(arena, n * n), take(arena, n * n)
    room.correction = take(arena, n)
    if work.route.reports_prediction:
        room.belief = take_belief(arena, n)
        room.gains = take_gains(arena, n, m, work.problem.tables.correlated)
        room.innovation, room.residual = take(arena, m), take(arena, m)


cdef inline void written(const Field* field, const Group* group, idx t) noexcept nogil:
    """Call after filling a matrix field's cell: a large one is stored at once."""
    if field.span == 1:
        store_tile(field.array, field.tile, group.step.rows, t, 1)


cdef void report_variances(
    Work* work, Group* group, const vec* finite, const vec* infinite, idx s, idx t
) noexcept nogil:
    """cov and signal_var, of any size. `infinite` is NULL if there is no such part."""
    cdef Outputs* out = &group.outputs
    cdef const Matrix* H = &group.dynamics.model.H
    cdef idx c, j, n = H.columns
    cdef vec* room = work.reporting.correction
    cdef vec variance
    cdef Row h
    if kept(&out.signal_var):
        for j in range(H.rows):
            h = row_of(H, j, any_shape(n, 0))
            variance = variance_along(finite, h, room, any_shape(n, 0))
            if infinite != NULL:
                for c in range(n):
                    room[c] = flushed_dot(h, infinite + c * n)
                variance = where(positive(vabs(flushed_dot(h, room))), splat(INFINITY), variance)
            cell(&out.signal_var, s)[j] = variance
        put_scale(group, cell(&out.signal_var, s), H.rows)
    if kept(&out.cov):
        copy(cell(&out.cov, s), finite, n * n)
        put_scale(group, cell(&out.cov, s), n * n)
        if infinite != NULL:
            mark_infinite(cell(&out.cov, s), infinite, n)
        written(&out.cov, group, t)


cdef void report_filtered_variances(Work* work, Group* group, idx s, idx t) noexcept nogil:
    cdef Reporting* room = &work.reporting
    cdef Outputs* out = &group.outputs
    cdef Belief belief = group.step.belief
    cdef idx j, n = work.problem.n, m = work.problem.m
    cdef Row h
    if not is_wide(belief):
        report_variances(work, group, belief.cov, NULL, s, t)
        return
    if kept(&out.cov):
        split_cov(belief, room.finite, room.infinite, &work.scratch)
        report_variances(work, group, room.finite, room.infinite, s, t)
    if kept(&out.signal_var):  # From the factor itself, since H may cancel most of A A'.
        for j in range(m):
            h = row_of(&group.dynamics.model.H, j, any_shape(n, m))
            cell(&out.signal_var, s)[j] = wide_variance(belief, h, n) + variance_along(
                belief.cov, h, room.correction, any_shape(n, m)
            )
        put_scale(group, cell(&out.signal_var, s), m)


cdef void report_predicted_cov(Work* work, Group* group, idx s, idx t) noexcept nogil:
    """Pp, and S = H Pp H' + R."""
    cdef idx i, n = work.problem.n, m = work.problem.m
    cdef const Affine* model = group.step.model
    cdef Outputs* out = &group.outputs
    cdef Reporting* room = &work.reporting
    cdef vec* S
    if kept(&out.innovation_cov):
        S = cell(&out.innovation_cov, s)
        observed_cov(&model.H, group.step.belief, True, S, &work.scratch)
        for i in range(m * m):
            S[i] += model.R[i]
        put_scale(group, S, m * m)
        written(&out.innovation_cov, group, t)
    if kept(&out.predicted_cov):
        split_cov(group.step.belief, room.finite, room.infinite, &work.scratch)
        copy(cell(&out.predicted_cov, s), room.finite, n * n)
        put_scale(group, cell(&out.predicted_cov, s), n * n)
        if is_wide(group.step.belief):
            mark_infinite(cell(&out.predicted_cov, s), room.infinite, n)
        written(&out.predicted_cov, group, t)


cdef void report_classical(Work* work, Group* group, idx s, idx t) noexcept nogil:
    """The classical gain, and e' S^-1 e with its degrees of freedom."""
    cdef idx i, j, n = work.problem.n, m = work.problem.m
    cdef const Affine* model = group.step.model
    cdef const vec* y = cell(&group.inputs.y, s)
    cdef Outputs* out = &group.outputs
    cdef Reporting* room = &work.reporting
    cdef Gains G = room.gains
    cdef vec distance
    copy_belief(room.belief, group.step.belief, n)
    note_seen(G, y, m)
    any_condition(room.belief, &model.H, model.R, model.correlated, G, &work.scratch)
    if kept(&out.distance):
        innovate(&model.H, room.belief.mean, y, room.innovation, any_shape(n, m))
        distance = any_whiten(
            &model.H, model.correlated, G, room.innovation, room.residual, room.correction,
            &work.scratch
        )
        if group.step.scale != NULL:
            distance /= group.step.scale[0]
        cell(&out.distance, s)[0] = where(positive(dot(G.seen, G.seen, m)), distance, splat(NAN))
    if kept(&out.freedom):
        cell(&out.freedom, s)[0] = G.rank[0]
    if kept(&out.gain):
        join_gains(&model.H, model.correlated, G, &work.scratch)
        for i in range(n):
            for j in range(m):
                cell(&out.gain, s)[i * m + j] = G.K[j * n + i]
        written(&out.gain, group, t)


cdef void report_prediction(Work* work, Group* group, idx s, idx t) noexcept nogil:
    cdef idx j
    cdef Outputs* out = &group.outputs
    if kept(&out.predicted_mean):
        copy(cell(&out.predicted_mean, s), group.step.belief.mean, work.problem.n)
    if kept(&out.predicted_signal):
        any_product(&group.step.model.H, group.step.belief.mean, cell(&out.predicted_signal, s))
        if group.dynamics.d != NULL:
            for j in range(work.problem.m):
                cell(&out.predicted_signal, s)[j] += group.dynamics.d[j]
    if kept(&out.predicted_cov) or kept(&out.innovation_cov):
        report_predicted_cov(work, group, s, t)
    if kept(&out.gain) or kept(&out.distance) or kept(&out.freedom):
        report_classical(work, group, s, t)


cdef void store_tiles(Work* work, Group* group, idx t, idx steps, bint backward) noexcept nogil:
    """Store the fields that the pass in this direction has filled."""
    cdef idx i, k
    cdef Outputs* out = &group.outputs
    cdef const Field* offset = &group.inputs.offset
    cdef Field* field
    for k in range(out.kept_count):
        field = out.kept[k]
        if field.span == 1 or (work.smoothing.wanted and field.estimate != backward):
            continue
        if kept(offset) and (field == &out.signal or field == &out.predicted_signal):
            if backward:
                load_field(offset, group, t, steps)
            for i in range(steps * field.width):
                field.tile[i] += offset.tile[i]
        store_tile(field.array, field.tile, group.step.rows, t, steps)


cdef void store_state(Work* work, Group* group) noexcept nogil:
    cdef idx i
    cdef StoredPart* stored
    cdef bint ready = False
    for i in range(group.part_count):
        stored = &group.parts[i]
        if not given(stored.target):
            continue
        if not ready:
            if group.on_tape:
                leave_tape(work, group, work.problem.steps)
            if not is_wide(group.step.belief):
                fill(group.step.belief.factor, work.problem.n * work.problem.n, 0)
            ready = True
        store_tile(stored.target, stored.part.values, group.step.rows, 0, 1)
