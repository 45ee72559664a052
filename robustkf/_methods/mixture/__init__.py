"""The default method."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.plan import Arrays, Plan, Rule
from ..._engine.verdicts import Verdicts
from ..._inputs.checks import whole_number
from ..._inputs.data import Data
from ..._model.model import Model
from ..base import Method
from . import hindsight, structure


@dataclass(frozen=True)
class Mixture(Method):
    """The default: weighs each value by the probability that it is sound.

    A burst of fewer than `patience` values is ignored; a change that lasts is followed.
    """

    patience: int = 5

    def __post_init__(self) -> None:
        self._set("patience", whole_number("patience", self.patience, 1, 10**9))

    def _rule(self, model: Model, steps: int | None) -> Rule:
        period, impulse = structure.season(model._system)
        arrays = structure.restarts(model._system) | ({"impulse": impulse} if period else {})
        return Rule("mixture.mixture", {"patience": self.patience, "period": period}, arrays)

    def _smooth(
        self, plan: Plan, data: Data, fields: Collection[str], lag: int | None, **options: Any
    ) -> Arrays:
        return hindsight.smooth(plan, data, fields, lag, **options)

    def _verdicts(self, plan: Plan, y: np.ndarray) -> Verdicts:
        return hindsight.verdicts(plan, y)[1]

    def _kept_variance(self, sensors: int) -> float:
        """It moves its threshold out on clean data, where the factor would matter."""
        return 1.0
