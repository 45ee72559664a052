"""Writes a workbook. What a cell would change (an early date, a long number) is written as text."""

import datetime
import decimal
import math
import re
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..columns import Column, to_numpy
from ..reading.numbers import PLAIN
from .text import text_of

_ROWS, _COLUMNS, _CHARACTERS, _DIGITS = 2**20, 2**14, 32_767, 15
_FORBIDDEN = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}]"
_FIRST_DAY = datetime.date(1900, 3, 1)  # Before it, spreadsheets disagree on the calendar.
_CLOCK = re.compile(r"([01]?\d|2[0-3])(:[0-5]\d){1,2}")
_NUMBER = re.compile(PLAIN, re.IGNORECASE)


def check_workbook(columns: list[Column]) -> None:
    rows = len(columns[0].cells)
    if rows >= _ROWS or len(columns) > _COLUMNS:
        raise ValueError(
            f"{rows:,} rows of {len(columns):,} columns do not fit a worksheet, which has "
            f"{_ROWS - 1:,} and {_COLUMNS:,}. Write .csv or .parquet."
        )
    texts = {"the header": pa.array([column.name for column in columns])}
    texts |= {
        f"column {c.name!r}": text_of(c) for c in columns if not pa.types.is_primitive(c.cells.type)
    }
    for where, text in texts.items():
        # The limit counts UTF-16 units, of which an emoji has two.
        units = pc.add(pc.utf8_length(text), pc.count_substring_regex(text, r"[^\x00-\x{ffff}]"))
        problems = {
            "control characters": pc.match_substring_regex(text, _FORBIDDEN),
            f"more than {_CHARACTERS:,} characters": pc.greater(units, _CHARACTERS),
        }
        for problem, found in problems.items():
            if (cells := to_numpy(pc.fill_null(found, False))).any():
                raise ValueError(
                    f"cell {cells.argmax() + 1:,} of {where} has {problem}, which a worksheet "
                    "cannot hold. Write .csv or .parquet."
                )


def _exact(number: Any) -> Any:
    """As a number, if a cell holds all its digits."""
    exact = decimal.Decimal(number)
    digits = len("".join(map(str, exact.as_tuple().digits)).rstrip("0"))
    if exact == exact.to_integral() and "." not in str(number):
        return int(exact) if abs(exact) < 10**_DIGITS else str(number)
    fits = (
        digits <= _DIGITS
        or decimal.Decimal(repr(float(exact))) == exact
        and isinstance(number, str)
    )
    return float(exact) if fits and math.isfinite(exact) else str(number)


def _as_cell_value(value: Any) -> Any:
    if isinstance(value, float):
        if math.isnan(value):
            return None
        return value if math.isfinite(value) else str(value)
    if isinstance(value, int | decimal.Decimal) and not isinstance(value, bool):
        return _exact(value)
    if isinstance(value, datetime.date):
        day = value.date() if isinstance(value, datetime.datetime) else value
        if day < _FIRST_DAY:
            return str(value).removesuffix(" 00:00:00")
    return None if value == "" else value


def _values(column: Column) -> list[Any]:
    cells, kind = column.cells, column.cells.type
    if column.native is not None:
        return [_as_cell_value(value) for value in column.native]
    if column.spelled and column.kind == "number":
        return [
            _exact(cell)
            if cell and _NUMBER.fullmatch(cell) and not re.match(r"0\d", cell)
            else cell or None
            for cell in cells.to_pylist()
        ]
    if column.spelled and column.kind == "clock":
        return [
            datetime.time.fromisoformat(cell.zfill(5 if len(cell) <= 5 else 8))
            if cell and _CLOCK.fullmatch(cell)
            else cell or None
            for cell in cells.to_pylist()
        ]
    if pa.types.is_dictionary(kind):
        return _values(column._replace(cells=cells.cast(kind.value_type)))
    zoned = getattr(kind, "tz", None) is not None or column.offset is not None
    too_fine = (
        getattr(kind, "unit", "") in ("us", "ns")
        and (
            to_numpy(cells.drop_null().cast(pa.int64())) % (1000 if kind.unit == "us" else 10**6)
        ).any()
    )
    if zoned or too_fine or not (pa.types.is_primitive(kind) or pa.types.is_decimal(kind)):
        cells = text_of(column)
    return [_as_cell_value(value) for value in cells.to_pylist()]


def write_workbook(columns: list[Column], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    check_workbook(columns)
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, value)
        text.data_type = "s"  # Text such as =1+1 or #N/A stays text.
        return text

    sheet.append([cell(column.name) for column in columns])
    for row in zip(*map(_values, columns), strict=True):
        sheet.append([cell(value) for value in row])
    book.save(path)
