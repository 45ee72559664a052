"""Regressors as people have them: far from zero, with gaps, and with breaks."""

import dask.array as da
import numpy as np
import pytest
from models import METHODS, close, name_of

import robustkf as rk

T = 100
STEPS = np.arange(float(T))
WALK = np.random.default_rng(1).normal(size=T).cumsum().round(2)
FAR = {
    "hours": (1.7e9, 3600 * STEPS),
    "seconds": (1.7e9, STEPS),
    "milliseconds": (1.7e12, 250 * STEPS),
    "nanoseconds": (1.7e18, 2.0**36 * STEPS),
    "prices": (1e6, WALK),
}
each_regressor = pytest.mark.parametrize(("origin", "moves"), FAR.values(), ids=FAR)


def sample(moves):
    return 3 + 2 * moves / np.ptp(moves) + np.random.default_rng(0).normal(0, 0.1, T)


@each_regressor
def test_far_from_zero_gives_the_least_squares_line(origin, moves):
    y, model = sample(moves), rk.structural(0.0, regressors=origin + moves, noise=0.01)
    (slope, height), spread = np.polyfit(moves / np.ptp(moves), y, 1, cov="unscaled")
    slope, deviation = slope / np.ptp(moves), 0.1 * spread[0, 0] ** 0.5 / np.ptp(moves)
    result = rk.smooth(model, y, rk.Kalman())
    close(result.signal[:, 0], height + slope * moves, 1e-8)
    np.testing.assert_allclose(result.mean, [[height - slope * origin, slope]] * T, 1e-7)
    np.testing.assert_allclose(result.cov[:, 1, 1] ** 0.5, deviation, 1e-7)
    residuals = y - height - slope * moves
    for algorithm in ("ml", "em"):
        fitted = rk.fit(model, y, rk.Kalman(), algorithm=algorithm).model
        close(fitted.observation_cov.item(), residuals @ residuals / (T - 2), 1e-3)
    ahead = rk.forecast(model, y, 2, rk.Kalman(), regressors=origin + moves[:2])
    close(ahead.mean[:, 0], result.signal[:2, 0], 1e-8)
    close(ahead.variance[:, 0], result.signal_var[:2, 0] + 0.01, 1e-8)
    np.testing.assert_allclose(ahead.state_mean, result.mean[:2], 1e-7)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_takes_unix_times(method):
    y, model = sample(STEPS), rk.structural(0.0, regressors=1.7e9 + STEPS, noise=0.01)
    line = np.polyval(np.polyfit(STEPS, y, 1), STEPS)
    assert abs(rk.filter(model, y, method).signal[50:, 0] - line[50:]).max() < 0.15


@pytest.mark.parametrize(("level", "drift"), [(0.0, 0.0), (0.1, 0.0), (0.0, 1e-9), (0.1, 1e-9)])
@pytest.mark.parametrize("prior", ["diffuse", 10.0])
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_centring_changes_no_result(level, drift, prior, call, monkeypatch):
    """At this distance rounding is still small without it."""
    X = np.stack([2e3 + WALK, np.cos(STEPS)], 1)

    def results():
        model = rk.structural(level, regressors=[X, X[::-1]], coefficients=[drift, 0.0])
        model, y = model.replace(initial_cov=prior), np.stack([sample(WALK)] * 2)[..., None]
        keep = ("mean", "cov", "signal", "gain", "predicted_mean", "predicted_cov", "loglik")
        found = call(model, y, rk.Kalman(), keep=keep)
        return model._system.centring, [getattr(found, k)[:, 5:] for k in keep[:-1]], found.loglik

    centring, fields, loglik = results()
    monkeypatch.setattr("robustkf._model.centring._FAR", np.inf)
    none, plain_fields, plain_loglik = results()
    assert centring is not None and none is None
    close(loglik, plain_loglik, 1e-6)
    for ours, plain in zip(fields, plain_fields, strict=True):
        close(ours, plain, 1e-5)


@pytest.mark.parametrize("method", [rk.Kalman(), rk.Mixture()], ids=name_of)
def test_streams_and_dask_keep_one_centre(method, tmp_path):
    y, model = sample(STEPS), rk.structural(0.0, regressors=1.7e9 + STEPS, noise=0.01)
    expected, stream = rk.filter(model, y, method), rk.Stream(model, method)
    means = [stream.update(value) for value in y[:30]]
    stream.save(tmp_path / "saved")
    stream = rk.Stream.load(tmp_path / "saved")
    means += list(stream.extend(y[30:]).mean)
    np.testing.assert_allclose(means[2:], expected.mean[2:], 1e-8)
    np.testing.assert_allclose(stream.mean, expected.mean[-1], 1e-8)
    np.testing.assert_allclose(stream.cov, expected.cov[-1], 1e-8)
    lazy = rk.filter(model, da.from_array(y, 30), method).mean
    np.testing.assert_allclose(lazy.compute()[2:], expected.mean[2:], 1e-8)


