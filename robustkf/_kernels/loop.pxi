# The one time loop. A method is a rule inside `step`; sizes are chosen outside the loop.

cdef enum:  # the copies of the loop
    BARE  # on the tape with w.bare: no calls, so the means stay in registers
    ON_TAPE, OWN_COV, MIXING


cdef void before_correction(Work* w, Group* g, const vec* y, idx s, idx t) noexcept nogil:
    if given(w, CUTS):
        forget(g.state, cell(w, g, CUTS, s), w.s.n)
    if w.s.estimator:
        adapt_noise(w, g, y[0], t)
    if w.reports:
        report_prediction(w, g, y, s, t)


cdef inline Verdict clipped_correction(
    Work* w, Group* g, vec* x, Gains G, const vec* y, const vec* e, vec* residual, idx s, idx t,
    Shape z, bint bare
) noexcept nogil:
    """The rules with classical covariances."""
    cdef vec local[SMALL]
    cdef vec* dx = &local[0] if z.fixed else w.dx
    cdef const System* S = g.system
    cdef bint correlated = z.m > 1 and w.s.correlated
    cdef vec distance = splat(0)
    if not bare and (not z.replay or w.s.rule == RIC) and given(w, SCALE):
        load_clipping(w, g, t)
    if not z.replay:
        note_seen(G, y, z.m)
        if w.s.rule == RLS_INNOVATION:
            project_back(w, g, G)
        condition(
            w, g.state, &S.H, S.R, cell(w, g, EXTRA, s) if given(w, EXTRA) else NULL,
            correlated, G, z
        )
        set_limit(w, g, G, z)
    if not z.replay or w.whitens:
        distance = whiten(w, &S.H, correlated, G, e, residual, dx, z)
        if not bare and given(w, LOGLIK):
            g.loglik += at(G.head, LOG_DENSITY, z) if z.replay else log_density(G, z.m)
            g.loglik -= 0.5 * distance
    if bare or w.s.rule <= HUBER:
        return clip_correction(w, x, G, e, distance, dx, not bare and w.after, z)
    if z.fixed:  # Copies, so that the temporaries can stay in registers for the other rules.
        copy(w.e, e, z.m)
        copy(w.residual, residual, z.m)
        copy(w.dx, dx, z.n)
    return rare_correction(w, g, G, w.e, w.residual, w.dx, z.replay)


cdef inline void step(
    Work* w, Group* g, vec* x, const vec* record, idx s, idx t, Shape z, int kind
) noexcept nogil:
    """Step t, which is step s of the tile. x is the group's mean."""
    cdef idx j
    cdef const vec* y = g.tile[DATA] + s * z.m
    cdef vec local[2 * SMALL]
    cdef vec* residual = &local[0] if z.fixed else w.residual
    cdef vec* e = &local[SMALL] if z.fixed else w.e
    cdef vec* trail
    cdef vec share = splat(1)
    cdef Verdict v
    cdef Gains G = gains_in(record if z.replay else g.gains, w.s.correlated, z)
    cdef bint bare = kind == BARE
    fetch_ahead(&w.a[DATA], g.first, t + TILE - s, s, z.m)
    if not bare and w.varying:
        load_system(w, g, t, False)
    cdef bint predicts = bare or t or w.s.origin or w.s.predict_first
    cdef bint direct = LANES == 1 and z.fixed and z.replay and predicts and (bare or w.direct)
    for j in range(z.m if direct else 0):
        e[j] = y[j] - dot(g.system.HF + j * z.n, x, z.n)
    if predicts:
        predict_mean(w, g.system, NULL if bare else g.c, x, z)
        if not z.replay:
            predict_cov(w, g.system, g.state, z)
    if not bare and w.before:
        before_correction(w, g, y, s, t)

    if kind == MIXING:
        v = mixture_correction(w, g, y, s, t, z)
    elif not z.replay and w.s.rule >= GATE:
        v = reweighted_correction(w, g, y)
        copy(residual, w.residual, z.m)
    else:
        if not direct:
            innovate(g.system, x, y, e, z)
        v = clipped_correction(w, g, x, G, y, e, residual, s, t, z, bare)
        share = v.weight

    if bare or (given(w, MEAN) and not w.s.smoothing):
        copy(g.tile[MEAN] + s * z.n, x, z.n)
        fetch_ahead(&w.a[MEAN], g.first, t - s, s, z.n)
    if bare or not w.after:
        return
    if given(w, WEIGHT):
        g.tile[WEIGHT][s] = v.weight
    if given(w, OUTLIER):
        g.tile[OUTLIER][s] = flag(v.outlier)
    if not z.replay:
        if given(w, BOUND):
            g.tile[BOUND][s] = G.head[CLIP_BOUND]
        if given(w, NOISE):
            g.tile[NOISE][s] = g.state[w.noise_at + CURRENT]
    if kind != MIXING and w.s.smoothing:
        trail = g.trail + (t - w.recorded_from) * (z.n + z.m)
        copy(trail, g.state, z.n)
        for j in range(z.m):
            trail[z.n + j] = at(G.w, j, z) * (share * residual[j])
        if not z.replay:
            trail = history_at(w, g, t)
            copy(trail, g.gains, gains_size(z.n, z.m, z.m > 1 and w.s.correlated, KALMAN))
            copy_belief(trail + w.gains_size, g.state, z.n)
    elif z.replay or is_wide(g.state, z.n):
        report_state(w, g, g.state, NULL, s, t, z)
        if not z.replay:
            report_wide(w, g, s, t)
    else:
        report_state(w, g, g.state, cov_of(g.state, z.n), s, t, z)


