"""The recursions against direct least squares, plain twins, pandas and statsmodels."""

import exponential_twins as twins
import numpy as np
import pandas as pd
import pytest
from exponential_twins import GIVEN, WAVE, Weigher, sample
from numpy.testing import assert_allclose
from statsmodels.tsa.holtwinters import ExponentialSmoothing, Holt

from robustkf import exponential as es

PSI = ["huber", "welsch", "modified_huber"]


def powers(degree):
    return lambda j: np.vander(j, degree + 1, increasing=True).astype(float)


def wave(j):
    angle = np.pi * j / 6
    return np.column_stack([j**0, j, *(f(k * angle) for k in (1, 2) for f in (np.cos, np.sin))])


def dirty():
    y = sample(1, 90)[0]
    y[60:] += 30
    return y


@pytest.mark.parametrize("reweight", [0, 1, 6])
@pytest.mark.parametrize("scale", ["bounded", "absolute", 1.5])
@pytest.mark.parametrize("psi", PSI)
@pytest.mark.parametrize("degree", [0, 1])
def test_simple_and_double_are_weighted_least_squares(build, degree, psi, scale, reweight):
    y = dirty()
    result = (es.simple, es.double)[degree](y, 0.85, psi, scale, reweight)
    weigher = Weigher(psi, scale, result.initial_scale)
    beta, weight, scales = twins.least_squares(
        y, powers(degree), 0.85, result.initial_state, weigher, reweight
    )
    assert_allclose(result.level, beta[:, 0], rtol=1e-9)
    assert_allclose(result.fitted[1:], beta[:-1].sum(axis=1), rtol=1e-9)
    assert_allclose(result.weight, weight, atol=1e-9)
    assert_allclose(result.scale, scales, rtol=1e-9)
    assert np.array_equal(result.outlier, np.abs(y - result.fitted) > 3.5 * scales)
    if degree:
        assert_allclose(result.slope, beta[:, 1], atol=1e-9)


@pytest.mark.parametrize(("psi", "reweight"), [(None, 0), ("huber", 0), ("welsch", 4)])
@pytest.mark.parametrize(
    ("basis", "z"),
    [
        (WAVE, wave),
        (es.polynomial(2), powers(2)),
        (es.polynomial(0) + es.sinusoids(2), lambda j: np.column_stack([j**0, (-1.0) ** j])),
        (es.Basis([1], [[1.002]]), lambda j: 1.002 ** j[:, None]),
    ],
)
def test_general_is_weighted_least_squares(build, basis, z, psi, reweight):
    y = dirty()
    result = es.general(y, basis, 0.9, psi, 2.0, reweight)
    weigher = Weigher(psi, "known", 2.0)
    beta = twins.least_squares(y, z, 0.9, result.initial_state, weigher, reweight, False)[0]
    determined = slice(0 if psi else 8, None)
    assert_allclose(result.coefficients[determined], beta[determined], atol=1e-6)
    assert_allclose(result.level[determined], beta[determined] @ z(np.array([0]))[0], atol=1e-6)
    assert_allclose(result.forecast(20), z(np.arange(1, 21)) @ beta[-1], atol=1e-6)


@pytest.mark.parametrize("forgetting", [0.8, None])
@pytest.mark.parametrize("psi", [None, *PSI])
@pytest.mark.parametrize("degree", [0, 1])
def test_general_equals_simple_and_double_on_their_bases(degree, psi, forgetting):
    y = sample(5, 80)[..., None]
    special = (es.simple, es.double)[degree](y, forgetting, psi)
    general = es.general(y, es.polynomial(degree), forgetting, psi)
    for name in ("forgetting", "level", "fitted", "scale", "weight"):
        assert_allclose(getattr(general, name), getattr(special, name), atol=1e-8)


@pytest.mark.parametrize("psi", PSI)
def test_holt_equals_its_twin(build, psi):
    result = es.holt(dirty(), 0.7, 0.9, psi)
    weigher = Weigher(psi, "bounded", result.initial_scale)
    expected = twins.holt(dirty(), 0.7, 0.9, result.initial_state, weigher)
    assert_allclose(np.column_stack([result.level, result.slope]), expected, atol=1e-9)


