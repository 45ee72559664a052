# Needs common.pxi.
#
# Elementary functions on vector lanes, for any argument, to within a few units in the last place.
#
# Each is a reduction and a polynomial. The lanes that this does not cover, such as those with a
# huge angle, a NaN or a subnormal number, go to the C library one by one.

from libc cimport math as scalar

ctypedef double (*Unary)(double a) noexcept nogil
ctypedef double (*Binary)(double a, double b) noexcept nogil

cdef const double WHOLE = 6755399441055744.0  # 1.5 * 2^52: adding it rounds to a whole number


cdef vec by_lane(mask lanes, Unary function, vec a, vec others) noexcept nogil:
    """function(a) in these lanes, and `others` in the rest."""
    cdef int lane, bits = lane_bits(lanes)
    for lane in range(LANES):
        if bits >> lane & 1:
            lanes_of(&others)[lane] = function(lanes_of(&a)[lane])
    return others


cdef vec pairs_by_lane(mask lanes, Binary function, vec a, vec b, vec others) noexcept nogil:
    cdef int lane, bits = lane_bits(lanes)
    for lane in range(LANES):
        if bits >> lane & 1:
            lanes_of(&others)[lane] = function(lanes_of(&a)[lane], lanes_of(&b)[lane])
    return others


cdef inline mask within(vec a, double low, double high) noexcept nogil:
    return less(splat(low), a) & less(a, splat(high))


cdef inline mask is_finite(vec a) noexcept nogil:
    return less(vabs(a), splat(INFINITY))


cdef inline vec negated(mask lanes, vec a) noexcept nogil:
    return where(lanes, -a, a)


cdef inline vec nearest_whole(vec a) noexcept nogil:
    """For |a| < 2^51."""
    return (a + WHOLE) - WHOLE


cdef inline vec exact_floor(vec a) noexcept nogil:
    cdef vec whole = nearest_whole(a)
    cdef mask usual = within(a, -1e15, 1e15)
    whole -= flag(less(a, whole))
    return whole if all_lanes(usual) else by_lane(~usual, scalar.floor, a, whole)


cdef double floored_remainder(double a, double b) noexcept nogil:
    """NumPy's a % b, which has the sign of b."""
    cdef double rest = scalar.fmod(a, b)
    if rest == 0:
        return scalar.copysign(0, b)
    return rest + b if (rest < 0) != (b < 0) else rest


cdef inline vec wrapped(vec a, double period) noexcept nogil:
    """a, moved by whole periods into (-period / 2, period / 2]. A period of 0 leaves it."""
    cdef vec half = splat(0.5 * period)
    if period == 0 or not any_lane(at_most(half, vabs(a))):
        return a
    cdef mask outside = less(half, a) | at_most(a, -half)
    return where(
        outside, half - pairs_by_lane(outside, floored_remainder, half - a, splat(period), a), a
    )


cdef inline vec turned_sine(vec a, double quarters) noexcept nogil:
    """sin(a + quarters pi / 2) for |a| < 1e5. The first two parts of pi / 2 have 33 bits each."""
    cdef vec k = nearest_whole(a * 0.6366197723675814)
    cdef vec r = ((a - k * 1.5707963267341256) - k * 6.077100506303966e-11)
    r -= k * 2.0222662487959506e-21
    cdef vec z = r * r
    cdef vec z2 = z * z
    cdef vec odd = (-1.0 / 6 + z * (1.0 / 120)) + z2 * (
        (-1.0 / 5040 + z * (1.0 / 362880)) + z2 * (
            (-1.0 / 39916800 + z * (1.0 / 6227020800.0))
            + z2 * (-1.0 / 1307674368000.0 + z * (1.0 / 355687428096000.0))
        )
    )
    cdef vec even = (-1.0 / 2 + z * (1.0 / 24)) + z2 * (
        (-1.0 / 720 + z * (1.0 / 40320)) + z2 * (
            (-1.0 / 3628800 + z * (1.0 / 479001600))
            + z2 * (-1.0 / 87178291200.0 + z * (1.0 / 20922789888000.0))
        )
    )
    k += quarters
    k -= 4.0 * nearest_whole(0.25 * k - 0.375)  # the quadrant, from 0 to 3
    cdef mask is_cosine = equal(vabs(k - 2.0), splat(1))
    return negated(less(splat(1), k), where(is_cosine, 1.0 + z * even, r + (r * z) * odd))


