"""The table that a command writes: the input's columns, new rows, and the results beside them."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._inputs.clock_changes import never_happened
from .._inputs.times import Times, in_zone
from .columns import RESULT, Column, as_text, matching, new_name, whole
from .messages import note
from .reading.names import ID
from .reading.numbers import with_points
from .work import TableJob
from .writing.text import text_of


class Rows(NamedTuple):
    """Every row that results are computed for, group by group: steps, uneven rows or a forecast."""

    starts: np.ndarray  # of the groups, then the number of rows
    source: np.ndarray  # the table's row; for a new one, that which it follows
    new: np.ndarray  # the positions of the rows that the table does not have
    times: Times | None  # of those
    on_wall: bool
    shown: np.ndarray | None  # the positions of those that are written, in order; None: all
    skipped: int = 0  # times that the table lacks


def _future(work: TableJob) -> Rows:
    steps, timeline = work.options.steps, work.timeline
    if timeline.times is not None and (timeline.which < 0).any():
        name = work.name_of(int(timeline.which.argmin()) * work.per_group)
        raise ValueError(f"{name} has one row, so its step is unknown. Pass --time none.")
    times, on_wall = (None, np.ones(1)) if timeline.times is None else timeline.future(steps)
    source = np.repeat(work.series.rows[timeline.starts[1:] - 1], steps)
    return Rows(
        np.arange(work.groups + 1) * steps,
        source,
        np.arange(len(source)),
        times,
        bool(on_wall.all()),
        None,
    )


def plan_rows(work: TableJob) -> Rows:
    options, series, timeline = work.options, work.series, work.timeline
    if options.command == "forecast":
        return _future(work)
    counts = timeline.counts
    starts = np.r_[0, np.cumsum(np.where(series.uneven, counts, work.lengths))]
    source, new, times, on_wall = series.rows, np.zeros(0, np.intp), None, np.ones(1)
    hidden = np.zeros(starts[-1], bool)
    if starts[-1] > len(source):
        own = np.arange(len(source)) - np.repeat(timeline.starts[:-1], counts)
        places = np.repeat(starts[:-1], counts) + np.where(
            np.repeat(series.uneven, counts), own, timeline.steps
        )
        latest = np.repeat(np.arange(len(source)), np.diff(places, append=starts[-1]))
        new = np.flatnonzero(places[latest] != np.arange(starts[-1]))
        source, (times, on_wall) = (
            source[latest],
            timeline.advance(latest[new], new - places[latest[new]]),
        )
        assert timeline.times is not None
        hidden[new] = options.no_insert or bool(work.table.across)
        if (
            timeline.times.offset is None
            and (jumped := never_happened(times.wall, timeline.times.wall)).any()
        ):
            hidden[new[jumped]] = True
            note(
                f"the clock change to summer time skips {times.shown(int(jumped.argmax()))}, so no "
                "row was added there."
            )
    shown: np.ndarray | None = np.flatnonzero(~hidden) if hidden.any() else None
    added = len(new) - int(hidden.sum())
    if not added and (not options.sort or work.table.across):  # the input's own order
        kept = source if shown is None else source[shown]
        if (kept[1:] < kept[:-1]).any():
            shown = np.flatnonzero(~hidden)[np.argsort(kept)]
    elif series.newest_first.any() and not options.sort:
        shown = np.flatnonzero(~hidden)
        groups = np.searchsorted(starts, shown, "right") - 1
        shown = shown[np.lexsort((np.where(series.newest_first[groups], -shown, shown), groups))]
    skipped = len(new) if options.no_insert else added
    return Rows(starts, source, new, times, bool(on_wall.all()), shown, skipped)


def _passing(work: TableJob, column: Column) -> Column:
    """A column that only passes through, ready for any writer."""
    column, spelling = column._replace(padded=None), work.table.spelling
    if column.native is not None:
        cells = [None if cell == "" else cell for cell in column.native]
        kinds = {type(cell) for cell in cells} - {type(None)}
        if kinds != {str} or column.kind != "number" or spelling.decimal == ".":
            if kinds == {str}:
                return Column(column.name, column.cells)
            with contextlib.suppress(pa.ArrowException, OverflowError):
                if len(kinds) == 1 or kinds == {int, float}:
                    return Column(column.name, pa.array(cells))
            return Column(
                column.name,
                pa.array(map(as_text, cells), pa.string()),
                native=np.fromiter(cells, object),
            )
    if column.spelled and column.kind == "number":
        # 007 is a name, and so are 1.10 and 1E10 among ids.
        named = column.name in work.table.by or ID.fullmatch(column.name)
        kept = r"|0|-?[1-9]\d*" if named else r"|0|0\D.*|[^0].*"
        if not matching(column.cells, kept).all():
            return column._replace(kind="text", native=None)
        return with_points(column._replace(native=None), spelling)
    return column._replace(native=None)


def _of_times(name: str, times: Times, zoned: bool) -> Column:
    return Column(name, pa.array(times.wall), RESULT, offset=times.offset if zoned else None)


def _like(column: Column, cells: Any, rows: Rows, zoned: bool) -> Any:
    """New cells in the column's own type."""
    kind = column.cells.type
    if isinstance(cells, Times):
        if getattr(kind, "tz", None):
            zone = column.cells[:1].to_pandas().dt.tz
            return pa.array(in_zone(cells, zone, rows.on_wall)).cast(kind, safe=False)
        made = _of_times("", cells, zoned)
        return text_of(made).cast(kind) if column.is_text else made.cells.cast(kind, safe=False)
    cells = cells if isinstance(cells, pa.Array) else pa.array(cells)
    try:
        return (text_of(Column("", cells)) if column.is_text else cells).cast(kind)
    except pa.ArrowException:
        return pa.nulls(len(cells), kind)


