# Needs common.pxi, loops/unfactor.pxi, loops/work.pxi.
#
# The smoother's steps while the covariance has a factor: see gaussian/diffuse.pxi.
#
# With x = mean + A d + e, de Jong's r and N describe the part e. The unknowns are d = E d + T z,
# where each z is an unknown as it stood when its column was folded into P. Then
#
#     E e = P r          Cov e = P - P N P          Cov(e, z) = -P M          Cov z = V
#
# T V T' is never formed, since A would magnify its rounding. Going back undoes the changes that the
# journal lists: nothing is inverted, and a step costs O(n^2). A sensor's innovation given d,
# w = y - h mean - h A d, is carried as unknown number n.


cdef void lay_out_unknowns(Unknowns* d, Arena* arena, idx n) noexcept nogil:
    d.mean, d.T, d.M = take(arena, n + 1), take(arena, (n + 1) * n), take(arena, n * n)
    d.V, d.infinite = take(arena, n * n), take(arena, n)


cdef void reset_unknowns(Unknowns* d, mask lanes, vec wide, idx n) noexcept nogil:
    """In these lanes, no later value says anything of them."""
    cdef idx c, i
    cdef mask infinite
    for c in range(n):
        d.mean[c] = only(~lanes, d.mean[c])
    if not d.wants_cov:
        return
    for i in range(n * n):
        d.T[i], d.M[i], d.V[i] = only(~lanes, d.T[i]), only(~lanes, d.M[i]), only(~lanes, d.V[i])
    for c in range(n):
        infinite = is_infinite(wide, c, n)
        d.T[c * n + c] += flag(lanes)
        d.V[c * n + c] += flag(lanes & ~infinite)
        d.infinite[c] = where(lanes, flag(infinite), d.infinite[c])
        d.unresolved |= any_lane(lanes & infinite)


cdef inline void seek_step(Group* group, idx t) noexcept nogil:
    """Put the smoother's place in the journal after step t."""
    cdef const Journal* journal = &group.history.journal
    cdef idx end = journal.arena.used
    while end and entry_before(journal, end).first > t:
        end = entry_before(journal, end).second
    group.unknowns.place = end


cdef inline bint lists_steps_from(const Group* group, idx t) noexcept nogil:
    """Whether the journal has entries from step t on that have not been undone."""
    cdef idx place = group.unknowns.place
    return place and entry_before(&group.history.journal, place).first >= t


cdef void resume_unknowns(Work* work, Group* group, const Entry* step) noexcept nogil:
    """Take M back through the transition out of this step; or start, if no later one is listed."""
    cdef Unknowns* d = &group.unknowns
    cdef idx c, n = work.problem.n
    if not d.active:
        d.active, d.unresolved, d.count = True, False, 0
        reset_unknowns(d, ~no_lane(), step.a, n)
    elif d.wants_cov:
        for c in range(d.count):
            predict_mean(d.M + c * n, &group.dynamics.Ft, NULL, &work.scratch, any_shape(n, 0))


cdef inline const Entry* listed_step(Work* work, Group* group, idx t) noexcept nogil:
    """The entry that ends step t, or NULL. Call it once a step, with the model of step t + 1."""
    cdef const Entry* step
    if group.unknowns.place:
        step = entry_before(&group.history.journal, group.unknowns.place)
        if step.first == t:
            resume_unknowns(work, group, step)
            return step
    group.unknowns.active = False
    return NULL


cdef inline bint lists_sensors(const Entry* step) noexcept nogil:
    return step != NULL and lanes_of(&step.b)[0] != 0


cdef void undo_mix(Unknowns* d, const Entry* mix, idx n) noexcept nogil:
    cdef idx j
    cdef vec* first = d.T + mix.first * n
    cdef vec* second = d.T + mix.second * n
    cdef vec a = mix.a, b = mix.b, c = mix.c, e = mix.d
    cdef vec one = d.mean[mix.first], other = d.mean[mix.second]
    d.count = max(d.count, (mix.first if mix.second == n else mix.second) + 1)
    d.mean[mix.first], d.mean[mix.second] = a * one + b * other, c * one + e * other
    if not d.wants_cov:
        return
    for j in range(d.count):
        one, other = first[j], second[j]
        first[j], second[j] = a * one + b * other, c * one + e * other
        if d.unresolved:  # Rounding must not make other states infinite.
            first[j] = where(positive(d.infinite[j]), difference(a * one, -b * other), first[j])
            second[j] = where(positive(d.infinite[j]), difference(c * one, -e * other), second[j])


