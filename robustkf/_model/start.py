"""The kinds of prior: proper, diffuse, partly diffuse and stationary.

A model's `initial_cov` is "diffuse", or a matrix that has inf on its diagonal for any diffuse
states. A stationary start is such a matrix too. The model also keeps the `StationaryStart` that it
came from, by which `replace` and `fit` compute it again when the transition or its noise changes.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .arguments import STEP_ARRAYS, by_step, groups_of_states
from .lyapunov import largest_root, stationary_cov

MOTION = ("transition", "transition_cov", "transition_offset")  # what such a start depends on

# How far inside the unit circle a root must lie. Rounding moves a unit root, so a builder's part
# takes a root near the circle for one, and starts diffuse. A caller who asks for a stationary
# start is believed for longer.
_MARGIN_OF_BUILDERS, _MARGIN_IF_REQUIRED = 1e-7, 1e-13


class _NotGiven(int):
    """The default of `initial_mean`. It is 0, but a stationary start may put its mean there."""


NO_MEAN = _NotGiven(0)


def diffuse_states(initial_cov: Any, n: int) -> np.ndarray:
    """(n,) or (B, n) bool."""
    if isinstance(initial_cov, str):
        return np.ones(n, bool)
    return np.isinf(np.diagonal(initial_cov, axis1=-2, axis2=-1))


def finite_part(initial_cov: Any, n: int) -> np.ndarray:
    """The covariance, with 0 for the diffuse states."""
    if isinstance(initial_cov, str):
        return np.zeros((n, n))
    return np.where(np.isinf(initial_cov), 0, initial_cov)


def _constant(array: np.ndarray, first_step: int) -> np.ndarray | None:
    """(series or 1, ...): the value that it has at every step that is used, or None."""
    if array.shape[1] == 1:
        return array[:, 0]
    used = array[:, first_step:]
    return used[:, 0] if used.shape[1] and (used == used[:, :1]).all() else None


class Moments(NamedTuple):
    """The stationary distribution of a group of k states. It is NaN where there is none."""

    mean: np.ndarray | None  # (series or 1, k); None if the prior keeps its own
    cov: np.ndarray  # (series or 1, k, k)


class StationaryStart(NamedTuple):
    """Which states start from their stationary distribution. The others are diffuse."""

    groups: tuple[tuple[int, ...], ...]  # of states; each moves by itself
    sets_mean: bool  # no initial_mean was given
    required: bool  # a group that is not stationary is an error; otherwise it starts diffuse

    @classmethod
    def of_all_states(cls, n: int, sets_mean: bool) -> "StationaryStart":
        """What initial_cov="stationary" asks for."""
        return cls((tuple(range(n)),), sets_mean, True)

    @classmethod
    def from_document(cls, document: Any, n: int) -> "StationaryStart":
        start = cls(**document)
        if not isinstance(start.sets_mean, bool) or not isinstance(start.required, bool):
            raise ValueError(f"its stationary start is {document!r}")
        groups = groups_of_states("its stationary groups", start.groups, n)
        if not groups or not all(groups):
            raise ValueError("its stationary start has no states")
        return start._replace(groups=groups)

    @property
    def states(self) -> list[int]:
        return [state for group in self.groups for state in group]

    def under_fit(self, free: Collection[str]) -> "StationaryStart | None":
        """What follows the trial parameters of a fit that frees these arguments of the model."""
        if "initial_cov" in free or not any(name in free for name in MOTION):
            return None
        return self._replace(sets_mean=False) if "initial_mean" in free else self

    def without_driven(self, feeds: np.ndarray) -> "StationaryStart":
        """Without the groups that other states drive. `feeds` says where F is not 0."""
        alone = (g for g in self.groups if not np.delete(feeds[list(g)], g, 1).any())
        return self._replace(groups=tuple(alone))

    def _moments(
        self, group: tuple[int, ...], motion: Mapping[str, np.ndarray], n: int, first_step: int
    ) -> Moments | None:
        """None if the group's F or Q changes from step to step. `motion` is by (series, step)."""
        own, k = np.array(group), len(group)
        rows = motion["transition"][..., own[:, None] * n + np.arange(n)]
        F = _constant(rows[..., own], first_step)
        Q = _constant(motion["transition_cov"][..., own[:, None] * n + own], first_step)
        if F is None or Q is None:
            return None
        margin = _MARGIN_IF_REQUIRED if self.required else _MARGIN_OF_BUILDERS
        driven_by_others = np.delete(rows, own, -1).any((1, 2, 3))
        stable = ((largest_root(F) < 1 - margin) & ~driven_by_others)[:, None, None]
        if not stable.any():
            return Moments(None, np.full(F.shape, np.nan))
        F = np.where(stable, F, 0)
        cov = stationary_cov(F, Q)
        cov = np.where(stable & np.isfinite(cov).all((1, 2), keepdims=True), cov, np.nan)
        c = _constant(motion["transition_offset"][..., own], first_step) if self.sets_mean else None
        if c is None:
            return Moments(None, cov)
        if not c.any():  # All series share a mean of 0.
            return Moments(c[:1], cov)
        mean = np.linalg.solve(np.eye(k) - F, c[..., None])  # of x = F x + c
        return Moments(np.where(stable, mean, np.nan)[..., 0], cov)

    def prior(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """`initial_mean` and `initial_cov` for a model's checked arguments, and its `_stationary`.

        A builder's part that changes from step to step has no stationary distribution. The answer
        is then empty.
        """
        n = arguments["transition"].shape[-1]
        motion = {name: by_step(arguments[name], STEP_ARRAYS[name]) for name in MOTION}
        mean = arguments["initial_mean"].reshape(-1, n)
        cov, kept = np.diag(np.full(n, np.inf))[None], []
        for group in self.groups:
            found = self._moments(group, motion, n, arguments["initial_time"])
            if self.required:
                _require(found, motion["transition"][:, -1:].reshape(-1, n, n))
            if found is None:
                return {}
            diffuse = np.isnan(found.cov[:, :1, :1])
            if diffuse.all() and diffuse.size:
                continue
            kept.append(group)
            unknown = np.diag(np.full(len(group), np.inf))
            cov = _with_block(cov, group, np.where(diffuse, unknown, found.cov))
            if found.mean is not None:
                mean = _with_block(mean, group, np.nan_to_num(found.mean))
        mean, cov = (array[0] if len(array) == 1 else array for array in (mean, cov))
        mean.flags.writeable = cov.flags.writeable = False
        return {
            "initial_mean": mean if self.sets_mean else arguments["initial_mean"],
            "initial_cov": cov if kept else "diffuse",
            "_stationary": self._replace(groups=tuple(kept)) if kept else None,
        }

    def trial_prior(
        self, arrays: Mapping[str, np.ndarray], diffuse: np.ndarray, first_step: int
    ) -> dict[str, np.ndarray]:
        """The core's "prior.mean" and "prior.cov", for a batch of a fit's trial parameters.

        `arrays` are the core's, by (series, step, item), with the trial values among them, and
        `diffuse` is (series or 1, n). The prior is NaN for a trial that is not stationary, and so
        is that trial's likelihood.
        """
        n = diffuse.shape[1]
        motion = {"transition_offset": np.zeros((1, 1, n)), **arrays}
        mean, cov = arrays["prior.mean"][:, 0], arrays["prior.cov"].reshape(-1, n, n)
        for group in self.groups:
            found = self._moments(group, motion, n, first_step)
            if found is None:
                return {}
            stays_diffuse = diffuse[:, group[0], None]
            cov = _with_block(cov, group, np.where(stays_diffuse[..., None], 0, found.cov))
            if found.mean is not None:
                mean = _with_block(mean, group, np.where(stays_diffuse, 0, found.mean))
        return {"prior.mean": mean[:, None], "prior.cov": cov.reshape(-1, 1, n * n)}


def _with_block(stack: np.ndarray, group: tuple[int, ...], block: np.ndarray) -> np.ndarray:
    """A copy of a stack of vectors or matrices, with these entries for the group's states."""
    count = len(block) if len(stack) == 1 else len(stack)
    stack = np.array(np.broadcast_to(stack, (count, *stack.shape[1:])))
    states = np.array(group)
    if stack.ndim == 2:
        stack[:, states] = block
    else:
        stack[:, states[:, None], states] = block
    return stack


def _require(found: Moments | None, F: np.ndarray) -> None:
    """Say why initial_cov="stationary" cannot be had, if it cannot."""
    if found is None:
        raise ValueError(
            'initial_cov is "stationary", but transition or transition_cov changes from step to '
            "step, so the state has no stationary distribution. Pass a covariance, such as the "
            "initial_cov of a stationary model of one of those steps."
        )
    failed = np.flatnonzero(np.isnan(found.cov[:, 0, 0]))
    if not len(failed):
        return
    whose = f" of series {failed[0]}" if len(F) > 1 else ""
    root = largest_root(F[failed[0] if len(F) > 1 else 0])
    if root < 1 - _MARGIN_IF_REQUIRED:
        raise ValueError(
            f'initial_cov is "stationary", but under the transition{whose} the variance grows '
            'beyond all numbers. Pass "diffuse", or a covariance.'
        )
    raise ValueError(
        f'initial_cov is "stationary", but the transition{whose} has an eigenvalue of modulus '
        f"{root:.6g}, and a stationary model has all of them below 1. Pass "
        '"diffuse", or a matrix with inf on its diagonal for the states that are not stationary.'
    )
