"""Filtering as values arrive.

A batch keeps its `FilterState` here. That of one series lives in the core, where `update` steps it
without Python (_kernels/api/stream.pxi), and is fetched for whatever else is asked.
"""

import copyreg
import os
import sys
from typing import TYPE_CHECKING, Any, Generic, overload

import numpy as np

from .._engine import builds
from .._engine.fields import FIELDS
from .._engine.outputs import compute
from .._engine.plan import Arrays, Plan, make_plan
from .._engine.state import FilterState, filter_from
from .._inputs.annotations import Flag, Flags, Floats, Labelled, Plain
from .._inputs.checks import whole_number
from .._inputs.names import Names
from .._methods import AdaptiveNoise, Method, adapter_for, method_for, rule_for
from .._model.base import BaseModel, ModelT, require_model
from .._model.lineup import require_sorted
from .._model.system import COVARIANCE_INPUTS
from .._results import Estimate, chosen_fields, make_estimate
from . import checkpoint, overriding, reading
from .labels import SeenLabels

if TYPE_CHECKING:
    from .._core import StreamBase
else:
    StreamBase = builds.core.StreamBase

_LONG_STEP = 0.05  # seconds, from which a step is taken where Ctrl-C can stop it


class Stream(StreamBase, Generic[ModelT]):
    """A filter that takes its data a step or a chunk at a time, in constant memory.

    `update` takes one step and `extend` takes many. The results equal those of `filter`, to
    rounding, however the data are cut. A call that raises an error leaves the stream as it was. A
    stream can be pickled or written to a checkpoint, and is for one thread at a time.

    Parameters
    ----------
    model : Model or NonlinearModel
        The model, with n states and m observed values a step.
    method : method object, optional
        How each new value is treated, such as ``Kalman()`` or ``RLS()``. The default is
        ``Mixture()``.
    series : int, optional
        The number B of series, for a batch. By default it is that of a per-series model, or else
        the first data decide.
    adapt : AdaptiveNoise, optional
        Learn the observation variance while filtering, as in `filter`.
    even_steps : bool, default False
        Whether to take the rows as consecutive steps whatever their dates. By default, dates that a
        regular index skips count as missing values, between chunks too.

    See Also
    --------
    filter : Filter a whole series in one call.

    Examples
    --------
    >>> import robustkf as rk
    >>> stream = rk.Stream(rk.kinematic(dims=1, order=1, process=0.01, noise=0.1))
    >>> stream.extend([0.0, 1.0, 2.0, 3.0, 30.0, 5.0]).outlier.tolist()
    [False, False, False, False, True, False]
    >>> print(stream.update(6.0).round(1))  # position and velocity
    [6. 1.]

    The next value comes after a longer wait, so this step has matrices of its own.

    >>> late = rk.kinematic(dims=1, order=1, dt=3.0, process=0.01)
    >>> F, Q = late.transition, late.transition_cov
    >>> mean = stream.update(9.0, transition=F, transition_cov=Q)
    >>> stream.steps, stream.outlier
    (8, False)
    """

    def __init__(
        self,
        model: ModelT,
        method: Method | None = None,
        *,
        series: int | None = None,
        adapt: AdaptiveNoise | None = None,
        even_steps: bool = False,
    ) -> None:
        system = require_model(model)._system
        method = method_for(method, model, adapt)
        series = system.series if series is None else whole_number("series", series, 1)
        if system.series not in (None, series) or 0 in (series, system.steps):
            raise ValueError(f"series is {series}, but the model is {model!r}. Make them agree.")
        require_sorted(model._index, model._LABELLED)
        contents = checkpoint.Contents(
            model=model,
            method=method,
            adapt=adapt,
            rule=rule_for(model, method, system.steps),
            series=series,
            state=None,
            outlier=np.zeros(series or 1, bool),
            seen=SeenLabels(bool(even_steps), model.series_names if system.series else None),
        )
        self._restore(contents)

    def _restore(self, saved: checkpoint.Contents) -> None:
        self._model, self._method, self._adapt = saved.model, saved.method, saved.adapt
        self._series, self._seen = saved.series, saved.seen
        system, state = saved.model._system, saved.state
        self._plan = make_plan(system, saved.rule, adapter_for(saved.adapt, saved.method))
        self._centring = self._plan.centring
        self._most_steps = min(
            system.steps or sys.maxsize, saved.method._most_steps() or sys.maxsize
        )
        self._correlated = self._plan.settings["correlated"]  # or some override's sensors were
        self._read_overrides_with(None)
        if state is None and saved.series is not None:
            state = FilterState.start(self._plan, saved.series)
        self._keep(state, saved.outlier)

    def _keep(self, state: FilterState | None, outlier: np.ndarray) -> None:
        """Make this the stream's state. For one series, None stands for the prior."""
        if self._series is None:
            self._open_core(state)
        else:
            assert state is not None
            self._close()
            self._batch_state, self._batch_outlier = state, np.array(outlier)
        self._steps = 0 if state is None else state.steps[0]
        self._flagged = outlier[0]

    def _open_core(self, state: FilterState | None) -> None:
        plan, build = self._plan, builds.one_lane()
        inputs = plan.inputs(build, np.zeros((1, 1, plan.system.m)))
        inputs |= {"shares_cov": plan.shares_cov, "correlated": self._correlated}
        if state is not None:
            inputs |= state.parts()
        outputs = {"outlier": np.zeros((1, 1, 1), bool)}
        brief = plan.seconds(False) + plan.start_seconds(1) < _LONG_STEP
        self._open(build["engine.stepping"], inputs, outputs, self._most_steps, brief)

    def _state(self) -> FilterState:
        if self._series is not None:
            return self._batch_state
        parts = {name: np.empty((1, 1, size)) for name, size in self._plan.state_parts.items()}
        self._export(parts)
        return FilterState.from_parts(parts, self._steps, self._centring)

    def _contents(self) -> checkpoint.Contents:
        return checkpoint.Contents(
            model=self._model,
            method=self._method,
            adapt=self._adapt,
            rule=self._plan.rule,
            series=self._series,
            state=self._state(),
            outlier=np.atleast_1d(self.outlier),
            seen=self._seen,
        )

    @property
    def model(self) -> ModelT:
        """The model that the stream filters with."""
        return self._model  # type: ignore[return-value]

    @property
    def method(self) -> Method:
        """The method that the stream filters with."""
        return self._method

    @property
    def steps(self) -> int:
        """The number of steps taken so far."""
        return self._steps

    @property
    def mean(self) -> Floats:
        """The latest filtered mean, of shape (n,) or (B, n). Before any step it is the prior's."""
        return self._read_mean() if self._series is None else self._batch_state.mean()

    @property
    def cov(self) -> Floats:
        """The covariance of `mean`, of shape (n, n) or (B, n, n)."""
        if self._series is not None:
            return self._batch_state.cov()
        cov = self._read_cov()
        return cov if self._centring is None else self._centring.cov_turned_back(cov[None])[0]

    @property
    def outlier(self) -> Flag:
        """Whether the latest value was flagged: a bool, or for a batch an array of shape (B,)."""
        return self._flagged if self._series is None else self._batch_outlier.copy()  # type: ignore[return-value]

    def _expected(self) -> reading.Expected:
        return reading.Expected(
            model=self._model,
            series=self._series,
            steps=self._steps,
            most_steps=self._most_steps,
            adapts=self._adapt is not None,
            by_row=self._seen.even_steps or self._method._most_steps() is not None,
            seen=self._seen,
        )

    def _plan_for(self, steps: reading.NextSteps, state: FilterState | None) -> Plan:
        """The stream's own, unless those steps have a model of their own."""
        model, method, plan = steps.model, self._method, self._plan
        if model is self._model:
            return plan
        rule, count = plan.rule, steps.data.values.shape[1]
        if count and steps.overrides.keys() & COVARIANCE_INPUTS:
            alike = overriding.keeps_structure(self._model._system, model._system)
            rule = method._overridden_rule(rule, model, alike, state, count)
            rule = method._completed(rule, self._model).centred(plan.centring)
        return make_plan(model._system, rule, plan.adapter)

    def _advance(self, steps: reading.NextSteps, fields: list[str], threads: int | None) -> Arrays:
        """Take these steps, and return these fields. Nothing changes unless that succeeds."""
        B, T, _ = steps.data.values.shape
        # The first steps start from their own model's prior, whose form depends on its overrides.
        state = self._state() if self._steps else None
        plan = self._plan_for(steps, state)
        state, found = filter_from(state, plan, steps.data, {*fields, "outlier"}, threads=threads)
        if steps.data.batch and self._series is None:
            unflagged = np.zeros(B, bool)
            self._restore(self._contents()._replace(series=B, state=None, outlier=unflagged))
        if T:
            if steps.end != self._steps + T:
                state = state.at_step(steps.end)
            self._keep(state, found["outlier"][:, -1, 0])
        self._learn_columns(steps.columns)
        self._seen = steps.seen
        return found

    def _update(self, y_t: Any, overrides: dict[str, Any]) -> np.ndarray:
        """`update`, for whatever the core does not take by itself."""
        expected = self._expected()
        if reading.is_dated_row(expected, y_t):
            overrides, columns = reading.step_overrides(expected, overrides)
            self.extend(y_t.to_frame().T, keep=(), **overrides)
            self._learn_columns(columns)
            return self.mean
        step = reading.read_step(expected, y_t, overrides)
        if overrides:
            self._expect_overrides(step.model)
        self._advance(step, [], None)
        return self.mean

    def _expect_overrides(self, model: BaseModel) -> None:
        """From the next step on, let the core read overrides like this one's by itself."""
        if self._series is not None or not self._method._overrides_in_core:
            return
        if not model._system.linear or self._centring is not None:
            return
        self._correlated |= model._system.correlated
        self._open_core(self._state())
        adapts = self._adapt is not None
        self._read_overrides_with(overriding.reader(self._model, self._correlated, adapts))

    def _learn_columns(self, columns: Names | None) -> None:
        """Later inputs are matched to the names of the first that had any."""
        if columns is not None and self._model._columns is None and not self._model._system.linear:
            self._model = self._model._trusting(_columns=columns, _system=self._model._system)

    @overload
    def extend(
        self, chunk: Labelled, *, keep: Any = None, threads: int | None = None, **overrides: Any
    ) -> Estimate[Any, Any]: ...
    @overload
    def extend(
        self, chunk: Plain, *, keep: Any = None, threads: int | None = None, **overrides: Any
    ) -> Estimate[Floats, Flags]: ...
    def extend(
        self, chunk: Any, *, keep: Any = None, threads: int | None = None, **overrides: Any
    ) -> Estimate:
        """Take many steps, and return their estimates.

        Parameters
        ----------
        chunk : array_like of shape (T, m) or (B, T, m)
            The next observations, in any of the forms that `filter` takes. Labelled data must begin
            after the last time that the stream has seen, and their series and sensors are matched
            by name.
        keep : str or iterable of str, optional
            The fields of `Estimate` to store, with the same default as in `filter`.
        threads : int, optional
            The most threads to use. The default is one for each core.
        **overrides : array_like
            Values that replace those of the model for this chunk only, and may be given step by
            step. A `Model` takes ``transition``, ``observation``, their covariances and their
            offsets. One from `kinematic` also takes ``dt``, the time since the previous value: a
            number, or of shape (T,) or (B, T). A `NonlinearModel` takes ``inputs`` and the two
            covariances.

        Returns
        -------
        Estimate
            The filtered states at these steps. Its ``loglik`` is that of this chunk, given the
            earlier data.

        Raises
        ------
        ValueError
            If the chunk does not fit the stream, or a per-step model has run out of steps.
        NumericalError
            If the numbers overflow, or a function of a nonlinear model has no value.
        """
        names = chosen_fields(keep, (), self._adapt)
        steps, rows, layout, labels, order = reading.read_chunk(self._expected(), chunk, overrides)

        def fill(fields: list[str], _room: Arrays) -> Arrays:
            return layout.gathered(self._advance(steps, fields, threads), FIELDS)

        result, y = compute(fill, FIELDS, steps.model._system.sizes, names, {}, rows), rows.values
        if order is not None:
            back = np.argsort(order)
            result, y = {name: array[back] for name, array in result.items()}, y[back]
        return make_estimate(result, steps.model, labels, y)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which `load` can carry on.

        The file is a NumPy ``.npz`` archive without pickles, which later releases can read too. An
        existing file is replaced whole or not at all.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write.
        """
        checkpoint.save(path, self._contents())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Stream":
        """Resume a stream from a checkpoint that `save` wrote.

        Parameters
        ----------
        path : str or os.PathLike
            The file to read.

        Returns
        -------
        Stream
            The stream as it was, with its model and method.

        Raises
        ------
        ValueError
            If the file is damaged, is not a checkpoint, or has a newer format than this release
            knows.
        """
        stream = cls.__new__(cls)
        stream._restore(checkpoint.load(path))
        return stream

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (type(self),), checkpoint.packed(self._contents())  # type: ignore[attr-defined]

    def __setstate__(self, packed: Arrays) -> None:
        self._restore(checkpoint.unpacked(packed))

    def __repr__(self) -> str:
        series = "" if self._series is None else f", series={self._series}"
        return f"Stream({self._model!r}, {self._method!r}{series}, steps={self._steps})"
