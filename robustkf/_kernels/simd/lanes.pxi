# Needs no other file.
#
# Arithmetic on vector lanes: a `vec` holds one double for each of LANES series.
#
# Cython believes that a vec is a double. So a constant that stands alone is written splat(c), and
# `a if x < y else b` is where(less(x, y), a, b).

cdef extern from "simd/lanes.h" nogil:
    ctypedef double vec
    ctypedef int mask
    enum:
        LANES "RKF_LANES"
        CHECKED "RKF_CHECKED"  # bounds checks, for `make sanitize`
        ALL_SIZES "RKF_ALL_SIZES"  # whether this build has a loop for each of the usual sizes
    vec splat(double a)
    mask less(vec a, vec b)
    mask at_most(vec a, vec b)
    mask equal(vec a, vec b)
    vec where(mask m, vec a, vec b)
    vec only(mask m, vec a)  # a, and 0 in the other lanes
    vec vmin(vec a, vec b)  # b if either is NaN
    vec vmax(vec a, vec b)
    int lane_bits(mask m)
    vec vsqrt(vec a)
    vec inverse_root(vec a)
    vec vabs(vec a)
    vec power_of_two(vec k)
    vec exponent(vec a)
    vec mantissa(vec a)
    void transpose(double* to, Py_ssize_t to_stride, const double* source, Py_ssize_t stride)
    void prefetch(const void* address)
    int64_t shared_read(const int64_t* word)
    void shared_add(int64_t* word, int64_t amount)


cdef inline bint any_lane(mask m) noexcept nogil:
    return lane_bits(m) != 0


cdef inline bint all_lanes(mask m) noexcept nogil:
    return lane_bits(m) == (1 << LANES) - 1


cdef inline bint has_lane(mask m, idx lane) noexcept nogil:
    return lane_bits(m) >> lane & 1


cdef inline mask no_lane() noexcept nogil:
    return less(splat(0), splat(0))


cdef inline mask positive(vec a) noexcept nogil:
    return less(splat(0), a)


cdef inline mask present(vec a) noexcept nogil:
    """The lanes that are not NaN."""
    return equal(a, a)


cdef inline vec flag(mask m) noexcept nogil:
    return only(m, splat(1))


cdef inline double* lanes_of(const vec* a) noexcept nogil:
    return <double*>a


cdef inline void fill(vec* to, idx count, double value) noexcept nogil:
    cdef idx i
    for i in range(count):
        to[i] = splat(value)


cdef inline void copy(vec* to, const vec* source, idx count) noexcept nogil:
    cdef idx i
    for i in range(count):
        to[i] = source[i]


cdef inline void copy_where(mask m, vec* to, const vec* source, idx count) noexcept nogil:
    cdef idx i
    for i in range(count):
        to[i] = where(m, source[i], to[i])


cdef inline vec vexp(vec a) noexcept nogil:
    """exp(a) to about 1e-14, with a held within [-700, 700]."""
    cdef vec x = vmin(vmax(a, splat(-700)), splat(700))
    cdef vec k = (x * 1.4426950408889634 + 6755399441055744.0) - 6755399441055744.0
    cdef vec r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    cdef vec r2 = r * r
    cdef vec r4 = r2 * r2
    cdef vec low = (1.0 + r) + r2 * (1.0 / 2 + r * (1.0 / 6))
    cdef vec middle = (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040))
    cdef vec high = (
        (1.0 / 40320 + r * (1.0 / 362880)) + r2 * (1.0 / 3628800 + r * (1.0 / 39916800))
    )
    return (low + r4 * (middle + r4 * high)) * power_of_two(k)


cdef inline vec vlog(vec a) noexcept nogil:
    """log(a) to rounding, for positive normal a."""
    cdef vec f = mantissa(a)
    cdef mask upper = less(splat(1.4142135623730951), f)
    f = where(upper, 0.5 * f, f)
    cdef vec s = (f - 1.0) / (f + 1.0)
    cdef vec z = s * s
    cdef vec z2 = z * z
    cdef vec z4 = z2 * z2
    cdef vec low = (2.0 + z * (2.0 / 3)) + z2 * (2.0 / 5 + z * (2.0 / 7))
    cdef vec high = (2.0 / 9 + z * (2.0 / 11)) + z2 * (2.0 / 13 + z * (2.0 / 15))
    high += z4 * (2.0 / 17 + z * (2.0 / 19))
    return (exponent(a) + flag(upper)) * 0.6931471805599453 + s * (low + z4 * high)
