"""The values that a checkpoint's numbers may take."""

import math

import numpy as np

from .._engine.plan import Arrays

_LARGEST = float(np.finfo(float).max)
_TINY = float(np.finfo(float).smallest_subnormal)
_FINITE, _ANY = (-_LARGEST, _LARGEST), (-np.inf, np.inf)
_POSITIVE, _COUNT, _SHARE = (_TINY, _LARGEST), (0, _LARGEST), (-1e-9, 1 + 1e-9)

# member: the least and the most. One that is not listed must be finite.
_RANGES = {
    "rule.scale": (0, np.inf),
    "rule.loss": _POSITIVE,
    "state.scale": _POSITIVE,
    "state.scale_means": _POSITIVE,
    "state.rate": _SHARE,
    "state.rejected": _SHARE,
    "state.other_rejected": _SHARE,
    "state.disputed": _SHARE,
    "state.jumped": _SHARE,
    "state.excursion": _COUNT,
    "state.watch": _COUNT,
    "state.previous": _ANY,  # infinite before a sensor's first value
    "state.escort": _ANY,  # which holds those too
    "state.escort_left": _COUNT,
    "state.rescued": _COUNT,
    "state.noise.current": _COUNT,
    "state.noise.first": _COUNT,
    "state.noise.counted": _COUNT,
    "state.noise.waited": _COUNT,
    "state.noise.unsettled": _COUNT,
    "state.noise.beyond": _SHARE,
}
_ROUNDING = 1e-6  # how far below 0 a variance may lie, beside the largest
_GAPPY = "state.noise.window.y"


def as_numbers(arrays: Arrays, member: str) -> np.ndarray:
    if arrays[member].dtype.kind not in "fiub":
        raise ValueError(f"its {member} holds {arrays[member].dtype}, not numbers")
    with np.errstate(over="ignore"):
        return np.array(arrays[member], float, order="C")


def _is_covariance(rows: np.ndarray) -> bool:
    n = math.isqrt(rows.shape[-1])
    cov = rows.reshape(-1, n, n)
    size = np.abs(cov).max((1, 2), keepdims=True)
    cov = cov / np.where(size > 0, size, 1)
    return (cov == cov.transpose(0, 2, 1)).all() and np.linalg.eigvalsh(cov).min() > -_ROUNDING


def fault(member: str, values: np.ndarray) -> str | None:
    """Why these values should not be that member's, if they should not."""
    least, most = _RANGES.get(member, _FINITE)
    possible = (least <= values) & (values <= most)
    if member == _GAPPY:
        possible |= np.isnan(values)
    if member.endswith(".wide"):
        possible &= (2 * values % 1 == 0) & ((values == 0) | (values >= 1))  # see docs/formats.md
    if not possible.all():
        return f"its {member} holds {values[~possible][0]}, which it cannot"
    if member == "state.cov" and not _is_covariance(values):
        return "its state.cov is not a covariance"
    return None


def irregular(members: Arrays) -> list[str]:
    """Those that rounding has really left so, for a checkpoint to list and load as they are.

    A covariance that should be 0 has any sign, and a belief that is not in use may overflow.
    """
    return [name for name, values in members.items() if fault(name, values)]


def irregular_in_version_1(state: Arrays, noise: float) -> list[str]:
    """It has no such list. Only a covariance with no variance near or above 0 is surely wrong."""
    cov = state["state.cov"]
    largest = cov[..., :: math.isqrt(cov.shape[-1]) + 1].max(-1)
    return ["state.cov"] if np.isfinite(cov).all() and (largest >= -_ROUNDING * noise).all() else []
