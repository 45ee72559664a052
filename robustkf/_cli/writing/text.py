"""Writes CSV, a block of rows at a time."""

import json
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns import Column, as_text, is_text, to_numpy, whole
from ..messages import counted, note

_BLOCK = 2**18  # cells
_RUNS = r"^[\t\r]|^\s*[-+=@]"  # what a spreadsheet takes for a formula, unless it is harmless:
_HARMLESS = (
    r"^-+$|^[-+](?i:inf|nan)$"
    r"|^[-+][$€£¥]?[\d.,]+(?:[eE][-+]?\d+)?(?: ?[%$€£]| ?°[CF]| [a-zA-Z]{1,4})?$"
)


def _joined(*pieces: Any) -> Any:
    return pc.binary_join_element_wise(*pieces, "")


def _coarsest(ticks: np.ndarray) -> str:
    """The longest unit that holds all these times."""
    ticks, unit = ticks[~np.isnat(ticks)].view(np.int64), np.datetime_data(ticks.dtype)[0]
    for longer in ("D", "s", "ms", "us"):
        size = np.timedelta64(1, longer) // np.timedelta64(1, unit)  # type: ignore[call-overload]
        if size and not (ticks % size).any():
            return longer
    return "ns"


def _local(column: Column) -> tuple[Any, np.ndarray | None]:
    """Timestamps on the local clock, and their offsets."""
    cells = column.cells
    if cells.type.tz is None:
        return cells, column.offset
    wall = pc.local_timestamp(cells)
    return wall, to_numpy(wall) - to_numpy(cells.cast(pa.timestamp(cells.type.unit)))


def _unit_of(column: Column) -> str | None:
    if not pa.types.is_timestamp(column.cells.type):
        return None
    wall, offset = _local(column)
    unit = _coarsest(to_numpy(wall))
    return "s" if unit == "D" and offset is not None else unit


def offset_text(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _timestamps(column: Column, unit: str) -> Any:
    wall, offset = _local(column)
    text = wall.cast(pa.date32() if unit == "D" else pa.timestamp(unit)).cast(pa.string())
    if offset is None:
        return text
    minutes, which = np.unique(
        np.where(np.isnat(offset), 0, offset.astype("m8[m]").view(np.int64)), return_inverse=True
    )
    words = [offset_text(k) for k in minutes.tolist()]
    return _joined(text, pa.array(words, pa.string()).take(which))


def _other(value: Any) -> str | None:
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_other)
    return None if value is None else as_text(value)


def text_of(column: Column, unit: str | None = None) -> Any:
    """The cells as text. Timestamps are given to the `unit`, or as finely as they need."""
    cells = column.cells
    if pa.types.is_dictionary(cells.type):
        return text_of(column._replace(cells=cells.cast(cells.type.value_type)))
    kind = cells.type
    if pa.types.is_timestamp(kind):
        return _timestamps(column, unit or str(_unit_of(column)))
    if pa.types.is_boolean(kind):
        return pc.if_else(cells, "True", "False")
    if pa.types.is_floating(kind):
        text = cells.cast(pa.string())
        text = pc.if_else(pc.match_substring_regex(text, r"^-?\d+$"), _joined(text, ".0"), text)
        return pc.if_else(pc.is_nan(cells), None, text)
    if pa.types.is_time(kind):
        return pc.replace_substring_regex(cells.cast(pa.string()), r"\.0+$", "")
    if is_text(kind) or pa.types.is_integer(kind) or pa.types.is_date(kind):
        return cells.cast(pa.string())
    return pa.array([_other(value) for value in cells.to_pylist()], pa.string())


def _is_wording(kind: Any) -> bool:
    return not (pa.types.is_primitive(kind) or pa.types.is_decimal(kind))


def _safe(text: Any, sep: str, raw: bool) -> tuple[Any, int]:
    """With formulas guarded and quotes where they are needed; and the number of guards."""
    count = 0
    if not raw and pc.any(runs := pc.match_substring_regex(text, _RUNS)).as_py():
        runs = pc.and_not(runs, pc.match_substring_regex(text, _HARMLESS))
        text, count = pc.if_else(runs, _joined("'", text), text), pc.sum(runs).as_py()
    if pc.any(needs := pc.match_substring_regex(text, f'[{sep}"\r\n]')).as_py():
        text = pc.if_else(needs, _joined('"', pc.replace_substring(text, '"', '""'), '"'), text)
    return text, count


def write_text(columns: list[Column], file: BinaryIO, sep: str, raw: bool) -> None:
    names, guarded = _safe(pa.array([column.name for column in columns]), sep, raw)
    file.write((sep.join(names.to_pylist()) + "\n").encode())
    units, size = [_unit_of(column) for column in columns], max(_BLOCK // len(columns), 1000)
    for first in range(0, len(columns[0].cells), size):
        block = []
        for column, unit in zip(columns, units, strict=True):
            offset = None if column.offset is None else column.offset[first : first + size]
            text = text_of(Column("", whole(column.cells.slice(first, size)), offset=offset), unit)
            if _is_wording(column.cells.type):
                text, count = _safe(text, sep, raw)
                guarded += count
            block.append(pc.fill_null(text, ""))
        block[-1] = _joined(block[-1], "\n")
        lines = pc.binary_join_element_wise(*block, sep)
        file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])
    if guarded:
        note(
            f"put ' before {counted(guarded, 'cell')} of text that a spreadsheet would run as a "
            "formula. --raw-text writes text as it is."
        )
