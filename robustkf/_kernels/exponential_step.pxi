# Exponential smoothing: weights, scale and the recursions, and the one time loop over them.
#
# A track is a vector of independent runs: different series, or one series under different
# parameters. A step is a long chain of dependent divisions, so the loop advances several tracks
# side by side and the processor overlaps them.

from libc.math cimport INFINITY, NAN, exp, fabs, floor, isfinite, log, sqrt

# The modules of exponential/ list these choices in the same order.
cdef enum:
    es_SIMPLE, es_DOUBLE, es_HOLT, es_GENERAL, es_WINTERS
cdef enum:
    es_CLASSICAL, es_HUBER, es_WELSCH, es_MODIFIED
cdef enum:
    es_BOUNDED, es_ABSOLUTE, es_KNOWN
cdef enum:
    es_ADDITIVE, es_MULTIPLICATIVE, es_EITHER
cdef enum:
    es_LEVEL, es_SLOPE, es_SEASON, es_FITTED, es_SCALE, es_WEIGHT, es_OUTLIER, es_COEFFICIENTS
    es_FIELDS
cdef enum:
    # A series' setup: four parameters, then these. The state takes n places; M follows it if the
    # basis is more than a level and a slope.
    es_IS_PRODUCT = 4
    es_BEGIN, es_START_SCALE, es_START_STATE

cdef extern from *:
    """
    #define es_BOUND 2.5                   /* the scale sees errors up to this many scales */
    #define es_BOUNDED_MEAN 0.793876286445 /* E min(|Z|, es_BOUND) */
    #define es_PATIENCE 5.0                /* errors in a row past es_BOUND that mean a change */
    #define es_FLAGGED 3.5                 /* scales from which an error is an outlier */
    #define es_ROUNDING 1.4e-14            /* the least scale, as a share of the fitted value */
    #define es_TINY 1e-300                 /* keeps 0 / 0 out of a series of zeros */
    #define es_FADED 1e-100                /* total weight at which discounting stops */
    """
    const double es_BOUND, es_BOUNDED_MEAN, es_PATIENCE, es_FLAGGED, es_ROUNDING, es_TINY, es_FADED


cdef struct es_Plan:
    int method, psi, scaling, seasonal
    bint free[4]  # the parameters to choose
    idx n  # coefficients, or level, slope and season
    idx size  # n and the discounted sums
    idx period, lags
    idx tile  # steps between two looks for an interruption
    idx window  # observed values that the start is taken from
    idx width  # of a series' setup
    idx medians  # leading coefficients that are a level and a slope
    double c, far, epsilon, scale_gain, known_scale
    const double* shift  # L (n, n)
    const double* back  # its inverse
    const double* z  # z(1), z(0), ..., z(1 - lags), each (n,)
    vec* work  # n (n + 1), for es_general
    vec* spare  # size


cdef struct es_Tile:
    vec* values  # NULL for a field that is not kept
    # The part of an array that will be copied next, in bytes. The loop asks for it bit by bit:
    # so many short rows are more than the processor fetches ahead by itself.
    size_t next, series, step


cdef struct es_Track:
    vec scale
    vec run, least  # how many errors in a row were far out, and the smallest of them
    vec count, peak  # observed values, and the largest in size
    vec cost, powers  # a sum; or a product, as mantissa and exponent
    vec age  # steps since the series began
    vec p[4]
    vec* setup
    vec* x  # (size,)
    vec* settled  # x as it was `lags` steps ago
    vec* recent  # the values since then, newest first
    es_Tile y
    es_Tile out[<int>es_FIELDS]


cdef inline vec es_weight(const es_Plan* plan, vec size, vec scale, vec run) noexcept nogil:
    """psi(u) / u at |u| = size / scale."""
    cdef vec u, top
    if plan.psi == es_CLASSICAL:
        return splat(1)
    if plan.psi == es_WELSCH:
        # These weights vanish, so they alone would reject a lasting change for ever.
        u = size / scale
        top = vexp(-plan.c * u * u)
        return where(less(run, splat(es_PATIENCE)), top, vmax(top, splat(1) / vmax(u, splat(1))))
    top = plan.c * scale
    if plan.psi == es_MODIFIED:
        top += plan.epsilon * vmax(size - plan.far * scale, splat(0))
    return top / vmax(size, top)


