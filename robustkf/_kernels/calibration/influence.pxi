# Needs calibration/directions.pxi.
#
# rIC's multiplier B and bound b.
#
# The caller whitens by P and turns to the axes of the clipped part, which then has the variances
# mu in (0, 1] and the unclipped part 1 - mu. Off those k axes B is the identity.
#
# The unknown is the tightness tau = b / sqrt(E|B Z|^2), not b. For a fixed b below its limit B
# grows without end, and just above the limit the iteration crawls; for a fixed tau it does
# neither, and that limit becomes tau -> 0.

cdef const double TIGHTEST = 0.004

cdef enum Norm:
    EUCLIDEAN, INFORMATION, SELF

cdef struct Influence:
    Directions* D
    const double* mu
    const double* W  # the Euclidean norm in these coordinates
    Norm norm
    bint diagonal  # by symmetry, all the matrices are
    bint by_bound  # the target is b itself, not the excess error
    double tolerance
    double* B
    double* cov  # of the correction
    double* metric  # |B L v|^2 = v' metric v
    double* first  # E[v v' r(c)], then the next B
    double* second  # E[v v' s(c)]
    double* spare
    double bound, excess


cdef void invert(double* A, idx k) except *:
    """Gauss-Jordan in place; a positive definite matrix needs no pivoting."""
    cdef idx p, i, j
    cdef double factor
    for p in range(k):
        heed_ctrl_c(k)
        factor, A[p * k + p] = 1 / A[p * k + p], 1
        for j in range(k):
            A[p * k + j] *= factor
        for i in range(k):
            if i != p and A[i * k + p] != 0:
                factor, A[i * k + p] = A[i * k + p], 0
                for j in range(k):
                    A[i * k + j] -= factor * A[p * k + j]


cdef void congruence(
    const double* B, const double* A, double* out, double* T, idx k
) except *:
    """out <- B A B for a symmetric B; out may be A."""
    cdef idx i, j, c
    memset(T, 0, 8 * k * k)
    for i in range(k):
        heed_ctrl_c(k)
        for c in range(k):
            if B[i * k + c] != 0:
                for j in range(k):
                    T[i * k + j] += B[i * k + c] * A[c * k + j]
    memset(out, 0, 8 * k * k)
    for i in range(k):
        heed_ctrl_c(k)
        for c in range(k):
            if T[i * k + c] != 0:
                for j in range(k):
                    out[i * k + j] += T[i * k + c] * B[c * k + j]


cdef void clipped_moments(Influence* p, double b) except *:
    """first, second <- C + L E[v v' r(c)] L' and the same with s(c), for c = b / |B L v|."""
    cdef idx d, i, j, k = p.D.k
    cdef const double* v
    cdef double tails[3]
    cdef double c, r, s, length, root
    memset(p.first, 0, 16 * k * k)
    for d in range(p.D.count):
        heed_ctrl_c(k)
        v, length = p.D.v + d * k, 0
        for i in range(k):
            for j in range(i if p.diagonal else 0, i + 1):
                length += (1 if i == j else 2) * p.metric[i * k + j] * v[i] * v[j]
        c = min(b / sqrt(length), 1e3)
        radial_tails(p.D, c, tails)
        r = weight_of(p.D, d) * (k - tails[2] + c * tails[1])
        s = weight_of(p.D, d) * (k - tails[2] + c * c * tails[0])
        for i in range(k):
            for j in range(i if p.diagonal else 0, i + 1):
                p.first[i * k + j] += r * v[i] * v[j]
                p.second[i * k + j] += s * v[i] * v[j]
    for i in range(k):
        for j in range(i + 1):
            root, c = sqrt(p.mu[i] * p.mu[j]), (i == j) * (1 - p.mu[i])
            p.first[i * k + j] = p.first[j * k + i] = c + root * p.first[i * k + j]
            p.second[i * k + j] = p.second[j * k + i] = c + root * p.second[i * k + j]


