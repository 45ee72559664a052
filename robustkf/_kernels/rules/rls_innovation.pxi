# Needs common.pxi, gaussian/eigen.pxi, rules/bounds.pxi, rules/rls.pxi.
#
# rLS against jumps of the state (Ruckdeschel, 2000): what is clipped off the residual is followed.
#
#     r = e - H K e        x = xp + K e + G (r - clip(r, b))        G = Pp H' (H Pp H')^+
#
# G' is this rule's own part of the gains.

cdef struct Following:
    RLS rls
    vec* cov  # n by n: the finite part of the covariance...
    vec* unbounded  # ...and the rest
    vec* observed  # m by m: H cov H'
    vec* axes  # its eigenvectors
    vec* along  # n: H' times one of them...
    vec* back  # ...and its term of G
    vec* residual  # m
    vec* extra_move  # n


cdef void following_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Following* rule = <Following*>memory
    cdef idx n = setup.n, m = setup.m
    rls_lay_out(&rule.rls, setup)
    setup.traits.own_direction, setup.traits.own_gains = True, m * n
    rule.cov, rule.unbounded = take(setup.scratch, n * n), take(setup.scratch, n * n)
    rule.observed, rule.axes = take(setup.scratch, m * m), take(setup.scratch, m * m)
    rule.along, rule.back = take(setup.scratch, n), take(setup.scratch, n)
    rule.residual, rule.extra_move = take(setup.scratch, m), take(setup.scratch, n)


cdef void project_back(void* memory, Step* step) noexcept nogil:
    """G' <- (H Pp H')^+ H Pp over the sensors present."""
    cdef Following* rule = <Following*>memory
    cdef const Matrix* H = &step.model.H
    cdef idx i, j, c, n = H.columns, m = H.rows
    cdef vec* M = rule.observed
    cdef vec* V = rule.axes
    cdef vec inverse
    split_cov(step.belief, rule.cov, rule.unbounded, step.scratch)
    observed_cov(H, step.belief, False, M, step.scratch)
    for i in range(m):
        for j in range(m):
            M[i * m + j] *= step.gains.seen[i] * step.gains.seen[j]
    cdef vec size = trace(M, m)
    diagonalise(M, V, m, step.scratch)
    fill(step.gains.own, m * n, 0)
    for i in range(m):
        inverse = reciprocal(less(1e-13 * size, M[i * m + i]), M[i * m + i])
        if stopped(step.scratch):
            return
        fill(rule.along, n, 0)
        for j in range(m):
            for c in range(n):
                rule.along[c] += V[i * m + j] * H.v[j * n + c]
        for c in range(n):
            rule.back[c] = inverse * dot(rule.cov + c * n, rule.along, n)
        for j in range(m):
            for c in range(n):
                step.gains.own[j * n + c] += V[i * m + j] * rule.back[c]


cdef vec residual_bound(Following* rule, const Step* step) noexcept nogil:
    """b for this step's covariances. r has the covariance C = R - H P H'."""
    cdef idx i, j, n = step.model.H.columns, m = step.model.H.rows
    cdef const vec* G = step.gains.own
    cdef const vec* seen = step.gains.seen
    cdef vec* C = rule.observed
    cdef vec possible = splat(0), square = splat(0)  # tr G C G' and tr C^2
    observed_cov(&step.model.H, step.belief, False, C, step.scratch)
    for i in range(m):
        if stopped(step.scratch):
            break
        for j in range(m):
            C[i * m + j] = (step.model.R[i * m + j] - C[i * m + j]) * seen[i] * seen[j]
            possible += C[i * m + j] * dot(G + i * n, G + j * n, n)
            square += C[i * m + j] * C[i * m + j]
    cdef vec variance = vabs(trace(C, m))
    cdef vec spread = 1.0 - square * reciprocal(positive(variance), variance * variance)
    cdef vec allowed = scheduled(&rule.rls.bound.loss, step)[0] * finite_trace(step.belief, n)
    return approximate_bound(
        rule.rls.polynomial, allowed, possible, variance, vmax(spread, splat(0)), m == 1
    )


cdef void following_set_limit(void* memory, Step* step) noexcept nogil:
    cdef Following* rule = <Following*>memory
    cdef vec b = bound_factor(&rule.rls.bound, step)
    if not rule.rls.bound.given:
        b *= residual_bound(rule, step)
    step.gains.limit[0] = set_bound(&rule.rls.bound, step, b)


cdef Verdict follow_innovation(void* memory, Step* step, bint taped) noexcept nogil:
    cdef Following* rule = <Following*>memory
    cdef Shape shape = Shape(step.model.H.columns, step.model.H.rows, False, taped)
    cdef idx i, j
    cdef vec* r = rule.residual
    any_product(&step.model.H, step.correction, r)
    for j in range(shape.m):
        r[j] = (step.innovation[j] - r[j]) * at(step.gains.seen, j, shape)
    cdef Verdict clipped = shrink(at(step.gains.limit, 0, shape), dot(r, r, shape.m))
    apply_gain(step.gains.own, r, rule.extra_move, shape)
    for i in range(shape.n):
        step.belief.mean[i] += step.correction[i] + (1.0 - clipped.weight) * rule.extra_move[i]
    return verdict_of(splat(1), clipped.outlier)


cdef Rule* following = new_rule("rls_innovation", sizeof(Following), following_lay_out)
following.start, following.before_gains = rls_start, project_back
following.set_limit, following.correct_mean = following_set_limit, follow_innovation
