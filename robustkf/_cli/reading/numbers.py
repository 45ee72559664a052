"""Reads numbers as people write them: with either decimal mark, a currency or a unit."""

import re
import shlex
from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns import Column, Sheet, encoded, matching, to_numpy
from . import kinds

PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_MULTIPLE = re.compile(r"[kKMGB].*|[mµ].+|bn|[CD][Rr]")  # or a sign, as in accounts


class NoQuantity(ValueError):
    """Some cells have digits that are no plain value, so calling them missing would lose them."""

    def __init__(self, problem: str, advice: str) -> None:
        super().__init__(f"{problem}. {advice}.")
        self.problem = problem


class Spelling(NamedTuple):
    missing: frozenset[str]
    decimal: str  # the file's mark, or the usual one beside its separator
    sure: bool = True  # that a cell such as 1,234 can be read
    given: bool = False  # by the user, so that it holds for every column


class Numbers(NamedTuple):
    values: np.ndarray
    unit: str = ""
    errors: int = 0  # cells that hold a spreadsheet's error


def whole_numbers(column: Column) -> np.ndarray | None:
    """If every cell is one."""
    if column.kind != "number" or column.cells.null_count:
        return None
    cells = column.cells
    if column.is_text and matching(cells[:1], r"\d+[.,]0")[0]:
        cells = pc.replace_substring_regex(cells, r"[.,]0$", "")
    try:
        return to_numpy(cells.cast(pa.int64()))
    except pa.ArrowInvalid:
        return None


def _own_mark(column: Column) -> str | None:
    """The mark of the first cell that only one of them can read."""
    if not column.is_text:
        return None
    for first in range(0, len(column.cells), 50_000):
        text = column.cells.slice(first, 50_000)
        text = text.filter(pc.match_substring_regex(text, r"\d[.,]|[.,]\d"))
        fits = {mark: matching(text, kinds.decorated_number(kinds.UNSIGNED[mark])) for mark in ".,"}
        if (settled := fits["."] != fits[","]).any():
            return "." if fits["."][settled.argmax()] else ","
    return None


def spelling_of(
    columns: Iterable[Column], sep: str, missing: frozenset[str], given: str | None
) -> Spelling:
    if given:
        return Spelling(missing, given, given=True)
    marks = {_own_mark(column) for column in columns} - {None}
    if len(marks) == 1:
        return Spelling(missing, str(marks.pop()))
    return Spelling(missing, "," if sep == ";" else ".", sure=False)


def _mark(column: Column, spelling: Spelling) -> tuple[str, int | None]:
    """The column's decimal mark, and a row that leaves it in doubt."""
    own = None if spelling.given else _own_mark(column)
    if own or spelling.sure:
        return own or spelling.decimal, None
    other = matching(column.cells, rf".*\d[{'.' if spelling.decimal == ',' else ','}]\d{{3}}.*")
    return spelling.decimal, int(other.argmax()) if other.any() else None


def _without_groups(digits: Any, mark: str) -> Any:
    digits = pc.replace_substring_regex(
        digits, f"[{kinds.SPACES}{',' if mark == '.' else '.'}]", ""
    )
    return (
        pc.replace_substring(digits, "−", "-")
        if mark == "."
        else pc.replace_substring(pc.replace_substring(digits, "−", "-"), ",", ".")
    )


def with_points(column: Column, spelling: Spelling) -> Column:
    """A column that only passes through, with its digits as they were, and "." as the mark."""
    mark, doubt = _mark(column, spelling)
    if doubt is not None or (mark == "," != spelling.decimal and spelling.sure):  # a list, perhaps
        return column._replace(kind="text")
    text = column.cells
    if mark == "." and matching(text, f"{PLAIN}|").all():
        return column
    bare = pa.array(matching(text, f"[-+−]?{kinds.UNSIGNED[mark]}") & ~matching(text, r"\+\d+ .*"))
    if mark == ",":
        are_numbers = pa.array(matching(text, kinds.decorated_number(kinds.UNSIGNED[mark])))
        pointed = pc.replace_substring(pc.replace_substring_regex(text, r"(\d)\.", r"\1"), ",", ".")
        text = pc.if_else(are_numbers, pointed, text)
    return column._replace(cells=pc.if_else(bare, _without_groups(column.cells, mark), text))


