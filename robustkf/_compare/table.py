"""What `compare` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

Z_95 = 1.959964  # the half-width of the intervals whose coverage is scored, in deviations

# The columns that are printed, and their formats
_SIMULATED = {
    "rmse": ".4g",
    "relative_rmse": ".3f",
    "coverage": ".3f",
    "precision": ".2f",
    "recall": ".2f",
    "recovery": ".0f",
    "nanoseconds": ".1f",
}
_OBSERVED = {
    "mae": ".4g",
    "relative_mae": ".3f",
    "rmse": ".4g",
    "relative_rmse": ".3f",
    "coverage": ".3f",
    "flagged": ".3f",
}


@dataclass(frozen=True)
class Score:
    """How one method did in one scenario: a row of a `Comparison`.

    A figure that does not apply is NaN. On your own series there are no true states, so ``rmse``,
    ``relative_rmse`` and ``coverage`` describe the predictions of the next value instead, and the
    Kalman filter that they are relative to is the ordinary one.

    Attributes
    ----------
    scenario : str
        The name of the scenario, or ``"data"`` for your own series.
    method : str
        The name of the method.
    rmse : float
        The root mean squared error of the estimated states.
    relative_rmse : float
        ``rmse`` divided by that of an informed Kalman filter, which is told the true noise of each
        value and where the state jumps.
    coverage : float
        The share of the true states that lie inside their 95% intervals.
    precision : float
        The share of the flagged steps that were contaminated.
    recall : float
        The share of the contaminated steps that were flagged.
    recovery : float
        In the scenario ``"shift"``, the median number of steps until the signal is back within
        three standard deviations of the innovations. It is infinite if that never happens.
    nanoseconds : float
        The time for one step of one series, when only the means are kept.
    mae : float
        On your own series, the mean absolute error in predicting the next value.
    relative_mae : float
        ``mae`` divided by that of `Kalman`. In a batch it is the mean of each series' ratio.
    flagged : float
        On your own series, the share of the steps that were flagged.

    Examples
    --------
    >>> import robustkf as rk
    >>> table = rk.compare(rk.structural(level=0.1), [rk.Mixture()], ["spikes"], series=5)
    >>> score = table["spikes", "Mixture"]
    >>> score.recall > 0.95 and score.relative_rmse < 1.1
    True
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
    """The scores of several methods, as `compare` returns them.

    It prints as a table. ``table[scenario, method]`` picks one `Score` by those two names, and
    iterating gives them all.

    Attributes
    ----------
    rows : tuple of Score
        The scores, by scenario and then by method.

    Examples
    --------
    >>> import robustkf as rk
    >>> methods = {"plain": rk.Kalman(), "robust": rk.Mixture()}
    >>> table = rk.compare(rk.structural(), methods, ["clean", "wild"], steps=200, series=5)
    >>> [(row.scenario, row.method) for row in table]
    [('clean', 'plain'), ('clean', 'robust'), ('wild', 'plain'), ('wild', 'robust')]
    >>> table["wild", "robust"].rmse < table["wild", "plain"].rmse
    True
    """

    rows: tuple[Score, ...]

    def __iter__(self) -> Iterator[Score]:
        return iter(self.rows)

    def __getitem__(self, key: tuple[str, str]) -> Score:
        return {(row.scenario, row.method): row for row in self.rows}[key]

    def __repr__(self) -> str:
        observed = any(not math.isnan(row.flagged) for row in self.rows)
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
