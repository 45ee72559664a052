"""What exponential smoothing makes of outliers, changes, gaps and seasons, and its forecasts."""

import numpy as np
import pytest
from exponential_twins import GIVEN, METHODS, WAVE, sample
from numpy.testing import assert_allclose

from robustkf import exponential as es

each_method = pytest.mark.parametrize("name", METHODS)


@pytest.mark.parametrize("wild", [100, 1e6, 1e300])
def test_last_value_wild(build, wild):
    result = es.simple([9, 11] * 6 + [wild])
    assert np.flatnonzero(result.outlier).tolist() == [12]
    assert result.level.max() < 13


@each_method
@pytest.mark.parametrize("offset", [0, -5])
def test_scale_recovers_from_collapse(build, name, offset):
    result = METHODS[name](np.array([5] * 20 + [50] + [5] * 5 + [6] * 30) + offset)
    assert np.isfinite([result.level, result.scale, result.weight]).all()
    assert result.outlier[20] and not result.outlier[:20].any()
    assert result.level[-1] == pytest.approx(6 + offset, abs=0.1)


@each_method
@pytest.mark.parametrize("at", [0, 1, 50, 99])
def test_an_outlier_of_any_size_has_the_same_effect(name, at):
    y = np.repeat(sample(1, 100, outliers=0, gaps=0), 3, axis=0)
    y[1:, at] = 1e9, 1e300
    options = {"seasonal": "additive"} if name == "holt_winters" else {}
    result = METHODS[name](y[..., None], **GIVEN[name], **options)
    assert result.outlier[1:, at].all()
    assert_allclose(result.level[1], result.level[2], atol=1e-4)
    assert np.abs(result.level[2] - result.level[0]).max() < 5 * result.scale[2, at]


@each_method
def test_default_fits_resist_outliers(name):
    rng = np.random.default_rng(1)
    truth = 100 + 0.2 * rng.normal(size=(30, 150)).cumsum(axis=1)
    y, bad = truth + rng.normal(size=truth.shape), rng.random(truth.shape) < 0.05
    clean = METHODS[name](y[..., None], psi=None)
    dirty = METHODS[name]((y + 1e4 * bad)[..., None])
    assert np.std(dirty.fitted - y) < 1.15 * np.std(clean.fitted - y)
    assert dirty.outlier[bad].all() and dirty.outlier[~bad].mean() < 0.01


@each_method
@pytest.mark.parametrize("psi", ["huber", "welsch", "modified_huber"])
@pytest.mark.parametrize(("scale", "shift"), [("bounded", 1e6), ("absolute", 1e6), (1.0, 30)])
def test_a_lasting_shift_is_followed(name, psi, scale, shift):
    y = np.random.default_rng(2).normal(size=400) + shift * (np.arange(400) >= 100)
    result = METHODS[name](y, psi=psi, scale=scale, **GIVEN[name])
    assert result.outlier[100]
    assert abs(result.fitted[-24:].mean() - shift) < 1 + 1e-3 * shift


def test_modified_huber_converges_on_heavy_tails():
    y = 3 + np.random.default_rng(3).standard_t(1.5, size=(40, 20_000, 1))
    error = np.abs(es.simple(y, 1, "modified_huber").level - 3).mean(axis=0)
    assert error[-1] < 0.02 and error[-1] < error[200] / 5
    assert error[-1] < np.abs(y.mean(axis=1) - 3).mean() / 4


def test_bounded_scale_is_consistent():
    y = 3 * np.random.default_rng(4).normal(size=(20, 5000, 1))
    assert es.simple(y, 1, scale_gain=0.01).scale[:, 500:].mean() == pytest.approx(3, rel=0.01)


