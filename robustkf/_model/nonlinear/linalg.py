"""What traced arrays do for np.linalg: norms, and solving with small matrices."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .dispatch import ROUTINES
from .graph import Graph
from .routines import through_ufuncs
from .terms import Term, Untraceable, where
from .typed import FLOAT
from .values import Value, as_values, typed_in

# Of a matrix that is not constant. Its elimination takes about 4 n**3 operations, and about twice
# as many again for each state, all of which count toward MOST_OPERATIONS.
MOST_ROWS = 8


def _vector_norm(x: Any, order: Any, axis: Any, keepdims: bool) -> Any:
    options: dict[str, Any] = {"axis": axis, "keepdims": keepdims}
    if order in (None, 2, "fro", "f"):
        return np.sqrt(np.sum(x * x, **options))
    if order == np.inf:
        return np.max(abs(x), **options)
    if order == -np.inf:
        return np.min(abs(x), **options)
    if order == 0:
        return np.sum(x != 0, dtype=float, **options)
    return np.sum(abs(x) ** order, **options) ** (1 / order)


def _matrix_norm(x: Any, order: Any, axes: tuple[int, ...], keepdims: bool) -> Any:
    if order not in (1, -1, np.inf, -np.inf):
        raise Untraceable(
            f"takes the matrix norm of order {order!r}, which needs singular values. The orders "
            "'fro', 1, -1, np.inf and -np.inf can be traced. For norms of vectors, pass axis."
        )
    sums = np.sum(abs(x), axes[0] if abs(order) == 1 else axes[1], keepdims=True)
    return (np.max if order > 0 else np.min)(sums, axes, keepdims=keepdims)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_values(x, FLOAT)
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    if ord in (None, "fro", "f") or len(axes) < 2:
        return _vector_norm(x, ord, axes, keepdims)
    if len(axes) > 2:
        raise ValueError(f"a norm of order {ord!r} is over one or two axes, not {len(axes)}")
    return _matrix_norm(x, ord, axes, keepdims)


def _eliminated(rows: list[list[Term]]) -> list[list[Term]]:
    """X in A X = B, from the rows of [A B], by Gaussian elimination with partial pivoting.

    Which row is the pivot depends on the values, so rows are exchanged by `where`. Each choice
    gives the same function of A and B, and so its derivatives are right even at a tie.
    """
    n, rows = len(rows), [list(row) for row in rows]
    for k, pivot in enumerate(rows):
        for row in rows[k + 1 :]:
            if row[k].constant == 0:
                continue
            larger = abs(row[k]) > abs(pivot[k])
            for j in range(k, len(row)):
                pivot[j], row[j] = where(larger, row[j], pivot[j]), where(larger, pivot[j], row[j])
        for row in rows[k + 1 :]:
            factor = row[k] / pivot[k]
            for j in range(k + 1, len(row)):
                row[j] = row[j] - factor * pivot[j]
    solution = [row[n:] for row in rows]
    for k in reversed(range(n)):
        for j, rest in enumerate(solution[k]):
            for i in range(k + 1, n):
                rest = rest - rows[k][i] * solution[i][j]
            solution[k][j] = rest / rows[k][k]
    return solution


def _solved_once(graph: Graph, a: np.ndarray, b: np.ndarray) -> list[list[Value]]:
    rows = [[typed_in(graph, item).term for item in row] for row in np.hstack([a, b])]
    return [[Value.of_node(graph, term.node) for term in row] for row in _eliminated(rows)]


def _square(a: Any) -> np.ndarray:
    a = np.asarray(as_values(a, FLOAT))
    if a.ndim < 2 or a.shape[-2] != a.shape[-1]:
        raise Untraceable(f"solves with an array of shape {a.shape}, but needs a square matrix.")
    return a


def solve(a: Any, b: Any) -> Any:
    """As in NumPy 2: b is a vector if it has one axis, and otherwise a stack of matrices."""
    a, b = _square(a), as_values(b, FLOAT)
    n = a.shape[-1]
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    if b.ndim == 0 or b.shape[-2] != n:
        rows = b.shape[-2] if b.ndim else 0
        raise Untraceable(f"solves {n} equation(s), but has a right-hand side of {rows} row(s).")
    graph = next((item.graph for item in a.flat if isinstance(item, Value)), None)
    if graph is None:
        return np.linalg.inv(a.astype(float)) @ b
    if n > MOST_ROWS:
        raise Untraceable(
            f"solves with or inverts a {n} by {n} matrix that is not constant, and the largest "
            f"that can be traced is {MOST_ROWS} by {MOST_ROWS}. Split it into blocks, or if it "
            "does not depend on the state, pass its inverse in inputs."
        )
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(np.asarray(part), stack + part.shape[-2:]) for part in (a, b))
    solutions = [_solved_once(graph, a[place], b[place]) for place in np.ndindex(stack)]
    return as_values(solutions, FLOAT).reshape(b.shape)


def inv(a: Any) -> Any:
    a = _square(a)
    return solve(a, np.eye(a.shape[-1]))


# By their names in np.linalg.
REPLACEMENTS: dict[str, Callable[..., Any]] = {"norm": norm, "solve": solve, "inv": inv}

ROUTINES.update({getattr(np.linalg, name): routine for name, routine in REPLACEMENTS.items()})
ROUTINES[np.linalg.multi_dot] = lambda arrays: reduce(np.matmul, arrays)
for _name in ("vector_norm", "matrix_norm"):
    if hasattr(np.linalg, _name):  # from NumPy 2
        ROUTINES[getattr(np.linalg, _name)] = through_ufuncs(getattr(np.linalg, _name))
