"""Maximises many smooth functions in lock-step by BFGS, with one call of the objective a round.

It knows nothing of filters. Each of the K *problems* has a row of `size` *raw* numbers.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

CONVERGED, MAX_ITER, STALLED, DEGENERATE, TOO_FEW, OVERFLOW, FELL_BACK = range(7)
STATUSES = np.array(
    ["converged", "max_iter", "stalled", "degenerate", "too few values", "overflow", "fell back"]
)
_KNEE = 1e-3  # units, below which a deviation is searched linearly and not by its logarithm
_VANISHED = 1e-7  # units, below which a deviation counts as 0
_DIFFERENCE = 1e-5  # the step of central differences, in x
_LONGEST = 1.5  # the largest move of a deviation, in x
_SUFFICIENT = 1e-4  # the share of the promised gain that a step must earn (Armijo)
_LEAST_BEND = 0.1  # the share of its slope that a step is taken to have used up, at least
_LEVEL = 1e-3  # the gradient for each term, below which a search that cannot move has converged
_ROUNDING = 1e-15  # the relative error of an objective's value
_SHORTEST = 1e-12  # the share of a step at which shortening it ends the search
_CLIMBING = 0.1  # a gain that shows there is no peak, once the deviations have vanished
_STIFF, _FLAT = 0.05, 100  # the usual range of an inverse Hessian, over its first guess
_LIFTS = (1e-4, 1e-3, 1e-2, 1e-1, 0.5)  # units, to which a small deviation is raised on trial
_CLEAR_GAIN, _ATTEMPTS = 1e-3, 3  # what such a trial must gain to start a search; how many may


class Objective(Protocol):
    """`raw` has a row for each of the `problems`, and so have the results."""

    def value(self, raw: np.ndarray, problems: np.ndarray) -> np.ndarray: ...

    def gradient(
        self, raw: np.ndarray, problems: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient. `step` suits finite differences."""


class Space(NamedTuple):
    """What a search must know of the raw numbers."""

    unit: np.ndarray  # (K, size): a natural size for each
    deviations: np.ndarray  # (size,) bool: standard deviations, and not numbers of either sign
    stride: np.ndarray  # (size,): the largest move of the others, over their size
    terms: np.ndarray  # (K,): how many terms each objective is the sum of

    def collapsed(self, raw: np.ndarray, problems: np.ndarray | slice) -> np.ndarray:
        """Whether every deviation has all but vanished, as it does on data without noise."""
        vanished = np.abs(raw[problems]) < _VANISHED * self.unit[problems]
        return vanished[:, self.deviations].all(1) & self.deviations.any()


class Stopping(NamedTuple):
    max_iter: int
    tol: float
    report: Callable[[int], None] | None = None  # is told how many problems remain


class Optimum(NamedTuple):
    """A problem that was not searched keeps its start, and has the status TOO_FEW."""

    raw: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    history: np.ndarray  # the values at the start and after each iteration, then NaN
    inverse_hessians: np.ndarray | None  # in x, for a search of a similar objective to begin with


class Progress:
    """Where each problem stands within one search. Only those in `active` still move.

    It is the one thing that a search rewrites, and only its `Optimum` leaves the search.
    """

    def __init__(self, raw: np.ndarray, active: np.ndarray, stopping: Stopping) -> None:
        self.raw, self.active, self.stopping = raw.copy(), active, stopping
        self.value = np.full(len(raw), -np.inf)
        self.status = np.full(len(raw), TOO_FEW)
        self.iterations = np.zeros(len(raw), int)
        self.history = np.full((len(raw), 16), np.nan)

    def begin(self, value: np.ndarray) -> None:
        self.value[self.active] = self.history[self.active, 0] = value
        self.finish(~np.isfinite(value), OVERFLOW)

    def accept(self, problems: np.ndarray, raw: np.ndarray, value: np.ndarray) -> None:
        self.raw[problems], self.value[problems] = raw, value
        self.iterations[problems] += 1
        if self.iterations.max() >= self.history.shape[1]:
            self.history = np.hstack([self.history, np.full_like(self.history, np.nan)])
        self.history[problems, self.iterations[problems]] = value

    def finish(self, ended: np.ndarray, status: int | np.ndarray) -> None:
        """End the active problems where `ended`, and those that are out of iterations."""
        spent = self.iterations[self.active] >= self.stopping.max_iter
        self.status[self.active] = np.where(ended, status, MAX_ITER)
        self.active = self.active[~ended & ~spent]
        if self.stopping.report is not None:
            self.stopping.report(len(self.active))

    def optimum(self, inverse_hessians: np.ndarray | None = None) -> Optimum:
        return Optimum(self.raw, self.status, self.iterations, self.history, inverse_hessians)


def _first_inverses(space: Space, known: np.ndarray | None) -> np.ndarray:
    """The known ones, unless some direction is far flatter or stiffer there than is usual."""
    guess = np.eye(len(space.deviations)) * (2 / np.maximum(space.terms, 1))[:, None, None]
    if known is None:
        return guess
    ratios = np.linalg.eigvalsh(known / guess[:, :1, :1])
    usual = (_STIFF < ratios[:, 0]) & (ratios[:, -1] < _FLAT)
    return np.where(usual[:, None, None], known, guess)


