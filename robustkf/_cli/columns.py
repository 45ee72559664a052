"""A table as the readers give it and the writers take it: named Arrow arrays."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .messages import note

RESULT = "result"  # the kind of a column that a command has made


class Column(NamedTuple):
    name: str
    cells: Any  # an Arrow array
    kind: str = "text"  # what most cells hold: "number", "date", "clock", "text" or "missing"
    spelled: bool = False  # text from a format without types, which may stand for numbers
    native: np.ndarray | None = None  # a workbook's cells as Python objects
    padded: Any = None  # the text with the spaces around it, if there were any
    offset: np.ndarray | None = None  # from UTC, of local times whose zone has no name

    @property
    def is_text(self) -> bool:
        return is_text(self.cells.type)

    def take(self, rows: np.ndarray) -> "Column":
        """Row -1 is an empty one."""
        indices = pa.array(rows, mask=rows < 0)
        native = None if self.native is None else np.append(self.native, None)[rows]  # type: ignore[call-overload]
        padded = None if self.padded is None else self.padded.take(indices)
        offset = None if self.offset is None else self.offset[rows]
        return self._replace(
            cells=self.cells.take(indices), native=native, padded=padded, offset=offset
        )


class Sheet(NamedTuple):
    columns: dict[str, Column]
    lines: np.ndarray  # each row's number in the file
    sep: str = ""  # between the cells of a text file
    named: bool = True  # it has a header
    unnamed_first: bool = False  # whose first cell is empty, as pandas and R leave it
    metadata: Any = None  # a Parquet file's
    shape: tuple[int, ...] | None = None  # a .npy file's

    def take(self, rows: np.ndarray) -> "Sheet":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return self._replace(columns=columns, lines=self.lines[rows])

    def where(self, row: Any, column: Column) -> str:
        return f"line {self.lines[row]}, column {column.name!r}"


def is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def whole(cells: Any) -> Any:
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def to_numpy(cells: Any) -> np.ndarray:
    return cells.to_numpy(zero_copy_only=False)


def matching(text: Any, pattern: str) -> np.ndarray:
    """Which cells are all of this pattern, in either case."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True)
    return to_numpy(pc.fill_null(found, False))


def encoded(cells: Any) -> tuple[Any, np.ndarray]:
    """The distinct cells in order of appearance, and which of them each cell is."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    distinct = pc.unique(cells)
    return distinct, to_numpy(pc.index_in(cells, distinct))


def new_name(name: str, taken: Container[str]) -> str:
    names = (name if k == 1 else f"{name}_{k}" for k in range(1, 2**31))
    return next(name for name in names if name not in taken)


def distinctly_named(columns: list[Column]) -> dict[str, Column]:
    taken, named, renamed = {column.name for column in columns}, {}, []
    for column in columns:
        if column.name in named:
            column = column._replace(name=new_name(column.name, taken))
            taken.add(column.name)
            renamed.append(repr(column.name))
        named[column.name] = column
    if renamed:
        note(f"names are repeated, so the later columns are {', '.join(renamed)}.")
    return named


def as_text(cell: Any) -> str:
    """A Python value; a duration as hours, minutes and seconds."""
    if not hasattr(cell, "total_seconds") or getattr(cell, "nanoseconds", None):
        return "" if cell is None else str(cell)
    minutes, seconds = divmod(abs(cell.total_seconds()), 60)
    text = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return f"-{text}" if cell.total_seconds() < 0 else text