@pytest.mark.parametrize("method", [rk.Kalman(), rk.Huber(), rk.Mixture()], ids=name_of)
@pytest.mark.parametrize("gaps", [[7], [0, 1, 50, 99]])
@pytest.mark.parametrize("origin", [0, 1e7])
def test_a_missing_regressor_makes_the_value_missing(method, gaps, origin, tmp_path):
    y, x, without = sample(WALK), origin + WALK, sample(WALK)
    complete = rk.structural(0.01, regressors=x, noise=0.01)
    x[gaps] = without[gaps] = np.nan
    rk.structural(0.01, regressors=x, noise=0.01).save(tmp_path / "model")
    assert "NaN" not in (tmp_path / "model").read_text()
    model = rk.Model.load(tmp_path / "model")
    assert model == rk.structural(0.01, regressors=x, noise=0.01)
    found, expected = rk.smooth(model, y, method), rk.smooth(complete, without, method)
    close(found.mean, expected.mean, 1e-6)
    assert list(np.flatnonzero(np.isnan(found.signal))) == gaps
    close(rk.fit(model, y, method).loglik, rk.fit(complete, without, method).loglik, 1e-5)
    stream = rk.Stream(model, method)
    close(
        [stream.update(value) for value in y][-1],
        rk.filter(complete, without, method).mean[-1],
        1e-6,
    )


@pytest.mark.parametrize("price", [100, 1e6])
def test_a_break_goes_into_the_state_that_can_move(price):
    rng = np.random.default_rng(0)
    x = price + rng.normal(size=500).cumsum()
    y = 10 + np.where(np.arange(500) < 250, 1.5, 2) * x + rng.normal(0, 0.5, 500)
    model = rk.fit(rk.structural(0.0, regressors=x, coefficients=1.0), y).model
    result = rk.smooth(model, y)
    assert abs(result.mean[[100, 400], 1] - [1.5, 2]).max() < 0.1
    assert list(np.flatnonzero(result.change)) == [250] and np.ptp(result.mean[:, 0]) < 1e-3


@pytest.mark.parametrize("size", [20, -1e4, 1e30])
@pytest.mark.parametrize("at", [60, 61])
def test_a_spike_where_a_dummy_starts_is_a_spike(size, at):
    dummy = 1.0 * (STEPS >= 60)
    y = 8 * dummy + np.random.default_rng(0).normal(0, 0.5, T)
    y[at] += size
    result = rk.smooth(rk.structural(0.0, regressors=dummy, noise=0.25), y)
    assert abs(result.mean[-1, 1] - 8) < 0.3 and list(np.flatnonzero(result.outlier)) == [at]


@pytest.mark.parametrize("origin", [1.7e9, 1e6])
@pytest.mark.parametrize("design", ["interaction", "groups", "sensors"])
def test_any_columns_may_stand_for_the_intercept(origin, design):
    def model(x):
        late, odd, one = 1.0 * (STEPS >= 60), STEPS % 2, np.ones(T)
        if design == "sensors":
            H = np.stack([np.c_[one, 0 * one, x], np.c_[0 * one, one, 2 * x]], 1)
            return rk.Model(np.eye(3), H, 0, 1)
        X = np.c_[one, late, x, late * x] if design == "interaction" else np.c_[odd, 1 - odd, x]
        return rk.structural(None, regressors=X)

    H = model(WALK).observation
    y = np.random.default_rng(0).normal(size=H.shape[:2]) + WALK[:, None]
    line = H @ np.linalg.lstsq(H.reshape(y.size, -1), y.ravel())[0]
    close(rk.smooth(model(origin + WALK), y, rk.Kalman()).signal, line, 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_break_is_dated_though_its_regressor_crosses_zero(seed):
    rng = np.random.default_rng(seed)
    x = np.where(np.arange(200) == 100, 1, rng.normal(size=200))
    y = 5 + np.where(np.arange(200) < 100, 1, 11) * x + rng.normal(0, 0.3, 200)
    result = rk.smooth(rk.structural(0, regressors=x, coefficients=1e-4, noise=0.09), y)
    assert list(np.flatnonzero(result.change)) == [100] and result.outlier[100:110].sum() <= 1
