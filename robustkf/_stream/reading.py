"""Checks a stream's next data, and lines them up with its model and with the data before them."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import real_array
from .._inputs.data import Data, read_data
from .._inputs.labels import Labels, unlabel
from .._inputs.layout import Layout
from .._inputs.names import Names, are_row_numbers, as_names
from .._model.base import BaseModel, matched
from .._model.lineup import at_rows, at_steps, in_sensor_order, model_rows, season_of
from .._model.regressors import is_table
from . import inputs, overriding
from .labels import SeenLabels, clocked, order_of


class Expected(NamedTuple):
    """What a stream's next data must fit."""

    model: BaseModel
    series: int | None  # None for one series, or while the first data may still decide
    steps: int  # taken so far
    most_steps: int  # of a per-step model or bound
    adapts: bool
    by_row: bool  # rows are consecutive steps, whatever their dates
    seen: SeenLabels


class NextSteps(NamedTuple):
    """Data that are ready for the core, in the stream's order of series and sensors."""

    data: Data  # by step, with NaN for the dates that were skipped
    model: BaseModel  # of those steps
    overrides: dict[str, Any]  # with arrays in place of `dt`
    end: int  # the stream's count of steps after them
    seen: SeenLabels  # after them
    columns: Names | None  # the names of a nonlinear model's inputs, if they came with any


class Chunk(NamedTuple):
    steps: NextSteps
    rows: Data  # by the caller's rows
    layout: Layout  # the step of each row
    labels: Labels
    order: np.ndarray | None  # which of the caller's series each of the stream's is


def step_overrides(
    expected: Expected, overrides: dict[str, Any]
) -> tuple[dict[str, Any], Names | None]:
    """Those of one step as a model holds them, and the names of the inputs among them."""
    model = expected.model
    overrides = overriding.with_dt(model, overrides, True)
    if "inputs" not in overrides or model._system.linear:
        return overrides, None
    step = inputs.of_one_step(overrides["inputs"], model._columns, expected.seen.series)
    return overrides | {"inputs": step.values}, step.columns


def is_dated_row(expected: Expected, y_t: Any) -> bool:
    """Whether it is a row of a frame whose dates the stream follows."""
    if expected.seen.recent is None or not _has_names(expected, y_t):
        return False
    return hasattr(y_t.name, "year")


def read_step(expected: Expected, y_t: Any, overrides: dict[str, Any]) -> NextSteps:
    """The arguments of `Stream.update`."""
    values, m, seen = real_array("y_t", y_t), expected.model.n_observed, expected.seen
    overrides, columns = step_overrides(expected, overrides)
    if _has_names(expected, y_t):
        values, seen = _step_by_name(expected, values, as_names(y_t.index))
    if m == 1 and values.shape == ((expected.series,) if expected.series else ()):
        values = values[..., None]
    if values.shape[-1:] != (m,) or values.ndim > 2:
        raise ValueError(
            f"y_t has shape {values.shape}, but one step is ({m},), or (series, {m}) for a "
            "batch. For several steps use extend."
        )
    data = _shaped(expected, values[..., None, :], "y_t")
    model = _next_model(expected, 1, overrides, None)
    return NextSteps(_checked(model, data), model, overrides, expected.steps + 1, seen, columns)


def read_chunk(expected: Expected, chunk: Any, overrides: dict[str, Any]) -> Chunk:
    """The arguments of `Stream.extend`."""
    overrides = overriding.with_dt(expected.model, overrides, False)
    values, labels = unlabel(chunk, expected.model.n_observed, "chunk")
    data, seen, order, layout = _shaped(expected, values, "chunk"), expected.seen, None, Layout()
    if labels.time is not None:
        data, labels, seen, order = _chunk_by_name(expected, data, labels)

    rows = _rows_of_model(expected, labels, order)
    model = _next_model(expected, data.values.shape[1], overrides, rows)
    finer = None  # the model and the layout, if its inputs have more rows than the chunk
    if is_table(overrides.get("inputs")):
        model, finer = inputs.from_table(model, labels, order, seen)
    elif rows is not None and "inputs" not in overrides:
        finer = _with_own_inputs(expected, rows, overrides)
    if labels.time is not None:
        seen, layout = _by_date(expected, seen, model, overrides, labels, order)
    _checked(model, data)  # while the numbers in a message are still the caller's
    model, layout = finer or (at_steps(model, None, layout), layout)
    stepped = _checked(model, layout.spread(data))

    if expected.model._system.steps is None:
        end = expected.steps + stepped.values.shape[1]
    elif rows is None or not rows.size:  # A per-step model's steps are the rows, not the gaps.
        end = expected.steps + data.values.shape[1]
    else:
        end = int(rows.max()) + 1
    if seen.recent is not expected.seen.recent:
        seen = seen._replace(steps=end)
    steps = NextSteps(stepped, model, overrides, end, seen, model._columns)
    return Chunk(steps, stepped if layout.steps is None else data, layout, labels, order)


