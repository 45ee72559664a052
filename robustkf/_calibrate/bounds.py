"""rLS's bound for one step: exactly, and as the polynomial that the core uses after gaps."""

from functools import lru_cache

import numpy as np

from .._engine.builds import core
from .._inputs.process import imported
from .._model.system import as_table

RANK_TOLERANCE = 1e-10
SPREAD_TERMS, TAIL_TERMS = 5, 8  # of the polynomial, as _kernels/rules/bounds.pxi takes it


@lru_cache(16)
def directions(rank: int, count: int = 1024) -> np.ndarray:
    """Fixed random unit vectors, in orthonormal sets so that their second moments are exact."""
    if rank <= 2 or count <= rank:
        return np.eye(rank)
    normals = np.random.default_rng(rank).standard_normal((max(count // rank, 8), rank, rank))
    return np.ascontiguousarray(np.linalg.qr(normals)[0].transpose(0, 2, 1).reshape(-1, rank))


def _solve(
    variance: np.ndarray, cost: np.ndarray, allowed: np.ndarray, v: np.ndarray
) -> np.ndarray:
    bound = np.empty(len(variance))
    arrays = (np.ascontiguousarray(array, float) for array in (variance, cost, allowed, v))
    core.clipping_bounds(*arrays, bound)
    return bound


def step_bounds(C: np.ndarray, G: np.ndarray | None, allowed: np.ndarray) -> np.ndarray:
    """For each step, the b with E|G (Z - clip(Z, b))|^2 = allowed, where Z ~ N(0, C).

    G = None is the identity. Where even b = 0 would not lose that much, 90% of what it would.
    """
    variance, axes = np.linalg.eigh(C)
    variance, axes = variance[:, ::-1], axes[..., ::-1]
    cost = variance if G is None else variance * ((G @ axes) ** 2).sum(1)
    rank = (variance > RANK_TOLERANCE * variance[:, :1].clip(0)).sum(1)
    possible = cost.sum(1)
    reachable = np.where(allowed < possible, allowed, 0.9 * possible).clip(1e-16 * possible)
    allowed = np.where(allowed > 0, reachable, 0)
    rank[(allowed <= 0) | (possible <= 0)] = 0
    bound = np.full(len(C), np.inf)
    for k in {*rank.tolist()} - {0}:
        rows = rank == k
        bound[rows] = _solve(variance[rows, :k], cost[rows, :k], allowed[rows], directions(k, 2048))
    return bound


def _unit_bounds(variance: np.ndarray, shares: np.ndarray, points: np.ndarray) -> np.ndarray:
    rows = np.tile(variance, (len(shares), 1))
    return _solve(rows, rows, shares, points)


@lru_cache(16)
def polynomial(rank: int) -> np.ndarray:
    """Coefficients of b / (sqrt(tr C) (1 - share)) in the spread of C and sqrt(-log share).

    Up to rank 2 the spread fixes C's shape. Above, the fit is to the mean of two far-apart
    shapes with that spread: one long axis among equal short ones, and equal axes of lower rank.
    """
    tails = 0.02 + 6.06 * np.linspace(0, 1, 24) ** 1.5
    shares = np.exp(-(tails**2))
    short = np.linspace(0.001, 1, 9) ** 1.5 / rank if rank > 1 else np.zeros(1)
    shapes = np.column_stack([1 - (rank - 1) * short, *[short] * (rank - 1)])
    spreads = 1 - (shapes**2).sum(1)
    points = np.eye(rank)
    if rank > 2:
        betaincinv = imported("scipy.special").betaincinv
        along = betaincinv(0.5, (rank - 1) / 2, (np.arange(48) + 0.5) / 48)
        points = np.sqrt(np.outer(along, points[0]) + np.outer(1 - along, points[1]))
    bounds = np.array([_unit_bounds(shape, shares, points) for shape in shapes])
    if rank > 2:
        ranks = np.unique(np.geomspace(1, rank, 12).round().astype(int))
        even = [_unit_bounds(np.full(k, 1 / k), shares, np.eye(k)[:1]) for k in ranks]
        bounds += np.array([np.interp(spreads, 1 - 1 / ranks, b) for b in np.transpose(even)]).T
        bounds /= 2
    terms = np.arange(SPREAD_TERMS if rank > 1 else 1)
    design = np.kron(spreads[:, None] ** terms, tails[:, None] ** np.arange(TAIL_TERMS))
    target = (bounds / (1 - shares)).ravel()
    fitted = np.linalg.lstsq(design / target[:, None], np.ones(len(target)), rcond=None)[0]
    return as_table(np.pad(fitted, (0, SPREAD_TERMS * TAIL_TERMS - len(fitted))))
