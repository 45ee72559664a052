# Writing the fields of a result, and checking tiles on their way in and out.

cdef inline void report_state(
    Work* w, Group* g, const vec* x, const vec* P, idx s, idx t, Shape z
) noexcept nogil:
    """The signal, and the variances if P is not NULL."""
    cdef idx j
    cdef vec local[SMALL]
    if given(w, SIGNAL):
        product(&g.system.H, z.m, x, g.tile[SIGNAL] + s * z.m, z)
    if P == NULL:
        return
    if given(w, SIGNAL_VAR):
        for j in range(z.m):
            g.tile[SIGNAL_VAR][s * z.m + j] = variance_along(
                P, row_of(&g.system.H, j, z), &local[0] if z.fixed else w.u, z
            )
    if given(w, COV):
        copy(cell(w, g, COV, s), P, z.n * z.n)
        written(w, g, COV, t)


cdef void report_split(
    Work* w, Group* g, const vec* finite, const vec* infinite, idx s, idx t
) noexcept nogil:
    """The variances, when some may be infinite."""
    if given(w, SIGNAL_VAR):
        observed_cov(w, &g.system.H, finite, infinite, cell(w, g, SIGNAL_VAR, s), False)
    if given(w, COV):
        copy(cell(w, g, COV, s), finite, w.s.n * w.s.n)
        mark_infinite(cell(w, g, COV, s), infinite, w.s.n)
        written(w, g, COV, t)


cdef void report_wide(Work* w, Group* g, idx s, idx t) noexcept nogil:
    if given(w, COV) or given(w, SIGNAL_VAR):
        split_cov(g.state, w.rule_squares, w.square, w.s.n)
        report_split(w, g, w.rule_squares, w.square, s, t)


cdef void report_prediction(Work* w, Group* g, const vec* y, idx s, idx t) noexcept nogil:
    """The fields that describe the prediction and its classical correction."""
    cdef idx i, j, n = w.s.n, m = w.s.m
    cdef const System* S = g.system
    cdef Gains G = gains_in(w.spare_gains, w.s.correlated, any_shape(w))
    cdef vec* out
    if given(w, PREDICTED_MEAN):
        copy(cell(w, g, PREDICTED_MEAN, s), g.state, n)
    if given(w, PREDICTED_SIGNAL):
        any_product(&S.H, g.state, cell(w, g, PREDICTED_SIGNAL, s))
    if given(w, PREDICTED_COV) or given(w, INNOVATION_COV):
        split_cov(g.state, w.rule_squares, w.square, n)
    if given(w, INNOVATION_COV):
        out = cell(w, g, INNOVATION_COV, s)
        observed_cov(w, &S.H, w.rule_squares, w.square, out, True)
        for i in range(m * m):
            out[i] += S.R[i]
        written(w, g, INNOVATION_COV, t)
    if given(w, PREDICTED_COV):
        copy(cell(w, g, PREDICTED_COV, s), w.rule_squares, n * n)
        if is_wide(g.state, n):
            mark_infinite(cell(w, g, PREDICTED_COV, s), w.square, n)
        written(w, g, PREDICTED_COV, t)
    if not given(w, GAIN) and not given(w, DISTANCE):
        return
    copy_belief(w.spare_belief, g.state, n)
    note_seen(G, y, m)
    any_condition(w, w.spare_belief, &S.H, S.R, w.s.correlated, G)
    if given(w, DISTANCE):
        innovate(S, g.state, y, w.e, any_shape(w))
        cell(w, g, DISTANCE, s)[0] = where(
            positive(dot(G.seen, G.seen, m)),
            any_whiten(w, &S.H, w.s.correlated, G, w.e, w.residual, w.dx), splat(NAN)
        )
        cell(w, g, FREEDOM, s)[0] = G.head[RANK]
    if given(w, GAIN):
        join_gains(w, &S.H, w.s.correlated, G)
        out = cell(w, g, GAIN, s)
        for i in range(n):
            for j in range(m):
                out[i * m + j] = G.K[j * n + i]
        written(w, g, GAIN, t)


