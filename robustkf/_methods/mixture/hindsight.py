"""Mixture's smoother: the filter's verdicts, revised with what came later.

The filter says which values it trusted and where its shadow took over. A Gaussian smoother then
runs with *cuts* (states that start afresh) where those changes began, and with *extra* variance
on each value. The extra variances are renewed from leave-one-out residuals until no verdict
is clearly reversed.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..._engine import builds
from ..._engine.fields import FIELDS, PUBLIC
from ..._engine.outputs import allocated
from ..._engine.plan import Arrays, Plan
from ..._engine.run import NumericalError, run
from ..._engine.threads import run_blocks
from ..._engine.verdicts import Verdicts
from ..._inputs.data import Data

ESTIMATES = frozenset(name for name, field in PUBLIC.items() if field.estimate)
_ROUNDS = 24
_GROSS = 25  # a squared residual that no sound value has


class Judged(NamedTuple):
    trust: np.ndarray
    extra: np.ndarray
    distance: np.ndarray  # the squared leave-one-out residual, in standard deviations


def _spans(series: np.ndarray, first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of all steps from `first` to `end` in these series."""
    lengths = end - first
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.repeat(series, lengths), np.repeat(first, lengths) + within


def _repaired(plan: Plan, y: np.ndarray, found: Arrays) -> Verdicts:
    """Move each of the shadow's takeovers back to where the change began."""
    trust = found["trust"].copy()
    b, t = np.nonzero(found["restart"][..., 0])
    if not len(b):
        return Verdicts.outright(trust)
    started, began = (t + 1 - np.abs(found["restart"][b, t].T)).astype(int)
    trust[_spans(b, started, t + 1)] = np.repeat(trust[b, t], t + 1 - started, axis=0)
    # A state that decays would have to be absurdly large where the first values stay rejected.
    kept = np.abs(plan.arrays["transition"][..., :: plan.system.n + 1]).mean((0, 1))
    began = np.where(((found["restarted"][b, t] > 0) & (kept > 0.95)).any(1), began, started)
    # A change that soon ended where it began was a run of outliers, if they are that common.
    back = np.flatnonzero(found["restart"][b, t, 0] < 0)
    rate = (found["trust"][b[back]] < 0.5).mean((1, 2))
    back = back[y.shape[1] * rate ** (t[back] - started[back - 1]) > 1e-5]
    trust[_spans(b[back], started[back - 1], t[back])] = 0
    b, t, began = (np.delete(a, np.r_[back - 1, back]) for a in (b, t, began))
    # What a young filter had trusted is too little to make a regime of: it was a bad start.
    sound = ((found["trust"] >= 0.5) & ~np.isnan(y)).any(2)
    earlier = sound.cumsum(1)[b, began] - sound[b, began]
    young = earlier < plan.system.n + plan.settings["patience"] - 1
    trust[_spans(b[young], 0 * began[young], began[young])] = 0
    cuts = np.zeros(found["restarted"].shape, bool)
    np.logical_or.at(cuts, (b, np.where(young, 0, began)), found["restarted"][b, t] > 0)
    trust[np.isnan(y)] = 1
    return Verdicts.outright(trust, cuts)


def _worst_nearby(score: np.ndarray, reach: int) -> np.ndarray:
    """A bad value makes its neighbours look bad too: pick only those that stand out."""
    peak = score.max(2)
    nearby = np.maximum(peak, 0.1 * peak.max(1, keepdims=True))
    for shift in range(1, min(reach, score.shape[1] - 1) + 1):
        np.maximum(nearby[:, shift:], peak[:, :-shift], out=nearby[:, shift:])
        np.maximum(nearby[:, :-shift], peak[:, shift:], out=nearby[:, :-shift])
    return score >= nearby[..., None]


def judged(plan: Plan, y: np.ndarray, trust: np.ndarray, smoothed: Arrays) -> Judged:
    """Each value against all the others, from the signal that `plan` smoothed."""
    (_, T, m), found = y.shape, Judged(*np.empty((3, *y.shape)))
    rate = np.clip((T - trust.sum(1, keepdims=True) + 0.6) / (T + 20), 0.002, 0.3)
    noise = plan.arrays["observation_cov"][..., :: m + 1]
    inputs = {"y": y, "trust": trust, "noise": noise, "rate": rate, **smoothed}
    inputs |= {"extra": plan.arrays["extra"], "m": m, "largest": plan.settings["largest"]}
    kernel = builds.build_for(len(y))["mixture.judge"]
    builds.core.run(kernel, inputs, found._asdict(), 0, len(y), None)
    return found


