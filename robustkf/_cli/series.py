"""Puts a table's rows in order, series by series, and finds each one's step."""

import itertools
import re
import shlex
from argparse import Namespace
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._inputs.calendars import Season
from .._inputs.clock_changes import unfolded
from .._inputs.names import by_appearance
from .._inputs.regularity import nearest_calendar
from .._inputs.timeline import Timeline, find_timeline, rows_as_steps
from .._inputs.times import Times
from .columns import Column, encoded
from .messages import counted, note
from .reading import Table, is_label
from .reading.dates import fullness
from .reading.names import ID
from .reading.numbers import whole_numbers


class Arranged(NamedTuple):
    """A group is the rows that have the same ids: one series for each column of values."""

    table: Table  # with the columns that tell groups apart
    rows: np.ndarray  # of the table, group by group and in order of time
    timeline: Timeline
    uneven: np.ndarray  # by group: its rows lie only near their steps, and some may share one
    newest_first: np.ndarray  # by group

    def by_rows(self) -> "Arranged":
        """With the rows as the steps."""
        timeline = self.timeline._replace(steps=rows_as_steps(None, self.timeline.counts).steps)
        return self._replace(timeline=timeline, uneven=np.zeros_like(self.uneven))


def _groups(columns: list[Column], count: int) -> np.ndarray:
    """Each row's group, numbered in order of appearance."""
    codes = np.zeros(count, np.int32)
    for k, column in enumerate(columns):
        distinct, which = encoded(column.cells)
        codes = by_appearance(codes.astype(np.int64) * len(distinct) + which)[0] if k else which
    return codes


def _moves(times: Times, groups: np.ndarray) -> np.ndarray:
    """For rows that lie group by group: -1, 0 or 1 as the time falls, stays or rises; 2 between."""
    instants = times.instants
    moves = (instants[1:] > instants[:-1]).astype(np.int8) - (instants[1:] < instants[:-1])
    moves[groups[1:] != groups[:-1]] = 2
    return moves


def _as_recorded(times: Times, groups: np.ndarray) -> tuple[np.ndarray, Times, np.ndarray]:
    """The rows group by group and oldest first, their times, and which groups had to be turned."""
    if (_moves(times, groups) > 0).all() and (groups[1:] >= groups[:-1]).all():
        return np.arange(len(groups), dtype=np.int32), times, np.zeros(groups.max() + 1, bool)
    rows = np.argsort(groups, kind="stable")
    ordered, count = groups[rows], groups.max() + 1
    moves = _moves(times.rows(rows), ordered)
    falls = np.bincount(ordered[1:][moves == -1], minlength=count)
    rises = np.bincount(ordered[1:][moves == 1], minlength=count)
    turned = falls > 2 * rises
    if turned.any():
        rows = rows[np.lexsort((np.where(turned[ordered], -rows, rows), ordered))]
    return rows, unfolded(times.rows(rows), ordered), turned


def _repeats(instants: np.ndarray, groups: np.ndarray) -> int:
    place = np.unique(instants, return_inverse=True)[1]
    keys = np.sort(groups.astype(np.int64) * len(place) + place)
    return int((keys[1:] == keys[:-1]).sum())


def _are_series(times: Times, groups: np.ndarray) -> bool:
    """Whether each group is in order, or regular, where all the rows together are not."""
    rows, own, _ = _as_recorded(times, groups)
    if not (_moves(own, groups[rows]) > 0).all():
        return False
    moves = _moves(times, np.zeros_like(groups))
    if turns := min((moves < 0).sum(), (moves > 0).sum()):
        return bool(turns >= 3 or (np.diff(groups) >= 0).all())
    least = fullness(times) + 0.3
    return all(fullness(times.rows(groups == k)) > least for k in range(min(groups.max() + 1, 20)))


