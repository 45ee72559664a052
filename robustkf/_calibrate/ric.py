"""Step calibration of rIC."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._engine.plan import Arrays, Rule, quantiles
from .._model.model import Model
from .._model.system import as_table
from .clipper import Bound
from .covariances import Path, moving_steps, sandwich, traces
from .multipliers import step_multipliers

# RIC's bound is set by P, but its corrections may be far larger than that, so a precise sensor
# needs a nominal loss too small to solve for. Below this one, B stays and the bound just widens.
_LEAST_LOSS = 1e-7


def _observation_part(path: Path) -> np.ndarray:
    """K R K'."""
    return sandwich(path.K, path.model.observation_cov)


def _move_between_solves(rank: int, steps: int) -> float:
    """How far the covariances may move, relatively, before B is solved for again."""
    if rank > 2:
        return 0.05  # Each solve is a Monte Carlo integration.
    return 1e-7 if steps <= 128 else 3e-3


@dataclass(frozen=True)
class InfluenceClipper:
    bound: Bound
    clip: str
    norm: str
    guard: float | None

    name: ClassVar[str] = "RIC"
    usual_growth: ClassVar[float] = 0
    usual_slope: ClassVar[float] = 2  # Too far a stride reaches multipliers that make it chaotic.
    longest_path: ClassVar[int] = 256  # Each step has a fixed point to solve.
    clips_correction: ClassVar[bool] = False

    def rule(self, tables: Arrays, sensors: int) -> Rule:
        return Rule(
            "rules.ric",
            {"given_bound": self.bound is not None, "clip": self.clip, "norm": self.norm},
            tables | {"quantiles": quantiles(self.guard, sensors)},
            shares_cov=True,
            stored=tuple(tables),
        )

    def largest_loss(self, path: Path) -> float:
        rows = np.unique(np.linspace(0, len(path.P) - 1, 8).astype(int))
        P, C2, out_of_reach = path.P[rows], _observation_part(path)[rows], np.full(len(rows), 1e30)
        limits = step_multipliers(self.clip, self.norm, P, C2, out_of_reach, False).limit
        return float(np.nan_to_num(limits).max(initial=0))

    def tables(self, model: Model, paths: list[Path], losses: Iterable[float]) -> list[Arrays]:
        return [self.tables_along(path, loss) for path, loss in zip(paths, losses, strict=True)]

    def tables_along(self, path: Path, loss: float) -> Arrays:
        """B as solved, and b as a factor on the root of tr P, so that it follows a gap."""
        P, C2, by_bound = path.P, _observation_part(path), self.bound is not None
        target = np.atleast_1d(np.array(self.bound if by_bound else max(loss, _LEAST_LOSS)))
        steps = max(len(P), len(target))
        target = target[np.minimum(np.arange(steps), len(target) - 1)]
        held = np.minimum(np.arange(steps), len(P) - 1)
        rank = min(P.shape[1], path.K.shape[2]) if self.clip == "observation" else P.shape[1]
        rows = moving_steps(np.concatenate([P, C2], 1), _move_between_solves(rank, len(P)))
        rows = np.union1d(rows, np.flatnonzero(target[1:] != target[:-1]) + 1)
        found = step_multipliers(
            self.clip, self.norm, P[held[rows]], C2[held[rows]], target[rows], by_bound
        )
        if by_bound and path.settled and np.isfinite(found.limit[-1]):
            raise ValueError(
                f"bound is {target[-1]:g}, but no multiplier keeps RIC unbiased on this model "
                f"below {found.limit[-1]:.4g}. Raise bound, or leave it out and give a loss."
            )
        latest = np.searchsorted(rows, np.arange(steps), "right") - 1
        scale = target
        if not by_bound:
            scale = (found.bound / np.sqrt(traces(P[rows]).clip(1e-300)))[latest]
            scale = scale * max(_LEAST_LOSS / loss, 1) ** 0.25
        arrays = {"scale": scale, "multiplier": found.multiplier[latest]}
        if self.norm != "euclidean":
            arrays["metric"] = found.metric[latest]
        arrays = {name: np.ascontiguousarray(a).reshape(1, steps, -1) for name, a in arrays.items()}
        return {**arrays, "loss": as_table(loss)}
