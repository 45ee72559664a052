"""Checks a robust fit against the classical one, which stands in where it is not to be trusted."""

from typing import NamedTuple

import numpy as np

from .._engine.run import run
from .._inputs.checks import among, warn_of_data
from .._inputs.data import Data
from .._methods import Method
from .likelihood import Kept, Likelihood
from .screening import ROUGH, Screened, rough_rule
from .search import Space, maximise
from .start import changes

# One fit beats another by this many standard errors, held within these shares of its error.
_SURENESS, _LEAST_LEAD, _MOST_LEAD = 2, 0.03, 0.12
_VAGUE = 1e3  # a prediction's variance over the least, from which its error is not counted


class Checked(NamedTuple):
    screened: Screened  # with the new numbers of the problems below
    classical: np.ndarray  # the problems that take the classical fit, and so keep all their values
    widened: np.ndarray  # those that keep the robust one, but with all the values as its noise


def _errors(whole: Likelihood, method: Method, raw: np.ndarray, problems: np.ndarray) -> np.ndarray:
    """The sizes of the method's one-step errors; NaN where there is none to be had."""
    series = whole.series(problems)
    plan = whole.plan_at(raw, series).with_rule(rough_rule(method, whole).rows(series))
    data = Data(whole.y[series], True, False)
    plan = plan.changed(method._lessons(plan, data, whole.threads))
    fields = ("predicted_signal", "freedom", "innovation_cov")
    found = run(plan, data, fields, threads=whole.threads)
    errors = np.where(found["freedom"] > 0, np.abs(data.values - found["predicted_signal"]), np.nan)
    # While the start is all but unknown, as it long is with slow waves, predictions say little.
    variances = found["innovation_cov"][..., :: whole.system.m + 1]
    errors[variances > _VAGUE * variances.min(1, keepdims=True)] = np.nan
    return errors[:, whole.burn :]


def _clearly_less(whole: Likelihood, errors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each problem. Each sensor counts alike, whatever its units."""
    compared = np.where(np.isfinite(others), errors, np.nan)
    unit = np.nansum(compared, 1, keepdims=True) * errors.shape[2]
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


def _failed_sensors(
    whole: Likelihood, method: Method, space: Space, screened: Screened, verdicts: np.ndarray
) -> np.ndarray:
    """(K, m): those of which too much was rejected, or no noise is left."""
    # Values that only repeat the last are no evidence that the others are wild.
    fresh, kept = changes(whole.y) > 0, screened.kept.y
    failed = verdicts > method._plausible_share() * whole.total(fresh.sum((1, 2)))
    failed |= space.collapsed(screened.raw, slice(None))
    # Among several sensors, one fails if it has lost most of its changes.
    left = whole.total((changes(kept) > 0).sum(1))
    lost = whole.total((np.isnan(kept[:, 1:]) & fresh).sum(1))
    return failed[:, None] | (2 * left < lost)


def _restored(whole: Likelihood, kept: Kept, problems: np.ndarray) -> Kept:
    """`kept`, without the verdicts on these problems."""
    if not len(problems):
        return kept
    restored = np.zeros((len(kept.y), 1, 1), bool)
    restored[whole.series(problems)] = True
    cuts = None if kept.cuts is None else kept.cuts & ~restored
    return Kept(np.where(restored, whole.y, kept.y), cuts)


def _verdict_counts(whole: Likelihood, kept: Kept) -> np.ndarray:
    """For each problem: the values that were rejected, and the steps with a jump."""
    counts = (np.isnan(kept.y) & ~np.isnan(whole.y)).sum((1, 2))
    if kept.cuts is not None:
        counts += kept.cuts.any(2).sum(1)
    return whole.total(counts)


def check(
    whole: Likelihood, method: Method, space: Space, start: np.ndarray, screened: Screened
) -> Checked:
    """Compare each fit that left something out with the classical one, searched from `start`."""
    verdicts = _verdict_counts(whole, screened.kept)
    problems = np.flatnonzero(verdicts)
    if not len(problems):
        return Checked(screened, problems, problems)

    sensors = _failed_sensors(whole, method, space, screened, verdicts)[problems]
    failed = sensors.any(1)
    robust = rough = screened.raw[problems]
    if failed.any():
        robust = _widened(whole, rough, whole.y[whole.series(problems)], sensors)
    classical = maximise(whole, space, start, problems, ROUGH).raw[problems]

    robust_errors = _errors(whole, method, robust, problems)
    classical_errors = _errors(whole, method, classical, problems)
    robust_wins = _clearly_less(whole, robust_errors, classical_errors)
    classical_wins = _clearly_less(whole, classical_errors, robust_errors)
    takes_widened = failed & (robust != rough).any(1) & robust_wins
    takes_classical = (failed & ~takes_widened) | classical_wins

    raw = screened.raw.copy()
    raw[problems[takes_classical]] = classical[takes_classical]
    raw[problems[takes_widened]] = robust[takes_widened]
    kept = _restored(whole, screened.kept, problems[takes_classical])
    return Checked(
        screened._replace(kept=kept, raw=raw), problems[takes_classical], problems[takes_widened]
    )


def warn(fallen: np.ndarray) -> None:
    if fallen.any():
        warn_of_data(
            f"The robust fit rejected an implausible share of the values, left no noise, or "
            f"predicted worse than the classical fit{among(fallen)}, so all the values were used "
            "(status 'fell back'). Look for runs of zeros, a frozen sensor, or a pattern the model "
            "lacks."
        )
