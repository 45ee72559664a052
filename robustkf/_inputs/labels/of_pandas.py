"""pandas: time runs down the index, and a MultiIndex may hold several series."""

import decimal
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..names import Names, as_names
from ..times import times_of
from .base import Axes, Labels
from .long import in_groups

_PART_OF_TIME = re.compile(
    r"(.*[ _])?(year|yr|quarter|qtr|month|mon?|week|wk|day|hour|hr|minute|second|period|date|time|"
    r"jahr|monat|tag|stunde)s?([ _]?of[ _]?\w+)?",
    re.IGNORECASE,
)
_COUNT_OF_TIME = re.compile(r"t|step|timestep|frame|epoch", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Pandas(Labels):
    """Time runs down the index. The columns are series, then the field's axes."""

    series: Any = None

    def wrap(self, array: Any, axes: Axes, name: str) -> Any:
        import pandas as pd

        if axes is None:
            return array if self.series is None else pd.Series(array, self.series, name=name)
        levels = [] if self.series is None else [self.series]
        for axis in axes:
            if axis == "state" or len(self.sensors) > 1:
                labels = self.states if axis == "state" else self.sensors
                levels.append(labels if isinstance(labels, pd.Index) else pd.Index(labels))
        if not levels:
            return pd.Series(array.reshape(-1), self.time, name=self.sensors[0] if axes else name)
        columns = levels[0]
        if len(levels) > 1:
            flat = [level.to_flat_index() for level in levels]
            columns = pd.MultiIndex.from_product(flat)
        table = array if self.series is None else np.moveaxis(array, 0, 1)
        table = table.reshape(len(self.time), len(columns))
        return pd.DataFrame(table, self.time, columns, copy=not table.flags.writeable)

    def unwrap(self, field: Any, axes: tuple[str, ...]) -> Any:
        if self.series is None:
            return field.to_numpy().reshape(len(field), *self._sizes(axes))
        table = field.to_numpy().reshape(len(field), len(self.series), *self._sizes(axes))
        return np.moveaxis(table, 1, 0)

    def require_order(self, name: str) -> None:
        """Of a time in several parts, the first is held to its order."""
        if self.time.nlevels == 1:
            return super().require_order(name)
        if len(self.time) and 0 in _split_levels(self.time)[1]:
            Labels(self.time.get_level_values(0)).require_order(name)

    def series_names(self) -> Names | None:
        return None if self.series is None else as_names(self.series)

    def long_rows(self, ids: Any, groups: np.ndarray, time: Any) -> Labels:
        import pandas as pd

        columns = [ids.get_level_values(k)[groups] for k in range(ids.nlevels)]
        columns.insert(min(_split_levels(self.time)[1][0], len(columns)), time)
        return replace(self, time=pd.MultiIndex.from_arrays(columns))

    def long_values(self, ids: Any, values: Any, name: str) -> Any:
        import pandas as pd

        if self.series is None:
            return pd.Series(values, ids, name=name)
        return pd.DataFrame(values.reshape(len(ids), -1), ids, self.series)


def _split_levels(index: Any) -> tuple[list[int], list[int]]:
    """The levels of a MultiIndex that tell series apart, and those of time."""
    levels, timed = index.remove_unused_levels().levels, []
    for k, level in enumerate(levels):
        times = times_of(level)
        dated = times is not None and times.wall.dtype.kind in "mM"
        # What follows a date or a year under its name, or under none, is a finer part of it.
        finer = k - 1 in timed and level.name in (None, levels[k - 1].name)
        finer &= level.dtype.kind in "iu" or all(hasattr(item, "minute") for item in level[:1])
        if dated or finer or _PART_OF_TIME.fullmatch(str(level.name)):
            timed.append(k)
        elif times is not None and all(times_of(other) is None for other in levels[k + 1 :]):
            timed.append(k)  # Ids may look like years, so only the last such level is time.
    timed = timed or [
        k for k, name in enumerate(index.names) if _COUNT_OF_TIME.fullmatch(str(name))
    ]
    if not timed and levels[-1].dtype.kind in "iuf":
        timed = [len(levels) - 1]
    return [k for k in range(len(levels)) if timed and k not in timed], timed


def _values(y: Any, name: str) -> np.ndarray:
    import pandas as pd

    odd = [
        k
        for k, dtype in enumerate(y.dtypes if y.ndim == 2 else [y.dtype])
        if dtype.kind not in "fiub"
    ]
    if not odd:
        return y.to_numpy(np.float64, na_value=np.nan)
    frame = pd.DataFrame(y).copy(deep=False)
    for k in odd:
        column = frame.iloc[:, k]
        cells, known = column.to_numpy(object), column.notna().to_numpy()
        if not all(isinstance(x, numbers.Real | decimal.Decimal | np.bool_) for x in cells[known]):
            raise TypeError(
                f"{name}'s column {y.name if y.ndim == 1 else column.name!r} has dtype "
                f"{column.dtype}, but numbers are needed. "
                "Drop it, make it the index, or convert it with pandas.to_numeric."
            )
        frame.isetitem(k, np.where(known, cells, np.nan).astype(np.float64))
    return frame.to_numpy(np.float64, na_value=np.nan).reshape(y.shape)


def from_pandas(y: Any, sensors: int, name: str) -> tuple[Any, Labels]:
    import pandas as pd

    values, index = _values(y, name), y.index
    if y.ndim == 1:
        labels = _Pandas(index, sensors=[y.name])
    elif sensors == 1:
        values, labels = values.T[..., None], _Pandas(index, sensors=[None], series=y.columns)
    else:
        labels = _Pandas(index, sensors=y.columns)
    naming, timed = _split_levels(index) if index.nlevels > 1 and len(index) else ([], [])
    if naming and timed[0] < naming[0] and index.droplevel(naming).is_unique:
        naming = []  # Each time has one row, which the later levels only describe.
    if not naming:
        return values, labels
    keys = np.zeros(len(index), np.int64)
    for k in naming:
        keys = pd.factorize(keys * (len(index.levels[k]) + 1) + index.codes[k] + 1)[0]
    ids = index[np.unique(keys, return_index=True)[1]].droplevel(timed)
    return in_groups(values, labels, keys, ids, index.droplevel(naming))
