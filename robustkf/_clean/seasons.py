"""The values of each series' seasons, given their periods."""

from typing import NamedTuple

import numpy as np

from .steps import apply, bridged, computed
from .tuning import NUMBERS


class FittedSeason(NamedTuple):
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


def estimated(
    filled: np.ndarray, seen: np.ndarray, period: np.ndarray, clock: Clock
) -> FittedSeason:
    """One season for each series, or none where the period is 0."""
    filled, seen = clock.local(filled, np.nan), clock.local(seen, False)
    if clock.shift is not None:
        apply("bridge", {"y": filled})
    values, (gain, doubt, drift) = np.zeros(filled.shape), np.zeros((3, len(filled)))
    found = {"season": values, "gain": gain, "doubt": doubt, "drift": drift}
    apply("season", found, y=filled, seen=seen, period=period)
    return FittedSeason(clock.back(values), gain, doubt, drift)


def total(seasons: list[FittedSeason]) -> np.ndarray:
    return sum((season.values for season in seasons), np.zeros((1, 1)))


def renewed(
    filled: np.ndarray, seen: np.ndarray, periods: np.ndarray, clock: Clock
) -> list[FittedSeason]:
    """Each season in turn, from what the shorter ones leave."""
    seasons: list[FittedSeason] = []
    for period in periods.T[periods.any(0)]:
        seasons.append(estimated(filled - total(seasons), seen, period, clock))
    return seasons


def waves_of(
    season: FittedSeason, period: np.ndarray, noise: np.ndarray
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
    moves = np.diff(filled, prepend=np.nan)
    lone = jumps & (np.abs(moves) > NUMBERS["jump"] * echoes(moves, jumps, periods, clock))
    return filled - np.cumsum(np.where(lone, moves, 0), 1)


def next_season(
    evidence: Evidence, others: np.ndarray, periods: np.ndarray, clock: Clock
) -> FittedSeason:
    """That of the last of these periods. `others` is the sum of the seasons before it."""
    rest = evidence.z - others
    left_out = evidence.still_accused(periods, clock) | np.isnan(rest)
    filled = without_jumps(bridged(rest, left_out), evidence.jumps, periods, clock)
    return estimated(filled, ~left_out, periods[:, -1], clock)
