"""Filtering as values arrive."""

import copyreg
import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, overload

import numpy as np

from .._engine import builds
from .._engine.fields import FIELDS
from .._engine.outputs import compute
from .._engine.plan import BELIEF, KALMAN, SCALE, Arrays, make_plan
from .._engine.run import run
from .._inputs.annotations import Flag, Flags, Floats, Labelled, Plain
from .._inputs.checks import real_array, whole_number
from .._inputs.data import Data, read_data
from .._inputs.labels import Labels, unlabel
from .._inputs.layout import Layout
from .._inputs.names import are_row_numbers, as_names
from .._methods import AdaptiveNoise, Method, adapter_for, method_for, rule_for
from .._model.base import BaseModel, ModelT, matched, require_model
from .._model.lineup import (
    at_rows,
    at_steps,
    in_sensor_order,
    model_rows,
    require_sorted,
    season_of,
)
from .._model.model import Model
from .._model.regressors import is_table
from .._model.system import COVARIANCE_INPUTS
from .._results import Estimate, chosen_fields, make_estimate
from . import checkpoint, inputs, overriding
from .memory import Memory, clocked, order_of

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
        rule, unflagged = rule_for(model, method, system.steps), np.zeros(series or 1, bool)
        labels = Memory(bool(even_steps), model.series_names if system.series else None)
        self._restore(
            checkpoint.Contents(model, method, adapt, rule, series, 0, {}, unflagged, labels)
        )

    def _restore(self, saved: checkpoint.Contents) -> None:
        self._model, self._method, self._adapt, rule, self._series = saved[:5]
        system, state, self._memory = saved.model._system, saved.state, saved.labels
        self._plan = make_plan(system, rule, adapter_for(saved.adapt, saved.method))
        self._most = min(system.steps or sys.maxsize, saved.method._most_steps() or sys.maxsize)
        self._correlated = self._plan.settings["correlated"]  # or some override's sensors were
        self._read_overrides_with(None)
        if not state and saved.series is not None:
            nothing = Data(np.empty((saved.series, 0, system.m)), True, False)
            state = run(self._plan, nothing, self._plan.state_parts)
        self._keep(state, saved.outlier, saved.steps)

    def _keep(self, state: Arrays, outlier: np.ndarray, steps: int) -> None:
        """Make this the stream's state. That of one series goes to live in the core."""
        if self._series is None:
            build, y = builds.one_lane(), np.zeros((1, 1, self._model.n_observed))
            given = self._plan.inputs(build, y) | state | {"shares_cov": self._plan.shares_cov}
            flag = {"outlier": np.zeros((1, 1, 1), bool)}
            brief = self._plan.seconds(False) + self._plan.start_seconds(1) < _LONG_STEP
            given["correlated"] = self._correlated
            self._open(build["engine.stepping"], given, flag, self._most, brief)
        else:
            self._close()
            self._batch_state, self._batch_outlier = state, np.array(outlier)
        self._steps, self._flagged = steps, outlier[0]

    def _state(self, names: Iterable[str] | None = None) -> Arrays:
        """These parts, or all, each (B, 1, size). They are not to be written to."""
        sizes = self._plan.state_parts
        if self._series is not None:
            return {name: self._batch_state[name] for name in names or sizes}
        parts = {name: np.empty((1, 1, sizes[name])) for name in names or sizes}
        self._export(parts)
        return parts

    def _contents(self) -> checkpoint.Contents:
        return checkpoint.Contents(
            *(self._model, self._method, self._adapt, self._plan.rule, self._series),
            *(self._steps, self._state(), np.atleast_1d(self.outlier), self._memory),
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
        mean, centring = self._state(["state.mean"])["state.mean"].copy(), self._plan.centring
        if centring is not None:
            centring.turn_back(mean, ("state",))
        return self._one(mean[:, 0])

    @property
    def cov(self) -> Floats:
        """The covariance of `mean`, of shape (n, n) or (B, n, n)."""
        n = self._model.n_states
        still = Model(np.eye(n), np.eye(n)[0], 0, 1)  # A step of it reports the belief as it is.
        plan = make_plan(still._system, KALMAN.centred(self._plan.centring))
        plan = plan.resumed(self._state(BELIEF), 1)
        nothing = Data(np.full((self._series or 1, 1, 1), np.nan), True, False)
        cov = run(plan, nothing, ("cov",))["cov"]
        if SCALE in self._plan.state_parts:
            cov *= self._state([SCALE])[SCALE]
        return self._one(cov.reshape(-1, n, n))

    @property
    def outlier(self) -> Flag:
        """Whether the latest value was flagged: a bool, or for a batch an array of shape (B,)."""
        return self._flagged if self._series is None else self._batch_outlier.copy()  # type: ignore[return-value]

    def _one(self, array: np.ndarray) -> np.ndarray:
        return array[0] if self._series is None else array

    def _shaped(self, values: Any, name: str) -> Data:
        data = read_data(values, self._model.n_observed, name)
        B = len(data.values) if data.batch else None
        if B != self._series and not (self._series is None and self._steps == 0 and B):
            found, wanted = (
                f"a batch of {b}" if b is not None else "one series" for b in (B, self._series)
            )
            raise ValueError(
                f"{name} is {found}, but the stream is for {wanted}. A step is (m,) or (B, m), "
                "and a chunk is (T, m) or (B, T, m)."
            )
        return data

    def _chunk_model(
        self, steps: int, overrides: dict[str, Any], rows: np.ndarray | None = None
    ) -> BaseModel:
        """For these `rows` of a per-step model, or else for its next ones."""
        if rows is None and self._steps + steps > self._most:
            raise ValueError(
                f"The per-step model or bound has {self._most} steps, and these data would make "
                f"{self._steps + steps}. Use a constant model and pass each step's matrices."
            )
        model = self._model
        if rows is not None:
            model = at_rows(model, rows)
        elif model._system.steps is not None:
            model = model._part(steps=slice(self._steps, self._steps + steps))
        return overriding.applied(model, overrides, self._adapt is not None)

    def _advance(
        self,
        data: Data,
        model: BaseModel,
        overrides: dict[str, Any],
        fields: list[str],
        threads: Any,
        end: int | None = None,
    ) -> Arrays:
        """`end` is the number of steps after these, if it is not simply so many more."""
        plan, (B, T, _), state = self._plan, data.values.shape, self._state()
        parts = plan.state_parts
        if model is not self._model:
            rule = plan.rule
            if T and overrides.keys() & COVARIANCE_INPUTS:
                alike = overriding.keeps_structure(self._model._system, model._system)
                rule = self._method._overridden_rule(rule, model, alike, state, self._steps, T)
                rule = self._method._completed(rule, self._model).centred(plan.centring)
            plan = make_plan(model._system, rule, plan.adapter)
        wanted = {*fields, *parts, "outlier"}
        found = run(plan.resumed(state, self._steps), data, wanted, threads=threads)
        if data.batch and self._series is None:
            unflagged = np.zeros(B, bool)
            self._restore(self._contents()._replace(series=B, state={}, outlier=unflagged))
        if T:
            state = {name: found[name] for name in parts}
            self._keep(state, found["outlier"][:, -1, 0], self._steps + T if end is None else end)
        return found

    def _update(self, y_t: Any, overrides: dict[str, Any]) -> np.ndarray:
        values, m, memory = real_array("y_t", y_t), self._model.n_observed, self._memory
        overrides, columns = overriding.with_dt(self._model, overrides, True), None
        if "inputs" in overrides and not self._model._system.linear:
            step = inputs.of_one_step(overrides["inputs"], self._model._columns, memory.series)
            overrides, columns = overrides | {"inputs": step.values}, step.columns
        if hasattr(y_t, "iloc") and values.shape == ((m,) if m > 1 else (self._series,)):
            if memory.recent is not None and hasattr(y_t.name, "year"):  # a row of a dated frame
                self.extend(y_t.to_frame().T, keep=(), **overrides)
                self._learn_columns(columns)
                return self.mean
            kind, given = "sensors" if m > 1 else "series", as_names(y_t.index)
            known = getattr(memory, kind)
            if known is None and m > 1:
                values, labels = in_sensor_order(self._model, values, Labels(sensors=list(given)))
                given = as_names(labels.sensors)
            order = order_of(known, given, "y_t")
            values = values if order is None else values[order]
            memory = memory._replace(**{kind: known or given})  # type: ignore[arg-type]
        if m == 1 and values.shape == ((self._series,) if self._series else ()):
            values = values[..., None]
        if values.shape[-1:] != (m,) or values.ndim > 2:
            raise ValueError(
                f"y_t has shape {values.shape}, but one step is ({m},), or (series, {m}) for a "
                "batch. For several steps use extend."
            )
        data = self._shaped(values[..., None, :], "y_t")
        model = self._chunk_model(1, overrides)
        data = self._checked(model, data)
        if overrides:
            self._expect_overrides(model)
        self._advance(data, model, overrides, [], None)
        self._learn_columns(columns)
        self._memory = memory
        return self.mean

    def _expect_overrides(self, model: BaseModel) -> None:
        """From the next step on, let the core read overrides like this one's by itself."""
        if self._series is not None or not self._method._overrides_in_core:
            return
        if not model._system.linear or self._plan.centring is not None:
            return
        self._correlated |= model._system.correlated
        self._keep(self._state(), np.atleast_1d(self.outlier), self._steps)
        adapts = self._adapt is not None
        self._read_overrides_with(overriding.reader(self._model, self._correlated, adapts))

    def _learn_columns(self, columns: Any) -> None:
        """Later inputs are matched to the names of the first that had any."""
        if columns is not None and self._model._columns is None and not self._model._system.linear:
            self._model = self._model._trusting(_columns=columns, _system=self._model._system)

    def _checked(self, model: BaseModel, data: Data) -> Data:
        if model._system.series not in (None, len(data.values)):
            raise ValueError(
                f"An override is for {model._system.series} series, but the data for "
                f"{len(data.values)}."
            )
        return matched(model, data)._replace(batch=data.batch, flat=data.flat)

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
        overrides = overriding.with_dt(self._model, overrides, False)
        values, labels = unlabel(chunk, self._model.n_observed, "chunk")
        data, memory, order = self._shaped(values, "chunk"), self._memory, None
        layout, rows, end = Layout(), None, None
        if labels.time is not None:
            data, labels, memory, order = self._by_name(data, labels)
        numbered = self._model._index is None or are_row_numbers(self._model._index)
        if (
            not numbered
            and (found := model_rows(self._model, labels, "chunk", self._steps)) is not None
        ):
            rows = found if order is None or len(found) == 1 else found[order]
        model, driven = self._chunk_model(data.values.shape[1], overrides, rows), None
        if is_table(overrides.get("inputs")):
            model, driven = inputs.from_table(model, labels, order, memory)
        elif rows is not None and "inputs" not in overrides and self._model._index is not None:
            last = self._model._index.rows([self._steps - 1]) if self._steps else None
            driven = inputs.with_steps_between(self._model, rows, memory._replace(recent=last))
            driven = driven and (driven[0]._with_fixed_prior().replace(**overrides), driven[1])
        if labels.time is not None:
            as_rows = memory.even_steps or self._method._most_steps() is not None
            season = season_of(self._model, as_rows) and season_of(model, as_rows)
            if overrides.keys() & model._motion() - {"transition_offset"}:
                season = None
            memory, layout = clocked(memory, labels, self._steps, season)
            if order is not None and layout.steps is not None and len(layout.steps) > 1:
                layout = layout._replace(steps=layout.steps[order])
        self._checked(model, data)
        if self._model._system.steps is not None:  # Its steps are the rows, not the gaps.
            end = self._steps + data.values.shape[1] if rows is None else int(rows.max()) + 1
        model, layout = driven or (at_steps(model, None, layout), layout)
        stepped = self._checked(model, layout.spread(data))
        data = stepped if layout.steps is None else data

        def fill(fields: list[str], _room: Arrays) -> Arrays:
            found = self._advance(stepped, model, overrides, fields, threads, end)
            return layout.gathered(found, FIELDS)

        result, y = compute(fill, FIELDS, model._system.sizes, names, {}, data), data.values
        self._learn_columns(model._columns)
        dated = memory.recent is not self._memory.recent
        self._memory = memory._replace(steps=self._steps) if dated else memory
        if order is not None:
            back = np.argsort(order)
            result, y = {name: array[back] for name, array in result.items()}, y[back]
        return make_estimate(result, model, labels, y)

    def _by_name(
        self, data: Data, labels: Labels
    ) -> tuple[Data, Labels, Memory, np.ndarray | None]:
        """The data in the stream's order, and which of the caller's series each then is."""
        values, memory = data.values, self._memory
        if memory.sensors is None:
            values, labels = in_sensor_order(self._model, values, labels)
        sensors = labels.sensor_names() if values.shape[2] > 1 else None
        series = labels.series_names()
        if (order := order_of(memory.sensors, sensors, "chunk")) is not None:
            values, labels = values[..., order], labels.with_sensors(order)
        if (order := order_of(memory.series, series, "chunk")) is not None:
            values = values[order]
        memory = memory._replace(series=memory.series or series, sensors=memory.sensors or sensors)
        return data._replace(values=values), labels, memory, order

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
