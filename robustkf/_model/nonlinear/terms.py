"""A node of a graph with Python's operators, so that formulas can be written as formulas."""

from collections.abc import Callable
from typing import Any

from .graph import Graph


class Untraceable(TypeError):
    """The message says what the line did, and what to write instead."""


def _operator(name: str, reflected: bool = False) -> Callable[..., "Term"]:
    if reflected:
        return lambda a, b: applied(name, b, a)
    return lambda *operands: applied(name, *operands)


class Term:
    """A double. A comparison gives 1.0 or 0.0."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    @property
    def constant(self) -> float | None:
        """Its value, if that depends on no variable."""
        return self.graph.value(self.node)

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __lt__, __gt__ = _operator("less"), _operator("less", reflected=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", reflected=True)
    __neg__, __abs__ = _operator("negative"), _operator("absolute")

    def __eq__(self, other: Any) -> Any:
        return applied("equal", self, other)

    def __ne__(self, other: Any) -> Any:
        return 1 - applied("equal", self, other)


def as_term(graph: Graph, item: Term | float) -> Term:
    return item if isinstance(item, Term) else Term(graph, graph.constant(item))


def applied(name: str, *operands: Term | float) -> Term:
    """One of the graph's operations. At least one operand is a term."""
    for operand in operands:
        if isinstance(operand, Term):
            graph = operand.graph
    nodes = [item.node if isinstance(item, Term) else graph.constant(item) for item in operands]
    return Term(graph, graph.apply(name, *nodes))


def where(condition: Term, a: Term | float, b: Term | float) -> Term:
    """a where the condition is not 0, and otherwise b."""
    return applied("where", condition, a, b)


def floor(a: Term) -> Term:
    return applied("floor", a)
