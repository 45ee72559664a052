"""Common models from a few numbers. Noise arguments are variances."""

import math
from typing import Any

import numpy as np

from .._inputs.checks import real_number, whole_number
from .arguments import LARGEST_SIZE, finite_array
from .kinematic import MOST_ORDER, require_room, step_lengths
from .model import Model
from .regressors import COEFFICIENT, read_regressors
from .seasons import Part, block_diagonal, seasons
from .start import StationaryStart


def _variance(name: str, value: Any) -> float:
    return 0.0 if value is None else real_number(name, value, 0, math.inf, "[)")


def _variances(name: str, value: Any, count: int) -> np.ndarray:
    array = finite_array(name, 0 if value is None else value)
    if array.shape not in ((), (count,)) or (array < 0).any():
        raise ValueError(f"{name} must be a variance of 0 or more, or {count} of them: {value!r}.")
    return np.broadcast_to(array, count)


def _started(model: Model, stationary: list[tuple[int, ...]]) -> Model:
    """With these groups of states in their stationary distribution, if they have one."""
    if not stationary:
        return model
    return model._trusting(**StationaryStart(tuple(stationary), True, False).prior(vars(model)))


def _autoregression(ar: Any, variance: Any) -> Part:
    part = arma(ar, variance=_variance("ar_variance", variance))
    if isinstance(part.initial_cov, str) or not np.size(ar):
        raise ValueError(
            f"ar must be the coefficients of a stationary process, such as 0.8, but is {ar!r}. "
            "Leave what wanders to the level."
        )
    names = ["ar", *(f"ar_lag{i}" for i in range(1, part.n_states))]
    return part.transition, part.transition_cov, names, part.observation[0]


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
    if real_number("damping", damping, 0, 1, "(]") < 1 and slope is None:
        raise ValueError(f"damping is {damping}, but there is no slope to fade. Give slope too.")
    if (seasonal is None) != (period is None) or (harmonics is not None and period is None):
        raise ValueError(
            f"seasonal is {seasonal} and period is {period}, but a season needs both: its "
            "variance (0.0 for a fixed pattern) and its length."
        )
    parts: list[Part] = []
    stationary: list[tuple[int, ...]] = []
    tied, series = [], None
    if level is not None:
        size = 1 + (slope is not None)
        Q = np.diag([_variance("level", level), _variance("slope", slope)][:size])
        F = np.array([[1, 1], [0, damping]])[:size, :size]
        parts.append((F, Q, ["level", "slope"][:size], np.eye(size)[0]))
        # Without noise a stationary slope would be 0 throughout, so that one starts diffuse.
        if damping < 1 and slope:
            stationary.append((1,))
    for season in seasons(period, seasonal, harmonics) if seasonal is not None else ():
        first = sum(len(part[0]) for part in parts)
        tied.append(range(first, first + len(season[0])))
        parts.append(season)
    if ar is not None:
        first = sum(len(part[0]) for part in parts)
        parts.append(_autoregression(ar, ar_variance))
        stationary.append(tuple(range(first, first + len(parts[-1][0]))))
    if regressors is not None:
        X, index, columns, series = read_regressors(regressors)
        k = whole_number("The number of regressors", X.shape[-1], 1, LARGEST_SIZE)
        framed = columns is not None and hasattr(regressors, "columns")
        words = (
            (regressors.columns if len(regressors.columns) == k else columns) if framed else None
        )
        names = [f"{COEFFICIENT}{name}" for name in (range(k) if words is None else words)]
        parts.append((np.eye(k), np.diag(_variances("coefficients", coefficients, k)), names, X))
    if not parts:
        raise ValueError("The model has no state. Give level, seasonal, ar or regressors.")
    Fs, Qs, lists, rows = zip(*parts, strict=True)
    leading = rows[-1].shape[:-1]
    H = np.concatenate([np.broadcast_to(r, (*leading, r.shape[-1])) for r in rows], -1)
    model = Model(
        block_diagonal(list(Fs)),
        H[..., None, :],
        block_diagonal(list(Qs)),
        _variance("noise", noise),
        initial_time=1,
        state_names=[name for names in lists for name in names],
        tied=tied,
        series_names=series,
    )
    model = _started(model, stationary)
    return model if regressors is None else model._trusting(_index=index, _columns=columns)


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
    size = whole_number("order", order, 0, MOST_ORDER) + 1
    dims = whole_number("dims", dims, 1, LARGEST_SIZE // size)
    require_room(dt, size * dims)
    lengths = step_lengths(dt)
    steps = lengths[..., None, None]
    i, j = np.indices((size, size))
    factorial = np.array([math.factorial(k) for k in range(size)], float)
    F = np.triu(steps ** np.abs(j - i) / factorial[np.abs(j - i)])
    power = 2 * order + 1 - i - j
    Q = steps**power / (power * factorial[order - i] * factorial[order - j])
    words = ["position", "velocity", "acceleration", *(f"derivative{k}" for k in range(3, size))]
    model = Model(
        np.kron(F, np.eye(dims)),
        np.eye(dims, dims * size),
        np.kron(Q, np.diag(_variances("process", process, dims))),
        np.diag(_variances("noise", noise, dims)),
        initial_time=1,
        state_names=[w + f"_{d}" * (dims > 1) for w in words[:size] for d in range(dims)],
    )
    return model._trusting(_dt=lengths.item()) if lengths.size == 1 and lengths.all() else model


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
    terms = {"ar": ar, "ma": ma}
    for name, value in terms.items():
        terms[name] = np.atleast_1d(finite_array(name, () if value is None else value))
        if terms[name].ndim != 1 or len(terms[name]) >= LARGEST_SIZE:
            raise ValueError(f"{name} must be a short list, but has shape {terms[name].shape}.")
    ar, ma = terms.values()
    n = max(len(ar), len(ma) + 1)
    F, shock = np.eye(n, k=1), np.zeros(n)
    F[: len(ar), 0], shock[: len(ma) + 1] = ar, [1, *ma]
    Q = _variance("variance", variance) * np.outer(shock, shock)
    model = Model(
        F,
        np.eye(n)[0],
        Q,
        _variance("noise", noise),
        initial_time=1,
        state_names=["arma", *(f"arma_lag{i}" for i in range(1, n))],
    )
    return _started(model, [tuple(range(n))])
