"""Learning the observation variance on-line."""

import numpy as np
import pytest
from models import MODELS, close

import robustkf as rk

START = MODELS["ar1"].replace(observation_cov=10)


@pytest.mark.parametrize("estimator", ["recursive", "bank", "em"])
@pytest.mark.parametrize(
    ("method", "rate"),
    [(rk.Kalman(), 0), (None, 0), (None, 0.02), (rk.Huber(), 0.02), (rk.RLS(), 0.02)],
)
def test_ends_near_the_true_variance(estimator, method, rate):
    y = rk.simulate(MODELS["ar1"], 3000, 32, 0, rk.Contamination(rate, 15, 0, True)).observations
    found = rk.filter(START, y, method, adapt=rk.AdaptiveNoise(estimator)).observation_var
    assert np.median(found[:, -1]) == pytest.approx(2, rel=0.15)
    assert (found[:, :10] == 10).all()


def test_positive_is_biased_upward():
    y = rk.simulate(MODELS["ar1"], 3000, 16, 0).observations
    found = rk.filter(START, y, rk.Kalman(), adapt=rk.AdaptiveNoise("positive")).observation_var
    assert 2.3 < np.median(found[:, -1]) < 3.3


@pytest.mark.parametrize("estimator", ["recursive", "positive"])
def test_running_mean_twin(build, estimator):
    y = rk.simulate(MODELS["ar1"], 200, seed=1).observations[:, 0]
    result = rk.filter(START, y, rk.Kalman(), adapt=rk.AdaptiveNoise(estimator))
    first = np.argmax(result.observation_var != 10)
    x, P, R = 0.0, 1.0, 10.0
    for t, value in enumerate(y):
        x, P = 0.65 * x, 0.65**2 * P + 1
        e, u = value - x, (value - x) ** 2 - P
        x, P = x + P / (P + R) * e, P * R / (P + R)
        if t >= first:
            R = max(
                R + ((max(u, 0) if estimator == "positive" else u) - R) / (t - first + 1), R / 4
            )
        close([result.mean[t, 0], result.observation_var[t]], [x, R])
    assert 10 <= first < 20


def test_bank_is_the_posterior_over_its_grid():
    y = rk.simulate(MODELS["ar1"], 60, seed=1).observations
    grid = 10 * 10 ** (np.arange(-48, 49) / 16)
    logliks = rk.loglik(START.replace(observation_cov=grid[:, None, None, None]), y, rk.Kalman())
    expected = np.exp(np.average(np.log(grid), weights=np.exp(logliks - logliks.max())))
    found = rk.filter(START, y, rk.Kalman(), adapt=rk.AdaptiveNoise("bank")).observation_var
    close(found[-1], expected)


def test_window_em_reaches_the_maximum_likelihood():
    y = rk.simulate(MODELS["ar1"], 300, seed=1).observations
    adapt = rk.AdaptiveNoise("em", window=300, every=1)
    found = rk.filter(START, y, rk.Kalman(), adapt=adapt).observation_var[-1]
    close(
        found,
        rk.fit(START, y, rk.Kalman(), free="observation_cov").model.observation_cov[0, 0],
        0.01,
    )


@pytest.mark.parametrize("start", [1e-6, 1e6])
def test_a_window_forgets_a_poor_start(start):
    y = rk.simulate(MODELS["slow"], 1000, 16, 0).observations
    model = MODELS["slow"].replace(observation_cov=start)
    found = rk.filter(model, y, adapt=rk.AdaptiveNoise(window=300)).observation_var
    assert np.median(found[:, -1]) == pytest.approx(1, rel=0.15)


def test_a_rate_follows_a_change_and_the_smoother_uses_it():
    y = np.random.default_rng(0).standard_normal(3000) * np.repeat([1, 5], 1500)
    result = rk.smooth(MODELS["slow"], y, adapt=rk.AdaptiveNoise(rate=0.01))
    close(result.observation_var[[1499, 2999]] / [1, 25], [1, 1], 0.2)
    assert result.outlier[2000:].mean() < 0.01


def test_refuses_several_sensors():
    with pytest.raises(ValueError, match="adapt.*has 2"):
        rk.filter(MODELS["track"], np.zeros((5, 2)), adapt=rk.AdaptiveNoise())