cdef inline void fail(Work* w, int kind, const Group* g, mask lanes, idx t) noexcept nogil:
    cdef idx lane = 0
    while lane < g.count - 1 and not lane_bits(lanes) >> lane & 1:
        lane += 1
    if w.failure.kind == FINE:
        w.failure.kind, w.failure.series, w.failure.step = kind, g.first + lane, t


cdef bint screen_tile(Work* w, Group* g, idx t, idx steps) noexcept nogil:
    """Make the tile's data ready for the rules; return whether none is missing."""
    cdef idx s, j, i, m = w.s.m
    cdef vec* y = g.tile[DATA]
    cdef vec* extra = g.tile[EXTRA]
    cdef vec size = splat(0), other = splat(0), largest = splat(w.s.largest)
    cdef mask huge = no_lane()
    if given(w, OBSERVATION_OFFSET):
        for i in range(steps * m):
            y[i] -= g.tile[OBSERVATION_OFFSET][i]
    for i in range(0, steps * m - 1, 2):  # Two sums, since one would wait on itself.
        size, other = size + vabs(y[i]), other + vabs(y[i + 1])
    if extra == NULL and all_lanes(less(size + other + vabs(y[steps * m - 1]), largest)):
        return True
    for i in range(steps * m):
        huge = huge | at_most(largest, vabs(y[i]))
    for s in range(steps if any_lane(huge) else 0):
        size = splat(0)
        for j in range(m):
            size = vmax(vabs(y[s * m + j]), size)
        if any_lane(equal(size, splat(INFINITY))):
            fail(w, INFINITE_DATA, g, equal(size, splat(INFINITY)), t + s)
        for j in range(m):
            i = s * m + j
            if w.s.rule == MIXTURE or extra != NULL:  # These judge each sensor on its own.
                y[i] = vmax(-largest, vmin(largest, y[i]))
            else:
                y[i] = where(less(largest, size), y[i] * (largest / size), y[i])
    for i in range(steps * m if extra != NULL else 0):
        y[i] = where(less(extra[i], splat(INFINITY)), y[i], splat(NAN))
        extra[i] = only(present(y[i]), extra[i])
    if extra != NULL:
        return False
    for i in range(steps * m):
        if not all_lanes(present(y[i])):
            return False
    return True


cdef void load_tiles(Work* w, Group* g, idx t, idx steps) noexcept nogil:
    cdef idx slot
    for slot in range(MEAN):
        if given(w, slot):
            load_tile(g.tile[slot], &w.a[slot], g.first, g.count, t, steps)


cdef inline bint is_estimate(idx slot) noexcept nogil:
    """Whether a smoother fills this field on its way back."""
    return slot == MEAN or slot == SIGNAL or slot == COV or slot == SIGNAL_VAR or slot == CROSS_COV


cdef void store_tiles(Work* w, Group* g, idx t, idx steps, bint backward) noexcept nogil:
    cdef idx slot, i, k
    for k in range(w.stored_count):
        slot = w.stored[k]
        if w.s.smoothing and is_estimate(slot) != backward:
            continue
        if (slot == SIGNAL or slot == PREDICTED_SIGNAL) and given(w, OBSERVATION_OFFSET):
            if backward:
                load_tile(
                    g.tile[OBSERVATION_OFFSET], &w.a[OBSERVATION_OFFSET], g.first, g.count, t, steps
                )
            for i in range(steps * w.s.m):
                g.tile[slot][i] += g.tile[OBSERVATION_OFFSET][i]
        store_tile(&w.a[slot], g.tile[slot], g.first, g.count, t, steps)


cdef inline mask broken(const vec* x, const vec* P, idx n) noexcept nogil:
    """The lanes where the mean, or the covariance if given, is not finite."""
    cdef idx i
    cdef vec zero = splat(0)
    for i in range(n):
        zero += 0.0 * x[i]
        if P != NULL:
            zero += 0.0 * P[i * n + i]
    return ~present(zero)
