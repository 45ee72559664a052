"""Room for a result's fields, in the caller's `out` or fresh, and their public shapes."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from .._inputs.checks import fits_in_memory
from .._inputs.data import Data
from .fields import Sizes, Table
from .plan import Arrays

_SMALL = 2**15  # values that are not worth aligning or checking
_CACHE_LINE, _HUGE_PAGE = 64, 2**21  # bytes


def _aligned_empty(shape: tuple[int, int, int]) -> np.ndarray:
    """Starts on a cache line, so that no vector store straddles two; if large, on a huge page."""
    size = shape[0] * shape[1] * shape[2]
    step = _HUGE_PAGE if size > _HUGE_PAGE else _CACHE_LINE
    room = np.empty(size + step // 4)
    start = -room.ctypes.data % step // 8
    return room[start : start + size].reshape(shape)


def require_room(table: Table, sizes: Sizes, rows: dict[str, int], steps: int, out: Arrays) -> int:
    """The bytes that `allocated` would take. Refuses more than the memory holds."""
    total = 0
    for name, count in rows.items():
        field = table[name]
        if name not in out:
            size = count * (steps if field.by_step else 1) * math.prod(field.shape(sizes))
            total += size if field.dtype is np.bool_ else 8 * size
    fits_in_memory("The result", total, "Keep fewer fields, or pass memory maps in out.")
    return total


def allocated(table: Table, sizes: Sizes, rows: dict[str, int], steps: int, out: Arrays) -> Arrays:
    """(rows, steps or 1, width) for each field, from `out` where it has one."""
    found = {}
    for name, count in rows.items():
        field = table[name]
        if name in out:
            found[name] = out[name]
            if field.rare:
                found[name][...] = 0
            continue
        shape = (count, steps if field.by_step else 1, math.prod(field.shape(sizes)))
        size, flags = count * shape[1] * shape[2], field.dtype is np.bool_
        if size > _SMALL:
            require_room(table, sizes, rows, steps, out)
        if field.rare:
            found[name] = np.zeros(shape, bool if flags else float)
        elif flags or size <= _SMALL:
            found[name] = np.empty(shape, bool if flags else float)
        else:
            found[name] = _aligned_empty(shape)
    return found


def as_mapping(out: Any, first: str) -> Mapping[str, Any]:
    """The `out` argument. A bare array is for the field `first`."""
    if out is None or isinstance(out, Mapping):
        return out or {}
    if isinstance(out, np.ndarray):
        return {first: out}
    raise TypeError(
        f"out must map field names to arrays, as in {{{first!r}: array}}, but is a "
        f"{type(out).__name__}."
    )


def _overlaps_itself(array: np.ndarray) -> bool:
    reach = array.itemsize
    for stride, size in sorted(zip(map(abs, array.strides), array.shape, strict=True)):
        if size > 1 and stride < reach:
            return array.size > 0
        reach += stride * (size - 1)
    return False


def _leading(data: Data) -> dict[bool, tuple[int, ...]]:
    """The axes that come before a field's own, by whether it has a value for each step."""
    B, T, _ = data.values.shape
    return {False: (B,), True: (B, T)} if data.batch else {False: (), True: (T,)}


def _views(out: Mapping[str, Any], table: Table, sizes: Sizes, data: Data) -> Arrays:
    """The arrays of `out` as (B, T, width) views, after checking that they can be filled."""
    (B, T, _), views, others = data.values.shape, {}, {"y": data.values}
    for name, array in out.items():
        where, dtype = f"out[{name!r}]", np.dtype(table[name].dtype)
        shape = _leading(data)[table[name].by_step] + table[name].shape(sizes)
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
            view = np.asarray(array).reshape(B, T if table[name].by_step else 1, -1)
            if np.may_share_memory(view, array):  # Otherwise it is filled by a copy afterwards.
                views[name] = view
    return views


def compute(
    run: Callable[[list[str], Arrays], Arrays],
    table: Table,
    sizes: Sizes,
    names: Collection[str],
    out: Mapping[str, Any],
    data: Data,
) -> Arrays:
    """The named fields in their public shapes. `run(fields, room)` gives the core's."""
    views = _views(out, table, sizes, data) if out else {}
    wanted: list[str] = []
    room = {}
    for name in names:
        sources = table[name].sources or (name,)
        wanted += sources
        if name in views and (sources[0] == name or sources[0] not in names):
            room[sources[0]] = views[name]
    found, result = run(list(dict.fromkeys(wanted)), room), {}
    leading = _leading(data)
    for name in names:
        field = table[name]
        values = found[field.sources[0] if field.sources else name]
        if field.make is not None:
            if field.sources[0] in names:  # Otherwise it is made in its source's place.
                values = views[name] if name in views else np.empty_like(values)
            field.make(data.values, *(found[source] for source in field.sources), out=values)
        result[name] = values.reshape(leading[field.by_step] + field.shape(sizes))
        if name in out:
            if not np.may_share_memory(out[name], result[name]):
                out[name][...] = result[name]
            result[name] = out[name]
    return result
