"""Finds each series' periods: the spectrum proposes them, and the cycles must bear them out."""

import numpy as np

from . import spectrum
from .seasons import Clock, Evidence, FittedSeason, next_season
from .steps import bridged, step_sizes
from .tuning import NUMBERS

MOST_FOUND = 3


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
) -> tuple[np.ndarray, FittedSeason]:
    """The choice that best predicts each cycle from the others, or a plain one nearly as good."""
    B = len(known)
    period, merit = np.zeros(B), np.full(B, -np.inf)
    best = FittedSeason(np.zeros(known.shape), *np.zeros((3, B)))
    for choice, price in zip(choices.T, prices.T, strict=True):
        if len(rows := np.flatnonzero(choice)):
            periods = np.c_[earlier, choice][rows]
            season = next_season(evidence.rows(rows), known[rows], periods, Clock())
            own = season.gain - price[rows] * (1 + season.gain / 200)
            better = own > merit[rows]
            for kept, new in zip((period, merit, *best), (choice[rows], own, *season), strict=True):
                kept[rows[better]] = new[better]
    return period, best


def _searched(evidence: Evidence, indexed: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The periods, and their gain in all. Each season is taken off before the next is sought."""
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
        useful &= season.values.std(1) > 1e-4 * step_sizes(evidence.z)[0][:, 0]  # not rounding
        periods[rows, k], gains[rows, k] = period * useful, season.gain * useful
        rows, evidence, known = rows[useful], evidence.rows(useful), (known + season.values)[useful]
    return _tidied(periods), gains.sum(1)


def _with_recurring_peaks(
    evidence: Evidence, periods: np.ndarray, indexed: tuple[float, ...]
) -> np.ndarray:
    """A lone peak in two or three cycles leaves no mark on the spectrum, but is no coincidence."""
    steps = evidence.z.shape[1]
    for period in (round(p) for p in indexed if 2 * round(p) <= steps < 5 * p):
        accused, own = evidence.still_accused(periods, Clock()), np.full(len(periods), period + 0.0)
        recurring = (accused & ~evidence.still_accused(own[:, None], Clock())).sum(1)
        by_chance = accused.sum(1) ** 2 / steps * (1.5 if period > 24 else 0.5)
        new = (recurring > np.maximum(1, 6 * by_chance)) & _is_new(own, periods, steps)
        periods[:, -1] = np.where(new & (periods[:, -1] == 0), own, periods[:, -1])
        periods = _tidied(periods)
    return periods


def found_periods(evidence: Evidence, indexed: tuple[float, ...], local: Clock) -> np.ndarray:
    """(B, MOST_FOUND), by the rows or by local time, whichever shows them better."""
    periods, gain = _searched(evidence, indexed)
    if local.shift is not None:
        laid = Evidence(*(local.local(a, False if a.dtype == bool else np.nan) for a in evidence))
        local_periods, local_gain = _searched(laid, indexed)
        periods = np.where((local_gain > gain)[:, None], local_periods, periods)
    return _with_recurring_peaks(evidence, periods, indexed)


def chosen_clock(evidence: Evidence, periods: np.ndarray, local: Clock) -> Clock:
    """Habits follow local time, but the sun does not: each series gets the better clock."""
    if local.shift is None or not periods.any():
        return Clock()
    none, first = np.zeros(evidence.z.shape), periods[:, :1]
    gain, plain = (next_season(evidence, none, first, c).gain for c in (local, Clock()))
    return Clock(local.shift * (gain > plain)[:, None])
