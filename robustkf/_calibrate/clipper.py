"""What calibration needs of a clipping filter."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from .._engine.plan import Arrays, Rule
from .covariances import Path

Bound = float | tuple[float, ...] | None


@dataclass(frozen=True)
class Goal:
    loss: float
    long_run: bool  # the loss is meant for the long run, not for one step


class Clipper(Protocol):
    """Equal clippers have equal calibrations."""

    name: ClassVar[str]
    usual_growth: ClassVar[float]  # log(long-run loss / step loss), as a first guess
    longest_path: ClassVar[int]  # steps worth simulating of a model that does not settle

    def __hash__(self) -> int:
        """By its fields."""

    @property
    def bound(self) -> Bound:
        """The caller's own, instead of a loss."""

    def rule(self, tables: Arrays, sensors: int) -> Rule:
        """The core's rule, with these tables."""

    def largest_loss(self, path: Path) -> float:
        """The most that one step can lose; for a per-step model, the most at any."""

    def tables(self, path: Path, loss: float) -> Arrays:
        """Step calibration along the path, for this loss of one step."""
