# Needs dynamics/affine.pxi, gaussian/algebra.pxi, gaussian/belief.pxi, gaussian/diffuse.pxi,
# gaussian/journal.pxi, gaussian/reduction.pxi, gaussian/sandwich.pxi, simd/lanes.pxi.
#
# The classical recursions. The covariance's half of a correction (`condition`) is apart from
# the mean's half (`whiten`), so that series which share the first can skip it.

cdef inline void predict_mean(
    vec* x, const Matrix* F, const vec* c, Scratch* scratch, Shape shape
) noexcept nogil:
    """x <- F x + c; c may be NULL."""
    cdef idx i
    cdef vec local[SMALL]
    cdef vec* moved = &local[0] if shape.fixed else scratch.moved
    product(F, shape.n, x, moved, shape)
    if c != NULL:
        for i in range(shape.n):
            moved[i] += c[i]
    copy(x, moved, shape.n)


cdef inline void predict_cov(
    Belief belief, const Affine* model, Journal* journal, Scratch* scratch, Shape shape
) noexcept nogil:
    """P <- F P F' + Q."""
    sandwich(&model.F, belief.cov, model.Q, belief.cov, scratch, shape)
    if is_wide(belief):
        predict_wide(belief, model, journal, scratch)


cdef void any_predict(Belief belief, const Affine* model, Scratch* scratch) noexcept nogil:
    predict_mean(belief.mean, &model.F, model.c, scratch, any_shape(scratch.n, 0))
    predict_cov(belief, model, NULL, scratch, any_shape(scratch.n, 0))


cdef inline void innovate(
    const Matrix* H, const vec* x, const vec* y, vec* e, Shape shape
) noexcept nogil:
    """e <- y - H x, and 0 where y is missing."""
    cdef idx j
    product(H, shape.m, x, e, shape)
    for j in range(shape.m):
        e[j] = y[j] - e[j] if shape.taped else only(present(y[j]), y[j] - e[j])


cdef inline vec variance_along(const vec* P, Row h, vec* u, Shape shape) noexcept nogil:
    """h P h', leaving u = P h'."""
    cdef idx i
    if shape.fixed:
        for i in range(shape.n):
            u[i] = row_dot(h, P + i * shape.n)
    elif h.column == NULL:
        dense_product(P, shape.n, h.v, u, any_shape(shape.n, 0))
    else:
        combine_rows(h, P, u, 0, shape.n)
    return vmax(row_dot(h, u), splat(0))


cdef mask informative(const vec* P, Row h, vec S, vec r, Scratch* scratch) noexcept nogil:
    """The lanes where a noiseless sensor's S is more than rounding. Notes P's diagonal."""
    cdef idx i, n = scratch.n
    cdef vec size = splat(0)
    for i in range(n):
        scratch.variances[i] = P[i * n + i]
        size += h.v[i] * h.v[i] * P[i * n + i]
    return positive(r) | less(1e-13 * size, S)


cdef void clear_known(vec* P, mask lanes, const Scratch* scratch) noexcept nogil:
    """After a noiseless sensor, make exactly 0 the variances that are only rounding."""
    cdef idx i, j, n = scratch.n
    cdef mask known
    for i in range(n):
        known = lanes & at_most(P[i * n + i], 1e-14 * scratch.variances[i])
        if any_lane(known):
            for j in range(n):
                P[i * n + j] = P[j * n + i] = where(known, splat(0), P[i * n + j])


cdef void eliminate(
    vec* R, vec* H, vec* L, idx j, idx first, mask use, idx n, idx m
) noexcept nogil:
    """Take sensor j's noise out of the others from `first` on; L[i m] gets the multipliers.

    That is Gaussian elimination: row i of R and of H loses R[i, j] / R[j, j] times row j.
    """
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


cdef inline Observed observe(
    vec* P, Row h, vec r, mask seen, vec* k, Scratch* scratch, Shape shape
) noexcept nogil:
    """S = h P h' + r,  k = P h' / S,  P <- P - k S k'"""
    cdef idx i
    cdef vec local[SMALL]
    cdef vec* u = &local[0] if shape.fixed else scratch.cross
    cdef vec variance = variance_along(P, h, u, shape)
    cdef bint noiseless = not all_lanes(positive(r))
    cdef Observed found
    if noiseless:
        seen = seen & informative(P, h, variance + r, r, scratch)
    found.variance, found.precision = only(seen, variance + r), reciprocal(seen, variance + r)
    found.diffuse, found.vague, found.log_density = no_lane(), no_lane(), splat(0)
    for i in range(shape.n):
        k[i] = u[i] * found.precision
    reduce_cov(P, h, u, k, variance, r, splat(1), r, scratch, shape)
    if noiseless:
        clear_known(P, seen & ~positive(r), scratch)
    return found


cdef Observed observe_wide(
    Belief belief, Row h, vec r, mask seen, idx sensor, vec* k, Journal* journal, Scratch* scratch
) noexcept nogil:
    """The same for P + A A'."""
    cdef idx n = scratch.n
    cdef Observed found = observe(belief.cov, h, r, seen, k, scratch, any_shape(n, 0))
    cdef Entry* entry = add_entry(journal, OBSERVED, sensor, 2 * n)
    if entry != NULL:
        entry.a = found.precision
        copy(values_of(entry), k, n)
        copy(values_of(entry) + n, h.v, n)
    if is_wide(belief) and any_lane(seen):
        observe_factor(belief, h, r, seen, k, &found, journal, scratch)
    return found


