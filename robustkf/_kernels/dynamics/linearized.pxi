# Needs common.pxi, dynamics/iterated.pxi, dynamics/landing.pxi, dynamics/program.pxi,
# dynamics/readings.pxi, dynamics/unscented.pxi, loops/work.pxi, simd/elementary.pxi.
#
# Nonlinear dynamics: each step's affine model is the program's, linearised at the belief.
#
# F, c and H are registers of the program, so its constants are never written again.

cdef struct Linearized:
    Machine machine
    bint unscented, iterated
    const Array* path  # if given, the points to linearise at...
    const Array* seen_path  # ...and those for h, which are the same unless given
    const Array* spread_table  # if given, whether each step takes sigma points
    vec* spreads
    Sigma moved, seen  # the transition's and the observation's
    Mode mode
    Landing landing
    vec* point  # n
    vec* factor  # of a traced noise


cdef inline Linearized* linearized_of(Group* group) noexcept nogil:
    cdef void* memory = group.linearized
    return <Linearized*>memory


cdef void lay_out_linearized(Work* work, Group* group) noexcept nogil:
    cdef Linearized* L = linearized_of(group)
    cdef Arena* arena = &work.arena
    cdef idx n = work.problem.n, m = work.problem.m
    cdef Affine* model = &group.dynamics.model
    cdef const Function* f = &L.machine.transition
    cdef const Function* h = &L.machine.observation
    lay_out_machine(&L.machine, work.call, arena, n, m)
    cdef int way = which_word(work.call, "linearize", "extended iterated unscented")
    L.iterated, L.unscented = way == 1, way == 2
    L.path, L.point = optional_input(work.call, "path", n), take(arena, n)
    L.seen_path = optional_input(work.call, "seen_path", n)
    if not given(L.seen_path):
        L.seen_path = L.path
    L.spread_table, L.spreads = optional_input(work.call, "spreads", 1), take(arena, 1)
    L.factor = take(arena, max(n * n * f.correlated, m * m * h.correlated))
    model.F.v, model.c, model.Q = f.slope, f.offset, f.noise
    model.H.v, model.R, group.dynamics.d = h.slope, h.noise, take(arena, m)
    model.F.plain = model.H.plain = group.dynamics.Ft.plain = NULL
    if L.unscented and f.rows.count:
        lay_out_sigma(&L.moved, f, arena, L.spreads)
        model.Q = L.moved.noise
    if L.unscented and h.rows.count:
        lay_out_sigma(&L.seen, h, arena, L.spreads)
        model.R = L.seen.noise
    lay_out_mode(&L.mode, &L.machine, work, group)
    L.landing = Landing(&L.mode, take_belief(arena, n), take(arena, m * n))
    if f.rows.count or h.rows.count:
        group.step.curved, group.step.landing = &curved, &L.landing
        group.step.readings_at = TILE * m


cdef void start_linearized(Work* work, Group* group) noexcept nogil:
    cdef Linearized* L = linearized_of(group)
    start_machine(&L.machine, group.step.rows)
    L.spreads[0] = splat(1)


cdef void use_inputs(Work* work, Group* group, const double* inputs, idx t) noexcept nogil:
    """A stream's next step has these inputs; NULL for the model's own."""
    cdef Machine* machine = &linearized_of(group).machine
    cdef idx i
    machine.step, machine.overwritten = t, True
    load_arrays(machine, t, False)
    if inputs == NULL:
        load_row(machine.inputs, machine.input_table, machine.rows, t, True)
    else:
        for i in range(machine.input_table.width):
            machine.inputs[i] = splat(inputs[i])


cdef inline const vec* point_for(
    Linearized* L, const Array* path, const vec* mean, idx t
) noexcept nogil:
    """The mean; or the path's step t, on the mean's side of any wrap."""
    cdef idx i
    if not given(path) or t < 0:
        return mean
    load_tile(L.point, path, L.machine.rows, t, 1)
    for i in range(L.machine.n):
        if L.machine.transition.periods[i]:
            L.point[i] = mean[i] + wrapped(L.point[i] - mean[i], L.machine.transition.periods[i])
    return L.point


cdef inline void spoil(Group* group, mask lanes, idx n) noexcept nogil:
    """The functions have no value in these lanes. The engine then reports the series and step."""
    cdef idx i
    if any_lane(lanes):
        group.fault = where(lanes, splat(NAN), group.fault)
        for i in range(n):
            group.state[i] += group.fault


