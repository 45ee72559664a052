"""The model and the labels of the steps that a forecast is for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._inputs import names
from .._inputs.checks import one_of
from .._inputs.labels import Labels
from .._inputs.labels.base import AHEAD
from .._inputs.layout import Layout, by_row
from .._inputs.regularity import find_calendar, may_be_holidays
from .._inputs.times import Times, index_like, times_of
from .base import BaseModel
from .blocks import COEFFICIENT, Regression
from .driving import through_inputs
from .lineup import Lineup, at_rows, at_steps, require_sorted
from .regressors import Regressors, in_order, is_table, read_regressors

_ARGUMENT = {"regressors": "regressors=", "inputs": "future={'inputs': ...}"}
_LABELLED = {"observation", "inputs"}  # the arrays that hold them


class Horizon(NamedTuple):
    model: BaseModel  # of the layout's steps
    labels: Labels
    layout: Layout  # holidays that the regressors skip may be steps


class _Dated(NamedTuple):
    rows: np.ndarray | None  # (1 or B, steps) of the regressors; None if they go by position
    labels: Labels
    layout: Layout = Layout()


def _repeats(index: Times | None) -> bool:
    return index is not None and len(np.unique(index.instants)) < len(index.wall)


def _dated(index: Times | None, before: Labels, after: Labels, steps: int, what: str) -> _Dated:
    """The regressors' rows at the coming times; their own, if the calendar cannot know those."""
    past = None if index is None or not steps else before.times()
    if (
        index is None
        or past is None
        or names.are_row_numbers(index)
        or (pair := names.comparable(index, past)) is None
    ):
        require_sorted(index if steps else None, what)
        return _Dated(None, after)

    lacking = f"{steps} rows after y's last"
    coming = None if after.time.name == AHEAD else times_of(after.time)
    if coming is not None and (wanted := names.comparable(index, coming)) is not None:
        found = names.places(*wanted)
        if (found >= 0).all():
            return _Dated(by_row(found, after), after)
        lacking = f"a row for {coming.shown(found.argmin())}"

    own_keys, past_keys = pair
    later = np.flatnonzero(own_keys > past_keys.max())
    later = later[np.argsort(own_keys[later], kind="stable")][:steps]
    same_kind = (index.wall.dtype.kind == "M") == (past.wall.dtype.kind == "M")
    ends = np.maximum.reduceat(past_keys, np.cumsum(before.counts) - before.counts)
    if len(later) == steps and same_kind and len({*ends}) == 1:
        own = index.rows(later)
        layout = _layout_of_own_times(own, past, before, has_calendar=coming is not None)
        if layout is not None:
            times = own.rows(np.tile(np.arange(steps), len(before.counts)))
            labels = before.at(index_like(before.time, times, times.offset is None))
            return _Dated(later[None], labels, layout)
    raise ValueError(
        f"The forecast's {what} need {lacking}, but theirs run from {index.shown(0)} to "
        f"{index.shown(-1)}. Pass {_ARGUMENT[what]} with the coming dates, or without an index to "
        "match by position."
    )


def _layout_of_own_times(
    own: Times, past: Times, before: Labels, has_calendar: bool
) -> Layout | None:
    """The steps of the regressors' next times, or None if those cannot be the coming ones.

    They can if they skip only holidays, or if no calendar says otherwise.
    """
    steps, season = len(own.wall), before.season
    joined = past.rows(slice(before.counts[0])).then(own)
    placed = None if season is None else find_calendar(joined, lambda: season)
    if placed is None or not placed.calendar.has_holidays:
        return None if has_calendar and season is not None else Layout()
    ahead = placed.steps[-steps:] - placed.steps[-steps - 1] - 1
    adjacent = np.diff(ahead, prepend=-1) == 1
    if not (adjacent | may_be_holidays(joined)[-steps:]).all():
        return None
    return Layout() if adjacent.all() else Layout(ahead[None], ahead[-1] + 1)


