# Diffuse and very wide priors.
#
# The covariance is P + A A', with A infinite (diffuse) or finite (wide). Adding the two would
# round P away, so A is kept apart until the observations have used up its columns, one each.

cdef void settle_width(vec* belief, idx n) noexcept nogil:
    cdef idx i
    cdef vec* A = factor_of(belief, n)
    cdef vec size = splat(0)
    for i in range(n * n):
        size += vabs(A[i])
    width_of(belief, n)[0] = only(positive(size), width_of(belief, n)[0])


cdef inline vec flushed_dot(Row h, const vec* a) noexcept nogil:
    cdef idx entry, j
    cdef vec total = splat(0), size = splat(0)
    for entry in range(h.count):
        j = column_of(h, entry)
        total += h.v[j] * a[j]
        size += vabs(h.v[j] * a[j])
    return flushed(total, size)


cdef void predict_wide(Work* w, const Matrix* F, vec* belief) noexcept nogil:
    cdef idx c, i, n = w.s.n
    cdef vec* a
    cdef vec* moved = w.wide_vectors
    cdef vec size, rescale
    cdef mask extreme, infinite = less(splat(1), width_of(belief, n)[0])
    for c in range(n):
        a, size = factor_of(belief, n) + c * n, splat(0)
        for i in range(n):
            size += vabs(a[i])
        if not any_lane(positive(size)):
            continue
        # An infinite column has only a direction: keep it from underflow and overflow.
        extreme = less(size, splat(1e-60)) | less(splat(1e60), size)
        extreme = extreme & infinite & positive(size)
        rescale = where(extreme, reciprocal(extreme, size), splat(1))
        for i in range(n):
            moved[i] = rescale * flushed_dot(row_of(F, i, any_shape(w)), a)
        copy(a, moved, n)
    settle_width(belief, n)


cdef vec wide_variance(const vec* belief, Row h, idx n) noexcept nogil:
    """h A A' h', which is infinite or 0 in the diffuse lanes."""
    cdef idx c
    cdef vec g, total = splat(0)
    for c in range(n):
        g = flushed_dot(h, factor_of(belief, n) + c * n)
        total += g * g
    return where(positive(total) & less(splat(1), belief[n]), splat(INFINITY), total)


cdef mask observe_wide(
    Work* w, vec* belief, Row h, vec r, mask seen, vec* k, vec* precision
) noexcept nogil:
    """Condition the covariance on one sensor in the lanes where it sees A; return those lanes.

    There, set the gain k and the precision 1 / S, which is 0 for an infinite S.
    """
    cdef idx c, i, j, n = w.s.n
    cdef vec* P = cov_of(belief, n)
    cdef vec* a = w.wide_vectors
    cdef vec* u = a + n
    cdef vec* gain = u + n
    cdef vec* column
    cdef vec g, length, inverse, cos, sin, old, gamma = splat(0)
    cdef mask turn
    fill(a, n, 0)
    for c in range(n):  # Rotate all that h sees into one column a, with h a = gamma.
        column = factor_of(belief, n) + c * n
        g = flushed_dot(h, column)
        turn = seen & positive(g * g)
        if not any_lane(turn):
            continue
        length = vsqrt(gamma * gamma + g * g)
        inverse = reciprocal(turn, length)
        cos, sin = where(turn, gamma * inverse, splat(1)), g * inverse
        gamma = where(turn, length, gamma)
        for i in range(n):
            old = a[i]
            a[i] = difference(cos * old, -sin * column[i])
            column[i] = difference(cos * column[i], sin * old)
    cdef mask hit = positive(gamma)
    if not any_lane(hit):
        return hit

    cdef mask finite = hit & at_most(width_of(belief, n)[0], splat(1))
    for i in range(n):
        u[i] = row_dot(h, P + i * n)
    cdef vec f = vmax(row_dot(h, u), splat(0)) + r
    inverse = reciprocal(finite, gamma * gamma + f)
    g = reciprocal(hit, gamma)
    for i in range(n):
        gain[i] = where(finite, (a[i] * gamma + u[i]) * inverse, a[i] * g)
        k[i] = where(hit, gain[i], k[i])
        a[i] = (a[i] * f - u[i] * gamma) * inverse  # (I - k h) a, without the cancellation
    precision[0] = where(hit, inverse, precision[0])
    joseph(P, h, u, gain, splat(1), r, any_shape(w))
    for i in range(n):
        for j in range(n):
            P[i * n + j] += a[i] * a[j]
    settle_width(belief, n)
    return hit


