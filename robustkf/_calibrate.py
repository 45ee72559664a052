"""Calibration of the clipping methods for a model, remembered between calls."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import _cache, _engine
from ._checks import fits_in_memory, whole_number
from ._clipping import clip_along, covariance_path, largest_loss
from ._data import Data
from ._methods import RIC, RLS, Method, method_for
from ._model import Model, require_model
from ._path_loss import nominal_loss
from ._plan import Arrays, Clipping, Plan, make_plan
from ._system import COVARIANCE_INPUTS, as_table


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` returns. A per-series model adds a leading B to every field.

    Attributes
    ----------
    bound : (steps,), infinite where nothing is clipped
    multiplier : (steps, n, n) for `RIC`, else None
    loss : the loss reached, which is less than was asked if the method cannot lose more
    step_loss : the nominal loss of one step that the bounds are solved for
    """

    bound: np.ndarray
    multiplier: np.ndarray | None
    loss: Any
    step_loss: Any


class _Solved(NamedTuple):
    arrays: Arrays
    loss: Any
    step_loss: Any


def _solve_one(model: Model, method: RLS | RIC) -> _Solved:
    n, m = model.n_states, model.n_observed
    zeros = {"initial_mean": n, "transition_offset": n, "observation_offset": m}
    path = covariance_path(model._trusting(**{k: np.zeros(size) for k, size in zeros.items()}))
    nominal = reached = method.loss
    if method.bound is not None:
        nominal = reached = np.nan
    elif method.calibration == "path":
        nominal, reached = nominal_loss(method, path)
    elif path.settled and 0 < (limit := largest_loss(method, path.last())) <= method.loss:
        raise ValueError(
            f"loss is {method.loss:g}, but the largest possible loss of one step of "
            f"{type(method).__name__} on this model is {limit:.4g}. Ask for less, or use "
            'calibration="path".'
        )
    return _Solved(clip_along(method, path, nominal), reached, nominal)


def _solve_each(model: Model, method: RLS | RIC) -> _Solved:
    """A per-series model: solve once for each distinct one."""
    system, B = model._system, model._system.series or 1
    parts = [system.arrays[name] for name in (*COVARIANCE_INPUTS, "prior_cov")]
    rows = np.hstack([part.reshape(B, -1) for part in parts if len(part) > 1])
    _, firsts, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    solved, which = [], which.ravel()
    for series in firsts.tolist():
        try:
            solved.append(_solve_one(model._part(series), method))
        except ValueError as error:
            raise ValueError(f"Series {series}: {error}") from None
    arrays = {}
    for name in solved[0].arrays:
        tables = [one.arrays[name][0] for one in solved]
        held = np.arange(max(map(len, tables)))
        fits_in_memory(
            "The calibration", 8 * B * len(held) * tables[0].shape[1], "Split the batch."
        )
        arrays[name] = np.array([table[held.clip(0, len(table) - 1)] for table in tables])[which]
    return _Solved(arrays, *np.array([one[1:] for one in solved])[which].T)


def _solve(model: Model, method: RLS | RIC) -> _Solved:
    if isinstance(method, RLS) and method.bound is not None:
        return _Solved({"scale": np.array(method.bound).reshape(1, -1, 1)}, np.nan, np.nan)
    key = model._system.fingerprint, method
    solved = _cache.recall(key)
    if solved is None:
        if model._system.shared:
            solved = _solve_one(model._part(0), method)
        else:
            solved = _solve_each(model, method)
        _cache.remember(key, solved, sum(array.nbytes for array in solved.arrays.values()))
    return solved


def clipping_for(model: Model, method: Method, steps: int | None) -> Clipping | None:
    """The calibration that `method` needs, if any, for data of this length (None: any)."""
    if not isinstance(method, RLS | RIC) or 0 in (model._system.steps, model._system.series):
        return None
    if isinstance(method.bound, tuple) and steps not in (None, len(method.bound)):
        raise ValueError(
            f"bound has {len(method.bound)} values, but there are {steps} steps. "
            "Pass one for each step, or a single number."
        )
    key = model._system.fingerprint, method
    return Clipping(_solve(model, method).arrays, method.bound is not None, key)


def clipping_from(
    model: Model, method: Any, base: Clipping, state: np.ndarray | None, steps: int
) -> Clipping:
    """For a stream's steps with other matrices: the same nominal loss, on their covariances."""
    if isinstance(method, RLS):
        return base if base.given else Clipping({**base.arrays, "scale": as_table(1)}, False)
    if isinstance(method.bound, tuple) or not model._system.shared or len(base.arrays["loss"]) > 1:
        raise ValueError(
            "RIC takes overrides only if they and the model are the same for all series, and "
            "bound is one number. Give the stream a per-step model instead."
        )
    path = covariance_path(model._part(0), steps, None if state is None else state[:1])
    return Clipping(clip_along(method, path, base.arrays["loss"].item()), base.given)


def plan_for(model: Model, method: Method, steps: int | None, adapt: Any = None) -> Plan:
    """The model keeps its latest plan, which is most of the set-up of a short call."""
    system, key = model._system, (method, adapt, steps)
    known, plan = system.latest_plan
    if known != key:
        plan = make_plan(system, method, clipping_for(model, method, steps), adapt)
        system.latest_plan = key, plan
    return plan


def calibrate(model: Model, method: RLS | RIC, steps: int) -> Calibration:
    """The bounds, and RIC's multipliers, that `filter` uses on `steps` values without gaps.

    The result is reproducible and is remembered, so a later `filter` does not pay for it again.
    """
    system = require_model(model)._system
    steps, n, B = whole_number("steps", steps, 1), system.n, 1 if system.shared else system.series
    if not isinstance(method_for(method, system.m), RLS | RIC):
        raise TypeError(f"method must be RLS(...) or RIC(...); {method!r} needs no calibration.")
    if system.steps is not None and steps > system.steps:
        raise ValueError(f"steps is {steps}, but the model has only {system.steps}.")
    if not B:
        raise ValueError("model is for 0 series, so there is nothing to calibrate.")
    size = 8 * B * steps * (1 + n * n * isinstance(method, RIC))
    fits_in_memory("The calibration", size, "Ask for fewer steps.")
    plan, solved = plan_for(model, method, system.steps or steps), _solve(model, method)
    data = Data(np.broadcast_to(0.0, (B, steps, system.m)), True, False)
    bound, multiplier = _engine.run(plan, data, ("bound",))["bound"][..., 0], None
    if isinstance(method, RIC):
        known = solved.arrays["multiplier"]
        multiplier = known[:, np.arange(steps).clip(0, known.shape[1] - 1)].reshape(B, steps, n, n)
    if system.shared:
        bound, multiplier = bound[0], None if multiplier is None else multiplier[0]
    return Calibration(bound, multiplier, solved.loss, solved.step_loss)
