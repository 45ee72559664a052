# Needs no other file.
#
# How a compiled unit hands its kernels to Python: KERNELS maps their names to capsules.

from cpython.pycapsule cimport PyCapsule_New

KERNELS = {}


cdef int export(str name, void* kernel) except -1:
    KERNELS[name] = PyCapsule_New(kernel, NULL, NULL)
    return 0
