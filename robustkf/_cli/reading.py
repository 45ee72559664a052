"""From a file to a typed table: its header, its time column and its value columns."""

import gzip
import io
import re
import sys
import zlib
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import spelling
from .cells import Rows, note, sheet_rows, text_rows

_TIME_NAME = re.compile(
    r"(time|date|datetime|timestamp|epoch|year|month|week|day|hour|period|step|t|ds|index)"
    r"([ _]?[(\[].*|_m?s|_stamp)?"
)
_ID_NAME = re.compile(r"(.*[ _])?id")


class Table(NamedTuple):
    frame: pd.DataFrame  # indexed by the file's line numbers
    values: list[str]
    time: str | None
    by: list[str]
    shape: tuple[int, ...] | None = None  # of a .npy file


def _commonest_kind(cells: Any, missing: frozenset[str]) -> str:
    kinds = Counter(
        spelling.kind_of(cell, missing) for cell in cells[:: max(1, len(cells) // 2000)]
    )
    kinds.pop("missing", None)
    return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="missing")


def _header(rows: Rows, missing: frozenset[str]) -> int:
    """The position of the row with the names, or -1: it is unlike the rows below it."""
    body = [cells for _, cells in rows[min(len(rows) // 2, 50) :][:200]]
    kinds = [
        _commonest_kind([cells[i] for cells in body if i < len(cells)], missing)
        for i in range(max(map(len, body)))
    ]
    typed = [i for i, kind in enumerate(kinds) if kind in ("number", "date", "clock")]
    best, score = -1, (0, False)
    for position, (_, cells) in enumerate(rows[:100]):
        filled = [cell for cell in cells if cell not in ("", None)]
        found = {i: spelling.kind_of(cells[i], missing) for i in typed if i < len(cells)}
        unlike = [i for i, kind in found.items() if kind not in (kinds[i], "missing")]
        counting = len(cells) > 1 and list(map(str, filled)) == list(map(str, range(len(filled))))
        if position == 0 and (counting or not typed):
            return 0
        if not unlike and 2 * sum(kind != "missing" for kind in found.values()) >= len(typed):
            if 2 * len(filled) > sum(kind != "missing" for kind in kinds) or position > 20:
                break
        elif (
            (mine := (len(filled), len(unlike) == len(typed))) > score or mine == score and mine[1]
        ):
            best, score = position, mine
    return best


def _frame_from(rows: Rows, options: Namespace, missing: frozenset[str]) -> pd.DataFrame:
    rows = [(n, [c.strip() if isinstance(c, str) else c for c in cells]) for n, cells in rows]
    rows = [(n, cells) for n, cells in rows if any(cell != "" for cell in cells)]
    if max((len(cells) for _, cells in rows), default=0) > 1:
        rows = [(n, cells) for n, cells in rows if cells != [None]]
    if not rows:
        raise ValueError("it is empty.")
    position = _header(rows, missing) if options.header_row is None else -1
    if options.header_row:
        lines = [line for line, _ in rows]
        if options.header_row not in lines:
            raise ValueError(f"--header-row is {options.header_row}, but that line is empty.")
        position = lines.index(options.header_row)
    elif position > 0:
        note(f"took line {rows[position][0]} as the header (see --header-row).")
    body = [row for row in rows[position + 1 :] if not str(row[1][0]).startswith("# ")]
    if not body:
        raise ValueError("it has no rows of data below the header.")
    names = (
        [str(cell or "") if cell != 0 else "0" for cell in rows[position][1]]
        if position >= 0
        else []
    )
    width = len(names) or len(body[0][1])
    for line, cells in body:
        if any(cell != "" for cell in cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the table has {width} columns. "
                "Quote cells that hold the separator, or see --sep and --header-row."
            )
    table = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    frame = pd.DataFrame(table, [line for line, _ in body], dtype=object)
    names += [""] * (width - len(names))
    used = [i for i in range(width) if names[i] or (frame[i] != "").any()]
    frame = frame[used].set_axis(
        [names[i] or f"column_{k + 1}" for k, i in enumerate(used)], axis=1
    )
    frame.attrs["unnamed"] = position >= 0 and not names[used[0]]
    return frame


def _array_table(content: bytes, options: Namespace) -> tuple[pd.DataFrame, tuple[int, ...]]:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, MemoryError) as error:
        raise ValueError(f"it is not a readable .npy file of numbers ({error}).") from None
    if array.dtype.kind not in "fiu" or not 1 <= array.ndim <= 3 or not array.size:
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}. Save numbers as (steps,), "
            "(steps, columns) or (series, steps, columns)."
        )
    table = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1).astype(float)
    frame = pd.DataFrame(table, columns=[f"column_{i + 1}" for i in range(table.shape[1])])
    if array.ndim == 3:
        frame.insert(0, "series", np.repeat(np.arange(len(array)), array.shape[1]))
        options.by = ["series"]
    return frame, array.shape


def _parquet_table(content: bytes) -> pd.DataFrame:
    import pyarrow

    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is not a readable Parquet file ({error}).") from None
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index()
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.PeriodDtype):
            frame[name] = frame[name].dt.to_timestamp()
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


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


def _named(frame: pd.DataFrame, option: str, names: list[str]) -> list[str]:
    found = []
    for name in (part for n in names for part in ([n] if n in frame else n.split(","))):
        matches = (
            [name] if name in frame else [c for c in frame if c.lower() == name.strip().lower()]
        )
        if len(matches) != 1:
            raise ValueError(f"{option} names {name!r}, but the columns are {list(frame)}.")
        found += matches
    return list(dict.fromkeys(found))


