"""A change of the data's units only rescales a fit, also when the data are counts or rounded."""

import numpy as np
import pytest
from models import dirty, rescaled

import robustkf as rk
from robustkf._fit.resolution import resolutions

UNITS = (1000, 1 / 7, 1 / 1024)
METHODS = pytest.mark.parametrize("method", [rk.Mixture(), rk.Huber()], ids=["Mixture", "Huber"])
pytestmark = pytest.mark.filterwarnings("ignore::robustkf.DataWarning")


def whole_numbers(seed, steps=120):
    """A batch of the kinds of series in which values repeat."""
    rng, t = np.random.default_rng(seed), np.arange(steps)

    def at(count):
        return rng.permutation(steps) < count

    series = [
        *(at(count) for count in (1, 2, 4)),
        *(rng.poisson(rate, steps) for rate in (0.1, 0.5, 5)),
        20 + at(1),
        20 + at(3) - 1019 * at(2),
        20 + (t > 50),
        at(5) * (3 + rng.poisson(5, steps)),
        np.round(20.1 + 0.2 * rng.normal(size=steps)) + 37 * at(2),
        np.round(3.5 * t + 0.15 * rng.normal(size=steps)),
        np.round(1000 + 30 * rng.normal(size=steps).cumsum()) + 900 * at(3),
    ]
    y = np.stack(series).astype(float)[..., None]
    y[3:, 30:33] = np.nan
    return y


def all_variances(found):
    """(B, m + n)"""
    covariances = found.model.observation_cov, found.model.transition_cov
    return np.hstack([cov[:, 0].diagonal(0, 1, 2) for cov in covariances])


def assert_same(found, expected, unit):
    assert list(found.status) == list(expected.status)
    largest = all_variances(expected).max(1, keepdims=True)
    np.testing.assert_allclose(
        all_variances(found) / unit**2 / largest, all_variances(expected) / largest, atol=1e-4
    )


@METHODS
@pytest.mark.parametrize("slope", [None, 1])
def test_counts_and_rounded_values(method, slope):
    model, y = rk.structural(1, slope), whole_numbers(slope or 0)
    expected = rk.fit(model, y, method)
    for unit in UNITS:
        assert_same(rk.fit(model, unit * y, method), expected, unit)


MODELS = {
    "diffuse": rk.structural(0.1, 0.01),
    "stationary": rk.structural(0.1, ar=0.6),
    **{f"prior of {v:g}": rk.structural(0.1).replace(initial_cov=v) for v in (10, 2e3, 1e7)},
}


@METHODS
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_prior(name, method):
    """Only the prior must be given in the new units. The free variances are mere guesses."""
    model = MODELS[name]
    y = dirty(model, 100, 8, gaps=0.03, rate=0.04)
    y[::2, 0] += 60  # How a wild first value is judged depends on how wide the prior is.
    expected = rk.fit(model, y, method)
    for unit in (1000, 1 / 1024, 1e-30):
        guess = model.replace(initial_cov=unit**2 * model.initial_cov) if "prior" in name else model
        assert_same(rk.fit(guess, unit * y, method), expected, unit)


def test_em():
    model = MODELS["prior of 2000"]
    y = dirty(model, 100, 8)
    expected = rk.fit(model, y, algorithm="em", max_iter=20)
    for unit in UNITS:
        found = rk.fit(rescaled(model, unit), unit * y, algorithm="em", max_iter=20)
        assert_same(found, expected, unit)


@METHODS
def test_each_sensor_may_have_units_of_its_own(method):
    eye, units = np.eye(2), np.array([1000, 1 / 7])
    counts = whole_numbers(2)[[1, 2, 3, 4, 5, 10, 12]]
    y = np.concatenate([counts, dirty(rk.structural(0.1), 120, len(counts), rate=0.03)], 2)
    expected, found = (rk.fit(rk.Model(eye, eye, eye, eye), v, method) for v in (y, units * y))
    assert_same(found, expected, np.tile(units, 2))


@METHODS
@pytest.mark.parametrize("unit", [1, *UNITS])
def test_a_rare_move_by_one_step_is_no_outlier(method, unit):
    y = np.zeros((2, 200, 1)) + [[[0]], [[20]]]
    y[:, [17, 80, 133]] += 1
    found = rk.fit(rk.structural(), unit * y, method)
    assert (found.status == "converged").all()
    np.testing.assert_allclose(all_variances(found)[:, 0], unit**2 * y[0].var(), 0.03)


@pytest.mark.parametrize("unit", [1, *UNITS])
@pytest.mark.parametrize("level", [0, 20])
def test_one_spike_in_a_frozen_series_is_doubted(level, unit):
    y = np.full(100, level)
    y[40] = 501
    assert rk.fit(rk.structural(), unit * y).status == "fell back"


@pytest.mark.parametrize("seed", range(5))
def test_the_resolution_of_a_few_values_is_their_greatest_common_divisor(seed):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(-300, 300, (200, 2)) * rng.integers(1, 9, (200, 1))
    pairs = pairs[(pairs != 0).all(1)]
    units = 10 ** rng.uniform(-20, 20, len(pairs))
    y = np.repeat(pairs * units[:, None], 20, 1)[..., None]
    np.testing.assert_allclose(resolutions(y)[:, 0] / units, np.gcd.reduce(pairs, 1), 1e-6)


@pytest.mark.parametrize("steps", [2, 5, 100, 5000])
def test_continuous_values_have_next_to_no_resolution(steps):
    y = 10 + np.random.default_rng(steps).normal(size=(50, steps, 2))
    assert resolutions(y).max() < 0.01
