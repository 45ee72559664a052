"""Which entries of a model are free, and the numbers that stand for them in a search.

A block turns its own raw numbers into entries of one array. A covariance is split into blocks
that keep it positive semidefinite: single variances, full blocks by their triangular factor,
and blocks with one common factor. Any other pattern is searched entry by entry.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import one_of, several
from .._model.arguments import COVARIANCES, SERIES_ARRAYS, STEP_ARRAYS, by_step
from .._model.base import BaseModel
from .._model.start import MOTION

AXES = STEP_ARRAYS | SERIES_ARRAYS | {"parameters": 1}
Arrays = dict[str, np.ndarray]
_ROUNDING = 1e-12  # of a correlation matrix's pivots and eigenvalues
_NUDGE = 1e-3  # the share by which a template's free entries are moved
_SHORT_STRIDE = 0.2  # A long one in a nonlinear model's parameter could land by another peak.


class FreeBlock(NamedTuple):
    name: str
    kind: str  # "variances", "factor", "entries" or "scale"
    rows: np.ndarray  # for each raw number, the entry that it belongs to
    columns: np.ndarray
    states: np.ndarray  # the rows of the array that the block covers
    span: slice = slice(0)  # its place among all the raw numbers


def _lower_factor(C: np.ndarray) -> np.ndarray:
    """Cholesky's factor of a stack, with a zero column for each pivot that is only rounding."""
    L, left = np.zeros_like(C), C.copy()
    for j in range(C.shape[-1]):
        pivot = left[..., j, j]
        usable = pivot > _ROUNDING * C[..., j, j]
        L[..., j:, j] = left[..., j:, j] * (usable / np.sqrt(np.where(usable, pivot, 1)))[..., None]
        left -= L[..., :, j, None] * L[..., None, :, j]
    return L


def _components(linked: np.ndarray) -> list[np.ndarray]:
    group = np.arange(len(linked))
    while True:
        lowest = np.where(linked, group, len(group)).min(1).clip(max=group)
        if (lowest == group).all():
            break
        group = lowest
    return [np.flatnonzero(group == g) for g in np.unique(group)]


def _covariance_blocks(
    name: str, C: np.ndarray, mask: np.ndarray, ties: np.ndarray
) -> list[FreeBlock]:
    """C is (B, r, r). `ties` says which pairs of states share one factor."""
    blocks, singles = [], []
    ties = ties & np.outer(mask.diagonal(), mask.diagonal())
    for states in _components(mask | C.any(0) | ties):
        free, k = mask[np.ix_(states, states)], len(states)
        if not free.any():
            continue
        if k == 1:
            singles.append(states[0])
        elif ties.diagonal()[states].all():
            blocks.append(FreeBlock(name, "scale", states[:1], states[:1], states))
        elif free.all():
            block = C[:, states[:, None], states]
            pivots = _lower_factor(block).any((0, 1)) | ~block.any((0, 1))
            rows, columns = np.nonzero(np.tri(k, dtype=bool) & pivots)
            blocks.append(FreeBlock(name, "factor", states[rows], states[columns], states))
        else:
            rows, columns = np.nonzero(np.tril(free))
            blocks.append(FreeBlock(name, "entries", states[rows], states[columns], states))
    if singles:
        states = np.array(singles)
        blocks.append(FreeBlock(name, "variances", states, states, states))
    return blocks


