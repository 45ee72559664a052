"""Starting values taken from the data, so that a fit depends on neither units nor guesses."""

from typing import NamedTuple

import numpy as np

from .._model.arguments import COVARIANCES
from .parameters import FreeParameters

_MATRICES = ("transition", "observation")
# The first deviations, over a typical change. The first two about explain that change together.
_DEVIATIONS = {"transition_cov": 0.4, "observation_cov": 0.7, "initial_cov": 3}
# A state that acts through another accumulates there, so it starts this much smaller.
_INDIRECT = 3


class Start(NamedTuple):
    raw: np.ndarray  # (K, size): the model's own numbers, with its variances replaced
    unit: np.ndarray  # (K, size): a natural size for each


def medians(values: np.ndarray) -> np.ndarray:
    """Along axis 1, leaving out NaN; NaN if nothing else is there."""
    if not values.shape[1]:
        return np.full(values.shape[:1] + values.shape[2:], np.nan)
    ordered, count = np.sort(values, 1), (~np.isnan(values)).sum(1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k.clip(0), 1) for k in ((count - 1) // 2, count // 2))
    return (0.5 * low + 0.5 * high)[:, 0]


def changes(y: np.ndarray) -> np.ndarray:
    """The size of each value's change from the one observed before it; NaN at gaps."""
    before, missing = y[:, :-1], np.isnan(y)
    if missing.any():
        latest = np.maximum.accumulate(np.where(missing, 0, np.arange(y.shape[1])[:, None]), 1)
        before = np.take_along_axis(y, latest[:, :-1], 1)
    with np.errstate(over="ignore"):
        moves = y[:, 1:] - before
    return np.abs(moves, out=moves)


def sensor_scales(y: np.ndarray) -> np.ndarray:
    """(B, m): a typical change. For data that mostly stand still, the smallest there is."""
    moves = changes(y)
    scale = medians(moves)
    if not (scale > 0).all():
        smallest = np.where(moves > 0, moves, np.inf).min(1, initial=np.inf)
        level = medians(np.abs(y))
        smallest = np.minimum(smallest, np.where(level > 0, level, np.inf))
        scale = np.where(scale > 0, scale, np.where(np.isfinite(smallest), smallest, 1))
    return scale.clip(1e-140, 1e140)


def _state_scales(parameters: FreeParameters, sensors: np.ndarray) -> np.ndarray:
    """(K, n): the change of each state that moves some sensor by its scale, once it shows."""
    system = parameters.model._system
    F, H = (np.abs(system.arrays[name]).mean(1) for name in ("transition", "observation"))
    if len(sensors) == 1:
        F, H = F.mean(0), H.mean(0)
    F, H = F.reshape(-1, system.n, system.n), H.reshape(-1, system.m, system.n)
    effect = (H / sensors[..., None]).max(1)
    for _ in range(system.n):
        if (effect > 0).all():
            break
        effect = np.where(effect > 0, effect, _INDIRECT * (effect[..., None] * F).max(1))
    return 1 / np.where(effect > 0, effect, 1 / sensors.max(1, keepdims=True))


def data_start(parameters: FreeParameters, y: np.ndarray, pooled: bool) -> Start:
    sensors = sensor_scales(y)
    sensors = np.median(sensors, 0, keepdims=True) if pooled else sensors
    states, count = _state_scales(parameters, sensors), len(sensors)
    raw = parameters.raw(parameters.start, count)
    unit = np.ones_like(raw)
    for name, kind, rows, columns, covered, span in parameters.blocks:
        scales = sensors if name.startswith("observation") else states
        M = parameters.matrices(name, parameters.start[name])[:count]
        if name == "parameters":
            unit[:, span] = np.where(raw[:, span] != 0, np.abs(raw[:, span]), 1)
        if name == "parameters" or name in parameters.model._system.core_names:
            continue
        if name not in COVARIANCES:
            if kind != "scale":
                unit[:, span] = scales[:, rows] / (states[:, columns] if name in _MATRICES else 1)
            continue
        scales = scales * _DEVIATIONS[name]
        given = np.sqrt(np.diagonal(M, axis1=2, axis2=3).mean(1))
        if kind == "scale":
            ratio = (given / scales)[:, covered].max(1, keepdims=True)
            raw[:, span] = unit[:, span] = 1 / np.where(ratio > 0, ratio, 1)
            continue
        diagonal = rows == columns
        unit[:, span] = scales[:, rows] * np.where(
            diagonal | (kind == "factor"), 1, scales[:, columns]
        )
        if kind == "variances":
            raw[:, span] = unit[:, span]
        elif kind == "factor":  # Keep the correlations.
            known = given[:, rows] > 0
            shape = np.where(known, raw[:, span] / np.where(known, given[:, rows], 1), diagonal)
            raw[:, span] = shape * unit[:, span]
        else:  # Fixed entries may need variances as large as the given ones.
            proposed = raw.copy()
            proposed[:, span] = unit[:, span] * diagonal
            good = np.broadcast_to(
                parameters.feasible(parameters.arrays(proposed, slice(count))), count
            )
            raw[good] = proposed[good]
    return Start(raw, unit)
