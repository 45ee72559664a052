"""Finds the calendar that times keep to, and each time's step on it: see docs/labels.md."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .calendars import ALWAYS, YEAR, Calendar, Season, days_of
from .times import Times

_JITTER = 0.2  # of a step
_FEWEST_SINGLE = 0.4  # the share of rows that are one step after the last, in a regular series
_SPARSEST = 50  # steps for each row
_RARE = 0.1  # A phase that is used in fewer of its turns is neither open nor closed.
_LONGEST_HOLIDAY = np.timedelta64(14, "D")
_MONDAY = 4  # the first one, in days from 1970
_ROUND_SECONDS = np.array(
    [k * 10.0**p for p in range(-9, 0) for k in (1, 2, 5)]
    + [k * unit for unit in (1, 60) for k in (1, 2, 5, 10, 15, 20, 30)]
    + [k * 3600 for k in (1, 2, 3, 4, 6, 8, 12, 24, 48, 168, 336, 672)]
)


class Placed(NamedTuple):
    calendar: Calendar
    steps: np.ndarray  # of each row, from 0


class _Grid(NamedTuple):
    ticks: np.ndarray  # of each row, from 0
    stride: Any
    exact: bool  # the rows lie on the ticks, not only near them


def _day_length(wall: np.ndarray) -> int:
    if wall.dtype.kind not in "mM":
        return 0
    return int(np.timedelta64(1, "D") // np.timedelta64(1, np.datetime_data(wall.dtype)[0]))  # type: ignore[call-overload]


def _units(values: np.ndarray) -> np.ndarray:
    return values.view(np.int64) if values.dtype.kind in "mM" else values


def _grid_of(units: np.ndarray, day: int) -> _Grid | None:
    """The evenly spaced ticks that these times lie on or near, if there are such."""
    gaps = np.diff(units)
    least, most = gaps.min(), gaps.max()
    if not least > 0:
        return None
    if least == most:
        return _Grid(np.arange(len(units)), least.item(), exact=True)
    middle = (len(gaps) - 1) // 2
    for guess in dict.fromkeys((np.partition(gaps, middle)[middle], least)):
        if most / guess > 2**40:
            continue
        counts = np.rint(gaps / guess).clip(1).astype(np.int64)
        if (counts * guess == gaps).all():
            return _Grid(np.r_[0, np.cumsum(counts)], guess.item(), exact=True)
        stride = gaps[counts == 1].mean()
        counts = np.rint(gaps / stride).clip(1).astype(np.int64)
        off = np.abs(gaps - counts * stride) > _JITTER * stride
        # After a break, a logger may start again at any moment.
        if not (off & (counts == 1)).any() and off.sum() <= len(gaps) // 20:
            stride = gaps[~off].sum() / counts[~off].sum()
            if day:
                round_one = _ROUND_SECONDS[np.abs(_ROUND_SECONDS * day / 86400 - stride).argmin()]
                if abs(round_one * day / 86400 - stride) * len(gaps) < 2 * _JITTER * stride:
                    stride = round(round_one * day / 86400)
            return _Grid(np.r_[0, np.cumsum(counts)], stride, exact=False)
    return None


def _open_phases(ticks: np.ndarray, cycle: int, turns: int, season: float) -> np.ndarray:
    """The phases that have rows, if chance can hardly have left the others empty in every turn."""
    used = np.bincount(ticks % cycle, minlength=cycle)
    is_open, expected = used > 0, turns * np.count_nonzero(used)
    missed = (max(int(expected) - len(ticks), 0) + 1) / (expected + 2)
    believed = cycle * missed ** (turns - 1) < 0.01 or season == is_open.sum()
    return is_open if believed and used[is_open].min() > _RARE * turns else np.ones(cycle, bool)


def _about(season: float, length: float) -> bool:
    return abs(season - length) <= 0.002 * length


def _with_closed_times(
    calendar: Calendar, ticks: np.ndarray, first: int, season: float
) -> Calendar | None:
    """None if a few rows fall on days that are otherwise closed.

    A season as long as a whole day, week or year needs the closed steps of that too.
    """
    monthly = calendar.day_of_month is not None
    cycle = (12 if monthly else calendar.day) / calendar.stride
    if cycle % 1 or not 1 <= cycle <= 86400:
        return calendar
    cycle = int(cycle)
    cycles_begin = 0 if monthly else _MONDAY * calendar.day
    start = int((first - cycles_begin) // calendar.stride)
    ticks, origin = ticks + start, first - start * calendar.stride
    turns = ticks // cycle
    turns = turns[np.r_[True, turns[1:] != turns[:-1]]]
    slots, weekdays = np.ones(cycle, bool), ALWAYS
    whole_weeks = not monthly and (_about(season, 7 * cycle) or _about(season, YEAR * cycle))
    if not whole_weeks and not _about(season, cycle):
        slots = _open_phases(ticks, cycle, len(turns), season)
    if not monthly and not whole_weeks:
        weeks, on_weekends = turns[-1] // 7 - turns[0] // 7 + 1, np.count_nonzero(turns % 7 >= 5)
        weekdays = _open_phases(turns, 7, weeks, season / slots.sum())
        if weekdays.all() and weeks > 1 and on_weekends <= _RARE * len(turns) / 5:
            if on_weekends:
                return None
            weekdays = np.arange(7) < 5
    if slots.all() and weekdays.all():
        return calendar
    return calendar._replace(origin=origin, slots=slots, weekdays=weekdays)


def _by_months(wall: np.ndarray) -> tuple[Calendar, np.ndarray] | None:
    if wall.dtype.kind != "M" or wall[1] - wall[0] < np.timedelta64(25, "D"):
        return None
    days, months = wall.astype("M8[D]"), wall.astype("M8[M]")
    rules: Any = (31, int((days - months).astype(int).max()) + 1, "first working", "last working")
    for rule in rules:
        if (days_of(months, rule) == days).all():
            return Calendar(None, _day_length(wall), rule), months.view(np.int64)
    return None


def _candidate_calendars(times: Times) -> Iterator[tuple[Calendar, np.ndarray, int]]:
    """Calendars, as yet without closed times, on whose ticks the times lie.

    With each come the rows' ticks from 0, and the first row's time in the stride's unit.
    """
    day, wall = _day_length(times.wall), _units(times.wall)
    if (monthly := _by_months(times.wall)) is not None:
        calendar, months = monthly
        grid = _grid_of(months, 0)
        if grid is not None and grid.exact:
            yield calendar._replace(stride=grid.stride), grid.ticks, months[0].item()
            return
    exact = False
    clocks = [wall] if times.offset is None else [wall, _units(times.instants)]
    for units in clocks:
        if (grid := _grid_of(units, day)) is not None:
            exact |= grid.exact
            calendar = Calendar(grid.stride, day, on_wall=units is wall, exact=grid.exact)
            yield calendar, grid.ticks, units[0].item()
    # Such as Tuesdays and Fridays, which are days with the others closed.
    if not exact and day and np.diff(wall).min() > day and not (np.diff(wall) % day).any():
        yield Calendar(day, day), (wall - wall[0]) // day, wall[0].item()


def _without_needless_gaps(placed: Placed, times: Times, season: float) -> Placed:
    """Holidays and leap days are no steps unless the model's season counts them."""
    calendar, moves = placed.calendar, np.diff(placed.steps)
    days = season / calendar.slots.sum() if calendar.has_holidays else np.nan
    if days in (0, 21, 63) or 240 <= days <= 256:  # none, or the trading month, quarter or year
        moves[may_be_holidays(times)] = 1
    elif season == 365 and calendar.stride == calendar.day and times.wall.dtype.kind == "M":
        skips = np.flatnonzero(moves == 2)
        moves[[k for k in skips if "-02-29" in str(times.wall[k] + np.timedelta64(1, "D"))]] = 1
    return Placed(calendar, np.r_[0, np.cumsum(moves)])


