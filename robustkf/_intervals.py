"""Intervals from a centre and a variance."""

from statistics import NormalDist
from typing import Any

import numpy as np

from ._inputs.checks import real_number
from ._inputs.process import imported


def band(centre: Any, variance: Any, level: float, freedom: Any = None) -> tuple[Any, Any]:
    """The central interval that holds this share: normal, or Student's for an estimated scale."""
    tail = (1 - real_number("level", level, 0, 1)) / 2
    if freedom is None:
        half = -NormalDist().inv_cdf(tail) * np.sqrt(variance)
    else:
        half = imported("scipy.special").stdtrit(freedom, 1 - tail) * np.sqrt(variance)
    return centre - half, centre + half
