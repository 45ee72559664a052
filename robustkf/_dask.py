"""Lazy results for Dask arrays: one task for each block of series, and of time for `filter`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from . import _engine, _fields
from ._calibrate import clipping_for
from ._data import read_data
from ._filter import matched, run_plan
from ._methods import Method
from ._model import Model
from ._plan import Arrays, Clipping, make_plan
from ._system import Shadowing


@dataclass(eq=False)
class _Job:
    """One block's settings."""

    model: Model
    method: Method
    clipping: Clipping | None
    shadowing: Shadowing
    adapt: Any
    lag: int | None
    names: tuple[str, ...]
    threads: int
    first: int
    origin: int
    carry: bool


def _edges(chunks: tuple[int, ...]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(np.cumsum([0, *chunks]).tolist())]


def _as_batch(values: Any, sensors: int) -> Any:
    if np.isnan(values.shape).any():
        raise ValueError("y has chunks of unknown size. Call y.compute_chunk_sizes() first.")
    read_data(np.broadcast_to(0.0, values.shape), sensors)
    values = (
        values[None, :, None] if values.ndim == 1 else values[None] if values.ndim == 2 else values
    )
    return values.rechunk({2: -1})


def _piece(task: Any, name: str, shape: tuple[int, ...]) -> Any:
    return da.from_delayed(task[name], shape, bool if name == "outlier" else float)


def _block(job: _Job, values: Any, before: dict[str, Any] | None) -> dict[str, Any]:
    model, clipping, origin = job.model, job.clipping, job.origin
    data, state = matched(model, values), {}
    if clipping is not None:  # Arrays that came over a network may start at any byte.
        clipping = clipping._replace(arrays={k: np.array(a) for k, a in clipping.arrays.items()})
    plan = make_plan(model._system, job.method, clipping, job.adapt, job.shadowing)
    if before is not None and origin:
        plan = plan.changed({"state": np.array(before)}, origin=origin)

    def run(fields: list[str], _: Arrays) -> Arrays:
        found = run_plan(
            plan, data, fields + ["final_state"] * job.carry, job.lag, threads=job.threads
        )
        state["state"] = found.get("final_state")
        return found

    try:
        return {**_fields.compute(run, job.names, {}, model, data), **state}
    except (ValueError, _engine.NumericalError) as error:
        error.add_note(
            f"Positions count from this block's start: series {job.first}, step {origin}."
        )
        raise


def estimate(
    model: Model,
    values: Any,
    method: Method,
    lag: int | None,
    names: tuple[str, ...],
    adapt: Any,
    threads: int | None,
) -> dict[str, Any]:
    """Each field as a Dask array. Dask has the parallelism, so a task uses one thread."""
    y = _as_batch(values, model.n_observed)
    if len(matched(model, np.broadcast_to(0.0, y.shape)).values) != len(y):
        raise ValueError(f"y has 1 series, but the model has {model._system.series}.")
    if lag != 0:
        y = y.rechunk({0: "auto", 1: -1}) if y.numblocks[1] > 1 else y
    clipping, blocks = clipping_for(model, method, y.shape[1]), y.to_delayed()
    rows: dict[str, list[Any]] = {name: [] for name in names}
    for i, series in enumerate(_edges(y.chunks[0])):
        own, state = clipping, None
        if clipping is not None and not model._system.shared:
            arrays = {k: a if len(a) == 1 else a[series] for k, a in clipping.arrays.items()}
            own = clipping._replace(arrays=arrays, key=None)
        pieces: dict[str, list[Any]] = {name: [] for name in names}
        for j, steps in enumerate(_edges(y.chunks[1])):
            job = _Job(
                *(model._part(series, steps), method, own, model._system.shadowing),
                *(adapt, lag, names, threads or 1),
                *(series.start, steps.start, j + 1 < y.numblocks[1]),
            )
            task = dask.delayed(_block, pure=False)(
                dask.delayed(job, traverse=False), blocks[i, j, 0], state
            )
            state, B = task["state"], series.stop - series.start
            for name in names:
                shape = (B, steps.stop - steps.start, *_fields.step_shape(name, model))
                pieces[name].append(_piece(task, name, shape[:1] if name == "loglik" else shape))
        for name, parts in pieces.items():
            rows[name].append(sum(parts) if name == "loglik" else da.concatenate(parts, 1))
    return {name: da.concatenate(rows[name])[... if values.ndim == 3 else 0] for name in names}


def by_series(
    work: Callable[[np.ndarray], dict[str, np.ndarray]], values: Any, names: tuple[str, ...]
) -> dict[str, Any]:
    """Lazy (B, T) fields from `work`, which takes whole series as (B, T, 1)."""
    y = _as_batch(values, 1)
    y = y.rechunk({0: "auto", 1: -1}) if y.numblocks[1] > 1 else y
    tasks = [dask.delayed(work, pure=False)(block) for block in y.to_delayed().ravel()]
    shapes = [(rows, y.shape[1]) for rows in y.chunks[0]]
    return {
        name: da.concatenate([_piece(t, name, s) for t, s in zip(tasks, shapes, strict=True)])
        for name in names
    }
