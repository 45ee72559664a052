"""What every method of exponential smoothing returns."""

from dataclasses import dataclass

import numpy as np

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

    def forecast(self, steps: int) -> np.ndarray:
        """Forecast the steps after the last step of y, whether that was observed or not.

        Returns
        -------
        (steps,) or (B, steps) ndarray
        """
        mean = _forecast.mean(self._ending, steps)
        return mean if self._ending.batch else mean[0]

    def forecast_interval(self, steps: int, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that hold each future value with probability `level`, unless it is an outlier.

        Returns
        -------
        low, high : (steps,) or (B, steps) ndarray
        """
        low, high = _forecast.interval(self._ending, steps, level)
        return (low, high) if self._ending.batch else (low[0], high[0])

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
        if kept:
            steps = np.shape(getattr(self, kept[0]))[self._ending.batch]
            parts.append(f"{steps:,} steps of {'/'.join(kept)}")
        if self.outlier is not None:
            parts.append(f"outliers={np.count_nonzero(self.outlier):,}")
        return f"Result({', '.join(parts)})"
