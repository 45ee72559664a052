"""Common models from a few numbers. Noise arguments are variances."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._inputs.checks import real_number, whole_number
from .arguments import LARGEST_SIZE, finite_array
from .blocks import MOST_ORDER, Arma, Block, Kinematic, Level, Regression, Slope
from .description import Description
from .kinematic import require_room
from .model import Model
from .regressors import Regressors, read_regressors
from .seasons import seasons
from .start import diffuse_states

Part = tuple[Block, Iterable[Any]]  # a block, and the values of its parameters in their order


def _or_zero(variance: Any) -> Any:
    return 0.0 if variance is None else variance


def _variances(name: str, value: Any, count: int) -> list[float]:
    array = finite_array(name, _or_zero(value))
    if array.shape not in ((), (count,)) or (array < 0).any():
        raise ValueError(f"{name} must be a variance of 0 or more, or {count} of them: {value!r}.")
    return array.tolist() if array.ndim else [array.item()] * count


def _coefficients(name: str, value: Any) -> list[float]:
    array = np.atleast_1d(finite_array(name, () if value is None else value))
    if array.ndim != 1 or len(array) >= LARGEST_SIZE:
        raise ValueError(f"{name} must be a short list, but has shape {array.shape}.")
    return array.tolist()


def _built(parts: list[Part], noises: list[Any], regressors: Regressors | None = None) -> Model:
    """The model of these blocks, whose sensors have these variances."""
    description = Description(tuple(block for block, _ in parts))
    given = [*(value for _, own in parts for value in own), *noises]
    values = {
        parameter.name: parameter.checked(value)
        for parameter, value in zip(description.parameters(), given, strict=True)
    }
    arrays = description.arrays(values)
    model = Model(
        arrays["transition"],
        description.observation(None if regressors is None else regressors.values),
        arrays["transition_cov"],
        arrays["observation_cov"],
        initial_time=1,
        state_names=description.state_names(),
        tied=description.tied(),
        series_names=None if regressors is None else regressors.series,
    )
    known: dict[str, Any] = {"_description": description}
    if (start := description.start()) is not None:
        known |= start.prior(vars(model))
    if regressors is not None:
        known |= {"_index": regressors.keys, "_columns": regressors.columns}
    return model._trusting(**known)


def _slope(variance: Any, damping: float) -> Part:
    if damping == 1:
        return Slope(damped=False, stationary=False), [variance]
    # Without noise a stationary slope would be 0 throughout, so that one starts diffuse.
    has_noise = real_number("slope", variance, 0, np.inf, "[)") > 0
    return Slope(damped=True, stationary=has_noise), [variance, damping]


def _regression(table: Any, regressors: Regressors, variances: Any) -> Part:
    """`regressors` were read from `table`. A data frame's columns name them."""
    k = whole_number("The number of regressors", regressors.values.shape[-1], 1, LARGEST_SIZE)
    names: Iterable[Any] = range(k)
    if regressors.columns is not None and hasattr(table, "columns"):
        names = table.columns if len(table.columns) == k else regressors.columns
    return Regression(tuple(f"{name}" for name in names)), _variances("coefficients", variances, k)


def structural(
    level: float | None = 1.0,
    slope: float | None = None,
    seasonal: Any = None,
    period: Any = None,
    regressors: Any = None,
    coefficients: Any = 0.0,
    noise: float | None = 1.0,
    *,
    harmonics: Any = None,
    damping: float = 1.0,
    ar: Any = None,
    ar_variance: float = 1.0,
) -> Model:
    """Build a model of a series as the sum of a trend, seasons, a regression and noise.

    Most parameters are the variance of one component's change in a step. A variance of 0 makes that
    component constant, and None leaves it out. `fit` estimates the variances that are not 0.

    Parameters
    ----------
    level : float or None, default 1.0
        The variance of the level's change.
    slope : float, optional
        The variance of the slope's change. A slope needs a level.
    seasonal : float or sequence of float, optional
        The variance of the seasonal pattern's change: one for all periods, or one for each. It must
        be given together with ``period``.
    period : float or sequence of float, optional
        The number of steps in a season, or several such as ``(24, 168)``. A period that is not a
        whole number needs ``harmonics``.
    regressors : array_like of shape (T,), (T, k) or (B, T, k), optional
        Known series on which the observations depend linearly. The columns of a data frame name the
        coefficients, and if both it and the data have an index, rows are matched by that. Where a
        regressor is NaN, that step's observation counts as missing.
    coefficients : float or sequence of float, default 0.0
        The variance of the change of the regression coefficients: one for all, or one for each.
        With the default they are constant.
    noise : float or None, default 1.0
        The variance of the observation noise.
    harmonics : int or sequence of int or None, optional
        Build a season from this many sine waves, which takes fewer states for a long period. Give
        one number for all periods, or one (or None) for each. A wave that two seasons share belongs
        to the shorter. By default a season may have any shape, and takes ``period - 1`` states.
    damping : float, default 1.0
        The share of the slope that is left after each step, above 0 and at most 1.
    ar : float or sequence of float, optional
        The coefficients of a stationary autoregression, which is added as a further component.
    ar_variance : float, default 1.0
        The variance of that autoregression's innovations.

    Returns
    -------
    Model
        A model of one observed value a step, whose states are the level, the slope, the seasons,
        the autoregression and the coefficients, in that order. ``state_names`` names them. The
        autoregression starts from its stationary distribution, and so does a damped slope whose
        variance is not 0. The other states start diffuse.

    See Also
    --------
    fit : Estimate the variances.
    Estimate.component : Pick one component from a result.

    References
    ----------
    Molenaar, J. and Visser, H. (1988), "Fundamental aspects of the Kalman filter",
    Report WD 88-03.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> rk.structural(level=1.0, slope=0.1, seasonal=0.1, period=4).state_names
    ('level', 'slope', 'season', 'season_lag1', 'season_lag2')

    A regression with a constant intercept and coefficient, and one wild value:

    >>> x = np.sin(np.arange(40))
    >>> y = 5 + 2 * x
    >>> y[20] = 50
    >>> result = rk.smooth(rk.structural(level=0.0, regressors=x, noise=0.01), y)
    >>> print(f"{result.component('coefficient_0')[-1]:.2f}")
    2.00
    """
    if slope is not None and level is None:
        raise ValueError("slope needs a level to act on. Pass level=0.0 for a smooth trend.")
    damping = real_number("damping", damping, 0, 1, "(]")
    if damping < 1 and slope is None:
        raise ValueError(f"damping is {damping}, but there is no slope to fade. Give slope too.")
    if (seasonal is None) != (period is None) or (harmonics is not None and period is None):
        raise ValueError(
            f"seasonal is {seasonal} and period is {period}, but a season needs both: its "
            "variance (0.0 for a fixed pattern) and its length."
        )
    parts: list[Part] = []
    if level is not None:
        parts.append((Level(), [level]))
    if slope is not None:
        parts.append(_slope(slope, damping))
    if seasonal is not None:
        parts += [(block, [size]) for block, size in seasons(period, seasonal, harmonics)]
    if ar is not None:
        lags = _coefficients("ar", ar)
        parts.append((Arma("ar", len(lags), 0), [*lags, _or_zero(ar_variance)]))
    known = None if regressors is None else read_regressors(regressors)
    if known is not None:
        parts.append(_regression(regressors, known, coefficients))
    if not parts:
        raise ValueError("The model has no state. Give level, seasonal, ar or regressors.")
    model = _built(parts, [_or_zero(noise)], known)
    if ar is not None and not (lags and _starts_stationary(model, "ar")):
        raise ValueError(
            f"ar must be the coefficients of a stationary process, such as 0.8, but is {ar!r}. "
            "Leave what wanders to the level."
        )
    return model