def _time_column(work: TableJob, column: Column, rows: Rows) -> Column:
    """The table's cells, and then those of the new rows."""
    time = work.table.time
    assert time is not None
    spell, zoned = time.spellers[column.name], time.times.offset is not None
    if column.name in time.rewritten:
        return _of_times(
            column.name,
            spell(time.times if rows.times is None else time.times.then(rows.times)),
            zoned,
        )
    column = _passing(work, column)
    if rows.times is None:
        return column
    new = _like(column, spell(rows.times), rows, zoned)
    native = (
        None
        if column.native is None
        else np.r_[column.native, np.fromiter(new.to_pylist(), object)]
    )
    return column._replace(cells=pa.concat_arrays([whole(column.cells), whole(new)]), native=native)


def _result(name: str, values: np.ndarray) -> Column:
    return Column(name, pa.array(values, from_pandas=True), RESULT)


def _across(work: TableJob, rows: Rows, results: dict[str, np.ndarray]) -> list[Column]:
    """Each result of each time has a column."""
    table, names, ahead = work.table, work.table.across, work.options.command == "forecast"
    shown = slice(None) if rows.shown is None else rows.shown
    if ahead:
        assert rows.times is not None
        names = tuple(rows.times.shown(k) for k in range(work.options.steps))
    elif "" not in results:
        results = {"": table.values["value"][rows.source, None], **results}
    cells = {
        ending: array[shown, 0].reshape(work.groups, len(names))
        for ending, array in results.items()
    }
    columns = []
    for name in [*(table.by if ahead else table.sheet.columns), *names * ahead]:
        if name not in names:
            columns.append(_passing(work, table.sheet.columns[name]))
        for ending, array in cells.items() if name in names else ():
            own = new_name(name + ending, table.sheet.columns) if ending else name
            columns.append(_result(own, array[:, names.index(name)]))
    return columns


def output_columns(work: TableJob, rows: Rows, results: dict[str, np.ndarray]) -> list[Column]:
    """`results` are by the ending of their names, each (rows, value columns or 1)."""
    table, ahead = work.table, work.options.command == "forecast"
    if table.across:
        return _across(work, rows, results)
    count, shown = len(table.sheet.lines), slice(None) if rows.shown is None else rows.shown
    as_read = (
        not len(rows.new)
        and rows.shown is None
        and len(rows.source) == count
        and (np.diff(rows.source) == 1).all()
    )

    def placed(column: Column, new: Any) -> Column:
        if as_read:
            return column
        source = rows.source.copy()
        source[rows.new] = new
        return column.take(source[shown])

    timed, valued = (
        list(table.time.spellers if table.time else ()),
        {name: k for k, name in enumerate(table.values)},
    )
    columns, taken = [], set(table.sheet.columns)
    for name in [*table.by, *(timed or [""]), *valued] if ahead else table.sheet.columns:
        if ahead and not name:
            steps = (
                np.repeat(work.lengths, work.options.steps)
                + rows.new % max(work.options.steps, 1)
                + 1
            )
            columns.append(_result(new_name("step", [*table.by, *valued]), steps))
        elif name in timed:
            columns.append(
                placed(
                    _time_column(work, table.sheet.columns[name], rows),
                    count + np.arange(len(rows.new)),
                )
            )
        elif name not in valued:
            new = rows.source[rows.new] if name in table.by else -1
            columns.append(placed(_passing(work, table.sheet.columns[name]), new))
        else:
            if "" not in results:
                columns.append(placed(_result(name, table.values[name]), -1))
            for ending, array in results.items():
                if valued[name] < array.shape[1]:
                    taken.add(own := new_name(name + ending, taken) if ending else name)
                    columns.append(_result(own, array[shown, valued[name]]))
    return columns
