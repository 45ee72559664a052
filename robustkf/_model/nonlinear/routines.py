"""What traced arrays do for the NumPy functions that would compare their items, or need floats.

`dispatch` gives each result the type that NumPy's would have.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .dispatch import ROUTINES, chosen, is_traced, numpy_s_own, written
from .terms import Untraceable
from .typed import BOOL, FLOAT
from .values import AS_INDEX, Value, as_values, type_of, unwrapped

_LARGEST = np.finfo(float).max


def through_ufuncs(function: Any) -> Callable[..., Any]:
    """For a function whose code in NumPy only calls what can be traced."""

    def traced(item: Any) -> Any:
        return as_values(item) if is_traced(item) else item

    def routine(*args: Any, **options: Any) -> Any:
        options = {name: traced(option) for name, option in options.items()}
        return numpy_s_own(function, *map(traced, args), **options)

    return routine


def _floats(a: Any, dtype: Any = None) -> Any:
    if np.dtype(dtype).kind not in "fO":
        raise Untraceable("asks for a dtype that would round. Leave that out, and use .astype.")
    return as_values(a, FLOAT)


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    return np.sum(np.broadcast_to(where, a.shape), axis, keepdims=keepdims)


def _mean(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    a = _floats(a, dtype)
    total = np.sum(a, axis, keepdims=keepdims, where=where)
    return written(total / _count(a, axis, keepdims, where), out)


def _variance(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: float = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
    mean: Any = None,
    correction: float | None = None,
) -> Any:
    a = _floats(a, dtype)
    if mean is None:
        mean = _mean(a, axis, keepdims=True, where=where)
    squares = np.sum(np.square(a - mean), axis, keepdims=keepdims, where=where)
    degrees = _count(a, axis, keepdims, where) - (ddof if correction is None else correction)
    return written(squares / np.maximum(degrees, 0), out)


def _deviation(
    a: Any, axis: Any = None, dtype: Any = None, out: Any = None, *args: Any, **options: Any
) -> Any:
    return written(np.sqrt(_variance(a, axis, dtype, None, *args, **options)), out)


def _clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = _floats(a).copy()
    if low is not None:
        a = np.maximum(a, low)
    if high is not None:
        a = np.minimum(a, high)
    return written(a, out)


def _round(a: Any, decimals: int = 0, out: Any = None) -> Any:
    if type_of(a) == BOOL:
        return written(as_values(a).copy(), out)
    up, down = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
    return written(np.rint(a * up / down) / up * down, out)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        default = chosen(condition, choice, default)
    return default


def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        raise Untraceable(AS_INDEX)
    return chosen(condition, *choices)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = unwrapped(_floats(x)), list(_floats(xp)), list(_floats(fp))
    fixed = [a for a in xp if not isinstance(a, Value)]
    if period is not None or fixed != sorted(fixed):
        raise Untraceable(
            "calls np.interp with a period, or with xp out of order. Sort it, and use %."
        )
    pieces = zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True)
    lines = [(x < b, u + (v - u) / (b - a) * (x - a)) for a, b, u, v in pieces]
    ends = [
        (x != x, x),
        (x < xp[0], fp[0] if left is None else left),
        (x > xp[-1], fp[-1] if right is None else right),
    ]
    conditions, choices = zip(*ends, *lines, strict=True)
    return _select(conditions, choices, fp[-1])


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = _floats(a), _floats(b)
    close = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)
    return close | (np.isnan(a) & np.isnan(b)) if equal_nan else close


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if type_of(x).kind != "f":
        return as_values(x).copy() if copy else x
    highest = _LARGEST if posinf is None else posinf
    lowest = -_LARGEST if neginf is None else neginf
    result = _select([np.isnan(x), x == np.inf, x == -np.inf], [nan, highest, lowest], x)
    return result if copy or isinstance(x, Value) else written(result, x)


def _nansum(a: Any, *args: Any, **options: Any) -> Any:
    return np.sum(chosen(np.isnan(a), False, a), *args, **options)


def _sinc(x: Any) -> Any:
    angle = np.pi * _floats(x)
    return chosen(angle == 0, 1, np.sin(angle) / angle)


def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(as_values(a, BOOL), axis, keepdims=keepdims)


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """Between masks NumPy takes the exclusive or, which is the parity of the difference."""
    ends = {name: as_values(end) for name, end in ends.items()}
    result = numpy_s_own(np.diff, as_values(a), n, axis, **ends)
    are_masks = all(type_of(part) == BOOL for part in (a, *ends.values()))
    return result % 2 if are_masks else result


_REDUCTIONS = (np.sum, np.prod, np.max, np.amax, np.min, np.amin, np.any, np.all, np.ptp)
_TRAPEZOID = getattr(np, "trapezoid" if hasattr(np, "trapezoid") else "trapz")  # before NumPy 2
ROUTINES.update({f: through_ufuncs(f) for f in (*_REDUCTIONS, np.cumsum, np.cumprod, _TRAPEZOID)})
ROUTINES.update(
    {
        np.mean: _mean,
        np.var: _variance,
        np.std: _deviation,
        np.nansum: _nansum,
        np.count_nonzero: _count_nonzero,
        np.diff: _diff,
        np.where: _where,
        np.select: _select,
        np.clip: _clip,
        np.interp: _interp,
        np.isclose: _isclose,
        np.nan_to_num: _nan_to_num,
        np.sinc: _sinc,
        np.fix: np.trunc,
        np.round: _round,
        np.around: _round,
    }
)
