"""The escort: Mixture, run beside a method that a bad start or a lasting change could ruin.

See _kernels/rules/mixture/escort.pxi.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.plan import Arrays, Plan, Rule
from ..._engine.run import run
from ..._inputs.data import Data
from ..._model.system import System
from . import hindsight, rule, tuning

PATIENCE = 5
_RESCUED = "state.rescued"  # 1 + the last step at which the start needed the escort


def escorted(own: Rule, system: System, recover: int | None) -> Rule:
    """The rule with an escort, if the prior is diffuse or very wide, or it is to recover."""
    vague = system.vagueness >= tuning.TABLE["vague"].value
    if recover is None and not vague.any():
        return own
    escort = rule.make(system, recover or PATIENCE, seasonal=False)
    settings = own.settings | escort.settings | {"recover": recover or 0}
    left = {"escort_left": vague.reshape(-1, 1, 1) * float(settings["escort_steps"])}
    arrays = own.arrays | escort.arrays | left
    return replace(own, settings=settings, arrays=arrays, escort="mixture.escort")


def wild_starts(plan: Plan, y: np.ndarray, rescued: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series whose start a wild value spoiled, and for those, (T, m) flags of such values."""
    rows = np.flatnonzero(rescued)
    if not len(rows):
        return rows, np.zeros((0, *y.shape[1:]), bool)
    until, wild = rescued.reshape(-1, 1, 1)[rows], np.zeros((len(rows), *y.shape[1:]), bool)
    ends = until + plan.settings["escort_steps"]
    steps = np.arange(min(int(ends.max()), y.shape[1]))[:, None]
    early = np.where(steps < ends, y[rows, : len(steps)], np.nan)
    alone = plan.rows(rows).with_rule(Rule("mixture.mixture")).changed(smoothing=False)
    wild[:, : len(steps)] = hindsight.verdicts(alone, early)[1].rejected & (steps < until)
    spoiled = wild.any((1, 2))
    return rows[spoiled], wild[spoiled]


def cuts_at(plan: Plan, change: np.ndarray) -> np.ndarray:
    """(B, T, n): where the rule has recovered, the states that a jump goes into start afresh."""
    return change & plan.system.jumps.any((0, 1))


def run_mended(
    plan: Plan, data: Data, fields: Collection[str], mended: Collection[str], **options: Any
) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """Like the engine's `run`, but the `mended` fields know what the escort did.

    They come from a start without its wild values, and a smoother does not reach back across a
    recovery. Also returns `wild_starts`.
    """
    y, cut = data.values, plan.modes["smoothing"] and plan.settings.get("recover")
    if plan.rule.escort is None or not y.size:
        return run(plan, data, fields, **options), *wild_starts(plan, y, np.zeros(0))
    found = run(plan, data, {*fields, _RESCUED, *["change"] * bool(cut)}, **options)
    rows, wild = wild_starts(plan, y, found.pop(_RESCUED))
    again = np.union1d(rows, np.flatnonzero(found["change"].any(1))) if cut else rows
    if len(again):
        screened, plan = np.array(y[again], float), plan.rows(again)
        screened[np.searchsorted(again, rows)] = np.where(wild, np.nan, y[rows])
        if cut:
            plan = plan.with_cuts(cuts_at(plan, found["change"][again]))
        better = run(plan, Data(screened, True, False), mended, threads=options.get("threads"))
        for name in mended:
            found[name][again] = better[name]
    return found, rows, wild
