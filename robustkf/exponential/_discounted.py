"""The four methods of discounted least squares.

Each only describes its call; `_run.smooth` carries it out.
"""

from collections.abc import Iterable
from typing import Any, Unpack, overload

from numpy.typing import ArrayLike

from .._inputs.annotations import Flags, Floats, Labelled, Plain
from ._basis import Basis, polynomial
from ._options import SCALE_GAIN, Options
from ._plan import SmoothingPlan
from ._result import Result
from ._run import smooth

_CONSTANT, _LINE = polynomial(0), polynomial(1)


@overload
def simple(
    y: Labelled,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Any, Any]: ...
@overload
def simple(
    y: Plain,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Floats, Flags]: ...
def simple(
    y: Any,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    *,
    tuning: float | tuple[float, float, float] | None = None,
    scale_gain: float = SCALE_GAIN,
    keep: Iterable[str] | None = None,
    out: Any = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Result:
    """Smooth a level, by a discounted mean in which values with large errors count for less.

    Each value gets the weight ``psi(u) / u``, where u is its one-step error divided by the scale of
    such errors. At every step, the weights of all earlier values are multiplied by ``forgetting``.

    Parameters
    ----------
    y : array_like of shape (T,), (T, 1) or (B, T, 1)
        One series, or a batch of B series. NaN or a mask marks a missing value. pandas, polars,
        xarray and Dask input gives results of the same kind.
    forgetting : float or array_like of shape (B,), optional
        The factor on the weights of the past, above 0 and at most 1. It is one minus the ``alpha``
        of pandas. By default it is chosen for each series, between 0.1 and 1, to make a robust
        measure of the one-step errors smallest.
    psi : {"huber", "welsch", "modified_huber"} or None, default "huber"
        The function that weights the errors. Huber's clips u at c. Welsch's is ``u exp(-c u**2)``,
        which all but ignores a wild value. The modified Huber function is Huber's up to C, and
        rises with the slope epsilon from there. None gives the classical method, in which every
        value has the weight 1.
    scale : {"bounded", "absolute"} or float, default "bounded"
        How the size of the errors is measured. ``"bounded"`` tracks their standard deviation, and
        resists outliers. ``"absolute"`` is the smoothed absolute error of the published method,
        which one huge outlier inflates for a long time. A number is a known standard deviation.
    reweight : int, default 0
        How many of the latest weights to compute again at each step, from the newest estimate. It
        is at most 1,000, and multiplies the cost by about that number.
    tuning : float or tuple of float, optional
        The constants of ``psi``. The default is c = 2 for ``"huber"``, c = 0.08 for ``"welsch"``,
        and (c, C, epsilon) = (2, 10, 0.01) for ``"modified_huber"``.
    scale_gain : float, default 0.05
        The share that each new error has in the scale, between 0 and 1.
    keep : iterable of str, optional
        Which of the fields of `Result` that run over time to store. The default is all but
        ``innovation``. Forecasts need none of them.
    out : mapping from str to ndarray, optional
        Arrays to write fields into, such as memory maps. A bare array is taken for ``level``.
    threads : int, optional
        The most threads to use. The default is one for each core.
    progress : bool, default False
        Whether to show a progress bar on standard error during long work.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that
        a regular index skips count as missing values.

    Returns
    -------
    Result
        The ``level`` after each value, the weights and flags, and the means to forecast.

    Raises
    ------
    ValueError
        If ``y`` holds an infinite value.
    NumericalError
        If a single series overflows. In a batch, that series gets the ``status`` ``"overflow"``
        instead.

    Warns
    -----
    DataWarning
        Once for the call, if so many values looked like outliers that the classical method was used
        instead, as happens with intermittent demand.

    See Also
    --------
    double : Smooth a slope too.
    holt_winters : Smooth a slope and a season too.

    Notes
    -----
    The starting values and any chosen parameters depend on later data, so ``fitted`` is not an
    out-of-sample forecast.

    References
    ----------
    Michálek, J., "Robust methods in exponential smoothing".

    Cipra, T. (1992), "Robust exponential smoothing", *Journal of Forecasting* 11(1), 57-69.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> y = 10 + 0.5 * np.sin(np.arange(40))
    >>> y[-1] = 100
    >>> result = rk.exponential.simple(y, forgetting=0.8)
    >>> np.flatnonzero(result.outlier).tolist()
    [39]
    >>> print(f"{result.level[-1]:.0f}")
    10
    >>> print(f"{rk.exponential.simple(y, forgetting=0.8, psi=None).level[-1]:.0f}")
    28
    """
    parameters = {"forgetting": forgetting}
    plan = SmoothingPlan("simple", parameters, psi, tuning, scale, scale_gain, _CONSTANT, reweight)
    return smooth(y, plan, keep, out, threads, progress, even_steps)


@overload
def double(
    y: Labelled,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Any, Any]: ...
@overload
def double(
    y: Plain,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Floats, Flags]: ...
def double(
    y: Any,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    *,
    tuning: float | tuple[float, float, float] | None = None,
    scale_gain: float = SCALE_GAIN,
    keep: Iterable[str] | None = None,
    out: Any = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Result:
    """Smooth a level and a slope, by Brown's discounted straight line with robust weights.

    This is `simple` with a line in place of the constant. It warns and raises errors in the same
    cases.

    Parameters
    ----------
    y : array_like of shape (T,), (T, 1) or (B, T, 1)
        One series or a batch, in any of the forms that `simple` takes.
    forgetting : float or array_like of shape (B,), optional
        The factor on the weights of the past at each step, above 0 and at most 1. By default it is
        chosen for each series, between 0.1 and 1.
    psi, scale, reweight, tuning, scale_gain
        How the errors are weighted, as in `simple` and with the same defaults.
    keep, out, threads, progress, even_steps
        What is stored and how the work is done, as in `simple`.

    Returns
    -------
    Result
        The fields that `simple` gives, and ``slope``.

    See Also
    --------
    holt : Give the level and the slope a memory each.

    References
    ----------
    Michálek, J., "Robust methods in exponential smoothing".

    Cipra, T. (1992), "Robust exponential smoothing", *Journal of Forecasting* 11(1), 57-69.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> t = np.arange(50)
    >>> y = 2 * t + 0.1 * np.sin(t)
    >>> y[45] = 0
    >>> result = rk.exponential.double(y, forgetting=0.9)
    >>> print(result.forecast(3).round())
    [100. 102. 104.]
    """
    parameters = {"forgetting": forgetting}
    plan = SmoothingPlan("double", parameters, psi, tuning, scale, scale_gain, _LINE, reweight)
    return smooth(y, plan, keep, out, threads, progress, even_steps)


@overload
def holt(
    y: Labelled,
    forgetting: ArrayLike | None = None,
    slope_forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Any, Any]: ...
@overload
def holt(
    y: Plain,
    forgetting: ArrayLike | None = None,
    slope_forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Floats, Flags]: ...
def holt(
    y: Any,
    forgetting: ArrayLike | None = None,
    slope_forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    *,
    tuning: float | tuple[float, float, float] | None = None,
    scale_gain: float = SCALE_GAIN,
    keep: Iterable[str] | None = None,
    out: Any = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Result:
    """Smooth a level and a slope as `double` does, but each with a memory of its own.

    It warns and raises errors in the same cases as `simple`.

    Parameters
    ----------
    y : array_like of shape (T,), (T, 1) or (B, T, 1)
        One series or a batch, in any of the forms that `simple` takes.
    forgetting : float or array_like of shape (B,), optional
        The forgetting factor of the level, above 0 and at most 1. In the long run the level moves
        by the share ``1 - forgetting**2`` of each error. By default it is chosen for each series,
        between 0.1 and 1.
    slope_forgetting : float or array_like of shape (B,), optional
        The forgetting factor of the slope, with the same range and default. In the long run the
        slope moves by the share ``(1 - slope_forgetting)**2`` of each error.
    psi, scale, reweight, tuning, scale_gain
        How the errors are weighted, as in `simple` and with the same defaults.
    keep, out, threads, progress, even_steps
        What is stored and how the work is done, as in `simple`.

    Returns
    -------
    Result
        The fields that `simple` gives, and ``slope``.

    See Also
    --------
    holt_winters : Damp the slope, and add a season.

    References
    ----------
    Michálek, J., "Robust methods in exponential smoothing".

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> t = np.arange(50)
    >>> y = 2 * t + 0.1 * np.sin(t)
    >>> y[45] = 0
    >>> result = rk.exponential.holt(y, forgetting=0.7, slope_forgetting=0.95)
    >>> print(f"{result.level[-1]:.0f} {result.slope[-1]:.1f}")
    98 2.0
    """
    parameters = {"forgetting": forgetting, "slope_forgetting": slope_forgetting}
    plan = SmoothingPlan("holt", parameters, psi, tuning, scale, scale_gain, _LINE, reweight)
    return smooth(y, plan, keep, out, threads, progress, even_steps)


@overload
def general(
    y: Labelled,
    basis: Basis,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Any, Any]: ...
@overload
def general(
    y: Plain,
    basis: Basis,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    **options: Unpack[Options],
) -> Result[Floats, Flags]: ...
def general(
    y: Any,
    basis: Basis,
    forgetting: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    reweight: int = 0,
    *,
    tuning: float | tuple[float, float, float] | None = None,
    scale_gain: float = SCALE_GAIN,
    keep: Iterable[str] | None = None,
    out: Any = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Result:
    """Fit a weighted sum of given functions by discounted least squares, with robust weights.

    This is `simple` with any `Basis` in place of the constant. It warns and raises errors in the
    same cases.

    Parameters
    ----------
    y : array_like of shape (T,), (T, 1) or (B, T, 1)
        One series or a batch, in any of the forms that `simple` takes.
    basis : Basis
        The n functions, such as ``polynomial(1) + sinusoids(12, harmonics=2)``. The cost of a step
        grows with the cube of n.
    forgetting : float or array_like of shape (B,), optional
        The factor on the weights of the past at each step, above 0 and at most 1. By default it is
        chosen for each series, between 0.1 and 1.
    psi, scale, reweight, tuning, scale_gain
        How the errors are weighted, as in `simple` and with the same defaults.
    keep, out, threads, progress, even_steps
        What is stored and how the work is done, as in `simple`.

    Returns
    -------
    Result
        The fields that `simple` gives, and the ``coefficients`` of the functions.

    Raises
    ------
    ValueError
        If a single series has fewer observed values than a basis of three or more functions. In a
        batch, that series gets the ``status`` ``"too short"`` instead.

    References
    ----------
    Michálek, J., "Robust methods in exponential smoothing".

    Examples
    --------
    The coefficients are those of the level, the slope, the cosine and the sine, with time counted
    from the latest step.

    >>> import numpy as np
    >>> import robustkf as rk
    >>> t = np.arange(61)
    >>> y = 10 + 0.5 * t + 3 * np.cos(2 * np.pi * t / 12) + 4 * np.sin(2 * np.pi * t / 12)
    >>> y[30] = 100
    >>> basis = rk.exponential.polynomial(1) + rk.exponential.sinusoids(12)
    >>> result = rk.exponential.general(y, basis, forgetting=0.95)
    >>> print(result.coefficients[-1].round(1))
    [40.   0.5  3.   4. ]
    """
    if not isinstance(basis, Basis):
        raise TypeError(
            f"basis must be a Basis, but is {basis!r}. Make one with polynomial(degree), "
            "sinusoids(period) or Basis(origin, shift)."
        )
    parameters = {"forgetting": forgetting}
    plan = SmoothingPlan("general", parameters, psi, tuning, scale, scale_gain, basis, reweight)
    return smooth(y, plan, keep, out, threads, progress, even_steps)
