"""Traced floats, integers and masks behave as NumPy's."""

import itertools
import math

import numpy as np
import pytest
from expressions import by_numpy, function_of, reading, slopes_by_core, values_by_core
from numpy.testing import assert_allclose, assert_array_equal

import robustkf as rk

POINTS = [[1, 2, 4], [0.5, 2.5, -3], [-1.5, 0, 0.1], [-7, -2, 3], [2.5, 2.5, 1], [0, 0, 0]]


def check(h, points=POINTS):
    assert_allclose(values_by_core(h, points), by_numpy(h, points), 1e-12, 1e-12)


@pytest.mark.parametrize(
    "source",
    [
        "x.astype(int) & 2",
        "~x.astype(int)",
        "(x[0].astype(int) >> 1) ^ (1 << x[1].astype(int))",
        "(x > 0) + (x > 1)",
        "(x[0] > 0) + (x[1] > 0)",
        "(x > 0)[0] + (x > 0)[1]",
        "np.float64(2) * (a := x[0] > 0) + np.stack([a, b := x[1] > 0]).sum() + (a + b)",
        "(x > 0) @ (x > 1)",
        "[(x > 0).sum(), (x > 0).mean(), sum(x > 0), np.dot(x > 0, x > 1)]",
        "np.stack([x[0] > 0, x[1]])[0] + (x[2] > 0)",
        "(np.diag(x > 0) + np.diag(x > 1)).ravel()",
        "x // 0.1",
        "np.fmod(x, 0.1)",
        "np.arctan2(0 - x, -1)",
        "np.arctan2(x % 1, -1)",
        "np.arctan2(-x.astype(int), -1)",
        "np.copysign(1, -x)",
        "x.astype(int).astype(np.uint8) - np.uint8(3)",
        "np.exp(x > 0) * 0.1",  # NumPy computes this in float16.
        "np.sum(x, dtype=int)",
        "assigned(x.astype(int), 2.7) + assigned(x > 0, x[1])",
        "assigned(np.zeros_like(x), x[0] > 0) + (x > 0)",
        "added_in_place(x > 0, x > 1)",
        # NumPy does not hand these arrays to the tracer.
        "[np.sum([x[0] > 0, x[1] > 0]), np.mean([x[0] > 0, x[1] > 0, True])]",
        "(~np.array([x[0] > 0, x[1] > 0])).sum()",
        "np.sum([x > 0, x > 1], axis=0) + np.cumsum([x[0] > 0, x[1] > 0, x[2] > 0])",
        "np.add.reduce([x[0] > 0, x[1] > 0]) + np.array([x[0] > 0, x[1] > 0]).cumsum()",
        "np.exp([x[0] > 0, x[1]])",
        "np.apply_along_axis(np.sum, 0, np.stack([x > 0, x > 1]))",
        # These are Python's own numbers.
        "(round(x[0]) > 0) + (round(x[1]) > 0) + (round(x[2]) & 2)",
        "(x > 0).tolist()[0] + (x[1] > 0).item()",
    ],
)
def test_types_follow_numpy(source, build):
    check(function_of(source))


def test_parameters_and_math_floor_give_python_s_numbers():
    def h(x, u, p):
        return [(p["a"] > 0) + (p["b"] > 0), (math.floor(x[0]) > 0) + (math.ceil(x[0]) > 0)]

    assert reading(h, [1.5], parameters={"a": 1, "b": 2}).observation([1.5]).tolist() == [2, 2]


def test_masks_may_be_subtracted_though_numpy_refuses():
    found = values_by_core(lambda x: [(x[0] > 0) - (x[0] < 0), -(x[0] > 0)], [[-2], [0], [3]])
    assert found.tolist() == [[-1, 0], [0, 0], [1, -1]]


def test_float32_is_computed_in_doubles_and_keeps_its_slopes():
    def h(x):
        return x.astype(np.float32) * np.float32(0.1)

    assert_allclose(values_by_core(h, POINTS), by_numpy(h, POINTS), 1e-6)
    assert_allclose(slopes_by_core(h, POINTS)[0], 0.1 * np.eye(3), 1e-6)


ON_INTEGERS = (
    "add subtract multiply floor_divide remainder fmod divide bitwise_and bitwise_or bitwise_xor "
    "right_shift minimum maximum less equal logical_xor"
).split()


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int16, np.uint16, np.int64])
def test_integers_at_the_ends_of_their_range(dtype):
    low, high = max(np.iinfo(dtype).min, -(2**26)), min(np.iinfo(dtype).max, 2**26 - 1)
    numbers = [n for n in (low, low + 1, -9, -1, 0, 1, 2, 7, 8, 64, 100, high) if n >= low]

    def h(x):
        a, b = x.astype(dtype)
        pairs = [(a, b), (a, dtype(22)), (dtype(high), b), (a, dtype(low + 5))]
        found = [getattr(np, name)(*pair) for name in ON_INTEGERS for pair in pairs]
        return [*found, -a, ~a, abs(a), np.square(a), a << (b % dtype(20)), np.round(a // 2, -1)]

    check(h, list(itertools.product(numbers, repeat=2)))


def test_large_integers_are_exact_or_have_no_value():
    def h(x):
        n, m = x.astype(int)
        return [
            n % 86_400,
            n & 0xFF00,
            (n & m) % 1000,
            m**3,
            m * m % 7,
            n * m,
            x[0].astype(np.int8),
        ]

    points = [[1.7e18, 200_001], [2**52 + 1, 2**40 + 1]]
    found, expected = values_by_core(h, points), by_numpy(h, points)
    lacking = np.array([[0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]], bool)
    assert_array_equal(found, np.where(lacking, np.nan, expected))
    with pytest.raises(rk.NumericalError, match="integer"):
        rk.filter(reading(h, points[0]), np.zeros((1, 7)), rk.Kalman())


@pytest.mark.parametrize(
    "name",
    "floor_divide remainder fmod copysign heaviside logaddexp fmax fmin maximum minimum power "
    "arctan2 hypot isclose logical_and not_equal".split(),
)
def test_floats_at_zeros_infinities_and_nan(name):
    numbers = [0.0, -0.0, 1, -1, 0.1, -0.1, 2.5, -6, 1e17, np.inf, -np.inf, np.nan]
    points = list(itertools.product(numbers, repeat=2))
    if name == "copysign":  # A NaN has no sign to rely on.
        points = [(a, b) for a, b in points if not np.isnan(b)]

    def h(x):
        a, b = x
        unary = [np.nan_to_num(a), np.nansum(x), np.trunc(a), np.ceil(a), np.sign(a), np.arctan(a)]
        return [getattr(np, name)(a, b), *unary]

    def from_finite(x):  # A state is finite, so each number is given as a fraction.
        return h(x[:2] / x[2:])

    def fraction(a):
        return (a, 1) if np.isfinite(a) else (np.nan_to_num(np.sign(a)), 0)

    points = [np.transpose([fraction(a), fraction(b)]).ravel() for a, b in points]
    found = reading(from_finite, np.ones(4)).observation(points)
    assert_allclose(found, by_numpy(from_finite, points), 1e-14)


def test_logaddexp_has_its_slopes_at_a_tie():
    assert_allclose(slopes_by_core(lambda x: np.logaddexp(*x), [[1, 1]]), [[[0.5, 0.5]]])
