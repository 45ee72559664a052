"""A series whose times are uneven, under a model that takes each step's length."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._clean import Cleaned
from .._clean.model import starting_model
from .._clean.notes import Traits
from .._clean.screen import FEWEST
from .._clean.work import CleanOptions, long_gaps
from .._filter import filter, smooth
from .._fit import fit
from .._inputs.checks import DataWarning
from .._model.model import Model
from .._model.start import diffuse_states, finite_part
from .._model.stretching import stretched
from .._results import Estimate

_MOST_FITTED = 5_000  # rows
_BLOCK, _OVERLAP = 30_000, 2_000  # rows at a time, since each has its own matrices
LATEST = slice(-_BLOCK, None)  # the rows that a forecast goes by
# Errors this much smaller than on the nearest steps show that the exact times matter.
_ERROR_RATIO = 0.7


class Uneven(NamedTuple):
    """One group's rows."""

    places: np.ndarray  # their times, in steps
    steps: np.ndarray  # the nearest whole ones

    @property
    def nearest(self) -> np.ndarray:
        """Of the rows that share a step, the one that stands for it."""
        order = np.lexsort((np.abs(self.places - self.steps), self.steps))
        return order[np.diff(self.steps[order], prepend=-1) > 0]

    def model(self, model: Model, y: np.ndarray, rows: Any = slice(None), ahead: int = 0) -> Model:
        """The per-step model of these rows of y, and of so many whole steps after them."""
        places, known = self.places[rows], y[rows][~np.isnan(y[rows])]
        diffuse = diffuse_states(model.initial_cov, model.n_states)
        if diffuse.any() and model._system.season and len(known):
            # Over short steps, waves are too like the level for an exact diffuse start.
            wide = (10 * np.abs(known - np.median(known)).max() + 1e-3 * np.abs(known).max()) ** 2
            mean = np.zeros(model.n_states)
            if model.observation[0, 0] == 1:  # The first state is a level.
                mean[0] = np.median(known)
            cov = finite_part(model.initial_cov, model.n_states) + np.diag(diffuse * (wide or 1.0))
            model = model.replace(
                initial_mean=np.where(diffuse, mean, model.initial_mean), initial_cov=cov
            )
        own = stretched(model, np.r_[1, np.diff(places), np.ones(ahead)])
        if own is None:
            raise ValueError(
                "the times are uneven, but this model moves only in whole steps. Leave out "
                "--model, or pass --time none to take the rows as even steps."
            )
        return own


def refitted(model: Model, uneven: Uneven, y: np.ndarray, method: Any = None) -> Model:
    """A model that was fitted on the nearest steps, with its noises scaled to the exact times."""
    rows = slice(-_MOST_FITTED, None)
    start = uneven.model(model, y, rows)
    tiny = 1e-6 * max(model.transition_cov.max(), 1e-300)
    start = start.replace(
        observation_cov=np.maximum(start.observation_cov, tiny * np.eye(model.n_observed))
    )
    free = ["observation_cov"]
    if start.transition_cov.any():
        free.append("transition_cov")
    found = fit(start, y[rows], method, free=free)
    if found.status in ("too few values", "overflow"):
        return model
    factor = found.model.transition_cov.max() / (start.transition_cov.max() or 1)
    return model.replace(
        transition_cov=factor * model.transition_cov, observation_cov=found.model.observation_cov
    )


def _on_steps(uneven: Uneven, y: np.ndarray) -> np.ndarray:
    """The latest values, on their nearest steps."""
    rows, table = uneven.nearest, np.full((uneven.steps[-1] + 1, 1), np.nan)
    table[uneven.steps[rows]] = y[rows]
    return table[uneven.steps[rows[-_MOST_FITTED:][0]] :]


