"""From a workbook to numbered rows of cells."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ..messages import note
from .header import Row


def _rows_of_numbers(sheet: Any) -> int:
    numeric = (any(re.fullmatch(r"[-+]?[\d., ]+", str(c)) for c in row) for row in sheet.values)
    return sum(islice(numeric, 5000))


def _chosen(sheets: list[Any], name: str | None) -> str:
    """The one that was named, or that has nearly all the rows of numbers."""
    titles = [sheet.title for sheet in sheets]
    if name in titles or (name is None and len(titles) == 1):
        return name or titles[0]
    if name is None:
        sizes = {s.title: _rows_of_numbers(s) for s in sheets if s.sheet_state == "visible"}
        tables = [
            title for title, size in sizes.items() if size >= max(3, max(sizes.values()) / 10)
        ]
        if len(tables) == 1:
            if sum(size >= 3 for size in sizes.values()) > 1:
                note(f"read the sheet {tables[0]!r}, by far the largest (see --sheet).")
            return tables[0]
        titles = tables or titles
    raise ValueError(f"it has the sheets {titles}. Choose one with --sheet NAME.")


def sheet_rows(content: bytes, name: str | None) -> Iterator[Row]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not read
            books = [
                openpyxl.load_workbook(io.BytesIO(content), data_only=k) for k in (True, False)
            ]
    except Exception as error:  # The library lets its zip and XML errors through as they are.
        raise ValueError(f"it is not a readable .xlsx workbook ({error}).") from None
    title = _chosen(books[0].worksheets, name)
    for values, formulas in zip(*(book[title].iter_rows() for book in books), strict=True):
        for value, formula in zip(values, formulas, strict=True):
            if value.value is None and formula.data_type == "f" and value.data_type == "n":
                raise ValueError(
                    f"cell {value.coordinate} is a formula with no saved result. "
                    "Open the workbook in a spreadsheet and save it."
                )
        yield values[0].row, [cell.value for cell in values]
