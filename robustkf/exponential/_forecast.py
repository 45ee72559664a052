"""Forecasts and their intervals, from where a run ended."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._engine import dask
from .._engine.plan import Arrays
from .._inputs.checks import fits_in_memory, whole_number
from .._inputs.labels import is_lazy
from ._basis import Basis, powers_applied
from ._plan import SmoothingPlan

_BY_SERIES = ("product", "state", "scale", "count", "gap")
_BYTES_A_VALUE = 64  # of a forecast, with its interval and the temporary arrays
_KNOWN_SCALE = 1e15  # degrees of freedom at which Student's t is the normal distribution
_VALUES_IN_A_SCALE = 1.8  # A scale smoothed with gain g varies like one from this / g values.


@dataclass(frozen=True, eq=False)
class Ending:
    """The last step of every series. Arrays have a leading B, for one series too."""

    plan: SmoothingPlan  # with the parameters that were used, each (B,)
    batch: bool
    product: np.ndarray  # whether the season multiplies
    state: np.ndarray  # (B, n)
    scale: np.ndarray  # under a multiplicative season, that of a value whose factor is 1
    count: np.ndarray  # observed values
    gap: np.ndarray  # steps since the last of them


def forecast(end: Ending, steps: int, spread: bool) -> Any:
    """(B, 1, steps), the mean; with `spread`, (B, 4, steps): see `_with_spread`."""
    work = partial(_with_spread if spread else _mean_alone, steps=whole_number("steps", steps, 0))
    if not is_lazy(end.state):
        return work(end)
    arrays = {name: getattr(end, name) for name in _BY_SERIES}
    plan = end.plan._replace(parameters={})
    shape = (4 if spread else 1, steps)
    return dask.by_series(partial(_on_block, work, plan), arrays | end.plan.parameters, shape)


def _on_block(
    work: Callable[[Ending], np.ndarray], plan: SmoothingPlan, arrays: Arrays
) -> np.ndarray:
    own = {name: arrays.pop(name) for name in _BY_SERIES}
    return work(Ending(plan._replace(parameters=arrays), True, **own))


def _mean_alone(end: Ending, steps: int) -> np.ndarray:
    return _mean(end, steps)[:, None]


def _mean(end: Ending, steps: int) -> np.ndarray:
    series, n = end.state.shape
    rows = series if end.plan.basis is None else series + n
    fits_in_memory(
        f"A forecast of {steps:,} steps", _BYTES_A_VALUE * rows * steps, "Ask for fewer."
    )
    if end.plan.basis is not None:
        return end.state @ _basis_ahead(end.plan.basis, steps).T
    trend = end.state[:, :1] + end.state[:, 1:2] * _damping_sums(end, steps)
    season = _season(end, steps)
    product = end.product[:, None]
    return np.where(product, np.maximum(trend, 0) * np.where(product, season, 1), trend + season)


def _with_spread(end: Ending, steps: int) -> np.ndarray:
    """The mean, the deviation, its degrees of freedom, and the least possible value."""
    centre, plan = _mean(end, steps), end.plan
    # An error made j steps earlier is carried into a forecast with the factor response[j - 1].
    response = _impulse_response(end, steps + end.gap.max(initial=0))
    variance = 1 + np.cumsum(np.pad(response**2, ((0, 0), (1, 0))), axis=1)
    width = np.sqrt(np.take_along_axis(variance, end.gap[:, None] + np.arange(steps), axis=1))
    width *= end.scale[:, None] * (math.sqrt(math.pi / 2) if plan.scale == "absolute" else 1)
    freedom = np.full(len(centre), _KNOWN_SCALE)
    if isinstance(plan.scale, str):
        fitted = len(plan.basis) if plan.basis is not None else 1 + plan.period
        freedom = np.minimum(end.count - fitted, _VALUES_IN_A_SCALE / plan.scale_gain)
        if plan.basis is None:
            width *= np.where(end.product[:, None], _season(end, steps), 1)
    width[freedom < 1] = np.inf
    lowest = np.where(end.product, 0, -np.inf)
    parts = (centre, width, np.maximum(freedom, 1)[:, None], lowest[:, None])
    return np.stack(np.broadcast_arrays(*parts), 1)


def _basis_ahead(basis: Basis, steps: int) -> np.ndarray:
    return powers_applied(basis.shift @ basis.origin, basis.shift, steps)


def _damping_sums(end: Ending, steps: int) -> np.ndarray:
    return np.cumsum(end.plan.parameters["damping"][:, None] ** np.arange(1, steps + 1), axis=1)


def _season(end: Ending, steps: int) -> np.ndarray:
    return end.state[:, 2 + np.arange(steps) % end.plan.period]


def _impulse_response(end: Ending, steps: int) -> np.ndarray:
    """How much of a one-step error is in the forecast 1, 2, ... steps later, (B, steps)."""
    plan = end.plan
    if plan.basis is None:
        level, slope, season = (plan.parameters[f"{p}_gain"] for p in ("level", "slope", "season"))
        same_phase = np.arange(1, steps + 1) % plan.period == 0
        trend = level[:, None] * (1 + slope[:, None] * _damping_sums(end, steps))
        return trend + season[:, None] * same_phase
    a = plan.parameters["forgetting"]
    if plan.method == "simple":
        gain = np.stack([1 - a], axis=1)
    elif plan.method == "general":
        gain = _general_gain(plan.basis, a, end.count)
    else:
        gain = np.stack([1 - a**2, (1 - plan.parameters.get("slope_forgetting", a)) ** 2], axis=1)
    return gain @ _basis_ahead(plan.basis, steps).T


def _general_gain(basis: Basis, forgetting: np.ndarray, count: np.ndarray) -> np.ndarray:
    """M^-1 z(0) after about `count` values of full weight, (B, n); M is summed by doubling."""
    sums = np.tile(np.outer(basis.origin, basis.origin), (len(count), 1, 1))
    back = np.sqrt(np.nan_to_num(forgetting))[:, None, None] * np.linalg.inv(basis.shift)
    for doubling in range(1, int(count.max(initial=1)).bit_length()):
        back[count < 2**doubling] = 0
        sums, back = sums + back @ sums @ back.transpose(0, 2, 1), back @ back
    sums[~np.isfinite(sums).all(axis=(1, 2))] = 0
    size = np.sqrt(np.diagonal(sums, axis1=1, axis2=2))
    size = np.where(size > 0, size, 1)
    inverse = np.linalg.pinv(sums / size[:, :, None] / size[:, None], 1e-11, hermitian=True)
    return np.einsum("bij,bj->bi", inverse, basis.origin / size) / size
