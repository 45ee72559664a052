"""A model as the core takes it: arrays by (series, step, item), and what their zeros imply."""

import hashlib
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._model_checks import STEP_ARRAYS, leading_axes

COVARIANCE_INPUTS = ("transition", "observation", "transition_cov", "observation_cov")


def by_step(array: np.ndarray, axes: int) -> np.ndarray:
    """(series or 1, steps or 1, items), for an array whose last `axes` are one step's value."""
    leading = (1, 1, *array.shape[: array.ndim - axes])[-2:]
    return array.reshape(*leading, int(np.prod(array.shape[array.ndim - axes :])))


def as_table(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, np.float64).reshape(1, 1, -1)


def transposed(M: np.ndarray) -> np.ndarray:
    """Each matrix of a stack."""
    return np.swapaxes(M, -1, -2)


def symmetric_root(C: np.ndarray) -> np.ndarray:
    """L with L L' = C, for stacks of singular or badly scaled covariances too."""
    deviations = np.sqrt(np.diagonal(C, axis1=-2, axis2=-1))
    safe = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(C / safe[..., :, None] / safe[..., None, :])
    roots = np.sqrt(np.where(values > 1e-14 * values[..., -1:], values, 0))
    return deviations[..., None] * (vectors * roots[..., None, :]) @ np.swapaxes(vectors, -1, -2)


class Shadowing(NamedTuple):
    """What Mixture needs to know of the model's structure. The period sizes its state."""

    tables: dict[str, np.ndarray]
    period: int


class System:
    def __init__(self, model: dict[str, Any]) -> None:
        self.m, self.n = m, n = model["observation"].shape[-2:]
        self.series, self.steps = leading_axes(model)
        self.latest_plan: tuple[Any, Any] = (None, None)
        self.predict_first = model["initial_time"] == 0
        arrays = {name: by_step(model[name], axes) for name, axes in STEP_ARRAYS.items()}
        for name in ("transition_offset", "observation_offset"):
            if not arrays[name].any():
                del arrays[name]
        self.feeds = arrays["transition"].any((0, 1)).reshape(n, n)
        self.reads = arrays["observation"].any((0, 1)).reshape(m, n)
        noises = arrays["observation_cov"][..., :: m + 1]
        self.correlated = np.count_nonzero(arrays["observation_cov"]) > np.count_nonzero(noises)
        self.dense = 2 * np.count_nonzero(self.feeds) > n * n
        noise = max(noises.max(initial=0), arrays["transition_cov"].max(initial=0))
        self.largest = min(1e100 * noise**0.5, 1e150) or 1e100
        self.arrays = {
            **arrays,
            "transition_pattern": as_table(self.feeds),
            "observation_pattern": as_table(self.reads),
            "prior_mean": model["initial_mean"].reshape(-1, 1, n),
            "prior_cov": self._prior(model["initial_cov"], arrays["observation"], noises),
        }
        # Whether all series, and all steps, have the same recursion for the covariance.
        self.shared = all(len(self.arrays[k]) == 1 for k in (*COVARIANCE_INPUTS, "prior_cov"))
        self.constant = all(arrays[name].shape[1] == 1 for name in COVARIANCE_INPUTS)

    def _prior(self, cov: Any, H: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """A belief's width, P and, unless the width is 0, A: see _kernels/diffuse.pxi."""
        n = self.n
        if isinstance(cov, str):
            return as_table(np.concatenate([[2], np.zeros(n * n), np.eye(n).ravel()]))
        cov = cov.reshape(-1, 1, n, n)
        seen = cov.max((2, 3)) * np.abs(H).max(initial=0) ** 2
        wide = (seen > 1e3 * noises.min(initial=np.inf))[..., None]
        parts = [wide, np.where(wide, 0, cov.reshape(-1, 1, n * n))]
        if wide.any():
            parts.append(wide * np.swapaxes(symmetric_root(cov), -1, -2).reshape(-1, 1, n * n))
        return np.concatenate(parts, axis=2)

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for models with the same covariances at every step."""
        digest = hashlib.blake2b(bytes([self.predict_first]), digest_size=20)
        for name in (*COVARIANCE_INPUTS, "prior_cov"):
            digest.update(repr(self.arrays[name].shape).encode())
            digest.update(self.arrays[name].tobytes())
        return digest.digest()

    @cached_property
    def shadowing(self) -> Shadowing:
        period, impulse = self._season()
        return Shadowing(
            self._restarts() | ({} if impulse is None else {"impulse": impulse}), period
        )

    def _restarts(self) -> dict[str, np.ndarray]:
        """What Mixture's shadow may forget for each sensor: see `widen` in the core."""
        lone = self.feeds.diagonal() & (self.feeds.sum(0) == 1)
        candidates = self.reads & lone
        shifts = np.where(candidates.any(1), candidates.argmax(1), -1)
        drifts = np.where(shifts[:, None] < 0, self.reads, np.arange(self.n) == shifts[:, None])
        feeds = self.feeds.astype(np.float32)
        while ((grown := drifts | (drifts @ feeds > 0)) != drifts).any():
            drifts = grown
        return {"shifts": as_table(shifts), "drifts": as_table(drifts)}

    def _season(self) -> tuple[int, np.ndarray | None]:
        """A period, and the change of state that moves only the present phase; or (0, None)."""
        n = self.n
        F, H = self.arrays["transition"], self.arrays["observation"]
        if self.m > 1 or not 1 < n <= 400 or F.shape[:2] != (1, 1) or not H.size:
            return 0, None
        steady = (H == H[0, 0]).all((0, 1))  # Regressors have no part in the season.
        F, rows = F.reshape(n, n), [H[0, 0] * steady]
        angles = np.abs(np.angle(np.linalg.eigvals(F)))
        if not (angles > 1e-3).any():
            return 0, None
        period = round(2 * np.pi / angles[angles > 1e-3].min())
        if not 1 < period <= n:
            return 0, None
        with np.errstate(all="ignore"):
            for _ in range(n + period):
                rows.append(rows[-1] @ F)
        if not np.isfinite(rows).all():
            return 0, None
        wanted = np.arange(len(rows)) % period == 0
        impulse = np.linalg.lstsq(np.array(rows), wanted, rcond=None)[0]
        if np.abs(rows @ impulse - wanted).max() > 1e-6:
            return 0, None
        return period, as_table(
            np.where(np.abs(impulse) > 1e-10 * np.abs(impulse).max(), impulse, 0)
        )
