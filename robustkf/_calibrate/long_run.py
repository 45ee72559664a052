"""Path calibration: the nominal loss of one step that costs a given loss in the long run."""

import math

import numpy as np

from .clipper import Clipper
from .covariances import Path
from .trials import DriftTrial, FilterTrial, Trial

# Of the logarithms that are tried. A simulation can magnify rounding, which must not reach them.
_GRID = 2.0**-10
_TOLERANCE = 0.01  # relative, on the long-run loss
_MOST_ITERATIONS = 30
_SLOPES = (0.3, 10)  # A secant outside this range is taken for the simulation's noise.
_LONGEST_STEP = 3  # in the logarithm


def _on_grid(x: np.ndarray) -> np.ndarray:
    return np.rint(x / _GRID) * _GRID


def _search(trial: Trial, clipper: Clipper, loss: float, ceilings: np.ndarray) -> np.ndarray:
    """Secant steps on the logarithms, kept inside the bracket so far; all models in lock-step.

    x is the logarithm of the step loss, and `miss` that of the long-run loss over the wanted one.
    """
    count, goal, top = len(ceilings), math.log(loss), _on_grid(np.log(ceilings))
    x = np.minimum(goal - clipper.usual_growth, top - 1)
    slope = np.full(count, clipper.usual_slope, float)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    tried, miss = np.full(count, np.nan), np.full(count, np.nan)
    active = np.ones(count, bool)
    for iteration in range(_MOST_ITERATIONS):
        rows = np.flatnonzero(active)
        found = np.nan_to_num(trial.losses(rows, np.exp(x[rows])), nan=1e30).clip(1e-30, 1e30)
        new_miss = np.log(found) - goal
        if iteration > 0:
            slope[rows] = ((new_miss - miss[rows]) / (x - tried)[rows]).clip(*_SLOPES)
        tried[rows], miss[rows] = x[rows], new_miss

        close_enough = np.abs(miss) < _TOLERANCE
        out_of_reach = (miss < 0) & (x >= top)
        bracket_is_open = high - low > 1.5 * _GRID
        active &= bracket_is_open & ~close_enough & ~out_of_reach
        if not active.any():
            break

        low, high = np.where(miss < 0, tried, low), np.where(miss < 0, high, tried)
        step = (miss / slope).clip(-_LONGEST_STEP, _LONGEST_STEP)
        x = np.minimum(_on_grid(tried - step), top)
        x = np.where((low < x) & (x < high), x, _on_grid((low + high) / 2))
    return np.array([np.exp(tried), loss * np.exp(miss)])


def nominal_losses(clipper: Clipper, loss: float, paths: list[Path]) -> np.ndarray:
    """(2, models): the step loss to calibrate with, and the long-run loss that it reaches."""
    paths = [path.last() if path.settled else path.first(clipper.longest_path) for path in paths]
    ceilings = 0.98 * np.array([clipper.largest_loss(path) for path in paths])
    clips = (ceilings > 0) & [path.P[-1].any() for path in paths]
    together = clips & [path.settled and clipper.clips_correction for path in paths]
    found = np.tile([[loss], [0.0]], len(paths))
    if together.any():
        trial = DriftTrial([paths[i] for i in np.flatnonzero(together)])
        found[:, together] = _search(trial, clipper, loss, ceilings[together])
    for i in np.flatnonzero(clips & ~together):
        found[:, [i]] = _search(FilterTrial(clipper, paths[i]), clipper, loss, ceilings[[i]])
    return found
