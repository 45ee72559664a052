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


cdef mask land(Step* step, mask lanes, const vec* states, const vec* origin) noexcept nogil:
    """The belief's `states` have jumped from `origin`, along the tangents there. Where h has left
    those, correct the belief again at its mode; return those lanes."""
    cdef Landing* landing = <Landing*>step.landing
    cdef Mode* mode = landing.mode
    cdef Belief belief = step.belief, prior = landing.loosened
    cdef idx i, j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec off, reach = splat(0)
    cdef mask astray = no_lane()
    innovate(&step.model.H, belief.mean, step.y, mode.miss, any_shape(n, m))
    begin_landing(landing, step, belief)
    lanes = lanes & ~innovations_at_point(mode)
    for j in range(m):
        off = wrapped(mode.innovation[j] - mode.miss[j], mode.machine.observation.periods[j])
        astray = astray | less(PLAUSIBLE * scale_of(step) * mode.R[j * m + j], off * off)
    lanes = lanes & astray
    if any_lane(lanes):
        for i in range(n):  # Each state may be off by as many deviations as any has jumped.
            off = states[i] * (belief.mean[i] - origin[i])
            reach = vmax(off * off / belief.cov[i * n + i], reach)
        for i in range(n):  # A new speed, say, was learnt from the tangents alone: it is void.
            mode.move[i] = only(
                lanes, states[i] * vsqrt(vmin(reach, splat(1e12)) * prior.cov[i * n + i])
            )
            prior.mean[i] = where(positive(states[i]) & ~is_read(step, i), origin[i], prior.mean[i])
        loosen(prior, mode.move, n)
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
