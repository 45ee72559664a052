# Gate, WeightedLikelihood and StudentT: a classical correction with another R, or with none.

cdef vec noise_distance(Work* w, const System* S, Gains G, const vec* e) noexcept nogil:
    """e' R^+ e over the sensors present: the distance for a state that is known exactly."""
    fill(w.spare_belief, w.s.n + 1 + w.s.n * w.s.n, 0)
    any_condition(w, w.spare_belief, &S.H, S.R, w.s.correlated, G)
    return any_whiten(w, &S.H, w.s.correlated, G, e, w.residual, w.dx)


cdef void student_noise(Work* w, const Group* g, Gains G, const vec* e, vec* R) noexcept nogil:
    """Iterate R <- (dof R0 + r r' + H P H') / (dof + 1) to its fixed point, from R0."""
    cdef idx attempt, i, j, n = w.s.n, m = w.s.m
    cdef const System* S = g.system
    cdef vec* r = w.rule_vectors + n
    cdef vec* spread = R + m * m
    cdef vec value, kept, signal = splat(0)
    cdef mask moved, active = ~no_lane()
    cdef bint scalar = m == 1 and not is_wide(g.state, n)
    if scalar:
        signal = variance_along(cov_of(g.state, n), full_row(S.H.v, n), w.u, any_shape(w))
    for attempt in range(200):
        if scalar:
            kept = R[0] * reciprocal(positive(R[0]), signal + R[0])
            r[0], spread[0] = e[0] * kept, signal * kept
        else:
            copy_belief(w.spare_belief, g.state, n)
            any_condition(w, w.spare_belief, &S.H, R, w.s.correlated, G)
            any_whiten(w, &S.H, w.s.correlated, G, e, w.residual, w.dx)
            any_product(&S.H, w.dx, r)
            for j in range(m):
                r[j] = (e[j] - r[j]) * G.seen[j]
            split_cov(w.spare_belief, w.other_belief, w.square, n)
            observed_cov(w, &S.H, w.other_belief, NULL, spread, True)
        if attempt == 100:  # With several sensors r turns toward a far e only very slowly.
            copy_where(active, r, e, m)
        moved = no_lane()
        for i in range(m):
            for j in range(m):
                value = w.s.constant * S.R[i * m + j] + r[i] * r[j] + spread[i * m + j]
                value = value * (1 / (w.s.constant + 1))
                if i == j:
                    moved = moved | less(1e-11 * value, vabs(value - R[i * m + j]) * G.seen[j])
                R[i * m + j] = where(active, value, R[i * m + j])
        active = active & moved
        if not any_lane(active):
            return


cdef Verdict reweighted_correction(Work* w, Group* g, const vec* y) noexcept nogil:
    """Correct the belief, leaving g.gains and w.residual as a classical correction would."""
    cdef idx i, j, n = w.s.n, m = w.s.m
    cdef const System* S = g.system
    cdef bint correlated = w.s.correlated
    cdef Gains G = gains_in(g.gains, correlated, any_shape(w))
    cdef vec* R = w.rule_squares
    cdef vec* classical = w.rule_vectors
    cdef vec* e = w.e
    cdef vec factor
    cdef Verdict v
    innovate(S, g.state, y, e, any_shape(w))
    note_seen(G, y, m)
    copy_belief(w.spare_belief, g.state, n)
    any_condition(w, w.spare_belief, &S.H, S.R, correlated, G)
    cdef vec distance = any_whiten(w, &S.H, correlated, G, e, w.residual, classical)
    cdef mask finite = ~positive(G.head[DIFFUSE])
    if given(w, LOGLIK):
        g.loglik += log_density(G, m) - 0.5 * distance
    factor = quantile_for(w, G.head[RANK])
    v.outlier = finite & less(factor * factor, distance)

    copy(R, S.R, m * m)
    if w.s.rule == GATE:
        for j in range(m):
            G.seen[j] = only(~v.outlier, G.seen[j])
    elif w.s.rule == WEIGHTED:
        factor = noise_distance(w, S, G, e) * (1 / (w.s.constant * w.s.constant))
        factor = 1.0 + only(finite, vmin(factor, splat(1e200)))
        for i in range(m * m):
            R[i] *= factor
    else:
        # Further out, r r' would round R away; the correction has long since faded.
        factor = shrink(where(finite, splat(1e4), splat(INFINITY)), distance).weight
        for j in range(m):
            e[j] *= factor
        student_noise(w, g, G, e, R)
    any_condition(w, g.state, &S.H, R, correlated, G)
    any_whiten(w, &S.H, correlated, G, e, w.residual, w.dx)
    for i in range(n):
        g.state[i] += w.dx[i]
    factor = dot(classical, classical, n)
    v.weight = where(positive(factor), vsqrt(dot(w.dx, w.dx, n) / factor), flag(~v.outlier))
    return v
