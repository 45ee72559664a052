"""What `compare` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

_SIMULATED = {
    **{"rmse": ".4g", "relative_rmse": ".3f", "coverage": ".3f", "precision": ".2f"},
    **{"recall": ".2f", "recovery": ".0f", "nanoseconds": ".1f"},
}
_OBSERVED = {
    **{"mae": ".4g", "relative_mae": ".3f", "rmse": ".4g", "relative_rmse": ".3f"},
    **{"coverage": ".3f", "flagged": ".3f"},
}


@dataclass(frozen=True)
class Score:
    """One method in one scenario. NaN marks what does not apply.

    Attributes
    ----------
    rmse : the root mean squared error of the state
    relative_rmse : that over the informed Kalman filter's, which is told each value's true noise
    coverage : the share of true states inside their 95% intervals
    precision, recall : of the outlier flags against the contaminated steps
    recovery : in "shift", the median steps until the signal is within 3 deviations; inf if never
    nanoseconds : the time of one step of one series, for the means alone
    mae, relative_mae, flagged : for your own series, whose scenario is "data": the mean absolute
        one-step error, that over `Kalman()`'s, and the share of steps flagged. rmse, relative_rmse
        and coverage are then of the one-step forecasts too.
    """

    scenario: str
    method: str
    rmse: float
    relative_rmse: float
    coverage: float
    precision: float
    recall: float
    recovery: float
    nanoseconds: float
    mae: float = math.nan
    relative_mae: float = math.nan
    flagged: float = math.nan


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table; ``table[scenario, method]`` is a `Score`."""

    rows: tuple[Score, ...]

    def __iter__(self) -> Iterator[Score]:
        return iter(self.rows)

    def __getitem__(self, key: tuple[str, str]) -> Score:
        return {(row.scenario, row.method): row for row in self.rows}[key]

    def __repr__(self) -> str:
        observed = any(row.flagged >= 0 for row in self.rows)
        formats = {"scenario": "", "method": ""} | (_OBSERVED if observed else _SIMULATED)
        lines = [list(formats)]
        for row in self.rows:
            cells = ((getattr(row, name), spec) for name, spec in formats.items())
            lines.append([format(x, spec) if x == x else "-" for x, spec in cells])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(format(x, f"{'<' if i < 2 else '>'}{widths[i]}") for i, x in enumerate(line))
            for line in lines
        )
