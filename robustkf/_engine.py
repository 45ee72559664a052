"""Runs a model and a method over shaped data: picks the build, the path and the threads."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import _builds, _cache
from ._checks import fits_in_memory
from ._data import Data, refuse_infinite
from ._methods import ESTIMATORS, RIC, RLS, AdaptiveNoise, Method, Mixture, StudentT
from ._system import COVARIANCE_INPUTS, System, as_table
from ._threads import run_chunks

Arrays = dict[str, np.ndarray]

# Fields that only a pass with the covariance at hand can fill; the first five ignore the data.
COVARIANCE_FIELDS = frozenset({"cov", "signal_var", "predicted_cov", "innovation_cov", "gain"})
_OFF_TAPE = COVARIANCE_FIELDS | {"distance", "freedom", "bound", "cross_cov"}
_SHARED = (*COVARIANCE_INPUTS, "prior_cov")
_PER_SERIES = ("loglik", "final_state", "transition_score", "observation_score")
_GATE = _builds.baseline.RULES.index("Gate")  # From this rule on, covariances follow the data.
_TILE = _builds.baseline.tile_steps


class NumericalError(ArithmeticError):
    """The filter's numbers overflowed. The message names the series and the step."""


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
    """All that the core needs besides the data and the room for results."""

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

    def width(self, name: str) -> int:
        n, m = self.system.n, self.system.m
        if name == "final_state":
            return _builds.baseline.state_size(self.settings)
        if name in ("mean", "predicted_mean", "restarted"):
            return n
        if name in ("signal", "signal_var", "predicted_signal", "trust", "observation_score"):
            return m
        if name in ("cov", "predicted_cov", "cross_cov", "transition_score"):
            return n * n
        return {"innovation_cov": m * m, "gain": n * m, "restart": 2}.get(name, 1)


def make_plan(
    system: System,
    method: Method,
    clipping: Clipping | None = None,
    adapt: AdaptiveNoise | None = None,
    find_season: bool = True,
) -> Plan:
    rule, options = type(method).__name__, vars(method)
    if isinstance(method, RLS) and method.protect == "innovation":
        rule = "RLS innovation"
    arrays, period = dict(system.arrays), 0
    if isinstance(method, Mixture):
        arrays.update(system.restarts)
        period, impulse = system.season if find_season else (0, None)
        if impulse is not None:
            arrays["impulse"] = impulse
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


@lru_cache(1)
def _load_blas() -> None:
    from scipy.linalg import cython_blas

    _builds.baseline.use_blas(cython_blas.__pyx_capi__["dgemm"])


def _seconds(plan: Plan, on_tape: bool) -> float:
    """Roughly, one step of one vector of series."""
    n, m, s = plan.system.n, plan.system.m, plan.settings
    moves = n * n if plan.system.dense else 2 * n
    work = moves + 2 * n * m + m * m * s["correlated"]
    if not on_tape:
        work *= 2 * n + m * s["correlated"]
    repeats = 1 + s["bank"] + 6 * s["window"] / s["every"] + s["smoothing"] * max(s["lag"], 2)
    return (2e-8 + 1e-9 * work) * repeats * (10 if plan.rule == "StudentT" else 1)