def find_calendar(times: Times, season: Season) -> Placed | None:
    """None if the times, which are in order, are not regular."""
    if len(times.wall) < 2:
        return None
    found = []
    for candidate, steps, first in _candidate_calendars(times):
        calendar: Calendar | None = candidate
        if candidate.day and candidate.on_wall and steps[-1] >= len(steps):
            calendar = _with_closed_times(candidate, steps, first, season())
        if calendar is None:
            return None
        if closed := len(calendar.open_ticks()) > 1:
            steps = calendar.open_before(
                steps + round((first - calendar.origin) / candidate.stride)
            )
            steps -= steps[0]
        if (np.diff(steps) == 1).mean() >= _FEWEST_SINGLE and steps[-1] < _SPARSEST * len(steps):
            # Days follow the local clock; shorter steps the time that has passed, if both fit.
            natural = calendar.on_wall == (calendar.counts_days or closed)
            found.append(((steps[-1], not calendar.exact, not natural), Placed(calendar, steps)))
    if not found:
        return None
    placed = min(found, key=lambda item: item[0])[1]
    skips = placed.steps[-1] >= len(placed.steps)
    return _without_needless_gaps(placed, times, season()) if skips else placed


def may_be_holidays(times: Times) -> np.ndarray:
    """For each pair of neighbours, whether they are on different days less than two weeks apart."""
    days = np.diff(times.wall.astype(times.wall.dtype.kind + "8[D]"))
    return (days > np.timedelta64(0, "D")) & (days < _LONGEST_HOLIDAY)


def nearest_calendar(times: Times) -> Placed:
    """For uneven times in order: a round stride near the usual one, and each row's nearest step."""
    day, units = _day_length(times.wall), _units(times.instants)
    gaps = np.diff(units)
    stride: Any = max(float(np.median(gaps)), float(gaps.mean()) / 10)
    if day and stride < 40 * day:
        lengths = _ROUND_SECONDS * day / 86400
        stride = lengths[np.abs(np.log(lengths / stride)).argmin()]
    elif day:
        stride = round(stride / day) * day
    stride = float(f"{stride:.2g}") if units.dtype.kind == "f" else max(round(stride), 1)
    # Where most rows keep to that stride, the steps lie on those rows.
    places = (units - units[0]) / stride
    phase = np.angle(np.exp(2j * np.pi * places[:100_000]).mean()) / (2 * np.pi)
    steps = np.rint(places - phase).astype(np.int64)
    return Placed(Calendar(stride, day, on_wall=stride >= day), steps - steps[0])
