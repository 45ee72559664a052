"""The robust half of a fit: find the values to leave out, and where the state starts afresh."""

from typing import NamedTuple

import numpy as np

from .._engine.plan import Plan, Rule
from .._engine.threads import run_blocks
from .._engine.verdicts import Verdicts
from .._methods import Method
from .likelihood import Kept, Likelihood
from .resolution import resolutions, with_floor
from .search import Space, Stopping, maximise
from .start import medians

ROUGH = Stopping(max_iter=40, tol=1e-3)  # a fit that is good enough to judge the values by
_ROUNDS = 8
_SHRUNK = 3  # rounds before this one judge with the variances that the median innovation implies
_LEAST_SHRINKAGE = 0.01  # the factor on those variances
_MEDIAN_SLACK = 3  # On n values the median is noisy, so it is raised by this share over root n.
_LEAST_LARGEST = 1e-3  # units, which the largest deviation counts as if it is less
_REVIVED = 0.01  # the least deviation that a search starts from, over the largest, both in units


class Screened(NamedTuple):
    kept: Kept
    raw: np.ndarray  # a rough fit to what is kept
    inverse_hessians: np.ndarray | None  # where that search ended


def rough_rule(method: Method, likelihood: Likelihood) -> Rule:
    """The method's rule for any model that the fit may try, or its stand-in."""
    model = likelihood.template
    rule = method._rough_rule(model) or method._rule(model, likelihood.y.shape[1])
    return method._completed(rule, model, for_fit=True)


def _verdicts(method: Method, plan: Plan, y: np.ndarray, threads: int | None) -> Verdicts:
    trust, cuts = np.empty(y.shape), np.zeros((*y.shape[:2], plan.system.n), bool)

    def work(rows: slice) -> None:
        found = method._verdicts(plan.rows(rows), y[rows])
        trust[rows], cuts[rows] = found.trust, False if found.cuts is None else found.cuts

    run_blocks(work, y.shape, plan.system.n, threads)
    return Verdicts.outright(trust, cuts)


def _shrinkage(likelihood: Likelihood, raw: np.ndarray, problems: np.ndarray) -> np.ndarray:
    """The median innovation over its expected size: outliers still in the fit make it small."""
    series = likelihood.series(problems)
    plan = likelihood.plan_at(raw, series)
    found = likelihood.run(plan, series, ("distance", "freedom"))
    k, freedom = np.arange(1, likelihood.system.m + 1), found["freedom"].astype(np.intp)
    chi_square_medians = np.r_[np.nan, k * (1 - 2 / (9 * k)) ** 3]  # Wilson and Hilferty's
    ratio = found["distance"] / chi_square_medians[freedom]
    ratio = medians(ratio.reshape(len(raw), -1))
    slack = 1 + _MEDIAN_SLACK / np.sqrt((freedom > 0).reshape(len(raw), -1).sum(1).clip(1))
    return np.nan_to_num(ratio * slack, nan=1).clip(_LEAST_SHRINKAGE, 1)


def revived(raw: np.ndarray, space: Space) -> np.ndarray:
    """A variance that an earlier round took to 0 must be able to come back."""
    deviations = np.abs(raw / space.unit)[:, space.deviations]
    largest = deviations.max(1, keepdims=True, initial=_LEAST_LARGEST)
    return np.where(space.deviations, np.maximum(np.abs(raw), _REVIVED * largest * space.unit), raw)


def _renewed(whole: Likelihood, kept: Kept, found: Verdicts, series: slice | np.ndarray) -> Kept:
    """`kept`, with these series under new verdicts."""
    y, cuts = np.array(kept.y, float), np.zeros((*kept.y.shape[:2], whole.system.n), bool)
    if kept.cuts is not None:
        cuts[:] = kept.cuts
    y[series], cuts[series] = np.where(found.rejected, np.nan, whole.y[series]), found.cuts
    return Kept(y, cuts if cuts.any() else None)


def _differs(whole: Likelihood, one: Kept, other: Kept, problems: np.ndarray) -> np.ndarray:
    """Whether the verdicts on each of these problems differ."""
    series = whole.series(problems)
    differs = (np.isnan(one.y[series]) != np.isnan(other.y[series])).any((1, 2))
    cuts = [np.zeros((1, 1, 1), bool) if k.cuts is None else k.cuts[series] for k in (one, other)]
    return whole.total(differs | (cuts[0] != cuts[1]).any((1, 2))) > 0


def screen(
    whole: Likelihood, method: Method, space: Space, start: np.ndarray, problems: np.ndarray
) -> Screened:
    """Alternate verdicts and rough fits until they agree.

    A method that must be calibrated for each model judges only the last round; its rough rule
    does the others.
    """
    parameters, rule, resolution = whole.parameters, rough_rule(method, whole), resolutions(whole.y)
    kept = everything = Kept(whole.y, None)
    raw, inverses, active = start, None, problems

    def judged(rule: Rule, raw: np.ndarray, series: slice | np.ndarray) -> Verdicts:
        plan = with_floor(whole.plan_at(raw, series).with_rule(rule), resolution[series])
        return _verdicts(method, plan, whole.y[series], whole.threads)

    for done in range(_ROUNDS):
        if not len(active):
            break
        series, trial = whole.series(active), raw[active]
        if 0 < done < _SHRUNK:
            shrinkage = _shrinkage(whole.given(kept), trial, active)
            trial = parameters.rescaled(trial, shrinkage[:, None])
        earlier = kept
        kept = _renewed(whole, earlier, judged(rule.rows(series), trial, series), series)
        if done == 0:  # Nothing has been fitted yet.
            changed = np.ones(len(active), bool)
        else:
            changed = _differs(whole, kept, earlier, active)
        refitted = active[changed]
        rough = maximise(whole.given(kept), space, revived(raw, space), refitted, ROUGH, inverses)
        raw, inverses = raw.copy(), rough.inverse_hessians
        raw[refitted] = rough.raw[refitted]
        if done < _SHRUNK:  # Verdicts from shrunk variances are not final.
            changed |= _differs(whole, kept, everything, active)
        active = active[changed]
    if method._rough_rule(whole.template) is not None and len(problems):
        series = whole.series(problems)
        model = parameters.for_series(series).fitted(raw[problems], True)
        own = method._completed(method._rule(model, whole.y.shape[1]), model, for_fit=True)
        kept = _renewed(whole, kept, judged(own, raw[problems], series), series)
    return Screened(kept, raw, inverses)
