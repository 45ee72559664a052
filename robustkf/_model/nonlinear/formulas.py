"""NumPy's ufuncs on floats and on masks, written in the operations of a graph."""

import math
from collections.abc import Callable
from functools import partial

from .graph import OPERATIONS
from .terms import Term, applied, floor, where

Formula = Callable[..., Term]


def truncated(a: Term) -> Term:
    return where(a < 0, -floor(-a), floor(a))


def fmod(a: Term, b: Term) -> Term:
    """The remainder that has the sign of a."""
    sign = where(a < 0, -1, 1)
    return sign * applied("remainder", sign * a, abs(b))


def floor_divide(a: Term, b: Term) -> Term:
    """The quotient that goes with a % b. It is not floor(a / b): 1 // 0.1 is 9."""
    rest = fmod(a, b)
    rounds_down = where(b < 0, rest > 0, rest < 0)
    return applied("rint", where(b == 0, a / b, (a - rest) / b - rounds_down))


def rounded_to_float16(a: Term) -> Term:
    """That type has 10 bits after the point, exponents from -14, and numbers below 65520."""
    exponent = floor(applied("log", abs(a)) / math.log(2))
    spacing = 2 ** (applied("maximum", exponent, -14) - 10)
    return where(abs(a) < 65520, applied("rint", a / spacing) * spacing, a * math.inf)


def _copysign(size: Term, sign: Term) -> Term:
    is_negative = where(sign, sign, 1 / sign) < 0  # 1 / -0.0 is negative.
    return where(is_negative, -abs(size), abs(size))


def _logaddexp(a: Term, b: Term) -> Term:
    """Each branch is smooth, so that the slopes are right where a equals b."""
    larger, smaller = where(a < b, b, a), where(a < b, a, b)
    gap = where(abs(larger) == math.inf, -abs(smaller), smaller - larger)
    return larger + applied("log1p", applied("exp", gap))


def _expit(a: Term) -> Term:
    rising, falling = applied("exp", a), applied("exp", -a)
    return where(a < 0, rising / (1 + rising), 1 / (1 + falling))


# By the name of the ufunc: what it does to one item of each operand.
ON_FLOATS: dict[str, Formula] = {
    **{name: partial(applied, name) for name in OPERATIONS.keys() - {"where", "inverse"}},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "logical_not": lambda a: a == 0,
    "logical_and": lambda a, b: where(a, b != 0, 0),
    "logical_or": lambda a, b: where(a, 1, b != 0),
    "logical_xor": lambda a, b: where(a, b == 0, b != 0),
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "not_equal": lambda a, b: a != b,
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "fabs": abs,
    "float_power": lambda a, b: a**b,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "tan": lambda a: applied("sin", a) / applied("cos", a),
    "arctan": lambda a: applied("arctan2", a, 1),
    "exp2": lambda a: 2**a,
    "log2": lambda a: applied("log", a) / math.log(2),
    "log10": lambda a: applied("log", a) / math.log(10),
    "logaddexp": _logaddexp,
    "expit": _expit,
    "ndtr": lambda a: 0.5 * applied("erfc", a * -math.sqrt(0.5)),
    "ceil": lambda a: -floor(-a),
    "trunc": truncated,
    "floor_divide": floor_divide,
    "fmod": fmod,
    "copysign": _copysign,
    "heaviside": lambda a, b: where(a == 0, b, applied("maximum", applied("sign", a), 0)),
    "fmax": lambda a, b: where(a != a, b, where(a < b, b, a)),
    "fmin": lambda a, b: where(a != a, b, where(b < a, b, a)),
    "clip": lambda a, low, high: applied("minimum", applied("maximum", a, low), high),
}

# Those that differ when the operands and the result are all masks.
ON_MASKS: dict[str, Formula] = {
    **dict.fromkeys(("add", "bitwise_or"), lambda a, b: where(a, 1, b)),
    "bitwise_and": lambda a, b: where(a, b, 0),
    "bitwise_xor": lambda a, b: a != b,
    "invert": lambda a: a == 0,
}
