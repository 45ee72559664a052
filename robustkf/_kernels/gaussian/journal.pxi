# Needs gaussian/belief.pxi, simd/arena.pxi, simd/lanes.pxi.
#
# The changes that the filter makes to a belief's factor, listed for the smoother.
#
# While a belief has a factor, the state is x = mean + A d + (a part with covariance P). Each step
# redefines the unknowns d. The smoother estimates them, and so must undo each change in turn: see
# loops/augmented.pxi. Most steps have no factor and add nothing, so the list grows as needed.

cdef enum Change:
    # An entry's kind: what was done, the fields that it fills, and the values that precede it.
    MIXED  # unknowns `first` and `second` were [[a, b], [c, d]] times the new ones
    FOLDED  # column `first` was added to P in the lanes that `a` flags; the column
    OBSERVED  # P was conditioned on sensor `first`, with 1 / S in `a`; the gain, then h
    RESTARTED  # lanes flagged in `a` lost or replaced their factor, whose `wide` was `b`
    REFACTORED  # `refactor` ran in the lanes flagged in `a`; the belief before, then the cut states
    # The end of step `first`, which began at `second` and left `wide` = `a`. `b` flags that its
    # sensors are listed. Their residuals, then room for n values.
    STEP_ENDED

cdef struct Entry:
    vec a, b, c, d
    Change change
    idx first, second
    idx size  # of the values that precede it

cdef struct Journal:
    Arena arena
    idx room
    idx step_start, sensors_start  # where the present step's entries begin, and its sensors'
    bint failed  # memory ran out


cdef inline idx entry_size() noexcept nogil:
    """In vectors, rounded up: the other fields fill only half of an AVX-512 one."""
    return (sizeof(Entry) + sizeof(vec) - 1) // sizeof(vec)


cdef bint grow_journal(Journal* journal, idx needed) noexcept nogil:
    cdef Arena larger = Arena(NULL, NULL, 2 * needed + 1024)
    if not reserve(&larger):
        journal.failed = True
        return False
    larger.used, journal.room = journal.arena.used, 2 * needed + 1024
    copy(larger.base, journal.arena.base, larger.used)
    free(journal.arena.allocation)
    journal.arena = larger
    return True


cdef Entry* add_entry(Journal* journal, Change change, idx first, idx size) noexcept nogil:
    """NULL if there is no journal. The pointer holds until the next entry is added."""
    if journal == NULL or journal.failed:
        return NULL
    cdef idx needed = journal.arena.used + size + entry_size()
    if needed > journal.room and not grow_journal(journal, needed):
        return NULL
    cdef Entry* entry = <Entry*>(take(&journal.arena, size + entry_size()) + size)
    entry.change, entry.first, entry.size = change, first, size
    if change == RESTARTED or change == REFACTORED:
        journal.sensors_start = needed
    return entry


cdef inline vec* values_of(const Entry* entry) noexcept nogil:
    return <vec*>entry - entry.size


cdef inline Entry* entry_before(const Journal* journal, idx end) noexcept nogil:
    return <Entry*>(journal.arena.base + end - entry_size())


cdef inline void note_mix(
    Journal* journal, idx first, idx second, vec a, vec b, vec c, vec d
) noexcept nogil:
    cdef Entry* entry = add_entry(journal, MIXED, first, 0) if journal != NULL else NULL
    if entry != NULL:
        entry.second, entry.a, entry.b, entry.c, entry.d = second, a, b, c, d


cdef void note_restart(Journal* journal, mask lanes, vec wide) noexcept nogil:
    cdef Entry* entry = add_entry(journal, RESTARTED, 0, 0)
    if entry != NULL:
        entry.a, entry.b = flag(lanes), wide


cdef inline bint step_has_entries(const Journal* journal) noexcept nogil:
    return journal != NULL and journal.arena.used > journal.step_start


cdef vec* end_step(Journal* journal, Belief belief, idx t, idx n, idx m) noexcept nogil:
    """Returns the room for the step's residuals, or NULL if memory ran out."""
    cdef bint has_sensors = journal.arena.used > journal.sensors_start
    cdef Entry* entry = add_entry(journal, STEP_ENDED, t, m + n)
    if entry == NULL:
        return NULL
    entry.second, entry.a, entry.b = journal.step_start, belief.wide[0], splat(has_sensors)
    journal.step_start = journal.sensors_start = journal.arena.used
    return values_of(entry)


cdef inline void clear_journal(Journal* journal) noexcept nogil:
    journal.arena.used = journal.step_start = journal.sensors_start = 0