def _separating(table: Table, times: Times, columns: list[Column]) -> list[str]:
    """The fewest of these columns whose groups, side by side in time, are each a series."""
    count, instants = len(times.wall), times.instants
    given = [table.sheet.columns[name] for name in table.by]
    many = _repeats(instants, _groups(given, count)) >= count / 4
    sizes = {column.name: len(encoded(column.cells)[0]) for column in columns}
    columns = [column for column in columns if 1 < sizes[column.name] <= count / 3]
    columns = sorted(columns, key=lambda c: (sizes[c.name], not ID.fullmatch(c.name)))[:6]
    by_time = np.argsort(instants, kind="stable")
    for chosen in itertools.chain(*(itertools.combinations(columns, size) for size in (1, 2, 3))):
        groups = _groups([*given, *chosen], count)
        if (
            groups.max() >= count / 3
            or np.count_nonzero(np.diff(groups[by_time])) <= 2 * groups.max() + 2
        ):
            continue
        if many and _repeats(instants, groups) <= count / 50:
            return [column.name for column in chosen]
        if not many and _are_series(times, groups):
            return [column.name for column in chosen]
    return []


def _labels(table: Table, numbers: bool = False) -> list[Column]:
    """The columns that may name series: text and ids, and with `numbers` any whole numbers."""

    def may_name(column: Column) -> bool:
        if column.kind != "number":
            return column.kind == "text" and not column.cells.type.num_fields
        labelling = column.name not in table.values and is_label(column)
        return labelling or (numbers and whole_numbers(column) is not None)

    used = {*table.by, *(table.time.spellers if table.time else ())}
    return [c for name, c in table.sheet.columns.items() if name not in used and may_name(c)]


def _note_similar_ids(table: Table, times: Times | None) -> Table:
    """Ids that differ only in the spaces around them are one, unless their times then collide."""
    columns = dict(table.sheet.columns)
    for name in table.by:
        column = columns[name]
        kind = getattr(column.cells.type, "value_type", column.cells.type)
        if "string" not in str(kind):
            continue
        spellings = defaultdict(list)
        labels_as_written = encoded(column.cells if column.padded is None else column.padded)[0]
        for label in labels_as_written.to_pylist():
            spellings[re.sub(r"\s+", "", label or "").casefold()].append(label)
        if not (similar := [labels for labels in spellings.values() if len(labels) > 1]):
            continue
        joined = len(labels_as_written) > len(encoded(column.cells)[0])
        if (
            joined
            and times is not None
            and _repeats(times.instants, _groups([columns[k] for k in table.by], len(times.wall)))
            > len(times.wall) / 50
        ):
            columns[name], joined = column._replace(cells=column.padded), False
        shown = "; ".join(" and ".join(map(repr, labels)) for labels in similar[:3])
        taken = "Spaces around an id were ignored; otherwise they" if joined else "They"
        note(
            f"ids in {name!r} differ only in case or spaces: {shown}. {taken} are separate series."
        )
    return table._replace(sheet=table.sheet._replace(columns=columns))


