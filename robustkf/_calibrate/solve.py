"""A clipping filter's calibration for a whole model, remembered between calls."""

from typing import Any, NamedTuple

import numpy as np

from .._engine import cache
from .._engine.plan import Arrays
from .._inputs.checks import fits_in_memory
from .._model.model import Model
from .clipper import Clipper, Goal
from .covariances import Path, covariance_path, covariance_paths
from .long_run import nominal_losses


class Solved(NamedTuple):
    tables: Arrays
    loss: Any  # the one reached
    step_loss: Any  # the nominal one


def _solve_group(model: Model, paths: list[Path], clipper: Clipper, goal: Goal) -> list[Solved]:
    nominal = reached = np.full(len(paths), goal.loss if clipper.bound is None else np.nan)
    if clipper.bound is None and goal.long_run:
        nominal, reached = nominal_losses(clipper, goal.loss, paths)
    elif clipper.bound is None:
        for path in paths:
            if path.settled and 0 < (limit := clipper.largest_loss(path.last())) <= goal.loss:
                raise ValueError(
                    f"loss is {goal.loss:g}, but the largest possible loss of one step of "
                    f"{clipper.name} on this model is {limit:.4g}. Ask for less, or use "
                    'calibration="path".'
                )
    tables = clipper.tables(model, paths, nominal.tolist())
    return list(map(Solved, tables, reached.tolist(), nominal.tolist()))


def _solve_one(model: Model, clipper: Clipper, goal: Goal) -> Solved:
    return _solve_group(model, [covariance_path(model)], clipper, goal)[0]


def _solve_each(model: Model, clipper: Clipper, goal: Goal) -> Solved:
    """A per-series model: solve once for each distinct one."""
    system, B = model._system, model._system.series or 1
    rows = np.hstack([part.reshape(B, -1) for part in system.covariance_arrays if len(part) > 1])
    _, firsts, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    by_series: dict[int, Solved] = {}
    for group, paths in covariance_paths(model, firsts):
        try:
            found = _solve_group(model._part(group), paths, clipper, goal)
        except ValueError:
            _raise_for_first_failing_series(model, group, clipper, goal)
            raise
        by_series.update(zip(group.tolist(), found, strict=True))
    solved, which = [by_series[series] for series in firsts], which.ravel()
    arrays = {}
    for name in solved[0].tables:
        tables = [one.tables[name][0] for one in solved]
        held = np.arange(max(map(len, tables)))
        fits_in_memory(
            "The calibration", 16 * B * len(held) * tables[0].shape[1], "Split the batch."
        )
        arrays[name] = np.array([table[held.clip(0, len(table) - 1)] for table in tables])[which]
    losses = np.array([one.loss for one in solved])
    step_losses = np.array([one.step_loss for one in solved])
    return Solved(arrays, losses[which], step_losses[which])


def _raise_for_first_failing_series(
    model: Model, group: np.ndarray, clipper: Clipper, goal: Goal
) -> None:
    for series in sorted(group.tolist()):
        try:
            _solve_one(model._part(series), clipper, goal)
        except ValueError as error:
            raise ValueError(f"Series {series}: {error}") from None


def solve(model: Model, clipper: Clipper, goal: Goal) -> Solved:
    key = model._system.fingerprint, clipper, goal
    solved = cache.recall(key)
    if solved is None:
        n, m, shared = model.n_states, model.n_observed, model._system.shared
        zeros = {"initial_mean": n, "transition_offset": n, "observation_offset": m}
        model = model._trusting(**{k: np.zeros(size) for k, size in zeros.items()}, surprises=None)
        if shared:
            solved = _solve_one(model._part(0), clipper, goal)
        else:
            solved = _solve_each(model, clipper, goal)
        cache.remember(key, solved, sum(array.nbytes for array in solved.tables.values()))
    return solved
