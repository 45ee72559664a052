"""Regressors and inputs, with the labels by which they are later matched to the data."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs import names
from .._inputs.labels import Labels, unlabel
from .._inputs.labels.of_xarray import dated_dimensions
from .._inputs.names import Names, as_names, keys_of
from .._inputs.times import Times
from .arguments import finite_array


class Regressors(NamedTuple):
    values: np.ndarray  # (T, k) or (B, T, k)
    keys: Times | None = None  # the labels of the steps
    columns: Names | None = None
    series: Names | None = None


def _on_all_times(
    values: np.ndarray, keys: Times, labels: Labels, name: str
) -> tuple[np.ndarray, Times]:
    """A long table's groups on the times that any of them has."""
    (distinct, place), groups, counts = keys.distinct(), labels.groups(), labels.counts
    if len(np.unique(place * len(counts) + groups)) < len(place):
        raise ValueError(f"{name} has two rows for the same series and time. Keep one.")
    table = np.full((len(counts), len(distinct.wall), values.shape[2]), np.nan)
    table[groups, place] = values[np.arange(values.shape[1]) < counts[:, None]]
    return table, distinct


def is_table(value: Any) -> bool:
    """Whether it has labels."""
    return any(hasattr(value, name) for name in ("columns", "dims", "to_frame"))


def read_regressors(regressors: Any, name: str = "regressors") -> Regressors:
    dims = getattr(regressors, "dims", None)
    if (
        dims
        and hasattr(regressors, "dtype")
        and "time" not in dims
        and not dated_dimensions(regressors)
    ):
        regressors = regressors.rename({dims[-min(len(dims), 2)]: "time"})  # as for an array
    # With two sensors, columns are not taken for series.
    values, labels = unlabel(regressors, 2, name, ordered=False)
    X = finite_array(name, values, gaps=True)
    if not 1 <= X.ndim <= 3 or not X.size:
        raise ValueError(
            f"{name} has shape {X.shape}. Pass (steps,), (steps, k) or (series, steps, k)."
        )
    X = X[:, None] if X.ndim == 1 else X
    if labels.time is None:
        return Regressors(X)
    keys = keys_of(labels.time)
    if keys is not None and hasattr(labels, "ids"):
        X, keys = _on_all_times(X, keys, labels, name)
    has_columns = len(regressors.shape) > 1
    return Regressors(
        X, keys, as_names(labels.sensors) if has_columns else None, labels.series_names()
    )


def chosen_series(known: Names | None, given: Names | None, whose: str) -> np.ndarray | None:
    """Which of the known series each of y's is; None if they go by position."""
    found = None if known is None or given is None else names.positions(known, given)
    if known is not None and given is not None and found is not None and (found < 0).any():
        raise ValueError(
            f"y has the series {names.unknown(given, found)}, but {whose} for "
            f"{names.listed(known)}. Rename them, or take the names off one side to match by "
            "position."
        )
    return found


def in_order(
    given: Regressors, name: str, columns: Names | None, series: Names | None
) -> np.ndarray:
    """The values of these columns and series, where both sides have names."""
    X = given.values
    if columns is not None and given.columns is not None:
        if (found := names.positions(given.columns, columns)) is not None and (found < 0).any():
            raise ValueError(
                f"{name} lacks the column(s) {names.unknown(columns, found)}; it has "
                f"{names.listed(given.columns)}. Rename them, or pass an array to match by "
                "position."
            )
        X = X if found is None else X[..., found]
    found = chosen_series(given.series, series, f"{name} is")
    return np.ascontiguousarray(X if found is None else X[found])


def labels_document(index: Times | None, columns: Names | None) -> dict[str, Any] | None:
    """For the model file and for pickles."""
    if index is None and columns is None:
        return None
    document: dict[str, Any] = {"columns": columns, "dtype": None, "index": None, "offsets": None}
    if index is not None:
        wall, dated = index.wall, index.wall.dtype.kind in "mM"
        document |= {
            "dtype": wall.dtype.name if wall.dtype.kind != "U" else "str",
            "index": (wall.view(np.int64) if dated else wall).tolist(),
        }
        if index.offset is not None:
            document["offsets"] = (index.offset // np.timedelta64(1, "s")).tolist()
    return document


def labels_from(document: Any, steps: int) -> dict[str, Any]:
    """The model's private attributes."""
    if document is None:
        return {"_index": None, "_columns": None}
    index, columns, kind = None, document["columns"], document["dtype"]
    if document["index"] is not None:
        known = [f"{k}64[{unit}]" for k in ("datetime", "timedelta") for unit in ("us", "ns")]
        if kind not in (*known, "int64", "float64", "str"):
            raise ValueError(f"its regressors' index has the type {kind!r}")
        offsets = document["offsets"]
        index = Times(
            np.array(document["index"], kind),
            None if offsets is None or kind not in known[:2] else np.array(offsets, "m8[s]"),
        )
        if any(part is not None and part.shape != (steps,) for part in index):
            raise ValueError(f"its regressors' index does not have its {steps} steps")
    return {"_index": index, "_columns": None if columns is None else as_names(columns)}
