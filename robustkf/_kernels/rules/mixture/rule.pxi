# Mixture's step: weigh the values, follow any excursion, and learn from both.

cdef void mixture_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Mixture* M = <Mixture*>memory
    lay_out_mixture(M, setup, True)
    setup.traits.by_sensor, setup.scale = True, traced(setup, "scale", M.reported, 1)
    traced(setup, "trust", M.trust, setup.m)
    traced(setup, "change", M.change, 1)
    traced(setup, "turn", M.turn, 2)
    traced(setup, "turned", M.turned, setup.n)
    traced(setup, "retracted", M.retracted, setup.n)


cdef void mixture_start(void* memory, Step* step) noexcept nogil:
    cdef Mixture* M = <Mixture*>memory
    cdef idx i
    load_tile(M.jumps, M.jump_table, step.rows, 0, 1)
    load_tile(M.drifts, M.drift_table, step.rows, 0, 1)
    if given(M.first_record):
        load_tile(<vec*>M.record, M.first_record, step.rows, 0, 1)
    fill(M.rate, step.model.H.rows, M.tuning.first_rate)
    fill(M.previous, step.model.H.rows, INFINITY)
    fill(M.run, step.model.H.rows, 0)
    start_scale(&M.tuning, M.scale, splat(1))
    M.reported[0] = splat(1)
    for i in range(M.period):  # A prior that is not wide vouches for each phase.
        M.phases[3 * i + 2] = (M.patience - 1) * flag(~positive(step.belief.wide[0]))
    clear_traces(M, step.model.H.columns)


cdef void clear_traces(Mixture* M, idx n) noexcept nogil:
    M.change[0] = M.turn[0] = M.turn[1] = splat(0)
    fill(M.turned, n, 0)
    fill(M.retracted, n, 0)
    M.marked = False


cdef inline Verdict mixture_correct(Mixture* M, Step* step, Shape shape) noexcept nogil:
    cdef idx j, n = shape.n, m = shape.m
    cdef const Tuning* T = &M.tuning
    cdef Belief main = belief_in(step.belief.mean, n)
    cdef vec lowest = M.rate[0], total = splat(0), sensors = splat(0)
    cdef mask seen, lost = no_lane()
    cdef bint scored = step.loglik != NULL, foreseen = any_lane(positive(M.excursion.age))
    cdef Tally tally, retried
    cdef Verdict v
    if M.marked:
        clear_traces(M, n)
    if foreseen:
        foresee(M, step, shape)
    if m > 1:
        copy_belief(M.predicted, main, n)
        for j in range(1, m):
            lowest = vmin(lowest, M.rate[j])
        for j in range(m):  # Those lately rejected go last.
            M.order[j] = flag(positive(M.rejected[j]) | less(lowest + T.rate_margin, M.rate[j]))

    cdef mask young = positive(M.suspects.young[0] + main.wide[0])
    if any_lane(young):
        predict_suspects(M, step)
        tally, M.marked = any_weigh(M, step, main, step.y, M.order, M.trust, scored, True), True
    else:
        tally = weigh_sensors(M, step, main, step.y, M.order, M.trust, scored, False, shape)
    if m > 2 and any_lane(~young & less(tally.accepted, tally.rejected)):
        retried = tally
        ask_majority(M, step, ~young & less(tally.accepted, tally.rejected), scored, &retried)
        tally = retried
    if scored:
        step.loglik[0] += tally.loglik

    if foreseen or any_lane(positive(tally.rejected)):
        retried = tally  # A copy, so that the quiet steps can keep theirs in registers.
        lost = follow(M, step, &retried, foreseen, shape)
    if m == 1 and n > 1 and M.period:
        watch_season(M, step, tally.miss)
    if M.scaled:
        M.reported[0] = rescale(T, M.scale, &tally, lost, m)

    v.outlier = no_lane()
    for j in range(m):
        seen = present(step.y[j])
        M.previous[j] = where(seen, step.y[j], M.previous[j])
        M.rate[j] += only(seen, T.rate_speed * (1.0 - M.trust[j] - M.rate[j]))
        v.outlier = v.outlier | less(M.trust[j], splat(0.5))
        if m > 1:
            M.rejected[j] = where(seen, flag(less(M.trust[j], splat(0.5))), M.rejected[j])
            total, sensors = total + only(seen, M.trust[j]), sensors + flag(seen)
    v.weight = M.trust[0] if m == 1 else where(positive(sensors), total / sensors, splat(1))
    return v


cdef Verdict any_correct(Mixture* M, Step* step) noexcept nogil:
    return mixture_correct(M, step, any_shape(step.model.H.columns, step.model.H.rows))