def _fitted(traits: Traits, uneven: Uneven, y: np.ndarray) -> tuple[Model, Model]:
    """The model of one series (T, 1) on the nearest steps, and at the exact times."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # `clean` has said what is doubtful.
        near = fit(starting_model(traits, any_length=True), _on_steps(uneven, y)).model
        return near, refitted(near, uneven, y)


def _traits(found: Cleaned) -> Traits:
    assert found._findings is not None
    return found._findings.traits


def found_model(found: Cleaned, uneven: Uneven, y: np.ndarray) -> Model:
    """With the parts that `clean` has `found` on the nearest steps."""
    return _fitted(_traits(found), uneven, y)[1]


def _exact_times_matter(near: Model, exact: Model, uneven: Uneven, y: np.ndarray) -> bool:
    rows = uneven.nearest[-_MOST_FITTED:]
    runs = ((uneven.model(exact, y, rows), y[rows]), (near, _on_steps(uneven, y)))
    errors = [np.abs(filter(model, values, keep="innovation").innovation) for model, values in runs]
    at_times, on_steps = (sizes[np.isfinite(sizes)] for sizes in errors)
    return len(on_steps) < FEWEST or bool(np.median(at_times) < _ERROR_RATIO * np.median(on_steps))


def estimated(
    call: Any, model: Model, uneven: Uneven, y: np.ndarray, *more: Any, **options: Any
) -> Estimate:
    """`filter` or `smooth` on one series (T, m), as a batch of one."""
    parts = []
    for first in range(0, len(y), _BLOCK):
        rows = slice(max(first - _OVERLAP, 0), first + _BLOCK + _OVERLAP)
        result = call(uneven.model(model, y, rows), y[None, rows], *more, **options)
        own = slice(first - rows.start, first - rows.start + _BLOCK)
        parts.append({name: getattr(result, name)[:, own] for name in options["keep"]})
    fields: Any = {name: np.concatenate([part[name] for part in parts], 1) for name in parts[0]}
    return Estimate(**fields, state_names=model.state_names, _observations=y[None])


def cleaned(found: Cleaned, uneven: Uneven, y: np.ndarray, options: CleanOptions) -> Cleaned:
    """One series (T, 1), with its codes already made gaps, as a batch of one.

    What was `found` on the nearest steps stands, unless the exact times explain the values much
    better. Rows that had no step to themselves are judged at their exact times in either case.
    """
    steps, (low, high), given = uneven.steps, options.bounds, y[:, 0]
    outside = (given < low) | (given > high)
    y = np.where(outside[:, None], np.nan, y)
    signal, outlier = found.signal[0, steps, 0], np.zeros(len(y), bool)
    times_matter = False
    if np.count_nonzero(~np.isnan(y)) >= FEWEST:
        traits = _traits(found)  # Seasons are left to the nearest steps.
        near, model = _fitted(traits | {"periods": 0 * traits["periods"]}, uneven, y)
        times_matter = _exact_times_matter(near, model, uneven, y)
        exact: Any = estimated(smooth, model, uneven, y, keep=("signal", "signal_var", "outlier"))
        signal = exact.signal[0, :, 0]
        variance = exact.signal_var[0, :, 0] + model.observation_cov[0, 0]
        outlier = exact.outlier[0] & (
            np.abs(given - signal) > options.threshold * np.sqrt(variance)
        )
    if not times_matter:
        around = np.pad(found.cleaned[0, :, 0], 1, "edge")[steps[:, None] + np.arange(3)]
        outlier &= (given < around.min(1)) | (given > around.max(1))
        own = uneven.nearest
        outlier[own], signal[own] = found.outlier[0, steps[own]], found.signal[0, steps[own], 0]
    kept = y[~outlier & ~np.isnan(y[:, 0]), 0]
    signal = signal.clip(max(low, 0) if len(kept) and kept.min() >= 0 else low, high)
    outlier, filled = outlier | outside, np.isnan(given) & ~np.isnan(signal)
    if options.max_gap is not None:
        filled &= ~long_gaps(filled[None], options.max_gap)[0]
    repaired = np.where(outlier | filled, signal, given)
    return Cleaned(
        cleaned=repaired[None, :, None],
        signal=signal[None, :, None],
        outlier=outlier[None],
        model=None,
        _observations=given[None, :, None],
        filled=filled[None],
    )
