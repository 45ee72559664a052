"""pandas, xarray and Dask in; the same out."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from models import MODELS, close, dirty
from workers import watch_worker

import robustkf as rk

MODEL, TRACK = rk.structural(0.1, 0.01), MODELS["track"]
DATES = pd.date_range("2020-01-01", periods=40, freq="MS", name="month")
Y = dirty(MODEL, 40, 3, gaps=0.05)
FRAME = pd.DataFrame(Y[..., 0].T, DATES, ["a", "b", "c"])


@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_a_series_and_a_frame_of_series(call):
    expected, one = call(MODEL, Y), call(MODEL, FRAME["b"])
    many = pickle.loads(pickle.dumps(call(MODEL, FRAME)))
    assert one.mean.index.equals(DATES) and one.signal.name == "b" and one.outlier.dtype == bool
    for slope in (one.mean["slope"], many.mean["b", "slope"], many.component("slope")["b"]):
        close(slope, expected.mean[1, :, 1])
    close(many.cov["c", "level", "slope"], expected.cov[2, :, 0, 1])
    close(many.interval()[0], expected.interval()[0][..., 0].T)
    close(one.component_interval("level")[1], expected.component_interval("level")[1][1])
    close([many.loglik["b"], one.loglik], expected.loglik[[1, 1]])


def test_columns_are_sensors_when_the_model_has_several():
    y = dirty(TRACK, 40)
    result = rk.filter(TRACK, pd.DataFrame(y, DATES, ["east", "north"]), keep=("signal", "gain"))
    expected = rk.filter(TRACK, y, keep=("signal", "gain"))
    close(result.signal["north"], expected.signal[:, 1])
    close(result.gain[3, "north"], expected.gain[:, 3, 1])


def test_nullable_dtypes_count_as_missing():
    for dtype in ("Int64", "Float32", "float64[pyarrow]", object):
        close(
            rk.filter(MODEL, pd.Series([1, pd.NA, 3], dtype=dtype)).mean,
            rk.filter(MODEL, [1, np.nan, 3]).mean,
        )


def test_text_and_unordered_times_are_refused():
    with pytest.raises(TypeError, match="column 'name'"):
        rk.filter(MODEL, FRAME.assign(name="x"))
    with pytest.raises(ValueError, match="out of order.*position 1"):
        rk.filter(MODEL, FRAME[::-1])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=43, freq="ME"),
        pd.DatetimeIndex(pd.date_range("2020-01-01", periods=43, freq="B").to_numpy()),
        pd.date_range("2020-03-28", periods=43, freq="h", tz="Europe/Prague"),
        pd.period_range("2020Q1", periods=43, freq="Q"),
        pd.Index(1900 + 5 * np.arange(43), name="year"),
        pd.timedelta_range(0, periods=43, freq="10s"),
    ],
)
def test_forecasts_continue_a_regular_index(index):
    y = pd.Series(Y[0, :, 0], index[:40])
    assert rk.forecast(MODEL, y, 3).interval()[1].index.equals(index[40:])
    assert rk.exponential.holt(y).forecast(3).index.equals(index[40:])
    assert list(rk.forecast(MODEL, y.drop(index[7]), 3).mean.index) == list(index[40:])
    assert list(rk.forecast(MODEL, y.drop(index[7]), 3, even_steps=True).mean.index) == [1, 2, 3]


def test_every_other_call_keeps_the_labels():
    cleaned = rk.clean(FRAME)
    assert cleaned.cleaned.columns.equals(FRAME.columns) and cleaned.outlier.index.equals(DATES)
    close(cleaned.cleaned, rk.clean(Y).cleaned[..., 0].T)
    assert rk.fit(MODEL, FRAME).status.index.equals(FRAME.columns)
    assert rk.Stream(MODEL).extend(FRAME).signal.columns.equals(FRAME.columns)
    smoothed = rk.exponential.simple(FRAME)
    close(smoothed.level["c"], rk.exponential.simple(Y).level[2])
    assert smoothed.forgetting.index.equals(FRAME.columns) and "3 series" in repr(smoothed)


def test_xarray_with_any_dimensions():
    y = dirty(MODEL, 40, 6)
    cube = xr.DataArray(
        y.reshape(2, 3, 40), {"x": [10, 20], "time": DATES.rename("time")}, ("x", "z", "time")
    )
    cube = cube.transpose("z", "time", "x")
    result, expected = rk.smooth(MODEL, cube), rk.smooth(MODEL, y)
    assert result.signal.dims == cube.dims and result.cov.dims == (*cube.dims, "state", "state_2")
    close(result.mean.sel(x=20, z=1, state="slope"), expected.mean[4, :, 1])
    close(result.component("level").sel(x=20, z=1), expected.mean[4, :, 0])
    close(result.loglik.transpose("x", "z"), expected.loglik.reshape(2, 3))
    assert rk.clean(cube).cleaned.dims == cube.dims
    assert str(rk.forecast(MODEL, cube, 2).mean.time.values[0]).startswith("2023-05")
    assert rk.exponential.simple(cube).forecast(2).dims == cube.dims


def test_xarray_sensors_and_an_unknown_time():
    y = dirty(TRACK, 40)
    data = xr.DataArray(y.T, {"axis": ["e", "n"]}, ("axis", "time"))
    close(rk.filter(TRACK, data).signal.sel(axis="n"), rk.filter(TRACK, y).signal[:, 1])
    assert rk.forecast(TRACK, data, 2).cov.dims == ("axis", "time", "axis_2")
    with pytest.raises(ValueError, match="none is known to be time"):
        rk.filter(MODEL, xr.DataArray(y))


@pytest.mark.parametrize("method", [rk.RLS(), rk.RIC(), None])
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
@pytest.mark.parametrize("kind", ["constant", "per step", "per series"])
def test_dask_is_lazy_and_equals_numpy(call, method, kind):
    variances = {
        "constant": 1,
        "per step": np.linspace(1, 2, 40)[:, None, None],
        "per series": np.arange(1, 4.0)[:, None, None, None],
    }
    model = MODEL.replace(observation_cov=variances[kind])
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = call(model, da.from_array(Y, (2, 13, 1)), method)
    expected = call(model, Y, method)
    for name in ("mean", "cov", "outlier", "loglik"):
        close(getattr(lazy, name).compute(), getattr(expected, name))


def test_a_dask_block_of_one_step_keeps_the_season():
    model = rk.structural(0.1, None, 0.1, 4, np.random.default_rng(0).standard_normal(40))
    close(rk.filter(model, da.from_array(Y, (3, 13, 1))).mean.compute(), rk.filter(model, Y).mean)


def test_dask_inside_xarray_and_for_one_series():
    data = xr.DataArray(Y[..., 0].T, dims=("time", "site")).chunk(time=15, site=2)
    for lazy, expected in (
        (rk.filter(MODEL, data).signal, rk.filter(MODEL, Y).signal),
        (rk.clean(data).cleaned, rk.clean(Y).cleaned),
    ):
        assert lazy.chunks is not None
        close(lazy.values, expected[..., 0].T, 1e-4)
    close(
        rk.filter(MODEL, da.from_array(Y[0, :, 0], 7)).mean.compute(), rk.filter(MODEL, Y[0]).mean
    )


@pytest.mark.processes
def test_on_a_cluster_of_processes():
    from distributed import Client, LocalCluster

    y = dirty(MODEL, 600, 400)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        client.run(watch_worker)
        lazy = da.from_array(y, (200, 300, 1))
        for call in (rk.filter, rk.smooth):
            close(call(MODEL, lazy, rk.RLS()).mean.compute(), call(MODEL, y, rk.RLS()).mean)
        assert (rk.clean(lazy[:4]).outlier.compute() == rk.clean(y[:4]).outlier).all()
        assert all(client.run(watch_worker).values()), "a worker started threads of its own"
