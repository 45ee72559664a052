"""Lazy results for Dask arrays: one task for each block of series, and perhaps of time.

Dask has the parallelism, so a task should use one thread. It is imported on first use.
"""

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from .._inputs.data import batch_shape
from .fields import Sizes, Table
from .plan import Arrays
from .run import NumericalError

# Takes a block of y and what the block before it in time left as "carried"; returns the fields.
Task = Callable[[np.ndarray, Any], dict[str, Any]]


def _edges(chunks: tuple[int, ...]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(np.cumsum([0, *chunks]).tolist())]


def as_batch(values: Any, sensors: int, out: Mapping[str, Any], whole_series: bool) -> Any:
    """The array as (B, T, m), with all the sensors, and perhaps all the steps, in each block."""
    if out:
        raise ValueError("out cannot be filled from a Dask array. Use dask.array.store.")
    if np.isnan(values.shape).any():
        raise ValueError("y has chunks of unknown size. Call y.compute_chunk_sizes() first.")
    batch_shape(values.shape, sensors)
    y = values[..., None] if values.ndim == 1 else values
    y = (y[None] if y.ndim == 2 else y).rechunk({2: -1})
    return y.rechunk({0: "auto", 1: -1}) if whole_series and y.numblocks[1] > 1 else y


def _run_task(task: Task, block: np.ndarray, carried: Any, series: int, step: int) -> Any:
    try:
        return task(block, carried)
    except (ValueError, NumericalError) as error:
        error.add_note(f"Positions count from this block's start: series {series}, step {step}.")
        raise


def by_blocks(
    task_for: Callable[[slice, slice], Task],
    y: Any,
    table: Table,
    sizes: Sizes,
    names: Collection[str],
) -> dict[str, Any]:
    """The fields of a batch from `as_batch`. One with one value a series is summed over time."""
    import dask
    import dask.array as da

    blocks = y.to_delayed()
    rows: dict[str, list[Any]] = {name: [] for name in names}
    for i, series in enumerate(_edges(y.chunks[0])):
        pieces: dict[str, list[Any]] = {name: [] for name in names}
        carried = None
        for j, steps in enumerate(_edges(y.chunks[1])):
            task = dask.delayed(task_for(series, steps), pure=False, traverse=False)
            done = dask.delayed(_run_task, pure=False)(
                task, blocks[i, j, 0], carried, series.start, steps.start
            )
            carried = done["carried"]
            for name in names:
                field, B, T = table[name], y.chunks[0][i], y.chunks[1][j]
                shape = ((B, T) if field.by_step else (B,)) + field.shape(sizes)
                pieces[name].append(da.from_delayed(done[name], shape, field.dtype))
        for name, parts in pieces.items():
            joined = da.concatenate(parts, 1) if table[name].by_step else sum(parts[1:], parts[0])
            rows[name].append(joined)
    return {name: da.concatenate(rows[name]) for name in names}


def by_series(
    work: Callable[[Arrays], np.ndarray], arrays: dict[str, Any], shape: tuple[int, ...]
) -> Any:
    """A lazy (B, *shape) from lazy arrays that are cut alike, and only between series."""
    import dask
    import dask.array as da

    blocks = zip(*(array.to_delayed().ravel() for array in arrays.values()), strict=True)
    counts = next(iter(arrays.values())).chunks[0]
    tasks = [dask.delayed(work, pure=False)(dict(zip(arrays, b, strict=True))) for b in blocks]
    pieces = zip(tasks, counts, strict=True)
    return da.concatenate([da.from_delayed(task, (B, *shape), float) for task, B in pieces])
