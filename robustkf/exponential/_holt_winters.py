"""The Holt-Winters method. It only describes its call; `_run.smooth` carries it out."""

from collections.abc import Iterable
from typing import Any, Unpack, overload

from numpy.typing import ArrayLike

from .._inputs.annotations import Flags, Floats, Labelled, Plain
from .._inputs.checks import one_of, whole_number
from ._options import SCALE_GAIN, Options
from ._plan import SEASONS, SmoothingPlan
from ._result import Result
from ._run import smooth


class _SeasonalOptions(Options, total=False):
    """The keywords of `holt_winters`, for its overloads."""

    seasonal: str | None
    level_gain: ArrayLike | None
    slope_gain: ArrayLike | None
    season_gain: ArrayLike | None
    damping: ArrayLike | None
    psi: str | None
    scale: str | float


@overload
def holt_winters(
    y: Labelled, period: int, **options: Unpack[_SeasonalOptions]
) -> Result[Any, Any]: ...
@overload
def holt_winters(
    y: Plain, period: int, **options: Unpack[_SeasonalOptions]
) -> Result[Floats, Flags]: ...
def holt_winters(
    y: Any,
    period: int,
    *,
    seasonal: str | None = None,
    level_gain: ArrayLike | None = None,
    slope_gain: ArrayLike | None = None,
    season_gain: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    psi: str | None = "huber",
    scale: str | float = "bounded",
    tuning: float | tuple[float, float, float] | None = None,
    scale_gain: float = SCALE_GAIN,
    keep: Iterable[str] | None = None,
    out: Any = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Result:
    """Smooth a level, a damped slope and a season, by a robust form of the Holt-Winters method.

    The classical recursions are fed a cleaned value in place of each observation: its forecast plus
    ``scale * psi(u)``, where u is the one-step error divided by the scale. The function warns and
    raises errors as `simple` does, and in the cases below.

    Parameters
    ----------
    y : array_like of shape (T,), (T, 1) or (B, T, 1)
        One series or a batch, in any of the forms that `simple` takes.
    period : int
        The number of steps in a season, or 1 for no season.
    seasonal : {"additive", "multiplicative"}, optional
        Whether the season is added to the level or multiplies it. By default a series of positive
        values gets whichever forecasts it better, and any other an additive season.
    level_gain : float or array_like of shape (B,), optional
        The smoothing constant of the level, often called alpha, from 0 to 1. By default it is
        chosen for each series, between 0.02 and 1.
    slope_gain : float or array_like of shape (B,), optional
        That of the slope, beta, from 0 to 1. By default it is chosen between 0 and 0.3.
    season_gain : float or array_like of shape (B,), optional
        That of the season, gamma, from 0 to 1. By default it is chosen between 0 and
        ``1 - level_gain``.
    damping : float or array_like of shape (B,), optional
        The factor on the slope at each step, above 0 and at most 1. By default it is chosen between
        0.8 and 0.98.
    psi, scale, tuning, scale_gain
        How the errors are weighted, as in `simple` and with the same defaults.
    keep, out, threads, progress, even_steps
        What is stored and how the work is done, as in `simple`.

    Returns
    -------
    Result
        The fields that `simple` gives, ``slope``, and ``season`` unless the period is 1.

    Raises
    ------
    ValueError
        If a single series has fewer observed values than two periods, or a value of 0 or less under
        ``seasonal="multiplicative"``. In a batch, such a series gets the ``status`` ``"too short"``
        or ``"not positive"`` instead.

    References
    ----------
    Gelper, S., Fried, R. and Croux, C. (2010), "Robust forecasting with exponential and
    Holt-Winters smoothing", *Journal of Forecasting* 29(3), 285-300.

    Examples
    --------
    >>> import numpy as np
    >>> import robustkf as rk
    >>> t = np.arange(120)
    >>> noise = np.random.default_rng(1).normal(1, 0.02, 120)
    >>> y = (100 + t) * (1 + 0.2 * np.sin(2 * np.pi * t / 12)) * noise
    >>> y[[40, 90]] *= 3
    >>> result = rk.exponential.holt_winters(y, period=12)
    >>> result.seasonal, np.flatnonzero(result.outlier).tolist()
    ('multiplicative', [40, 90])
    >>> result.forecast(24).shape
    (24,)
    """
    period = whole_number("period", period, 1, 10**6)
    one_of("seasonal", seasonal, SEASONS)
    if period == 1:
        if seasonal == "multiplicative" or season_gain is not None:
            raise ValueError(
                "period=1 means no season, but seasonal='multiplicative' or season_gain was "
                "given. Leave it out, or give the period."
            )
        seasonal, season_gain = "additive", 0.0
    parameters = {
        "level_gain": level_gain,
        "slope_gain": slope_gain,
        "season_gain": season_gain,
        "damping": damping,
    }
    plan = SmoothingPlan(
        "holt_winters", parameters, psi, tuning, scale, scale_gain, period=period, seasonal=seasonal
    )
    return smooth(y, plan, keep, out, threads, progress, even_steps)
