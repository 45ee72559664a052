# Needs common.pxi, rules/mixture/departure.pxi, rules/mixture/types.pxi.
#
# A change in one phase of a season. The values between would end any excursion, so each phase has
# a vote of its own.

cdef mask watch_season(Mixture* M, Step* step, vec e) noexcept nogil:
    """Free a phase of the season that is rejected, by the same amount, period after period.

    Returns the lanes where that was done.
    """
    cdef idx i, n = step.model.H.columns
    cdef vec* phase = M.phases + 3 * (step.time % M.period)
    cdef mask rejected = less(M.trust[0], splat(0.5))
    cdef mask sound = present(step.y[0]) & ~rejected
    cdef vec most = where(positive(M.suspects.young[0]), splat(1), splat(M.patience - 1))
    phase[2] = vmin(phase[2] + flag(sound), most)
    phase[1] = only(~sound, phase[1])
    rejected = rejected & (~positive(M.excursion.age) | positive(M.excursion.ahead))
    if not any_lane(rejected):
        return rejected
    cdef Row h = row_of(&step.model.H, 0, any_shape(n, 0))
    cdef mask again = less(vabs(e - phase[0]), M.tuning.alike * vabs(e))
    phase[1] = where(rejected, only(again, phase[1]) + 1.0, phase[1])
    phase[0] = where(rejected, e, phase[0])
    cdef mask freed = rejected & less(vmax(phase[2], splat(1)), phase[1])
    if not any_lane(freed):
        return freed
    for i in range(n):
        M.direction[i] = only(freed, splat(M.impulse[i]))
    move_onto(M, step.belief, h, step.y[0], step.model.R[0], M.direction, freed, any_shape(n, 0))
    M.trust[0], phase[2] = where(freed, splat(1), M.trust[0]), where(freed, splat(1), phase[2])
    phase[1], M.excursion.age = only(~freed, phase[1]), only(~freed, M.excursion.age)
    M.excursion.ahead = only(~freed, M.excursion.ahead)
    return freed
