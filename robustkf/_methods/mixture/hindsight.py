"""Mixture's smoother: the filter's verdicts, revised with what came later.

The filter says which values it trusted, and where it turned to a jump or back from one. A Gaussian
smoother then runs with *cuts* (states that start afresh) where the lasting jumps began, and with
*extra* variance on each value. The extra variances are renewed from leave-one-out residuals until
no verdict is clearly reversed.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..._engine import builds
from ..._engine.fields import FIELDS, PUBLIC
from ..._engine.outputs import allocated, require_room
from ..._engine.plan import Arrays, Plan
from ..._engine.run import NumericalError, run
from ..._engine.threads import run_blocks
from ..._engine.verdicts import Verdicts
from ..._inputs.data import Data
from . import tangents

ESTIMATES = frozenset(name for name, field in PUBLIC.items() if field.estimate)
_REVISED = ESTIMATES | {"weight", "outlier", "change"}


class RevisedVerdicts(NamedTuple):
    trust: np.ndarray
    extra: np.ndarray
    distance: np.ndarray  # the squared leave-one-out residual, in standard deviations
    scale: np.ndarray
    reversals: np.ndarray  # (B, 1, 2): how many values were clearly condemned, and pardoned


def _nonzero(rare: np.ndarray) -> tuple[np.ndarray, ...]:
    """np.nonzero, but quick on an array that is mostly zeros."""
    return np.unravel_index(np.flatnonzero(rare != 0), rare.shape)


def _turns(found: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The series and the steps."""
    b, t, item = _nonzero(found["turn"])
    return b[item == 0], t[item == 0]


