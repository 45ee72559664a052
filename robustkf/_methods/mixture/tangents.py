"""Where Mixture's smoother linearises a nonlinear model.

Its Gaussian passes could lose the track on their own, after a cut or a poor start. So they all
take their tangents along one path, which comes from the robust filter.
"""

from typing import Any

import numpy as np

from ..._engine.plan import Arrays, Plan
from ..._engine.run import run
from ..._engine.verdicts import Verdicts
from ..._inputs.data import Data

_REFINEMENTS = 3


def needs_path(plan: Plan) -> bool:
    return bool(plan.settings.get("curved")) and "path" not in plan.arrays


def along_filter(plan: Plan, found: Arrays, cuts: np.ndarray | None = None) -> Plan:
    """Along the filter's means. With `cuts`, each turn's mean goes back to where that began."""
    if not needs_path(plan):
        return plan
    path, (b, t) = found["mean"].copy(), np.nonzero(found["turn"][..., 0])
    if cuts is not None and len(b):
        steps = np.arange(path.shape[1])
        latest_cut = np.maximum.accumulate(np.where(cuts.any(2), steps, -1), 1)[b, t]
        began = t + 1 - found["turn"][b, t, 1].astype(int)
        began = np.where((latest_cut == 0) & (np.diff(b, prepend=-1) > 0), 0, began)
        source = np.full(path.shape[:2], -1)
        np.maximum.at(source, (b, began), t)
        source = np.maximum(np.maximum.accumulate(source, 1), steps)
        path = np.take_along_axis(path, source[..., None], 1)
    # After a cut, the covariance is too wide for sigma points to say anything.
    steady = np.logical_not(found["turn"][..., :1].any(1, keepdims=True))
    return plan.changed({"path": path, "spreads": steady})


def along_smoother(plan: Plan, y: np.ndarray, found: Arrays, verdicts: Verdicts) -> Plan:
    """The same; but in a series with a turn, along what those tangents then smooth to."""
    if not needs_path(plan):
        return plan
    plan = along_filter(plan, found, verdicts.cuts)
    path, rows = plan.arrays["path"], np.flatnonzero(found["turn"][..., 0].any(1))
    gaussian = verdicts.applied(plan).rows(rows).changed(smoothing=True, tolerant=True)
    trial = path[rows]
    for _ in range(_REFINEMENTS + 1 if len(rows) else 0):
        data = Data(y[rows], True, False)
        better = run(gaussian.changed({"path": trial}), data, ("mean",), threads=1)["mean"]
        sound: Any = np.isfinite(better).all((1, 2))  # The functions have values along the trial.
        path[rows[sound]], trial = trial[sound], np.where(sound[:, None, None], better, trial)
    return plan
