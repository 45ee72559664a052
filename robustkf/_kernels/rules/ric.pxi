# Needs common.pxi, rules/bounds.pxi.
#
# rIC (Ruckdeschel, 2000): a clipped score, rescaled by B to stay unbiased.
#
# A classical filter runs alongside, kept as its `lead` over this one. With
# z1 = (I - K H) lead and z2 = K e, the correction is B z1 + B z2 with one or both terms clipped.

cdef struct RIC:
    Bound bound
    Schedule multiplier  # B
    Schedule metric  # the norm of v is |metric v|, unless it is Euclid's
    bint euclidean, clips_state, clips_observation
    const double* guard  # by degrees of freedom: where the filter alongside clips its own z
    vec* lead  # state, n
    vec* seen_lead  # m: H lead...
    vec* lead_residual  # ...sensor by sensor...
    vec* pulled  # ...and K H lead
    vec* z1
    vec* clipped
    vec* unclipped


cdef void ric_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef RIC* rule = <RIC*>memory
    cdef idx n = setup.n, m = setup.m
    setup.traits.own_direction = True
    cdef int clip = which_word(setup.call, "clip", "joint observation state")
    rule.clips_state, rule.clips_observation = clip != 1, clip != 2
    rule.euclidean = which_word(setup.call, "norm", "euclidean information self") == 0
    rule.guard = table(setup.call, "quantiles", m + 1)
    lay_out_bound(&rule.bound, setup)
    lay_out_schedule(&rule.multiplier, setup, "multiplier", n * n)
    if not rule.euclidean:
        lay_out_schedule(&rule.metric, setup, "metric", n * n)
    rule.lead = state_part(setup, "state.lead", n)
    rule.seen_lead, rule.lead_residual = take(setup.scratch, m), take(setup.scratch, m)
    rule.pulled, rule.z1 = take(setup.scratch, n), take(setup.scratch, n)
    rule.clipped, rule.unclipped = take(setup.scratch, n), take(setup.scratch, n)


cdef void ric_start(void* memory, Step* step) noexcept nogil:
    cdef RIC* rule = <RIC*>memory
    start_bound(&rule.bound)
    rule.multiplier.loaded = rule.metric.loaded = -1


cdef void ric_set_limit(void* memory, Step* step) noexcept nogil:
    """A calibrated b is a factor on sqrt(tr P), so that it follows a gap."""
    cdef RIC* rule = <RIC*>memory
    cdef vec size, b = scheduled(&rule.bound.scale, step)[0]
    if not rule.bound.given:
        size = finite_trace(step.belief, step.scratch.n)
        b = where(positive(size), b * vsqrt(size), splat(INFINITY))
    step.gains.limit[0] = set_bound(&rule.bound, step, b)


cdef inline Verdict clip_influence(RIC* rule, Step* step, Shape shape) noexcept nogil:
    cdef idx i, j, n = shape.n
    cdef const Affine* model = step.model
    cdef Gains G = step.gains
    cdef const vec* B = scheduled(&rule.multiplier, step)
    cdef const vec* metric = NULL if rule.euclidean else scheduled(&rule.metric, step)
    cdef const vec* z2 = step.correction
    cdef mask diffuse = positive(at(G.diffuse, 0, shape))
    cdef vec own, state, observation, move
    cdef vec distance = splat(0), square = splat(0), sensors = splat(0)

    # The filter alongside has the innovation e - H lead.
    predict_mean(rule.lead, &model.F, NULL, step.scratch, shape)
    any_product(&model.H, rule.lead, rule.seen_lead)
    whiten(
        &model.H, model.correlated, G, rule.seen_lead, rule.lead_residual, rule.pulled,
        step.scratch, shape
    )
    for j in range(shape.m):
        own = step.residual[j] - rule.lead_residual[j]
        distance += (at(G.precision, j, shape) * own) * own
        sensors += at(G.seen, j, shape)
    cdef vec guard = quantile_for(rule.guard, at(G.rank, 0, shape), shape.m)
    cdef vec guarded = shrink(where(diffuse, splat(INFINITY), guard), distance).weight

    for i in range(n):
        rule.z1[i] = only(positive(sensors), rule.lead[i] - rule.pulled[i])
    for i in range(n):
        state = where(diffuse, rule.z1[i], dot(B + i * n, rule.z1, n))
        observation = where(diffuse, z2[i], dot(B + i * n, z2, n))
        if rule.clips_state and rule.clips_observation:
            rule.clipped[i], rule.unclipped[i] = state + observation, splat(0)
        elif rule.clips_observation:
            rule.clipped[i], rule.unclipped[i] = observation, state
        else:
            rule.clipped[i], rule.unclipped[i] = state, observation
    for i in range(n):
        own = rule.clipped[i] if rule.euclidean else dot(metric + i * n, rule.clipped, n)
        square += own * own
    cdef Verdict verdict = shrink(at(G.limit, 0, shape), square)
    for i in range(n):
        move = rule.unclipped[i] + verdict.weight * rule.clipped[i]
        step.belief.mean[i] += move
        rule.lead[i] += guarded * (z2[i] - rule.pulled[i]) - move
    return verdict


cdef Verdict ric_correct_mean(void* memory, Step* step, bint taped) noexcept nogil:
    cdef idx n = step.model.H.columns, m = step.model.H.rows
    if taped:
        return clip_influence(<RIC*>memory, step, Shape(n, m, False, True))
    return clip_influence(<RIC*>memory, step, any_shape(n, m))


cdef void ric_moved(void* memory, Step* step, mask lanes) noexcept nogil:
    cdef RIC* rule = <RIC*>memory
    cdef idx i
    for i in range(step.model.H.columns):
        rule.lead[i] = only(~lanes, rule.lead[i])


cdef Rule* ric = new_rule("ric", sizeof(RIC), ric_lay_out)
ric.start, ric.set_limit, ric.correct_mean = ric_start, ric_set_limit, ric_correct_mean
ric.moved = ric_moved