cdef void undo_fold(Work* work, Group* group, const Entry* fold) noexcept nogil:
    """With the column a: E d = a' r, M = N a, V = 1 - a' N a, and -a' M with the other z."""
    cdef Unknowns* d = &group.unknowns
    cdef idx j, c = fold.first, n = work.problem.n
    cdef const vec* a = values_of(fold)
    cdef vec* product = work.link.vector
    cdef mask lanes = positive(fold.a)
    d.count = max(d.count, c + 1)
    d.mean[c] = where(lanes, dot(a, group.backward.r, n), d.mean[c])
    if not d.wants_cov:
        return
    dense_product(group.backward.N, n, a, product, any_shape(n, 0))
    copy_where(lanes, d.M + c * n, product, n)
    dense_product(d.M, d.count, a, product, any_shape(n, 0))
    product[c] -= 1.0
    for j in range(d.count):
        d.V[c * n + j] = d.V[j * n + c] = where(lanes, -product[j], d.V[c * n + j])


cdef void start_sensor(Unknowns* d, vec residual, idx n) noexcept nogil:
    """Once every column has been undone, w is the innovation given d."""
    d.mean[n] = residual
    fill(d.T + n * n, n, 0)


cdef void undo_sensor(Work* work, Group* group, const Entry* sensor) noexcept nogil:
    """De Jong's step, with the gain k and the variance S given d, for the uncertain w = E w + t z.

    With L = I - k h and v = L' M t' / S:

        r <- L' r + h' E w / S                M <- L' M - h' t V / S
        N <- L' N L + h' h (1 - t V t' / S) / S + v h + h' v'
    """
    cdef Unknowns* d = &group.unknowns
    cdef Backward back = group.backward
    cdef idx c, i, j, n = work.problem.n, count = max(d.count, 1)
    cdef const vec* k = values_of(sensor)
    cdef const vec* h = k + n
    cdef const vec* t = d.T + n * n
    cdef vec* Nk = work.link.vector
    cdef vec* v = work.link.other_vector
    cdef vec* tV = work.link.mean
    cdef vec precision = sensor.a, u = precision * d.mean[n] - dot(k, back.r, n)
    for i in range(n):
        back.r[i] += h[i] * u
    if not d.wants_cov:
        return
    fill(v, n, 0)
    for c in range(count):
        tV[c] = dot(d.V + c * n, t, count)
        for i in range(n):
            v[i] += t[c] * d.M[c * n + i]
    cdef vec own = precision - (precision * dot(tV, t, count)) * precision, through = dot(k, v, n)
    dense_product(back.N, n, k, Nk, any_shape(n, 0))
    cdef vec D = own + dot(Nk, k, n)
    back.R_score[sensor.first] += u * u - (D - 2.0 * precision * through)
    for i in range(n):
        v[i] = precision * (v[i] - h[i] * through)
    if work.smoothing.lean:  # As in single.pxi, only the rows that h reads need change.
        for i in range(n):
            v[i] += (0.5 * D) * h[i] - Nk[i]
    else:
        any_joseph(back.N, full_row(k, n), Nk, h, splat(1), own, n)
    dense_product(d.M, count, k, Nk, any_shape(n, 0))
    for j in range(n):
        if all_lanes(equal(h[j], splat(0))):
            continue
        back.N[j * n + j] += h[j] * v[j]
        for i in range(n):
            back.N[j * n + i] += h[j] * v[i]
            back.N[i * n + j] = back.N[j * n + i]
        for c in range(count):
            d.M[c * n + j] -= h[j] * (Nk[c] + precision * tV[c])


cdef void undo_step(Work* work, Group* group, const Entry* step) noexcept nogil:
    """Undo all that is listed for this step. Sensors that are not must have been unwound."""
    cdef Unknowns* d = &group.unknowns
    cdef idx n = work.problem.n
    cdef const vec* residual = values_of(step)
    cdef const Entry* entry = step
    start_sensor(d, residual[work.problem.m - 1], n)
    d.place -= entry_size() + step.size
    while d.place > step.second and not stopped(&work.scratch):
        entry = entry_before(&group.history.journal, d.place)
        d.place -= entry_size() + entry.size
        if entry.change == MIXED:
            undo_mix(d, entry, n)
        elif entry.change == FOLDED:
            undo_fold(work, group, entry)
        elif entry.change == OBSERVED:
            undo_sensor(work, group, entry)
            start_sensor(d, residual[max(entry.first - 1, 0)], n)
        elif entry.change == RESTARTED:
            reset_unknowns(d, positive(entry.a), entry.b, n)
        else:
            undo_refactoring(work, group, entry)
    d.place = step.second
