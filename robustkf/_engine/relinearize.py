"""The iterated smoother of a nonlinear model: Gauss-Newton on the whole path.

Each round smooths again with the functions linearised along the last path, and moves the path
toward the result. A move that turns back on the last one shortens the stride, as in
_kernels/dynamics/iterated.pxi, and one that leaves a function's domain halves it.
"""

from collections.abc import Callable, Collection

import numpy as np

from .._inputs.checks import among, warn_of_data
from .._inputs.data import Data
from .fields import FIELDS
from .outputs import allocated
from .plan import Arrays, Plan
from .run import run
from .threads import run_blocks

# Smooths a plan on (B, T, m) data, and returns the named fields.
Smooth = Callable[[Plan, np.ndarray, Collection[str]], Arrays]

_ROUNDS = 60
_SETTLED, _DOUBTFUL = 1e-7, 0.1  # the root mean square of a move, in deviations
_RELATIVE_VARIANCE = 1e-12  # of a state's square: the least, so that rounding is no move
_MOST_REPEAT = 0.5  # A stride at most doubles from one round to the next.
_VERDICTS = ("weight", "outlier", "change")


def _with_prior_as_step(plan: Plan, y: np.ndarray) -> tuple[Plan, np.ndarray]:
    """The first transition is linearised at the prior's state, so that is smoothed too."""
    pad = ((0, 0), (1, 0), (0, 0))
    stepwise = {k: a for k, a in plan.arrays.items() if a.shape[1] == y.shape[1] > 1}
    arrays = {name: np.pad(array, pad, "edge") for name, array in stepwise.items()}
    padded = np.pad(y.astype(float), pad, constant_values=np.nan)
    return plan.changed(arrays, predict_first=False, added_steps=1), padded


def _next_stride(
    stride: np.ndarray, move: np.ndarray, last: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Longer, up to 1, where the move repeats the last one, and shorter where it turns back."""
    along = (weights * move * last).sum((1, 2))
    repeated = np.nan_to_num(along / (weights * last * last).sum((1, 2)))
    return np.minimum(stride / (1 - repeated.clip(max=_MOST_REPEAT)), 1)


def _settled_path(smooth: Smooth, plan: Plan, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The path, and the size of the move that is left."""
    plan, B, n = plan.changed(tolerant=True), len(y), plan.system.n
    first = smooth(plan, y, ("mean", "cov"))
    path, variances = first["mean"], first["cov"][..., :: n + 1]
    precisions = 1 / (variances + _RELATIVE_VARIANCE * path**2)
    weights = np.where(variances > 0, precisions, 0) / path[0].size
    periods = plan.arrays["transition.periods"]
    # The latest path on which the functions had values, and the move that the smoother asked of it.
    sound, last = np.full_like(path, np.nan), np.zeros_like(path)
    active, stride, left = np.arange(B), np.ones(B), np.full(B, np.inf)
    for _ in range(_ROUNDS):
        along = plan.rows(active).changed({"path": path[active]})
        move = smooth(along, y[active], ("mean",))["mean"] - path[active]
        move -= np.where(periods > 0, periods * np.rint(move / periods), 0)
        fine = np.isfinite(move).all((1, 2))
        rows, move = active[fine], move[fine]
        stride[rows] = _next_stride(stride[rows], move, last[rows], weights[rows])
        stride[active[~fine]] /= 2
        sound[rows], last[rows] = path[rows], move
        left[rows] = np.sqrt((weights[rows] * move**2).sum((1, 2)))
        active = active[(stride * left > _SETTLED)[active] & np.isfinite(left[active])]
        if not len(active):
            break
        path[active] = sound[active] + stride[active, None, None] * last[active]
    return sound, left


def smooth_along_path(
    smooth: Smooth,
    plan: Plan,
    data: Data,
    fields: Collection[str],
    *,
    out: Arrays | None = None,
    threads: int | None = None,
    progress: str | None = None,
) -> Arrays:
    """Like the engine's `run`. The fields that a smoother does not revise are the filter's."""
    B, T, _ = data.values.shape
    result = allocated(FIELDS, plan.system.sizes, {name: B for name in fields}, T, out or {})
    revised = [name for name in fields if FIELDS[name].estimate or name in _VERDICTS]
    own = {name: array for name, array in result.items() if name not in revised}
    run(plan, data, own, out=own, threads=threads)
    plan, left = plan.numbered(B), np.zeros(B)

    def work(rows: slice) -> None:
        part, y = plan.rows(rows), data.values[rows]
        if plan.modes["predict_first"]:
            part, y = _with_prior_as_step(part, y)
        with np.errstate(all="ignore"):
            path, left[rows] = _settled_path(smooth, part, y)
        settled = left[rows] < _DOUBTFUL
        for which, along in ((settled, part.changed({"path": path})), (~settled, part)):
            if len(some := np.flatnonzero(which)):
                found = smooth(along.rows(some), y[some], revised)
                for name in revised:
                    result[name][rows][some] = found[name][:, -T:]

    if revised and B * T:
        run_blocks(work, data.values.shape, 4 * plan.system.n, threads, progress)
    if (unsettled := ~(left < _DOUBTFUL)).any():
        first = f", first in series {unsettled.argmax()}" if B > 1 else ""
        warn_of_data(
            f"The iterated smoother did not settle{among(unsettled)}{first}, so it kept the "
            "filter's slopes there. Check initial_mean and the noises."
        )
    return result
