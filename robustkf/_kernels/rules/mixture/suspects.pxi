# Needs common.pxi, rules/mixture/types.pxi.
#
# The start. A value that fixes a diffuse direction cannot be tested, so it stays a suspect. When
# a later value quarrels with a prediction that rests on suspects, either side may be wild: both
# are given up, and the next values to fix those directions take the suspects' places.

cdef const double ABSURD = 1e10  # a z^2 that the covariance could not take on without rounding
cdef const double VACANT = -1  # the position of a suspect that was given up


cdef void predict_suspects(Mixture* M, Step* step) noexcept nogil:
    cdef idx c, n = step.model.H.columns
    cdef vec* column
    for c in range(n):
        if not any_lane(positive(vabs(M.suspects.position[c]))) or stopped(step.scratch):
            continue
        column = M.suspects.influence + c * n
        flushed_product(&step.model.F, column, step.scratch)
        M.suspects.doubt[c] = only(positive(column_size(column, n)), M.suspects.doubt[c])


cdef void release_suspects(Suspects* S, mask lanes, idx n) noexcept nogil:
    cdef idx i
    if not any_lane(lanes & positive(S.young[0])):
        return
    for i in range(n):
        S.position[i], S.doubt[i] = only(~lanes, S.position[i]), only(~lanes, S.doubt[i])
    for i in range(n * n):
        S.influence[i] = only(~lanes, S.influence[i])
    S.young[0] = only(~lanes, S.young[0])


cdef void retract(
    Mixture* M, Belief belief, Row h, vec y, vec last, mask lanes, Scratch* scratch
) noexcept nogil:
    """Widen the covariance by all that each suspect in the prediction could be off.

    The mean keeps a guess: the value or its prediction, whichever is nearer the last sound one.
    """
    cdef idx c, i, j, n = scratch.n
    cdef Suspects* S = &M.suspects
    cdef vec e = only(lanes, y - row_dot(h, belief.mean)), claim, off, strongest = splat(0)
    cdef const vec* column
    cdef mask guilty, first, factored = positive(finite_factor_trace(belief, n))
    cdef vec spread
    fill(M.direction, n, 0)
    for c in range(n):
        claim, column = vabs(M.seen_influence[c]), S.influence + c * n
        guilty = lanes & less(splat(M.tuning.influence), claim) & positive(S.position[c])
        if not any_lane(guilty):
            continue
        off = e * reciprocal(guilty, M.seen_influence[c])
        claim *= 1.0 + flag(positive(S.doubt[c]))
        first = guilty & less(strongest * (1 + 1e-9), claim)
        strongest = where(first, claim, strongest)
        spread = only(~factored, off * (off / M.scale.judged))
        for i in range(n):
            M.direction[i] = where(first, off * column[i], M.direction[i])
            M.cross[i] = off * column[i] / vsqrt(M.scale.judged)
            for j in range(n):
                belief.cov[i * n + j] += spread * (column[i] * column[j])
        if any_lane(guilty & factored):  # P could not hold so wide a spread.
            refactor(belief, guilty & factored, NULL, M.cross, NULL, scratch)
        M.retracted[c] = where(guilty, S.position[c], M.retracted[c])
        S.position[c] = where(guilty, splat(VACANT), S.position[c])
        S.doubt[c] = where(guilty, splat(1), S.doubt[c])
    first = less(vabs(y - last), vabs(y - e - last))
    for i in range(n):
        belief.mean[i] += only(first, M.direction[i])


cdef void start_over(Mixture* M, Belief belief, mask lanes, Scratch* scratch) noexcept nogil:
    cdef idx i, n = scratch.n
    for i in range(n):
        belief.mean[i], M.direction[i] = only(~lanes, belief.mean[i]), flag(lanes)
        M.retracted[i] = where(lanes, vmax(M.suspects.position[i], splat(0)), M.retracted[i])
    forget(belief, M.direction, NULL, scratch)
    release_suspects(&M.suspects, lanes, n)


