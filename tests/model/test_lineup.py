"""Regressors, per-series models and a stream's chunks go by their labels, never by position."""

import decimal
import pickle

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from models import MODELS, close, dirty

import robustkf as rk

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=70, name="day")
X = pd.DataFrame(RNG.standard_normal((70, 2)), DAYS, ["price", "rain"])
Y = (X @ [5, -2] + 0.1 * RNG.standard_normal(70))[:60]
FRAME = pd.DataFrame(RNG.standard_normal((60, 3)).cumsum(0) * [1, 30, 900], DAYS[:60], [*"abc"])
LEVEL = rk.structural(0.3, 0.01)


def regression(regressors):
    return rk.structural(0.01, regressors=regressors, noise=0.01)


def stored(model, tmp_path):
    model.save(tmp_path / "m.json")
    return [model, rk.Model.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))]


@pytest.mark.parametrize(
    "regressors",
    [
        X[::-1],
        X.sample(frac=1, random_state=0),
        X,
        xr.DataArray(X[::-1]),
        pl.from_pandas(X[::-1].reset_index()),
    ],
)
def test_regressors_are_matched_by_index(regressors, tmp_path):
    plain = regression(X.to_numpy())
    expected = rk.smooth(regression(X[:60].to_numpy()), Y.to_numpy())
    for model in stored(regression(regressors), tmp_path):
        close(rk.smooth(model, Y).mean, expected.mean, 1e-6)
        close(rk.forecast(model, Y, 4).mean, rk.forecast(plain, Y.to_numpy(), 4).mean[:, 0], 1e-6)
    fitted = rk.fit(regression(regressors), Y[10:]).model
    close(rk.forecast(fitted, Y, 10).mean, (X @ [5, -2])[60:], 0.1)


def test_regressors_that_cannot_be_matched_are_refused():
    with pytest.raises(
        ValueError, match="no single row for 1 of y's, first for 2024-01-01.*to_numpy"
    ):
        rk.filter(regression(X[1:61]), Y)
    with pytest.raises(ValueError, match="regressors' times are out of order"):
        rk.filter(regression(X[:60][::-1]), Y.to_numpy())


def test_row_numbers_are_no_labels_unless_they_are_shuffled():
    x, y = X[:60].reset_index(drop=True), Y.reset_index(drop=True)
    expected = rk.filter(regression(x.to_numpy()), y.to_numpy()).signal[:, 0]
    for own, data in [
        (x, Y),
        (X[:60], y),
        (x, y.set_axis(y.index + 5)),
        (x.set_axis(x.index + 5), y),
    ]:
        close(rk.filter(regression(own), data).signal, expected, 1e-6)
    with pytest.raises(ValueError, match="row numbers in another order"):
        rk.filter(regression(x[::-1]), y)
    plain = rk.forecast(regression(x[10:52].to_numpy()), y[10:50].to_numpy(), 2).mean[:, 0]
    close(rk.forecast(regression(x), y[10:50], 2).mean, plain, 1e-6)


def test_future_regressors_are_matched_by_date_and_by_name():
    model = regression(X[:60])
    expected = rk.forecast(model, Y, 3, regressors=X[60:63].to_numpy()).mean
    for future in (
        X[60:63][::-1],
        X[["rain", "price"]],
        X.assign(more=1),
        pl.from_pandas(X[60:63][["rain", "price"]]),
    ):
        close(rk.forecast(model, Y, 3, regressors=future).mean, expected)
    with pytest.raises(ValueError, match="lacks the column.*'rain'"):
        rk.forecast(model, Y, 3, regressors=X.rename(columns={"rain": "snow"}))
    for wrong in (X[:3], X[62:65]):
        with pytest.raises(ValueError, match="a row for 2024-03-01"):
            rk.forecast(model, Y, 3, regressors=wrong)


@pytest.mark.parametrize("season", [{}, {"seasonal": 0.1, "period": 5}])
def test_future_regressors_may_skip_a_holiday(season):
    days = pd.bdate_range("2024-01-01", periods=70)
    x, y = X.set_axis(days), Y.set_axis(days[:60])
    future = x.iloc[[60, 62, 63]]
    model = rk.structural(0.1, regressors=x[:60], **season)
    ahead = rk.forecast(model, y, 3, regressors=future).variance
    steps = x[60:64] if season else future
    expected = rk.forecast(model, y.to_numpy(), len(steps), regressors=steps.to_numpy()).variance[
        :, 0
    ]
    assert ahead.index.equals(future.index)
    close(ahead, expected[[0, 2, 3]] if season else expected)


