"""np.linalg.solve and inv of traced matrices."""

import itertools
import json

import numpy as np
import pytest
from expressions import by_numpy, reading, slopes_by_core, slopes_by_differences, values_by_core
from numpy.linalg import inv
from numpy.testing import assert_allclose

import robustkf as rk


def check(h, points):
    points = np.array(points, float)
    assert_allclose(values_by_core(h, points), by_numpy(h, points), 1e-10, 1e-10)
    expected = [slopes_by_differences(h, x) for x in points]
    assert_allclose(slopes_by_core(h, points), expected, 1e-6, 1e-6)


@pytest.mark.parametrize("n", [1, 2, 3, 5, 8])
def test_solve_and_inv(n):
    rng = np.random.default_rng(n)
    base, parts = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.normal(0, 0.1, (n, n, 3))

    def h(x):
        a, b = base + parts @ np.sin(x), parts @ x
        found = [np.linalg.inv(a), np.linalg.solve(a, b[0]), np.linalg.solve(a, b[:, :2])]
        return np.hstack([part.ravel() for part in found])

    check(h, rng.standard_normal((5, 3)))


def test_zero_tiny_and_tied_pivots(build):
    """Each series of the batch needs other exchanges of rows."""
    matrices = [np.eye(3)[list(order)] for order in itertools.permutations(range(3))]
    matrices += [a + 1e-18 for a in matrices] + [[[1, 1, 0], [1, 1, 1], [-1, 2, 0]]]
    check(lambda x: np.linalg.inv(x.reshape(3, 3)).ravel(), np.reshape(matrices, (-1, 9)))


def test_stacks_masks_and_constant_matrices():
    def h(x):
        stack = np.stack([np.diag(x) + 3, np.outer(x, x) + np.eye(2)])
        large = np.eye(20) + np.arange(400).reshape(20, 20) / 400
        found = [
            np.linalg.inv(stack),
            np.linalg.solve(stack, np.ones((1, 2, 3))),
            np.linalg.solve(np.diag(x < 9), [1, 2]),
            np.linalg.solve(large, np.tile(x, 10)),
        ]
        return np.hstack([part.ravel() for part in found])

    check(h, [[1, 2], [-0.5, 0.3]])


def arm(x):
    """The accelerations of two links, with arrays that NumPy does not hand to the tracer."""
    mass = np.array([[3 + 2 * np.cos(x[1]), 1 + np.cos(x[1])], [1 + np.cos(x[1]), 1.0]])
    forces = np.array([-np.sin(x[0]), -np.sin(x[0] + x[1])])
    return np.linalg.solve(mass, forces) + np.linalg.inv([[0, x[0]], [2, 1]]) @ inv(np.eye(2))[0]


def test_matrices_built_from_numbers_leave_numpy_as_it_was():
    before = dict(vars(np.linalg))
    check(arm, [[0.3, 0.5], [-1, 2]])
    with pytest.raises(TypeError, match="np.stack"):
        reading(lambda x: arm(x) + inv(np.array([[x[0], 1], [1, x[1]]]))[0], [1, 2])
    assert vars(np.linalg) == before


def test_a_model_that_solves_is_stored_in_the_first_version_of_the_file(tmp_path):
    model = reading(lambda x: arm(x) + (x.astype(int) & 2) // 0.3, [0.3, 2.5])
    model.save(tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 1
    assert rk.NonlinearModel.load(tmp_path / "m.json") == model


@pytest.mark.parametrize(
    ("h", "words"),
    [
        (lambda x: np.linalg.inv(x[0] * np.eye(9))[0], "9 by 9.*largest.*8 by 8"),
        (lambda x: np.linalg.inv([[x[0]] * 9] * 9)[0], "9 by 9.*largest.*8 by 8"),
        (lambda x: np.linalg.inv(x[:, None])[0], r"shape \(2, 1\).*square"),
        (lambda x: np.linalg.solve(np.diag(x), np.ones(3)), "2 equation.*3 row"),
    ],
)
def test_what_cannot_be_solved_is_refused(h, words):
    with pytest.raises(TypeError, match=words):
        reading(h, [1, 2])


def test_a_singular_matrix_is_reported():
    model = reading(lambda x: np.linalg.solve(x.reshape(2, 2), [1, 0]), [1, 2, 2, 4])
    with pytest.raises(rk.NumericalError, match=r"has no value.*divide\(.*, 0\)"):
        rk.filter(model, np.zeros((1, 2)), rk.Kalman())
