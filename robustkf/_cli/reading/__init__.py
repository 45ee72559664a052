"""From a file to a table whose time and values are known. docs/command-line.md has the rules."""

import gzip
import re
import sys
import zlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._inputs.times import Times
from ..columns import Column, Sheet, encoded, matching
from ..messages import counted, note
from . import kinds, typed
from .body import sheet_from
from .dates import read_dates
from .header import times_across
from .names import CODE, ID, TIME_WORD, YEAR
from .numbered import says_when_or_which
from .numbers import NoQuantity, Spelling, read_numbers, spelling_of
from .parts import Time
from .text import text_rows
from .time import TimeFinder
from .workbook import sheet_rows


class Table(NamedTuple):
    sheet: Sheet
    values: dict[str, np.ndarray]
    time: Time | None
    by: list[str]
    spelling: Spelling
    units: dict[str, str]
    # The columns of a table whose times run across. Each row of the sheet is then a series, and
    # `values` and `time` have one entry for each of those cells, row by row.
    across: tuple[str, ...] = ()


def _content(path: str) -> bytes:
    if path == "-" and sys.stdin.isatty():
        raise ValueError("there is no input. Name a file, or pipe one in.")
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"it is a damaged gzip file ({error}).") from None


def _sheet(options: Namespace, missing: frozenset[str]) -> Sheet:
    content = _content(options.input)
    if content.startswith(b"\x93NUMPY"):
        return typed.array_sheet(content)
    if content.startswith(b"PAR1"):
        return typed.parquet_sheet(content, missing)
    if content.startswith(b"PK\x03\x04"):
        rows: Iterator[Any]
        rows, sep = sheet_rows(content, options.sheet), ""
    else:
        rows, sep = text_rows(content, options, missing)
    del content  # The rows let go of it when the last is read.
    return sheet_from(rows, sep, options.header_row, missing)


def _named(sheet: Sheet, option: str, names: list[str]) -> list[str]:
    found, known = [], sheet.columns
    for name in (part for n in names for part in ([n] if n in known else n.split(","))):
        matches = (
            [name] if name in known else [c for c in known if c.lower() == name.strip().lower()]
        )
        if len(matches) != 1:
            raise ValueError(f"{option} names {name!r}, but the columns are {list(known)}.")
        found += matches
    return list(dict.fromkeys(found))


def is_label(column: Column) -> bool:
    """Digits that name something: an id, a flag, 007, or too many for a quantity."""
    if ID.fullmatch(column.name) or CODE.fullmatch(column.name):
        return True
    if not column.is_text and not pa.types.is_integer(column.cells.type):
        return False
    text = column.cells if column.is_text else column.cells[:200].cast(pa.string())
    return bool(matching(text, r"0\d+|-?\d{17,}").any())


