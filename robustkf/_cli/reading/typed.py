"""Reads the formats whose columns have types: Parquet and NumPy's."""

import io
import re

import numpy as np
import pyarrow as pa

from ..columns import Column, Sheet, distinctly_named
from .kinds import kind_of_column


def array_sheet(content: bytes) -> Sheet:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, MemoryError) as error:
        raise ValueError(f"it is not a readable .npy file of numbers ({error}).") from None
    if array.dtype.kind not in "fiu" or not 1 <= array.ndim <= 3 or not array.size:
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}. Save numbers as (steps,), "
            "(steps, columns) or (series, steps, columns)."
        )
    table = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1).astype(float)
    arrays = {"series": np.repeat(np.arange(len(array)), array.shape[1])} if array.ndim == 3 else {}
    arrays |= {f"column_{i + 1}": values for i, values in enumerate(table.T)}
    columns = {name: Column(name, pa.array(values), "number") for name, values in arrays.items()}
    return Sheet(columns, np.arange(1, len(table) + 1), named=False, shape=array.shape)


def parquet_sheet(content: bytes, missing: frozenset[str]) -> Sheet:
    """The index that pandas has stored comes first, unless it only numbers the rows."""
    import pandas as pd
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(pa.BufferReader(content)).read()
        indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"it is not a readable Parquet file ({error}).") from None
    first, rest = [], []
    for index in indexes:
        if isinstance(index, dict) and index.get("name") is not None:
            numbers = np.arange(index["start"], index["stop"], index["step"])
            if len(numbers) == len(table):
                first.append((str(index["name"]), pa.array(numbers)))
    for field, cells in zip(table.schema, table.columns, strict=True):
        extension = (
            getattr(field.type, "extension_name", None)
            or (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
        )
        if extension == "pandas.period":
            periods = pd.read_parquet(io.BytesIO(content), columns=[field.name]).reset_index()
            name = field.name if field.name in periods else "index"
            cells = pa.array(periods[name].dt.to_timestamp())
        elif pa.types.is_string_view(field.type):
            cells = cells.cast(pa.large_string())
        elif pa.types.is_dictionary(field.type):
            plain = cells.cast(field.type.value_type)
            cells = plain if kind_of_column(plain, missing) == "date" else cells
        if field.name not in indexes:
            rest.append((field.name, cells))
        elif not re.fullmatch(r"__index_level_\d+__", field.name):
            first.append((field.name, cells))
        elif len(indexes) > 1 or not pa.types.is_integer(cells.type):
            first.append(
                (f"level_{indexes.index(field.name)}" if len(indexes) > 1 else "index", cells)
            )
    columns = [Column(name, cells, kind_of_column(cells, missing)) for name, cells in first + rest]
    return Sheet(
        distinctly_named(columns), np.arange(1, len(table) + 1), metadata=table.schema.metadata
    )