cdef inline void es_rescale(
    const es_Plan* plan, es_Track* k, mask seen, vec size, vec scale
) noexcept nogil:
    cdef vec bound = es_BOUND * scale
    cdef mask far = less(bound, size)
    cdef vec least = where(far, vmin(size, k.least), splat(INFINITY))
    k.run = where(seen, only(far, k.run + 1.0), k.run)
    cdef mask changed = at_most(splat(es_PATIENCE), k.run)
    cdef vec new = scale
    if plan.scaling == es_BOUNDED:
        new += plan.scale_gain * (vmin(size, bound) * (1 / es_BOUNDED_MEAN) - scale)
        # Growth by a bounded factor would never leave zero; a run of far errors restarts it.
        new = where(changed, vmax(new, least * (1 / es_BOUND)), new)
    elif plan.scaling == es_ABSOLUTE:
        new += plan.scale_gain * (size - scale)
    k.scale = where(seen, new, k.scale)
    k.least = where(seen, where(changed, size, least), k.least)


cdef inline vec es_discount(vec a, vec total) noexcept nogil:
    """a, or 1 once a long gap has left the past with so little weight that it would underflow."""
    return where(less(splat(es_FADED), total), a, splat(1))


cdef inline void es_line_sums(vec* A, vec a, vec w) noexcept nogil:
    """A = sums of weight, weight * age and weight * age^2, and D = A0 A2 - A1^2."""
    a = es_discount(a, A[0])
    cdef vec A1 = a * (A[0] + A[1])
    A[2] = A1 + a * (A[1] + A[2])
    A[1] = A1
    A[0] = w + a * A[0]
    A[3] = a * a * A[3] + w * A[2]


cdef void es_solve(vec* M, vec* b, idx n) noexcept nogil:
    """b <- M^-1 b from M's lower triangle, which is overwritten.

    A coefficient that the earlier ones explain to rounding gets 0: M is singular until there
    have been n values, and again after a long gap.
    """
    cdef idx i, j, m
    cdef vec pivot, term
    for j in range(n):
        pivot = M[j * n + j]
        for m in range(j):
            pivot -= M[j * n + m] * M[m * n + j]
            b[j] -= M[j * n + m] * b[m]
        M[j * n + j] = only(less(1e-11 * M[j * n + j], pivot), splat(1) / pivot)
        for i in range(j + 1, n):
            term = M[i * n + j]
            for m in range(j):
                term -= M[i * n + m] * M[m * n + j]
            M[j * n + i] = term
            M[i * n + j] = term * M[j * n + j]
    for j in range(n - 1, -1, -1):
        b[j] *= M[j * n + j]
        for i in range(j + 1, n):
            b[j] -= M[i * n + j] * b[i]


cdef inline vec es_curve(const es_Plan* plan, const vec* x, idx ahead) noexcept nogil:
    """z(ahead)' beta."""
    cdef idx i
    cdef vec total = splat(0)
    for i in range(plan.n):
        total += plan.z[(1 - ahead) * plan.n + i] * x[i]
    return total


cdef void es_general(const es_Plan* plan, vec* x, vec a, vec w, vec pull) noexcept nogil:
    """M <- w z(0) z(0)' + a L^-1 M L^-T;  beta <- L' beta + M^-1 z(0) pull."""
    cdef idx i, j, m, n = plan.n
    cdef vec* M = x + n
    cdef vec* work = plan.work
    cdef vec* gain = work + n * n
    cdef const double* z = plan.z + n
    cdef vec trace = splat(0)
    fill(work, n * n, 0)
    for i in range(n):
        trace += M[i * n + i]
        for m in range(n):
            if plan.back[i * n + m] != 0:
                for j in range(n):
                    work[i * n + j] += plan.back[i * n + m] * M[m * n + j]
    a = es_discount(a, trace)
    for j in range(n):
        for i in range(j, n):
            M[i * n + j] = w * (z[i] * z[j])
        for m in range(n):
            if plan.back[j * n + m] != 0:
                for i in range(j, n):
                    M[i * n + j] += (a * plan.back[j * n + m]) * work[i * n + m]
        for i in range(j + 1, n):
            M[j * n + i] = M[i * n + j]
        gain[j] = splat(z[j])
    copy(work, M, n * n)
    es_solve(work, gain, n)
    for i in range(n):
        gain[i] *= pull
        for m in range(n):
            gain[i] += plan.shift[m * n + i] * x[m]
    copy(x, gain, n)


cdef inline void es_update(
    const es_Plan* plan, int method, vec* x, const vec* p, vec w, vec pull
) noexcept nogil:
    """One step of discounted least squares, for a value of weight w and pull = w e."""
    cdef vec* A = x + 2
    cdef vec inverse
    if method == es_SIMPLE:
        x[1] = es_discount(p[0], x[1]) * x[1] + w
        x[0] += pull / x[1]
    elif method == es_GENERAL:
        es_general(plan, x, p[0], w, pull)
    else:
        # D is 0 while there is one value, which fixes the level and says nothing of the slope.
        es_line_sums(A, p[0], w)
        inverse = only(positive(A[3]), splat(1) / A[3])
        x[0] += x[1] + pull * where(positive(A[3]), A[2] * inverse, splat(1))
        if method == es_HOLT:
            A += 4
            es_line_sums(A, p[1], w)
            inverse = only(positive(A[3]), splat(1) / A[3])
        x[1] += pull * (A[1] * inverse)