def _line(table: Table, row: int) -> int:
    return int(table.sheet.lines[row // (len(table.across) or 1)])


def _by_advice(table: Table) -> str | None:
    assert table.time is not None
    if table.across:
        return None
    found = _separating(table, table.time.times, _labels(table, numbers=True))
    if not found:
        return None
    return f"Pass --by {' '.join(map(shlex.quote, table.by + found))} to tell the series apart."


def _merged(
    table: Table, rows: np.ndarray, times: Times, same: np.ndarray, options: Namespace
) -> np.ndarray:
    """Which of these rows are kept. If means are asked for, they go into the table's values."""
    if not options.duplicates:
        at, count = int(same.argmax()), int(same.sum())
        advice = "Pass --time none to keep every row, as even steps"
        if count < len(rows) / 4:
            copies = all(
                np.array_equal(v[rows[1:][same]], v[rows[:-1][same]], True)
                for v in table.values.values()
            )
            advice += f", or --duplicates first, last or mean to drop {counted(count, 'row')}"
            if copies:
                advice = "The values repeat too: pass --duplicates first to drop the copies"
        raise ValueError(
            f"lines {_line(table, rows[at])} and {_line(table, rows[at + 1])} have the same time, "
            f"{times.shown(at)}. {_by_advice(table) or advice + '.'}"
        )
    note(f"dropped {counted(int(same.sum()), 'row')} of {len(rows):,} whose time was repeated.")
    firsts = np.flatnonzero(np.r_[True, ~same])
    if options.duplicates == "mean":
        for values in table.values.values():
            own = values[rows]
            sums = np.add.reduceat(np.where(np.isnan(own), 0, own), firsts)
            counts = np.add.reduceat(~np.isnan(own), firsts, dtype=int)
            with np.errstate(invalid="ignore"):
                values[rows[firsts]] = sums / counts
    return np.flatnonzero(np.r_[~same, True]) if options.duplicates == "last" else firsts


def _in_order(
    table: Table, groups: np.ndarray, options: Namespace
) -> tuple[np.ndarray, Times, np.ndarray]:
    assert table.time is not None
    rows, times, turned = _as_recorded(table.time.times, groups)
    moves = _moves(times, groups[rows])
    if times.offset is not None and table.time.times.offset is None:
        note("the clocks go back in these times, so the repeated hour was kept as two.")
    if (moves > 0).all():
        return rows, times, turned
    order = np.lexsort((rows, times.instants, groups[rows]))
    back = (moves == -1) & (times.wall[1:] < times.wall[:-1])
    kept = np.arange(len(rows))
    if (same := _moves(times.rows(order), groups[rows]) == 0).any():
        kept = _merged(table, rows[order], times.rows(order), same, options)
    back &= np.isin(np.arange(1, len(rows)), order[kept])
    if back.any() and not options.sort:
        at, advice = int(back.argmax()), _by_advice(table)
        advice = advice or "Pass --sort to put the rows in order, or --time none to leave them."
        raise ValueError(
            f"line {_line(table, rows[at + 1])}: the times are out of order; {times.shown(at + 1)} "
            f"follows {times.shown(at)}. {advice}"
        )
    return rows[order[kept]], times.rows(order[kept]), turned


def _with_found_ids(table: Table, options: Namespace) -> Table:
    """A long table's ids, if the times make no single series without them."""
    if table.time is None or table.by or table.across or options.duplicates:
        return table
    if not (labels := _labels(table)):
        return table
    times, none = table.time.times, np.zeros(len(table.sheet.lines), np.int8)
    in_order = (_moves(_as_recorded(times, none)[1], none) > 0).all()
    if in_order and fullness(times.rows(slice(100_000))) > 0.7:
        return table
    if options.sort and not _repeats(times.instants, none):
        return table
    return table._replace(by=_separating(table, times, labels))


def arranged(table: Table, season: Season, options: Namespace) -> Arranged:
    table = _with_found_ids(table, options)
    count = len(next(iter(table.values.values())))
    if table.across:
        groups = np.arange(count) // len(table.across)
    else:
        table = _note_similar_ids(table, table.time and table.time.times)
        groups = _groups([table.sheet.columns[name] for name in table.by], count)
    never = np.zeros(groups.max() + 1, bool)
    if table.time is None:
        rows = np.argsort(groups, kind="stable")
        return Arranged(table, rows, rows_as_steps(None, np.bincount(groups)), never, never)
    rows, times, turned = _in_order(table, groups, options)
    timeline = find_timeline(times, np.bincount(groups[rows]), season)
    uneven = (timeline.which < 0) & (timeline.counts > 1)
    for group in np.flatnonzero(uneven).tolist():
        own = timeline.rows(group)
        calendar, timeline.steps[own] = nearest_calendar(times.rows(own))
        timeline.which[group] = len(timeline.calendars)
        timeline.calendars.append(calendar)
    if uneven.any() and not table.by:
        for column in _labels(table):
            if ID.fullmatch(column.name) and 1 < len(encoded(column.cells)[0]) <= count / 5:
                note(
                    f"all rows were taken as one series. If {column.name!r} names several, pass "
                    f"--by {shlex.quote(column.name)}."
                )
    return Arranged(table, rows, timeline, uneven, turned)
