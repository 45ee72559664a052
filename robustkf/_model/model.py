"""The state-space model."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs.data import Data, read_data
from .._inputs.names import Names
from .._inputs.times import Times
from . import file
from .arguments import COVARIANCES, STEP_ARRAYS, SURPRISES, checked, ties_by_name
from .regressors import labels_document, labels_from
from .system import System

ARGUMENTS = (*STEP_ARRAYS, "initial_mean", "initial_cov", "initial_time", "state_names")
_HINTS = ("tied", "surprises", "series_names", "sensor_names")  # no part of the model's law
ARGUMENTS += _HINTS


class Model:
    """A linear Gaussian state-space model with n states and m observed values a step.

    ::

        x[t] = F[t] x[t-1] + c[t] + w[t],   w ~ N(0, Q[t])
        y[t] = H[t] x[t]   + d[t] + v[t],   v ~ N(0, R[t])

    A matrix is ``(r, c)``, per step ``(T, r, c)``, per series ``(B, 1, r, c)`` or both
    ``(B, T, r, c)``; offsets likewise. A scalar for a matrix is that multiple of the identity.
    A model is immutable, and each argument can be read back as an attribute.

    Parameters
    ----------
    transition : F, (n, n)
    observation : H, (m, n); (n,) is one row. If it is per step, NaN makes that value missing.
    transition_cov : Q, (n, n), positive semidefinite
    observation_cov : R, (m, m), positive semidefinite
    initial_mean : (n,) or (B, n)
    initial_cov : (n, n), (B, n, n) or "diffuse", the exact limit of an infinitely wide prior
    initial_time : 0 if the prior is for the state one step before the first observation,
        1 if it is for the first observed state
    transition_offset : c, (n,)
    observation_offset : d, (m,)
    state_names : n distinct strings, optional
    tied : groups of states, as lists of their numbers. `fit` gives the noise of each group one
        common factor. It is no part of the model's law, so it does not count for `==`.
    surprises : (7,) or (B, 7), from `fit`: how the surprises in each series went on, for
        `Mixture` to start from. None starts afresh. It does not count for `==` either.
    series_names, sensor_names : B and m names, by which labelled data are matched to a per-series
        model and to its sensors. `fit` takes them from its data. Nor do they count for `==`.
    """

    transition: np.ndarray
    observation: np.ndarray
    transition_cov: np.ndarray
    observation_cov: np.ndarray
    initial_mean: np.ndarray
    initial_cov: Any
    initial_time: int
    transition_offset: np.ndarray
    observation_offset: np.ndarray
    state_names: tuple[str, ...] | None
    tied: tuple[tuple[int, ...], ...]
    surprises: np.ndarray | None
    series_names: Names | None
    sensor_names: Names | None
    # The labels of the regressors' rows and columns
    _index: Times | None = None
    _columns: Names | None = None

    def __init__(
        self,
        transition: Any,
        observation: Any,
        transition_cov: Any,
        observation_cov: Any,
        *,
        initial_mean: Any = 0,
        initial_cov: Any = "diffuse",
        initial_time: int = 0,
        transition_offset: Any = 0,
        observation_offset: Any = 0,
        state_names: Sequence[str] | None = None,
        tied: Sequence[Sequence[int]] = (),
        surprises: Any = None,
        series_names: Sequence[Any] | None = None,
        sensor_names: Sequence[Any] | None = None,
    ) -> None:
        given = locals()
        self.__dict__.update(checked({name: given[name] for name in ARGUMENTS}))

    @property
    def n_states(self) -> int:
        """n."""
        return self.transition.shape[-1]

    @property
    def n_observed(self) -> int:
        """m."""
        return self.observation.shape[-2]

    def replace(self, **changes: Any) -> "Model":
        """A model like this one, with some arguments changed."""
        for name in changes:
            if name not in ARGUMENTS:
                raise TypeError(f"A model has no {name!r}. Change one of {', '.join(ARGUMENTS)}.")
        model = Model(**{**self._arguments(), **dict.fromkeys(_HINTS), "tied": (), **changes})
        still_fit = {
            "tied": model.n_states == self.n_states,
            "surprises": True,
            "series_names": model._system.series == self._system.series,
            "sensor_names": model.n_observed == self.n_observed,
        }
        if self.surprises is not None and self.surprises.size > SURPRISES:
            still_fit["surprises"] = model._system.series == len(self.surprises)
        kept = {k: self.__dict__[k] for k in _HINTS if still_fit[k] and k not in changes}
        if "observation" not in changes:
            kept |= {"_index": self._index, "_columns": self._columns}
        return model._trusting(**kept)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON. The file is replaced whole or not at all."""
        file.save(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model that `save` wrote."""
        return file.load(path, cls._restored)

    @classmethod
    def _restored(cls, **state: Any) -> "Model":
        model = object.__new__(cls)
        model.__setstate__(state)
        return model

    def _arguments(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ARGUMENTS}

    def _trusting(self, **changes: Any) -> "Model":
        """`replace` without the checks, for float64 arrays that are valid by construction."""
        model = object.__new__(Model)
        labels = {"_index": self._index, "_columns": self._columns}
        model.__dict__.update(self._arguments() | labels, **changes)
        return model

    def _centred(self) -> "Model":
        """The model of the states that the core works on: see centring.py."""
        system = self._system
        if system.centring is None:
            return self
        n, arrays = self.n_states, system.centring.for_core(system.arrays)
        changes = {}
        for name in ("transition", "observation", "transition_cov"):
            array = arrays[name].reshape(*arrays[name].shape[:2], -1, n)
            changes[name] = array if len(array) > 1 else array[0]
        if not isinstance(self.initial_cov, str):
            given = system.arrays | {"prior.cov": self.initial_cov.reshape(-1, 1, n * n)}
            cov = system.centring.for_core(given)["prior.cov"].reshape(-1, n, n)
            changes["initial_cov"] = cov if len(cov) > 1 else cov[0]
        return self._trusting(**changes)

    def _part(self, series: Any = slice(None), steps: Any = slice(None)) -> "Model":
        """The model of some series and steps. An integer for `series` drops that axis."""
        changes: dict[str, Any] = {"series_names": None, "_index": None}
        for name, axes in {
            **STEP_ARRAYS,
            "initial_mean": 0,
            "initial_cov": 1,
            "surprises": 0,
        }.items():
            array = self.__dict__[name]
            if not isinstance(array, np.ndarray):
                continue
            if name in STEP_ARRAYS and array.ndim > axes and array.shape[-axes - 1] != 1:
                array = array[(..., steps, *[slice(None)] * axes)]
            if array.ndim == axes + 2:
                if len(array) != 1:
                    array = array[series]
                elif isinstance(series, int):
                    array = array[0]
            changes[name] = array
        return self._trusting(**changes)

    @cached_property
    def _system(self) -> System:
        return System(self._arguments())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Model is immutable. Use model.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Model is immutable.")

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments() | {"regressors": labels_document(self._index, self._columns)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict.fromkeys(_HINTS) | {"tied": ties_by_name(state["state_names"])} | state
        labels = state.pop("regressors", None)
        self.__dict__.update(checked(state))
        shape = self.observation.shape
        self.__dict__.update(labels_from(labels, shape[-3] if len(shape) > 2 else 1))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and all(
            np.array_equal(self.__dict__[name], other.__dict__[name], name == "observation")
            for name in ARGUMENTS
            if name not in _HINTS
        )

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__[name].shape for name in STEP_ARRAYS))

    def __repr__(self) -> str:
        parts = [f"n_states={self.n_states}", f"n_observed={self.n_observed}"]
        if self._system.series is not None:
            parts.append(f"series={self._system.series}")
        if self._system.steps is not None:
            parts.append(f"steps={self._system.steps}")
        for name in COVARIANCES:
            value = self.__dict__[name]
            if isinstance(value, str):
                parts.append(f"{name}={value!r}")
            elif value.ndim == 2 and len(value) <= 4:
                diagonal = ", ".join(f"{x:.6g}" for x in value.diagonal())
                plain = np.count_nonzero(value) == np.count_nonzero(value.diagonal())
                parts.append(f"{name}={'diag' if plain else 'full, diagonal '}({diagonal})")
        return f"Model({', '.join(parts)})"


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a robustkf.Model, but is a {type(model).__name__}. Make one with "
            "Model(...) or a builder such as structural(), and pass it first."
        )
    return model


def matched(model: Model, values: Any) -> Data:
    """The data as the model takes them: without the values whose regressors are missing."""
    data, unknown = checked_against(model, values), model._system.unknown
    return data if unknown is None else data._replace(values=np.where(unknown, np.nan, data.values))


def checked_against(model: Model, values: Any) -> Data:
    """The data, checked against the numbers of sensors, series and steps of the model."""
    system = model._system
    data = read_data(values, system.m)
    B, T, m = data.values.shape
    if system.steps not in (None, T):
        raise ValueError(
            f"y has {T} steps, but the model's per-step arrays have {system.steps}. "
            "Give them one entry for each step of y."
        )
    if system.series in (None, B):
        return data._replace(batch=True) if system.series is not None else data
    if B != 1:
        raise ValueError(
            f"y has {B} series, but the model's per-series arrays have {system.series}. "
            "Give them one entry for each series of y."
        )
    return Data(np.broadcast_to(data.values, (system.series, T, m)), True, False)