@each_method
@pytest.mark.parametrize("reweight", [0, 3])
def test_gaps_in_front_inside_and_behind(build, name, reweight):
    options = {} if name == "holt_winters" else {"reweight": reweight}
    y = sample(1, 80, gaps=0.15)[0]
    plain = METHODS[name](y, **options)
    padded = METHODS[name](np.r_[[np.nan] * 5, y, [np.nan] * 3], **options)
    assert np.isnan(padded.level[:5]).all() and np.isfinite(padded.level[5:]).all()
    assert np.array_equal(padded.fitted[5:-3], plain.fitted)
    assert (plain.weight[np.isnan(y)] == 1).all() and not plain.outlier[np.isnan(y)].any()
    assert_allclose(padded.forecast(4), plain.forecast(7)[3:])
    assert_allclose(padded.forecast_interval(4), np.array(plain.forecast_interval(7))[:, 3:])


@each_method
def test_a_very_long_gap_does_not_underflow(name):
    y = sample(1, 200, outliers=0, gaps=0)[0]
    result = METHODS[name](np.r_[y[:100], [np.nan] * 24_000, y[100:]], **GIVEN[name])
    assert np.isfinite(result.level).all()
    assert_allclose(result.forecast(3), METHODS[name](y, **GIVEN[name]).forecast(3), atol=0.5)


@pytest.mark.parametrize("period", [2, 3, 4, 7, 12])
def test_season_keeps_its_phase_through_gaps(period):
    t = np.arange(10 * period + 20)
    truth = 50 + 0.5 * t + np.random.default_rng(period).normal(0, 5, period)[t % period]
    y = truth[:-10].copy()
    y[[0, 5, -4, -3]] = np.nan
    assert_allclose(es.holt_winters(y, period, damping=1).forecast(10), truth[-10:], atol=0.1)


def test_forecast_uses_the_newest_seasonal_term():
    result = es.holt_winters(
        sample(1, 67, gaps=0)[0], 12, seasonal="additive", **GIVEN["holt_winters"]
    )
    trend = result.level[-1] + result.slope[-1] * np.cumsum(0.9 ** np.arange(1, 25))
    assert_allclose(result.forecast(24), trend + np.tile(result.season[-12:], 2))


def test_two_periods_with_an_outlier_are_enough():
    truth = np.tile([10.0, 14, 19, 12, 8, 6, 9], 3)
    y = truth[:14] + np.random.default_rng(5).normal(0, 0.2, 14)
    y[9] = 1e6
    result = es.holt_winters(y, 7)
    assert result.outlier[9]
    assert_allclose(result.forecast(7), truth[14:], atol=2.5)


def test_kind_of_season_is_chosen_per_series():
    t = np.arange(120)
    trend, wave = 20 + t, np.sin(np.pi * t / 6)
    y = np.array([trend + 10 * wave, trend * (1 + 0.3 * wave), trend * (1 + 0.3 * wave)])
    y += np.random.default_rng(6).normal(size=y.shape)
    y[2, 50] = -1
    result = es.holt_winters(y[..., None], 12)
    assert result.seasonal.tolist() == ["additive", "multiplicative", "additive"]


def test_a_falling_multiplicative_series_stays_positive():
    y = np.maximum(100 - 2.0 * np.arange(70), 0.5) * np.tile([0.8, 1.2], 35)
    result = es.holt_winters(y, 2, seasonal="multiplicative", damping=1, level_gain=0.2)
    assert (result.fitted > 0).all() and (result.forecast_interval(50)[0] >= 0).all()


def test_chosen_forgetting_is_near_the_best():
    rng = np.random.default_rng(7)
    e = rng.normal(size=(20, 1500))
    y = (0.3 * e.cumsum(axis=1) + 0.7 * e)[..., None]  # Forecast best with the gain 0.3.
    assert np.median(es.simple(y).forgetting) == pytest.approx(0.7, abs=0.02)
    y[rng.random(y.shape) < 0.03] += 50
    assert np.median(es.simple(y).forgetting) == pytest.approx(0.7, abs=0.08)
    assert np.median(es.simple(y, psi=None).forgetting) > 0.9


