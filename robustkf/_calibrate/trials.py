"""Simulations that tell a clipping filter's long-run loss on clean data, for a trial step loss.

That loss is E|x_robust - x_kalman|^2 over the Kalman filter's own mean squared error. Every trial
draws the same random numbers.
"""

from typing import Protocol

import numpy as np

from .._engine import builds
from .._engine.plan import make_plan
from .._engine.run import run
from .._engine.threads import run_chunks
from .._inputs.data import Data
from .._model.system import symmetric_root, transposed
from .bounds import step_bounds
from .clipper import Clipper
from .covariances import Path, sandwich, traces

_DRAWS = 160_000  # simulated steps of one model, over all its paths


class Trial(Protocol):
    def losses(self, models: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        """Of the models with these numbers."""


def _settled_steps(F: np.ndarray, H: np.ndarray, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps to simulate, and to leave out first, by how long the filter remembers an error."""
    radii = np.abs(np.linalg.eigvals((np.eye(F.shape[-1]) - K @ H) @ F))
    memory = 1 / (1 - radii.max(1, where=radii < 1 - 1e-9, initial=0))
    steps = (150 * memory).clip(_DRAWS / 32, 4 * _DRAWS / 32).astype(int)
    return steps, np.minimum(10 * memory, steps / 3).astype(int)


def _path_count(steps: np.ndarray, n: int, m: int) -> np.ndarray:
    return 16 * np.maximum(1, min(_DRAWS, 20 * _DRAWS // (n + m)) // (16 * steps))


class FilterTrial:
    """For any clipper and one model: its filter, run on a batch of clean paths.

    They are simulated as the Kalman filter's innovations e, with offsets that put its prediction
    back at 0 each step. So its estimate is K e, and nothing grows even if the model explodes.
    """

    def __init__(self, clipper: Clipper, path: Path) -> None:
        model, (_, n, m) = path.model, path.K.shape
        steps, self.burn = len(path.K), min(len(path.K) // 4, 50)
        if path.settled:
            lengths = _settled_steps(model.transition, model.observation, path.K)
            steps, self.burn = (length.item() for length in lengths)
        series = int(_path_count(np.array(steps), n, m))
        normals = np.random.default_rng(0).standard_normal((steps, series, m))
        e = normals @ transposed(symmetric_root(path.S))
        estimate = e @ transposed(path.K)
        F = model.transition if model.transition.ndim == 2 else model.transition[-steps + 1 :]
        offset = np.zeros_like(estimate)
        offset[1:] = -estimate[:-1] @ transposed(F)
        self.data = Data(e.transpose(1, 0, 2).copy(), True, False)
        self.estimate = estimate.transpose(1, 0, 2)[:, self.burn :].copy()
        self.offset = offset.transpose(1, 0, 2)
        self.clipper, self.path = clipper, path
        self.error = float(np.broadcast_to(traces(path.P), steps)[self.burn :].sum()) * series

    def losses(self, models: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        model, clipper = self.path.model, self.clipper
        [tables] = clipper.tables(model, [self.path], nominal)
        plan = make_plan(model._system, clipper.rule(tables, model.n_observed))
        plan = plan.changed({"transition_offset": self.offset}, tolerant=True)
        gap = run(plan, self.data, ("mean",), threads=1)["mean"][:, self.burn :]
        with np.errstate(over="ignore", invalid="ignore"):
            gap -= self.estimate
            return np.array([np.einsum("ijk,ijk->", gap, gap) / self.error])


class DriftTrial:
    """For rLS and many settled models at once: see _kernels/calibration/drift.pxi."""

    def __init__(self, paths: list[Path]) -> None:
        F = np.array([path.model.transition for path in paths])
        H = np.array([path.model.observation for path in paths])
        P, K, S = (np.concatenate([getattr(path, name) for path in paths]) for name in "PKS")
        (count, n, m), (steps, burn) = K.shape, _settled_steps(F, H, K)
        series = _path_count(steps, n, m)
        self.clipped, self.size = sandwich(K, S), traces(P)
        self.error = self.size * series * (steps - burn)
        arrays = {"transition": F, "observation": H, "gain": K, "root": symmetric_root(S)}
        arrays["sizes"] = np.column_stack([steps, burn, series]).astype(float)
        self.arrays = {name: array.reshape(count, 1, -1) for name, array in arrays.items()}
        draws = int((steps * series).max()) * m
        normals = np.random.default_rng(0).standard_normal((1, 1, draws))
        self.shared = {"n": n, "m": m, "normals": normals, "draws": draws}
        self.shared["most_paths"] = int(series.max())
        self.seconds = 1e-10 * draws / m * (n + m) ** 2  # for one model

    def losses(self, models: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        bounds = step_bounds(self.clipped[models], None, nominal * self.size[models])
        inputs = self.shared | {name: array[models] for name, array in self.arrays.items()}
        inputs["bound"] = bounds.reshape(-1, 1, 1)
        found = {"squares": np.empty((len(models), 1, 1))}
        kernel = builds.build_for(16)["rules.drift"]
        run_chunks(
            lambda first, end, control: builds.core.run(kernel, inputs, found, first, end, control),
            len(models),
            grain=1,
            seconds=self.seconds * len(models),
            threads=1,
        )
        return found["squares"].ravel() / self.error[models]
