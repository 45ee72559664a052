"""How people spell numbers, dates and missing values."""

import datetime
import re
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset(
    "na n/a n.a. n.a nan -nan null none nil missing nat <na> \\n #n/a #na".split()
    + ["", "-", "--", "---", "–", "—", ".", "..", "?"]
)
_SPACES = " '’\u00a0\u202f\u2009"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DAY_MONTH = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?![\d.])"
_DATE = re.compile(
    rf"{_DAY_MONTH}|^\d{{4}}(?:[-/]\d{{1,2}}(?:$|[-/]\d)|\.\d{{1,2}}\.\d|-?[QM]\d|\d{{4}}T\d)"
    rf"|^(?:[a-z]{{3,9}},? )?(?:\d+\w*[ ./-]+)?{_MONTH}[a-z]*\b.*\d\d",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)


def _number_pattern(decimal: str) -> re.Pattern[str]:
    group, mark = re.escape(_SPACES + {".": ",", ",": "."}[decimal]), re.escape(decimal)
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)", re.I
    )


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_DRESSED = re.compile(r"[-+(]?[$€£¥<>]? ?[-+]?[\d., ]*\d ?[%$€£)]?")


def kind_of(cell: Any, missing: frozenset[str]) -> str:
    """ "missing", "number", "date", "clock" or "text"."""
    if not isinstance(cell, str):
        if isinstance(cell, datetime.date | datetime.time):
            return "clock" if isinstance(cell, datetime.time) else "date"
        if cell is None or str(cell) in missing:
            return "missing"
        return "number" if isinstance(cell, int | float) and not isinstance(cell, bool) else "text"
    if cell.lower() in missing:
        return "missing"
    if _NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell):
        return "number"
    if _DATE.match(cell):
        return "date"
    return "clock" if _CLOCK.fullmatch(cell) else "number" if _DRESSED.fullmatch(cell) else "text"


def decimal_mark(columns: list[pd.Series], sep: str, options: Namespace) -> str:
    """The one mark that all these cells can be read with."""
    if options.decimal:
        return str(options.decimal)
    either = None
    for cells in columns:
        for line, cell in cells.items():
            if isinstance(cell, str) and ("," in cell or "." in cell):
                marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                if marks and either is None:
                    either = (line, cell)
    usual = "," if sep == ";" else "."
    if either is not None and usual not in either[1]:
        raise ValueError(
            f"line {either[0]} has {either[1]!r}, whose mark may be a decimal one or separate "
            "thousands. Give the decimal mark: --decimal . or --decimal ,"
        )
    return usual


def numbers(cells: pd.Series, decimal: str, missing: frozenset[str]) -> pd.Series:
    plain = str.maketrans({"−": "-", decimal: "."} | dict.fromkeys(_SPACES + ",."[decimal == ","]))
    pattern, values = _NUMBER[decimal], np.full(len(cells), np.nan)
    for i, cell in enumerate(cells.to_numpy()):
        if isinstance(cell, str) and pattern.fullmatch(cell) and cell.lower() not in missing:
            values[i] = float(cell.translate(plain))
        elif (kind := kind_of(cell, missing)) == "number" and not isinstance(cell, str):
            values[i] = cell
        elif kind != "missing":
            advice = f"If it means a missing value, pass --na={str(cell)!r}"
            if kind == "number":
                advice = f"Write plain numbers with the decimal mark {decimal!r} (see --decimal)"
            raise ValueError(
                f"line {cells.index[i]}, column {cells.name!r}: {cell!r} is not a number. "
                f"{advice}; to leave the column alone, name the others with --columns."
            )
    return pd.Series(values, cells.index, name=cells.name)


def _year_first(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Rewrite 31/01/2024 and 01/31/2024 as 2024-01-31."""
    parts = text.str.extract(_DAY_MONTH).dropna().astype(int)
    if parts.empty:
        return text
    if dayfirst is None:
        day, month = (parts[0] > 12).any(), (parts[1] > 12).any()
        if day == month and (day or (parts[0] != parts[1]).any()):
            line = (parts[1] > 12 if day else parts[0] != parts[1]).idxmax()
            raise ValueError(
                f"line {line}, column {text.name!r}: the dates do not settle whether "
                f"{text[line]!r} has the day or the month first. Pass --dayfirst or --monthfirst."
            )
        dayfirst = bool(day)

    def rewritten(match: re.Match[str]) -> str:
        year, day, month = int(match[3]), *match.group(*((1, 2) if dayfirst else (2, 1)))
        year += 0 if len(match[3]) == 4 else 2000 if year < 69 else 1900
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "no such month"

    return text.str.replace(_DAY_MONTH, rewritten, regex=True)


def dates(cells: pd.Series, options: Namespace) -> pd.Series:
    """Times with an offset come back in that offset if they all share it, else in UTC."""
    text = _year_first(cells.map(str).astype(object), options.dayfirst)
    text = text.str.replace(r"^(\d{4})M(\d\d?)$", r"\1-\2", regex=True)
    text = text.str.replace(rf"(?i)^({_MONTH})[ -](\d\d)$", r"1 \1 \2", regex=True)
    zones = text.str.extract(r":\d\d(?:[.,]\d+)? ?(Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)$")[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        how = {"errors": "coerce", "utc": zones.nunique(dropna=False) > 1}
        times = pd.to_datetime(text, format="ISO8601", **how)
        if times.isna().any():
            dated = text.map(lambda cell: bool(_DATE.match(cell)))
            times = pd.to_datetime(text.where(dated), format="mixed", **how)
    wrong = times.isna() | (zones.isna() & zones.notna().any())
    if wrong.any():
        line = wrong.idxmax()
        raise ValueError(
            f"line {line}, column {cells.name!r}: {cells[line]!r} is not a time like the others. "
            "Correct or remove the row, or pass --time none to take the rows as even steps."
        )
    return times
