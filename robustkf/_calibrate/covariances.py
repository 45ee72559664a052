"""A model's classical covariances, step by step, which every calibration starts from."""

from typing import NamedTuple

import numpy as np

from .._engine.plan import BELIEF, Arrays, Plan, make_plan
from .._engine.run import run
from .._inputs.data import Data
from .._model.model import Model
from .._model.system import transposed


class Path(NamedTuple):
    """One series' classical covariances without gaps; 0 where they are infinite."""

    model: Model
    P: np.ndarray
    Pp: np.ndarray
    K: np.ndarray
    S: np.ndarray
    finite: np.ndarray  # (N,): whether P is
    settled: bool

    def part(self, steps: slice, model: Model, settled: bool) -> "Path":
        P, Pp, K, S, finite = (array[steps] for array in self[1:6])
        return Path(model, P, Pp, K, S, finite, settled)

    def last(self) -> "Path":
        """The last step, as a model that starts there."""
        model = self.model._trusting(initial_cov=self.P[-1], initial_time=0)
        return self.part(slice(-1, None), model, self.settled)

    def first(self, steps: int) -> "Path":
        return self.part(slice(steps), self.model._part(steps=slice(steps)), False)


def without_data(plan: Plan, steps: int, fields: tuple[str, ...]) -> Arrays:
    """Fields that do not depend on the data, for a model of one series."""
    data = Data(np.broadcast_to(0.0, (1, steps, plan.system.m)), False, False)
    return {name: array[0] for name, array in run(plan, data, fields).items()}


def covariance_path(model: Model, steps: int | None = None, state: Arrays | None = None) -> Path:
    """`steps` steps; by default all of a per-step model, or a constant one until it settles.

    They follow the prior, or a stream's `state`.
    """
    system = model._system
    n, m, plan = system.n, system.m, make_plan(system)
    if state is not None:
        plan = plan.resumed({name: state[name][:1] for name in BELIEF}, 1)
    most = steps or (max(2 * n + 8, min(2**14, 2**20 // max(n, m) ** 2)))
    if not system.constant:
        most = steps or system.steps or 0
    length = 64 if system.constant and not steps else most
    while True:
        fields = ("cov", "predicted_cov", "gain", "innovation_cov")
        found = without_data(plan, min(length, most), fields)
        shapes = ((n, n), (n, n), (n, m), (m, m))
        P, Pp, K, S = (found[f].reshape(-1, *s) for f, s in zip(fields, shapes, strict=True))
        finite, diffuse = np.isfinite(P).all((1, 2)), ~np.isfinite(S).all((1, 2))
        for C in (P, Pp):
            known = np.isfinite(np.diagonal(C, axis1=1, axis2=2))
            C[~(known[:, :, None] & known[:, None, :])] = 0
        S[diffuse] = K[diffuse] = 0
        path = Path(model, P, Pp, K, S, np.asarray(finite & ~diffuse), False)
        if steps or not system.constant:
            return path
        deviations = np.sqrt(Pp[-1].diagonal())
        moving = (np.abs(Pp - Pp[-1]) > 1e-10 * np.outer(deviations, deviations)).any((1, 2))
        end = np.flatnonzero(moving | diffuse).max(initial=-1) + 2
        if end < 0.9 * len(P) or length >= most:
            return path.part(slice(end), model, bool(end < len(P)))
        length *= 4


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
