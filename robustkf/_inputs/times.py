"""Reads times off an index of any type, and makes an index of that type from new times.

An "index" is a pandas Index or a polars Series. Neither package is imported unless it is theirs.
"""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .process import ignoring_warnings

_TIME_NAME = re.compile(
    r"(?!.*of.year)(.*[ _])?(years?|yr|jahr|ann[oé]e?|año|date|datum|time|month|day|ds|t)",
    re.IGNORECASE,
)
_SHORT_FORMS = ["%b %Y", "%B %Y", "%b-%y", "%m/%d/%y", "%d/%m/%y", "%d.%m.%y"]
_YEARS = (1600, 2200)
DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


class Times(NamedTuple):
    """Dates or durations in microseconds or finer, or else plain numbers such as years."""

    wall: np.ndarray  # as a local clock shows them
    offset: np.ndarray | None = None  # from UTC, if that is known

    @property
    def instants(self) -> np.ndarray:
        return self.wall if self.offset is None else self.wall - self.offset

    def rows(self, which: Any) -> "Times":
        return Times(self.wall[which], None if self.offset is None else self.offset[which])

    def distinct(self) -> tuple["Times", np.ndarray]:
        """Each time once and in order, and where each row is among those."""
        _, first, place = np.unique(self.instants, return_index=True, return_inverse=True)
        return self.rows(first), place

    def then(self, later: "Times") -> "Times":
        wall = np.concatenate([self.wall, later.wall])
        if self.offset is None or later.offset is None:
            return Times(wall)
        return Times(wall, np.concatenate([self.offset, later.offset]))

    def shown(self, row: Any) -> str:
        if self.wall.dtype.kind == "M":
            return re.sub(r"( 00:00:00)?(\.0+)?$", "", str(self.wall[row]).replace("T", " "))
        if self.wall.dtype.kind == "m":
            return str(self.wall[row].astype("m8[us]").item())
        return repr(self.wall[row].item())


def fine(values: np.ndarray) -> np.ndarray:
    """Dates or durations in microseconds, unless they are in nanoseconds."""
    in_nanoseconds = np.datetime_data(values.dtype)[0] == "ns"
    return values if in_nanoseconds else values.astype(f"{values.dtype.kind}8[us]", copy=False)


def duration_type(times: np.ndarray) -> str:
    """The dtype of a difference between these dates or durations."""
    return f"m8[{np.datetime_data(times.dtype)[0]}]"


def dates_from(year: np.ndarray, month: Any, day: Any) -> np.ndarray:
    """NaT where there is no such date."""
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1) * DAY
    real = (month >= 1) & (month <= 12) & (dates.astype("M8[M]") == months)
    return fine(np.where(real, dates, np.datetime64("NaT", "D")))


