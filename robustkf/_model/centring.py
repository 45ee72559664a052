"""Centring of regressors that lie far from zero, such as Unix times.

Such a regressor is so nearly a multiple of the intercept that the covariance of the two would be
lost to rounding. So the core works on other states: the one numbered `pivot` gains `shift` times
the others, which leaves each regressor less its first value. Results are turned back.
"""

from typing import Any, NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]

_FAR = 1e3  # a regressor's size over its typical change, from which it is centred


class Centring(NamedTuple):
    pivot: int
    shift: np.ndarray  # (series or 1, 1, n), and 0 at the pivot

    def _add(self, values: np.ndarray, axis: int, sign: int) -> None:
        """In place, along this axis of (series, steps, rows, columns): x[pivot] += shift x."""
        values, shift = np.moveaxis(values, axis, -1), sign * self.shift[:, :, None]
        used = shift.any((0, 1, 2))
        with np.errstate(invalid="ignore"):
            terms = np.where(shift[..., used] != 0, shift[..., used] * values[..., used], 0)
            total = values[..., self.pivot] + terms.sum(-1)
        values[..., self.pivot] = np.where(np.isnan(total) & np.isinf(terms).any(-1), np.inf, total)

    def _spread(self, values: np.ndarray, axis: int, sign: int) -> None:
        """The transpose of `_add`."""
        values = np.moveaxis(values, axis, -1)
        values += sign * self.shift[:, :, None] * values[..., self.pivot, None]

    def _matrices(self, array: np.ndarray, rows: int) -> np.ndarray:
        """A copy by (series, steps, rows, columns)."""
        series = max(len(array), len(self.shift))
        array = np.array(np.broadcast_to(array, (series, *array.shape[1:])), float)
        return array.reshape(series, array.shape[1], rows, -1)

    def for_core(self, arrays: Arrays) -> Arrays:
        """Those of a system's arrays that change, for the centred states."""
        n, found = self.shift.shape[2], {}
        for name, axes in _INPUTS.items():
            if name not in arrays:
                continue
            rows = arrays[name].shape[2] // n if axes[0] is None else n
            M = self._matrices(arrays[name], rows)
            for axis, kind in zip((2, 3), axes, strict=True):
                if kind == "state":
                    self._add(M, axis, 1)
                elif kind == "reads":
                    self._spread(M, axis, -1)
            found[name] = M.reshape(*M.shape[:2], -1)
        if (arrays["prior.wide"] > 1).any():  # A diffuse prior is the same for any states.
            del found["prior.factor"]
        for name in ("transition", "observation"):
            found[name + "_pattern"] = np.array(found[name].any((0, 1), keepdims=True), float)
        return found

    def turn_back(self, values: np.ndarray, axes: tuple[Any, ...], gradient: bool = False) -> None:
        """In place, a result by (series, steps, items), one step of which has these axes."""
        M = self._matrices(values, self.shift.shape[2])
        for axis in (2, 3)[: axes.count("state")]:
            self._spread(M, axis, 1) if gradient else self._add(M, axis, -1)
        if axes.count("state") == 2 and not gradient:
            own = M[..., self.pivot, self.pivot]
            own[np.isinf(own)] = np.inf
            column = M[..., self.pivot]
            column[...] = np.where(np.isinf(column), M[:, :, self.pivot], column)
        values[...] = M.reshape(values.shape)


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


def find_centring(
    H: np.ndarray, lasting: np.ndarray, static: np.ndarray, movable: np.ndarray
) -> Centring | None:
    """H is (series, steps, m, n), and the others are flags by state.

    The pivot is a level or a coefficient that can move, if there is one, so that a jump of it is
    one of a single state either way. Only `static` states, which nothing feeds, are folded into it.
    """
    changing = (H != H[:, :1]).any((0, 1))
    if not (changing & static).any():
        return None
    H = H[:, :, np.argmax((changing & static).any(1))]
    first = np.take_along_axis(H, H.any(2).argmax(1)[:, None, None], 1)  # Missing ones are 0.
    pivots = np.flatnonzero(lasting & (first != 0).all((0, 1)) & ((H != 0).mean((0, 1)) > 0.5))
    if not len(pivots):
        return None
    pivot = int(pivots[np.argmax(movable[pivots])])
    with np.errstate(all="ignore"):
        moves = np.abs(np.diff(H / H[..., pivot, None], axis=1))
    first = first / first[..., pivot, None]
    counts = (moves > 0).sum(1)
    small = ((moves > 0) & (moves < np.abs(first) / _FAR)).sum(1)
    shift = np.where(static & (2 * small > counts), first[:, 0], 0)
    return Centring(pivot, shift[:, None]) if shift.any() else None
