"""Runs a model and a method over shaped data: picks the build, the path and the threads."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from . import _builds
from ._checks import fits_in_memory
from ._data import Data, aligned_empty, refuse_infinite
from ._plan import Arrays, Plan
from ._tape import with_tape
from ._threads import run_chunks

# Fields that only a pass with the covariance at hand can fill; the first five ignore the data.
COVARIANCE_FIELDS = frozenset({"cov", "signal_var", "predicted_cov", "innovation_cov", "gain"})
_OFF_TAPE = COVARIANCE_FIELDS | {"distance", "freedom", "bound", "cross_cov"}
_PER_SERIES = ("loglik", "final_state", "transition_score", "observation_score")


class NumericalError(ArithmeticError):
    """The filter's numbers overflowed. The message names the series and the step."""


@lru_cache(1)
def _load_blas() -> None:
    from scipy.linalg import cython_blas

    for core in _builds.available.values():
        core.use_blas(cython_blas.__pyx_capi__["dgemm"])


def _same_gaps(y: np.ndarray) -> bool:
    first, rows = np.isnan(y[0]), max(1, 2**18 // y[0].size)
    return all((np.isnan(y[i : i + rows]) == first).all() for i in range(1, len(y), rows))


def _pass(plan: Plan, data: Data, out: Arrays, threads: int | None, progress: str | None) -> None:
    (B, T, m), n, on_tape = data.values.shape, plan.system.n, "tape" in plan.arrays
    core = _builds.core_for(B)
    # BLAS on one series at a time beats lanes that are half empty or outgrow the cache.
    for_blas = n > 32 and plan.system.dense and (B < 4 or len(plan.arrays["transition"]) > 1)
    if (for_blas or n > 160) and not on_tape and _builds.forced is None:
        core = _builds.core_for(1)
    job = core.Job(plan.settings, {**plan.arrays, "data": data.values, **out})
    if n + m > 50 or plan.settings["window"] or plan.settings["lag"] > 0:
        fits_in_memory("The working memory", job.memory(B), "Use a smaller model, lag or window.")
    seconds = -(-B // core.lanes) * T * plan.seconds(on_tape)
    if B > 1:
        seconds += 1e-9 * sum(array.size for array in out.values())
    failures = run_chunks(
        job.run,
        B,
        grain=core.lanes * (2 if B > 4 * core.lanes else 1),
        seconds=seconds,
        threads=threads,
        progress=(progress, B * T, 1) if progress else None,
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


def allocated(plan: Plan, rows: dict[str, int], steps: int, out: Arrays) -> Arrays:
    """Room for each field's number of rows, from `out` where it has some."""
    found, total = {}, 0
    for name, count in rows.items():
        if name in out:
            found[name] = out[name]
            continue
        shape = (count, 1 if name in _PER_SERIES else steps, plan.width(name))
        size = count * shape[1] * shape[2]
        total += size * (1 if name == "outlier" else 8)
        if size > 2**15:
            fits_in_memory("The result", total, "Keep fewer fields, or pass memory maps in out.")
        found[name] = np.empty(shape, bool) if name == "outlier" else aligned_empty(shape)
    return found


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
    if plan.system.n >= 12 and (plan.system.dense or plan.settings["smoothing"]):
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
    if not later:
        _pass(taped, data, out, threads, progress)
        return out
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
