"""The covariance of a stationary state, which solves the Lyapunov equation P = F P F' + Q.

P is the sum of F^k Q F'^k, and squaring F doubles the number of its terms. That is quick for a
stack of matrices, and gives a positive semidefinite P. But squaring loses digits where F has close
roots near the unit circle. So the error is estimated, and where it is large the sum is made again
in a way that is slower and safe.
"""

import decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_TOLERANCE = 1e-10  # of an entry's error, over the deviations of its two states
_MOST_DOUBLINGS = 52  # enough for a root that is 1e-14 inside the unit circle
_DIGITS = 100  # Squaring can lose about 60, for the closest roots that doubles can hold.
_MOST_DECIMAL_STATES = 24  # Decimal arithmetic takes about 0.1 s for so many.
_LEAST_SHARE = decimal.Decimal("1e-36")  # of a variance, that a factor in doubles can show
_NEARLY_SINGULAR = 1e-8  # the eigenvalue of P's correlations, below which rounding P harms it


class _Careful(NamedTuple):
    cov: np.ndarray
    factor: np.ndarray | None  # L with L L' = P, made before P was rounded


def _adjoint(M: np.ndarray) -> np.ndarray:
    return np.swapaxes(M, -1, -2).conj()


def _variances(P: np.ndarray) -> np.ndarray:
    return np.abs(np.diagonal(P, axis1=-2, axis2=-1))


def _doubled(F: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sum, and the powers of F that it took. The entries may be of any type of number."""
    P, powers = Q, []
    for _ in range(_MOST_DOUBLINGS):
        added = F @ P @ _adjoint(F)
        P = P + added
        powers.append(F)
        if not (_variances(added) * 2**60 > _variances(P)).any():
            break
        F = F @ F
    return P, powers


def _is_accurate(P: np.ndarray, Q: np.ndarray, powers: list[np.ndarray]) -> np.ndarray:
    """For each matrix. The error of P solves the same equation, with the residual for Q."""
    error = powers[0] @ P @ _adjoint(powers[0]) + Q - P
    for power in powers:
        error = error + power @ error @ _adjoint(power)
    deviations = np.sqrt(_variances(P))
    allowed = _TOLERANCE * deviations[..., :, None] * deviations[..., None, :]
    return np.asarray(((np.abs(error) <= allowed) & np.isfinite(P)).all((-2, -1)))


def _in_decimals(F: np.ndarray, Q: np.ndarray) -> _Careful:
    """Right to the last digit. NaN if the sum has no limit."""
    exactly = np.frompyfunc(decimal.Decimal, 1, 1)
    with decimal.localcontext(decimal.Context(_DIGITS, Emin=-9999, Emax=9999, traps=[])):
        P, powers = _doubled(exactly(F), exactly(Q))
        if len(powers) == _MOST_DOUBLINGS:
            return _Careful(np.full(Q.shape, np.nan), None)
        return _Careful(P.astype(float), _pivoted_factor(P))


def _pivoted_factor(P: np.ndarray) -> np.ndarray:
    """Cholesky's factor of a matrix of decimals, in doubles.

    Each pivot is the state with the largest share of its variance left. Where Q was singular
    before it was rounded, a share may be negative, and is then left out.
    """
    L, left = np.zeros(P.shape), P
    variances = np.where(P.diagonal() > 0, P.diagonal(), 1)
    for k in range(len(P)):
        pivot = np.argmax(shares := left.diagonal() / variances)
        if not shares[pivot] > _LEAST_SHARE:
            break
        column = left[:, pivot] / left[pivot, pivot].sqrt()
        L[:, k], left = column, left - np.outer(column, column)
    return L


def _in_schur_form(F: np.ndarray, Q: np.ndarray) -> _Careful:
    """As accurate as the last digits of F allow: squaring a triangle does not move its roots."""
    from scipy.linalg import matrix_balance, schur

    balanced, (units, _) = matrix_balance(F, permute=False, separate=True)
    triangle, basis = schur(balanced, "complex")
    scale = np.outer(units, units)
    P, _ = _doubled(triangle, _adjoint(basis) @ (Q / scale) @ basis)
    return _Careful((basis @ P @ _adjoint(basis)).real * scale, None)


@lru_cache(16)
def _carefully(F: bytes, Q: bytes, n: int) -> _Careful:
    """The matrices come as bytes, so that a fit which asks again and again is answered at once."""
    solve = _in_decimals if n <= _MOST_DECIMAL_STATES else _in_schur_form
    return solve(np.frombuffer(F).reshape(n, n), np.frombuffer(Q).reshape(n, n))


def _solved(F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    P, powers = _doubled(F, Q)
    F, Q = np.broadcast_arrays(F, Q)
    for k in np.flatnonzero(~_is_accurate(P, Q, powers)):
        P[k] = _carefully(F[k].tobytes(), Q[k].tobytes(), F.shape[-1]).cov
    return 0.5 * P + 0.5 * _adjoint(P)


def largest_root(F: np.ndarray) -> np.ndarray:
    """The largest modulus among the eigenvalues of each matrix; infinite if it is not finite."""
    finite = np.isfinite(F).all((-2, -1))
    F = np.where(finite[..., None, None], F, 0)
    roots = F[..., 0] if F.shape[-1] == 1 else np.linalg.eigvals(F)
    return np.where(finite, np.abs(roots).max(-1), np.inf)


def stationary_cov(F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """P for stacks (K or 1, n, n), where each F has its roots inside the unit circle.

    It is not finite where Q is not, or where P overflows.
    """
    with np.errstate(all="ignore"):
        if F.shape[-1] == 1:
            return Q / ((1 - F) * (1 + F))
        # P is linear in Q, so noises that differ only in size need one solution.
        sizes = _variances(Q).max(1)[:, None, None]
        usable = np.isfinite(Q).all((1, 2), keepdims=True) & (sizes > 0)
        shapes = np.where(usable, Q / sizes, 0)
        common = shapes[usable[:, 0, 0]][:1]
        shared = len(F) == 1 and len(Q) > 1 and len(common)
        if shared and np.allclose(shapes, usable * common, rtol=1e-15, atol=0):
            shapes = common
        return sizes * _solved(F, shapes)


def sharpened(factors: np.ndarray, P: np.ndarray, F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """These factors of the stationary P, with better ones where P in doubles is not enough.

    Under close roots near the unit circle, the states are so nearly equal that rounding P loses
    their differences, on which the likelihood of the first values depends.
    """
    if not 1 < P.shape[-1] <= _MOST_DECIMAL_STATES:
        return factors
    deviations = np.sqrt(np.where(_variances(P) > 0, _variances(P), 1))
    lowest = np.linalg.eigvalsh(P / deviations[:, :, None] / deviations[:, None, :])[:, 0]
    if not len(rows := np.flatnonzero(lowest < _NEARLY_SINGULAR)):
        return factors
    factors = factors.copy()
    F, Q = (np.broadcast_to(M, P.shape)[rows] for M in (F, Q))
    with np.errstate(all="ignore"):
        rough, powers = _doubled(F, Q)
        doubtful = np.flatnonzero(~_is_accurate(rough, Q, powers))
    for k in doubtful:
        size = _variances(Q[k]).max()
        found = _carefully(F[k].tobytes(), (Q[k] / size).tobytes(), P.shape[-1])
        if found.factor is not None:
            factors[rows[k]] = np.sqrt(size) * found.factor
    return factors
