# The Mixture rule: each sensor's innovation is normal or Cauchy. shadow.pxi stands ready in
# case the rejected values were right. docs/mixture.md describes both in words.

cdef enum:  # the counters in Memory
    EXPLAINED  # rejected steps in a row that the shadow has explained; 0 without a shadow
    SHARP  # of those, the ones that were a test of it
    STARTED  # the step at which the shadow did
    BEGAN  # the step at which this run of rejections did
    ATTEMPTS  # shadows started in this run of rejections
    REJECTED  # sensors rejected at the last step with data
    SUPPORT  # values that have confirmed the main filter
    PROBATION  # steps for which the shadow is still the filter that it replaced
    COUNTERS

cdef double ROUND = 6755399441055744.0  # adding it rounds to a whole number

cdef struct Memory:
    # Mixture's part of a group's state.
    vec* counter
    vec* rate  # by sensor: eps
    vec* rejected  # by sensor: at its last value
    vec* late  # by sensor: the shadow takes it after the others
    vec* restarted  # by state: the shadow began by forgetting it
    vec* phases  # by phase of the season: last innovation, rejections in a row, support
    vec* shadow

cdef struct Tally:
    vec accepted, rejected, diffuse, loglik


cdef inline Memory memory_in(vec* state, idx n, idx m) noexcept nogil:
    cdef Memory M
    M.counter = state + belief_size(n)
    M.rate = M.counter + COUNTERS
    M.rejected = M.rate + m
    M.late = M.rejected + m
    M.restarted = M.late + m
    M.shadow = M.restarted + n
    M.phases = M.shadow + belief_size(n)
    return M


cdef inline idx memory_size(idx n, idx m, idx period) noexcept nogil:
    return COUNTERS + 3 * m + n + belief_size(n) + 3 * period


cdef inline vec posterior(
    vec distance, vec precision, vec rate, vec* loglik, bint wanted
) noexcept nogil:
    """The probability that an innovation with z^2 = `distance` is the normal kind."""
    # The wide kind also claims some sound values; past this share that costs more than it gains.
    rate = vmin(rate, splat(0.07))
    cdef vec tail = 1.0 + vmin(distance, splat(1e300)) * (1.0 / 9)
    cdef vec normal = only(
        less(distance, splat(200)), (1.0 - rate) * tail * vexp(-0.5 * distance)
    )
    cdef vec total = normal + rate * 0.2659615202676218  # sqrt(2 pi) / (3 pi)
    if wanted:
        loglik[0] += only(
            positive(precision),
            vlog(total / tail) + 0.5 * (vlog(vmax(precision, splat(1e-300))) - LOG_2PI),
        )
    return normal / total


cdef mask weigh_wide(
    Work* w, vec* belief, Row h, vec r, vec y, mask turn, vec rate, vec* p, Tally* tally
) noexcept nogil:
    """Take a value whole, or not at all, in the lanes where it sees A; return those lanes."""
    cdef idx i, n = w.s.n
    cdef vec* k = w.wide_vectors + 3 * n
    cdef vec unused, S = wide_variance(belief, h, n)
    cdef mask hit = turn & positive(S)
    cdef vec e = only(hit, y - row_dot(h, belief))
    S += variance_along(cov_of(belief, n), h, w.u, any_shape(w)) + r
    cdef vec precision = reciprocal(hit, S)
    cdef mask taken = hit & less(
        splat(0.5), posterior((precision * e) * e, precision, rate, &tally.loglik, True)
    )
    unused = splat(0)
    fill(k, n, 0)
    observe_wide(w, belief, h, r, taken, k, &unused)
    for i in range(n):
        belief[i] += k[i] * e
    tally.diffuse += flag(hit & ~positive(precision))
    p[0] = flag(taken)
    return hit


cdef inline vec weigh_sensor(
    Work* w, vec* belief, Row h, vec r, vec y, mask turn, vec rate, Tally* tally, bint scored,
    Shape z
) noexcept nogil:
    """Correct by one sensor in the lanes of `turn`; return the probability that it is sound."""
    cdef idx i, n = z.n
    cdef vec local[2 * SMALL]
    cdef vec* u = &local[0] if z.fixed else w.u
    cdef vec* k = u + n
    cdef vec* P = cov_of(belief, n)
    cdef vec whole
    cdef mask hit = no_lane()
    cdef Tally wide
    if is_wide(belief, n):
        wide.diffuse = wide.loglik = splat(0)
        hit = weigh_wide(w, belief, h, r, y, turn, rate, &whole, &wide)
        tally.diffuse += wide.diffuse
        tally.loglik += wide.loglik
    cdef mask use = turn & ~hit
    cdef vec S = variance_along(P, h, u, z) + r
    cdef bint noiseless = not all_lanes(positive(r))
    if noiseless:
        use = use & informative(P, h, S, r, w.wide_vectors, n)
    cdef vec precision = reciprocal(use, S)
    cdef vec e = only(use, y - row_dot(h, belief))
    cdef vec p = posterior((precision * e) * e, precision, rate, &tally.loglik, scored)
    e = only(positive(p), e)
    for i in range(n):
        k[i] = u[i] * precision
        belief[i] += k[i] * (p * e)
    joseph(P, h, u, k, p, p * r + (1.0 - p) * (S + e * e), z)
    p = where(use, p, splat(1))
    return where(hit, whole, p) if any_lane(hit) else p


