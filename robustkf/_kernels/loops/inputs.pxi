# Needs common.pxi, dynamics/table.pxi, loops/work.pxi.
#
# Bringing in a group's starting state, its model and its data, a tile at a time.

cdef void fail(Work* work, Ending ending, const Group* group, mask lanes, idx t) noexcept nogil:
    """Note the run's first failure, in the first of these lanes."""
    cdef idx lane = 0
    cdef Rows rows = group.step.rows
    while lane < rows.count - 1 and not has_lane(lanes, lane):
        lane += 1
    if running(work):
        work.call.failure = Failure(ending, rows.first + lane, t, NULL)


cdef inline bint running(const Work* work) noexcept nogil:
    return work.call.failure.ending == FINE


cdef void load_model(Work* work, Group* group, idx s, idx t) noexcept nogil:
    load_dynamics(group.dynamics, &work.problem.tables, group.step.rows, t, False)


cdef void watch_growth(Work* work, Group* group) noexcept nogil:
    """Where a long gap has let P outgrow the noise, or the next step's Q will, give the belief an
    empty factor. The prediction then moves P into it, and watches from there on."""
    cdef Belief belief = group.step.belief
    cdef const Affine* model = &group.dynamics.model
    widen(belief, has_outgrown(belief.cov, model) | has_outgrown(model.Q, model), work.problem.n)


cdef void load_next_model(Work* work, Group* group, idx s, idx t) noexcept nogil:
    """For the filter. One step of a model with uneven steps may be a long gap."""
    load_model(work, group, s, t)
    if work.problem.tables.transition_cov.step and not group.on_tape and predicts(work, t):
        watch_growth(work, group)


cdef void note_step_noise(Affine* model) noexcept nogil:
    cdef idx j, n = model.H.columns
    for j in range(model.H.rows):
        model.step_noise[j] = diagonal_terms(model.Q, row_of(&model.H, j, any_shape(n, 0)), n)


cdef void linearize_model(Work* work, Group* group, idx s, idx t) noexcept nogil:
    if predicts(work, t):
        work.problem.linearizer.transition(work, group, group.step.belief, t)


cdef void begin_group(Work* work, Group* group, Rows rows, bint model_loaded) noexcept nogil:
    """Start from the prior; then take whatever parts of the state the call gives."""
    cdef const Problem* problem = &work.problem
    cdef Belief belief = group.step.belief
    cdef idx i
    cdef StoredPart* stored
    group.step.rows, group.loglik, group.fault = rows, splat(0), splat(0)
    if problem.linearizer != NULL:
        problem.linearizer.start(work, group)
    elif not model_loaded and not is_empty(&problem.tables):
        load_dynamics(group.dynamics, &problem.tables, rows, 0, True)
        note_step_noise(&group.dynamics.model)
    fill(group.state, work.state_size, 0)
    load_tile(belief.mean, problem.prior_mean, rows, 0, 1)
    load_tile(belief.wide, problem.prior_wide, rows, 0, 1)
    load_tile(belief.cov, problem.prior_cov, rows, 0, 1)
    if given(problem.prior_factor):
        load_tile(belief.factor, problem.prior_factor, rows, 0, 1)
    if problem.rule.start != NULL:
        problem.rule.start(group.rule, &group.step)
    if problem.adapter != NULL:
        problem.adapter.start(group.adapter, &group.step)
    if problem.escort != NULL:
        problem.escort.start(group.escort, &group.step)
    group.on_tape = given(&work.tape.records)
    for i in range(group.part_count):
        stored = &group.parts[i]
        if given(stored.source):
            load_tile(stored.part.values, stored.source, rows, 0, 1)
            group.on_tape = False
    group.matches_tape = group.on_tape


cdef void load_field(const Field* field, const Group* group, idx t, idx steps) noexcept nogil:
    if kept(field):
        load_tile(field.tile, field.array, group.step.rows, t, steps)


cdef void tame_huge_values(Work* work, Group* group, idx t, idx steps) noexcept nogil:
    """Refuse infinite values, and bring the others within `largest`."""
    cdef idx s, j, m = work.problem.m
    cdef vec size, largest = splat(work.problem.largest)
    cdef vec* y
    cdef bint by_sensor = work.problem.traits.by_sensor or kept(&group.inputs.extra)
    for s in range(steps):
        y, size = group.inputs.y.tile + s * m, splat(0)
        for j in range(m):
            size = vmax(vabs(y[j]), size)
        if any_lane(equal(size, splat(INFINITY))):
            fail(work, INFINITE_DATA, group, equal(size, splat(INFINITY)), t + s)
        for j in range(m):
            if by_sensor:
                y[j] = vmax(-largest, vmin(largest, y[j]))
            else:
                y[j] = where(less(largest, size), y[j] * (largest / size), y[j])


cdef bint screen_tile(Work* work, Group* group, idx t, idx steps) noexcept nogil:
    """Make the tile's data ready for the rules; return whether none is missing."""
    cdef idx i, count = steps * work.problem.m
    cdef vec* y = group.inputs.y.tile
    cdef vec* extra = group.inputs.extra.tile
    cdef vec size = splat(0), other = splat(0), largest = splat(work.problem.largest)
    cdef mask huge = no_lane()
    if kept(&group.inputs.offset):
        for i in range(count):
            y[i] -= group.inputs.offset.tile[i]
    for i in range(0, count - 1, 2):  # Two sums, since one would wait on itself.
        size, other = size + vabs(y[i]), other + vabs(y[i + 1])
    if not all_lanes(less(size + other + vabs(y[count - 1]), largest)):
        for i in range(count):
            huge = huge | at_most(largest, vabs(y[i]))
    elif extra == NULL:
        return True
    if any_lane(huge):
        tame_huge_values(work, group, t, steps)
    if extra != NULL:
        for i in range(count):
            y[i] = where(less(extra[i], splat(INFINITY)), y[i], splat(NAN))
            extra[i] = only(present(y[i]), extra[i])
        return False
    for i in range(count):
        if not all_lanes(present(y[i])):
            return False
    return True


cdef bint load_tiles(Work* work, Group* group, idx t, idx steps) noexcept nogil:
    """Returns whether no value is missing."""
    load_field(&group.inputs.y, group, t, steps)
    load_field(&group.inputs.offset, group, t, steps)
    load_field(&group.inputs.extra, group, t, steps)
    group.has_cuts = kept(&group.inputs.cuts) and not is_blank(
        group.inputs.cuts.array, group.step.rows, t, steps
    )
    if group.has_cuts:
        load_field(&group.inputs.cuts, group, t, steps)
    return screen_tile(work, group, t, steps)
