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
        index = index.to_timestamp()
    if index is None or len(index) < 3 or index.dtype.kind not in "mM" or index.hasnans:
        return Calendar()
    second = np.timedelta64(1, "s")
    step = float(np.median(np.diff(np.asarray(index[:1000].values)) / second))
    if not step > 0:
        return Calendar()
    if step > 27 * _DAY:
        periods = [float(round(_YEAR / step))]
    elif step == _DAY and hasattr(index, "dayofweek") and (index[:1000].dayofweek < 5).all():
        periods = [5.0, _YEAR / _DAY * 5 / 7]
    else:
        periods = [_DAY / step, 7 * _DAY / step, _YEAR / step]
    usable = tuple(round(period, 2) for period in periods if period >= 2)
    if getattr(index, "tz", None) is None or step >= _DAY:
        return Calendar(usable)
    offsets = (index.tz_localize(None).values - index.values) / second
    shift = np.rint((offsets - offsets[0]) / step).astype(np.int32)
    return Calendar(usable, shift if shift.any() else None)
