"""Chooses the column, or the columns, that give each row's time."""

from argparse import Namespace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.times import Times
from ..columns import Column, Sheet, encoded
from . import numbered
from .clocks import clock_of, clock_speller, past_midnight
from .dates import fullness, read_dates, refuse_time
from .names import START, TIME_WORD
from .numbers import Spelling
from .parts import Speller, Time, from_parts, with_time_of_day


def _main_name(time: Time) -> str:
    return next(iter(time.spellers))


def _says_the_same(first: Time, other: Time) -> bool:
    """As an interval's end does beside its start, or one zone's time beside another's."""
    a, b = first.times.instants, other.times.instants
    if a.dtype.kind != b.dtype.kind:
        return False
    if other.spellers.keys() <= first.spellers.keys():
        return True
    if START.fullmatch(_main_name(first)) and (b >= a).all():
        return True
    if len(gaps := np.diff(np.unique(a))) == 0:
        return True
    slack = np.median(gaps) / 5
    return bool(
        np.ptp(b - a) <= (max(slack, np.timedelta64(1, "h")) if a.dtype.kind == "M" else slack)
    )


def _later(spell: Speller, lead: Any, times: Times) -> Any:
    return spell(times._replace(wall=times.wall + lead))


def _with_offset_time(time: Time, other: Time) -> Time:
    """New rows get the other's cells too, if it is always the same time ahead."""
    kinds = {time.times.wall.dtype.kind, other.times.wall.dtype.kind}
    if kinds != {"M"} or other.spellers.keys() & time.spellers.keys():
        return time
    lead, offsets = other.times.wall - time.times.wall, (time.times.offset, other.times.offset)
    if (lead != lead[0]).any() or not np.array_equal(*offsets):  # type: ignore[arg-type]
        return time
    spellers = {name: partial(_later, spell, lead[0]) for name, spell in other.spellers.items()}
    return Time(time.times, time.spellers | spellers, time.rewritten + other.rewritten)


def _best(found: list[Time]) -> Time:
    """The one with the most different times, and then the most regular one."""
    for measure in (lambda times: len(np.unique(times.instants)), fullness):
        if len(found) > 1:
            scores = [measure(time.times) for time in found]
            found = [
                t for t, score in zip(found, scores, strict=True) if score >= 0.9 * max(scores)
            ]
    first, *others = sorted(found, key=lambda time: not START.fullmatch(_main_name(time)))
    if len(first.times.wall) > 1 and not all(_says_the_same(first, other) for other in others):
        choices = list(dict.fromkeys(map(_main_name, found)))
        raise ValueError(f"any of {choices} may be the time. Pass --time NAME, or --time none.")
    for other in others:
        first = _with_offset_time(first, other)
    return first


class TimeFinder(NamedTuple):
    sheet: Sheet
    free: list[Column]  # those that the user has not named as values or ids
    spelling: Spelling
    options: Namespace

    def _dates(self, column: Column, chosen: bool = False) -> Time | None:
        if column.kind == "number":
            return numbered.dates_in(self.sheet, column, self.spelling, chosen)
        if column.kind != "date" and not chosen:
            return None
        if not column.is_text and column.kind != "date":
            raise ValueError(f"column {column.name!r} holds {column.cells.type}, not times.")
        if years := numbered.fiscal_years(column):
            return years
        times, complete = read_dates(self.sheet, column, self.options)
        rewritten = (column.name,) if complete and column.is_text else ()
        return Time(times, {column.name: lambda new: new}, rewritten)

    def _clock(self, column: Column) -> Time:
        if (wrong := np.isnat(clock := clock_of(column))).any():
            refuse_time(self.sheet, column, wrong)
        return Time(Times(past_midnight(clock)), {column.name: clock_speller(column)})

    def _all_dates(self) -> list[Time]:
        """Every way to read dates. A column that cannot be read matters if it has the most."""
        dates, failed = [], []
        for column in self.free:
            try:
                dates.append(self._dates(column))
            except ValueError as error:
                failed.append((len(encoded(column.cells)[0]), error))
        dates.append(from_parts(self.free))
        readings = []
        for time in filter(None, dates):
            if (with_clock := with_time_of_day(time, self.free)) is not None:
                readings.append(with_clock)
            readings.append(time)
        if len(self.sheet.lines) != 1:
            readings = [time for time in readings if (time.times.wall != time.times.wall[0]).any()]
        for distinct, problem in failed:
            if all(distinct > 1.5 * len(np.unique(time.times.wall)) for time in readings):
                raise problem
        return readings

    def found(self) -> Time | None:
        times = self._all_dates()
        clocks = [column for column in self.free if column.kind == "clock"]
        if clocks and not times:
            return self._clock(
                max(clocks, key=lambda column: bool(TIME_WORD.fullmatch(column.name)))
            )
        times = times or numbered.counters(self.sheet, self.free, self.spelling)
        return _best(times) if times else None

    def given(self, names: list[str]) -> Time:
        """One name is joined to the other parts of its time, unless repeats are to be merged."""
        columns = sorted(
            (self.sheet.columns[name] for name in names), key=lambda c: c.kind == "clock"
        )
        main, others = columns[0], [c for c in self.free if c.name not in names]
        if main.kind == "clock" and len(names) == 1:
            days = [c for c in others if c.kind == "date" and not self.options.duplicates]
            dates = self._dates(days[0]) if len(days) == 1 else None
            return (dates and with_time_of_day(dates, [main], True)) or self._clock(main)
        if len(names) == 1:
            columns += [c for c in others if c.kind == "clock" or not self.options.duplicates]
        time = from_parts(columns) if len(columns) > 1 else None
        if time is None or main.name not in time.spellers:
            time = self._dates(main, chosen=True) or numbered.counter(
                self.sheet, main, self.spelling
            )
        time = with_time_of_day(time, columns, len(names) > 1) or time
        if not {*names} <= time.spellers.keys():
            raise ValueError(
                f"--time names {names}, which do not join into one time. Name a date and its "
                "clock, or columns called year, month, day, hour and minute."
            )
        return time
