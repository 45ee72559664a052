"""What each of Mixture's tuning numbers does: halve it, double it, and measure.

python benchmarks/tuning.py [name ...]

Each cell is the change in a mean error, in percent. The columns are the one-step error on real
series as they are and spoiled, with the models fitted once; the filter's and the smoother's error
in the simulated scenarios; that after a wild first value; that with several sensors, half of whose
values are too high; and that of ranging by one anchor a step, from a poor first guess.
"""

import sys
import warnings

import numpy as np
from real_series import collections, one_step, starting_model, with_outliers
from standard_models import MODELS
from timing import table

import robustkf as rk
from robustkf._methods.mixture import tuning

COLUMNS = ["real", "spoiled", "filter", "smoother", "wild start", "one side", "mirror"]
SCENARIOS = ("clean", "spikes", "wild", "heavy", "bursts", "shift")


def real_problems() -> list[tuple[rk.Model, np.ndarray, np.ndarray]]:
    """For each series in turn: as it is, then spoiled."""
    return [
        (rk.fit(starting_model(period), given[..., None]).model, given, y)
        for series in collections().values()
        for y, period in series.values()
        for given in (y, with_outliers(y, 4)[0])
    ]


def state_error(model: rk.Model, y: np.ndarray, states: np.ndarray, method: object) -> float:
    return np.sqrt(np.mean((rk.filter(model, y, method).mean - states)[:, 15:] ** 2))


def log_errors(problems: list[tuple[rk.Model, np.ndarray, np.ndarray]]) -> np.ndarray:
    """Models are copied, since each remembers its last plan, and with it the numbers."""
    real = np.log([one_step(model.replace(), given, y, None)[0] for model, given, y in problems])
    found = [real[::2].mean(), real[1::2].mean()]
    for smooth in (False, True):
        tables = (
            rk.compare(MODELS[name].replace(), rk.Mixture(), SCENARIOS, series=40, smooth=smooth)
            for name in ("slow", "trend", "track")
        )
        found.append(np.mean([np.log(row.rmse) for rows in tables for row in rows]))
    rng, model = np.random.default_rng(0), rk.structural(0.1, 0.001, 0.05, 4)
    sample = rk.simulate(model, 60, 400, 0)
    y = sample.observations.copy()
    y[np.arange(400), rng.integers(0, 8, 400), 0] += 10 ** rng.uniform(0.5, 2.5, 400)
    found.append(np.log(state_error(model, y, sample.states, rk.RLS())))
    model = rk.Model(1, np.ones((8, 1)), 0.1, 1, initial_cov=1)
    sample = rk.simulate(model, 500, 40, 0)
    y = sample.observations + rng.exponential(8, (40, 500, 8)) * (rng.random((40, 500, 8)) < 0.5)
    found.append(np.log(state_error(model, y, sample.states, rk.Mixture(side="above", rate=0.5))))
    anchors = np.array([[0, 0], [30, 0], [30, 20], [0, 20]])[np.arange(200) % 4]
    model = rk.NonlinearModel(
        *(lambda x: x, lambda x, u: np.linalg.norm(x - u), 0.003, 0.01),
        initial_mean=[15, 10],
        initial_cov=36,
        inputs=anchors,
    )
    sample = rk.simulate(model, 200, 400, 0)
    found.append(np.log(state_error(model, sample.observations, sample.states, None)))
    return np.array(found)


def main() -> None:
    warnings.simplefilter("ignore", rk.DataWarning)
    problems, rows = real_problems(), []
    usual = log_errors(problems)
    for name in sys.argv[1:] or list(tuning.TABLE):
        number = tuning.TABLE[name]
        for value in (number.value / 2, min(2 * number.value, 0.95 if number.value < 1 else 1e9)):
            tuning.TABLE[name] = number._replace(value=value)
            fitted = real_problems() if name == "fit_weight" else problems
            changes = 100 * np.expm1(log_errors(fitted) - usual)
            rows.append([name, f"{number.value:g} to {value:g}", *(f"{x:+.1f}" for x in changes)])
        tuning.TABLE[name] = number
    print(table(["number", "change", *COLUMNS], rows))


if __name__ == "__main__":
    main()
