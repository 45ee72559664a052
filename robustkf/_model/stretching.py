"""A constant model over steps of any length."""

import warnings

import numpy as np

from .model import Model
from .system import transposed

_BITS = 20  # A length is rounded to 2^-20 of the model's own step.
_LONGEST = 2**40  # steps, so that a length in those units fits an integer
_REAL = 1e-9  # An eigenvalue this near the negative axis, or 0, has no real logarithm.
_ACCURACY = 1e-8  # with which the logarithm must give F back, over F's largest entry


def _root(F: np.ndarray) -> np.ndarray | None:
    """The transition over the shortest length."""
    from scipy.linalg import expm, logm

    roots = np.linalg.eigvals(F)
    if ((roots.real <= _REAL) & (np.abs(roots.imag) < _REAL)).any():
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of lost accuracy, which is checked here
        rate = logm(F).real
    if not np.allclose(expm(rate), F, atol=_ACCURACY * np.abs(F).max()):
        return None
    return expm(rate / 2**_BITS)


def _over(F: np.ndarray, Q: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """So many steps as one, put together from powers of two."""
    Fs, Qs = np.tile(np.eye(len(F)), (len(counts), 1, 1)), np.zeros((len(counts), *Q.shape))
    for bit in range(int(counts.max()).bit_length()):
        has = (counts >> bit) & 1 == 1
        Fs[has], Qs[has] = F @ Fs[has], F @ Qs[has] @ F.T + Q
        F, Q = F @ F, F @ Q @ F.T + Q
    return Fs, (Qs + transposed(Qs)) / 2


def stretched(model: Model, lengths: np.ndarray) -> Model | None:
    """The per-step model of one series, for lengths in units of its own step.

    The state moves by the powers of F, and the noise enters all along the way, at a rate that
    gives each state its own variance in one step. None if F has no such powers, as where a
    state is replaced at each step or changes its sign.
    """
    n = model.n_states
    F, Q = np.eye(n + 1), np.zeros((n + 1, n + 1))  # The last state is a 1, for the offset.
    F[:n, :n], F[:n, n], Q[:n, :n] = model.transition, model.transition_offset, model.transition_cov
    if (root := _root(F)) is None:
        return None
    gained = _over(root, Q / 2**_BITS, np.array([2**_BITS]))[1][0].diagonal()
    scale = np.sqrt(np.divide(Q.diagonal(), gained, np.zeros(n + 1), where=gained > 0))
    counts, which = np.unique(
        np.rint(lengths.clip(max=_LONGEST) * 2**_BITS).astype(np.int64), return_inverse=True
    )
    Fs, Qs = _over(root, Q * np.outer(scale, scale) / 2**_BITS, counts)
    return model._trusting(
        transition=Fs[which, :n, :n],
        transition_cov=Qs[which, :n, :n],
        transition_offset=Fs[which, :n, n],
        _stationary=None,  # The prior stays that of the model's own step.
    )