def _refuse(sheet: Sheet, column: Column, rows: np.ndarray, problem: str) -> NoReturn:
    cells = pc.unique(column.cells.take(rows)).to_pylist()
    problem = f"{sheet.where(rows[0], column)}: {cells[0]!r} {problem}"
    flags = " ".join(f"--na={shlex.quote(cell)}" for cell in cells[:20])
    if len(cells) > 20:
        raise NoQuantity(problem, "Write such cells as plain numbers, with one decimal mark")
    if any(re.search(r"\d", cell) for cell in cells):
        raise NoQuantity(problem, f"Write it as a plain number; {flags} would take it as missing")
    raise ValueError(
        f"{problem}. If it means a missing value, pass {flags}. --columns chooses other columns."
    )


def _unit(
    sheet: Sheet, column: Column, rows: np.ndarray, parts: dict[str, Any], bare: np.ndarray
) -> str:
    """The one unit of these rows' cells. `bare` are the column's numbers without any."""
    limits = matching(parts["before"], "[<>≤≥]")
    if limits.any():
        _refuse(sheet, column, rows[limits], "is a limit, not a value")
    before, after = (set(pc.unique(parts[side]).to_pylist()) for side in ("before", "after"))
    # Beside 1.2 kW, 950 is another unit. Zeros and codes such as -999 are not.
    unitless = "" in after or bool(((bare != 0) & (bare > -99)).any())
    mixed = unitless and any(_MULTIPLE.fullmatch(unit) for unit in after)
    before, after = before - {""}, after - {""}
    if mixed or len(before) > 1 or len(after) > 1:
        units = sorted(before if len(before) > 1 else after)[:4]
        if mixed:
            units.append("none")
        problem = f"column {column.name!r} has several units ({', '.join(units)})"
        raise NoQuantity(problem, "Convert them to one")
    return " ".join(sorted(before | after))


def read_numbers(sheet: Sheet, column: Column, spelling: Spelling) -> Numbers:
    """NaN where a value is missing."""
    if not column.is_text:
        if (
            column.kind != "number"
            and not pa.types.is_boolean(column.cells.type)
            and not pa.types.is_null(column.cells.type)
        ):
            raise ValueError(f"column {column.name!r} holds {column.cells.type}, not numbers.")
        cells = (
            column.cells.cast(pa.string())
            if pa.types.is_decimal(column.cells.type)
            else column.cells
        )
        return Numbers(np.array(to_numpy(cells.cast(pa.float64(), safe=False))))
    column = column._replace(
        cells=column.cells if column.spelled else pc.utf8_trim_whitespace(column.cells)
    )
    text, (mark, doubt) = column.cells, _mark(column, spelling)
    if doubt is not None:
        raise ValueError(
            f"line {sheet.lines[doubt]} has {text[doubt].as_py()!r}, whose mark may be a decimal "
            "one or separate thousands. Give the decimal mark: --decimal . or --decimal ,"
        )
    blank = to_numpy(pc.is_in(pc.utf8_lower(text), pa.array([None, *spelling.missing], text.type)))
    plain = matching(text, PLAIN.replace(r"\.", f"[{mark}]")) & ~blank
    digits, values = text if plain.all() else text.filter(plain), np.full(len(text), np.nan)
    values[plain] = to_numpy(
        (digits if mark == "." else pc.replace_substring(digits, ",", ".")).cast(pa.float64())
    )
    rows = np.flatnonzero(~plain & ~blank)
    errors = matching(text.take(rows), kinds.ERROR)
    if not len(rows := rows[~errors]):
        return Numbers(values, errors=int(errors.sum()))

    distinct, which = encoded(text.take(rows))
    wide = pa.array(matching(distinct, r".*[０-９].*"))
    distinct = pc.if_else(wide, pc.utf8_normalize(distinct, "NFKC"), distinct)
    found = pc.extract_regex(distinct, f"(?i)^{kinds.decorated_number(kinds.UNSIGNED[mark])}$")
    parts = {field.name: pc.struct_field(found, field.name) for field in found.type}
    has = {
        name: to_numpy(pc.fill_null(pc.not_equal(part, ""), False)) for name, part in parts.items()
    }
    bracket = has["open"] | matching(parts["inner"], r"\(")
    if (wrong := (~has["digits"] | (bracket != has["close"]))[which]).any():
        _refuse(sheet, column, rows[wrong], "is not a number")
    firsts = rows[np.unique(which, return_index=True)[1]]
    unit = _unit(sheet, column, firsts, parts, values[plain])
    negative = bracket | matching(parts["sign"], "[-−]") | matching(parts["inner"], "[-−]")
    sizes = to_numpy(_without_groups(parts["digits"], mark).cast(pa.float64()))
    values[rows] = np.where(negative, -sizes, sizes)[which]
    return Numbers(values, unit, int(errors.sum()))
