"""`filter`, `smooth` and `loglik`."""

from typing import Any

import numpy as np

from . import _engine, _fields, _hindsight
from ._calibrate import plan_for
from ._checks import whole_number
from ._data import Data, read_data
from ._labels import is_lazy, unlabel
from ._methods import AdaptiveNoise, Method, method_for
from ._model import Model, require_model
from ._plan import Arrays, Plan
from ._results import Estimate


def matched(model: Model, values: Any) -> Data:
    """The data, checked against the numbers of sensors, series and steps of the model."""
    system = model._system
    data = read_data(values, system.m)
    B, T, m = data.values.shape
    if system.steps not in (None, T):
        raise ValueError(
            f"y has {T} steps, but the model's per-step arrays have {system.steps}. "
            "Give them one entry for each step of y."
        )
    if system.series in (None, B):
        return data._replace(batch=True) if system.series is not None else data
    if B != 1:
        raise ValueError(
            f"y has {B} series, but the model's per-series arrays have {system.series}. "
            "Give them one entry for each series of y."
        )
    return Data(np.broadcast_to(data.values, (system.series, T, m)), True, False)


def run_plan(plan: Plan, data: Data, fields: list[str], lag: int | None, **options: Any) -> Arrays:
    """Filter if `lag` is 0; otherwise smooth with that lag, or with all the data for None."""
    if lag == 0 or not _hindsight.ESTIMATES.intersection(fields) and plan.rule != "Mixture":
        return _engine.run(plan, data, fields, **options)
    if lag is not None and lag >= data.values.shape[1] - 1:
        lag = None
    if plan.rule == "Mixture":
        return _hindsight.smooth(plan, data, fields, lag, **options)
    return _engine.run(plan.changed(smoothing=True, lag=lag or -1), data, fields, **options)


def _estimate(
    model: Model,
    y: Any,
    method: Any,
    lag: int | None,
    keep: Any,
    out: Any,
    adapt: Any,
    threads: int | None,
    progress: bool,
) -> Estimate:
    sensors = require_model(model)._system.m
    method, out = method_for(method, sensors, adapt), _fields.as_mapping(out)
    names = _fields.chosen(keep, out, adapt)
    values, labels = unlabel(y, sensors)
    if is_lazy(values):
        from . import _dask

        if out:
            raise ValueError("out cannot be filled from a Dask array. Use dask.array.store.")
        lazy = _dask.estimate(model, values, method, lag, names, adapt, threads)
        return _fields.estimate(lazy, model, labels, None)
    data = matched(model, values)
    if labels.time is not None and data.batch and np.ndim(values) < 3:
        raise ValueError(
            f"y is one labelled series, but the model is for {len(data.values)}. Pass y.to_numpy()."
        )
    label = ("smoothing" if lag != 0 else "filtering") if progress else None

    def run(fields: list[str], room: Arrays) -> Arrays:
        plan = plan_for(model, method, data.values.shape[1], adapt)
        return run_plan(plan, data, fields, lag, out=room, threads=threads, progress=label)

    found = _fields.compute(run, names, out, model, data)
    return _fields.estimate(found, model, labels, data.values)


def filter(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    keep: Any = None,
    out: Any = None,
    adapt: AdaptiveNoise | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate each state from the observations up to its step.

    Parameters
    ----------
    y : (T, m) or, for a batch, (B, T, m); (T,) if m is 1. NaN or a mask means missing.
        pandas, xarray and Dask input gives results of the same kind.
    method : `Mixture()` by default
    keep : the fields of `Estimate` to store. By default mean, cov, signal, weight, outlier and
        loglik; signal with cov brings signal_var.
    out : maps field names to arrays to fill, memory maps too
    adapt : learn the observation variance on the way
    threads : the most to use; by default one for each core
    progress : show a bar on long work
    """
    return _estimate(model, y, method, 0, keep, out, adapt, threads, progress)


def smooth(
    model: Model,
    y: Any,
    method: Method | None = None,
    *,
    lag: int | None = None,
    keep: Any = None,
    out: Any = None,
    adapt: AdaptiveNoise | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate each state from all the observations, or from those up to `lag` steps later.

    The other arguments are those of `filter`. mean, cov and signal are smoothed. `Mixture` also
    revises weight and outlier with hindsight; the remaining fields are the filter's.
    """
    lag = None if lag is None else whole_number("lag", lag, 0)
    return _estimate(model, y, method, lag, keep, out, adapt, threads, progress)


def loglik(
    model: Model, y: Any, method: Method | None = None, *, threads: int | None = None
) -> Any:
    """The log-likelihood of `y`: a number, or one for each series of a batch.

    Terms with an infinite variance, under a diffuse prior, are left out. `Mixture`, the default,
    gives its own heavy-tailed density, and the others the normal density of their innovations.
    """
    return filter(model, y, method, keep=("loglik",), threads=threads).loglik
