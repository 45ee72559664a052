"""Forecasts: the filter, run on past the end of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._engine.plan import BELIEF, KALMAN, SCALE, make_plan
from ._engine.run import run
from ._inputs.checks import one_of, whole_number
from ._inputs.data import Data, read_data
from ._inputs.labels import unlabel
from ._methods import Method, method_for, plan_for
from ._model.arguments import STEP_ARRAYS
from ._model.builders import COEFFICIENT, regressor_table
from ._model.model import Model, matched, require_model
from ._results import Forecast


def _with_regressors(model: Model, regressors: Any, steps: int) -> np.ndarray:
    """The future observation matrices of a structural model."""
    names = [name for name in model.state_names or () if name.startswith(COEFFICIENT)]
    if not names:
        raise ValueError("regressors is given, but the model was built without any.")
    columns = [name.removeprefix(COEFFICIENT) for name in names]
    if sorted(map(str, getattr(regressors, "columns", ()))) == sorted(columns):
        regressors = regressors.rename(columns=str)[columns]
    X = regressor_table(regressors)
    if X.shape[-2:] != (steps, len(names)):
        raise ValueError(
            f"regressors has shape {np.shape(regressors)}, but {steps} future step(s) of "
            f"{len(names)} regressor(s) are needed."
        )
    H = np.empty((*X.shape[:-1], 1, model.n_states))
    H[:] = model.observation.reshape(-1, model.n_states)[0]
    H[..., 0, -len(names) :] = X
    return H


def _split(model: Model, T: int, steps: int, future: Any, regressors: Any) -> tuple[Model, Model]:
    """The model of the data's steps, and that of the steps to forecast."""
    if future is not None and not isinstance(future, Mapping):
        raise TypeError(f"future must map the model's arguments to arrays, but is {future!r}.")
    changes = dict(future or {})
    for name in changes:
        one_of("each name in future", name, STEP_ARRAYS)
    if regressors is not None:
        changes["observation"] = _with_regressors(model, regressors, steps)
    known = model._system.steps or T
    past, ahead = model._part(steps=slice(T)), model._part(steps=slice(T, T + steps))
    for name, axes in STEP_ARRAYS.items():
        shape = getattr(model, name).shape
        if known < T + steps and name not in changes and shape[:-axes][-1:] not in ((), (1,)):
            raise ValueError(
                f"The model's {name} changes from step to step and has {known} steps, but the "
                f"data and the forecast need {T + steps}. Pass the future values as "
                f"future={{'{name}': ...}}, or as regressors= for a structural model."
            )
    ahead = ahead.replace(**changes) if changes else ahead
    if ahead._system.steps not in (None, steps) or ahead.n_observed != model.n_observed:
        raise ValueError(
            f"future is for {ahead._system.steps or steps} step(s) of {ahead.n_observed} observed "
            f"value(s), but {steps} of {model.n_observed} are needed."
        )
    return past, ahead


def forecast(
    model: Model,
    y: Any,
    steps: int,
    method: Method | None = None,
    *,
    regressors: Any = None,
    future: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Forecast:
    """Filter `y`, then predict the `steps` values that follow its last row.

    A per-step model needs its future too: either its arrays run on for `steps` more entries,
    or one of these gives them.

    Parameters
    ----------
    regressors : (steps, k) or (B, steps, k), for a model from `structural`
    future : maps arguments of `Model` to their values over the forecast
    """
    n, m = require_model(model).n_states, model.n_observed
    method, steps = method_for(method, m), whole_number("steps", steps, 0)
    values, labels = unlabel(y, m)
    values = read_data(values, m)
    T = values.values.shape[1]
    past, ahead = _split(model, T, steps, future, regressors)
    data = matched(past, values.values if values.batch else values.values[0])
    B = len(data.values)
    if ahead._system.series not in (None, B):
        raise ValueError(f"The future is for {ahead._system.series} series, but y has {B}.")

    plan = plan_for(past, method, T)
    state = run(plan, data, {*BELIEF, "outlier", *{SCALE} & {*plan.state_parts}}, threads=threads)
    plan = make_plan(ahead._system, KALMAN.centred(plan.centring))
    plan = plan.changed({name: state[name] for name in BELIEF}, origin=T)
    nothing = Data(np.broadcast_to(np.nan, (B, steps, m)), True, False)
    fields = ("signal", "innovation_cov", "mean", "cov")
    found = run(plan, nothing, fields, threads=threads)
    if SCALE in state:
        found |= {name: found[name] * state[SCALE] for name in ("innovation_cov", "cov")}

    leading = (B, steps) if data.batch else (steps,)
    before = labels.with_states(n, model.state_names)
    after, cov = before.future(steps), found["innovation_cov"].reshape(*leading, m, m)
    return Forecast(
        after.wrap(found["signal"].reshape(*leading, m), ("sensor",), "mean"),
        after.wrap(cov, ("sensor", "sensor"), "cov"),
        after.wrap(np.diagonal(cov, axis1=-2, axis2=-1).copy(), ("sensor",), "variance"),
        after.wrap(found["mean"].reshape(*leading, n), ("state",), "state_mean"),
        after.wrap(found["cov"].reshape(*leading, n, n), ("state", "state"), "state_cov"),
        after,
        before,
        state["outlier"],
        data.values,
    )
