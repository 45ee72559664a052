"""Runs a plan over shaped data: picks the build, the passes and the threads."""

from collections.abc import Collection
from functools import cache
from typing import Any, NoReturn

import numpy as np

from .._inputs.data import Data, refuse_infinite
from . import builds
from .fields import FIELDS, OF_STATES, Field, Table
from .modes import refuse_unknown
from .outputs import allocated, require_room
from .plan import Arrays, Plan
from .tape import with_tape
from .threads import run_chunks, threads_that_fit

_DENSE_STATES = 32  # Beyond this, BLAS on one series beats lanes that are half empty.
_CACHED_STATES = 160  # Beyond this, the covariances of a vector of series outgrow the cache.
_SMALL_MODEL = 50  # states and sensors, up to which a thread's memory is not worth checking
_SCANNED_VALUES = 2**18  # at a time, so that comparing the gaps takes little memory
_STORE_SECONDS = 1e-9  # roughly, to write one number of a result


class NumericalError(FloatingPointError):
    """The error that the numbers overflowed, or that a nonlinear model's function had no value.

    It is a kind of ``FloatingPointError``. From a filter, its message names the series and the
    step.

    Examples
    --------
    A state that grows tenfold at each step soon exceeds the largest float.

    >>> import robustkf as rk
    >>> exploding = rk.Model(10, 1, 1, 1)
    >>> try:
    ...     rk.forecast(exploding, [1.0, 10.0], steps=400)
    ... except rk.NumericalError:
    ...     print("overflow")
    overflow
    """


def _same_gaps(y: np.ndarray) -> bool:
    first, rows = np.isnan(y[0]), max(1, _SCANNED_VALUES // y[0].size)
    return all((np.isnan(y[i : i + rows]) == first).all() for i in range(1, len(y), rows))


def _build(plan: Plan, series: int) -> builds.Build:
    if "origins" in plan.arrays:  # The series in a vector must be at the same step.
        return builds.one_lane()
    n, own_transitions = plan.system.n, len(plan.arrays["transition"]) > 1
    for_blas = n > _DENSE_STATES and plan.system.dense and (series < 4 or own_transitions)
    one_by_one = (for_blas or n > _CACHED_STATES) and "tape" not in plan.arrays
    return builds.build_for(1 if one_by_one else series)


def _refuse(plan: Plan, data: Data, failure: dict[str, Any]) -> NoReturn:
    """Raise the error for a chunk's failure, at the exact step."""
    if failure["failure"] == "infinite" and any(np.isinf(row).any() for row in data.values):
        refuse_infinite(data)
    series, step, modes, cause = failure["series"], failure["step"], plan.modes, None
    origin = modes["origin"]
    if "origins" in plan.arrays:
        origin = int(plan.arrays["origins"][series, 0, 0])
    if modes["smoothing"]:
        _pass(plan.changed(smoothing=False), data, {}, 1, None)
    else:
        build, y = _build(plan, len(data.values)), data.values
        inputs = plan.changed(stepwise=True).inputs(build, y) | {"tape": None}
        kernel, before = build["engine.estimate"], np.empty((1, 1, plan.system.n))
        step = builds.core.run(kernel, inputs, {}, series, series + 1, None).get("step", step)
        inputs["y"] = y[:, :step]
        builds.core.run(kernel, inputs, {"state.mean": before}, series, series + 1, None)
        predicts = bool(step or origin or modes["predict_first"])
        cause = plan.system.explain(
            plan.arrays, series, step, predicts, before[0, 0], y[series, step]
        )
    if "series_numbers" in plan.arrays:
        series = int(plan.arrays["series_numbers"][series, 0, 0])
    step += origin - modes["added_steps"]
    place = f"in series {series} at step {step}"
    raise NumericalError(
        cause.replace("{}", place, 1)
        if cause
        else f"The estimate overflowed {place}. Look for an explosive state that no sensor sees, "
        "or rescale the data and the model."
    )


def _pass(plan: Plan, data: Data, out: Arrays, threads: int | None, progress: str | None) -> None:
    (B, T, m), build = data.values.shape, _build(plan, len(data.values))
    if plan.system.n + m > _SMALL_MODEL or plan.adapter or plan.modes["lag"]:
        size = plan.sizes(build, B, T)["bytes"]
        threads = threads_that_fit(threads, size, 0, "Use a smaller model, lag or window.")
    vectors = -(-B // build.lanes)
    seconds = vectors * (T * plan.seconds("tape" in plan.arrays) + plan.start_seconds(T))
    if B > 1:
        seconds += _STORE_SECONDS * sum(array.size for array in out.values())
    kernel, inputs = build["engine.estimate"], plan.inputs(build, data.values)
    replies = run_chunks(
        lambda first, end, control: builds.core.run(kernel, inputs, out, first, end, control),
        B,
        grain=build.lanes * (2 if B > 4 * build.lanes else 1),
        seconds=seconds,
        threads=threads,
        progress=(progress, B * T, 1) if progress else None,
        states=plan.system.n if plan.multiplies else 0,
    )
    for reply in replies:
        if "failure" in reply:
            _refuse(plan, data, reply)
    if (centring := plan.centring) is not None and B and T:
        for name in out.keys() & OF_STATES:
            centring.turn_back(out[name], FIELDS[name].axes, name.endswith("_score"))


@cache
def _part_field(size: int) -> Field:
    return Field((size,), by_step=False)


def _table(plan: Plan, fields: Collection[str]) -> Table:
    """A part of the final state is a field too, with one row a series."""
    parts = [name for name in fields if name not in FIELDS]
    if not parts:
        return FIELDS
    if not plan.state_parts.keys() >= set(parts):
        refuse_unknown("field", parts, FIELDS.keys() | plan.state_parts.keys())
    return FIELDS | {name: _part_field(plan.state_parts[name]) for name in parts}


def _shared_fields(
    plan: Plan, y: np.ndarray, fields: Collection[str], table: Table, out: Arrays
) -> list[str]:
    """Those that are the same for all series, and so are computed and stored once."""
    B, T, _ = y.shape
    if B < 2 or not T or not plan.shares_cov or plan.is_resumed:
        return []
    shared = [name for name in fields if table[name].ignores_values]
    own = {name: B for name in fields if name not in shared}
    require_room(table, plan.system.sizes, own, T, out)  # before the data are scanned
    return shared if shared and _same_gaps(y) else []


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
    y, table = data.values, _table(plan, fields)
    (B, T, _), out = y.shape, dict(out or {})
    shared = _shared_fields(plan, y, fields, table, out)
    given = {name: out.pop(name) for name in shared if name in out}
    rows = {name: 1 if name in shared else B for name in fields}
    out = allocated(table, plan.system.sizes, rows, T, out)

    taped = plan if "transition_score" in out else with_tape(plan, y)
    # Which path the means take never depends on what is kept, so neither do their last bits.
    later = [name for name in out if table[name].needs_cov] if "tape" in taped.arrays else shared
    if not later:
        _pass(taped, data, out, threads, progress)
        return out
    _pass(taped, data, {k: v for k, v in out.items() if k not in later}, threads, progress)
    if rest := {k: v for k, v in out.items() if k in later and k not in shared}:
        _pass(plan, data, rest, threads, progress)
    if shared:
        _pass(plan, data._replace(values=y[:1]), {k: out[k] for k in shared}, 1, None)
        for name in shared:
            out[name] = np.broadcast_to(out[name], (B, *out[name].shape[1:]))
            if name in given:
                given[name][...] = out[name]
    return out