def _starts_stationary(model: Model, state: str) -> bool:
    return not diffuse_states(model.initial_cov, model.n_states)[model.state_names.index(state)]


def kinematic(
    dims: int = 1, order: int = 1, dt: Any = 1.0, process: Any = 1.0, noise: Any = 1.0
) -> Model:
    """Build a model of a moving point whose position is measured.

    The highest derivative in the state is a Brownian motion. The defaults give the usual model of
    nearly constant velocity.

    Parameters
    ----------
    dims : int, default 1
        The number of dimensions of space, and so of observed values.
    order : int, default 1
        The number of derivatives in the state: 0 for the position alone, 1 with the velocity, 2
        with the acceleration too, and so on up to 8.
    dt : float or array_like of shape (T,) or (B, T), default 1.0
        The time between observations. For uneven times, give each observation's time since the one
        before, as ``np.diff(times, prepend=times[0])`` does. The first does not matter.
    process : float or array_like of shape (dims,), default 1.0
        The variance that the highest derivative gains in one unit of time.
    noise : float or array_like of shape (dims,), default 1.0
        The variance of a measured position.

    Returns
    -------
    Model
        A model with a diffuse prior. Its states are all the positions, then all the velocities, and
        so on, and ``state_names`` names them.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> rk.kinematic(dims=2, order=1).state_names
    ('position_0', 'position_1', 'velocity_0', 'velocity_1')

    A point that moves at a speed of 3, seen at uneven times:

    >>> times = np.array([0.0, 0.5, 2.0, 2.1, 4.0])
    >>> model = rk.kinematic(dt=np.diff(times, prepend=times[0]))
    >>> print(rk.filter(model, 3 * times).mean[-1].round(1))
    [12.  3.]
    """
    order = whole_number("order", order, 0, MOST_ORDER)
    dims = whole_number("dims", dims, 1, LARGEST_SIZE // (order + 1))
    require_room(dt, (order + 1) * dims)
    motion = Kinematic(dims, order, dt), _variances("process", process, dims)
    return _built([motion], _variances("noise", noise, dims))


def arma(ar: Any = (), ma: Any = (), variance: float = 1.0, noise: float | None = 0.0) -> Model:
    """Build a model of an ARMA process, which may be observed with noise.

    With white noise a, the process z is::

        z[t] = ar[0] z[t-1] + ar[1] z[t-2] + ... + a[t] + ma[0] a[t-1] + ma[1] a[t-2] + ...

    Parameters
    ----------
    ar : float or sequence of float, default ()
        The autoregressive coefficients.
    ma : float or sequence of float, default ()
        The moving-average coefficients.
    variance : float, default 1.0
        The variance of a.
    noise : float or None, default 0.0
        The variance of the noise with which z is observed.

    Returns
    -------
    Model
        A model whose first state, named ``"arma"``, is z. Its prior is the stationary distribution,
        or diffuse if the process has none.

    Examples
    --------
    >>> import robustkf as rk
    >>> model = rk.arma(ar=0.5, variance=3.0)
    >>> print(model.initial_cov.round(2))  # the stationary variance, 3 / (1 - 0.5**2)
    [[4.]]
    >>> print(rk.forecast(model, [1.0, 2.0], 3, rk.Kalman()).mean[:, 0].round(2))
    [1.   0.5  0.25]
    """
    ar, ma = _coefficients("ar", ar), _coefficients("ma", ma)
    process = Arma("arma", len(ar), len(ma)), [*ar, *ma, _or_zero(variance)]
    return _built([process], [_or_zero(noise)])
