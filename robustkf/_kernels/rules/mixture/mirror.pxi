# With curved sensors, some may agree on a wrong state and outvote the rest: two ranges also meet
# in the mirror image of the truth. So when a sensor has been rejected `patience` times in a row,
# and again as that run doubles, look for a state that explains them all.

cdef const double LONGEST_WAIT = 100  # values


cdef void watch_mirror(Mixture* M, Step* step) noexcept nogil:
    cdef idx i, j, n = step.model.H.columns, m = step.model.H.rows
    cdef vec* due = M.refusals + m
    cdef vec longest = splat(0)
    for j in range(m):
        M.refusals[j] = where(
            present(step.y[j]), only(less(M.trust[j], splat(0.5)), M.refusals[j] + 1.0),
            M.refusals[j]
        )
        longest = vmax(longest, M.refusals[j])
    due[0] = vmax(vmin(due[0], 2.0 * longest), splat(M.patience))
    cdef mask lanes = at_most(due[0], longest)
    if not any_lane(lanes):
        return
    due[0] = where(lanes, longest + vmin(longest, splat(LONGEST_WAIT)), due[0])
    fill(M.new_restarted, n, 0)
    for i in range(m * n):
        M.new_restarted[i % n] = vmax(M.new_restarted[i % n], M.jumps[i])
    lanes = step.curved.reconcile(step, lanes, M.new_restarted, M.predicted)
    if not any_lane(lanes):
        return
    for j in range(m):
        M.refusals[j] = only(~lanes, M.refusals[j])
    end_on_landing(M, lanes, m)
    M.excursion.began = where(lanes, (step.time + 1.0) - longest, M.excursion.began)
    copy_where(lanes, M.restarted, M.new_restarted, n)
    turn(M, step, lanes, longest)
    M.change[0] = where(lanes, splat(1), M.change[0])
    release_suspects(&M.suspects, lanes, n)