cdef inline Tally weigh_sensors(
    Work* w, const System* S, vec* belief, const vec* y, const vec* late, const vec* rate,
    vec* trust, bint scored, Shape z
) noexcept nogil:
    """Correct by all sensors, the `late` ones last. trust <- each one's probability."""
    cdef idx i, j, last, n = z.n, m = z.m
    cdef bint correlated = m > 1 and w.s.correlated
    cdef const vec* R = S.R
    cdef vec* H = w.spare_gains
    cdef vec* L = H + m * n
    cdef vec p
    cdef mask turn, sound
    cdef Tally tally
    tally.accepted = tally.rejected = tally.diffuse = tally.loglik = splat(0)
    if correlated:
        copy(H, S.H.v, m * n)
        copy(w.eliminated, R, m * m)
        copy(w.decorrelated, y, m)
        R, y = w.eliminated, w.decorrelated
    fill(trust, m, 1)
    for last in range(1 if m == 1 else 2):
        for j in range(m):
            turn = present(y[j])
            if m > 1:
                turn = turn & equal(late[j], splat(last))
                if not any_lane(turn):
                    continue
            p = weigh_sensor(
                w, belief, full_row(H + j * n, n) if correlated else row_of(&S.H, j, z),
                R[j * m + j], y[j], turn, rate[j], &tally, scored, z
            )
            trust[j] = where(turn, p, trust[j])
            sound = turn & at_most(splat(0.5), p)
            tally.accepted += flag(sound)
            tally.rejected += flag(turn & ~sound)
            if correlated:
                eliminate(w.eliminated, H, L, j, 0, sound, n, m)
                for i in range(m):
                    if i != j:
                        w.decorrelated[i] -= L[i * m] * only(sound, y[j])
    return tally


cdef Tally any_weigh(
    Work* w, const System* S, vec* belief, const vec* y, const vec* late, const vec* rate,
    vec* trust
) noexcept nogil:
    if w.s.n == 2 and w.s.m == 1:
        return weigh_sensors(w, S, belief, y, late, rate, trust, False, shape_of(2, 1, True, False))
    return weigh_sensors(w, S, belief, y, late, rate, trust, w.s.m > 2, any_shape(w))


cdef void ask_majority(
    Work* w, Group* g, const vec* y, const vec* rate, vec* trust, Tally* tally
) noexcept nogil:
    """A wild sensor that went first may have outvoted the rest: try with it last."""
    cdef idx j, n = w.s.n, m = w.s.m
    cdef vec* late = w.residual
    cdef vec* second = w.e
    for j in range(m):
        late[j] = flag(at_most(splat(0.5), trust[j]))
    copy_belief(w.spare_belief, w.other_belief, n)
    cdef Tally other = any_weigh(w, g.system, w.spare_belief, y, late, rate, second)
    cdef mask better = less(tally.accepted, tally.rejected) & less(tally.accepted, other.accepted)
    adopt(better, g.state, w.spare_belief, n)
    copy_where(better, trust, second, m)
    copy_where(better, <vec*>tally, <vec*>&other, 4)


cdef inline Verdict mixture_correction(
    Work* w, Group* g, const vec* y, idx s, idx t, Shape z
) noexcept nogil:
    cdef idx j, n = z.n, m = z.m
    cdef Memory M = memory_in(g.state, n, m)
    cdef vec* count = M.counter
    cdef vec* trust = cell(w, g, TRUST, s)
    cdef vec* late = w.dx + n
    cdef const vec* before = g.state  # With one sensor, a rejection leaves the belief as it was.
    cdef vec lowest = M.rate[0], total = splat(0), sensors = splat(0)
    cdef mask seen, idle = no_lane()
    cdef Tally retried
    cdef Verdict v
    if m > 1:
        copy_belief(w.other_belief, g.state, n)
        before = w.other_belief
        for j in range(1, m):
            lowest = vmin(lowest, M.rate[j])
        for j in range(m):
            late[j] = flag(positive(M.rejected[j]) | less(lowest + 0.05, M.rate[j]))
    cdef Tally tally = weigh_sensors(
        w, g.system, g.state, y, late, M.rate, trust, given(w, LOGLIK), z
    )
    if m > 2 and any_lane(less(tally.accepted, tally.rejected)):
        retried = tally
        ask_majority(w, g, y, M.rate, trust, &retried)
        tally = retried
    g.loglik += tally.loglik

    for j in range(m):
        idle = idle | (positive(M.rejected[j]) & ~present(y[j]))
    cdef mask troubled = positive(tally.rejected)
    idle = idle & ~troubled
    if given(w, RESTART):
        fill(cell(w, g, RESTART, s), 2, 0)
        fill(cell(w, g, RESTARTED, s), n, 0)
    if any_lane(troubled | (idle & positive(count[EXPLAINED])) | positive(count[PROBATION])):
        follow_shadow(w, g, before, y, trust, tally, idle, s, t)
    else:
        count[EXPLAINED] = splat(0)
    if m == 1 and n > 1 and w.s.period:
        watch_season(w, g, y, trust, t)
    count[REJECTED] = where(idle, count[REJECTED], tally.rejected)
    count[SUPPORT] += flag(positive(tally.accepted) & ~troubled & ~positive(tally.diffuse))

    v.outlier = no_lane()
    for j in range(m):
        seen = present(y[j])
        M.rejected[j] = where(seen, flag(less(trust[j], splat(0.5))), M.rejected[j])
        M.rate[j] += only(seen, 0.01 * (1.0 - trust[j] - M.rate[j]))
        M.rate[j] = vmin(vmax(M.rate[j], splat(0.002)), splat(0.3))
        v.outlier = v.outlier | less(trust[j], splat(0.5))
        total += only(seen, trust[j])
        sensors += flag(seen)
    v.weight = trust[0] if m == 1 else where(positive(sensors), total / sensors, splat(1))
    return v
