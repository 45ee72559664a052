"""Step calibration along a model's covariances, for a given nominal loss."""

from typing import Any, NamedTuple

import numpy as np

from . import _bounds, _engine
from ._data import Data
from ._methods import RIC, RLS, Kalman
from ._model import Model
from ._multipliers import step_multipliers
from ._plan import Arrays, Clipping, Plan, make_plan
from ._system import as_table

# RIC's bound is set by P, but its corrections may be far larger than that, so a precise sensor
# needs a nominal loss too small to solve for. Below this one, B stays and the bound just widens.
_LEAST_LOSS = 1e-7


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
    return {name: array[0] for name, array in _engine.run(plan, data, fields).items()}


def covariance_path(model: Model, steps: int | None = None, state: Any = None) -> Path:
    """`steps` steps; by default all of a per-step model, or a constant one until it settles.

    They follow the prior, or a stream's `state`.
    """
    system = model._system
    n, m, plan = system.n, system.m, make_plan(system, Kalman())
    if state is not None:
        plan = plan.changed({"state": state[..., : plan.width("final_state")]}, origin=1)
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


def _traces(M: np.ndarray) -> np.ndarray:
    return np.trace(M, axis1=1, axis2=2)


def _sandwich(A: np.ndarray, M: np.ndarray) -> np.ndarray:
    return A @ M @ np.swapaxes(A, -1, -2)


def _clipped_part(method: RLS, path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """The covariance of the vector that rLS clips, and the matrix that takes it to the state."""
    if method.protect == "additive":
        return _sandwich(path.K, path.S), None
    H = path.model.observation
    G = path.Pp @ np.swapaxes(H, -1, -2) @ np.linalg.pinv(_sandwich(H, path.Pp), 1e-13, True)
    return _sandwich(np.eye(H.shape[-2]) - H @ path.K, path.S), G


def _observation_part(path: Path) -> np.ndarray:
    return _sandwich(path.K, path.model.observation_cov)


def largest_loss(method: RLS | RIC, path: Path) -> float:
    """The most that one step can lose; for a per-step model, the most at any."""
    size = _traces(path.P)
    if isinstance(method, RIC):
        rows = np.unique(np.linspace(0, len(size) - 1, 8).astype(int))
        P, C2 = path.P[rows], _observation_part(path)[rows]
        limits = step_multipliers(method, P, C2, np.full(len(rows), 1e30), False).limit
    else:
        C, G = _clipped_part(method, path)
        limits = _traces(C if G is None else _sandwich(G, C)) / np.where(size > 0, size, np.inf)
    return float(np.nan_to_num(limits).max(initial=0))


def _moving_rows(M: np.ndarray, tolerance: float) -> np.ndarray:
    """The steps worth solving: the first, the last, and one each time M has moved this far."""
    size = np.abs(M).sum((1, 2))
    moves = np.abs(np.diff(M, axis=0)).sum((1, 2)) / np.maximum(size[1:] + size[:-1], 1e-300)
    distance = np.floor(np.cumsum(2 * moves) / tolerance)
    return np.flatnonzero(np.diff(np.r_[-1, 0, distance]).astype(bool) | _is_last(len(M)))


def _is_last(steps: int) -> np.ndarray:
    return np.arange(steps) == steps - 1


def _rls(method: RLS, path: Path, loss: float) -> Arrays:
    """The core's polynomial gives b from any covariance; "scale" makes it exact on the path."""
    system = path.model._system
    rank = system.m if method.protect == "innovation" else min(system.n, system.m)
    arrays = {"loss": as_table(loss), "polynomial": _bounds.polynomial(rank), "scale": as_table(1)}
    if not system.constant:
        return arrays
    C, G = _clipped_part(method, path)
    rows = np.arange(len(C))
    if rank > 2 or len(C) > 2048:
        rows = _moving_rows(path.P, 0.05 if rank > 2 else 1e-3)
    allowed = loss * _traces(path.P[rows])
    exact = _bounds.step_bounds(C[rows], None if G is None else G[rows], allowed)
    plan = make_plan(system, method, Clipping(arrays, False))
    rough = without_data(plan, len(C), ("bound",))["bound"][rows, 0]
    usable = np.isfinite(exact) & np.isfinite(rough) & path.finite[rows]
    ratio = np.divide(exact, rough, out=np.ones(len(rows)), where=usable)
    return {**arrays, "scale": np.interp(np.arange(len(C)), rows, ratio).reshape(1, -1, 1)}


def _ric(method: RIC, path: Path, loss: float) -> Arrays:
    """B as solved, and b as a factor on the root of tr P, so that it follows a gap."""
    P, C2, by_bound = path.P, _observation_part(path), method.bound is not None
    target = np.atleast_1d(method.bound if by_bound else max(loss, _LEAST_LOSS))
    steps = max(len(P), len(target))
    target = target[np.minimum(np.arange(steps), len(target) - 1)]
    held = np.minimum(np.arange(steps), len(P) - 1)
    rank = min(P.shape[1], path.K.shape[2]) if method.clip == "observation" else P.shape[1]
    tolerance = 0.05 if rank > 2 else 1e-7 if len(P) <= 128 else 3e-3
    rows = _moving_rows(np.concatenate([P, C2], 1), tolerance)
    rows = np.union1d(rows, np.flatnonzero(target[1:] != target[:-1]) + 1)
    found = step_multipliers(method, P[held[rows]], C2[held[rows]], target[rows], by_bound)
    if by_bound and path.settled and np.isfinite(found.limit[-1]):
        raise ValueError(
            f"bound is {target[-1]:g}, but no multiplier keeps RIC unbiased on this model below "
            f"{found.limit[-1]:.4g}. Raise bound, or leave it out and give a loss."
        )
    latest = np.searchsorted(rows, np.arange(steps), "right") - 1
    scale = target
    if not by_bound:
        scale = (found.bound / np.sqrt(_traces(P[rows]).clip(1e-300)))[latest]
        scale = scale * max(_LEAST_LOSS / loss, 1) ** 0.25
    arrays = {"scale": scale, "multiplier": found.multiplier[latest]}
    if method.norm != "euclidean":
        arrays["metric"] = found.metric[latest]
    arrays = {name: np.ascontiguousarray(a).reshape(1, steps, -1) for name, a in arrays.items()}
    return {**arrays, "loss": as_table(loss)}


def clip_along(method: RLS | RIC, path: Path, loss: float) -> Arrays:
    return _rls(method, path, loss) if isinstance(method, RLS) else _ric(method, path, loss)
