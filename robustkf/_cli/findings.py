"""Tells on standard error what `clean` found."""

import sys
from collections.abc import Callable

import numpy as np

from .._clean import Cleaned, notes

_DESCRIBED = 4  # the first series, whose notes are always shown
_MOST_LINES = 20  # of each kind


class Report:
    def __init__(self) -> None:
        self.notes: dict[int, list[str]] = {}
        self.doubts: dict[int, list[str]] = {}

    def add(self, found: Cleaned, series: np.ndarray, repairs: bool) -> None:
        """Without `repairs`, only the model and the codes are used, so only those matter."""
        assert found._findings is not None
        traits, given, _ = found._findings
        for row in np.flatnonzero((series < _DESCRIBED) | (traits["coded"] > 0)).tolist():
            self.notes[series[row]] = notes.findings(traits, row, repairs)
        for row in np.flatnonzero(notes.doubtful(traits, given, repairs)).tolist():
            self.doubts[series[row]] = notes.doubts(traits, row, given, repairs)

    def show(self, name_of: Callable[[int], str], quiet: bool) -> None:
        for kind, told in (("note", {} if quiet else self.notes), ("warning", self.doubts)):
            lines = [f"{name_of(i)}: {' '.join(told[i])}" for i in sorted(told)[:_MOST_LINES]]
            if len(told) > _MOST_LINES:
                lines.append(f"{len(told) - _MOST_LINES:,} more series have such a {kind}.")
            for line in lines:
                print(f"robustkf: {kind}: {line}", file=sys.stderr)
