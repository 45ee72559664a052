from typing import Any

import numpy as np
from numpy.typing import NDArray

class OverrideReader:
    def __init__(
        self,
        names: list[str | None],
        n: int,
        m: int,
        least: np.ndarray,
        most: np.ndarray,
        own: np.ndarray,
        powers: np.ndarray,
        dt: float,
    ) -> None: ...

class StreamBase:
    _steps: int
    _flagged: bool
    def _open(
        self,
        kernel: object,
        inputs: dict[str, Any],
        outputs: dict[str, Any],
        most_steps: int,
        brief: bool,
    ) -> None: ...
    def _read_overrides_with(self, reader: OverrideReader | None) -> None: ...
    def _close(self) -> None: ...
    def _export(self, parts: dict[str, np.ndarray]) -> None: ...
    def _read_mean(self) -> NDArray[np.float64]: ...
    def _read_cov(self) -> NDArray[np.float64]: ...
    def _capsule(self) -> object: ...
    def update(self, y_t: Any, **overrides: Any) -> NDArray[np.float64]: ...

def run(
    kernel: object,
    inputs: dict[str, Any],
    outputs: dict[str, np.ndarray],
    first: int,
    end: int,
    control: np.ndarray | None,
) -> dict[str, Any]: ...
def clipping_bounds(
    variances: np.ndarray,
    costs: np.ndarray,
    allowed: np.ndarray,
    points: np.ndarray,
    bounds: np.ndarray,
) -> None: ...
def influence_multipliers(
    mu: np.ndarray,
    W: np.ndarray,
    targets: np.ndarray,
    by_bound: bool,
    norm: str,
    diagonal: bool,
    points: np.ndarray,
    B: np.ndarray,
    cov: np.ndarray,
    bounds: np.ndarray,
    limits: np.ndarray,
) -> None: ...
def processor_lanes() -> int: ...
