# Needs simd/lanes.pxi.
#
# A thread's working memory, and its line to the caller.

cdef struct Arena:
    # Memory that is handed out piece by piece. A first pass, with base NULL, only measures.
    void* allocation
    vec* base
    idx used


cdef vec* take(Arena* arena, idx count) noexcept nogil:
    cdef vec* piece = arena.base + arena.used if arena.base != NULL else NULL
    arena.used += count
    return piece


cdef bint reserve(Arena* arena) noexcept nogil:
    """Allocate what the first pass measured, uninitialised, and rewind. free(allocation) later."""
    arena.allocation = malloc(arena.used * sizeof(vec) + 64)
    arena.base = <vec*>((<size_t>arena.allocation + 63) & ~<size_t>63)
    arena.used = 0
    return arena.allocation != NULL


cdef inline bint interrupted(int64_t* control, idx done) noexcept nogil:
    """Report `done` more series-steps, and say whether the caller has asked to stop."""
    if control == NULL:
        return False
    if done:
        shared_add(control + 1, done)
    return shared_read(control) != 0
