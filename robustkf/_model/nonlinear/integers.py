"""NumPy's ufuncs on integers, which a graph holds as doubles.

Types of up to 32 bits wrap around, as NumPy's do. A double cannot follow all 64 bits, so there a
result is NaN where NumPy's would wrap around, and so are the remainder and the bits of a number
that may have been rounded. A bound on each integer's size spares most of them these checks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .formulas import ON_FLOATS, floor_divide, fmod, truncated
from .terms import Term, applied, as_term, floor, where

EXACT = 2**53  # A double holds every integer up to this.
UNBOUNDED = 2**64


class Integer(NamedTuple):
    """An integer is exact if its bound is at most EXACT.

    One that was converted from a float is exact at any size, and has the bound EXACT.
    """

    term: Term
    bound: int  # on its absolute value


def _unsigned_zero(a: Term) -> Term:
    """Integers have no -0, which arctan2 and division would tell from 0."""
    return where(a, a, 0)


def _in_range(a: Term, limits: np.iinfo) -> Term:
    return where((a >= limits.min) * (a < limits.max + 1), a, math.nan)


def _exact(a: Integer) -> Integer:
    if a.bound <= EXACT or a.term.constant is not None:
        return a
    return Integer(where(abs(a.term) < EXACT, a.term, math.nan), EXACT)


def from_float(a: Term, dtype: np.dtype) -> Integer:
    """astype. Out of the type's range, NumPy's result depends on the processor: ours is NaN."""
    limits = np.iinfo(dtype)
    return Integer(_in_range(_unsigned_zero(truncated(a)), limits), min(limits.max + 1, EXACT))


def wrapped(a: Integer, dtype: np.dtype) -> Integer:
    """As a number of this type."""
    limits = np.iinfo(dtype)
    if limits.min < 0 and a.bound <= min(limits.max, EXACT):
        return a
    if limits.bits == 64:
        return Integer(_in_range(a.term, limits), min(a.bound, UNBOUNDED))
    term, period = _exact(a).term, 2**limits.bits
    return Integer(term - floor((term - limits.min) / period) * period, limits.max + 1)


def _multiply(a: Integer, b: Integer) -> Integer:
    return Integer(_unsigned_zero(a.term * b.term), a.bound * b.bound)


def _power(a: Integer, b: Integer) -> Integer:
    return Integer(a.term**b.term, a.bound ** min(b.bound, 64) or 1)


def _quotient(a: Integer, b: Integer) -> Integer:
    """NumPy's quotients and remainders of integers are 0 for a divisor of 0."""
    return Integer(where(b.term, _unsigned_zero(floor_divide(a.term, b.term)), 0), a.bound)


def _remainder(a: Integer, b: Integer) -> Integer:
    rest = where(b.term, applied("remainder", a.term, b.term), 0)
    return Integer(where(b.term < 0, _unsigned_zero(rest), rest), b.bound)


def _fmod(a: Integer, b: Integer) -> Integer:
    return Integer(where(b.term, _unsigned_zero(fmod(a.term, b.term)), 0), b.bound)


def _and_constant(a: Term, mask: int) -> Term:
    """A run of ones, from bit i up to bit j, takes a rounded down to 2**i less a to 2**j."""
    result = as_term(a.graph, 0)
    for bit in reversed(range(mask.bit_length() + 1)):
        change = (mask >> bit & 1) - (2 * mask >> bit & 1)  # from the bit below
        if change:
            result = result + floor(a / 2**bit) * (change * 2**bit)
    return result


def _and(a: Integer, b: Integer) -> Integer:
    for varying, fixed in ((a, b), (b, a)):
        mask = fixed.term.constant
        if mask is not None and math.isfinite(mask):
            bound = fixed.bound if mask >= 0 else varying.bound + fixed.bound
            return Integer(_unsigned_zero(_and_constant(varying.term, int(mask))), bound)

    def digit(number: Term, bit: int) -> Term:
        return floor(number / 2**bit) - 2 * floor(number / 2 ** (bit + 1))

    bound = max(a.bound, b.bound)
    result = 0 - (a.term < 0) * (b.term < 0)  # A negative number has ones in all its higher bits.
    for bit in reversed(range(bound.bit_length() if bound < EXACT else 64)):
        result = 2 * result + digit(a.term, bit) * digit(b.term, bit)
    return Integer(result, 2 * bound)


def _or(a: Integer, b: Integer) -> Integer:
    return Integer((a.term - _and(a, b).term) + b.term, a.bound + b.bound)


def _xor(a: Integer, b: Integer) -> Integer:
    both = _and(a, b).term
    return Integer((a.term - both) + (b.term - both), a.bound + b.bound)


def _shift_factor(count: Integer) -> Term:
    """NumPy shifts every bit out if the count is negative or too large."""
    return 2 ** where(count.term < 0, 64, applied("minimum", count.term, 64))


def _left_shift(a: Integer, count: Integer) -> Integer:
    factor = _shift_factor(count)
    shifted = where(factor == 2**64, 0, a.term * factor)
    return Integer(shifted, a.bound << min(count.bound, 64))


def _as_on_floats(name: str) -> Callable[..., Integer]:
    """For a ufunc whose result is no larger than its operands."""

    def formula(*operands: Integer) -> Integer:
        term = ON_FLOATS[name](*(a.term for a in operands))
        return Integer(term, max(a.bound for a in operands))

    return formula


_NOT_GROWING = "absolute sign minimum maximum fmin fmax clip".split()
ON_INTEGERS: dict[str, Callable[..., Integer]] = {
    **{name: _as_on_floats(name) for name in _NOT_GROWING},
    **dict.fromkeys(("positive", "conjugate", "floor", "ceil", "trunc"), lambda a: a),
    "add": lambda a, b: Integer(a.term + b.term, a.bound + b.bound),
    "subtract": lambda a, b: Integer(a.term - b.term, a.bound + b.bound),
    "negative": lambda a: Integer(0 - a.term, a.bound),
    "multiply": _multiply,
    "square": lambda a: _multiply(a, a),
    "power": _power,
    "reciprocal": lambda a: Integer(from_float(1 / a.term, np.dtype(np.int8)).term, 1),
    "floor_divide": _quotient,
    "remainder": _remainder,
    "fmod": _fmod,
    "invert": lambda a: Integer(-1 - a.term, a.bound + 1),
    "bitwise_and": _and,
    "bitwise_or": _or,
    "bitwise_xor": _xor,
    "left_shift": _left_shift,
    "right_shift": lambda a, count: Integer(floor(a.term / _shift_factor(count)), a.bound),
}
# The ufuncs whose result depends on the lowest bits of a large operand.
NEED_EVERY_BIT = frozenset(
    "floor_divide remainder fmod bitwise_and bitwise_or bitwise_xor right_shift".split()
)


def computed(name: str, dtype: np.dtype, operands: list[Integer]) -> Integer:
    """The ufunc of this name, on operands of this type."""
    if name in NEED_EVERY_BIT:
        operands = [_exact(a) for a in operands]
    return wrapped(ON_INTEGERS[name](*operands), dtype)
