"""Nonlinear models: from the user's functions to a program that the core interprets.

`tracing` calls a function on the stand-ins of `values`, which record a `graph`. That becomes a
`function`, which is data. `program` joins a model's functions, adds their `derivatives`, and
writes the core's instructions.

A graph knows only doubles. `formulas` and `integers` write NumPy's ufuncs in its operations, and
`typed` picks the formula that a ufunc has for floats, integers or masks. `routines` and `linalg`
replace the NumPy functions that would not run on stand-ins, and `plain_arrays` deals with the
arrays that NumPy does not hand to the tracer.
"""

from . import linalg as linalg
from . import routines as routines
