"""The approximate conditional mean filter."""

import math
from dataclasses import dataclass

from .._engine.plan import Rule, quantiles
from .._inputs.checks import one_of
from .._model.base import BaseModel
from .base import TAIL, Recovering


@dataclass(frozen=True)
class ACM(Recovering):
    """The approximate conditional mean filter of Masreliez and Martin, with Hampel's psi.

    An innovation of z deviations gets the share psi(z) / z of the classical correction.

    Parameters
    ----------
    a, b, c : psi is z up to `a`, stays at `a` up to `b`, and falls to 0 at `c`
    covariance : "weight" shrinks the covariance by the same share; "derivative" uses psi'(z)
        along the innovation, so that a doubtful value can widen it
    recover : after this many values in a row were held back on one side, start again from the data
    """

    a: float = 2.5
    b: float = 2.5
    c: float = 5.0
    covariance: str = "weight"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("a", 0, math.inf)
        self._number("b", self.a, math.inf, "[)")
        self._number("c", self.b, math.inf)
        one_of("covariance", self.covariance, ("weight", "derivative"))

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        settings = {"a": self.a, "b": self.b, "c": self.c, "covariance": self.covariance}
        return Rule("rules.acm", settings, {"quantiles": quantiles(TAIL, model.n_observed)})
