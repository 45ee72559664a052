"""Cleans a batch in three passes: a survey of whole series, the judging of parts, and the repair.

A long series is judged in overlapping parts, which bounds the memory, fills the lanes and the
threads, and lets the model change along the series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.threads import run_chunks
from .._inputs.calendars import Calendar
from .._inputs.data import Data, refuse_infinite
from . import judge, nature, seasons
from .steps import apply

_WHOLE = 20_000  # steps up to which a series is one part
_SECONDS = 1e-6  # for one value, roughly


class Options(NamedTuple):
    periods: tuple[float, ...] | None  # None: find them
    threshold: float
    missing: tuple[float, ...] | None  # None: find them
    bounds: tuple[float, float]
    max_gap: int | None
    calendar: Calendar = Calendar()
    threads: int | None = None
    progress: bool = False


class _Parts(NamedTuple):
    """Stretches of one length, and the steps within each for which it has the last word."""

    length: int
    starts: np.ndarray
    edges: np.ndarray

    @classmethod
    def covering(cls, steps: int, period: float) -> "_Parts":
        length = max(min(max(steps // 128, 8192), 32768), int(8 * period))
        if steps <= max(_WHOLE, 1.5 * length):
            return cls(steps, np.zeros(1, int), np.array([0, steps]))
        count = -(-(steps - length) // (length - max(length // 16, int(2 * period)))) + 1
        starts = np.linspace(0, steps - length, count).astype(int)
        return cls(length, starts, np.r_[0, (starts[:-1] + starts[1:] + length) // 2, steps])


def _long_gaps(gaps: np.ndarray, longest: int) -> np.ndarray:
    """Those longer than this, and those at the ends."""
    series, steps = np.nonzero(np.diff(gaps, axis=1, prepend=False, append=False))
    first, end = steps[::2], steps[1::2]
    chosen = (end - first > longest) | (first == 0) | (end == gaps.shape[1])
    edges = np.zeros((len(gaps), gaps.shape[1] + 1), bool)
    edges[series[::2][chosen], first[chosen]] = edges[series[::2][chosen], end[chosen]] = True
    return np.logical_xor.accumulate(edges, 1)[:, :-1]


class Work:
    """After `run`, `fields` holds (B, T) arrays and `traits` a row for each series."""

    def __init__(self, data: Data, options: Options) -> None:
        self.data, self.y, self.options = data, data.values[..., 0], options
        B, T = self.shape = self.y.shape
        self.nature = nature.Nature(*np.zeros((len(nature.Nature._fields), B)))
        self.believed, self.stray = np.zeros((2, B, T), bool)
        self.fields: dict[str, np.ndarray] = {"cleaned": np.empty((B, T))}
        self.fields |= {name: np.zeros((B, T), bool) for name in ("outlier", "change", "filled")}
        names = "count span coded outside flagged changes moved first lowest highest floor ceiling"
        self.traits = {name: np.zeros(B) for name in names.split()}
        self.traits |= {"codes": np.full((B, nature.MOST_CODES), np.nan), **self.nature._asdict()}

    def _each(
        self, work: Callable[[slice], None], count: int, length: int, shown: bool = False
    ) -> None:
        """On blocks of rows that are small beside the whole, whatever the number of threads."""
        values = min(max(count * length // 36, 2**13), 2**16)
        size = max(values // length, 1)
        size = (size + 2) // 4 * 4 if size > 2 else size

        def chunk(first: int, end: int, control: np.ndarray | None) -> None:
            for start in range(first, end, size):
                if control is not None and control[0]:
                    return
                with np.errstate(all="ignore"):
                    work(slice(start, min(start + size, end)))
                if control is not None:
                    control[2] += min(size, end - start)

        run_chunks(
            chunk,
            count,
            grain=size,
            seconds=count * length * _SECONDS * (1 if shown else 0.1),
            threads=self.options.threads,
            progress=("cleaning", count, 2) if shown and self.options.progress else None,
        )

    def _survey(self, rows: slice) -> None:
        y, given, (low, high) = self.fields["cleaned"][rows], self.y[rows], self.options.bounds
        y[...] = given
        for code in self.options.missing or ():
            y[given == given.dtype.type(code)] = np.nan
        if np.isinf(y).any():
            masked = np.where(np.isinf(y), y, 0)[..., None]
            before = np.broadcast_to(0.0, (rows.start, *masked.shape[1:]))
            refuse_infinite(self.data._replace(values=np.r_[before, masked]), rows.start)
        self.traits["count"][rows] = count = (~np.isnan(y)).sum(1)
        ordered = np.sort(y, 1)
        if self.options.missing is None:
            self.traits["codes"][rows] = nature.remove_codes(y, ordered)
        gaps = self.fields["filled"][rows] = np.isnan(y)
        self.traits["coded"][rows] = count - (~gaps).sum(1)
        self.traits["span"][rows] = y.shape[1] - gaps.argmin(1) - gaps[:, ::-1].argmin(1)
        outside = self.fields["outlier"][rows] = (y < low) | (y > high)
        self.traits["outside"][rows], y[outside] = outside.sum(1), np.nan
        if outside.any():
            nature.sort_into(ordered, y)
        nature.survey(y, ordered, self.nature.rows(rows), self.believed[rows], self.stray[rows])

    def _stretches(
        self, rows: np.ndarray, starts: np.ndarray, length: int
    ) -> tuple[np.ndarray, judge.Looked]:
        """Which of these stretches have values, and the first look at those."""

        def cut(array: np.ndarray) -> np.ndarray:
            return np.lib.stride_tricks.sliding_window_view(array, length, 1)[rows, starts]

        y = cut(self.fields["cleaned"])
        used = ~np.isnan(y).all(1)
        rows, starts = rows[used], starts[used]
        centre, unit, resolution = (column[rows, None] for column in self.nature[:3])
        y = ((y[used] - centre) / unit).clip(-1e50, 1e50)
        batch = judge.Batch(y, cut(self.believed), cut(self.stray), resolution / unit)
        return used, judge.first_look(batch)

    def _find_periods(self, rows: slice) -> None:
        """For long series: from the start, the middle and the end; the most seasons win."""
        T = self.shape[1]
        length = min(max(T // 12, _WHOLE), 2**17)
        for start in np.linspace(0, T - length, min(T // length, 3)).astype(int):
            series = np.arange(rows.start, rows.stop)
            used, looked = self._stretches(series, np.full(len(series), start), length)
            found = seasons.found_periods(looked.evidence, self.options.calendar.periods)
            more = (found > 0).sum(1) > (self.periods[series[used]] > 0).sum(1)
            self.periods[series[used][more]] = found[more]

    def _judge(self, which: slice) -> None:
        parts, calendar, numbers = self.parts, self.options.calendar, np.r_[which]
        rows, places = np.divmod(numbers, len(parts.starts))
        used, looked = self._stretches(rows, parts.starts[places], parts.length)
        if not used.any():
            return
        numbers, rows, places = numbers[used], rows[used], places[used]
        periods = self.periods[rows]
        if self.options.periods is None and self.shape[1] <= _WHOLE:
            periods = seasons.found_periods(looked.evidence, calendar.periods)
        steps = parts.starts[places, None] + np.arange(parts.length)
        shift = calendar.shift
        shift = None if shift is None else shift[steps] - shift[steps[:, :1]]
        clock = seasons.chosen_clock(looked.evidence, periods, shift)
        found = judge.judged(looked, periods, clock, self.options.threshold)

        centre, unit = self.nature.centre[rows, None], self.nature.unit[rows, None]
        results = found._replace(signal=centre + unit * found.signal)._asdict()
        own = (parts.edges[places, None] <= steps) & (steps < parts.edges[places + 1, None])
        at = (rows[:, None] * self.shape[1] + steps)[own]
        for name in ("signal", "spread", "score", "change"):
            self.fields[name].reshape(-1)[at] = results[name][own]
        self.fields["outlier"].reshape(-1)[at] |= found.outlier[own]
        size = (~np.isnan(looked.batch.y)).sum(1)
        self.part_traits.append({"number": numbers, "size": size, **found.traits})

    def _note_parts(self) -> None:
        """A series is described by its last part, unless that is mostly gaps."""
        B, count, done = self.shape[0], len(self.parts.starts), self.part_traits
        self.traits |= judge.blank_traits(B, self.periods.shape[1])
        if not done:
            return
        parts = {name: np.concatenate([block[name] for block in done]) for name in done[0]}
        numbers, sizes = parts.pop("number"), parts.pop("size")
        rows = numbers // count
        order = np.lexsort((numbers, np.minimum(sizes, self.parts.length // 2), rows))
        last = order[np.diff(rows[order], append=B) > 0]
        for name, values in parts.items():
            self.traits[name][rows[last]] = values[last]
        np.logical_or.at(self.traits["local"], rows, parts["local"])

    def _repair(self, rows: slice) -> None:
        y, signal, score, outlier, filled = (
            self.fields[name][rows] for name in ("cleaned", "signal", "score", "outlier", "filled")
        )
        traits = {name: values[rows] for name, values in self.traits.items()}
        score[outlier & np.isnan(y)], y[outlier] = np.inf, np.nan
        limits = {name: traits[name] for name in ("floor", "ceiling")}
        given = {name: traits[name] for name in ("way", "rest", "least_departure")}
        low, high = self.options.bounds
        apply("repair", {"y": y, "signal": signal, **limits}, **given, low=low, high=high)
        filled &= ~np.isnan(y)
        traits["flagged"][:], traits["first"][:] = outlier.sum(1), signal[:, 0]
        traits["changes"][:] = self.fields["change"][rows].sum(1)
        traits["lowest"][:], traits["highest"][:] = y.min(1), y.max(1)
        series, steps = np.nonzero(outlier)
        moved = np.bincount(series, y[series, steps] - self.y[rows][series, steps], len(y))
        total = y.sum(1, where=~filled) - moved
        one_sign = (traits["lowest"] >= 0) | (traits["highest"] <= 0)
        traits["moved"][:] = np.where(one_sign & (moved != 0), moved / np.abs(total), 0)
        if self.options.max_gap is not None:
            too_long = _long_gaps(filled, self.options.max_gap)
            y[too_long], filled[too_long] = np.nan, False

    def run(self) -> "Work":
        (B, T), given = self.shape, self.options.periods
        if B * T:
            self._each(self._survey, B, T)
        self.periods: np.ndarray = np.zeros((B, seasons.MOST_FOUND))
        if given is not None:
            self.periods = np.where(2 * np.array(given) <= self.traits["span"][:, None], given, 0.0)
        elif T > _WHOLE:
            self._each(self._find_periods, B, T)
        self.parts = _Parts.covering(T, self.periods.max(initial=0))
        self.part_traits: list[dict[str, Any]] = []
        self.fields |= {name: np.full((B, T), np.nan) for name in ("signal", "score")}
        self.fields["spread"] = np.full((B, T), np.inf, np.float32)  # in units of a typical change
        if B * T:
            self._each(self._judge, B * len(self.parts.starts), self.parts.length, shown=True)
        del self.believed, self.stray
        self._note_parts()
        if B * T:
            self._each(self._repair, B, T)
        return self
