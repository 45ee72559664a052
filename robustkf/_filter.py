"""`filter`, `smooth` and `loglik`."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from ._engine import dask
from ._engine.fields import FIELDS
from ._engine.outputs import as_mapping, compute
from ._engine.plan import Arrays, Plan, Rule, make_plan
from ._engine.relinearize import smooth_along_path
from ._engine.run import run
from ._engine.state import FilterState, filter_from
from ._inputs.annotations import Flags, Floats, Labelled, Number, Plain
from ._inputs.checks import whole_number
from ._inputs.data import Data, read_data
from ._inputs.labels import is_lazy, unlabel
from ._methods import AdaptiveNoise, Method, adapter_for, method_for, plan_for, rule_for
from ._model.base import BaseModel, matched, require_model, require_size
from ._model.lineup import by_steps_and_rows, line_up
from ._results import Estimate, chosen_fields, make_estimate


def _run(
    method: Method, plan: Plan, data: Data, fields: list[str], lag: int | None, **options: Any
) -> Arrays:
    """Filter if `lag` is 0; otherwise smooth with that lag, or with all the data for None."""
    if lag == 0:
        return run(plan, data, fields, **options)
    if lag is not None and lag >= data.values.shape[1] - 1:
        lag = None
    if lag is not None or not plan.system.iterates:
        return method._smooth(plan, data, fields, lag, **options)

    def once(part: Plan, y: np.ndarray, names: Collection[str]) -> Arrays:
        return method._smooth(part, Data(y, True, False), names, None, threads=1)

    return smooth_along_path(once, plan, data, fields, **options)


@dataclass(frozen=True)
class _Block:
    """The task for one block of a Dask array."""

    model: BaseModel
    method: Method
    rule: Rule
    adapter: Rule | None
    lag: int | None
    names: tuple[str, ...]
    threads: int
    carries: bool = False  # the next block in time goes on from this one's state

    def __call__(self, values: np.ndarray, state: FilterState | None) -> dict[str, Any]:
        system = self.model._system
        data = matched(self.model, read_data(values, system.m))
        # Arrays that came over a network may start at any byte, so they are copied.
        rule = replace(self.rule, arrays={k: np.array(a) for k, a in self.rule.arrays.items()})
        if state is not None:
            state = state.take(slice(None))
        plan, carried = make_plan(system, rule, self.adapter), None

        def fill(fields: list[str], _room: Arrays) -> Arrays:
            nonlocal carried
            if self.carries:
                carried, found = filter_from(state, plan, data, fields, threads=self.threads)
                return found
            last = plan if state is None else state.resume(plan)
            return _run(self.method, last, data, fields, self.lag, threads=self.threads)

        found = compute(fill, FIELDS, system.sizes, self.names, {}, data)
        self.model._check_signal(found.get("signal"), data.values)
        return found | {"carried": carried}


def _lazy_fields(whole: _Block, y: Any) -> dict[str, Any]:
    def task_for(series: slice, steps: slice) -> _Block:
        model, rule = whole.model._part(series, steps), whole.rule.rows(series)
        carries = whole.lag == 0 and 0 < steps.stop < y.shape[1]
        return replace(whole, model=model, rule=rule, carries=carries)

    return dask.by_blocks(task_for, y, FIELDS, whole.model._system.sizes, whole.names)


def _estimate(
    model: BaseModel,
    y: Any,
    method: Any,
    lag: int | None,
    keep: Any,
    out: Any,
    adapt: Any,
    threads: int | None,
    progress: bool,
    even_steps: bool,
) -> Estimate:
    sensors = require_model(model)._system.m
    method, out = method_for(method, model, adapt), as_mapping(out, "mean")
    names = chosen_fields(keep, out, adapt)
    even_steps = even_steps or method._most_steps() is not None
    _, model, values, labels, layout, _ = line_up(model, *unlabel(y, sensors), even_steps)
    if is_lazy(values):
        lazy = dask.as_batch(values, sensors, out, whole_series=lag != 0)
        lazy = layout.spread(Data(lazy, True, False)).values
        lazy = dask.as_batch(lazy, sensors, out, whole_series=lag != 0)
        require_size(model, *lazy.shape[:2])
        if model._system.series not in (None, len(lazy)):
            raise ValueError(f"y has 1 series, but the model has {model._system.series}.")
        rules = rule_for(model, method, lazy.shape[1]), adapter_for(adapt, method)
        found = _lazy_fields(_Block(model, method, *rules, lag, names, threads or 1), lazy)
        found = layout.gathered(found, FIELDS)
        found = found if values.ndim == 3 else {name: found[name][0] for name in names}
        return make_estimate(found, model, labels, None)
    data, by_row = by_steps_and_rows(model, values, layout)
    label = ("smoothing" if lag != 0 else "filtering") if progress else None

    def fill(fields: list[str], room: Arrays) -> Arrays:
        plan = plan_for(model, method, data.values.shape[1], adapt)
        room = room if layout.steps is None else {}
        found = _run(method, plan, data, fields, lag, out=room, threads=threads, progress=label)
        return layout.gathered(found, FIELDS)

    found = compute(fill, FIELDS, model._system.sizes, names, out, by_row)
    return make_estimate(found, model, labels, by_row.values)


class _FilterOptions(TypedDict, total=False):
    """The keywords that `filter` and `smooth` share, for their overloads."""

    keep: Any
    out: Any
    adapt: AdaptiveNoise | None
    threads: int | None
    progress: bool
    even_steps: bool


@overload
def filter(
    model: BaseModel, y: Labelled, method: Method | None = None, **options: Unpack[_FilterOptions]
) -> Estimate[Any, Any]: ...
@overload
def filter(
    model: BaseModel, y: Plain, method: Method | None = None, **options: Unpack[_FilterOptions]
) -> Estimate[Floats, Flags]: ...
def filter(
    model: BaseModel,
    y: Any,
    method: Method | None = None,
    *,
    keep: Any = None,
    out: Any = None,
    adapt: AdaptiveNoise | None = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Estimate:
    """Estimate each state from the observations up to and including its step.

    Parameters
    ----------
    model : Model or NonlinearModel
        The model, with n states and m observed values a step.
    y : array_like of shape (T, m) or (B, T, m)
        The observations: T steps of one series, or of each of B series. If m is 1, one series may
        also have the shape (T,). A 2-D array is never a batch, so pass one of shape (B, T) as
        ``y[..., None]``. NaN or a mask marks a missing value, also for a single sensor. pandas,
        polars, xarray and Dask input gives results of the same kind.
    method : method object, optional
        How each new value is treated, such as ``Kalman()`` or ``RLS()``. The default is
        ``Mixture()``.
    keep : str or iterable of str, optional
        The fields of `Estimate` to store. The others are None, which saves time and memory. The
        default is ``mean``, ``cov``, ``signal``, ``signal_var``, ``weight``, ``outlier``,
        ``change`` and ``loglik``, and with ``adapt`` also ``observation_var``. Keeping both
        ``signal`` and ``cov`` keeps ``signal_var`` too.
    out : mapping from str to ndarray, optional
        Arrays to write fields into, such as memory maps. Each must have its field's shape and
        dtype, and that field is then kept. A bare array is taken for ``mean``.
    adapt : AdaptiveNoise, optional
        Learn the observation variance while filtering. This needs a linear model with m = 1.
    threads : int, optional
        The most threads to use. The default is one for each core.
    progress : bool, default False
        Whether to show a progress bar on standard error during long work.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that
        a regular index skips count as missing values.

    Returns
    -------
    Estimate
        The filtered means and covariances, and the method's verdict on each value.

    Raises
    ------
    ValueError
        If ``y`` holds an infinite value, or its shape or labels do not fit the model.
    NumericalError
        If the numbers overflow, or a function of a nonlinear model has no value.
    MemoryError
        If the result would be larger than the machine's memory.

    See Also
    --------
    smooth : Use the later observations too.
    forecast : Predict the observations that follow.
    Stream : Filter values as they arrive.

    Examples
    --------
    The default method ignores a wild value, which throws the classical filter off.

    >>> import numpy as np
    >>> import robustkf as rk
    >>> model = rk.structural(level=0.1, noise=1.0)
    >>> y = np.array([10.2, 9.9, 10.1, 9.8, 10.0, 55.0, 10.1, 9.9])
    >>> result = rk.filter(model, y)
    >>> np.flatnonzero(result.outlier).tolist()
    [5]
    >>> print(result.mean[4:, 0].round(1))
    [10. 10. 10. 10.]
    >>> print(rk.filter(model, y, rk.Kalman()).mean[4:, 0].round(1))
    [10.  22.8 19.3 16.7]

    A batch has three axes, and its results have a leading axis for the series.

    >>> batch = np.stack([y, y + 1, y + 2])[..., None]
    >>> rk.filter(model, batch, keep=("mean", "outlier"))
    Estimate(mean=<3 x 8 x 1>, outlier=<3 x 8>)
    """
    return _estimate(model, y, method, 0, keep, out, adapt, threads, progress, even_steps)


@overload
def smooth(
    model: BaseModel,
    y: Labelled,
    method: Method | None = None,
    *,
    lag: int | None = None,
    **options: Unpack[_FilterOptions],
) -> Estimate[Any, Any]: ...
@overload
def smooth(
    model: BaseModel,
    y: Plain,
    method: Method | None = None,
    *,
    lag: int | None = None,
    **options: Unpack[_FilterOptions],
) -> Estimate[Floats, Flags]: ...
def smooth(
    model: BaseModel,
    y: Any,
    method: Method | None = None,
    *,
    lag: int | None = None,
    keep: Any = None,
    out: Any = None,
    adapt: AdaptiveNoise | None = None,
    threads: int | None = None,
    progress: bool = False,
    even_steps: bool = False,
) -> Estimate:
    """Estimate each state from all the observations, the later ones included.

    The fields ``mean``, ``cov``, ``signal`` and ``signal_var`` are smoothed. `Mixture` also revises
    ``weight``, ``outlier`` and ``change`` with hindsight, so that a shift is placed where it began.
    The other robust methods revise ``weight`` and ``outlier`` only for a wild value among the very
    first, which a filter cannot test. The remaining fields are those of the filter.

    Parameters
    ----------
    model : Model or NonlinearModel
        The model, with n states and m observed values a step.
    y : array_like of shape (T, m) or (B, T, m)
        The observations, in any of the forms that `filter` takes.
    method : method object, optional
        How each new value is treated, such as ``Kalman()`` or ``RLS()``. The default is
        ``Mixture()``.
    lag : int, optional
        Estimate each state from the observations up to this many steps later. A lag of 0 gives the
        filter. By default all the observations are used.
    keep : str or iterable of str, optional
        The fields of `Estimate` to store, with the same default as in `filter`.
    out : mapping from str to ndarray, optional
        Arrays to write fields into, as in `filter`.
    adapt : AdaptiveNoise, optional
        Learn the observation variance on the forward pass, as in `filter`.
    threads : int, optional
        The most threads to use. The default is one for each core.
    progress : bool, default False
        Whether to show a progress bar on standard error during long work.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that
        a regular index skips count as missing values.

    Returns
    -------
    Estimate
        The smoothed means and covariances, and the method's verdict on each value.

    Raises
    ------
    ValueError, NumericalError, MemoryError
        In the same cases as `filter`.

    See Also
    --------
    filter : Use only the observations up to each step.
    clean : Repair a series without giving a model.

    Examples
    --------
    The level jumps at step 30. The filter believes that only on the fifth new value, and the
    smoother moves the jump back to its place.

    >>> import numpy as np
    >>> import robustkf as rk
    >>> model = rk.structural(level=0.01)
    >>> y = [0.0] * 30 + [20.0] * 10
    >>> np.flatnonzero(rk.filter(model, y).change).tolist()
    [34]
    >>> smoothed = rk.smooth(model, y)
    >>> np.flatnonzero(smoothed.change).tolist()
    [30]
    >>> smoothed.component("level")[28:32].round().astype(int).tolist()
    [0, 0, 20, 20]
    """
    lag = None if lag is None else whole_number("lag", lag, 0)
    return _estimate(model, y, method, lag, keep, out, adapt, threads, progress, even_steps)


def loglik(
    model: BaseModel,
    y: Any,
    method: Method | None = None,
    *,
    threads: int | None = None,
    even_steps: bool = False,
) -> Number:
    """Compute the log-likelihood of the observations under a model.

    `Mixture`, the default method, gives its own heavy-tailed density. Every other method gives the
    normal density of its own innovations, so pass ``Kalman()`` for the classical Gaussian
    log-likelihood. Under a diffuse prior, the first terms have an infinite variance and are left
    out.

    Parameters
    ----------
    model : Model or NonlinearModel
        The model, with n states and m observed values a step.
    y : array_like of shape (T, m) or (B, T, m)
        The observations, in any of the forms that `filter` takes.
    method : method object, optional
        How each new value is treated, such as ``Kalman()`` or ``RLS()``. The default is
        ``Mixture()``.
    threads : int, optional
        The most threads to use. The default is one for each core.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that
        a regular index skips count as missing values.

    Returns
    -------
    float or ndarray of shape (B,)
        The log-likelihood of the series, or of each series in a batch.

    See Also
    --------
    fit : Find the model's most likely parameters.

    Examples
    --------
    >>> import robustkf as rk
    >>> years, flow = rk.nile()
    >>> model = rk.structural(level=1469.0, noise=15099.0)
    >>> round(rk.loglik(model, flow, rk.Kalman()), 1)
    -632.5
    """
    return filter(model, y, method, keep=("loglik",), threads=threads, even_steps=even_steps).loglik
