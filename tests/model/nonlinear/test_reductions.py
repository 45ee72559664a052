"""Sums, means and norms, as functions and as methods, over every choice of axes."""

import itertools

import numpy as np
import pytest
from expressions import by_numpy, reading, slopes_by_core, slopes_by_differences, values_by_core
from numpy.testing import assert_allclose

POINTS = np.random.default_rng(0).normal(0, 2, (3, 12))
AXES = [None, 0, 1, -1, (0, 1), (2, 0), (0, 1, 2), ()]
METHODS = "sum prod mean var std min max any all".split()


def check(parts):
    """`parts` gives a list of arrays, whose shapes, values and slopes must be NumPy's."""

    def h(x):
        found = parts(x.reshape(2, 3, 2))
        assert [np.shape(part) for part in found] == shapes
        return np.hstack([np.ravel(part) for part in found])

    shapes = [np.shape(part) for part in parts(POINTS[0].reshape(2, 3, 2))]
    assert_allclose(values_by_core(h, POINTS), by_numpy(h, POINTS), 1e-11, 1e-11)
    assert_allclose(slopes_by_core(h, POINTS)[0], slopes_by_differences(h, POINTS[0]), 1e-6, 1e-6)


@pytest.mark.parametrize("kind", [lambda a: a, lambda a: a.astype(int), lambda a: a > 0])
@pytest.mark.parametrize("name", [*METHODS, "ptp", "nansum", "count_nonzero"])
def test_reductions(name, kind):
    def parts(a):
        a, function = kind(a), getattr(np, name)
        if name == "ptp":
            a = a * 1  # NumPy does not subtract masks.
        choices = [{"axis": i, "keepdims": k} for i, k in itertools.product(AXES, (False, True))]
        found = [function(a), function(a, 1), function(a[0, 0, 0])]
        found += [function(a, **options) for options in choices]
        if name in METHODS:
            found += [getattr(a, name)(), getattr(a, name)(1), getattr(a[0, 0, 0], name)()]
            found += [getattr(a, name)(**options) for options in choices]
        return found

    check(parts)


def test_options_of_reductions():
    def parts(a):
        some = np.array([True, False, True])[:, None]
        return [
            *(np.std(a, ddof=1), a.var(1, ddof=1), a.mean(1, where=some), a.std(where=a > 0)),
            *(a.sum(initial=2), np.prod(a, 0, where=a > 0), a.max(1, initial=0, where=a < 1)),
            *(a[:, :0].sum(1), a[:0].any(), np.sum(a > 0, dtype=float), a.sum(dtype=a.dtype)),
            *(a.cumsum(), np.cumsum(a > 0, 1), a.cumprod(2), a.trace(), np.trace(a > 0)),
            *(np.average(a, 1, [1, 2, 3]), np.add.reduce(a, (0, 2)), np.hypot.reduce(a)),
            *(a.clip(0, 1), a.clip(max=a[0]), np.clip(a, None, 1), a.round(1), a[0].dot(a[1].T)),
        ]

    check(parts)


def test_norms():
    def parts(a):
        norm, found = np.linalg.norm, [np.linalg.norm(a), np.linalg.norm(a > 0)]
        for keepdims in (False, True):
            for order in (None, 0, 1, 2, 3, -1, 0.5, np.inf, -np.inf):
                found += [norm(a[0, :, 0], order, None, keepdims), norm(a, order, 1, keepdims)]
            for order in (None, "fro", 1, -1, np.inf, -np.inf):
                found += [norm(a[0], order, None, keepdims), norm(a, order, (2, 1), keepdims)]
        if hasattr(np.linalg, "matrix_norm"):
            found += [np.linalg.matrix_norm(a), np.linalg.vector_norm(a, axis=(0, 2), ord=1)]
        return found

    check(parts)


@pytest.mark.parametrize("order", [None, 1, np.inf])
def test_norms_of_arrays_built_from_numbers(order):
    def h(x):
        return [np.linalg.norm(np.array([[x[0], 1.0], [x[1], x[2]]]), order), np.std([*x[:3]])]

    assert_allclose(reading(h, POINTS).observation(POINTS), by_numpy(h, POINTS))
