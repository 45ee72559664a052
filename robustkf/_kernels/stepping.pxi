# One step of one series with no set-up: the quick path of Stream.update, and the Cython API.

cdef struct Stepping:
    Work w
    idx steps, most
    double* state  # the stream's own array, which the group works in
    double* backup  # the group's unused state
    bint outlier
    bint may_settle  # the covariance ignores the data and the model is constant
    bint settled  # the group's last gains serve as a tape


cdef int take_step(void* stream, const double* y, double* mean) noexcept nogil:
    cdef Stepping* p = <Stepping*>stream
    cdef Work* w = &p.w
    cdef Group* g = &w.group[0]
    cdef idx j, n = w.s.n
    cdef Gains G
    if p.steps >= p.most:
        return OUT_OF_STEPS
    for j in range(w.s.m):
        if fabs(y[j]) == INFINITY:
            return INFINITE
        g.tile[DATA][j] = splat(y[j])
    if given(w, OBSERVATION_OFFSET):
        load_tile(g.tile[OBSERVATION_OFFSET], &w.a[OBSERVATION_OFFSET], 0, 1, p.steps, 1)
    cdef bint complete = screen_tile(w, g, p.steps, 1)
    memcpy(p.backup, p.state, 8 * w.state_size)
    p.settled &= complete
    if p.settled:
        advance_on_tape(w, &g, 1, p.steps, 1)
    else:
        advance_own(w, &g, 1, p.steps, 1)
    if any_lane(broken(g.state, cov_of(g.state, n), n)):
        memcpy(p.state, p.backup, 8 * w.state_size)
        return FAILED
    if p.may_settle and complete and not p.settled and p.steps % 8 == 7:
        if has_settled(w, g, <vec*>p.backup, p.steps):
            G = gains_in(g.gains, w.s.correlated, any_shape(w))
            join_gains(w, &g.system.H, w.s.correlated, G)
            p.settled = True
    memcpy(mean, p.state, 8 * n)
    p.steps, p.outlier = p.steps + 1, any_lane(positive(g.tile[OUTLIER][0]))
    return p.outlier


cdef bint read_values(object y, double* to, idx m) except -1:
    """Copy y if it is m doubles in one of the usual forms."""
    cdef idx j
    cdef cnp.ndarray values
    if type(y) is cnp.ndarray:
        values = y
        if values.ndim != 1 or values.shape[0] != m or not cnp.PyArray_ISNOTSWAPPED(values):
            return False
        for j in range(m if cnp.PyArray_TYPE(values) == cnp.NPY_DOUBLE else 0):
            memcpy(to + j, cnp.PyArray_BYTES(values) + j * values.strides[0], 8)
        return cnp.PyArray_TYPE(values) == cnp.NPY_DOUBLE
    if m == 1 and (isinstance(y, float) or type(y) is int and abs(y) < 1e15):
        to[0] = y
        return True
    if (type(y) is not list and type(y) is not tuple) or len(y) != m:
        return False
    for j in range(m):
        if not isinstance(y[j], float):
            return False
        to[j] = y[j]
    return True


cdef class StreamBase:
    """Stream's base. For the one-lane build."""

    cdef Stepping p
    cdef Stepper api
    cdef Job job

    def __dealloc__(self):
        free(self.p.w.arena.allocation)

    def _attach(self, Job job, idx most):
        """Step in the job's `state` array from now on, or not at all for None."""
        free(self.p.w.arena.allocation)
        self.p.w.arena.allocation, self.p.most, self.job = NULL, 0, None
        if job is None:
            return
        if LANES > 1 or not start_work(&self.p.w, &job.settings, job.arrays, 1):
            raise MemoryError("There is no room for the stream's working memory.")
        cdef Group* g = &self.p.w.group[0]
        begin_group(&self.p.w, g, 0, 1, False)
        self.p.state, self.p.backup = <double*>job.arrays[STATE].data, lanes_of(g.state)
        g.state = <vec*>self.p.state
        self.p.most, self.job, self.p.settled = most, job, False
        self.p.may_settle = not (self.p.w.varying or job.settings.estimator)
        self.p.may_settle &= job.settings.rule < GATE
        job.arrays[TAPE].data, job.arrays[TAPE].steps = <char*>g.gains, 1
        self.api = Stepper(job.settings.n, job.settings.m, &self.p, take_step)

    def _capsule(self):
        if self.job is None:
            raise ValueError("stream is for a batch, but the Cython API steps one series.")
        return PyCapsule_New(&self.api, b"robustkf.Stepper.1", NULL)

    @property
    def _steps(self):
        return self.p.steps

    @_steps.setter
    def _steps(self, idx steps):
        self.p.steps, self.p.settled = steps, False

    @property
    def _flagged(self):
        return self.p.outlier

    @_flagged.setter
    def _flagged(self, bint outlier):
        self.p.outlier = outlier

    def update(self, y_t, **overrides):
        """Take one step's values and return the filtered mean.

        y_t is (m,), or a number if m is 1; for a batch, (B, m). NaN means missing.
        `overrides` replace arguments of the model, such as transition, for this step only.
        If this raises an error, the stream is as it was.
        """
        cdef double* values = lanes_of(self.p.w.e)
        cdef cnp.npy_intp size = self.p.w.s.n
        cdef cnp.ndarray mean
        if self.job is not None and not overrides and read_values(y_t, values, self.p.w.s.m):
            mean = cnp.PyArray_SimpleNew(1, &size, cnp.NPY_DOUBLE)
            if take_step(&self.p, values, <double*>cnp.PyArray_DATA(mean)) >= 0:
                return mean
        return self._update(y_t, overrides)  # which also words the errors
