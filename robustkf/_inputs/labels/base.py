"""What all kinds of labels share.

A field's `axes` name what follows its time axis, each "state" or "sensor"; None is a field with
one value a series. Results hold their labels, so these classes are pickled: see _released.py.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..calendars import Season
from ..clock_changes import unfolded
from ..names import Names, as_names
from ..process import ignoring_warnings
from ..timeline import Timeline, find_timeline, rows_as_steps
from ..times import Times, index_like, is_polars, times_of

Axes = tuple[str, ...] | None
AHEAD = "steps_ahead"  # the name of a forecast's index where the times do not tell how they go on


@dataclass(frozen=True, eq=False)
class Labels:
    """No labels: plain arrays."""

    time: Any = None  # the index; for a long table, group by group
    states: Any = None
    sensors: Any = None
    # What the calendar was told of the model's season; None if the rows were taken as steps.
    season: float | None = field(default=None, kw_only=True)

    def wrap(self, array: Any, axes: Axes, name: str) -> Any:
        return array

    def unwrap(self, field: Any, axes: tuple[str, ...]) -> Any:
        return field

    def at(self, time: Any) -> "Labels":
        """The same labels with other times: for a long table, as many for each group."""
        return replace(self, time=time)

    def series_names(self) -> Names | None:
        return None

    def sensor_names(self) -> Names | None:
        return None if self.sensors is None or self.sensors[0] is None else as_names(self.sensors)

    @property
    def counts(self) -> np.ndarray:
        """The rows of each group of series that have their times in common."""
        return np.array([len(self.time)])

    @property
    def per_group(self) -> int:
        """The series in a group, where there are several groups."""
        return 1

    def with_states(self, n: int, names: tuple[str, ...] | None) -> "Labels":
        return self if self.time is None else replace(self, states=list(names or range(n)))

    def with_season(self, season: float | None) -> "Labels":
        return replace(self, season=season)

    def with_sensors(self, order: np.ndarray) -> "Labels":
        names = self.sensors
        return replace(
            self, sensors=[names[k] for k in order] if type(names) is list else names[order]
        )

    def _sizes(self, axes: tuple[str, ...]) -> list[int]:
        return [len(self.states if axis == "state" else self.sensors) for axis in axes]

    def groups(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)

    def times(self) -> Times | None:
        times = times_of(self.time)
        if times is None or (times.wall[1:] > times.wall[:-1]).all():
            return times
        told_apart = unfolded(times, self.groups())
        return times if self._first_disorder(told_apart) else told_apart

    def _first_disorder(self, times: Times) -> int | None:
        instants = times.instants
        wrong = ~(instants[1:] >= instants[:-1])
        wrong[np.cumsum(self.counts)[:-1] - 1] = False
        return int(wrong.argmax()) + 1 if wrong.any() else None

    def require_order(self, name: str) -> None:
        times = self.times()
        if times is None or (row := self._first_disorder(times)) is None:
            return
        group = int(self.groups()[row])
        where = f"at position {row}"
        if len(self.counts) > 1:
            where = f"in series {(self.series_names() or ())[group * self.per_group]!r}"
        guessed = times.wall.dtype.kind in "if"
        raise ValueError(
            f"{name}'s times are out of order: {self.time[row]} {where} follows "
            f"{self.time[row - 1]}. Sort by time first"
            + (", or drop the index if it is not time." if guessed else ".")
        )

    def timeline(self, season: Season | None) -> Timeline | None:
        """Without a `season`, the rows are the steps. None if there are no rows."""
        if not len(self.time):
            return None
        times = None if season is None else self.times()
        if season is None or times is None or times.wall.dtype.kind == "f":
            return rows_as_steps(None, self.counts)
        timeline = find_timeline(times, self.counts, season)
        if getattr(self.time, "freq", None) and not hasattr(self.time, "to_timestamp"):
            # An index with a frequency says that it skips nothing. Only a season overrules that.
            skips = timeline.lengths[0] > len(self.time)
            return rows_as_steps(None, self.counts) if skips and season() == 0 else timeline
        return timeline

    def future(self, steps: int) -> "Labels":
        return self if self.time is None else self.at(self._continued(steps))

    def _continued(self, steps: int) -> Any:
        """The next labels of a regular index; for any other, the steps ahead from 1."""
        index, season = self.time, np.nan if self.season is None else self.season
        timeline = self.timeline(lambda: season)
        if timeline is not None:
            plain = bool((timeline.lengths == timeline.counts).all())
            as_given = len(self.counts) == 1 and (plain or self.season is None)
            if as_given and (own := _by_frequency(index, steps)) is not None:
                return own
            if timeline.times is None and not is_polars(index) and index.dtype.kind in "iuf":
                numbers = Times(
                    np.asarray(index.to_numpy(), float if index.dtype.kind == "f" else int)
                )
                timeline = find_timeline(numbers, self.counts, lambda: season)
                plain = bool((timeline.lengths == timeline.counts).all())
                if plain and (timeline.which >= 0).all():
                    return _plain_index(index, timeline.future(steps)[0].wall, index.name)
            elif timeline.is_certain and (plain or self.season is not None):
                times, on_wall = timeline.future(steps)
                return index_like(index, times, bool(on_wall.all()))
        return _plain_index(index, np.tile(np.arange(1, steps + 1), len(self.counts)), AHEAD)


def _plain_index(like: Any, numbers: np.ndarray, name: Any) -> Any:
    if is_polars(like):
        return type(like)(name, numbers)
    import pandas as pd

    return pd.Index(numbers, name=name)


def _by_frequency(index: Any, steps: int) -> Any:
    """By pandas' own rule, where it has one: it knows more kinds, such as a user's holidays."""
    if is_polars(index):
        return None
    import pandas as pd

    if isinstance(index, pd.PeriodIndex) and (np.diff(index.asi8) == index.freq.n).all():
        return pd.period_range(index[-1], periods=steps + 1, name=index.name)[1:]
    if not isinstance(index, pd.DatetimeIndex):
        return None
    with ignoring_warnings():  # pandas is changing the type returned; either will do.
        frequency = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
    if not frequency:
        return None
    try:
        return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    except Exception:  # A local time that does not exist; the error's type depends on the version.
        return None
