# Needs common.pxi.
#
# The classical filter: x = xp + K e, with no limit.

cdef void kalman_lay_out(void* memory, Setup* setup) noexcept nogil:
    setup.traits.measure = NOTHING


new_rule("kalman", 0, kalman_lay_out)