def _values(
    sheet: Sheet, names: list[str], spelling: Spelling, options: Namespace
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    values: dict[str, np.ndarray] = {}
    units, errors = {}, 0
    marks = [float(text) for text in options.na if re.fullmatch(r"-?(\d+\.?\d*|inf)", text)]
    for name in names:
        try:
            numbers, units[name], count = read_numbers(sheet, sheet.columns[name], spelling)
        except NoQuantity as error:
            if options.columns or (not values and name == names[-1]):
                raise
            note(f"{error.problem}, so the column is left as it is.")
            continue
        numbers[np.isin(numbers, marks)] = np.nan
        if np.isinf(numbers).any():
            row = np.isinf(numbers).argmax()
            flags = " ".join(f"--na={x}" for x in np.unique(numbers[np.isinf(numbers)]))
            raise ValueError(
                f"{sheet.where(row, sheet.columns[name])} is infinite. Correct it, or pass {flags} "
                "to count it as missing."
            )
        values[name], errors = numbers, errors + count
    if errors:
        note(f"took {counted(errors, 'cell')} with a spreadsheet's error as missing.")
    return values, units


def _may_be_time(column: Column) -> bool:
    """Whether a column may be the time."""
    if column.kind == "number":
        return bool(TIME_WORD.fullmatch(column.name))
    return column.kind in ("date", "clock") and _count_distinct(column) > len(column.cells) / 2


def _count_distinct(column: Column) -> int:
    return len(encoded(column.cells)[0])


def _across(sheet: Sheet, by: list[str], spelling: Spelling, options: Namespace) -> Table | None:
    """The table, if its header is a run of times."""
    header = list(sheet.columns)
    names = [header[i] for i in times_across(header)]
    rest = [column for name, column in sheet.columns.items() if name not in names]
    if not names or options.columns or options.time or any(map(_may_be_time, rest)):
        return None
    if any(sheet.columns[name].kind not in ("number", "missing") for name in names):
        return None
    if YEAR.fullmatch(names[0]):
        times = Times(np.array([int(YEAR.sub(r"\1", name)) for name in names]))
    else:
        line = sheet._replace(lines=np.full(len(names), sheet.lines[0] - 1))
        times = read_dates(line, Column("the header", pa.array(names)), options)[0]
    values = _values(sheet, names, spelling, Namespace(na=options.na, columns=names))[0]
    rest = [column for column in rest if not column.cells.type.num_fields]
    labels = [c for c in rest if c.kind == "text" or is_label(c)] or rest[:1]
    unique = [column for column in labels if _count_distinct(column) == len(sheet.lines)]
    by = by or [column.name for column in unique[:1] or labels]
    time = Time(times.rows(np.tile(np.arange(len(names)), len(sheet.lines))), {})
    cells = {"value": np.stack(list(values.values()), 1).ravel()}
    return Table(sheet, cells, time, by, spelling, {"value": ""}, tuple(names))


def read_table(options: Namespace) -> Table:
    missing = kinds.MISSING | {text.strip().lower() for text in options.na}
    sheet = _sheet(options, missing)
    if not len(sheet.lines) or not sheet.columns:
        raise ValueError("it has no rows of data.")
    by = ["series"] if len(sheet.shape or ()) == 3 else _named(sheet, "--by", options.by)
    chosen = _named(sheet, "--columns", options.columns or [])
    timeless = options.time == "none" and "none" not in sheet.columns
    timed = [] if timeless or options.time is None else _named(sheet, "--time", [options.time])
    if twice := {*chosen} & {*by, *timed} or {*by} & {*timed}:
        raise ValueError(f"two of --columns, --by and --time name {min(twice)!r}. Keep one.")
    free = [column for name, column in sheet.columns.items() if name not in (*by, *chosen)]
    quantities = [column for column in free if column.kind == "number" and not is_label(column)]
    samples = [sheet.columns[name] for name in chosen]
    samples += [column for column in quantities if not TIME_WORD.fullmatch(column.name)]
    spelling = spelling_of(samples, sheet.sep, missing, options.decimal)
    if (table := _across(sheet, by, spelling, options)) is not None:
        return table

    finder, bare = TimeFinder(sheet, free, spelling, options), sheet.shape is not None
    time = None
    if timed:
        time = finder.given(timed)
    elif not timeless and not bare:
        time = finder.found()
    quantities = [column for column in quantities if not (time and column.name in time.spellers)]
    names = chosen or [
        c.name for c in quantities if bare or not says_when_or_which(sheet, c, spelling)
    ]
    if not names:
        raise ValueError(
            "it has no column of numbers besides time and names; its columns are "
            f"{list(sheet.columns)}. "
            "See --columns, --sep and --header-row."
        )
    values, units = _values(sheet, names, spelling, options)
    # Text that has been read, and will not be written as it was, is let go.
    read = {name: Column(name, pa.array(numbers), "number") for name, numbers in values.items()}
    if time is not None:
        read |= {name: Column(name, pa.nulls(0), "date") for name in time.rewritten}
    return Table(sheet._replace(columns=sheet.columns | read), values, time, by, spelling, units)
