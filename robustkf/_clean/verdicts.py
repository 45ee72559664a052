"""One round of judging: fit the small model, and measure the values that it finds surprising.

The default method proposes the outliers. Each is then measured against what the other values imply,
by a deviation that allows for rough stretches and for peaks that recur.
"""

from typing import Any, NamedTuple

import numpy as np

from . import small
from .scales import Scale
from .screen import FEWEST
from .seasons import Clock, echoes
from .steps import apply, bridged, pardoned, roughness, step_sizes
from .tuning import NUMBERS


class Case(NamedTuple):
    """What stays the same from round to round. Each part has a row for each series."""

    y: np.ndarray
    z: np.ndarray  # on the working scale
    scale: Scale
    periods: np.ndarray
    clock: Clock
    resolution: np.ndarray
    step: np.ndarray  # the deviation of a change, on the working scale
    believed: np.ndarray  # values that the series' nature vouches for
    stray: np.ndarray  # values that break a counter's order
    glaring: np.ndarray  # values that are wild at first sight, which no model may excuse
    coarse: np.ndarray  # the deviation of that first look

    def rows(self, series: np.ndarray) -> "Case":
        parts: Any = (
            part.rows(series) if isinstance(part, tuple) else part[series] for part in self
        )
        return Case(*parts)

    @property
    def short(self) -> np.ndarray:
        return (~np.isnan(self.z)).sum(1, keepdims=True) < FEWEST


class Round(NamedTuple):
    """On the working scale."""

    rest: np.ndarray  # the signal without the seasons
    variance: np.ndarray  # its variance
    rough: np.ndarray  # the factor on deviations
    score: np.ndarray
    outlier: np.ndarray
    change: np.ndarray  # where the level started afresh, and clearly moved
    model: np.ndarray  # a row of Small's numbers
    point: np.ndarray  # where the search ended


def _scores(
    case: Case, error: np.ndarray, deviation: np.ndarray, accused: np.ndarray
) -> np.ndarray:
    """The errors are on the working scale, but rounding and the first look are not."""
    if case.periods.any():
        deviation = np.maximum(deviation, echoes(error, accused, case.periods, case.clock))
    plain, short = np.abs(case.y - case.scale.back(case.z - error)), case.short
    score = np.where(short, 0, np.abs(error) / deviation)
    np.maximum(score, plain / case.coarse, out=score, where=case.glaring | short)
    return np.minimum(score, plain / (case.resolution / 2 + 1e-7))


def _peak_doubt(case: Case, x: np.ndarray) -> np.ndarray | float:
    """Few cycles cannot show how much a sharp peak varies."""
    if not case.periods.any():
        return 0
    season = np.pad(bridged(case.z - x, np.isnan(x)), ((0, 0), (1, 1)), "reflect")
    sharp = np.minimum(
        *(np.abs(season[:, 1:-1] - side) for side in (season[:, :-2], season[:, 2:]))
    )
    others = np.maximum((~np.isnan(x)).sum(1) / case.periods.max(1) - 1, 1)
    return NUMBERS["peak"] * sharp / others[:, None]


def _left_out_errors(
    x: np.ndarray, signal: np.ndarray, variance: np.ndarray, noise: np.ndarray, unused: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value less what the others imply, and the deviation of that.

    A value that the smoother used moved the signal by the share variance / noise of its error.
    """
    left = np.where(unused, 1, np.maximum(1 - variance / noise, 1e-12))
    return (x - signal) / left, np.sqrt(variance / left + noise)


def _stand_out(z: np.ndarray, unused: np.ndarray, threshold: float) -> np.ndarray:
    """What only hindsight shows. A bad value makes the next look bad too, and the others hardly."""
    found = (z > threshold) & ~unused
    series, steps = np.nonzero(found)
    around = steps[:, None] + np.array([-3, -2, -1, 1, 2, 3], int)
    inside = (around >= 0) & (around < z.shape[1])
    near: Any = series[:, None], around * inside
    rival = z[near] * [2.5, 2.5, 1, 1, 2.5, 2.5] > z[series, steps, None]
    found[series, steps] = ~(rival & inside & ~unused[near]).any(1)
    return found


def judged_once(
    case: Case,
    x: np.ndarray,
    left_out: np.ndarray,
    jumps: np.ndarray,
    start: np.ndarray | None,
    threshold: float,
) -> Round:
    """`x` is `case.z` without its seasons. The fit takes the earlier verdicts and point."""
    model, point = small.fitted(np.where(left_out, np.nan, x), jumps, start)
    plan = small.planned(model, x[np.arange(len(x)), left_out.argmin(1)], case.step[:, 0])
    accused, cuts = small.verdicts(plan, np.where(case.glaring, np.nan, x))
    free = ~case.believed & ~case.short
    accused = (accused & free) | case.glaring
    accused &= ~(accused | np.isnan(x)).all(1, keepdims=True)
    rest, variance = small.smoothed(plan, np.where(accused, np.nan, x), cuts)

    error, deviation = _left_out_errors(x, rest, variance, model.noise[:, None], accused)
    np.maximum(deviation, NUMBERS["precise"] * case.step + 1e-9, out=deviation)
    rough = np.maximum(roughness(error / deviation), NUMBERS["calm"])
    late = _stand_out(np.abs(error) / (deviation * np.maximum(rough, 1)), accused, threshold)
    accused_now = accused | (late & free)
    score = _scores(case, error, np.maximum(deviation * rough, _peak_doubt(case, x)), accused_now)
    outlier, plain = accused_now & (score > threshold), case.scale.back(x)
    outlier = (outlier & ~pardoned(plain, error, outlier, step_sizes(plain)[0])) | case.stray
    np.minimum(score, threshold, out=score, where=~outlier)
    np.maximum(score, np.nextafter(threshold, np.inf), out=score, where=outlier)
    del error, deviation, plain

    if (rows := (outlier != accused).any(1)).any():
        kept, own_cuts = np.where(outlier, np.nan, x)[rows], None if cuts is None else cuts[rows]
        rest[rows], variance[rows] = small.smoothed(plan.rows(rows), kept, own_cuts)
    cut = np.zeros(x.shape, bool) if cuts is None else cuts[..., 0]
    step = np.sqrt(model.step_variance())[:, None]
    moves = np.diff(rest, prepend=rest[:, :1]) / (step * np.maximum(rough, 1))
    change = cut & (np.abs(moves) > NUMBERS["jump"])
    reach = np.where(model.slope > 0, NUMBERS["patience"] - 1.0, x.shape[1])
    untamed = rest.copy()
    apply("tame", {"signal": rest}, seen=~(outlier | np.isnan(x)), cuts=cut, reach=reach)
    variance += np.square((rest - untamed) / rough)  # The model may have been right.
    return Round(rest, variance, rough, score, outlier, change, np.transpose(model), point)
