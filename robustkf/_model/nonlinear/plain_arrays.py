"""What can be done for arrays that a function builds from traced numbers with np.array.

Such an array is a plain array of objects, so NumPy does not hand its operations to the tracer. It
applies Python's operators item by item. That is right for floats, except in np.linalg; but an item
that is a mask cannot know the type of its array.
"""

import dis
import os
import threading
import traceback
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from .terms import Untraceable
from .typed import FLOAT, INT


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def _is_summing(frame: FrameType) -> bool:
    """Whether it is in np.sum, np.mean, array.sum, array.cumsum, np.add.reduce or the like."""
    if _module(frame).startswith("numpy."):
        return _module(frame).endswith((".fromnumeric", "._methods", "linalg"))
    code = frame.f_code
    is_calling = "CALL" in dis.opname[code.co_code[frame.f_lasti]]
    return is_calling and not {"reduce", "accumulate", "cumsum", "trace"}.isdisjoint(code.co_names)


def _is_within_tracer(frame: FrameType) -> bool:
    while _module(frame).startswith("numpy.") and frame.f_back is not None:
        frame = frame.f_back
    return _module(frame).startswith(__package__)


def type_for_items(ufunc: np.ufunc, dtype: np.dtype, caller: FrameType) -> np.dtype:
    """The type of an operation on items of arrays, which would be `dtype` for lone numbers.

    NumPy's sums count masks, but its + is their logical or, unless the array also holds a number.
    All of these reach the items as the same call of __add__, so only the caller tells them apart.
    """
    if dtype == np.float16 and ufunc.nin == 1:  # as in np.exp([mask, number])
        return FLOAT
    if ufunc is not np.add or dtype.kind == "f" or dtype.itemsize == INT.itemsize:
        return dtype
    if _is_summing(caller):
        return INT
    if _is_within_tracer(caller):  # It has given all the items the result's type.
        return dtype
    raise Untraceable(
        "adds masks or small integers from an array that was made with np.array, whose type "
        "cannot be traced. Make it with np.stack, or convert them first with .astype(int)."
    )


def failed_in_linalg(error: BaseException, names: Container[str]) -> bool:
    """Whether the error came from NumPy's own code for one of these functions of np.linalg."""
    return any(
        _module(frame).startswith("numpy.linalg") and frame.f_code.co_name in names
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )


@contextmanager
def linalg_replaced(replacements: Mapping[str, Callable[..., Any]]) -> Iterator[None]:
    """Put these in the place of np.linalg's functions for a while.

    np.linalg refuses an array of objects without looking at its items, so nothing else can trace
    np.linalg.inv(np.array([[a, b], [c, d]])). A call on plain numbers, as from another thread,
    still goes to NumPy's own function.
    """
    with _lock:
        originals = {name: getattr(np.linalg, name) for name in replacements}
        try:
            for name, replacement in replacements.items():
                setattr(np.linalg, name, _for_objects(replacement, originals[name]))
            yield
        finally:
            for name, original in originals.items():
                setattr(np.linalg, name, original)


def _for_objects(replacement: Callable[..., Any], original: Callable[..., Any]) -> Any:
    tracing_thread = threading.get_ident()

    def function(*args: Any, **options: Any) -> Any:
        if threading.get_ident() == tracing_thread and any(
            item is not None and np.asarray(item).dtype == object
            for item in (*args, *options.values())
        ):
            return replacement(*args, **options)
        return original(*args, **options)

    return function


def _renew_lock() -> None:
    """A forked child must not wait for a thread that it does not have."""
    global _lock
    _lock = threading.RLock()


_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
