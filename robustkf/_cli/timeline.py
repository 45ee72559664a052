"""Puts each series' rows on an even grid of times, so that a skipped time is a gap."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .reading import Table

_SPARSEST = 50  # grid steps for each row, beyond which the times are not a regular series


class Series(NamedTuple):
    rows: pd.DataFrame  # one for each step; an inserted one has a line number below 0
    times: Callable[[np.ndarray], Any]  # of these steps, future ones too


def _multiples(units: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Each row's step, and one step's length, if the rows lie on a grid give or take a little."""
    gaps = np.diff(units).astype(float)
    for guess in (np.sort(gaps)[(len(gaps) - 1) // 2], gaps.min()):
        counts = np.rint(gaps / guess).clip(1)
        step = gaps.sum() / counts.sum()
        if (np.abs(gaps - counts * step) <= 0.2 * step).all() and counts.sum() < _SPARSEST * len(
            units
        ):
            return np.r_[0, np.cumsum(counts)].astype(int), step
    return None


def _calendar_grid(times: pd.DatetimeIndex) -> tuple[np.ndarray, Callable] | None:
    """Months, or days with or without weekends: steps that are not a fixed duration."""
    local, first = times.tz_localize(None), times[0]
    if ((local - local.normalize()) != local[0] - local[0].normalize()).any():
        return None
    months = (12 * local.year + local.month).to_numpy()
    ends = local.is_month_end.all()
    if (ends or local.day.nunique() == 1) and (found := _multiples(months)):
        step = round(found[1])
        end = pd.offsets.MonthEnd(0) if ends else pd.Timedelta(0)
        return found[0], lambda k: [first + pd.DateOffset(months=int(i) * step) + end for i in k]
    days = local.to_numpy().astype("datetime64[D]")
    working = np.is_busday(days).all() and np.median(np.diff(days).astype(int)) == 1
    units = np.busday_count(days[0], days) if working else (days - days[0]).astype(int)
    if (found := _multiples(units)) is None:
        return None

    def at(k: np.ndarray) -> pd.DatetimeIndex:
        counts = np.rint(k * found[1]).astype(int)
        moved = np.busday_offset(days[0], counts) if working else days[0] + counts
        naive = local[0] + pd.to_timedelta(moved - days[0])
        return naive.tz_localize(times.tz, np.zeros(len(k), bool), "shift_forward")

    return found[0], at


def _grid(times: pd.Series) -> tuple[np.ndarray, Callable]:
    index = pd.Index(times)
    if len(index) == 1:
        return np.zeros(1, int), lambda k: [index[0] if i == 0 else None for i in k]
    if isinstance(index, pd.DatetimeIndex) and (found := _calendar_grid(index)):
        return found
    dated, elapsed = index.dtype.kind in "mM", index - index[0]
    units = np.asarray(elapsed / pd.Timedelta(1, "us") if dated else elapsed, float)
    if (even := _multiples(units)) is None:
        gaps = np.diff(units) / np.median(np.diff(units))
        odd = np.abs(gaps - np.rint(gaps).clip(1, _SPARSEST)).argmax() + 1
        raise ValueError(
            f"line {times.index[odd]}, column {times.name!r}: the times are uneven; "
            f"{index[odd]} follows {index[odd - 1]}. "
            "Pass --time none to take the rows as even steps."
        )
    steps, step = even
    if dated:
        return steps, lambda k: index[0] + pd.to_timedelta(np.rint(k * step), "us")
    return (
        steps,
        lambda k: (
            index[0] + (np.rint(k * step).astype(int) if index.dtype.kind in "iu" else k * step)
        ),
    )


def _in_order(rows: pd.DataFrame, table: Table, options: Namespace) -> pd.DataFrame:
    time = rows[table.time]
    if time.duplicated().any():
        if not options.duplicates:
            line = time.duplicated().idxmax()
            raise ValueError(
                f"lines {(time == time[line]).idxmax()} and {line} have the same time, "
                f"{time[line]}. "
                "If a column tells series apart, pass --by NAME; otherwise "
                "--duplicates first, last or mean."
            )
        if options.duplicates == "mean":
            rows = rows.copy()
            rows[table.values] = rows.groupby(table.time)[table.values].transform("mean")
        rows = rows[~time.duplicated("last" if options.duplicates == "last" else "first")]
        time = rows[table.time]
    if not time.is_monotonic_increasing and not options.sort:
        at = int(np.argmax(time.to_numpy()[1:] < time.to_numpy()[:-1])) + 1
        raise ValueError(
            f"line {time.index[at]}: the times are out of order; {time.iloc[at]} follows "
            f"{time.iloc[at - 1]}. Pass --sort."
        )
    return rows.sort_values(table.time)


def _on_grid(rows: pd.DataFrame, table: Table, options: Namespace) -> Series:
    if table.time is None:
        return Series(rows, lambda k: k + 1)
    rows = _in_order(rows, table, options)
    steps, times = _grid(rows[table.time])
    if steps[-1] + 1 == len(rows):
        return Series(rows, times)
    lines = -1 - np.arange(steps[-1] + 1)
    lines[steps] = rows.index
    whole = [c for c in rows if rows[c].dtype.kind in "iub" and c not in (table.time, *table.by)]
    full = rows.astype({c: rows[c].convert_dtypes().dtype for c in whole}).reindex(lines)
    added = pd.Series(times(np.flatnonzero(lines < 0)), lines[lines < 0]).astype(
        rows[table.time].dtype
    )
    full[table.time] = pd.concat([rows[table.time], added])
    for name in table.by:
        full[name] = rows[name].iloc[[0] * len(full)].set_axis(lines)
    return Series(full, times)


def split(table: Table, options: Namespace) -> list[Series]:
    groups = [table.frame]
    if table.by:
        grouped = table.frame.groupby(table.by, sort=False, dropna=False, observed=True)
        groups = [rows for _, rows in grouped]
    return [_on_grid(rows, table, options) for rows in groups]