cdef void es_update_any(
    const es_Plan* plan, vec* x, const vec* p, vec w, vec pull
) noexcept nogil:
    es_update(plan, plan.method, x, p, w, pull)


cdef void es_reweight(const es_Plan* plan, es_Track* k, vec y, vec w, vec scale) noexcept nogil:
    """Weigh the recent values again by the estimate before y, and redo the steps up to y."""
    cdef idx lag
    cdef vec* x = plan.spare
    cdef vec value, weight
    cdef mask seen
    copy(x, k.settled, plan.size)
    for lag in range(plan.lags, -1, -1):
        value, weight = y, w
        if lag:
            value = k.recent[lag - 1]
            weight = es_weight(plan, vabs(value - es_curve(plan, k.x, 1 - lag)), scale, k.run)
            k.recent[lag - 1] = k.recent[lag - 2] if lag > 1 else y
        seen = present(value)
        es_update_any(
            plan, x, k.p, only(seen, weight), only(seen, weight * (value - es_curve(plan, x, 1)))
        )
        if any_lane(less(k.age, splat(lag))):  # This step lies before the series began.
            copy_where(less(k.age, splat(lag)), x, k.settled, plan.size)
        if lag == plan.lags:
            copy(k.settled, x, plan.size)
    copy(k.x, x, plan.size)
    k.age += 1.0


cdef void es_begin(const es_Plan* plan, es_Track* k, mask which, idx t) noexcept nogil:
    """Put the lanes `which` at their starting values, ready for step t."""
    cdef idx i
    cdef vec* x = plan.spare
    cdef const vec* start = k.setup + <idx>es_START_STATE
    for i in range(4):
        k.p[i] = k.setup[i]
    if plan.method == es_WINTERS:
        copy(x, start, 2)
        for i in range(plan.period):
            x[2 + (t + i) % plan.period] = start[2 + i]
    else:
        for i in range(2):  # Less is the same to rounding, and D would underflow.
            k.p[i] = vmax(k.p[i], splat(1e-20))
        fill(x, plan.size, 0)
        # A robust start counts as `window` values on its curve, or the first value would be
        # fitted exactly whatever its weight. A line can be extended to the steps before the
        # series; any other curve is only trusted at the steps that it was fitted to.
        if plan.psi != es_CLASSICAL and plan.n > plan.medians:
            copy(x, start, plan.size)
        elif plan.psi != es_CLASSICAL:
            for i in range(plan.window):
                es_update_any(plan, x, k.p, splat(1), splat(0))
        copy(x, start, plan.n)
    copy_where(which, k.x, x, plan.size)
    if plan.lags:
        copy_where(which, k.settled, x, plan.size)
    k.scale = where(which, k.setup[<idx>es_START_SCALE], k.scale)
    k.age = only(~which, k.age)


cdef void es_clear(const es_Plan* plan, es_Track* k) noexcept nogil:
    """Until a lane begins it holds NaN, and so do its results."""
    k.run = k.count = k.peak = k.powers = k.age = splat(0)
    k.scale, k.least = splat(NAN), splat(INFINITY)
    k.cost = splat(plan.psi != es_CLASSICAL)
    fill(k.p, 4, NAN)
    fill(k.x, plan.size, NAN)
    if plan.lags:
        fill(k.settled, plan.size, NAN)
        fill(k.recent, plan.lags, NAN)


cdef inline void es_charge(
    const es_Plan* plan, es_Track* k, mask seen, vec size, vec scale
) noexcept nogil:
    """Add an error to the cost that parameters are chosen by.

    The robust cost is 1 / density of Student's t with 5 degrees of freedom at the running scale,
    level beyond 10 scales. It is kept as a product, which spares a logarithm a step.
    """
    cdef vec u
    if plan.psi == es_CLASSICAL:
        u = size / k.peak
        k.cost += u * u
    else:
        u = vmin(size / scale, splat(10))
        u = 1.0 + u * u * (splat(1) / 3)
        u = where(seen, k.cost * scale * (u * u * u), k.cost)
        k.cost, k.powers = mantissa(u), k.powers + exponent(u)


cdef inline void es_fetch(const es_Tile* tile, size_t s) noexcept nogil:
    cdef size_t lane = s % <size_t>LANES
    if LANES > 1:
        prefetch(<void*>(tile.next + lane * tile.series + (s - lane) * tile.step))


cdef inline void es_record(es_Track* k, int field, idx s, vec value) noexcept nogil:
    if k.out[field].values != NULL:
        k.out[field].values[s] = value
        es_fetch(&k.out[field], s)


