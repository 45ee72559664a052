"""A log-like scale for series whose swings grow with their level."""

from typing import NamedTuple

import numpy as np

from .._fit.start import medians
from .screen import Screen
from .tuning import NUMBERS

_SAMPLES = 640
_KNEES = 2.0 ** np.arange(12)  # in typical changes


class Scale(NamedTuple):
    """z = log(1 + (y - low) / knee), mirrored below `low`. Two columns; an infinite knee is y."""

    low: np.ndarray
    knee: np.ndarray

    @property
    def bent(self) -> np.ndarray:
        return np.isfinite(self.knee[:, 0])

    def rows(self, series: np.ndarray) -> "Scale":
        return Scale(self.low[series], self.knee[series])

    def forward(self, y: np.ndarray) -> np.ndarray:
        z, rows = y.copy(), self.bent
        u = (y[rows] - self.low[rows]) / self.knee[rows]
        z[rows] = np.copysign(np.log1p(np.abs(u)), u)
        return z

    def back(self, z: np.ndarray) -> np.ndarray:
        y, rows = z.copy(), self.bent
        u = np.copysign(np.expm1(np.abs(z[rows]).clip(None, 200)), z[rows])
        y[rows] = self.low[rows] + self.knee[rows] * u
        return y

    def slope(self, y: np.ndarray) -> np.ndarray:
        """dy / dz at y."""
        return np.where(np.isfinite(self.knee), self.knee + np.abs(y - self.low), 1)


def _changes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sizes of changes, and for each the level of the values on either side. NaN comes in both."""
    at = np.arange(y.shape[1] - 3)
    if len(at) > _SAMPLES:  # Steps of the golden ratio visit all phases of any season.
        at = (np.arange(_SAMPLES) * 0.6180339887 % 1 * len(at)).astype(int)
    before, first, second, after = (np.take(y, at + k, 1) for k in range(4))
    change, level = np.abs(second - first), 0.5 * (before + after)
    return change + 0 * level, level + 0 * change


def _grow_together(change: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A quick test, which rules out most series."""
    known = ~np.isnan(change)
    count, change, level = known.sum(1), np.where(known, change, 0), np.where(known, level, 0)
    level = (level - (level.sum(1) / count)[:, None]) * known
    scatter = np.sqrt(np.einsum("bt,bt->b", level, level)) * change.sum(1) / count
    return (np.einsum("bt,bt->b", change, level) > 2 * scatter) & (count >= 16)


def _best_knee(change: np.ndarray, height: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """Let a change have a Laplace law, with a size in proportion to height + knee."""
    count, first = (~np.isnan(change)).sum(1, keepdims=True), medians(change)[:, None]
    change, height = np.nan_to_num(change), np.nan_to_num(height).clip(0)
    total = change.sum(1, keepdims=True)
    first = np.maximum(np.maximum(first, resolution), 1e-3 * total / count)
    best, knee = NUMBERS["bending"] + 0.01 * count, np.full(count.shape, np.inf)
    for factor in _KNEES:
        size = 1 + height / (factor * first)
        gain = -count * np.log((change / size).sum(1, keepdims=True) / total)
        gain -= np.log(size).sum(1, keepdims=True)
        best, knee = np.fmax(gain, best), np.where(gain > best, factor * first, knee)
    return knee


def fitted_scale(y: np.ndarray, screen: Screen, resolution: np.ndarray) -> Scale:
    kept = np.where(np.abs(screen.residual) > NUMBERS["glaring"] * screen.deviation, np.nan, y)
    change, level = _changes(np.where(screen.jumps, np.nan, kept))
    scale = Scale(np.zeros((len(y), 1)), np.full((len(y), 1), np.inf))
    if (rows := _grow_together(change, level)).any():
        # The lowest value that is no outlier, even in a rough stretch.
        median, kept = y[rows] - screen.residual[rows], kept[rows]
        limit = 2 * np.fmin.reduce(median, 1) - medians(median)
        scale.low[rows, 0] = kept.min(1, where=kept >= limit[:, None], initial=np.inf)
        scale.knee[rows] = _best_knee(change[rows], level[rows] - scale.low[rows], resolution[rows])
    return scale
