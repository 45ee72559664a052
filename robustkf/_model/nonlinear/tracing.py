"""Calls a function on stand-ins, and words what goes wrong by the line that did it."""

import dis
import inspect
import linecache
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .function import Function
from .graph import Graph, too_large
from .linalg import REPLACEMENTS
from .plain_arrays import failed_in_linalg, linalg_replaced
from .terms import Untraceable
from .values import AS_INDEX, PythonValue, Value, as_values, node_of, objects

_INDEX_THE_INPUT = " u is an array even with one input: write u[0]."


class Variables(NamedTuple):
    """What a model's functions may read."""

    states: int
    inputs: int
    parameters: tuple[str, ...]


class _Parameters(dict[str, Value]):
    """The third argument: p["drag"], or p.drag."""

    def __getattribute__(self, name: str) -> Any:
        return self[name] if dict.__contains__(self, name) else super().__getattribute__(name)


def _line(file: str, number: int | None) -> str:
    source = linecache.getline(file, number or 0).strip()
    place = f"line {number} of {file}"
    return f"{place}, `{source}`," if source else place


def _returning_line(function: Any) -> str:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return "it"
    ends = [i.positions for i in dis.get_instructions(code) if i.opname.startswith("RETURN_")]
    lines = [end.lineno for end in ends if end and end.lineno]
    return _line(code.co_filename, max(lines, default=code.co_firstlineno))


def _failing_line(error: BaseException) -> tuple[str, str | None]:
    """The user's last line on the way to the error, and the library routine that it called."""
    line, routine = "it", None
    for frame, number in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("robustkf", "numpy", "scipy", "pandas"):
            line, routine = _line(frame.f_code.co_filename, number), None
        elif package != "robustkf" and routine is None:
            routine = f"{package}'s {frame.f_code.co_qualname.lstrip('_')}"
    return line, routine


def _one_input(variables: Variables) -> str:
    return _INDEX_THE_INPUT if variables.inputs == 1 else ""


def _reason(error: BaseException, routine: str | None, variables: Variables) -> str:
    """NumPy hides some of our errors behind its own."""
    text, causes = str(error).rstrip(". "), (error, error.__cause__, error.__context__)
    ours = next((cause for cause in causes if isinstance(cause, Untraceable)), None)
    said = f"raised {type(error).__name__}: {text}."
    if ("ufunc" in text and ours is None) or "'float' object has no attribute" in text:
        return (
            f"{said} Pass an array that mixes traced and plain numbers through np.stack first. "
            "Of np.linalg, norm, solve and inv can be traced."
        )
    if routine is not None and (ours or "object" in text.lower()):
        return (
            f"calls {routine}, which needs plain numbers. Write it with arithmetic, np.where and "
            "the elementary functions, or compute it beforehand and pass it in inputs."
        )
    if ours is not None:
        return str(ours)
    if "valid indices" in text or "used as indices" in text:
        return AS_INDEX
    n, k, names = variables
    advice = f"x has {n} value(s), as initial_mean and the covariances say, and u has {k}"
    if not k:
        advice += " (pass inputs; for a stream, any of the right length)"
    if names:
        advice += f"; the parameters, each a single number, are {', '.join(map(repr, names))}"
    return f"{said} Here {advice}.{_one_input(variables)}"


def _argument_count(name: str, function: Callable[..., Any], most: int) -> int:
    """A function need not take the arguments after x, and a default such as dt=0.1 stands."""
    if isinstance(function, np.ufunc):
        return min(most, function.nin)
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return most
    for place, argument in enumerate(signature.parameters.values()):
        has_default = argument.default is not argument.empty and argument.default is not None
        if place and has_default and argument.name not in ("u", "p"):
            most = min(most, place)
    for count in range(most, 0, -1):
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        return count
    raise TypeError(
        f"{name} takes {signature}, but is called with (x, u), or with (x, u, p) if the model has "
        "parameters. Put what changes from step to step, such as dt, in inputs."
    )


def _stand_ins(graph: Graph, variables: Variables) -> list[Any]:
    """x and u, and p if the model has parameters."""
    n, k, names = variables
    x = as_values([Value.of_node(graph, graph.leaf("state", i)) for i in range(n)])
    u = as_values([Value.of_node(graph, graph.leaf("input", i)) for i in range(k)])
    p = {name: PythonValue.of_node(graph, graph.leaf("parameter", name)) for name in names}
    return [x, u, _Parameters(p)] if names else [x, u]


def _call(function: Callable[..., Any], count: int, variables: Variables) -> tuple[Graph, Any]:
    """What the function records and returns, when it is given `count` arguments."""
    graph = Graph()
    with np.errstate(all="ignore"):
        returned = function(*_stand_ins(graph, variables)[:count])
    if graph.refusal is not None:
        raise graph.refusal
    return graph, returned


def _record(function: Callable[..., Any], count: int, variables: Variables) -> tuple[Graph, Any]:
    """Likewise, with a second call if the first gave np.linalg a plain array of traced numbers."""
    try:
        return _call(function, count, variables)
    except TypeError as error:
        if not failed_in_linalg(error, REPLACEMENTS.keys()):
            raise
    with linalg_replaced(REPLACEMENTS):
        return _call(function, count, variables)


def _as_function(graph: Graph, returned: Any, variables: Variables) -> Function:
    try:
        result = objects(np.asarray(returned) if isinstance(returned, np.matrix) else returned)
    except ValueError:
        raise Untraceable("returns arrays of unlike shapes.") from None
    if any(isinstance(item, list | tuple | np.ndarray) for item in result.flat):
        raise Untraceable(
            "mixes numbers and arrays. Join them with np.hstack." + _one_input(variables)
        )
    return Function.of(graph, [node_of(graph, item) for item in result.flat], result.shape)


def trace(name: str, function: Any, variables: Variables) -> Function:
    """The function that the model's argument `name` is, as data."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of (x, u), but is a {type(function).__name__}. For a "
            "matrix M, pass lambda x, u: M @ x."
        )
    count = _argument_count(name, function, 3 if variables.parameters else 2)
    try:
        graph, returned = _record(function, count, variables)
    except Exception as error:
        if error.args == too_large().args:
            raise
        kind = ValueError if isinstance(error, IndexError | KeyError) else TypeError
        line, routine = _failing_line(error)
        raise kind(
            f"{name} cannot be traced: {line} {_reason(error, routine, variables)}"
        ) from error
    try:
        return _as_function(graph, returned, variables)
    except Untraceable as error:
        raise TypeError(f"{name} cannot be traced: {_returning_line(function)} {error}") from None


def wrong_shape(name: str, function: Any, shape: tuple[int, ...], wanted: str) -> ValueError:
    found = f"{np.prod(shape, dtype=int)} value(s)" if len(shape) < 2 else f"the shape {shape}"
    hint = _INDEX_THE_INPUT if len(shape) > 1 and shape[-1] == 1 else ""
    return ValueError(
        f"{name} has the wrong size: {_returning_line(function)} returns {found}, but "
        f"{wanted}.{hint}"
    )
