"""What `clean` found, as a `Model` in the data's own units."""

from typing import Any

import numpy as np

from .._model.builders import structural
from .._model.model import Model
from .notes import Traits
from .screen import FEWEST
from .small import Small

_LONGEST_DUMMIES = 24  # A step costs the square of the states, so a longer season is made of waves.


def _season_arguments(periods: np.ndarray, waves: np.ndarray) -> dict[str, Any]:
    """For `structural`, with variances by which a phase changes by about 1 in a cycle.

    `periods` is one row of the traits, and `waves` the rows of all the series that have it.
    """
    periods, waves = periods[periods > 0], waves.max(0)[periods > 0]
    if not len(periods):
        return {}
    if len(periods) == 1 and periods[0] <= _LONGEST_DUMMIES and periods[0] % 1 == 0:
        return {"seasonal": 0.5, "period": periods[0]}
    waves = np.minimum(waves, periods // 2).astype(int)
    return {"seasonal": 1 / (periods * waves), "period": periods, "harmonics": waves}


def _kinds(traits: Traits) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """The series that have the same periods, and their seasons."""
    periods, kind = np.unique(traits["periods"], axis=0, return_inverse=True)
    groups = [np.flatnonzero(kind.ravel() == i) for i in range(len(periods))]
    pairs = zip(periods, groups, strict=True)
    return [(rows, _season_arguments(own, traits["waves"][rows])) for own, rows in pairs]


def _season_drift(traits: Traits, small: Small) -> np.ndarray:
    """On a log-like scale a season grows with the level, which a linear model takes for drift."""
    periods, slope = traits["periods"], small.stationary()[0]
    growth = np.minimum(periods * (small.level[:, None] + periods * slope[:, None]), 0.1)
    drift = traits["drift"] + traits["bent"][:, None] * traits["swing"] * growth
    return drift + 0.01 * small.noise[:, None]


def as_model(traits: Traits, batch: bool) -> Model:
    """The states are level, slope, seasons and ar. Those that a series lacks stay at 0."""
    small, B = Small(*(traits[name] for name in Small._fields)), len(traits["count"])
    blocks = [(rows, structural(None, **given)) for rows, given in _kinds(traits) if given]
    size = max((block.n_states for _, block in blocks), default=0)
    seasonal, ties = (
        ["season", *(f"season_lag{i}" for i in range(1, size))][:size],
        [tuple(range(size))],
    )
    if len(blocks) == 1:
        seasonal, ties = list(blocks[0][1].state_names or ()), list(blocks[0][1].tied)
    names = ["level", "slope", *seasonal, *["ar"] * bool(small.ar_variance.any())]

    # The variances are on the working scale until the end. The prior spans the data's range.
    units = (traits["unit"] * traits["slope_of_scale"]).clip(1e-100, 1e100)
    with np.errstate(over="ignore"):
        wide = np.nan_to_num((traits["highest"] - traits["lowest"]) / units).clip(1e-6, 1e20) ** 2
    if (empty := traits["slope_of_scale"] == 0).any():  # Nothing is known of these.
        units[empty], wide[empty] = 1, 1e20
        small = small._replace(level=small.level + empty, noise=small.noise + empty)
    (F, Q, P), H = np.zeros((3, B, len(names), len(names))), np.zeros((B, len(names)))
    slope, reverting = small.stationary()
    F[:, 0, :2], H[:, 0], Q[:, 0, 0], P[:, 0, 0] = 1, 1, small.level, wide
    F[:, 1, 1], Q[:, 1, 1], P[:, 1, 1] = (
        small.damping * (small.slope > 0),
        small.slope,
        wide * (slope > 0),
    )
    if "ar" in names:
        F[:, -1, -1], H[:, -1] = small.ar * (small.ar_variance > 0), 1
        Q[:, -1, -1], P[:, -1, -1] = small.ar_variance, reverting
    R = np.maximum(small.noise, 1e-8 / traits["slope_of_scale"].clip(1e-20) ** 2)
    drift = _season_drift(traits, small)
    for rows, block in blocks:
        span = slice(2, 2 + block.n_states)
        F[rows, span, span], H[rows, span] = block.transition, block.observation[0]
        P[rows, span, span] = wide[rows, None, None] * np.eye(block.n_states)
        for k, group in enumerate(block.tied):
            own = block.transition_cov * np.isin(np.arange(block.n_states), group)
            Q[rows, span, span] += drift[rows, k, None, None] * own
        if block.n_states < traits["periods"][rows[0]].max() - 1:
            R[rows] += traits["beyond_waves"][rows].sum(1)
    Q, R, P = (units[:, None, None] ** 2 * M for M in (Q, R[:, None, None], P))

    def by_series(M: np.ndarray, may_share: bool = False) -> np.ndarray:
        return M[0] if not batch or (may_share and B and (M == M[:1]).all()) else M[:, None]

    mean = np.nan_to_num(traits["first"])[:, None] * (np.arange(len(names)) == 0)
    return Model(
        *(by_series(F, True), by_series(H[:, None], True), by_series(Q), by_series(R)),
        initial_mean=mean if batch else mean[0],
        initial_cov=P if batch else P[0],
        initial_time=1,
        state_names=names,
        tied=[[2 + state for state in group] for group in ties if group],
    )


def starting_model(traits: Traits, any_length: bool = False) -> Model:
    """For `fit`: one structure with a diffuse prior, made of the parts that most series have.

    With `any_length` it can take steps of any length: its seasons are a few slow waves.
    """
    _, seasons = max(_kinds(traits), key=lambda kind: len(kind[0]))
    if any_length and seasons:
        periods = np.atleast_1d(seasons["period"])
        waves = np.minimum(np.ceil(periods / 2) - 1, np.minimum(seasons.get("harmonics", 4), 4))
        some = (waves > 0) & (periods <= max(periods[0], 400))
        seasons = {"seasonal": 0.01, "period": periods[some], "harmonics": waves[some].astype(int)}
        seasons = seasons if some.any() else {}
    parts: dict[str, Any] = {"slope": 1.0 if traits["span"].max() >= FEWEST else None}
    sloped, reverting = (traits[name] > 0 for name in ("slope", "ar_variance"))
    if reverting.mean() >= 0.5 and not (any_length and np.median(traits["ar"][reverting]) < 0.01):
        parts["ar"] = float(np.median(traits["ar"][reverting]))
    if sloped.mean() >= 0.5:
        parts["damping"] = float(np.median(traits["damping"][sloped]))
    return structural(1.0, **parts, **seasons)
