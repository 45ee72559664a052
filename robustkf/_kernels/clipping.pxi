# The rules that keep the classical covariance and change only the correction of the mean.

cdef enum:  # the size of POLYNOMIAL
    SPREAD_TERMS = 5
    TAIL_TERMS = 8

polynomial_shape = (SPREAD_TERMS, TAIL_TERMS)

cdef struct Verdict:
    vec weight
    mask outlier


cdef inline vec approximate_bound(
    const Work* w, vec allowed, vec possible, vec variance, vec spread, bint flat
) noexcept nogil:
    """The b whose excess error is `allowed`, when b = 0 would give `possible`.

    The clipped vector's covariance C has the trace `variance`, and spread = 1 - tr C^2 / (tr C)^2,
    which is 0 if `flat`. The polynomial is fitted to exact bounds by _bounds.py.
    """
    cdef idx i, j
    cdef const double* c = table(w, POLYNOMIAL)
    cdef mask moving = positive(possible) & positive(allowed)
    cdef vec share = allowed * reciprocal(moving, possible)
    share = vmax(where(less(share, splat(1)), share, splat(0.9)), splat(1e-16))
    cdef vec tail = vsqrt(vabs(vlog(share)))
    cdef vec part, total = splat(0)
    for i in range(0 if flat else SPREAD_TERMS - 1, -1, -1):
        part = splat(c[i * TAIL_TERMS + TAIL_TERMS - 1])
        for j in range(TAIL_TERMS - 2, -1, -1):
            part = part * tail + c[i * TAIL_TERMS + j]
        total = total * spread + part
    return where(moving, vsqrt(variance) * (1.0 - share) * total, splat(INFINITY))


cdef inline vec finite_trace(const vec* belief, idx n) noexcept nogil:
    cdef vec total = trace(cov_of(belief, n), n)
    if is_wide(belief, n):
        total += only(
            equal(belief[n], splat(1)), dot(factor_of(belief, n), factor_of(belief, n), n * n)
        )
    return total


cdef inline vec correction_bound(Work* w, const Group* g, Gains G, Shape z) noexcept nogil:
    """rLS's b for this step's covariances. K S K' is the sum of k k' / w over the sensors."""
    cdef idx i, j, n = z.n
    cdef vec local[SMALL]
    cdef vec* S = &local[0] if z.fixed else w.residual
    cdef vec inner, variance = splat(0), square = splat(0)
    cdef bint flat = z.m == 1 or n == 1
    for j in range(z.m):
        S[j] = reciprocal(positive(G.w[j]), G.w[j])
        inner = S[j] * dot(G.k + j * n, G.k + j * n, n)
        variance += inner
        square += inner * inner
        for i in range(0 if flat else j):
            inner = dot(G.k + i * n, G.k + j * n, n)
            square += 2.0 * (S[i] * inner) * (S[j] * inner)
    if not flat:
        square = 1.0 - square * reciprocal(positive(variance), variance * variance)
    return approximate_bound(
        w, g.clipping[1] * finite_trace(g.state, n), variance, variance, square, flat
    )


cdef inline void set_limit(Work* w, const Group* g, Gains G, Shape z) noexcept nogil:
    """Where clipping starts. With one sensor, RLS and the score rules test |e| against it."""
    cdef idx rank
    cdef int rule = w.s.rule
    cdef vec length, bound = splat(INFINITY)
    cdef vec limit = bound
    if rule == RLS or rule == RLS_INNOVATION or rule == RIC:
        bound = g.clipping[0]
        if w.s.given_bound:
            pass
        elif rule == RLS:
            bound *= correction_bound(w, g, G, z)
        elif rule == RIC:
            length = finite_trace(g.state, z.n)
            bound = where(positive(length), bound * vsqrt(length), limit)
        else:
            bound *= residual_bound(w, g, G)
        limit = bound = where(positive(G.head[DIFFUSE]), limit, bound)
        if rule == RLS and z.m == 1:
            length = vsqrt(dot(G.k, G.k, z.n))
            limit = where(positive(length), bound / length, splat(INFINITY))
    elif rule == HUBER or rule == INFLATED or rule == GENERALIZED:
        if z.m == 1:
            limit = splat(table(w, QUANTILES)[1]) / vsqrt(G.w[0])
        else:
            for rank in range(1, z.m + 1):
                limit = where(
                    equal(G.head[RANK], splat(rank)), splat(table(w, QUANTILES)[rank]), limit
                )
            limit = where(positive(G.head[DIFFUSE]), bound, limit)
    G.head[LIMIT], G.head[CLIP_BOUND] = limit, bound


cdef inline vec quantile_for(const Work* w, vec rank) noexcept nogil:
    """The z beyond which a value with this many degrees of freedom is an outlier."""
    cdef idx j
    cdef vec k = splat(INFINITY)
    for j in range(1, w.s.m + 1):
        k = where(equal(rank, splat(j)), splat(table(w, QUANTILES)[j]), k)
    return k


