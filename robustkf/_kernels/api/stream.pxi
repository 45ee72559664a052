# Needs api/call.pxi, api/overrides.pxi.
#
# One step of one series with no set-up: the quick path of Stream.update, and the Cython API.

from cpython.pycapsule cimport PyCapsule_New

from robustkf.cython_api cimport FAILED, INFINITE, OUT_OF_STEPS, Stepper

cdef struct OpenStream:
    const Stepping* kernel
    void* memory  # the kernel's; NULL for a batch, which Python steps
    idx steps, most_steps, n_inputs
    bint flagged


cdef int take_step(void* opaque, const double* y, double* mean) noexcept nogil:
    return take_step_with(opaque, y, NULL, mean)


cdef int take_step_with(
    void* opaque, const double* y, const double* inputs, double* mean
) noexcept nogil:
    return advance_stream(<OpenStream*>opaque, y, inputs, NULL, mean)


cdef inline int advance_stream(
    OpenStream* stream, const double* y, const double* inputs, const Overrides* overrides,
    double* mean
) noexcept nogil:
    cdef idx i
    if stream.steps >= stream.most_steps:
        return OUT_OF_STEPS
    if inputs != NULL:
        for i in range(stream.n_inputs):
            if fabs(inputs[i]) == INFINITY:
                return INFINITE
    cdef Ending ending = stream.kernel.step(
        stream.memory, stream.steps, y, inputs, overrides, mean, &stream.flagged
    )
    if ending != FINE:
        return INFINITE if ending == INFINITE_DATA else FAILED
    stream.steps += 1
    return stream.flagged


cdef class StreamBase:
    """Stream's base. While it is open, the state of its one series lives in the kernel."""

    cdef OpenStream stream
    cdef Stepper api
    cdef Prepared prepared
    cdef cnp.ndarray values  # room for one step's values and inputs
    cdef OverrideReader reader  # or None
    cdef bint brief  # a step is too short for Ctrl-C to matter

    def __dealloc__(self):
        if self.stream.memory != NULL:
            self.stream.kernel.close(self.stream.memory)

    def _open(self, kernel, dict inputs, dict outputs, idx most_steps, bint brief):
        """Step from the state in `inputs` from now on."""
        cdef const Stepping* stepping = <const Stepping*>PyCapsule_GetPointer(kernel, NULL)
        cdef Prepared prepared = Prepared.__new__(Prepared, inputs, outputs, 0, 1)
        cdef void* memory = stepping.open(&prepared.call)
        prepared.replies()
        self._close()
        self.stream.kernel, self.stream.memory = stepping, memory
        self.stream.most_steps, self.prepared = most_steps, prepared
        self.brief = brief
        self.stream.n_inputs = inputs.get("n_inputs", 0)
        self.api = Stepper(
            inputs["n"], inputs["m"], &self.stream, take_step, self.stream.n_inputs, take_step_with
        )
        cdef cnp.npy_intp size = self.api.n_observed + self.api.n_inputs
        self.values = cnp.PyArray_SimpleNew(1, &size, cnp.NPY_DOUBLE)

    def _read_overrides_with(self, OverrideReader reader):
        self.reader = reader

    def _close(self):
        if self.stream.memory != NULL:
            self.stream.kernel.close(self.stream.memory)
        self.stream.memory, self.stream.most_steps = NULL, 0

    cdef void* open_memory(self) except NULL:
        if self.stream.memory == NULL:
            raise ValueError("The stream is not open.")
        return self.stream.memory

    def _export(self, dict parts):
        """Fill these parts of the state."""
        cdef Prepared prepared = Prepared.__new__(Prepared, {}, parts, 0, 1)
        cdef void* memory = self.open_memory()
        self.stream.kernel.export_state(memory, &prepared.call)
        prepared.replies()

    def _read_mean(self):
        cdef void* memory = self.open_memory()
        cdef cnp.npy_intp size = self.api.n_states
        cdef cnp.ndarray mean = cnp.PyArray_SimpleNew(1, &size, cnp.NPY_DOUBLE)
        self.stream.kernel.read_mean(memory, <double*>cnp.PyArray_DATA(mean))
        return mean

    def _read_cov(self):
        """That of the core's states, which may be centred."""
        cdef void* memory = self.open_memory()
        cdef cnp.npy_intp shape[2]
        shape[0] = shape[1] = self.api.n_states
        cdef cnp.ndarray cov = cnp.PyArray_SimpleNew(2, shape, cnp.NPY_DOUBLE)
        self.stream.kernel.read_cov(memory, <double*>cnp.PyArray_DATA(cov))
        return cov

    def _capsule(self):
        if self.stream.memory == NULL:
            raise ValueError("stream is for a batch, but the Cython API steps one series.")
        return PyCapsule_New(&self.api, b"robustkf.Stepper.1", NULL)

    @property
    def _steps(self):
        return self.stream.steps

    @_steps.setter
    def _steps(self, idx steps):
        self.stream.steps = steps

    @property
    def _flagged(self):
        return self.stream.flagged

    @_flagged.setter
    def _flagged(self, bint flagged):
        self.stream.flagged = flagged

    def update(self, y_t, **overrides):
        """Take one step, and return the filtered mean.

        Parameters
        ----------
        y_t : array_like of shape (m,) or (B, m)
            This step's observed values. If m is 1, a number or the shape (B,) will do too. NaN
            marks a missing value.
        **overrides : array_like
            Values that replace those of the model for this step only, as in `extend`. A nonlinear
            model's ``inputs`` have the shape (k,), or in a batch (k,) or (B, k). ``dt`` is a
            number, or in a batch (B,).

        Returns
        -------
        ndarray of shape (n,) or (B, n)
            The mean of the state after this step.
        """
        cdef cnp.npy_intp size = self.api.n_states
        cdef cnp.ndarray mean
        cdef double* values
        cdef double* inputs = NULL
        cdef const Overrides* arrays = NULL
        cdef bint quick = self.stream.memory != NULL and self.brief
        if quick:
            values = <double*>cnp.PyArray_DATA(self.values)
            quick = read_values(y_t, values, self.api.n_observed)
        if quick and overrides:
            if not self.stream.steps:  # They also decide how the prior is held, which Python does.
                quick = False
            elif self.reader is not None:
                quick, arrays = self.reader.take(overrides), &self.reader.read
            else:
                inputs = values + self.api.n_observed
                quick = self.api.n_inputs and len(overrides) == 1 and read_values(
                    overrides.get("inputs"), inputs, self.api.n_inputs
                )
        if quick:
            mean = cnp.PyArray_SimpleNew(1, &size, cnp.NPY_DOUBLE)
            if advance_stream(
                &self.stream, values, inputs, arrays, <double*>cnp.PyArray_DATA(mean)
            ) >= 0:
                return mean
        return self._update(y_t, overrides)  # which also words the errors
