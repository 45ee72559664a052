"""Arrays that replace those of a stream's model for some steps; `dt` stands for three."""

from typing import Any

import numpy as np

from .._engine import builds
from .._inputs.checks import one_of
from .._model.arguments import STEP_ARRAYS
from .._model.base import BaseModel
from .._model.blocks import step_lengths
from .._model.kinematic import at_lengths, powers_of_dt
from .._model.system import System
from . import inputs

_LARGEST = float(np.finfo(float).max)


def with_dt(model: BaseModel, overrides: dict[str, Any], one_step: bool) -> dict[str, Any]:
    """The overrides, with arrays in place of any `dt`."""
    if "dt" not in overrides:
        return overrides
    if model._dt is None:
        advice = "Pass that step's transition and transition_cov instead."
        raise ValueError(
            "dt needs a model that kinematic() has made with one positive dt, and whose transition "
            f"has not been replaced. {advice if model._system.linear else 'Put it in inputs.'}"
        )
    rest = dict(overrides)
    lengths = step_lengths(rest.pop("dt"))
    if one_step and lengths.ndim > 1:
        raise ValueError(
            f"dt has shape {lengths.shape}, but one step takes a number, or one for each series."
        )
    arrays = at_lengths(model, lengths[:, None] if one_step and lengths.ndim else lengths)
    if both := rest.keys() & arrays.keys():
        raise ValueError(f"dt sets {min(both)}, which is given too. Pass one or the other.")
    return rest | arrays


def applied(model: BaseModel, overrides: dict[str, Any], adapts: bool) -> BaseModel:
    known = list(model._STEP_ARRAYS)
    if model._dt is not None:
        known.append("dt")
    for name in overrides:
        one_of("each override", name, known)
    changed = model._with_fixed_prior().replace(**overrides) if overrides else model
    if changed.n_observed != model.n_observed:
        raise ValueError("An override cannot change the number of observed values. Use NaN.")
    if "inputs" in overrides:
        inputs.check_count(changed, model)
    if adapts and "observation_cov" in overrides:
        raise ValueError("observation_cov cannot be overridden while adapt is learning it.")
    return changed


def _limits(system: System, correlated: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The least and the most of each entry, in arrays that keep the structure of the model's.

    They have zeros where its F and H have, ones where its F's diagonal has, and noise only for the
    states that it gives some.
    """
    n, m, own = system.n, system.m, system.arrays
    ones = np.diag((own["transition"][..., :: n + 1] == 1).all((0, 1)))
    noisy = own["transition_cov"][..., :: n + 1].any((0, 1))
    free = {
        "transition": system.feeds & ~ones,
        "observation": system.reads,
        "transition_cov": np.outer(noisy, noisy),
        "observation_cov": np.eye(m, dtype=bool) | correlated,
        "transition_offset": np.ones(n, bool),
        "observation_offset": np.ones(m, bool),
    }
    least, most = (
        {
            name: np.where(free[name], sign * _LARGEST, ones if name == "transition" else 0).ravel()
            for name in STEP_ARRAYS
        }
        for sign in (-1, 1)
    )
    return least, most


def keeps_structure(own: System, changed: System) -> bool:
    if not own.linear:
        return False
    least, most = _limits(own, True)
    return all(
        ((least[name] <= array) & (array <= most[name])).all()
        for name, array in changed.arrays.items()
        if name in STEP_ARRAYS
    )


def reader(model: BaseModel, correlated: bool, adapts: bool) -> Any:
    """What takes overrides that keep the structure straight to the core, for one series."""
    least, most = _limits(model._system, correlated)
    own = {name: np.zeros(len(least[name])) for name in STEP_ARRAYS}
    powers, dt = dict(own), 0.0
    if model._dt is not None:
        dt, changing = model._dt, powers_of_dt(model)
        powers |= {name: power.ravel() for name, power in changing.items()}
        own |= {name: vars(model)[name].ravel() for name in changing}
    names = [None if adapts and name == "observation_cov" else name for name in STEP_ARRAYS]
    tables = (
        np.concatenate([*table.values()], dtype=float) for table in (least, most, own, powers)
    )
    return builds.core.OverrideReader(names, *model._system.sizes, *tables, dt)
