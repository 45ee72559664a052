# Needs common.pxi, dynamics/iterated.pxi, dynamics/program.pxi, simd/elementary.pxi.
#
# After a jump, the tangents at the old state no longer hold. These find the new state on the
# functions themselves, for a rule, and leave the step's model as it was.

cdef struct Landing:
    Mode* mode
    Belief loosened  # the prior of the search
    vec* slopes  # the step's H meanwhile


cdef void begin_landing(Landing* landing, const Step* step, Belief prior) noexcept nogil:
    cdef const Matrix* H = &step.model.H
    copy(landing.slopes, H.v, H.rows * H.columns)
    copy_belief(landing.loosened, prior, H.columns)
    start_mode(landing.mode, landing.loosened, step.y + step.readings_at)


cdef void end_landing(Landing* landing, const Step* step) noexcept nogil:
    cdef const Matrix* H = &step.model.H
    copy(H.v, landing.slopes, H.rows * H.columns)
    landing.mode.machine.overwritten = True


cdef void take_mode(Mode* mode, mask lanes, Belief to) noexcept nogil:
    """After `descend`."""
    innovations_at_point(mode)
    propose_move(mode)
    copy(mode.posterior.mean, mode.point, mode.machine.n)
    adopt(lanes, to, mode.posterior, mode.machine.n)


cdef mask is_plausible(const Mode* mode, const Step* step, vec distance) noexcept nogil:
    return at_most(distance, scale_of(step) * (6.0 + 2.0 * mode.gains.rank[0]))


cdef void loosen_to_reach(Mode* mode, mask lanes, const vec* states) noexcept nogil:
    """Widen the prior's `states`, each by as many deviations as it takes to reach every reading."""
    cdef const Matrix* H = &mode.model.H
    cdef const vec* P = mode.prior.cov
    cdef idx i, j, n = H.columns
    cdef vec spread, reach = splat(1)
    copy(mode.point, mode.prior.mean, n)
    innovations_at_point(mode)
    for j in range(H.rows):
        spread = splat(0)
        for i in range(n):
            spread += states[i] * H.v[j * n + i] * H.v[j * n + i] * P[i * n + i]
        spread = mode.innovation[j] * mode.innovation[j] * reciprocal(positive(spread), spread)
        reach = vmin(vmax(spread, reach), splat(1e12))
    for i in range(n):
        mode.move[i] = only(lanes, 2.0 * states[i] * vsqrt(reach * P[i * n + i]))
    loosen(mode.prior, mode.move, n)


cdef mask is_astray(Step* step, Belief belief) noexcept nogil:
    """The lanes where h, at this belief's mean, is far from the step's tangents."""
    cdef Landing* landing = <Landing*>step.landing
    cdef Mode* mode = landing.mode
    cdef idx j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec off
    innovate(&step.model.H, belief.mean, step.y, mode.miss, any_shape(n, m))
    begin_landing(landing, step, belief)
    cdef mask astray = innovations_at_point(mode)
    for j in range(m):
        off = wrapped(mode.innovation[j] - mode.miss[j], mode.machine.observation.periods[j])
        astray = astray | less(PLAUSIBLE * scale_of(step) * mode.R[j * m + j], off * off)
    end_landing(landing, step)
    return astray


cdef void land(Step* step, mask lanes, const vec* states, Belief origin, Belief to) noexcept nogil:
    """Let these states jump from `origin` to where they explain all of the step's readings."""
    cdef Landing* landing = <Landing*>step.landing
    cdef Mode* mode = landing.mode
    begin_landing(landing, step, origin)
    loosen_to_reach(mode, lanes, states)
    descend(mode, lanes)
    take_mode(mode, lanes, to)
    end_landing(landing, step)


cdef mask retry(Step* step, mask lanes, Belief predicted) noexcept nogil:
    """Correct the prediction at its mode instead, if all the readings are plausible there.

    Returns the lanes where they are.
    """
    cdef Landing* landing = <Landing*>step.landing
    begin_landing(landing, step, predicted)
    lanes = lanes & is_plausible(landing.mode, step, descend(landing.mode, lanes))
    take_mode(landing.mode, lanes, step.belief)
    end_landing(landing, step)
    return lanes


cdef mask follow_plainly(Step* step, mask lanes, Belief belief) noexcept nogil:
    """Take another belief through the step, as an iterated filter that believes every reading.

    Returns the lanes where it foresaw them. The step's F and c are lost.
    """
    cdef Landing* landing = <Landing*>step.landing
    cdef Mode* mode = landing.mode
    cdef const Function* f = &mode.machine.transition
    cdef idx n = step.model.H.columns
    begin_landing(landing, step, belief)
    evaluate(mode.machine, f, belief.mean)
    set_offsets(f, &step.model.F, belief.mean)
    any_predict(mode.prior, step.model, step.scratch)
    copy(mode.point, mode.prior.mean, n)
    cdef vec distance = descend(mode, lanes)
    cdef mask failed = innovations_at_point(mode)
    propose_move(mode)
    copy(mode.posterior.mean, mode.point, n)
    lanes = lanes & ~failed & ~broken(mode.posterior.mean, mode.posterior.cov, n)
    adopt(lanes, belief, mode.posterior, n)
    end_landing(landing, step)
    return lanes & is_plausible(mode, step, distance)


cdef Curved curved = Curved(is_astray, land, retry, follow_plainly)
