"""The seasons of each series: which they are, and their values."""

from typing import NamedTuple

import numpy as np

from . import periods as spectrum
from .steps import apply, bridged, computed, step_sizes
from .tuning import NUMBERS

MOST_FOUND = 3


class Season(NamedTuple):
    """Besides `values`, one number for each series."""

    values: np.ndarray
    gain: np.ndarray  # in log likelihood, from predicting each cycle by the others
    doubt: np.ndarray  # the variance of `values`
    drift: np.ndarray  # the variance of a phase's change in one cycle


class Clock(NamedTuple):
    """Lays series out by local time: an hour that is skipped or repeated moves what follows."""

    shift: np.ndarray | None = None  # (B, T), in steps

    def rows(self, series: np.ndarray) -> "Clock":
        return self if self.shift is None else Clock(self.shift[series])

    def _places(self) -> np.ndarray:
        assert self.shift is not None
        return np.arange(self.shift.shape[1]) + self.shift - self.shift.min(1, keepdims=True)

    def local(self, values: np.ndarray, blank: float | bool) -> np.ndarray:
        if self.shift is None:
            return values
        places = self._places()
        laid = np.full((len(values), places.max(initial=0) + 1), blank, values.dtype)
        np.put_along_axis(laid, places, values, 1)
        return laid

    def back(self, laid: np.ndarray) -> np.ndarray:
        return laid if self.shift is None else np.take_along_axis(laid, self._places(), 1)


def estimated(filled: np.ndarray, seen: np.ndarray, period: np.ndarray, clock: Clock) -> Season:
    """One season for each series, or none where the period is 0."""
    filled, seen = clock.local(filled, np.nan), clock.local(seen, False)
    if clock.shift is not None:
        apply("bridge", {"y": filled})
    values, (gain, doubt, drift) = np.zeros(filled.shape), np.zeros((3, len(filled)))
    found = {"season": values, "gain": gain, "doubt": doubt, "drift": drift}
    apply("season", found, y=filled, seen=seen, period=period)
    return Season(clock.back(values), gain, doubt, drift)


def total(seasons: list[Season]) -> np.ndarray:
    return sum((season.values for season in seasons), np.zeros((1, 1)))


def renewed(
    filled: np.ndarray, seen: np.ndarray, periods: np.ndarray, clock: Clock
) -> list[Season]:
    """Each season in turn, from what the shorter ones leave."""
    seasons: list[Season] = []
    for period in periods.T[periods.any(0)]:
        seasons.append(estimated(filled - total(seasons), seen, period, clock))
    return seasons