def compact_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Whole numbers such as 20240131 as dates, if they all are such."""
    if not len(numbers) or numbers.min() < 10**7 or numbers.max() > 3 * 10**7:
        return None
    whole = numbers.astype(np.int64)
    dates = dates_from(whole // 10**4, whole // 100 % 100, whole % 100)
    return None if np.isnat(dates).any() or (whole != numbers).any() else dates


def look_like_years(numbers: np.ndarray) -> bool:
    return len(numbers) > 0 and bool(_YEARS[0] <= numbers.min() and numbers.max() <= _YEARS[1])


def is_polars(thing: Any) -> bool:
    return type(thing).__module__.partition(".")[0] == "polars"


def _from_numbers(numbers: np.ndarray, name: Any) -> Times | None:
    """Dates such as 20240131 or 202401, or years. Other numbers may be row numbers or codes.

    Years come back as whole numbers only if they are so and have a name for time. The rest, as
    floats, are held to their order but are not taken to have gaps.
    """
    named = bool(_TIME_NAME.fullmatch(str(name)))
    if not named and name is not None:
        return None
    dates = compact_dates(numbers)
    if dates is None and named:
        dates = compact_dates(100 * numbers + 1)  # months, as their first days
    if dates is not None:
        return Times(dates)
    if not look_like_years(numbers) and str(name).lower() != "year":
        return None
    return Times(numbers.astype(np.int64 if named and not (numbers % 1).any() else float))


class _Reading(NamedTuple):
    """Text as dates of one format."""

    times: Times
    form: str
    out_of_order: bool
    uneven: bool

    def faults(self) -> tuple[bool, bool]:
        return self.out_of_order, self.uneven


def _from_text(index: Any) -> tuple[Times, str] | None:
    """The dates and their format. Of two readings the more even one is taken, if either is."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    with ignoring_warnings():  # that the day is not where it was asked for
        forms = [guess_datetime_format(index[0], dayfirst=first) or "" for first in (False, True)]
    forms = [form for form in forms if "%Y" in form and not re.match(r"%Y.?%d", form)]
    if not forms and re.search(r"\d", index[0]):
        forms = _SHORT_FORMS
    readings = {}
    for form in forms:
        dates = pd.to_datetime(index, format=form, errors="coerce", utc="%z" in form)
        if dates.hasnans or (times := times_of(dates)) is None:
            continue
        if "%z" in form:
            offset = np.array([pd.Timestamp(text).utcoffset() for text in index], "m8[us]")
            times = Times(times.wall + offset, offset)
        gaps = np.diff(times.instants.view(np.int64))
        uneven = gaps.max(initial=0) > 1.2 * gaps.clip(1).min(initial=2**62)
        readings[times.wall.tobytes()] = _Reading(times, form, bool((gaps < 0).any()), bool(uneven))
    if not readings:
        return None
    best, *others = sorted(readings.values(), key=_Reading.faults)
    if others and others[0].faults() == best.faults() and not best.out_of_order:
        return None
    return best.times, best.form


def _from_objects(index: Any) -> Times | None:
    import pandas as pd

    first = index[0]
    if isinstance(first, str) and pd.api.types.infer_dtype(index, skipna=False) == "string":
        if re.fullmatch(r"\d{4}-?Q[1-4]", first) and index.str.fullmatch(r"\d{4}-?Q[1-4]").all():
            return times_of(pd.PeriodIndex(index, freq="Q"))
        found = _from_text(index)
        return None if found is None else found[0]
    if not all(isinstance(item, type(first)) for item in index):
        return None
    if isinstance(first, datetime.date):
        offsets = [item.utcoffset() if getattr(item, "tzinfo", None) else None for item in index]
        if None not in offsets:
            wall = np.array([item.replace(tzinfo=None) for item in index], "M8[us]")
            return Times(wall, np.array(offsets, "m8[us]"))
        return None if any(offsets) else Times(np.array(list(index), "M8[us]"))
    if type(first).__module__.startswith("cftime"):  # The calendars of climate models
        return Times(
            np.array([item - first.replace(year=1970, month=1, day=1) for item in index], "m8[us]")
        )
    typed = pd.Index(list(index))
    return (
        times_of(typed.rename(index.name))
        if typed.dtype.kind != "O" or hasattr(typed, "freq")
        else None
    )


def _from_polars(column: Any) -> Times | None:
    if not column.dtype.is_temporal():
        return None
    if getattr(column.dtype, "time_zone", None) is None:
        return Times(fine(column.to_numpy()))
    wall = fine(column.dt.replace_time_zone(None).to_numpy())
    utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
    return Times(wall, wall - utc)


def _plain(index: Any) -> Any:
    """A categorical or Arrow-backed index as one of pandas' own types."""
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex) and not index.hasnans:
        index = index.categories.take(index.codes).rename(index.name)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        import pyarrow

        index = pd.Index(pyarrow.array(index.array).to_pandas(), name=index.name)
    return index


