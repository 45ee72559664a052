"""Times that are written as one number: 20240131, seconds since 1970, a year or a count."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._inputs.times import Times, compact_dates, fine, look_like_years
from ..columns import Column, Sheet, matching, to_numpy
from . import names
from .dates import fullness, refuse_time
from .numbers import Spelling, read_numbers, whole_numbers
from .parts import Time

_EPOCHS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LATEST = 4.2e9  # seconds, in the year 2103


def _monotone_share(numbers: np.ndarray) -> float:
    """The share of the changes that go the commoner way."""
    moves = np.diff(numbers[:100_000].astype(float))
    up, down = (moves > 0).sum(), (moves < 0).sum()
    return max(up, down) / max(up + down, 1)


def _first_number(column: Column) -> float:
    """A quick look, which spares reading most columns."""
    found = re.fullmatch(r"\d+([.,]\d*)?(e[-+]?\d+)?", str(column.cells[0].as_py()), re.IGNORECASE)
    return float(found[0].replace(",", ".")) if found else 0.0


def _is_first_column(sheet: Sheet, column: Column) -> bool:
    return column.name == next(iter(sheet.columns)) and len(sheet.columns) > 1


def _compact(column: Column, named: bool) -> Time | None:
    """20240131, with the hour, minute and second if there are more digits; or 202401."""
    first = _first_number(column)
    size = len(str(int(first))) if 1e5 <= first < 1e14 else 1
    if size % 2 or (size == 6 and not named) or (numbers := whole_numbers(column)) is None:
        return None
    days, clock = np.divmod(numbers * 10 ** (14 - size), 10**6)
    if size == 6:
        days += 1  # the month's first
    hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
    dates = compact_dates(days) if named or look_like_years(days // 10**4) else None
    if dates is None or hour.max() > 24 or max(minute.max(), second.max()) > 59:
        return None
    wall = dates + ((hour * 60 + minute) * 60 + second).astype("m8[s]")
    return Time(Times(wall), {column.name: lambda times: times}, (column.name,))


def _epoch(sheet: Sheet, column: Column, spelling: Spelling, named: bool) -> Time | None:
    """Without a name for time: only in the first column, in order, and since the year 2000."""
    first, earliest = _first_number(column), 1e8 if named else 9.4e8
    unit = next((k for k, size in _EPOCHS.items() if earliest <= first / size < _LATEST), None)
    if unit is None or not (named or _is_first_column(sheet, column)):
        return None
    whole = whole_numbers(column)
    counts = read_numbers(sheet, column, spelling).values if whole is None else whole
    if not (np.abs(counts) < 2 * _LATEST * _EPOCHS[unit]).all():
        return None
    scale = max(10**6 // _EPOCHS[unit], 1)
    ticks = np.rint(counts * scale).astype(np.int64) if whole is None else whole * scale
    times = Times(ticks.astype("M8[ns]" if unit == "ns" else "M8[us]"))
    if not named and (_monotone_share(counts) < 0.95 or (sheet.named and not _is_clocked(times))):
        return None
    divide = np.true_divide if whole is None else np.floor_divide
    return Time(times, {column.name: lambda new: divide(new.wall.view(np.int64), scale)})


def _is_clocked(times: Times) -> bool:
    """Unlike a large count that grows steadily: most steps are the same, and round."""
    if len(gaps := np.diff(np.unique(times.wall)) / np.timedelta64(1, "s")) < 2:
        return False
    step = np.median(gaps)
    return bool(np.isclose(gaps, step).mean() > 0.5 and (step % 60 == 0 or 60 / step % 1 == 0))


def _dotted_months(column: Column) -> Time | None:
    """1990.01 to 1990.12."""
    if not column.is_text or not matching(column.cells, r"\d{4}\.(0[1-9]|1[0-2])").all():
        return None
    wall = to_numpy(pc.replace_substring(column.cells, ".", "-")).astype("M8[M]")
    return Time(Times(fine(wall)), {column.name: lambda new: new}, (column.name,))


def fiscal_years(column: Column) -> Time | None:
    """2000-01, 2001-02 and so on, which count as the year in which they begin."""
    if not column.is_text or not matching(column.cells, r"\d{4}[-/]\d\d").all():
        return None
    cells = pc.unique(column.cells).to_pylist()
    if len(cells) < 2 or any((int(cell[:4]) + 1 - int(cell[5:])) % 100 for cell in cells):
        return None

    def spell(new: Times) -> list[str]:
        return [f"{year}{cells[0][4]}{(year + 1) % 100:02}" for year in new.wall]

    years = pc.utf8_slice_codeunits(column.cells, 0, 4).cast(pa.int64())
    return Time(Times(to_numpy(years)), {column.name: spell})


def dates_in(sheet: Sheet, column: Column, spelling: Spelling, chosen: bool = False) -> Time | None:
    """`chosen`: the user has named this column as the time."""
    named = chosen or any(name.fullmatch(column.name) for name in (names.TIME_WORD, names.COUNTER))
    months = _dotted_months(column) if named else None
    return months or _compact(column, named) or _epoch(sheet, column, spelling, named)


def counter(sheet: Sheet, column: Column, spelling: Spelling) -> Time:
    numbers = read_numbers(sheet, column, spelling).values
    if not np.isfinite(numbers).all():
        refuse_time(sheet, column, ~np.isfinite(numbers))
    if (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**53:
        return Time(Times(numbers.astype(np.int64)), {column.name: lambda new: new.wall})
    return Time(Times(numbers), {column.name: lambda new: [float(f"{x:.13g}") for x in new.wall]})


def _counts_evenly(sheet: Sheet, column: Column, spelling: Spelling, years: bool) -> bool:
    numbers = read_numbers(sheet, column, spelling).values
    if not np.isfinite(numbers).all() or years and not look_like_years(numbers):
        return False
    gaps = np.diff(np.unique(numbers))
    exact = len(gaps) > 1 and np.allclose(gaps / gaps.min(), np.rint(gaps / gaps.min()), atol=0.02)
    return exact and _monotone_share(numbers) > 0.9 and fullness(Times(numbers)) > 0.7


def counters(sheet: Sheet, columns: list[Column], spelling: Spelling) -> list[Time]:
    """The columns of plain numbers that may be the time."""
    found = []
    for column in (column for column in columns if column.kind == "number"):
        if column.name == "T":  # as likely a temperature
            usable = _counts_evenly(sheet, column, spelling, years=False)
        elif names.COUNTER.fullmatch(column.name) or names.PARTS["year"].fullmatch(column.name):
            usable = True
        else:
            usable = (
                _is_first_column(sheet, column)
                and look_like_years(np.array([_first_number(column)]))
                and _counts_evenly(sheet, column, spelling, years=True)
            )
        if usable:
            found.append(counter(sheet, column, spelling))
    if not found and sheet.unnamed_first:
        found = [
            counter(sheet, c, spelling)
            for c in columns[:1]
            if _is_first_column(sheet, c) and c.kind == "number"
        ]
    return [time for time in found if _monotone_share(time.times.wall) > 0.7] or found


def says_when_or_which(sheet: Sheet, column: Column, spelling: Spelling) -> bool:
    """Whether a column of numbers gives a time or counts the rows, rather than a quantity."""
    name = column.name
    is_index = _is_first_column(sheet, column) and sheet.unnamed_first
    if is_index or dates_in(sheet, column, spelling):
        return True
    word = name.lower()
    spelled_out = word in ("day", "doy", "yr") or (len(name) > 3 and word != "second")
    if spelled_out and any(part.fullmatch(name) for part in names.PARTS.values()):
        return whole_numbers(column) is not None or bool(names.COUNTER.fullmatch(name))
    if not (names.COUNTER.fullmatch(name) or names.ROW_NUMBER.fullmatch(name)):
        return False
    try:
        numbers = read_numbers(sheet, column, spelling).values
    except ValueError:  # It is said what is wrong when the column is read as a value.
        return False
    by_ones = np.count_nonzero(np.abs(np.diff(numbers)) == 1) > 0.8 * (len(numbers) - 1)
    is_time = name != "T" and bool(names.COUNTER.fullmatch(name))
    return name == "#" or bool(_monotone_share(numbers) > 0.9 and (is_time or by_ones))
