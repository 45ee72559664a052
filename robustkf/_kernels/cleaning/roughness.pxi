# Needs api/call.pxi, cleaning/series.pxi, simd/lanes.pxi.
#
# How rough a series is around each value, from standardised residuals z.
#
# A hidden Markov chain moves among SIZES sizes, each twice the last. A value either has the size
# of its stretch or is an outlier with a large size of its own. So large residuals that cluster make
# a rough stretch, and scattered ones do not, however many there are. A step of EM learns how common
# each size is, for stretches and for outliers.

cdef enum:
    SIZES = 8
    SIZE_VECTORS = SIZES // LANES
    USUAL_SIZE = 1  # the one that is 1
    FIRST_WILD_SIZE = 3
    MOMENT_ROWS = 2 * SIZES + 2

cdef union BySize:
    vec[<int>SIZE_VECTORS] lanes
    double[<int>SIZES] at

cdef struct Chain:
    BySize stretch, wild  # the shares of the sizes; `wild` and `sound` sum to 1
    double sound, switch

cdef struct Moment:
    BySize density, predicted
    double outlying  # the density as an outlier, times their share
    double inverse  # of the value's whole density


cdef inline double weighted_sum(const BySize* a, const BySize* b) noexcept nogil:
    cdef idx k
    cdef vec product = a.lanes[0] * b.lanes[0]
    for k in range(1, SIZE_VECTORS):
        product += a.lanes[k] * b.lanes[k]
    cdef double total = lanes_of(&product)[0]
    for k in range(1, LANES):
        total += lanes_of(&product)[k]
    return total


cdef void densities(const double* z, idx length, Moment* moments) noexcept nogil:
    """Student's with 7 degrees of freedom. A run of like outliers counts once."""
    cdef BySize inverse
    cdef idx t, k
    cdef vec u
    cdef double last = 0
    for k in range(SIZES):
        inverse.at[k] = pow(2, <int>USUAL_SIZE - k)
    for t in range(length):
        if isnan(z[t]) or (fabs(z[t]) > 4 and fabs(z[t] - last) < 0.5 * fabs(z[t])):
            fill(moments[t].density.lanes, SIZE_VECTORS, 1)
        else:
            for k in range(SIZE_VECTORS):
                u = splat(min(fabs(z[t]), 1e4)) * inverse.lanes[k]
                u = splat(7) / (7.0 + u * u)
                moments[t].density.lanes[k] = (u * u) * (u * u) * inverse.lanes[k]
        last = last if isnan(z[t]) else z[t]


cdef void filter_sizes(const Chain* chain, Moment* moments, idx length) noexcept nogil:
    cdef BySize belief = chain.stretch
    cdef Moment* now
    cdef idx t, k
    cdef double stay
    for t in range(length):
        now = moments + t
        now.predicted, now.outlying = belief, weighted_sum(&chain.wild, &now.density)
        now.inverse = 1 / (chain.sound * weighted_sum(&belief, &now.density) + now.outlying)
        stay = (1 - chain.switch) * now.inverse
        for k in range(SIZE_VECTORS):
            belief.lanes[k] *= chain.sound * now.density.lanes[k] + now.outlying
            belief.lanes[k] = stay * belief.lanes[k] + chain.switch * chain.stretch.lanes[k]


cdef inline void step_back(
    const Chain* chain, const Moment* now, BySize* later, BySize* belief
) noexcept nogil:
    """`later`, the likelihood of what follows, takes in this value. `belief` is given all."""
    cdef idx k
    for k in range(SIZE_VECTORS):
        later.lanes[k] *= now.inverse * (chain.sound * now.density.lanes[k] + now.outlying)
        belief.lanes[k] = now.predicted.lanes[k] * later.lanes[k]
    cdef double redrawn = chain.switch * weighted_sum(&chain.stretch, later)
    for k in range(SIZE_VECTORS):
        later.lanes[k] = (1 - chain.switch) * later.lanes[k] + redrawn


cdef void learn_shares(Chain* chain, const Moment* moments, idx length) noexcept nogil:
    """A step of EM. No size is ever ruled out."""
    cdef BySize later, belief, stretch, wild
    cdef idx t, k
    cdef double outlying, total = 0
    for k in range(SIZES):
        later.at[k], stretch.at[k], wild.at[k] = 1, 0, 0
    for t in range(length - 1, -1, -1):
        outlying = moments[t].inverse * weighted_sum(&moments[t].predicted, &later)
        step_back(chain, moments + t, &later, &belief)
        for k in range(SIZE_VECTORS):
            stretch.lanes[k] += belief.lanes[k]
            wild.lanes[k] += outlying * moments[t].density.lanes[k]
    for k in range(SIZES):
        chain.stretch.at[k] = 0.98 * stretch.at[k] / length + 0.02 / <int>SIZES
        if k >= FIRST_WILD_SIZE:
            chain.wild.at[k] = 0.002 + chain.wild.at[k] * wild.at[k] / length
            total += chain.wild.at[k]
    chain.sound = 1 - min(total, 0.3)  # More would be no outliers.
    for k in range(SIZES):
        chain.wild.at[k] *= (1 - chain.sound) / total


cdef void roughness(Series* s) noexcept nogil:
    """`log_size` gets the expected log2 of each stretch's size."""
    cdef Moment* moments = <Moment*>s.room
    cdef double* out = values(s, "log_size")
    cdef Chain chain
    cdef BySize later, belief, logs
    cdef idx t, k
    chain.switch, chain.sound = number(s.call, "switch"), 1
    for k in range(SIZES):
        chain.stretch.at[k] = 0.5 if k == USUAL_SIZE else 0.5 / (<int>SIZES - 1)
        chain.wild.at[k] = number(s.call, "wild") * (k >= FIRST_WILD_SIZE)
        chain.sound -= chain.wild.at[k]
        later.at[k], logs.at[k] = 1, k - <int>USUAL_SIZE
    densities(values(s, "z"), s.length, moments)
    filter_sizes(&chain, moments, s.length)
    learn_shares(&chain, moments, s.length)
    filter_sizes(&chain, moments, s.length)
    for t in range(s.length - 1, -1, -1):
        step_back(&chain, moments + t, &later, &belief)
        out[t] = weighted_sum(&belief, &logs)
