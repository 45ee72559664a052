"""Batches, buffers, builds, results and refusals of exponential smoothing."""

import _thread
import pickle
import threading

import numpy as np
import pytest
from exponential_twins import GIVEN, METHODS, WAVE, sample
from numpy.testing import assert_allclose, assert_array_equal

import robustkf as rk
from robustkf import exponential as es
from robustkf._engine import builds

each_method = pytest.mark.parametrize("name", METHODS)
FIELDS = ("level", "slope", "season", "coefficients", "fitted", "scale", "weight", "outlier")


def kept(result):
    return {name: getattr(result, name) for name in FIELDS if getattr(result, name) is not None}


def ragged(series, steps):
    y = sample(series, steps)
    for i, row in enumerate(y):
        row[: (i * 37) % (steps - 40)] = np.nan
    return y[..., None]


@each_method
@pytest.mark.parametrize("psi", ["huber", "welsch", None])
def test_every_build_equals_the_baseline(build, monkeypatch, name, psi):
    y = ragged(11, 300)
    found = METHODS[name](y, psi=psi)
    monkeypatch.setattr(builds, "forced", "baseline")
    for field, expected in kept(METHODS[name](y, psi=psi)).items():
        assert_allclose(getattr(found, field), expected, rtol=1e-6, atol=1e-6)


@each_method
def test_neighbours_and_threads_change_nothing(build, name):
    y = ragged(70, 300)
    whole = METHODS[name](y, threads=2, **GIVEN[name])
    for count in (*range(1, 10), 31, 32, 33):
        part = METHODS[name](y[-count:], threads=1, **GIVEN[name])
        for field, values in kept(part).items():
            assert_array_equal(values, getattr(whole, field)[-count:])
        assert_array_equal(part.final_state, whole.final_state[-count:])


def test_reweighting_in_a_ragged_batch(build):
    y = ragged(10, 100)
    whole = es.holt(y, reweight=5)
    for row, level in zip(y, whole.level, strict=True):
        assert_array_equal(es.holt(row, reweight=5).level, level)


@each_method
def test_shapes_and_keep(name):
    y = sample(3, 50)
    full = METHODS[name](y[..., None])
    assert full.level.shape == (3, 50) and full.outlier.dtype == bool
    assert full.forecast(4).shape == (3, 4) and full.forecast(0).shape == (3, 0)
    for single in (y[0], y[0, :, None]):
        result = METHODS[name](single)
        assert result.level.shape == (50,) and result.status == "ok"
        assert result.forecast_interval(4)[0].shape == (4,)
        assert all(type(getattr(result, key)) is float for key in GIVEN[name])
    for field, values in kept(full).items():
        alone = kept(METHODS[name](y[..., None], keep=(field,)))
        assert list(alone) == [field]
        assert_array_equal(alone[field], values)
    assert_array_equal(METHODS[name](y[..., None], keep=()).forecast(4), full.forecast(4))


@each_method
def test_buffers(build, name, tmp_path):
    y = np.round(sample(9, 40, gaps=0))[..., None]
    expected = METHODS[name](y.copy()).level
    np.save(tmp_path / "y.npy", y)
    y.flags.writeable = False
    for form in (
        y,
        y.tolist(),
        y.astype(np.int64),
        y.astype(np.float32),
        y.astype(">f8"),
        np.load(tmp_path / "y.npy", mmap_mode="r"),
        np.repeat(y, 2, axis=1)[:, ::2],
        y[::-1, ::-1].copy()[::-1, ::-1],
        np.asfortranarray(y),
    ):
        assert_array_equal(METHODS[name](form).level, expected)
        assert_array_equal(form, y)


def test_a_mask_is_a_gap():
    masked = np.ma.array([1, 2, 99, 4], mask=[0, 0, 1, 0])
    assert_array_equal(es.double(masked).level, es.double([1, 2, np.nan, 4]).level)


@each_method
@pytest.mark.parametrize("shape", [(0,), (7,), (0, 30, 1), (3, 0, 1), (3, 30, 1)])
def test_nothing_observed(build, name, shape):
    result = METHODS[name](np.full(shape, np.nan))
    assert result.level.shape == shape[:2] and np.isnan(result.level).all()
    assert not result.outlier.any() and np.all(result.status == "no data")
    bounds = np.array([result.forecast(2), *result.forecast_interval(2)])
    assert bounds.shape == (3, *shape[:-2], 2) and np.isnan(bounds).all()
    assert name in repr(result)


