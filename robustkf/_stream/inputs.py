"""The inputs that a stream of a nonlinear model is given with its values."""

from typing import Any

import numpy as np

from .._inputs.checks import real_array
from .._inputs.labels import Labels
from .._inputs.layout import Layout
from .._inputs.names import Names, as_names
from .._model.base import BaseModel
from .._model.driving import through_inputs
from .._model.lineup import at_rows, model_rows
from .._model.regressors import Regressors, in_order
from .labels import SeenLabels, order_of


def of_one_step(inputs: Any, columns: Names | None, series: Names | None) -> Regressors:
    """As a model holds them, in the order of the stream's columns and series."""
    values, given = np.atleast_1d(real_array("inputs", inputs)), None
    if hasattr(inputs, "iloc"):  # a row, or a table with a row for each series
        given = as_names(inputs.index if values.ndim == 1 else inputs.columns)
        values = in_order(Regressors(values, None, given), "inputs", columns, None)
        order = order_of(series, as_names(inputs.index), "inputs") if values.ndim == 2 else None
        values = values if order is None else values[order]
    return Regressors(values[:, None] if values.ndim == 2 else values, None, given)


def check_count(changed: BaseModel, model: BaseModel) -> None:
    given, own = (vars(each)["inputs"].shape[-1] for each in (changed, model))
    if given != own:
        raise ValueError(
            f"inputs has {given} value(s) a step, but the stream's model has {own}. Pass ({own},) "
            f"for one step, or (steps, {own}) for a chunk."
        )


def from_table(
    model: BaseModel, labels: Labels, order: np.ndarray | None, seen: SeenLabels
) -> tuple[BaseModel, tuple[BaseModel, Layout] | None]:
    """For a model whose inputs are a table: that of the chunk's rows, and `with_steps_between`."""
    if (rows := model_rows(model, labels, "chunk")) is None:
        return model, None
    rows = rows if order is None or len(rows) == 1 else rows[order]
    return at_rows(model, rows), with_steps_between(model, rows, seen)


def with_steps_between(
    model: BaseModel, rows: np.ndarray, seen: SeenLabels
) -> tuple[BaseModel, Layout] | None:
    """If the inputs have more rows than the chunk: the model of them all, and the chunk's place."""
    driven = None if seen.even_steps else through_inputs(model, rows, seen.recent)
    return None if driven is None else (at_rows(model, driven[0]), driven[1])
