"""Finds where a table's data begin, and its columns' names in the lines above."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.times import look_like_years
from .kinds import PATTERNS, commonest_kind, kind_of
from .names import TIME_WORD, UNIT, YEAR

Row = tuple[int, list[Any]]  # a line's number, and its cells

COMMENT = re.compile(r"\s*(?:#+|%+|//)")
_IS_NAME = re.compile(r"#$|[#%] of |% ?\w+$")  # though it begins like a comment
HEAD = 3000  # the rows in which the header is looked for
_MOST_LINES = 6  # of a header


class Header(NamedTuple):
    names: list[str]  # empty if there are none; "" for a column without one
    lines: list[int]  # that the names are from, the main one first
    start: int  # the position of the first row of data
    width: int


def times_across(cells: list[str]) -> list[int]:
    """The positions of a header's years or dates, if it has a run of them."""
    dated = [i for i, cell in enumerate(cells) if kind_of(cell, frozenset()) == "date"]
    if len(dated) >= 3:
        return dated
    places = [i for i, cell in enumerate(cells) if YEAR.fullmatch(cell)]
    if len(places) < 3:
        return []
    years = np.array([int(YEAR.sub(r"\1", cells[i])) for i in places])
    gaps = np.diff(years) * np.sign(years[1] - years[0])
    steady = gaps.min() > 0 and gaps.max() <= 10 and (len(years) > 3 or gaps[0] == gaps[1])
    return places if steady and look_like_years(years) else []


