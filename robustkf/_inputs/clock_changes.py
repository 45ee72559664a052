"""Finds the changes to and from summer time in local times that do not name their zone."""

import zoneinfo
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from .times import Times, duration_type

# One zone for each of the common rules. Others change at the same local times as one of these.
_ZONES = (
    "Europe/Berlin America/New_York Europe/London Europe/Helsinki Australia/Sydney "
    "Pacific/Auckland America/Mexico_City America/Sao_Paulo America/Santiago America/Asuncion "
    "America/Havana Asia/Jerusalem Africa/Cairo Asia/Tehran"
).split()
_HOUR = np.timedelta64(1, "h")
_FIRST_YEAR, _LAST_YEAR = 1916, 2200


@lru_cache(1024)
def _changes(name: str, year: int) -> list[tuple[datetime, int]]:
    """The local hours that are skipped (1) or repeated (-1)."""
    try:
        zone = zoneinfo.ZoneInfo(name)
    except zoneinfo.ZoneInfoNotFoundError:
        return []
    found, weeks = [], [datetime(year, 1, 1) + timedelta(7 * k) for k in range(53)]
    for week in weeks[:-1]:
        if zone.utcoffset(week) != zone.utcoffset(week + timedelta(7)):
            for hour in (week + timedelta(hours=k) for k in range(169)):
                before, after = zone.utcoffset(hour), zone.utcoffset(hour.replace(fold=1))
                if before is not None and after is not None and before != after:
                    found.append((hour, 1 if after > before else -1))
    return sorted(set(found))


def _rules(wall: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The starts and signs of each zone's odd hours; then for stamps at the end of an interval."""
    first, last = np.array([wall.min(), wall.max()]).astype("M8[Y]").astype(int) + 1970
    years = range(max(first, _FIRST_YEAR), min(last, _LAST_YEAR) + 1)
    for delay in (0, 1):
        for name in _ZONES:
            if changes := [change for year in years for change in _changes(name, year)]:
                starts, signs = zip(*changes, strict=True)
                yield np.array(starts, wall.dtype) + np.timedelta64(delay, "s"), np.array(signs)


def _inside(wall: np.ndarray, starts: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The sign of the odd hour that each time lies in, or 0."""
    latest = np.searchsorted(starts, wall, "right") - 1
    return np.where((latest >= 0) & (wall < starts[latest] + _HOUR), signs[latest], 0)


def _at_night(wall: np.ndarray) -> np.ndarray:
    return (wall + _HOUR).astype("M8[h]").astype(np.int64) % 24 <= 5


def _on_first_pass(wall: np.ndarray, series: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Which of these rows, all in repeated hours, were recorded before the clock went back."""
    begins_hour = np.r_[True, (np.diff(series) != 0) | (np.diff(change) != 0)]
    moved = np.r_[1, np.diff(wall.view(np.int64))]
    rows = np.arange(len(wall))
    latest_step_back = np.maximum.accumulate(np.where(moved < 0, rows, 0))
    latest_beginning = np.maximum.accumulate(np.where(begins_hour, rows, 0))
    repeated = (latest_step_back > latest_beginning) | (moved == 0)
    return begins_hour | ~repeated


def unfolded(times: Times, series: np.ndarray | None = None) -> Times:
    """With offsets that tell the two passes of a repeated autumn hour apart, if there is one.

    The offsets count from an arbitrary zero. `series` numbers the series of the rows, which lie
    together and in the order in which they were recorded.
    """
    wall = times.wall
    if times.offset is not None or wall.dtype.kind != "M" or len(wall) < 3:
        return times
    series = np.zeros(len(wall), np.int8) if series is None else series
    back = np.flatnonzero((wall[1:] <= wall[:-1]) & (series[1:] == series[:-1])) + 1
    if not _at_night(wall[back]).any() or np.median(np.diff(wall[:1000])) > _HOUR:
        return times
    for starts, signs in _rules(wall):
        explained = _inside(wall[back], starts, signs) < 0
        if not explained.any() or (~explained).sum() > 0.05 * len(wall):
            continue
        if ((inside := _inside(wall, starts, signs)) > 0).any():
            continue
        passed = np.searchsorted(starts, wall, "right")
        rows = np.flatnonzero(inside)
        passed[rows[_on_first_pass(wall[rows], series[rows], passed[rows])]] -= 1
        offset = np.r_[0, np.cumsum(signs)][passed] * _HOUR
        return Times(wall, offset.astype(duration_type(wall)))
    return times


def never_happened(skipped: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Which of the skipped local times lie in a spring hour that the clocks jumped over."""
    if skipped.dtype.kind == "M" and _at_night(skipped).any():
        for starts, signs in _rules(seen):
            jumped = _inside(skipped, starts, signs) > 0
            if jumped.any() and not (_inside(seen, starts, signs) > 0).any():
                # Inside a longer gap, nothing shows that this zone is the data's.
                ends = np.isin(skipped - _HOUR, seen) & np.isin(skipped + _HOUR, seen)
                if (jumped & ends).any():
                    return jumped
    return np.zeros(len(skipped), bool)
