# One step of one series with no set-up: the quick path of Stream.update, and the Cython API.

cdef struct Stepping:
    Work w
    idx steps, most
    double* state  # the stream's own array, which the group works in
    double* backup  # the group's unused state
    bint outlier


cdef int take_step(void* stream, const double* y, double* mean) noexcept nogil:
    cdef Stepping* p = <Stepping*>stream
    cdef Work* w = &p.w
    cdef Group* g = &w.group[0]
    cdef idx j, n = w.s.n
    if p.steps >= p.most:
        return OUT_OF_STEPS
    for j in range(w.s.m):
        if fabs(y[j]) == INFINITY:
            return INFINITE
        g.tile[DATA][j] = splat(y[j])
    if given(w, OBSERVATION_OFFSET):
        load_tile(g.tile[OBSERVATION_OFFSET], &w.a[OBSERVATION_OFFSET], 0, 1, p.steps, 1)
    screen_tile(w, g, p.steps, 1)
    memcpy(p.backup, p.state, 8 * w.state_size)
    advance_own(w, &g, 1, p.steps, 1)
    if any_lane(broken(g.state, cov_of(g.state, n), n)):
        memcpy(p.state, p.backup, 8 * w.state_size)
        return FAILED
    memcpy(mean, p.state, 8 * n)
    p.steps, p.outlier = p.steps + 1, any_lane(positive(g.tile[OUTLIER][0]))
    return p.outlier


cdef bint read_values(object y, double* to, idx m) except -1:
    """Copy y if it is m doubles in one of the usual forms."""
    cdef Py_buffer buffer
    cdef idx j
    cdef bint usual
    if type(y) is ndarray:
        try:
            PyObject_GetBuffer(y, &buffer, PyBUF_RECORDS_RO)
        except ValueError:
            return False
        usual = buffer.ndim == 1 and buffer.shape[0] == m and buffer.format[0] == b"d"
        for j in range(m if usual else 0):
            memcpy(to + j, <char*>buffer.buf + j * buffer.strides[0], 8)
        PyBuffer_Release(&buffer)
        return usual
    if m == 1 and (isinstance(y, float) or type(y) is int and -2**53 < y < 2**53):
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
    cdef object size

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
        self.p.most, self.job, self.size = most, job, job.settings.n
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
        self.p.steps = steps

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
        cdef Py_buffer buffer
        cdef double* values = lanes_of(self.p.w.e)
        cdef int status
        if self.job is not None and not overrides and read_values(y_t, values, self.p.w.s.m):
            mean = empty(self.size)
            PyObject_GetBuffer(mean, &buffer, PyBUF_WRITABLE)
            status = take_step(&self.p, values, <double*>buffer.buf)
            PyBuffer_Release(&buffer)
            if status >= 0:
                return mean
        return self._update(y_t, overrides)  # which also words the errors