def test_a_stream_matches_regressors_by_index():
    y, model = Y.drop(DAYS[[20, 33]]), regression(X)
    stream = rk.Stream(model)
    means = pd.concat([stream.extend(y[:20]).mean, stream.extend(y[20:]).mean])
    close(means, rk.filter(model, y).mean, 1e-6)


def test_a_fitted_model_knows_its_series(tmp_path):
    fitted = rk.fit(LEVEL, FRAME).model
    expected = rk.smooth(fitted, FRAME).signal
    for model in stored(fitted, tmp_path):
        assert model.series_names == ("a", "b", "c")
        for names in (["c", "a", "b"], ["c", "a"], ["b"], "b"):
            close(rk.smooth(model, FRAME[names]).signal, expected[names])
        close(
            rk.forecast(model, FRAME[["c", "a"]], 2).mean,
            rk.forecast(fitted, FRAME, 2).mean[["c", "a"]],
        )
        with pytest.raises(ValueError, match="the series 'd'.*'a', 'b', 'c'"):
            rk.filter(model, FRAME.rename(columns={"c": "d"}))
    close(rk.smooth(fitted.replace(series_names=None), FRAME.add_prefix("x")).signal, expected)
    close(rk.smooth(fitted, pd.DataFrame(FRAME.to_numpy())).signal, expected)
    assert rk.fit(LEVEL, FRAME, pooled=True).model.series_names is None
    assert rk.clean(FRAME).model.series_names == ("a", "b", "c")
    with pytest.raises(ValueError, match="series_names must be a list of 3"):
        fitted.replace(series_names=["a"])


def test_series_of_xarray_in_any_order():
    values = RNG.standard_normal((2, 3, 30)) * [[1], [9], [99]]
    cube = xr.DataArray(values, {"x": [10, 20], "z": [*"uvw"]}, ("x", "z", "time"))
    model, turned = rk.fit(LEVEL, cube).model, cube.transpose("z", "time", "x")[::-1]
    found = rk.filter(model, turned).signal_var.transpose(*cube.dims)[:, ::-1]
    close(found, rk.filter(model, cube).signal_var)


def test_parameters_of_exponential_smoothing_go_by_name():
    first = rk.exponential.simple(FRAME, pd.Series([0.2, 0.5, 0.9], [*"abc"]))
    again = rk.exponential.simple(FRAME[["c", "a"]], first.forgetting)
    close(again.level, first.level[["c", "a"]])


def test_sensors_go_by_name():
    y = pd.DataFrame(dirty(MODELS["track"], 60) * [1, 20], columns=["east", "north"])
    model = rk.fit(MODELS["track"], y).model
    expected = rk.filter(model, y).signal
    close(rk.filter(model, y[["north", "east"]]).signal[["east", "north"]], expected)
    close(rk.filter(model, y.add_prefix("other ")).signal, expected)
    with pytest.raises(ValueError, match="sensor_names"):
        rk.filter(model, y.set_axis(["north", "up"], axis=1))
    stream = rk.Stream(MODELS["track"])
    stream.extend(y[:58])
    stream.extend(y[58:59][["north", "east"]])
    close(stream.update(y.iloc[59][::-1]), rk.filter(MODELS["track"], y).mean.iloc[-1])


def test_a_streams_later_chunks_go_by_name(tmp_path):
    stream, expected = rk.Stream(LEVEL), rk.filter(LEVEL, FRAME)
    stream.extend(FRAME[:30])
    stream.save(tmp_path / "s")
    stream = rk.Stream.load(tmp_path / "s")
    for wrong in (FRAME.add_prefix("x"), FRAME.set_axis([*"aab"], axis=1)):
        with pytest.raises(ValueError, match="the stream is for 'a', 'b', 'c'"):
            stream.extend(wrong[30:])
    later = stream.extend(FRAME[30:59][["b", "c", "a"]])
    assert list(later.signal) == ["b", "c", "a"]
    close(later.signal, expected.signal[30:59][["b", "c", "a"]])
    close(stream.update(FRAME.iloc[59][::-1])[:, 0], expected.signal.iloc[-1])


PANEL = FRAME.rename_axis(columns="shop").unstack()
RAGGED = PANEL.drop(
    [("a", day) for day in DAYS[:9]] + [("c", day) for day in DAYS[[30, 57, 58, 59]]]
)
LONG_CALLS = {
    "smooth": lambda y: rk.smooth(LEVEL, y).interval()[1],
    "component": lambda y: rk.filter(LEVEL, y).component("slope"),
    "forecast": lambda y: rk.forecast(LEVEL, y, 3).interval()[0],
    "holt": lambda y: rk.exponential.holt(y).forecast(3),
    "simple": lambda y: rk.exponential.simple(y).level,
}


