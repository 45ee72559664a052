"""An outside package that steps a stream without the GIL."""

from robustkf.cython_api cimport Stepper, step, step_with, stepper


def run(stream, const double[:, ::1] y, double[:, ::1] means, int[::1] codes):
    cdef Stepper* s = stepper(stream)
    cdef Py_ssize_t t
    assert y.shape[1] == s.n_observed and means.shape[1] == s.n_states
    with nogil:
        for t in range(y.shape[0]):
            codes[t] = step(s, &y[t, 0], &means[t, 0])


def drive(stream, const double[:, ::1] y, const double[:, ::1] inputs, double[:, ::1] means):
    cdef Stepper* s = stepper(stream)
    cdef Py_ssize_t t
    assert inputs.shape[1] == s.n_inputs
    with nogil:
        for t in range(y.shape[0]):
            step_with(s, &y[t, 0], &inputs[t, 0], &means[t, 0])
