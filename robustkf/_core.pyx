"""The compiled core. Its parts are in _kernels/, one job a file.

This one source is built several times, for different numbers of vector lanes (setup.py).
It trusts its arguments: the Python layer has checked and shaped them.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer, PyCapsule_New
from libc.math cimport (
    INFINITY, M_PI, M_SQRT2, NAN, cos, erf, erfc, exp, fabs, floor, isfinite, lgamma, log, pow, sin,
    sqrt,
)
from libc.stdint cimport int64_t
from libc.stdlib cimport abort, free, malloc
from libc.string cimport memcpy, memset

from robustkf.cython_api cimport FAILED, INFINITE, OUT_OF_STEPS, Stepper

from array import array

cnp.import_array()

include "_kernels/lanes.pxi"
include "_kernels/arrays.pxi"
include "_kernels/algebra.pxi"
include "_kernels/work.pxi"
include "_kernels/diffuse.pxi"
include "_kernels/recursion.pxi"
include "_kernels/clipping.pxi"
include "_kernels/reweighting.pxi"
include "_kernels/mixture.pxi"
include "_kernels/shadow.pxi"
include "_kernels/adaptive.pxi"
include "_kernels/memory.pxi"
include "_kernels/reports.pxi"
include "_kernels/tape.pxi"
include "_kernels/loop.pxi"
include "_kernels/smoother.pxi"
include "_kernels/hindsight.pxi"
include "_kernels/job.pxi"
include "_kernels/stepping.pxi"
include "_kernels/directions.pxi"
include "_kernels/influence.pxi"
include "_kernels/exponential_types.pxi"
include "_kernels/exponential_update.pxi"
include "_kernels/exponential_loop.pxi"
include "_kernels/exponential_start.pxi"
include "_kernels/exponential_search.pxi"
include "_kernels/exponential_batch.pxi"