def _revise(plan: Plan, y: np.ndarray, trust: np.ndarray, pardon: bool) -> tuple[Any, Any, Any]:
    """One round: the new trust and extra variance, and which series need another."""
    smoothing, extra = plan.changed(smoothing=True), plan.arrays["extra"]
    found = run(smoothing, Data(y, True, False), ("signal", "signal_var"), threads=1)
    revised, more, score = judged(plan, y, trust, found)
    # Only a clear reversal moves the neighbours enough to call for another round.
    wrong = (score > _GROSS) & (extra < np.inf)
    changed = wrong.any((1, 2))
    rows = np.flatnonzero(changed)
    accused = (trust[rows] >= 0.5) & (revised[rows] < 0.5)
    held = accused & ~_worst_nearby(score[rows] * accused, max(3, plan.system.n))
    revised[rows] = np.where(held, trust[rows], revised[rows])
    more[rows] = np.where(held, extra[rows], more[rows])
    if pardon:
        changed |= ((trust < 0.01) & (revised >= 0.5)).any((1, 2))
    return revised, more, changed


def _settled(plan: Plan, start: Verdicts, y: np.ndarray) -> Verdicts:
    plan, trust = start.applied(plan), start.trust
    active = np.arange(len(y))
    for done in range(_ROUNDS):
        if not len(active):
            break
        # A late pardon calls for no further round, or two verdicts could chase each other.
        rows = active if done else slice(None)
        trust[rows], plan.arrays["extra"][rows], changed = _revise(
            plan.rows(rows), y[rows], trust[rows], done < _ROUNDS // 2
        )
        active = active[changed]
    return start


def _filtered(plan: Plan, y: np.ndarray, out: Arrays) -> tuple[Plan, Arrays]:
    """Run the filter, filling `out` too. With `adapt`, the plan comes back with what it learnt."""
    adapts = plan.adapter is not None
    fields = {"trust", "restart", "restarted", *["observation_var"] * adapts, *out}
    found = run(plan, Data(y, True, False), fields, out=out, threads=1)
    return plan.changed({"observation_cov": found["observation_var"]}) if adapts else plan, found


def verdicts(plan: Plan, y: np.ndarray, out: Arrays | None = None) -> tuple[Plan, Verdicts]:
    """The Gaussian plan that obeys the verdicts, and those. The filter fills `out`."""
    plan, found = _filtered(plan, y, out or {})
    settled = _settled(plan, _repaired(plan, y, found), y)
    return settled.applied(plan), settled


def _lagged(plan: Plan, y: np.ndarray, lag: int, out: Arrays, forward: Arrays) -> np.ndarray:
    """Fill `out` using no value more than `lag` steps on; return the trust.

    A change is moved back to its beginning only for the steps that see the shadow take over.
    """
    plan, found = _filtered(plan, y, forward)
    repaired, data, T = _repaired(plan, y, found), Data(y, True, False), y.shape[1]
    run(repaired.applied(plan).changed(smoothing=True, lag=lag), data, out, out=out, threads=1)
    b, t = np.nonzero(found["restart"][..., 0])
    if repaired.cuts is None:
        return repaired.trust
    first = t + 1 - found["restart"][b, t, 1].astype(int)
    first[repaired.cuts[b, 0].any(1) & (np.diff(b, prepend=-1) > 0)] = 0
    unaware = _spans(b, (first - lag).clip(0, T), (t - lag).clip(0, T))
    literal = Verdicts.outright(found["trust"], found["restarted"] > 0).applied(plan)
    others = run(literal.changed(smoothing=True, lag=lag), data, out, threads=1)
    for name in out:
        out[name][unaware] = others[name][unaware]
    repaired.trust[unaware] = found["trust"][unaware]
    return repaired.trust


def smooth(
    plan: Plan,
    data: Data,
    fields: Collection[str],
    lag: int | None,
    *,
    out: Arrays | None = None,
    threads: int | None = None,
    progress: str | None = None,
) -> Arrays:
    """Like the engine's `run` for a smoother."""
    (B, T, _), revised = data.values.shape, ESTIMATES | {"weight", "outlier"}
    if not B * T:
        return run(plan, data, fields, out=out, threads=threads, progress=progress)
    result = allocated(FIELDS, plan.system.sizes, {name: B for name in fields}, T, out or {})

    def work(rows: slice) -> None:
        y, part = data.values[rows], plan.rows(rows)
        room = {name: result[name][rows] for name in ESTIMATES.intersection(fields)}
        forward = {name: result[name][rows] for name in fields if name not in revised}
        if lag is None:
            part, (trust, *_) = verdicts(part, y, forward)
            run(part.changed(smoothing=True), Data(y, True, False), room, out=room, threads=1)
        else:
            trust = _lagged(part, y, lag, room, forward)
        if "outlier" in fields:
            result["outlier"][rows] = (trust < 0.5).any(2, keepdims=True)
        if "weight" in fields:
            seen = np.maximum((~np.isnan(y)).sum(2, keepdims=True), 1)
            result["weight"][rows] = 1 - (1 - trust).sum(2, keepdims=True) / seen

    try:
        run_blocks(work, data.values.shape, plan.system.n, threads, progress)
    except (ValueError, NumericalError) as error:
        failure = error
    else:
        return result
    run(plan, data, (), threads=threads)  # The same error, with the series' true number.
    raise failure
