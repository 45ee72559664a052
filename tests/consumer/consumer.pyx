"""An outside package that steps a stream without the GIL."""

from robustkf.cython_api cimport Stepper, step, stepper


def run(stream, const double[:, ::1] y, double[:, ::1] means, int[::1] codes):
    cdef Stepper* s = stepper(stream)
    cdef Py_ssize_t t
    assert y.shape[1] == s.n_observed and means.shape[1] == s.n_states
    with nogil:
        for t in range(y.shape[0]):
            codes[t] = step(s, &y[t, 0], &means[t, 0])
