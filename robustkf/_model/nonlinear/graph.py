"""A computation as a list of nodes, in which constants are folded and equal terms are shared."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._inputs.process import imported

MOST_OPERATIONS = 200_000  # of a model's functions together with their derivatives
_MOST_FACTORS = 16  # A higher power goes to the C library, since each product adds its rounding.

# A leaf is (kind, its value, number or name). Any other node is (operation, *earlier nodes).
Node = tuple[Any, ...]
LEAVES = ("constant", "state", "input", "parameter", "scale")


def _special(name: str) -> Callable[..., Any]:
    def call(a: Any) -> Any:
        return getattr(imported("scipy.special"), name)(a)

    return call


_NUMPY = (
    "add subtract multiply divide negative sqrt hypot sin cos arctan2 exp log absolute sign floor "
    "rint remainder minimum maximum power expm1 log1p sinh cosh tanh arcsin arccos arcsinh arccosh "
    "arctanh cbrt"
).split()
# name: the number of operands, and the operation on arrays. A truth value is 1.0 or 0.0.
OPERATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (getattr(np, name).nin, getattr(np, name)) for name in _NUMPY},
    **{name: (1, _special(name)) for name in ("erf", "erfc")},
    "less": (2, lambda a, b: 1.0 * np.less(a, b)),
    "less_equal": (2, lambda a, b: 1.0 * np.less_equal(a, b)),
    "equal": (2, lambda a, b: 1.0 * np.equal(a, b)),
    "where": (3, np.where),
    "inverse": (1, lambda a: np.where(a == 0, 0.0, np.divide(1.0, a))),  # for slopes at a kink
}
_COMMUTING = ("add", "multiply", "hypot", "equal")


def too_large() -> ValueError:
    return ValueError(
        f"The model's functions and their derivatives take more than {MOST_OPERATIONS:,} "
        "operations. Use fewer states or sub-steps, or compute what does not depend on the state "
        "beforehand and pass it in inputs."
    )


def operands(node: Node) -> tuple[int, ...]:
    return () if node[0] in LEAVES else node[1:]


def needed(nodes: list[Node] | tuple[Node, ...], results: Iterable[int]) -> list[int]:
    """The nodes that these results rest on, in order."""
    found, waiting = set(), list(results)
    while waiting:
        if (i := waiting.pop()) not in found:
            found.add(i)
            waiting += operands(nodes[i])
    return sorted(found)


def evaluate(
    nodes: list[Node] | tuple[Node, ...], results: Iterable[int], leaf: Callable[[str, Any], Any]
) -> dict[int, Any]:
    """The values of these nodes and of all they rest on, by NumPy. `leaf` gives the variables'."""
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for i in needed(nodes, results):
            name, *rest = nodes[i]
            if name in LEAVES:
                values[i] = rest[0] if name == "constant" else leaf(name, rest[0])
            else:
                values[i] = OPERATIONS[name][1](*(values[j] for j in rest))
    return values


class Graph:
    """Nodes are referred to by their place in `nodes`."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._places: dict[Node, int] = {}
        self.refusal: Exception | None = None  # the latest that one of its values raised

    def _place(self, node: Node) -> int:
        if node not in self._places:
            if len(self.nodes) >= MOST_OPERATIONS:
                raise too_large()
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
        return self._places[node]

    def leaf(self, kind: str, key: Any) -> int:
        return self.constant(key) if kind == "constant" else self._place((kind, key))

    def constant(self, value: Any) -> int:
        """Adding 0.0 turns -0.0 into 0.0, and one NaN object serves as the key of all NaNs."""
        return self._place(("constant", float(value) + 0.0 if value == value else np.nan))

    def value(self, node: int) -> float | None:
        """That of a constant."""
        return self.nodes[node][1] if self.nodes[node][0] == "constant" else None

    def apply(self, name: str, *nodes: int) -> int:
        if name in _COMMUTING:  # A constant goes first.
            nodes = tuple(sorted(nodes, key=lambda i: (self.nodes[i][0] != "constant", i)))
        values = [self.value(i) for i in nodes]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[name][1](*values))
        simpler = self._simpler(name, nodes, values)
        return self._place((name, *nodes)) if simpler is None else simpler

    def _simpler(self, name: str, nodes: tuple[int, ...], values: list[Any]) -> int | None:
        """A node that spares this operation, if there is one. `values` are those of constants."""
        first, last = values[0], values[-1]
        if (name, first) in (("add", 0), ("multiply", 1)):
            return nodes[1]
        if (name, first) in (("multiply", 0), ("divide", 0)):
            return nodes[0]
        if (name, last) in (("subtract", 0), ("divide", 1)):
            return nodes[0]
        if (name, first) == ("multiply", -1):
            return self.apply("negative", nodes[1])
        if name == "negative" and self.nodes[nodes[0]][0] == "negative":
            return self.nodes[nodes[0]][1]
        if name == "where" and (first is not None or nodes[1] == nodes[2]):
            return nodes[1] if first else nodes[2]
        is_small_power = name == "power" and last is not None and abs(last) <= _MOST_FACTORS
        if is_small_power and (2 * last).is_integer():
            return self._power(nodes[0], last)
        return None

    def _power(self, base: int, exponent: float) -> int:
        """For a whole or half exponent: by products and a root, which take the vector lanes."""
        if exponent < 0:
            return self.apply("divide", self.constant(1), self._power(base, -exponent))
        if exponent % 1:
            return self.apply(
                "multiply", self._power(base, exponent // 1), self.apply("sqrt", base)
            )
        if exponent < 2:
            return base if exponent else self.constant(1)
        half = self._power(base, exponent // 2)
        square = self.apply("multiply", half, half)
        return self.apply("multiply", square, base) if exponent % 2 else square

    def copied(
        self,
        nodes: list[Node] | tuple[Node, ...],
        results: Iterable[int],
        leaf: Callable[[str, Any], int] | None = None,
    ) -> list[int]:
        """Take over these results of another list of nodes, perhaps with other leaves."""
        results, places, leaf = list(results), dict[int, int](), leaf or self.leaf
        for i in needed(nodes, results):
            name, *rest = nodes[i]
            if name in LEAVES:
                places[i] = leaf(name, rest[0])
            else:
                places[i] = self.apply(name, *(places[j] for j in rest))
        return [places[i] for i in results]
