"""Finds the signal and the outliers of series that fit in the cache.

A running median takes the first look. Then come the seasons and a round of verdicts, and both once
more for the series whose verdicts have changed.
"""

from typing import NamedTuple

import numpy as np

from . import seasons
from .scales import Scale, fitted_scale
from .screen import Screen, screened
from .seasons import Clock, Evidence, FittedSeason
from .small import Small
from .steps import apply, bridged, step_sizes
from .tuning import NUMBERS
from .verdicts import Case, Round, judged_once


class Batch(NamedTuple):
    """Series with values, in units of a typical change."""

    y: np.ndarray
    believed: np.ndarray
    stray: np.ndarray
    resolution: np.ndarray  # a column


class Looked(NamedTuple):
    """A batch after the first look."""

    batch: Batch
    screen: Screen
    scale: Scale
    evidence: Evidence


class JudgedSeries(NamedTuple):
    signal: np.ndarray
    spread: np.ndarray  # the signal's standard deviation
    score: np.ndarray
    outlier: np.ndarray
    change: np.ndarray
    traits: dict[str, np.ndarray]  # as in `blank_traits`


def blank_traits(series: int, periods: int) -> dict[str, np.ndarray]:
    """Those of series without values. Variances are on the working scale.

    Besides Small's numbers: whether the scale is "bent" and the clock "local"; the data's units in
    one of the working scale, lately; and for each season its period, its variance and that of its
    drift, the waves that it needs and the variance that they leave.
    """
    traits = {name: np.zeros(series) for name in (*Small._fields, "slope_of_scale")}
    traits |= {name: np.zeros(series, bool) for name in ("bent", "local")}
    by_season = ("periods", "swing", "drift", "waves", "beyond_waves")
    return traits | {name: np.zeros((series, periods)) for name in by_season}


def first_look(batch: Batch) -> Looked:
    screen = screened(batch.y, batch.believed, batch.resolution)
    scale = fitted_scale(batch.y, screen, batch.resolution)
    accused = np.abs(screen.residual) > NUMBERS["glaring"] * screen.deviation
    accused = (accused | batch.stray) & ~batch.believed
    evidence = Evidence(scale.forward(batch.y), screen.residual, accused, screen.jumps)
    return Looked(batch, screen, scale, evidence)


def _first_seasons(case: Case, left_out: np.ndarray, jumps: np.ndarray) -> list[FittedSeason]:
    """Straight lines fill the gaps at first, and then lines with the seasons on top."""
    found: list[FittedSeason] = []
    for _ in range(1 + left_out.any() if case.periods.any() else 0):
        known = seasons.total(found)
        filled = bridged(case.z - known, left_out) + known
        filled = seasons.without_jumps(filled, jumps, case.periods, case.clock)
        found = seasons.renewed(filled, ~left_out, case.periods, case.clock)
    return found


def _unsettled(case: Case, found: Round, left_out: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The series whose fit or seasons rested on other verdicts than those that came of them."""
    gaps = np.isnan(case.z)
    reversed_ = (found.outlier | gaps) != left_out
    clear = reversed_ & (found.score > 1.5 * NUMBERS["glaring"])
    seasonal = case.periods.any(1) & (found.change.any(1) | (gaps.mean(1) > 0.03))
    many = reversed_.mean(1) > NUMBERS["settled"]
    return many | (clear | (found.change != jumps)).any(1) | seasonal


def _rounds(
    case: Case, accused: np.ndarray, jumps: np.ndarray, threshold: float
) -> tuple[Round, list[FittedSeason]]:
    left_out = accused | np.isnan(case.z)
    found_seasons = _first_seasons(case, left_out, jumps)
    x = case.z - seasons.total(found_seasons)
    if found_seasons and jumps.any():  # Those of a season are gone now.
        rest = bridged(x, left_out)
        leaps = np.abs(np.diff(rest, prepend=0)) > NUMBERS["glaring"] * step_sizes(rest)[1]
        jumps = jumps & (leaps | ~case.periods.any(1, keepdims=True))
    found = judged_once(case, x, left_out, jumps, None, threshold)
    if not (rows := _unsettled(case, found, left_out, jumps)).any():
        return found, found_seasons

    case, rest, x = case.rows(rows), found.rest[rows], x[rows]
    left_out, jumps = found.outlier[rows] | np.isnan(x), found.change[rows]
    if case.periods.any():
        filled = np.where(left_out, rest + seasons.total(found_seasons)[rows], case.z)
        filled -= np.cumsum(jumps * np.diff(rest, prepend=0), 1)
        new_seasons = seasons.renewed(filled, ~left_out, case.periods, case.clock)
        x = case.z - seasons.total(new_seasons)
        for season, new_season in zip(found_seasons, new_seasons, strict=False):
            for old, new in zip(season, new_season, strict=True):
                old[rows] = new
    again = judged_once(case, x, left_out, jumps, found.point[rows], threshold)
    for old, new in zip(found, again, strict=True):
        old[rows] = new
    return found, found_seasons


def judged(looked: Looked, periods: np.ndarray, clock: Clock, threshold: float) -> JudgedSeries:
    """`periods` has a row for each series, with zeros last."""
    (y, believed, stray, resolution), screen, scale, evidence = looked
    accused = evidence.still_accused(periods, clock)
    accused &= ~(accused | np.isnan(y)).all(1, keepdims=True)
    glaring = accused & (stray | (np.abs(screen.residual) > threshold * screen.deviation))
    case = Case(
        *(y, evidence.z, scale, periods, clock, resolution, step_sizes(evidence.z)[0]),
        *(believed, stray & accused, glaring, screen.deviation),
    )
    found, found_seasons = _rounds(case, accused, screen.jumps, threshold)

    model, signal = Small(*found.model.T), scale.back(found.rest + seasons.total(found_seasons))
    slope, variance = scale.slope(signal) * found.rough, found.variance.clip(0)
    deviation = slope * np.sqrt(variance + model.noise[:, None])
    spread = slope * np.sqrt(variance + sum(season.doubt[:, None] for season in found_seasons))
    kept, short = np.where(found.outlier, np.nan, y), case.short[:, 0]
    apply("straighten", {"signal": signal}, y=kept, deviation=deviation, spread=spread)
    signal[short] = bridged(y[short], found.outlier[short])

    traits = blank_traits(*periods.shape) | model._asdict()
    traits |= {"periods": periods, "bent": scale.bent}
    traits["slope_of_scale"] = scale.slope(signal[:, -max(y.shape[1] // 8, 1) :]).mean(1)
    if clock.shift is not None:
        traits["local"] = clock.shift.any(1)
    for k, season in enumerate(found_seasons):
        traits["drift"][:, k], traits["swing"][:, k] = season.drift, season.values.var(1)
        waves = seasons.waves_of(season, periods[:, k], model.step_variance())
        traits["waves"][:, k], traits["beyond_waves"][:, k] = waves
    return JudgedSeries(signal, spread, found.score, found.outlier, found.change, traits)
