"""A first look for outliers, by a running median. It needs no model, so none can mislead it."""

from typing import NamedTuple

import numpy as np

from .._fit.start import medians
from .steps import bridged, computed, pardoned, roughness, step_sizes
from .tuning import NUMBERS

FEWEST = 10  # values that support a model
_TINY = 1e-9  # of a typical change: the deviation of a series that stands still


class Screen(NamedTuple):
    residual: np.ndarray  # from the running median
    deviation: np.ndarray  # that of a step, or more in a rough stretch
    jumps: np.ndarray  # where the running median leaps


def _without_slope(y: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On a steep slope, an outlier would hide among the large steps. Also returns their size."""
    level = y - computed("drift", "drift", y.shape, y=y)
    steep = (smaller := step_sizes(level)[0]) < 0.8 * step
    return np.where(steep, level, y), np.where(steep, smaller, step)


def _median_without(y: np.ndarray, far: np.ndarray) -> np.ndarray:
    """On a slope, a run of outliers shifts the median around it, which would look rough."""
    patched = np.where(np.isnan(y), np.nan, bridged(y, far & ~far.all(1, keepdims=True)))
    return computed("median", "median", y.shape, y=patched)


def _widened(residual: np.ndarray, usual: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The usual deviation of these series, raised in their rough stretches."""
    return usual[rows] * np.maximum(roughness(residual[rows] / usual[rows]), 1)


def screened(y: np.ndarray, believed: np.ndarray, resolution: np.ndarray) -> Screen:
    step = step_sizes(y)[0]
    least = np.maximum(resolution / 2, NUMBERS["precise"] * step).clip(_TINY)
    short = (~np.isnan(y)).sum(1) < FEWEST
    y, step = _without_slope(y, step)
    median = computed("median", "median", y.shape, y=y)
    residual, first = y - median, np.maximum(step, least)
    deviation = np.repeat(first, y.shape[1], 1)
    far = np.abs(residual) > NUMBERS["glaring"] * first
    rows = far.any(1)
    median[rows] = _median_without(y[rows], far[rows])
    residual = y - median
    deviation[rows] = _widened(residual, first, rows)

    # Bursts that cluster are the series' nature, so a lone one like them is no outlier either.
    accused = (np.abs(residual) > NUMBERS["glaring"] * deviation) & ~believed
    accused &= ~pardoned(y, residual, accused, step)
    usual = np.maximum(step_sizes(np.where(accused, np.nan, y))[1], first)
    rows &= (usual > 1.5 * first)[:, 0]
    deviation[rows] = _widened(residual, usual, rows)
    np.maximum(deviation, usual, out=deviation)

    if short.any():
        spread = np.nan_to_num(medians(np.abs(residual[short])))[:, None]
        deviation[short] = 4 * np.maximum(spread, least[short])
    leaps = np.abs(np.diff(median, axis=1, prepend=np.nan)) > NUMBERS["jump"] * deviation
    return Screen(residual, deviation, leaps)