cdef inline vec exact_sin(vec a) noexcept nogil:
    cdef mask usual = within(a, -1e5, 1e5)
    cdef vec result = turned_sine(a, 0)
    return result if all_lanes(usual) else by_lane(~usual, scalar.sin, a, result)


cdef inline vec exact_cos(vec a) noexcept nogil:
    cdef mask usual = within(a, -1e5, 1e5)
    cdef vec result = turned_sine(a, 1)
    return result if all_lanes(usual) else by_lane(~usual, scalar.cos, a, result)


cdef inline vec exact_atan2(vec y, vec x) noexcept nogil:
    """The polynomial is a Chebyshev fit of (atan(t) / t - 1) / t^2, up to t = tan(pi / 8)."""
    cdef vec across = vabs(y), along = vabs(x)
    cdef vec low = vmin(across, along), high = vmax(across, along)
    cdef mask far = less(0.41421356237309503 * high, low)
    cdef vec t = (low - only(far, high)) / (high + only(far, low))
    cdef vec z = t * t
    cdef vec z2 = z * z
    cdef vec z4 = z2 * z2
    cdef vec first = (-0.3333333333333333 + z * 0.19999999999995513) + z2 * (
        -0.1428571428466518 + z * 0.11111111015146714
    )
    cdef vec second = (-0.0909090457366906 + z * 0.07692183087342026) + z2 * (
        -0.06664509989818045 + z * 0.058581362519061465
    )
    cdef vec third = (-0.05085383488842831 + z * 0.03922974453661223) - z2 * 0.019174543572021332
    cdef vec angle = t + (t * z) * (first + z4 * (second + z4 * third))
    cdef mask steep = less(along, across), behind = less(x, splat(0))
    # The answer is a whole number of eighths of a turn, plus or minus that angle.
    cdef vec eighths = where(steep, 2.0 - flag(far), flag(far))
    eighths = where(behind, 4.0 - eighths, eighths)
    angle = negated(steep ^ behind, angle) + eighths * 3.061616997868383e-17
    angle = negated(less(y, splat(0)), eighths * 0.7853981633974483 + angle)
    cdef mask usual = within(across, 1e-150, 1e150) & within(along, -1, 1e150)
    return angle if all_lanes(usual) else pairs_by_lane(~usual, scalar.atan2, y, x, angle)


cdef inline vec exact_hypot(vec a, vec b) noexcept nogil:
    cdef vec square = a * a + b * b
    cdef mask usual = within(square, 1e-280, 1e300)
    cdef vec result = vsqrt(square)
    return result if all_lanes(usual) else pairs_by_lane(~usual, scalar.hypot, a, b, result)


cdef inline vec exact_exp(vec a) noexcept nogil:
    cdef mask usual = within(a, -700, 700)
    cdef vec k = nearest_whole(only(usual, a) * 1.4426950408889634)
    cdef vec r = (a - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    cdef vec r2 = r * r
    cdef vec r4 = r2 * r2
    cdef vec first = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120))
    cdef vec second = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880))
    cdef vec third = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (
        1.0 / 479001600 + r * (1.0 / 6227020800.0)
    )
    cdef vec result = (1.0 + (r + r2 * (first + r4 * (second + r4 * third)))) * power_of_two(k)
    return result if all_lanes(usual) else by_lane(~usual, scalar.exp, a, result)


cdef inline vec exact_log(vec a) noexcept nogil:
    cdef mask usual = within(a, 1e-300, INFINITY)
    cdef vec result = vlog(a)
    return result if all_lanes(usual) else by_lane(~usual, scalar.log, a, result)
