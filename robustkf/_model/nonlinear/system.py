"""A nonlinear model as the core takes it: a program, and arrays by (series, step, item)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._inputs.lazy import cached_property
from ..arguments import by_step, covariance, leading_axes
from ..system import System, as_table
from .arguments import SERIES_ARRAYS, STEP_ARRAYS
from .graph import evaluate, needed, operands
from .program import SIDES, compiled

Arrays = Mapping[str, np.ndarray]

# Rough costs of linearising a step, which only decide how the work is shared among threads.
_EFFORT_OF_A_ROUND, _EFFORT_OF_A_NODE, _USUAL_ITERATIONS = 50, 3, 8


class NonlinearSystem(System):
    """Its matrices are those of the first step, linearised at the prior's mean. They only say how
    large things are: the core computes its own."""

    linear = False
    periods: np.ndarray

    def __init__(self, model: dict[str, Any]) -> None:
        functions = (model["transition"], model["observation"], *model["_noises"])
        self.linearize = model["linearize"]
        self.program = program = compiled(
            functions, model["_variables"], self.linearize == "unscented"
        )
        self.inputs_read = {i for f in functions if f is not None for i in f.reads["input"]}
        self._sensors_take_inputs = bool(model["observation"].reads["input"])
        self.parameters_read = {k for f in functions if f is not None for k in f.reads["parameter"]}
        self.core_names = {
            f"{name}_cov": f"{name}.scale"
            for name in SIDES
            if program.sides[name].noise is not None
        }
        own = {"inputs": by_step(model["inputs"], 1)}
        own["parameters"] = by_step(model["parameters"], 1).transpose(1, 0, 2)
        own |= {new: by_step(model[name], 2) for name, new in self.core_names.items()}
        self.first = self._first_step(model, own)
        with np.errstate(all="ignore"):  # Slopes may be huge there.
            super().__init__(self.first)

        self.series, self.steps = leading_axes(model, STEP_ARRAYS, SERIES_ARRAYS)
        self.feeds, self.reads = (program.reads(name) for name in SIDES)
        self.affine = all(map(program.has_constant_slopes, SIDES))
        curved = any(map(len, program.curved_rows.values()))
        self.iterates = curved and self.linearize == "iterated"
        self.shared = self.constant = False
        self.correlated |= program.settings["observation.correlated"]
        self.correlated |= self.linearize == "unscented" and (
            len(program.curved_rows["observation"]) > 1
        )
        self.periods = np.array(program.periods["observation"])
        for sensor in model["angles"]:
            self.periods[sensor] = program.turn(sensor)
        rounds = {"extended": 1, "iterated": _USUAL_ITERATIONS, "unscented": self.n}[self.linearize]
        self.effort = rounds * (_EFFORT_OF_A_ROUND + _EFFORT_OF_A_NODE * len(program.graph.nodes))
        self.settings = program.settings | {"linearize": self.linearize, "curved": curved}
        self.arrays |= own | program.tables
        self.arrays |= {f"{name}_pattern": as_table(program.patterns[name]) for name in SIDES}
        self.arrays["transition.periods"] = as_table(program.periods["transition"])
        self.arrays["observation.periods"] = as_table(self.periods)

    def _leaves(self, arrays: Arrays, x: np.ndarray, series: Any, step: int) -> Callable[..., Any]:
        """The variables of these series at one step, for x of (series or 1, n)."""

        def leaf(kind: str, key: Any) -> Any:
            if kind == "state":
                return x[:, key]
            name = {"input": "inputs", "parameter": "parameters", "scale": f"{key}.scale"}[kind]
            array = arrays[name] if len(arrays[name]) == 1 else arrays[name][series]
            if not array.shape[1]:
                return 0.0
            item = self.program.variables.parameters.index(key) if kind == "parameter" else key
            return array[:, min(step, array.shape[1] - 1), 0 if kind == "scale" else item]

        return leaf

    def _first_step(self, model: dict[str, Any], own: Arrays) -> dict[str, Any]:
        """The arguments of a linear model."""
        x = np.atleast_2d(model["initial_mean"])
        count = np.broadcast_shapes((len(x),), *((len(array),) for array in own.values()))[0]
        first = {k: model[k] for k in ("initial_mean", "initial_cov", "initial_time")}
        for name in SIDES:
            # A prior for the first observed state leaves the first step's transition unused.
            step = model["initial_time"] if name == "transition" else 0
            leaf = self._leaves(own, x, slice(None), step)
            values, slopes, noise = self.program.at(name, leaf, count)
            if name == "transition":
                self.stands_still = (values == x).all(1)
                x = x if model["initial_time"] else values
            if noise is not None:  # An absent sensor's variance must not pass for 0.
                variances = np.einsum("bii->bi", noise)
                known = np.where(np.isfinite(variances), variances, 0)
                variances[:] = np.where(known == variances, known, known.max(1, keepdims=True))
            first[name], first[f"{name}_offset"] = _shared(slopes), np.zeros(values.shape[1])
            first[f"{name}_cov"] = model[f"{name}_cov"] if noise is None else _shared(noise)
        return first

    def observation_slopes(self, x: np.ndarray, step: int) -> np.ndarray:
        """(B, m, n): H at each of these states, with 0 where it has no value."""
        leaf = self._leaves(self.arrays, x, slice(None), step)
        return np.nan_to_num(self.program.at("observation", leaf, len(x))[1], posinf=0, neginf=0)

    def check_noises(self) -> None:
        for name in self.core_names:
            try:
                covariance(name, self.first[name])
            except ValueError as error:
                raise ValueError(f"At initial_mean and the first inputs, {error}") from None

    @cached_property
    def _noisy(self) -> np.ndarray:
        noise, graph = self.program.sides["transition"].noise, self.program.graph
        if noise is None:
            return super()._noisy
        return np.array([[graph.value(node) != 0 for node in noise[:: self.n + 1]]])

    @cached_property
    def _lasting(self) -> np.ndarray:
        slopes, graph = self.program.sides["transition"].slopes, self.program.graph
        own = [i in row and graph.value(row[i]) == 1 for i, row in enumerate(slopes)]
        return ((self.feeds.sum(0) == 1) | self.settings["curved"]) & own  # A heading feeds others.

    @cached_property
    def season(self) -> float:
        return super().season if self.program.has_constant_slopes("transition") else 0.0

    def series_without_slopes(self) -> np.ndarray:
        """Those that may never leave the prior's mean, since the sensors have no slope there."""
        if self._sensors_take_inputs or not self.reads.any():
            return np.zeros(0, int)
        return np.flatnonzero(self.stands_still & ~self.arrays["observation"].any((1, 2)))

    def explain(
        self, arrays: Arrays, series: int, step: int, predicts: bool, x: np.ndarray, y: Any
    ) -> str | None:
        """Why a step failed that began at the mean x, if a function is the cause. `y` is its data.

        Returns a sentence that lacks only where that happened.
        """
        for name in SIDES if predicts else ("observation",):
            side, leaf = self.program.sides[name], self._leaves(arrays, x[None], [series], step)
            values, slopes, noise = self.program.at(name, leaf, 1)
            size, state = len(side.values), np.array2string(x, precision=6, threshold=12)
            used = np.ones(size, bool) if name == "transition" else ~np.isnan(y)
            for row in np.flatnonzero(used):
                nodes = {f"{name}[{row}]": [side.values[row]]}
                nodes[f"The derivative of {name}[{row}]"] = [*side.slopes[row].values()]
                nodes[f"{name}_cov[{row}]"] = (side.noise or [])[row * size : (row + 1) * size]
                for what, results in nodes.items():
                    if (cause := self._cause(results, leaf)) is not None:
                        return f"{what} has no value {{}}, where the state is {state}: {cause}"
            try:
                covariance(
                    f"{name}_cov",
                    np.where(np.outer(used, used), 0 if noise is None else noise[0], 0),
                )
            except ValueError as error:
                return f"{name}_cov is no covariance {{}}, where the state is {state}: {error}"
            x = values[0]
        return None

    def _cause(self, results: list[int], leaf: Callable[..., Any]) -> str | None:
        """The first operation on the way to these results that is not finite, in words."""
        nodes = self.program.graph.nodes
        found = evaluate(nodes, results, leaf)
        values = {i: float(np.ravel(found[i])[0]) for i in needed(nodes, results)}
        bad = [i for i in results if not math.isfinite(values[i])]
        if not bad:
            return None
        while bad:
            name, *parts = nodes[node := bad[0]]
            used = operands(nodes[node])
            if name == "where":  # Only the branch that is taken matters.
                condition, if_true, if_false = used
                used = (if_true if values[condition] else if_false,)
            bad = [i for i in used if not math.isfinite(values[i])]
        if name == "input":
            return (
                f"its input {parts[0]} is NaN. Fill that in; an input may be missing only where "
                "it serves values that are missing too."
            )
        if name == "constant" and math.isnan(parts[0]):
            return (
                "it uses the constant nan, or an integer that is too large for its type or to be "
                "exact. Keep integers below 2**53."
            )
        if name == "constant":
            return f"it uses the constant {parts[0]}."
        shown = ", ".join(f"{values[i]:g}" for i in operands(nodes[node]))
        return (
            f"it takes {name}({shown}). Keep the argument in range, as with np.maximum or "
            "np.clip, or check initial_mean and the noises."
        )


def _shared(matrices: np.ndarray) -> np.ndarray:
    """(series, r, c) as a `Model` holds it, with 0 where there is no value."""
    matrices = np.where(np.isfinite(matrices), matrices, 0)
    return matrices[0] if len(matrices) and (matrices == matrices[0]).all() else matrices[:, None]
