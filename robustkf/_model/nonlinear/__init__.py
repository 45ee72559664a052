"""Nonlinear models: from the user's functions to a program that the core interprets.

`tracing` calls a function on the stand-ins of `values`, which record a `graph`. That becomes a
`function`, which is data. `program` joins a model's functions, adds their `derivatives`, and
writes the core's instructions.
"""

from . import routines as routines
