# Needs api/call.pxi, api/export.pxi.
#
# One series of a call, and its arguments by name. An array is (series, 1, length) or has one
# number a series. NaN is a gap.

from libc.math cimport ceil, floor, isnan, log10, rint

cdef struct Series:
    Call* call
    idx index, length
    double* room  # as many rows of scratch as the step asked for, and a little more

cdef struct Step:
    void (*run)(Series*) noexcept nogil
    idx rows

cdef struct Side:
    # The sorted values, read from one end and turned so that they rise from it.
    const double* end
    idx way, count

cdef Step[32] STEPS


cdef int add_step(str name, void (*run)(Series*) noexcept nogil, idx rows) except -1:
    cdef Step* step = &STEPS[len(KERNELS)]
    step.run, step.rows = run, max(rows, 1)
    return export(name, step)


cdef void* cells(Series* s, const char* name, idx width, char kind) noexcept nogil:
    """This series' row of an argument. One that does not fit fails the call, and reads scratch."""
    cdef const Array* a = output_array(s.call, name, width)
    if not given(a):
        a = input_array(s.call, name, width)
    if s.call.failure.ending != FINE or a.kind != kind or a.item != (8 if kind == b"d" else 1):
        misfit(s.call, name)
        return memset(s.room, 0, (s.length + 64) * sizeof(double))
    return a.data + s.index * a.series


cdef inline double* values(Series* s, const char* name) noexcept nogil:
    return <double*>cells(s, name, s.length, b"d")


cdef inline char* marks(Series* s, const char* name) noexcept nogil:
    return <char*>cells(s, name, s.length, b"?")


cdef inline double* own(Series* s, const char* name) noexcept nogil:
    """The series' one number."""
    return <double*>cells(s, name, 1, b"d")


cdef inline double* scratch(Series* s, idx row) noexcept nogil:
    return s.room + row * s.length


cdef idx gather(const double* y, idx length, double* packed) noexcept nogil:
    """Copy the values without the gaps; return their number."""
    cdef idx t, count = 0
    for t in range(length):
        packed[count] = y[t]
        count += not isnan(y[t])
    return count


cdef void scatter(const double* packed, const double* y, idx length, double* out) noexcept nogil:
    """The reverse of `gather`."""
    cdef idx t, count = 0
    for t in range(length):
        out[t] = NAN if isnan(y[t]) else packed[count]
        count += not isnan(y[t])


cdef idx run_end(const double* ordered, idx first, idx count) noexcept nogil:
    """The end of the equal values that start at `first`."""
    cdef idx end = first + 1
    while end < count and ordered[end] == ordered[first]:
        end += 1
    return end


cdef inline double ranked(Side side, idx rank) noexcept nogil:
    return side.way * side.end[side.way * rank]


cdef idx before_gaps(const double* ordered, idx length) noexcept nogil:
    """The number of values in a sorted row, which ends with its gaps."""
    while length and isnan(ordered[length - 1]):
        length -= 1
    return length


cdef void draw_line(double* y, idx first, idx last) noexcept nogil:
    """Between two steps."""
    cdef idx t
    cdef double share
    for t in range(first + 1, last):
        share = <double>(t - first) / (last - first)
        y[t] = (1 - share) * y[first] + share * y[last]


cdef void bridge_gaps(double* y, idx length) noexcept nogil:
    """Straight lines across the gaps, and level ones at the ends."""
    cdef idx t, u, last = -1
    for t in range(length):
        if isnan(y[t]):
            continue
        if last < 0:
            for u in range(t):
                y[u] = y[t]
        elif t > last + 1:
            draw_line(y, last, t)
        last = t
    for t in range(last + 1, length if last >= 0 else 0):
        y[t] = y[last]


cdef void bridge(Series* s) noexcept nogil:
    bridge_gaps(values(s, "y"), s.length)
