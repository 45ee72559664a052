# Step a robustkf.Stream of one series from Cython, without the GIL.
#
#     from robustkf.cython_api cimport Stepper, stepper, step
#
# Everything here is inline: there is nothing to link and no header to include.

from cpython.pycapsule cimport PyCapsule_GetPointer

cdef enum:  # what `step` returns; after a negative one the stream is as it was
    ACCEPTED = 0
    FLAGGED = 1  # the method took the value for an outlier
    INFINITE = -1  # y, or the inputs, hold an infinite value
    FAILED = -2  # the estimate overflowed, or a nonlinear model's function had no value
    OUT_OF_STEPS = -3  # a per-step model or bound has no more steps

cdef struct Stepper:
    Py_ssize_t n_states
    Py_ssize_t n_observed
    void* _stream
    int (*_step)(void*, const double*, double*) noexcept nogil
    Py_ssize_t n_inputs  # 0 for a linear model
    int (*_step_with)(void*, const double*, const double*, double*) noexcept nogil


cdef inline Stepper* stepper(object stream) except NULL:
    """Valid for as long as the caller keeps `stream` alive. For one thread at a time."""
    return <Stepper*>PyCapsule_GetPointer(stream._capsule(), b"robustkf.Stepper.1")


cdef inline int step(const Stepper* s, const double* y, double* mean) noexcept nogil:
    """Take n_observed values (NaN: missing) and write the n_states of the filtered mean."""
    return s._step(s._stream, y, mean)


cdef inline int step_with(
    const Stepper* s, const double* y, const double* inputs, double* mean
) noexcept nogil:
    """The same, with this step's n_inputs inputs in place of a nonlinear model's own."""
    return s._step_with(s._stream, y, inputs, mean)
