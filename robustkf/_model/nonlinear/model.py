"""The nonlinear state-space model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..._inputs.annotations import Floats
from ..._inputs.checks import warn_of_data
from ..._inputs.lazy import cached_property
from .. import file
from ..base import HINTS, BaseModel
from ..regressors import labels_document, labels_from
from .arguments import FUNCTIONS, SERIES_ARRAYS, STEP_ARRAYS, checked, read_inputs
from .function import BoundFunction, Function
from .system import NonlinearSystem
from .tracing import Variables

_PLAIN = ("initial_mean", "initial_cov", "initial_time", "inputs", "angles", "linearize")
# More constant inputs than this beside the one that is read are taken for a misshapen series.
_MOST_UNREAD_INPUTS = 3


class NonlinearModel(BaseModel):
    """A state-space model whose transition and observation are functions written in NumPy.

    With n states x, k known inputs u and m observed values y, it is::

        x[t] = f(x[t-1], u[t]) + w[t],   w ~ N(0, Q)
        y[t] = h(x[t], u[t])   + v[t],   v ~ N(0, R)

    Each function is *traced*: it is called once, on stand-ins that record what it does. The record
    is differentiated exactly and run in compiled code, so you write no Jacobians. A function may
    use arithmetic, ``@``, indexing, lists, NumPy's elementary functions and reductions,
    ``np.where``, and ``norm``, ``solve`` and ``inv`` of ``np.linalg``, but it cannot branch on x or
    u with ``if``. Any other value that it reads, such as a global, is fixed at that call.

    A model is immutable. Each parameter can be read back as an attribute, and `replace` makes a
    changed copy. The model can be saved and pickled without its Python functions.

    Parameters
    ----------
    transition : callable
        f, a function of ``(x, u)`` that returns n values. It may take ``x`` alone, or
        ``(x, u, p)``, where p holds the ``parameters``.
    observation : callable
        h, a function of the same arguments that returns m values.
    transition_cov : array_like of shape (n, n), or callable
        Q, as an array in any of the forms that `Model` takes, or as a function that returns a
        matrix. The function's x is the state that f takes.
    observation_cov : array_like of shape (m, m), or callable
        R, likewise. The function's x is the predicted state.
    initial_mean : array_like of shape (n,) or (B, n), default 0
        The mean of the prior, at which the functions are first linearised.
    initial_cov : array_like of shape (n, n) or (B, n, n)
        The covariance of the prior. It must be given, and cannot be diffuse.
    initial_time : {0, 1}, default 0
        With 0, the prior is for the state one step before the first observation. With 1 it is for
        the first observed state.
    inputs : array_like of shape (k,), (T, k), (B, 1, k) or (B, T, k), optional
        u: all that changes from step to step, such as controls or the length of the step. A table
        is matched to labelled data by its index. A `Stream` can also take the inputs with each
        value.
    angles : sequence of int, default ()
        The positions of the observed values that are angles in radians, whose differences wrap
        around. A value that is simply the result of ``np.arctan2`` wraps without being listed.
    linearize : {"extended", "iterated", "unscented"}, default "extended"
        How each step is made linear. ``"extended"`` takes the derivatives at the current mean.
        ``"iterated"`` takes those of h at the mode of the step's posterior, and its smoother
        linearises again along the smoothed path. ``"unscented"`` fits the slopes to sigma points.
    parameters : mapping from str to float or array_like of shape (B,), optional
        Named numbers, which the functions get as their third argument. `fit` estimates them with
        ``free="parameters"``.
    state_names : sequence of str, optional
        A distinct name for each state.
    tied : sequence of sequences of int, default ()
        Groups of states whose noise `fit` scales together, as in `Model`.
    surprises : array_like of shape (7,) or (B, 7), optional
        The record that `fit` leaves for `Mixture`, as in `Model`.
    series_names : sequence, optional
        A name for each series, by which labelled data are matched.
    sensor_names : sequence, optional
        A name for each observed value, by which labelled data are matched.

    See Also
    --------
    Model : The linear model.

    Notes
    -----
    `RIC`, `AdaptiveNoise`, `calibrate`, `sensitivity` and `plot_corrections` need a linear model. A
    model may have at most 2,000 inputs, and its functions and their derivatives may take 200,000
    operations in all.

    Examples
    --------
    A radar at the origin measures the range and bearing of a target, and one range is false.

    >>> import numpy as np
    >>> import robustkf as rk
    >>> def move(x):  # x is east, north, and the two speeds
    ...     return [x[0] + x[2], x[1] + x[3], x[2], x[3]]
    >>> def radar(x):
    ...     return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]
    >>> Q, R = np.diag([0, 0, 0.01, 0.01]), np.diag([1.0, 0.01]) ** 2
    >>> start = [300, 400, 1, -2]
    >>> model = rk.NonlinearModel(move, radar, Q, R, initial_mean=start, initial_cov=1)
    >>> model.observation(start).round(2).tolist()
    [500.0, 0.93]
    >>> y = rk.simulate(model, 30, seed=0).observations
    >>> y[20, 0] += 100
    >>> np.flatnonzero(rk.filter(model, y).outlier).tolist()
    [20]
    """

    _ARGUMENTS = (*FUNCTIONS, *_PLAIN, "parameters", "state_names", *HINTS)
    _STEP_ARRAYS, _SERIES_ARRAYS, _LABELLED = STEP_ARRAYS, SERIES_ARRAYS, "inputs"
    _FORMAT = file.NONLINEAR

    inputs: Floats
    angles: tuple[int, ...]
    linearize: str
    # Under the names of the properties below, __dict__ holds plain data: a `Function`, the
    # parameters' array, and a covariance or the 1 by 1 factor on the function in `_noises`.
    _noises: tuple[Function | None, Function | None]
    _variables: Variables

    def __init__(
        self,
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        transition_cov: Any,
        observation_cov: Any,
        *,
        initial_mean: Any = 0,
        initial_cov: Any = None,
        initial_time: int = 0,
        inputs: Any = None,
        angles: Sequence[int] = (),
        linearize: str = "extended",
        parameters: Mapping[str, Any] | None = None,
        state_names: Sequence[str] | None = None,
        tied: Sequence[Sequence[int]] = (),
        surprises: Any = None,
        series_names: Sequence[Any] | None = None,
        sensor_names: Sequence[Any] | None = None,
    ) -> None:
        given = locals()
        self._take(
            {name: given[name] for name in self._ARGUMENTS} | read_inputs(inputs, series_names)
        )

    def _take(self, given: dict[str, Any]) -> None:
        self.__dict__.update(checked(given))
        self._system.check_noises()
        reads_one = self._system.inputs_read == {0}
        if self.inputs.ndim == 1 and len(self.inputs) > _MOST_UNREAD_INPUTS + 1 and reads_one:
            raise ValueError(
                f"inputs has shape {self.inputs.shape}, which means so many inputs that never "
                "change, but the functions read only the first. For one input a step, pass "
                "inputs[:, None]."
            )

    @property
    def transition(self) -> BoundFunction:
        """The traced function f. Call it as ``f(x, u)``, where x and u may have leading axes."""
        return BoundFunction(self.__dict__["transition"], self.parameters)

    @property
    def observation(self) -> BoundFunction:
        """The traced function h. Call it as ``h(x, u)``, where x and u may have leading axes."""
        return BoundFunction(self.__dict__["observation"], self.parameters)

    @property
    def transition_cov(self) -> Any:
        """Q, as an array or as a traced function.

        A function has the attribute ``scale``, the factor that `fit` has put on it. Its values
        include that factor.
        """
        return self._noise("transition_cov", self._noises[0])

    @property
    def observation_cov(self) -> Any:
        """R, as an array or as a traced function like `transition_cov`."""
        return self._noise("observation_cov", self._noises[1])

    def _noise(self, name: str, function: Function | None) -> Any:
        array = self.__dict__[name]
        if function is None:
            return array
        scale = array.item() if array.ndim == 2 else array[..., 0, 0]
        return BoundFunction(function, self.parameters, scale)

    @property
    def parameters(self) -> dict[str, Any]:
        """A dict from each parameter's name to its value, or to its B values for a batch."""
        values = self.__dict__["parameters"]
        columns = values.tolist() if values.ndim == 1 else values.T
        return dict(zip(self._variables.parameters, columns, strict=True))

    @property
    def n_observed(self) -> int:
        """The number m of observed values a step."""
        return len(self.__dict__["observation"].results)

    def _changed(self, changes: dict[str, Any]) -> Self:
        given = {name: getattr(self, name) for name in self._ARGUMENTS} | changes
        given |= {"_index": self._index, "_columns": self._columns}
        if "inputs" in changes:
            given |= read_inputs(
                changes["inputs"], given["series_names"], self._columns, self.series_names
            )
        if isinstance(changes.get("parameters"), Mapping):
            if not changes.keys() & FUNCTIONS and (
                new := {*given["parameters"]} - {*self.parameters}
            ):
                raise ValueError(
                    f"parameters names {min(map(repr, new))}, but the model's functions were "
                    f"traced with {[*self.parameters]}. Pass some of those."
                )
            given["parameters"] = self.parameters | dict(changes["parameters"])
        model = object.__new__(type(self))
        model._take(given)
        return model

    def _with_arrays(self, arrays: dict[str, np.ndarray]) -> Self:
        unchecked = self._trusting(**arrays)
        return self.replace(**{name: getattr(unchecked, name) for name in arrays})

    def _motion(self) -> set[str]:
        functions = (self.__dict__["transition"], self._noises[0])
        driven = any(function and function.reads["input"] for function in functions)
        return {"transition_cov", "inputs"} if driven else {"transition_cov"}

    def _check_start(self) -> None:
        stuck = self._system.series_without_slopes()
        if len(stuck):
            warn_of_data(
                f"In series {stuck[0]}, at step 0, every derivative of observation is 0 or does "
                "not exist, as at a range of 0, and transition leaves the state where it is. The "
                "filter may never move: start initial_mean away from that point."
            )

    def _check_signal(self, signal: Any, y: Any) -> None:
        if not isinstance(signal, np.ndarray) or np.isfinite(signal.sum()):
            return
        lacking = ~np.isfinite(signal.reshape(-1, *signal.shape[-2:]))
        if np.isnan(self.inputs).any():  # A sensor that is absent may have no position either.
            lacking &= y is not None and ~np.isnan(y)
        if lacking.any():
            series, step, sensor = np.argwhere(lacking)[0]
            where = f"step {step} of the forecast" if y is None else f"step {step}"
            warn_of_data(
                f"observation[{sensor}] has no value at the estimate in series {series} at "
                f"{where}, so {lacking.sum():,} value(s) of the signal are not finite. Keep its "
                "argument in range, as with np.maximum."
            )

    @cached_property
    def _system(self) -> NonlinearSystem:
        return NonlinearSystem(self.__dict__)

    def __getstate__(self) -> dict[str, Any]:
        state = self._arguments()
        state["input_labels"] = labels_document(self._index, self._columns)
        state |= {name: state[name].document() for name in FUNCTIONS[:2]}
        for name, function in zip(FUNCTIONS[2:], self._noises, strict=True):
            if function is not None:
                state[name] = function.document() | {"scale": state[name][..., 0, 0].tolist()}
        return state | {"parameters": {k: np.array(v).tolist() for k, v in self.parameters.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = state | read_inputs(state["inputs"], state["series_names"])
        for name in FUNCTIONS:
            if name in FUNCTIONS[:2] or isinstance(state[name], dict):
                given[name] = _stored_function(name, state[name], state["parameters"])
        shape = given["inputs"].shape
        labels = labels_from(given.pop("input_labels"), shape[-2] if len(shape) > 1 else 1)
        if labels["_columns"] is not None and len(labels["_columns"]) != shape[-1]:
            raise ValueError("the names of its inputs are not one for each")
        self._take(given | labels)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NonlinearModel):
            return False
        pairs = [(self.__dict__[k], other.__dict__[k]) for k in (*FUNCTIONS, *_PLAIN, "_noises")]
        pairs += [(a, other.parameters.get(k, np.nan)) for k, a in self.parameters.items()]
        pairs += [(len(self.parameters), len(other.parameters))]
        return all(
            np.array_equal(a, b, True) if np.ndarray in (type(a), type(b)) else a == b
            for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash((self.__dict__["transition"], self.__dict__["observation"]))

    def _described(self) -> list[str]:
        parts = [*super()._described(), f"linearize={self.linearize!r}"]
        if self.parameters and self.__dict__["parameters"].ndim == 1:
            values = ", ".join(f"{k!r}: {value:.6g}" for k, value in self.parameters.items())
            parts.append(f"parameters={{{values}}}")
        return parts


def _stored_function(name: str, document: Any, parameters: Any) -> BoundFunction:
    scale = 1.0
    if name in FUNCTIONS[2:]:
        document = dict(document)
        scale = document.pop("scale")
    function = Function.from_document(name, document)
    if not isinstance(parameters, dict) or not function.reads["parameter"] <= parameters.keys():
        raise ValueError(f"its {name} reads a parameter that it does not have")
    return BoundFunction(function, parameters, scale)