def _is_rule(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[-=*_+#\s]*", cell) for cell in cells)


class _Body:
    """What the columns hold, going by the later rows that have numbers or times."""

    def __init__(self, rows: list[list[str]], missing: frozenset[str]) -> None:
        self.missing = missing
        sample = [cells for cells in rows[:: 1 + len(rows) // 300] if self._count(cells[:40])]
        sample = [cells for cells in sample if not COMMENT.match(cells[0])] or sample or rows[-1:]
        weights: Counter[int] = Counter()
        for cells in sample:
            weights[len(cells)] += self._count(cells[:40])
        usual = weights.most_common(1)[0][0]
        sample = sample[[len(cells) for cells in sample].index(usual) :]
        sample = sample[len(sample) // 4 :]
        self.kinds = [
            commonest_kind((cells[i] for cells in sample if i < len(cells)), missing)
            for i in range(max([usual, *map(len, sample[:-1])]))
        ]
        self.typed = [i for i, kind in enumerate(self.kinds) if kind in PATTERNS]
        worded = [i for i, kind in enumerate(self.kinds) if kind == "text"]
        seen = Counter((i, cells[i]) for cells in rows[-300:] for i in worded if i < len(cells))
        self.labels = {label for label, count in seen.items() if count > 3 and label[1]}
        self.bare = all(
            not cells[i][-1:].isalpha() for cells in sample for i in self.typed if i < len(cells)
        )
        self.used = [i for i, kind in enumerate(self.kinds) if kind != "missing"]

    def _count(self, cells: list[str]) -> int:
        return sum(kind_of(cell, self.missing) in PATTERNS for cell in cells)

    def _over_typed(self, cells: list[str]) -> dict[int, str]:
        return {i: kind_of(cells[i], self.missing) for i in self.typed if i < len(cells)}

    def has(self, cells: list[str]) -> bool:
        """Whether this is a row of data."""
        found = self._over_typed(cells)
        like = [i for i in found if found[i] == self.kinds[i]]
        unlike = [i for i in found if found[i] not in (self.kinds[i], "missing")]
        if self.bare and found and all(cells[i][-1:].isalpha() and i in like for i in found):
            return False  # names such as 7d
        if "date" in self.kinds:
            first = self.kinds.index("date")
            return first in like and (first == 0 or len(unlike) < len(like) or len(cells) > 2)
        if 2 * len(cells) <= len(self.used) or any(cells[len(self.kinds) + 1 :]):
            return False
        if self.labels & {*enumerate(cells)} and not times_across(cells) and len(unlike) < 2:
            return True
        if not like:  # nothing but missing values
            return (
                not unlike
                and len(cells) >= len(self.kinds)
                and all(cells[i] or len(cells) == 1 for i in found)
            )
        return self.typed[0] not in unlike and len(unlike) <= len(like)

    def may_head(self, cells: list[str], names: list[str]) -> bool:
        """Whether a row below the names, which is not like the data, may belong to the header."""
        found = self._over_typed(cells)
        if COMMENT.match(cells[0]) or len(cells) == 1 < len(self.kinds) or _is_rule(cells):
            return True
        if "date" in self.kinds and (first := self.kinds.index("date")) in found:
            repeated = len({*names}) < len(names) and not cells[first]
            if repeated or (found[first] == "text" and not re.search(r"\d", cells[first])):
                return True
        return self.is_worded(cells) and any(found[i] != "missing" for i in found)

    def is_worded(self, cells: list[str]) -> bool:
        """Whether it has no number or time where the data have them, but for formats such as 8s."""
        found = self._over_typed(cells)
        return not any(found[i] in PATTERNS and not UNIT.fullmatch(cells[i]) for i in found)


def _start(rows: list[list[str]], first: int, body: _Body) -> int:
    for k in range(first, len(rows)):
        # Numbers that describe the file, such as its place, may come just before the names.
        later = [
            cells
            for cells in rows[k + 1 : k + 3]
            if cells not in rows[:k] and body.is_worded(cells)
        ]
        named = any(
            TIME_WORD.fullmatch(cells[body.typed[0]])
            for cells in later
            if len(cells) >= len(body.kinds) > 1
        )
        if body.has(rows[k]) and not named:
            return k
    return max(first, 1)


def _uncommented(cells: list[str]) -> list[str]:
    if _IS_NAME.match(cells[0]) or not re.match(r"(#+|%+|//)\s*[^\W\d]|# ", cells[0]):
        return cells
    return [COMMENT.sub("", cells[0], 1).strip(), *cells[1:]]


def _block(head: list[Row], body: _Body) -> list[Row]:
    """The rows just above the data that may be part of the header."""
    block: list[Row] = []
    below_is_comment = True
    for line, given in reversed(head):
        cells, width = _uncommented(given), len(body.kinds)
        commented = bool(COMMENT.match(given[0]) and not _IS_NAME.match(given[0]))
        if _is_rule(cells):
            continue
        usable = len(cells) > 1 or width == 1
        if commented:
            usable = len(cells) == width and body.is_worded(cells) and below_is_comment
            usable &= width > 1 or " " not in cells[0]
        if usable:
            block.insert(0, (line, cells))
            below_is_comment = commented
        if block and (not usable or len(block) == _MOST_LINES):
            break
    return block


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(bool(UNIT.fullmatch(cell)) for cell in filled) >= 0.6 * max(len(filled), 1)


def _completed(names: list[str], cells: list[str], body: _Body) -> list[str]:
    """Names that are empty or alike, with the help of another row of the header."""
    spread = list(cells)
    for i in range(1, len(spread)):  # A merged cell names the columns to its right too.
        spread[i] = spread[i] or spread[i - 1]
    variety = Counter(name for name, _ in {*zip(names, spread, strict=True)})
    completed = list(names)
    for i in body.used:
        timeless = body.kinds[i] == "date" and not TIME_WORD.fullmatch(names[i])
        if not names[i] or (timeless and TIME_WORD.fullmatch(cells[i])):
            completed[i] = names[i] if UNIT.fullmatch(cells[i]) else cells[i]
        elif variety[names[i]] > 1:
            completed[i] = f"{names[i]} {spread[i]}".strip()
    return completed


def _names(block: list[Row], body: _Body) -> tuple[list[str], list[int]]:
    """Those of the row that is most like names, completed from the others; and their lines."""
    lines, sizes = [line for line, _ in block], [len(cells) for _, cells in block]
    table = [cells + [""] * (max(len(body.kinds), *sizes) - len(cells)) for _, cells in block]

    def merit(k: int) -> tuple[int, ...]:
        cells = table[k]
        return (
            2 * sum(bool(cells[i]) for i in body.typed) >= len(body.typed),
            sizes[k] == sizes[-1] or not any(cells[len(body.kinds) :]),
            body.is_worded(cells) or bool(times_across(cells)),
            -k if _is_units(cells) else 1,  # Units come below names.
            cells[0] != "TOA5",  # Campbell's loggers begin with a line on the station.
            any(TIME_WORD.fullmatch(cells[i]) for i in body.typed),
            len({cells[i] for i in body.used} - {""}),
            k,
        )

    best = max(range(len(table)), key=merit)
    names, used = table[best], [lines[best]]
    above = [k for k in (best - 1, best - 2) if k >= 0 and any(table[k][1:])]
    for k in [*range(best + 1, len(table)), *(k for k in above if sizes[k] <= sizes[best])]:
        if (completed := _completed(names, table[k], body)) != names:
            names, used = completed, [*used, lines[k]]
    return names[: max(sizes[best], *(i + 1 for i, name in enumerate(names) if name), 0)], used


def _is_numbered(cells: list[str], body: _Body) -> bool:
    """Names such as 0, 1, 2, which programs give to columns that have none."""
    numbers = [cell for cell in cells if cell.isdecimal()]
    first = int(numbers[0]) if numbers else 0
    if len(cells) < 2 or first > 1 or numbers != [str(first + k) for k in range(len(numbers))]:
        return False
    return (
        len(numbers) >= 4
        and len(numbers) == len(body.typed)
        or (first == 0 and numbers == [c for c in cells if c])
    )


def _after_header(
    rows: list[list[str]], first: int, start: int, names: list[str], body: _Body
) -> int:
    """A row between the names and the first sound row of data is data, unless it may head them."""
    return next((k for k in range(first, start) if not body.may_head(rows[k], names)), start)


def find_header(head: list[Row], line: int | None, missing: frozenset[str]) -> Header:
    """`head` has the first rows that are not empty, trimmed. `line` is the user's choice."""
    lines, rows = [number for number, _ in head], [cells for _, cells in head]
    if line and line not in lines:
        raise ValueError(
            f"--header-row is {line}, but that line is empty, or not among the first {HEAD:,}."
        )
    first = lines.index(line) + 1 if line else 0
    body = _Body(rows[first:] or rows, missing)
    if line == 0:
        return Header([], [], 0, len(body.kinds))
    if line:
        names = _uncommented(rows[first - 1])
        start = _start(rows, first, body) if body.typed else first
        return Header(names, [line], _after_header(rows, first, start, names, body), len(names))
    if not body.typed or _is_numbered(rows[0], body):
        return Header(rows[0], lines[:1], 1, len(rows[0]))

    start = _start(rows, 0, body)
    names, used = _names(block, body) if (block := _block(head[:start], body)) else ([], [])
    if (
        used
        and (
            end := _after_header(
                rows, first := lines.index(used[0]) + 1, start, rows[first - 1], body
            )
        )
        < start
    ):
        start, (names, used) = end, _names(_block(head[:end], body), body)
    across = times_across(rows[start]) if start < len(rows) and "date" not in body.kinds else []
    if across and len({names[i] for i in across if i < len(names)} - {""}) <= 1:
        return Header(rows[start], [lines[start]], start + 1, len(rows[start]))
    if 2 * sum(map(bool, names)) < len(body.typed):  # only a title
        names, used = [], []
    return Header(names, used, start, len(names) or len(body.kinds))
