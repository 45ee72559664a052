"""The default method on the data that it must cope with."""

import numpy as np
import pytest
from models import MODELS, close

import robustkf as rk

FOUR = ["level", "slow", "trend", "track"]


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def against_informed(model, sample, y, bad, call=rk.filter, burn=50):
    best = call(model, np.where(bad, np.nan, y), rk.Kalman(), keep="mean").mean
    ours, truth = call(model, y, keep="mean").mean, sample.states[:, burn:]
    return rmse(ours[:, burn:], truth) / rmse(best[:, burn:], truth)


@pytest.mark.parametrize("name", FOUR)
def test_accuracy_table(name):
    table = rk.compare(MODELS[name], rk.Mixture())
    limits = {"clean": 1.01, "spikes": 1.06, "wild": 1.05, "heavy": 1.26, "bursts": 1.04}
    for scenario, limit in limits.items():
        assert table[scenario, "Mixture"].relative_rmse <= limit, scenario
    assert table["shift", "Mixture"].recovery <= 5
    for scenario in ("clean", "spikes"):
        assert 0.93 <= table[scenario, "Mixture"].coverage <= 0.97


@pytest.mark.parametrize("seed", range(1, 7))
def test_accuracy_on_other_models(seed):
    rng = np.random.default_rng(seed)
    level, slope, season, noise = 10 ** rng.uniform([-3, -4, -3, -2], [0, -2, -1, 1])
    model = [
        rk.structural(level, noise=noise),
        rk.structural(level, slope, season, 4, noise=noise),
        rk.kinematic(2, 1, 0.5, level, noise),
    ][seed % 3].replace(initial_cov=1)
    table = rk.compare(model, rk.Mixture(), ["clean", "spikes", "wild", "bursts"], seed=seed)
    assert table.rows[0].relative_rmse < 1.01 and max(row.relative_rmse for row in table) < 1.06
    assert all(0.93 < row.coverage < 0.97 for row in table)


@pytest.mark.parametrize("name", MODELS)
def test_smoother_under_spikes(name):
    score = rk.compare(MODELS[name], rk.Mixture(), ["spikes"], smooth=True).rows[0]
    assert score.relative_rmse < 1.05 and score.recall > 0.99


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("law", [rk.Contamination(0.15, 40), rk.Contamination(0.15, 0, 1e4)])
def test_fifteen_percent_outliers(name, law):
    """Five equal ones in a row then happen, and are a change by the default patience."""
    assert rk.compare(MODELS[name], rk.Mixture(7), [law], series=40).rows[0].relative_rmse < 1.2


@pytest.mark.parametrize("patience", [1, 2, 5, 9])
@pytest.mark.parametrize("name", ["level", "slow", "trend", "seasonal"])
def test_a_burst_is_ignored_and_a_shift_followed(build, name, patience):
    y = np.zeros((2, 120, 1))
    y[0, 80 : 80 + patience - 1] = y[1, 80:] = 200
    signal = rk.filter(MODELS[name], y, rk.Mixture(patience)).signal[..., 0]
    assert abs(signal[0]).max() < 0.01
    assert abs(signal[1, 80 + patience - 1 :] - 200).max() < 0.1


def test_returns_at_once_from_a_burst_that_it_followed(build):
    y = np.zeros(100)
    y[50:56] = 20
    assert list(np.flatnonzero(rk.filter(MODELS["slow"], y).mean > 1)) == [54, 55]
    close(rk.smooth(MODELS["slow"], y).mean[:, 0], y, 1e-3)


def test_follows_a_change_of_slope(build):
    y = 25.0 * np.maximum(np.arange(120) - 60, 0)
    assert abs(rk.filter(MODELS["trend"], y).signal[70:, 0] - y[70:]).max() < 1
    result = rk.smooth(MODELS["trend"], y)
    assert abs(result.signal[:, 0] - y).max() < 1 and not result.outlier.any()