def _tape(plan: Plan, pattern: np.ndarray, series: int) -> Plan:
    """The plan with a tape for series that have the gaps of `pattern`, (1, T, m)."""
    core, s = _builds.baseline, plan.settings
    steps, size = s["origin"] + pattern.shape[1], core.record_size(s)
    belief = plan.system.n + 1 + 2 * plan.system.n**2
    room = max(1.2e6, 0.08 * series * pattern.size)
    capacity = min(steps, int(room / (size + belief / _TILE)) // _TILE * _TILE)
    gaps = pattern.strides[1] != 0
    key = (plan.key and plan.system.fingerprint, plan.key, s["smoothing"])
    tape = None
    if plan.key is not None and not gaps:
        tape = _cache.recall(key)
        if tape is not None and not (tape[2] and tape[0].shape[1] <= capacity):
            tape = tape if tape[3] == (steps, capacity) else None
    if tape is None:
        if not capacity:
            return plan
        records, beliefs = np.empty((capacity, size)), np.zeros((capacity // _TILE + 1, belief))
        data = pattern if gaps else np.broadcast_to(0.0, (1, steps, plan.system.m))
        arrays = {name: array for name, array in plan.arrays.items() if name != "state"}
        job = core.Job({**s, "origin": 0, "tape_gaps": gaps}, {**arrays, "data": data})
        [(length, settled)] = run_chunks(
            lambda _first, _end, control: job.record(records, beliefs, control),
            1,
            grain=1,
            seconds=capacity * _seconds(plan, False),
            threads=1,
        )
        records.resize((length, size), refcheck=False)
        beliefs.resize((length // _TILE + 1, belief), refcheck=False)
        tape = (records[None], beliefs[None], settled, (steps, capacity))
        if plan.key is not None and not gaps:
            _cache.remember(key, tape, records.nbytes + beliefs.nbytes)
    if not tape[0].size:
        return plan
    arrays = {"tape": tape[0], "tape_beliefs": tape[1]}
    return plan.changed(arrays, tape_settled=tape[2], tape_gaps=gaps)


def with_tape(plan: Plan, y: np.ndarray) -> Plan:
    """Add a tape if a sample of the series suggests that it will be used."""
    (B, T, m), origin = y.shape, plan.settings["origin"]
    if not plan.shares_cov or B * T <= 256 or (origin and not plan.system.constant):
        return plan
    if plan.settings["clipping_origin"]:
        return plan
    pattern = np.broadcast_to(0.0, (1, T, m))
    if B > 1 and T > 1:
        gaps = np.isnan(y[:: -(-B // 8), :4096])
        if gaps.any((1, 2)).mean() > 0.7:
            if not origin and (gaps == gaps[0]).all():
                pattern = np.where(np.isnan(y[:1]), np.nan, 0.0)
            elif gaps.mean() > 0.002:
                return plan
    return _tape(plan, pattern, B)


def _same_gaps(y: np.ndarray) -> bool:
    first, rows = np.isnan(y[0]), max(1, 2**18 // y[0].size)
    return all((np.isnan(y[i : i + rows]) == first).all() for i in range(1, len(y), rows))


def _pass(plan: Plan, data: Data, out: Arrays, threads: int | None, progress: str | None) -> None:
    (B, T, m), n, on_tape = data.values.shape, plan.system.n, "tape" in plan.arrays
    core = _builds.core_for(B)
    if not on_tape and _builds.forced is None and n > (32 if plan.system.dense else 160):
        core = _builds.baseline  # Lanes of such covariances would not fit in the cache.
    job = core.Job(plan.settings, {**plan.arrays, "data": data.values, **out})
    if n + m > 50 or plan.settings["window"] or plan.settings["lag"] > 0:
        fits_in_memory("The working memory", job.memory(B), "Use a smaller model, lag or window.")
    seconds = -(-B // core.lanes) * T * _seconds(plan, on_tape)
    seconds += 1e-9 * sum(array.size for array in out.values())
    failures = run_chunks(
        job.run,
        B,
        grain=core.lanes * (2 if B > 4 * core.lanes else 1),
        seconds=seconds,
        threads=threads,
        progress=(progress, B * T) if progress else None,
    )
    for failure in failures:
        if failure is None:
            continue
        if failure[0] == "infinite" and any(np.isinf(row).any() for row in data.values):
            refuse_infinite(data)
        series, step = failure[1:]
        if not plan.settings["smoothing"]:
            arrays = {k: v for k, v in plan.arrays.items() if not k.startswith("tape")}
            again = core.Job(plan.settings, {**arrays, "data": data.values})
            step = (again.run(series, series + 1, None, True) or failure)[2]
        else:
            _pass(plan.changed(smoothing=False), data, {}, 1, None)
        raise NumericalError(
            f"The estimate overflowed in series {series} at step {plan.settings['origin'] + step}. "
            "Look for an explosive state that no sensor sees, or rescale the data and the model."
        )


def _empty(name: str, shape: tuple[int, int, int]) -> np.ndarray:
    size = shape[0] * shape[1] * shape[2]
    if name == "outlier" or size < 2**15:
        return np.empty(shape, bool if name == "outlier" else float)
    # Start on a cache line, so that no vector store straddles two; if large, on a huge page.
    step = 2**21 if size > 2**21 else 64
    room = np.empty(size + step // 4)
    start = -room.ctypes.data % step // 8
    return room[start : start + size].reshape(shape)


def allocated(plan: Plan, rows: dict[str, int], steps: int, out: Arrays) -> Arrays:
    """Room for each field's number of rows, from `out` where it has some."""
    shapes = {
        name: (count, 1 if name in _PER_SERIES else steps, plan.width(name))
        for name, count in rows.items()
        if name not in out
    }
    size = 8 * sum(map(math.prod, shapes.values()))
    fits_in_memory("The result", size, "Name fewer fields in keep, or pass memory maps in out.")
    return {name: out[name] if name in out else _empty(name, shapes[name]) for name in rows}


def run(
    plan: Plan,
    data: Data,
    fields: Collection[str],
    *,
    out: Arrays | None = None,
    threads: int | None = None,
    progress: str | None = None,
) -> Arrays:
    """Each field as (B, T, width), or (B, 1, width) for those with one row a series."""
    y = data.values
    (B, T, _), out = y.shape, dict(out or {})
    if (
        plan.system.n >= 12
        and plan.system.dense
        or plan.settings["smoothing"]
        and plan.system.n > 20
    ):
        _load_blas()
    shared: Collection[str] = ()
    if B > 1 and T and plan.shares_cov and "state" not in plan.arrays:
        shared = COVARIANCE_FIELDS.intersection(fields)
        shared = shared if shared and _same_gaps(y) else ()
    given = {name: out.pop(name) for name in shared if name in out}
    out = allocated(plan, {name: 1 if name in shared else B for name in fields}, T, out)

    taped = plan if "transition_score" in out else with_tape(plan, y)
    # Which path the means take never depends on what is kept, so neither do their last bits.
    later = _OFF_TAPE if "tape" in taped.arrays else shared
    _pass(taped, data, {k: v for k, v in out.items() if k not in later}, threads, progress)
    if own := {k: v for k, v in out.items() if k in later and k not in shared}:
        _pass(plan, data, own, threads, progress)
    if shared:
        _pass(plan, data._replace(values=y[:1]), {k: out[k] for k in shared}, 1, None)
        for name in shared:
            out[name] = np.broadcast_to(out[name], (B, *out[name].shape[1:]))
            if name in given:
                given[name][...] = out[name]
    return out
