"""What Mixture's shadow needs to know of a model."""

from typing import Any

import numpy as np

from ..._model.system import System, as_table


def restarts(system: System) -> dict[str, np.ndarray]:
    """What Mixture's shadow may forget for each sensor: see `widen` in the core."""
    shifts = system.levels
    drifts = np.where(shifts[:, None] < 0, system.reads, np.arange(system.n) == shifts[:, None])
    feeds = system.feeds.astype(np.float32)
    while ((grown := drifts | (drifts @ feeds > 0)) != drifts).any():
        drifts = grown
    return {"shifts": as_table(shifts), "drifts": as_table(drifts)}


def season(system: System) -> tuple[int, Any]:
    """A period, and the change of state that moves only the present phase; or (0, None)."""
    n = system.n
    F, H = system.arrays["transition"], system.arrays["observation"]
    if system.m > 1 or not 1 < n <= 400 or F.shape[:2] != (1, 1) or not H.size:
        return 0, None
    steady = (H == H[0, 0]).all((0, 1))  # Regressors have no part in the season.
    F, rows = F.reshape(n, n), [H[0, 0] * steady]
    angles = np.abs(np.angle(np.linalg.eigvals(F)))
    if not (angles > 1e-3).any():
        return 0, None
    period = round(2 * np.pi / angles[angles > 1e-3].min())
    if not 1 < period <= n:
        return 0, None
    with np.errstate(all="ignore"):
        for _ in range(n + period):
            rows.append(rows[-1] @ F)
    if not np.isfinite(rows).all():
        return 0, None
    wanted = np.arange(len(rows)) % period == 0
    impulse = np.linalg.lstsq(np.array(rows), wanted, rcond=None)[0]
    if np.abs(rows @ impulse - wanted).max() > 1e-6:
        return 0, None
    return period, as_table(np.where(np.abs(impulse) > 1e-10 * np.abs(impulse).max(), impulse, 0))
