"""Runs a command from the file to its results."""

import sys
import textwrap
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from .._clean.model import starting_model
from .._fit import fit
from .._inputs.calendars import Cycles
from .._inputs.checks import whole_number
from .._inputs.labels import Labels
from .._inputs.names import as_names
from .._model import file as model_file
from .._model.model import Model
from . import estimates, uneven, writing
from .messages import note
from .output import Rows, output_columns, plan_rows
from .work import TableJob

_MOST_PANELS = 4

Panels = dict[int, tuple[Any, int]]  # by series: a result, and the row that it has there


def _axis(work: TableJob, rows: Rows, group: int) -> tuple[Any, Any]:
    """The times of a group's results, and of its data."""
    import pandas as pd

    timeline, own = work.timeline, work.timeline.rows(group)
    assert timeline.times is not None and work.table.time is not None
    past, name = timeline.times.wall[own], next(iter(work.table.time.spellers), None)
    if not work.series.uneven[group] and work.lengths[group] > len(past):
        steps = np.arange(work.lengths[group])
        latest = np.searchsorted(timeline.steps[own], steps, "right") - 1
        past = timeline.advance(own.start + latest, steps - timeline.steps[own][latest])[0].wall
    if work.options.command != "forecast":
        return pd.Index(past, name=name), None
    assert rows.times is not None
    past = past[uneven.LATEST] if work.series.uneven[group] else past
    future = rows.times.wall[rows.starts[group] : rows.starts[group + 1]]
    return pd.Index(future, name=name), pd.Index(past)


def _figure(work: TableJob, rows: Rows, panels: Panels) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((10, 0.4 + 2.8 * len(panels)), layout="constrained")
    for ax, series in zip(
        figure.subplots(len(panels), squeeze=False)[:, 0], sorted(panels), strict=True
    ):
        result, row = panels[series]
        if work.table.time is not None and not work.by_rows:
            times, past = _axis(work, rows, series // work.per_group)
            result = replace(result, _labels=Labels(times, sensors=[None]))
            result = result if past is None else replace(result, _past=Labels(past))
        result.plot(row, ax=ax)
        ax.set_ylabel(textwrap.fill(work.name_of(series), 30, max_lines=3), parse_math=False)
    return figure


def _arrays(work: TableJob, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For .npy, which has no names: by the part before each file's suffix."""
    arrays, shape = {}, work.table.sheet.shape
    for ending in results.keys() & {"", "_signal", "_outlier"}:
        array = np.ascontiguousarray(results[ending])
        if shape is not None and work.options.columns is None:
            array = array.reshape(*shape[:-2], -1, *shape[1:][-1:])
        arrays[".outlier" if ending == "_outlier" else ""] = array
    return arrays


def _collected(work: TableJob, rows: Rows) -> tuple[dict[str, np.ndarray], Panels]:
    """The results by the ending of their names, each (rows, columns), and what is to be drawn."""
    results: dict[str, np.ndarray] = {}
    panels: Panels = {}
    for series, result, columns in estimates.parts(work):
        groups, places = np.divmod(series, work.per_group)
        for ending, array in columns.items():
            if ending not in results:
                results[ending] = np.zeros(
                    (work.per_group * array.shape[2], rows.starts[-1]), array.dtype
                ).T
            for own, first, column in zip(array, rows.starts[groups], places, strict=True):
                results[ending][first : first + len(own), column : column + own.shape[1]] = own
        if work.options.plot:
            for row in np.flatnonzero(series < _MOST_PANELS):
                panels[int(series[row])] = result, int(row)
    return results, panels


def _estimate(work: TableJob) -> None:
    options, rows, k = work.options, plan_rows(work), work.per_group
    if writing.suffix(options) == ".xlsx":
        blank = np.broadcast_to(0.0, (rows.starts[-1], len(work.table.values)))
        results = dict.fromkeys(estimates.ENDINGS[options.command], blank)
        writing.check_workbook(output_columns(work, rows, results))
    results, panels = _collected(work, rows)
    figure = _figure(work, rows, panels) if options.plot else None
    if writing.suffix(options) == ".npy":
        writing.write_arrays(options, _arrays(work, results), figure)
    else:
        writing.write_table(
            options, output_columns(work, rows, results), work.table.sheet.metadata, figure
        )

    parts = [f"{options.command}: {work.groups * k:,} series"]
    for ending, what in (("_outlier", "outliers"), ("_filled", "gaps filled")):
        if ending in results:
            marks = results[ending][slice(None) if rows.shown is None else rows.shown]
            parts.append(f"{np.count_nonzero(marks[:, :: work.sensors]):,} {what}")
    if rows.skipped:
        parts.append(f"{rows.skipped:,} skipped times")
    work.say(", ".join(parts))


def _at_exact_times(work: TableJob, model: Model) -> Model:
    """Each uneven series' noises, scaled from the nearest steps to its exact times."""
    count = work.groups * work.per_group
    noises = {
        name: np.array(
            np.broadcast_to(getattr(model, name), (count, 1, *getattr(model, name).shape[-2:]))
        )
        for name in ("transition_cov", "observation_cov")
    }
    for series in work.numbers(np.flatnonzero(work.series.uneven)).tolist():
        y = estimates.with_gaps(work, work.by_row(series)[None])[0]
        times = work.uneven(series // work.per_group)
        own = uneven.refitted(model._part(series), times, y, work.method)
        for name, array in noises.items():
            array[series] = getattr(own, name)
    return model.replace(
        **{name: array if count > 1 else array[0, 0] for name, array in noises.items()}
    )


def _fit(work: TableJob) -> None:
    o, found_before = work.options, None
    y: Any = work.by_step(np.arange(work.groups * work.per_group))
    if (start := work.model) is None:
        found_before = estimates.found_by_clean(
            work, y, np.arange(len(y)), Cycles(work.cycles(0).periods), False
        )
        assert found_before._findings is not None
        start = starting_model(
            found_before._findings.traits, any_length=bool(work.series.uneven.any())
        )
    y = estimates.with_gaps(work, y, found_before)
    found = fit(
        start,
        y if len(y) > 1 else y[0],
        work.method,
        algorithm=o.algorithm,
        pooled=o.pooled,
        threads=o.threads,
        progress=work.shows_progress,
    )
    statuses, model = np.atleast_1d(found.status), found.model
    if np.isin(statuses, ("too few values", "overflow")).all():
        raise ValueError(f"no model could be fitted: {statuses[0]}.")
    if work.series.uneven.any() and not o.pooled:
        model = _at_exact_times(work, model)
    sensors = as_names(work.table.values) if work.sensors > 1 and work.table.sheet.named else None
    model = model._trusting(
        series_names=work.names if model._system.series else None, sensor_names=sensors
    )
    if o.output == "-":
        sys.stdout.write(model_file.as_text(model._document()))
    else:
        model.save(o.output)
    for i in np.flatnonzero(statuses != "converged")[:20]:
        note(f"{'the fit' if o.pooled else work.name_of(i)}: {statuses[i]}")
    work.say(f"fit: {(statuses == 'converged').sum():,} of {len(statuses):,} converged; {model!r}")


def run(options: Namespace) -> None:
    writing.check_targets(options)
    whole_number("--steps", options.steps, 0)
    pa.set_memory_pool(pa.system_memory_pool())  # Arrow's own keeps what it has freed.
    work = TableJob(options)
    pa.default_memory_pool().release_unused()
    work.say_what_was_read()
    if options.command == "fit":
        _fit(work)
    else:
        _estimate(work)
    work.report.show(work.name_of, options.quiet)
