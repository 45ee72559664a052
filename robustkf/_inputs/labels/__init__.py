"""Takes the labels of pandas, polars and xarray off the data, and puts them on the results.

None of these packages is imported unless the data are theirs.
"""

from typing import Any

import numpy as np

from ..names import Names, as_names
from .base import Labels as Labels
from .of_pandas import _Pandas as _Pandas
from .of_pandas import from_pandas
from .of_polars import from_polars
from .of_xarray import _Xarray as _Xarray
from .of_xarray import from_xarray

_NONE = Labels()


def unlabel(y: Any, sensors: int, name: str = "y", ordered: bool = True) -> tuple[Any, Labels]:
    """The bare values of `y`, shaped as for unlabelled input, and its labels."""
    if type(y) is np.ndarray:
        return y, _NONE
    packages = {kind.__module__.partition(".")[0] for kind in type(y).__mro__}
    if "xarray" in packages:
        values, labels = from_xarray(y, sensors, name)
    elif "pandas" in packages and hasattr(y, "iloc"):
        values, labels = from_pandas(y, sensors, name)
    elif "polars" in packages:
        values, labels = from_polars(y, sensors, name)
    else:
        return y, _NONE
    if ordered:
        labels.require_order(name)
    return values, labels


def unlabel_by_series(value: Any) -> tuple[Any, Names | None]:
    """For an argument that may have one number for each series, as results label them."""
    if hasattr(value, "dims") and value.dims:
        flat, labels = from_xarray(value.expand_dims("time", -1), 1, "")
        return np.ravel(flat), labels.series_names()
    if not hasattr(value, "iloc"):
        return value, None
    rows = value.index if value.ndim == 1 else ((i, c) for i in value.index for c in value.columns)
    return value.to_numpy().ravel(), as_names(rows)


def is_lazy(values: Any) -> bool:
    return hasattr(values, "__dask_graph__") and hasattr(values, "chunks")
