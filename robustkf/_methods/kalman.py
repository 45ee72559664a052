"""The classical filter."""

from dataclasses import dataclass

from .._engine.plan import KALMAN, Rule
from .._model.base import BaseModel
from .base import Method


@dataclass(frozen=True)
class Kalman(Method):
    """The classical filter: the best on clean data, and ruined by one bad value."""

    _robust = _needs_escort = False

    def _rule(self, model: BaseModel, steps: int | None) -> Rule:
        return KALMAN
