# Needs common.pxi.
#
# Huber's correction: x = xp + K e min(1, k / z), with z^2 = e' S^-1 e.

cdef struct Huber:
    const double* quantiles  # k, by degrees of freedom


cdef void huber_lay_out(void* memory, Setup* setup) noexcept nogil:
    setup.traits.measure = INNOVATION
    (<Huber*>memory).quantiles = table(setup.call, "quantiles", setup.m + 1)


cdef void huber_set_limit(void* memory, Step* step) noexcept nogil:
    cdef const double* quantiles = (<Huber*>memory).quantiles
    cdef idx m = step.model.H.rows
    if m == 1:  # The loop then clips e itself: |e| <= k sqrt(S).
        step.gains.limit[0] = splat(quantiles[1]) / vsqrt(
            only(~positive(step.gains.diffuse[0]), step.gains.precision[0])
        )
    else:
        step.gains.limit[0] = where(
            positive(step.gains.diffuse[0]), splat(INFINITY),
            quantile_for(quantiles, step.gains.rank[0], m)
        )


cdef Rule* huber = new_rule("huber", sizeof(Huber), huber_lay_out)
huber.set_limit = huber_set_limit
