"""Exact derivatives of a graph's nodes in the states, and which of them are linear in those.

Where a derivative does not exist, as for abs, sqrt or hypot at 0, it is taken to be 0. That is the
right value for products such as a drag, v |v|.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .formulas import floor_divide
from .graph import MOST_OPERATIONS, Graph, needed, operands, too_large
from .terms import Term, applied, as_term, where


def _inverse(a: Term) -> Term:
    return applied("inverse", a)


def _squared_inverse(a: Term, b: Term) -> Term:
    return _inverse(applied("hypot", a, b)) ** 2


# For each operand: the slope in it, from the result v and the operands.
_SLOPES: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda v, a, b: 1, lambda v, a, b: 1),
    "subtract": (lambda v, a, b: 1, lambda v, a, b: -1),
    "multiply": (lambda v, a, b: b, lambda v, a, b: a),
    "divide": (lambda v, a, b: 1 / b, lambda v, a, b: -v * (1 / b)),
    "negative": (lambda v, a: -1,),
    "inverse": (lambda v, a: -v * v,),
    "sqrt": (lambda v, a: 0.5 * _inverse(v),),
    "cbrt": (lambda v, a: v * _inverse(a) / 3,),
    "hypot": (lambda v, a, b: a * _inverse(v), lambda v, a, b: b * _inverse(v)),
    "power": (
        lambda v, a, b: where(a, b * v / a, b == 1),
        lambda v, a, b: where(a > 0, v * applied("log", a), 0),
    ),
    "sin": (lambda v, a: applied("cos", a),),
    "cos": (lambda v, a: -applied("sin", a),),
    "arcsin": (lambda v, a: _inverse(applied("sqrt", (1 - a) * (1 + a))),),
    "arccos": (lambda v, a: -_inverse(applied("sqrt", (1 - a) * (1 + a))),),
    "arctan2": (
        lambda v, a, b: b * _squared_inverse(a, b),
        lambda v, a, b: -a * _squared_inverse(a, b),
    ),
    "exp": (lambda v, a: v,),
    "expm1": (lambda v, a: applied("exp", a),),
    "log": (lambda v, a: 1 / a,),
    "log1p": (lambda v, a: 1 / (1 + a),),
    "sinh": (lambda v, a: applied("cosh", a),),
    "cosh": (lambda v, a: applied("sinh", a),),
    "tanh": (lambda v, a: (1 - v) * (1 + v),),
    "arcsinh": (lambda v, a: 1 / applied("hypot", a, 1),),
    "arccosh": (lambda v, a: _inverse(applied("sqrt", (a - 1) * (a + 1))),),
    "arctanh": (lambda v, a: 1 / ((1 - a) * (1 + a)),),
    "erf": (lambda v, a: 2 / math.sqrt(math.pi) * applied("exp", -a * a),),
    "erfc": (lambda v, a: -2 / math.sqrt(math.pi) * applied("exp", -a * a),),
    "absolute": (lambda v, a: applied("sign", a),),
    "remainder": (lambda v, a, b: 1, lambda v, a, b: -floor_divide(a, b)),
    **dict.fromkeys(("sign", "floor", "rint", "less", "less_equal", "equal"), ()),
}

# Slopes that are passed on unchanged add no nodes, so time and memory need a limit of their own.
_MOST_SLOPES = 50 * MOST_OPERATIONS

Slopes = dict[int, int]  # by state: the node of the derivative, unless that is 0


def _chosen(graph: Graph, name: str, nodes: tuple[int, ...], found: dict[int, Slopes]) -> Slopes:
    """The slopes of the branch that is taken, untouched by any NaN in the other."""
    a, b = nodes[-2:]
    if name == "where":
        condition = nodes[0]
    else:
        condition = graph.apply("less_equal", *((a, b) if name == "minimum" else (b, a)))
    zero = graph.constant(0)
    return {
        state: graph.apply("where", condition, found[a].get(state, zero), found[b].get(state, zero))
        for state in sorted(found[a].keys() | found[b].keys())
    }


def _chained(graph: Graph, place: int, found: dict[int, Slopes]) -> Slopes:
    """The chain rule, from the slopes that are `found` for a node's operands."""
    name, *nodes = graph.nodes[place]
    values, slopes = [Term(graph, i) for i in (place, *nodes)], Slopes()
    for operand, rule in zip(nodes, _SLOPES[name], strict=False):
        if not found[operand]:
            continue
        factor = as_term(graph, rule(*values)).node
        if graph.value(factor) == 1 and slopes.keys().isdisjoint(found[operand]):
            slopes |= found[operand]
            continue
        for state, slope in found[operand].items():
            term = graph.apply("multiply", factor, slope)
            slopes[state] = graph.apply("add", slopes[state], term) if state in slopes else term
    return slopes


def jacobian(graph: Graph, results: list[int]) -> list[Slopes]:
    """The slopes of each result, by forward differentiation."""
    found: dict[int, Slopes] = {}
    work = 0
    for place in needed(graph.nodes, results):
        name, key, *_ = node = graph.nodes[place]
        if name == "state":
            found[place] = {key: graph.constant(1)}
        elif not any(found[i] for i in operands(node)):
            found[place] = {}
        elif name in ("where", "minimum", "maximum"):
            found[place] = _chosen(graph, name, node[1:], found)
        else:
            found[place] = _chained(graph, place, found)
        work += len(found[place])
        if work > _MOST_SLOPES:
            raise too_large()
    return [{k: i for k, i in found[place].items() if graph.value(i) != 0} for place in results]


class Dependence(NamedTuple):
    """Sets of states, as the bits of a number."""

    reads: int
    curved: int  # those in which it is not linear


def dependences(graph: Graph) -> list[Dependence]:
    """For each node."""
    found: list[Dependence] = []
    for node in graph.nodes:
        name, parts = node[0], [found[i] for i in operands(node)]
        reads = curved = 0
        for part in parts:
            reads, curved = reads | part.reads, curved | part.curved
        linear = (
            name in ("add", "subtract", "negative")
            or (name == "multiply" and not (parts[0].reads and parts[1].reads))
            or (name == "divide" and not parts[1].reads)
            or (name == "where" and not parts[0].reads)
        )
        if name == "state":
            found.append(Dependence(1 << node[1], 0))
        else:
            found.append(Dependence(reads, curved if linear else reads))
    return found
