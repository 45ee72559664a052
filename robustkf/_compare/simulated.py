"""Scores on data simulated from the model, where the true states are known."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._methods import Kalman, Method
from .._model.base import BaseModel
from .._results import Estimate
from .scenarios import ScenarioSample, draw_sample, innovation_deviations, signal_error
from .table import Z_95, Score


def _share(part: Any, whole: Any) -> float:
    return float(part.sum() / whole.sum()) if whole.any() else np.nan


def _recovery(model: BaseModel, sample: ScenarioSample, mean: np.ndarray) -> float:
    """The median number of steps from the shift until the signal is within three deviations."""
    shift = sample.y.shape[1] // 2
    error = signal_error(model, mean, sample.states)[:, shift:]
    near = ~(error > 3 * innovation_deviations(model, sample.y)).any(2)
    return float(np.median(np.where(near.any(1), near.argmax(1), np.inf)))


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
    series, steps = size
    rows = []
    for title, scenario in scenarios.items():
        sample = draw_sample(model, scenario, steps, series, seed)
        informed = call(*sample.informed, Kalman(), keep="mean", threads=threads).mean
        informed_rmse = np.sqrt(((informed - sample.states)[:, burn:] ** 2).mean())
        for name, method in named.items():
            found = call(model, sample.y, method, threads=threads)
            start = time.perf_counter()
            call(model, sample.y, method, keep="mean", threads=threads)
            seconds = time.perf_counter() - start

            error = (found.mean - sample.states)[:, burn:]
            deviations = np.sqrt(np.diagonal(found.cov, axis1=2, axis2=3))[:, burn:]
            flagged, bad = found.outlier[:, burn:], sample.contaminated[:, burn:]
            rmse = float(np.sqrt((error**2).mean()))
            score = Score(
                scenario=title,
                method=name,
                rmse=rmse,
                relative_rmse=float(rmse / informed_rmse),
                coverage=float((np.abs(error) <= Z_95 * deviations).mean()),
                precision=_share(flagged & bad, flagged) if bad.any() else np.nan,
                recall=_share(flagged & bad, bad),
                recovery=_recovery(model, sample, found.mean) if scenario == "shift" else np.nan,
                nanoseconds=1e9 * seconds / (series * steps),
            )
            rows.append(score)
    return rows
