"""Where Mixture's smoother linearises a nonlinear model.

Its Gaussian passes could lose the track on their own, after a cut or a poor start. So they all
take the robust filter's tangents, except where that was still waiting to follow a jump.
"""

from typing import Any

import numpy as np

from ..._engine.plan import Arrays, Plan
from ..._engine.run import run
from ..._engine.verdicts import Verdicts
from ..._inputs.data import Data

_REFINEMENTS = 3


def fields_needed(plan: Plan) -> tuple[str, ...]:
    """Of the filter."""
    needed = plan.settings["curved"] and "path" not in plan.arrays
    return ("mean", "predicted_mean", "refound") if needed else ()


def _turns_ahead(found: Arrays, cuts: np.ndarray | None) -> np.ndarray:
    """(B, T): the turn that each step was waiting for, or is; -1 if there is none."""
    (b, t), steps = np.nonzero(found["turn"][..., 0]), np.arange(found["turn"].shape[1])
    turns, began = np.full(found["turn"].shape[:2], -1), t
    if cuts is not None:
        latest_cut = np.maximum.accumulate(np.where(cuts.any(2), steps, -1), 1)[b, t]
        bad_start = (latest_cut == 0) & (np.diff(b, prepend=-1) > 0)
        began = np.where(bad_start, 0, t + 1 - found["turn"][b, t, 1].astype(int))
    np.maximum.at(turns, (b, began), t)
    turns = np.maximum.accumulate(turns, 1)
    return np.where(turns >= steps, turns, -1)


def along_filter(plan: Plan, found: Arrays, cuts: np.ndarray | None = None) -> Plan:
    """With `cuts`, each turn's mean goes back to where that began."""
    if not fields_needed(plan):
        return plan
    turns, steps = _turns_ahead(found, cuts), np.arange(found["mean"].shape[1])
    path = np.take_along_axis(found["mean"], np.maximum(turns, steps)[..., None], 1)
    at_mode = (turns >= 0)[..., None] | (found["refound"] > 0) | plan.system.iterates
    # For a while after a cut, the covariance is too wide for sigma points to say anything.
    since = steps - np.maximum.accumulate(np.where(turns >= 0, steps, -np.inf), 1)
    arrays = {"path": path, "spreads": (since > 2 * plan.system.n)[..., None]}
    return plan.changed(arrays | {"seen_path": np.where(at_mode, path, found["predicted_mean"])})


def along_smoother(plan: Plan, y: np.ndarray, found: Arrays, verdicts: Verdicts) -> Plan:
    """The same; but while the filter waited, along what those tangents then smooth to."""
    if not fields_needed(plan):
        return plan
    plan, waited = along_filter(plan, found, verdicts.cuts), _turns_ahead(found, verdicts.cuts) >= 0
    rows, names = np.flatnonzero(waited.any(1)), ("path", "seen_path")
    gaussian = verdicts.applied(plan).rows(rows).changed(smoothing=True, tolerant=True)
    trial, data = {name: plan.arrays[name][rows] for name in names}, Data(y[rows], True, False)
    for _ in range(_REFINEMENTS + 1 if len(rows) else 0):
        better = run(gaussian.changed(trial), data, ("mean",), threads=1)["mean"]
        sound: Any = np.isfinite(better).all((1, 2))  # The functions have values along the trial.
        for name in names:
            plan.arrays[name][rows[sound]] = trial[name][sound]
            trial[name] = np.where((sound[:, None] & waited[rows])[..., None], better, trial[name])
    return plan
