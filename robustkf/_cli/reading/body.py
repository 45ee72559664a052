"""Gathers the rows of a text file or a worksheet into columns."""

import decimal
from collections.abc import Iterator
from itertools import chain, groupby, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns import Column, Sheet, as_text, distinctly_named
from ..messages import lines_named, note
from . import kinds
from .header import COMMENT, HEAD, Header, Row, find_header
from .remarks import without_data
from .separated import TextBlock

_BATCH = 2**15  # cells


def _without_decimal_mark(cell: Any) -> str:
    """A stored number as text that either decimal mark reads alike: 1.234 is 1234e-3."""
    if not isinstance(cell, float) or not np.isfinite(cell):
        return as_text(cell)
    if cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    sign, digits, power = decimal.Decimal(repr(cell)).as_tuple()
    text = f"{''.join(map(str, digits))}e{power}"
    return f"-{text}" if sign else text


def _trimmed(text: Any) -> Any:
    trimmed = pc.utf8_trim_whitespace(text)
    return text if trimmed.equals(text) else trimmed


class _Gatherer:
    def __init__(self, header: Header, stored: bool, missing: frozenset[str]) -> None:
        """`stored`: the cells are a worksheet's, and have types."""
        self.header, self.stored, self.missing = header, stored, missing
        self.pieces: list[list[Any]] = [[] for _ in range(header.width)]
        self.natives: list[Any] = []
        self.lines = [np.zeros(0, np.int32)]
        self.remarks: list[int] = []  # their lines

    def _at_full_width(self, batch: list[Row]) -> Iterator[Row]:
        """The rows, all of the table's width."""
        width = self.header.width
        for line, cells in batch:
            if len(cells) != width:
                text = [as_text(cell).strip() for cell in cells]
                if not any(text):
                    continue
                typed = any(
                    kinds.kind_of(cell, self.missing) in kinds.PATTERNS for cell in text[:width]
                )
                if any(text[width:]) and typed and not COMMENT.match(text[0]):
                    raise ValueError(
                        f"line {line} has {len(cells)} cells, but the table has {width} columns. "
                        "Quote cells that hold the separator, or see --sep and --header-row."
                    )
                if any(text[width:]) or (len(cells) == 1 and COMMENT.match(text[0])):
                    self.remarks.append(line)
                    continue
            yield line, cells[:width] + [""] * (width - len(cells))

    def gather(self, rows: Iterator[Any]) -> None:
        size = max(_BATCH // self.header.width, 500)
        for kind, items in groupby(rows, type):
            if kind is TextBlock:
                for block in items:
                    self._add_block(block)
            else:
                while batch := list(islice(items, size)):
                    self._add(batch)

    def _add_block(self, block: TextBlock) -> None:
        width = self.header.width
        if any(pc.any(pc.not_equal(cells, "")).as_py() for cells in block.columns[width:]):
            table = zip(*(cells.to_pylist() for cells in block.columns), strict=True)
            return self._add(list(zip(block.lines.tolist(), map(list, table), strict=True)))
        self.lines.append(block.lines)
        for k, piece in enumerate(self.pieces):
            piece += (
                block.columns[k].chunks
                if k < len(block.columns)
                else [pa.repeat("", len(block.lines))]
            )

    def _add(self, batch: list[Row]) -> None:
        width = self.header.width
        if {len(cells) for _, cells in batch} != {width}:
            batch = list(self._at_full_width(batch))
        cells = list(chain.from_iterable([cells for _, cells in batch]))
        if self.stored:
            self.natives += cells
            cells = list(map(_without_decimal_mark, cells))
        flat = pa.array(cells, pa.string())
        self.lines.append(np.array([line for line, _ in batch], np.int32))
        for k, piece in enumerate(self.pieces):
            piece.append(flat.take(np.arange(k, len(flat), width)))

    def columns(self) -> Iterator[Column]:
        names = self.header.names or [""] * self.header.width
        for k, name in enumerate(names):
            raw, self.pieces[k] = pa.chunked_array(self.pieces[k], pa.string()), []
            text = pa.chunked_array(map(_trimmed, raw.chunks), pa.string())
            kind = kinds.kind_of_column(text, self.missing)
            native = np.fromiter(self.natives[k :: len(names)], object) if self.stored else None
            padded = raw if kind == "text" and not text.equals(raw) else None
            yield Column(name, text, kind, True, native, padded)


def _head(rows: list[Row], sep: str) -> list[Row]:
    """Trimmed, and without the empty rows. In one column of text, "" is a missing value."""
    head = [(line, [as_text(cell).strip() for cell in cells]) for line, cells in rows]
    single = bool(sep) and all(len(cells) <= 1 for _, cells in head[len(head) // 2 :])
    head = [(line, cells) for line, cells in head if any(cells) or (cells and single)]
    if not any(any(cells) for _, cells in head):
        raise ValueError("it is empty.")
    return head


def _note_header(head: list[Row], header: Header, start: int) -> None:
    above = [cells for line, cells in head if line < start and line not in header.lines]
    if not all(COMMENT.match(cells[0]) for cells in above):
        names = (
            f"the names from {lines_named(sorted(header.lines))}" if header.lines else "no names"
        )
        note(f"took {names}, and the data from line {start} on (see --header-row).")


def sheet_from(
    rows: Iterator[Row | TextBlock], sep: str, header_row: int | None, missing: frozenset[str]
) -> Sheet:
    """`sep` is "" for a worksheet."""
    first: list[Any] = list(islice(rows, HEAD))
    head = _head(first, sep)
    header = find_header(head, header_row, missing)
    if header.start >= len(head):
        raise ValueError("it has no rows of data below the header.")
    _note_header(
        [row for row in head if row[0] >= (header_row or 0)], header, head[header.start][0]
    )
    rows = chain((row for row in first if row[0] >= head[header.start][0]), rows)
    gatherer = _Gatherer(header, not sep, missing)
    gatherer.gather(rows)
    columns, lines = list(gatherer.columns()), np.concatenate(gatherer.lines)
    empty, remarks = without_data(columns, missing)
    if skipped := sorted([*gatherer.remarks, *lines[remarks].tolist()]):
        note(f"skipped {lines_named(skipped)}: no data, but a comment, a remark or a sum.")

    columns = [c for c in columns if c.name or pc.any(pc.not_equal(c.cells, "")).as_py()]
    unnamed = bool(header.names and columns) and not columns[0].name
    columns = [c._replace(name=c.name or f"column_{k + 1}") for k, c in enumerate(columns)]
    sheet = Sheet(distinctly_named(columns), lines, sep, bool(header.names), unnamed)
    dropped = remarks if sep and header.width == 1 else np.r_[empty, remarks]
    return sheet.take(np.delete(np.arange(len(lines)), dropped)) if len(dropped) else sheet
