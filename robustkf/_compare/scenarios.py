"""Data that are simulated from a model and then spoiled, by scenario."""

from typing import Any, NamedTuple

import numpy as np

from .._calibrate.covariances import covariance_path
from .._filter import filter
from .._methods import Kalman
from .._model.model import Model
from .._model.nonlinear.model import NonlinearModel
from .._model.system import symmetric_root
from .._simulate import Contamination, Simulation, simulate, transformed

SCENARIOS = ("clean", "spikes", "wild", "heavy", "bursts", "shift")
# The figures that the docstring of `compare` gives. Sizes are in deviations of the innovation.
_SHARE_SPOILED = {"clean": 0, "spikes": 0.1, "wild": 0.05, "bursts": 0.03}
_SPIKE, _SHIFT = 10.0, 30.0
_HEAVY_FREEDOM = 2.01


class ScenarioSample(NamedTuple):
    """The simulated series of one scenario."""

    states: np.ndarray
    y: np.ndarray
    contaminated: np.ndarray
    informed: tuple[Any, np.ndarray]  # the model and the data of the informed filter


def signal_of(model: Any, states: np.ndarray) -> np.ndarray:
    if isinstance(model, Model):
        return transformed(model.observation, states) + model.observation_offset
    return model.observation(states, model.inputs)


def signal_error(model: Any, estimates: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Its size; for an angle, the shorter way round."""
    if isinstance(model, Model):
        return np.abs(transformed(model.observation, estimates - states))
    miss, periods = signal_of(model, estimates) - signal_of(model, states), model._system.periods
    return np.abs(miss - periods * np.rint(miss / np.where(periods > 0, periods, np.inf)))


def innovation_deviations(model: Any, y: Any = None) -> np.ndarray:
    """(m,), once the Kalman filter has settled; for a nonlinear model, the median on clean `y`."""
    if isinstance(model, Model):
        S = covariance_path(model).S
        return np.sqrt((S[-1] if model._system.constant else np.median(S, 0)).diagonal())
    S = filter(model, y[:16], Kalman(), keep="innovation_cov").innovation_cov
    variances = np.where(np.isnan(y[:16]), np.nan, np.diagonal(S, axis1=2, axis2=3))
    return np.sqrt(np.ma.median(np.ma.masked_invalid(variances), (0, 1)).filled(0))


def _with_known_outliers(model: Any, states: Any, y: Any, bad: np.ndarray) -> ScenarioSample:
    """A value with a wild error tells the informed filter nothing."""
    return ScenarioSample(states, y, bad, (model, np.where(bad[..., None], np.nan, y)))


def _shifted_linear(
    model: Model, states: np.ndarray, y: np.ndarray, size: np.ndarray
) -> ScenarioSample:
    """From the middle on, the state is moved so that each sensor reads about `size` more."""
    T, n = y.shape[1], model.n_states
    H = np.broadcast_to(model.observation, (T, y.shape[2], n))[T // 2]
    offset = np.zeros((T, n))
    offset[T // 2] = np.linalg.pinv(H * model._system.jumps[0].any(0)) @ size
    quiet = model.replace(initial_mean=0, initial_cov=0, transition_cov=0, observation_cov=0)
    effect = simulate(quiet.replace(transition_offset=offset, observation_offset=0), T)
    informed = model._with_fixed_prior().replace(transition_offset=model.transition_offset + offset)
    y = y + effect.observations
    return ScenarioSample(states + effect.states, y, np.zeros(y.shape[:2], bool), (informed, y))


def _shifted_nonlinear(
    model: NonlinearModel, clean: Simulation, size: np.ndarray, seed: int
) -> ScenarioSample:
    """The same for a nonlinear model. The shift is n more inputs, and the draws stay the same."""
    (B, T, n), k = clean.states.shape, model.inputs.shape[-1]
    H = model._system.observation_slopes(clean.states[:, T // 2], T // 2)
    inputs = np.zeros((B, T, k + n))
    inputs[..., :k] = model.inputs
    inputs[:, T // 2, k:] = np.linalg.pinv(H * model._system.jumps[0].any(0)) @ size
    informed = model._trusting(_columns=None).replace(
        transition=lambda x, u, p=None: model.transition(x, u[:k], p) + u[k:], inputs=inputs
    )
    shifted = simulate(informed, T, B, seed)
    y = shifted.observations
    return ScenarioSample(shifted.states, y, shifted.contaminated, (informed, y))


def draw_sample(model: Any, scenario: Any, steps: int, series: int, seed: int) -> ScenarioSample:
    if isinstance(scenario, Contamination):
        sample = simulate(model, steps, series, seed, additive=scenario)
        return _with_known_outliers(model, sample.states, sample.observations, sample.contaminated)
    sample, rng = simulate(model, steps, series, seed), np.random.default_rng([seed, 1])
    states, y = sample.states, sample.observations
    sd = innovation_deviations(model, y)
    if scenario == "shift" and isinstance(model, Model):
        return _shifted_linear(model, states, y, _SHIFT * sd)
    if scenario == "shift":
        return _shifted_nonlinear(model, sample, _SHIFT * sd, seed)
    if scenario == "heavy":
        factor = _HEAVY_FREEDOM / rng.chisquare(_HEAVY_FREEDOM, (series, steps, 1))
        signal, R = signal_of(model, states), model.observation_cov
        R = np.nan_to_num(R(states, model.inputs)) if callable(R) else R
        y = signal + np.sqrt(factor) * transformed(symmetric_root(R), rng.standard_normal(y.shape))
        informed = model.replace(observation_cov=factor[..., None] * R)
        return ScenarioSample(states, y, (np.abs(y - signal) > 3 * sd).any(2), (informed, y))
    size: Any = _SPIKE
    if scenario == "bursts":
        blocks = rng.random((series, steps // 4 + 1)) < _SHARE_SPOILED[scenario]
        bad = np.repeat(blocks, 4, 1)[:, :steps] & (np.arange(steps) % 4 < 3)
    else:
        bad = rng.random((series, steps)) < _SHARE_SPOILED[scenario]
    if scenario == "wild":
        size = rng.choice([-3, 3], y.shape) * (1000 / 3) ** rng.random((series, steps, 1))
    return _with_known_outliers(model, states, np.where(bad[..., None], y + size * sd, y), bad)
