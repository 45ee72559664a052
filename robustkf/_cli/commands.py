"""What each command computes, and the columns that it writes."""

import sys
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._clean import Cleaned, checked_options, cleaned_quietly
from .._clean.model import starting_model
from .._engine.threads import show_progress
from .._filter import filter, smooth
from .._fit import fit
from .._forecast import forecast
from .._inputs.calendars import Calendar, calendar_of
from .._inputs.labels import Labels
from .._methods import METHODS
from .._model import file as model_file
from .._model.model import Model
from . import timeline, writing
from .findings import Report
from .reading import Table, read_table

Columns = dict[str, np.ndarray]  # by the ending of a column's name: (series, steps, sensors)
_MOST_PANELS = 4


class Work(NamedTuple):
    """Series are counted by group, and within a group by value column unless those are sensors."""

    options: Namespace
    table: Table
    groups: list[timeline.Series]
    model: Model | None
    report: Report

    @property
    def per_group(self) -> int:
        return len(self.table.values) // (self.model.n_observed if self.model else 1)

    @property
    def method(self) -> Any:
        return {name.lower(): kind for name, kind in METHODS.items()}[self.options.method]()

    def data(self, chosen: list[int]) -> np.ndarray:
        """(series, steps, sensors), padded at the end."""
        tables = [self.groups[i].rows[self.table.values].to_numpy(float) for i in chosen]
        y = np.full((len(tables), max(map(len, tables)), len(self.table.values)), np.nan)
        for room, values in zip(y, tables, strict=True):
            room[: len(values)] = values
        return y if self.per_group == 1 else y.transpose(0, 2, 1).reshape(-1, y.shape[1], 1)

    def calendar(self, group: int) -> Calendar:
        time = self.table.time
        return calendar_of(None if time is None else pd.Index(self.groups[group].rows[time]))

    def name_of(self, series: int) -> str:
        keys = self.groups[series // self.per_group].rows[self.table.by].iloc[0].tolist()
        sensors = (
            self.table.values
            if self.per_group == 1
            else [self.table.values[series % self.per_group]]
        )
        return " ".join([*map(str, keys), "+".join(sensors)])

    def say(self, message: str) -> None:
        if not self.options.quiet:
            print(message, file=sys.stderr)


def _loaded_model(options: Namespace, table: Table, groups: int) -> Model | None:
    if getattr(options, "model", None) is None:
        return None
    if options.period is not None:
        raise ValueError("--period shapes the default model, so it cannot go with --model.")
    model, count = Model.load(options.model), len(table.values)
    if model.n_observed not in (1, count):
        raise ValueError(
            f"{options.model} is for {model.n_observed} observed values a step, but the value "
            f"columns are {table.values}. Choose {model.n_observed} with --columns."
        )
    if model._system.series not in (None, found := groups * count // model.n_observed):
        raise ValueError(
            f"{options.model} has one model for each of {model._system.series} series, but the "
            f"input has {found}. Fit it with --pooled to use it on other series."
        )
    return model


def _cleaned(
    work: Work, y: np.ndarray, series: np.ndarray, calendar: Calendar, progress: bool
) -> Cleaned:
    o = work.options
    options = checked_options(o.period, getattr(o, "threshold", 4.0), None, None, None, o.threads)
    found = cleaned_quietly(y, Labels(), options._replace(calendar=calendar, progress=progress))
    work.report.add(found, series, repairs=o.command == "clean")
    return found


def _without_codes(y: np.ndarray, found: Cleaned) -> np.ndarray:
    return np.where(found.filled[..., None], np.nan, y)


def _estimated(
    work: Work, y: np.ndarray, series: np.ndarray, calendar: Calendar, progress: bool
) -> tuple[Any, Columns]:
    o = work.options
    if work.model is not None:
        model = work.model._part(series)
    else:
        found = _cleaned(work, y, series, calendar, progress)
        if o.command == "clean":
            marks = {"_outlier": found.outlier[..., None], "_filled": found.filled[..., None]}
            return found, {"": found.cleaned, **marks}
        assert found.model is not None
        model, y = found.model, _without_codes(y, found)
    if o.command == "forecast":
        ahead = forecast(model, y, o.steps, work.method, threads=o.threads)
        return ahead, dict(
            zip(("", "_low", "_high"), (ahead.mean, *ahead.interval(o.level)), strict=True)
        )
    keep = ("signal", "signal_var", "outlier", *["mean"] * o.states)
    lag = {"lag": o.lag} if o.command == "smooth" else {}
    call: Any = smooth if lag else filter
    result = call(model, y, work.method, keep=keep, threads=o.threads, progress=progress, **lag)
    low, high = result.interval(o.level)
    flags = np.broadcast_to(result.outlier[..., None], y.shape)
    columns = {"_signal": result.signal, "_low": low, "_high": high, "_outlier": flags}
    for i, name in enumerate(model.state_names or range(model.n_states) if o.states else ()):
        columns[f"_state_{name}"] = result.mean[..., i, None]
    return result, columns


def _batches(work: Work) -> Iterator[tuple[int, Any, int, Columns]]:
    """For each group: its number, a result, its first series in that, and its part of the columns.

    Groups of one length and calendar go together, so each gets just what it would get alone.
    """
    kinds, calendars, k, done = defaultdict(list), {}, work.per_group, 0
    for i, group in enumerate(work.groups):
        calendar = Calendar() if work.model else work.calendar(i)
        shift = None if calendar.shift is None else calendar.shift.tobytes()
        kinds[kind := (len(group.rows), calendar.periods, shift)].append(i)
        calendars[kind] = calendar
    shown = not work.options.quiet and (sys.stderr.isatty() or work.table.frame.size > 200_000)
    for kind, chosen in kinds.items():
        series, y = (k * np.array(chosen)[:, None] + np.arange(k)).ravel(), work.data(chosen)
        result, columns = _estimated(work, y, series, calendars[kind], shown and len(kinds) == 1)
        for j, i in enumerate(chosen):
            yield i, result, j * k, {end: a[j * k : j * k + k] for end, a in columns.items()}
        done += len(chosen)
        if shown and len(kinds) > 1:
            show_progress(work.options.command, done / len(work.groups), done == len(work.groups))


def _new_name(name: str, taken: Any) -> str:
    return name if name not in taken else _new_name(f"{name}_2", taken)


def _rows(work: Work, group: timeline.Series, columns: Columns) -> pd.DataFrame:
    """The group's rows, with each value column's results beside it."""
    table, rows = work.table, group.rows
    if work.options.command == "forecast":
        steps = len(rows) + np.arange(work.options.steps)
        rows = rows[table.by + table.values].iloc[[0] * len(steps)].reset_index(drop=True)
        rows.insert(len(table.by), table.time or _new_name("step", rows), group.times(steps))
    out = {}
    for name in rows:
        out[name] = rows[name]
        for ending, array in columns.items() if name in table.values else ():
            i = table.values.index(name)
            series, sensor = (0, i) if work.per_group == 1 else (i, 0)
            if sensor < array.shape[2]:
                out[_new_name(name + ending, rows) if ending else name] = array[series, :, sensor]
    return pd.DataFrame(out, rows.index)


def _figure(work: Work, panels: list[tuple[int, Any, int]]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((10, 0.4 + 2.8 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), squeeze=False)[:, 0]
    for ax, (series, result, row) in zip(axes, panels, strict=True):
        group = work.groups[series // work.per_group]
        shown = result
        if work.table.time is not None:
            steps = np.arange(len(group.rows) + getattr(work.options, "steps", 0))
            times, count = pd.Index(group.times(steps), name=work.table.time), len(group.rows)
            shown = replace(result, _labels=Labels(times, sensors=[None]))
            if work.options.command == "forecast":
                shown = replace(
                    shown,
                    _labels=Labels(times[count:], sensors=[None]),
                    _past=Labels(times[:count]),
                )
        shown.plot(row, ax=ax)
        ax.set_ylabel(work.name_of(series), parse_math=False)
    return figure


def _estimate(work: Work) -> None:
    options, table = work.options, work.table
    frames, parts, panels = {}, {}, []
    for i, result, first, columns in _batches(work):
        frames[i], parts[i] = _rows(work, work.groups[i], columns), columns
        series = range(i * work.per_group, min((i + 1) * work.per_group, _MOST_PANELS))
        panels += [(s, result, first + s % work.per_group) for s in series]
    frame = pd.concat([frames[i] for i in sorted(frames)])
    inserted = int((frame.index < 0).sum())
    if options.no_insert:
        frame = frame[frame.index >= 0]
    if options.command != "forecast" and not options.sort and (options.no_insert or not inserted):
        frame = frame.sort_index()  # the input's own order

    arrays = {}
    for ending in (
        parts[0].keys() & {"", "_signal", "_outlier"}
        if options.output.lower().endswith(".npy")
        else ()
    ):
        array = np.concatenate([np.hstack(list(parts[i][ending])) for i in sorted(parts)])
        if table.shape is not None and options.columns is None:
            array = array.reshape(*table.shape[:-2], -1, *table.shape[1:][-1:])
        arrays[".outlier" if ending == "_outlier" else ""] = array
    writing.write(
        options,
        frame,
        arrays,
        _figure(work, sorted(panels, key=lambda p: p[0])) if options.plot else None,
    )

    named = ", ".join(table.values[:8]) + ", ..." * (len(table.values) > 8)
    summary = f"{options.command}: {len(work.groups) * work.per_group:,} series ({named})"
    for ending, what in (("_outlier", "outliers"), ("_filled", "gaps filled")):
        if ending in parts[0]:
            summary += (
                f", {sum(int(part[ending][..., 0].sum()) for part in parts.values()):,} {what}"
            )
    work.say(summary + f", {inserted:,} skipped times" * bool(inserted))


def _fit(work: Work) -> None:
    o, y = work.options, work.data(list(range(len(work.groups))))
    if (start := work.model) is None:
        cleaned = _cleaned(work, y, np.arange(len(y)), Calendar(work.calendar(0).periods), False)
        assert cleaned._findings is not None
        start, y = starting_model(cleaned._findings.traits), _without_codes(y, cleaned)
    found = fit(
        *(start, y if len(y) > 1 else y[0], work.method),
        **{"algorithm": o.algorithm, "pooled": o.pooled, "threads": o.threads},
        progress=not o.quiet and (sys.stderr.isatty() or y.size > 200_000),
    )
    statuses = np.atleast_1d(found.status)
    if np.isin(statuses, ("too few values", "overflow")).all():
        raise ValueError(f"no model could be fitted: {statuses[0]}.")
    if o.output == "-":
        sys.stdout.write(model_file.as_text(found.model._arguments()))
    else:
        found.model.save(o.output)
    for i in np.flatnonzero(statuses != "converged")[:20]:
        print(
            f"robustkf: note: {'the fit' if o.pooled else work.name_of(i)}: {statuses[i]}",
            file=sys.stderr,
        )
    work.say(
        f"fit: {(statuses == 'converged').sum():,} of {len(statuses):,} converged; {found.model!r}"
    )


def run(options: Namespace) -> None:
    writing.check_targets(options)
    try:
        table = read_table(options)
        groups = timeline.split(table, options)
    except ValueError as error:
        source = "standard input" if options.input == "-" else options.input
        raise ValueError(f"{source}: {error}") from None
    work = Work(options, table, groups, _loaded_model(options, table, len(groups)), Report())
    (_fit if options.command == "fit" else _estimate)(work)
    work.report.show(work.name_of, options.quiet)
