"""From the arguments of `structural` to the blocks of its seasons."""

import math
from typing import Any

import numpy as np

from .._inputs.checks import real_number, several, whole_number
from .arguments import LARGEST_SIZE
from .blocks import Season

_SAME_FREQUENCY = 1e-9  # the relative difference below which two waves are one


def _wave_count(period: float, harmonics: Any) -> int:
    if harmonics is not None:
        return whole_number("harmonics", harmonics, 1, min(int(period // 2), LARGEST_SIZE // 2))
    if not period.is_integer():
        raise ValueError(f"period is {period}, which is not whole. Give harmonics too.")
    if period > LARGEST_SIZE + 1:
        raise ValueError(f"period {period:g} needs too many states. Give a few harmonics.")
    return int(period // 2)


def _one_each(name: str, value: Any, count: int) -> tuple[Any, ...]:
    items = several(value)
    if len(items) not in (1, count):
        raise ValueError(
            f"{name} must be one number, or one for each of {count} periods: {value!r}."
        )
    return items * (count // len(items))


def _among(frequencies: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Which of them are in `taken`, which is sorted."""
    low, high = (frequencies * (1 + sign * _SAME_FREQUENCY) for sign in (-1, 1))
    return np.searchsorted(taken, low, "left") < np.searchsorted(taken, high, "right")


def seasons(period: Any, variance: Any, harmonics: Any) -> list[tuple[Season, float]]:
    """A block and its variance for each period, in the order given."""
    periods = [real_number("period", p, 2, math.inf, "[)") for p in several(period)]
    not_different = f"period must be a number, or several different ones, but is {period!r}."
    if not periods or len(set(periods)) < len(periods):
        raise ValueError(not_different)
    variances = [
        real_number("seasonal", value, 0, math.inf, "[)")
        for value in _one_each("seasonal", variance, len(periods))
    ]
    counts = dict(zip(periods, _one_each("harmonics", harmonics, len(periods)), strict=True))

    # No data could tell two copies of a wave apart, so it goes to the shortest season that has it.
    blocks, taken, states = {}, np.empty(0), 0
    for length in sorted(periods):
        waves = np.arange(1, _wave_count(length, counts[length]) + 1)
        new = waves[~_among(waves / length, taken)]
        if not len(new):
            raise ValueError(not_different)
        has_dummies = counts[length] is None and len(new) == len(waves)
        suffix = "" if len(periods) == 1 else f"_{length:.10g}"
        blocks[length] = Season(length, None if has_dummies else tuple(new.tolist()), suffix)
        taken, states = np.union1d(taken, new / length), states + blocks[length].n_states
        if states > LARGEST_SIZE:
            raise ValueError(
                f"The periods up to {length:g} need {states:,} states together, but a model may "
                f"have {LARGEST_SIZE:,}. Give a few harmonics."
            )
    return [(blocks[length], size) for length, size in zip(periods, variances, strict=True)]