cdef double fixed_point(Influence* p, double tau) except *:
    """Iterate B <- first^-1 from the last B; return the log of what the target measures."""
    cdef idx _round, i, j, k = p.D.k
    cdef double size, change
    for _round in range(200):
        PyErr_CheckSignals()
        for i in range(k * k):
            p.metric[i] = p.W[i] if p.norm == EUCLIDEAN else p.cov[i]
            if p.norm == INFORMATION:
                p.metric[i] = i % (k + 1) == 0
        if p.norm == SELF:
            invert(p.metric, k)
        congruence(p.B, p.metric, p.metric, p.spare, k)
        size = 0
        for i in range(k):
            for j in range(k):
                p.metric[i * k + j] *= sqrt(p.mu[i] * p.mu[j])
            size += p.metric[i * k + i]
        p.bound = tau * sqrt(size)
        clipped_moments(p, p.bound)
        invert(p.first, k)
        change = 0
        for i in range(k * k):
            change = max(change, fabs(p.first[i] - p.B[i]) / p.first[i // k * (k + 1)])
            p.B[i] = p.first[i]
        congruence(p.B, p.second, p.cov, p.spare, k)
        if change <= p.tolerance:
            break
    p.excess = 0
    for i in range(k * k):
        p.excess += p.W[i] * (p.cov[i] - (i % (k + 1) == 0))
    return -log(p.bound) if p.by_bound else log(max(p.excess, 1e-300))


cdef double newton_move(const Influence* p, double c, double miss) noexcept nogil:
    """For k = 1, where tau is c and B is closed form: Newton's move of log c."""
    cdef double tails[3]
    radial_tails(p.D, c, tails)
    cdef double mu = p.mu[0], B = p.B[0]
    cdef double slope = 2 * p.W[0] * mu * B * (B * c * tails[0] - p.cov[0] * tails[1]) / p.excess
    return -miss / (slope * c)


cdef double solve_influence(Influence* p, double target, double tau) except *:
    """Walk tau from a known solution to the target. Returns it, or 0 if none reaches it."""
    cdef idx _round
    cdef double goal = -log(target) if p.by_bound else log(target)
    cdef double x = log(tau), low = -INFINITY, high = INFINITY, floor = log(TIGHTEST)
    cdef double miss, move, last_x = 0, last_miss = 0
    for _round in range(100):
        miss = fixed_point(p, exp(x)) - goal
        if fabs(miss) <= 10 * p.tolerance or high - low <= p.tolerance:
            break
        if miss > 0:
            low = x
        elif x <= floor:
            return 0
        else:
            high = x
        if p.D.k == 1 and not p.by_bound:
            move = newton_move(p, exp(x), miss)
        else:
            move = miss * (x - last_x) / (last_miss - miss) if _round else 0.4 * miss
        if not move * miss > 0:
            move = miss
        last_x, last_miss = x, miss
        x = max(x + max(min(move, 0.5), -1.5), floor)
        if not low < x < high:
            x = (low + high) / 2
    return exp(x)


def influence_multipliers(
    cnp.ndarray mu, cnp.ndarray W, cnp.ndarray targets, bint by_bound, str norm, bint diagonal,
    cnp.ndarray points, cnp.ndarray B, cnp.ndarray cov, cnp.ndarray bounds, cnp.ndarray limits
):
    """Solve each row for its target: an excess error, or a bound if `by_bound`.

    Where the target is out of reach, `limits` gets the nearest that is not, and 90% of that
    excess is used. `points` are unit vectors; for rank 2 they serve only if the problem is the
    same in all directions.
    """
    cdef idx row, i, k = mu.shape[1]
    cdef int level
    cdef double tau = 1, before
    cdef double* limit
    cdef Directions D = directions_from(points)
    cdef Influence p
    p.D, p.diagonal, p.by_bound = &D, diagonal, by_bound
    p.norm = {"euclidean": EUCLIDEAN, "information": INFORMATION, "self": SELF}[norm]
    cdef bint circle = k == 2 and not (diagonal and p.norm != EUCLIDEAN)
    nodes, scratch = room_for(ROMBERG_ROOM if circle else 1), room_for(4 * k * k)
    p.tolerance = 1e-9 if D.count <= k or circle else 3e-5
    p.metric = doubles(scratch)
    p.spare, p.first, p.second = p.metric + k * k, p.metric + 2 * k * k, p.metric + 3 * k * k
    for row in range(mu.shape[0]):
        PyErr_CheckSignals()
        p.mu, p.W = doubles(mu) + row * k, doubles(W) + row * k * k
        p.B, p.cov = doubles(B) + row * k * k, doubles(cov) + row * k * k
        for i in range(k * k):  # Start from the last row's solution, or from the identity.
            p.B[i] = (p.B - k * k)[i] if row else i % (k + 1) == 0
            p.cov[i] = (p.cov - k * k)[i] if row else p.B[i]
        p.bound, limit = 0, doubles(limits) + row
        for level in range(FIRST_LEVEL, LAST_LEVEL + 1 if circle else FIRST_LEVEL + 1):
            if circle:
                romberg(&D, doubles(nodes), level, M_PI / 2 if diagonal else M_PI)
            before, limit[0] = p.bound, NAN
            tau = solve_influence(&p, doubles(targets)[row], tau)
            if tau == 0:
                limit[0], tau = p.bound if by_bound else p.excess, TIGHTEST
                if not by_bound:
                    tau = max(solve_influence(&p, 0.9 * limit[0], 0.1), TIGHTEST)
            if fabs(p.bound - before) <= 1e-6 * p.bound:
                break
        doubles(bounds)[row] = p.bound
