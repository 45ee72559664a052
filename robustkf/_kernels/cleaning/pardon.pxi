# Needs api/call.pxi, cleaning/series.pxi, select.pxi.
#
# Why a value far from its neighbours may be real: it recurs, is part of a ramp or jump, or lasts.

cdef enum:
    CYCLES = 3  # that are asked on each side


cdef double echo_at(const double* e, idx length, idx t, double period) noexcept nogil:
    """What most of the nearest cycles, or all of those on one side, have of this residual."""
    cdef double[2 * <int>CYCLES] heard
    cdef double[2] by_side
    cdef idx k, u, count = 0, slack = period > 24  # A long season's peak may move by a step.
    cdef double size, sign = 1 if e[t] > 0 else -1
    by_side[0] = by_side[1] = INFINITY
    for k in range(2, 2 + 4 * CYCLES):
        u = t + <idx>rint((k // 2) * period) * (1 if k % 2 else -1)
        size = sign * e[u] if 0 <= u < length else NAN
        if not isnan(size) and count < 2 * CYCLES:
            if slack and 0 < u < length - 1:
                size = sign * e[u - 1] if sign * e[u - 1] > size else size
                size = sign * e[u + 1] if sign * e[u + 1] > size else size
            heard[count], count = size, count + 1
        if k // 2 <= CYCLES:
            by_side[k % 2] = 0 if isnan(size) else min(by_side[k % 2], size)
    if not count:
        return 0
    return max(select_rank(heard, count, (count - 1) // 2), max(by_side[0], by_side[1]))


cdef double spread_at(const double* e, idx length, idx t, double period) noexcept nogil:
    """The deviation of this phase in the other cycles, less what chance could add to it."""
    cdef double[8 * <int>CYCLES] size
    cdef idx k, u, count = 0
    for k in range(2, 2 + 16 * CYCLES):
        u = t + <idx>rint((k // 2) * period) * (1 if k % 2 else -1)
        if 0 <= u < length and not isnan(e[u]) and count < 8 * CYCLES:
            size[count], count = fabs(e[u]), count + 1
    if count < 3:
        return 0
    return 1.4826 * select_rank(size, count, (count - 1) // 2) * (1 - 0.8 / sqrt(count))


cdef void echo(Series* s) noexcept nogil:
    """The deviation that the phase of each `accused` value is owed. A period of 0 is none."""
    cdef const double* residual = values(s, "residual")
    cdef const char* accused = marks(s, "accused")
    cdef double* out = values(s, "echo")
    cdef double period = own(s, "period")[0]
    cdef idx t
    for t in range(s.length if period else 0):
        if accused[t]:
            out[t] = number(s.call, "recurs") * echo_at(residual, s.length, t, period)
            out[t] = max(out[t], spread_at(residual, s.length, t, period))


cdef void pardon_ramps(
    Series* s, const double* y, const char* accused, char* pardoned, idx way
) noexcept nogil:
    """An outlier comes and goes at once. A value that carries on a clear rise or fall is none."""
    cdef idx k, t
    cdef double move, last = NAN, step = 0
    cdef double steeper = number(s.call, "steeper"), noise = own(s, "noise")[0]
    for k in range(s.length):
        t = k if way > 0 else s.length - 1 - k
        if isnan(y[t]):
            continue
        move = y[t] - last
        if accused[t]:
            if not (move * step > 0 and (move / steeper) ** 2 <= step * step - noise * noise):
                step = 0
                continue
            pardoned[t] = True
        step, last = move, y[t]


cdef void pardon_runs(
    Series* s, const double* residual, const char* accused, char* pardoned
) noexcept nogil:
    """A run on one side that outlasts `patience` is real, unless outliers are common enough."""
    cdef idx t, end, run, count = 0, patience = <idx>number(s.call, "patience")
    for t in range(s.length):
        if accused[t] and not (t and accused[t - 1]):
            count += 1
    t = 0
    while t < s.length:
        end, run = t, 0
        while accused[t] and end < s.length and (
            isnan(residual[end]) or (accused[end] and residual[end] * residual[t] > 0)
        ):
            end, run = end + 1, run + accused[end]
        if run >= patience and s.length * pow(<double>count / s.length, run) < 0.003:
            memcpy(pardoned + t, accused + t, end - t)
        t = max(end, t + 1)


cdef void climb_tail(
    Series* s, const double* y, const char* accused, char* pardoned, idx foot, idx beyond
) noexcept nogil:
    """Heights count from the value beyond the run. Each may be `steeper` times the one before."""
    cdef idx way = 1 if beyond > foot else -1, t = foot + way
    cdef double noise = own(s, "noise")[0], steeper = number(s.call, "steeper")
    cdef double base = y[beyond], height = y[foot] - base
    cdef double reach = height * height - number(s.call, "tail") * noise**2 * (beyond - foot) * way
    if accused[t] and accused[t + way] and (y[t + way] - base) / (y[t] - base) > 1.5:
        height, reach = y[t] - base, max(reach, 2 * noise**2)  # A quick tail is lost in the noise.
    while t != beyond and reach > 0:
        if accused[t]:
            if (y[t] - base) * height < 0 or ((y[t] - base) / steeper) ** 2 > reach:
                return
            pardoned[t], reach = True, max(reach, (y[t] - base) ** 2)
        t += way


cdef void pardon_tails(
    Series* s, const double* y, const char* accused, char* pardoned
) noexcept nogil:
    """After an outlier the series is back. If clearly not, the run leads to a tail or a jump."""
    cdef idx t, last = -1, count = 0
    for t in range(s.length):
        count += accused[t]
        if not accused[t] and not isnan(y[t]):
            if count and last >= 0:
                climb_tail(s, y, accused, pardoned, last, t)
                climb_tail(s, y, accused, pardoned, t, last)
            last, count = t, 0


cdef double real_leap(const double* y, const char* accused, idx length) noexcept nogil:
    """The third largest step between values that nobody doubts."""
    cdef idx t
    cdef double step, first = 0, second = 0, third = 0
    for t in range(1, length):
        step = fabs(y[t] - y[t - 1])
        if step > third and not (accused[t] or accused[t - 1]):
            third = min(second, step)
            second = min(first, max(second, step))
            first = max(first, step)
    return third


cdef void pardon_beside_gaps(
    Series* s, const double* y, const char* accused, char* pardoned, idx way, double leap
) noexcept nogil:
    """A run that ends in a gap may have lasted, if it began as the series' real leaps do."""
    cdef idx k, t, u, last = -1
    for k in range(s.length - 2):
        t = k if way > 0 else s.length - 1 - k
        if not accused[t]:
            last = -1 if isnan(y[t]) else t
        elif last >= 0 and isnan(y[t + way]) and isnan(y[t + 2 * way]):
            for u in range(min(last + way, t), max(last + way, t) + 1):
                pardoned[u] |= fabs(y[u] - y[last]) <= number(s.call, "leap") * leap


cdef void pardon(Series* s) noexcept nogil:
    cdef const double* y = values(s, "y")
    cdef const char* accused = marks(s, "accused")
    cdef char* pardoned = marks(s, "pardoned")
    cdef double leap = real_leap(y, accused, s.length)
    cdef idx way
    for way in range(-1, 2, 2):
        pardon_ramps(s, y, accused, pardoned, way)
        pardon_beside_gaps(s, y, accused, pardoned, way, leap)
    pardon_tails(s, y, accused, pardoned)
    pardon_runs(s, values(s, "residual"), accused, pardoned)