def _updated(H: np.ndarray, s: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """BFGS's inverse Hessians after the steps s, from the gradients at both ends."""
    bent = (s * (before - after)).sum(1) > _LEAST_BEND * (s * before).sum(1)
    # Where the surface is flat or bends the wrong way, just reach further along it.
    change = np.where(bent[:, None], before - after, _LEAST_BEND * before)
    rho = 1 / (s * change).sum(1).clip(1e-300)
    pulled = np.einsum("kij,kj->ki", H, change)
    other = rho[:, None] * (0.5 * (1 + rho * (pulled * change).sum(1))[:, None] * s - pulled)
    new = H + (s[:, :, None] * other[:, None] + other[:, :, None] * s[:, None])
    return np.where(np.isfinite(new).all((1, 2), keepdims=True), new, H)


def _bfgs(objective: Objective, space: Space, p: Progress, known: np.ndarray | None) -> np.ndarray:
    """Take `p` to a peak, and return the inverse Hessians there.

    The search runs in x, with deviation = knee sinh(x): logarithmic, yet able to reach 0.
    """
    deviations, terms, (K, size) = space.deviations, space.terms, p.raw.shape
    knee = np.where(deviations, _KNEE * space.unit, space.unit)

    def evaluate(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raw = knee[rows] * np.where(deviations, np.sinh(x), x)
        slope = knee[rows] * np.where(deviations, np.cosh(x), 1)
        value, gradient = objective.gradient(raw, rows, _DIFFERENCE * slope)
        return raw, np.where(np.isfinite(gradient).all(1), value, -np.inf), gradient * slope

    x, gradient = np.where(deviations, np.arcsinh(p.raw / knee), p.raw / knee), np.zeros((K, size))
    _, value, gradient[p.active] = evaluate(x[p.active], p.active)
    if p.iterations[p.active].any():
        p.finish(~np.isfinite(value), STALLED)
    else:
        p.begin(value)
    inverse, length, quiet = _first_inverses(space, known), np.ones(K), np.zeros(K, int)
    while len(rows := p.active):
        move = np.einsum("kij,kj->ki", inverse[rows], gradient[rows])
        reach = np.where(deviations, _LONGEST, space.stride * np.maximum(1, np.abs(x[rows])))
        move *= (length[rows] / np.maximum(np.abs(move / reach).max(1), 1))[:, None]
        promised = (move * gradient[rows]).sum(1)
        raw, value, slope = evaluate(x[rows] + move, rows)
        gain = value - p.value[rows]
        small = p.stopping.tol + _ROUNDING * (np.abs(p.value[rows]) + terms[rows])
        better = gain >= _SUFFICIENT * promised

        won = rows[better]
        inverse[won] = _updated(inverse[won], move[better], gradient[won], slope[better])
        x[won], gradient[won] = x[won] + move[better], slope[better]
        p.accept(won, raw[better], value[better])

        # A step that failed is shortened to the peak of the parabola through its ends.
        peak = np.nan_to_num(0.5 * promised / (promised - gain)).clip(0.1, 0.5)
        quiet[rows] = np.where(np.maximum(np.abs(gain), promised) <= small, quiet[rows] + 1, 0)
        stalled = ~better & ((length[rows] < _SHORTEST) | (promised <= small))
        length[rows] = np.where(better, 1, length[rows] * peak)
        level = np.abs(gradient[rows]).max(1) < _LEVEL * terms[rows]
        done = (quiet[rows] >= 2) | (stalled & level)
        vanished = space.collapsed(p.raw, rows) & (gain > _CLIMBING)
        status = np.where(vanished, DEGENERATE, np.where(done, CONVERGED, STALLED))
        p.finish(done | stalled | vanished, status)
    return inverse


def polish(objective: Objective, space: Space, p: Progress) -> None:
    """Take the problems that another algorithm has brought near a peak on to it."""
    p.active = np.flatnonzero((p.status == CONVERGED) & (p.iterations < p.stopping.max_iter))
    if len(p.active):
        _bfgs(objective, space, p, None)


def _lifted(raw: np.ndarray, space: Space) -> list[np.ndarray]:
    """Points that a search cannot see from `raw`: a deviation near 0 has next to no gradient."""
    points = []
    for i in np.flatnonzero(space.deviations):
        for share in _LIFTS:
            points.append(raw.copy())
            points[-1][:, i] = np.maximum(np.abs(raw[:, i]), share * space.unit[:, i])
    return points


def maximise(
    objective: Objective,
    space: Space,
    raw: np.ndarray,
    problems: np.ndarray,
    stopping: Stopping,
    inverse_hessians: np.ndarray | None = None,
    rivals: tuple[np.ndarray, ...] = (),
) -> Optimum:
    """Search from `raw`, and again from any rival or lifted point that beats the result."""
    p, rows = Progress(raw, problems, stopping), problems
    for attempt in range(_ATTEMPTS):
        if not len(p.active):
            break
        inverse_hessians = _bfgs(objective, space, p, None if attempt else inverse_hessians)
        rows = rows[np.isin(p.status[rows], (CONVERGED, STALLED))]
        best, value = p.raw.copy(), p.value + _CLEAR_GAIN
        for point in (*rivals, *_lifted(p.raw, space)):
            new = rows[(point[rows] != np.abs(p.raw[rows])).any(1)]
            if len(new):
                found = objective.value(point[new], new)
                higher = found > value[new]
                best[new[higher]], value[new[higher]] = point[new[higher]], found[higher]
        beaten = value > p.value + _CLEAR_GAIN
        rows = p.active = rows[beaten[rows]]
        p.accept(rows, best[rows], value[rows])
        p.finish(np.zeros(len(rows), bool), MAX_ITER)
    return p.optimum(inverse_hessians)
