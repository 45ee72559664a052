"""What linear and nonlinear models share: arrays by series and step, labels, and storage."""

import os
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from .._inputs.annotations import Floats, MaybeNone
from .._inputs.data import Data
from .._inputs.lazy import cached_property
from .._inputs.names import Names
from .._inputs.times import Times
from . import file
from .arguments import COVARIANCES, SURPRISES
from .blocks import Kinematic
from .description import Description
from .start import StationaryStart
from .system import System

# The arguments that are no part of a model's distribution.
HINTS = ("tied", "surprises", "series_names", "sensor_names")


class BaseModel:
    _ARGUMENTS: ClassVar[tuple[str, ...]]
    # name: the axes of one value. The first may be by series and step, the second by series.
    _STEP_ARRAYS: ClassVar[dict[str, int]]
    _SERIES_ARRAYS: ClassVar[dict[str, int]]
    _LABELLED: ClassVar[str]  # what `_index` and `_columns` are the labels of
    _FORMAT: ClassVar[file.Format]

    initial_mean: Floats
    initial_cov: Floats | Any  # or "diffuse"
    initial_time: int
    state_names: tuple[str, ...] | MaybeNone
    tied: tuple[tuple[int, ...], ...]
    surprises: Floats | None
    series_names: Names | None
    sensor_names: Names | None
    _index: Times | None = None
    _columns: Names | None = None
    _stationary: StationaryStart | None = None  # what the prior was computed from, if anything
    _description: Description | None = None  # a builder's, while the transition has its form

    @property
    def n_states(self) -> int:
        """The number n of states."""
        return self.initial_mean.shape[-1]

    @property
    def n_observed(self) -> int:
        """The number m of observed values a step."""
        return self._system.m

    @property
    def _dt(self) -> float | None:
        """The length of a kinematic model's steps, if it is positive and they all move alike."""
        motion = self._description and self._description.find(Kinematic)
        if not motion or motion.dt.size != 1 or any(map(self._is_per_step, self._motion())):
            return None
        return motion.dt.item() or None

    def replace(self, **changes: Any) -> Self:
        """Make a model like this one, with some of its parameters changed.

        ``tied``, ``surprises``, ``series_names`` and ``sensor_names`` are dropped if the new model
        has a size that they no longer fit. A stationary start is computed again for the new
        parameters, unless ``initial_cov`` is among the changes.

        Parameters
        ----------
        **changes
            New values for any parameters of the model's class.

        Returns
        -------
        Model or NonlinearModel
            A new model of the same class, checked like any other.
        """
        for name in changes:
            if name not in self._ARGUMENTS:
                known = ", ".join(self._ARGUMENTS)
                raise TypeError(f"A model has no {name!r}. Change one of {known}.")
        model = self._changed({**dict.fromkeys(HINTS), "tied": (), **changes})
        still_fit = {
            "tied": model.n_states == self.n_states,
            "surprises": True,
            "series_names": model._system.series == self._system.series,
            "sensor_names": model.n_observed == self.n_observed,
        }
        if self.surprises is not None and self.surprises.size > SURPRISES:
            still_fit["surprises"] = model._system.series == len(self.surprises)
        kept = {k: self.__dict__[k] for k in HINTS if still_fit[k] and k not in changes}
        return model._trusting(**kept, _system=model._system)

    def _with_fixed_prior(self) -> Self:
        """The model whose prior stays as it is under `replace`, as for a change at later steps."""
        if self._stationary is None:
            return self
        return self._trusting(_stationary=None, _system=self._system)

    def _diffuse_where_driven(self, feeds: np.ndarray) -> Self:
        """With a diffuse start for the stationary parts that others drive, if F has these zeros."""
        start = self._stationary
        if start is None or (alone := start.without_driven(feeds)) == start:
            return self
        return self._trusting(**alone.prior(self.__dict__))

    def _changed(self, changes: dict[str, Any]) -> Self:
        """The checked model with these arguments, and with the labels that still hold."""
        raise TypeError("BaseModel is only a base class.")

    def _with_arrays(self, arrays: dict[str, np.ndarray]) -> Self:
        """`replace`, for arrays in the form that `__dict__` holds them."""
        return self.replace(**arrays)

    def _motion(self) -> set[str]:
        """The arrays that say how the state moves, and so how long a step is."""
        return {name for name in self._STEP_ARRAYS if name.startswith("transition")}

    def _is_per_step(self, name: str) -> bool:
        return self.__dict__[name].shape[: -self._STEP_ARRAYS[name]][-1:] not in ((), (1,))

    def _check_start(self) -> None:
        """Warn of a prior that a filter may never leave."""

    def _check_signal(self, signal: Any, y: Any) -> None:
        """Warn of NaN in the (..., T, m) signal of the data `y`, or of a forecast if None."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a JSON file, which later releases can read too.

        The numbers keep every bit. An existing file is replaced whole or not at all.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write.
        """
        file.save(path, self._document())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model from a file that `save` wrote.

        Parameters
        ----------
        path : str or os.PathLike
            The file to read.

        Returns
        -------
        Model or NonlinearModel
            A model of the class that this is called on.

        Raises
        ------
        ValueError
            If the file is damaged, holds the other class of model, or has a newer format than this
            release knows.
        """
        return file.load(path, cls._FORMAT, cls._from_document)

    def _document(self) -> dict[str, Any]:
        return file.to_document(self._FORMAT, self.__getstate__())

    @classmethod
    def _from_document(cls, document: Any) -> Self:
        model = object.__new__(cls)
        model.__setstate__(file.from_document(cls._FORMAT, document))  # type: ignore[attr-defined]
        return model

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def _arguments(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in self._ARGUMENTS}

    def _trusting(self, **changes: Any) -> Self:
        """`replace` without the checks, for float64 arrays that are valid by construction."""
        model = object.__new__(type(self))
        model.__dict__.update(self.__dict__)
        model.__dict__.pop("_system", None)
        if "transition" in changes:
            model.__dict__.pop("_description", None)
        model.__dict__.update(changes)
        return model

    def _part(self, series: Any = slice(None), steps: Any = slice(None)) -> Self:
        """The model of some series and steps. An integer for `series` drops that axis."""
        changes: dict[str, Any] = {"series_names": None, "_index": None}
        if self._description is not None and self._description.is_constant:
            changes["_description"] = self._description
        for name, axes in (self._STEP_ARRAYS | self._SERIES_ARRAYS | {"surprises": 1}).items():
            array, stepwise = self.__dict__[name], name in self._STEP_ARRAYS
            if not isinstance(array, np.ndarray):
                continue
            if stepwise and self._is_per_step(name):
                array = array[(..., steps, *[slice(None)] * axes)]
            if array.ndim == axes + (2 if stepwise else 1):  # It has an axis of series.
                if len(array) != 1:
                    array = array[series]
                elif isinstance(series, int):
                    array = array[0]
            changes[name] = array
        return self._trusting(**changes)

    @cached_property
    def _system(self) -> System:
        return System(self.__dict__)

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self).__name__
        raise AttributeError(f"A {kind} is immutable. Use model.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable.")

    def _described(self) -> list[str]:
        parts = [f"n_states={self.n_states}", f"n_observed={self.n_observed}"]
        if self._system.series is not None:
            parts.append(f"series={self._system.series}")
        if self._system.steps is not None:
            parts.append(f"steps={self._system.steps}")
        for name in COVARIANCES:
            value = getattr(self, name)
            if name == "initial_cov" and self._stationary and self._stationary.required:
                value = "stationary"
            if not isinstance(value, np.ndarray):
                parts.append(f"{name}={value!r}")
            elif value.ndim == 2 and len(value) <= 4:
                diagonal = ", ".join(f"{x:.6g}" for x in value.diagonal())
                plain = np.count_nonzero(value) == np.count_nonzero(value.diagonal())
                parts.append(f"{name}={'diag' if plain else 'full, diagonal '}({diagonal})")
        return parts

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._described())})"


# A fit and a stream hold the kind of model that they were given.
if TYPE_CHECKING:
    import typing_extensions

    ModelT = typing_extensions.TypeVar("ModelT", bound=BaseModel, default=Any)
else:
    ModelT = TypeVar("ModelT")


def require_model(model: Any) -> BaseModel:
    if not isinstance(model, BaseModel):
        advice = "Make one with Model(...) or a builder such as structural(), and pass it first."
        if hasattr(type(model), "model") or "model" in getattr(model, "__dict__", ()):
            advice = "Pass its .model."
        raise TypeError(
            f"model must be a robustkf.Model or NonlinearModel, but is a {type(model).__name__}. "
            + advice
        )
    return model


def matched(model: BaseModel, data: Data) -> Data:
    """The data as the model takes them: for all its series, and NaN where a regressor is."""
    system, (B, T, m) = model._system, data.values.shape
    require_size(model, B, T)
    if system.series == B:
        data = data._replace(batch=True)
    elif system.series is not None:
        data = Data(np.broadcast_to(data.values, (system.series, T, m)), batch=True, flat=False)
    if system.unknown is not None:
        data = data._replace(values=np.where(system.unknown, np.nan, data.values))
    return data


def require_size(model: BaseModel, B: int, T: int) -> None:
    """Refuse data whose series or steps are not those of the model's arrays."""
    system = model._system
    if system.steps not in (None, T):
        names = ", ".join(filter(model._is_per_step, model._STEP_ARRAYS))
        raise ValueError(
            f"y has {T} steps, but the model's per-step arrays have {system.steps}. "
            f"Give {names} one entry for each step of y, along the axis before a step's own."
        )
    if system.series not in (None, B) and B != 1:
        raise ValueError(
            f"y has {B} series, but the model's per-series arrays have {system.series}. "
            "Give them one entry for each series of y."
        )
