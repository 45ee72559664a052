# Needs common.pxi, dynamics/program.pxi, simd/elementary.pxi.
#
# From a sensor's reading to the value that a rule sees, y - d; and checks of what the program gave.

cdef mask no_covariance(const Function* g, const vec* readings, vec* L) noexcept nogil:
    """The lanes where a traced noise is not symmetric and positive semidefinite, but for rounding.

    With `readings`, only among the sensors that have one. L is room for its factor.
    """
    cdef idx i, j, c, size = g.size
    cdef const vec* C = g.noise
    cdef vec rest, bound
    cdef mask both, fine = ~no_lane()
    for i in range(size):
        for j in range(0 if g.correlated else i, i + 1):
            both = ~no_lane() if readings == NULL else present(readings[i] + readings[j])
            rest = only(both, C[i * size + j] * (1 + 1e-8 * (i == j)))
            if g.correlated:
                rest -= dot(L + i * size, L + j * size, j) if j else splat(0)
                L[i * size + j] = vsqrt(rest) if i == j else only(
                    ~equal(rest, splat(0)), rest / L[j * size + j]
                )
                bound = 1e-8 * vsqrt(C[i * size + i] * C[j * size + j])
                fine = fine & (~both | at_most(vabs(C[i * size + j] - C[j * size + i]), bound))
            if i == j:
                fine = fine & at_most(splat(0), rest)
    return ~fine


cdef void blank_sensor(Machine* machine, vec* R, idx j) noexcept nogil:
    """Make a sensor's slopes and noise finite, since a missing value is multiplied by 0."""
    cdef idx i, n = machine.n, m = machine.observation.size
    cdef vec* row = machine.observation.slope + j * n
    for i in range(n):
        row[i] = only(is_finite(row[i]), row[i])
    for i in range(m):
        R[i * m + j] = R[j * m + i] = only(is_finite(R[j * m + i]), R[j * m + i])
    R[j * m + j] = vabs(R[j * m + j])
    machine.overwritten = True


cdef inline mask take_offsets(
    Machine* machine, const Matrix* H, vec* R, const vec* x, const vec* readings, vec* y, vec* d
) noexcept nogil:
    """After `evaluate` at x: set d, with the whole turns of each angle, and y <- readings - d.

    Returns the lanes where a sensor has a reading, but its function or its noise has no value.
    """
    cdef const Function* h = &machine.observation
    cdef idx j, k = 0, m = h.size
    cdef vec expected, miss
    cdef mask sound, failed = no_lane()
    for j in range(m):
        expected = row_dot(row_of(H, j, any_shape(machine.n, m)), x)
        if k < h.rows.count and h.rows.items[k] == j:
            d[j], k = h.value[j] - expected, k + 1
        else:
            d[j] = h.offset[j]
        expected += d[j]
        if h.periods[j]:
            miss = only(present(readings[j]), readings[j] - expected)
            d[j] += miss - wrapped(miss, h.periods[j])
        sound = is_finite(expected + R[j * m + j]) & at_most(splat(0), R[j * m + j])
        if not all_lanes(sound):
            failed = failed | (present(readings[j]) & ~sound)
            d[j] = where(is_finite(expected), d[j], splat(NAN))
            blank_sensor(machine, R, j)
        y[j] = readings[j] - d[j]
    return failed
