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


def _with_skipped_steps(work: TableJob) -> Rows:
    """The table's rows, and a new one for each step that a regular series skips."""
    series, timeline = work.series, work.timeline
    counts = timeline.counts
    starts = np.r_[0, np.cumsum(np.where(series.uneven, counts, work.lengths))]
    if starts[-1] == len(series.rows):
        return Rows(starts, series.rows, np.zeros(0, np.intp), None, True, None)
    numbers = np.arange(len(series.rows))
    within_group = numbers - np.repeat(timeline.starts[:-1], counts)
    steps = np.where(np.repeat(series.uneven, counts), within_group, timeline.steps)
    places = np.repeat(starts[:-1], counts) + steps
    latest = np.repeat(numbers, np.diff(places, append=starts[-1]))
    new = np.flatnonzero(places[latest] != np.arange(starts[-1]))
    times, on_wall = timeline.advance(latest[new], new - places[latest[new]])
    return Rows(starts, series.rows[latest], new, times, bool(on_wall.all()), None)


def _hidden(work: TableJob, rows: Rows) -> np.ndarray:
    """Which rows are not written: new ones that are not wanted, or whose time never happened."""
    hidden, known = np.zeros(rows.starts[-1], bool), work.timeline.times
    if rows.times is None or known is None:
        return hidden
    if work.options.no_insert or work.table.across:
        hidden[rows.new] = True
    if known.offset is None and (jumped := never_happened(rows.times.wall, known.wall)).any():
        hidden[rows.new[jumped]] = True
        note(
            f"the clock change to summer time skips {rows.times.shown(int(jumped.argmax()))}, so "
            "no row was added there."
        )
    return hidden


def _written_order(work: TableJob, rows: Rows, hidden: np.ndarray, added: int) -> np.ndarray | None:
    """See `Rows.shown`."""
    newest_first, sort = work.series.newest_first, work.options.sort
    if not added and (not sort or work.table.across):  # the input's own order
        source = rows.source[~hidden]
        if (source[1:] < source[:-1]).any():
            return np.flatnonzero(~hidden)[np.argsort(source)]
    elif newest_first.any() and not sort:
        shown = np.flatnonzero(~hidden)
        groups = np.searchsorted(rows.starts, shown, "right") - 1
        return shown[np.lexsort((np.where(newest_first[groups], -shown, shown), groups))]
    return np.flatnonzero(~hidden) if hidden.any() else None


def plan_rows(work: TableJob) -> Rows:
    if work.options.command == "forecast":
        return _future(work)
    rows = _with_skipped_steps(work)
    hidden = _hidden(work, rows)
    added = len(rows.new) - int(hidden.sum())
    return rows._replace(
        shown=_written_order(work, rows, hidden, added),
        skipped=len(rows.new) if work.options.no_insert else added,
    )


def _passed_through(work: TableJob, column: Column) -> Column:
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
    column = _passed_through(work, column)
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
    header = [*table.by, *names] if ahead else list(table.sheet.columns)
    for name in header:
        if name not in names:
            columns.append(_passed_through(work, table.sheet.columns[name]))
            continue
        for ending, array in cells.items():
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

    timed = list(table.time.spellers) if table.time else []
    valued = {name: k for k, name in enumerate(table.values)}
    header = list(table.sheet.columns)
    if ahead:
        header = [*table.by, *(timed or [""]), *valued]  # "" stands for a count of the steps
    columns, taken = [], set(table.sheet.columns)
    for name in header:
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
            columns.append(placed(_passed_through(work, table.sheet.columns[name]), new))
        else:
            if "" not in results:
                columns.append(placed(_result(name, table.values[name]), -1))
            for ending, array in results.items():
                if valued[name] < array.shape[1]:
                    own = new_name(name + ending, taken) if ending else name
                    taken.add(own)
                    columns.append(_result(own, array[shown, valued[name]]))
    return columns
