"""Writes Parquet."""

import contextlib
import decimal
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns import RESULT, Column, matching, to_numpy
from ..reading.kinds import MISSING
from ..reading.numbers import PLAIN
from .text import offset_text


def _fits_a_double(cell: str) -> bool:
    """A double holds any 15 digits, and a fraction with up to 17 is taken for a printed double."""
    digits = decimal.Decimal(cell).normalize(decimal.Context(99)).as_tuple().digits
    return len(digits) <= (17 if "." in cell else 15)


def _numbers(text: Any) -> Any:
    """As integers or doubles, if those hold every cell exactly; otherwise the text."""
    cells = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(list(MISSING))), None, text)
    known = cells.drop_null()
    if matching(known, r"-?\d+").all():
        for kind in (pa.int64(), pa.uint64()):
            with contextlib.suppress(pa.ArrowInvalid):
                return cells.cast(kind)
    elif matching(known, PLAIN).all():
        long = known.filter(pc.greater(pc.binary_length(known), 15)).to_pylist()
        if all(map(_fits_a_double, long)):
            return cells.cast(pa.float64())
    return text


def _typed(column: Column) -> Any:
    if column.spelled and column.kind == "number":
        return _numbers(column.cells)
    if column.offset is None:
        return column.cells
    minutes = np.unique(column.offset.astype("m8[m]").view(np.int64))
    zone = offset_text(minutes[0]) if len(minutes) == 1 and minutes[0] else "UTC"
    instants = pa.array(to_numpy(column.cells) - column.offset)
    return instants.cast(pa.timestamp(instants.type.unit, zone))


def _for_pandas(table: Any, before: list[dict[str, Any]]) -> bytes:
    """What pandas reads its own types from. Without it, whole numbers with gaps become floats."""
    known, entries = {entry["field_name"]: entry for entry in before}, []
    for field, cells in zip(table.schema, table.columns, strict=True):
        entry, plain = known.get(field.name), str(field.type)
        if (
            cells.null_count
            and (pa.types.is_integer(field.type) or plain == "bool")
            and "pyarrow" not in (entry or {}).get("numpy_type", "")
        ):
            nullable = (
                "boolean"
                if plain == "bool"
                else plain.replace("uint", "UInt").replace("int", "Int")
            )
            entry = {"pandas_type": plain, "numpy_type": nullable, "metadata": None}
        if entry is not None:
            entries.append(entry | {"name": field.name, "field_name": field.name})
    return json.dumps(
        {"index_columns": [], "column_indexes": [], "columns": entries, "pandas_version": "2"}
    ).encode()


def write_parquet(columns: list[Column], path: Path, metadata: Any) -> None:
    import pyarrow.parquet

    table = pa.table([_typed(column) for column in columns], names=[c.name for c in columns])
    metadata = dict(metadata or {})
    described = json.loads(metadata.get(b"pandas", b"{}")).get("columns", [])
    unchanged = {column.name for column in columns if column.kind != RESULT}
    described = [entry for entry in described if "period" not in str(entry.get("numpy_type"))]
    metadata[b"pandas"] = _for_pandas(
        table, [e for e in described if e.get("field_name") in unchanged]
    )
    pyarrow.parquet.write_table(table.replace_schema_metadata(metadata), path)
