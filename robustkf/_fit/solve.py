"""The steps of a fit in order, and how a batch is shared among threads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.threads import run_chunks, show_progress, threads_that_fit
from .._inputs.data import Data, refuse_infinite
from .._methods import Method
from .._model.arguments import COVARIANCES
from . import em, fallback
from .likelihood import Likelihood
from .parameters import FreeParameters
from .scan import scanned_start
from .screening import revived, screen
from .search import FELL_BACK, OVERFLOW, Optimum, Space, Stopping, maximise
from .start import Start, data_start

_CHUNK = 2**21  # doubles of per-series work at a time
_NEAR = (0.03, 30)  # units, between which EM starts from the model's own deviations
_BALANCED = 1e-4  # It never does if the smallest is less than this share of the largest.


class FitOptions(NamedTuple):
    method: Method
    algorithm: str
    pooled: bool
    burn: int
    max_iter: int
    tol: float
    threads: int | None


def _em_start(
    likelihood: Likelihood, start: Start, given: np.ndarray, problems: np.ndarray
) -> np.ndarray:
    """The model's own values, unless a variance is far from the data's size and fits worse."""
    ratio = np.abs(given / start.unit)[:, likelihood.parameters.deviations]
    is_far = ((ratio < _NEAR[0]) | (ratio > _NEAR[1])).any(1)
    raw, far = given.copy(), problems[is_far[problems]]
    if len(far):
        fits_better = likelihood.value(given[far], far) > likelihood.value(start.raw[far], far)
        # EM cannot lift a variance from next to 0, however well the rest fits.
        unbalanced = ratio[far].min(1) < _BALANCED * ratio[far].max(1)
        replaced = far[~fits_better | unbalanced]
        raw[replaced] = start.raw[replaced]
    return raw


def solve(
    parameters: FreeParameters,
    y: np.ndarray,
    options: FitOptions,
    report: Callable[[int], None] | None,
) -> Optimum:
    """Fit one chunk of series."""
    method, algorithm, pooled, burn, max_iter, tol, threads = options
    start = data_start(parameters, y, pooled)
    whole = Likelihood.of(parameters, y, start, pooled=pooled, burn=burn, threads=threads)
    if algorithm == "em":
        em.require_possible(whole)
    given = parameters.raw(parameters.start, len(start.raw))
    if whole.system.settings.get("curved") or "parameters" in parameters.start:
        start = scanned_start(whole, method, start, given)
    space = Space(start.unit, parameters.deviations, parameters.stride, whole.terms(start.raw))
    problems = np.flatnonzero(space.terms > parameters.size)
    stopping = Stopping(max_iter, tol, report)

    def search(objective: Likelihood, raw: np.ndarray, inverses: np.ndarray | None) -> Optimum:
        if algorithm == "ml":
            return maximise(objective, space, raw, problems, stopping, inverses, rivals=(given,))
        raw = _em_start(objective, start, given, problems)
        return em.maximise(objective, space, raw, problems, stopping)

    if not method._robust:
        return search(whole, start.raw, None)
    screened = screen(whole, method, space, start.raw, problems)
    screened, classical, widened = fallback.check(whole, method, space, start.raw, screened)
    objective = whole.given(screened.kept)
    optimum = search(objective, revived(screened.raw, space), screened.inverse_hessians)

    raw, status = optimum.raw.copy(), optimum.status.copy()
    robust = np.setdiff1d(problems, classical)
    raw[robust] = parameters.rescaled(raw[robust], 1 / method._kept_variance(y.shape[2]))
    raw[widened], status[widened] = screened.raw[widened], FELL_BACK
    status[classical[status[classical] != OVERFLOW]] = FELL_BACK
    return optimum._replace(raw=raw, status=status)


def _width(parameters: FreeParameters, m: int, options: FitOptions) -> int:
    """The doubles of a step's estimates that the algorithm needs."""
    n = parameters.model.n_states
    needs_moments = parameters.size > n + m or parameters.start.keys() - set(COVARIANCES)
    return (n + m) * (1 + n if options.algorithm == "em" and needs_moments else 1)


def _parts(shape: tuple[int, ...], parameters: FreeParameters, options: FitOptions) -> list[slice]:
    """The series that are fitted together, whatever the number of threads."""
    (B, T, m), n = shape, parameters.model.n_states
    if options.pooled:
        return [slice(0, B)]
    count = -(-B // max(16, _CHUNK // (T * _width(parameters, m, options) + 8 * n * n)))
    size = -(-B // (16 * count)) * 16
    return [slice(first, min(first + size, B)) for first in range(0, B, size)]


def solve_all(
    parameters: FreeParameters, data: Data, options: FitOptions, progress: bool
) -> list[Optimum]:
    """If there are enough parts, each thread takes whole ones, and so shares NumPy's work too."""
    (_, T, m), n = data.values.shape, parameters.model.n_states
    parts = _parts(data.values.shape, parameters, options)
    value_bytes = 130 if options.method._robust else 40  # as measured
    step_bytes = value_bytes * m + 24 * _width(parameters, m, options)
    advice = "Fit fewer series or steps at a time."
    threads = threads_that_fit(options.threads, parts[0].stop * T * step_bytes, 0, advice)
    for rows in parts:
        if np.isinf(data.values[rows]).any():
            refuse_infinite(data, rows.start)
    done = np.zeros(len(parts))

    def solve_parts(first: int, end: int, _control: Any) -> list[Optimum]:
        return [solve_part(i) for i in range(first, end)]

    def solve_part(i: int) -> Optimum:
        def report(remaining: int) -> None:
            done[i] = 1 - remaining / (1 if options.pooled else len(y))
            show_progress("fitting", done.mean())

        part, y = parameters.for_series(parts[i]), data.values[parts[i]]
        with np.errstate(all="ignore"):  # A trial may overflow; it then counts as no gain.
            return solve(part, y, options, report if progress else None)

    if not 1 < threads <= len(parts):
        solved = solve_parts(0, len(parts), None)
    else:
        found = run_chunks(solve_parts, len(parts), grain=1, seconds=1, threads=threads, states=n)
        solved = [each for some in found for each in some]
    if progress:
        show_progress("fitting", 1, last=True)
    return solved
