# Needs common.pxi, dynamics/program.pxi, dynamics/unscented.pxi, loops/work.pxi.
#
# Drawing from a nonlinear model. Python draws the random numbers.

cdef struct Draws:
    # For the transition or the observation.
    const Array* standard  # normal numbers, which a factor of the noise's covariance multiplies
    const Array* ready  # taken in their place, unless NaN
    const Array* result
    vec* factor  # size by size
    vec* drawn  # size each
    vec* given
    vec* sum


cdef void lay_out_draws(
    Draws* draws, Call* call, Arena* arena, const char* side, const char* result, idx size
) noexcept nogil:
    draws.standard = input_array(call, joined(call, side, "standard"), size)
    draws.ready = input_array(call, joined(call, side, "ready"), size)
    draws.result, draws.factor = output_array(call, result, size), take(arena, size * size)
    draws.drawn, draws.given, draws.sum = take(arena, size), take(arena, size), take(arena, size)


cdef void draw(
    Machine* machine, const Function* g, Draws* draws, const vec* x, idx t
) noexcept nogil:
    """draws.sum <- g(x) + noise; NaN if the function or a variance has no value."""
    cdef idx i, size = g.size
    evaluate(machine, g, x)
    evaluate_noise(machine, g, x)
    for i in range(size):
        draws.sum[i] = dot(g.slope + i * machine.n, x, machine.n) + g.offset[i]
    for i in range(g.rows.count):
        draws.sum[g.rows.items[i]] = g.value[g.rows.items[i]]
    load_tile(draws.given, draws.ready, machine.rows, t, 1)
    if g.traced_noise:
        load_tile(draws.drawn, draws.standard, machine.rows, t, 1)
        copy(draws.factor, g.noise, size * size)
        lower_factor(draws.factor, size, 1e-14)
        for i in range(size):
            draws.given[i] = where(
                present(draws.given[i]), draws.given[i],
                dot(
                    draws.factor + i * size, draws.drawn, i + 1
                ) + 0.0 * vsqrt(g.noise[i * size + i])
            )
    for i in range(size):
        draws.sum[i] += draws.given[i]


cdef void simulate_rows(
    Call* call, Machine* machine, Draws* moves, Draws* readings, const Array* start, vec* x
) noexcept nogil:
    cdef idx t, first = 0 if number(call, "predict_first") else 1
    load_tile(x, start, machine.rows, 0, 1)
    for t in range(moves.result.steps):
        enter_step(machine, t)
        if t >= first:
            draw(machine, &machine.transition, moves, x, t)
            copy(x, moves.sum, machine.n)
        draw(machine, &machine.observation, readings, x, t)
        store_tile(moves.result, x, machine.rows, t, 1)
        store_tile(readings.result, readings.sum, machine.rows, t, 1)
        if t % TILE == 0 and interrupted(call.control, 0):
            return


cdef void simulate(Call* call) noexcept nogil:
    """Fill `states` and `observations`, from `start`."""
    cdef idx n = <idx>number(call, "n"), m = <idx>number(call, "m"), first = call.first, measured
    cdef Arena arena = Arena(NULL, NULL, 0)
    cdef const Array* start = input_array(call, "start", n)
    cdef Machine machine
    cdef Draws moves, readings
    cdef vec* x
    for measured in range(2):
        if measured and not reserve(&arena):
            call.failure.ending = NO_MEMORY
            return
        lay_out_machine(&machine, call, &arena, n, m)
        lay_out_draws(&moves, call, &arena, "transition", "states", n)
        lay_out_draws(&readings, call, &arena, "observation", "observations", m)
        x = take(&arena, n)
        if call.failure.ending != FINE:
            return
    while first < call.end:
        start_machine(&machine, Rows(first, min(LANES, call.end - first)))
        simulate_rows(call, &machine, &moves, &readings, start, x)
        first += LANES
    free(arena.allocation)


export("simulate", <void*>simulate)
