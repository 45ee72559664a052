"""Joins a time that is split over columns: year, month, day, hour and so on, or date and clock."""

import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.times import DAY, Times, dates_from, fine, look_like_years
from ..columns import Column, encoded, matching
from .clocks import clock_of, clock_speller
from .dates import fullness, month_number, with_century
from .names import DOUBTFUL_PART, EVENT, PARTS, SLOT, TIME_WORD
from .numbers import whole_numbers

Speller = Callable[[Times], Any]  # a column's cells for new times: Times, or what Arrow takes


class Time(NamedTuple):
    times: Times
    spellers: dict[str, Speller]  # for each column that it is read from, the main one first
    rewritten: tuple[str, ...] = ()  # those of them whose text gives way to ISO times


_RANGES = {
    "year": (0, 9999), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31),
    "yearday": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 59),
}  # fmt: skip
_FINER = {
    "": ("year", "month"), "year": ("month", "quarter", "week", "yearday"), "month": ("day",),
    "day": ("hour",), "yearday": ("hour",), "hour": ("minute",), "minute": ("second",),
}  # fmt: skip
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# What may follow the year where there are no names
_USUAL = (
    ("yearday", "month", "day", *_SECONDS),
    ("month", "day", *_SECONDS),
    ("yearday", *_SECONDS),
    ("quarter",),
)

Parts = dict[str, tuple[Column, np.ndarray]]  # by which part of the time each is


def _worded(column: Column, part: str) -> np.ndarray | None:
    """Months and quarters that say what they are: Jan, M01 or Q1."""
    if not column.is_text or column.kind != "text" or part not in ("month", "quarter"):
        return None
    distinct, which = encoded(column.cells)
    numbers = []
    for word in distinct[:40].to_pylist():
        found = re.fullmatch(rf"(?i){part[0]}(\d\d?)", word or "")
        if found:
            numbers.append(int(found[1]))
        elif part == "month":
            numbers.append(month_number(word or ""))
        else:
            return None
    return np.array(numbers)[which] if len(distinct) <= 40 and all(numbers) else None


def _in_range(numbers: np.ndarray | None, part: str) -> np.ndarray | None:
    low, high = _RANGES[part]
    return (
        numbers if numbers is not None and low <= numbers.min() and numbers.max() <= high else None
    )


def _day_of(times: Times) -> np.ndarray:
    return times.wall.astype("M8[D]")


def _number_of(part: str, times: Times) -> np.ndarray:
    wall, days = times.wall, _day_of(times)
    if part in _SECONDS:
        return (wall - days) // np.timedelta64(_SECONDS[part], "s") % (24 if part == "hour" else 60)
    if part in ("week", "week's year"):
        dates = [day.isocalendar() for day in days.tolist()]
        return np.array([date.week if part == "week" else date.year for date in dates], np.int64)
    if part in ("day", "yearday"):
        return (days - days.astype("M8[M]" if part == "day" else "M8[Y]")).astype(np.int64) + 1
    years, months = np.divmod(wall.astype("M8[M]").astype(np.int64), 12)
    return years + 1970 if part == "year" else months // (3 if part == "quarter" else 1) + 1


def _speller(part: str, column: Column, numbers: np.ndarray, late: np.timedelta64) -> Speller:
    """A number is spelled as elsewhere in the column, if it occurs there."""

    def spell(times: Times) -> Any:
        new = _number_of(part, Times(times.wall - late))
        if part == "hour" and late:
            new = new + 1
        elif part == "year" and numbers.max() < 100:
            new = new % 100
        if not column.is_text:
            return new
        known, first = np.unique(numbers, return_index=True)
        words = dict(zip(known.tolist(), column.cells.take(first).to_pylist(), strict=True))
        return [words.get(number, str(number)) for number in new.tolist()]

    return spell


def _composed(parts: Parts, base: Time | None = None) -> Time | None:
    numbers = {part: values for part, (_, values) in parts.items()}
    if base is not None:
        wall = base.times.wall
    else:
        month: Any = numbers.get("month", 3 * numbers.get("quarter", 1) - 2)
        size = len(next(iter(numbers.values())))
        leap = "year" not in numbers and ((month == 2) & (numbers["day"] == 29)).any()
        if "year" in numbers:
            year = with_century(numbers["year"])
        else:
            year = np.full(size, 2000 if leap else 2001)
        wall = dates_from(year, month, numbers.get("day", 1))
        if "week" in numbers:
            monday = np.busday_offset(wall.astype("M8[D]") + 3 * DAY, 0, "backward", "Mon")
            wall = fine(monday + 7 * (numbers["week"] - 1) * DAY)
        if "day" not in numbers:
            wall = wall + (numbers.get("yearday", 1) - 1) * DAY
        elif (numbers.get("yearday", own := _number_of("yearday", Times(wall))) != own).any():
            return None
    for part, seconds in _SECONDS.items():
        wall = wall + numbers.get(part, 0) * np.timedelta64(seconds, "s")
    if np.isnat(wall).any():
        return None
    late = np.timedelta64(int("hour" in numbers and numbers["hour"].max() == 24), "h")  # 1 to 24
    spellers = {} if base is None else dict(base.spellers)
    for part, (column, values) in parts.items():
        spellers[column.name] = _speller(
            "week's year" if part == "year" and "week" in parts else part, column, values, late
        )
    return Time(Times(wall), spellers, () if base is None else base.rewritten)


