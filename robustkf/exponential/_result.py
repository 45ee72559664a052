"""What every method of exponential smoothing returns."""

from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from .. import _plots
from .._engine.fields import EXPONENTIAL
from .._inputs.annotations import NOT_KEPT, FlagsT, FloatsT, Number, Word
from .._inputs.labels import Labels, is_lazy
from .._intervals import band
from .._results import Forecast
from . import _forecast

_PARAMETERS = (
    "forgetting",
    "slope_forgetting",
    "level_gain",
    "slope_gain",
    "season_gain",
    "damping",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Generic[FloatsT, FlagsT]):
    """A smoothed series, as every function of exponential smoothing returns it.

    The shapes below are for one series of T steps. A batch adds a leading axis of length B to every
    field but ``method`` and ``period``. With pandas, polars, xarray or Dask input, the fields that
    run over time are of that kind.

    A field is None if it was not kept, or if the method does not have it. The estimates are NaN
    before a series' first observed value.

    Attributes
    ----------
    method : str
        The name of the function that made the result.
    status : str
        ``"ok"``, or ``"fell back"`` if the outliers were implausibly many and the result is that of
        ``psi=None``. Otherwise it says why the series has no result: ``"no data"``,
        ``"too short"``, ``"not positive"`` or ``"overflow"``.
    level : ndarray of shape (T,)
        The level after each value. For `general` it is the fitted curve at that step.
    slope : ndarray of shape (T,)
        The slope after each value.
    season : ndarray of shape (T,)
        The seasonal term or factor of each step, after its value.
    coefficients : ndarray of shape (T, n)
        For `general`, the coefficients of the basis after each value, with time counted from that
        step.
    signal : ndarray of shape (T,)
        The level together with its season, after each value.
    fitted : ndarray of shape (T,)
        The forecast of each value from the step before.
    innovation : ndarray of shape (T,)
        The one-step error, ``y - fitted``. It is kept only on request.
    scale : ndarray of shape (T,)
        The scale by which each one-step error was measured.
    weight : ndarray of shape (T,)
        ``psi(u) / u``, where u is the one-step error divided by the scale. It is 1 where nothing
        was held back, and in a gap.
    outlier : ndarray of bool, of shape (T,)
        Where the one-step error is more than 3.5 times the scale.
    forgetting, slope_forgetting : float
        The forgetting factors that were used, whether given or chosen.
    level_gain, slope_gain, season_gain, damping : float
        The parameters that `holt_winters` used, whether given or chosen.
    period : int
        The period that `holt_winters` was given.
    seasonal : str
        The kind of season, ``"additive"`` or ``"multiplicative"``. It is empty for a series that
        could not be started.
    initial_state : ndarray of shape (n,)
        The state one step before the first observed value. It holds the level, any slope, and the
        seasonal terms of the next ``period`` steps; or for `general` the coefficients.
    initial_scale : float
        The scale at the start.
    final_state : ndarray of shape (n,)
        The state at the last step, laid out like ``initial_state``.

    Examples
    --------
    >>> import robustkf as rk
    >>> years, flow = rk.nile()
    >>> result = rk.exponential.simple(flow, forgetting=0.8)
    >>> result.status, result.level.shape, result.slope
    ('ok', (100,), None)
    >>> low, high = result.forecast_interval(5, level=0.9)
    >>> bool((low < result.forecast(5)).all() and (result.forecast(5) < high).all())
    True
    """

    method: str
    status: Word
    level: FloatsT = NOT_KEPT
    slope: FloatsT = NOT_KEPT
    season: FloatsT = NOT_KEPT
    coefficients: FloatsT = NOT_KEPT
    signal: FloatsT = NOT_KEPT
    innovation: FloatsT = NOT_KEPT
    fitted: FloatsT = NOT_KEPT
    scale: FloatsT = NOT_KEPT
    weight: FloatsT = NOT_KEPT
    outlier: FlagsT = NOT_KEPT
    forgetting: Number = NOT_KEPT
    slope_forgetting: Number = NOT_KEPT
    level_gain: Number = NOT_KEPT
    slope_gain: Number = NOT_KEPT
    season_gain: Number = NOT_KEPT
    damping: Number = NOT_KEPT
    period: int | None = None
    seasonal: Word = NOT_KEPT
    initial_state: FloatsT
    initial_scale: Number
    final_state: FloatsT
    _ending: _forecast.Ending
    _labels: Labels
    _observations: np.ndarray | None

    def _ahead(self, values: np.ndarray, name: str) -> Any:
        labels = self._labels.future(values.shape[1])
        return labels.wrap(values if self._ending.batch else values[0], (), name)

    def predict(self, steps: int) -> Forecast[FloatsT]:
        """Forecast the steps that follow the last step of the data, observed or not.

        Parameters
        ----------
        steps : int
            How many steps to predict.

        Returns
        -------
        Forecast
            The same kind of result as `robustkf.forecast` gives, with means of shape (steps, 1),
            intervals and a plot, but without states.
        """
        parts = _forecast.forecast(self._ending, steps, True)[..., None]
        parts = parts if self._ending.batch else parts[0]
        mean, deviation, freedom, lowest = (parts[..., i, :, :] for i in range(4))
        after = self._labels.future(steps)
        flags = None if self.outlier is None else self._labels.unwrap(self.outlier, ())
        series = len(self._ending.state)
        y, past = self._observations, self._labels
        if y is None:
            y, past = np.empty((series, 0, 1)), Labels()
        return Forecast(
            mean=after.wrap(mean, ("sensor",), "mean"),
            cov=after.wrap(deviation[..., None] ** 2, ("sensor", "sensor"), "cov"),
            variance=after.wrap(deviation**2, ("sensor",), "variance"),
            state_mean=NOT_KEPT,
            state_cov=NOT_KEPT,
            _labels=after,
            _past=past,
            _outlier=None if flags is None else flags.reshape(series, -1, 1),
            _observations=y,
            _freedom=after.wrap(freedom, ("sensor",), "mean"),
            _lowest=after.wrap(lowest, ("sensor",), "mean"),
        )

    def forecast(self, steps: int) -> FloatsT:
        """Forecast the steps that follow the data, and return only the means.

        Parameters
        ----------
        steps : int
            How many steps to predict.

        Returns
        -------
        ndarray of shape (steps,) or (B, steps)
            The values of ``predict(steps).mean``, without its last axis.
        """
        return self._ahead(_forecast.forecast(self._ending, steps, False)[:, 0], "forecast")

    def forecast_interval(self, steps: int, level: float = 0.95) -> tuple[FloatsT, FloatsT]:
        """Compute an interval for each future value, provided that it is not an outlier.

        The interval takes the parameters as known. Under a multiplicative season it is approximate.

        Parameters
        ----------
        steps : int
            How many steps to predict.
        level : float, default 0.95
            The probability that the interval covers, between 0 and 1.

        Returns
        -------
        low, high : ndarray of shape (steps,) or (B, steps)
            The values of ``predict(steps).interval(level)``, without their last axis.
        """
        parts = _forecast.forecast(self._ending, steps, True)
        low, high = band(0, 1, level, parts[:, 2])
        low, high = (parts[:, 0] + parts[:, 1] * end for end in (low, high))
        return self._ahead(np.maximum(low, parts[:, 3]), "low"), self._ahead(high, "high")

    def plot(self, series: int = 0, ax: Any = None) -> Any:
        """Draw the data, the one-step forecasts and the flagged values.

        If ``fitted`` was not kept, ``level`` is drawn in its place.

        Parameters
        ----------
        series : int, default 0
            The position of the series to draw, in a batch.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if self.fitted is None and self.level is None:
            raise ValueError("A plot needs fitted or level. Add one of them to keep.")
        return _plots.exponential(self, series, ax)

    def __repr__(self) -> str:
        parts = [self.method]
        if self.period:
            parts.append(f"period={self.period}")
        lazy = is_lazy(self._ending.state)
        if lazy:
            parts.append(f"{len(self._ending.state):,} series, not yet computed")
        elif self._ending.batch:
            kinds, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n:,} {kind}" for kind, n in zip(kinds, counts, strict=True))
            parts.append(f"{len(self._ending.state):,} series" + (f" ({tally})" if tally else ""))
        else:
            values = {name: getattr(self, name) for name in _PARAMETERS}
            if self.seasonal:
                parts.append(str(self.seasonal))
            parts += [f"{name}={x:.3g}" for name, x in values.items() if x is not None]
            parts.append(f"status={self.status!r}")
        kept = [name for name in EXPONENTIAL if getattr(self, name) is not None]
        if self._observations is not None:
            steps = self._observations.shape[1]
            parts.append(f"{steps:,} steps of {'/'.join(kept)}")
        if self.outlier is not None and not lazy:
            parts.append(f"outliers={np.count_nonzero(self._labels.unwrap(self.outlier, ())):,}")
        return f"Result({', '.join(parts)})"
