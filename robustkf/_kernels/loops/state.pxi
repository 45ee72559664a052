# Needs common.pxi.
#
# The covariance of a stored belief, for _engine/state.py and for streams.

cdef void belief_cov(
    Belief belief, const vec* scale, vec* cov, vec* infinite, Scratch* scratch
) noexcept nogil:
    """cov <- the covariance as results report it. `scale` may be NULL; `infinite` is scratch."""
    cdef idx i, n = scratch.n
    if is_wide(belief):
        split_cov(belief, cov, infinite, scratch)
    else:
        copy(cov, belief.cov, n * n)
    if scale != NULL:
        for i in range(n * n):
            cov[i] *= scale[0]
    if is_wide(belief):
        mark_infinite(cov, infinite, n)


cdef struct CovRoom:
    Scratch scratch
    Belief belief
    vec* scale
    vec* cov
    vec* infinite


cdef void lay_out_cov_room(CovRoom* room, Arena* arena, idx n) noexcept nogil:
    memset(room, 0, sizeof(CovRoom))
    lay_out_scratch(&room.scratch, arena, n, 1)
    room.belief, room.scale = take_belief(arena, n), take(arena, 1)
    room.cov, room.infinite = take(arena, n * n), take(arena, n * n)


cdef void covariances(Call* call) noexcept nogil:
    """Fill `cov`, with one row for the belief of each of the call's series."""
    cdef idx n = <idx>number(call, "n")
    cdef const Array* mean = input_array(call, "state.mean", n)
    cdef const Array* wide = input_array(call, "state.wide", 1)
    cdef const Array* cov = input_array(call, "state.cov", n * n)
    cdef const Array* factor = input_array(call, "state.factor", n * n)
    cdef const Array* scale = optional_input(call, "state.scale", 1)
    cdef const Array* result = output_array(call, "cov", n * n)
    cdef Arena arena = Arena(NULL, NULL, 0)
    cdef CovRoom room
    cdef Rows rows = Rows(call.first, 0)
    if not given(result):
        misfit(call, "cov")
    if call.failure.ending != FINE:
        return
    lay_out_cov_room(&room, &arena, n)
    if not reserve(&arena):
        call.failure.ending = NO_MEMORY
        return
    lay_out_cov_room(&room, &arena, n)
    room.scale[0] = splat(1)
    while rows.first < call.end:
        rows.count = min(LANES, call.end - rows.first)
        load_tile(room.belief.mean, mean, rows, 0, 1)
        load_tile(room.belief.wide, wide, rows, 0, 1)
        load_tile(room.belief.cov, cov, rows, 0, 1)
        load_tile(room.belief.factor, factor, rows, 0, 1)
        if given(scale):
            load_tile(room.scale, scale, rows, 0, 1)
        belief_cov(room.belief, room.scale, room.cov, room.infinite, &room.scratch)
        store_tile(result, room.cov, rows, 0, 1)
        rows.first += LANES
    free(arena.allocation)


export("covariances", <void*>covariances)
