"""Runs methods side by side on simulated dirty data."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from . import _filter
from ._calibrate.covariances import covariance_path
from ._inputs.checks import one_of, whole_number
from ._methods import METHODS, Kalman, Method, method_for
from ._model.model import Model, require_model
from ._model.system import symmetric_root
from ._simulate import Contamination, simulate, transformed

SCENARIOS = ("clean", "spikes", "wild", "heavy", "bursts", "shift")


@dataclass(frozen=True)
class Score:
    """One method in one scenario. NaN marks what does not apply.

    Attributes
    ----------
    rmse : the root mean squared error of the state
    relative_rmse : that over the informed Kalman filter's, which is told each value's true noise
    coverage : the share of true states inside their 95% intervals
    precision, recall : of the outlier flags against the contaminated steps
    recovery : in "shift", the median steps until the signal is within 3 deviations; inf if never
    nanoseconds : the time of one step of one series, for the means alone
    """

    scenario: str
    method: str
    rmse: float
    relative_rmse: float
    coverage: float
    precision: float
    recall: float
    recovery: float
    nanoseconds: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table; ``table[scenario, method]`` is a `Score`."""

    rows: tuple[Score, ...]

    def __iter__(self) -> Iterator[Score]:
        return iter(self.rows)

    def __getitem__(self, key: tuple[str, str]) -> Score:
        return {(row.scenario, row.method): row for row in self.rows}[key]

    def __repr__(self) -> str:
        formats = ("", "", ".4g", ".3f", ".3f", ".2f", ".2f", ".0f", ".1f")
        lines = [[item.name for item in fields(Score)]]
        for row in self.rows:
            cells = zip(vars(row).values(), formats, strict=True)
            lines.append([format(x, spec) if x == x else "-" for x, spec in cells])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(format(x, f"{'<' if i < 2 else '>'}{widths[i]}") for i, x in enumerate(line))
            for line in lines
        )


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
    offset[T // 2] = np.linalg.pinv(H * model._system.movable) @ size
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


def named_methods(methods: Any, sensors: int) -> dict[str, Method]:
    if methods is None:
        methods = [kind() for kind in METHODS.values() if sensors == 1 or not kind._one_sensor]
    if isinstance(methods, Mapping):
        return {str(name): method_for(method, sensors) for name, method in methods.items()}
    named = {}
    for method in methods if isinstance(methods, list | tuple) else [methods]:
        usual = vars(type(method_for(method, sensors))())
        changed = [f"{k}={v!r}" for k, v in vars(method).items() if v != usual[k]]
        named[type(method).__name__ + f"({', '.join(changed)})" * bool(changed)] = method
    return named


def compare(
    model: Model,
    methods: Any = None,
    scenarios: Any = SCENARIOS,
    *,
    steps: int | None = None,
    series: int = 100,
    seed: int = 0,
    burn: int | None = None,
    smooth: bool = False,
    threads: int | None = None,
) -> Comparison:
    """Score methods on data simulated from `model` and then contaminated.

    Parameters
    ----------
    methods : a list, or a mapping from names; by default all that suit the model
    scenarios : names, or a mapping from your own names to those or to an additive
        `Contamination`. With sd the settled innovation's standard deviation, the names are
        "clean"; "spikes" (10% at +10 sd); "wild" (5% of either sign, 3 to 1,000 sd); "heavy"
        (Student t noise, 2.01 degrees of freedom); "bursts" (3 in a row at +10 sd, in 3% of
        blocks of 4); "shift" (the state moves by 30 sd in the middle).
    steps, series : the size of each sample; 1,000 steps unless the model is per step
    burn : the first steps, which are not scored; a twentieth by default
    smooth : score the smoothers instead of the filters
    """
    if require_model(model)._system.series is not None:
        raise ValueError(f"model must be for one series, but is {model!r}.")
    steps = whole_number("steps", (model._system.steps or 1000) if steps is None else steps, 2)
    burn = whole_number("burn", steps // 20 if burn is None else burn, 0, steps - 1)
    series, seed = whole_number("series", series, 1), whole_number("seed", seed, 0)
    if not isinstance(scenarios, Mapping):
        many = isinstance(scenarios, Iterable) and not isinstance(scenarios, str)
        scenarios = {str(s): s for s in (scenarios if many else [scenarios])}
    for scenario in scenarios.values():
        if not isinstance(scenario, Contamination):
            one_of("each scenario that is not a Contamination", scenario, SCENARIOS)
    named, call = (
        named_methods(methods, model.n_observed),
        _filter.smooth if smooth else _filter.filter,
    )

    rows = []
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
    return Comparison(tuple(rows))
