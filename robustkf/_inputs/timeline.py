"""The calendars and steps of several series, each with its own times."""

from typing import NamedTuple

import numpy as np

from .calendars import Calendar, Season
from .regularity import find_calendar
from .times import Times

_SHARING = 0.9  # A series with this share of all the series' times in its span has their calendar.
_SPARSEST = 4  # steps for each row


class Timeline(NamedTuple):
    """Rows lie series by series, and in order of time within each."""

    times: Times | None
    starts: np.ndarray  # (B + 1,): each series' first row, then the number of rows
    steps: np.ndarray  # of each row, from 0 in each series
    calendars: list[Calendar]
    which: np.ndarray  # (B,): each series' calendar, or -1 where the rows are taken as its steps

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def lengths(self) -> np.ndarray:
        """Each series' number of steps."""
        return self.steps[self.starts[1:] - 1] + 1

    @property
    def is_certain(self) -> bool:
        """Whether it is known when each series' next steps are. Rough months or weeks are not."""
        rough = [k for k, own in enumerate(self.calendars) if own.is_rough]
        return not np.isin(self.which, [-1, *rough]).any()

    def rows(self, series: int) -> slice:
        return slice(self.starts[series], self.starts[series + 1])

    def advance(self, rows: np.ndarray, steps: np.ndarray) -> tuple[Times, np.ndarray]:
        """The times so many steps after these rows, and whether each is to hold in local time."""
        assert self.times is not None
        later, on_wall = self.times.rows(rows), np.ones(len(rows), bool)
        if not len(rows):
            return later, on_wall
        which = self.which[np.searchsorted(self.starts, rows, "right") - 1]
        order = np.argsort(which, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            calendar = self.calendars[which[part[0]]]
            later.wall[part] = calendar.advance(later.rows(part), steps[part]).wall
            on_wall[part] = calendar.on_wall
        return later, on_wall

    def future(self, steps: int) -> tuple[Times, np.ndarray]:
        """The same for the steps after each series' last row, series by series."""
        last = self.starts[1:] - 1
        return self.advance(np.repeat(last, steps), np.tile(np.arange(1, steps + 1), len(last)))


def rows_as_steps(times: Times | None, counts: np.ndarray) -> Timeline:
    starts = np.r_[0, np.cumsum(counts)]
    steps = np.arange(starts[-1]) - np.repeat(starts[:-1], counts)
    return Timeline(times, starts, steps, [], np.full(len(counts), -1))


def find_timeline(times: Times, counts: np.ndarray, season: Season) -> Timeline:
    """A series gets the calendar of all the times together, unless it has one of its own."""
    timeline = rows_as_steps(times, counts)
    _, starts, steps, calendars, which = timeline
    alone, shared = np.arange(len(counts)), None
    if len(counts) > 1:
        distinct, place = times.distinct()
        shared = find_calendar(distinct, season)
    if shared is not None:
        common, firsts = shared.steps[place], starts[:-1]
        moves = np.diff(common, prepend=0)
        moves[firsts] = 1
        spans = place[starts[1:] - 1] - place[firsts] + 1
        usable = np.minimum.reduceat(moves, firsts) > 0
        if not shared.calendar.counts_days:  # Many uneven series together fill every second.
            usable &= spans <= _SPARSEST * counts
        sharing = np.repeat(usable, counts)
        steps[sharing] = (common - np.repeat(common[firsts], counts))[sharing]
        which[usable] = 0
        calendars.append(shared.calendar)
        alone = alone[~usable | ((counts < _SHARING * spans) & (counts > 2))]
    known: dict[tuple, int] = {}
    for series in alone.tolist():
        rows = timeline.rows(series)
        if (own := find_calendar(times.rows(rows), season)) is None:
            continue
        calendar, steps[rows] = own
        key = (*calendar[:-2], calendar.slots.tobytes(), calendar.weekdays.tobytes())
        if (number := known.setdefault(key, len(calendars))) == len(calendars):
            calendars.append(calendar)
        which[series] = number
    return timeline