def test_classical_search_matches_a_fine_grid():
    grid = [axis.ravel() for axis in np.meshgrid(*[np.linspace(0.1, 1, 46)] * 2)]
    for y in sample(5, 200, outliers=0, gaps=0):
        copies = np.broadcast_to(y[:, None], (len(grid[0]), 200, 1))
        best = ((es.holt(copies, *grid, psi=None).fitted - y) ** 2).sum(axis=1).min()
        assert ((es.holt(y, psi=None).fitted - y) ** 2).sum() < 1.01 * best


@each_method
def test_chosen_parameters_can_be_given_back(name):
    y = sample(4, 70)[..., None]
    options = {"seasonal": "additive"} if name == "holt_winters" else {}
    chosen = METHODS[name](y, **options)
    again = METHODS[name](y, **{key: getattr(chosen, key) for key in GIVEN[name]}, **options)
    assert_allclose(again.fitted, chosen.fitted, rtol=1e-12)


def test_a_given_parameter_is_kept_while_others_are_chosen():
    result = es.holt_winters(sample(1, 70)[0], 12, level_gain=0.25, damping=1)
    assert (result.level_gain, result.damping) == (0.25, 1)
    assert 0 <= result.season_gain <= 0.75


@each_method
@pytest.mark.parametrize("scale", ["bounded", "absolute"])
def test_intervals_cover(name, scale):
    rng = np.random.default_rng(8)
    y = 100 + 0.3 * rng.normal(size=(400, 130)).cumsum(axis=1) + rng.normal(size=(400, 130))
    low, high = METHODS[name](y[:, :120, None], scale=scale).forecast_interval(10, 0.9)
    covered = (low < y[:, 120:]) & (y[:, 120:] < high)
    assert 0.85 < covered[:, :2].mean() < 0.94 and 0.83 < covered[:, -2:].mean() < 0.95


@each_method
def test_interval_grows_as_an_error_echoes_in_the_forecasts(name):
    options = {"seasonal": "additive"} if name == "holt_winters" else {}
    y = np.zeros((2, 600, 1))
    y[1, -1] = 1
    result = METHODS[name](y, psi=None, scale=2.0, **GIVEN[name], **options)
    expected = 2 * 1.959964 * np.sqrt(np.cumsum(np.r_[1, result.forecast(29)[1] ** 2]))
    assert_allclose(result.forecast_interval(30)[1][0], expected, rtol=1e-6)


def test_one_value_gives_an_unbounded_interval():
    assert np.array_equal(es.simple([3.0]).forecast_interval(1), [[-np.inf], [np.inf]])


@each_method
@pytest.mark.parametrize("unit", [1e-8, 1e8, 1e-200, 1e200])
@pytest.mark.parametrize("psi", ["huber", None])
def test_units_only_rescale(name, unit, psi):
    y = sample(6, 90)[..., None]
    plain, scaled = METHODS[name](y, psi=psi), METHODS[name](y * unit, psi=psi)
    assert_allclose(scaled.fitted / unit, plain.fitted, rtol=1e-7)
    assert_allclose(np.divide(scaled.forecast_interval(3), unit), plain.forecast_interval(3), 1e-6)
    assert np.array_equal(scaled.outlier, plain.outlier)


def test_exact_curves_raise_no_flags():
    t = np.arange(2000)
    assert not es.simple(np.full(2000, 0.1)).outlier.any()
    assert not es.double(0.1 * t - 30).outlier.any()
    curve = 9 + 0.1 * t + np.sin(np.pi * t / 6 + 1)
    assert_allclose(es.general(curve, WAVE, 0.9).fitted[20:], curve[20:], rtol=1e-4)


@pytest.mark.parametrize("harmonics", [2, 6])
def test_a_long_period_is_learnt(harmonics):
    t = np.arange(1500)
    truth = 10 + 5 * np.sin(2 * np.pi * t / 365.25) + np.cos(4 * np.pi * t / 365.25)
    y = truth[:1200] + np.random.default_rng(9).normal(size=1200)
    y[::37] += 40
    result = es.general(y, es.polynomial(1) + es.sinusoids(365.25, harmonics), 0.999)
    assert np.abs(result.forecast(300) - truth[1200:]).max() < 1
    assert np.abs(result.fitted - truth[:1200])[400:].max() < 1.5