cdef mask fills_vacancy(Mixture* M, Row h, idx n) noexcept nogil:
    """Note each suspect's weight in the prediction. Returns the lanes where a vacant one counts."""
    cdef idx c
    cdef mask fills = no_lane()
    for c in range(n):
        M.seen_influence[c] = flushed_dot(h, M.suspects.influence + c * n)
        fills = fills | (
            less(M.suspects.position[c], splat(0))
            & less(splat(M.tuning.influence), vabs(M.seen_influence[c]))
        )
    return fills


cdef mask test_suspects(
    Mixture* M, Step* step, Belief belief, Row h, vec y, vec e, idx j, vec p, mask tested, mask hit,
    mask factored
) noexcept nogil:
    """Follow the correction by sensor j that was just made. Returns the lanes with a quarrel.

    The sensor saw A in the `factored` lanes, and in those that were `hit` it could not be tested.
    """
    cdef idx c, i, n = step.model.H.columns
    cdef const Tuning* T = &M.tuning
    cdef Suspects* S = &M.suspects
    cdef vec seen, doubt = splat(0), distance = (M.precision[j] * e) * (e / M.scale.judged)
    cdef mask free, involved = no_lane()
    for i in range(n):
        M.gain[i] = where(factored, M.direction[i], p * M.gain[i])
    for c in range(n):
        seen = M.seen_influence[c]
        involved = involved | (
            less(splat(T.influence), vabs(seen)) & positive(S.position[c]) & positive(S.doubt[c])
        )
        for i in range(n):
            S.influence[c * n + i] -= M.gain[i] * seen
    cdef mask absurd = positive(S.young[0]) & less(splat(ABSURD), distance)
    cdef mask quarrel = tested & (
        absurd | (involved & less(splat(T.quarrel * T.quarrel), distance))
    )
    quarrel = quarrel & less(S.quarrels[j], splat(T.most_quarrels))
    if step.curved != NULL:  # No tangent would hold over so wide a belief: the jumps must do.
        quarrel = no_lane()
    if any_lane(quarrel):
        M.marked = True
        retract(M, belief, h, y, S.last[j], quarrel & ~absurd, step.scratch)
        # An absurd value is most likely just that, unless it is the smaller or not the first.
        absurd = absurd & (positive(S.quarrels[j]) | less(vabs(y), vabs(y - e)))
        start_over(M, belief, quarrel & absurd, step.scratch)
    cdef mask sound = (tested | hit) & ~quarrel & at_most(splat(0.5), p)
    cdef mask new = sound & hit, placed = no_lane()
    S.last[j] = where(sound, y, S.last[j])

    for c in range(n):
        # Weak tests add up, so that no suspect that sensors can see stays one for ever.
        seen = vabs(M.seen_influence[c])
        S.doubt[c] -= only(
            tested & ~quarrel & positive(seen), vmax(seen * (1 / T.influence), splat(0.25 / n))
        )
        free = (tested | hit) & less(S.position[c], splat(0)) & less(splat(T.influence), seen)
        S.doubt[c] = where(free, splat(1), S.doubt[c])
        free = ~placed & ((new & equal(S.position[c], splat(0))) | (sound & free))
        if any_lane(free):
            copy_where(free, S.influence + c * n, M.gain, n)
            S.position[c] = where(
                free, splat(1.0 + step.time * step.model.H.rows + j), S.position[c]
            )
            S.doubt[c], placed = where(free, splat(1), S.doubt[c]), placed | free
        doubt = vmax(doubt, S.doubt[c])
    S.quarrels[j] = only(~(sound & ~placed), S.quarrels[j] + flag(quarrel))
    S.young[0] = vmax(S.young[0], flag(hit))
    release_suspects(S, (tested | hit) & ~positive(doubt), n)
    return quarrel
