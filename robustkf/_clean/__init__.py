"""Finds and repairs outliers and gaps with no model given."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .. import _plots
from .._engine import dask
from .._engine.fields import Field
from .._engine.plan import Plan
from .._engine.run import run
from .._engine.threads import run_blocks, thread_count
from .._fit import Options, solve_all
from .._fit.screening import resolutions, with_floor
from .._fit.start import medians
from .._inputs.checks import real_number, whole_number
from .._inputs.data import Data, read_data, refuse_infinite
from .._inputs.labels import Labels, is_lazy, unlabel
from .._methods import Mixture, plan_for
from .._methods.mixture import hindsight
from .._model.builders import structural
from .._model.model import Model
from .._results import Described
from .seasons import seasonal_profile

_LONGEST_SEASON = 24  # a longer one is a fixed profile, since a step costs its length squared
_FIELDS = {"cleaned": Field(), "signal": Field(), "outlier": Field(dtype=np.bool_)}


@dataclass(frozen=True, eq=False, repr=False)
class Cleaned(Described):
    """What `clean` returns.

    Attributes
    ----------
    cleaned : shaped like y: y with `signal` in place of outliers and gaps
    signal : shaped like y: the smoothed level and season; NaN for a series with no values
    outlier : (T,) or (B, T) bool
    model : the fitted Model, per series for a batch; None for Dask input
    """

    cleaned: Any
    signal: Any
    outlier: Any
    model: Model | None
    _labels: Labels = field(default=Labels(), repr=False)
    _observations: Any = field(default=None, repr=False)

    def plot(self, series: int = 0, ax: Any = None) -> Any:
        """Draw the data, the signal and the flagged values; return the axes."""
        return _plots.cleaned(self, series, ax)


def starting_model(steps: int, period: int | None) -> Model:
    """As many components as the length can support; a long season is made of ten waves."""
    slope = 1.0 if steps >= 10 else None
    if period is None or whole_number("period", period, 1) == 1 or steps < 2 * period + 4:
        return structural(1.0, slope)
    return structural(1.0, slope, 1.0, period, harmonics=10 if period > _LONGEST_SEASON else None)


def _model_for(y: np.ndarray, period: int | None) -> Model:
    steps = y.shape[1]
    if period is None or period <= _LONGEST_SEASON or steps < 2 * period + 4:
        return starting_model(steps, period)
    return starting_model(steps, None).replace(observation_offset=seasonal_profile(y, period))


def _local_spread(z: np.ndarray) -> np.ndarray:
    """Real series have rough stretches: how much larger than usual the residuals are nearby."""
    from scipy.ndimage import percentile_filter

    z, quartile = np.nan_to_num(z, nan=1), 1.1503  # of the size of a standard normal value
    near, far, middle = (
        percentile_filter(z, rank, (1, size, 1), mode="reflect")
        for rank, size in ((75, 17), (75, 61), (50, 17))
    )
    # Under many outliers the quartile is one of them, and says nothing of the rest.
    # That of a short window is also noisy, so it must stand out further.
    return np.clip(np.maximum(near / 1.3, far) / quartile, 1, 3 * np.maximum(middle, 1))


def _glaring(y: np.ndarray) -> np.ndarray:
    """In a series too short to fit robustly: the values very far from its median."""
    counts, found = (~np.isnan(y)).sum((1, 2)), np.zeros(y.shape, bool)
    short = (counts >= 3) & (counts < 10)
    gaps = np.abs(y[short] - medians(y[short])[:, None])
    found[short] = gaps > 15 * np.maximum(medians(gaps), resolutions(y[short]))[:, None]
    return found


def _judge(plan: Plan, y: np.ndarray, threshold: float) -> tuple[Any, Any]:
    """The signal and the flags. Only values that the smoother rejects can be flagged."""
    gaussian, (trust, _, _, scale) = hindsight.verdicts(plan.changed(least_scale=1), y)
    data, smoothing = Data(y, True, False), gaussian.changed(smoothing=True)
    found = run(smoothing, data, ("signal", "signal_var"), threads=1)
    z = np.sqrt(hindsight.judged(gaussian, y, trust, scale, found).distance)
    outlier = (trust < 0.5) & (z > threshold * _local_spread(np.where(np.isnan(y), np.nan, z)))
    return found["signal"], outlier


def _clean(
    values: Any, period: int | None, threshold: float, threads: int | None, progress: bool
) -> dict[str, Any]:
    data = read_data(values, 1)
    y = data.values.astype(float, copy=False)
    signal, outlier = np.full(y.shape, np.nan), np.zeros(y.shape, bool)
    if np.isinf(y).any():
        refuse_infinite(data)
    model = _model_for(y, period)
    if y.size:
        glaring = _glaring(y)
        y = np.where(glaring, np.nan, y)
        options = Options(Mixture(), max_iter=100, tol=1e-3, threads=threads, guarded=False)
        free = ("transition_cov", "observation_cov")
        parameters, solved = solve_all(model, free, data._replace(values=y), options, progress)
        model = parameters.fitted(np.concatenate([p.raw for p in solved]), data.batch)
        plan = with_floor(plan_for(model, Mixture(), y.shape[1]), resolutions(y))
        counts = (~np.isnan(y)).sum((1, 2))

        def work(rows: slice) -> None:
            signal[rows], outlier[rows] = _judge(plan.rows(rows), y[rows], threshold)

        run_blocks(work, y.shape, model.n_states, threads)
        # Too few values pin down no model: their median stands in.
        few = counts <= model.n_states + 1
        signal[few], outlier[few] = medians(y[few])[:, None], False
        outlier |= glaring
    cleaned = np.where(outlier | np.isnan(y), signal, y)
    return {
        "cleaned": cleaned[..., 0],
        "signal": signal[..., 0],
        "outlier": outlier[..., 0],
        "model": model,
    }


def _clean_block(period: int | None, threshold: float, threads: int, y: Any, _before: Any) -> Any:
    return _clean(y, period, threshold, threads, False)


def clean(
    y: Any,
    period: int | None = None,
    *,
    threshold: float = 4.0,
    threads: int | None = None,
    progress: bool = False,
) -> Cleaned:
    """Flag and repair outliers, and fill gaps. Every other value is returned exactly as it was.

    Each series gets a robust fit of level, slope and season, and is then smoothed. A change that
    lasts five steps or more is kept as real.

    Parameters
    ----------
    y : (T,), (T, 1) or (B, T, 1); pandas, xarray or Dask
    period : steps in a season, if there is one. It is used once y is two periods and 4 steps long.
    threshold : flag a value that is this many standard deviations from what its neighbours imply
    """
    period = None if period is None else whole_number("period", period, 1)
    threshold = real_number("threshold", threshold, 3, np.inf, "[)")
    thread_count(threads)
    values, labels = unlabel(y, 1)
    if is_lazy(values):
        task = partial(_clean_block, period, threshold, threads or 1)
        lazy = dask.as_batch(values, 1, {}, whole_series=True)
        found = dask.by_blocks(lambda _series, _steps: task, lazy, _FIELDS, (0, 1), _FIELDS)
        observations, batch, flat = None, values.ndim == 3, values.ndim == 1
    else:
        observations, batch, flat = read_data(values, 1)
        found = _clean(values, period, threshold, threads, progress)
    fields = {name: found[name] if batch else found[name][0] for name in _FIELDS}
    for name in ("cleaned", "signal"):
        fields[name] = labels.wrap(
            fields[name] if flat else fields[name][..., None], ("sensor",), name
        )
    fields["outlier"] = labels.wrap(fields["outlier"], (), "outlier")
    return Cleaned(**fields, model=found.get("model"), _labels=labels, _observations=observations)
