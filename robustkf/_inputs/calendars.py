"""A regular calendar.

It is a stride (a duration, or some months) and the phases of a day, week or year that are open:
working days are a stride of one day with the weekend closed. An open step without a row is a gap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .times import DAY, MONTH, Times, duration_type

# The longest period of the model that will take the steps: 0 for none, NaN if it is yet to be
# found. It is a function because it is seldom needed, and costs an eigendecomposition.
Season = Callable[[], float]

YEAR = 365.25
_UNITS = {"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
ALWAYS = np.ones(1, bool)


def days_of(months: np.ndarray, day: int | str) -> np.ndarray:
    first, last = months.astype("M8[D]"), (months + MONTH).astype("M8[D]") - DAY
    if day == "first working":
        return np.busday_offset(first, 0, "forward")
    if day == "last working":
        return np.busday_offset(last, 0, "backward")
    return np.minimum(first + (int(day) - 1) * DAY, last)


def _unit_for(seconds: float) -> str:
    """The longest unit that divides this duration, or else one that it holds more than twice."""
    for name, size in _UNITS.items():
        if seconds % size == 0:
            return name
    for name in ("day", "hour", "minute"):
        if seconds > 2 * _UNITS[name]:
            return name
    return "second"


class Calendar(NamedTuple):
    """Lengths are in the times' own unit. A tick is one stride, whether it is open or not."""

    stride: Any  # in months, if there is a `day_of_month`
    day: int = 0  # the length of a day; 0 for plain numbers
    day_of_month: int | str | None = None
    on_wall: bool = True  # it keeps to local time, not to the time that has passed
    exact: bool = True  # the rows lie on their steps, not only near them
    origin: int = 0  # where tick 0 lies
    slots: np.ndarray = ALWAYS  # the open ticks of a day; for months, of a year
    weekdays: np.ndarray = ALWAYS  # from Monday on

    @property
    def has_holidays(self) -> bool:
        return not self.weekdays.all()

    @property
    def counts_days(self) -> bool:
        return self.day_of_month is not None or self.stride >= self.day > 0

    @property
    def is_rough(self) -> bool:
        """Whether its steps are days or more, but no whole number of them."""
        return self.counts_days and not self.exact and self.stride % self.day != 0

    def open_ticks(self) -> np.ndarray:
        return np.outer(self.weekdays, self.slots).ravel()

    def open_before(self, ticks: np.ndarray) -> np.ndarray:
        is_open = self.open_ticks()
        turns, phases = np.divmod(ticks, len(is_open))
        return turns * is_open.sum() + (np.cumsum(is_open) - is_open)[phases]

    def advance(self, times: Times, steps: Any) -> Times:
        """The times so many steps after these, with these offsets."""
        months = None if self.day_of_month is None else times.wall.astype("M8[M]")
        if len(is_open := self.open_ticks()) > 1:
            units = (times.wall if months is None else months).view(np.int64)
            ticks = np.rint((units - self.origin) / self.stride).astype(np.int64)
            turns, rank = np.divmod(self.open_before(ticks) + steps, is_open.sum())
            steps = turns * len(is_open) + np.flatnonzero(is_open)[rank] - ticks
        elapsed = np.asarray(steps) * self.stride
        if months is not None and self.day_of_month is not None:
            days = days_of(months + elapsed * MONTH, self.day_of_month)
            return times._replace(wall=times.wall + (days - times.wall.astype("M8[D]")))
        if times.wall.dtype.kind != "f" and elapsed.dtype.kind == "f":
            unit = self.day if self.counts_days and self.stride > 2 * self.day else 1
            elapsed = np.rint(elapsed / unit).astype(np.int64) * unit
        if times.wall.dtype.kind in "mM":
            elapsed = elapsed.astype(duration_type(times.wall))
        return times._replace(wall=times.wall + elapsed)

    def periods(self) -> tuple[float, ...]:
        """The steps in a day, a week and a year, where those are two or more."""
        if not self.day:
            return ()
        if self.day_of_month is not None:
            periods = [float(round(12 / self.stride * self.slots.mean()))]
        elif self.stride > 27 * self.day:
            periods = [float(round(YEAR * self.day / self.stride))]
        else:
            daily = float(self.day / self.stride * self.slots.mean())
            periods = [daily, *(days * daily * float(self.weekdays.mean()) for days in (7, YEAR))]
        return tuple(round(period, 2) for period in periods if period >= 2)

    def __str__(self) -> str:
        if self.day_of_month is not None:
            count, unit = (
                (self.stride, "month") if self.stride % 12 else (self.stride // 12, "year")
            )
        elif self.day:
            seconds = float(self.stride * 86400 / self.day)
            unit = _unit_for(seconds)
            count = seconds / _UNITS[unit]
        else:
            return f"{self.stride:.6g}"
        words = f"{count:.4g} {unit}" if count == 1 else f"{count:.4g} {unit}s"
        if not self.slots.all():
            words += f" ({self.slots.sum()} a {'day' if self.day_of_month is None else 'year'})"
        if self.has_holidays:
            words += f", {self.weekdays.sum()} days a week"
        return words


class Cycles(NamedTuple):
    """What a calendar says about seasons."""

    periods: tuple[float, ...] = ()
    shift: np.ndarray | None = None  # (1 or B, T): the steps that local time has gained


def local_shift(calendar: Calendar, times: Times, steps: np.ndarray) -> np.ndarray | None:
    """For each step up to the last row's; None if local time gains nothing."""
    if calendar.on_wall or times.offset is None or calendar.stride >= calendar.day:
        return None
    gained = np.rint((times.offset - times.offset[0]).view(np.int64) / calendar.stride).astype(
        np.int32
    )
    return np.repeat(gained, np.diff(steps, append=steps[-1] + 1)) if gained.any() else None