cdef inline Verdict shrink(vec limit, vec square) noexcept nogil:
    """The factor that clips a vector of squared length `square` to `limit`."""
    cdef Verdict v
    v.outlier, v.weight = less(limit * limit, square), splat(1)
    if LANES > 1 or any_lane(v.outlier):
        v.weight = where(v.outlier, limit * inverse_root(square), v.weight)
    return v


cdef inline Verdict clip_correction(
    Work* w, vec* x, Gains G, const vec* e, vec distance, vec* dx, bint judged,
    Shape z
) noexcept nogil:
    """Kalman, RLS and Huber. Off the tape, dx holds K e on entry."""
    cdef idx i
    cdef Verdict v
    cdef vec held, limit = at(G.head, LIMIT, z)
    v.weight, v.outlier = splat(1), no_lane()
    if z.m == 1:
        held = vmax(vmin(e[0], limit), -limit)
        for i in range(z.n):
            x[i] += at(G.k, i, z) * held
        if judged:
            v.outlier = less(limit, vabs(e[0]))
            v.weight = where(v.outlier, limit / vabs(e[0]), v.weight)
        return v
    if z.replay:
        apply_gain(G.K, e, dx, z)
    if w.s.rule != KALMAN:
        v = shrink(limit, dot(dx, dx, z.n) if w.s.rule == RLS else distance)
    if LANES == 1 and not any_lane(v.outlier):  # one series waits on each step: skip a product
        for i in range(z.n):
            x[i] += dx[i]
    else:
        for i in range(z.n):
            x[i] += v.weight * dx[i]
    return v


cdef double power_score(double a, double s, double phi, double rho) noexcept nogil:
    """Masreliez's score at |e| = a under exponential-power noise."""
    cdef double t = erf(a / (s * M_SQRT2))
    cdef double size = s * sqrt(2 / M_PI) * exp(-0.5 * (a / s) * (a / s)) + a * t
    return t * pow(size / phi, (1 - rho) / (1 + rho)) / (phi * (1 + rho))


cdef Verdict score_correction(
    Work* w, const System* S, vec* x, Gains G, vec e, Shape z
) noexcept nogil:
    """InflatedNormal and GeneralizedError: one sensor, x += Pp H' sign(e) g."""
    cdef idx i, lane
    cdef Verdict v
    cdef vec precision = at(G.w, 0, z), explained = splat(0)
    cdef double a, D, s, R, distance, rho, score, k = table(w, QUANTILES)[1]
    v.outlier, v.weight = less(at(G.head, LIMIT, z), vabs(e)), splat(1)
    if any_lane(v.outlier):
        for i in range(z.n):
            explained += S.H.v[i] * at(G.k, i, z)
    for lane in range(LANES):
        if not lane_bits(v.outlier) >> lane & 1:
            continue
        a, D = fabs(lanes_of(&e)[lane]), 1 / sqrt(lanes_of(&precision)[lane])
        s, R, distance = D * sqrt(fabs(lanes_of(&explained)[lane])), lanes_of(S.R)[lane], a / D
        if R == 0 or s == 0:
            continue
        if w.s.rule == INFLATED:
            score = a / (s * s + R * pow(distance / k, 4))
        else:
            rho = 1 - erfc(distance / M_SQRT2) / w.s.constant
            score = power_score(a, s, sqrt(R), rho) - (
                power_score(k * D, s, sqrt(R), rho) - k / D
            ) * exp(k - distance)
        lanes_of(&v.weight)[lane] = max(min(score * D / distance, 1.0), 0.0)
    for i in range(z.n):
        x[i] += at(G.k, i, z) * (v.weight * e)
    return v


cdef void project_back(Work* w, const Group* g, Gains G) noexcept nogil:
    """G.G <- (H Pp H')^+ H Pp over the sensors present. Call it before conditioning."""
    cdef idx i, j, c, n = w.s.n, m = w.s.m
    cdef vec* P = w.spare_belief
    cdef vec* M = w.rule_squares
    cdef vec* V = M + m * m
    cdef vec* u = w.rule_vectors
    cdef vec inverse
    split_cov(g.state, P, w.square, n)
    observed_cov(w, &g.system.H, P, NULL, M, True)
    for i in range(m):
        for j in range(m):
            M[i * m + j] *= G.seen[i] * G.seen[j]
    cdef vec size = trace(M, m)
    diagonalise(M, V, m)
    fill(G.G, m * n, 0)
    for i in range(m):
        inverse = reciprocal(less(1e-13 * size, M[i * m + i]), M[i * m + i])
        fill(u + n, n, 0)
        for j in range(m):
            for c in range(n):
                u[n + c] += V[i * m + j] * g.system.H.v[j * n + c]
        for c in range(n):
            u[c] = inverse * dot(P + c * n, u + n, n)
        for j in range(m):
            for c in range(n):
                G.G[j * n + c] += V[i * m + j] * u[c]


