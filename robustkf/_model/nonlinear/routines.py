"""What traced arrays do for the NumPy routines that would compare their items, or need floats."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .values import AS_INDEX, ROUTINES, Untraceable, Value, applied, as_values, chosen, rounded


def _clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    *,
    min: Any = None,
    max: Any = None,
    out: Any = None,
) -> Any:
    for bound, low in ((a_min, True), (min, True), (a_max, False), (max, False)):
        if bound is not None:
            a = (np.maximum if low else np.minimum)(a, bound)
    if out is not None:
        out[...] = a
    return a


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, options = as_values(x), dict[str, Any](axis=axis, keepdims=keepdims)
    if ord not in (None, "fro") and x.ndim > 1 and not isinstance(axis, int):
        raise Untraceable("takes a matrix norm. Only norms of vectors can be traced: pass axis.")
    if ord in (np.inf, -np.inf):
        return (np.maximum if ord > 0 else np.minimum).reduce(abs(x), **options)
    if ord in (None, "fro", 2):
        return np.sqrt(np.add.reduce(x * x, **options))
    return np.add.reduce(abs(x) ** ord, **options) ** (1 / ord)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        default = chosen(condition, choice, default)
    return default


def _either(condition: Any, *values: Any) -> Any:
    if len(values) != 2:
        raise Untraceable(AS_INDEX)
    return _select([condition], values[:1], values[1])


def _interpolated(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    xp, fp = ([a if isinstance(a, Value) else float(a) for a in as_values(t)] for t in (xp, fp))
    fixed = [a for a in xp if not isinstance(a, Value)]
    if period is not None or fixed != sorted(fixed):
        raise Untraceable(
            "calls np.interp with a period, or with xp out of order. Sort it, and use %."
        )
    pieces = zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True)
    lines = [(x < b, u + applied("divide", v - u, b - a) * (x - a)) for a, b, u, v in pieces]
    ends = [
        (x != x, x),
        (x < xp[0], fp[0] if left is None else left),
        (x > xp[-1], fp[-1] if right is None else right),
    ]
    conditions, choices = zip(*ends, *lines, strict=True)
    return _select(conditions, choices, fp[-1])


def _solved(a: Any, b: Any) -> Any:
    if np.asarray(a).dtype == object:
        raise Untraceable("solves with a matrix that is not constant. Write the solution out.")
    return np.linalg.inv(a) @ b


def _overall(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, keepdims=False: ufunc.reduce(
        as_values(a), axis=axis, keepdims=keepdims
    )


_REPLACED: dict[Any, Callable[..., Any]] = {
    np.where: _either,
    np.select: _select,
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(np.subtract(a, b)) <= atol + rtol * abs(b),
    np.fix: np.trunc,
    np.clip: _clip,
    np.interp: _interpolated,
    np.linalg.norm: _norm,
    np.linalg.solve: _solved,
    np.nan_to_num: lambda x, nan=0.0: _select([np.isnan(x)], [nan], x),
    np.sinc: lambda x: _select([x == 0], [1], np.sin(np.pi * x) / (np.pi * x)),
    np.nansum: lambda a, axis=None: np.sum(np.nan_to_num(a), axis),
    np.std: lambda a, axis=None, ddof=0: np.sqrt(np.var(a, axis, ddof=ddof)),
    np.linalg.multi_dot: lambda arrays: reduce(np.matmul, arrays),
    **dict.fromkeys((np.round, np.around), rounded),
    **dict.fromkeys((np.max, np.amax), _overall(np.maximum)),
    **dict.fromkeys((np.min, np.amin), _overall(np.minimum)),
    np.any: _overall(np.logical_or),
    np.all: _overall(np.logical_and),
}
ROUTINES.update(_REPLACED)
