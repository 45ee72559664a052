# The door from Python to the loops.

def state_size(Settings settings):
    """The doubles that one series carries from step to step."""
    return state_size_for(&settings)


def record_size(Settings s):
    """The doubles in one step of a tape."""
    return gains_size(s.n, s.m, s.correlated, s.rule) + s.smoothing * s.n * s.n


tile_steps = TILE


cdef int64_t* control_words(control) except? NULL:
    cdef int64_t[::1] words
    if control is None:
        return NULL
    words = control
    return &words[0]


cdef class Job:
    """A filter or smoother over a batch. `arrays` maps names in SLOTS to arrays of 3 axes."""

    cdef Settings settings
    cdef Array arrays[SLOT_COUNT]
    cdef object owners

    def __init__(self, Settings settings, dict arrays):
        cdef int slot
        self.settings, self.owners = settings, list(arrays.values())
        for name, array in arrays.items():
            slot = SLOTS[name]
            view(&self.arrays[slot], array, MEAN <= slot < TRANSITION
                 or FINAL_STATE <= slot <= OBSERVATION_SCORE)
        if "state" in arrays and self.arrays[STATE].width != state_size_for(&settings):
            raise ValueError("The state was made for another model or method.")

    def memory(self, idx series):
        """The bytes that one thread works in."""
        cdef Work w
        plan_work(&w, &self.settings, self.arrays, series)
        return w.arena.used * sizeof(vec)

    def run(self, idx first, idx end, control, bint stepwise=False):
        """Do these series. Returns None, or (kind, series, step) of the first failure.

        The step is that of a tile's start, unless the run is `stepwise`.
        """
        cdef Work w
        cdef int64_t* words = control_words(control)
        if not start_work(&w, &self.settings, self.arrays, end - first):
            raise MemoryError("There is no room for the filter's working memory.")
        w.control, w.stride = words, 1 if stepwise else TILE
        with nogil:
            run_series(&w, first, end)
        free(w.arena.allocation)
        if w.failure.kind != FINE:
            kind = ("infinite", "overflow", "stopped")[w.failure.kind - 1]
            return kind, w.failure.series, w.failure.step

    def record(self, double[:, ::1] tape, double[:, ::1] beliefs, control):
        """Fill a tape; return its length and whether it settled. For the one-lane build."""
        cdef Work w
        cdef idx length
        cdef int64_t* words = control_words(control)
        if not start_work(&w, &self.settings, self.arrays, 1):
            raise MemoryError("There is no room for the filter's working memory.")
        w.control = words
        with nogil:
            length = record_tape(&w, &tape[0, 0], &beliefs[0, 0], tape.shape[0])
        free(w.arena.allocation)
        return length, w.s.tape_settled
