"""rIC's multiplier and bound for one step, from the classical covariances."""

from typing import NamedTuple

import numpy as np

from .._engine.builds import core
from .._model.system import transposed
from .bounds import RANK_TOLERANCE, directions


class Influence(NamedTuple):
    bound: np.ndarray  # (N,)
    multiplier: np.ndarray  # (N, n, n)
    metric: np.ndarray  # (N, n, n): the norm of v is |metric v|
    limit: np.ndarray  # (N,): NaN, or the nearest loss or bound to one that is out of reach


def _rounded(M: np.ndarray) -> np.ndarray:
    """Without the last bits, which would turn the axes of equal eigenvalues at random."""
    fraction, exponent = np.frexp(M)
    return np.ldexp(np.round(fraction * 2.0**38), exponent - 38)


def _axes(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(M)
    return values[:, ::-1], vectors[..., ::-1]


def step_multipliers(
    clip: str, norm: str, P: np.ndarray, C2: np.ndarray, target: np.ndarray, by_bound: bool
) -> Influence:
    """For each step's P and K R K', meet the loss `target`, or that bound if `by_bound`."""
    N, n, _ = P.shape
    size = np.trace(P, axis1=1, axis2=2)
    size = np.where(size > 0, size, 1)[:, None, None]
    variance, axes = _axes(_rounded(P / size))
    used = variance > RANK_TOLERANCE * variance[:, :1].clip(0)
    root = np.sqrt(np.where(used, variance, 1))[:, None, :]
    # x = U z, where z is white and the clipped part's covariance is diag(mu).
    U, inverse = axes * root * used[:, None], transposed(axes / root * used[:, None])
    mu = used.astype(float)
    if clip != "joint":
        share = inverse @ _rounded(C2 / size) @ transposed(inverse)
        share = share if clip == "observation" else used[:, None] * np.eye(n) - share
        mu, turn = _axes(share)
        U, inverse, mu = U @ turn, transposed(turn) @ inverse, mu.clip(0, 1)
    rank = np.where(np.isfinite(target), (mu > 1e-8).sum(1), 0)
    unit = np.sqrt(size[:, 0, 0]) if norm == "euclidean" else np.ones(N)
    target = target / unit if by_bound else target

    multiplier = np.tile(np.eye(n), (N, 1, 1))
    result = Influence(np.full(N, np.inf), multiplier, inverse.copy(), np.full(N, np.nan))
    joint = clip == "joint"
    for k in {*rank.tolist()} - {0}:
        rows = np.flatnonzero(rank == k)
        out, back = U[rows, :, :k], inverse[rows, :k]
        B, cov = np.empty((2, len(rows), k, k))
        bound, limit = np.empty((2, len(rows)))
        inputs = map(np.ascontiguousarray, (mu[rows, :k], transposed(out) @ out, target[rows]))
        points = directions(k, 1 if joint and norm != "euclidean" else 1024)
        core.influence_multipliers(*inputs, by_bound, norm, joint, points, B, cov, bound, limit)
        if joint and k > 2:  # Equal eigenvalues have equal multipliers; only sampling parts them.
            same = np.isclose(variance[rows, :k, None], variance[rows, None, :k], 1e-6, 0)
            B *= ((same * B.sum(1)[:, None]).sum(2) / same.sum(2) / B.sum(1))[:, None]
        result.bound[rows] = bound * unit[rows]
        result.limit[rows] = limit * unit[rows] if by_bound else limit
        result.multiplier[rows] += out @ (B - np.eye(k)) @ back
        if norm == "self":
            result.metric[rows, :k] = np.linalg.solve(np.linalg.cholesky(cov), back)
    return result._replace(metric=result.metric / np.sqrt(size))
