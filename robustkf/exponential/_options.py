"""What the signatures of all five methods share."""

from collections.abc import Iterable
from typing import Any, TypedDict

SCALE_GAIN = 0.05


class Options(TypedDict, total=False):
    """The keywords that all five share, for their overloads."""

    tuning: float | tuple[float, float, float] | None
    scale_gain: float
    keep: Iterable[str] | None
    out: Any
    threads: int | None
    progress: bool
    even_steps: bool
