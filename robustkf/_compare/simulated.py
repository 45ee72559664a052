"""Scores on data simulated from the model, where the true states are known."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._calibrate.covariances import covariance_path
from .._methods import Kalman, Method
from .._model.model import Model
from .._model.system import symmetric_root
from .._results import Estimate
from .._simulate import Contamination, simulate, transformed
from .table import Score

SCENARIOS = ("clean", "spikes", "wild", "heavy", "bursts", "shift")


class Trial(NamedTuple):
    states: np.ndarray
    y: np.ndarray
    contaminated: np.ndarray
    informed: tuple[Model, np.ndarray]  # the model and the data of the informed filter


def _told(model: Model, states: Any, y: Any, bad: np.ndarray) -> Trial:
    """A value with a wild error tells the informed filter nothing."""
    return Trial(states, y, bad, (model, np.where(bad[..., None], np.nan, y)))


def _shifted(model: Model, states: np.ndarray, y: np.ndarray, size: np.ndarray) -> Trial:
    """From the middle on, the state is moved so that each sensor reads about `size` more."""
    T, n = y.shape[1], model.n_states
    H = np.broadcast_to(model.observation, (T, y.shape[2], n))[T // 2]
    offset = np.zeros((T, n))
    offset[T // 2] = np.linalg.pinv(H * model._system.jumps[0].any(0)) @ size
    quiet = model.replace(initial_mean=0, initial_cov=0, transition_cov=0, observation_cov=0)
    effect = simulate(quiet.replace(transition_offset=offset, observation_offset=0), T)
    informed = model.replace(transition_offset=model.transition_offset + offset)
    y = y + effect.observations
    return Trial(states + effect.states, y, np.zeros(y.shape[:2], bool), (informed, y))


def make_trial(model: Model, scenario: Any, steps: int, series: int, seed: int) -> Trial:
    if isinstance(scenario, Contamination):
        sample = simulate(model, steps, series, seed, additive=scenario)
        return _told(model, sample.states, sample.observations, sample.contaminated)
    sample, rng = simulate(model, steps, series, seed), np.random.default_rng([seed, 1])
    states, y, sd = sample.states, sample.observations, innovation_deviations(model)
    if scenario == "shift":
        return _shifted(model, states, y, 30 * sd)
    if scenario == "heavy":
        factor = 2.01 / rng.chisquare(2.01, (series, steps, 1))
        signal = transformed(model.observation, states) + model.observation_offset
        noise = transformed(symmetric_root(model.observation_cov), rng.standard_normal(y.shape))
        y = signal + np.sqrt(factor) * noise
        informed = model.replace(observation_cov=factor[..., None] * model.observation_cov)
        return Trial(states, y, (np.abs(y - signal) > 3 * sd).any(2), (informed, y))
    size: Any = 10.0
    if scenario == "bursts":
        blocks = rng.random((series, steps // 4 + 1)) < 0.03
        bad = np.repeat(blocks, 4, 1)[:, :steps] & (np.arange(steps) % 4 < 3)
    else:
        bad = rng.random((series, steps)) < {"clean": 0, "spikes": 0.1, "wild": 0.05}[scenario]
    if scenario == "wild":
        size = rng.choice([-3, 3], y.shape) * (1000 / 3) ** rng.random((series, steps, 1))
    return _told(model, states, y + bad[..., None] * size * sd, bad)


def innovation_deviations(model: Model) -> np.ndarray:
    """(m,), once the Kalman filter has settled."""
    S = covariance_path(model).S
    return np.sqrt((S[-1] if model._system.constant else np.median(S, 0)).diagonal())


def _share(part: Any, whole: Any) -> float:
    return float(part.sum() / whole.sum()) if whole.any() else np.nan


def scores(
    model: Model,
    named: dict[str, Method],
    scenarios: dict[str, Any],
    call: Callable[..., Estimate],
    size: tuple[int, int],
    seed: int,
    burn: int,
    threads: int | None,
) -> list[Score]:
    (series, steps), rows = size, []
    for title, scenario in scenarios.items():
        trial = make_trial(model, scenario, steps, series, seed)
        best = call(*trial.informed, Kalman(), keep="mean", threads=threads).mean
        floor = np.sqrt(((best - trial.states)[:, burn:] ** 2).mean())
        for name, method in named.items():
            found = call(model, trial.y, method, threads=threads)
            start = time.perf_counter()
            call(model, trial.y, method, keep="mean", threads=threads)
            seconds = time.perf_counter() - start
            error, recovery = found.mean - trial.states, np.nan
            if scenario == "shift":
                miss = np.abs(transformed(model.observation, error))[:, steps // 2 :]
                near = (miss <= 3 * innovation_deviations(model)).all(2)
                recovery = float(np.median(np.where(near.any(1), near.argmax(1), np.inf)))
            inside = np.abs(error) <= 1.959964 * np.sqrt(np.diagonal(found.cov, axis1=2, axis2=3))
            flagged, bad = found.outlier[:, burn:], trial.contaminated[:, burn:]
            rmse = float(np.sqrt((error[:, burn:] ** 2).mean()))
            precision = _share(flagged & bad, flagged) if bad.any() else np.nan
            rows.append(
                Score(
                    *(title, name, rmse, float(rmse / floor), float(inside[:, burn:].mean())),
                    *(precision, _share(flagged & bad, bad), recovery),
                    1e9 * seconds / (series * steps),
                )
            )
    return rows
