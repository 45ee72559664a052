"""A column of times of day."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._inputs.times import Times, fine
from ..columns import Column, matching, to_numpy, whole
from .dates import read_clocks
from .numbers import whole_numbers

_DAY = np.timedelta64(24, "h")


def clock_of(column: Column) -> np.ndarray:
    """From 13:30, 13.30.00, 13.30, 1330 or the 28th of 48 half hours; otherwise NaT."""
    cells = column.cells
    if pa.types.is_time(cells.type):
        return to_numpy(
            cells.cast(pa.time64("us"), safe=False).cast(pa.int64()).cast(pa.duration("us"))
        )
    dotted = column.is_text and matching(cells, r"\d\d?[:.]\d\d.*")
    if np.any(dotted):
        return np.where(dotted, read_clocks(cells, 99)[0], np.timedelta64("NaT", "us"))
    if (numbers := whole_numbers(column)) is None:
        return np.full(len(cells), "NaT", "m8[us]")
    if 24 < numbers.max() <= 100 and numbers.min() == 1:
        return fine((numbers - 1) * np.timedelta64(30 if numbers.max() <= 50 else 15, "m"))
    if numbers.max() <= 24:
        digits = len("HH")
    elif numbers.max() <= 2400:
        digits = len("HHMM")
    else:
        digits = len("HHMMSS")
    return read_clocks(pc.utf8_lpad(pa.array(numbers).cast(pa.string()), digits, "0"))[0]


def past_midnight(clock: np.ndarray) -> np.ndarray:
    """Without dates, a new day begins where that turns a long way back into a short step."""
    moves = np.diff(clock)
    if not len(moves):
        return clock
    way = -1 if 2 * (moves < 0 * _DAY).sum() > len(moves) else 1
    ahead = way * moves % _DAY
    midnight = (way * moves < -_DAY // 2) & (ahead <= 10 * np.median(ahead))
    return clock + way * np.r_[0, np.cumsum(midnight)] * _DAY


def clock_speller(column: Column) -> Callable[[Times], Any]:
    example = str(column.cells[len(column.cells) // 2].as_py())

    def spell(times: Times) -> Any:
        micros = times.wall.astype(f"{times.wall.dtype.kind}8[us]").view(np.int64) % (86400 * 10**6)
        cells = pa.array(micros, pa.time64("us"))
        if pa.types.is_time(column.cells.type):
            return cells
        if (micros % 10**6).any():
            size = len("HH:MM:SS.ffffff")
        elif len(example) <= len("HH:MM"):
            size = len("HH:MM")
        else:
            size = len("HH:MM:SS")
        text = pc.utf8_slice_codeunits(cells.cast(pa.string()), 0, size)
        text = pc.replace_substring(text, ":", next((mark for mark in ":." if mark in example), ""))
        # A time of day is spelled as elsewhere in the column, if it occurs there.
        known = column.cells[:10_000]
        clocks = pa.array(clock_of(column._replace(cells=known)).view(np.int64) % (86400 * 10**6))
        return pc.coalesce(whole(known.cast(pa.string())).take(pc.index_in(micros, clocks)), text)

    return spell