def test_holt_with_one_memory_is_double():
    holt, double = es.holt(dirty(), 0.8, 0.8, reweight=3), es.double(dirty(), 0.8, reweight=3)
    assert_allclose(holt.fitted, double.fitted, rtol=1e-12)


@pytest.mark.parametrize("scale", ["bounded", 1.5])
@pytest.mark.parametrize("psi", PSI)
@pytest.mark.parametrize("seasonal", ["additive", "multiplicative"])
def test_holt_winters_equals_its_twin(build, seasonal, psi, scale):
    given = GIVEN["holt_winters"]
    result = es.holt_winters(dirty(), 12, seasonal=seasonal, psi=psi, scale=scale, **given)
    weigher = Weigher(psi, scale, result.initial_scale)
    product = seasonal == "multiplicative"
    expected = twins.holt_winters(dirty(), product, result.initial_state, weigher, **given)
    found = np.column_stack([result.level, result.slope, result.season, result.fitted])
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("forgetting", [0.05, 0.8, 0.999])
def test_classical_simple_is_pandas_ewm(build, forgetting):
    y = sample(11, 300, gaps=0.2)
    y[3, :7] = np.nan
    expected = pd.DataFrame(y.T).ewm(alpha=1 - forgetting).mean().to_numpy().T
    assert_allclose(es.simple(y[..., None], forgetting, psi=None).level, expected, rtol=1e-12)


def test_classical_gains_are_reached():
    y, a, b = np.r_[np.zeros(400), 1.0], 0.8, 0.9
    assert_allclose(es.simple(y, a, psi=None).final_state, [1 - a])
    assert_allclose(es.double(y, a, psi=None).final_state, [1 - a**2, (1 - a) ** 2])
    assert_allclose(es.holt(y, a, b, psi=None).final_state, [1 - a**2, (1 - b) ** 2])


def test_classical_holt_ends_as_statsmodels_does():
    y, a, b = sample(1, 500, gaps=0)[0], 0.7, 0.8
    peer = Holt(y, initialization_method="known", initial_level=y[0], initial_trend=0)
    peer = peer.fit(1 - a**2, (1 - b) ** 2 / (1 - a**2), optimized=False)
    assert_allclose(es.holt(y, a, b, psi=None).forecast(10), peer.forecast(10), rtol=1e-9)


@pytest.mark.parametrize("seasonal", ["additive", "multiplicative"])
def test_classical_holt_winters_is_statsmodels(seasonal):
    y = sample(1, 100, gaps=0)[0]
    result = es.holt_winters(y, 12, seasonal=seasonal, psi=None, **GIVEN["holt_winters"])
    level, slope, *season = result.initial_state
    peer = ExponentialSmoothing(
        y,
        trend="additive",
        damped_trend=True,
        seasonal=seasonal,
        seasonal_periods=12,
        initialization_method="known",
        initial_level=level,
        initial_trend=slope,
        initial_seasonal=season,
    ).fit(0.3, 0.1, 0.2, 0.9, optimized=False)
    assert_allclose(result.fitted, peer.fittedvalues, rtol=1e-10)
    assert_allclose(result.season, peer.season, atol=1e-9)
    assert_allclose(result.forecast(11), peer.forecast(11), rtol=1e-10)


@pytest.mark.parametrize(
    ("psi", "tuning", "expected"),
    [("huber", 1, 0.2), ("welsch", 0.1, np.exp(-2.5)), ("modified_huber", (1, 3, 0.5), 0.4)],
)
def test_tuning_sets_the_weight(psi, tuning, expected):
    result = es.simple([0] * 12 + [10], 0.9, psi, 2.0, tuning=tuning)
    assert result.weight[-1] == pytest.approx(expected)


def test_scale_gain_is_the_share_of_a_new_error():
    y = sample(1, 40, gaps=0)[0]
    r = es.simple(y, 0.8, scale="absolute", scale_gain=0.3)
    assert_allclose(r.scale[1:], (0.3 * np.abs(y - r.fitted) + 0.7 * r.scale)[:-1])
