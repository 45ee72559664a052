"""What every method of exponential smoothing returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._labels import Labels
from . import _forecast

# In the order of the core's enum.
FIELDS = ("level", "slope", "season", "fitted", "scale", "weight", "outlier", "coefficients")
_PARAMETERS = (
    "forgetting",
    "slope_forgetting",
    "level_gain",
    "slope_gain",
    "season_gain",
    "damping",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Smoothed series. A batch adds a leading B to all but `method` and `period`.

    What was not kept, or the method does not have, is None. Estimates are NaN before a series'
    first observed value.

    Attributes
    ----------
    method : str
        The function that made the result.
    status : str
        "ok", or why there is no result: "no data", "too short", "not positive" or "overflow".
    level, slope, season : (T,) ndarray
        The estimates after each value.
    coefficients : (T, n) ndarray
        Those of `general`'s basis, with j = 0 at each step. Its `level` is the curve there.
    fitted : (T,) ndarray
        The forecast of each value from the step before.
    scale : (T,) ndarray
        The scale that each error y - fitted was measured by.
    weight : (T,) ndarray
        psi(u) / u for u = (y - fitted) / scale; 1 in a gap.
    outlier : (T,) ndarray of bool
        Whether u is beyond 3.5 either way.
    forgetting, slope_forgetting, level_gain, slope_gain, season_gain, damping : float
        The parameters used, given or chosen.
    period : int
    seasonal : str
        "additive" or "multiplicative"; "" for a series that could not be started.
    initial_state, final_state : (n,) ndarray
        The state one step before the first observed value, and at the last step: level, slope and
        the seasonal terms of the next `period` steps, or the coefficients.
    initial_scale : float
    """

    method: str
    status: str | np.ndarray
    level: np.ndarray | None = None
    slope: np.ndarray | None = None
    season: np.ndarray | None = None
    coefficients: np.ndarray | None = None
    fitted: np.ndarray | None = None
    scale: np.ndarray | None = None
    weight: np.ndarray | None = None
    outlier: np.ndarray | None = None
    forgetting: float | np.ndarray | None = None
    slope_forgetting: float | np.ndarray | None = None
    level_gain: float | np.ndarray | None = None
    slope_gain: float | np.ndarray | None = None
    season_gain: float | np.ndarray | None = None
    damping: float | np.ndarray | None = None
    period: int | None = None
    seasonal: str | np.ndarray | None = None
    initial_state: np.ndarray
    initial_scale: float | np.ndarray
    final_state: np.ndarray
    _ending: _forecast.Ending
    _labels: Labels
    _observations: np.ndarray | None

    def _ahead(self, values: np.ndarray, name: str) -> Any:
        labels = self._labels.future(values.shape[1])
        return labels.wrap(values if self._ending.batch else values[0], (), name)

    def forecast(self, steps: int) -> np.ndarray:
        """Forecast the steps after the last step of y, whether that was observed or not.

        Returns
        -------
        (steps,) or (B, steps) ndarray
        """
        return self._ahead(_forecast.mean(self._ending, steps), "forecast")

    def forecast_interval(self, steps: int, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that hold each future value with probability `level`, unless it is an outlier.

        Returns
        -------
        low, high : (steps,) or (B, steps) ndarray
        """
        low, high = _forecast.interval(self._ending, steps, level)
        return self._ahead(low, "low"), self._ahead(high, "high")

    def plot(self, series: int = 0, ax: Any = None) -> Any:
        """Draw the data, the fitted values (or else the level) and the flags; return the axes."""
        from .. import _plots

        if self.fitted is None and self.level is None:
            raise ValueError("A plot needs fitted or level. Add one of them to keep.")
        return _plots.exponential(self, series, ax)

    def __repr__(self) -> str:
        parts = [self.method] + ([f"period={self.period}"] if self.period else [])
        if self._ending.batch:
            kinds, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n:,} {kind}" for kind, n in zip(kinds, counts, strict=True))
            parts.append(f"{len(self.status):,} series" + (f" ({tally})" if tally else ""))
        else:
            values = {name: getattr(self, name) for name in _PARAMETERS}
            parts += [str(self.seasonal)] if self.seasonal else []
            parts += [f"{name}={x:.3g}" for name, x in values.items() if x is not None]
            parts.append(f"status={self.status!r}")
        kept = [name for name in FIELDS if getattr(self, name) is not None]
        if self._observations is not None:
            steps = self._observations.shape[1]
            parts.append(f"{steps:,} steps of {'/'.join(kept)}")
        if self.outlier is not None:
            parts.append(f"outliers={np.count_nonzero(np.asarray(self.outlier)):,}")
        return f"Result({', '.join(parts)})"
