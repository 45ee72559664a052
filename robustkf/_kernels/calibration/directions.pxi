# Needs no other file.
#
# Expectations of clipped normal vectors, and rLS's bound.
#
# Z = u L v with v uniform on the sphere in k dimensions and u^2 ~ chi-square(k). The part in u
# is closed form. The part in v is a weighted sum over directions: one for k = 1, Romberg's
# rule around the circle for k = 2, and the caller's Monte Carlo points above that.

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport cos, lgamma, sin

cdef enum:
    FIRST_LEVEL = 5  # Romberg's rule starts with 2^this intervals...
    LAST_LEVEL = 12  # ...and doubles them until the answer stands still
    ROMBERG_ROOM = 3 * ((1 << LAST_LEVEL) + 1)  # two coordinates and a weight for each node

cdef struct Directions:
    idx k, count
    const double* v
    double* weight  # NULL: all equal
    double mean_length  # E u


cdef inline void heed_ctrl_c(idx k) except *:
    """For loops of about k^2 operations a turn. Small ones are not worth the call."""
    if k > 16:
        PyErr_CheckSignals()


cdef inline void radial_tails(const Directions* D, double c, double* tails) noexcept nogil:
    """tails[j] <- E[u^j; u > c] for j = 0, 1, 2."""
    cdef idx dof
    cdef double upper[2]  # P(chi-square > c^2), for the latest even and odd degrees of freedom
    cdef double term[2]
    if c > 30 + sqrt(D.k):
        tails[0] = tails[1] = tails[2] = 0
        return
    upper[0], term[0] = 0, exp(-0.5 * c * c)
    upper[1], term[1] = erfc(c / M_SQRT2), term[0] * c * sqrt(2 / M_PI)
    for dof in range(D.k + 1):
        if dof == D.k:
            tails[0], tails[1] = upper[dof & 1], D.mean_length * upper[~dof & 1]
        upper[dof & 1] += term[dof & 1]
        term[dof & 1] *= c * c * (1.0 / (dof + 2))
    tails[2] = D.k * upper[D.k & 1]


cdef void romberg(Directions* D, double* nodes, int level, double arc) noexcept nogil:
    """The trapezoid rule on 2^level intervals of the arc, extrapolated twice."""
    cdef idx i, count = 1 << level
    D.count, D.v, D.weight = count + 1, nodes, nodes + 2 * (count + 1)
    for i in range(count + 1):
        nodes[2 * i], nodes[2 * i + 1] = cos(arc * i / count), sin(arc * i / count)
        D.weight[i] = (64.0 - 40 * (i % 2 == 0) + 4 * (i % 4 == 0)) / (45 * count)
    D.weight[0] = D.weight[count] = 14.0 / (45 * count)


cdef double* doubles(cnp.ndarray values) except NULL:
    if cnp.PyArray_TYPE(values) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY_RO(values):
        raise TypeError("calibration takes contiguous float64 arrays")
    return <double*>cnp.PyArray_DATA(values)


cdef cnp.ndarray room_for(cnp.npy_intp count):
    return cnp.PyArray_ZEROS(1, &count, cnp.NPY_DOUBLE, 0)


cdef Directions directions_from(cnp.ndarray points):
    cdef Directions D
    D.count, D.k, D.v, D.weight = points.shape[0], points.shape[1], doubles(points), NULL
    D.mean_length = M_SQRT2 * exp(lgamma(0.5 * (D.k + 1)) - lgamma(0.5 * D.k))
    return D


cdef inline double weight_of(const Directions* D, idx i) noexcept nogil:
    return D.weight[i] if D.weight != NULL else 1.0 / D.count


cdef double solve_bound(
    const Directions* D, const double* variance, const double* cost, double allowed, double b
) except? -1:
    """Newton's method on the log of the excess error, from b, inside a bracket."""
    cdef idx _round, i, j
    cdef double tails[3]
    cdef double excess, slope, length, price, c, square, move, low = 0, high = INFINITY
    for _round in range(100):
        heed_ctrl_c(D.k)
        excess = slope = 0
        for i in range(D.count):
            length = price = 0
            for j in range(D.k):
                square = D.v[i * D.k + j] * D.v[i * D.k + j]
                length += variance[j] * square
                price += cost[j] * square
            length, price = sqrt(length), price * weight_of(D, i)
            c = b / length
            radial_tails(D, c, tails)
            if tails[0] > 0:
                excess += price * (tails[2] - 2 * c * tails[1] + c * c * tails[0])
                slope += 2 * price * (tails[1] - c * tails[0]) / length
        if excess > allowed:
            low = b
        else:
            high = b
        move = log(excess / allowed) * excess / slope if excess > 0 else -b
        if fabs(move) <= 1e-7 * b:  # The next move would be about its square.
            return b + move
        b = b + move if low < b + move < high else (2 * b if high == INFINITY else (low + high) / 2)
    return b


def clipping_bounds(
    cnp.ndarray variances, cnp.ndarray costs, cnp.ndarray allowed, cnp.ndarray points,
    cnp.ndarray bounds
):
    """For each row, the b with E[|G Z|^2 (1 - b / |Z|)+^2] = allowed.

    Z's principal axes have these variances, and G Z has the variance `costs` along each.
    `points` are unit vectors of Z's rank; they are not used for rank 2.
    """
    cdef idx row
    cdef int level
    cdef double before, b = 0
    cdef Directions D = directions_from(points)
    cdef const double* variance
    nodes = room_for(ROMBERG_ROOM if D.k == 2 else 1)
    for row in range(variances.shape[0]):
        PyErr_CheckSignals()
        variance = doubles(variances) + row * D.k
        b = sqrt(variance[0]) * (b / sqrt(variance[-D.k]) if row else 1)  # the last row's, rescaled
        for level in range(FIRST_LEVEL, LAST_LEVEL + 1 if D.k == 2 else FIRST_LEVEL + 1):
            if D.k == 2:
                romberg(&D, doubles(nodes), level, M_PI / 2)
            before = b
            b = solve_bound(&D, variance, doubles(costs) + row * D.k, doubles(allowed)[row], b)
            if level > FIRST_LEVEL and fabs(b - before) <= 1e-7 * b:
                break
        doubles(bounds)[row] = b
