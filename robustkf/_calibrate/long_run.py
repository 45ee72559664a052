"""Path calibration: the nominal loss of one step that costs a given loss in the long run."""

import math

import numpy as np

from .._engine.plan import make_plan
from .._engine.run import run
from .._inputs.data import Data
from .._model.system import symmetric_root
from .clipper import Clipper
from .covariances import Path

_DRAWS = 160_000  # simulated steps, over all the series


class _Bundle:
    """Clean paths, the same for every trial.

    They are simulated as the Kalman filter's innovations e, with offsets that put its prediction
    back at 0 each step. So its estimate is K e, and nothing grows even if the model explodes.
    """

    def __init__(self, path: Path) -> None:
        model, (_, n, m) = path.model, path.K.shape
        steps, self.burn = len(path.K), min(len(path.K) // 4, 50)
        if path.settled:
            closed = (np.eye(n) - path.K[0] @ model.observation) @ model.transition
            radii = np.abs(np.linalg.eigvals(closed))
            memory = 1 / (1 - radii[radii < 1 - 1e-9].max(initial=0))
            steps = int(min(max(150 * memory, _DRAWS / 32), 4 * _DRAWS / 32))
            self.burn = int(min(10 * memory, steps / 3))
        series = 16 * max(1, min(_DRAWS, 20 * _DRAWS // (n + m)) // (16 * steps))
        normals = np.random.default_rng(0).standard_normal((steps, series, m))
        e = normals @ np.swapaxes(symmetric_root(path.S), 1, 2)
        estimate = e @ np.swapaxes(path.K, 1, 2)
        F = model.transition if model.transition.ndim == 2 else model.transition[-steps + 1 :]
        offset = np.zeros_like(estimate)
        offset[1:] = -estimate[:-1] @ np.swapaxes(F, -1, -2)
        self.data = Data(e.transpose(1, 0, 2).copy(), True, False)
        self.estimate = estimate.transpose(1, 0, 2)[:, self.burn :].copy()
        self.offset = offset.transpose(1, 0, 2)
        self.path = path
        sizes = np.broadcast_to(np.trace(path.P, axis1=1, axis2=2), steps)
        self.error = float(sizes[self.burn :].sum()) * series

    def loss(self, clipper: Clipper, nominal: float) -> float:
        """E|x_robust - x_kalman|^2 over the Kalman filter's own mean squared error."""
        system = self.path.model._system
        plan = make_plan(system, clipper.rule(clipper.tables(self.path, nominal), system.m))
        plan = plan.changed({"transition_offset": self.offset}, tolerant=True)
        gap = run(plan, self.data, ("mean",), threads=1)["mean"][:, self.burn :]
        with np.errstate(over="ignore", invalid="ignore"):
            gap -= self.estimate
            loss = float(np.einsum("ijk,ijk->", gap, gap)) / self.error
        return min(max(loss, 1e-30), 1e30) if loss == loss else 1e30


def nominal_loss(clipper: Clipper, loss: float, path: Path) -> tuple[float, float]:
    """The step loss to calibrate with, and the long-run loss that it reaches."""
    path = path.last() if path.settled else path.first(clipper.longest_path)
    ceiling = 0.98 * clipper.largest_loss(path)
    if ceiling <= 0 or not path.P[-1].any():
        return loss, 0.0  # There is nothing to clip.
    bundle, goal, top = _Bundle(path), math.log(loss), math.log(ceiling)
    x = min(goal - clipper.usual_growth, top - 1)
    low, high, slope, last = -math.inf, math.inf, 1.2, None
    for _ in range(30):  # Secant steps on the logarithms, kept inside the bracket found so far.
        miss = math.log(bundle.loss(clipper, math.exp(x))) - goal
        if abs(miss) < 0.01 or (miss < 0 and x >= top) or high - low < 1e-3:
            break
        low, high = (x, high) if miss < 0 else (low, x)
        if last is not None:
            slope = min(max((miss - last[1]) / (x - last[0]), 0.3), 10)
        last = x, miss
        x = min(x - max(min(miss / slope, 3), -3), top)
        if not low < x < high:
            x = (low + high) / 2
    return math.exp(x), loss * math.exp(miss)
