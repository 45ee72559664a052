# Needs common.pxi, rules/bounds.pxi.
#
# rLS (Ruckdeschel, 2000): x = xp + clip(K e, b).

cdef struct RLS:
    Bound bound
    const double* polynomial


cdef void rls_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef RLS* rule = <RLS*>memory
    setup.traits.measure = CORRECTION
    lay_out_bound(&rule.bound, setup)
    if not rule.bound.given:
        rule.polynomial = table(setup.call, "polynomial", SPREAD_TERMS * TAIL_TERMS)


cdef void rls_start(void* memory, Step* step) noexcept nogil:
    start_bound(&(<RLS*>memory).bound)


cdef inline vec rls_step_bound(RLS* rule, const Step* step, idx n, idx m) noexcept nogil:
    """b for this step's covariances. C = K S K' is the sum of S k k' over the sensors."""
    cdef idx i, j
    cdef const vec* k = step.gains.k
    cdef const vec* precision = step.gains.precision
    cdef vec S, inner, spread, variance = splat(0), square = splat(0)  # tr C and tr C^2
    cdef bint rank_one = m == 1 or n == 1
    for j in range(m):
        S = reciprocal(positive(precision[j]), precision[j])
        inner = S * dot(k + j * n, k + j * n, n)
        variance += inner
        square += inner * inner
        for i in range(j):
            inner = dot(k + i * n, k + j * n, n)
            square += 2.0 * (reciprocal(positive(precision[i]), precision[i]) * inner) * (S * inner)
    spread = splat(0)
    if not rank_one:
        spread = 1.0 - square * reciprocal(positive(variance), variance * variance)
    cdef vec allowed = scheduled(&rule.bound.loss, step)[0] * finite_trace(step.belief, n)
    return approximate_bound(rule.polynomial, allowed, variance, variance, spread, rank_one)


cdef inline void rls_limit(RLS* rule, Step* step, idx n, idx m) noexcept nogil:
    cdef vec b = bound_factor(&rule.bound, step)
    if not rule.bound.given:
        b *= rls_step_bound(rule, step, n, m)
    step.gains.limit[0] = set_bound(&rule.bound, step, b)


cdef inline void one_sensor_limit(RLS* rule, Step* step, idx n) noexcept nogil:
    """The loop then clips e itself: |k e| <= b. That takes fewer roots and quotients than b."""
    cdef vec precision = step.gains.precision[0], square = dot(step.gains.k, step.gains.k, n)
    cdef vec allowed, limit = bound_factor(&rule.bound, step)
    cdef mask moving = positive(square) & positive(precision) & ~positive(step.gains.diffuse[0])
    if rule.bound.given:
        set_bound(&rule.bound, step, limit)
        limit /= vsqrt(square)
    else:
        allowed = scheduled(&rule.bound.loss, step)[0] * finite_trace(step.belief, n)
        moving = moving & positive(allowed)
        limit *= inverse_root(precision) * unit_bound(
            rule.polynomial, allowed * precision / square, splat(0), True
        )
        if rule.bound.shown:
            set_bound(&rule.bound, step, where(moving, limit * vsqrt(square), splat(INFINITY)))
    step.gains.limit[0] = where(moving, limit, splat(INFINITY))


cdef void rls_set_limit(void* memory, Step* step) noexcept nogil:
    cdef idx n = step.model.H.columns, m = step.model.H.rows
    if n == 2 and m == 1:
        one_sensor_limit(<RLS*>memory, step, 2)
    elif m == 1:
        one_sensor_limit(<RLS*>memory, step, n)
    else:
        rls_limit(<RLS*>memory, step, n, m)


cdef Rule* rls = new_rule("rls", sizeof(RLS), rls_lay_out)
rls.start, rls.set_limit = rls_start, rls_set_limit
