"""A long table, whose rows belong to several groups of series, as a batch padded at the end."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import fits_in_memory
from ..names import Names, as_names
from ..times import is_polars
from .base import Axes, Labels


@dataclass(frozen=True, eq=False)
class _Long(Labels):
    """Series are counted by group, and within a group by column unless those are sensors."""

    # The labels of all the rows, as if they were one group. Their `long_rows` gives those of other
    # rows, and `long_values` labels a field that has one value a series.
    table: Any = None
    ids: Any = None  # of the groups, in order of appearance
    group: Any = None  # each row's
    place: Any = None  # each row's position in its group

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.group, minlength=len(self.ids))

    @property
    def per_group(self) -> int:
        return 1 if self.table.series is None else len(self.table.series)

    def series_names(self) -> Names | None:
        ids, columns = self.ids.rows() if is_polars(self.ids) else self.ids, self.table.series
        return as_names(ids if columns is None else ((i, c) for i in ids for c in columns))

    def _table(self) -> Labels:
        return replace(self.table, states=self.states, sensors=self.sensors)

    def wrap(self, array: Any, axes: Axes, name: str) -> Any:
        if axes is None:
            return self.table.long_values(self.ids, array, name)
        rows = array.reshape(len(self.ids), self.per_group, *array.shape[1:])[
            self.group, :, self.place
        ]
        return self._table().wrap(
            rows[:, 0] if self.table.series is None else np.moveaxis(rows, 0, 1), axes, name
        )

    def unwrap(self, field: Any, axes: tuple[str, ...]) -> Any:
        return self.batch(self._table().unwrap(field, axes))

    def batch(self, values: np.ndarray) -> np.ndarray:
        rows = values[:, None] if self.table.series is None else np.moveaxis(values, 0, 1)
        shape = (len(self.ids), self.per_group, self.counts.max(), *rows.shape[2:])
        fits_in_memory("The batch", 8 * np.prod(shape, dtype=float), "Pass fewer series at a time.")
        batch = np.full(shape, False if rows.dtype == bool else np.nan)
        batch[self.group, :, self.place] = rows
        return batch.reshape(shape[0] * shape[1], *shape[2:])

    def at(self, time: Any) -> Labels:
        group, place = np.divmod(np.arange(len(time)), max(len(time) // len(self.ids), 1))
        table = self.table.long_rows(self.ids, group, time)
        return replace(self, time=time, table=table, group=group, place=place)


def in_groups(
    values: np.ndarray, table: Labels, group: np.ndarray, ids: Any, time: Any
) -> tuple[np.ndarray, Labels]:
    """`group` numbers the rows' groups in order of appearance, and `time` is each row's."""
    order, counts = np.argsort(group, kind="stable"), np.bincount(group)
    place = np.empty(len(group), np.intp)
    place[order] = np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)
    labels = _Long(time[order], None, table.sensors, table, ids, group, place)
    return labels.batch(values[:, None] if values.ndim == 1 else values), labels
