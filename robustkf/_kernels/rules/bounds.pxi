# Needs common.pxi.
#
# What rLS and rIC share: calibrated tables by step, and a bound for any covariance.

cdef enum:  # the size of the polynomial that _calibrate/bounds.py fits
    SPREAD_TERMS = 5
    TAIL_TERMS = 8

cdef struct Schedule:
    # A table by (series, step). Its last step holds for ever.
    const Array* table
    idx origin  # the time of its first step
    idx loaded
    vec* values

cdef struct Bound:
    Schedule scale  # b itself if `given`; else a factor on the b that the covariance implies
    Schedule loss  # of one step
    bint given
    bint shown  # the result keeps `value`
    vec* value  # this step's b


cdef void lay_out_schedule(
    Schedule* schedule, Setup* setup, const char* name, idx width
) noexcept nogil:
    schedule.table = input_array(setup.call, name, width)
    schedule.origin, schedule.loaded = <idx>number(setup.call, "calibration_origin"), -1
    schedule.values = take(setup.scratch, width)
    setup.traits.timed_steps = max(setup.traits.timed_steps, schedule.table.steps)
    if schedule.table.steps == 0:
        misfit(setup.call, name)


cdef inline vec* scheduled(Schedule* schedule, const Step* step) noexcept nogil:
    cdef idx t = min(step.time - schedule.origin, schedule.table.steps - 1)
    if t != schedule.loaded:
        load_tile(schedule.values, schedule.table, step.rows, t, 1)
        schedule.loaded = t
    return schedule.values


cdef void lay_out_bound(Bound* bound, Setup* setup) noexcept nogil:
    bound.given = number(setup.call, "given_bound") != 0
    bound.value = traced(setup, "bound", take(setup.scratch, 1), 1)
    bound.shown = given(&find(&setup.call.outputs, "bound").array)
    lay_out_schedule(&bound.scale, setup, "scale", 1)
    if not bound.given:
        lay_out_schedule(&bound.loss, setup, "loss", 1)


cdef void start_bound(Bound* bound) noexcept nogil:
    bound.scale.loaded = bound.loss.loaded = -1


cdef inline vec bound_factor(Bound* bound, const Step* step) noexcept nogil:
    """rLS's `scale`. The calibrated factors are for the model's own covariances."""
    return splat(1) if step.overridden and not bound.given else scheduled(&bound.scale, step)[0]


cdef inline vec set_bound(Bound* bound, const Step* step, vec b) noexcept nogil:
    """A value that meets an infinite variance is never clipped."""
    bound.value[0] = where(positive(step.gains.diffuse[0]), splat(INFINITY), b)
    return bound.value[0]


cdef inline vec finite_trace(Belief belief, idx n) noexcept nogil:
    """tr P, with a wide part that is finite."""
    if is_wide(belief):
        return trace(belief.cov, n) + finite_factor_trace(belief, n)
    return trace(belief.cov, n)


cdef inline vec unit_bound(
    const double* polynomial, vec share, vec spread, bint rank_one
) noexcept nogil:
    """The b for a clipped vector of unit variance, that loses this share of what b = 0 would.

    With its covariance C, spread = 1 - tr C^2 / (tr C)^2, which is 0 if C has rank one. Then

        b = (1 - share) polynomial(spread, sqrt(-log share))
    """
    cdef idx i
    share = vmax(where(less(share, splat(1)), share, splat(0.9)), splat(1e-16))
    cdef vec square = vabs(vlog(share)), even = splat(0), odd = splat(0)
    cdef vec fourth = square * square
    cdef const double* c
    for i in range(0 if rank_one else SPREAD_TERMS - 1, -1, -1):
        c = polynomial + i * TAIL_TERMS  # Its eight terms need not wait for the root.
        even = even * spread + ((c[0] + c[2] * square) + fourth * (c[4] + c[6] * square))
        odd = odd * spread + ((c[1] + c[3] * square) + fourth * (c[5] + c[7] * square))
    return (1.0 - share) * (even + vsqrt(square) * odd)


cdef inline vec approximate_bound(
    const double* polynomial, vec allowed, vec possible, vec variance, vec spread, bint rank_one
) noexcept nogil:
    """The b whose excess error is `allowed`, when b = 0 would give `possible`.

    The clipped vector's covariance has the trace `variance`.
    """
    cdef mask moving = positive(possible) & positive(allowed)
    cdef vec b = unit_bound(polynomial, allowed * reciprocal(moving, possible), spread, rank_one)
    return where(moving, vsqrt(variance) * b, splat(INFINITY))
