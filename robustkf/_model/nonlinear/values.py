"""The stand-ins for numbers and arrays that a function is called on, and their types.

Each has the NumPy type that the real number or array would have. `dispatch` gives them their
operators, and answers NumPy's calls on them.
"""

import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from . import typed
from .graph import Graph
from .terms import Term, Untraceable
from .typed import FLOAT, Typed, traced_type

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
_SCALAR_ATTRIBUTES = frozenset(
    "T imag item tolist copy astype clip round conj sum prod mean std var max min any all "
    "cumsum cumprod ravel flatten reshape squeeze transpose".split()
)


class Value:
    """A NumPy scalar. Arithmetic, comparisons and NumPy's functions add nodes to its graph."""

    __slots__ = ("typed", "in_array")
    shape, ndim, size = (), 0, 1

    def __init__(self, number: Typed, in_array: bool = False) -> None:
        self.typed = number
        self.in_array = in_array  # It may be an item of a plain array: see `plain_arrays`.

    @classmethod
    def of_node(cls, graph: Graph, node: int) -> "Value":
        """A float."""
        return cls(Typed(Term(graph, node), FLOAT))

    @property
    def graph(self) -> Graph:
        return self.typed.term.graph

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

    def __round__(self, digits: int | None = None) -> Any:
        rounded = np.round(self, digits or 0)  # type: ignore[call-overload]
        return rounded.item() if digits is None else rounded

    def __getitem__(self, index: Any) -> Any:
        return as_values(self)[index]  # as in a[..., None]

    __iter__ = None

    def __deepcopy__(self, _memo: Any) -> "Value":
        return self

    def __format__(self, _spec: str = "") -> str:
        return "<traced value>"

    __repr__ = __format__

    def __getattr__(self, name: str) -> Any:
        """The other attributes of a NumPy scalar."""
        if name in (
            "__array_struct__",
            "__array_interface__",
        ):  # np.array asks each item for these.
            self.in_array = True
        if name == "real":
            return self
        if name not in _SCALAR_ATTRIBUTES:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        found = getattr(as_values(self), name)
        if callable(found):
            return lambda *args, **options: unwrapped(found(*args, **options))
        return unwrapped(found)


numbers.Number.register(Value)  # for np.isscalar


class PythonValue(Value):
    """One of Python's own numbers, as from round() or item(). For those, True + True is 2."""

    __slots__ = ()


def _method(function: Callable[..., Any]) -> Any:
    return lambda self, *args, **options: function(self, *args, **options)


class Values(np.ndarray):
    """An array of `Value`s and plain numbers. Its dtype is object; it stands for `item_type`."""

    item_type: np.dtype

    def __array_finalize__(self, source: Any) -> None:
        self.item_type = getattr(source, "item_type", FLOAT)

    def __getitem__(self, index: Any) -> Any:
        found: Any = super().__getitem__(index)
        if isinstance(found, np.ndarray) or found is None:  # np.empty_like fills with None.
            return found
        if isinstance(found, Value):
            return Value(typed.cast(found.typed, self.item_type))
        return self.item_type.type(found)

    def __setitem__(self, index: Any, items: Any) -> None:
        super().__setitem__(index, unwrapped_items(as_values(items, self.item_type)))

    def astype(self, dtype: Any, *_args: Any, **_options: Any) -> Any:
        return as_values(as_values(self).copy(), traced_type(dtype))

    def item(self, *index: Any) -> Any:
        return _for_python(super().item(*index))

    def tolist(self) -> Any:
        return nested(_for_python, super().tolist())

    # NumPy's own methods would take these for arrays of objects, whatever their item_type.
    mean, var, std = _method(np.mean), _method(np.var), _method(np.std)
    dot, trace, round = _method(np.dot), _method(np.trace), _method(np.round)

    def clip(self, min: Any = None, max: Any = None, out: Any = None) -> Any:  # type: ignore
        return np.clip(self, min, max, out=out)


def _for_python(item: Any) -> Any:
    if isinstance(item, Value):
        return PythonValue(item.typed)
    return item.item() if isinstance(item, np.generic) else item


