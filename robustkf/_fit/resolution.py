"""The step that data are rounded to, found so that it only rescales with their units.

Counts and coarsely rounded values often repeat. Without this step as a floor on the noise, each
move by one step would be an outlier among them.
"""

import numpy as np

from .._engine.plan import Plan
from .start import changes, medians

_ROUNDING = 4 * np.finfo(float).eps  # the relative error of a value after a change of units
_NEAR = 1e-3  # steps, within which a number counts as a multiple of the step
_MOSTLY = 0.75  # the share of the gaps between values that must be multiples
_OFTEN, _LEAST_MOVES = 0.1, 3  # or the share and number of the moves that must be of one step
_EQUAL = 1e-14  # of the values' size: values that are closer differ only by rounding
_FINEST = 1e-12  # of the values' size: no data are taken to be more precise


def _usual_step(y: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The smallest gap, if most values lie on a grid of it, wherever that begins; else 0."""
    step = np.where(gaps > 0, gaps, np.inf).min(1, initial=np.inf)
    multiples = gaps / step[:, None]
    # One odd value among equal ones is no grid: that takes a third value, or many moves.
    fits = (np.abs(multiples - np.rint(multiples)) < _NEAR).sum(1)
    on_grid = (fits > 1) & (fits >= _MOSTLY * (gaps > 0).sum(1))
    moves = changes(y)
    single = (np.abs(moves / step[:, None] - 1) < _NEAR).sum(1)
    frequent = single >= np.maximum(_OFTEN * (moves >= 0).sum(1), _LEAST_MOVES)
    return np.where(on_grid | frequent, step, 0)


def _common_divisor(numbers: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each row, the largest step of which all its numbers are multiples; 0 if there is none.

    This is Euclid's algorithm on numbers that are known to within `errors`, and NaN where there
    are none. A step's error grows with each division, and a row is given up once that is large.
    """
    divisor, rows = np.zeros(len(numbers)), np.arange(len(numbers))
    remainders, doubts = numbers, errors
    while len(rows):
        least = np.where(remainders > doubts, remainders, np.inf).argmin(1)[:, None]
        step, doubt = (np.take_along_axis(a, least, 1) for a in (remainders, doubts))
        multiples = np.rint(numbers / step)
        remainders, doubts = np.abs(numbers - multiples * step), errors + multiples * doubt
        known, divides = (doubt < _NEAR * step)[:, 0], ~(remainders > doubts).any(1)
        divisor[rows[known & divides]] = step[known & divides, 0]
        rows, numbers, errors, remainders, doubts = (
            a[known & ~divides] for a in (rows, numbers, errors, remainders, doubts)
        )
    return divisor


def resolutions(y: np.ndarray) -> np.ndarray:
    """(B, m): the step that each sensor seems to be rounded to, or next to nothing.

    Where the values show no grid, it is the largest unit in which they are all whole numbers.
    """
    with np.errstate(all="ignore"):
        ordered, size = np.sort(y, 1).astype(float), np.nan_to_num(medians(np.abs(y)))
        gaps = np.diff(ordered, axis=1)
        gaps[~(gaps > _EQUAL * size[:, None])] = np.nan
        step = _usual_step(y, gaps)
        # A lone value among zeros is a multiple of itself, which shows nothing.
        series, sensors = np.nonzero((step == 0) & ((np.abs(y) > 0).sum(1) > 1))
        # Values are multiples of a step if the gaps are, and the one that is nearest to 0.
        sizes = np.abs(ordered[series, :, sensors])
        nearest = np.fmin.reduce(sizes, 1, keepdims=True)
        numbers = np.hstack([nearest, gaps[series, :, sensors]])
        errors = _ROUNDING * np.hstack([nearest, np.maximum(sizes[:, 1:], sizes[:, :-1])])
        step[series, sensors] = _common_divisor(numbers, errors)
    return np.maximum(step, _FINEST * size)


def with_floor(plan: Plan, resolution: np.ndarray) -> Plan:
    """Enough noise that one step of the rounding is never an outlier.

    Rounding adds a variance of step^2 / 12. With twice that, a step is 2.4 standard deviations.
    """
    R, m = plan.arrays["observation_cov"], plan.system.m
    R = np.array(np.broadcast_to(R, (len(resolution), *R.shape[1:])))
    R[..., :: m + 1] = np.maximum(R[..., :: m + 1], resolution[:, None].clip(0, 1e150) ** 2 / 6)
    return plan.changed({"observation_cov": R})
