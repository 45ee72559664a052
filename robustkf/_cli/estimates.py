"""What `clean`, `filter`, `smooth` and `forecast` compute for a table's series."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._clean import Cleaned, cleaned_quietly
from .._engine.threads import show_progress
from .._filter import filter, smooth
from .._forecast import forecast
from .._inputs.calendars import Cycles
from .._inputs.labels import Labels
from .._inputs.layout import Layout
from .._inputs.times import with_offsets
from .._model.model import Model
from . import uneven
from .work import TableJob

ENDINGS = {
    "clean": ("", "_outlier", "_filled"),
    "filter": ("_signal", "_low", "_high", "_outlier"),
    "smooth": ("_signal", "_low", "_high", "_outlier"),
    "forecast": ("", "_low", "_high"),
}
_BATCH = 2**20  # values at a time, which bounds the memory
Columns = dict[str, np.ndarray]  # by the ending of a column's name: (series, steps, sensors)


class Part(NamedTuple):
    series: np.ndarray
    result: Any  # with a leading axis for those series; kept only for a plot
    columns: Columns


def found_by_clean(
    work: TableJob, y: np.ndarray, series: np.ndarray, cycles: Cycles, progress: bool
) -> Cleaned:
    found = cleaned_quietly(
        y, Labels(), Layout(), work.cleaning._replace(cycles=cycles, progress=progress)
    )
    work.report.add(found, series, repairs=work.options.command == "clean")
    return found


def with_gaps(work: TableJob, y: np.ndarray, found: Cleaned | None = None) -> np.ndarray:
    """NaN for codes, given or found, and beyond the bounds unless that is to be flagged."""
    gaps = np.isin(y, work.cleaning.missing or ())
    if found is not None and found._findings is not None:
        for codes in found._findings.traits["codes"].T:
            gaps |= y == codes[:, None, None]
    if work.options.command != "clean":
        gaps |= (y < work.cleaning.bounds[0]) | (y > work.cleaning.bounds[1])
    return np.where(gaps, np.nan, y) if gaps.any() else y


def _columns(work: TableJob, result: Any) -> Columns:
    def bare(field: Any, *axes: str) -> np.ndarray:
        values = result._labels.unwrap(field, axes)
        return values if values.ndim == 2 + len(axes) else values[None]

    o = work.options
    if o.command == "clean":
        arrays = [result.cleaned, result.outlier[..., None], result.filled[..., None]]
    else:
        low, high = (bare(bound, "sensor") for bound in result.interval(o.level))
        arrays = [
            bare(result.mean if o.command == "forecast" else result.signal, "sensor"),
            low,
            high,
        ]
    if o.command in ("filter", "smooth"):
        arrays.append(np.broadcast_to(bare(result.outlier)[..., None], low.shape))
    columns = dict(zip(ENDINGS[o.command], arrays, strict=True))
    if o.states:
        means = bare(result.mean, "state")
        for i, name in enumerate(result.state_names or range(means.shape[2])):
            columns[f"_state_{name}"] = means[..., i, None]
    return columns


def _part(work: TableJob, series: np.ndarray, result: Any) -> Part:
    return Part(series, result if work.options.plot else None, _columns(work, result))


def _run(
    work: TableJob, model: Model, y: Any, progress: bool = False, times: uneven.Uneven | None = None
) -> Any:
    """With `times`, y is one series."""
    o = work.options
    if o.command == "forecast":
        if times is not None:
            model, y = times.model(model, y, uneven.LATEST, o.steps), y[None, uneven.LATEST]
        return forecast(model, y, o.steps, work.method, threads=o.threads)
    keep = ["signal", "signal_var", "outlier"]
    if o.states:
        keep.append("mean")
    options = {"keep": keep, "threads": o.threads}
    call: Any = filter
    if o.command == "smooth":
        call, options["lag"] = smooth, o.lag
    if times is not None:
        return uneven.estimated(call, model, times, y, work.method, **options)
    return call(model, y, work.method, progress=progress, **options)


def _regular(work: TableJob, series: np.ndarray, cycles: Cycles, progress: bool) -> Any:
    y = work.by_step(series)
    if work.model is not None:
        return _run(work, work.model._part(series), with_gaps(work, y), progress)
    found = found_by_clean(work, y, series, cycles, progress)
    if work.options.command == "clean":
        return found
    assert found.model is not None
    return _run(work, found.model, with_gaps(work, y, found), progress)


def _uneven(work: TableJob, series: np.ndarray, cycles: Cycles, progress: bool) -> Any:
    """For one series."""
    number = int(series[0])
    times, y = work.uneven(number // work.per_group), work.by_row(number)[None]
    if work.model is not None:
        return _run(work, work.model._part(number), with_gaps(work, y)[0], times=times)
    found = found_by_clean(work, work.by_step(series), series, cycles, progress)
    y = with_gaps(work, y, found)[0]
    if work.options.command == "clean":
        return uneven.cleaned(found, times, y, work.cleaning)
    return _run(work, uneven.found_model(found, times, y), y, times=times)


def _by_rows(work: TableJob, series: np.ndarray, _cycles: Cycles, _progress: bool) -> Any:
    """For one series, with its times as an index, by which a per-step model is matched."""
    import pandas as pd

    assert work.model is not None
    number, times, index = int(series[0]), work.timeline.times, None
    if times is not None and work.table.time is not None:
        wall, offset = times.rows(work.timeline.rows(number // work.per_group))
        index = pd.Index(wall)
        if offset is not None and work.table.time.times.offset is not None:
            index = pd.Index(with_offsets(wall, offset), object)
    model = work.model._part(number)._trusting(_index=work.model._index, sensor_names=None)
    return _run(work, model, pd.DataFrame(with_gaps(work, work.by_row(number)[None])[0], index))


def _runner(work: TableJob, group: int) -> Callable[..., Any]:
    if work.by_rows:
        return _by_rows
    return _uneven if work.series.uneven[group] else _regular


def _batches(work: TableJob) -> Iterator[tuple[Callable[..., Any], np.ndarray, Cycles]]:
    """Series of one length and calendar go together, so each gets just what it would get alone."""
    kinds, known = defaultdict(list), {}
    for group in range(work.groups):
        cycles = Cycles() if work.model else work.cycles(group)
        run = _runner(work, group)
        shift = None if cycles.shift is None else cycles.shift.tobytes()
        kind = (run, work.lengths[group], cycles.periods, shift)
        kinds[kind].append(group)
        known[kind] = cycles
    for kind, groups in kinds.items():
        series, (run, length, *_) = work.numbers(np.array(groups)), kind
        size = max(_BATCH // length, 1) if run is _regular else 1
        for first in range(0, len(series), size):
            yield run, series[first : first + size], known[kind]


def parts(work: TableJob) -> Iterator[Part]:
    batches, done, total = list(_batches(work)), 0, work.groups * work.per_group
    for run, series, cycles in batches:
        yield _part(
            work, series, run(work, series, cycles, work.shows_progress and len(batches) == 1)
        )
        done += len(series)
        if work.shows_progress and len(batches) > 1:
            show_progress(work.options.command, done / total, done == total)