@pytest.mark.parametrize("psi", ["huber", None])
@pytest.mark.parametrize("steps", range(1, 13))
def test_very_short_series(steps, psi):
    y = sample(1, steps, outliers=0, gaps=0)[0]
    results = [method(y, psi=psi) for method in (es.simple, es.double, es.holt)]
    results += [es.holt_winters(y, period, psi=psi) for period in (1, max(steps // 2, 1))]
    for result in results:
        assert np.abs(np.r_[result.fitted, result.forecast(1)] - y.mean()).max() < 12


def test_a_bad_series_in_a_batch_gets_a_status(build):
    y = sample(5, 60)
    y[1, 20:], y[2, 30], y[3] = np.nan, 0, np.nan
    result = es.holt_winters(y[..., None], 12, seasonal="multiplicative")
    assert result.status.tolist() == ["ok", "too short", "not positive", "no data", "ok"]
    assert np.isnan(result.level[1:4]).all() and np.isnan(result.forecast(2)[1:4]).all()
    assert_array_equal(result.level[4], es.holt_winters(y[4], 12, seasonal="multiplicative").level)
    assert "2 ok, 1 too short" in repr(result)


def test_overflow_is_reported():
    y = np.tile([1.7e308, -1.7e308], 20)
    with pytest.raises(FloatingPointError, match="overflowed.*Rescale"):
        es.double(y, 0.5, psi=None)
    batch = np.stack([y, np.ones(40)])[..., None]
    result = es.double(batch, 0.5, psi=None)
    assert result.status.tolist() == ["overflow", "ok"]
    assert_array_equal(result.forecast(1), [[np.nan], [1]])


@each_method
@pytest.mark.parametrize("step", [0, 45])
def test_infinite_values_are_refused(build, name, step):
    y = sample(12, 50)[..., None]
    y[9, step], y[11, 3] = -np.inf, np.inf
    for options in ({}, GIVEN[name]):
        with pytest.raises(ValueError, match=rf"y\[9, {step}, 0\] is -inf"):
            METHODS[name](y, **options)


Y = np.arange(30.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: es.simple(Y, 0), r"forgetting must lie in \(0, 1\], but is 0"),
        (lambda: es.double(Y, np.nan), "forgetting must lie in"),
        (lambda: es.holt(Y, 0.5, 1.5), "slope_forgetting must lie in"),
        (lambda: es.simple(Y, "high"), "forgetting must be a number"),
        (lambda: es.simple(Y, [0.5, 0.6]), r"forgetting has shape \(2,\)"),
        (lambda: es.simple(np.ones((2, 5, 1)), [0.5, 2]), r"forgetting\[1\] must lie in"),
        (lambda: es.simple(np.ones((4, 5))), r"y\[\.\.\., None\]"),
        (lambda: es.simple(Y, psi="tukey"), "psi must be one of"),
        (lambda: es.simple(Y, scale="mad"), "scale must be 'bounded'"),
        (lambda: es.simple(Y, scale=0), "scale must lie in"),
        (lambda: es.simple(Y, scale_gain=1), "scale_gain must lie in"),
        (lambda: es.simple(Y, reweight=-1), "reweight must be at least 0"),
        (lambda: es.simple(Y, tuning=-1), "tuning must lie in"),
        (lambda: es.simple(Y, psi=None, tuning=2), "psi=None has no constant"),
        (lambda: es.simple(Y, psi="modified_huber", tuning=2), r"takes \(c, C, epsilon\)"),
        (lambda: es.simple(Y, keep=("slope",)), "each name in keep"),
        (lambda: es.simple(Y, threads=0), "threads must be at least 1"),
        (lambda: es.simple(Y).forecast(-1), "steps must be at least 0"),
        (lambda: es.simple(Y).forecast(10**15), "Ask for fewer"),
        (lambda: es.simple(Y).forecast_interval(1, 95), "level must lie in"),
        (lambda: es.holt_winters(Y, 16), "30 observed values, but period=16 needs"),
        (lambda: es.holt_winters(Y, 0), "period must be at least 1"),
        (lambda: es.holt_winters(Y, 4, seasonal="mul"), "seasonal must be one of"),
        (lambda: es.holt_winters(Y, 4, seasonal="multiplicative"), "y is 0 at step 0"),
        (lambda: es.holt_winters(Y, 4, level_gain=2), r"level_gain must lie in \[0, 1\]"),
        (lambda: es.holt_winters(Y, 1, season_gain=0.1), "period=1 means no season"),
        (lambda: es.general(Y, 2), "basis must be a Basis"),
        (lambda: es.general(Y[:5], WAVE), "5 observed values, but the basis has 6"),
        (lambda: es.Basis([1, 0], [[1]]), r"origin has shape \(2,\)"),
        (lambda: es.Basis([1, 0], np.ones((2, 2))), "shift is singular"),
        (lambda: es.Basis([np.nan], [[1]]), "origin holds NaN"),
        (lambda: es.Basis([0], [[1]]), "origin is all zero"),
        (lambda: es.polynomial(6), "degree must be at most 5"),
        (lambda: es.sinusoids(12, 7), "harmonics must be at most 6"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()


@each_method
def test_results_pickle_and_describe_themselves(name):
    result = METHODS[name](sample(1, 50)[0])
    copy = pickle.loads(pickle.dumps(result))
    assert_array_equal(copy.forecast_interval(5), result.forecast_interval(5))
    assert repr(copy) == repr(result)
    assert all(word in repr(result) for word in (name, "50 steps", *GIVEN[name]))


def test_ctrl_c_stops_a_search(ctrl_c):
    hours_of_work = np.broadcast_to(sample(1, 100_000)[..., None], (1000, 100_000, 1))
    timer = threading.Timer(0.1, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        es.holt(hours_of_work, reweight=100, keep=())


@each_method
def test_signal_innovation_and_out(name):
    y = sample(3, 50)[..., None]
    plain = METHODS[name](y)
    out = {"signal": np.empty((50, 3)).T, "innovation": np.empty((3, 50))}
    for keep in (None, ()):
        found = METHODS[name](y, out=out, keep=keep)
        assert found.signal is out["signal"] and found.innovation is out["innovation"]
        assert_array_equal(found.innovation, y[..., 0] - plain.fitted)
        assert_array_equal(found.signal, plain.signal)
    signal = plain.level
    if plain.season is not None:
        product = (plain.seasonal == "multiplicative")[:, None]
        signal = np.where(product, plain.level * plain.season, plain.level + plain.season)
    assert_allclose(plain.signal, signal)
    with pytest.raises(ValueError, match=r"out\['level'\] must be float64 of shape \(3, 50\)"):
        METHODS[name](y, out=np.empty(3))


@each_method
@pytest.mark.parametrize("batch", [False, True])
def test_predict_is_a_forecast_like_any_other(name, batch):
    result = METHODS[name](sample(3, 50)[..., None] if batch else sample(1, 50)[0])
    ahead = result.predict(4)
    assert isinstance(ahead, rk.Forecast)
    assert_array_equal(ahead.mean[..., 0], result.forecast(4))
    assert_allclose(np.array(ahead.interval(0.8))[..., 0], result.forecast_interval(4, 0.8))


@each_method
@pytest.mark.parametrize("batch", [False, True])
def test_dask_input_is_lazy(name, batch):
    import dask.array as da

    y = sample(5, 50)[..., None] if batch else sample(1, 50)[0]
    options = {"level_gain" if name == "holt_winters" else "forgetting": np.linspace(0.5, 0.9, 5)}
    options = options if batch else {}
    lazy = METHODS[name](da.from_array(y, (2, 20, 1) if batch else 20), **options)
    expected = METHODS[name](y, **options)
    assert "not yet computed" in repr(lazy)
    for field in (*kept(expected), "status", "final_state", *options):
        assert_array_equal(getattr(lazy, field).compute(), getattr(expected, field))
    assert_allclose(lazy.forecast(3).compute(), expected.forecast(3))
    assert_allclose(lazy.predict(3).interval()[0].compute(), expected.predict(3).interval()[0])
    assert_allclose(lazy.forecast_interval(3)[1].compute(), expected.forecast_interval(3)[1])


def test_progress_and_the_shared_error(capsys, monkeypatch):
    monkeypatch.setattr("robustkf._engine.threads._LONG", 0)
    es.holt(sample(50, 500)[..., None], progress=True)
    assert "smoothing [" in capsys.readouterr().err
    with pytest.raises(rk.NumericalError):
        es.holt(np.tile([1.7e308, -1.7e308], 20), 0.5, 0.5)
