"""Filtering as values arrive."""

import os
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _builds, _checkpoint, _engine, _fields
from ._calibrate import clipping_for, clipping_from
from ._checks import one_of, real_array, whole_number
from ._data import Data, read_data
from ._filter import matched
from ._labels import unlabel
from ._methods import RIC, AdaptiveNoise, Kalman, Method, method_for
from ._model import Model, require_model
from ._model_checks import STEP_ARRAYS
from ._plan import Arrays, make_plan
from ._results import Estimate
from ._system import COVARIANCE_INPUTS

if TYPE_CHECKING:
    from ._core import StreamBase
else:
    StreamBase = _builds.baseline.StreamBase


class Stream(StreamBase):
    """A filter that takes its data a step or a chunk at a time, in constant memory.

    The results equal `filter`'s, to rounding, however the data are cut. A stream pickles, and
    `save` writes a checkpoint. It is for one thread at a time.

    Parameters
    ----------
    model, method, adapt : as for `filter`
    series : B, for a batch. By default a per-series model, or else the first data, decide.
    """

    def __init__(
        self,
        model: Model,
        method: Method | None = None,
        *,
        series: int | None = None,
        adapt: AdaptiveNoise | None = None,
    ) -> None:
        system = require_model(model)._system
        method = method_for(method, system.m, adapt)
        series = system.series if series is None else whole_number("series", series, 1)
        if system.series not in (None, series) or 0 in (series, system.steps):
            raise ValueError(f"series is {series}, but the model is {model!r}. Make them agree.")
        clipping = clipping_for(model, method, system.steps)
        self._restore(_checkpoint.Contents(model, method, adapt, clipping, series, 0, None, None))

    def _restore(self, saved: _checkpoint.Contents) -> None:
        self._model, self._method, self._adapt, self._clipping, self._series = saved[:5]
        self._plan = make_plan(saved.model._system, saved.method, saved.clipping, saved.adapt)
        self._steps, self._most = saved.steps, saved.model._system.steps or sys.maxsize
        if isinstance(bound := getattr(saved.method, "bound", None), tuple):
            self._most = len(bound)
        state, outlier = saved.state, saved.outlier
        if state is None or outlier is None:
            nothing = Data(np.empty((saved.series or 1, 0, saved.model.n_observed)), True, False)
            state = _engine.run(self._plan, nothing, ("final_state",))["final_state"]
            outlier = np.zeros(len(state), bool)
        self._state, self._outlier, self._flagged = np.array(state), np.array(outlier), outlier[0]
        job = None
        if self._series is None:
            data, flag = np.zeros((1, 1, saved.model.n_observed)), np.zeros((1, 1, 1), bool)
            arrays = {**self._plan.arrays, "data": data, "outlier": flag, "state": self._state}
            job = _builds.baseline.Job(self._plan.settings, arrays)
        self._attach(job, self._most)

    def _contents(self) -> _checkpoint.Contents:
        return _checkpoint.Contents(
            *(self._model, self._method, self._adapt, self._clipping, self._series),
            *(self._steps, self._state, np.atleast_1d(self.outlier)),
        )

    @property
    def model(self) -> Model:
        return self._model

    @property
    def method(self) -> Method:
        return self._method

    @property
    def steps(self) -> int:
        """The steps taken so far."""
        return self._steps

    @property
    def mean(self) -> np.ndarray:
        """(n,) or (B, n): the latest filtered mean; before any step, the prior's."""
        return self._one(self._state[:, 0, : self._model.n_states].copy())

    @property
    def cov(self) -> np.ndarray:
        """(n, n) or (B, n, n): its covariance."""
        n = self._model.n_states
        plan = make_plan(Model(np.eye(n), np.eye(n)[0], 0, 1)._system, Kalman())
        plan = plan.changed({"state": self._state[..., : plan.width("final_state")]})
        nothing = Data(np.full((len(self._state), 1, 1), np.nan), True, False)
        return self._one(_engine.run(plan, nothing, ("cov",))["cov"].reshape(-1, n, n))

    @property
    def outlier(self) -> Any:
        """Whether the latest value was flagged: a bool, or (B,) of them."""
        return self._flagged if self._series is None else self._outlier.copy()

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

    def _chunk_model(self, steps: int, overrides: dict[str, Any]) -> Model:
        if self._steps + steps > self._most:
            raise ValueError(
                f"The per-step model or bound has {self._most} steps, and these data would make "
                f"{self._steps + steps}. Use a constant model and pass each step's matrices."
            )
        model = self._model
        if model._system.steps is not None:
            model = model._part(steps=slice(self._steps, self._steps + steps))
        for name in overrides:
            one_of("each override", name, STEP_ARRAYS)
        changed = model.replace(**overrides) if overrides else model
        if changed.n_observed != model.n_observed:
            raise ValueError("An override cannot change the number of observed values. Use NaN.")
        if self._adapt is not None and "observation_cov" in overrides:
            raise ValueError("observation_cov cannot be overridden while adapt is learning it.")
        return changed

    def _advance(
        self, data: Data, model: Model, overrides: dict[str, Any], fields: list[str], threads: Any
    ) -> Arrays:
        plan, (B, T, _) = self._plan, data.values.shape
        state = np.broadcast_to(self._state, (B, *self._state.shape[1:]))
        if model is not self._model:
            clipping = self._clipping
            fresh = clipping is not None and bool(overrides.keys() & COVARIANCE_INPUTS and T)
            if clipping is not None and fresh:
                start = state if self._steps else None
                clipping = clipping_from(model, self._method, clipping, start, T)
            whole = self._model._system.shadowing
            plan = make_plan(model._system, self._method, clipping, self._adapt, whole)
            if fresh and isinstance(self._method, RIC):
                plan = plan.changed(clipping_origin=self._steps)
        if self._steps:
            plan = plan.changed({"state": state}, origin=self._steps)
        found = _engine.run(plan, data, {*fields, "final_state", "outlier"}, threads=threads)
        if data.batch and self._series is None:
            self._restore(self._contents()._replace(series=B, state=None))
        if T:
            self._state[...], self._outlier[...] = found["final_state"], found["outlier"][:, -1, 0]
            self._steps, self._flagged = self._steps + T, self._outlier[0]
        return found

    def _update(self, y_t: Any, overrides: dict[str, Any]) -> np.ndarray:
        values, m = real_array("y_t", y_t), self._model.n_observed
        if m == 1 and values.shape == ((self._series,) if self._series else ()):
            values = values[..., None]
        if values.shape[-1:] != (m,) or values.ndim > 2:
            raise ValueError(
                f"y_t has shape {values.shape}, but one step is ({m},), or (series, {m}) for a "
                "batch. For several steps use extend."
            )
        data = self._shaped(values[..., None, :], "y_t")
        model = self._chunk_model(1, overrides)
        self._advance(self._checked(model, data), model, overrides, [], None)
        return self.mean

    def _checked(self, model: Model, data: Data) -> Data:
        if model._system.series not in (None, len(data.values)):
            raise ValueError(
                f"An override is for {model._system.series} series, but the data for "
                f"{len(data.values)}."
            )
        return matched(model, data.values)._replace(batch=data.batch, flat=data.flat)

    def extend(
        self, chunk: Any, *, keep: Any = None, threads: int | None = None, **overrides: Any
    ) -> Estimate:
        """Take many steps, shaped as for `filter`, and return their result.

        `overrides` replace arguments of the model for this chunk, and may be per step.
        `loglik` is the chunk's own share. If this raises an error, the stream is as it was.
        """
        names = _fields.chosen(keep, (), self._adapt)
        values, labels = unlabel(chunk, self._model.n_observed, "chunk")
        data = self._shaped(values, "chunk")
        model = self._chunk_model(data.values.shape[1], overrides)
        data = self._checked(model, data)
        found = _fields.compute(
            lambda fields, _: self._advance(data, model, overrides, fields, threads),
            *(names, {}, model, data),
        )
        return _fields.estimate(found, model, labels, data.values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned checkpoint, without pickle. It is replaced whole or not at all."""
        _checkpoint.save(path, self._contents())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Stream":
        """Resume from a checkpoint that `save` wrote."""
        stream = cls.__new__(cls)
        stream._restore(_checkpoint.load(path))
        return stream

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), _checkpoint.packed(self._contents()))

    def __repr__(self) -> str:
        series = "" if self._series is None else f", series={self._series}"
        return f"Stream({self._model!r}, {self._method!r}{series}, steps={self._steps})"


def _unpickle(kind: type[Stream], packed: dict[str, np.ndarray]) -> Stream:
    stream = kind.__new__(kind)
    stream._restore(_checkpoint.unpacked(packed))
    return stream
