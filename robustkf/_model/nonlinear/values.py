"""The stand-ins for numbers and arrays that a function is called on. They record what it does."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .graph import OPERATIONS, Graph


class Untraceable(TypeError):
    """The message says what the line did, and what to write instead."""


_AS_FLOAT = (
    "turns a value that depends on the state, the inputs or the parameters into a plain number. "
    "Write np.sin for math.sin, and so on. Leave out float() and dtype=float. To fill an array "
    "entry by entry, make it with dtype=object, as in np.zeros((n, n), dtype=object)."
)
AS_INDEX = (
    "uses an index that is not a fixed whole number. x and u go by number, not by name. For a "
    "mask, write np.where(mask, a, b). Pass what you would look up in inputs, or choose with "
    "np.where(u[0] == 1, a, b)."
)
_AS_BOOL = (
    "branches on a value that depends on the state, the inputs or the parameters. Write "
    "np.where(condition, a, b) for if, np.maximum and np.minimum for max and min, and & and | for "
    "and and or. Build an array that is to be compared with np.stack, not np.array."
)


class Value:
    """One number. Arithmetic, comparisons and NumPy's functions on it add nodes to its graph."""

    __slots__ = ("graph", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def _refuse(self, reason: str) -> NoReturn:
        """The graph remembers, in case the function catches the error and goes on."""
        self.graph.refusal = Untraceable(reason)
        raise self.graph.refusal

    def __bool__(self) -> NoReturn:
        self._refuse(_AS_BOOL)

    def __float__(self) -> NoReturn:
        self._refuse(_AS_FLOAT)

    def __int__(self) -> NoReturn:
        raise Untraceable(AS_INDEX)

    __index__ = __int__

    def __hash__(self) -> NoReturn:
        raise Untraceable(AS_INDEX)

    def __round__(self, digits: int = 0) -> Any:
        return rounded(self, digits)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return np.floor_divide(self, other), np.remainder(self, other)

    def __deepcopy__(self, _memo: Any) -> "Value":
        return self

    def __format__(self, _spec: str = "") -> str:
        return "<traced value>"

    __repr__ = __format__

    def __getattr__(self, name: str) -> Any:
        """The other attributes of a NumPy scalar."""
        if name not in _SCALAR_ATTRIBUTES:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        found = getattr(as_values(self), name)
        return (lambda *a, **k: _traced(found(*a, **k))) if callable(found) else _traced(found)


_SCALAR_ATTRIBUTES = {
    *"T real item copy astype clip round sum mean max min ravel flatten reshape squeeze".split()
}
numbers.Number.register(Value)  # for np.isscalar


class Values(np.ndarray):
    """An array of those and of plain numbers, on which comparisons and np.where work too."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def astype(self, dtype: Any, *_args: Any, **_options: Any) -> Any:
        kind = np.dtype(dtype).kind
        return self != 0 if kind == "b" else np.trunc(self) if kind in "iu" else self.copy()

    def round(self, decimals: int = 0) -> Any:  # type: ignore[override]
        return rounded(self, decimals)


def _no_matrix(item: Any) -> Any:
    if isinstance(item, np.matrix):
        raise Untraceable(
            "uses np.matrix, whose * is a product. Use np.asarray(M), and @ for that."
        )
    return item


def _no_rounding(options: dict[str, Any]) -> None:
    if np.dtype(options.pop("dtype", None) or float).kind not in "fO":
        raise Untraceable("asks for a dtype that would round. Leave that out, and use np.trunc.")


def _objects(items: Any) -> np.ndarray:
    """A plain array of objects, none of which is an array without axes."""
    array = np.array(_no_matrix(items), object)
    for i, item in enumerate(array.flat):
        if isinstance(item, np.ndarray) and not item.ndim:
            array.flat[i] = item.item()
    return array


def as_values(items: Any) -> Values:
    return _objects(items).view(Values)


def node_of(graph: Graph, item: Any) -> int:
    if isinstance(item, Value):
        if item.graph is not graph:
            raise Untraceable(
                "uses a value that was kept from an earlier call. Compute it again from x and u."
            )
        return item.node
    if isinstance(item, np.ndarray) and not item.ndim:
        return node_of(graph, item.item())
    if not isinstance(item, numbers.Real | np.bool_):
        raise Untraceable(f"has {item!r} where a real number is needed.")
    return graph.constant(item)


def applied(name: str, *items: Any) -> Any:
    """One of the graph's operations, on values and plain numbers."""
    for item in items:
        if isinstance(item, Value):
            graph = item.graph
            return Value(graph, graph.apply(name, *(node_of(graph, item) for item in items)))
    with np.errstate(all="ignore"):
        return float(OPERATIONS[name][1](*map(float, items)))


def _primitive(name: str) -> Callable[..., Any]:
    return lambda *items: applied(name, *items)


def _sign_of(size: Any, sign: Any) -> Any:
    return _where(sign < 0, -abs(size), abs(size))


def _truncated(a: Any) -> Any:
    return _sign_of(applied("floor", abs(a)), a)


_where = _primitive("where")
# By the name of the ufunc: what it does to one item of each operand.
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _primitive(name) for name in OPERATIONS.keys() - {"where", "inverse"}},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    **dict.fromkeys(("logical_not", "invert"), lambda a: applied("equal", a, 0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: _where(a, b != 0, 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _where(a, 1, b != 0)),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: _where(a, b == 0, b != 0)),
    "greater": lambda a, b: applied("less", b, a),
    "greater_equal": lambda a, b: applied("less_equal", b, a),
    "not_equal": lambda a, b: 1 - applied("equal", a, b),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "fabs": abs,
    "float_power": _primitive("power"),
    "square": lambda a: a * a,
    "reciprocal": lambda a: applied("divide", 1, a),
    "tan": lambda a: applied("sin", a) / applied("cos", a),
    "arctan": lambda a: applied("arctan2", a, 1),
    "exp2": lambda a: applied("power", 2, a),
    "log2": lambda a: applied("log", a) / math.log(2),
    "log10": lambda a: applied("log", a) / math.log(10),
    "logaddexp": lambda a, b: applied("maximum", a, b) + np.log1p(np.exp(-abs(a - b))),
    "expit": lambda a: _where(a < 0, np.exp(a) / (1 + np.exp(a)), 1 / (1 + np.exp(-a))),
    "ndtr": lambda a: 0.5 * applied("erfc", a * -math.sqrt(0.5)),
    "ceil": lambda a: -applied("floor", -a),
    "trunc": _truncated,
    "floor_divide": lambda a, b: applied("floor", applied("divide", a, b)),
    "fmod": lambda a, b: a - b * _truncated(applied("divide", a, b)),
    "copysign": _sign_of,
    "heaviside": lambda a, b: _where(a == 0, b, a > 0),
    "fmax": lambda a, b: _where(a != a, b, _where(a < b, b, a)),
    "fmin": lambda a, b: _where(a != a, b, _where(b < a, b, a)),
    "clip": lambda a, low, high: applied("minimum", applied("maximum", a, low), high),
}


