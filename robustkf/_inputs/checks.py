"""Checks of single arguments. Each error names the argument, what was found and what to do."""

import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from . import machine


class DataWarning(UserWarning):
    """The warning that a result is doubtful because of what the data are like.

    A call that doubts several series of a batch warns once for them all. The ``status`` of a fit or
    of exponential smoothing, and the ``notes`` of `clean`, say which series are meant.

    Examples
    --------
    Most values of this series are zero, so a robust method would reject all the others.

    >>> import warnings
    >>> import robustkf as rk
    >>> sales = [0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 12, 0, 0] * 5
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = rk.exponential.simple(sales)
    >>> caught[0].category is rk.DataWarning, result.status
    (True, 'fell back')
    """


def warn_of_data(message: str) -> None:
    """The warning points at the line that called this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "robustkf":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, level)


def among(which: np.ndarray) -> str:
    """For a warning about some series of a batch; nothing for a single series."""
    return f" in {which.sum():,} of {len(which):,} series" if len(which) > 1 else ""


def several(value: Any) -> tuple[Any, ...]:
    """An argument that is one item, or a collection of them."""
    one = isinstance(value, str | bytes) or not isinstance(value, Iterable)
    return (value,) if one else tuple(np.ravel(value) if hasattr(value, "ndim") else value)


def whole_number(name: str, value: Any, least: int, most: int = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {int(value):,}.")
    return int(value)


def real_number(name: str, value: Any, low: float, high: float, ends: str = "()") -> float:
    """`value` as a float between `low` and `high`; `ends` says which of them are allowed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    x = float(value)
    if not (low < x < high or (x == low and ends[0] == "[") or (x == high and ends[1] == "]")):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, but is {x:g}.")
    return x


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def kept_fields(keep: Any, default: Iterable[str], known: Collection[str]) -> tuple[str, ...]:
    """The names in a `keep` argument."""
    if keep is None:
        return tuple(default)
    if not isinstance(keep, Iterable):
        raise TypeError(f"keep must be a tuple of field names, such as ('mean',), not {keep!r}.")
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    for name in names:
        one_of("each name in keep", name, known)
    return names


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as an array of real numbers, not copied if it is one. Masked entries become NaN."""
    try:
        if isinstance(value, list | tuple) and _holds_masks(value):
            value = np.array([real_array(name, item) for item in value])
        array = np.asanyarray(value)
        if array.dtype.kind == "O" and not any(isinstance(x, str | bytes) for x in array.flat):
            blank = [type(x).__name__ == "NAType" for x in array.flat]  # pandas' NA
            array = array.copy()
            array[np.reshape(blank, array.shape).astype(bool)] = np.nan
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers ({error}). "
            "Pad shorter series with NaN."
        ) from None
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} must hold real numbers, but its dtype is {array.dtype}. Convert it first."
        )
    if hasattr(array, "filled"):
        array = array.astype(np.float64).filled(np.nan)
    return np.asarray(array)


def _holds_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    """NumPy drops the masks of arrays inside a list."""
    kinds = set(map(type, items))
    if any(hasattr(kind, "filled") for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(
        _holds_masks(item) for item in items if isinstance(item, list | tuple)
    )


MEMORY = machine.memory()


def fits_in_memory(what: str, size: float, advice: str) -> None:
    """Refuse, before allocating, `size` bytes that this process cannot hold."""
    if size > MEMORY:
        raise MemoryError(
            f"{what} would take {size / 2**30:,.2f} GiB, and this process may use "
            f"{MEMORY / 2**30:,.2f} GiB. {advice}"
        )
