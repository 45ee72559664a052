# Needs common.pxi, rules/mixture/curved.pxi, rules/mixture/excursion.pxi,
# rules/mixture/suspects.pxi, rules/mixture/types.pxi.
#
# With curved sensors, some may agree on a wrong state and outvote the rest: two ranges also meet
# in the mirror image of the truth. So while many values are being rejected, a plain filter runs as
# a shadow, on tangents of its own. It takes over once it has foreseen every value for as long as
# it took to reject `patience` of them, if the reported belief's tangents could not have led there.

cdef void take_over(Mixture* M, Step* step, mask lanes) noexcept nogil:
    cdef idx n = step.model.H.columns
    adopt(lanes, step.belief, M.shadow, n)
    trust_all(M, lanes, step.model.H.rows)
    M.excursion.began = where(lanes, M.watch.began, M.excursion.began)
    copy_where(lanes, M.restarted, M.new_restarted, n)
    turn(M, step, lanes, (step.time + 1.0) - M.watch.began)
    M.change[0] = where(lanes, splat(1), M.change[0])
    release_suspects(&M.suspects, lanes, n)


cdef void run_shadow(Mixture* M, Step* step, mask seen, vec share) noexcept nogil:
    cdef idx i, n = step.model.H.columns, m = step.model.H.rows
    cdef const Tuning* T = &M.tuning
    cdef Watch* W = M.watch
    cdef mask foresaw, won = no_lane()
    cdef mask alive = positive(W.age), troubled = less(splat(T.trouble), W.trouble)
    fill(M.new_restarted, n, 0)
    for i in range(m * n):
        M.new_restarted[i % n] = vmax(M.new_restarted[i % n], M.jumps[i])
    if any_lane(alive):
        foresaw = step.curved.follow(step, alive, M.shadow)
        W.lead = only(alive & foresaw, W.lead + flag(positive(share)))
        won = positive(share) & at_most(splat(M.patience), W.lead)
        if any_lane(won):
            won = won & step.curved.is_astray(step, M.shadow)
            take_over(M, step, won)
    W.trouble = only(~won, W.trouble)
    alive = alive & less(splat(0.5 * T.trouble), W.trouble) & less(W.age, splat(T.shadow_steps))
    cdef mask born = troubled & ~alive & ~won & positive(share)
    if any_lane(born):
        step.curved.land(step, born, M.new_restarted, step.belief, M.shadow)
    W.age, W.lead = where(born, splat(1), only(alive, W.age + flag(seen))), only(alive, W.lead)


cdef inline void watch_shadow(Mixture* M, Step* step, idx m) noexcept nogil:
    cdef idx j
    cdef Watch* W = M.watch
    cdef vec share = splat(0), sensors = splat(0), speed = splat(M.tuning.trouble_speed)
    for j in range(m):
        sensors += flag(present(step.y[j]))
        share += flag(present(step.y[j]) & less(M.trust[j], splat(0.5)))
    if any_lane(positive(share)):
        share /= vmax(sensors, splat(1))
        W.began = where(positive(share) & less(W.trouble, speed), splat(step.time), W.began)
    W.trouble += only(positive(sensors), speed * (share - W.trouble))
    if any_lane(positive(W.age) | less(splat(M.tuning.trouble), W.trouble)):
        run_shadow(M, step, positive(sensors), share)
