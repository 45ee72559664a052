"""The blocks that the builders' models are made of.

A block is a few neighbouring states. It names its parameters, makes its part of F and Q from their
values, and reads those values back from the matrices. It does not hold the values, so it stays true
when `replace` or `fit` changes them. A value is a number, or an array that has the leading axes of
the matrices, such as (B, 1) for one value a series.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._inputs.checks import one_of, real_number, whole_number
from .arguments import LARGEST_SIZE, finite_array

Values = Mapping[str, Any]  # by the parameters' names

COEFFICIENT = "coefficient_"  # how the name of a regressor's state begins
MOST_ORDER = 8  # as in _kernels/api/call.pxi


class Parameter(NamedTuple):
    name: str
    low: float = -math.inf
    high: float = math.inf
    ends: str = "()"  # with a square bracket for a bound that is itself allowed

    @classmethod
    def variance(cls, name: str) -> "Parameter":
        return cls(name, 0, math.inf, "[)")

    def checked(self, value: Any) -> float:
        return real_number(self.name, value, self.low, self.high, self.ends)


def stacked(values: Values, names: list[str]) -> np.ndarray:
    """(..., len(names))."""
    own = [values[name] for name in names]
    if all(isinstance(value, float) for value in own):
        return np.array(own, float)
    return np.stack(np.broadcast_arrays(*own), -1)


def diagonal_of(values: Values, names: list[str]) -> np.ndarray:
    return stacked(values, names)[..., None] * np.eye(len(names))


def read_diagonal(M: np.ndarray, names: list[str]) -> dict[str, Any]:
    return {name: M[..., i, i] for i, name in enumerate(names)}


def numbered(name: str, count: int) -> list[str]:
    """A name for each dimension of space."""
    return [name] if count == 1 else [f"{name}_{i}" for i in range(count)]


def _with_lags(name: str, count: int) -> list[str]:
    return [name, *(f"{name}_lag{i}" for i in range(1, count))]


def step_lengths(dt: Any) -> np.ndarray:
    steps = finite_array("dt", dt)
    if steps.ndim > 2 or (steps < 0).any():
        raise ValueError(
            f"dt must be a time step of 0 or more, or (steps,) or (series, steps) of them, but "
            f"has shape {steps.shape} and the minimum {steps.min(initial=np.inf)}. Sort the times."
        )
    return steps


@dataclass(frozen=True, eq=False)
class Block:
    """The fields of a block are all that a model file stores of it."""

    kind: ClassVar[str]
    rounding: ClassVar[float] = 0  # by which the entries of its F may differ between machines

    @property
    def n_states(self) -> int:
        return 1

    @property
    def starts_stationary(self) -> bool:
        """If not, it starts diffuse."""
        return False

    def state_names(self) -> list[str]:
        return [self.kind]

    def parameters(self) -> list[Parameter]:
        return [Parameter.variance(self.kind)]

    def transition(self, values: Values) -> np.ndarray:
        return np.eye(self.n_states)

    def transition_cov(self, values: Values) -> np.ndarray:
        return diagonal_of(values, [self.kind])

    def observation(self) -> np.ndarray:
        """Its columns of H."""
        return np.eye(1, self.n_states)

    def read(self, F: np.ndarray, Q: np.ndarray) -> dict[str, Any]:
        """The values of its parameters, from its own part of the matrices."""
        return read_diagonal(Q, [self.kind])


@dataclass(frozen=True, eq=False)
class Level(Block):
    """A random walk."""

    kind = "level"


@dataclass(frozen=True, eq=False)
class Slope(Block):
    """What is added at each step to the state before it, which is the level."""

    kind = "slope"
    damped: bool
    stationary: bool

    def __post_init__(self) -> None:
        if not isinstance(self.damped, bool) or not isinstance(self.stationary, bool):
            raise ValueError("a slope's damped and stationary must be true or false")

    @property
    def starts_stationary(self) -> bool:
        return self.stationary

    def parameters(self) -> list[Parameter]:
        own = [Parameter.variance("slope")]
        return [*own, Parameter("damping", 0, 1, "(]")] if self.damped else own

    def transition(self, values: Values) -> np.ndarray:
        return diagonal_of(values, ["damping"]) if self.damped else np.eye(1)

    def observation(self) -> np.ndarray:
        return np.zeros((1, 1))

    def read(self, F: np.ndarray, Q: np.ndarray) -> dict[str, Any]:
        return read_diagonal(Q, ["slope"]) | read_diagonal(F, ["damping"] if self.damped else [])


@dataclass(frozen=True, eq=False)
class Season(Block):
    """A pattern that repeats. Its first state is its present value."""

    kind, rounding = "season", 1e-12
    period: float
    harmonics: tuple[int, ...] | None  # its waves, in rising cycles a period; None for dummies
    suffix: str  # of its names, if the model has several seasons

    def __post_init__(self) -> None:
        real_number("period", self.period, 2, math.inf, "[)")
        if self.harmonics is not None:
            waves = tuple(whole_number("harmonics", k, 1) for k in self.harmonics)
            if not waves or 2 * max(waves) > self.period:
                raise ValueError(f"a season of period {self.period} has the harmonics {waves}")
            object.__setattr__(self, "harmonics", waves)
        if not isinstance(self.suffix, str):
            raise ValueError(f"a season has the suffix {self.suffix!r}")

    @property
    def n_states(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        alternates = 2 * self.harmonics[-1] == self.period  # That wave takes a single state.
        return 2 * len(self.harmonics) - alternates

    def state_names(self) -> list[str]:
        return _with_lags(f"season{self.suffix}", self.n_states)

    def parameters(self) -> list[Parameter]:
        return [Parameter.variance(f"seasonal{self.suffix}")]

    def transition(self, values: Values) -> np.ndarray:
        n = self.n_states
        if self.harmonics is None:
            F = np.eye(n, k=-1)
            F[0] = -1
            return F
        angles = 2 * np.pi * (np.array(self.harmonics) / self.period)
        first, F = np.arange(0, n, 2), np.zeros((2 * len(angles), 2 * len(angles)))
        F[first, first] = F[first + 1, first + 1] = np.cos(angles)
        F[first, first + 1], F[first + 1, first] = np.sin(angles), -np.sin(angles)
        # Change to the states of which the first is the sum of the waves.
        F = F[:n, :n]
        F[0] += F[2::2].sum(0)
        F[:, 2::2] -= F[:, :1]
        return F

    def _unit_cov(self) -> np.ndarray:
        if self.harmonics is None:
            return np.diag(np.eye(1, self.n_states)[0])
        Q = np.eye(self.n_states)
        Q[0, 2::2] = Q[2::2, 0] = 1
        Q[0, 0] = len(self.harmonics)
        return Q

    def transition_cov(self, values: Values) -> np.ndarray:
        return diagonal_of(values, [f"seasonal{self.suffix}"]) * self._unit_cov()

    def read(self, F: np.ndarray, Q: np.ndarray) -> dict[str, Any]:
        waves = 1 if self.harmonics is None else len(self.harmonics)
        return {f"seasonal{self.suffix}": Q[..., 0, 0] / waves}


@dataclass(frozen=True, eq=False)
class Arma(Block):
    """An ARMA process in Harvey's form. Its first state is the process."""

    kind = "arma"
    name: str  # "arma" for a whole model, and "ar" for a component
    ar_order: int
    ma_order: int

    def __post_init__(self) -> None:
        one_of("the name of an ARMA block", self.name, ("arma", "ar"))
        whole_number("ar_order", self.ar_order, 0, LARGEST_SIZE)
        whole_number("ma_order", self.ma_order, 0, LARGEST_SIZE)

    @property
    def n_states(self) -> int:
        return max(self.ar_order, self.ma_order + 1)

    @property
    def starts_stationary(self) -> bool:
        return True

    @property
    def _variance(self) -> str:
        return "variance" if self.name == "arma" else "ar_variance"

    def _names(self, side: str) -> list[str]:
        order = self.ar_order if side == "ar" else self.ma_order
        return [f"{side}_{lag}" for lag in range(1, order + 1)]

    def state_names(self) -> list[str]:
        return _with_lags(self.name, self.n_states)

    def parameters(self) -> list[Parameter]:
        coefficients = map(Parameter, self._names("ar") + self._names("ma"))
        return [*coefficients, Parameter.variance(self._variance)]

    def transition(self, values: Values) -> np.ndarray:
        ar, n = stacked(values, self._names("ar")), self.n_states
        F = np.zeros((*ar.shape[:-1], n, n)) + np.eye(n, k=1)
        F[..., : self.ar_order, 0] = ar
        return F

    def transition_cov(self, values: Values) -> np.ndarray:
        ma = stacked(values, self._names("ma"))
        shock = np.zeros((*ma.shape[:-1], self.n_states))
        shock[..., 0], shock[..., 1 : self.ma_order + 1] = 1, ma
        return diagonal_of(values, [self._variance]) * (shock[..., :, None] * shock[..., None, :])

    def read(self, F: np.ndarray, Q: np.ndarray) -> dict[str, Any]:
        variance = Q[..., 0, 0]
        divisor = np.where(variance > 0, variance, 1)
        ar = {name: F[..., i, 0] for i, name in enumerate(self._names("ar"))}
        ma = {name: Q[..., i, 0] / divisor for i, name in enumerate(self._names("ma"), 1)}
        return ar | ma | {self._variance: variance}


