"""Moves arrays between the caller's rows and the steps that the core runs over."""

from typing import Any, NamedTuple

import numpy as np

from .calendars import Cycles, Season, local_shift
from .checks import fits_in_memory, warn_of_data
from .data import Data, refuse_infinite
from .labels import Labels
from .timeline import Timeline
from .times import times_of


def _taken(array: Any, places: np.ndarray) -> Any:
    """Of (B, T, ...), these places in time: (1, N) for all series, or (B, N)."""
    if len(places) > 1:
        return array[np.arange(len(array))[:, None], places]
    if type(array) is np.ndarray and len(array) > 1 and not array.strides[0]:
        return np.broadcast_to(array[:1, places[0]], (len(array), places.size, *array.shape[2:]))
    return np.take(array, places[0], 1)


class Layout(NamedTuple):
    steps: np.ndarray | None = None  # (1 or B, T): each row's step; -1 pads a series. None: as is.
    size: int = 0  # the number of steps

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """For each step: the latest row up to it, or else the first; and if that is its own."""
        assert self.steps is not None
        rows = np.full((len(self.steps), self.size + 1), -1)
        np.put_along_axis(rows, self.steps, np.arange(self.steps.shape[1]), 1)
        return np.maximum.accumulate(rows[:, :-1], 1).clip(0), rows[:, :-1] >= 0

    def spread(self, data: Data, finite: bool = True) -> Data:
        """The data by step, with NaN where there is no row. They may be lazy."""
        if self.steps is None:
            return data
        B, _, m = data.values.shape
        if type(data.values) is np.ndarray:
            if finite and np.isinf(data.values).any():
                refuse_infinite(data)  # while the positions are still the caller's
            advice = "Pass fewer series at a time, or even_steps=True."
            fits_in_memory("y with its skipped dates", 16 * B * self.size * m, advice)
        rows, own = self.rows()
        return data._replace(values=np.where(own[..., None], _taken(data.values, rows), np.nan))

    def gather(self, array: Any) -> Any:
        """(B, steps, ...) by row."""
        return array if self.steps is None else _taken(array, self.steps)

    def gathered(self, fields: dict[str, Any], table: Any) -> dict[str, Any]:
        """Those of these fields that `table` has by step, by row."""
        if self.steps is None:
            return fields
        return {
            k: self.gather(a) if k in table and table[k].by_step else a for k, a in fields.items()
        }


def _firsts(timeline: Timeline, to_end: bool) -> np.ndarray:
    """The step at which each group begins."""
    if to_end:
        return timeline.lengths.max() - timeline.lengths
    return np.zeros_like(timeline.lengths)


def _by_series(table: np.ndarray, labels: Labels) -> np.ndarray:
    return table[:1] if (table == table[:1]).all() else np.repeat(table, labels.per_group, 0)


def by_row(values: np.ndarray, labels: Labels) -> np.ndarray:
    """Whole numbers for rows that lie group by group, as (1 or B, T) with -1 for padding."""
    counts = labels.counts
    table = np.full((len(counts), counts.max()), -1)
    table[np.arange(counts.max()) < counts[:, None]] = values
    return _by_series(table, labels)


def layout_of(timeline: Timeline | None, labels: Labels, to_end: bool = False) -> Layout:
    """Series of different lengths begin together, or with `to_end` end together."""
    if timeline is None or timeline.lengths.max() == timeline.counts.min():
        return Layout()
    steps = timeline.steps + np.repeat(_firsts(timeline, to_end), timeline.counts)
    return Layout(by_row(steps, labels), int(timeline.lengths.max()))


def cycles_of(timeline: Timeline | None, labels: Labels) -> Cycles:
    """For series that end together."""
    if timeline is None or timeline.times is None or not timeline.calendars:
        return Cycles()
    commonest = np.bincount(timeline.which[timeline.which >= 0], minlength=1).argmax()
    periods = timeline.calendars[commonest].periods()
    if timeline.times.offset is None:
        return Cycles(periods)
    shifts = np.zeros((len(timeline.which), timeline.lengths.max()), np.int32)
    for group, first in enumerate(_firsts(timeline, True)):
        if (which := timeline.which[group]) >= 0:
            rows, calendar = timeline.rows(group), timeline.calendars[which]
            shift = local_shift(calendar, timeline.times.rows(rows), timeline.steps[rows])
            shifts[group, first:] = 0 if shift is None else shift
    return Cycles(periods, _by_series(shifts, labels) if shifts.any() else None)


def laid_out(labels: Labels, season: Season | None, to_end: bool) -> tuple[Labels, Layout]:
    """`timed` and `layout_of`, with a quick way for times that are evenly spaced."""
    if labels.time is not None and len(labels.counts) == 1:
        times = None if season is None else times_of(labels.time)
        gaps = np.zeros(1) if times is None else np.diff(times.instants)
        if times is None or not len(gaps) or (gaps.min() == gaps.max() != 0 * gaps[0]):
            return labels.with_season(np.nan if season else None), Layout()
    labels, timeline = timed(labels, season)
    return labels, layout_of(timeline, labels, to_end)


def timed(labels: Labels, season: Season | None) -> tuple[Labels, Timeline | None]:
    """The labels, told the season, and their timeline. Without a season the rows are the steps."""
    if labels.time is None:
        return labels, None
    asked = [np.nan]

    def noted() -> float:
        asked.append(season() if season else 0)
        return asked[-1]

    timeline = labels.timeline(noted if season else None)
    if (
        season
        and timeline
        and timeline.times is not None
        and not getattr(labels.time, "freq", None)
    ):
        uneven = (timeline.which < 0) & (timeline.counts > 2)
        if uneven.any() and noted() > 0:
            warn_of_data(
                "y's times are uneven or repeat, so the season is counted in rows, not in "
                "time. Resample to a regular index, or pass even_steps=True if the rows are the "
                "steps."
            )
    return labels.with_season(asked[-1] if season else None), timeline
