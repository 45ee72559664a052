"""Lines a model up with labelled data: its series and sensors by name, and its rows by index."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs import names
from .._inputs.calendars import Season
from .._inputs.checks import real_array
from .._inputs.data import Data, batch_shape, read_data
from .._inputs.labels import Labels
from .._inputs.layout import Layout, by_row, laid_out
from .._inputs.times import Times, look_like_years
from .base import BaseModel, matched, require_size
from .driving import through_inputs
from .regressors import chosen_series


def season_of(model: BaseModel, even_steps: bool) -> Season | None:
    """None where the rows are the steps: a model that moves step by step has their lengths."""
    if even_steps or any(map(model._is_per_step, model._motion())):
        return None
    return lambda: model._system.season


def for_series(model: BaseModel, labels: Labels, ndim: int) -> BaseModel:
    """The models of y's series, in y's order."""
    given, known = labels.series_names() if model.series_names else None, model.series_names
    if model._system.series is None or known is None:
        return model
    if given is None and ndim < 3 and model.n_observed == 1:
        given = labels.sensor_names()  # the name of a single series
    found = chosen_series(known, given, "the model's series_names say that it is")
    if found is None:
        return model
    part = model._part(found if ndim == 3 else int(found[0]))
    return part._trusting(series_names=given if ndim == 3 else None, _index=model._index)


def in_sensor_order(model: BaseModel, values: Any, labels: Labels) -> tuple[Any, Labels]:
    """Columns with quite other names are other sensors of the same kinds, and keep their order."""
    known, given = model.sensor_names, labels.sensor_names()
    if known is None or given is None or len(given) != len(known):
        return values, labels
    found = names.positions(given, known)
    if found is None or ((found < 0) | (found == np.arange(len(found)))).all():
        return values, labels
    if sorted(found) != list(range(len(found))):
        raise ValueError(
            f"y has the columns {names.listed(given)}, but the model's sensor_names are "
            f"{names.listed(known)}. Rename them, or put them in that order."
        )
    return values[..., found], labels.with_sensors(found)


def require_sorted(index: Times | None, what: str) -> None:
    """For regressors that go by position."""
    if index is None or index.wall.dtype.kind == "U":
        return
    if index.wall.dtype.kind not in "mM" and not look_like_years(index.wall):
        return
    if (wrong := index.instants[1:] < index.instants[:-1]).any():
        row = wrong.argmax()
        raise ValueError(
            f"The {what}' times are out of order ({index.shown(row + 1)} follows "
            f"{index.shown(row)}), and they are taken by position here. Sort them by time."
        )


def _numbered_rows(known: Times, given: Times, steps: int, ahead: int, what: str) -> bool:
    """Whether row numbers on one side, which are no names, leave the order to decide."""
    if names.are_row_numbers(known):  # Unless y is a selection from the regressors' own table.
        return (
            len(known.wall) in (steps, steps + ahead) or not np.isin(given.wall, known.wall).all()
        )
    if not names.are_row_numbers(given):
        return False
    if np.array_equal(np.sort(known.wall), given.wall):
        raise ValueError(
            f"The {what}' index is y's row numbers in another order, so either the labels or "
            f"the positions may be meant. Give both the same index, or pass {what}.to_numpy()."
        )
    return True


def model_rows(
    model: BaseModel, labels: Labels, name: str = "y", first: int = 0, ahead: int = 0
) -> np.ndarray | None:
    """(1 or B, T): the model's step for each row, and -1 for padding; None: they go by position.

    By position, the rows would begin at the step `first` and leave `ahead` steps over.
    """
    steps, what = model._system.steps, model._LABELLED
    known = None if steps is None else model._index
    given = None if known is None else names.keys_of(labels.time)
    pair = None if known is None or given is None else names.comparable(known, given)
    if (
        known is None
        or given is None
        or pair is None
        or _numbered_rows(known, given, labels.counts.max(), ahead, what)
    ):
        require_sorted(known, what)
        group = getattr(labels, "group", ())  # A long table may have a step for each row.
        if len(group) != steps or len(labels.counts) == 1:
            return None
        return by_row(np.argsort(group, kind="stable"), labels)
    count = len(pair[1])
    if len(labels.counts) == 1 and np.array_equal(pair[0][first : first + count], pair[1]):
        return first + np.arange(count)[None]
    if (lacking := (found := names.places(*pair)) < 0).any():
        raise ValueError(
            f"The model's {what} have no single row for {lacking.sum():,} of {name}'s, first "
            f"for {given.shown(lacking.argmax())}. They are matched by index: reindex them, or "
            f"pass {what}.to_numpy() to match by position."
        )
    return by_row(found, labels)


def at_rows(model: BaseModel, rows: np.ndarray) -> BaseModel:
    """The model whose steps are these of its own: (1 or B, N)."""
    if rows.shape == (1, model._system.steps) and (np.diff(rows) == 1).all():
        return model
    changes = {}
    for name, axes in model._STEP_ARRAYS.items():
        if model._is_per_step(name):
            array = vars(model)[name]
            table = array if array.ndim == axes + 2 else array[None]
            taken = np.ascontiguousarray(table[np.arange(len(table))[:, None], rows])
            changes[name] = taken if len(taken) > 1 else taken[0]
    return model._trusting(**changes, _index=None)


def at_steps(model: BaseModel, rows: np.ndarray | None, layout: Layout) -> BaseModel:
    """A step that has no row takes the entries of the row before it."""
    if model._system.steps is None:
        return model
    if layout.steps is not None:
        latest = layout.rows()[0]
        rows = latest if rows is None else np.take_along_axis(rows, latest, 1)
    return model if rows is None else at_rows(model, rows)


class Lineup(NamedTuple):
    whole: BaseModel  # of y's series, with all its own steps
    model: BaseModel  # of the steps that the core runs over
    values: Any  # by the caller's rows
    labels: Labels
    layout: Layout
    rows: np.ndarray | None = None  # see `model_rows`


def line_up(
    model: BaseModel, values: Any, labels: Labels, even_steps: bool, ahead: int | None = None
) -> Lineup:
    """For a forecast so many steps `ahead`, the series end together and the model may run on."""
    runs_on = ahead is not None
    if labels.time is None and model._index is None and not runs_on:
        return Lineup(model, model, values, labels, Layout())
    values = values if hasattr(values, "shape") else real_array("y", values)
    B, T, _ = batch_shape(values.shape, model.n_observed)
    batch = len(values.shape) == 3
    whole = for_series(model, labels, 3 if batch else 2)
    if labels.time is not None and not batch and whole._system.series is not None:
        raise ValueError(
            f"y is one labelled series, but the model is for {whole._system.series}. Name y after "
            "one of the model's series_names, or pass y.to_numpy() to run them all on it."
        )
    values, labels = in_sensor_order(whole, values, labels)
    rows = model_rows(whole, labels, ahead=ahead or 0)
    of_rows = whole._part(steps=slice(T)) if rows is None and runs_on else whole
    # With its rows matched, only the number of series can still be wrong.
    steps = T if rows is None else whole._system.steps
    require_size(of_rows, B, steps or 0)
    labels, layout = laid_out(labels, season_of(whole, even_steps), runs_on)
    if not even_steps:
        driven = through_inputs(whole, rows, to_end=runs_on)
        if driven is not None:
            return Lineup(whole, at_rows(whole, driven[0]), values, labels, driven[1], rows)
    return Lineup(whole, at_steps(of_rows, rows, layout), values, labels, layout, rows)


def by_steps(model: BaseModel, values: Any, layout: Layout) -> Data:
    """The data as the model of a `Lineup` takes them."""
    given = read_data(values, model.n_observed)
    if layout.steps is None:
        return matched(model, given)
    return given._replace(values=matched(model, layout.spread(given)).values)


def by_steps_and_rows(model: BaseModel, values: Any, layout: Layout) -> tuple[Data, Data]:
    """Those, and the same at the caller's rows."""
    data = by_steps(model, values, layout)
    if layout.steps is None:
        return data, data
    real = (layout.steps >= 0)[..., None]
    return data, data._replace(values=np.where(real, layout.gather(data.values), np.nan))
