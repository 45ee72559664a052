# The classical recursions. The covariance's half of a correction (`condition`) is apart from
# the mean's half (`whiten`), so that series which share the first can skip it.

cdef double LOG_2PI = 1.8378770664093453


cdef inline void predict_mean(
    Work* w, const System* S, const vec* c, vec* x, Shape z
) noexcept nogil:
    """x <- F x + c; c may be NULL."""
    cdef idx i
    cdef vec local[SMALL]
    cdef vec* moved = &local[0] if z.fixed else w.u
    product(&S.F, z.n, x, moved, z)
    if c != NULL:
        for i in range(z.n):
            moved[i] += c[i]
    copy(x, moved, z.n)


cdef inline void predict_cov(Work* w, const System* S, vec* belief, Shape z) noexcept nogil:
    """P <- F P F' + Q."""
    sandwich(&S.F, cov_of(belief, z.n), S.Q, cov_of(belief, z.n), w.square, z)
    if is_wide(belief, z.n):
        predict_wide(w, &S.F, belief)


cdef void any_predict(Work* w, const System* S, const vec* c, vec* belief) noexcept nogil:
    predict_mean(w, S, c, belief, any_shape(w))
    predict_cov(w, S, belief, any_shape(w))


cdef inline void innovate(
    const System* S, const vec* x, const vec* y, vec* e, Shape z
) noexcept nogil:
    """e <- y - H x, and 0 where y is missing. The offset d has been taken from y."""
    cdef idx j
    product(&S.H, z.m, x, e, z)
    for j in range(z.m):
        e[j] = y[j] - e[j] if z.replay else only(present(y[j]), y[j] - e[j])


cdef inline vec variance_along(const vec* P, Row h, vec* u, Shape z) noexcept nogil:
    """h P h', leaving u = P h'."""
    cdef idx i
    for i in range(z.n):
        u[i] = row_dot(h, P + i * z.n)
    return vmax(row_dot(h, u), splat(0))


cdef mask informative(const vec* P, Row h, vec S, vec r, vec* before, idx n) noexcept nogil:
    """The lanes where a noiseless sensor's S is more than rounding. Notes P's diagonal."""
    cdef idx i
    cdef vec size = splat(0)
    for i in range(n):
        before[i] = P[i * n + i]
        size += h.v[i] * h.v[i] * before[i]
    return positive(r) | less(1e-13 * size, S)


cdef void clear_known(vec* P, const vec* before, mask lanes, idx n) noexcept nogil:
    """After a noiseless sensor, make exactly 0 the variances that are only rounding."""
    cdef idx i, j
    cdef mask known
    for i in range(n):
        known = lanes & at_most(P[i * n + i], 1e-14 * before[i])
        if any_lane(known):
            for j in range(n):
                P[i * n + j] = P[j * n + i] = where(known, splat(0), P[i * n + j])


cdef void eliminate(
    vec* R, vec* H, vec* L, idx j, idx first, mask use, idx n, idx m
) noexcept nogil:
    """Take sensor j's noise out of the others from `first` on; L[i m] gets the multipliers."""
    cdef idx i, c
    cdef vec inverse = reciprocal(use & positive(R[j * m + j]), R[j * m + j])
    for i in range(first, m):
        if i == j:
            continue
        L[i * m] = R[i * m + j] * inverse
        if not any_lane(positive(vabs(L[i * m]))):
            continue
        for c in range(n):
            H[i * n + c] = difference(H[i * n + c], L[i * m] * H[j * n + c])
        for c in range(first, m):
            R[i * m + c] = difference(R[i * m + c], L[i * m] * R[j * m + c])
        R[i * m + i] = vmax(R[i * m + i], splat(0))