@pytest.mark.parametrize("name", LONG_CALLS)
@pytest.mark.parametrize("form", ["by series", "by time", "time first", "own times"])
def test_each_series_of_a_multiindex_gets_what_it_would_alone(name, form):
    y, call = RAGGED if form != "by time" else RAGGED.sort_index(level=1), LONG_CALLS[name]
    if form == "own times":
        shops, days = (y.index.get_level_values(k) for k in (0, 1))
        y = y.set_axis([shops, days + pd.to_timedelta(12 * (shops == "b"), "h")])
    y = y.swaplevel() if form == "time first" else y
    found = call(y)
    assert name in ("forecast", "holt") or found.index.equals(y.index)
    for shop in "abc":
        own, alone = found.xs(shop, level="shop"), call(y.xs(shop, level="shop"))
        assert list(own.index) == list(alone.index)
        close(own, alone, 1e-6)


def test_a_multiindex_in_the_other_calls():
    matplotlib.use("Agg")
    fit = rk.fit(LEVEL, RAGGED)
    assert list(fit.status.index) == [*"abc"] and fit.model.series_names == ("a", "b", "c")
    close(rk.filter(fit.model, FRAME[["b"]]).signal["b"], rk.filter(fit.model, RAGGED).signal["b"])
    cleaned = pickle.loads(pickle.dumps(rk.clean(PANEL)))
    close(cleaned.cleaned, rk.clean(FRAME).cleaned.unstack())
    assert (
        rk.clean(RAGGED).plot(2).get_ylabel() == "c" and rk.forecast(LEVEL, RAGGED, 3).plot(0).lines
    )
    two = rk.smooth(LEVEL, pd.DataFrame({"u": PANEL, "v": -PANEL}))
    close(two.signal["v"], -rk.smooth(LEVEL, PANEL).signal)
    assert two.loglik.shape == (3, 2)
    stream, by_time = rk.Stream(LEVEL), RAGGED.sort_index(level=1)
    early = by_time.index.get_level_values(1) < DAYS[30]
    found = pd.concat([stream.extend(by_time[early]).signal, stream.extend(by_time[~early]).signal])
    close(found, rk.filter(LEVEL, by_time).signal, 1e-6)
    with pytest.raises(ValueError, match="out of order.*in series 'c'"):
        rk.filter(LEVEL, PANEL[::-1])


def test_regressors_of_a_multiindex():
    x = pd.concat({"a": X, "b": -X}, names=["shop"])
    y = pd.concat({"b": Y[5:], "a": Y}, names=["shop"])
    model = regression(x)
    close(rk.smooth(model, y).mean.groupby("shop").last().iloc[:, 1:], [[5, -2], [-5, 2]], 0.05)
    truth = np.tile((X @ [5, -2])[60:63], 2)
    close(rk.forecast(model, y, 3).mean, truth, 0.1)
    close(rk.forecast(model, y, 3, regressors=x[::-1]).mean, truth, 0.1)
    close(rk.forecast(regression(X), y, 3).mean, truth, 0.1)


def test_a_multiindex_of_years_and_months_is_one_series():
    days = pd.date_range("2020", periods=60, freq="MS")
    y = Y.set_axis(days)
    for grouped in (
        y.groupby([days.year, days.month]),
        y.groupby([days.year.rename("year"), days.month.rename("month")]),
    ):
        close(rk.filter(LEVEL, grouped.mean()).mean, rk.filter(LEVEL, y.to_numpy()).mean)


