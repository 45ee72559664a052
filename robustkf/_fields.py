"""The fields of an Estimate: which to compute, where to put them, and their public shapes."""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ._checks import kept_fields
from ._data import Data
from ._labels import Axes, Labels
from ._model import Model
from ._plan import Arrays
from ._results import Estimate

AXES: dict[str, Axes] = {
    "mean": ("state",),
    "cov": ("state", "state"),
    "signal": ("sensor",),
    "signal_var": ("sensor",),
    "weight": (),
    "outlier": (),
    "loglik": None,
    "predicted_mean": ("state",),
    "predicted_cov": ("state", "state"),
    "innovation": ("sensor",),
    "innovation_cov": ("sensor", "sensor"),
    "gain": ("state", "sensor"),
    "p_value": (),
    "observation_var": (),
}
_USUAL = ("mean", "cov", "signal", "weight", "outlier", "loglik")
_MADE_FROM = {"innovation": "predicted_signal", "p_value": "distance"}


def chosen(keep: Any, out: Collection[str], adapt: Any) -> tuple[str, ...]:
    names = kept_fields(keep, _USUAL + ("observation_var",) * (adapt is not None), AXES)
    if out:
        names += kept_fields(tuple(out), (), AXES)
    if "signal" in names and "cov" in names:
        names += ("signal_var",)
    if adapt is None and "observation_var" in names:
        raise ValueError("keep names observation_var, which needs adapt=AdaptiveNoise().")
    return tuple(dict.fromkeys(names))


def step_shape(name: str, model: Model) -> tuple[int, ...]:
    return _step_shapes(model._system.n, model._system.m)[name]


@lru_cache(64)
def _step_shapes(n: int, m: int) -> dict[str, tuple[int, ...]]:
    return {k: tuple(n if a == "state" else m for a in axes or ()) for k, axes in AXES.items()}


def as_mapping(out: Any) -> Mapping[str, Any]:
    if out is None or isinstance(out, Mapping):
        return out or {}
    if isinstance(out, np.ndarray):
        return {"mean": out}
    raise TypeError(
        f"out must map field names to arrays, as in {{'mean': array}}, but is a "
        f"{type(out).__name__}."
    )


def _overlaps_itself(array: np.ndarray) -> bool:
    reach = array.itemsize
    for stride, size in sorted(zip(map(abs, array.strides), array.shape, strict=True)):
        if size > 1 and stride < reach:
            return array.size > 0
        reach += stride * (size - 1)
    return False


def _room(out: Mapping[str, Any], model: Model, data: Data) -> Arrays:
    """The arrays of `out` as (B, T, width) views, after checking that they can be filled."""
    (B, T, _), views, others = data.values.shape, {}, {"y": data.values}
    for name, array in out.items():
        where, dtype = f"out[{name!r}]", np.dtype(bool if name == "outlier" else np.float64)
        shape = (B,) * data.batch + (T,) * (name != "loglik") + step_shape(name, model)
        if not isinstance(array, np.ndarray):
            raise TypeError(f"{where} must be a NumPy array, but is a {type(array).__name__}.")
        if array.shape != shape or array.dtype != dtype:
            raise ValueError(
                f"{where} must be {dtype} of shape {shape}, but is {array.dtype} of shape "
                f"{array.shape}."
            )
        if not array.flags.writeable or _overlaps_itself(array):
            raise ValueError(f"{where} is read-only or overlaps itself. Pass a writable array.")
        for other, values in others.items():
            if np.may_share_memory(array, values) and np.shares_memory(array, values):
                raise ValueError(f"{where} shares memory with {other}. Pass a separate array.")
        others[where] = array
        if array.size and array.flags.aligned:
            view = np.asarray(array).reshape(B, 1 if name == "loglik" else T, -1)
            if np.may_share_memory(view, array):  # Otherwise it is filled by a copy afterwards.
                views[_MADE_FROM.get(name, name)] = view
    return views


def compute(
    run: Callable[[list[str], Arrays], Arrays],
    names: Collection[str],
    out: Mapping[str, Any],
    model: Model,
    data: Data,
) -> Arrays:
    """The named fields in their public shapes. `run(fields, out)` gives the core's."""
    fields = [_MADE_FROM.get(name, name) for name in names]
    found = run(fields + ["freedom"] * ("p_value" in names), _room(out, model, data) if out else {})
    if "innovation" in names:
        np.subtract(data.values, found["predicted_signal"], out=found["predicted_signal"])
    if "p_value" in names:
        from scipy.special import chdtrc

        chdtrc(found["freedom"].clip(1), found["distance"], out=found["distance"])
    result, (B, T, _) = {}, data.values.shape
    shapes = _step_shapes(model._system.n, model._system.m)
    leading = (B, T) if data.batch else (T,)
    for name, source in zip(names, fields, strict=True):
        shape = leading[:-1] if name == "loglik" else leading + shapes[name]
        result[name] = found[source].reshape(shape)
        if name in out:
            if not np.may_share_memory(out[name], result[name]):
                out[name][...] = result[name]
            result[name] = out[name]
    return result


def estimate(fields: dict[str, Any], model: Model, labels: Labels, observations: Any) -> Estimate:
    if type(fields.get("loglik")) is np.ndarray and not fields["loglik"].ndim:
        fields["loglik"] = float(fields["loglik"])
    if labels.time is not None:
        labels = labels.with_states(model.n_states, model.state_names)
        fields = {name: labels.wrap(array, AXES[name], name) for name, array in fields.items()}
    result = object.__new__(Estimate)  # A frozen dataclass's __init__ is slow for short series.
    result.__dict__.update(fields, state_names=model.state_names, _labels=labels)
    if "signal" in fields:
        result.__dict__["_observations"] = observations
    return result
