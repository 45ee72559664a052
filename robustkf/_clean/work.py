"""Cleans a batch in three passes: it surveys whole series, judges their parts, and repairs."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.threads import heed_stop
from .._inputs.calendars import Cycles
from .._inputs.data import Data, refuse_infinite
from . import judge, nature
from .parts import WHOLE, Parts, in_blocks
from .periods import MOST_FOUND, chosen_clock, found_periods
from .seasons import Clock
from .steps import apply


class CleanOptions(NamedTuple):
    periods: tuple[float, ...] | None  # None: find them
    threshold: float
    missing: tuple[float, ...] | None  # None: find them
    bounds: tuple[float, float]
    max_gap: int | None
    cycles: Cycles = Cycles()
    threads: int | None = None
    progress: bool = False


def long_gaps(gaps: np.ndarray, longest: int) -> np.ndarray:
    """Those longer than this, and those at the ends."""
    series, steps = np.nonzero(np.diff(gaps, axis=1, prepend=False, append=False))
    first, end = steps[::2], steps[1::2]
    chosen = (end - first > longest) | (first == 0) | (end == gaps.shape[1])
    edges = np.zeros((len(gaps), gaps.shape[1] + 1), bool)
    edges[series[::2][chosen], first[chosen]] = edges[series[::2][chosen], end[chosen]] = True
    return np.logical_xor.accumulate(edges, 1)[:, :-1]


class BatchCleaner:
    """After `run`, `fields` holds (B, T) arrays and `traits` a row for each series.

    The traits are those of `Nature` and `judge.blank_traits`, and:

    - count, coded, outside, flagged, changes: how many values there are, and of each kind
    - codes; span: the steps from the first value to the last
    - moved: the share by which the repairs change the total
    - first, lowest, highest: the signal at the start, and the range of the cleaned values
    - floor, ceiling: the limits of the signal
    """

    def __init__(self, data: Data, options: CleanOptions) -> None:
        self.data, self.y, self.options = data, data.values[..., 0], options
        B, T = self.shape = self.y.shape
        self.nature = nature.Nature(*np.zeros((len(nature.Nature._fields), B)))
        self.believed, self.stray = np.zeros((2, B, T), bool)
        self.fields: dict[str, np.ndarray] = {"cleaned": np.empty((B, T))}
        self.fields |= {name: np.zeros((B, T), bool) for name in ("outlier", "change", "filled")}
        names = "count span coded outside flagged changes moved first lowest highest floor ceiling"
        self.traits = {name: np.zeros(B) for name in names.split()}
        self.traits |= {"codes": np.full((B, nature.MOST_CODES), np.nan), **self.nature._asdict()}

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
        heed_stop()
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
        own = self.nature.rows(rows[:, None])
        y = ((y[used] - own.centre) / own.unit).clip(-1e50, 1e50)
        batch = judge.Batch(y, cut(self.believed), cut(self.stray), own.resolution / own.unit)
        return used, judge.first_look(batch)

    def _local_time(self, rows: np.ndarray, steps: np.ndarray) -> Clock:
        if (shift := self.options.cycles.shift) is None:
            return Clock()
        shift = shift[rows[:, None] % len(shift), steps]
        return Clock(shift - shift[:, :1])

    def _find_periods(self, rows: slice) -> None:
        """For long series: from the start, the middle and the end; the most seasons win."""
        T = self.shape[1]
        length = min(max(T // 12, WHOLE), 2**17)
        for start in np.linspace(0, T - length, min(T // length, 3)).astype(int):
            series = np.arange(rows.start, rows.stop)
            used, looked = self._stretches(series, np.full(len(series), start), length)
            local = self._local_time(
                series[used], np.tile(start + np.arange(length), (used.sum(), 1))
            )
            found = found_periods(looked.evidence, self.options.cycles.periods, local)
            more = (found > 0).sum(1) > (self.periods[series[used]] > 0).sum(1)
            self.periods[series[used][more]] = found[more]

    def _judge(self, which: slice) -> None:
        parts, cycles, numbers = self.parts, self.options.cycles, np.r_[which]
        rows, places = np.divmod(numbers, len(parts.starts))
        used, looked = self._stretches(rows, parts.starts[places], parts.length)
        if not used.any():
            return
        numbers, rows, places = numbers[used], rows[used], places[used]
        steps = parts.starts[places, None] + np.arange(parts.length)
        periods, local = self.periods[rows], self._local_time(rows, steps)
        if self.options.periods is None and self.shape[1] <= WHOLE:
            periods = found_periods(looked.evidence, cycles.periods, local)
        clock = chosen_clock(looked.evidence, periods, local)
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
        replaced = outlier
        if traits["coded"].any():  # A code that could be a real value counts toward the total.
            same_sign = ~((self.y[rows] < 0) ^ (y < 0)) & ~np.isnan(self.y[rows])
            replaced = outlier | (filled & same_sign)
        series, steps = np.nonzero(replaced)
        moved = np.bincount(series, y[series, steps] - self.y[rows][series, steps], len(y))
        total = y.sum(1, where=~filled | replaced) - moved
        one_sign = (traits["lowest"] >= 0) | (traits["highest"] <= 0)
        traits["moved"][:] = np.where(one_sign & (moved != 0), moved / np.abs(total), 0)
        if self.options.max_gap is not None:
            too_long = long_gaps(filled, self.options.max_gap)
            y[too_long], filled[too_long] = np.nan, False

    def run(self) -> "BatchCleaner":
        (B, T), given, threads = self.shape, self.options.periods, self.options.threads
        if B * T:
            in_blocks(self._survey, B, T, threads)
        self.periods: np.ndarray = np.zeros((B, MOST_FOUND))
        if given is not None:
            self.periods = np.where(2 * np.array(given) <= self.traits["span"][:, None], given, 0.0)
        elif T > WHOLE:
            in_blocks(self._find_periods, B, T, threads)
        self.parts = Parts.covering(T, self.periods.max(initial=0))
        self.part_traits: list[dict[str, Any]] = []
        self.fields |= {name: np.full((B, T), np.nan) for name in ("signal", "score")}
        self.fields["spread"] = np.full((B, T), np.inf, np.float32)  # in units of a typical change
        if B * T:
            count = B * len(self.parts.starts)
            in_blocks(self._judge, count, self.parts.length, threads, self.options.progress)
        del self.believed, self.stray
        self._note_parts()
        if B * T:
            in_blocks(self._repair, B, T, threads)
        return self
