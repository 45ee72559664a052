"""The methods: small immutable descriptions of how a filter treats each new value."""

import math
from dataclasses import dataclass
from typing import Any

from ._checks import one_of, real_array, real_number, whole_number


class Method:
    """The base of all methods."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _number(self, name: str, low: float, high: float, ends: str = "()") -> None:
        self._set(name, real_number(name, getattr(self, name), low, high, ends))


def _check_clipping(method: "RLS | RIC") -> None:
    method._number("loss", 0, math.inf)
    one_of("calibration", method.calibration, ("path", "step"))
    if method.bound is None:
        return
    bound = real_array("bound", method.bound).astype(float)
    if bound.ndim > 1 or not bound.size or not (bound > 0).all():
        raise ValueError(
            f"bound must be a positive number or one for each step, but is {method.bound!r}."
        )
    method._set("bound", tuple(bound.tolist()) if bound.ndim else float(bound))


@dataclass(frozen=True)
class Kalman(Method):
    """The classical filter: the best on clean data, and ruined by one bad value."""


@dataclass(frozen=True)
class RLS(Method):
    """Ruckdeschel's robust least squares: the correction K e is clipped at a bound.

    Parameters
    ----------
    loss : the share of mean squared error given up on clean data
    bound : a number or one per step, instead of calibration
    calibration : "path" makes `loss` hold in the long run, "step" for a single step
    protect : "additive" resists wild values; "innovation" follows jumps of the state
    """

    loss: float = 0.05
    bound: Any = None
    calibration: str = "path"
    protect: str = "additive"

    def __post_init__(self) -> None:
        _check_clipping(self)
        one_of("protect", self.protect, ("additive", "innovation"))


@dataclass(frozen=True)
class RIC(Method):
    """Ruckdeschel's robust influence curve: a clipped score, rescaled to stay unbiased.

    Parameters
    ----------
    loss, bound, calibration : as for `RLS`
    clip : "joint" clips the whole score, "observation" or "state" only that part
    norm : "euclidean", "information" or "self": how the clipped part is measured
    guard : the classical filter that runs alongside clips innovations with this tail
        probability; None is the method as published, which one huge value can ruin
    """

    loss: float = 0.05
    bound: Any = None
    calibration: str = "path"
    clip: str = "joint"
    norm: str = "euclidean"
    guard: float | None = 1e-9

    def __post_init__(self) -> None:
        _check_clipping(self)
        one_of("clip", self.clip, ("joint", "observation", "state"))
        one_of("norm", self.norm, ("euclidean", "information", "self"))
        if self.guard is not None:
            self._number("guard", 0, 1)


@dataclass(frozen=True)
class _Tested(Method):
    alpha: float

    def __post_init__(self) -> None:
        self._number("alpha", 0, 1)


@dataclass(frozen=True)
class Huber(_Tested):
    """Shortens an innovation whose tail probability is below `alpha` to that limit."""

    alpha: float = 0.05


@dataclass(frozen=True)
class InflatedNormal(_Tested):
    """Franěk's filter that inflates the noise of a value beyond the `alpha` tail. One sensor."""

    alpha: float = 0.005


@dataclass(frozen=True)
class GeneralizedError(_Tested):
    """Franěk's filter with a heavy-tailed score beyond the `alpha` tail. One sensor."""

    alpha: float = 0.005


@dataclass(frozen=True)
class Gate(_Tested):
    """Skips a value whose tail probability is below `alpha`."""

    alpha: float = 0.001


@dataclass(frozen=True)
class StudentT(Method):
    """Agamennoni, Nieto and Nebot's variational filter for Student t noise."""

    dof: float = 4

    def __post_init__(self) -> None:
        self._number("dof", 0, 1e15, "(]")


@dataclass(frozen=True)
class WeightedLikelihood(Method):
    """The filter of Duran-Martin et al.: R grows by 1 + e' R^-1 e / threshold^2."""

    threshold: float = 4

    def __post_init__(self) -> None:
        self._number("threshold", 1e-15, 1e100, "[]")


@dataclass(frozen=True)
class Mixture(Method):
    """The default: weighs each value by the probability that it is sound.

    A burst of fewer than `patience` values is ignored; a change that lasts is followed.
    """

    patience: int = 5

    def __post_init__(self) -> None:
        self._set("patience", whole_number("patience", self.patience, 1, 10**9))


@dataclass(frozen=True)
class AdaptiveNoise:
    """Learn one sensor's variance as its values arrive, starting from the model's.

    Parameters
    ----------
    estimator : "recursive" (a running mean), "positive" (Franěk's, biased upward), "bank"
        (97 filters on a grid) or "em" (EM on a window)
    warmup : values to wait for once the filter has settled
    rate : forget at this rate, for a variance that drifts; None weighs all values alike
    window, every : filter the last `window` values again every `every` steps, so that a poor
        start leaves no trace. "em" always does, by default 250 values; "bank" never.
    """

    estimator: str = "recursive"
    warmup: int = 10
    rate: float | None = None
    window: int | None = None
    every: int = 25

    def __post_init__(self) -> None:
        one_of("estimator", self.estimator, ESTIMATORS)
        object.__setattr__(self, "warmup", whole_number("warmup", self.warmup, 0))
        object.__setattr__(self, "every", whole_number("every", self.every, 1))
        if self.rate is not None:
            object.__setattr__(self, "rate", real_number("rate", self.rate, 0, 1))
            if self.estimator == "em":
                raise ValueError('rate has no meaning for estimator="em". Shorten its window.')
        if self.window is not None:
            object.__setattr__(self, "window", whole_number("window", self.window, 2, 100_000))
            if self.estimator == "bank":
                raise ValueError('window has no meaning for estimator="bank". Use rate instead.')


ESTIMATORS = ("recursive", "positive", "bank", "em")
METHODS = {
    kind.__name__: kind
    for kind in (
        *(Kalman, RLS, RIC, Huber, InflatedNormal, GeneralizedError),
        *(Gate, StudentT, WeightedLikelihood, Mixture),
    )
}
_DEFAULT = Mixture()


def method_for(method: Any, sensors: int, adapt: Any = None) -> Method:
    """The `method` argument, checked against a model with this many observed values."""
    if method is None:
        method = _DEFAULT
    if type(method) is not METHODS.get(type(method).__name__):
        raise TypeError(
            f"method must be one of robustkf's methods, such as Mixture() or Kalman() with the "
            f"parentheses, but is {method!r}."
        )
    if sensors > 1 and isinstance(method, InflatedNormal | GeneralizedError):
        raise ValueError(
            f"{type(method).__name__} takes one observed value a step, but the model has "
            f"{sensors}. Use Huber() or Mixture(), which take a vector."
        )
    if adapt is not None and not isinstance(adapt, AdaptiveNoise):
        raise TypeError(f"adapt must be AdaptiveNoise(...) or None, but is {adapt!r}.")
    if adapt is not None and sensors > 1:
        raise ValueError(
            f"adapt learns the variance of one observed value a step, but the model has "
            f"{sensors}. Estimate observation_cov with fit() instead."
        )
    return method
