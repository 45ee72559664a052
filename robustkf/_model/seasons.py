"""The seasonal parts of a structural model."""

import math
from typing import Any

import numpy as np

from .._inputs.checks import real_number, several, whole_number
from .arguments import LARGEST_SIZE

Part = tuple[np.ndarray, np.ndarray, list[str], np.ndarray]  # F, Q, the states' names, and H


def block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    ends = np.cumsum([len(block) for block in blocks])
    M = np.zeros((ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        M[end - len(block) : end, end - len(block) : end] = block
    return M


def _dummies(period: int) -> tuple[np.ndarray, np.ndarray]:
    """F, and Q for a unit variance."""
    F = np.eye(period - 1, k=-1)
    F[0] = -1
    return F, np.diag(np.eye(period - 1)[0])


def _waves(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise, from rising frequencies in cycles a step. State 0 is the sum of the waves."""
    angles = 2 * np.pi * frequencies
    turns = [np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in angles]
    if frequencies[-1] == 0.5:
        turns[-1] = -np.eye(1)
    F = block_diagonal(turns)
    total, back = np.eye(len(F)), np.eye(len(F))
    total[0, 2::2], back[0, 2::2] = 1, -1
    return total @ F @ back, total @ total.T


def _frequencies(period: float, harmonics: Any) -> np.ndarray:
    if harmonics is None and not period.is_integer():
        raise ValueError(f"period is {period}, which is not whole. Give harmonics too.")
    if harmonics is None and period > LARGEST_SIZE + 1:
        raise ValueError(f"period {period:g} needs too many states. Give a few harmonics.")
    most = min(int(period // 2), LARGEST_SIZE // 2)
    count = int(period // 2) if harmonics is None else whole_number("harmonics", harmonics, 1, most)
    return np.arange(1, count + 1) / period


def _one_each(name: str, value: Any, count: int) -> tuple[Any, ...]:
    items = several(value)
    if len(items) not in (1, count):
        raise ValueError(
            f"{name} must be one number, or one for each of {count} periods: {value!r}."
        )
    return items * (count // len(items))


def seasons(period: Any, variance: Any, harmonics: Any) -> list[Part]:
    """One part for each period, in the order given. A part's first state is the season."""
    periods = [real_number("period", p, 2, math.inf, "[)") for p in several(period)]
    if not periods or len(set(periods)) < len(periods):
        raise ValueError(f"period must be a number, or several different ones, but is {period!r}.")
    variances = _one_each("seasonal", variance, len(periods))
    counts = _one_each("harmonics", harmonics, len(periods))
    frequencies = [_frequencies(*pair) for pair in zip(periods, counts, strict=True)]
    parts = []
    for length, size, count, own in zip(periods, variances, counts, frequencies, strict=True):
        # No data could tell two copies of a wave apart.
        shorter = [f for p, f in zip(periods, frequencies, strict=True) if p < length]
        new = ~np.isclose(own[:, None], np.concatenate([[], *shorter]), 1e-9, 0).any(1)
        F, Q = _dummies(int(length)) if count is None and new.all() else _waves(own[new])
        name = "season" if len(periods) == 1 else f"season_{length:.10g}"
        names = [name, *(f"{name}_lag{i}" for i in range(1, len(F)))]
        size = real_number("seasonal", size, 0, math.inf, "[)")
        parts.append((F, size * Q, names, np.eye(len(F))[0]))
    return parts
