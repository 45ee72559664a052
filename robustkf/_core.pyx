"""The compiled core. Its parts are in _kernels/, one job a file.

This one source is built several times, for different numbers of vector lanes (setup.py).
It trusts its arguments: the Python layer has checked and shaped them.
"""

from cpython.buffer cimport (
    PyBUF_RECORDS, PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
)
from libc.stdint cimport int64_t
from libc.stdlib cimport abort, free, malloc
from libc.string cimport memset

include "_kernels/lanes.pxi"
include "_kernels/arrays.pxi"
include "_kernels/exponential_types.pxi"
include "_kernels/exponential_update.pxi"
include "_kernels/exponential_loop.pxi"
include "_kernels/exponential_start.pxi"
include "_kernels/exponential_search.pxi"
include "_kernels/exponential_batch.pxi"
