"""What the default method learns from a series, and its options."""

import numpy as np
import pytest
from models import MODELS

import robustkf as rk

LEVEL = rk.structural(0.01)


def noise(steps, seed=0):
    return np.random.default_rng(seed).normal(size=steps)


def staircase(jumps, length=40):
    return np.repeat(30.0 * (np.arange(jumps + 1) % 2), length) + noise(length * (jumps + 1))


def delays(result, length=40):
    """For each jump of a staircase, the values that it took to follow it."""
    return list(np.flatnonzero(result.change) % length + 1)


@pytest.mark.parametrize("patience", [5, 12])
def test_jumps_are_followed_sooner_once_they_are_a_habit(patience):
    y = staircase(8)
    assert delays(rk.filter(LEVEL, y, rk.Mixture(patience))) == [patience] * 2 + [2] + [1] * 5
    assert delays(rk.filter(LEVEL, y, rk.Mixture(patience, learn=False))) == [patience] * 8
    assert delays(rk.smooth(LEVEL, y, rk.Mixture(patience))) == [1] * 8


def test_among_spikes_a_habitual_jump_waits_for_its_second_or_third_value():
    y = staircase(10)
    y[15::40] += 30
    y[25::40] -= 30
    later = delays(rk.filter(LEVEL, y))[2:]
    assert len(later) == 8 and {*later} <= {2, 3}
    assert list(np.flatnonzero(rk.smooth(LEVEL, y).weight < 0.01) % 40) == [15, 25] * 11


def test_a_spike_far_beyond_the_usual_jumps_is_not_followed():
    y = staircase(8)
    y[-10] = 1e4
    result = rk.filter(LEVEL, y)
    assert result.outlier[-10] and abs(result.mean[-20:]).max() < 2


@pytest.mark.parametrize("level", [0.01, 10])
@pytest.mark.parametrize("length", [2, 3, 4])
def test_bursts_never_become_a_habit(level, length):
    model = rk.structural(level)
    sample = rk.simulate(model, 3000, seed=length)
    bad = (np.arange(3000) % 50 >= 20) & (np.arange(3000) % 50 < 20 + length)
    result = rk.filter(model, sample.observations[:, 0] + 100 * bad)
    assert result.outlier[bad].all() and abs(result.mean - sample.states).max() < 25


def test_a_fitted_model_remembers_the_habit(tmp_path):
    y = staircase(6)
    model = rk.fit(rk.structural(), y).model
    model.save(tmp_path / "model")
    for same in (model, rk.Model.load(tmp_path / "model"), model.replace(initial_time=1)):
        assert delays(rk.filter(same, y)) == [1] * 6
    assert model == model.replace(surprises=None)
    assert delays(rk.filter(model.replace(surprises=None), y))[0] == 5
    assert rk.fit(model, y, rk.Kalman()).model.surprises is None


def test_one_series_can_be_taken_from_a_fitted_batch():
    y = np.stack([staircase(6), noise(280)])[..., None]
    model = rk.fit(rk.structural(), y).model
    assert model.surprises.shape == (2, 7) and not rk.filter(model, y).change[1].any()
    one = model.replace(
        transition_cov=model.transition_cov[1, 0], observation_cov=model.observation_cov[1, 0]
    )
    assert rk.filter(one, y[1]).mean.shape == (280, 1)
    with pytest.raises(ValueError, match="surprises has shape"):
        one.replace(surprises=model.surprises)


@pytest.mark.parametrize("factor", [0.2, 5, 100, 1e6])
def test_the_noise_may_swell_or_fade(factor):
    y = noise(2000) * np.where(np.arange(2000) < 500, 1, factor)
    y[1900] += 12 * factor
    result = rk.filter(LEVEL, y, keep=("innovation", "innovation_cov", "outlier"))
    z = abs(result.innovation[600:, 0]) / result.innovation_cov[600:, 0, 0] ** 0.5
    assert 0.92 < (z < 1.96).mean() < 0.995 and result.outlier[1900]
    assert result.outlier[540:].mean() < 0.015 and rk.smooth(LEVEL, y).outlier.mean() < 0.005
    deviation = rk.forecast(LEVEL, y, 1).variance.item() ** 0.5
    assert 0.7 < deviation / factor < 1.7
    fixed = rk.filter(LEVEL, y, rk.Mixture(learn=False), keep="innovation_cov")
    assert fixed.innovation_cov[-1] >= 1


def test_a_right_model_mostly_keeps_its_own_variances():
    y = rk.simulate(MODELS["trend"], 1000, 20, 0).observations
    ours, kalman = (rk.filter(MODELS["trend"], y, m).cov for m in (None, rk.Kalman()))
    assert np.quantile(abs(ours / kalman - 1)[..., 0, 0], 0.75) < 0.05


@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_outliers_on_one_side_may_be_half_of_the_values(side, sign):
    model = rk.Model(1, np.ones((8, 1)), 0.1, 1, initial_cov=1)
    sample, rng = rk.simulate(model, 500, seed=0), np.random.default_rng(0)
    y = sample.observations + sign * rng.exponential(8, (500, 8)) * (rng.random((500, 8)) < 0.5)

    def error(method):
        return np.sqrt(np.mean((rk.filter(model, y, method).mean - sample.states) ** 2))

    assert error(rk.Mixture(side=side, rate=0.5)) < min(0.55, 0.8 * error(rk.Mixture()))
    y = np.r_[np.zeros(20), -50 * sign, 0]
    assert not rk.filter(LEVEL, y, rk.Mixture(side=side)).outlier[20]


def test_sensors_that_report_in_turn_can_jump():
    y = rk.simulate(MODELS["track"], 200, seed=0).observations
    y[100:] += 100
    y[::2, 0] = y[1::2, 1] = np.nan
    result = rk.filter(MODELS["track"], y)
    assert result.change.sum() == 2 and np.nanmax(abs(result.signal - y)[140:]) < 15


def test_a_new_seasonal_peak_is_learnt():
    model = rk.structural(0.01, None, 0.0, 6)
    y = noise(240) + 30 * ((np.arange(240) % 6 == 2) & (np.arange(240) > 100))
    assert abs(rk.filter(model, y, keep="innovation").innovation[150:]).max() < 5


def test_returns_from_a_long_run_of_an_absurd_value():
    y = noise(200)
    y[50:80] = 9.97e36
    assert abs(rk.filter(MODELS["trend"], y).signal[100:]).max() < 4


@pytest.mark.parametrize(
    "options", [{"learn": "yes"}, {"side": "up"}, {"rate": 0}, {"rate": 0.95}, {"rate": "0.1"}]
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        rk.Mixture(**options)


def test_a_noisy_value_does_not_delay_a_change():
    y = np.r_[noise(100), 102.5, 100.9, 101.3, 101.3, 97.0, 101.6]
    assert list(np.flatnonzero(rk.filter(LEVEL, y).change)) == [104]