def _has_names(expected: Expected, y_t: Any) -> bool:
    """Whether it is a pandas Series with a value for each sensor, or else for each series."""
    m = expected.model.n_observed
    return hasattr(y_t, "iloc") and y_t.shape == (m if m > 1 else expected.series,)


def _step_by_name(
    expected: Expected, values: np.ndarray, given: Names
) -> tuple[np.ndarray, SeenLabels]:
    """The values in the stream's order. The first names that it sees fix that order."""
    model, seen = expected.model, expected.seen
    if model.n_observed == 1:
        order = order_of(seen.series, given, "y_t")
        seen = seen._replace(series=seen.series or given)
    else:
        if seen.sensors is None:
            values, labels = in_sensor_order(model, values, Labels(sensors=list(given)))
            given = as_names(labels.sensors)
        order = order_of(seen.sensors, given, "y_t")
        seen = seen._replace(sensors=seen.sensors or given)
    return values if order is None else values[order], seen


def _chunk_by_name(
    expected: Expected, data: Data, labels: Labels
) -> tuple[Data, Labels, SeenLabels, np.ndarray | None]:
    """The data in the stream's order, and which of the caller's series each then is."""
    values, seen = data.values, expected.seen
    if seen.sensors is None:
        values, labels = in_sensor_order(expected.model, values, labels)
    sensors = labels.sensor_names() if values.shape[2] > 1 else None
    series = labels.series_names()
    if (order := order_of(seen.sensors, sensors, "chunk")) is not None:
        values, labels = values[..., order], labels.with_sensors(order)
    if (order := order_of(seen.series, series, "chunk")) is not None:
        values = values[order]
    seen = seen._replace(series=seen.series or series, sensors=seen.sensors or sensors)
    return data._replace(values=values), labels, seen, order


def _shaped(expected: Expected, values: Any, name: str) -> Data:
    data = read_data(values, expected.model.n_observed, name)
    B = len(data.values) if data.batch else None
    undecided = expected.series is None and expected.steps == 0
    if B != expected.series and not (undecided and B):
        found, wanted = (
            f"a batch of {b}" if b is not None else "one series" for b in (B, expected.series)
        )
        raise ValueError(
            f"{name} is {found}, but the stream is for {wanted}. A step is (m,) or (B, m), "
            "and a chunk is (T, m) or (B, T, m)."
        )
    return data


def _checked(model: BaseModel, data: Data) -> Data:
    if model._system.series not in (None, len(data.values)):
        raise ValueError(
            f"An override is for {model._system.series} series, but the data for "
            f"{len(data.values)}."
        )
    return matched(model, data)._replace(batch=data.batch, flat=data.flat)


def _rows_of_model(
    expected: Expected, labels: Labels, order: np.ndarray | None
) -> np.ndarray | None:
    """If the model's steps have labels: the row of the model for each row of the chunk."""
    model = expected.model
    if model._index is None or are_row_numbers(model._index):
        return None
    rows = model_rows(model, labels, "chunk", expected.steps)
    return rows if rows is None or order is None or len(rows) == 1 else rows[order]


def _next_model(
    expected: Expected, steps: int, overrides: dict[str, Any], rows: np.ndarray | None
) -> BaseModel:
    """With the overrides: the model of these `rows`, or else of its next steps."""
    model, end = expected.model, expected.steps + steps
    if rows is not None:
        model = at_rows(model, rows)
    elif end > expected.most_steps:
        raise ValueError(
            f"The per-step model or bound has {expected.most_steps} steps, and these data would "
            f"make {end}. Use a constant model and pass each step's matrices."
        )
    elif model._system.steps is not None:
        model = model._part(steps=slice(expected.steps, end))
    return overriding.applied(model, overrides, expected.adapts)


def _with_own_inputs(
    expected: Expected, rows: np.ndarray, overrides: dict[str, Any]
) -> tuple[BaseModel, Layout] | None:
    """`inputs.with_steps_between` for the model's own inputs, from the last row that was used."""
    model = expected.model
    assert model._index is not None
    last = model._index.rows([expected.steps - 1]) if expected.steps else None
    finer = inputs.with_steps_between(model, rows, expected.seen._replace(recent=last))
    if finer is None:
        return None
    return finer[0]._with_fixed_prior().replace(**overrides), finer[1]


def _by_date(
    expected: Expected,
    seen: SeenLabels,
    model: BaseModel,
    overrides: dict[str, Any],
    labels: Labels,
    order: np.ndarray | None,
) -> tuple[SeenLabels, Layout]:
    """The step of each row. Skipped dates are steps, unless the overrides say how time passes."""
    season = season_of(expected.model, expected.by_row) and season_of(model, expected.by_row)
    if overrides.keys() & (model._motion() - {"transition_offset"}):
        season = None
    seen, layout = clocked(seen, labels, expected.steps, season)
    if order is not None and layout.steps is not None and len(layout.steps) > 1:
        layout = layout._replace(steps=layout.steps[order])
    return seen, layout
