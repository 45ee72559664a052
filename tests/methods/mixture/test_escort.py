"""Every robust method survives a wild first value, and can be told to recover."""

import numpy as np
import plain
import pytest
from models import MODELS, close, name_of

import robustkf as rk

RECOVERING = [rk.RLS, rk.RIC, rk.Huber, rk.InflatedNormal, rk.GeneralizedError, rk.Gate, rk.ACM]
ROBUST = [kind() for kind in (*RECOVERING, rk.StudentT, rk.WeightedLikelihood, rk.Mixture)]
each_method = pytest.mark.parametrize("method", ROBUST, ids=name_of)
TREND = rk.structural(0.1, 0.01)
VAGUE = {
    "trend": TREND,
    "wide": TREND.replace(initial_cov=1e7),
    "seasonal": rk.structural(0.1, 0.01, 0.05, 4),
}


@each_method
@pytest.mark.parametrize("name", VAGUE)
def test_a_wild_first_value_is_forgotten_by_step_30(method, name):
    model = VAGUE[name]
    sample = rk.simulate(model.replace(initial_cov=1), 100, 24, 0)

    def error(y, call=rk.filter, first=30):
        found = call(model, y, method, keep="mean").mean
        return np.sqrt(np.mean((found - sample.states)[:, first:] ** 2))

    usual = error(sample.observations)
    for step in (0, 1, 2, 4):
        for size in (8, -60, 1e4, 1e30):
            y = sample.observations.copy()
            y[:, step] += size
            assert error(y) < 1.1 * usual, (step, size)
    y = sample.observations.copy()
    y[:, 1] += 500
    assert error(y, rk.smooth, 0) < 1.1 * error(sample.observations, rk.smooth, 0)
    assert rk.smooth(model, y, method).outlier[:, 1].all()


@each_method
def test_streams_start_the_same_way(method, tmp_path):
    y = rk.simulate(MODELS["trend"], 60, seed=0).observations
    y[1] += 500
    stream, means = rk.Stream(TREND, method), []
    for value in y:
        means.append(stream.update(value))
        if stream.steps in (1, 3, 10):
            stream.save(tmp_path / "saved")
            stream = rk.Stream.load(tmp_path / "saved")
    close(means, rk.filter(TREND, y, method).mean, 1e-8)
    assert abs(np.array(means)[10:, :1] - y[10:]).max() < 5


@pytest.mark.parametrize("method", ROBUST[:1] + ROBUST[2:3] + ROBUST[5:7], ids=name_of)
def test_a_fit_survives_a_wild_first_value(method):
    y = rk.simulate(MODELS["trend"], 400, seed=0).observations
    usual = rk.fit(TREND, y, method).model.observation_cov
    y[0] += 1e4
    close(rk.fit(TREND, y, method).model.observation_cov, usual, 0.1)


@pytest.mark.parametrize("method", ROBUST[2:9], ids=name_of)
def test_a_proper_prior_keeps_the_published_method(method):
    model = MODELS["trend"].replace(initial_cov=2e3)
    y = rk.simulate(MODELS["trend"], 30, seed=0).observations
    y[1] += 60
    close(rk.filter(model, y, method).mean, plain.filtered(model, y, method)["mean"], 1e-7)


def test_a_sound_start_is_left_alone():
    y = rk.simulate(MODELS["trend"], 50, 20, 0).observations
    close(rk.filter(TREND, y, rk.Huber(1e-9)).mean, rk.filter(TREND, y, rk.Kalman()).mean)


@pytest.mark.parametrize("kind", RECOVERING)
@pytest.mark.parametrize("name", ["slow", "trend"])
def test_recover(build, kind, name):
    sample = rk.simulate(MODELS[name], 200, 9, 0)
    shift, burst = np.zeros((2, 200, 1))
    shift[100:] = burst[100:103] = 300

    def miss(method, extra, truth):
        result = rk.filter(MODELS[name], sample.observations + extra, method)
        return abs(result.signal - sample.states[..., :1] - truth), result.change

    error, change = miss(kind(recover=6), shift, shift)
    assert error[:, 105:].max() < 7 and change[:, 105].all() and change[:, 100:].sum() == 9
    assert miss(kind(), shift, shift)[0][:, 110].min() > 100
    assert miss(kind(recover=6), burst, 0)[0].max() < 1.01 * miss(kind(), burst, 0)[0].max()


def test_values_held_back_on_both_sides_are_no_change():
    y = np.r_[np.zeros(50), 40 * (-1) ** np.arange(50)]
    found, published = (rk.filter(MODELS["slow"], y, rk.Gate(recover=k)) for k in (3, None))
    close(found.mean, published.mean)


@pytest.mark.parametrize("recover", [0, 2.5, True])
def test_recover_must_be_a_count(recover):
    with pytest.raises((TypeError, ValueError), match="recover"):
        rk.Huber(recover=recover)


@pytest.mark.parametrize("kind", RECOVERING)
def test_the_smoother_does_not_reach_back_across_a_recovery(kind):
    y = np.random.default_rng(0).normal(size=160) + 50 * (np.arange(160) >= 100)
    signal = rk.smooth(rk.structural(0.01), y, kind(recover=6)).signal[:, 0]
    assert abs(signal[:98]).max() < 2 and abs(signal[106:] - 50).max() < 2


@each_method
def test_a_fit_survives_a_shift(method):
    y = np.random.default_rng(0).normal(size=200) + 20 * (np.arange(200) >= 100)
    y[50] += 50
    found = rk.fit(rk.structural(), y, method)
    assert found.status == "converged" and 0.7 < found.model.observation_cov.item() < 1.2