def _at(X: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    if rows is None:
        return X
    X = X.reshape(-1, *X.shape[-2:])
    return X[np.arange(len(X))[:, None], rows]


def _coefficients(model: BaseModel) -> list[str]:
    """The names of the regressors' states, which are the last. Without a description, as in a
    model that was written as matrices, they are told by how their names begin."""
    regression = model._description and model._description.find(Regression)
    if not regression:
        return [name for name in model.state_names or () if name.startswith(COEFFICIENT)]
    return list(model.state_names or regression.state_names())[-regression.n_states :]


def _observation(
    model: BaseModel, given: Regressors, rows: np.ndarray | None, past: Lineup, steps: int
) -> np.ndarray:
    """The future observation matrices of a structural model."""
    states = _coefficients(model)
    if not states or not model._system.linear:
        advice = "" if model._system.linear else f" Pass {_ARGUMENT['inputs']}."
        raise ValueError(f"regressors is given, but the model was built without any.{advice}")
    known = model._columns or tuple(name.removeprefix(COEFFICIENT) for name in states)
    X = _at(in_order(given, "regressors", known, past.labels.series_names()), rows)
    if X.shape[-2:] != (steps, len(states)):
        raise ValueError(
            f"regressors has shape {given.values.shape}, but {steps} future step(s) of "
            f"{len(states)} regressor(s) are needed."
        )
    H = np.empty((*X.shape[:-1], 1, model.n_states))
    H[:] = vars(model)["observation"].reshape(-1, model.n_states)[0]
    H[..., 0, -len(states) :] = X
    return H


def _require_future(model: BaseModel, changes: Mapping[str, Any], end: int, needed: int) -> None:
    """Each per-step array must go on past the data's `end`, or be among the `changes`."""
    known = model._system.steps or end
    if known >= needed:
        return
    other_way = ", or as regressors= for a structural model" if model._system.linear else ""
    for name in model._STEP_ARRAYS:
        if name not in changes and model._is_per_step(name):
            raise ValueError(
                f"The model's {name} changes from step to step and has {known} steps, but the "
                f"data and the forecast need {needed}. Pass the future values as "
                f"future={{'{name}': ...}}{other_way}."
            )


def horizon(past: Lineup, rows: int, steps: int, future: Any, regressors: Any) -> Horizon:
    """For the `steps` after y's `rows`. The other two are `forecast`'s arguments."""
    if future is not None and not isinstance(future, Mapping):
        raise TypeError(f"future must map the model's arguments to arrays, but is {future!r}.")
    model, changes, after = past.whole, dict(future or {}), past.labels.future(steps)
    for name in changes:
        one_of("each name in future", name, model._STEP_ARRAYS)
    own_rows, layout, what = None, Layout(), model._LABELLED
    driven = None  # inputs between the coming dates are steps too
    if regressors is not None or is_table(changes.get("inputs")):
        given = read_regressors(changes["inputs"] if regressors is None else regressors, what)
        keys = None if _repeats(given.keys) else given.keys
        found, after, layout = _dated(keys, past.labels, after, steps, what)
        if regressors is not None:
            changes["observation"] = _observation(model, given, found, past, steps)
        else:
            X = in_order(given, what, model._columns, past.labels.series_names())
            driven = through_inputs(
                model._trusting(inputs=X, _index=keys), found, past.labels.times()
            )
            changes["inputs"] = _at(X, found if driven is None else driven[0])
    elif past.rows is not None and not (_repeats(model._index) or {*changes} & _LABELLED):
        own_rows, after, layout = _dated(model._index, past.labels, after, steps, what)
        driven = through_inputs(model, own_rows, past.labels.times())
        own_rows = own_rows if driven is None else driven[0]
    if driven is not None:
        steps, layout = driven[1].size, driven[1]

    end = rows if past.rows is None else int(past.rows.max()) + 1
    if own_rows is None:
        _require_future(model, changes, end, end + steps)
        ahead = model._part(steps=slice(end, end + steps))
    else:
        ahead = at_rows(model, own_rows)
    ahead = ahead._with_fixed_prior().replace(**changes) if changes else ahead
    if ahead._system.steps not in (None, steps) or ahead.n_observed != model.n_observed:
        raise ValueError(
            f"future is for {ahead._system.steps or steps} step(s) of {ahead.n_observed} observed "
            f"value(s), but {steps} of {model.n_observed} are needed."
        )
    return Horizon(ahead if driven else at_steps(ahead, None, layout), after, layout)
