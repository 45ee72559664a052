"""Random NumPy expressions, and the values and slopes that a model gives for a function.

An expression is source text in x, a vector of four floats. Its oracle is NumPy on real numbers.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

import robustkf as rk


def reading(h, points, **options):
    """A model that starts at each of these points, and reads it by h."""
    return rk.NonlinearModel(
        lambda x: x, h, 0, 1, initial_mean=points, initial_cov=0, initial_time=1, **options
    )


def values_by_core(h, points):
    model = reading(h, points)
    y = np.full((len(points), 1, model.n_observed), np.nan)
    with warnings.catch_warnings(action="ignore", category=rk.DataWarning):  # for NaN and inf
        return rk.filter(model, y, rk.Kalman(), keep="signal").signal[:, 0]


def slopes_by_core(h, points):
    """With P = I and a huge R, the gain is H' / R."""
    model = reading(h, points).replace(initial_cov=1, observation_cov=1e40)
    y = np.zeros((len(points), 1, model.n_observed))
    with warnings.catch_warnings(action="ignore", category=rk.DataWarning):  # for slopes of 0
        gain = rk.filter(model, y, rk.Kalman(), keep="gain").gain
    return 1e40 * gain[:, 0].transpose(0, 2, 1)


def by_numpy(h, points):
    with np.errstate(all="ignore"):
        return np.array([np.ravel(h(np.array(x, float))) for x in points], float)


def slopes_by_differences(h, x, step=1e-5):
    def change(size):
        steps = size * np.eye(len(x))
        return by_numpy(h, x + steps) - by_numpy(h, x - steps)

    return (8 * change(step) - change(2 * step)).T / (12 * step)


def assigned(a, b):
    a = a.copy()
    a[..., 0] = b
    return a


def added_in_place(a, b):
    a = a.copy()
    a += b
    return a


def function_of(source):
    names = {"np": np, "special": special, "assigned": assigned, "added_in_place": added_in_place}
    return eval(f"lambda x: {source}", names)


def _calls(pattern, names):
    return [pattern.replace("NAME", name) for name in names.split()]


# The operations. {a}, {b} and {c} are operands, and {axes} is some axis and keepdims.
# These give NumPy's floats to the last bit.
EXACT = [
    *_calls("({a} NAME {b})", "+ + - * * / // % & | ^ << >> < <= > >= == !="),
    *_calls("(NAME{a})", "- + ~"),
    *_calls("np.NAME({a})", "abs fabs sign floor ceil trunc rint square reciprocal sqrt real imag"),
    *_calls("np.NAME({a})", "conj logical_not isnan isinf isfinite nan_to_num count_nonzero round"),
    *_calls("np.NAME({a}, {b})", "maximum minimum fmax fmin fmod heaviside isclose floor_divide"),
    *_calls("np.NAME({a}, {b})", "logical_and logical_or logical_xor add multiply bitwise_and"),
    *_calls("np.NAME({a}, {axes})", "max min any all ptp count_nonzero"),
    *_calls("{a}.NAME({axes})", "max min any all"),
    *_calls("{a}.astype(NAME)", "int int int bool float"),
    *_calls("{a}.astype(int).astype(np.NAME)", "int8 uint8 int16 uint16 int32"),
    *_calls("np.NAME({a})", "ravel transpose flip diag diff triu atleast_2d zeros_like ones_like"),
    *_calls("np.NAME([{a}, {b}])", "stack hstack vstack concatenate column_stack"),
    *_calls("np.NAME({a}, {b})", "outer kron append add.outer full_like"),
    *_calls("{a}NAME", "[0] [-1] [::-1] [None] [...,None] [...,:2] [[1,0]] .T .flatten()"),
    *("np.where({a}, {b}, {c})", "np.select([{a} > 0, {a} < 0], [{b}, {c}])"),
    *("np.clip({a}, {b}, {c})", "{a}.clip({b})", "np.round({a}, 1)", "{a}.round(-1)"),
    *("divmod({a}, {b})[0]", "divmod({a}, {b})[1]", "np.diff({a}, 2)", "np.roll({a}, 1)"),
    *("assigned({a}, {b})", "added_in_place({a}, {b})", "np.maximum.accumulate({a})"),
    *("np.copysign({a}, np.where({b}, {b}, 0))", "np.max({a}, initial=1, where={b} > 0)"),
]
# These round differently, but do not magnify that much.
SMOOTH = [
    *_calls("np.NAME({a})", "sin cos arctan tanh arcsinh sinh cosh exp exp2 expm1 sinc"),
    *_calls("np.NAME({a})", "deg2rad degrees cumsum cumprod trace"),
    *_calls("special.NAME(1.0 * {a})", "erf erfc expit ndtr"),
    *_calls("np.NAME({a}, {b})", "hypot logaddexp dot inner convolve maximum"),
    *_calls("np.NAME({a}, {axes})", "sum sum nansum prod mean var std linalg.norm"),
    *_calls("{a}.NAME({axes})", "sum sum prod mean var std"),
    *_calls("{a}.NAME", "cumsum() cumprod(0) trace() dot({b})"),
    *_calls("np.linalg.norm({a}, NAME, {axes})", "1 3 np.inf -np.inf 'fro'"),
    *_calls("({a} NAME {b})", "+ - * @"),
    *("({a} ** 2)", "({a} ** 3)", "sum({a})", "np.sum({a}, where={b} > 0)"),
    *("np.interp({a}, [-1, 0.5, 2], [3, 1, 2])", "np.einsum('i,i', {a}, {b})"),
]
# These round differently, and have poles or steps.
SENSITIVE = [
    *_calls("np.NAME({a})", "tan log log2 log10 log1p cbrt arcsin arccos arccosh arctanh"),
    *("({a} ** {b})", "np.float_power({a}, {b})", "np.linalg.norm({a}, 0, {axes})"),
    "np.arctan2(np.where({a}, {a}, 0), np.where({b}, {b}, 0))",
    *("np.linalg.solve({a}, {b})", "np.linalg.inv({a})"),
]
VARIABLES = [
    *("x", "x[0]", "x[1]", "x[2:]", "x[:2, None]", "x.reshape(2, 2)"),
    *("(x > 0)", "(x[0] > 0)", "(x[1] <= 1)", "(x[:2] < x[2:])", "(x.reshape(2, 2) >= 1)"),
    *("x.astype(int)", "(3 * x[3]).astype(int)", "(2 * x).astype(int).reshape(2, 2)"),
]
CONSTANTS = [
    *("0", "1", "2", "-3", "6", "True", "False", "0.0", "0.1", "-0.5", "2.0"),
    *("np.int8(3)", "np.uint8(200)", "np.True_", "np.float64(0.3)", "np.array([True, False])"),
    *("np.array([2, -1])", "np.array([[0.5, 0], [-2, 1]])", "np.arange(4)"),
]
AXES = ["axis=None", "axis=0", "axis=-1", "axis=1", "axis=(0, 1)", "axis=(1, 0)"]
AWKWARD = [0, 0, 1, 1, -1, 2, -2, 0.5, -0.5, 0.1, 0.3, 1.5, 2.5, -2.5, 3, -7, 12]


