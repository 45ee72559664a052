"""The robust half of a fit: find the values to leave out, and where the state starts afresh."""

from typing import NamedTuple

import numpy as np

from .. import _bounds, _engine, _hindsight
from .._data import Data
from .._methods import RIC, RLS, Method, Mixture
from .._plan import Clipping, Plan, quantiles
from .._system import as_table
from .._threads import run_blocks
from .likelihood import Likelihood
from .search import Progress, maximise
from .start import Start, changes, medians

TAIL = 1e-3  # methods other than Mixture leave out innovations with a smaller tail probability
_ROUNDS = 8
_SHRUNK = 3  # rounds before this one judge with the variances that the median innovation implies


class Screened(NamedTuple):
    rejected: np.ndarray  # (B, T, m)
    cuts: np.ndarray  # (B, T, n)


def resolutions(y: np.ndarray) -> np.ndarray:
    """(B, m): the step that each sensor seems to be rounded to, or next to nothing."""
    with np.errstate(all="ignore"):
        size = np.nan_to_num(medians(np.abs(y)))
        gaps = np.diff(np.sort(y, 1), axis=1)
        gaps = np.where(gaps > 1e-14 * size[:, None], gaps, np.nan)
        step = np.where(gaps > 0, gaps, np.inf).min(1, initial=np.inf)
        multiples = gaps / step[:, None]
        # One odd value among equal ones is no grid: that takes a third value, or many changes.
        fits = (np.abs(multiples - np.rint(multiples)) < 1e-3).sum(1)
        on_grid = (fits > 1) & (fits >= 0.75 * (gaps > 0).sum(1))
        moves = changes(y)
        common = (np.abs(moves / step[:, None] - 1) < 1e-3).sum(1)
        usual = common >= np.maximum(0.1 * (moves >= 0).sum(1), 3)
        whole = ~(np.abs(y - np.rint(y)) > 0).any(1) & (size < 1e15)
    return np.maximum(np.where(on_grid | usual, step, whole), 1e-12 * size)


def with_floor(plan: Plan, resolution: np.ndarray) -> Plan:
    """Enough noise that one step of the rounding is never an outlier."""
    R, m = plan.arrays["observation_cov"], plan.system.m
    R = np.array(np.broadcast_to(R, (len(resolution), *R.shape[1:])))
    R[..., :: m + 1] = np.maximum(R[..., :: m + 1], resolution[:, None].clip(0, 1e150) ** 2 / 6)
    return plan.changed({"observation_cov": R})


def consistency(method: Method, sensors: int) -> float:
    """The share of a normal variance that is left when the tail is cut off.

    Mixture moves its threshold out on clean data, where the factor would matter, and needs none.
    """
    from scipy.special import chdtr, chdtri

    if isinstance(method, Mixture):
        return 1.0
    return float(chdtr(sensors + 2, chdtri(sensors, TAIL)) / (1 - TAIL))


def _stand_in(likelihood: Likelihood, method: Method) -> tuple[Method, Clipping | None]:
    """Calibrating each series in each round would cost more than the fit: use rLS's step rule."""
    if not isinstance(method, RLS | RIC):
        return method, None
    rank = min(likelihood.system.n, likelihood.system.m)
    arrays = {"loss": as_table(method.loss / 4), "scale": as_table(1)}
    return RLS(), Clipping({**arrays, "polynomial": _bounds.polynomial(rank)}, False)


def _screen(likelihood: Likelihood, plan: Plan, y: np.ndarray) -> Screened:
    found = Screened(np.zeros(y.shape, bool), np.zeros((*y.shape[:2], plan.system.n), bool))
    limits = quantiles(TAIL, plan.system.m)[0, 0] ** 2

    def work(rows: slice) -> None:
        if plan.rule == "Mixture":
            verdicts = _hindsight.verdicts(plan.rows(rows), y[rows])
            found.rejected[rows] = verdicts.trust < 0.5
            found.cuts[rows] = verdicts.plan.arrays.get("cuts", False)
        else:
            data = Data(y[rows], True, False)
            z = _engine.run(plan.rows(rows), data, ("distance", "freedom"), threads=1)
            found.rejected[rows] = z["distance"] > limits[z["freedom"].astype(int)]

    run_blocks(work, y.shape, plan.system.n, likelihood.threads)
    return found


def _shrinkage(likelihood: Likelihood, raw: np.ndarray, problems: np.ndarray) -> np.ndarray:
    """The median innovation over its expected size: outliers still in the fit make it small."""
    series = likelihood.series(problems)
    plan = likelihood.plan(likelihood.parameters.arrays(raw, series), series)
    found = likelihood.run(plan, series, ("distance", "freedom"))
    k = np.where(found["freedom"] > 0, found["freedom"], np.nan)[..., 0]
    ratio = found["distance"][..., 0] / (k * (1 - 2 / (9 * k)) ** 3)
    ratio = medians(ratio.reshape(len(raw), -1))
    # On short series the median is too noisy to trust far.
    slack = 1 + 3 / np.sqrt(np.isfinite(k).reshape(len(raw), -1).sum(1).clip(1))
    return np.nan_to_num(ratio * slack, nan=1).clip(0.01, 1)


def _revived(raw: np.ndarray, start: Start, deviations: np.ndarray) -> np.ndarray:
    """A variance that an earlier round took to 0 must be able to come back."""
    largest = np.abs(raw / start.unit)[:, deviations].max(1, keepdims=True, initial=1e-3)
    return np.where(deviations, np.maximum(np.abs(raw), 0.01 * largest * start.unit), raw)


def leave_out_outliers(
    likelihood: Likelihood, method: Method, start: Start, counts: np.ndarray, active: np.ndarray
) -> None:
    """Alternate verdicts and rough fits until they agree.

    The likelihood is left with the rejected values missing, and with the cuts.
    """
    y, parameters = likelihood.y, likelihood.parameters
    raw, resolution, stand_in = start.raw.copy(), resolutions(y), _stand_in(likelihood, method)
    likelihood.y = np.array(y, float)
    cuts = np.zeros((*y.shape[:2], likelihood.system.n), bool)
    for done in range(_ROUNDS):
        if not len(active):
            break
        series, judged = likelihood.series(active), raw[active]
        if 0 < done < _SHRUNK:
            judged = parameters.rescaled(judged, _shrinkage(likelihood, judged, active)[:, None])
        plan = likelihood.plan(parameters.arrays(judged, series), series, *stand_in)
        found = _screen(likelihood, with_floor(plan, resolution[series]), y[series])
        kept = np.where(found.rejected, np.nan, y[series])
        changed = (np.isnan(kept) != np.isnan(likelihood.y[series])).any((1, 2))
        changed = likelihood.total(changed | (found.cuts != cuts[series]).any((1, 2))) > 0
        likelihood.y[series], cuts[series] = kept, found.cuts
        likelihood.cuts = cuts if cuts.any() else None
        rough = Progress(
            _revived(raw, start, parameters.deviations), active[changed | (done == 0)], 40
        )
        refitted = rough.active
        maximise(likelihood, start, None, counts, rough, 1e-3)
        raw[refitted] = rough.raw[refitted]
        # Verdicts from shrunk variances are not final; those from the fit itself must repeat.
        dirty = likelihood.total(found.rejected.any((1, 2)) | found.cuts.any((1, 2))) > 0
        active = active[changed | (done == 0) | (dirty & (done < _SHRUNK))]