def test_polars_goes_in_and_comes_out():
    matplotlib.use("Agg")
    wide, expected = pl.from_pandas(FRAME.reset_index()), rk.smooth(LEVEL, FRAME)
    result = pickle.loads(pickle.dumps(rk.smooth(LEVEL, wide)))
    assert result.signal.columns == wide.columns and result.signal["day"].equals(wide["day"])
    close(result.mean["b.slope"], expected.mean["b", "slope"])
    close(result.interval()[0]["c"], expected.interval()[0]["c"])
    close(result.component_interval("level")[1]["a"], expected.component_interval("level")[1]["a"])
    assert result.plot(1).get_ylabel() == "b" and "3 series" in repr(rk.exponential.holt(wide))
    one = rk.clean(wide["b"].scatter(3, None))
    assert isinstance(one.cleaned, pl.Series) and one.cleaned.name == "b" and one.filled[3]
    assert rk.exponential.holt(wide.drop("day")).forecast(2).shape == (2, 3)
    zoned = wide.with_columns(
        (pl.col("day") + pl.duration(days=30)).dt.replace_time_zone("Europe/Berlin")
    )
    assert str(rk.forecast(LEVEL, zoned, 2).mean["day"][1]) == "2024-04-01 00:00:00+02:00"
    long = pl.from_pandas(RAGGED.rename("y").reset_index()).with_columns(pl.col("day").dt.date())
    ahead = rk.forecast(LEVEL, long, 2).mean
    assert ahead.schema == long.schema and ahead["shop"].to_list() == [*"aabbcc"]
    close(ahead["y"], rk.forecast(LEVEL, RAGGED, 2).mean)
    for wrong, message in (
        (wide.lazy(), "collect"),
        (wide.drop("day").with_columns(k=pl.lit("x")), "column 'k'"),
    ):
        with pytest.raises(TypeError, match=message):
            rk.filter(LEVEL, wrong)


def test_decimals_and_na():
    values, expected = (
        [decimal.Decimal("1.5"), None, decimal.Decimal("3")],
        rk.filter(LEVEL, [1.5, np.nan, 3]),
    )
    for y in (
        pd.Series(values),
        pd.Series(values).convert_dtypes(dtype_backend="pyarrow"),
        pl.Series(values),
        values,
        [1.5, pd.NA, 3],
    ):
        close(rk.filter(LEVEL, y).mean, expected.mean)
    stream = rk.Stream(LEVEL)
    close([stream.update(x) for x in (values[0], pd.NA, 3)], expected.mean)


def test_stacked_dimensions():
    cube = xr.DataArray(
        RNG.standard_normal((30, 2, 1)),
        {"time": DAYS[:30].rename("time"), "a": [3, 4]},
        ("time", "a", "b"),
    )
    stacked = cube.stack(p=("a", "b"))
    close(
        rk.smooth(LEVEL, stacked).signal.unstack("p"),
        rk.smooth(LEVEL, cube).signal.values.reshape(30, 2, 1),
    )
    result = rk.forecast(rk.kinematic(2), stacked, 2)
    close(
        result.mean.sel(a=4).values[:, 0],
        rk.forecast(rk.kinematic(2), stacked.values, 2).mean[:, 1],
    )
    assert result.cov.shape == (2, 2, 2)


def test_months_and_years_match_whichever_day_stands_for_them():
    expected = rk.forecast(regression(X[5:].to_numpy()), Y[5:].to_numpy(), 2).mean[:, 0]
    for own, other in [
        (
            pd.period_range("2000-01", periods=70, freq="M"),
            pd.date_range("2000", periods=60, freq="ME"),
        ),
        (1950 + np.arange(70), pd.date_range("1950", periods=60, freq="YS")),
        (DAYS.repeat(2)[:70], DAYS.repeat(2)[:60]),
    ]:
        first = 5 * (not pd.Index(own).is_unique)
        model = regression(X.set_axis(own).iloc[first:])
        close(rk.forecast(model, Y.set_axis(other).iloc[5:], 2).mean, expected, 1e-6)


def test_a_long_tables_regressors_may_have_one_row_for_each_of_its_own():
    y = pd.concat({"b": Y[5:], "a": Y}, names=["shop"]).sort_index(level=1)
    x = X.loc[y.index.get_level_values(1)].to_numpy()
    close(rk.smooth(regression(x), y).mean, rk.smooth(regression(X), y).mean, 1e-6)


@pytest.mark.parametrize(
    ("names", "levels", "count"),
    [
        (["fiscal_year", "qtr"], [[2001, 2002, 2003], [1, 2, 3, 4]], 1),
        (["store", "t"], [[2001, 2002], range(9)], 2),
        (["step", "id"], [range(9), [1, 2, 3]], 3),
        (["date", "store"], [DAYS[:9], [1701, 1702]], 2),
        ([None, None], [["a", "b"], ["Jan 2020", "Feb 2020", "Mar 2020"]], 2),
    ],
)
def test_which_level_is_time(names, levels, count):
    index = pd.MultiIndex.from_product(levels, names=names)
    assert np.size(rk.loglik(LEVEL, pd.Series(Y.to_numpy()[: len(index)], index))) == count


def test_a_dated_row_is_placed_by_its_date():
    stream = rk.Stream(LEVEL)
    stream.extend(FRAME[:20])
    expected = rk.filter(LEVEL, FRAME.iloc[np.r_[:20, 23]]).signal.iloc[-1]
    close(stream.update(FRAME.iloc[23])[:, 0], expected)
