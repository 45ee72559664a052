"""Robust exponential smoothing of one series or a batch."""

from ._basis import Basis, polynomial, sinusoids
from ._methods import double, general, holt, holt_winters, simple
from ._result import Result

__all__ = [
    "Basis",
    "Result",
    "double",
    "general",
    "holt",
    "holt_winters",
    "polynomial",
    "simple",
    "sinusoids",
]