cdef void forget(vec* belief, const vec* states, idx n) noexcept nogil:
    """Make the flagged states diffuse."""
    cdef idx c, i, j
    cdef vec* A = factor_of(belief, n)
    cdef vec size
    cdef mask left, free
    for i in range(n):
        left = positive(states[i])
        if not any_lane(left):
            continue
        if not is_wide(belief, n):
            fill(A, n * n, 0)
        width_of(belief, n)[0] = where(left, splat(2), width_of(belief, n)[0])
        for c in range(n):
            A[c * n + i] = where(left, splat(0), A[c * n + i])
        for c in range(n):
            size = splat(0)
            for j in range(n):
                size += vabs(A[c * n + j])
            free = left & ~positive(size)
            A[c * n + i] = where(free, splat(1), A[c * n + i])
            left = left & ~free
            if not any_lane(left):
                break
        if any_lane(left):  # No column is free, so next to nothing was known: forget it all.
            for j in range(n * n):
                A[j] = where(left, splat(j % (n + 1) == 0), A[j])


cdef void adopt(mask lanes, vec* to, const vec* source, idx n) noexcept nogil:
    """Copy a belief in some lanes."""
    cdef idx i
    cdef vec* A = factor_of(to, n)
    if is_wide(source, n):
        if not is_wide(to, n):
            fill(A, n * n, 0)
        copy_where(lanes, A, factor_of(source, n), n * n)
    elif is_wide(to, n):
        for i in range(n * n):
            A[i] = where(lanes, splat(0), A[i])
    copy_where(lanes, to, source, n + 1 + n * n)


cdef void split_cov(const vec* belief, vec* finite, vec* infinite, idx n) noexcept nogil:
    """The covariance as a finite matrix plus infinity times another."""
    cdef idx c, i, j
    cdef const vec* A = factor_of(belief, n)
    cdef mask diffuse = less(splat(1), belief[n])
    copy(finite, cov_of(belief, n), n * n)
    fill(infinite, n * n, 0)
    if not is_wide(belief, n):
        return
    for c in range(n):
        for i in range(n):
            if any_lane(positive(vabs(A[c * n + i]))):
                for j in range(n):
                    infinite[i * n + j] += A[c * n + i] * A[c * n + j]
    for i in range(n * n):
        finite[i] += only(~diffuse, infinite[i])
        infinite[i] = only(diffuse, infinite[i])


cdef void mark_infinite(vec* cov, const vec* infinite, idx n) noexcept nogil:
    cdef idx i, j
    cdef vec value, size
    for i in range(n):
        for j in range(n):
            size = vsqrt(infinite[i * n + i]) * vsqrt(infinite[j * n + j])
            value = flushed(infinite[i * n + j], size)
            cov[i * n + j] = where(
                positive(size) & positive(vabs(value)), value * INFINITY, cov[i * n + j]
            )


cdef void observed_cov(
    Work* w, const Matrix* H, const vec* finite, const vec* infinite, vec* out, bint whole
) noexcept nogil:
    """out <- H cov H' for a split covariance: `whole`, or its diagonal. infinite may be NULL."""
    cdef idx i, j, c, n = w.s.n, m = w.s.m
    cdef vec* u = w.wide_vectors
    cdef vec* v = u + n
    cdef vec value, unbounded
    cdef Row h, other
    for i in range(m):
        h = row_of(H, i, any_shape(w))
        for c in range(n):
            u[c] = row_dot(h, finite + c * n)
            v[c] = flushed_dot(h, infinite + c * n) if infinite != NULL else splat(0)
        for j in range(i, m if whole else i + 1):
            other = row_of(H, j, any_shape(w))
            value, unbounded = row_dot(other, u), flushed_dot(other, v)
            value = where(positive(vabs(unbounded)), unbounded * INFINITY, value)
            if i == j:
                value = vabs(value)
            if whole:
                out[i * m + j] = out[j * m + i] = value
            else:
                out[i] = value