cdef inline void condition(
    Work* w, vec* belief, const Matrix* H, const vec* R, const vec* extra, bint correlated,
    Gains G, Shape z
) noexcept nogil:
    """Condition the covariance on the sensors in G.seen, and fill G's k, w, h, L and counts.

    `extra` (or NULL) is added to R's diagonal.
    """
    cdef idx i, j, n = z.n, m = z.m
    cdef vec local[SMALL]
    cdef vec* u = &local[0] if z.fixed else w.u
    cdef vec* P = cov_of(belief, n)
    cdef vec* k
    cdef vec r, S, precision, rank = splat(0), diffuse = splat(0)
    cdef mask seen, use, hit
    cdef bint noiseless
    cdef Row h
    if correlated:
        copy(G.h, H.v, m * n)
        copy(w.eliminated, R, m * m)
        R = w.eliminated
        if extra != NULL:
            for j in range(m):
                w.eliminated[j * m + j] += extra[j]
    for j in range(m):
        h = full_row(G.h + j * n, n) if correlated else row_of(H, j, z)
        k, r, seen = G.k + j * n, R[j * m + j], positive(G.seen[j])
        if extra != NULL and not correlated:
            r += extra[j]
        hit = no_lane()
        if is_wide(belief, n):
            hit = observe_wide(w, belief, h, r, seen, w.wide_vectors + 3 * n, G.w + j)
        S = variance_along(P, h, u, z) + r
        use = seen & ~hit
        noiseless = not all_lanes(positive(r))
        if noiseless:
            use = use & informative(P, h, S, r, w.wide_vectors, n)
        precision = reciprocal(use, S)
        for i in range(n):
            k[i] = u[i] * precision
        joseph(P, h, u, k, splat(1), r, z)
        if noiseless:
            clear_known(P, w.wide_vectors, use & ~positive(r), n)
        if any_lane(hit):
            copy_where(hit, k, w.wide_vectors + 3 * n, n)
            precision = where(hit, G.w[j], precision)
            diffuse += flag(hit & ~positive(precision))
        G.w[j] = precision
        rank += flag(positive(precision))
        if correlated and j + 1 < m:
            eliminate(w.eliminated, G.h, G.L + j, j, j + 1, seen, n, m)
    G.head[RANK], G.head[DIFFUSE] = rank, diffuse


cdef void any_condition(
    Work* w, vec* belief, const Matrix* H, const vec* R, bint correlated, Gains G
) noexcept nogil:
    condition(w, belief, H, R, NULL, correlated, G, shape_of(w.s.n, H.rows, False, False))


cdef inline void note_seen(Gains G, const vec* y, idx m) noexcept nogil:
    cdef idx j
    for j in range(m):
        G.seen[j] = flag(present(y[j]))


cdef inline vec log_density(Gains G, idx m) noexcept nogil:
    """-(rank log 2 pi + log det S) / 2, without the diffuse terms."""
    cdef idx j
    cdef vec total = -LOG_2PI * G.head[RANK]
    for j in range(m):
        total += vlog(where(positive(G.w[j]), G.w[j], splat(1)))
    return 0.5 * total


cdef inline vec whiten(
    Work* w, const Matrix* H, bint correlated, Gains G, const vec* e, vec* residual, vec* dx,
    Shape z
) noexcept nogil:
    """dx <- K e, and residual <- each sensor's innovation given the earlier ones.

    Returns e' S^-1 e.
    """
    cdef idx i, j, n = z.n
    cdef vec v, distance = splat(0)
    for j in range(z.m):
        v = e[j]
        if correlated:
            for i in range(j):
                v -= at(G.L, j * z.m + i, z) * w.decorrelated[i]
            w.decorrelated[j] = v
            if j:
                for i in range(n):
                    v -= at(G.h, j * n + i, z) * dx[i]
        elif j:
            v -= row_dot(row_of(H, j, z), dx)
        residual[j] = v
        distance += (at(G.w, j, z) * v) * v
        for i in range(n):
            dx[i] = dx[i] + at(G.k, j * n + i, z) * v if j else at(G.k, i, z) * v
    return distance


cdef vec any_whiten(
    Work* w, const Matrix* H, bint correlated, Gains G, const vec* e, vec* residual, vec* dx
) noexcept nogil:
    return whiten(w, H, correlated, G, e, residual, dx, shape_of(w.s.n, H.rows, False, False))


cdef inline void apply_gain(const vec* K, const vec* e, vec* dx, Shape z) noexcept nogil:
    """dx <- K e for a transposed gain."""
    cdef idx i, j
    for i in range(z.n):
        dx[i] = at(K, i, z) * e[0]
    for j in range(1, z.m):
        for i in range(z.n):
            dx[i] += at(K, j * z.n + i, z) * e[j]


cdef void join_gains(Work* w, const Matrix* H, bint correlated, Gains G) noexcept nogil:
    """G.K <- the gain on all of e at once."""
    cdef idx i, j, c, n = w.s.n, m = H.rows
    cdef vec through
    cdef Row h
    copy(G.K, G.k, m * n)
    for j in range(1, m):
        h = full_row(G.h + j * n, n) if correlated else row_of(H, j, any_shape(w))
        for i in range(j):
            through = row_dot(h, G.K + i * n)
            for c in range(n):
                G.K[i * n + c] -= through * G.k[j * n + c]
    if correlated:
        for j in range(m - 1, 0, -1):
            for i in range(j):
                for c in range(n):
                    G.K[i * n + c] -= G.L[j * m + i] * G.K[j * n + c]
