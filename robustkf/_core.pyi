from typing import Any

import numpy as np

lanes: int
tile_steps: int
polynomial_shape: tuple[int, int]
RULES: tuple[str, ...]
SLOTS: dict[str, int]

class Job:
    def __init__(self, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None: ...
    def memory(self, series: int) -> int: ...
    def run(
        self, first: int, end: int, control: np.ndarray | None, stepwise: bool = False
    ) -> tuple[str, int, int] | None: ...
    def record(
        self, tape: np.ndarray, beliefs: np.ndarray, control: np.ndarray | None
    ) -> tuple[int, bool]: ...

class StreamBase:
    _steps: int
    _flagged: bool
    def _attach(self, job: Job | None, most: int) -> None: ...
    def _capsule(self) -> object: ...
    def update(self, y_t: Any, **overrides: Any) -> np.ndarray: ...

def use_blas(capsule: object) -> None: ...
def state_size(settings: dict[str, Any]) -> int: ...
def record_size(s: dict[str, Any]) -> int: ...
def judge(
    y: np.ndarray,
    signal: np.ndarray,
    variance: np.ndarray,
    extra: np.ndarray,
    trust: np.ndarray,
    noise: np.ndarray,
    rate: np.ndarray,
    largest: float,
    new_trust: np.ndarray,
    new_extra: np.ndarray,
    score: np.ndarray,
) -> None: ...
def clipping_bounds(
    variance: np.ndarray,
    cost: np.ndarray,
    allowed: np.ndarray,
    points: np.ndarray,
    bound: np.ndarray,
) -> None: ...
def influence_multipliers(
    mu: np.ndarray,
    W: np.ndarray,
    target: np.ndarray,
    by_bound: bool,
    norm: int,
    diagonal: bool,
    points: np.ndarray,
    B: np.ndarray,
    cov: np.ndarray,
    bound: np.ndarray,
    limit: np.ndarray,
) -> None: ...
def processor_lanes() -> int: ...
def exponential_smooth(
    settings: dict[str, Any],
    basis: np.ndarray | None,
    y: np.ndarray,
    setup: np.ndarray,
    ending: np.ndarray,
    outputs: list[np.ndarray | None],
    first: int,
    end: int,
    control: np.ndarray | None,
) -> None: ...
