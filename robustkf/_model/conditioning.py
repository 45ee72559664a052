"""Finds the models for which an exact diffuse start cannot be computed.

That start solves for n states from the first n values. So few values hardly tell the waves of a
long season from each other or from a trend: the covariance then outruns the digits of a double.
"""

import numpy as np

_WORST_CONDITION = 5e6  # Its square, the covariance's, must leave a few digits.
_MOST_TURNING = 24  # states that mix with rounding; among more, it hides which are still diffuse
_LARGEST = 400  # states; the check costs their cube
# Deviations of the prior that stands in, over the largest noise. Those of levels, slopes and
# coefficients do no harm however large, since the first values settle them.
_LASTING, _PASSING = 1e12, 1e4


def stand_in(F: np.ndarray, H: np.ndarray, diffuse: np.ndarray) -> np.ndarray | None:
    """The deviations of a finite prior, if one is needed. F and H are by (series, step, item).

    `diffuse` is (series or 1, n). The other states keep their own prior, and get 0.
    """
    if not diffuse.any() or (diffuse != diffuse[0]).any():
        return None
    n, states = diffuse.shape[1], np.flatnonzero(diffuse[0])
    if len(states) == n:
        return _for_all_states(F, H, n)
    F = F[..., (states[:, None] * n + states).ravel()]
    found = _for_all_states(F, H[..., np.tile(diffuse[0], H.shape[2] // n)], len(states))
    return None if found is None else np.bincount(states, found, n)


def _for_all_states(F: np.ndarray, H: np.ndarray, n: int) -> np.ndarray | None:
    if n < 3 or F.shape[:2] != (1, 1) or not H.size or (F % 1 == 0).all():
        return None
    F, lasting = F.reshape(n, n), F[0, 0, :: n + 1] == 1
    if lasting.all():
        return None
    deviations = np.where(lasting, _LASTING, _PASSING)
    if ((F % 1 != 0) & ~np.eye(n, dtype=bool)).any(1).sum() > _MOST_TURNING:
        return deviations
    if n > _LARGEST:
        return None
    rows = [(H[0, 0] * (H == H[0, 0]).all((0, 1))).reshape(-1, n)]  # without the regressors
    with np.errstate(all="ignore"):
        rows[0] = np.nan_to_num(rows[0] / np.abs(rows[0]).max(1, keepdims=True))
        for _ in range(n - 1):
            rows.append(rows[-1] @ F)
        seen = np.concatenate(rows)
        seen /= np.abs(seen).max(0)
    # States that no values can ever tell apart, or see at all, stay diffuse and do no harm.
    visible = np.isfinite(seen).all(0)
    seen = np.c_[np.unique(seen[:, visible & lasting], axis=1), seen[:, visible & ~lasting]]
    if seen.shape[1] < 3 or np.linalg.cond(seen) < _WORST_CONDITION:
        return None
    return deviations
