"""Centring of regressors that lie far from zero, such as Unix times.

Such a regressor is so nearly a multiple of the intercept that the covariance of the two would be
lost to rounding. So the core works on the states (I + A) x, which it reads through H (I - A): each
such regressor less its first value. A A is 0. Results are turned back.
"""

from typing import Any, NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]

_FAR = 1e3  # a regressor's size over its typical change, from which it is centred
_NEEDED = 0.1  # the share of a regressor that a base column must explain, to be taken out of it
_DEPENDENT = 1e-6  # the singular value, over the largest, below which base columns are one
_NEW = 1e-3  # what must be left of a row of unit base columns, for it to tell them apart
_ROUNDING = 1e-14  # A regressor with no more than this share left is a multiple of the base.
# What the rows and the columns of each array stand for.
_INPUTS = {
    "transition": ("state", "reads"),
    "observation": (None, "reads"),
    "transition_cov": ("state", "state"),
    "transition_offset": ("state", None),
    "prior.mean": ("state", None),
    "prior.cov": ("state", "state"),
    "prior.factor": (None, "state"),
}


class Centring(NamedTuple):
    shift: np.ndarray  # A, as (series or 1, 1, n * n)

    @property
    def _A(self) -> np.ndarray:
        n = round(self.shift.shape[2] ** 0.5)
        return self.shift.reshape(-1, n, n)

    def _matrices(self, array: np.ndarray, rows: int) -> np.ndarray:
        """A copy by (series, steps, rows, columns)."""
        series = max(len(array), len(self.shift))
        array = np.array(np.broadcast_to(array, (series, *array.shape[1:])), float)
        return array.reshape(series, array.shape[1], rows, -1)

    def for_core(self, arrays: Arrays) -> Arrays:
        """Those of a system's arrays that change, for the centred states."""
        A, found = self._A, {}
        for name, axes in _INPUTS.items():
            if name not in arrays:
                continue
            rows = arrays[name].shape[2] // len(A[0]) if axes[0] is None else len(A[0])
            M = self._matrices(arrays[name], rows)
            for axis, kind in zip((2, 3), axes, strict=True):
                if kind is not None:
                    _add(M, axis, A if kind == "state" else -A.swapaxes(1, 2))
            found[name] = M.reshape(*M.shape[:2], -1)
        # Diffuse states that are only mixed with each other keep their prior.
        if (arrays["prior.wide"] > 1).any():
            diffuse = np.abs(arrays["prior.factor"]).reshape(-1, *A.shape[1:]).max(1) > 0
            if not ((A != 0) & ~diffuse[:, :, None] & diffuse[:, None, :]).any():
                del found["prior.factor"]
        for name in ("transition", "observation"):
            found[name + "_pattern"] = np.array(found[name].any((0, 1), keepdims=True), float)
        return found

    def cov_turned_back(self, cov: np.ndarray) -> np.ndarray:
        """The model's covariances for these of the centred states, (series, n, n)."""
        if np.isfinite(cov).all():
            back = np.eye(cov.shape[-1]) - self._A
            return back @ cov @ back.swapaxes(1, 2)
        rows = cov.reshape(len(cov), 1, -1).copy()
        self.turn_back(rows, ("state", "state"))
        return rows.reshape(cov.shape)

    def turn_back(self, values: np.ndarray, axes: tuple[Any, ...], gradient: bool = False) -> None:
        """In place, a result by (series, steps, items), one step of which has these axes."""
        A = self._A
        M, square = self._matrices(values, len(A[0])), axes.count("state") == 2
        infinite = np.isinf(M)
        for axis in (2, 3) if square else (2,):
            _add(M, axis, A.swapaxes(1, 2) if gradient else -A)
        if square and infinite.any():  # Infinities of both signs have met.
            own = np.eye(len(A[0]), dtype=bool) & ~np.isfinite(M)
            M = np.where(own | np.isnan(M) | np.isnan(M.swapaxes(2, 3)), np.inf, M)
        values[...] = M.reshape(values.shape)


def _add(values: np.ndarray, axis: int, A: np.ndarray) -> None:
    """v <- v + A v along this axis of (series, steps, rows, columns). Zeros in A touch nothing."""
    values = np.moveaxis(values, axis, -1)
    for i, j in np.argwhere(A.any(0)):
        factor = A[:, i, j, None, None]
        with np.errstate(invalid="ignore"):
            values[..., i] += np.where(factor != 0, factor * values[..., j], 0)


def _changes_little(column: np.ndarray, size: Any) -> Any:
    """For (..., steps, sensors): whether most of its changes are tiny beside this size."""
    moves = np.abs(np.diff(column, axis=-2))
    return 2 * ((moves > 0) & (moves < size / _FAR)).sum((-2, -1)) > (moves > 0).sum((-2, -1))


def _first_fit(base: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The multiples of the few base columns that make up most of this one, exact where each begins.

    That leaves 0 in the rows that first tell those columns apart.
    """
    units = np.abs(base).max(0).clip(1e-300)
    found, base = np.zeros(len(units)), base / units
    needed = np.abs(np.linalg.lstsq(base, column, _DEPENDENT)[0]) > _NEEDED * np.abs(column).max()
    left, rows = base[:, needed], []
    for _ in range(needed.sum()):
        rows.append(np.argmax(np.abs(left).max(1) > _NEW))
        pivot = left[rows[-1]]
        left = left - np.outer(left @ pivot, pivot / max(pivot @ pivot, 1e-300))
    found[needed] = np.linalg.lstsq(base[rows][:, needed], column[rows], None)[0] if rows else 0
    return found / units


def _shift(H: np.ndarray, order: np.ndarray, static: np.ndarray) -> np.ndarray:
    """A for one series, whose H is (steps, m, n). States early in `order` serve as the base."""
    A, base, rows = np.zeros(H.shape[2:] * 2), list[int](), H.reshape(-1, H.shape[2])
    for j in order:
        if base and static[j] and rows[:, j].any():
            multiples = _first_fit(rows[:, base], rows[:, j])
            rest, size = H[..., j] - H[..., base] @ multiples, np.abs(H[..., j]).max()
            if (
                np.abs(rest).max() > _ROUNDING * size
                and multiples.any()
                and _changes_little(rest, size)
            ):
                A[base, j] = multiples
                continue
        base.append(j)
    return A


def find_centring(
    H: np.ndarray, lasting: np.ndarray, static: np.ndarray, movable: np.ndarray
) -> Centring | None:
    """H is (series, steps, m, n), and the others are flags by state.

    Only `static` states, which nothing feeds, are folded into others: first of all into levels and
    coefficients that can move, so that a jump of those is one of a single state either way.
    """
    columns = np.moveaxis(H, 3, 1)[:, static]
    far = np.zeros((len(H), len(static)), bool)
    far[:, static] = _changes_little(columns, np.abs(columns[:, :, 1:]))
    A = np.zeros((len(H), len(static), len(static)))
    for b in np.flatnonzero(far.any(1)):
        order = np.lexsort((far[b], ~movable))
        A[b] = _shift(H[b], order[lasting[order]], static)
    return Centring(A.reshape(len(A), 1, -1)) if A.any() else None
