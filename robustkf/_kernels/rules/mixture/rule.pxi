# Needs common.pxi, rules/mixture/curved.pxi, rules/mixture/excursion.pxi, rules/mixture/season.pxi,
# rules/mixture/shadow.pxi, rules/mixture/suspects.pxi, rules/mixture/types.pxi,
# rules/mixture/weigh.pxi.
#
# Mixture's step: weigh the values, follow any excursion, and learn from both.

cdef void mixture_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Mixture* M = <Mixture*>memory
    lay_out_mixture(M, setup, True)
    setup.traits.by_sensor, setup.scale = True, traced(setup, "scale", M.reported, 1)
    traced(setup, "trust", M.trust, setup.m)
    setup.marked = &M.marked
    traced_rarely(setup, "change", M.change, 1)
    traced_rarely(setup, "refound", M.refound, 1)
    traced_rarely(setup, "turn", M.turn, 2)
    traced_rarely(setup, "turned", M.turned, setup.n)
    traced_rarely(setup, "retracted", M.retracted, setup.n)


cdef void mixture_start(void* memory, Step* step) noexcept nogil:
    cdef Mixture* M = <Mixture*>memory
    cdef idx i
    load_tile(M.jumps, M.jump_table, step.rows, 0, 1)
    load_tile(M.drifts, M.drift_table, step.rows, 0, 1)
    if given(M.first_record):
        load_tile(<vec*>M.record, M.first_record, step.rows, 0, 1)
    fill(M.rate, step.model.H.rows, M.tuning.first_rate)
    fill(M.previous, step.model.H.rows, INFINITY)
    fill(M.precision, step.model.H.rows, 0)
    fill(M.run, step.model.H.rows, 0)
    start_scale(&M.tuning, M.scale, splat(1))
    M.reported[0], M.defers, M.owes = splat(1), False, False
    for i in range(M.period):  # A prior that is not wide vouches for each phase.
        M.phases[3 * i + 2] = (M.patience - 1) * flag(~positive(step.belief.wide[0]))
    clear_traces(M, step.model.H.columns)


cdef void clear_traces(Mixture* M, idx n) noexcept nogil:
    M.change[0] = M.refound[0] = M.turn[0] = M.turn[1] = splat(0)
    fill(M.turned, n, 0)
    fill(M.retracted, n, 0)
    M.marked = False


cdef inline mask young_lanes(const Mixture* M, const Step* step) noexcept nogil:
    return positive(M.suspects.young[0] + step.belief.wide[0])


cdef inline bint is_plain(const Mixture* M) noexcept nogil:
    """Whether it has the default options, for which the loop can leave out some questions."""
    return M.scaled and not M.side and not M.period


cdef inline vec* cross_of(Mixture* M, Shape shape) noexcept nogil:
    return &M.value.cross[0] if shape.fixed else M.cross


cdef inline void mixture_open(Mixture* M, Step* step, Shape shape, bint plain) noexcept nogil:
    """As much of the step as can come before any change to the reported belief."""
    if M.marked:
        clear_traces(M, shape.n)
    M.foreseen = any_lane(positive(M.excursion.age))
    if M.foreseen:
        foresee(M, step, shape)
    M.weighed = shape.m == 1 and not any_lane(young_lanes(M, step))
    if shape.m == 1 and M.weighed:
        weigh_value(
            M, step, belief_in(step.belief.mean, shape.n), row_of(&step.model.H, 0, shape),
            step.model.R[0], step.y[0], 0, present(step.y[0]), M.value, cross_of(M, shape),
            not plain and step.loglik != NULL, 0 if plain else M.side, shape
        )


cdef inline Verdict mixture_correct(Mixture* M, Step* step, Shape shape, bint plain) noexcept nogil:
    cdef idx j, n = shape.n, m = shape.m
    cdef const Tuning* T = &M.tuning
    cdef Belief main = belief_in(step.belief.mean, n)
    cdef vec lowest = M.rate[0], total = splat(0), sensors = splat(0)
    cdef mask seen, lost = no_lane(), young = young_lanes(M, step)
    cdef bint scored = not plain and step.loglik != NULL, foreseen = M.foreseen
    cdef Tally tally, retried
    cdef Verdict v
    if m > 1:
        copy_belief(M.predicted, main, n)
        for j in range(1, m):
            lowest = vmin(lowest, M.rate[j])
        for j in range(m):  # Those lately rejected go last.
            M.order[j] = flag(positive(M.rejected[j]) | less(lowest + T.rate_margin, M.rate[j]))

    if m == 1 and M.weighed:
        start_tally(&tally)
        M.precision[0], M.trust[0] = M.value.precision, take_value(
            M, step, main, row_of(&step.model.H, 0, shape), step.model.R[0], 0, M.value,
            cross_of(M, shape), &tally, 0 if plain else M.side, not shape.fixed and M.defers, shape
        )
        count_verdict(&tally, present(step.y[0]), M.trust[0])
    elif m == 1 or any_lane(young):
        predict_suspects(M, step)
        tally = any_weigh(M, step, main, step.y, M.order, M.trust, scored, True)
    else:
        tally = weigh_sensors(M, step, main, step.y, M.order, M.trust, scored, False, shape)
    if m > 2 and any_lane(~young & less(tally.accepted, tally.rejected)):
        retried = tally
        ask_majority(M, step, ~young & less(tally.accepted, tally.rejected), scored, &retried)
        tally = retried
    if m > 1 and step.curved != NULL and any_lane(positive(tally.rejected)):
        retried = tally
        check_rejections(M, step, &retried)
        tally = retried
    if scored:
        step.loglik[0] += tally.loglik

    if not shape.fixed and any_lane(positive(tally.rejected)):
        pay(M, step)
    if m == 1 and n > 1 and not plain and M.period:
        seen = watch_season(M, step, tally.miss)
        tally.accepted, tally.rejected = tally.accepted + flag(seen), only(~seen, tally.rejected)
    if foreseen or any_lane(positive(tally.rejected)):
        retried = tally  # A copy, so that the quiet steps can keep theirs in registers.
        lost = follow(M, step, &retried, foreseen, shape)
    if not plain and step.curved != NULL and M.watch != NULL:
        watch_shadow(M, step, m)
    if plain or M.scaled:
        M.reported[0] = rescale(T, M.scale, &tally, lost, m)

    v.outlier = no_lane()
    for j in range(m):
        seen = present(step.y[j])
        M.previous[j] = where(seen, step.y[step.readings_at + j], M.previous[j])
        M.rate[j] += only(seen, T.rate_speed * (1.0 - M.trust[j] - M.rate[j]))
        v.outlier = v.outlier | less(M.trust[j], splat(0.5))
        if m > 1:
            M.rejected[j] = where(seen, flag(less(M.trust[j], splat(0.5))), M.rejected[j])
            total, sensors = total + only(seen, M.trust[j]), sensors + flag(seen)
    v.weight = M.trust[0] if m == 1 else where(positive(sensors), total / sensors, splat(1))
    return v


cdef Verdict any_correct(Mixture* M, Step* step) noexcept nogil:
    cdef Shape shape = any_shape(step.model.H.columns, step.model.H.rows)
    mixture_open(M, step, shape, False)
    return mixture_correct(M, step, shape, False)
