"""From the bytes of a text file or a workbook to numbered rows of cells."""

import codecs
import csv
import io
import re
import sys
import warnings
from argparse import Namespace
from collections import Counter
from itertools import islice
from typing import Any

Rows = list[tuple[int, list[Any]]]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def note(message: str) -> None:
    """Say what was assumed. --quiet does not hide these."""
    print(f"robustkf: note: {message}", file=sys.stderr)


def _marked_encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _decoded(content: bytes, encoding: str | None) -> str:
    chosen = encoding or _marked_encoding(content)
    try:
        return content.decode(chosen)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    # Western European text has its accents one or two at a time, and none that is valid UTF-8.
    other = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", content)
    if chosen == "utf-8" and not encoding and not other:
        note(
            f"line {line} is not UTF-8; read as Windows-1252. If names look wrong, give --encoding."
        )
        return content.decode("cp1252")
    raise ValueError(
        f"line {line} is not {chosen} text. Name the file's encoding, as in --encoding cp1251."
    )


def _split(text: str, sep: str, most: int | None = None, strict: bool = False) -> Rows:
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=sep, skipinitialspace=True, strict=strict
    )
    rows: Rows = []
    try:
        for cells in islice(reader, most):
            rows.append((reader.line_num, cells))
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise ValueError(f"line {line} is not valid CSV ({error}). Check its quotes.") from None
    return rows


def _separator(text: str) -> str:
    """The character that cuts most lines into the same number of cells."""
    best, score = "\0", 0.5
    for sep in "\t;|,":
        rows = [cells for _, cells in _split(text[:200_000], sep, 300) if any(cells)]
        widths = Counter(len(cells) for cells in rows[len(rows) // 4 :])
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        if width > 1 and count / widths.total() > score + 0.2 * (best != "\0"):
            best, score = sep, count / widths.total()
    lines = text[:200_000].split()
    if (
        best == ","
        and "," not in text.lstrip().partition("\n")[0]
        and all(re.fullmatch(r"[-+]?\d+(,\d+)?|[^,]*", line) for line in lines[1:-1])
        and not any(re.search(r"[^\W\d].*,|,.*[^\W\d]", line) for line in text[:2000].splitlines())
    ):
        return "\0"  # One name over numbers with decimal commas.
    return best


def text_rows(content: bytes, options: Namespace) -> tuple[Rows, str]:
    """The rows, and the separator."""
    text = _decoded(content, options.encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("it is not text. Pass CSV, Parquet, .xlsx or .npy, or give --encoding.")
    sep = {"\\t": "\t", "tab": "\t"}.get(options.sep, options.sep)
    if declared := re.match(r'"?sep=(.)"?\r?(?=\n)', text):
        sep, text = sep or declared[1], text[declared.end() :]
    if sep is not None and len(sep) != 1:
        raise ValueError(f"--sep must be one character, but is {sep!r}.")
    sep = sep or _separator(text)
    text = re.sub(r'" +(?=[' + re.escape(sep) + r"\r\n])", '"', text) if sep != " " else text
    # In a table of one column, "" is how programs write a missing value.
    rows = [
        (line, [None] if cells == [""] else cells) for line, cells in _split(text, sep, strict=True)
    ]
    return rows, sep


def _holds_numbers(sheet: Any) -> bool:
    """Unlike a sheet of notes."""
    numeric = (any(re.fullmatch(r"[-+]?[\d., ]+", str(c)) for c in row) for row in sheet.values)
    return sum(islice(numeric, 200)) >= 3


def sheet_rows(content: bytes, options: Namespace) -> Rows:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not read
            books = [
                openpyxl.load_workbook(io.BytesIO(content), data_only=k) for k in (True, False)
            ]
    except Exception as error:  # The library lets its zip and XML errors through as they are.
        raise ValueError(f"it is not a readable .xlsx workbook ({error}).") from None
    sheets = books[0].worksheets
    tables = [s.title for s in sheets if s.sheet_state == "visible" and _holds_numbers(s)]
    names = [s.title for s in sheets if s.title == options.sheet] if options.sheet else tables
    if len(names := names or [s.title for s in sheets]) != 1 or options.sheet not in (None, *names):
        raise ValueError(f"it has the sheets {names}. Choose one with --sheet NAME.")
    rows = []
    for values, formulas in zip(*(book[names[0]].iter_rows() for book in books), strict=True):
        for value, formula in zip(values, formulas, strict=True):
            if value.value is None and formula.data_type == "f" and value.data_type == "n":
                raise ValueError(
                    f"cell {value.coordinate} is a formula with no saved result. "
                    "Open the workbook in a spreadsheet and save it."
                )
        rows.append((values[0].row, ["" if cell.value is None else cell.value for cell in values]))
    return rows
