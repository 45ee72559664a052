"""Calls a function once, on stand-ins, and words what goes wrong by the line that did it."""

import dis
import inspect
import linecache
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .function import Function
from .graph import Graph, too_large
from .values import AS_INDEX, Untraceable, Value, as_values, node_of


class Variables(NamedTuple):
    """What a model's functions may read."""

    states: int
    inputs: int
    parameters: tuple[str, ...]


class _Parameters(Mapping[str, Value]):
    """The third argument: p["drag"], or p.drag."""

    def __init__(self, values: dict[str, Value]) -> None:
        self._values = values

    def __getitem__(self, name: str) -> Value:
        return self._values[name]

    def __getattr__(self, name: str) -> Value:
        if name not in self._values:
            raise AttributeError(f"there is no parameter {name!r}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def _line(file: str, number: int | None) -> str:
    source = linecache.getline(file, number or 0).strip()
    return f"line {number} of {file}" + f", `{source}`," * bool(source)


def _returning_line(function: Any) -> str:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return "it"
    ends = [i.positions for i in dis.get_instructions(code) if i.opname.startswith("RETURN_")]
    lines = [end.lineno for end in ends if end and end.lineno]
    return _line(code.co_filename, max(lines, default=code.co_firstlineno))


def _failing_line(error: BaseException) -> str:
    found = "it"
    for frame, number in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("robustkf", "numpy", "scipy"):
            found = _line(frame.f_code.co_filename, number)
    return found


def _reason(error: BaseException, variables: Variables) -> str:
    """NumPy hides some of our errors behind its own."""
    for cause in (error, error.__cause__, error.__context__):
        if isinstance(cause, Untraceable):
            return str(cause)
    text = str(error).rstrip(".")
    if "valid indices" in text or "used as indices" in text:
        return AS_INDEX
    said = f"raised {type(error).__name__}: {text}."
    if "ufunc" in text or "has no attribute" in text and "'float'" in text:
        return f"{said} Build arrays with np.stack, not np.array; np.linalg cannot be traced."
    n, k, names = variables
    advice = f"x has {n} value(s), as initial_mean and the covariances say, and u has {k}"
    advice += "" if k else " (pass inputs; for a stream, zeros of the right length)"
    if names:
        advice += f"; the parameters, each a single number, are {', '.join(map(repr, names))}"
    return f"{said} Here {advice}."


def _arguments(name: str, function: Callable[..., Any], given: list[Any]) -> list[Any]:
    """A function need not take the arguments after x."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return given[:1] if isinstance(function, np.ufunc) else given
    most = function.nin if isinstance(function, np.ufunc) else len(given)
    counts = range(most, 0, -1)
    if len(given) == 2 and not len(given[1]):  # With no inputs, a default such as dt=0.1 stands.
        counts = counts[::-1]
    for count in counts:
        try:
            signature.bind(*given[:count])
        except TypeError:
            continue
        return given[:count]
    raise TypeError(
        f"{name} takes {signature}, but is called with (x, u), or with (x, u, p) if the model has "
        "parameters. Put what changes from step to step, such as dt, in inputs."
    )


def trace(name: str, function: Any, variables: Variables) -> Function:
    """The function that the model's argument `name` is, as data."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of (x, u), but is a {type(function).__name__}. For a "
            "matrix M, pass lambda x, u: M @ x."
        )
    graph = Graph()

    def leaves(kind: str, keys: Any) -> list[Value]:
        return [Value(graph, graph.leaf(kind, key)) for key in keys]

    n, k, names = variables
    given: list[Any] = [as_values(leaves("state", range(n))), as_values(leaves("input", range(k)))]
    if names:
        given.append(_Parameters(dict(zip(names, leaves("parameter", names), strict=True))))
    given = _arguments(name, function, given)
    try:
        with np.errstate(all="ignore"):
            returned = function(*given)
    except Exception as error:
        if error.args == too_large().args:
            raise
        kind = ValueError if isinstance(error, IndexError | KeyError) else TypeError
        raise kind(
            f"{name} cannot be traced: {_failing_line(error)} {_reason(error, variables)}"
        ) from error
    try:
        result = np.asarray(as_values(returned))
        if any(isinstance(item, list | tuple) or np.ndim(item) for item in result.flat):
            raise Untraceable("mixes numbers and arrays. Join them with np.hstack.")
        results = [node_of(graph, item) for item in result.flat]
    except (Untraceable, ValueError) as error:
        reason = error if isinstance(error, Untraceable) else "returns arrays of unlike shapes."
        raise TypeError(f"{name} cannot be traced: {_returning_line(function)} {reason}") from None
    return Function.of(graph, results, result.shape)


def wrong_shape(name: str, function: Any, shape: tuple[int, ...], wanted: str) -> ValueError:
    found = f"{np.prod(shape, dtype=int)} value(s)" if len(shape) < 2 else f"the shape {shape}"
    return ValueError(
        f"{name} has the wrong size: {_returning_line(function)} returns {found}, but {wanted}."
    )