@dataclass(frozen=True, eq=False)
class Regression(Block):
    """A coefficient for each regressor. The regressors themselves are its columns of H."""

    kind = "regression"
    regressors: tuple[str, ...]  # their names

    def __post_init__(self) -> None:
        names = self.regressors
        listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
        if not listed or not names:
            raise ValueError(f"a regression has the regressors {names!r}")
        object.__setattr__(self, "regressors", tuple(names))

    @property
    def n_states(self) -> int:
        return len(self.regressors)

    def _variances(self) -> list[str]:
        return [f"coefficients_{name}" for name in self.regressors]

    def state_names(self) -> list[str]:
        return [COEFFICIENT + name for name in self.regressors]

    def parameters(self) -> list[Parameter]:
        return [*map(Parameter.variance, self._variances())]

    def transition_cov(self, values: Values) -> np.ndarray:
        return diagonal_of(values, self._variances())

    def read(self, F: np.ndarray, Q: np.ndarray) -> dict[str, Any]:
        return read_diagonal(Q, self._variances())


@dataclass(frozen=True, eq=False)
class Kinematic(Block):
    """All the positions, then all the velocities, and so on. The last are Brownian motions."""

    kind = "kinematic"
    dims: int
    order: int
    dt: np.ndarray  # of shape (), (T,) or (B, T)

    def __post_init__(self) -> None:
        whole_number("dims", self.dims, 1, LARGEST_SIZE)
        whole_number("order", self.order, 0, MOST_ORDER)
        object.__setattr__(self, "dt", step_lengths(self.dt))

    @property
    def n_states(self) -> int:
        return self.dims * (self.order + 1)

    def state_names(self) -> list[str]:
        words = ["position", "velocity", "acceleration"]
        words += [f"derivative{k}" for k in range(3, self.order + 1)]
        return [name for word in words[: self.order + 1] for name in numbered(word, self.dims)]

    def parameters(self) -> list[Parameter]:
        return [*map(Parameter.variance, numbered("process", self.dims))]

    def _factorials(self) -> np.ndarray:
        return np.array([math.factorial(k) for k in range(self.order + 1)], float)

    def transition(self, values: Values) -> np.ndarray:
        i, j = np.indices((self.order + 1, self.order + 1))
        power = np.abs(j - i)
        F = np.triu(self.dt[..., None, None] ** power / self._factorials()[power])
        return self._in_each_dimension(F, np.eye(self.dims))

    def transition_cov(self, values: Values) -> np.ndarray:
        i, j = self.order - np.indices((self.order + 1, self.order + 1))
        power, factorial = 1 + i + j, self._factorials()
        Q = self.dt[..., None, None] ** power / (power * factorial[i] * factorial[j])
        return self._in_each_dimension(Q, diagonal_of(values, numbered("process", self.dims)))

    def _in_each_dimension(self, M: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The Kronecker product, for stacks."""
        product = M[..., :, None, :, None] * factors[..., None, :, None, :]
        return product.reshape(*product.shape[:-4], self.n_states, self.n_states)

    def observation(self) -> np.ndarray:
        return np.eye(self.dims, self.n_states)

    def read(self, F: np.ndarray, Q: np.ndarray) -> dict[str, Any]:
        gained = Q[..., -self.dims :, -self.dims :]  # process times dt
        time = np.broadcast_to(self.dt, np.broadcast_shapes(self.dt.shape, Q.shape[:-2]))
        if time.ndim:  # Over all steps, since some may have no length.
            gained = np.broadcast_to(gained, (*time.shape, self.dims, self.dims))
            gained, time = gained.sum(-3, keepdims=True), time.sum(-1, keepdims=True)
        rates = gained / np.where(time > 0, time, 1)[..., None, None]
        return read_diagonal(rates, numbered("process", self.dims))

    def powers_of_dt(self) -> dict[str, np.ndarray]:
        """With which each entry of F, Q and c grows."""
        derivative = np.repeat(np.arange(self.order + 1), self.dims)
        integrals = self.order - derivative  # between the noise and each state
        return {
            "transition": np.maximum(derivative - derivative[:, None], 0),
            "transition_cov": 1 + integrals + integrals[:, None],
            "transition_offset": 1 + integrals,
        }


KINDS = {block.kind: block for block in (Level, Slope, Season, Arma, Regression, Kinematic)}
