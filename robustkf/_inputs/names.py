"""Matches series, sensors and rows by their labels."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .times import Times, is_polars, look_like_years, times_of

Name = str | tuple[str, ...]  # a tuple for a series that several labels name together
Names = tuple[Name, ...]


def as_names(labels: Iterable[Any]) -> Names:
    def parts(label: Any) -> list[str]:
        nested = isinstance(label, tuple | list)
        return [part for item in label for part in parts(item)] if nested else [str(label)]

    return tuple(name[0] if len(name := parts(label)) == 1 else tuple(name) for label in labels)


def first_few(items: Sequence[Any], most: int, spell: Callable[[Any], str] = str) -> str:
    """Such as "a, b and 3 more"."""
    shown = ", ".join(map(spell, items[:most]))
    return f"{shown} and {len(items) - most:,} more" if len(items) > most else shown


def listed(names: Sequence[Name], most: int = 6) -> str:
    return first_few(names, most, repr)


def are_counted(names: Names) -> bool:
    """0, 1, 2 and so on are what things get that nobody has named."""
    return all(name == str(i) for i, name in enumerate(names))


def _cut(names: Names, part: slice) -> Names:
    return as_names(name[part] if isinstance(name, tuple) else name for name in names)


def positions(known: Names, given: Names) -> np.ndarray | None:
    """Where each given name is among the known ones, or -1; None if the order has to decide.

    Where one side's names have more parts, such as (site, quantity), the first or last may match.
    """
    if known == given:
        return None
    widths = [len(names[0]) if isinstance(names[0], tuple) else 1 for names in (known, given)]
    best = np.full(len(given), -1)
    parts = [slice(min(widths))]
    if widths[0] != widths[1]:
        parts.append(slice(-min(widths), None))
    for part in parts:
        places = {name: i for i, name in enumerate(_cut(known, part))}
        found = np.array([places.get(name, -1) for name in _cut(given, part)])
        if len(places) == len(known) and (found >= 0).sum() > (best >= 0).sum():
            best = found
    return None if (best < 0).any() and (are_counted(known) or are_counted(given)) else best


def unknown(given: Names, found: np.ndarray) -> str:
    return listed([given[i] for i in np.flatnonzero(found < 0)])


def by_appearance(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, numbered in order of appearance, and each group's first row."""
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[which], np.sort(firsts)


def keys_of(index: Any) -> Times | None:
    """Times, or else the labels as numbers or text."""
    if index is None or not len(index):
        return None
    if (times := times_of(index)) is not None or is_polars(index):
        return times
    if index.dtype.kind in "iuf" and not index.hasnans:
        return Times(np.asarray(index.to_numpy(), float if index.dtype.kind == "f" else np.int64))
    return Times(np.array([str(label) for label in index]))


def are_row_numbers(keys: Times) -> bool:
    return keys.wall.dtype.kind == "i" and np.array_equal(keys.wall, np.arange(len(keys.wall)))


def _are_months_apart(dates: np.ndarray) -> bool:
    return bool((np.diff(np.unique(dates)) >= np.timedelta64(28, "D")).all())


def _months(keys: Times) -> tuple[np.ndarray, int] | None:
    """For years, or dates at least a month apart: the months from 1970, and the least step."""
    if keys.wall.dtype.kind in "if" and look_like_years(keys.wall) and not (keys.wall % 1).any():
        return 12 * (keys.wall.astype(np.int64) - 1970), 12
    if keys.wall.dtype.kind != "M" or not _are_months_apart(keys.wall[:9]):
        return None
    months = keys.wall.astype("M8[M]").view(np.int64)
    distinct = np.unique(months)
    step = int(np.gcd.reduce(np.r_[12, np.diff(distinct)]))
    if _are_months_apart(keys.wall) and len(distinct) == len(np.unique(keys.wall)):
        return months, step
    return None


def comparable(known: Times, given: Times) -> tuple[np.ndarray, np.ndarray] | None:
    """None if they are different kinds of label, such as dates and row numbers.

    Months, quarters and years are the same whichever of their days stands for them.
    """
    kinds = {keys.wall.dtype.kind for keys in (known, given)}
    if "M" in kinds and max(len(known.wall), len(given.wall)) > 1:
        first, second = _months(known), _months(given)
        if first and second:
            step = min(first[1], second[1])
            return first[0] // step, second[0] // step
    if len(kinds) > 1 and kinds != {"i", "f"}:
        return None
    zoned = known.offset is not None and given.offset is not None
    return (known.instants, given.instants) if zoned else (known.wall, given.wall)


def places(known: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Where each given label is among the known ones; -1 if it is not there just once."""
    order = np.argsort(known, kind="stable")
    ordered = known[order].astype(np.result_type(known, given))
    first, end = (np.searchsorted(ordered, given, side) for side in ("left", "right"))  # type: ignore[call-overload]
    return np.where(end - first == 1, order[first.clip(max=len(order) - 1)], -1)
