"""Forecasts: the filter, run on past the end of the data."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from ._engine.fields import FIELDS
from ._engine.state import FilterState, filter_from
from ._inputs.annotations import Floats, Labelled, Plain
from ._inputs.checks import whole_number
from ._inputs.data import Data
from ._inputs.labels import unlabel
from ._methods import Method, method_for, plan_for
from ._model.base import BaseModel, require_model
from ._model.horizon import horizon
from ._model.lineup import Lineup, by_steps_and_rows, line_up
from ._results import Forecast


def _final_state(
    past: Lineup, method: Method, data: Data, threads: int | None
) -> tuple[FilterState, np.ndarray]:
    """The state after the data, and the (B, T, 1) flags of their outliers."""
    B, T, _ = data.values.shape

    def filtered(model: BaseModel, y: np.ndarray) -> tuple[FilterState, np.ndarray]:
        plan, part = plan_for(model, method, y.shape[1]), data._replace(values=y)
        state, found = filter_from(
            None, plan, part, ["outlier"], threads=threads, with_memory=False
        )
        return state, found["outlier"]

    steps = past.layout.steps
    if past.model._system.linear or steps is None or not steps[:, 0].any():
        return filtered(past.model, data.values)
    # The series end together, and a nonlinear prior must not drift until a shorter one begins.
    firsts, states, outlier = steps[:, 0], [], np.zeros((B, T, 1), bool)
    for first in np.unique(firsts):
        rows = np.flatnonzero(firsts == first)
        model = past.model._part(rows, slice(first, None))
        state, outlier[rows, first:] = filtered(model, data.values[rows, first:])
        states.append(state)
    order = np.argsort(firsts, kind="stable")
    return reduce(FilterState.append, states).take(np.argsort(order)).at_step(T), outlier


class _ForecastOptions(TypedDict, total=False):
    """The keywords of `forecast`, for its overloads."""

    regressors: Any
    future: Mapping[str, Any] | None
    threads: int | None
    even_steps: bool


@overload
def forecast(
    model: BaseModel,
    y: Labelled,
    steps: int,
    method: Method | None = None,
    **options: Unpack[_ForecastOptions],
) -> Forecast[Any]: ...
@overload
def forecast(
    model: BaseModel,
    y: Plain,
    steps: int,
    method: Method | None = None,
    **options: Unpack[_ForecastOptions],
) -> Forecast[Floats]: ...
def forecast(
    model: BaseModel,
    y: Any,
    steps: int,
    method: Method | None = None,
    *,
    regressors: Any = None,
    future: Mapping[str, Any] | None = None,
    threads: int | None = None,
    even_steps: bool = False,
) -> Forecast:
    """Filter the observations, then predict those that follow the last row.

    A model that changes from step to step must be known for the future steps too. Either let its
    arrays run on for ``steps`` more entries than ``y`` has, or pass ``regressors`` or ``future``.

    Parameters
    ----------
    model : Model or NonlinearModel
        The model, with n states and m observed values a step.
    y : array_like of shape (T, m) or (B, T, m)
        The observations, in any of the forms that `filter` takes.
    steps : int
        How many steps to predict.
    method : method object, optional
        How each new value is treated, such as ``Kalman()`` or ``RLS()``. The default is
        ``Mixture()``.
    regressors : array_like of shape (steps, k) or (B, steps, k), optional
        The future values of the k regressors of a model from `structural`. A table that has dates
        or column names is matched by them.
    future : mapping from str to array_like, optional
        The future values of the model's per-step arguments, by name. An example is
        ``{"inputs": u}`` for a `NonlinearModel`.
    threads : int, optional
        The most threads to use. The default is one for each core.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that
        a regular index skips count as missing values.

    Returns
    -------
    Forecast
        The means and covariances of the future observations and states. If ``y`` has a regular
        index of dates, the forecast continues it.

    Raises
    ------
    ValueError
        If a per-step array of the model does not cover the future steps, or in the same cases as
        `filter`.
    NumericalError
        If the numbers overflow, or a function of a nonlinear model has no value.

    See Also
    --------
    robustkf.exponential.holt_winters : Forecast without writing down a model.

    Examples
    --------
    The wild value near the end does not bend the forecast of this straight line.

    >>> import numpy as np
    >>> import robustkf as rk
    >>> y = np.arange(20.0)
    >>> y[18] = 100
    >>> ahead = rk.forecast(rk.structural(level=0.1, slope=0.01), y, steps=3)
    >>> print(ahead.mean[:, 0].round(1))
    [20. 21. 22.]
    """
    n, m = require_model(model).n_states, model.n_observed
    method, steps = method_for(method, model), whole_number("steps", steps, 0)
    even_steps = even_steps or method._most_steps() is not None
    past = line_up(model, *unlabel(y, m), even_steps, ahead=steps)
    data, by_row = by_steps_and_rows(past.model, past.values, past.layout)
    before = past.labels.with_states(n, model.state_names)
    ahead, after, layout = horizon(
        past._replace(labels=before), by_row.values.shape[1], steps, future, regressors
    )
    B = len(data.values)
    if ahead._system.series not in (None, B):
        raise ValueError(f"The future is for {ahead._system.series} series, but y has {B}.")

    state, outlier = _final_state(past, method, data, threads)
    fields = ("predicted_signal", "innovation_cov", "mean", "cov")
    found = state.forecast(ahead._system, layout.size or steps, fields, threads)
    found = layout.gathered(found, FIELDS)
    ahead._check_signal(found["predicted_signal"], None)

    leading = (B, steps) if data.batch else (steps,)
    cov = found["innovation_cov"].reshape(*leading, m, m)
    return Forecast(
        after.wrap(found["predicted_signal"].reshape(*leading, m), ("sensor",), "mean"),
        after.wrap(cov, ("sensor", "sensor"), "cov"),
        after.wrap(np.diagonal(cov, axis1=-2, axis2=-1).copy(), ("sensor",), "variance"),
        after.wrap(found["mean"].reshape(*leading, n), ("state",), "state_mean"),
        after.wrap(found["cov"].reshape(*leading, n, n), ("state", "state"), "state_cov"),
        after,
        before,
        past.layout.gather(outlier),
        by_row.values,
        _periods=model._system.periods,
    )
