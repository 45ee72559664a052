"""xarray: one dimension is time, one may be the sensors, and all the others count series."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..names import Names, as_names
from .base import Axes, Labels


def _flat(labels: Any) -> Any:
    """As an array, which xarray does not take apart if the labels are tuples."""
    return labels.to_numpy() if hasattr(labels, "to_numpy") else labels


@dataclass(frozen=True, eq=False)
class _Xarray(Labels):
    order: tuple[Any, ...] = ()  # the data's own dimensions
    time_dim: Any = None
    sensor_dim: Any = None
    series: Any = None  # dimension: size
    coords: Any = None

    def at(self, time: Any) -> Labels:
        dims = {k: getattr(v, "dims", [self.time_dim]) for k, v in self.coords.items()}
        coords = {k: v for k, v in self.coords.items() if self.time_dim not in dims[k]}
        coords[self.time_dim] = time.rename(self.time_dim)
        return replace(self, time=time, coords=coords)

    def series_names(self) -> Names | None:
        """A name's parts are in the order of the dimensions' names, which transposing keeps."""
        if not self.series:
            return None
        indexes = [
            self.coords[dim].to_index() if dim in self.coords else range(size)
            for dim, size in self.series.items()
        ]
        levels = [
            str(level)
            for dim, index in zip(self.series, indexes, strict=True)
            for level in getattr(index, "names", [dim])
        ]
        names = as_names(itertools.product(*indexes))
        order = np.argsort(levels)
        if len(levels) == 1 or any(len(name) != len(levels) for name in names[:1]):
            return names
        return tuple(tuple(name[k] for k in order) for name in names)

    def with_sensors(self, order: np.ndarray) -> Labels:
        coords = {
            k: v.isel({self.sensor_dim: order}) if self.sensor_dim in v.dims else v
            for k, v in self.coords.items()
        }
        return replace(self, sensors=self.sensors[order], coords=coords)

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
        coords = {dim: _flat(trailing[dim]) for dim in trailing if dim not in self.order}
        coords |= {
            k: v for k, v in self.coords.items() if {*getattr(v, "dims", trailing)} <= {*dims}
        }
        values = array.reshape((*self.series.values(), *map(len, trailing.values())))
        stacked = [
            v
            for k, v in coords.items()
            if k in dims and hasattr(v, "indexes") and v.to_index().nlevels > 1
        ]
        levels = {level for v in stacked for level in (v.name, *v.to_index().names)}
        field = xr.DataArray(values, {k: coords[k] for k in coords if k not in levels}, dims, name)
        for dim in stacked:
            field = field.assign_coords(
                xr.Coordinates.from_pandas_multiindex(dim.to_index(), dim.name)
            )
        return field.transpose(*(dim for dim in self.order if dim in dims), ...)

    def unwrap(self, field: Any, axes: tuple[str, ...]) -> Any:
        values = field.transpose(*self.series, self.time_dim, *self._dims(axes)).data
        leading = [math.prod(self.series.values())] if self.series else []
        return values.reshape((*leading, len(self.time), *self._sizes(axes)))


def dated_dimensions(y: Any) -> list[Any]:
    return [dim for dim in y.dims if dim in y.coords and y[dim].dtype.kind in "mM"]


def _time_dimension(y: Any, sensors: int, name: str) -> Any:
    dated = dated_dimensions(y)
    if "time" in y.dims or len(dated) == 1:
        return "time" if "time" in y.dims else dated[0]
    if y.ndim == 1 or (y.ndim and y.shape[-1] == sensors):
        return y.dims[-min(y.ndim, 2)]
    raise ValueError(
        f"{name} has the dimensions {y.dims}, and none is known to be time. "
        f'Name it: {name}.rename({{...: "time"}}).'
    )


def from_xarray(y: Any, sensors: int, name: str) -> tuple[Any, Labels]:
    if not hasattr(y, "get_index") or not hasattr(y, "dtype"):
        raise TypeError(
            f"{name} is a {type(y).__name__}. Pass one DataArray, as in {name}['name']."
        )
    time = _time_dimension(y, sensors, name)
    others = [dim for dim in y.dims if dim != time]
    sensor = None
    if others and (sensors > 1 or (y.dims[-1] != time and y.shape[-1] == 1)):
        sensor = others.pop()
    series = {dim: y.sizes[dim] for dim in others}
    names = [y.name] if sensor is None else y.get_index(sensor).to_flat_index().rename(None)
    labels = _Xarray(y.get_index(time), None, names, y.dims, time, sensor, series, dict(y.coords))
    return labels.unwrap(y, ("sensor",)), labels
