"""A model as the core takes it: arrays by (series, step, item), and what their zeros imply."""

import hashlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from .._inputs.lazy import cached_property
from .arguments import SERIES_ARRAYS, STEP_ARRAYS, by_step, leading_axes
from .blocks import Arma, Season
from .centring import Arrays, Centring, find_centring
from .description import Description
from .lyapunov import sharpened
from .start import diffuse_states, finite_part

COVARIANCE_INPUTS = ("transition", "observation", "transition_cov", "observation_cov")
COVARIANCE_ARRAYS = (*COVARIANCE_INPUTS, "prior.wide", "prior.cov", "prior.factor")
_ROUNDING = 1e-14  # An eigenvalue of correlations below this share of the largest is 0.
_LASTING_ROOT = 0.999  # the modulus from which a cycle does not die away
_LEAST_ANGLE = 5e-5  # of a cycle; rounding splits a repeated root of 1 by less
_SAME_VOLUME = 1e-6  # log |det F|, below which F only turns and shears
_MOST_KINDS = 64  # of transition in a batch, whose eigenvalues are searched for a season
FINITE_FACTOR, INFINITE_FACTOR = 1.0, 2.0  # see _kernels/gaussian/belief.pxi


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
    roots = np.sqrt(np.where(values > _ROUNDING * values[..., -1:], values, 0))
    return deviations[..., None] * (vectors * roots[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def longest_cycle(F: np.ndarray) -> float:
    """The longest period among the cycles of these transitions that do not die away, or 0."""
    roots = np.linalg.eigvals(F)
    angles = np.abs(np.angle(roots[np.abs(roots) > _LASTING_ROOT]))
    angles = angles[angles > _LEAST_ANGLE]
    return round(2 * np.pi / float(angles.min()), 4) if len(angles) else 0.0


def wave_partners(F: np.ndarray, n: int) -> np.ndarray:
    """For each state, one that it trades places with, as a wave's two states do; and then the ratio
    of their units, or 0. It tells the core what a sensor will come to see."""
    F = np.sqrt(np.abs(F[0, 0])).reshape(n, n) if F.size else np.zeros((n, n))
    trades = F * F.T * ~np.eye(n, dtype=bool)
    own, partner = np.arange(n), trades.argmax(1)
    forth, back = F[own, partner], F[partner, own]
    ratio = np.divide(forth, back, out=np.zeros(n), where=trades[own, partner] > 0)
    return as_table([partner, ratio])


def diffuse_prior(diffuse: np.ndarray) -> dict[str, np.ndarray]:
    """The core's factor for the flagged states, (series or 1, n): their unit vectors come first."""
    diffuse = diffuse[:1] if (diffuse == diffuse[0]).all() else diffuse
    n, count = diffuse.shape[1], diffuse.sum(1).reshape(-1, 1, 1)
    columns = diffuse[:, None] & (diffuse.cumsum(1)[:, None] == np.arange(1, n + 1)[:, None])
    return {
        "prior.wide": np.where(count > 0, INFINITE_FACTOR + n - count, 0),
        "prior.factor": columns.reshape(-1, 1, n * n).astype(float),
    }


class System:
    # What nonlinear/system.py changes.
    linear = True
    affine = True  # the arrays' F and H are the model's
    iterates = False  # its smoother linearises again along its path
    periods: np.ndarray | None = None  # (m,): after which each sensor's values repeat, or 0
    effort = 0  # operations a step, besides the recursion's
    settings: Mapping[str, Any] = MappingProxyType({})  # for the core
    core_names: Mapping[str, str] = MappingProxyType({})  # of the model's arrays, where they differ

    def __init__(self, model: Mapping[str, Any]) -> None:
        """`model` has the arguments of a `Model`, and perhaps its private attributes."""
        self.description: Description | None = model.get("_description")
        self._is_stationary = model.get("_stationary") is not None
        self.m, self.n = m, n = model["observation"].shape[-2:]
        self.sizes = n, m
        self.series, self.steps = leading_axes(model, STEP_ARRAYS, SERIES_ARRAYS)
        self.latest_plan: tuple[Any, Any] = (None, None)
        self.predict_first = model["initial_time"] == 0
        arrays = {name: by_step(model[name], axes) for name, axes in STEP_ARRAYS.items()}
        for name in ("transition_offset", "observation_offset"):
            if not arrays[name].any():
                del arrays[name]
        # A value whose regressor is missing is missing too, and so is its signal.
        self.unknown = None
        if arrays["observation"].shape[1] > 1 and np.isnan(arrays["observation"]).any():
            H = arrays["observation"].reshape(*arrays["observation"].shape[:2], m, n)
            self.unknown = np.isnan(H).any(3)
            H = np.where(self.unknown[..., None], 0, H)
            arrays["observation"] = H.reshape(arrays["observation"].shape)
            offset = arrays.get("observation_offset", 0)
            arrays["observation_offset"] = np.where(self.unknown, np.nan, offset)
        self.feeds = arrays["transition"].any((0, 1)).reshape(n, n)
        self.reads = arrays["observation"].any((0, 1)).reshape(m, n)
        noises = arrays["observation_cov"][..., :: m + 1]
        self.correlated = bool(
            np.count_nonzero(arrays["observation_cov"]) > np.count_nonzero(noises)
        )
        self.dense = bool(2 * np.count_nonzero(self.feeds) > n * n)
        noise = max(noises.max(initial=0), arrays["transition_cov"].max(initial=0))
        self.largest = min(1e100 * noise**0.5, 1e150) or 1e100
        self.diffuse = diffuse_states(model["initial_cov"], n).reshape(-1, n)  # by series
        self.arrays = {
            **arrays,
            "transition_pattern": as_table(self.feeds),
            "observation_pattern": as_table(self.reads),
            "partners": wave_partners(arrays["transition"], n),
            "prior.mean": model["initial_mean"].reshape(-1, 1, n),
            **self._prior(model["initial_cov"], arrays, noises),
        }
        self.covariance_arrays = [self.arrays[k] for k in COVARIANCE_ARRAYS if k in self.arrays]
        # Whether all series, and all steps, have the same recursion for the covariance.
        self.shared = all(len(array) == 1 for array in self.covariance_arrays)
        self.constant = all(arrays[name].shape[1] == 1 for name in COVARIANCE_INPUTS)

    def _prior(self, cov: Any, arrays: Arrays, noises: np.ndarray) -> Arrays:
        """The covariance as the core's P + A A'. A holds it if it dwarfs the sensors' noise."""
        n = self.n
        cov = finite_part(cov, n).reshape(-1, 1, n, n)
        if self.diffuse.any():
            return {"prior.cov": cov.reshape(-1, 1, n * n), **diffuse_prior(self.diffuse)}
        seen = cov.max((2, 3)) * np.abs(arrays["observation"]).max(initial=0) ** 2
        wide = (seen > 1e3 * noises.min(initial=np.inf))[..., None]
        parts = {
            "prior.wide": wide * FINITE_FACTOR,
            "prior.cov": np.where(wide, 0, cov.reshape(-1, 1, n * n)),
        }
        if wide.any():
            factor = self._factor(cov[:, 0], arrays)
            parts["prior.factor"] = wide * transposed(factor).reshape(-1, 1, n * n)
        return parts

    def _factor(self, cov: np.ndarray, arrays: Arrays) -> np.ndarray:
        """A with A A' = cov, for a prior without diffuse states."""
        factor, F, Q = symmetric_root(cov), arrays["transition"], arrays["transition_cov"]
        if not self._is_stationary or F.shape[1] != 1 or Q.shape[1] != 1:
            return factor
        return sharpened(factor, cov, F.reshape(-1, self.n, self.n), Q.reshape(-1, self.n, self.n))

    @cached_property
    def vagueness(self) -> np.ndarray:
        """(series or 1,): the variance of a reading under the prior, over the largest noise."""
        arrays = self.arrays
        if self.diffuse.any(1).all():
            return np.full(1, np.inf)
        prior = (arrays.get("prior.factor", np.zeros((1, 1, 1))) ** 2).max((1, 2))
        gain = np.abs(arrays["observation"]).max((1, 2), initial=0) ** 2
        noise = np.maximum(
            gain * arrays["transition_cov"].max((1, 2), initial=0),
            arrays["observation_cov"].max((1, 2), initial=0),
        )
        ratio = gain * prior * (1 + 1e-9) / noise.clip(1e-300)
        return np.where(self.diffuse.any(1), np.inf, ratio)

    def explain(
        self, arrays: Any, series: int, step: int, predicts: bool, x: np.ndarray, y: Any
    ) -> str | None:
        """Why a step failed, if it did not simply overflow."""
        return None

    @cached_property
    def _noisy(self) -> np.ndarray:
        return self.arrays["transition_cov"][..., :: self.n + 1].any(1)

    @cached_property
    def movable(self) -> np.ndarray:
        """(series or 1, n) bool: the states that noise reaches, directly or through others."""
        reached = self._noisy
        fed = self.feeds.T.astype(np.float32)
        while ((grown := reached | (reached @ fed > 0)) != reached).any():
            reached = grown
        return reached

    @cached_property
    def _lasting(self) -> np.ndarray:
        """(n,) bool: the states that keep their value and feed no other."""
        own = self.arrays["transition"][..., :: self.n + 1]
        return (self.feeds.sum(0) == 1) & (own == 1).all((0, 1))

    @cached_property
    def season(self) -> float:
        """The longest period among the cycles that do not die away, or 0."""
        if self.description is None:
            return self._longest_cycle(slice(None))
        periods = [round(block.period, 4) for block, _ in self.description.places(Season)]
        # An ARMA process has such a cycle if it is seasonally integrated.
        periods += [self._longest_cycle(states) for _, states in self.description.places(Arma)]
        return max(periods, default=0.0)

    def _longest_cycle(self, states: slice) -> float:
        F = self.arrays["transition"][:, 0].reshape(-1, self.n, self.n)[:, states, states]
        kinds = np.unique(F, axis=0)
        return longest_cycle(kinds[:: 1 + len(kinds) // _MOST_KINDS])

    @cached_property
    def centring(self) -> Centring | None:
        H = self.arrays["observation"]
        if H.shape[1] < 2 or not len(H):
            return None
        static = self._lasting & (self.feeds.sum(1) == 1)
        H = H.reshape(*H.shape[:2], self.m, self.n)
        return find_centring(H, self._lasting, static, self.movable.max(0))

    @cached_property
    def jumps(self) -> np.ndarray:
        """(series or 1, m, n) bool: the states that a lasting shift of each sensor is put down to.

        Those are, if it reads any: levels and coefficients that can move; else the first of the
        fixed ones; else the states that can move; else all.
        """
        lasting, movable = self.reads & self._lasting, self.movable[:, None]
        jumps = lasting & movable
        for others in (lasting & (lasting.cumsum(1) == 1), self.reads & movable, self.reads):
            jumps = np.where(jumps.any(2, keepdims=True), jumps, others)
        return jumps

    @cached_property
    def fades(self) -> bool:
        """Whether the states that start diffuse fade or grow."""
        return self._fade(np.asarray(self.diffuse.any(0)))

    @cached_property
    def _restarted(self) -> np.ndarray:
        """(n,) bool: the states that a jump can restart."""
        moved, feeds = self.jumps.any((0, 1)), self.feeds.astype(np.float32)
        while ((grown := moved | (moved @ feeds > 0)) != moved).any():
            moved = grown
        return np.asarray(moved)

    @cached_property
    def jumps_fade(self) -> bool:
        """Whether those that start diffuse do, or those that a jump can restart."""
        return self.fades or self._fade(self._restarted)

    @cached_property
    def jumps_need_bounds(self) -> bool:
        """Whether a jump can restart many states that fade. If they were made diffuse, they could
        take any size to meet the next few values, and so would the signal in between."""
        own = np.abs(self.arrays["transition"][..., :: self.n + 1]).max((0, 1), initial=0)
        return self.affine and int(np.count_nonzero(self._restarted & (own < 0.95))) > 3

    def _fade(self, flags: np.ndarray) -> bool:
        """Whether the transition shrinks or stretches these states, as well as turning them.

        While they are diffuse, the core then checks at each step that their directions stay apart.
        """
        states, F = np.flatnonzero(flags), self.arrays["transition"]
        F = F[:: 1 + len(F) // 16, :: 1 + F.shape[1] // 4].reshape(-1, self.n, self.n)
        F = F[:, states[:, None], states]
        if (F % 1 == 0).all():  # Levels, slopes and seasons, of any size: no determinant is needed.
            return False
        return bool((np.abs(np.linalg.slogdet(F)[1]) > _SAME_VOLUME).any())

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for models with the same covariances at every step."""
        digest = hashlib.blake2b(bytes([self.predict_first]), digest_size=20)
        for array in self.covariance_arrays:
            digest.update(repr(array.shape).encode())
            digest.update(array.tobytes())
        return digest.digest()
