# Needs api/call.pxi, cleaning/neighbours.pxi, cleaning/series.pxi.
#
# The signal inside gaps, where a model is least to be trusted.

cdef struct Gaps:
    const double* y
    const double* deviation  # of a value about the signal
    const double* spread  # of the signal itself
    double* signal
    idx length
    double straight, least_lean


cdef double crookedness(const Gaps* G, idx edge, idx reach) noexcept nogil:
    """A straight line's mean error over `reach` steps from a gap's edge; infinite if unknown."""
    cdef idx t, way = 1 if reach > 0 else -1, far = min(max(edge + reach, 0), G.length - 1)
    cdef idx count = 0
    cdef double total = 0, error
    while isnan(G.y[far]):
        far -= way
    for t in range(min(edge, far) + 1, max(edge, far)):
        error = G.y[t] - G.y[edge] - (G.y[far] - G.y[edge]) * (t - edge) / (far - edge)
        if not isnan(error):
            total, count = total + fabs(error), count + 1
    return total / count if 2 * count >= way * reach else INFINITY


cdef void straighten(Gaps* G, idx before, idx after) noexcept nogil:
    """Where a line would do better beside the gap than the model expects to, lean toward it."""
    cdef idx t, reach = max(after - before, 8)
    cdef double line, most, expected = 0
    for t in range(before + 1, after):
        expected += G.deviation[t] / (after - before - 1)
    cdef double crooked = min(crookedness(G, before, -reach), crookedness(G, after, reach))
    cdef double lean = max(G.least_lean, 1 - crooked / (G.straight * expected))
    for t in range(before + 1, after if lean > 0 else 0):
        line = G.y[before] + (G.y[after] - G.y[before]) * (t - before) / (after - before)
        most = min(G.deviation[t], 2 * G.spread[t])
        G.signal[t] += lean * min(max(line - G.signal[t], -most), most)


cdef void straighten_gaps(Series* s) noexcept nogil:
    cdef Gaps G
    cdef idx t, before = -1
    G.y, G.signal, G.deviation = values(s, "y"), values(s, "signal"), values(s, "deviation")
    G.length, G.straight = s.length, number(s.call, "straight")
    G.spread, G.least_lean = values(s, "spread"), number(s.call, "lean")
    for t in range(G.length):
        if not isnan(G.y[t]):
            if 0 <= before < t - 1:
                straighten(&G, before, t)
            before = t


cdef void confine_gap(double* signal, idx before, idx after, double slack) noexcept nogil:
    cdef idx t
    cdef double low = min(signal[before], signal[after]), high = max(signal[before], signal[after])
    for t in range(before + 1, after):
        signal[t] = min(max(signal[t], low - slack), high + slack)


cdef void tame_gaps(Series* s) noexcept nogil:
    """In a long gap the signal ramps if it jumped, and else bulges no more than it does elsewhere.

    A slope stops `reach` steps past either end of the data.
    """
    cdef const char* seen = marks(s, "seen")
    cdef const char* cuts = marks(s, "cuts")
    cdef double* signal = values(s, "signal")
    cdef idx t, first = -1, last = -1, patience = <idx>number(s.call, "patience")
    cdef idx reach = <idx>own(s, "reach")[0]
    cdef bint jumped = False
    cdef double usual
    for t in range(s.length):
        jumped = jumped or cuts[t]
        if not seen[t]:
            continue
        if 0 <= last < t - patience and jumped:
            draw_line(signal, last, t)
        elif 0 <= last < t - patience:
            usual = usual_change(signal, s.length, (t - last) // 2)
            confine_gap(signal, last, t, number(s.call, "bulge") * usual)
        first, last, jumped = (t if first < 0 else first), t, False
    for t in range(first - reach):
        signal[t] = signal[first - reach]
    for t in range(last + reach + 1, s.length):
        signal[t] = signal[last + reach]
