"""All that the core needs for a run, besides the data and the room for results."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import _builds
from ._methods import ESTIMATORS, RIC, RLS, AdaptiveNoise, Method, Mixture, StudentT
from ._system import COVARIANCE_INPUTS, Shadowing, System, as_table

Arrays = dict[str, np.ndarray]

_SHARED = (*COVARIANCE_INPUTS, "prior_cov")
_GATE = _builds.baseline.RULES.index("Gate")  # From this rule on, covariances follow the data.


class Clipping(NamedTuple):
    """A calibration as the core reads it."""

    arrays: Arrays
    given: bool  # "scale" holds the bounds themselves, not factors on the covariance's own
    key: Hashable = None  # names it in the cache; None if it must not be cached


@lru_cache(64)
def quantiles(alpha: float | None, sensors: int) -> np.ndarray:
    """By degrees of freedom, the z that clean data exceed with probability alpha."""
    if alpha is None:
        return as_table(np.full(sensors + 1, np.inf))
    from scipy.special import chdtri

    return as_table([np.inf, *np.sqrt(chdtri(np.arange(1, sensors + 1), alpha))])


@dataclass(frozen=True)
class Plan:
    system: System
    settings: dict[str, Any]
    arrays: Arrays
    key: Hashable  # names its tape in the cache; None if that must not be cached

    def changed(self, arrays: Arrays | None = None, **settings: Any) -> "Plan":
        arrays = arrays or {}
        key = None if arrays.keys() & _SHARED else self.key
        return Plan(self.system, {**self.settings, **settings}, {**self.arrays, **arrays}, key)

    def rows(self, series: Any) -> "Plan":
        """The plan for some of the series."""
        return self.changed({k: v[series] for k, v in self.arrays.items() if len(v) != 1})

    @property
    def rule(self) -> str:
        return _builds.baseline.RULES[self.settings["rule"]]

    @property
    def shares_cov(self) -> bool:
        """Whether series with the same gaps have the same covariances."""
        s = self.settings
        own = s["rule"] >= _GATE or s["estimator"] or self.arrays.keys() & ("extra", "cuts")
        return not own and all(len(self.arrays[name]) == 1 for name in _SHARED)

    def seconds(self, on_tape: bool) -> float:
        """Roughly, one step of one vector of series."""
        n, m, s = self.system.n, self.system.m, self.settings
        moves = n * n if self.system.dense else 2 * n
        work = moves + 2 * n * m + m * m * s["correlated"]
        if not on_tape:
            work *= 2 * n + m * s["correlated"]
        repeats = 1 + s["bank"] + 6 * s["window"] / s["every"] + s["smoothing"] * max(s["lag"], 2)
        return (2e-8 + 1e-9 * work) * repeats * (10 if self.rule == "StudentT" else 1)

    def width(self, name: str) -> int:
        """The values in one step of a field."""
        if name == "final_state":
            return _builds.baseline.state_size(self.settings)
        return _widths(self.system.n, self.system.m).get(name, 1)


@lru_cache(64)
def _widths(n: int, m: int) -> dict[str, int]:
    return {
        **dict.fromkeys(("mean", "predicted_mean", "restarted"), n),
        **dict.fromkeys(
            ("signal", "signal_var", "predicted_signal", "trust", "observation_score"), m
        ),
        **dict.fromkeys(("cov", "predicted_cov", "cross_cov", "transition_score"), n * n),
        **{"innovation_cov": m * m, "gain": n * m, "restart": 2},
    }


def make_plan(
    system: System,
    method: Method,
    clipping: Clipping | None = None,
    adapt: AdaptiveNoise | None = None,
    shadowing: Shadowing | None = None,
) -> Plan:
    """A part of a longer run takes the whole model's `clipping` and `shadowing`."""
    rule, options = type(method).__name__, vars(method)
    if isinstance(method, RLS) and method.protect == "innovation":
        rule = "RLS innovation"
    arrays, period = dict(system.arrays), 0
    if isinstance(method, Mixture):
        tables, period = shadowing or system.shadowing
        arrays.update(tables)
    elif rule not in ("Kalman", "RLS", "RLS innovation"):
        arrays["quantiles"] = quantiles(options.get("alpha", options.get("guard", 1e-3)), system.m)
    if clipping is not None:
        arrays.update(clipping.arrays)
    follows = rule in ("Kalman", "RLS innovation")
    numbers = [options[k] for k in ("alpha", "dof", "threshold", "patience") if k in options]
    settings = {
        "n": system.n,
        "m": system.m,
        "rule": _builds.baseline.RULES.index(rule),
        "variant": ("joint", "observation", "state").index(options.get("clip", "joint")),
        "constant": numbers[0] if numbers else 0,
        "largest": math.inf if follows else system.largest,
        "correlated": system.correlated or (isinstance(method, StudentT) and system.m > 1),
        "given_bound": clipping is not None and clipping.given,
        "period": period,
        "estimator": ESTIMATORS.index(adapt.estimator) + 1 if adapt else 0,
        "warmup": adapt.warmup if adapt else 0,
        "window": (adapt.window or 250 * (adapt.estimator == "em")) if adapt else 0,
        "every": adapt.every if adapt else 1,
        "bank": 97 if adapt and adapt.estimator == "bank" else 0,
        "rate": (adapt.rate or 0) if adapt else 0,
        "origin": 0,
        "clipping_origin": 0,
        "predict_first": system.predict_first,
        "tolerant": False,
        "smoothing": False,
        "lag": -1,
        "tape_settled": False,
        "tape_gaps": False,
    }
    key = clipping.key if clipping is not None and isinstance(method, RLS | RIC) else method
    return Plan(system, settings, arrays, key)
