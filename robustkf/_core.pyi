from typing import Any

import numpy as np

lanes: int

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
