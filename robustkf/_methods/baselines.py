"""Well-known filters that make the classical correction with another R, or with none."""

from dataclasses import dataclass

from .._engine.plan import Rule, quantiles
from .._model.base import BaseModel
from .base import TAIL, Method
from .scores import Tested


@dataclass(frozen=True)
class Gate(Tested):
    """Skips a value whose tail probability is below `alpha`."""

    alpha: float = 0.001

    _kernel = "rules.gate"
    _shares_cov = False


@dataclass(frozen=True)
class StudentT(Method):
    """Agamennoni, Nieto and Nebot's variational filter for Student t noise."""

    dof: float = 4

    def __post_init__(self) -> None:
        self._number("dof", 0, 1e15, "(]")

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        m = model.n_observed
        settings = {"dof": self.dof, "correlated": m > 1}  # Its noise is never diagonal.
        return Rule("rules.student_t", settings, {"quantiles": quantiles(TAIL, m)}, effort=10)


@dataclass(frozen=True)
class WeightedLikelihood(Method):
    """The filter of Duran-Martin et al.: R grows by 1 + e' R^-1 e / threshold^2."""

    threshold: float = 4

    def __post_init__(self) -> None:
        self._number("threshold", 1e-15, 1e100, "[]")

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        limits = {"quantiles": quantiles(TAIL, model.n_observed)}
        return Rule("rules.weighted_likelihood", {"threshold": self.threshold}, limits, effort=3)
