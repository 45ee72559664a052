"""What a time index says about seasons."""

from typing import Any, NamedTuple

import numpy as np

_DAY = 86400.0
_YEAR = 365.25 * _DAY


class Calendar(NamedTuple):
    periods: tuple[float, ...] = ()  # the steps in a day, a week and a year
    shift: np.ndarray | None = None  # (T,): the steps that local time has gained on the rows


def calendar_of(index: Any) -> Calendar:
    """For a pandas index of dates or durations; anything else says nothing."""
    if hasattr(index, "to_timestamp") and hasattr(index, "freq"):
        try:
            index = index.to_timestamp()
        except ValueError:  # Before version 3, pandas' timestamps begin in 1677.
            return Calendar()
    if index is None or len(index) < 3 or index.dtype.kind not in "mM" or index.hasnans:
        return Calendar()
    second, zoned = np.timedelta64(1, "s"), getattr(index, "tz", None) is not None
    times = np.asarray(index.tz_convert(None) if zoned else index)
    step = float(np.median(np.diff(times[:1000]) / second))
    if not step > 0:
        return Calendar()
    if step > 27 * _DAY:
        periods = [float(round(_YEAR / step))]
    elif step == _DAY and hasattr(index, "day_of_week") and (index[:1000].day_of_week < 5).all():
        periods = [5.0, _YEAR / _DAY * 5 / 7]
    else:
        periods = [_DAY / step, 7 * _DAY / step, _YEAR / step]
    usable = tuple(round(period, 2) for period in periods if period >= 2)
    if not zoned or step >= _DAY:
        return Calendar(usable)
    offsets = (np.asarray(index.tz_localize(None)) - times) / second
    shift = np.rint((offsets - offsets[0]) / step).astype(np.int32)
    return Calendar(usable, shift if shift.any() else None)
