"""Answers Python's operators and NumPy's calls on traced values.

Every call is first made on examples: plain arrays of ones, with the shapes and types that the
traced ones stand for. So NumPy itself checks the arguments and gives the type of the result.
"""

import numbers
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import typed
from .plain_arrays import type_for_items
from .terms import Untraceable, where
from .typed import BOOL, FLOAT, INT, Typed, traced_type
from .values import (
    PythonValue,
    Value,
    Values,
    as_values,
    nested,
    refuse_matrix,
    type_of,
    typed_in,
    unwrapped,
    unwrapped_items,
)

ROUTINES: dict[Any, Callable[..., Any]] = {}  # in place of NumPy's; `routines` and `linalg` fill it

_PRODUCTS = ("matmul", "vecdot", "matvec", "vecmat")
_ON_BITS = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert", "left_shift", "right_shift")
# NumPy refuses these on masks, or for a negative power of an integer. Their meaning is plain, as
# in (x > 0) - (x < 0), so they are computed in floats.
_ELSE_IN_FLOATS = ("subtract", "negative", "positive", "sign", "power")
_SCALARS = (Value, float, int, np.bool_, numbers.Real)


def is_traced(item: Any) -> bool:
    return isinstance(item, Value) or (isinstance(item, np.ndarray) and item.dtype == object)


def _example(item: Any) -> Any:
    if isinstance(item, Value):
        return item.typed.dtype.type(1)
    if isinstance(item, np.ndarray):
        refuse_matrix(item)
        return np.ones(item.shape, type_of(item)) if item.dtype == object else item.copy()
    if isinstance(item, list | tuple):
        return nested(_example, item)
    is_builtin = isinstance(item, float | int | np.generic)
    return float(item) if not is_builtin and isinstance(item, numbers.Real) else item


