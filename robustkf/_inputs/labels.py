"""Takes pandas' and xarray's labels off the data, and puts them on the results.

Neither package is imported here unless the data are theirs. A field's `axes` name what follows
its time axis, each "state" or "sensor"; None is a field with one value a series.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Axes = tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Labels:
    """No labels: plain arrays."""

    time: Any = None
    states: Any = None
    sensors: Any = None

    def wrap(self, array: Any, axes: Axes, name: str) -> Any:
        return array

    def unwrap(self, field: Any, axes: tuple[str, ...]) -> Any:
        return field

    def with_states(self, n: int, names: tuple[str, ...] | None) -> "Labels":
        return self if self.time is None else replace(self, states=list(names or range(n)))

    def future(self, steps: int) -> "Labels":
        return self if self.time is None else replace(self, time=_continued(self.time, steps))

    def _sizes(self, axes: tuple[str, ...]) -> list[int]:
        return [len(self.states if axis == "state" else self.sensors) for axis in axes]


def _continued(index: Any, steps: int) -> Any:
    """The next labels of a regular index; for any other, the steps ahead from 1."""
    import pandas as pd

    if len(index) and isinstance(index, pd.PeriodIndex):
        if (np.diff(index.asi8) == index.freq.n).all():
            return pd.period_range(index[-1], periods=steps + 1, name=index.name)[1:]
    elif len(index) and isinstance(index, pd.DatetimeIndex):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas is changing the type returned; either will do.
            frequency = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
        if frequency:
            dates = pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)
            return dates[1:]
    if len(index) > 1 and index.dtype.kind in "iufmM":
        stride = (index[-1] - index[0]) / (len(index) - 1)
        if (abs(index[1:] - index[:-1] - stride) < 1e-6 * stride).all():
            stride = int(stride) if index.dtype.kind in "iu" else stride
            return pd.Index(index[-1] + stride * pd.RangeIndex(1, steps + 1), name=index.name)
    return pd.RangeIndex(1, steps + 1, name="steps_ahead")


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


@dataclass(frozen=True, eq=False)
class _Xarray(Labels):
    order: tuple[Any, ...] = ()  # the data's own dimensions
    time_dim: Any = None
    sensor_dim: Any = None
    series: Any = None  # dimension: size
    coords: Any = None

    def future(self, steps: int) -> Labels:
        time = _continued(self.time, steps)
        coords = {k: v for k, v in self.coords.items() if self.time_dim not in v.dims}
        coords[self.time_dim] = time.rename(self.time_dim)
        return replace(self, time=time, coords=coords)

    def _dims(self, axes: tuple[str, ...]) -> dict[Any, Any]:
        """The trailing dimensions with their labels; one that is taken gets a "_2"."""
        dims: dict[Any, Any] = {}
        for axis in axes:
            if axis == "sensor" and self.sensor_dim is None:
                continue
            name = axis if axis == "state" else self.sensor_dim
            while name in dims or (name != self.sensor_dim and name in (*self.order, *self.coords)):
                name = f"{name}_2"
            dims[name] = self.states if axis == "state" else self.sensors
        return dims

    def wrap(self, array: Any, axes: Axes, name: str) -> Any:
        import xarray as xr

        if axes is None and not self.series:
            return array
        trailing = {} if axes is None else {self.time_dim: self.time, **self._dims(axes)}
        dims = (*self.series, *trailing)
        coords = {dim: trailing[dim] for dim in trailing if dim not in self.order}
        coords |= {
            k: v for k, v in self.coords.items() if {*getattr(v, "dims", trailing)} <= {*dims}
        }
        values = array.reshape((*self.series.values(), *map(len, trailing.values())))
        field = xr.DataArray(values, coords, dims, name)
        return field.transpose(*(dim for dim in self.order if dim in dims), ...)

    def unwrap(self, field: Any, axes: tuple[str, ...]) -> Any:
        values = field.transpose(*self.series, self.time_dim, *self._dims(axes)).data
        leading = [math.prod(self.series.values())] if self.series else []
        return values.reshape((*leading, len(self.time), *self._sizes(axes)))


def _require_order(index: Any, name: str) -> None:
    if (index.dtype.kind in "mM" or hasattr(index, "freq")) and not index.is_monotonic_increasing:
        row = int(np.argmin(np.asarray(index[1:] >= index[:-1]))) + 1
        raise ValueError(
            f"{name}'s times are out of order: {index[row]} at position {row} follows "
            f"{index[row - 1]}. Sort by time first."
        )


def _from_pandas(y: Any, sensors: int, name: str) -> tuple[Any, Labels]:
    for column, dtype in y.dtypes.items() if y.ndim == 2 else [(y.name, y.dtype)]:
        if dtype.kind not in "fiub":
            values = y[column] if y.ndim == 2 else y
            if dtype != np.dtype(object) or not all(
                isinstance(x, int | float | np.number) for x in values.dropna().to_numpy().flat
            ):
                raise TypeError(
                    f"{name}'s column {column!r} has dtype {dtype}, but numbers are needed. "
                    "Drop it, make it the index, or convert it with pandas.to_numeric."
                )
            y = y.where(y.notna(), np.nan)
    _require_order(y.index, name)
    values = y.to_numpy(np.float64, na_value=np.nan)
    if y.ndim == 1:
        return values, _Pandas(y.index, sensors=[y.name])
    if sensors == 1:
        return values.T[..., None], _Pandas(y.index, sensors=[None], series=y.columns)
    return values, _Pandas(y.index, sensors=y.columns)


def _time_dimension(y: Any, sensors: int, name: str) -> Any:
    dated = [dim for dim in y.dims if dim in y.coords and y[dim].dtype.kind in "mM"]
    if "time" in y.dims or len(dated) == 1:
        return "time" if "time" in y.dims else dated[0]
    if y.ndim == 1 or (y.ndim and y.shape[-1] == sensors):
        return y.dims[-min(y.ndim, 2)]
    raise ValueError(
        f"{name} has the dimensions {y.dims}, and none is known to be time. "
        f'Name it: {name}.rename({{...: "time"}}).'
    )


def _from_xarray(y: Any, sensors: int, name: str) -> tuple[Any, Labels]:
    if not hasattr(y, "get_index") or not hasattr(y, "dtype"):
        raise TypeError(
            f"{name} is a {type(y).__name__}. Pass one DataArray, as in {name}['name']."
        )
    time = _time_dimension(y, sensors, name)
    others = [dim for dim in y.dims if dim != time]
    sensor = None
    if others and (sensors > 1 or (y.dims[-1] != time and y.shape[-1] == 1)):
        sensor = others.pop()
    _require_order(y.get_index(time), name)
    series = {dim: y.sizes[dim] for dim in others}
    names = [y.name] if sensor is None else y.get_index(sensor).rename(None)
    labels = _Xarray(y.get_index(time), None, names, y.dims, time, sensor, series, dict(y.coords))
    return labels.unwrap(y, ("sensor",)), labels


_NONE = Labels()


def unlabel(y: Any, sensors: int, name: str = "y") -> tuple[Any, Labels]:
    """The bare values of `y`, shaped as for unlabelled input, and its labels."""
    if type(y) is not np.ndarray:
        packages = {kind.__module__.partition(".")[0] for kind in type(y).__mro__}
        if "xarray" in packages:
            return _from_xarray(y, sensors, name)
        if "pandas" in packages and hasattr(y, "iloc"):
            return _from_pandas(y, sensors, name)
    return y, _NONE


def is_lazy(values: Any) -> bool:
    return hasattr(values, "__dask_graph__") and hasattr(values, "chunks")
