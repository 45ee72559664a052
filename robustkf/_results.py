"""What `filter`, `smooth` and `forecast` return."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any, Generic

import numpy as np

from . import _plots
from ._engine.fields import PUBLIC
from ._inputs.annotations import NOT_KEPT, FlagsT, FloatsT, MaybeNone, Number
from ._inputs.checks import kept_fields
from ._inputs.labels import Labels
from ._intervals import band
from ._model.base import BaseModel

_USUAL = ("mean", "cov", "signal", "weight", "outlier", "change", "loglik")


def _labelled(labels: Labels, low: Any, high: Any) -> tuple[Any, Any]:
    return labels.wrap(low, ("sensor",), "low"), labels.wrap(high, ("sensor",), "high")


class Described:
    """A repr that gives each field's shape instead of its values."""

    def __repr__(self) -> str:
        parts = []
        for item in fields(self):  # type: ignore[arg-type]
            value = getattr(self, item.name)
            if value is None or not item.repr:
                continue
            if isinstance(value, float):
                parts.append(f"{item.name}={value:.6g}")
            elif getattr(value, "shape", ()):
                parts.append(f"{item.name}=<{' x '.join(map(str, value.shape))}>")
            else:
                parts.append(f"{item.name}={value!r}")
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Described, Generic[FloatsT, FlagsT]):
    """The filtered or smoothed states, as `filter`, `smooth` and `Stream.extend` return them.

    The shapes below are for one series of T steps, with n states and m observed values a step. A
    batch adds a leading axis of length B. With pandas, polars, xarray or Dask input, the fields are
    of that kind.

    The fields from ``mean`` to ``loglik`` are kept by default, and the others on request through
    the argument ``keep``. A field that was not kept is None. A covariance that all the series of a
    batch share is a read-only view.

    Attributes
    ----------
    mean : ndarray of shape (T, n)
        The mean of each state.
    cov : ndarray of shape (T, n, n)
        The covariance of each state. Under a diffuse prior, a state has an infinite variance until
        the data have determined it.
    signal : ndarray of shape (T, m)
        What the sensors would read without noise: ``H @ mean + d``, or ``h(mean)`` in a nonlinear
        model.
    signal_var : ndarray of shape (T, m)
        The variance of ``signal``.
    weight : ndarray of shape (T,)
        The share of the classical correction that was applied: 1 for a value that was believed, and
        near 0 for one that was ignored.
    outlier : ndarray of bool, of shape (T,)
        Where the method held back or rejected a value. Each method says what it flags.
    change : ndarray of bool, of shape (T,)
        Where `Mixture` holds that the state jumped, or where another method started again because
        of its ``recover`` option.
    loglik : float
        The log-likelihood, as the function `robustkf.loglik` defines it.
    predicted_mean : ndarray of shape (T, n)
        The mean of each state before that step's observation.
    predicted_cov : ndarray of shape (T, n, n)
        The covariance of each state before that step's observation.
    innovation : ndarray of shape (T, m)
        Each observation less its prediction from the step before.
    innovation_cov : ndarray of shape (T, m, m)
        The covariance of ``innovation``.
    gain : ndarray of shape (T, n, m)
        The classical Kalman gain, before the method shortens the correction.
    p_value : ndarray of shape (T,)
        The probability, under the model, of an innovation at least this large. It is NaN where
        nothing was observed.
    observation_var : ndarray of shape (T,)
        The observation variance that ``adapt`` has learnt after each value. It is kept by default
        when ``adapt`` is given.
    state_names : tuple of str, or None
        The model's names for its states.

    Examples
    --------
    >>> import robustkf as rk
    >>> years, flow = rk.nile()
    >>> result = rk.smooth(rk.structural(level=1469.0, noise=15099.0), flow, rk.Kalman())
    >>> result.mean.shape, result.cov.shape
    ((100, 1), (100, 1, 1))
    >>> low, high = result.component_interval("level", 0.95)
    >>> print(f"{low[-1]:.0f} < {result.component('level')[-1]:.0f} < {high[-1]:.0f}")
    674 < 798 < 923
    >>> result.gain is None
    True
    """

    mean: FloatsT = NOT_KEPT
    cov: FloatsT = NOT_KEPT
    signal: FloatsT = NOT_KEPT
    signal_var: FloatsT = NOT_KEPT
    weight: FloatsT = NOT_KEPT
    outlier: FlagsT = NOT_KEPT
    loglik: Number = NOT_KEPT
    predicted_mean: FloatsT = NOT_KEPT
    predicted_cov: FloatsT = NOT_KEPT
    innovation: FloatsT = NOT_KEPT
    innovation_cov: FloatsT = NOT_KEPT
    gain: FloatsT = NOT_KEPT
    p_value: FloatsT = NOT_KEPT
    observation_var: FloatsT = NOT_KEPT
    state_names: tuple[str, ...] | MaybeNone = field(default=None, repr=False)
    _labels: Labels = field(default=Labels(), repr=False)
    _observations: Any = field(default=None, repr=False)  # for plots: a view of the caller's array
    change: FlagsT = field(default=NOT_KEPT, kw_only=True)
    _periods: Any = field(default=None, repr=False, kw_only=True)  # for plots: of the angles

    def _need(self, purpose: str, *names: str) -> None:
        if any(getattr(self, name) is None for name in names):
            raise ValueError(f"{purpose} needs {' and '.join(names)}. Add {names} to keep.")

    def interval(self, level: float = 0.95) -> tuple[FloatsT, FloatsT]:
        """Compute a normal interval for the signal, which leaves the observation noise out.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval covers, between 0 and 1.

        Returns
        -------
        low, high : ndarray of shape (T, m)
            The ends of the interval.

        Raises
        ------
        ValueError
            If ``signal`` or ``signal_var`` was not kept.
        """
        self._need("An interval", "signal", "signal_var")
        signal, variance = (
            self._labels.unwrap(x, ("sensor",)) for x in (self.signal, self.signal_var)
        )
        return _labelled(self._labels, *band(signal, variance, level))

    def _state(self, name: str) -> int:
        if not self.state_names:
            raise ValueError(
                f"There is no state named {name!r}: the model has no state_names. Give it some, "
                "or index mean by the state's number."
            )
        if name not in self.state_names:
            known = ", ".join(self.state_names)
            raise ValueError(f"There is no state named {name!r}. The names are {known}.")
        return self.state_names.index(name)

    def component(self, name: str) -> FloatsT:
        """Pick the mean of one state by its name.

        Parameters
        ----------
        name : str
            One of ``state_names``, such as ``"level"`` in a model from `structural`.

        Returns
        -------
        ndarray of shape (T,)
            That state's mean at each step.

        Raises
        ------
        ValueError
            If no state has this name, or ``mean`` was not kept.
        """
        self._need("A component", "mean")
        mean = self._labels.unwrap(self.mean, ("state",))
        return self._labels.wrap(mean[..., self._state(name)], (), name)

    def component_interval(self, name: str, level: float = 0.95) -> tuple[FloatsT, FloatsT]:
        """Compute a normal interval for one state, picked by its name.

        Parameters
        ----------
        name : str
            One of ``state_names``.
        level : float, default 0.95
            The probability that the interval covers, between 0 and 1.

        Returns
        -------
        low, high : ndarray of shape (T,)
            The ends of the interval.

        Raises
        ------
        ValueError
            If no state has this name, or ``mean`` or ``cov`` was not kept.
        """
        self._need("A component's interval", "mean", "cov")
        cov, i = self._labels.unwrap(self.cov, ("state", "state")), self._state(name)
        low, high = band(self._labels.unwrap(self.mean, ("state",))[..., i], cov[..., i, i], level)
        return self._labels.wrap(low, (), name), self._labels.wrap(high, (), name)

    @property
    def components(self) -> dict[str, FloatsT]:
        """A dict from the name of each state to its mean, as `component` returns it.

        The states that only hold the past of a season or a process, whose names contain ``"_lag"``,
        are left out. The dict is empty if the model has no ``state_names``.
        """
        return {k: self.component(k) for k in self.state_names or () if "_lag" not in k}

    def plot(self, series: int = 0, sensor: int = 0, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the data, the signal with its band, and the flagged values.

        A flagged value that is far off the scale is drawn at the edge, as an arrowhead. The field
        ``signal`` must have been kept, and the band also needs ``signal_var``.

        Parameters
        ----------
        series : int, default 0
            The position of the series to draw, in a batch.
        sensor : int, default 0
            The position of the observed value to draw, if there are several a step.
        level : float, default 0.95
            The probability that the band covers, between 0 and 1.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        self._need("A plot", "signal")
        return _plots.estimate(self, series, sensor, level, ax)

    def plot_components(self, series: int = 0, level: float = 0.95) -> Any:
        """Draw each of `components` with its band, one above the other in a new figure.

        If the states have no names, they are drawn by number. At most 12 are drawn.

        Parameters
        ----------
        series : int, default 0
            The position of the series to draw, in a batch.
        level : float, default 0.95
            The probability that the band covers, between 0 and 1.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes of each component.
        """
        self._need("A plot of components", "mean")
        return _plots.components(self, series, level)


def chosen_fields(keep: Any, out: Collection[str], adapt: Any) -> tuple[str, ...]:
    """The fields of an Estimate that the arguments `keep` and `out` ask for."""
    usual = _USUAL if adapt is None else (*_USUAL, "observation_var")
    names = kept_fields(keep, usual, PUBLIC)
    if out:
        names += kept_fields(tuple(out), (), PUBLIC)
    if "signal" in names and "cov" in names:
        names += ("signal_var",)
    if adapt is None and "observation_var" in names:
        raise ValueError("keep names observation_var, which needs adapt=AdaptiveNoise().")
    return tuple(dict.fromkeys(names))


def make_estimate(found: dict[str, Any], model: BaseModel, labels: Labels, y: Any) -> Estimate:
    if type(found.get("loglik")) is np.ndarray and not found["loglik"].ndim:
        found["loglik"] = float(found["loglik"])
    model._check_signal(found.get("signal"), y)
    if labels.time is not None:
        labels = labels.with_states(model.n_states, model.state_names)
        found = {k: labels.wrap(array, PUBLIC[k].label_axes, k) for k, array in found.items()}
    result = object.__new__(Estimate)  # A frozen dataclass's __init__ is slow for short series.
    result.__dict__.update(found, state_names=model.state_names, _labels=labels)
    if "signal" in found:
        result.__dict__.update(_observations=y, _periods=model._system.periods)
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Described, Generic[FloatsT]):
    """The predicted observations and states, as `forecast` returns them.

    `robustkf.exponential.Result.predict` returns one too. The shapes below are for one series, with
    n states and m observed values a step. A batch adds a leading axis of length B. With pandas,
    polars or xarray input, the fields are of that kind.

    Attributes
    ----------
    mean : ndarray of shape (steps, m)
        The mean of each future observation.
    cov : ndarray of shape (steps, m, m)
        The covariance of each future observation, the observation noise included.
    variance : ndarray of shape (steps, m)
        The diagonal of ``cov``.
    state_mean : ndarray of shape (steps, n)
        The mean of each future state. It is None for exponential smoothing.
    state_cov : ndarray of shape (steps, n, n)
        The covariance of each future state. It is None for exponential smoothing.

    Examples
    --------
    >>> import robustkf as rk
    >>> years, flow = rk.nile()
    >>> model = rk.structural(level=1469.0, noise=15099.0)
    >>> ahead = rk.forecast(model, flow, 10, rk.Kalman())
    >>> low, high = ahead.interval(0.9)
    >>> print(f"{low[0, 0]:.0f} < {ahead.mean[0, 0]:.0f} < {high[0, 0]:.0f}")
    562 < 798 < 1034
    """

    mean: FloatsT
    cov: FloatsT
    variance: FloatsT
    state_mean: FloatsT
    state_cov: FloatsT
    _labels: Labels = field(default=Labels(), repr=False)
    _past: Labels = field(default=Labels(), repr=False)
    _outlier: Any = field(default=None, repr=False)
    _observations: Any = field(default=None, repr=False)
    _freedom: Any = field(default=None, repr=False)  # of an estimated scale; shaped like mean
    _lowest: Any = field(default=None, repr=False)  # the least possible value; likewise
    _periods: Any = field(default=None, repr=False)  # for plots: of the angles

    def interval(self, level: float = 0.95) -> tuple[FloatsT, FloatsT]:
        """Compute an interval for the future observations, provided that they are not outliers.

        It is a normal interval, or Student's where exponential smoothing has estimated the scale.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval covers, between 0 and 1.

        Returns
        -------
        low, high : ndarray of shape (steps, m)
            The ends of the interval.
        """
        mean, variance, freedom, lowest = (
            None if part is None else self._labels.unwrap(part, ("sensor",))
            for part in (self.mean, self.variance, self._freedom, self._lowest)
        )
        low, high = band(mean, variance, level, freedom)
        return _labelled(self._labels, low if lowest is None else np.maximum(low, lowest), high)

    def plot(self, series: int = 0, sensor: int = 0, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the latest data, followed by the forecast and its band.

        Parameters
        ----------
        series : int, default 0
            The position of the series to draw, in a batch.
        sensor : int, default 0
            The position of the observed value to draw, if there are several a step.
        level : float, default 0.95
            The probability that the band covers, between 0 and 1.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return _plots.forecast(self, series, sensor, level, ax)