cdef void linearize_transition(Work* work, Group* group, Belief belief, idx t) noexcept nogil:
    """F, c and Q of step t, from the belief of the step before."""
    cdef Linearized* L = linearized_of(group)
    cdef Machine* machine = &L.machine
    cdef const Function* f = &machine.transition
    cdef const Affine* model = &group.dynamics.model
    cdef idx i, j, n = machine.n
    cdef const vec* x = point_for(L, L.path, belief.mean, t - 1)
    enter_step(machine, t)
    evaluate(machine, f, x)
    if f.traced_noise:
        evaluate_noise(machine, f, x)
        spoil(group, no_covariance(f, NULL, L.factor), n)
    if L.unscented and f.rows.count:
        load_row(L.spreads, L.spread_table, machine.rows, t, True)
        regress(machine, f, &L.moved, belief, x)
    set_offsets(f, &model.F, x)
    if group.dynamics.Ft.v != NULL:
        for i in range(n):
            for j in range(n):
                group.dynamics.Ft.v[i * n + j] = f.slope[j * n + i]


cdef void linearize_observation(Work* work, Group* group, idx s, idx t) noexcept nogil:
    """H, d and R of step t, from its prediction; and d is taken from the values."""
    cdef Linearized* L = linearized_of(group)
    cdef Machine* machine = &L.machine
    cdef const Function* h = &machine.observation
    cdef const Affine* model = &group.dynamics.model
    cdef idx j, n = machine.n, m = h.size
    cdef Belief belief = group.step.belief
    cdef vec* y = cell(&group.inputs.y, s)
    cdef vec* readings = y + TILE * m
    cdef vec* d = group.dynamics.d
    cdef const vec* x = point_for(L, L.seen_path, belief.mean, t)
    cdef mask far = ~no_lane() if L.iterated else less(splat(FINITE_FACTOR), belief.wide[0])
    copy(readings, y, m)
    enter_step(machine, t)
    evaluate(machine, h, x)
    evaluate_noise(machine, h, x)
    if h.rows.count and any_lane(far) and not given(L.path):
        start_mode(&L.mode, belief, readings)
        if kept(&group.inputs.extra):
            for j in range(m):
                L.mode.R[j * m + j] += cell(&group.inputs.extra, s)[j]
        x = find_mode(&L.mode, far, work.problem.largest < INFINITY, scale_of(&group.step))
        enter_step(machine, t)
        evaluate(machine, h, x)
    if L.unscented and h.rows.count:
        load_row(L.spreads, L.spread_table, machine.rows, t, True)
        regress(machine, h, &L.seen, belief, x)
    spoil(group, take_offsets(machine, &model.H, model.R, x, readings, y, d), n)
    if h.traced_noise and h.correlated:
        spoil(group, no_covariance(h, readings, L.factor), n)
    if kept(&group.outputs.noise):
        for j in range(m):
            cell(&group.outputs.noise, s)[j] = model.R[j * m + j]
    if work.smoothing.wanted:
        copy(remembered(work, group, t), h.slope, m * n)
        copy(remembered(work, group, t) + m * n, d, m)


cdef inline vec* remembered(const Work* work, const Group* group, idx t) noexcept nogil:
    """H and d of step t, which follow its gains in the smoother's history."""
    return history_at(work, group, t) + work.gains_size - work.problem.m * (work.problem.n + 1)


cdef void recall_observation(Work* work, Group* group, idx t) noexcept nogil:
    cdef Machine* machine = &linearized_of(group).machine
    cdef idx size = work.problem.m * work.problem.n
    copy(group.dynamics.model.H.v, remembered(work, group, t), size)
    copy(group.dynamics.d, remembered(work, group, t) + size, work.problem.m)
    machine.overwritten = True


cdef void observe_at(Work* work, Group* group, const vec* x, idx t) noexcept nogil:
    """H and d at an estimate, for its signal."""
    cdef Machine* machine = &linearized_of(group).machine
    cdef const Function* h = &machine.observation
    enter_step(machine, t)
    evaluate(machine, h, x)
    set_offsets(h, &group.dynamics.model.H, x)
    copy(group.dynamics.d, h.offset, h.size)


cdef Linearizer linearizer = Linearizer(
    lay_out_linearized, start_linearized, use_inputs, linearize_transition, linearize_observation,
    recall_observation, observe_at
)
if sizeof(Linearized) > LINEARIZED_DOUBLES * sizeof(double):
    raise MemoryError("There is no room for a nonlinear model.")
export("linearizer", &linearizer)
