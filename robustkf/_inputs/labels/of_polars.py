"""polars has no index: a column of times is the time, and columns of text tell series apart."""

import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..names import Names, as_names, by_appearance
from .base import Axes, Labels
from .long import in_groups

_ID = re.compile(r"(.*_)?id", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Polars(Labels):
    """Without a column of times, `time` holds the row numbers."""

    series: Any = None
    keys: Any = ()  # the columns of ids and times, with which every result begins
    framed: bool = True  # False: a Series came in

    def series_names(self) -> Names | None:
        return None if self.series is None else as_names(self.series)

    def at(self, time: Any) -> Labels:
        return replace(self, time=time, keys=[time][: len(self.keys)])

    def long_rows(self, ids: Any, groups: np.ndarray, time: Any) -> Labels:
        return replace(self, time=time, keys=[*ids[groups], time])

    def long_values(self, ids: Any, values: Any, name: str) -> Any:
        return values

    def wrap(self, array: Any, axes: Axes, name: str) -> Any:
        import polars as pl

        if axes is None:
            return array
        levels = [] if self.series is None else [self.series]
        for axis in axes:
            if axis == "state" or len(self.sensors) > 1:
                levels.append(self.states if axis == "state" else self.sensors)
        names = [".".join(map(str, parts)) for parts in itertools.product(*levels)]
        if not levels:
            names = [(self.sensors[0] if axes else None) or name]
        table = array if self.series is None else np.moveaxis(array, 0, 1)
        table = table.reshape(len(self.time), len(names))
        taken = {key.name for key in self.keys}
        names = [f"{own}_2" if own in taken else own for own in names]
        columns = [pl.Series(own, table[:, k]) for k, own in enumerate(names)]
        return pl.DataFrame([*self.keys, *columns]) if levels or self.framed else columns[0]

    def unwrap(self, field: Any, axes: tuple[str, ...]) -> Any:
        table = (field[:, len(self.keys) :] if self.keys else field).to_numpy()
        if self.series is None:
            return table.reshape(len(field), *self._sizes(axes))
        return np.moveaxis(table.reshape(len(field), len(self.series), *self._sizes(axes)), 1, 0)


def from_polars(y: Any, sensors: int, name: str) -> tuple[Any, Labels]:
    import polars as pl

    if not isinstance(y, pl.DataFrame | pl.Series):
        raise TypeError(
            f"{name} is a polars {type(y).__name__}. Pass a DataFrame or a Series, as from "
            "collect()."
        )
    frame, framed = y if isinstance(y, pl.DataFrame) else y.to_frame(), isinstance(y, pl.DataFrame)
    times = [c for c in frame if c.dtype in (pl.Date, pl.Datetime, pl.Duration) and framed]
    ids = [c for c in frame if c.dtype in (pl.String, pl.Categorical, pl.Enum) and times]
    ids += [c for c in frame if c.dtype.is_integer() and times and _ID.fullmatch(c.name)]
    if len(times) > 1:
        raise ValueError(
            f"Any of {[c.name for c in times]} may be {name}'s time. Drop all but one."
        )
    keys = [c for c in frame if c.name in {key.name for key in (*times, *ids)}]
    frame = frame.drop([key.name for key in keys])
    for column in frame:
        if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
            raise TypeError(
                f"{name}'s column {column.name!r} has dtype {column.dtype}, but numbers are "
                "needed. Drop it, or cast it to numbers or dates."
            )
    if not frame.width:
        raise ValueError(f"{name} has no column of numbers.")
    values = frame.cast(pl.Float64).to_numpy()
    time = times[0] if times else pl.Series("step", np.arange(len(frame)))
    if not framed:
        values = values[:, 0]
        labels = _Polars(time, sensors=[frame.columns[0] or None], framed=False)
    elif sensors == 1:
        values = values.T[..., None]
        labels = _Polars(time, sensors=[None], series=frame.columns, keys=keys)
    else:
        labels = _Polars(time, sensors=frame.columns, keys=keys)
    if not ids and len(frame) > 2 * time.n_unique():
        raise ValueError(
            f"{name}'s times repeat, but no column tells its series apart. Cast the ids to "
            "pl.String, or drop the times to take the rows as one series."
        )
    if not ids or not len(frame):
        return values, labels
    named = pl.DataFrame(ids)
    rank = named.select(pl.struct(pl.all()).rank("dense")).to_series()
    group, firsts = by_appearance(rank.to_numpy())
    if len(firsts) > 1 and time.n_unique() == len(time):
        raise TypeError(
            f"{name}'s text column(s) {named.columns} do not tell series apart, since no time "
            "repeats. Drop them, or pass each series by itself."
        )
    return in_groups(values, labels, group, named[firsts], time)