def times_of(index: Any) -> Times | None:
    """None for labels that are not times."""
    if index is None or not len(index):
        return None
    if is_polars(index):
        return _from_polars(index)
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        return None
    index = _plain(index)
    if isinstance(index, pd.PeriodIndex):
        if index.hasnans or not re.match(r"\d*[AYQMWDB]", index.freqstr):
            return times_of(index.to_timestamp())
        return Times(fine(index.asfreq("D", "start").asi8.astype("M8[D]")))
    if index.dtype.kind in "mM":
        if getattr(index, "tz", None) is None:
            return Times(fine(index.to_numpy()))
        wall = fine(index.tz_localize(None).to_numpy())
        return Times(wall, wall - index.tz_convert(None).to_numpy())
    if index.dtype.kind in "iuf":
        return None if index.hasnans else _from_numbers(np.asarray(index.to_numpy()), index.name)
    return None if index.hasnans else _from_objects(index)


def _polars_like(column: Any, times: Times, on_wall: bool) -> Any:
    import polars as pl

    zone = getattr(column.dtype, "time_zone", None)
    if zone is None:
        return pl.Series(column.name, times.wall).cast(column.dtype)
    utc = pl.Series(column.name, times.instants).dt.replace_time_zone("UTC")
    made = utc.dt.convert_time_zone(zone)
    if on_wall:
        wall = pl.Series(column.name, times.wall)
        made = wall.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null").fill_null(
            made
        )
    return made.cast(column.dtype)


def in_zone(times: Times, zone: Any, on_wall: bool) -> Any:
    """A DatetimeIndex. `on_wall`: the local times hold, even if the offset has changed since."""
    import pandas as pd

    if not on_wall:
        return pd.DatetimeIndex(times.instants).tz_localize("UTC").tz_convert(zone)
    earlier = np.ones(len(times.wall), bool)
    return pd.DatetimeIndex(times.wall).tz_localize(zone, earlier, "shift_forward")


def with_offsets(wall: np.ndarray, offset: np.ndarray) -> list[Any]:
    """pandas' timestamps, each at its own offset from UTC."""
    import pandas as pd

    zones = map(datetime.timezone, offset.astype("m8[us]").tolist())
    return [time.tz_localize(zone) for time, zone in zip(pd.Index(wall), zones, strict=True)]


def index_like(index: Any, times: Times, on_wall: bool) -> Any:
    """An index of these times, of the same type as `index`, which `times_of` could read."""
    if is_polars(index):
        return _polars_like(index, times, on_wall)
    import pandas as pd

    model = _plain(index)
    first, zone = model[0], getattr(model[-1], "tzinfo", None)
    if isinstance(first, pd.Period):
        made = pd.PeriodIndex(
            [pd.Period(time.item(), first.freq) for time in times.wall.astype("M8[us]")],
            dtype=pd.PeriodDtype(first.freq),
        )
    elif isinstance(first, str):
        found, dates = _from_text(model), pd.DatetimeIndex(times.wall)
        if times.offset is not None and found is not None and "%z" in found[1]:
            made = pd.Index([time.isoformat() for time in with_offsets(times.wall, times.offset)])
        else:
            made = dates.to_period("Q").astype(str) if found is None else dates.strftime(found[1])
    elif type(first).__module__.startswith("cftime"):
        origin = first.replace(year=1970, month=1, day=1)
        made = type(index)([origin + elapsed for elapsed in times.wall.tolist()])
    elif type(first) is datetime.date:
        made = pd.Index(times.wall.astype("M8[D]").tolist(), object)
    elif times.wall.dtype.kind == "M" and not isinstance(first, datetime.date):
        form = "%Y%m%d" if first >= 10**7 else "%Y%m"
        made = pd.DatetimeIndex(times.wall).strftime(form).astype(np.int64)
    else:
        made = pd.Index(times.wall) if zone is None else in_zone(times, zone, on_wall)
        made = made.as_unit(model.unit) if hasattr(model, "unit") else made
    return (made.astype(index.dtype) if isinstance(index.dtype, pd.ArrowDtype) else made).rename(
        index.name
    )
