"""Random expressions against NumPy. ROBUSTKF_TRIALS sets the number of seeds."""

import os

import numpy as np
import pytest
from expressions import (
    AWKWARD,
    by_numpy,
    joined,
    random_expressions,
    reading,
    slopes_by_core,
    slopes_by_differences,
    values_by_core,
)

SEEDS = range(int(os.environ.get("ROBUSTKF_TRIALS", 20)))


@pytest.mark.parametrize("seed", SEEDS)
def test_values_are_numpy_s(seed):
    rng = np.random.default_rng(seed)
    points = np.r_[rng.choice(AWKWARD, (10, 4)), 2 * rng.standard_normal((2, 4))]
    h, owners = joined(random_expressions(rng, points, 50, least_defined=0.3), points)
    expected = by_numpy(h, points)
    for found in (values_by_core(h, points), reading(h, points).observation(points)):
        for owner, ours, numpy_s in zip(owners, found.T, expected.T, strict=True):
            ours, numpy_s = ours[owner.defined], numpy_s[owner.defined]
            assert np.allclose(ours, numpy_s, 1e-9, 1e-9), owner.source


@pytest.mark.parametrize("seed", SEEDS)
def test_slopes_are_those_of_finite_differences(seed):
    rng = np.random.default_rng(seed)
    x = 1.5 * rng.standard_normal(4)
    h, owners = joined(random_expressions(rng, x[None], 50, least_defined=1), x[None])
    expected, coarse = slopes_by_differences(h, x), slopes_by_differences(h, x, 1e-4)
    smooth = np.isclose(expected, coarse, 1e-6, 1e-6).all(1)  # No step or pole is near.
    assert smooth.mean() > 0.5
    found = slopes_by_core(h, x[None])[0]
    for row in np.flatnonzero(smooth):
        assert np.allclose(found[row], expected[row], 1e-5, 1e-5), owners[row].source
