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


cdef void end_landing(Landing* landing, Step* step, mask lanes) noexcept nogil:
    """In these lanes, the step's belief becomes the posterior at the mode."""
    cdef Mode* mode = landing.mode
    cdef const Matrix* H = &step.model.H
    if any_lane(lanes):
        innovations_at_point(mode)
        propose_move(mode)
        copy(mode.posterior.mean, mode.point, H.columns)
        adopt(lanes, step.belief, mode.posterior, H.columns)
    copy(H.v, landing.slopes, H.rows * H.columns)
    mode.machine.overwritten = True


cdef mask is_read(const Step* step, idx state) noexcept nogil:
    cdef const Matrix* H = &step.model.H
    cdef idx j
    cdef mask read = no_lane()
    for j in range(H.rows):
        read = read | (present(step.y[j]) & positive(vabs(H.v[j * H.columns + state])))
    return read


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


cdef mask land(Step* step, mask lanes, const vec* states, Belief origin) noexcept nogil:
    """The belief's `states` have jumped from `origin`, along the tangents there. Where h has left
    those, let them jump again, to the mode; return those lanes."""
    cdef Landing* landing = <Landing*>step.landing
    cdef Mode* mode = landing.mode
    cdef idx j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec off
    innovate(&step.model.H, step.belief.mean, step.y, mode.miss, any_shape(n, m))
    begin_landing(landing, step, step.belief)
    cdef mask astray = innovations_at_point(mode)
    for j in range(m):
        off = wrapped(mode.innovation[j] - mode.miss[j], mode.machine.observation.periods[j])
        astray = astray | less(PLAUSIBLE * scale_of(step) * mode.R[j * m + j], off * off)
    lanes = lanes & astray
    if any_lane(lanes):
        adopt(lanes, landing.loosened, origin, n)
        loosen_to_reach(mode, lanes, states)
        descend(mode, lanes)
    end_landing(landing, step, lanes)
    return lanes


cdef mask reconcile(Step* step, mask lanes, const vec* states, Belief predicted) noexcept nogil:
    """Go to where these states explain all the readings, if there are more of those than of them,
    and the tangents could not have led there. Returns the lanes where that was done."""
    cdef Landing* landing = <Landing*>step.landing
    cdef idx i, j, n = step.model.H.columns
    cdef vec spare = splat(0)
    for j in range(step.model.H.rows):
        spare += flag(present(step.y[j]))
    for i in range(n):
        spare -= only(is_read(step, i), states[i])
    lanes = lanes & positive(spare)
    if not any_lane(lanes):
        return lanes
    begin_landing(landing, step, predicted)
    for i in range(n):
        landing.mode.move[i] = only(
            is_read(step, i), 1e4 * states[i] * vsqrt(predicted.cov[i * n + i])
        )
    loosen(landing.loosened, landing.mode.move, n)
    innovations_at_point(landing.mode)
    cdef vec by_tangents = propose_move(landing.mode), at_mode = descend(landing.mode, lanes)
    lanes = lanes & less(at_mode, scale_of(step) * (4.0 + 2.0 * spare))
    lanes = lanes & less(at_mode + PLAUSIBLE * scale_of(step), by_tangents)
    end_landing(landing, step, lanes)
    return lanes


cdef Curved curved = Curved(land, reconcile)