def _plain(item: Any) -> Any:
    """With arrays of objects, on which NumPy does not come back here."""
    if isinstance(item, list | tuple):
        return [*map(_plain, item)] if isinstance(item, list) else tuple(map(_plain, item))
    if isinstance(item, Value):
        array = np.empty((), object)
        array[()] = item
        return array
    return _no_matrix(item).view(np.ndarray) if isinstance(item, np.ndarray) else item


def _traced(result: Any) -> Any:
    if isinstance(result, list | tuple):
        return [*map(_traced, result)] if isinstance(result, list) else tuple(map(_traced, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return as_values(result) if result.ndim else result.item()
    return result


def _each(work: Callable[..., Any], method: str, items: Any, count: int, **options: Any) -> Any:
    return _traced(getattr(np.frompyfunc(work, count, 1), method)(*map(_objects, items), **options))


def _ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name, (out,) = ufunc.__name__, options.pop("out", None) or (None,)
    _no_rounding(options)
    if options.pop("where", True) is not True:
        raise Untraceable(f"passes where= to np.{name}. Write np.where(condition, a, b).")
    if name in ("matmul", "vecdot", "matvec", "vecmat"):
        result = _traced(ufunc(*map(_objects, inputs), **options))
    elif name in _UFUNCS and method != "at":
        result = _each(_UFUNCS[name], method, inputs, ufunc.nin, **options)
    else:
        raise Untraceable(
            f"calls {name}, which cannot be traced. Write it with arithmetic, np.where and the "
            "elementary functions."
        )
    if out is None:
        return result
    if out.dtype != object:
        raise Untraceable(
            "changes an array of plain numbers in place. Write a = a + b for a += b, or make the "
            "array with dtype=object."
        )
    out[...] = result
    return out


def rounded(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def chosen(condition: Any, a: Any, b: Any) -> Any:
    """np.where."""
    return _each(_where, "__call__", (condition, a, b), 3)


ROUTINES: dict[Any, Callable[..., Any]] = {}  # that replace NumPy's own; routines.py fills it


def _function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if function in ROUTINES:
        return ROUTINES[function](*args, **options)
    _no_rounding(options)
    options = {name: _plain(option) for name, option in options.items()}
    return _traced(np.empty(0).__array_function__(function, (np.ndarray,), _plain(args), options))


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*items: Any) -> Any:
        items = items[::-1] if reflected else items
        if all(isinstance(item, Value | numbers.Real) for item in items):
            return _UFUNCS[name](*items)
        return _each(_UFUNCS[name], "__call__", items, len(items))

    return method


def _add_operators() -> None:
    """On an array of objects, np.sin calls each item's `sin`, and so on."""
    for name in _UFUNCS.keys() - {"clip"}:
        setattr(Value, name, _operator(name))
    arithmetic = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
    arithmetic |= {"pow": "power", "mod": "remainder", "floordiv": "floor_divide"}
    arithmetic |= {word: f"logical_{word}" for word in ("and", "or", "xor")}
    others = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
    others |= {"eq": "equal", "ne": "not_equal", "neg": "negative", "pos": "positive"}
    others |= {"abs": "absolute", "invert": "invert", "floor": "floor", "ceil": "ceil"}
    for symbol, name in (arithmetic | others).items():
        setattr(Value, f"__{symbol}__", _operator(name))
    for symbol, name in arithmetic.items():
        setattr(Value, f"__r{symbol}__", _operator(name, reflected=True))


_add_operators()
