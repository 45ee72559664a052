"""A clipping filter's calibration for a whole model, remembered between calls."""

from typing import Any, NamedTuple

import numpy as np

from .._engine import cache
from .._engine.plan import Arrays
from .._inputs.checks import fits_in_memory
from .._model.model import Model
from .clipper import Clipper, Goal
from .covariances import covariance_path
from .long_run import nominal_loss


class Solved(NamedTuple):
    tables: Arrays
    loss: Any  # the one reached
    step_loss: Any  # the nominal one


def _solve_one(model: Model, clipper: Clipper, goal: Goal) -> Solved:
    n, m = model.n_states, model.n_observed
    zeros = {"initial_mean": n, "transition_offset": n, "observation_offset": m}
    path = covariance_path(model._trusting(**{k: np.zeros(size) for k, size in zeros.items()}))
    nominal = reached = goal.loss
    if clipper.bound is not None:
        nominal = reached = np.nan
    elif goal.long_run:
        nominal, reached = nominal_loss(clipper, goal.loss, path)
    elif path.settled and 0 < (limit := clipper.largest_loss(path.last())) <= goal.loss:
        raise ValueError(
            f"loss is {goal.loss:g}, but the largest possible loss of one step of "
            f"{clipper.name} on this model is {limit:.4g}. Ask for less, or use "
            'calibration="path".'
        )
    return Solved(clipper.tables(path, nominal), reached, nominal)


def _solve_each(model: Model, clipper: Clipper, goal: Goal) -> Solved:
    """A per-series model: solve once for each distinct one."""
    system, B = model._system, model._system.series or 1
    rows = np.hstack([part.reshape(B, -1) for part in system.covariance_arrays if len(part) > 1])
    _, firsts, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    solved, which = [], which.ravel()
    for series in firsts.tolist():
        try:
            solved.append(_solve_one(model._part(series), clipper, goal))
        except ValueError as error:
            raise ValueError(f"Series {series}: {error}") from None
    arrays = {}
    for name in solved[0].tables:
        tables = [one.tables[name][0] for one in solved]
        held = np.arange(max(map(len, tables)))
        fits_in_memory(
            "The calibration", 8 * B * len(held) * tables[0].shape[1], "Split the batch."
        )
        arrays[name] = np.array([table[held.clip(0, len(table) - 1)] for table in tables])[which]
    return Solved(arrays, *np.array([one[1:] for one in solved])[which].T)


def solve(model: Model, clipper: Clipper, goal: Goal) -> Solved:
    key = model._system.fingerprint, clipper, goal
    solved = cache.recall(key)
    if solved is None:
        if model._system.shared:
            solved = _solve_one(model._part(0), clipper, goal)
        else:
            solved = _solve_each(model, clipper, goal)
        cache.remember(key, solved, sum(array.nbytes for array in solved.tables.values()))
    return solved
