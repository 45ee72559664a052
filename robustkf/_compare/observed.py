"""Scores on the caller's own series, where only the next value can judge a method."""

from typing import Any

import numpy as np

from .. import _filter, _fit
from .._inputs.data import read_data
from .._inputs.labels import unlabel
from .._methods import Kalman, Method
from .._model.base import BaseModel
from .._model.lineup import line_up
from .table import Z_95, Score

_KEEP = ("innovation", "innovation_cov", "outlier")


def _forecasts(model: BaseModel, y: Any, method: Method, fit: bool, threads: int | None) -> Any:
    """By (series, step, sensor): the sizes of the errors, their deviations, and the flags."""
    model = _fit.fit(model, y, method, threads=threads).model if fit else model
    found = _filter.filter(model, y, method, keep=_KEEP, threads=threads)
    deviations = np.sqrt(np.diagonal(found.innovation_cov, axis1=2, axis2=3))
    return np.abs(found.innovation), deviations, found.outlier[..., None]


def scores(
    model: BaseModel,
    named: dict[str, Method],
    y: Any,
    fit: bool,
    burn: int | None,
    threads: int | None,
    even_steps: bool,
) -> list[Score]:
    _, model, values, _, layout, _ = line_up(model, *unlabel(y, model.n_observed), even_steps)
    y = layout.spread(read_data(values, model.n_observed)).values
    errors, deviations, _ = _forecasts(model, y, Kalman(), fit, threads)
    scored = np.isfinite(errors) & np.isfinite(deviations)
    scored[:, : y.shape[1] // 20 if burn is None else burn] = False
    if not scored.any():
        raise ValueError(
            f"y has {y.shape[1]} steps, which leaves no value to forecast after the start and "
            "`burn`. Pass a longer series."
        )
    counts = scored.sum(1)

    def sizes(errors: np.ndarray) -> np.ndarray:
        """The mean absolute and the root mean squared error of each series and sensor."""
        errors = np.where(scored, errors, 0)
        means = np.stack([errors.sum(1), (errors**2).sum(1)])[:, counts > 0] / counts[counts > 0]
        return np.stack([means[0], np.sqrt(means[1])])

    rows, classical = [], sizes(errors)
    for name, method in named.items():
        errors, deviations, flags = _forecasts(model, y, method, fit, threads)
        own = sizes(errors)
        ratios = np.divide(own, classical, np.where(own > 0, np.inf, 1), where=classical > 0)
        mae, rmse = own.mean(1).tolist()
        relative_mae, relative_rmse = ratios.mean(1).tolist()
        score = Score(
            scenario="data",
            method=name,
            rmse=rmse,
            relative_rmse=relative_rmse,
            coverage=float((errors <= Z_95 * deviations)[scored].mean()),
            precision=np.nan,
            recall=np.nan,
            recovery=np.nan,
            nanoseconds=np.nan,
            mae=mae,
            relative_mae=relative_mae,
            flagged=float(np.broadcast_to(flags, scored.shape)[scored].mean()),
        )
        rows.append(score)
    return rows