def _spans(series: np.ndarray, first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of all steps from `first` to `end` in these series."""
    lengths = end - first
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.repeat(series, lengths), np.repeat(first, lengths) + within


def _retracted(found: Arrays, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The untested values that the filter gave up: series, step of giving up, step and sensor."""
    if "retracted" not in found:
        return tuple(np.zeros((4, 0), int))
    b, t, place = _nonzero(found["retracted"])
    return b, t, *np.divmod(found["retracted"][b, t, place].astype(int) - 1, shape[2])


def _repaired(plan: Plan, y: np.ndarray, found: Arrays) -> Verdicts:
    """Move each lasting jump back to where it began, and undo the others."""
    trust, patience = found["trust"].copy(), plan.settings["patience"]
    b, _, step, sensor = _retracted(found, y.shape)
    trust[b, step, sensor] = 0
    b, t = _turns(found)
    if not len(b):
        return Verdicts.outright(trust)._replace(scale=found["scale"])
    first, whole = found["turn"][b, t].T.astype(int)
    started, began = t + 1 - first, t + 1 - whole
    out, back = np.flatnonzero(first > 0), np.flatnonzero(first < 0)
    trust[_spans(b[out], started[out], t[out] + 1)] = np.repeat(trust[b, t][out], first[out], 0)
    # A state that decays would have to be absurdly large where the first values stay rejected.
    lasting = np.abs(plan.arrays["transition"][..., :: plan.system.n + 1]).mean((0, 1)) > 0.95
    began = np.where(first < 0, t, np.where(found["turned"][b, t] @ lasting, began, started))
    # A change that ended where it began was a run of outliers, if it was short or they are common.
    rate, length = (found["trust"][b[back]] < 0.5).mean((1, 2)), -first[back]
    back = back[(length < patience) | (y.shape[1] * rate**length > plan.settings["chance"])]
    trust[_spans(b[back], started[back - 1], t[back])] = 0
    b, t, began = (np.delete(a, np.r_[back - 1, back]) for a in (b, t, began))
    # What a young filter had trusted is too little to make a regime of: it was a bad start.
    rows, row = np.unique(b, return_inverse=True)
    sound = ((found["trust"][rows] >= 0.5) & ~np.isnan(y[rows])).any(2)
    young = sound.cumsum(1)[row, began] - sound[row, began] < plan.system.n + patience - 1
    trust[_spans(b[young], 0 * began[young], began[young])] = 0
    cuts = np.zeros(found["turned"].shape, bool)
    np.logical_or.at(cuts, (b, np.where(young, 0, began)), found["turned"][b, t])
    trust[np.isnan(y)] = 1
    return Verdicts.outright(trust, cuts)._replace(scale=found["scale"])


def _worst_nearby(score: np.ndarray, reach: int) -> np.ndarray:
    """A bad value makes its neighbours look bad too: pick only those that stand out."""
    peak = score.max(2)
    nearby = np.maximum(peak, 0.1 * peak.max(1, keepdims=True))
    for shift in range(1, min(reach, score.shape[1] - 1) + 1):
        np.maximum(nearby[:, shift:], peak[:, :-shift], out=nearby[:, shift:])
        np.maximum(nearby[:, :-shift], peak[:, shift:], out=nearby[:, :-shift])
    return score >= (1 - 1e-6) * nearby[..., None]  # Rounding must not break a tie.


def _judged(
    plan: Plan, y: np.ndarray, trust: np.ndarray, scale: Any, smoothed: Arrays
) -> RevisedVerdicts:
    """Each value against all the others, from the signal that `plan` smoothed, which is used up."""
    (B, T, m), settings = y.shape, plan.settings
    fresh = (np.empty(shape) for shape in ((B, T, m), (B, T, 1), (B, 1, 2)))
    reused = smoothed["signal"], smoothed["signal_var"]  # They are in the cache.
    found = RevisedVerdicts(*reused, *fresh)
    prior, missing = 1 / settings["rate_speed"], np.isnan(y)
    rate = T - trust.sum(1, keepdims=True) + prior * settings["first_rate"]
    rate /= T - (missing.sum(1, keepdims=True) if missing.any() else 0) + prior
    noise = plan.arrays["observation_cov"][..., :: m + 1]
    inputs = {"y": y, "trust": trust, "scale": scale, "noise": noise, "rate": rate, **smoothed}
    inputs |= settings | {"extra": plan.arrays["extra"]}
    builds.core.run(builds.build_for(B)["mixture.judge"], inputs, found._asdict(), 0, B, None)
    return found


def _revise(
    plan: Plan, y: np.ndarray, trust: np.ndarray, scale: np.ndarray, pardon: bool
) -> tuple[RevisedVerdicts, np.ndarray]:
    """One round: the new verdicts, and which series need another."""
    smoothing, extra = plan.changed(smoothing=True, single=True, judged=True), plan.arrays["extra"]
    fields = ["signal", "signal_var"]
    if not plan.system.linear:  # A value is left out of the model that it was put into.
        smoothing, fields = smoothing.changed(affine_signal=True), [*fields, "noise"]
    signal = run(smoothing, Data(y, True, False), fields, threads=1)
    new = _judged(plan, y, trust, scale, signal)
    # Only a clear reversal moves the neighbours enough to call for another round.
    condemned, pardoned = new.reversals[:, 0].T > 0
    if len(rows := np.flatnonzero(condemned)):
        accused = (trust[rows] >= 0.5) & (new.trust[rows] < 0.5)
        held = accused & ~_worst_nearby(new.distance[rows] * accused, max(3, plan.system.n))
        new.trust[rows] = np.where(held, trust[rows], new.trust[rows])
        new.extra[rows] = np.where(held, extra[rows], new.extra[rows])
    return new, condemned | (pardoned & pardon)


def _settled(plan: Plan, start: Verdicts, y: np.ndarray) -> Verdicts:
    assert start.scale is not None
    new, changed = _revise(start.applied(plan), y, start.trust, start.scale, True)
    found = Verdicts(new.trust, new.extra, start.cuts, new.scale)
    plan, scale, rows = found.applied(plan), new.scale, np.flatnonzero(changed)
    rounds = int(plan.settings["rounds"])
    for done in range(1, rounds):
        if not len(rows):
            break
        # A late pardon calls for no further round, or two verdicts could chase each other.
        pardon = done < rounds // 2
        new, changed = _revise(
            plan.rows(rows), y[rows], found.trust[rows], start.scale[rows], pardon
        )
        found.trust[rows], found.extra[rows], scale[rows] = new.trust, new.extra, new.scale
        rows = rows[changed]
    return found


def _filtered(plan: Plan, y: np.ndarray, out: Arrays) -> tuple[Plan, Arrays]:
    """Run the filter, filling `out` too. With `adapt`, the plan comes back with what it learnt."""
    adapts, wide = plan.adapter is not None, plan.arrays["prior.wide"].any()
    fields = {"trust", "turn", "turned", "scale", *out}
    fields |= {*["observation_var"] * adapts, *["retracted"] * bool(wide)}
    fields |= {*tangents.fields_needed(plan)}
    found = run(plan, Data(y, True, False), fields, out=out, threads=1)
    if adapts:
        plan = plan.changed({"observation_cov": found["observation_var"]}).tuned(learn=False)
    return plan, found


def verdicts(plan: Plan, y: np.ndarray, out: Arrays | None = None) -> tuple[Plan, Verdicts]:
    """The Gaussian plan that obeys the verdicts, and those. The filter fills `out`."""
    plan, found = _filtered(plan, y, out or {})
    repaired = _repaired(plan, y, found)
    plan = tangents.along_smoother(plan, y, found, repaired)
    settled = _settled(plan, repaired, y)
    return settled.applied(plan), settled


def _lagged(plan: Plan, y: np.ndarray, lag: int, out: Arrays, forward: Arrays) -> Verdicts:
    """Fill `out` using no value more than `lag` steps on.

    A verdict is revised only for the steps that see the filter revise it.
    """
    plan, found = _filtered(plan, y, forward)
    repaired, data, T = _repaired(plan, y, found), Data(y, True, False), y.shape[1]
    aware = repaired.applied(tangents.along_filter(plan, found, repaired.cuts))
    run(aware.changed(smoothing=True, lag=lag), data, out, out=out, threads=1)
    cuts, (b, t) = found["turned"].copy(), _turns(found)
    first = t + 1 - found["turn"][b, t, 1].astype(int)
    if repaired.cuts is not None:
        first[repaired.cuts[b, 0].any(1) & (np.diff(b, prepend=-1) > 0)] = 0
    series, given_up, step, _ = _retracted(found, y.shape)
    cuts[series, given_up] = True
    b, t, first = np.r_[b, series], np.r_[t, given_up], np.r_[first, step]
    if not len(b):
        return repaired
    unaware = _spans(b, (first - lag).clip(0, T), (t - lag).clip(0, T))
    literal = Verdicts.outright(found["trust"], cuts).applied(tangents.along_filter(plan, found))
    others = run(literal.changed(smoothing=True, lag=lag), data, out, threads=1)
    for name in out:
        out[name][unaware] = others[name][unaware]
    repaired.trust[unaware] = found["trust"][unaware]
    if repaired.cuts is not None:
        repaired.cuts[unaware] = found["turned"][unaware] * (found["turn"][unaware][:, :1] > 0)
    return repaired


def _report(found: Verdicts, y: np.ndarray, result: Arrays) -> None:
    """Put the verdicts into those fields of `result` that show them."""
    if "outlier" in result:
        result["outlier"][...] = found.rejected.any(2, keepdims=True)
    if "weight" in result:
        seen = np.maximum((~np.isnan(y)).sum(2, keepdims=True), 1)
        result["weight"][...] = 1 - (1 - found.trust).sum(2, keepdims=True) / seen
    if "change" in result and found.cuts is not None:
        result["change"][:, 1:] = found.cuts[:, 1:].any(2, keepdims=True)
    for name in result.keys() & ("cov", "signal_var"):
        result[name] *= found.scale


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
    B, T, _ = data.values.shape
    if not B * T:
        return run(plan, data, fields, out=out, threads=threads, progress=progress)
    wanted = FIELDS, plan.system.sizes, {name: B for name in fields}, T, out or {}
    held, result = require_room(*wanted), allocated(*wanted)
    plan = plan if plan.system.linear else plan.numbered(B)

    def work(rows: slice) -> None:
        y, part = data.values[rows], plan.rows(rows)
        own = {name: array[rows] for name, array in result.items()}
        room = {name: own[name] for name in ESTIMATES.intersection(own)}
        forward = {name: own[name] for name in own.keys() - _REVISED}
        if lag is None:
            part, found = verdicts(part, y, forward)
            if room:
                part = part.changed(smoothing=True, single=True)
                run(part, Data(y, True, False), room, out=room, threads=1)
        else:
            found = _lagged(part, y, lag, room, forward)
        _report(found, y, own)

    try:
        run_blocks(work, data.values.shape, plan.system.n, threads, progress, held)
    except (ValueError, NumericalError) as error:
        failure = error
    else:
        return result
    run(plan, data, (), threads=threads)  # The same error, with the series' true number.
    raise failure
