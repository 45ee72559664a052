# Needs common.pxi, rules/mixture/types.pxi.
#
# What Mixture does when a nonlinear model's tangents fail. See also shadow.pxi.

cdef void trust_all(Mixture* M, mask lanes, idx m) noexcept nogil:
    """The belief has been found anew from all of the step's values."""
    cdef idx j
    cdef Excursion* X = M.excursion
    for j in range(m):
        M.trust[j] = where(lanes, splat(1), M.trust[j])
    X.age, X.ahead = only(~lanes, X.age), only(~lanes, X.ahead)
    M.refound[0], M.marked = where(lanes, splat(1), M.refound[0]), True


cdef void check_rejections(Mixture* M, Step* step, Tally* tally) noexcept nogil:
    """The first sensors may have moved the mean so far that the tangents belie the later ones."""
    cdef mask lanes = positive(tally.rejected) & positive(tally.accepted)
    if any_lane(lanes):
        lanes = lanes & step.curved.is_astray(step, step.belief)
    if any_lane(lanes):
        lanes = step.curved.retry(step, lanes, M.predicted)
        trust_all(M, lanes, step.model.H.rows)
        tally.accepted += only(lanes, tally.rejected)
        tally.rejected, tally.fed = only(~lanes, tally.rejected), only(~lanes, tally.fed)
        tally.feed = only(~lanes, tally.feed)


cdef void check_landing(Mixture* M, Step* step, mask lanes) noexcept nogil:
    """Away was found on home's tangents. If those fail there, find it anew and forget home."""
    lanes = lanes & step.curved.is_astray(step, step.belief)
    if any_lane(lanes):
        step.curved.land(step, lanes, M.restarted, M.other, step.belief)
        trust_all(M, lanes, step.model.H.rows)
