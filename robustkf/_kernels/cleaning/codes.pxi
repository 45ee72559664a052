# Needs api/call.pxi, cleaning/series.pxi.
#
# Missing-value codes: one exact value that repeats, far from all the rest.

cdef enum:
    MOST_CODES = 3  # on each side


cdef bint looks_like_code(double value) noexcept nogil:
    """All nines, such as -99, 99.9 or 9999; or the end of an integer type, such as 32767."""
    cdef double size = fabs(value)
    if size in (32767, 32768, 65535, 2147483647.0, 2147483648.0, 4294967295.0):
        return True
    if size < 90 or value == 99:
        return False
    cdef double short = pow(10, ceil(log10(size))) - size
    return short > 0 and short < size / 50 and fabs(log10(short) - rint(log10(short))) < 0.01


cdef idx long_runs(const double* y, idx length, double value, double least) noexcept nogil:
    cdef idx t, run = 0, count = 0
    for t in range(length):
        run = run + 1 if y[t] == value else run if isnan(y[t]) else 0
        count += run == least and y[t] == value
    return count


cdef bint is_code(Series* s, const double* y, Side side, idx first, idx end) noexcept nogil:
    """Whether the equal values of these ranks are a code, given the values further in."""
    cdef idx rest = side.count - end, few = rest // 50
    cdef double code = ranked(side, first), value = side.way * code
    cdef double near = ranked(side, end + few), middle = ranked(side, end + rest // 2)
    cdef double far = ranked(side, side.count - 1 - few), gap = near - code
    cdef bint wrong_sign = side.way == 1 and code < 0 <= near
    cdef bint common = end - first >= number(s.call, "recurring") * side.count
    # Short runs are left to be flagged as outliers, unless they would pass for the series' nature.
    cdef idx runs = long_runs(y, s.length, value, number(s.call, "patience"))
    cdef bint varied = near < middle < far  # Two levels are a switch.
    if not (runs or (common and (wrong_sign or looks_like_code(value)))):
        return False
    if looks_like_code(value) or (varied and fabs(code) > 1000 * max(fabs(near), fabs(far))):
        return gap > max((0.5 if varied else 0.9) * fabs(code), middle - near)
    if not varied:
        return False
    if wrong_sign:
        return max(-code, gap / 12) > 0.25 * (middle - near)
    if code * near >= 0 and code * far >= 0:  # Zero, or the data's own sign, could well be real.
        if runs > (1 if common else 3) or 0 < fabs(code) < 4 * fabs(near):
            return False
        gap /= 3
    # One run at an end of the series is a change that lasts.
    if runs == (y[0] == value or y[s.length - 1] == value):
        return False
    return gap > number(s.call, "far") * (far - near) and end - first < rest


cdef void list_codes(Series* s, const double* y, Side side, double* codes) noexcept nogil:
    """Up to MOST_CODES. What repeats beyond a code is one too; lone outliers may lie there."""
    cdef idx end, first = 0, lone = 0, count = 0, found = 0
    cdef double value
    while lone <= side.count // 20 and count < MOST_CODES:
        end = first + 1
        while end < side.count and ranked(side, end) == ranked(side, first):
            end += 1
        if end + 3 > side.count:
            break
        value = side.way * ranked(side, first)
        if end - first < number(s.call, "patience"):
            lone += end - first
        else:
            codes[count], count = value, count + 1
            found = count if is_code(s, y, side, first, end) else found
        first = end
    for count in range(found, MOST_CODES):
        codes[count] = NAN


cdef void find_codes(Series* s) noexcept nogil:
    """The `codes` below the data and then those above; NaN in the places left over."""
    cdef const double* y = values(s, "y")
    cdef const double* ordered = values(s, "ordered")
    cdef double* codes = <double*>cells(s, "codes", 2 * MOST_CODES, b"d")
    cdef idx count = before_gaps(ordered, s.length)
    list_codes(s, y, Side(ordered, 1, count), codes)
    list_codes(s, y, Side(ordered + count - 1, -1, count), codes + <int>MOST_CODES)
