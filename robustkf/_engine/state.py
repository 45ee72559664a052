"""The filter state: all that a filter carries from one step to the next, for a batch of series.

A state is immutable, and every operation returns a new one, so a call that fails changes nothing.
Its arrays are (B, 1, size), as the core reads and writes them.

A rule predicts the beliefs in its own memory while it corrects. So `predict` only works out the
belief to report and keeps the transition, and `correct` takes the whole step. The two halves then
equal one step of `filter` under every method.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._inputs.data import Data
from .._model.centring import Centring
from .._model.system import System, as_table
from . import builds
from .plan import KALMAN, Arrays, Plan, make_plan
from .run import run

# The core's names for the parts of a state, which are also those in a checkpoint.
_BELIEF = ("state.mean", "state.wide", "state.cov", "state.factor")
_SCALE = "state.scale"
# The arrays of a plan that its prediction reads, by whether the model is linear.
_TRANSITION = {
    True: ("transition", "transition_cov", "transition_offset"),
    False: ("inputs", "parameters", "transition_cov", "transition.scale"),
}


class Belief(NamedTuple):
    """A normal law for each series. Only the core knows how the last three make its covariance."""

    mean: np.ndarray
    wide: np.ndarray
    cov: np.ndarray
    factor: np.ndarray

    def parts(self) -> Arrays:
        return dict(zip(_BELIEF, self, strict=True))


class Prediction(NamedTuple):
    """A step that has been predicted, and waits for its correction."""

    waiting: np.ndarray  # (B,) bool. For the other series the rest is that of standing still.
    belief: Belief
    transition: Arrays  # the plan's arrays that the prediction read


@dataclass(frozen=True, eq=False)
class FilterState:
    belief: Belief  # after the latest correction
    scale: np.ndarray | None  # the factor that the rule puts on variances, if it has one
    memory: Arrays  # whatever else the rule remembers, under its kernel's own names
    steps: np.ndarray  # (B,) int: each series' clock, the number of steps that it has completed
    centring: Centring | None  # how the beliefs' states differ from the model's
    prediction: Prediction | None = None

    @classmethod
    def start(cls, plan: Plan, series: int) -> "FilterState":
        """That of new series, at the model's prior."""
        return filter_from(None, plan, _missing(series, 0, plan.system.m))[0]

    @classmethod
    def from_parts(cls, parts: Arrays, steps: Any, centring: Centring | None) -> "FilterState":
        """From the core's arrays, and the steps of all series or of each."""
        memory = dict(parts)
        belief = Belief(*[memory.pop(name) for name in _BELIEF])
        scale = memory.pop(_SCALE, None)
        return cls(belief, scale, memory, np.full(len(belief.mean), steps, np.int64), centring)

    def parts(self) -> Arrays:
        """The core's arrays, as of the latest correction."""
        parts = self.belief.parts() | self.memory
        if self.scale is not None:
            parts[_SCALE] = self.scale
        return parts

    def __len__(self) -> int:
        return len(self.steps)

    def mean(self) -> np.ndarray:
        """(B, n), a new array. It is the predicted one for a series that waits for a correction."""
        mean = self._latest().mean.copy()
        if self.centring is not None and len(self):
            self.centring.turn_back(mean, ("state",))
        return mean[:, 0]

    def cov(self) -> np.ndarray:
        """(B, n, n): the covariance of `mean`, as results report it."""
        B, _, n = self.belief.mean.shape
        rows, inputs = np.empty((B, 1, n * n)), {"n": n, _SCALE: self.scale}
        kernel = builds.one_lane()["engine.covariances"]
        builds.core.run(kernel, inputs | self._latest().parts(), {"cov": rows}, 0, B, None)
        cov = rows.reshape(B, n, n)
        return cov if self.centring is None else self.centring.cov_turned_back(cov)

    def _latest(self) -> Belief:
        return self.belief if self.prediction is None else self.prediction.belief

    def take(self, series: Any) -> "FilterState":
        """A copy of these series: a list of their numbers, which may repeat, or a mask."""
        rows = np.arange(len(self))[series]
        centring, prediction = self.centring, self.prediction
        if centring is not None and len(centring.shift) != 1:
            centring = Centring(centring.shift[rows])
        state = self.from_parts(_taken(self.parts(), rows), self.steps[rows], centring)
        if prediction is None or not prediction.waiting[rows].any():
            return state
        belief = Belief(*[part[rows] for part in prediction.belief])
        transition = _taken(prediction.transition, rows)
        return replace(state, prediction=Prediction(prediction.waiting[rows], belief, transition))

    def append(self, other: "FilterState") -> "FilterState":
        """These series, and after them those of another state of the same model and method."""
        parts, steps = _joined(self.parts(), other.parts()), np.r_[self.steps, other.steps]
        state = self.from_parts(parts, steps, _joined_centring(self, other))
        if (either := self.prediction or other.prediction) is None:
            return state
        first, second = (
            each.prediction or each._standing_still(either.transition) for each in (self, other)
        )
        prediction = Prediction(
            np.r_[first.waiting, second.waiting],
            Belief(*_joined(first.belief.parts(), second.belief.parts()).values()),
            _joined(first.transition, second.transition),
        )
        return replace(state, prediction=prediction)

    def at_step(self, steps: int) -> "FilterState":
        """The same, with every clock set to this."""
        return replace(self, steps=np.full(len(self), steps, np.int64))

    def beliefs_only(self) -> "FilterState":
        """What another rule can go on from. A step that waits counts as one without values."""
        steps = self.steps if self.prediction is None else self.steps + self.prediction.waiting
        return FilterState(self._latest(), None, {}, steps, self.centring)

    def resume(self, plan: Plan) -> Plan:
        """The plan for the steps that follow. A step that still waits has no values."""
        state = self._without_prediction(plan)
        return plan.resumed(state.parts(), state.steps)

    def predict(self, plan: Plan) -> "FilterState":
        """Move every series on by the plan's first step. One that still waits had no values."""
        state, B = self._without_prediction(plan), len(self)
        nothing = _missing(B, 1, plan.system.m)
        predicted, _ = filter_from(state.beliefs_only(), plan.with_rule(KALMAN), nothing)
        transition = {
            name: np.broadcast_to(array[:, :1], (B, 1, array.shape[2]))
            for name, array in _transition_of(plan).items()
        }
        return replace(state, prediction=Prediction(np.ones(B, bool), predicted.belief, transition))

    def correct(
        self, plan: Plan, data: Data, fields: Collection[str] = ()
    ) -> tuple["FilterState", Arrays]:
        """Take one step's values, (B, 1, m). Returns the state and these fields of the step.

        The plan gives the rule and the observation's half of the model; the other half, and a
        nonlinear model's inputs, are those of `predict`. A series of a linear model that waits for
        no correction takes the values as more of its latest step.
        """
        waiting, _, transition = self.prediction or self._standing_still(_transition_of(plan))
        if plan.system.linear:
            pattern = as_table(transition["transition"].any(0))
            transition = transition | {"transition_pattern": pattern}
        elif not waiting.all():
            raise ValueError("A nonlinear model takes one correction after each prediction.")
        # Where the prior is that of the first observed state, the first step needs no prediction.
        completes = waiting | ((self.steps == 0) & (not plan.modes["predict_first"]))
        origins = np.where(completes, self.steps, np.maximum(self.steps - 1, 0))
        before = replace(self, steps=origins, prediction=None)
        state, found = filter_from(before, plan.changed(transition), data, fields)
        return replace(state, steps=self.steps + completes), found

    def forecast(
        self, system: System, steps: int, fields: Collection[str], threads: int | None
    ) -> Arrays:
        """These fields of the classical filter over steps without values, with the rule's scale."""
        plan = self.beliefs_only().resume(make_plan(system, KALMAN.centred(self.centring)))
        found = run(plan, _missing(len(self), steps, system.m), fields, threads=threads)
        if self.scale is not None:
            for name in found.keys() & {"cov", "predicted_cov", "innovation_cov", "signal_var"}:
                found[name] = found[name] * self.scale
        return found

    def _standing_still(self, like: Arrays) -> Prediction:
        """No prediction, in the form of one with such arrays: F = I, and all else is 0."""
        B, _, n = self.belief.mean.shape
        transition = {name: np.zeros((B, 1, array.shape[2])) for name, array in like.items()}
        if "transition" in transition:
            transition["transition"] += as_table(np.eye(n))
        return Prediction(np.zeros(B, bool), self.belief, transition)

    def _without_prediction(self, plan: Plan) -> "FilterState":
        """Each series that waits completes its step with missing values."""
        if self.prediction is None:
            return self
        waiting = self.prediction.waiting
        rows, others = np.flatnonzero(waiting), np.flatnonzero(~waiting)
        nothing = _missing(len(rows), 1, plan.system.m)
        completed, _ = self.take(rows).correct(plan.numbered(len(self)).rows(rows), nothing)
        return completed.append(self.take(others)).take(np.argsort(np.r_[rows, others]))


