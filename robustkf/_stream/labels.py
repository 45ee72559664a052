"""What a stream remembers of its data's labels, so that later data line up with earlier ones."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs import names
from .._inputs.calendars import Season
from .._inputs.clock_changes import unfolded
from .._inputs.labels import Labels
from .._inputs.layout import Layout, by_row
from .._inputs.names import Names
from .._inputs.regularity import find_calendar
from .._inputs.times import Times, times_of

_RECENT = 2000  # times, from which the calendar is found again with each chunk
_EVIDENCE = 2  # single steps, before a longer one is taken for a gap


class SeenLabels(NamedTuple):
    even_steps: bool = False
    series: Names | None = None
    sensors: Names | None = None
    recent: Times | None = None
    steps: int = 0  # that the stream had taken with the last of those times


def order_of(known: Names | None, given: Names | None, name: str) -> np.ndarray | None:
    """Where each of the stream's series, or sensors, is among those given; None: in its place."""
    if known is None or given is None or (found := names.positions(given, known)) is None:
        return None
    if sorted(found) != list(range(len(given))):
        raise ValueError(
            f"{name} is for {names.listed(given)}, but the stream is for {names.listed(known)}. "
            "Reindex it to those, with NaN for any that have no values, or pass an array."
        )
    return found


def clocked(
    seen: SeenLabels, labels: Labels, taken: int, season: Season | None
) -> tuple[SeenLabels, Layout]:
    """The chunk's steps after the `taken` so far. All series keep to one clock."""
    times = times_of(labels.time)
    if times is None or times.wall.dtype.kind == "f":
        return seen, Layout()
    place = np.arange(len(times.wall))
    if len(labels.counts) > 1:
        times, place = times.distinct()
        if (np.diff(place)[np.diff(labels.groups()) == 0] == 0).any():
            raise ValueError("chunk has two rows for the same series and time. Keep one.")
    recent = seen.recent
    if recent is not None and recent.wall.dtype.kind != times.wall.dtype.kind:
        recent = None
    joined = times if recent is None else recent.then(times)
    count, told_apart = len(times.wall), unfolded(joined)
    instants = told_apart.instants
    if recent is not None and not instants[-count] > instants[-count - 1]:
        may_repeat = np.count_nonzero(instants[1:] == instants[:-1]) > 1 or season is None
        if instants[-count] < instants[-count - 1] or not may_repeat:
            raise ValueError(
                f"chunk begins at {times.shown(0)}, but the stream has already had "
                f"{recent.shown(-1)}. Leave out the rows up to that time, or pass an array."
            )
    steps = np.arange(count)
    placed = None if season is None else find_calendar(told_apart, season)
    if placed is not None and np.count_nonzero(np.diff(placed.steps) == 1) >= _EVIDENCE:
        steps = placed.steps[-count:] - placed.steps[-count]
        if recent is not None:  # Steps that came without a time have filled part of the gap.
            skipped = placed.steps[-count] - placed.steps[-count - 1] - 1
            steps += max(skipped - (taken - seen.steps), 0)
    seen = seen._replace(recent=joined.rows(np.arange(len(instants))[-_RECENT:]))
    if steps[-1] < labels.counts.min():
        return seen, Layout()
    return seen, Layout(by_row(steps[place], labels), int(steps[-1]) + 1)


def packed(seen: SeenLabels) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """For a checkpoint: part of its header, and arrays."""
    header = seen._asdict()
    wall, offset = header.pop("recent") or (None, None)
    arrays = {"recent.times": wall, "recent.offsets": offset}
    return header, {name: array for name, array in arrays.items() if array is not None}


def _are_times(wall: np.ndarray, offset: np.ndarray | None) -> bool:
    """Dates, durations or numbers. Only dates can have offsets from UTC."""
    if wall.ndim != 1 or not len(wall):
        return False
    if offset is None:
        return wall.dtype.kind in "mMif"
    return wall.dtype.kind == "M" and offset.dtype.kind == "m" and offset.shape == wall.shape


def unpacked(header: Any, arrays: dict[str, np.ndarray], series: int, sensors: int) -> SeenLabels:
    if header is None:
        return SeenLabels()
    recent, (wall, offset) = None, (arrays.get(f"recent.{k}") for k in ("times", "offsets"))
    if wall is not None:
        if not _are_times(wall, offset):
            raise ValueError("its recent times are not a list of times")
        recent = Times(wall, offset)
    labels = [
        None if header[k] is None else names.as_names(header[k]) for k in ("series", "sensors")
    ]
    if any(
        own is not None and len(own) != n for own, n in zip(labels, (series, sensors), strict=True)
    ):
        raise ValueError("its names do not fit its numbers of series and sensors")
    return SeenLabels(
        bool(header["even_steps"]), labels[0], labels[1], recent, int(header["steps"])
    )