def _as_part(column: Column, part: str) -> np.ndarray | None:
    named = column.kind == "number" and PARTS[part].fullmatch(column.name)
    return _in_range(whole_numbers(column) if named else _worded(column, part), part)


def _by_name(columns: list[Column], after: str) -> Parts:
    """The parts that are finer than this one, as far as the columns have them without a break."""
    for part, column in itertools.product(_FINER.get(after, ()), columns):
        if (numbers := _as_part(column, part)) is not None:
            others = [other for other in columns if other is not column]
            return {part: (column, numbers)} | _by_name(others, part)
    return {}


def _needed(parts: Parts, base: Time | None = None) -> Time | None:
    """The time without last parts such as min or mm, where those are more likely values."""
    time, (*coarser, last) = _composed(parts, base), parts
    column, numbers = parts[last]
    doubtful = coarser and DOUBTFUL_PART.fullmatch(column.name) and np.ptp(numbers) > 0
    if time is None or not doubtful:
        return time
    shorter = {part: parts[part] for part in coarser}
    without = _composed(shorter, base)
    repeats = without is not None and len(np.unique(without.times.wall)) < len(numbers)
    rising = (np.diff(time.times.wall.view(np.int64)) > 0).all()
    return time if repeats and (rising or fullness(time.times)) else _needed(shorter, base)


def with_time_of_day(base: Time, columns: list[Column], chosen: bool = False) -> Time | None:
    """Dates joined to the hour and minute, or the clock, in other columns.

    Unless it was `chosen`, a clock must have a name for time, or follow dates that repeat.
    """
    wall = base.times.wall
    if wall.dtype.kind != "M" or (wall != _day_of(base.times)).any():
        return None
    follows = [b.name for a, b in itertools.pairwise(columns) if a.name in base.spellers]
    columns = [column for column in columns if column.name not in base.spellers]
    if parts := _by_name(columns, "day"):
        return _needed(parts, base)
    repeats = len(np.unique(wall[:10_000])) < len(wall[:10_000])
    for column in sorted(columns, key=lambda column: column.kind != "clock"):
        named = any(name.fullmatch(column.name) for name in (TIME_WORD, PARTS["hour"], SLOT))
        is_clock = column.kind == "clock"
        four_digits = column.is_text and matching(column.cells[:200], r"\d{4}").all()
        by_place = column.name in follows and (is_clock or four_digits)
        if not (chosen or (named and is_clock) or (repeats and (named or by_place))):
            continue
        if not np.isnat(clock := clock_of(column)).any():
            spellers = base.spellers | {column.name: clock_speller(column)}
            joined = Time(base.times._replace(wall=wall + clock), spellers, base.rewritten)
            # A clock beside each day may be that of its peak.
            if chosen or repeats:
                return joined
            if not EVENT.fullmatch(column.name) and fullness(joined.times) >= fullness(base.times):
                return joined
    return None


def _by_place(year: Column, later: list[Column]) -> Time | None:
    """With the fewest columns after the year that give a regular series without repeats."""
    years = whole_numbers(year) if re.fullmatch(r"\d{4}", str(year.cells[0].as_py())) else None
    if years is None or not look_like_years(years) or len(np.unique(years)) > len(years) / 2:
        return None
    found = []
    for usual in _USUAL:
        parts = {"year": (year, years)}
        for part, column in zip(usual, later, strict=False):
            if (numbers := _in_range(whole_numbers(column), part)) is None:
                break
            parts[part] = column, numbers
            time = _composed(parts)
            if time and len(np.unique(time.times.wall)) == len(years):
                found.append(time)
                break
    return next((time for time in found if fullness(time.times) > 0.7), None)


def from_parts(columns: list[Column]) -> Time | None:
    """A year and finer parts, by their names or else by their places."""
    if len(parts := _by_name(columns, "")) > 1:
        time = _needed(parts)
        return time if time and len(time.spellers) > 1 else None
    tries = (_by_place(column, columns[k + 1 :]) for k, column in enumerate(columns[:4]))
    return next(filter(None, tries), None)