cdef inline void condition(
    Belief belief, const Matrix* H, const vec* R, const vec* extra, bint correlated, Gains G,
    Scratch* scratch, Shape shape
) noexcept nogil:
    """Condition the covariance on the sensors in G.seen, and fill in the rest of G but K.

    `extra` (or NULL) is added to R's diagonal.
    """
    cdef idx j, n = shape.n, m = shape.m
    cdef vec* k
    cdef vec r, rank = splat(0), diffuse = splat(0), log_density = splat(0)
    cdef mask seen
    cdef bint wide = is_wide(belief)
    cdef Row h
    cdef Observed found
    if wide and G.journal != NULL:  # A rule may try several corrections: the last one counts.
        G.journal.arena.used = G.journal.sensors_start
    if correlated:
        copy(G.h, H.v, m * n)
        copy(scratch.eliminated, R, m * m)
        R = scratch.eliminated
        if extra != NULL:
            for j in range(m):
                scratch.eliminated[j * m + j] += extra[j]
    for j in range(m):
        if not shape.fixed and stopped(scratch):
            break
        h = full_row(G.h + j * n, n) if correlated else row_of(H, j, shape)
        k, r, seen = G.k + j * n, R[j * m + j], positive(G.seen[j])
        if extra != NULL and not correlated:
            r += extra[j]
        if wide:
            found = observe_wide(belief, h, r, seen, j, k, G.journal, scratch)
            diffuse += flag(found.diffuse | found.vague if scratch.diffuse_start else found.diffuse)
            log_density += found.log_density
        else:
            found = observe(belief.cov, h, r, seen, k, scratch, shape)
        G.precision[j] = found.precision
        rank += flag(positive(found.precision))
        if correlated and j + 1 < m:
            eliminate(scratch.eliminated, G.h, G.L + j, j, j + 1, seen, n, m)
    G.rank[0], G.diffuse[0], G.log_density[0] = rank, diffuse, log_density


cdef void any_condition(
    Belief belief, const Matrix* H, const vec* R, bint correlated, Gains G, Scratch* scratch
) noexcept nogil:
    condition(belief, H, R, NULL, correlated, G, scratch, any_shape(H.columns, H.rows))


cdef inline void note_seen(Gains G, const vec* y, idx m) noexcept nogil:
    cdef idx j
    for j in range(m):
        G.seen[j] = flag(present(y[j]))


cdef inline vec log_density(Gains G, idx m) noexcept nogil:
    """-(rank log 2 pi + log det S) / 2, without the diffuse terms."""
    cdef idx j
    cdef vec total = -LOG_2PI * G.rank[0]
    for j in range(m):
        total += vlog(where(positive(G.precision[j]), G.precision[j], splat(1)))
    return 0.5 * total + G.log_density[0]


cdef inline vec whiten(
    const Matrix* H, bint correlated, Gains G, const vec* e, vec* residual, vec* correction,
    Scratch* scratch, Shape shape
) noexcept nogil:
    """correction <- K e, and residual <- each sensor's innovation given the earlier ones.

    Returns e' S^-1 e.
    """
    cdef idx i, j, n = shape.n
    cdef vec v, distance = splat(0)
    for j in range(shape.m):
        v = e[j]
        if correlated:
            for i in range(j):
                v -= at(G.L, j * shape.m + i, shape) * scratch.decorrelated[i]
            scratch.decorrelated[j] = v
            if j:
                for i in range(n):
                    v -= at(G.h, j * n + i, shape) * correction[i]
        elif j:
            v -= row_dot(row_of(H, j, shape), correction)
        residual[j] = v
        distance += (at(G.precision, j, shape) * v) * v
        for i in range(n):
            if j:
                correction[i] += at(G.k, j * n + i, shape) * v
            else:
                correction[i] = at(G.k, i, shape) * v
    return distance


cdef vec any_whiten(
    const Matrix* H, bint correlated, Gains G, const vec* e, vec* residual, vec* correction,
    Scratch* scratch
) noexcept nogil:
    return whiten(H, correlated, G, e, residual, correction, scratch, any_shape(H.columns, H.rows))


cdef inline void apply_gain(const vec* K, const vec* e, vec* out, Shape shape) noexcept nogil:
    """out <- K e for a transposed gain."""
    cdef idx i, j
    for i in range(shape.n):
        out[i] = at(K, i, shape) * e[0]
    for j in range(1, shape.m):
        for i in range(shape.n):
            out[i] += at(K, j * shape.n + i, shape) * e[j]


cdef void join_gains(
    const Matrix* H, bint correlated, Gains G, const Scratch* scratch
) noexcept nogil:
    """G.K <- the gain on all of e at once: each later sensor multiplies it by I - k h."""
    cdef idx i, j, c, n = H.columns, m = H.rows
    cdef vec through
    cdef Row h
    copy(G.K, G.k, m * n)
    for j in range(1, m):
        if stopped(scratch):
            return
        h = full_row(G.h + j * n, n) if correlated else row_of(H, j, any_shape(n, m))
        for i in range(j):
            through = row_dot(h, G.K + i * n)
            for c in range(n):
                G.K[i * n + c] -= through * G.k[j * n + c]
    if correlated:
        for j in range(m - 1, 0, -1):
            if stopped(scratch):
                return
            for i in range(j):
                for c in range(n):
                    G.K[i * n + c] -= G.L[j * m + i] * G.K[j * n + c]
