# Needs exponential/types.pxi, exponential/update.pxi, select.pxi, simd/lanes.pxi.
#
# Robust starting values from the first values of one series.

cdef enum:
    LINE_VALUES = 10  # values that a starting level and slope are taken from
    LARGEST_WINDOW = 256  # without a season: 4 values for each of 64 coefficients


cdef struct Series:
    const char* data
    idx stride, steps
    bint single  # float32


cdef inline double value_at(const Series* y, idx t) noexcept nogil:
    if CHECKED and not 0 <= t < y.steps:
        abort()
    if y.single:
        return (<const float*>(y.data + t * y.stride))[0]
    return (<const double*>(y.data + t * y.stride))[0]


cdef double median_of(double* a, idx count) noexcept nogil:
    """Reorders `a`. The median of nothing is 0."""
    if count == 0:
        return 0
    cdef idx i, j
    cdef double upper, held
    if count <= LINE_VALUES:  # Sorting without branches is quicker for so few.
        for i in range(1, count):
            upper = a[i]
            for j in range(i):
                held = a[j]
                a[j], upper = (held if held < upper else upper), (held if held > upper else upper)
            a[i] = upper
        return 0.5 * a[count // 2] + 0.5 * a[(count - 1) // 2]
    upper = select_rank(a, count, count // 2)
    if count % 2:
        return upper
    return 0.5 * upper + 0.5 * select_rank(a, count // 2, count // 2 - 1)


cdef double deviation_from(double* sizes, idx count) noexcept nogil:
    """A standard deviation from sizes of residuals: their median, then their bounded mean."""
    cdef idx i, _
    cdef double total, scale = 1.4826 * median_of(sizes, count)
    if count:
        for _ in range(2):
            total = 0
            for i in range(count):
                total += min(sizes[i], BOUND * scale)
            scale = total / (count * BOUNDED_MEAN)
    return scale


cdef double repeated_median(const double* at, const double* value, idx count) noexcept nogil:
    """Siegel's slope through at most LINE_VALUES points."""
    cdef double slopes[<int>LINE_VALUES]
    cdef double medians[<int>LINE_VALUES]
    cdef idx i, j
    for i in range(count):
        for j in range(count):
            if j != i:
                slopes[j - (j > i)] = (value[j] - value[i]) / (at[j] - at[i])
        medians[i] = median_of(slopes, count - 1)
    return median_of(medians, count)


cdef double median_intercept(
    const double* at, const double* value, idx count, double slope
) noexcept nogil:
    cdef double levels[<int>LARGEST_WINDOW]
    cdef idx i
    for i in range(count):
        levels[i] = value[i] - slope * at[i]
    return median_of(levels, count)


cdef void robust_regression(
    const Spec* spec, const double* at, double* residual, idx count, double* beta, double* z
) noexcept nogil:
    """Refine beta and its residuals by least squares with Cauchy's weights; put Z'Z after beta.

    `z` has room for count + 2 rows of the basis.
    """
    cdef idx i, j, m, _, t = 0, n = spec.n
    cdef double sizes[<int>LARGEST_WINDOW]
    cdef double scale, w, change
    cdef double* now = z + count * n
    cdef vec* M = spec.work
    cdef vec* b = M + n * n
    for j in range(n):
        now[j] = spec.z[n + j]
    for i in range(count):
        while t < at[i]:
            for j in range(n):
                now[n + j] = 0
                for m in range(n):
                    now[n + j] += spec.shift[j * n + m] * now[m]
            for j in range(n):
                now[j] = now[n + j]
            t += 1
        for j in range(n):
            z[i * n + j] = now[j]
    memset(beta + n, 0, n * n * sizeof(double))
    for i in range(count):
        for j in range(n):
            for m in range(n):
                beta[n + j * n + m] += z[i * n + j] * z[i * n + m]
    for _ in range(12):
        for i in range(count):
            sizes[i] = fabs(residual[i])
        scale = 2.4 * deviation_from(sizes, count) + TINY
        fill(M, n * (n + 1), 0)
        for i in range(count):
            w = residual[i] / scale
            w = 1 / (1 + w * w)
            for j in range(n):
                b[j] += w * residual[i] * z[i * n + j]
                for m in range(j + 1):
                    M[j * n + m] += w * z[i * n + j] * z[i * n + m]
        solve_in_place(M, b, n)
        for j in range(n):
            change = lanes_of(b + j)[0]
            beta[j] += change
            for i in range(count):
                residual[i] -= change * z[i * n + j]


cdef double start_curve(
    const Spec* spec, const Series* y, double* beta, double* room
) noexcept nogil:
    """The coefficients one step before y's first value. Returns the scale."""
    cdef double at[<int>LARGEST_WINDOW]
    cdef double value[<int>LARGEST_WINDOW]
    cdef double level = 0, slope = 0
    cdef idx i, t = 0, count = 0
    while count < spec.window and t < y.steps:
        at[count], value[count] = t + 1, value_at(y, t)
        count += value[count] == value[count]
        t += 1
    memset(beta, 0, spec.n * sizeof(double))
    if spec.medians > 1:
        slope = beta[1] = repeated_median(at, value, min(count, <idx>LINE_VALUES))
    if spec.medians > 0:
        level = beta[0] = median_intercept(at, value, count, slope)
    for i in range(count):
        value[i] -= level + slope * at[i]
    if spec.n > spec.medians:
        robust_regression(spec, at, value, count, beta, room)
    for i in range(count):
        value[i] = fabs(value[i])
    return deviation_from(value, count) * sqrt(<double>count / max(count - spec.n, 1))


cdef struct Parts:
    # value = trend + season + residual, over the steps that a seasonal start is taken from
    idx steps, period
    double* value
    double* trend
    double* season
    double* room


cdef void median_trend(Parts* d) noexcept nogil:
    """Join the medians of blocks of whole periods by straight lines."""
    cdef idx t, count, block, done = 0, knots = 0
    cdef idx length = min(d.period * ((7 + d.period) // d.period), d.steps)
    cdef double centre, height, slope = 0, last_centre = 0, last_height = 0
    for block in range(d.steps // length):
        count, centre = 0, 0
        for t in range(block * length, (block + 1) * length):
            if d.value[t] == d.value[t]:
                d.room[count] = d.value[t] - d.season[t % d.period]
                count, centre = count + 1, centre + t
        if count == 0:
            continue
        centre, height = centre / count, median_of(d.room, count)
        if knots:
            slope = (height - last_height) / (centre - last_centre)
            while done < centre:
                d.trend[done] = height + slope * (done - centre)
                done += 1
        last_centre, last_height, knots = centre, height, knots + 1
    for t in range(done, d.steps):
        d.trend[t] = last_height + slope * (t - last_centre)


cdef void median_season(Parts* d) noexcept nogil:
    cdef idx phase, t, count
    for phase in range(d.period):
        count, t = 0, phase
        while t < d.steps:
            d.room[count] = d.value[t] - d.trend[t]
            count += d.value[t] == d.value[t]
            t += d.period
        # A zero breaks the tie of an even count: the mean of two would follow an outlier.
        d.room[count] = 0
        d.season[phase] = median_of(d.room, count | 1)


cdef double residual_scale(Parts* d) noexcept nogil:
    cdef idx t, count = 0
    for t in range(d.steps):
        d.room[count] = fabs(d.value[t] - d.trend[t] - d.season[t % d.period])
        count += d.value[t] == d.value[t]
    # A season fitted by medians leaves one residual of 0 in each phase, which says nothing.
    cdef idx zeros = min(d.period, count // 2)
    select_rank(d.room, count, zeros)
    return deviation_from(d.room + zeros, count - zeros)


cdef inline double cleaned_residual(const Parts* d, idx t, double bound) noexcept nogil:
    """The residual, falling back to 0 between one bound and two; 0 in a gap."""
    cdef double r = d.value[t] - d.trend[t] - d.season[t % d.period]
    if fabs(r) <= bound:
        return r
    if fabs(r) < 2 * bound:
        return (2 * bound if r > 0 else -2 * bound) - r
    return 0


cdef void refine_parts(Parts* d, double bound) noexcept nogil:
    """A classical decomposition of the cleaned values: a centred moving average, then means."""
    cdef idx t, phase, count, m = d.period, half = d.period // 2
    cdef double total = 0
    for t in range(d.steps):
        d.room[t] = d.trend[t] + d.season[t % m] + cleaned_residual(d, t, bound)
    for t in range(2 * half):
        total += d.room[t]
    for t in range(half, d.steps - half):
        total += d.room[t + half]
        d.trend[t] = (total - (0 if m % 2 else 0.5 * (d.room[t - half] + d.room[t + half]))) / m
        total -= d.room[t - half]
    cdef idx last = d.steps - half - 1
    cdef idx reach = min(m, last - half)
    for t in range(1, half + 1):
        d.trend[half - t] = d.trend[half] - t * (d.trend[half + reach] - d.trend[half]) / reach
        d.trend[last + t] = d.trend[last] + t * (d.trend[last] - d.trend[last - reach]) / reach
    for phase in range(m):
        total, count, t = 0, 0, phase
        while t < d.steps:
            if d.value[t] == d.value[t]:
                total, count = total + d.room[t] - d.trend[t], count + 1
            t += m
        d.season[phase] = total / max(count, 1)


cdef double find_season(Parts* d, idx count) noexcept nogil:
    """Fill in trend and season, given `count` observed values. Returns the residuals' scale."""
    cdef idx i, _
    cdef double scale, mean = 0, power = 0
    for _ in range(2):
        median_trend(d)
        median_season(d)
    for _ in range(3):
        scale = residual_scale(d)
        refine_parts(d, BOUND * scale)
    # Shrink the season by the share of it that noise alone would produce (James and Stein).
    for i in range(d.period):
        mean += d.season[i] / d.period
    for i in range(d.period):
        power += ((d.season[i] - mean) / (scale + TINY)) ** 2 * count / d.period
    cdef double share = 1 - (d.period - 1) / power if power > d.period - 1 else 0
    for i in range(d.period):
        d.season[i] = share * (d.season[i] - mean)
    return scale


cdef double start_line(
    const double* at, const double* value, idx count, double* x, double* room
) noexcept nogil:
    """x <- the level at time 0 and the drift over all the points. Returns the scale."""
    cdef idx i, half = count // 2
    for i in range(half):
        room[i] = (value[i + half] - value[i]) / (at[i + half] - at[i])
    x[1] = median_of(room, half) if count > LINE_VALUES else repeated_median(at, value, count)
    count = min(count, 25)
    x[0] = median_intercept(at, value, count, x[1])
    # Residuals overstate the errors of a wandering level, and differences those of a steady one.
    for i in range(count):
        room[i] = fabs(value[i] - x[0] - x[1] * at[i])
    cdef double around = deviation_from(room, count) * sqrt(<double>count / max(count - 2, 1))
    for i in range(count - 1):
        room[i] = fabs(value[i + 1] - value[i] - x[1] * (at[i + 1] - at[i]))
    cdef double between = deviation_from(room, count - 1)
    # The first five values know the level best, unless most of them are outliers.
    cdef double near = median_intercept(at, value, min(count, 5), x[1])
    if fabs(near - x[0]) <= 10 * around:
        x[0] = near
    return min(around, between)


cdef double start_seasonal(
    const Spec* spec, const Series* y, bint product, double* x, double* room
) noexcept nogil:
    """Level, slope and season one step before y's first value. Returns the scale.

    `room` holds 3 (y.steps + 1) values.
    """
    cdef Parts d
    cdef idx i, t = 0, count = 0
    cdef double mean = 0
    d.period, d.season = spec.period, x + 2
    d.value, d.trend, d.room = room, room + y.steps, room + 2 * y.steps
    while count < spec.window and t < y.steps:
        d.value[t] = log(value_at(y, t)) if product else value_at(y, t)
        count += d.value[t] == d.value[t]
        t += 1
    d.steps = t
    memset(d.season, 0, d.period * sizeof(double))
    if d.period > 1:
        find_season(&d, count)
    if product:
        for i in range(d.period):
            d.season[i] = exp(d.season[i])
            mean += d.season[i] / d.period
        for i in range(d.period):
            d.season[i] /= mean

    # From here on the observed values, without their season, and their times.
    cdef double* value = d.value
    cdef double* at = d.trend
    count = 0
    for t in range(d.steps):
        at[count], value[count] = t + 1, value_at(y, t)
        if product:
            value[count] /= d.season[t % d.period]
        else:
            value[count] -= d.season[t % d.period]
        count += value[count] == value[count]
    cdef double scale = start_line(at, value, count, x, d.room)
    if product and x[0] <= 0:
        x[0], x[1] = median_intercept(at, value, min(count, <idx>LINE_VALUES), 0), 0
    return scale
