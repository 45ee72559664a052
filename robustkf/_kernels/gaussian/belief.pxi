# Needs gaussian/algebra.pxi, gaussian/journal.pxi, simd/arena.pxi, simd/lanes.pxi.
#
# What is known of the state, and what a correction needs of its covariance.

cdef const double FINITE_FACTOR = 1  # the values of Belief.wide, besides 0
cdef const double LOOSENED_FACTOR = 1.5  # finite too: see `loosen`
cdef const double INFINITE_FACTOR = 2  # plus j, if all columns but the last j are infinite...
cdef const double FAINT = 0.5  # ...and plus this once a sensor has only just seen one

cdef struct Belief:
    # A normal law with the covariance P + A A'. A holds a diffuse or very wide part, which would
    # round P away if the two were added: see diffuse.pxi.
    vec* mean
    vec* wide  # 0 where A is zero, else what kind of factor it is
    vec* cov  # P
    vec* factor  # A, one column after another. Only read it if is_wide.

cdef struct Gains:
    # Sensors are taken one at a time: sensor j reads h[j] x, has the innovation variance
    # 1 / precision[j] given the earlier ones, and the gain k[j].
    vec* limit  # where the rule begins to hold a value back, in its own terms
    vec* log_density  # on the tape, of a zero innovation; off it, see Observed
    vec* rank  # of the innovation's finite covariance
    # The sensors that met an infinite variance; or, after a diffuse start, a state that is still so
    # ill-determined that a correction which was held back would be magnified step after step.
    vec* diffuse
    vec* linked  # on a smoother's tape: a Record of tape.pxi
    vec* precision  # 0 if missing, diffuse or already known exactly
    vec* seen  # 1 or 0
    vec* K  # the gain on all sensors at once, transposed
    vec* k
    vec* h  # only with correlated noise: H's rows after elimination...
    vec* L  # ...by these multipliers
    vec* own  # whatever else the rule wants on the tape
    Journal* journal  # for the smoother; or NULL


cdef inline idx belief_size(idx n) noexcept nogil:
    return n + 1 + 2 * n * n


cdef inline Belief belief_in(const vec* block, idx n) noexcept nogil:
    """The belief in belief_size(n) vectors. With a constant n, its parts cost no registers."""
    cdef vec* mean = <vec*>block
    return Belief(mean, mean + n, mean + n + 1, mean + n + 1 + n * n)


cdef Belief take_belief(Arena* arena, idx n) noexcept nogil:
    return belief_in(take(arena, belief_size(n)), n)


cdef inline bint is_wide(Belief belief) noexcept nogil:
    return any_lane(positive(belief.wide[0]))


cdef inline mask is_diffuse(Belief belief) noexcept nogil:
    return at_most(splat(INFINITE_FACTOR), belief.wide[0])


cdef inline mask is_infinite(vec wide, idx c, idx n) noexcept nogil:
    """The lanes where column c of A is infinite."""
    return at_most(splat(INFINITE_FACTOR), wide) & less(wide, splat(INFINITE_FACTOR + n - c))


cdef inline mask is_faint(vec wide) noexcept nogil:
    cdef vec whole = (wide + 6755399441055744.0) - 6755399441055744.0  # The sum has no fraction.
    return at_most(splat(INFINITE_FACTOR), wide) & ~equal(whole, wide)


cdef inline vec one_less_infinite(vec wide, mask lanes, idx n) noexcept nogil:
    wide += flag(lanes)
    return where(less(wide, splat(INFINITE_FACTOR + n)), wide, splat(FINITE_FACTOR))


cdef vec finite_factor_trace(Belief belief, idx n) noexcept nogil:
    """The trace of A A' over the finite columns."""
    cdef idx c
    cdef vec total = splat(0)
    if is_wide(belief):
        for c in range(n):
            total += only(
                ~is_infinite(belief.wide[0], c, n),
                dot(belief.factor + c * n, belief.factor + c * n, n)
            )
    return total


cdef void widen(Belief belief, mask lanes, idx n) noexcept nogil:
    """Give these lanes an empty factor, unless they have one."""
    if not any_lane(lanes):
        return
    if not is_wide(belief):
        fill(belief.factor, n * n, 0)
    belief.wide[0] = vmax(belief.wide[0], only(lanes, splat(FINITE_FACTOR)))


cdef inline void copy_belief(Belief to, Belief source, idx n) noexcept nogil:
    copy(to.mean, source.mean, n)
    copy(to.cov, source.cov, n * n)
    to.wide[0] = source.wide[0]
    if is_wide(source):
        copy(to.factor, source.factor, n * n)


cdef void adopt(mask lanes, Belief to, Belief source, idx n) noexcept nogil:
    """Copy a belief in some lanes."""
    cdef idx i
    if is_wide(source):
        if not is_wide(to):
            fill(to.factor, n * n, 0)
        copy_where(lanes, to.factor, source.factor, n * n)
    elif is_wide(to):
        for i in range(n * n):
            to.factor[i] = only(~lanes, to.factor[i])
    copy_where(lanes, to.mean, source.mean, n)
    copy_where(lanes, to.wide, source.wide, 1)
    copy_where(lanes, to.cov, source.cov, n * n)


cdef inline mask broken(const vec* x, const vec* P, idx n) noexcept nogil:
    """The lanes where the mean, or the covariance if given, is not finite."""
    cdef idx i
    cdef vec zero = splat(0)
    for i in range(n):
        zero += 0.0 * x[i]
        if P != NULL:
            zero += 0.0 * P[i * n + i]
    return ~present(zero)


cdef inline idx gains_size(idx n, idx m, bint correlated) noexcept nogil:
    """Without the rule's own part."""
    return 5 + 2 * m + 2 * m * n + correlated * (m * n + m * m)


cdef inline Gains gains_in(const vec* block, bint correlated, Shape shape) noexcept nogil:
    cdef idx n = shape.n, m = shape.m
    cdef Gains G
    G.limit = <vec*>block
    G.log_density = shifted(G.limit, 1, shape)
    G.rank = shifted(G.log_density, 1, shape)
    G.diffuse = shifted(G.rank, 1, shape)
    G.linked = shifted(G.diffuse, 1, shape)
    G.precision = shifted(G.linked, 1, shape)
    G.seen = shifted(G.precision, m, shape)
    G.K = shifted(G.seen, m, shape)
    G.k = shifted(G.K, m * n, shape)
    G.h = shifted(G.k, m * n, shape)
    G.L = shifted(G.h, m * n, shape)
    G.own = shifted(G.L, m * m, shape) if correlated else G.h
    G.journal = NULL
    return G


cdef Gains take_gains(Arena* arena, idx n, idx m, bint correlated) noexcept nogil:
    return gains_in(take(arena, gains_size(n, m, correlated)), correlated, any_shape(n, m))
