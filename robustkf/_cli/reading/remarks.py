"""Finds the rows among a table's data that hold none: comments, footers, sums, repeated headers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns import Column, matching, to_numpy
from . import kinds
from .names import TIME_WORD

_SUM = r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|min|max|count)\b.*"
_LAST_ROWS = 5  # in which a sum may stand


def _bare_rows(typed: list[Column]) -> np.ndarray:
    """Those with no number or time in any column of such."""
    rows = np.arange(len(typed[0].cells))
    for k, column in enumerate(typed):
        cells = column.cells.take(rows) if k else column.cells
        rows = rows[~matching(cells, kinds.PATTERNS[column.kind])]
    return rows


def _not_of_its_kind(column: Column, rows: np.ndarray, missing: frozenset[str]) -> np.ndarray:
    """Which of these cells have text that is not of the column's kind; for a date, or are empty."""
    cells = column.cells.take(rows)
    if column.kind == "date":
        return ~matching(cells, kinds.DATE)
    blank = to_numpy(pc.is_in(pc.utf8_lower(cells), pa.array(list(missing))))
    return ~blank & ~matching(cells, f"{kinds.PATTERNS[column.kind]}|{kinds.ERROR}")


def _tells_time(column: Column) -> bool:
    return column.kind != "number" or bool(TIME_WORD.fullmatch(column.name))


def without_data(columns: list[Column], missing: frozenset[str]) -> tuple[np.ndarray, np.ndarray]:
    """The empty rows, and the remarks. A row that fits its columns is neither."""
    first, count = columns[0], len(columns[0].cells)
    typed = [column for column in columns if column.kind in kinds.PATTERNS]
    if not typed:
        return np.zeros(0, int), np.zeros(0, int)
    bare, marked = _bare_rows(typed), np.flatnonzero(matching(first.cells, "(?:#|%|//).*"))
    rows = np.unique(np.r_[bare, marked, max(count - _LAST_ROWS, 1) : count]).astype(np.intp)
    is_bare, leading = np.isin(rows, bare), first.cells.take(rows)
    empty = np.all([to_numpy(pc.equal(column.cells.take(rows), "")) for column in columns], 0)
    misfit = np.any([_not_of_its_kind(column, rows, missing) for column in typed], 0)
    last = np.setdiff1d(np.arange(max(count - len(bare) - 1, 0), count), bare).max(initial=-1)

    timed = any(map(_tells_time, typed))
    comment = np.isin(rows, marked) & (misfit | is_bare & (first.kind == "text"))
    header = is_bare & misfit & to_numpy(pc.equal(leading, first.name))
    alone = np.all([to_numpy(pc.equal(c.cells.take(rows), "")) for c in columns[1:]] or [misfit], 0)
    footer = (rows > last) & alone & matching(leading, r".*\S[ :]+\S.* .*|.*\w:.*")
    if timed:  # A sum has no time.
        time = next(filter(_tells_time, typed))
        timeless = _not_of_its_kind(time, rows, missing)
        footer |= timeless & (rows >= count - _LAST_ROWS) & matching(leading, _SUM)
    return rows[empty], rows[(is_bare & timed | comment | header | footer) & ~empty]