def filter_from(
    state: FilterState | None,
    plan: Plan,
    data: Data,
    fields: Collection[str] = (),
    *,
    threads: int | None = None,
    with_memory: bool = True,
) -> tuple[FilterState, Arrays]:
    """Filter from this state, or from the prior. Returns the state at the end, and the fields.

    Without its memory, which can be large, that state serves only for a forecast.
    """
    names = list(plan.state_parts)
    if not with_memory:
        names = [name for name in names if name in _BELIEF or name == _SCALE]
    steps: Any = data.values.shape[1]
    if state is not None:
        state = state._without_prediction(plan)
        plan, steps = state.resume(plan), state.steps + steps
    found = run(plan, data, [*fields, *names], threads=threads)
    parts = {name: found.pop(name) for name in names}
    return FilterState.from_parts(parts, steps, plan.centring), found


def _missing(series: int, steps: int, sensors: int) -> Data:
    return Data(np.broadcast_to(np.nan, (series, steps, sensors)), True, False)


def _transition_of(plan: Plan) -> Arrays:
    arrays = {"transition_offset": np.zeros((1, 1, plan.system.n))} | plan.arrays
    return {name: arrays[name] for name in _TRANSITION[plan.system.linear] if name in arrays}


def _taken(arrays: Arrays, rows: np.ndarray) -> Arrays:
    return {name: array[rows] for name, array in arrays.items()}


def _joined(first: Arrays, second: Arrays) -> Arrays:
    sizes = [{name: array.shape[2] for name, array in each.items()} for each in (first, second)]
    if sizes[0] != sizes[1]:
        raise ValueError("The states are of different models or methods, and cannot be joined.")
    return {name: np.concatenate([first[name], second[name]]) for name in first}


def _joined_centring(first: FilterState, second: FilterState) -> Centring | None:
    if first.centring is None and second.centring is None:
        return None
    if first.centring is None or second.centring is None:
        raise ValueError("Only one of the states is centred, so they cannot be joined.")
    own, other = first.centring.shift, second.centring.shift
    if len(own) == 1 and np.array_equal(own, other):
        return first.centring
    own = np.broadcast_to(own, (len(first), *own.shape[1:]))
    other = np.broadcast_to(other, (len(second), *other.shape[1:]))
    return Centring(np.concatenate([own, other]))
