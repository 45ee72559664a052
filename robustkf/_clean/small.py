"""The small model of a series without its seasons: level + fading slope + AR(1) + noise."""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._engine.plan import Plan
from .._engine.run import run
from .._engine.verdicts import Verdicts
from .._inputs.data import Data
from .._methods import Mixture, plan_for
from .._methods.mixture import hindsight
from .._model.model import Model
from .screen import FEWEST
from .steps import apply
from .tuning import NUMBERS

# A point of the search is the logarithms of: the level's variance; the slope's stationary variance
# and its time to fade; the reverting part's variance and its time to fade; the noise's variance.
_ABSENT = -60.0
_STARTS = np.array(
    [(level, _ABSENT, 0, _ABSENT, 0, 0) for level in (-12, -7, -4, -1, 3)]
    + [
        (level, slope, time, _ABSENT, 0, 0)
        for level in (-8, 0)
        for slope, time in ((-6, 5), (-2, 3), (1, 1.5), (2, 4), (0, 10), (7, 3))
    ]
    + [
        (level, _ABSENT, 0, ar, time, 0)
        for level in (-10, -3)
        for ar, time in ((-3, 3), (0, 0.5), (0, 2.5), (3, 1), (3, 3))
    ]
    + [
        (-8, slope, time, ar, ar_time, 0)
        for slope, time in ((-4, 4), (0, 2.5))
        for ar, ar_time in ((0, 0.5), (2, 1.5))
    ]
    + [(-8, 7, 12, _ABSENT, 0, 0)],
    float,
)[None]
_WALK = (10, _ABSENT, 0, _ABSENT, 0, -4)  # for too few values: straight lines between them


class Small(NamedTuple):
    """One number for each series. Variances are those of one step; 0 leaves a part out."""

    level: np.ndarray
    slope: np.ndarray
    damping: np.ndarray
    ar_variance: np.ndarray
    ar: np.ndarray
    noise: np.ndarray

    def step_variance(self) -> np.ndarray:
        """Roughly that of an innovation."""
        return self.level + self.slope + self.ar_variance + self.noise

    def stationary(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances of the slope and of the reverting part themselves."""
        return self.slope / (1 - self.damping**2), self.ar_variance / (1 - self.ar**2)


def fitted(x: np.ndarray, cuts: np.ndarray, start: np.ndarray | None) -> tuple[Small, np.ndarray]:
    """By maximum likelihood. Also returns the point reached, from which a later fit can start."""
    point, factor = np.empty((len(x), 6)), np.empty(len(x))
    starts, sweeps = (_STARTS, 7) if start is None else (start[:, None], 4)
    apply("search", {"best": point, "factor": factor}, y=x, cuts=cuts, starts=starts, sweeps=sweeps)
    few = (~np.isnan(x)).sum(1) < FEWEST
    if few.any():
        point[few], factor[few] = _WALK, np.exp(-_WALK[0])
    level, slope, slope_time, ar, ar_time, noise = np.where(point > _ABSENT, np.exp(point), 0).T
    damping, ar_factor = np.exp(-1 / slope_time), np.exp(-1 / ar_time)
    factor = np.maximum(factor, 1e-20 / (level + slope + ar + noise))
    level, slope, ar, noise = factor * (level, slope * (1 - damping**2), ar, noise)
    return Small(level, slope, damping, ar, ar_factor, noise), point


@cache
def _template() -> Model:
    return Model(np.eye(3), [1, 0, 1], 1, 1, initial_cov=1, initial_time=1)


def planned(small: Small, first: np.ndarray, step: np.ndarray) -> Plan:
    """The default method on these models, for series that start near `first` and move by `step`."""
    F, Q, P = np.zeros((3, len(first), 1, 3, 3))
    diagonal = (slice(None), 0, range(3), range(3))
    slope, reverting = small.stationary()
    slope = slope + (slope > 0) * step**2
    F[diagonal], F[..., 0, 1] = np.c_[np.ones(len(first)), small.damping, small.ar], 1
    Q[diagonal] = np.c_[small.level, small.slope, small.ar_variance]
    P[diagonal] = np.c_[4 * (small.level + slope + reverting + small.noise), slope, reverting]
    model = _template()._trusting(
        transition=F, transition_cov=Q, observation_cov=small.noise.reshape(-1, 1, 1, 1)
    )
    plan = plan_for(model, Mixture(int(NUMBERS["patience"])), None)
    # This prior is never wide enough to need the slow arithmetic of a diffuse one.
    prior = {"prior.wide": np.zeros((1, 1, 1)), "prior.cov": P.reshape(-1, 1, 9)}
    prior["prior.mean"] = first[:, None, None] * [1, 0, 0]
    return plan.changed(prior).tuned(least_scale=NUMBERS["calm"] ** 2, rounds=0)


def verdicts(plan: Plan, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The values that the default filter rejects for good, and the states that start afresh."""
    found = hindsight.verdicts(plan, x[..., None])[1]
    return found.rejected[..., 0] & ~np.isnan(x), found.cuts


def smoothed(plan: Plan, x: np.ndarray, cuts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The classical smoother's signal, and its variance."""
    plan = Verdicts(x, np.zeros((1, 1, 1)), cuts).applied(plan).changed(smoothing=True)
    found = run(plan, Data(x[..., None], True, False), ("signal", "signal_var"), threads=1)
    return found["signal"][..., 0], found["signal_var"][..., 0]
