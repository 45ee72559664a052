"""Scores on data simulated from the model, where the true states are known."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._methods import Kalman, Method
from .._model.base import BaseModel
from .._results import Estimate
from .table import Score
from .trials import innovation_deviations, make_trial, signal_error


def _share(part: Any, whole: Any) -> float:
    return float(part.sum() / whole.sum()) if whole.any() else np.nan


def scores(
    model: BaseModel,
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
                miss = signal_error(model, found.mean, trial.states)[:, steps // 2 :]
                near = ~(miss > 3 * innovation_deviations(model, trial.y)).any(2)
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
