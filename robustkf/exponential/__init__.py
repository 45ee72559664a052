"""Robust exponential smoothing of one series or a batch."""

from ._basis import Basis, polynomial, sinusoids
from ._discounted import double, general, holt, simple
from ._holt_winters import holt_winters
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
