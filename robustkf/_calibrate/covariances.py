"""A model's classical covariances, step by step, which every calibration starts from."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._engine.plan import Arrays, Plan, make_plan
from .._engine.run import run
from .._engine.state import FilterState
from .._inputs.data import Data
from .._model.model import Model
from .._model.system import transposed


class Path(NamedTuple):
    """One series' classical covariances without gaps; 0 where they are infinite."""

    model: Model
    P: np.ndarray  # (N, n, n): filtered
    Pp: np.ndarray  # (N, n, n): predicted
    K: np.ndarray  # (N, n, m): the gain
    S: np.ndarray  # (N, m, m): of the innovation
    finite: np.ndarray  # (N,): whether P is
    settled: bool

    def part(self, steps: slice, model: Model, settled: bool) -> "Path":
        P, Pp, K, S = self.P[steps], self.Pp[steps], self.K[steps], self.S[steps]
        return Path(model, P, Pp, K, S, self.finite[steps], settled)

    def last(self) -> "Path":
        """The last step, as a model that starts there."""
        model = self.model._trusting(initial_cov=self.P[-1], initial_time=0, _stationary=None)
        return self.part(slice(-1, None), model, self.settled)

    def first(self, steps: int) -> "Path":
        return self.part(slice(steps), self.model._part(steps=slice(steps)), False)


def without_data(plan: Plan, series: int, steps: int, fields: tuple[str, ...]) -> Arrays:
    """Fields that do not depend on the data."""
    data = Data(np.broadcast_to(0.0, (series, steps, plan.system.m)), True, False)
    return run(plan, data, fields, threads=1)


def _first_steps(
    model: Model, steps: int, state: FilterState | None
) -> list[tuple[Path, np.ndarray]]:
    """For each series: its path, and the steps at which a sensor meets an infinite variance."""
    system = model._system
    n, m, B, plan = system.n, system.m, 1 if system.shared else system.series, make_plan(system)
    assert B is not None
    if state is not None:
        plan = state.beliefs_only().take([0]).at_step(1).resume(plan)
    shapes = {"cov": (n, n), "predicted_cov": (n, n), "gain": (n, m), "innovation_cov": (m, m)}
    found = without_data(plan, B, steps, tuple(shapes))
    P, Pp, K, S = (found[name].reshape(B, steps, *shape) for name, shape in shapes.items())
    diffuse = np.asarray(~np.isfinite(S).all((2, 3)))
    finite = np.isfinite(P).all((2, 3)) & ~diffuse
    for C in (P, Pp):
        known = np.isfinite(np.diagonal(C, axis1=2, axis2=3))
        C[~(known[..., None] & known[..., None, :])] = 0
    S[diffuse] = K[diffuse] = 0
    return [
        (Path(model._part(b), P[b], Pp[b], K[b], S[b], finite[b], False), diffuse[b])
        for b in range(B)
    ]


def _until_settled(path: Path, diffuse: np.ndarray) -> Path:
    Pp = path.Pp
    deviations = np.sqrt(Pp[-1].diagonal())
    moving = (np.abs(Pp - Pp[-1]) > 1e-10 * np.outer(deviations, deviations)).any((1, 2))
    end = np.flatnonzero(moving | diffuse).max(initial=-1) + 2
    return path.part(slice(end), path.model, bool(end < len(Pp)))


def covariance_paths(model: Model, series: np.ndarray) -> Iterator[tuple[np.ndarray, list[Path]]]:
    """These series and their paths, in groups that are not too large for the memory.

    A path covers all of a per-step model, or a constant one until it settles.
    """
    system = model._system
    square = max(system.n, system.m) ** 2
    most = max(2 * system.n + 8, min(2**14, 2**20 // square))
    length = min(64, most) if system.constant else system.steps or 0
    while len(series):
        size, unsettled = max(1, 2**20 // (square * max(length, 1))), []
        for first in range(0, len(series), size):
            rows = series[first : first + size]
            found = _first_steps(model._part(rows), length, None)
            paths = [_until_settled(*pair) if system.constant else pair[0] for pair in found]
            if system.constant and length < most:
                done = np.array([len(path.P) < 0.9 * length for path in paths])
            else:
                done = np.ones(len(paths), bool)
            if done.any():
                yield rows[done], [paths[i] for i in np.flatnonzero(done)]
            unsettled.append(rows[~done])
        series, length = np.concatenate(unsettled), min(4 * length, most)


def covariance_path(
    model: Model, steps: int | None = None, state: FilterState | None = None
) -> Path:
    """The same for one series; or `steps` steps after the prior, or after a stream's `state`."""
    if steps:
        return _first_steps(model, steps, state)[0][0]
    return next(covariance_paths(model, np.arange(1)))[1][0]


def traces(M: np.ndarray) -> np.ndarray:
    return np.trace(M, axis1=1, axis2=2)


def sandwich(A: np.ndarray, M: np.ndarray) -> np.ndarray:
    return A @ M @ transposed(A)


def moving_steps(M: np.ndarray, tolerance: float) -> np.ndarray:
    """The steps worth solving: the first, the last, and one each time M has moved this far."""
    size = np.abs(M).sum((1, 2))
    moves = np.abs(np.diff(M, axis=0)).sum((1, 2)) / np.maximum(size[1:] + size[:-1], 1e-300)
    chosen = np.diff(np.r_[-1, 0, np.floor(np.cumsum(2 * moves) / tolerance)]) > 0
    chosen[-1] = True
    return np.flatnonzero(chosen)
