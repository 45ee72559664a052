"""What can be told of whole series from their exact values, before any model."""

from typing import NamedTuple

import numpy as np

from .steps import apply

MOST_CODES = 12


class Nature(NamedTuple):
    """One number for each series; 0 where there is no such thing."""

    centre: np.ndarray
    unit: np.ndarray  # a typical change
    resolution: np.ndarray  # the step that the values are rounded to
    levels: np.ndarray  # how many, if a few values make up the series
    rest: np.ndarray  # a value that it takes very often
    rest_share: np.ndarray
    least_departure: np.ndarray  # from there, with its sign, if the series rests at an extreme
    intermittent: np.ndarray  # 1 if its departures are brief
    way: np.ndarray  # 1 for a counter that rises, -1 for one that falls

    def rows(self, series: slice | np.ndarray) -> "Nature":
        return Nature(*(column[series] for column in self))


def sort_into(ordered: np.ndarray, y: np.ndarray) -> None:
    ordered[...] = y
    ordered.sort(1)


def remove_codes(y: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Put NaN for the missing-value codes, and keep `ordered` as y sorted.

    Returns the codes, with NaN in the places left over.
    """
    found = np.full((2, len(y), MOST_CODES // 2), np.nan)
    for codes in found:  # A very common code can hide another.
        apply("codes", {"codes": codes}, y=y, ordered=ordered)
        if np.isnan(codes).all():
            break
        for code in codes.T[~np.isnan(codes).all(0)]:
            y[y == code[:, None]] = np.nan
        sort_into(ordered, y)
    return np.hstack(tuple(found))


def survey(
    y: np.ndarray, ordered: np.ndarray, nature: Nature, believed: np.ndarray, stray: np.ndarray
) -> None:
    """Fill in the nature, the values that it vouches for, and those out of a counter's order."""
    apply("nature", {**nature._asdict(), "believed": believed}, y=y, ordered=ordered)
    apply("counter", {"way": nature.way, "stray": stray}, y=y, unit=nature.unit)
    believed[...] = np.where(nature.way[:, None] != 0, ~stray, believed)
    size = np.abs(nature.centre)
    np.maximum(nature.resolution, 1e-14 * size, out=nature.resolution)
    np.copyto(nature.unit, np.where(size > 0, size, 1), where=nature.unit == 0)
    np.minimum(nature.unit, np.finfo(float).max, out=nature.unit)
