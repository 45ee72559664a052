# Needs common.pxi, rules/trial.pxi.
#
# The variational filter for Student t noise (Agamennoni, Nieto and Nebot, 2011). It corrects
# with the noise G that this iteration reaches from G = R:
#
#     G <- (dof R + r r' + H P H') / (dof + 1),  where r = y - H x and P are corrected with G
#
# With several precise sensors, r turns toward a far value only over millions of rounds. Write
# G = B + r r' / (dof + 1). At a fixed point, r is also the residual under the noise
# B (1 + r' B^-1 r / (dof + 1)), and that form turns at once. There can be two fixed points, one
# that believes the value and one that does not, so the plain rounds go first and choose.

cdef enum:
    PLAIN_ROUNDS = 300
    MOST_ROUNDS = 100000

cdef const double FARTHEST = 1e4  # deviations; further out, r r' would round R away

cdef struct Student:
    Trial trial
    double dof
    vec* noise  # m by m: G
    vec* base  # m by m: B
    vec* spread  # m by m: H P H'
    vec* residual  # m: r


cdef void student_lay_out(void* memory, Setup* setup) noexcept nogil:
    cdef Student* rule = <Student*>memory
    cdef idx m = setup.m
    lay_out_trial(&rule.trial, setup)
    rule.dof = number(setup.call, "dof")
    rule.noise, rule.base = take(setup.scratch, m * m), take(setup.scratch, m * m)
    rule.spread, rule.residual = take(setup.scratch, m * m), take(setup.scratch, m)


cdef void residual_under(Student* rule, Step* step, const vec* noise) noexcept nogil:
    """r <- e - H K e for this noise. The trial's belief gets the covariance."""
    cdef idx j
    copy_belief(rule.trial.belief, step.belief, step.scratch.n)
    correction_with(step, rule.trial.belief, noise, step.innovation, step.correction)
    any_product(&step.model.H, step.correction, rule.residual)
    for j in range(step.model.H.rows):
        rule.residual[j] = difference(step.innovation[j], rule.residual[j]) * step.gains.seen[j]


cdef void turn_residual(Student* rule, Step* step) noexcept nogil:
    """r <- the residual under B (1 + r' B^-1 r / (dof + 1))."""
    cdef idx i, m = step.model.H.rows
    for i in range(m * m):
        rule.base[i] = (rule.dof * step.model.R[i] + rule.spread[i]) * (1 / (rule.dof + 1))
    cdef vec distance = noise_distance(&rule.trial, step, rule.base, rule.residual)
    for i in range(m * m):
        rule.base[i] *= 1.0 + distance * (1 / (rule.dof + 1))
    residual_under(rule, step, rule.base)


cdef mask renew_noise(
    Student* rule, const Step* step, mask active, double tolerance
) noexcept nogil:
    """G <- (dof R + r r' + H P H') / (dof + 1) in the active lanes; return those where it moved."""
    cdef idx i, j, m = step.model.H.rows
    cdef const vec* r = rule.residual
    cdef vec* G = rule.noise
    cdef vec value, change
    cdef mask moved = no_lane()
    for i in range(m):
        for j in range(m):
            value = rule.dof * step.model.R[i * m + j] + r[i] * r[j] + rule.spread[i * m + j]
            value = value * (1 / (rule.dof + 1))
            if i == j:
                change = vabs(value - G[i * m + j]) * step.gains.seen[j]
                moved = moved | less(tolerance * value, change)
            G[i * m + j] = where(active, value, G[i * m + j])
    return active & moved


cdef void student_noise(Student* rule, Step* step) noexcept nogil:
    cdef idx done, n = step.model.H.columns, m = step.model.H.rows
    cdef bint scalar = m == 1 and not is_wide(step.belief)
    cdef double late
    cdef vec kept, signal = splat(0)
    cdef mask active = ~no_lane()
    copy(rule.noise, step.model.R, m * m)
    if scalar:
        signal = variance_along(
            step.belief.cov, full_row(step.model.H.v, n), step.correction, any_shape(n, m)
        )
    for done in range(MOST_ROUNDS):
        if scalar:
            kept = rule.noise[0] * reciprocal(positive(rule.noise[0]), signal + rule.noise[0])
            rule.residual[0], rule.spread[0] = step.innovation[0] * kept, signal * kept
        else:
            residual_under(rule, step, rule.noise)
            observed_cov(&step.model.H, rule.trial.belief, False, rule.spread, step.scratch)
            if done >= PLAIN_ROUNDS:
                turn_residual(rule, step)
        # An ill-conditioned G never stands quite still. The tolerance rises, though far more slowly
        # than would cut short a crawl past two merging fixed points.
        late = max(done / (2.0 * PLAIN_ROUNDS), 1.0)
        active = renew_noise(rule, step, active, 1e-11 * late * late * late)
        if not any_lane(active) or stopped(step.scratch):
            return


cdef Verdict student_correct(void* memory, Step* step) noexcept nogil:
    cdef Student* rule = <Student*>memory
    cdef idx j
    cdef Tried tried = try_classical(&rule.trial, step)
    cdef vec reach = where(tried.finite, splat(FARTHEST), splat(INFINITY))
    cdef vec shortened = shrink(reach, tried.distance).weight
    for j in range(step.model.H.rows):
        step.innovation[j] *= shortened
    student_noise(rule, step)
    return correct_with(&rule.trial, tried, step, rule.noise)


cdef Rule* student = new_rule("student_t", sizeof(Student), student_lay_out)
student.correct = student_correct