cdef vec residual_bound(Work* w, const Group* g, Gains G) noexcept nogil:
    """b for protect="innovation". The residual r has the covariance R - H P H'."""
    cdef idx i, j, n = w.s.n, m = w.s.m
    cdef vec* C = w.rule_squares
    cdef vec possible = splat(0), square = splat(0)
    split_cov(g.state, w.spare_belief, w.square, n)
    observed_cov(w, &g.system.H, w.spare_belief, NULL, C, True)
    for i in range(m):
        for j in range(m):
            C[i * m + j] = (g.system.R[i * m + j] - C[i * m + j]) * G.seen[i] * G.seen[j]
            possible += C[i * m + j] * dot(G.G + i * n, G.G + j * n, n)
            square += C[i * m + j] * C[i * m + j]
    cdef vec variance = vabs(trace(C, m))
    square = vmax(1.0 - square * reciprocal(positive(variance), variance * variance), splat(0))
    return approximate_bound(
        w, g.clipping[1] * finite_trace(g.state, n), possible, variance, square, m == 1
    )


cdef Verdict follow_innovation(
    Work* w, const System* S, vec* x, Gains G, const vec* e, const vec* dx, Shape z
) noexcept nogil:
    """x += K e + G (r - clip(r, b)), with r = e - H K e."""
    cdef idx i, j
    cdef vec* r = w.rule_vectors
    cdef vec* more = r + z.m
    any_product(&S.H, dx, r)
    for j in range(z.m):
        r[j] = (e[j] - r[j]) * at(G.seen, j, z)
    cdef Verdict v = shrink(at(G.head, LIMIT, z), dot(r, r, z.m))
    apply_gain(G.G, r, more, z)
    for i in range(z.n):
        x[i] += dx[i] + (1.0 - v.weight) * more[i]
    v.weight = splat(1)
    return v


cdef inline Verdict clip_influence(
    Work* w, Group* g, Gains G, const vec* residual, const vec* z2, Shape z
) noexcept nogil:
    """rIC. The classical filter that runs alongside is kept as its `lead` over x."""
    cdef idx i, j, n = z.n
    cdef vec* x = g.state
    cdef vec* lead = x + belief_size(n)
    cdef vec* B = g.clipping + 2
    cdef vec* pulled = w.rule_vectors  # K H lead
    cdef vec* z1 = pulled + n
    cdef vec* clipped = z1 + n
    cdef vec* free = clipped + n
    cdef vec* seen_lead = free + n
    cdef vec* lead_residual = seen_lead + z.m
    cdef vec a, b, distance = splat(0), square = splat(0), sensors = splat(0)
    predict_mean(w, g.system, NULL, lead, z)
    any_product(&g.system.H, lead, seen_lead)
    whiten(w, &g.system.H, w.s.correlated, G, seen_lead, lead_residual, pulled, z)
    for j in range(z.m):
        a = residual[j] - lead_residual[j]
        distance += (at(G.w, j, z) * a) * a
        sensors += at(G.seen, j, z)
    cdef mask diffuse = positive(at(G.head, DIFFUSE, z))
    cdef vec guard = where(diffuse, splat(INFINITY), quantile_for(w, at(G.head, RANK, z)))
    guard = shrink(guard, distance).weight
    for i in range(n):
        z1[i] = only(positive(sensors), lead[i] - pulled[i])
    for i in range(n):
        a = where(diffuse, z1[i], dot(B + i * n, z1, n))
        b = where(diffuse, z2[i], dot(B + i * n, z2, n))
        if w.s.variant == 0:
            clipped[i], free[i] = a + b, splat(0)
        elif w.s.variant == 1:
            clipped[i], free[i] = b, a
        else:
            clipped[i], free[i] = a, b
    for i in range(n):
        a = dot(B + (n + i) * n, clipped, n) if given(w, METRIC) else clipped[i]
        square += a * a
    cdef Verdict v = shrink(at(G.head, LIMIT, z), square)
    for i in range(n):
        a = free[i] + v.weight * clipped[i]
        x[i] += a
        lead[i] += guard * (z2[i] - pulled[i]) - a
    return v


cdef Verdict rare_correction(
    Work* w, Group* g, Gains G, const vec* e, const vec* residual, const vec* dx, bint replay
) noexcept nogil:
    """The rules that are not worth a copy for each fixed size."""
    cdef Shape z = shape_of(w.s.n, w.s.m, False, replay)
    if w.s.rule == RIC and replay:
        return clip_influence(w, g, G, residual, dx, shape_of(z.n, z.m, False, True))
    if w.s.rule == RIC:
        return clip_influence(w, g, G, residual, dx, any_shape(w))
    if w.s.rule == RLS_INNOVATION:
        return follow_innovation(w, g.system, g.state, G, e, dx, z)
    return score_correction(w, g.system, g.state, G, e[0], z)