def nested(change: Callable[[Any], Any], items: Any) -> Any:
    """The same lists and tuples, with everything else in them changed."""
    if isinstance(items, list):
        return [nested(change, item) for item in items]
    if isinstance(items, tuple):
        return tuple(nested(change, item) for item in items)
    return change(items)


def unwrapped(result: Any) -> Any:
    """The number in place of a traced array without axes, as NumPy returns it."""
    return result[()] if isinstance(result, Values) and not result.ndim else result


def unwrapped_items(array: Values) -> Any:
    """As a plain array, or as its one item if it has no axes."""
    return array.view(np.ndarray)[()]


def refuse_matrix(item: Any) -> None:
    if isinstance(item, np.matrix):
        raise Untraceable(
            "uses np.matrix, whose * is a product. Use np.asarray(M), and @ for that."
        )


def objects(items: Any) -> np.ndarray:
    """A plain array of objects, none of which is an array without axes."""
    refuse_matrix(items)
    copies = nested(lambda item: Value(item.typed) if isinstance(item, Value) else item, items)
    array = np.array(copies, object)  # This marks the copies as in_array.
    for i, item in enumerate(array.flat):
        if isinstance(item, np.ndarray) and not item.ndim:
            array.flat[i] = item.item()
    return array


def type_of(items: Any) -> np.dtype:
    """The type of the array that NumPy would make of these, were they not traced."""
    if isinstance(items, Value):
        return items.typed.dtype
    if isinstance(items, Values):
        return items.item_type
    if isinstance(items, float) or items is None:
        return FLOAT
    if not isinstance(items, list | tuple):
        array = np.asarray(items)
        if array.dtype != object or not (array.ndim or isinstance(items, np.ndarray)):
            return traced_type(array.dtype)
        items = array.flat
    return traced_type(np.result_type(*{type_of(item) for item in items} or {FLOAT}))


def _real(item: Any) -> Any:
    if not isinstance(item, numbers.Real | np.bool_):
        raise Untraceable(f"has {item!r} where a real number is needed.")
    return item


def cast_number(number: Any, dtype: np.dtype) -> Any:
    """A plain number. Floats are Python's, whose operators are quicker."""
    return float(_real(number)) if dtype == FLOAT else np.asarray(_real(number)).astype(dtype)[()]


def _as_item(item: Any, dtype: np.dtype) -> Any:
    """The same object, if it is fit to be an item of an array of this type."""
    if isinstance(item, Value):
        if item.in_array and item.typed.dtype == dtype:
            return item
        return Value(typed.cast(item.typed, dtype), in_array=True)
    return item if item is None or type(item) is dtype.type else cast_number(item, dtype)


def as_values(items: Any, dtype: np.dtype | None = None) -> Values:
    """Like np.asarray: an array whose items have the type already is not copied."""
    refuse_matrix(items)
    dtype = type_of(items) if dtype is None else dtype
    is_objects = isinstance(items, np.ndarray) and items.dtype == object
    array = items.view(np.ndarray) if is_objects else objects(items)
    converted = [_as_item(_without_axes(item), dtype) for item in array.flat]
    if any(new is not old for new, old in zip(converted, array.flat, strict=True)):
        array = np.fromiter(converted, object, len(converted)).reshape(array.shape)
    result = array.view(Values)
    result.item_type = dtype
    return result


def _without_axes(item: Any) -> Any:
    return item.item() if isinstance(item, np.ndarray) and not item.ndim else item


def typed_in(graph: Graph, item: Any, dtype: np.dtype | None = None) -> Typed:
    """A traced or plain number as a term of this graph, cast to the type if one is given."""
    item = _without_axes(item)
    if not isinstance(item, Value):
        dtype = FLOAT if dtype is None else dtype
        return typed.constant(graph, cast_number(item, dtype), dtype)
    if item.graph is not graph:
        raise Untraceable(
            "uses a value that was kept from an earlier call. Compute it again from x and u."
        )
    return item.typed if dtype is None else typed.cast(item.typed, dtype)


def node_of(graph: Graph, item: Any) -> int:
    return typed_in(graph, item).term.node