def _on_examples(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    return function(*map(_example, args), **{k: _example(v) for k, v in options.items()})


def _result_type(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> np.dtype:
    try:
        example = _on_examples(getattr(ufunc, method), inputs, options)
    except (TypeError, ValueError):
        if ufunc.__name__ in _ON_BITS and any(type_of(item).kind == "f" for item in inputs):
            raise Untraceable(
                "applies a bit operation to a float. Convert it with .astype(int), or put each "
                "comparison in parentheses, as in (a > 0) & (b > 0)."
            ) from None
        if ufunc.__name__ not in _ELSE_IN_FLOATS:
            raise
        return FLOAT
    return traced_type(np.asarray(example).dtype)


def _on_items(ufunc: np.ufunc, dtype: np.dtype, *items: Any) -> Any:
    """A ufunc on one item of each operand. Its result has this type."""
    name = ufunc.__name__
    operand_type = None if dtype == BOOL else dtype  # A comparison does not cast its operands.
    for item in items:
        if isinstance(item, Value):
            operands = [typed_in(item.graph, each, operand_type) for each in items]
            return Value(typed.computed(name, dtype, operands))
    return ufunc(*(unwrapped(as_values(item, operand_type)) for item in items))


def _item_by_item(work: Callable[..., Any], method: str, inputs: Any, **options: Any) -> Any:
    count = len(inputs) if method == "__call__" else 2
    ufunc = np.frompyfunc(work, count, 1, identity=None)  # This lets it reduce over several axes.
    return getattr(ufunc, method)(*inputs, **options)


def _plain(items: Any, dtype: np.dtype | None = None) -> np.ndarray:
    """An array of objects, on which NumPy does not come back here."""
    return as_values(items, dtype).view(np.ndarray)


def chosen(condition: Any, a: Any, b: Any) -> Any:
    """np.where."""
    dtype = traced_type(_on_examples(np.where, (True, a, b), {}).dtype)

    def choose(test: Any, *choices: Any) -> Any:
        if not isinstance(test, Value):
            return choices[0] if test else choices[1]
        first, second = (typed_in(test.graph, choice, dtype) for choice in choices)
        term = where(test.typed.term, first.term, second.term)
        return Value(Typed(term, dtype, max(first.bound, second.bound)))

    inputs = [_plain(condition), _plain(a, dtype), _plain(b, dtype)]
    return unwrapped(as_values(_item_by_item(choose, "__call__", inputs), dtype))


def _reduced(ufunc: np.ufunc, dtype: np.dtype, array: Any, options: dict[str, Any]) -> Any:
    array = as_values(array, dtype)
    kept: dict[str, Any] = {name: options[name] for name in ("axis", "keepdims") if name in options}
    initial = options.get("initial")
    if options.get("where", True) is not True:
        neutral = initial if ufunc.identity is None else ufunc.identity
        array = chosen(options["where"], array, as_values(neutral, dtype))
    if initial is None and not array.size:
        initial = ufunc.identity
    if initial is not None:
        kept["initial"] = unwrapped_items(as_values(initial, dtype))
    return _item_by_item(partial(_on_items, ufunc, dtype), "reduce", [_plain(array)], **kept)


def written(result: Any, out: Any, casting: Any = "same_kind") -> Any:
    """What a call returns that may have been given `out`."""
    if out is None:
        return result
    if out.dtype != object:
        raise Untraceable(
            "changes an array of plain numbers in place. Write a = a + b for a += b, or make the "
            "array with dtype=object."
        )
    if isinstance(out, Values) and not np.can_cast(type_of(result), out.item_type, casting):
        raise Untraceable(
            f"changes an array of {out.item_type} in place to {type_of(result)}, which NumPy "
            "refuses too. Write a = a + b for a += b."
        )
    out[...] = result
    return out


def _call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name, (out, *_) = ufunc.__name__, options.pop("out", None) or (None,)
    if name == "divmod" and out is None:
        parts = (np.floor_divide, np.remainder)
        return tuple(_call_ufunc(part, method, inputs, dict(options)) for part in parts)
    if name in ("real", "imag"):  # From NumPy 2.5, for array.real. It has no loop for floats.
        array = as_values(inputs[0])
        return written(array if name == "real" else np.zeros_like(array), out)
    if (name not in typed.UFUNCS and name not in _PRODUCTS) or method == "at":
        raise Untraceable(
            f"calls {name}, which cannot be traced. Write it with arithmetic, np.where and the "
            "elementary functions."
        )
    if method != "reduce" and options.pop("where", True) is not True:
        raise Untraceable(f"passes where= to np.{name}. Write np.where(condition, a, b).")
    if np.dtype(options.get("dtype")) == object:  # as in dtype=x.dtype
        del options["dtype"]
    dtype = _result_type(ufunc, method, inputs, options)
    work = partial(_on_items, ufunc, dtype)
    axes = {k: v for k, v in options.items() if k in ("axis", "axes", "keepdims")}
    if name in _PRODUCTS:
        result = ufunc(*(_plain(item, dtype) for item in inputs), **axes)
    elif method == "reduce":
        result = _reduced(ufunc, dtype, inputs[0], options)
    elif method in ("accumulate", "reduceat"):
        result = _item_by_item(work, method, [_plain(inputs[0], dtype), *inputs[1:]], **axes)
    else:
        result = _item_by_item(work, method, [_plain(item) for item in inputs])
    result = unwrapped(as_values(result, dtype))
    return written(result, out, options.get("casting", "same_kind"))


def numpy_s_own(function: Any, *args: Any, **options: Any) -> Any:
    """Run NumPy's own code for a function, whatever its arguments are."""
    return np.empty(0).__array_function__(function, (np.ndarray,), args, options)


def _on_objects(function: Any, args: Any, options: dict[str, Any], example: Any) -> Any:
    """NumPy's own code on plain arrays of objects, which have the result's type if it is wider."""
    dtype = example.dtype if isinstance(example, np.ndarray | np.generic) else None

    def plain(item: Any) -> Any:
        if not isinstance(item, Value | Values):
            return item
        if dtype is not None and dtype != type_of(item) and np.can_cast(type_of(item), dtype):
            return _plain(item, traced_type(dtype))
        return item.view(np.ndarray) if isinstance(item, Values) else _plain(item)

    asked = np.dtype(options.pop("dtype", None))
    if asked.kind not in "fO" and not function.__name__.endswith("_like"):
        raise Untraceable("asks for a dtype that would round. Leave that out, and use .astype.")
    options = {name: nested(plain, option) for name, option in options.items()}
    return numpy_s_own(function, *nested(plain, args), **options)


def _typed_like(result: Any, example: Any) -> Any:
    """The result with the types of the example, or with its items' own if there is none."""
    if isinstance(result, list | tuple):
        examples = example if isinstance(example, list | tuple) else [None] * len(result)
        parts = [_typed_like(*pair) for pair in zip(result, examples, strict=True)]
        return parts if isinstance(result, list) else tuple(parts)
    if not is_traced(result):
        return result
    return unwrapped(as_values(result, None if example is None else type_of(example)))


def _call_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    out = options.pop("out", None)
    nested(refuse_matrix, args)
    example = None
    # A function that is passed in, as to np.apply_along_axis, must not see the examples.
    if not any(callable(item) and not isinstance(item, type) for item in args):
        try:
            example = _on_examples(function, args, options)
        except (TypeError, ValueError, ArithmeticError):  # A matrix of ones is singular, for one.
            example = None
    if function in ROUTINES:
        result = ROUTINES[function](*args, **options)
    else:
        result = _on_objects(function, args, options, example)
    return written(_typed_like(result, example), out)


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(*items: Any) -> Any:
        items = items[::-1] if reflected else items
        if not all(isinstance(item, _SCALARS) for item in items):
            return _call_ufunc(ufunc, "__call__", items, {})
        if all(type(item) in (PythonValue, float, int, bool) for item in items):
            return _on_python_numbers(ufunc, items)
        dtype = _result_type(ufunc, "__call__", items, {})
        in_array = any(isinstance(item, Value) and item.in_array for item in items)
        if in_array:
            dtype = type_for_items(ufunc, dtype, sys._getframe(1))
        result = _on_items(ufunc, dtype, *items)
        result.in_array = in_array
        return result

    return method


def _on_python_numbers(ufunc: np.ufunc, items: Any) -> PythonValue:
    """Python's arithmetic counts True as 1. Whole numbers, as from round(), are held as floats."""
    on_bits = ufunc.__name__ in _ON_BITS
    if not (on_bits and all(type_of(item) == BOOL for item in items)):
        items = [unwrapped(as_values(item, INT if on_bits else FLOAT)) for item in items]
    return PythonValue(_on_items(ufunc, _result_type(ufunc, "__call__", items, {}), *items).typed)


def _array_ufunc(_self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    return _call_ufunc(ufunc, method, inputs, options)


def _array_function(_self: Any, function: Any, _types: Any, args: Any, options: Any) -> Any:
    return _call_function(function, args, dict(options))


def _add_methods() -> None:
    binary = {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "truediv": np.divide,
        "floordiv": np.floor_divide,
        "mod": np.remainder,
        "pow": np.power,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "xor": np.bitwise_xor,
        "lshift": np.left_shift,
        "rshift": np.right_shift,
    }
    others = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    others |= {"eq": np.equal, "ne": np.not_equal}
    unary = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
    methods = {f"__{k}__": _operator(ufunc) for k, ufunc in (binary | others | unary).items()}
    methods |= {f"__r{k}__": _operator(ufunc, reflected=True) for k, ufunc in binary.items()}
    methods["__divmod__"] = lambda a, b: np.divmod(a, b)
    methods["__rdivmod__"] = lambda b, a: np.divmod(a, b)
    for ufunc in (np.floor, np.ceil, np.trunc):  # for math.floor and the like
        methods[f"__{ufunc.__name__}__"] = lambda a, ufunc=ufunc: ufunc(a.astype(float)).item()
    for name in typed.UFUNCS:  # On a plain array of objects, np.sin calls each item's `sin`.
        if isinstance(getattr(np, name, None), np.ufunc):
            methods[name] = _operator(getattr(np, name))
    for name, method in methods.items():
        setattr(Value, name, method)
    for kind in (Value, Values):
        kind.__array_ufunc__ = _array_ufunc  # type: ignore
        kind.__array_function__ = _array_function  # type: ignore


_add_methods()
