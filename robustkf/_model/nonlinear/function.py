"""A traced function: plain data, which can be called, compared and stored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._inputs.checks import real_array
from ..._inputs.lazy import cached_property
from .graph import MOST_OPERATIONS, OPERATIONS, Graph, Node, evaluate
from .values import Value, as_values, node_of


@dataclass(frozen=True, eq=False)
class Function:
    nodes: tuple[Node, ...]
    results: tuple[int, ...]  # row by row
    shape: tuple[int, ...]

    @classmethod
    def of(cls, graph: Graph, results: list[int], shape: tuple[int, ...]) -> "Function":
        """Without the nodes that no result needs."""
        kept = Graph()
        results = kept.copied(graph.nodes, results)
        return cls(tuple(kept.nodes), tuple(results), shape)

    @cached_property
    def _key(self) -> str:
        return repr((self.nodes, self.results, self.shape))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def reads(self) -> dict[str, set[Any]]:
        """The numbers of the states and inputs that it depends on, and the parameters' names."""
        kinds = ("state", "input", "parameter")
        return {kind: {node[1] for node in self.nodes if node[0] == kind} for kind in kinds}

    def document(self) -> dict[str, Any]:
        """For JSON, in which a constant that is not finite must be a word."""
        nodes = [
            [node[0], str(node[1])] if _is_not_finite(node) else list(node) for node in self.nodes
        ]
        return {"nodes": nodes, "results": list(self.results), "shape": list(self.shape)}

    @classmethod
    def from_document(cls, name: str, document: Any) -> "Function":
        """Checks every node. The model checks that the leaves are among its variables."""
        if not isinstance(document, dict) or document.keys() != {"nodes", "results", "shape"}:
            raise ValueError(f"its {name} is not a traced function")
        nodes, results, shape = (document[key] for key in ("nodes", "results", "shape"))
        if not all(isinstance(part, list) for part in (nodes, results, shape)):
            raise ValueError(f"its {name} is not a traced function")
        if len(nodes) > MOST_OPERATIONS:
            raise ValueError(f"its {name} has more than {MOST_OPERATIONS:,} operations")
        checked = tuple(_checked_node(name, node, place) for place, node in enumerate(nodes))
        if not _are_below(results, len(nodes)) or not _are_below(shape, 2**31) or len(shape) > 2:
            raise ValueError(f"the results of its {name} are not among its nodes")
        if math.prod(shape) != len(results):
            raise ValueError(f"the results of its {name} do not have its shape")
        return cls(checked, tuple(results), tuple(shape))


def _is_not_finite(node: Node) -> bool:
    return node[0] == "constant" and not math.isfinite(node[1])


def _are_below(items: list[Any], end: int) -> bool:
    return all(type(item) is int and 0 <= item < end for item in items)


def _checked_node(name: str, node: Any, place: int) -> Node:
    kind, *rest = node if isinstance(node, list) and node and isinstance(node[0], str) else [""]
    if kind in OPERATIONS:
        if len(rest) == OPERATIONS[kind][0] and _are_below(rest, place):
            return tuple(node)
    elif len(rest) == 1:
        if kind == "constant" and (type(rest[0]) in (int, float) or rest[0] in _WORDS):
            return kind, float(rest[0])
        if kind in ("state", "input") and _are_below(rest, 2**31):
            return kind, rest[0]
        if kind == "parameter" and isinstance(rest[0], str):
            return kind, rest[0]
    raise ValueError(f"node {place} of its {name}, {str(node)[:60]}, is not valid")


_WORDS = ("inf", "-inf", "nan")


@dataclass(frozen=True, eq=False)
class BoundFunction:
    """One of a model's functions, as the model gives it back. Call it as ``f(x, u)``.

    x and u may have leading axes, and `p` replaces some of the model's parameters.

    Attributes
    ----------
    scale : the factor that `fit` has put on a covariance function, which calls include
    """

    _function: Function = field(repr=False)
    _parameters: Mapping[str, Any] = field(repr=False)
    scale: Any = 1.0

    def __call__(self, x: Any, u: Any = (), p: Mapping[str, Any] | None = None) -> Any:
        function, parameters = self._function, {**self._parameters, **(p or {})}
        items = [item for part in (x, u) for item in _objects(part)] + [*parameters.values()]
        graph = next((item.graph for item in items if isinstance(item, Value)), None)
        x, u = (
            np.atleast_1d(real_array(name, part) if graph is None else as_values(part))
            for name, part in (("x", x), ("u", u))
        )
        for name, kind, part in (("x", "state", x), ("u", "input", u)):
            if part.shape[-1] < (least := max(function.reads[kind], default=-1) + 1):
                raise ValueError(f"{name} has {part.shape[-1]} value(s), but {least} are read.")

        def leaf(kind: str, key: Any) -> Any:
            return (
                parameters[key] if kind == "parameter" else (x if kind == "state" else u)[..., key]
            )

        if graph is not None:
            nodes = graph.copied(
                function.nodes,
                function.results,
                lambda kind, key: node_of(graph, key if kind == "constant" else leaf(kind, key)),
            )
            return (
                as_values([Value.of_node(graph, i) for i in nodes]).reshape(function.shape)
                * self.scale
            )
        values = evaluate(function.nodes, function.results, leaf)
        results = np.broadcast_arrays(x[..., 0], *(values[i] for i in function.results))[1:]
        found = np.stack(results, -1).astype(float).reshape(results[0].shape + function.shape)
        return found * np.reshape(self.scale, np.shape(self.scale) + (1,) * len(function.shape))

    def __repr__(self) -> str:
        factor = "" if np.ndim(self.scale) or self.scale == 1 else f", times {self.scale:.6g}"
        return f"<traced function of shape {self._function.shape}{factor}>"


def _objects(part: Any) -> list[Any]:
    array = np.asarray(part)
    return [*array.flat] if array.dtype == object else []