def waves_of(
    season: Season, period: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How many waves the last cycle needs, up to a dozen; and the variance that those leave."""
    steps = season.values.shape[1]
    at = steps - 1 - period[:, None] * np.arange(64) / 64
    below = at.astype(int).clip(0, steps - 2)
    low, high = (np.take_along_axis(season.values, below + k, 1) for k in (0, 1))
    power = np.abs(np.fft.rfft(low + (at - below) * (high - low))[:, 1:]) ** 2 * (2 / 64**2)
    left = power.sum(1, keepdims=True) - power.cumsum(1)[:, :12]
    count = 1 + (left[:, :-1] > 0.2 * noise[:, None]).sum(1)
    return count, left[np.arange(len(left)), count - 1].clip(0)


def echoes(
    residual: np.ndarray, accused: np.ndarray, periods: np.ndarray, clock: Clock
) -> np.ndarray:
    """For each accused value: the deviation that its phase is owed for what recurs there."""
    heard = np.zeros(residual.shape)
    given = {"residual": clock.local(residual, np.nan), "accused": clock.local(accused, False)}
    for period in periods.T[periods.any(0)]:
        echo = computed("echo", "echo", given["residual"].shape, **given, period=period)
        np.maximum(heard, clock.back(echo), out=heard)
    return heard


class Evidence(NamedTuple):
    """Series on their working scale, and what the first look made of them."""

    z: np.ndarray
    residual: np.ndarray
    accused: np.ndarray
    jumps: np.ndarray

    def rows(self, series: np.ndarray) -> "Evidence":
        return Evidence(*(array[series] for array in self))

    def still_accused(self, periods: np.ndarray, clock: Clock) -> np.ndarray:
        """Those that do not recur with these periods."""
        owed = echoes(self.residual, self.accused, periods, clock)
        return self.accused & (np.abs(self.residual) >= NUMBERS["glaring"] * owed)


def without_jumps(
    filled: np.ndarray, jumps: np.ndarray, periods: np.ndarray, clock: Clock
) -> np.ndarray:
    """A jump that does not recur would spill into the seasons around it."""
    if not jumps.any():
        return filled
    moves = np.diff(filled, prepend=filled[:, :1])
    lone = jumps & (np.abs(moves) > NUMBERS["jump"] * echoes(moves, jumps, periods, clock))
    return filled - np.cumsum(moves * lone, 1)


def next_season(
    evidence: Evidence, others: np.ndarray, periods: np.ndarray, clock: Clock
) -> Season:
    """That of the last of these periods. `others` is the sum of the seasons before it."""
    rest = evidence.z - others
    left_out = evidence.still_accused(periods, clock) | np.isnan(rest)
    filled = without_jumps(bridged(rest, left_out), evidence.jumps, periods, clock)
    return estimated(filled, ~left_out, periods[:, -1], clock)


def _with_peaks_cut(evidence: Evidence, known: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Less the known seasons. Accused values are cut down, not out: they may recur."""
    rest = evidence.z - known
    base = bridged(rest, evidence.still_accused(periods, Clock()))
    most = 5 * step_sizes(base)[1] + 1e-9
    return base + np.nan_to_num(rest - base).clip(-most, most)


def _is_new(period: np.ndarray, known: np.ndarray, steps: int) -> np.ndarray:
    """Neither a known period nor one of its harmonics."""
    cycles, known_cycles = steps / period[:, None], steps / known
    multiple = np.rint(cycles / known_cycles).clip(1) * known_cycles
    return (period > 0) & ~(np.abs(cycles - multiple) < 1).any(1)


def _absorbs(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    """A half, a third or a quarter of a period is no season of its own."""
    times = longer / shorter
    return (np.abs(times - np.rint(times)) < 0.03) & (1.5 < times) & (times < 4.5)


def _tidied(periods: np.ndarray) -> np.ndarray:
    """Shortest first and zeros last, without those that another absorbs."""
    within = _absorbs(periods[:, None], periods[..., None]).any(2)
    periods = np.sort(np.where(within | (periods == 0), np.inf, periods), 1)
    return np.where(np.isfinite(periods), periods, 0)


def _best_of(
    evidence: Evidence,
    known: np.ndarray,
    earlier: np.ndarray,
    choices: np.ndarray,
    prices: np.ndarray,
) -> tuple[np.ndarray, Season]:
    """The choice that best predicts each cycle from the others, or a plain one nearly as good."""
    B = len(known)
    period, merit = np.zeros(B), np.full(B, -np.inf)
    best = Season(np.zeros(known.shape), *np.zeros((3, B)))
    for choice, price in zip(choices.T, prices.T, strict=True):
        if len(rows := np.flatnonzero(choice)):
            periods = np.c_[earlier, choice][rows]
            season = next_season(evidence.rows(rows), known[rows], periods, Clock())
            own = season.gain - price[rows] * (1 + season.gain / 200)
            better = own > merit[rows]
            for kept, new in zip((period, merit, *best), (choice[rows], own, *season), strict=True):
                kept[rows[better]] = new[better]
    return period, best


def found_periods(evidence: Evidence, indexed: tuple[float, ...]) -> np.ndarray:
    """(B, MOST_FOUND). Each season is taken off before the next is sought."""
    (B, T), counts = evidence.z.shape, (~np.isnan(evidence.z)).sum(1)
    (periods, gains), rows = np.zeros((2, B, MOST_FOUND)), np.flatnonzero(counts >= 12)
    evidence, known = evidence.rows(rows), np.zeros((len(rows), T))
    for k in range(MOST_FOUND):
        if not len(rows):
            break
        earlier = periods[rows, :k]
        choices, prices = spectrum.proposed(_with_peaks_cut(evidence, known, earlier), indexed)
        choices *= _is_new(choices[:, 0], earlier, T)[:, None]
        period, season = _best_of(evidence, known, earlier, choices, prices)
        odd = (k > 0) & ~spectrum.is_usual(period, indexed)
        needed = counts[rows] * np.where(odd, NUMBERS["odd_each"], NUMBERS["useful_each"])
        # It must add to the earlier seasons, and much to one that it would replace.
        needed += (gains[rows, :k] * np.where(_absorbs(period[:, None], earlier), 0.2, 0.01)).sum(1)
        useful = season.gain > NUMBERS["useful"] + needed
        periods[rows, k], gains[rows, k] = period * useful, season.gain
        rows, evidence, known = rows[useful], evidence.rows(useful), (known + season.values)[useful]
    return _tidied(periods)


def chosen_clock(evidence: Evidence, periods: np.ndarray, shift: np.ndarray | None) -> Clock:
    """Habits follow local time, but the sun does not: each series gets the better clock."""
    if shift is None or not periods.any():
        return Clock()
    none, first = np.zeros(evidence.z.shape), periods[:, :1]
    local, plain = (next_season(evidence, none, first, c).gain for c in (Clock(shift), Clock()))
    return Clock(shift * (local > plain)[:, None])