def _mask(name: str, choice: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(choice)
    if mask.dtype != bool or mask.size != np.prod(shape) or mask.shape[-1:] not in (shape[-1:], ()):
        raise ValueError(
            f'free[{name!r}] must be True, "scale" or a boolean mask of shape {shape}, '
            f"but is {choice!r}."
        )
    mask = mask.reshape(shape)
    if name in COVARIANCES and (mask != mask.T).any():
        raise ValueError(f"free[{name!r}] must be symmetric, as the covariance is.")
    return mask


def _free_parameters(model: Any, choice: Any) -> np.ndarray:
    """The mask of a nonlinear model's parameters: those named, or all that its functions read."""
    known, read = [*model.parameters], model._system.parameters_read
    names = read if choice is True else several(choice)
    for name in names:
        one_of("each name in free['parameters']", name, known)
    if not names or not read.issuperset(names):
        raise ValueError(
            f"free names parameters, but the model's functions read only {sorted(read)} of "
            f"{known}. Give the model parameters={{'name': value}}, and use p['name'] in a "
            "function of (x, u, p)."
        )
    return np.array([name in names for name in known])


def _blocks_of(model: BaseModel, name: str, choice: Any, start: np.ndarray) -> list[FreeBlock]:
    shape, first = vars(model)[name].shape[-AXES[name] :], np.zeros(1, int)
    if name == "parameters":
        choice = _free_parameters(model, choice)
    if name in model._system.core_names and not (choice is True or isinstance(choice, str)):
        raise ValueError(
            f"{name} is a function, so it has no entries to free. Fit a common factor with "
            f"free={{{name!r}: True}}, or write its sizes as parameters."
        )
    whole = start.shape[1] > 1 or name in model._system.core_names
    if whole and choice is True and name in COVARIANCES:
        choice = "scale"
    if isinstance(choice, str):
        one_of(f"free[{name!r}]", choice, ["scale"])
        return [FreeBlock(name, "scale", first, first, np.arange(shape[0]))] if start.any() else []
    if start.shape[1] > 1:
        raise ValueError(
            f"{name} changes from step to step, so its entries cannot be fitted one by one. "
            f"Fit a common factor with free={{{name!r}: 'scale'}}."
        )
    values = start.reshape(-1, *shape)
    mask: Any = values.any(0) if choice is True else _mask(name, choice, shape)
    if choice is True and len(shape) == 1 and not mask.any():
        mask = ~mask  # A vector that is all zeros is only the default.
    if name in COVARIANCES:
        ties = np.zeros(shape, bool)
        if choice is True and name == "transition_cov":
            for group in model.tied:
                ties[np.ix_(group, group)] = True
        return _covariance_blocks(name, values, mask, ties)
    rows, columns = np.nonzero(mask.reshape(shape[0], -1))
    return [FreeBlock(name, "entries", rows, columns, np.arange(shape[0]))] if len(rows) else []


class FreeParameters:
    """Maps raw numbers, (K, size), to a model's arrays by (series, step, item), and back."""

    def __init__(self, model: BaseModel, free: Any) -> None:
        if not isinstance(free, Iterable):
            raise TypeError(f"free must hold names of the model's arguments, but is {free!r}.")
        if not isinstance(free, Mapping):
            free = dict.fromkeys([free] if isinstance(free, str) else free, True)
        self.model, self.blocks, self.size = model, [], 0
        self.start: Arrays = {}
        for name, choice in free.items():
            known = [k for k in model._STEP_ARRAYS | model._SERIES_ARRAYS if k in AXES]
            one_of("each name in free", name, known)
            if choice is False:
                continue
            if name not in STEP_ARRAYS and model._system.diffuse.any():
                raise ValueError(
                    f"free names {name}, but the prior is diffuse, at least for some states. Set "
                    "a finite initial_cov."
                )
            start = by_step(vars(model)[name], AXES[name])
            start = start if name in STEP_ARRAYS else start.transpose(1, 0, 2)
            for block in _blocks_of(model, name, choice, start):
                self.blocks.append(
                    block._replace(span=slice(self.size, self.size + len(block.rows)))
                )
                self.size, self.start[name] = self.size + len(block.rows), start
        if not self.size:
            raise ValueError(
                "free leaves nothing to fit. Entries that are zero in the model stay zero: "
                "start them at another value, or name them in a mask."
            )
        # For each raw number: its array, and whether it is a standard deviation.
        self.names = np.concatenate([[b.name] * len(b.rows) for b in self.blocks])
        on_diagonal = np.concatenate([b.rows == b.columns for b in self.blocks])
        self.deviations = on_diagonal & np.isin(self.names, COVARIANCES)
        self.stride = np.where(self.names == "parameters", _SHORT_STRIDE, 1)
        # The stationary start that is computed again for each trial, and the numbers that move it.
        if model._stationary and "transition" in self.start:
            self.model = model = model._diffuse_where_driven(self._pattern("transition"))
        self.stationary = model._stationary and model._stationary.under_fit(self.start)
        self.moves_start = np.concatenate([self._moves_start(block) for block in self.blocks])

    def _pattern(self, name: str) -> np.ndarray:
        """Where a free matrix may be other than 0."""
        filled = self.matrices(name, self.arrays(np.ones((1, self.size)))[name])
        return np.asarray(filled.any((0, 1)))

    def _moves_start(self, block: FreeBlock) -> np.ndarray:
        if self.stationary is None or block.name not in MOTION:
            return np.zeros(len(block.rows), bool)
        if block.kind == "variances":
            return np.isin(block.rows, self.stationary.states)
        return np.full(len(block.rows), np.isin(block.states, self.stationary.states).any())

    def template(self, raw: np.ndarray, unit: np.ndarray) -> BaseModel:
        """A typical model of a search that starts at `raw`.

        No free entry is 0 or 1, which the core would rely on. Its noises have the data's size, so
        whether its prior counts as wide depends neither on the units nor on the caller's guesses.
        """
        nudge = _NUDGE * np.linspace(1, 2, self.size)  # unequal, so that no products cancel
        raw = np.where(raw != 0, (1 - nudge) * raw, nudge * unit)
        arguments = self._arguments(raw, batch=len(raw) > 1)
        covariances = {name: arguments[name] for name in COVARIANCES if name in arguments}
        model = self.model._trusting(**covariances, surprises=None)
        if self.stationary is not None:
            model = model._trusting(**self.stationary.prior(vars(model)))
        matrices = {name: array for name, array in arguments.items() if name in STEP_ARRAYS}
        return model._trusting(**matrices, _stationary=None)

    def for_series(self, series: Any) -> "FreeParameters":
        part = copy.copy(self)
        part.model = self.model._part(series)
        part.start = {k: a if len(a) == 1 else a[series] for k, a in self.start.items()}
        return part

    def for_model(self, model: BaseModel) -> "FreeParameters":
        """The same parameters of a model that differs only in which steps it has."""
        other = copy.copy(self)
        own = {k: by_step(vars(model)[k], AXES[k]) for k in self.start if k in STEP_ARRAYS}
        other.model, other.start = model, self.start | own
        return other

    def rescaled(self, raw: np.ndarray, factor: Any) -> np.ndarray:
        """`raw` with the free covariances multiplied by `factor`, a number or (K, 1)."""
        powers = np.zeros(self.size)
        for name, kind, rows, columns, _, span in self.blocks:
            if name in COVARIANCES:
                powers[span] = np.where((kind == "entries") & (rows != columns), 1, 0.5)
        return raw * factor**powers

    def matrices(self, name: str, array: np.ndarray) -> np.ndarray:
        """A view of (K, T, items) as (K, T, rows, columns); a vector has one column."""
        return array.reshape(*array.shape[:2], vars(self.model)[name].shape[-AXES[name]], -1)

    def arrays(self, raw: np.ndarray, series: Any = slice(None)) -> Arrays:
        """The arrays for these series, with a row of `raw` each or one for all."""
        arrays = {}
        for name, start in self.start.items():
            start = start if len(start) == 1 else start[series]
            arrays[name] = np.empty((max(len(raw), len(start)), *start.shape[1:]), raw.dtype)
            arrays[name][:] = start
        for block in self.blocks:
            self._fill(
                block, raw[:, None, block.span], self.matrices(block.name, arrays[block.name])
            )
        return arrays

    def _fill(self, block: FreeBlock, raw: np.ndarray, M: np.ndarray) -> None:
        name, kind, rows, columns, states, _ = block
        if kind == "scale" and name not in COVARIANCES:
            M *= raw[..., None]
        elif kind == "scale":
            M[..., states[:, None], states] *= raw[..., None] ** 2
        elif kind == "factor":
            L = np.zeros((len(raw), 1, len(states), len(states)), raw.dtype)
            L[..., np.searchsorted(states, rows), np.searchsorted(states, columns)] = raw
            M[..., states[:, None], states] = L @ np.swapaxes(L, -1, -2)
        elif name in COVARIANCES:
            M[..., rows, columns] = M[..., columns, rows] = np.where(rows == columns, raw**2, raw)
        else:
            M[..., rows, columns] = raw

    def raw(self, arrays: Arrays, count: int) -> np.ndarray:
        """The raw numbers of `arrays`, with 1 for each common factor."""
        raw = np.ones((count, self.size))
        for name, kind, rows, columns, states, span in self.blocks:
            M = self.matrices(name, arrays[name])[:count, 0]
            if kind == "factor":
                L = _lower_factor(M[:, states[:, None], states])
                raw[:, span] = L[:, np.searchsorted(states, rows), np.searchsorted(states, columns)]
            elif kind != "scale":
                raw[:, span] = M[:, rows, columns]
                raw[:, span] = np.where(
                    self.deviations[span], np.sqrt(abs(raw[:, span])), raw[:, span]
                )
        return raw

    def pull(self, block: FreeBlock, raw: np.ndarray, array: np.ndarray, score: np.ndarray) -> Any:
        """The gradient in a covariance block's raw numbers; `score` is twice that in its array."""
        name, kind, rows, columns, states, span = block
        G, raw = self.matrices(name, score)[:, 0], raw[:, span]
        if kind == "scale":
            inside = (slice(None), states[:, None], states)
            return (G[inside] * self.matrices(name, array)[:, 0][inside]).sum((1, 2))[:, None] / raw
        if kind == "factor":
            L = np.zeros((len(raw), *G.shape[1:]))
            L[:, rows, columns] = raw
            return (G @ L)[:, rows, columns]
        return G[:, rows, columns] * np.where(rows == columns, raw, 1)

    def feasible(self, arrays: Arrays) -> np.ndarray | bool:
        """Whether the covariances that are searched entry by entry are positive semidefinite."""
        good: Any = True
        for name, kind, _, _, states, _ in self.blocks:
            if kind == "entries" and name in COVARIANCES:
                C = self.matrices(name, arrays[name])[:, 0][:, states[:, None], states]
                scale = np.sqrt(np.diagonal(C, axis1=1, axis2=2)).clip(1e-150)
                C = np.nan_to_num(C / scale[:, None] / scale[..., None]).clip(-2, 2)
                good = good & (np.linalg.eigvalsh(C)[:, 0] > -_ROUNDING)
        return good

    def _arguments(self, raw: np.ndarray, batch: bool) -> Arrays:
        """The free arrays, in the shapes that a model holds them in."""
        arguments = {}
        for name, array in self.arrays(raw).items():
            shape = vars(self.model)[name].shape[-AXES[name] :]
            leading = array.shape[:2] if name in STEP_ARRAYS else array.shape[:1]
            if not batch and len(array) == 1:
                leading = leading[1:] if array.shape[1] > 1 else ()
            arguments[name] = array.reshape(*leading, *shape)
        return arguments

    def fitted(self, raw: np.ndarray, batch: bool) -> BaseModel:
        return self.model._with_arrays(self._arguments(raw, batch))
