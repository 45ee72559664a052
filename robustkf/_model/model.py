"""The linear state-space model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.annotations import Floats
from . import file
from .arguments import SERIES_ARRAYS, STEP_ARRAYS, checked, ties_by_name
from .base import HINTS, BaseModel, require_model
from .description import Description
from .regressors import labels_document, labels_from
from .start import MOTION, NO_MEAN, StationaryStart, diffuse_states, finite_part

ARGUMENTS = (*STEP_ARRAYS, "initial_mean", "initial_cov", "initial_time", "state_names", *HINTS)


class Model(BaseModel):
    """A linear Gaussian state-space model, with n states and m observed values a step.

    The state x moves, and the observation y is made from it, as follows::

        x[t] = F[t] x[t-1] + c[t] + w[t],   w ~ N(0, Q[t])
        y[t] = H[t] x[t]   + d[t] + v[t],   v ~ N(0, R[t])

    The shapes below are those of a constant model. Each of the four matrices and the two offsets
    may also have leading axes: (T, ...) to change over T steps, (B, 1, ...) to differ between B
    series, or (B, T, ...) for both. A number in place of a matrix is that multiple of the identity,
    and in place of a vector it fills the vector.

    A model is immutable. Each parameter can be read back as an attribute, the arrays in their full
    shapes, and `replace` makes a changed copy. Two models are equal if their parameters are, apart
    from the last four.

    Parameters
    ----------
    transition : array_like of shape (n, n)
        F, which carries the state from one step to the next.
    observation : array_like of shape (m, n)
        H, which maps the state to the observed values. The shape (n,) is a single row. If H is
        given step by step, NaN in a row makes that value count as missing.
    transition_cov : array_like of shape (n, n)
        Q, the covariance of the state noise. It may be singular.
    observation_cov : array_like of shape (m, m)
        R, the covariance of the observation noise. It may be singular.
    initial_mean : array_like of shape (n,) or (B, n), default 0
        The mean of the prior. If it is left out, a stationary start has the stationary mean, which
        is not 0 where there is a constant ``transition_offset``.
    initial_cov : array_like of shape (n, n) or (B, n, n), or str, default "diffuse"
        The covariance of the prior. ``"diffuse"`` is the exact limit of an infinitely wide prior,
        and ``inf`` on the diagonal of a matrix makes only those states diffuse. ``"stationary"`` is
        the P for which P = F P F' + Q. It reads back as that matrix, and `replace` and `fit`
        compute it again when F or Q changes.
    initial_time : {0, 1}, default 0
        With 0, the prior is for the state one step before the first observation. With 1 it is for
        the first observed state, and entry 0 of per-step transition arrays is not used.
    transition_offset : array_like of shape (n,), default 0
        c, which is added to the state at each step. Known control inputs go here.
    observation_offset : array_like of shape (m,), default 0
        d, which is added to the observed values.
    state_names : sequence of str, optional
        A distinct name for each state, for `Estimate.component` and for labelled results.
    tied : sequence of sequences of int, default ()
        Groups of states, given by their positions. `fit` estimates one common factor for the noise
        of each group, as for the waves of one season.
    surprises : array_like of shape (7,) or (B, 7), optional
        A record of how often the surprising values in each series turned out to be lasting jumps.
        `fit` writes it, and `Mixture` starts from it. With None, `Mixture` starts afresh.
    series_names : sequence, optional
        A name for each of the B series, by which labelled data are matched to a per-series model.
        `fit` takes them from its data.
    sensor_names : sequence, optional
        A name for each of the m observed values, by which the columns of labelled data are matched.
        `fit` takes them from its data.

    Raises
    ------
    ValueError
        If the shapes do not agree, an entry is not finite, a covariance is not symmetric and
        positive semidefinite, n or m exceeds 2,000, or the start is ``"stationary"`` and the model
        is not.

    See Also
    --------
    structural : Build a model of trend, seasons and regression.
    kinematic : Build a model of position, velocity and so on.
    arma : Build a model of an ARMA process.
    NonlinearModel : Give functions in place of F and H.

    Examples
    --------
    A level with a slope, of which only the level is observed:

    >>> import numpy as np
    >>> import robustkf as rk
    >>> model = rk.Model(
    ...     transition=[[1, 1], [0, 1]],
    ...     observation=[1, 0],
    ...     transition_cov=np.diag([0.1, 0.01]),
    ...     observation_cov=1.0,
    ... )
    >>> model.n_states, model.n_observed, model.observation.shape
    (2, 1, (1, 2))

    The same model with an observation variance for each of 50 steps:

    >>> variances = np.linspace(1, 2, 50)
    >>> model.replace(observation_cov=variances[:, None, None]).observation_cov.shape
    (50, 1, 1)
    """

    _ARGUMENTS, _STEP_ARRAYS, _SERIES_ARRAYS = ARGUMENTS, STEP_ARRAYS, SERIES_ARRAYS
    _LABELLED, _FORMAT = "regressors", file.LINEAR

    transition: Floats
    observation: Floats
    transition_cov: Floats
    observation_cov: Floats
    transition_offset: Floats
    observation_offset: Floats

    def __init__(
        self,
        transition: Any,
        observation: Any,
        transition_cov: Any,
        observation_cov: Any,
        *,
        initial_mean: Any = NO_MEAN,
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
        stationary = _asks_for_stationary(initial_cov)
        arguments = {name: given[name] for name in ARGUMENTS}
        if stationary:
            arguments["initial_cov"] = "diffuse"
        self.__dict__.update(checked(arguments))
        if stationary:
            start = StationaryStart.of_all_states(self.n_states, initial_mean is NO_MEAN)
            self.__dict__.update(start.prior(self.__dict__))

    @property
    def n_observed(self) -> int:
        """The number m of observed values a step."""
        return self.observation.shape[-2]

    def _changed(self, changes: dict[str, Any]) -> Any:
        model = self._with_start(changes)
        if "observation" not in changes:
            model.__dict__.update(_index=self._index, _columns=self._columns)
        description = self._description
        if description is not None and (
            "transition" not in changes or description.has_transition(model.transition)
        ):
            model.__dict__["_description"] = description
        return model

    def _with_start(self, changes: dict[str, Any]) -> "Model":
        """The model with these arguments, whose stationary start, if any, has followed them."""
        arguments, start = self._arguments() | changes, self._stationary
        if start is not None and "initial_mean" in changes:
            start = start._replace(sets_mean=False)
        if _asks_for_stationary(changes.get("initial_cov")):
            has_own_mean = not start.sets_mean if start else self.initial_mean.any()
            if "initial_mean" not in changes and not has_own_mean:
                arguments["initial_mean"] = NO_MEAN
            return Model(**arguments)
        if start is None or "initial_cov" in changes:
            return Model(**arguments)
        if not changes.keys() & {*MOTION, "initial_time"}:
            return Model(**arguments)._trusting(_stationary=start)

        # The old prior may be for another number of series, so it is left out of the checks.
        mean = np.zeros(self.n_states) if start.sets_mean else arguments["initial_mean"]
        unknown: dict[str, Any] = {"initial_mean": mean, "initial_cov": "diffuse"}
        model = Model(**arguments | unknown)
        if start.required:
            start = StationaryStart.of_all_states(model.n_states, start.sets_mean)
        elif model.n_states != self.n_states:
            return model
        prior = start.prior(model.__dict__)
        return model._trusting(**prior) if prior else Model(**arguments)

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
            finite = finite_part(self.initial_cov, n).reshape(-1, 1, n * n)
            cov = system.centring.for_core(system.arrays | {"prior.cov": finite})["prior.cov"]
            diffuse = diffuse_states(self.initial_cov, n)[..., None] & np.eye(n, dtype=bool)
            cov = np.where(diffuse, np.inf, cov.reshape(-1, n, n))
            changes["initial_cov"] = cov if len(cov) > 1 else cov[0]
        return self._trusting(**changes, _stationary=None)

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments() | {
            "regressors": labels_document(self._index, self._columns),
            "stationary": self._stationary and self._stationary._asdict(),
            "blocks": self._description and self._description.document(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict.fromkeys(HINTS) | {"tied": ties_by_name(state["state_names"])} | state
        labels, dt = state.pop("regressors", None), state.pop("dt", None)
        stationary, blocks = state.pop("stationary", None), state.pop("blocks", None)
        self.__dict__.update(checked(state))
        if stationary is not None:
            self.__dict__["_stationary"] = StationaryStart.from_document(stationary, self.n_states)
        if blocks is not None:
            self.__dict__["_description"] = Description.from_document(blocks, self.transition)
        elif dt is not None:
            self.__dict__["_description"] = Description.from_dt(dt, self.transition)
        shape = self.observation.shape
        self.__dict__.update(labels_from(labels, shape[-3] if len(shape) > 2 else 1))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and all(
            np.array_equal(self.__dict__[name], other.__dict__[name], name == "observation")
            for name in ARGUMENTS
            if name not in HINTS
        )

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__[name].shape for name in STEP_ARRAYS))


def _asks_for_stationary(initial_cov: Any) -> bool:
    return isinstance(initial_cov, str) and initial_cov == "stationary"


def require_linear(model: Any, call: str) -> Model:
    if not isinstance(require_model(model), Model):
        raise TypeError(
            f"{call} needs a linear Model, whose gains do not depend on the data, but model is a "
            f"{type(model).__name__}. Pass the Model of its Jacobians at a state of interest."
        )
    return model
