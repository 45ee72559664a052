"""A stationary start for each batch of trial parameters."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.plan import Arrays
from .._model.lyapunov import stationary_cov
from .._model.start import StationaryStart
from .._model.system import System
from .parameters import FreeParameters

_LARGEST_MAP = 2**20  # numbers; beyond that, each trial solves for its own start


class LinearMap(NamedTuple):
    """While F is fixed, the prior's covariance is a linear function of Q."""

    entries: np.ndarray  # (k,): the places in the flattened Q that it depends on
    effects: np.ndarray  # (k, n * n): what a unit of each adds


def _linear_map(start: StationaryStart, system: System) -> LinearMap | None:
    """None unless all series and steps have the same F, and the map is small."""
    n, F, Q = system.n, system.arrays["transition"], system.arrays["transition_cov"]
    used = np.triu(Q.any((0, 1)).reshape(n, n))
    states = start.states
    if F.shape[:2] != (1, 1) or used[states][:, states].sum() * n * n > _LARGEST_MAP:
        return None
    entries, effects = [], []
    for group in map(np.array, start.groups):
        own, units = F.reshape(1, n, n)[:, group[:, None], group], np.eye(len(group))
        rows, columns = np.nonzero(used[group[:, None], group])
        # With u and v unit vectors, u v' + v u' is half of (u + v)(u + v)' - (u - v)(u - v)'.
        plus, minus = (
            stationary_cov(own, shock[:, :, None] * shock[:, None, :])
            for shock in (units[rows] + units[columns], units[rows] - units[columns])
        )
        effect = np.zeros((len(rows), n, n))
        shares = np.where(rows == columns, 0.25, 0.5)[:, None, None]
        effect[:, group[:, None], group] = shares * (plus - minus)
        entries.append(group[rows] * n + group[columns])
        effects.append(effect.reshape(len(rows), n * n))
    return LinearMap(np.concatenate(entries), np.concatenate(effects))


class TrialPrior(NamedTuple):
    start: StationaryStart
    system: System  # of the template, which has the zeros of every trial
    linear: LinearMap | None

    @classmethod
    def of(cls, parameters: FreeParameters, system: System) -> "TrialPrior | None":
        """None if the prior is the same for all trials."""
        if (start := parameters.stationary) is None:
            return None
        noise_only = not parameters.start.keys() & {"transition", "transition_offset"}
        return cls(start, system, _linear_map(start, system) if noise_only else None)

    def arrays(self, trial: Arrays, series: Any) -> Arrays:
        """The core's arrays of the prior, from its other arrays for these series."""
        diffuse, first_step = self.system.diffuse, int(not self.system.predict_first)
        if self.linear is None:
            diffuse = diffuse if len(diffuse) == 1 else diffuse[series]
            prior = self.start.trial_prior(trial, diffuse, first_step)
        else:
            noises = trial["transition_cov"][:, -1:, self.linear.entries]
            prior = {"prior.cov": np.einsum("bsk,ki->bsi", noises, self.linear.effects)}
        # Without diffuse states, the template may have kept a large prior as a factor.
        return prior | {"prior.wide": np.zeros((1, 1, 1))} if prior and not diffuse.any() else prior