cdef inline void advance_as(
    Work* w, Group** groups, idx count, idx t, idx steps, Shape z, int kind
) noexcept nogil:
    cdef idx s, i
    cdef vec means[GROUPS * SMALL]
    cdef bint held = kind == BARE and z.fixed
    cdef const vec* record = NULL
    cdef vec* x
    for i in range(count if held else 0):
        copy(&means[i * z.n], groups[i].state, z.n)
    for s in range(steps):
        if not z.fixed and z.n + z.m > 64 and interrupted(w.control, 0):
            return
        if z.replay:
            record = record_at(w, t + s)
        for i in range(count):
            x = &means[i * z.n] if held else groups[i].state
            step(w, groups[i], x, record, s, t + s, z, kind)
    for i in range(count if held else 0):
        copy(groups[i].state, &means[i * z.n], z.n)


cdef inline void advance(
    Work* w, Group** groups, idx count, idx t, idx steps, int kind
) noexcept nogil:
    cdef idx n = w.s.n, m = w.s.m
    cdef bint replay = kind <= ON_TAPE
    if n == 1 and m == 1:
        advance_as(w, groups, count, t, steps, shape_of(1, 1, True, replay), kind)
    elif n == 2 and m == 1:
        advance_as(w, groups, count, t, steps, shape_of(2, 1, True, replay), kind)
    elif n == 3 and m == 1:
        advance_as(w, groups, count, t, steps, shape_of(3, 1, True, replay), kind)
    elif n == 2 and m == 2:
        advance_as(w, groups, count, t, steps, shape_of(2, 2, True, replay), kind)
    elif n == 4 and m == 2:
        advance_as(w, groups, count, t, steps, shape_of(4, 2, True, replay), kind)
    elif n == 6 and m == 3 and replay:
        advance_as(w, groups, count, t, steps, shape_of(6, 3, True, replay), kind)
    else:
        advance_as(w, groups, count, t, steps, shape_of(n, m, False, replay), kind)


cdef void advance_bare(Work* w, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    if count == GROUPS:
        advance(w, groups, GROUPS, t, steps, BARE)
    else:
        advance(w, groups, 1, t, steps, BARE)


cdef void advance_on_tape(Work* w, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    if w.bare and (t or w.s.origin or w.s.predict_first):
        advance_bare(w, groups, count, t, steps)
    else:
        advance(w, groups, count, t, steps, ON_TAPE)


cdef void advance_mixing(Work* w, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    advance(w, groups, count, t, steps, MIXING)


cdef void advance_own(Work* w, Group** groups, idx count, idx t, idx steps) noexcept nogil:
    if w.s.rule == MIXTURE:
        advance_mixing(w, groups, count, t, steps)
    else:
        advance(w, groups, count, t, steps, OWN_COV)


cdef void forward(Work* w, idx active, idx t, idx end) noexcept nogil:
    """Filter steps t to end for the first `active` groups, a tile at a time."""
    cdef idx i, steps, taped, own, n = w.s.n
    cdef Group* on_tape[GROUPS]
    cdef Group* off_tape[GROUPS]
    cdef Group* g
    cdef bint complete
    cdef mask bad
    w.recorded_from = t
    while t < end and w.failure.kind == FINE:
        steps = min(end - t, w.stride - (w.s.origin + t) % w.stride)
        taped = own = 0
        for i in range(active):
            g = &w.group[i]
            load_tiles(w, g, t, steps)
            complete = screen_tile(w, g, t, steps)
            if given(w, TAPE):
                choose_path(w, g, complete, t, steps)
            if w.s.smoothing:
                g.taped[(t - w.recorded_from) // TILE] = g.on_tape
            if g.on_tape:
                on_tape[taped], taped = g, taped + 1
            else:
                off_tape[own], own = g, own + 1
        if taped:
            advance_on_tape(w, on_tape, taped, t, steps)
        if own:
            advance_own(w, off_tape, own, t, steps)
        for i in range(active):
            g = &w.group[i]
            store_tiles(w, g, t, steps, False)
            bad = broken(g.state, NULL if g.on_tape else cov_of(g.state, n), n)
            if any_lane(bad) and w.s.tolerant:
                g.loglik = where(bad, splat(NAN), g.loglik)
            elif any_lane(bad):
                fail(w, NOT_FINITE, g, bad, t)
            if interrupted(w.control, g.count * steps):
                fail(w, STOPPED, g, bad, t)
        t += steps


cdef void run_series(Work* w, idx first, idx end) noexcept nogil:
    cdef idx i, active, slot
    cdef Group* g
    cdef bint shared = True, loaded = False
    for slot in range(TRANSITION, SCALE):
        shared &= w.a[slot].series == 0 and not w.varying
    while first < end and w.failure.kind == FINE:
        active = 0
        while active < w.groups and first < end:
            begin_group(w, &w.group[active], first, min(LANES, end - first), shared and loaded)
            first, active = first + LANES, active + 1
        loaded = True
        if w.s.smoothing:
            smooth_groups(w, active)
        else:
            forward(w, active, 0, w.steps)
        for i in range(active if w.failure.kind == FINE else 0):
            g = &w.group[i]
            if given(w, LOGLIK):
                store_tile(&w.a[LOGLIK], &g.loglik, g.first, g.count, 0, 1)
            if given(w, FINAL_STATE):
                if g.on_tape:
                    leave_tape(w, g, w.steps)
                if not is_wide(g.state, w.s.n):
                    fill(factor_of(g.state, w.s.n), w.s.n * w.s.n, 0)
                store_tile(&w.a[FINAL_STATE], g.state, g.first, g.count, 0, 1)