cdef inline void es_step(
    const es_Plan* plan, int method, bint trial, es_Track* k, idx s, idx phase
) noexcept nogil:
    cdef vec* x = k.x
    cdef vec y = k.y.values[s]
    cdef mask seen = present(y)
    cdef mask product = no_lane()
    cdef vec fitted, slope = splat(0), base = splat(0), factor = splat(1), spread = splat(1)

    if method == es_SIMPLE:
        fitted = x[0]
    elif method == es_GENERAL:
        fitted = es_curve(plan, x, 1)
    elif method == es_WINTERS:
        product = positive(k.setup[<idx>es_IS_PRODUCT])
        slope = k.p[3] * x[1]
        # A season can only multiply a positive level.
        slope = only(~(product & at_most(x[0] + slope, splat(0))), slope)
        base = x[0] + slope
        factor = where(product, x[2 + phase], factor)
        fitted = where(product, base * factor, base + x[2 + phase])
        if plan.scaling != es_KNOWN:
            spread = factor
    else:
        fitted = x[0] + x[1]

    cdef vec e = only(seen, y - fitted)
    cdef vec size = vabs(e)
    cdef vec scale = k.scale * spread
    if plan.scaling != es_KNOWN:
        scale = vmax(es_ROUNDING * vabs(fitted) + es_TINY, scale)
    cdef vec w = es_weight(plan, size, scale, k.run)
    cdef vec pull = w * e
    cdef vec inverse

    if method == es_WINTERS:
        inverse = splat(1) / factor
        x[0] = base + k.p[0] * (pull * inverse)
        x[1] = slope + k.p[0] * k.p[1] * (pull * inverse)
        x[2 + phase] += k.p[2] * where(product & seen, pull / base, pull)
        if plan.scaling == es_KNOWN:
            inverse = splat(1)
        es_rescale(plan, k, seen, size * inverse, scale * inverse)
    else:
        if plan.lags:
            es_reweight(plan, k, y, w, scale)
        else:
            es_update(plan, method, x, k.p, only(seen, w), pull)
        es_rescale(plan, k, seen, size, scale)

    if trial:
        es_charge(plan, k, seen, size, scale)
        return
    es_fetch(&k.y, s)
    k.count += flag(seen)
    k.peak = vmax(vabs(y), k.peak)
    es_record(k, es_LEVEL, s, es_curve(plan, x, 0) if method == es_GENERAL else x[0])
    if method == es_GENERAL:
        if k.out[<int>es_COEFFICIENTS].values != NULL:
            copy(k.out[<int>es_COEFFICIENTS].values + s * plan.n, x, plan.n)
    elif method != es_SIMPLE:
        es_record(k, es_SLOPE, s, x[1])
    if method == es_WINTERS:
        es_record(k, es_SEASON, s, x[2 + phase])
    es_record(k, es_FITTED, s, fitted)
    es_record(k, es_SCALE, s, scale)
    es_record(k, es_WEIGHT, s, where(positive(size), w, splat(1)))
    es_record(k, es_OUTLIER, s, flag(less(es_FLAGGED * scale, size)))


cdef inline void es_loop(
    const es_Plan* plan, int method, bint trial, es_Track** tracks, idx ways, idx t, idx steps
) noexcept nogil:
    cdef idx s, way, phase = t % plan.period
    for s in range(steps):
        for way in range(ways):
            es_step(plan, method, trial, tracks[way], s, phase)
        phase = phase + 1 if phase + 1 < plan.period else 0


cdef void es_advance(
    const es_Plan* plan, bint trial, es_Track** tracks, idx ways, idx t, idx steps
) noexcept nogil:
    """Take the tracks through a tile from step t. A trial keeps a cost in place of results."""
    cdef es_Plan usual = plan[0]
    cdef bint defaults = plan.psi == es_HUBER and plan.scaling == es_BOUNDED and not plan.lags
    if plan.method == es_SIMPLE and defaults and not trial:
        # The lightest step is the one that gains from knowing its options when compiled.
        usual.psi, usual.scaling, usual.lags = es_HUBER, es_BOUNDED, 0
        es_loop(&usual, es_SIMPLE, False, tracks, ways, t, steps)
    elif plan.method == es_SIMPLE:
        es_loop(plan, es_SIMPLE, trial, tracks, ways, t, steps)
    elif plan.method == es_DOUBLE:
        es_loop(plan, es_DOUBLE, trial, tracks, ways, t, steps)
    elif plan.method == es_HOLT:
        es_loop(plan, es_HOLT, trial, tracks, ways, t, steps)
    elif plan.method == es_GENERAL:
        es_loop(plan, es_GENERAL, trial, tracks, ways, t, steps)
    else:
        es_loop(plan, es_WINTERS, trial, tracks, ways, t, steps)
