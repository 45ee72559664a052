# Needs common.pxi, rules/mixture/rule.pxi, rules/mixture/types.pxi.
#
# The escort: Mixture, run beside another rule that could lose the track. When that rule's mean
# strays at the start, or after `recover` values held back on one side, it takes the escort's.

cdef struct Escort:
    Mixture mixture
    Belief belief
    double recover  # 0 for never
    double stray
    const Array* first_left
    vec* left  # steps with data until the start is over
    vec* held  # values in a row that the rule held back on one side...
    vec* miss  # ...and the latest one's residual, by sensor
    vec* rescued  # 1 + the last step of the start at which the escort led
    vec* change


cdef void escort_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Escort* E = <Escort*>memory
    cdef idx n = setup.n, begin = setup.state.used
    E.recover, E.stray = number(setup.call, "recover"), number(setup.call, "stray")
    E.first_left = input_array(setup.call, "escort_left", 1)
    E.belief = belief_in(state_part(setup, "state.escort", belief_size(n)), n)
    cdef Part* whole = &setup.parts[setup.part_count - 1]
    lay_out_mixture(&E.mixture, setup, False)
    E.held, E.miss = take(&setup.state, 1), take(&setup.state, setup.m)
    whole.size = setup.state.used - begin
    E.left = state_part(setup, "state.escort_left", 1)
    E.rescued = state_part(setup, "state.rescued", 1)
    E.change = traced(setup, "change", take(setup.scratch, 1), 1)


cdef void escort_start(void* memory, Step* step) noexcept nogil:
    cdef Escort* E = <Escort*>memory
    copy_belief(E.belief, step.belief, step.model.H.columns)
    mixture_start(&E.mixture, step)
    load_tile(E.left, E.first_left, step.rows, 0, 1)
    E.change[0] = splat(0)


cdef bint escort_is_busy(void* memory) noexcept nogil:
    cdef Escort* E = <Escort*>memory
    return E.recover or any_lane(positive(E.left[0]))


cdef mask held_too_long(Escort* E, Step* step, mask held, mask seen) noexcept nogil:
    cdef idx j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec r, agreement = splat(0)
    innovate(&step.model.H, step.belief.mean, step.y, E.mixture.innovation, any_shape(n, m))
    for j in range(m):
        # A rule may lag far behind without flagging anything.
        r = E.mixture.innovation[j] * E.mixture.innovation[j] * E.mixture.precision[j]
        held = held | (
            present(step.y[j]) & less(E.mixture.tuning.gross * E.mixture.scale.judged, r)
        )
        r = step.model.R[j * m + j]
        r = E.mixture.innovation[j] / vsqrt(where(positive(r), r, splat(1)))
        agreement += r * E.miss[j]
        E.miss[j] = where(present(step.y[j]), r, E.miss[j])
    E.held[0] = where(seen, only(held, only(positive(agreement), E.held[0]) + 1.0), E.held[0])
    return seen & at_most(splat(E.recover), E.held[0])


cdef mask escort_step(void* memory, Step* step, mask held, bint predicts) noexcept nogil:
    """After the rule's own correction. Returns the lanes whose mean was replaced."""
    cdef Escort* E = <Escort*>memory
    cdef Mixture* M = &E.mixture
    cdef idx i, n = step.model.H.columns, m = step.model.H.rows
    cdef Step own = step[0]
    cdef vec gap, slack
    cdef mask seen = no_lane(), strays = no_lane(), lost = no_lane()
    if not escort_is_busy(E):
        return seen
    own.belief, own.loglik = E.belief, NULL
    if predicts:
        any_predict(E.belief, step.model, step.scratch)
    any_correct(M, &own)
    slack = E.stray * E.stray * M.reported[0]
    for i in range(m):
        seen = seen | present(step.y[i])
    for i in range(n):
        gap = step.belief.mean[i] - E.belief.mean[i]
        gap = flushed(gap, 1e3 * vabs(E.belief.mean[i]))
        strays = strays | less(slack * E.belief.cov[i * n + i], gap * gap)
    # The escort leads from when it gives up a value, or is confirmed and finds the rule astray.
    cdef mask sure = ~positive(M.suspects.young[0])
    strays = (strays & sure) | positive(E.rescued[0] + dot(M.retracted, M.retracted, n))
    strays = strays & positive(E.left[0])
    E.left[0] -= flag(seen & sure & ~positive(E.belief.wide[0]) & positive(E.left[0]))
    E.rescued[0] = where(strays, splat(step.time + 1), E.rescued[0])
    if step.gains.journal != NULL:  # So large a jump would spoil the smoother's earlier states.
        strays = strays & ~positive(finite_factor_trace(step.belief, n))
    if E.recover:
        lost = held_too_long(E, step, held, seen)
        E.held[0] = only(~(lost & at_most(splat(0.5), M.trust[0])), E.held[0])
        E.change[0] = flag(lost & positive(M.excursion.ahead))
    copy_where(strays | lost, step.belief.mean, E.belief.mean, n)
    return strays | lost
