"""Checks a robust fit against the classical one, which stands in where it is not to be trusted."""

from typing import NamedTuple

import numpy as np

from .._engine.run import run
from .._inputs.checks import among, warn_of_data
from .._inputs.data import Data
from .._methods import Method
from .likelihood import Likelihood
from .screening import rough_rule
from .search import Progress, collapsed, maximise
from .start import Start, changes

# One fit beats another by this many standard errors, held within these shares of its error.
_SURENESS, _LEAST_LEAD, _MOST_LEAD = 2, 0.03, 0.12


class Fallen(NamedTuple):
    classical: np.ndarray  # the problems that take the classical fit
    widened: np.ndarray  # those that keep the robust one, but with all the values as its noise


def _errors(whole: Likelihood, method: Method, raw: np.ndarray, problems: np.ndarray) -> np.ndarray:
    """The sizes of the method's one-step errors; NaN where there is none to be had."""
    series = whole.series(problems)
    plan = whole.plan(whole.parameters.arrays(raw, series), series)
    plan = plan.with_rule(rough_rule(method, whole).rows(series))
    data = Data(whole.y[series], True, False)
    plan = plan.changed(method._lessons(plan, data, whole.threads))
    found = run(plan, data, ("predicted_signal", "freedom"), threads=whole.threads)
    errors = np.where(found["freedom"] > 0, np.abs(data.values - found["predicted_signal"]), np.nan)
    if whole.system.stand_in is not None:  # With slow waves, early predictions say little.
        count = np.cumsum(~np.isnan(errors), 1)
        errors[2 * count <= count[:, -1:]] = np.nan
    return errors[:, whole.burn :]


def _clearly_less(whole: Likelihood, errors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each problem. Each sensor counts alike, whatever its units."""
    unit = np.nansum(errors + 0 * others, 1, keepdims=True) * errors.shape[2]
    excess = np.nan_to_num((others - errors) / unit, posinf=1)
    lead, spread = (whole.total(part.sum((1, 2))) for part in (excess, excess**2))
    series = whole.total(np.ones(len(unit)))
    return lead > np.clip(_SURENESS * spread**0.5, _LEAST_LEAD * series, _MOST_LEAD * series)


def _widened(whole: Likelihood, raw: np.ndarray, y: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """With all that these sensors change from step to step as their noise, if that is free."""
    raw, squares = raw.copy(), changes(y) ** 2
    variances = whole.total(np.nansum(squares, 1)) / whole.total(2 * (squares >= 0).sum(1))
    for block in whole.parameters.blocks:
        if block.name == "observation_cov" and block.kind == "variances":
            wide = np.sqrt(variances[:, block.rows])
            raw[:, block.span] = np.where(sensors[:, block.rows], wide, raw[:, block.span])
    return raw


def guard(
    likelihood: Likelihood,
    y: np.ndarray,
    method: Method,
    start: Start,
    counts: np.ndarray,
    rough: np.ndarray,
    active: np.ndarray,
) -> Fallen:
    """`rough` gets the fallen problems' new numbers, and `likelihood` their values again."""
    rejected = np.isnan(likelihood.y) & ~np.isnan(y)
    odd = rejected.sum((1, 2))
    if likelihood.cuts is not None:
        odd += likelihood.cuts.any(2).sum(1)
    odd = likelihood.total(odd)
    problems = active[odd[active] > 0]
    if not len(problems):
        return Fallen(problems, problems)
    # Values that only repeat the last are no evidence that the others are wild.
    fresh = changes(y) > 0
    failed = odd > method._plausible_share() * likelihood.total(fresh.sum((1, 2)))
    failed |= collapsed(rough, start.unit, likelihood.parameters.deviations)
    # Among several sensors, one fails if it has lost most of its changes.
    left, lost = (
        likelihood.total(a.sum(1)) for a in (changes(likelihood.y) > 0, rejected[:, 1:] & fresh)
    )
    sensors = (failed[:, None] | (2 * left < lost))[problems]
    failed = sensors.any(1)

    whole, raw = Likelihood(likelihood.parameters, y, *likelihood.options), rough[problems]
    widened = _widened(whole, raw, y[whole.series(problems)], sensors) if failed.any() else raw
    can_widen = failed & (widened != raw).any(1)
    raw = np.where(failed[:, None], widened, raw)
    classical = Progress(start.raw, problems, 40)
    maximise(whole, start, None, counts, classical, 1e-3)
    ours, theirs = (_errors(whole, method, a, problems) for a in (raw, classical.raw[problems]))
    kept = can_widen & _clearly_less(whole, ours, theirs)
    fallen = problems[(failed & ~kept) | _clearly_less(whole, theirs, ours)]
    if len(fallen):
        series = likelihood.series(fallen)
        likelihood.y[series] = y[series]
        if likelihood.cuts is not None:
            likelihood.cuts[series] = False
    rough[fallen], rough[problems[kept]] = classical.raw[fallen], raw[kept]
    return Fallen(fallen, problems[kept])


def warn(fallen: np.ndarray) -> None:
    if fallen.any():
        warn_of_data(
            f"The robust fit rejected an implausible share of the values, left no noise, or "
            f"predicted worse than the classical fit{among(fallen)}, so all the values were used "
            "(status 'fell back'). Look for runs of zeros, a frozen sensor, or a pattern the model "
            "lacks."
        )
