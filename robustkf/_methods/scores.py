"""The filters that test each innovation, and shorten the correction of an outlier."""

from dataclasses import dataclass
from typing import ClassVar

from .._engine.plan import Rule, quantiles
from .._model.base import BaseModel
from .base import Recovering


@dataclass(frozen=True)
class Tested(Recovering):
    """A value is an outlier if its innovation's tail probability is below `alpha`.

    With `recover`, it starts again from the data after that many in a row on one side.
    """

    alpha: float
    _kernel: ClassVar[str]
    _shares_cov: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("alpha", 0, 1)

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        limits = {"quantiles": quantiles(self.alpha, model.n_observed)}
        return Rule(self._kernel, {"alpha": self.alpha}, limits, self._shares_cov, key=self)


@dataclass(frozen=True)
class Huber(Tested):
    """Shortens an innovation whose tail probability is below `alpha` to that limit."""

    alpha: float = 0.05

    _kernel = "rules.huber"


@dataclass(frozen=True)
class InflatedNormal(Tested):
    """Franěk's filter that inflates the noise of a value beyond the `alpha` tail. One sensor."""

    alpha: float = 0.005

    _kernel = "rules.inflated_normal"
    _one_sensor = True


@dataclass(frozen=True)
class GeneralizedError(Tested):
    """Franěk's filter with a heavy-tailed score beyond the `alpha` tail. One sensor."""

    alpha: float = 0.005

    _kernel = "rules.generalized_error"
    _one_sensor = True
