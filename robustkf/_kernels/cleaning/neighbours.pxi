# Needs api/call.pxi, cleaning/series.pxi, select.pxi.
#
# What a value's neighbours say without any model. Gaps are closed up.

cdef inline double middle_of_nine(const double* a, idx stride) noexcept nogil:
    """Sort three triples. The median is among the top low, the middle middle and the low top."""
    cdef double[3] middle
    cdef double x, y, z, low = -INFINITY, top = INFINITY
    cdef idx i
    for i in range(3):
        x, y, z = a[3 * i * stride], a[(3 * i + 1) * stride], a[(3 * i + 2) * stride]
        low, top = max(low, min(x, min(y, z))), min(top, max(x, max(y, z)))
        middle[i] = middle_of_three(x, y, z)
    return middle_of_three(low, middle_of_three(middle[0], middle[1], middle[2]), top)


cdef double middle_of_few(const double* a, idx count) noexcept nogil:
    """At most 9."""
    cdef double[9] held
    memcpy(held, a, count * sizeof(double))
    return 0.5 * (select_rank(held, count, count // 2) + select_rank(held, count, (count - 1) // 2))


cdef void running_median(Series* s) noexcept nogil:
    """Of 9 values, which passes over a run of 4 and keeps a step sharp; of 7 at the ends."""
    cdef const double* y = values(s, "y")
    cdef double* packed = scratch(s, 0)
    cdef double* median = scratch(s, 1)
    cdef idx i, count = gather(y, s.length, packed)
    if count < 10:
        for i in range(count):
            median[i] = middle_of_few(packed, count)
    else:
        for i in range(4):
            median[i] = middle_of_few(packed, 7)
            median[count - 1 - i] = middle_of_few(packed + count - 7, 7)
        for i in range(4, count - 4):
            median[i] = middle_of_nine(packed + i - 4, 1)
    scatter(median, y, s.length, values(s, "median"))


cdef void drift(Series* s) noexcept nogil:
    """The running sum of the local slope: a median of nine changes over four steps each."""
    cdef const double* y = values(s, "y")
    cdef double* packed = scratch(s, 0)
    cdef double* change = scratch(s, 1)
    cdef double* total = scratch(s, 2)
    cdef idx i, count = gather(y, s.length, packed), stride = 2 if count > 20 else 1
    cdef idx span = 8 * stride + 4
    memset(total, 0, s.length * sizeof(double))
    if count > span:
        for i in range(count - 4):
            change[i] = packed[i + 4] - packed[i]
        for i in range(1, count):
            total[i] = middle_of_nine(change + min(max(i - span // 2, 0), count - 1 - span), stride)
            total[i] = total[i - 1] + 0.25 * total[i]
    scatter(total, y, s.length, values(s, "drift"))


cdef double usual_change(const double* y, idx length, idx lag) noexcept nogil:
    """The median size of a change over this many steps, from a sample."""
    cdef double[31] size
    cdef idx i, t, count = 0
    for i in range(31):
        t = i * (length - 1 - lag) // 30
        size[count] = fabs(y[t + lag] - y[t])
        count += not isnan(size[count])
    return select_rank(size, count, count // 2) if count else 0


cdef void step_sizes(Series* s) noexcept nogil:
    """The `median` size of a change, and their `root` mean square with the largest capped."""
    cdef double* size = s.room
    cdef idx i, count = gather(values(s, "y"), s.length, size) - 1
    cdef double cap, total = 0
    if count < 1:
        return
    for i in range(count):
        size[i] = fabs(size[i + 1] - size[i])
    cdef idx largest = min(1 + count // 10, 4) + <idx>(number(s.call, "capped") * count)
    cap = select_rank(size, count, max(count - 1 - largest, 0))
    for i in range(count):
        total += min(size[i], cap) * min(size[i], cap)
    own(s, "root")[0] = sqrt(total / count)
    own(s, "median")[0] = select_rank(size, count, count // 2)