class Expression(NamedTuple):
    source: str
    exact: bool  # It rounds as NumPy does, so a step or a pole may follow it.
    defined: np.ndarray  # by point: it and all its parts are finite, and not large


def _grown(rng, pool, points):
    """An operation on members of the pool; or None, if that cannot be held to NumPy."""
    group = (EXACT, SMOOTH, SENSITIVE)[rng.choice(3, p=[0.55, 0.33, 0.12])]
    template = str(rng.choice(group))
    usable = pool if group is SMOOTH else [part for part in pool if part.exact]
    parts = {name: usable[rng.integers(len(usable))] for name in "abc" if f"{{{name}}}" in template}
    if len(parts) > 1 and rng.random() < 0.4:
        name = "b" if "{a}." in template or "({a}, {b})" in template else rng.choice([*parts])
        parts[name] = Expression(f"({rng.choice(CONSTANTS)})", True, np.ones(len(points), bool))
    axes = f"{rng.choice(AXES)}, keepdims={rng.random() < 0.4}"
    source = template.format(axes=axes, **{name: part.source for name, part in parts.items()})
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="error"):
            h = function_of(source)
            values = np.array([h(x) for x in points])
            if "solve" in template or "inv" in template:
                matrices = np.array([function_of(parts["a"].source)(x) for x in points], float)
                if np.linalg.cond(matrices).max() > 1e4 or matrices.shape[-1] > 4:
                    return None
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError, Warning):
        return None
    if values.dtype in (np.float16, np.float32) or not 0 < values[0].size <= 16:
        return None
    sizes = np.abs(values.astype(float)).reshape(len(points), -1)
    defined = np.all([(sizes < 1000).all(1), *(part.defined for part in parts.values())], axis=0)
    if "reciprocal" in template:  # That of the integer 0 depends on the processor.
        defined &= by_numpy(function_of(parts["a"].source), points).all(1)
    if template in ("({a} ** {b})", "({a} << {b})"):  # Beyond that, 64 bits may wrap around.
        defined &= (by_numpy(function_of(parts["b"].source), points) <= 5).all(1)
    if "round(-1)" in template and values.itemsize == 1:  # 255 would round out of its type.
        defined &= (abs(by_numpy(function_of(parts["a"].source), points)) < 125).all(1)
    exact = all(part.exact for part in parts.values())
    return Expression(source, exact and (group is EXACT or values.dtype.kind != "f"), defined)


def random_expressions(rng, points, count, least_defined):
    """Each is an operation on variables, constants and earlier ones."""
    pool = [Expression(source, True, np.ones(len(points), bool)) for source in VARIABLES]
    while len(pool) < len(VARIABLES) + count:
        new = _grown(rng, pool, points)
        if new is not None and new.defined.mean() >= least_defined and len(new.source) < 400:
            pool.append(new)
    return pool[len(VARIABLES) :]


def joined(expressions, points):
    """One function that gives all their values, and the expression that each value is from."""
    functions = [function_of(expression.source) for expression in expressions]
    sizes = [by_numpy(h, points[:1]).size for h in functions]
    owners = [owner for owner, size in zip(expressions, sizes, strict=True) for _ in range(size)]
    return lambda x: [item for h in functions for item in np.ravel(h(x))], owners
