"""Labelled inputs that move the state: each of their rows is a step, even where y has none."""

import numpy as np

from .._inputs.layout import Layout
from .._inputs.times import Times
from .base import BaseModel


def through_inputs(
    model: BaseModel, rows: np.ndarray | None, after: Times | None = None, to_end: bool = False
) -> tuple[np.ndarray, Layout] | None:
    """The inputs' row for each step, and where y's `rows` of them lie; None if those are the steps.

    The steps begin at y's first row, or else with the first that follows the time `after`.
    """
    index = model._index
    if "inputs" not in model._motion() or index is None or rows is None or not rows.size:
        return None
    inputs = vars(model)["inputs"]
    order = np.arange(len(index.wall))
    if index.wall.dtype.kind != "U":
        order = np.argsort(index.instants, kind="stable")

    # Which rows are steps of each series. The inputs of a long table are on all series' times,
    # and NaN at those that one lacks.
    own = ~np.isnan(inputs).all(-1).reshape(-1, len(order))[:, order]
    count, real = max(len(own), len(rows)), rows >= 0
    own = np.array(np.broadcast_to(own, (count, len(order))))
    places = np.broadcast_to(
        np.argsort(order)[np.where(real, rows, rows[:, :1])], (count, rows.shape[1])
    )
    np.put_along_axis(own, places, True, 1)

    # The number of each of y's rows among those steps, and of the step to begin with.
    ranks = np.take_along_axis(own.cumsum(1) - 1, places, 1)
    first = ranks[:, :1]
    if after is not None and after.wall.dtype.kind == index.wall.dtype.kind:
        past = index.instants[order] <= after.instants[-1]
        first = np.minimum((own & past).sum(1, keepdims=True), first)
    strides = np.diff(ranks, prepend=first - 1)[np.broadcast_to(real, ranks.shape)]
    if (strides < 1).any() or (strides == 1).all():
        return None

    # Series with fewer steps repeat their first or last inputs, as padding.
    last = ranks.max(1, keepdims=True)
    size = int((last - first).max()) + 1
    start = last + 1 - size if to_end else first
    taken = np.take_along_axis(
        np.argsort(~own, 1, kind="stable"), (start + np.arange(size)).clip(first, last), 1
    )
    by_step, steps = order[taken], np.where(real, ranks - start, -1)
    if (by_step == by_step[0]).all() and (steps == steps[0]).all():
        by_step, steps = by_step[:1], steps[:1]
    return by_step, Layout(steps, size)
