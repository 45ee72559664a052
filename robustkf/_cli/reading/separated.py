"""Cuts a text file's lines at a separator: with Arrow where they are plain, else with `csv`."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from .header import COMMENT, HEAD, Row

_BLOCK = 2**22  # bytes


class TextBlock(NamedTuple):
    """Many rows at once, all of one width."""

    lines: np.ndarray
    columns: list[Any]


def lines_of(content: bytes, start: int = 0) -> Iterator[str]:
    file = io.BytesIO(content)
    file.seek(start)
    return io.TextIOWrapper(file, "utf-8")


def cut(line: str, sep: str) -> list[str]:
    """One line by itself, whatever its quotes."""
    return next(csv.reader([line.rstrip("\n")], delimiter=sep, skipinitialspace=True), [])


def _rows(lines: Iterator[str], before: int, sep: str, padded: bool) -> Iterator[Row]:
    reader, read = csv.reader(lines, delimiter=sep, skipinitialspace=padded, strict=True), before
    try:
        for cells in reader:
            yield read + 1, cells
            read = before + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {read + 1} is not valid CSV ({error}). Check its quotes.") from None


def _block(piece: bytes, before: int, sep: str, width: int) -> TextBlock | None:
    """None unless each line is one row of this width."""
    names, count = [str(k) for k in range(width)], piece.count(b"\n")
    if not piece.endswith(b"\n"):
        count += 1
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(piece),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=2 * len(piece)
            ),
            pyarrow.csv.ParseOptions(delimiter=sep),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = np.arange(before + 1, before + count + 1, dtype=np.int32)
    return (
        TextBlock(lines, table.columns)
        if len(table) == count and not piece.count(b'"') % 2
        else None
    )


def separated_rows(content: bytes, sep: str) -> Iterator[Row | TextBlock]:
    """The first `HEAD` rows come one by one. Lines end in "\\n"."""
    lines, read = lines_of(content), 0
    for line in lines_of(content):  # The comments at the top need not be valid CSV.
        if not COMMENT.match(line):
            break
        yield (read := read + 1), cut(next(lines), sep)
    # Only where it must does the reader drop spaces, so that ids that differ in them can be told.
    spaced_quote = re.compile(b"(?m)(^|" + re.escape(sep.encode()) + b') +"')
    padded = b' "' in content and spaced_quote.search(content) is not None
    for count, (line_number, cells) in enumerate(_rows(lines, read, sep, padded)):
        if count >= HEAD and cells and not padded and sep.isascii() and sep != "\0":
            break
        yield line_number, cells
    else:
        return

    start, read = 0, line_number - 1
    for _ in range(read):
        start = content.index(b"\n", start) + 1
    while start < len(content):
        end = content.find(b"\n", start + _BLOCK) + 1 or len(content)
        piece = content[start:end]
        if (block := _block(piece, read, sep, len(cells))) is not None:
            yield block
        elif b'"' in piece:  # A quoted cell may run on past the end of this piece.
            yield from _rows(lines_of(content, start), read, sep, False)
            return
        else:
            yield from _rows(lines_of(piece), read, sep, False)
        start, read = end, read + piece.count(b"\n")
