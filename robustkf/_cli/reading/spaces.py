"""Cuts lines whose columns are aligned with spaces."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from .header import COMMENT, Row
from .kinds import kind_of

_TOKEN = re.compile(r'"[^"]*"|\S+')
_BEFORE_CLOCK = re.compile(r"(?<=\d) (?=\d\d?:\d\d)")


def tokens(line: str) -> list[str]:
    return [token.strip('"') for token in _TOKEN.findall(line)] if '"' in line else line.split()


def _spans(lines: list[str], width: int) -> np.ndarray | None:
    """(width, 2): where each column begins and ends, if these lines are aligned."""
    full = [line for line in lines if len(tokens(line)) == width]
    places = np.array([[found.span() for found in _TOKEN.finditer(line)] for line in full])
    spans = np.stack([places[..., 0].min(0), places[..., 1].max(0)], 1)
    return spans if (spans[1:, 0] >= spans[:-1, 1]).all() else None


class _Columns:
    """How many there are and where they lie, going by the later lines that hold data."""

    def __init__(self, head: list[str], missing: frozenset[str]) -> None:
        self.missing = missing
        lines = [line for line in head[len(head) // 4 :][-300:] if re.search(r"\d", line)]
        lines = [line for line in lines if not COMMENT.match(line)] or lines
        lines = [line for line in lines if self.has_data(tokens(line))] or lines or ["0"]
        widths = Counter(len(tokens(line)) for line in lines)
        usual, most = widths.most_common(1)[0]
        widest = max(width for width, count in widths.items() if count >= 0.1 * most)
        self.width = widest if _spans(lines, widest) is not None else usual
        self.spans = _spans(lines, self.width)
        self.padded = any("  " in line for line in lines)
        example = next(line for line in reversed(lines) if len(tokens(line)) == self.width)
        self.first_kind = kind_of(tokens(example)[0], missing)
        found = _BEFORE_CLOCK.search(example)
        self.clock = len(tokens(example[: found.start()])) if found else None

    def has_data(self, cells: list[str]) -> bool:
        return 2 * sum(kind_of(cell, self.missing) != "text" for cell in cells) >= len(cells)

    def by_place(self, line: str) -> list[str] | None:
        """Each word goes to the column that it overlaps most, or else lies nearest to.

        None unless the columns are aligned, and the line has room where a cell is missing.
        """
        if self.spans is None or (
            len(tokens(line)) < self.width and not self.padded and "  " not in line
        ):
            return None
        cells: list[list[str]] = [[] for _ in self.spans]
        for found in _TOKEN.finditer(line):
            overlap = np.minimum(self.spans[:, 1], found.end()) - np.maximum(
                self.spans[:, 0], found.start()
            )
            cells[int(overlap.argmax())].append(found[0].strip('"'))
        return [" ".join(words) for words in cells]

    def of_words(self, line: str) -> list[str]:
        """The cells of a line that may be the header; one cell, if it cannot be."""
        if len(cells := tokens(line)) == self.width:
            return cells
        if mark := COMMENT.match(line):
            cells = self.of_words(" " * mark.end() + line[mark.end() :])
            return [f"# {cells[0]}", *cells[1:]] if len(cells) > 1 else [line.strip()]
        if self.clock is not None and len(cells) == self.width - 1:  # one name for date and clock
            return [*cells[: self.clock], "", *cells[self.clock :]]
        if len(cells := re.split(r"\s{2,}|\t", line.strip())) == self.width:
            return cells
        spread = len(cells) > 1 and 2 * len(tokens(line)) >= self.width
        return (self.by_place(line) if spread else None) or [line.strip()]


def aligned_rows(lines: Iterator[str], head: list[str], missing: frozenset[str]) -> Iterator[Row]:
    """A line with too few or too many words is read by their places."""
    columns, begun = _Columns(head, missing), False
    for number, line in enumerate(lines, 1):
        cells = tokens(line)
        if len(cells) == columns.width:
            begun = begun or (columns.has_data(cells) and not COMMENT.match(line))
        elif cells:
            like_data = kind_of(cells[0], missing) == columns.first_kind != "text"
            like_data = (
                columns.has_data(cells) and 2 * len(cells) >= columns.width or like_data and begun
            )
            if COMMENT.match(line) or not like_data:
                cells = [line.strip()] if begun else columns.of_words(line)
            elif (placed := columns.by_place(line)) is not None:
                cells = placed
            elif begun and len(cells) > 1:
                raise ValueError(
                    f"line {number} has {len(cells)} cells, but the table has {columns.width} "
                    "columns, "
                    "and it is not clear which is which. Write NA for a missing value, and quote "
                    "text with spaces."
                )
        yield number, cells