def _time_column(
    frame: pd.DataFrame, kinds: dict[str, str], options: Namespace
) -> tuple[Any, list[str]]:
    """The time column if any, and all the columns that look like one."""
    counters = [c for c in kinds if kinds[c] == "number" and _TIME_NAME.fullmatch(c.lower())]
    if frame.attrs.get("unnamed") and kinds.get(frame.columns[0]) == "number":
        counters.append(frame.columns[0])
    counters = [c for c in counters if c not in (options.columns or ())]
    if options.time is not None:
        ignored = options.time == "none" and "none" not in frame
        return None if ignored else _named(frame, "--time", [options.time])[0], counters
    found = (
        [c for c in kinds if kinds[c] == "date"]
        or [c for c in kinds if kinds[c] == "clock"]
        or counters
    )
    if len(found) > 1:
        raise ValueError(f"any of {found} may be the time. Pass --time NAME, or --time none.")
    return found[0] if found else None, counters


def _typed(
    frame: pd.DataFrame, sep: str | None, options: Namespace, missing: frozenset[str]
) -> Table:
    """`sep` is None for a format whose columns have types."""
    if repeated := [name for name, count in Counter(frame.columns).items() if count > 1]:
        raise ValueError(f"two columns are named {repeated[0]!r}. Rename one.")
    by, kinds = _named(frame, "--by", options.by), {}
    for name in (c for c in frame if c not in by):
        kind = {"f": "number", "i": "number", "u": "number", "M": "date", "m": "date"}.get(
            frame[name].dtype.kind
        )
        kinds[name] = kind or _commonest_kind(frame[name].to_numpy(object), missing)
        coded = not kind and any(re.fullmatch(r"0\d+", str(cell)) for cell in frame[name][:200])
        if kinds[name] == "number" and coded:
            kinds[name] = "text"  # 007 is a name
    time, counters = _time_column(frame, kinds, options)
    values = _named(frame, "--columns", options.columns or []) or [
        c
        for c, kind in kinds.items()
        if kind == "number" and c not in (time, *counters) and not _ID_NAME.fullmatch(c.lower())
    ]
    if not values or {*values} & {time, *by} or time in by:
        raise ValueError(
            f"it has no column of numbers besides time and names; its columns are {list(frame)}. "
            "See --columns, --sep and --header-row."
        )
    counted = time is not None and kinds[time] not in ("date", "clock")
    spelled = [c for c in [*values, *[time] * counted] if frame[c].dtype.kind not in "fiu"]
    decimal = spelling.decimal_mark([frame[c] for c in spelled], sep or "", options)
    for name in spelled:
        cells = frame[name].astype(object)
        frame[name] = spelling.numbers(cells.where(cells.notna(), None), decimal, missing)
    for name in values:
        frame[name] = frame[name].to_numpy(float, na_value=np.nan)
        marks = [float(text) for text in options.na if re.fullmatch(r"-?(\d+\.?\d*|inf)", text)]
        frame[name] = frame[name].mask(frame[name].isin(marks))
        if np.isinf(frame[name]).any():
            line = np.isinf(frame[name]).idxmax()
            raise ValueError(
                f"line {line}, column {name!r} is infinite. Correct it, or pass "
                f"--na={frame[name][line]} to count it as missing."
            )
    if time is not None:
        frame[time] = _times(frame, time, kinds, options)
    return Table(frame, values, time, by)


def _times(frame: pd.DataFrame, time: str, kinds: dict[str, str], options: Namespace) -> pd.Series:
    cells, clocks = frame[time], [name for name in kinds if kinds[name] == "clock"]
    if cells.isna().any():
        raise ValueError(
            f"line {cells.isna().idxmax()}, column {time!r} has no time. Give it one, or pass "
            "--time none to take the rows as even steps."
        )
    if cells.dtype.kind in "fiu":
        if (cells % 1 != 0).any():
            return cells
        days = pd.to_datetime(cells.astype("int64").astype(str), format="%Y%m%d", errors="coerce")
        compact = cells.between(10**7, 3 * 10**7).all() and days.notna().all()
        return days if compact else cells.astype("int64")
    if kinds[time] == "clock":
        times = spelling.dates("2000-01-01 " + cells.map(str), options)
        return times - times.dt.normalize()
    times = cells if cells.dtype.kind in "mM" else spelling.dates(cells, options)
    if len(clocks) == 1 and times.dtype.kind == "M" and (times == times.dt.normalize()).all():
        return times + _times(frame, clocks[0], kinds, options)
    return times


def read_table(options: Namespace) -> Table:
    content, shape = _content(options.input), None
    missing, sep = spelling.MISSING | {text.strip().lower() for text in options.na}, None
    if content.startswith(b"\x93NUMPY"):
        frame, shape = _array_table(content, options)
    elif content.startswith(b"PAR1"):
        frame = _parquet_table(content)
    elif content.startswith(b"PK\x03\x04"):
        frame, sep = _frame_from(sheet_rows(content, options), options, missing), ""
    else:
        rows, sep = text_rows(content, options)
        frame = _frame_from(rows, options, missing)
    if sep is None:
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    if frame.empty:
        raise ValueError("it has no rows of data.")
    return _typed(frame, sep, options, missing)._replace(shape=shape)
