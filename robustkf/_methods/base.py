"""What every method provides. Nothing outside a method's own class asks which one it is."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._engine.fields import FIELDS
from .._engine.plan import Arrays, Plan, Rule, quantiles
from .._engine.run import run
from .._engine.state import FilterState
from .._engine.verdicts import Verdicts
from .._inputs.checks import real_number, whole_number
from .._inputs.data import Data
from .._inputs.process import imported
from .._model.base import BaseModel
from .mixture import escort

TAIL = 1e-3  # the tail probability below which a fit leaves an innovation out
_VERDICTS = {"weight": 0.0, "outlier": True}  # on a value that was left out


class Method:
    """The base of all methods. A new one must define `_rule`; the rest has defaults."""

    _robust: ClassVar[bool] = True
    _one_sensor: ClassVar[bool] = False
    _needs_linear: ClassVar[str] = ""  # the reason, if it cannot run on a nonlinear model
    _needs_escort: ClassVar[bool] = True  # a wild first value would ruin it
    _overrides_in_core: ClassVar[bool] = True  # its kernel needs no help with alike overrides

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        """The kernel, its parameters and its traits, for data of this length (None: any)."""
        raise TypeError("Method is only a base class. Pass Mixture(), Kalman() or the like.")

    def _completed(self, rule: Rule, model: BaseModel, for_fit: bool = False) -> Rule:
        """One of its rules, as it is run on this model or on any part of it.

        In a fit every method recovers, or all that follows a change would count as outliers.
        """
        rule = rule.centred(model._system.centring)
        if not self._needs_escort:
            return rule
        recover = getattr(self, "recover", None)
        if recover is None and for_fit:
            recover = escort.PATIENCE
        return escort.escorted(rule, model._system, recover)

    def _rough_rule(self, model: BaseModel) -> Rule | None:
        """Where `_rule` depends on the model's numbers: a stand-in for any model of this shape."""
        return None

    def _restored_rule(self, model: BaseModel, stored: Arrays) -> Rule:
        """The rule of a stream whose checkpoint has these arrays: see `Rule.stored`."""
        return self._rule(model, None)

    def _overridden_rule(
        self, rule: Rule, model: BaseModel, alike: bool, state: FilterState | None, steps: int
    ) -> Rule:
        """For the next steps of a stream, in which `model` replaces the one `rule` is for.

        It is `alike` if it keeps that one's structure: see _stream/overriding.py. `state` is None
        before the stream's first step.
        """
        return rule

    def _most_steps(self) -> int | None:
        """The length of its parameters, if they are given step by step."""
        return None

    def _smooth(
        self, plan: Plan, data: Data, fields: Collection[str], lag: int | None, **options: Any
    ) -> Arrays:
        """Like the engine's `run`, with the classical backward pass over the filter's output."""
        # Also if no estimate is kept: a smoother leaves the tape where a filter need not, and the
        # last bits of a field must not depend on what else is kept.
        plan = plan.changed(smoothing=True, lag=lag or 0)
        if lag is not None:
            return run(plan, data, fields, **options)
        revised = [name for name in fields if FIELDS[name].estimate or name in _VERDICTS]
        revised = [k for k in revised if not (plan.has_fixed_cov and FIELDS[k].ignores_values)]
        found, rows, wild = escort.run_mended(plan, data, fields, revised, **options)
        if len(rows):
            left_out = wild.any(2, keepdims=True)
            for name in _VERDICTS.keys() & found.keys():
                found[name][rows] = np.where(left_out, _VERDICTS[name], found[name][rows])
        return found

    def _verdicts(self, plan: Plan, y: np.ndarray) -> Verdicts:
        """What a fit should leave out: the steps at which this filter is most surprised."""
        data, fields = Data(y, True, False), ("distance", "freedom", "change")
        found, rows, wild = escort.run_mended(plan, data, fields, fields, threads=1)
        limits = quantiles(TAIL, plan.system.m)[0, 0][found["freedom"].astype(int)]
        trust = np.repeat(1.0 - (found["distance"] > limits**2), y.shape[2], 2)
        trust[rows] *= ~wild
        trust = np.where(found["change"], 1, trust)
        return Verdicts.outright(trust, escort.cuts_at(plan, found["change"]))

    def _lessons(self, plan: Plan, data: Data, threads: int | None) -> Arrays:
        """What a fitted model should remember of these series, as arguments of `Model`."""
        return {}

    def _plausible_share(self) -> float:
        """The share of values beyond which a fit does not believe that they are outliers."""
        return 1 / 3

    def _kept_variance(self, sensors: int) -> float:
        """The share of a normal variance that is left without what `_verdicts` cuts off."""
        special = imported("scipy.special")
        return float(special.chdtr(sensors + 2, special.chdtri(sensors, TAIL)) / (1 - TAIL))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _number(self, name: str, low: float, high: float, ends: str = "()") -> None:
        self._set(name, real_number(name, getattr(self, name), low, high, ends))


@dataclass(frozen=True)
class Recovering(Method):
    """A method that can lose the track for good, and so offers `recover`."""

    recover: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.recover is not None:
            self._set("recover", whole_number("recover", self.recover, 1, 10**9))
