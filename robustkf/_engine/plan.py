"""All that the core needs for a run, besides the data and the room for results."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Unpack

import numpy as np

from .._inputs.lazy import cached_property
from .._inputs.process import imported
from .._model.centring import Centring
from .._model.system import COVARIANCE_ARRAYS, System, as_table
from . import blas, builds
from .modes import DEFAULT_MODES, OPTIONAL_ARRAYS, OPTIONAL_KERNELS, Modes, refuse_unknown

Arrays = dict[str, np.ndarray]

# Besides those that a plan has: the core's optional arrays, and two that only Python reads.
_MAY_BE_ADDED = frozenset({*OPTIONAL_ARRAYS, "series_numbers", "prior.stands_in"})
_NOT_GIVEN = dict.fromkeys((*OPTIONAL_ARRAYS, *OPTIONAL_KERNELS))
_BLAS_STATES = 12  # With fewer, a product is too small to be worth a call to BLAS.
# Rough seconds, which decide only on threads and on where Ctrl-C is heard.
_STEP_SECONDS, _OPERATION_SECONDS, _ROTATION_SECONDS = 2e-8, 1e-9, 3e-10


@lru_cache(64)
def quantiles(alpha: float | None, sensors: int) -> np.ndarray:
    """By degrees of freedom, the z that clean data exceed with probability alpha."""
    if alpha is None:
        return as_table(np.full(sensors + 1, np.inf))
    chdtri = imported("scipy.special").chdtri
    return as_table([np.inf, *np.sqrt(chdtri(np.arange(1, sensors + 1), alpha))])


def _rows(arrays: Arrays, series: Any) -> Arrays:
    return {name: array[series] for name, array in arrays.items() if len(array) != 1}


@dataclass(frozen=True, eq=False)
class Rule:
    """A method, made ready for one model. Its kernel reads `settings` and `arrays` by name."""

    kernel: str  # "unit.name"
    settings: dict[str, Any] = field(default_factory=dict)
    arrays: Arrays = field(default_factory=dict)
    shares_cov: bool = False  # its covariances do not depend on the values
    resists: bool = True  # a huge value moves it no further than a large one
    effort: float = 1  # a step's time over a classical step's
    stored: tuple[str, ...] = ()  # the arrays that a checkpoint must keep
    key: Hashable = None  # with the model, it names the tape in the cache; None: do not cache
    escort: str | None = None  # the kernel that runs beside it, and may replace its mean

    def rows(self, series: Any) -> "Rule":
        """The rule for some of the series."""
        own = _rows(self.arrays, series)
        return replace(self, arrays=self.arrays | own, key=None) if own else self

    def centred(self, centring: Centring | None) -> "Rule":
        """For these states, whichever part of a model it is then run on."""
        settings = self.settings | {"centred": centring is not None}
        if centring is None:
            return replace(self, settings=settings)
        arrays = self.arrays | {"shift": centring.shift}
        return replace(self, settings=settings, arrays=arrays, key=None)


KALMAN = Rule("rules.kalman", shares_cov=True, resists=False, key="kalman")


@dataclass(frozen=True)
class Plan:
    system: System
    rule: Rule
    adapter: Rule | None  # learns the observation variance before each correction
    modes: Modes
    settings: dict[str, Any]  # the numbers and words of the model, the rule and the adapter
    arrays: Arrays
    key: Hashable  # names its tape in the cache; None if that must not be cached

    def changed(self, arrays: Arrays | None = None, **modes: Unpack[Modes]) -> "Plan":
        """The plan with other arrays or modes. A name that the core does not know is an error."""
        arrays = arrays or {}
        if not modes.keys() <= self.modes.keys():
            refuse_unknown("mode", modes, self.modes)
        if not _MAY_BE_ADDED.issuperset(name for name in arrays if name not in self.arrays):
            refuse_unknown("array", arrays, _MAY_BE_ADDED.union(self.arrays))
        key = None if arrays.keys() & COVARIANCE_ARRAYS else self.key
        modes, arrays = self.modes | modes, self.arrays | arrays
        return Plan(self.system, self.rule, self.adapter, modes, self.settings, arrays, key)

    def tuned(self, **settings: float) -> "Plan":
        """The plan with other values for some of its rule's settings."""
        if not settings.keys() <= self.settings.keys():
            refuse_unknown("setting", settings, self.settings)
        return replace(self, settings=self.settings | settings)

    def rows(self, series: Any) -> "Plan":
        """The plan for some of the series."""
        return self.changed(_rows(self.arrays, series))

    def numbered(self, series: int) -> "Plan":
        """So that an error in some of its rows can name the series by its true number."""
        if "series_numbers" in self.arrays:
            return self
        return self.changed({"series_numbers": np.arange(series, dtype=float).reshape(-1, 1, 1)})

    def with_rule(self, rule: Rule) -> "Plan":
        """The same model under another rule, with no adapter."""
        settings = self.settings | rule.settings
        if rule.resists:
            settings["largest"] = self.system.largest
        return Plan(self.system, rule, None, self.modes, settings, self.arrays | rule.arrays, None)

    def with_cuts(self, cuts: np.ndarray) -> "Plan":
        """`cuts` (B, T, n) flags the states that start afresh."""
        plan = self.changed({"cuts": cuts}, finite_cuts=self.system.jumps_need_bounds)
        return plan.tuned(fades=self.system.jumps_fade)

    def resumed(self, parts: Arrays, steps: np.ndarray) -> "Plan":
        """The plan for series that have taken `steps`, (B,), which left these parts of a state."""
        arrays, first = self.arrays | parts, int(steps[0]) if len(steps) else 0
        if len(steps) > 1 and (steps != first).any():
            arrays["origins"], first = steps.reshape(-1, 1, 1).astype(float), 0
        modes = self.modes | Modes(origin=first)
        plan = Plan(self.system, self.rule, self.adapter, modes, self.settings, arrays, self.key)
        if "state_parts" in vars(self):  # so that a stream does not ask the core at each step
            vars(plan)["state_parts"] = self.state_parts
        return plan

    @property
    def is_resumed(self) -> bool:
        """Whether it starts from a state, and not from the prior."""
        return "state.mean" in self.arrays

    @property
    def centring(self) -> Centring | None:
        """How the core's states, and so the parts of its state, differ from the model's."""
        return Centring(self.arrays["shift"]) if self.settings["centred"] else None

    @cached_property
    def shares_cov(self) -> bool:
        """Whether series with the same gaps have the same covariances."""
        return self.system.linear and self.has_fixed_cov

    @cached_property
    def has_fixed_cov(self) -> bool:
        """Whether they would, if a nonlinear model's functions were written as matrices."""
        if not self.system.affine or self.system.core_names:
            return False
        if not self.rule.shares_cov or self.adapter:
            return False
        if self.arrays.keys() & ("extra", "cuts", "origins"):
            return False
        return all(len(self.arrays[name]) == 1 for name in COVARIANCE_ARRAYS if name in self.arrays)

    @property
    def multiplies(self) -> bool:
        """Whether it has dense products that are large enough for BLAS."""
        return self.system.n >= _BLAS_STATES and (self.system.dense or self.modes["smoothing"])

    def seconds(self, on_tape: bool) -> float:
        """Roughly, one step of one vector of series."""
        n, m = self.system.sizes
        moves = n * n if self.system.dense else 2 * n
        eliminated = m if self.settings["correlated"] else 0  # sensors
        work = moves + 2 * n * m + m * eliminated
        if not on_tape:
            work *= 2 * n + eliminated
        work += self.system.effort
        repeats = self.rule.effort + (self.adapter.effort if self.adapter else 0)
        if self.modes["smoothing"]:
            repeats += max(self.modes["lag"], 2)
        return (_STEP_SECONDS + _OPERATION_SECONDS * work) * repeats

    def start_seconds(self, steps: int) -> float:
        """What a wide prior adds to that, over the first steps."""
        n = self.system.n
        if n <= 16 or not self.arrays["prior.wide"].any():  # A small one adds next to nothing.
            return 0
        return _ROTATION_SECONDS * n**3 * min(steps, n)

    def inputs(self, build: builds.Build, y: np.ndarray) -> dict[str, Any]:
        """The arguments of this build's engine."""
        kernels = {"rule": build[self.rule.kernel], "time_loop": build["classical.time_loop"]}
        if not self.system.linear:
            kernels["linearizer"] = build["nonlinear.linearizer"]
        if self.adapter is not None:
            kernels["adapter"] = build[self.adapter.kernel]
        if self.rule.escort is not None:
            kernels["escort"] = build[self.rule.escort]
        if self.multiplies and blas.product() is not None:
            kernels["gemm"] = blas.product()
        inputs = self._for_any_build | kernels
        inputs["y"] = y
        if self.centring is not None:
            inputs |= self.centring.for_core(self.arrays)
        return inputs

    @cached_property
    def _for_any_build(self) -> dict[str, Any]:
        return {**_NOT_GIVEN, **self.modes, **self.settings, **self.arrays}

    def sizes(self, build: builds.Build, series: int, steps: int) -> dict[str, int]:
        """What the engine says of such a run: see `describe` in _kernels/loops/engine.pyx."""
        y = np.broadcast_to(0.0, (1, steps, self.system.m))
        return builds.core.run(build["engine.describe"], self.inputs(build, y), {}, 0, series, None)

    @cached_property
    def state_parts(self) -> dict[str, int]:
        """The names and sizes of all that lasts from step to step."""
        sizes = self.sizes(builds.one_lane(), 0, 0)
        return {name: size for name, size in sizes.items() if name.startswith("state.")}


def make_plan(system: System, rule: Rule = KALMAN, adapter: Rule | None = None) -> Plan:
    """A part of a longer run takes the rule that was made for the whole model."""
    if "centred" not in rule.settings and system.centring is not None:
        rule = rule.centred(system.centring)
    settings = {
        "centred": False,
        "n": system.n,
        "m": system.m,
        "correlated": system.correlated,
        "diffuse_start": bool(system.diffuse.any()),
        "fades": system.fades,
        "largest": system.largest if rule.resists else math.inf,
        "curved": False,  # a nonlinear model has a function that is not linear in the state
        "calibration_origin": 0,  # the step that the rule's tables begin with
        **system.settings,
        **rule.settings,
        **(adapter.settings if adapter else {}),
    }
    modes = DEFAULT_MODES | Modes(predict_first=system.predict_first)
    return Plan(system, rule, adapter, modes, settings, system.arrays | rule.arrays, rule.key)