@pytest.mark.parametrize("name", ["level", "slow", "trend", "track", "seasonal"])
@pytest.mark.parametrize("size", [60, 1e6, 1e300])
@pytest.mark.parametrize("step", [0, 1, 5])
def test_an_outlier_among_the_first_values_under_a_diffuse_prior(name, size, step):
    model = MODELS[name].replace(initial_cov="diffuse")
    sample = rk.simulate(MODELS[name], 300, 24, seed=step)
    y, bad = sample.observations.copy(), np.zeros(sample.observations.shape, bool)
    bad[:, step, 0] = True
    y[bad] += size * (3 if name == "track" else 1)
    assert against_informed(model, sample, y, bad, burn=100) < 1.2
    assert against_informed(model, sample, y, bad, rk.smooth, burn=0) < 1.1
    assert rk.smooth(model, y).outlier[:, step].all()


def test_recovers_from_a_prior_far_from_the_data():
    y = 1000 + rk.simulate(MODELS["trend"], 80, seed=0).observations
    assert abs(rk.filter(MODELS["trend"], y).signal - y)[5:].max() < 4
    result = rk.smooth(MODELS["trend"], y)
    assert abs(result.signal - y).max() < 4 and not result.outlier.any()


@pytest.mark.parametrize("name", ["slow", "trend", "track", "seasonal"])
@pytest.mark.parametrize("lag", [None, 10])
def test_the_smoother_keeps_a_step_sharp_and_in_place(build, name, lag):
    sample = rk.simulate(MODELS[name], 200, 9, seed=1)
    step = 100.0 * (np.arange(200) >= 120)[:, None]
    result = rk.smooth(MODELS[name], sample.observations + step, lag=lag)
    truth = sample.states @ MODELS[name].observation.T + step
    assert abs(result.signal - truth)[:, 110:130].max() < 5
    assert not result.outlier[:, 118:126].any()


def test_fixed_lag_does_not_look_further_ahead():
    y = rk.simulate(MODELS["slow"], 100, seed=0).observations
    y[20] += 30
    y[60:] += 30
    lagged = rk.smooth(MODELS["slow"], y, lag=2).mean
    for end in (25, 61, 63, 64, 65, 70):
        close(rk.smooth(MODELS["slow"], y[:end], lag=2).mean[: end - 2], lagged[: end - 2])


@pytest.mark.parametrize("sensors", [2, 3, 5])
@pytest.mark.parametrize("correlation", [0, 0.5])
@pytest.mark.parametrize("fault", ["stuck", "biased", "noisy"])
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_one_wild_sensor_costs_only_itself(sensors, correlation, fault, call):
    R = correlation + (1 - correlation) * np.eye(sensors)
    model = MODELS["trend"].replace(
        observation=[[1, 0]] * sensors, observation_cov=R, observation_offset=0
    )
    sample = rk.simulate(model, 500, 16, seed=2)
    y, bad = sample.observations.copy(), np.zeros((16, 500, sensors), bool)
    bad[:, 100:400, 0] = True
    noise = np.random.default_rng(0).standard_normal(bad.sum())
    y[bad] = {"stuck": 9999, "biased": y[bad] + 15, "noisy": y[bad] + 100 * noise}[fault]
    assert against_informed(model, sample, y, bad, call) < 1.05


def test_follows_a_shift_while_one_sensor_is_wild():
    model = rk.Model(1, [[1], [1], [1]], 0.01, 1, initial_cov=1)
    y = rk.simulate(model, 200, seed=0).observations
    y[50:, 0], y[150:, 1:] = -500, y[150:, 1:] + 40
    assert abs(rk.filter(model, y).mean[154:, 0] - y[154:, 1]).max() < 5


def test_a_majority_outvotes_a_wild_first_sensor():
    model = rk.Model(1, [[1], [1], [1]], 1, 0.01)
    y = np.zeros((10, 3))
    y[0, 0], y[6, 0] = 50, 1.5
    assert abs(rk.filter(model, y).mean).max() < 0.1


def test_loglik_is_the_mixture_density():
    from scipy import stats

    model = rk.Model(1, 1, 1, 3, initial_cov=1, initial_time=1)
    for value in (0.5, 7, 500):
        density = 0.97 * stats.t.pdf(value, 63, scale=2) + 0.03 * stats.cauchy.pdf(value, scale=5)
        close(rk.loglik(model, [value]), np.log(density))
