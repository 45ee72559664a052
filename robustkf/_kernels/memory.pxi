# Laying out a thread's memory, and loading the model and the starting state into it.

cdef idx state_size_for(const Settings* s) noexcept nogil:
    """A belief, then the rule's own memory, then the noise estimator's."""
    cdef idx size = belief_size(s.n) + noise_size(s)
    if s.rule == RIC:
        return size + s.n
    return size + memory_size(s.n, s.m, s.period) if s.rule == MIXTURE else size


cdef void lay_out_matrix(
    Work* w, Matrix* M, int slot, idx rows, int pattern, bint transposed
) noexcept nogil:
    cdef idx i, j, entries = 0, n = w.s.n
    M.v, M.rows, M.columns = take(&w.arena, rows * n), rows, n
    M.start = <idx*>take(&w.arena, (rows + 1 + rows * n) // LANES + 1)
    M.plain = lanes_of(take(&w.arena, rows * n // LANES + 1))
    if M.v == NULL:
        return
    M.column = M.start + rows + 1
    for i in range(rows):
        M.start[i] = entries
        for j in range(n):
            if table(w, pattern)[j * n + i if transposed else i * n + j]:
                M.column[entries] = j
                entries += 1
    M.start[rows] = entries
    M.dense = 2 * entries > rows * n
    if not M.dense or w.a[slot].series or LANES == 1 or n <= SMALL:
        M.plain = NULL


cdef void lay_out(Work* w) noexcept nogil:
    cdef idx i, slot, n = w.s.n, m = w.s.m, most = max(n, m), kept
    cdef Arena* arena = &w.arena
    cdef System* S
    cdef Group* g
    for i in range(w.systems):
        S = &w.system[i]
        lay_out_matrix(w, &S.F, TRANSITION, n, TRANSITION_PATTERN, False)
        lay_out_matrix(w, &S.H, OBSERVATION, m, OBSERVATION_PATTERN, False)
        S.Q, S.R, S.HF = take(arena, n * n), take(arena, m * m), take(arena, m * n)
        if w.s.smoothing:
            lay_out_matrix(w, &S.Ft, TRANSITION, n, TRANSITION_PATTERN, True)
    w.u, w.e, w.dx = take(arena, 2 * n), take(arena, most), take(arena, n + m)
    w.residual, w.decorrelated = take(arena, most), take(arena, most)
    w.wide_vectors, w.rule_vectors = take(arena, 4 * n), take(arena, 4 * (n + m))
    w.square, w.eliminated = take(arena, n * n), take(arena, most * most)
    w.rule_squares = take(arena, 3 * most * most)
    w.spare_belief, w.other_belief = take(arena, belief_size(n)), take(arena, belief_size(n))
    w.smoothed_cov = take(arena, n * n * w.s.smoothing)
    w.spare_gains = take(arena, gains_size(n, most, True, KALMAN))
    for i in range(w.groups):
        g = &w.group[i]
        g.system = &w.system[min(i, w.systems - 1)]
        g.c = take(arena, n) if given(w, TRANSITION_OFFSET) else NULL
        g.state, g.gains = take(arena, w.state_size), take(arena, w.gains_size)
        g.clipping = take(arena, 2 + 2 * n * n * (w.s.rule == RIC))
        for slot in range(TRANSITION):
            g.tile[slot] = NULL
            if given(w, slot) or slot == TRUST:
                g.tile[slot] = take(arena, w.span[slot] * w.width[slot])
    for i in range(w.groups if w.s.smoothing else 0):
        g = &w.group[i]
        kept = min(w.segment + max(w.s.lag, 0) + TILE, w.steps)
        g.backward = take(arena, backward_size(n, m))
        g.taped = <char*>take(arena, kept // TILE + 2)
        g.trail = take(arena, kept * (n + m))
        g.checkpoints = take(arena, (w.steps // w.segment + 1) * (w.state_size + 1))
        g.history = take(arena, kept * (w.gains_size + belief_size(n)))


cdef void plan_work(Work* w, const Settings* s, const Array* arrays, idx series) noexcept nogil:
    """Decide what a run has to do, and measure its memory."""
    cdef idx slot, n = s.n, m = s.m
    memset(w, 0, sizeof(Work))
    w.s, w.a, w.steps, w.stride = s[0], arrays, arrays[DATA].steps, TILE
    w.state_size, w.gains_size = state_size_for(s), gains_size(n, m, s.correlated, s.rule)
    w.noise_at = w.state_size - noise_size(s)
    w.groups = GROUPS if series > LANES and n <= 2 * SMALL and not s.estimator else 1
    w.systems = 1
    for slot in range(TRANSITION, SCALE):
        w.varying |= arrays[slot].step != 0
        if arrays[slot].series:
            w.systems = w.groups
    for slot in range(TRANSITION):
        w.width[slot] = arrays[slot].width
        w.span[slot] = TILE
        if slot == COV or slot == CROSS_COV or PREDICTED_COV <= slot <= GAIN:
            w.span[slot] = TILE if w.width[slot] * LANES <= 128 else 1
        if PREDICTED_MEAN <= slot <= PREDICTED_SIGNAL or PREDICTED_COV <= slot <= FREEDOM:
            w.reports |= given(w, slot)
        w.estimates |= given(w, slot) and is_estimate(slot)
        if slot >= MEAN and given(w, slot) and w.span[slot] > 1:
            w.stored[w.stored_count] = slot
            w.stored_count += 1
        if slot > MEAN:
            w.after |= given(w, slot)
    if not given(w, TRUST):
        w.width[TRUST], w.span[TRUST] = m, 1
    w.before = w.reports or s.estimator or given(w, CUTS)
    w.after |= s.smoothing or given(w, LOGLIK)
    w.whitens = s.smoothing or given(w, LOGLIK) or s.rule >= HUBER
    w.direct = LANES == 1 and n <= SMALL and not (w.varying or given(w, TRANSITION_OFFSET))
    w.bare = not (w.before or w.after or w.varying or given(w, TRANSITION_OFFSET))
    w.bare &= given(w, MEAN) and s.rule <= HUBER
    w.linked = s.rule == RIC or s.rule == RLS_INNOVATION or given(w, CROSS_COV)
    w.spreads = given(w, COV) or given(w, SIGNAL_VAR) or given(w, TRANSITION_SCORE)
    # The smoother keeps one segment's history and filters the others again from checkpoints.
    w.segment = max(
        <idx>((1 << 22) // sizeof(vec)) // (w.gains_size + belief_size(n)),
        <idx>sqrt(w.steps * w.state_size / <double>belief_size(n)), s.lag, TILE
    )
    w.segment = min(w.segment, w.steps) // TILE * TILE + TILE
    lay_out(w)


cdef bint start_work(Work* w, const Settings* s, const Array* arrays, idx series) noexcept nogil:
    plan_work(w, s, arrays, series)
    if not reserve(&w.arena):
        return False
    lay_out(w)
    return True


cdef void load_matrix(Matrix* M, const Array* a, const Group* g, idx t) noexcept nogil:
    load_tile(M.v, a, g.first, g.count, t, 1)
    copy_plain(M)


cdef void copy_plain(Matrix* M) noexcept nogil:
    cdef idx i
    for i in range(M.rows * M.columns if M.plain != NULL else 0):
        M.plain[i] = lanes_of(M.v + i)[0]


cdef void load_system(Work* w, Group* g, idx t, bint everything) noexcept nogil:
    """The model at step t: `everything`, or what changes from step to step."""
    cdef idx i, j, n = w.s.n
    cdef System* S = g.system
    cdef const Array* a = w.a
    if g.c != NULL and (everything or a[TRANSITION_OFFSET].step):
        load_tile(g.c, &a[TRANSITION_OFFSET], g.first, g.count, t, 1)
    if S.step == t and not everything:
        return
    S.step = t
    if everything or a[TRANSITION].step:
        load_matrix(&S.F, &a[TRANSITION], g, t)
        if w.s.smoothing:
            for i in range(n):
                for j in range(n):
                    S.Ft.v[i * n + j] = S.F.v[j * n + i]
            copy_plain(&S.Ft)
    if everything or a[OBSERVATION].step:
        load_matrix(&S.H, &a[OBSERVATION], g, t)
    if everything or a[TRANSITION_COV].step:
        load_tile(S.Q, &a[TRANSITION_COV], g.first, g.count, t, 1)
    if everything or a[OBSERVATION_COV].step:
        load_tile(S.R, &a[OBSERVATION_COV], g.first, g.count, t, 1)
    for i in range(w.s.m * n if w.direct else 0):
        S.HF[i] = splat(0)
        for j in range(n):
            S.HF[i] += S.H.v[i - i % n + j] * S.F.v[j * n + i % n]


cdef void load_clipping_at(Work* w, Group* g, idx step) noexcept nogil:
    cdef idx square = w.s.n * w.s.n
    g.clipping_step = step
    load_tile(g.clipping, &w.a[SCALE], g.first, g.count, min(step, w.a[SCALE].steps - 1), 1)
    if given(w, MULTIPLIER):
        step = min(step, w.a[MULTIPLIER].steps - 1)
        load_tile(g.clipping + 2, &w.a[MULTIPLIER], g.first, g.count, step, 1)
    if given(w, METRIC):
        load_tile(g.clipping + 2 + square, &w.a[METRIC], g.first, g.count, step, 1)


cdef inline idx clipping_steps(const Work* w) noexcept nogil:
    return max(w.a[SCALE].steps, w.a[MULTIPLIER].steps)


cdef inline void load_clipping(Work* w, Group* g, idx t) noexcept nogil:
    """The calibration's last entry holds for ever."""
    cdef idx step = min(w.s.origin + t - w.s.clipping_origin, clipping_steps(w) - 1)
    if step != g.clipping_step:
        load_clipping_at(w, g, step)


cdef void begin_group(Work* w, Group* g, idx first, idx count, bint same_system) noexcept nogil:
    cdef idx i, n = w.s.n
    g.first, g.count, g.on_tape, g.clipping_step, g.loglik = first, count, False, -1, splat(0)
    if w.steps and not same_system:
        load_system(w, g, 0, True)
    if given(w, LOSS):
        load_tile(g.clipping + 1, &w.a[LOSS], first, count, 0, 1)
    if given(w, STATE):
        load_tile(g.state, &w.a[STATE], first, count, 0, 1)
        return
    load_tile(g.state, &w.a[PRIOR_MEAN], first, count, 0, 1)
    load_tile(g.state + n, &w.a[PRIOR_COV], first, count, 0, 1)
    fill(g.state + belief_size(n), w.state_size - belief_size(n), 0)
    g.on_tape = given(w, TAPE)
    if w.s.rule == MIXTURE:
        fill(memory_in(g.state, n, w.s.m).rate, w.s.m, 0.03)
        for i in range(w.s.period):  # A prior that is not wide vouches for each phase.
            memory_in(g.state, n, 1).phases[3 * i + 2] = 3.0 * flag(~positive(g.state[n]))
    if w.s.estimator and w.a[OBSERVATION_COV].steps:
        load_tile(g.state + w.noise_at + FIRST, &w.a[OBSERVATION_COV], first, count, 0, 1)
        g.state[w.noise_at + CURRENT] = g.state[w.noise_at + FIRST]
