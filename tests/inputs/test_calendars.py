"""Dates mean time: a skipped one is a gap, which must equal a row of NaN in every call."""

import datetime
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from models import close

import robustkf as rk

LEVEL, WEEKLY = rk.structural(0.3), rk.structural(0.1, None, 0.01, 7)
N, SKIPPED = 90, [20, 41, 42, 77]
KEPT = np.delete(np.arange(N), SKIPPED)
VALUES = 50 + 9 * (np.arange(N) % 7 == 5) + np.random.default_rng(0).standard_normal(N)
VALUES[30] += 30
GAPPED = np.where(np.isin(np.arange(N), SKIPPED), np.nan, VALUES)
DAYS = pd.date_range("2024-01-01", periods=N + 3)
Y = pd.Series(VALUES, DAYS[:N]).iloc[KEPT]


def dates(start, frequency, zone=None):
    return pd.date_range(start, periods=N + 3, freq=frequency, tz=zone)


INDEXES = {
    "days": DAYS,
    "local days": dates("2024-03-01", "D", "Europe/Berlin"),
    "days in UTC, seen locally": dates("2024-03-01", "D", "UTC").tz_convert("Europe/Berlin"),
    "hours over a clock change": dates("2024-10-25", "h", "Europe/Berlin"),
    "six local hours": dates("2024-03-20", "6h").tz_localize("Europe/Berlin"),
    "working days": dates("2024-01-01", "B"),
    "local working days": dates("2024-02-01", "B", "America/New_York"),
    "office hours": dates("2024-01-01 09:00", "bh"),
    "weeks": dates("2024-01-01", "W"),
    "months": dates("2020-01-01", "MS", "Europe/London"),
    "ends of months": dates("2020-01-01", "ME"),
    "last working days": dates("2020-01-01", "BME"),
    "quarters": pd.period_range("1650Q1", periods=N + 3, freq="Q"),
    "hourly periods": pd.period_range("2024-01-01", periods=N + 3, freq="h"),
    "years": pd.Index(1900 + np.arange(N + 3), name="year"),
    "compact months": pd.Index(dates("2020", "MS").strftime("%Y%m").astype(np.int64), name="date"),
    "month names": dates("2020", "MS").strftime("%b %Y"),
    "short years": DAYS.strftime("%m/%d/%y"),
    "Tuesdays and Fridays": dates("2024", pd.offsets.CustomBusinessDay(weekmask="Tue Fri")),
    "compact": pd.Index(DAYS.strftime("%Y%m%d").astype(np.int64)),
    "durations": pd.timedelta_range(0, periods=N + 3, freq="10ms"),
    "python dates": pd.Index(DAYS.date),
    "python datetimes": pd.Index(DAYS.to_pydatetime(), object),
    "text": DAYS.strftime("%Y-%m-%d"),
    "text, day first": DAYS.strftime("%d/%m/%Y"),
    "categories": pd.CategoricalIndex(DAYS),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "arrow times": dates("2024-10-25", "h", "Europe/Berlin").astype(
        "timestamp[us, tz=Europe/Berlin][pyarrow]"
    ),
}
each_index = pytest.mark.parametrize("kind", INDEXES)


@each_index
def test_skipped_times_are_gaps_and_forecasts_go_on(kind):
    index = INDEXES[kind]
    model = rk.structural(0.1, None, 0.01, 5 if "working" in kind else 4)
    y = pd.Series(VALUES, index[:N]).iloc[KEPT]
    result = rk.smooth(model, y)
    assert result.signal.index.equals(y.index)
    close(result.mean, rk.smooth(model, GAPPED).mean[KEPT])
    ahead = rk.forecast(model, y, 3).mean
    close(ahead, rk.forecast(model, GAPPED, 3).mean[:, 0])
    assert list(ahead.index) == list(index[N:])


@each_index
def test_times_out_of_order_are_refused(kind):
    with pytest.raises(ValueError, match="out of order"):
        rk.filter(LEVEL, pd.Series(VALUES, INDEXES[kind][:N][::-1]))


CALLS = {
    "filter": lambda y, **o: rk.filter(WEEKLY, y, **o).cov,
    "lag": lambda y, **o: rk.smooth(WEEKLY, y, lag=3, **o).signal,
    "p": lambda y, **o: rk.filter(WEEKLY, y, rk.RLS(), keep="p_value", **o).p_value,
    "clean": lambda y, **o: rk.clean(y, 7, **o).signal,
    "holt_winters": lambda y, **o: rk.exponential.holt_winters(y, 7, **o).fitted,
    "stream": lambda y, **o: rk.Stream(WEEKLY, **o).extend(y).signal,
    "loglik": lambda y, **o: [rk.loglik(WEEKLY, y, **o)],
    "fit": lambda y, **o: rk.fit(WEEKLY, y, **o).model.transition_cov,
    "compare": lambda y, **o: [rk.compare(WEEKLY, [rk.Huber()], y=y, **o).rows[0].rmse],
    "predict": lambda y, **o: rk.exponential.holt(y, **o).predict(2).interval()[1],
}


@pytest.mark.parametrize("name", CALLS)
def test_in_every_call_unless_the_rows_are_the_steps(name):
    call = CALLS[name]
    expected = np.asarray(call(GAPPED))
    close(np.ravel(call(Y)), np.ravel(expected[KEPT] if len(expected) == N else expected))
    close(np.ravel(call(Y, even_steps=True)), np.ravel(call(Y.to_numpy())))


def test_with_xarray_dask_polars_and_out():
    expected = rk.smooth(WEEKLY, GAPPED).signal[KEPT, 0]
    cube = xr.DataArray(np.c_[Y, Y], {"time": Y.index}, ("time", "site"))
    close(rk.smooth(WEEKLY, cube).signal[:, 1], expected)
    close(
        rk.smooth(WEEKLY, pl.DataFrame({"t": Y.index.to_numpy(), "y": Y.to_numpy()})).signal["y"],
        expected,
    )
    room = np.zeros((len(Y), 1))
    rk.smooth(WEEKLY, Y, out={"signal": room})
    close(room[:, 0], expected)
    lazy = cube.chunk(time=25, site=1)
    for call in (CALLS["lag"], CALLS["filter"], CALLS["clean"], CALLS["holt_winters"]):
        assert isinstance(call(lazy).data, da.Array)
        close(call(lazy).values, call(cube).values, 1e-4)


def test_an_infinite_value_is_named_by_its_row():
    for call in CALLS.values():
        with pytest.raises(ValueError, match=r"y\[60\]"):
            call(Y.mask(np.arange(len(Y)) == 60, np.inf))


def test_holidays_are_gaps_only_for_a_season_and_a_long_break_for_any_model():
    index = INDEXES["working days"][:N]
    y = pd.Series(VALUES, index).iloc[KEPT]
    close(rk.filter(LEVEL, y).cov, rk.filter(LEVEL, y.to_numpy()).cov[:, 0])
    close(rk.exponential.holt(y).level, rk.exponential.holt(y.to_numpy()).level)
    broken = pd.Series(VALUES, index).drop(index[30:60])
    close(
        rk.filter(LEVEL, broken).mean,
        rk.filter(LEVEL, broken.reindex(index)).mean.loc[broken.index],
    )


@pytest.mark.parametrize(("closed", "period"), [([5, 6], 5), ([6], 6), ([4, 5], 5)])
def test_closed_days_are_steps_only_for_a_season_of_seven(closed, period):
    y = pd.Series(VALUES, DAYS[:N])
    is_open = ~y.index.day_of_week.isin(closed)
    short = rk.structural(0.1, None, 0.01, period)
    close(rk.filter(short, y[is_open]).mean, rk.filter(short, y[is_open].to_numpy()).mean)
    close(rk.filter(WEEKLY, y[is_open]).mean, rk.filter(WEEKLY, y.where(is_open)).mean[is_open])
    assert not rk.forecast(short, y[is_open], 9).mean.index.day_of_week.isin(closed).any()


def test_a_per_step_model_lines_up_with_the_rows():
    moving = rk.kinematic(dt=np.diff(KEPT, prepend=0))
    close(rk.smooth(moving, Y).mean, rk.smooth(moving, Y.to_numpy()).mean)
    clipping = rk.RLS(bound=np.linspace(1, 2, len(Y)))
    close(rk.filter(LEVEL, Y, clipping).mean, rk.filter(LEVEL, Y.to_numpy(), clipping).mean)
    x = np.random.default_rng(1).standard_normal(N)
    by_row, by_step = (rk.structural(0.1, None, 0.01, 7, own) for own in (x[KEPT], x))
    close(rk.smooth(by_row, Y).mean, rk.smooth(by_step, GAPPED).mean[KEPT], 1e-6)
    fitted = rk.fit(by_row, Y).model
    assert np.array_equal(fitted.observation, by_row.observation)


def test_other_indexes_are_no_times():
    uneven = DAYS[0] + pd.to_timedelta(np.random.default_rng(0).integers(1, 900, N).cumsum(), "s")
    for index in (
        np.random.default_rng(0).permutation(N),
        3 * np.arange(N) // 2,
        uneven,
        DAYS.repeat(2)[:N],
    ):
        close(rk.filter(LEVEL, pd.Series(VALUES, index)).mean, rk.filter(LEVEL, VALUES).mean)
    assert list(rk.forecast(LEVEL, pd.Series(VALUES, uneven), 2).mean.index) == [1, 2]
    with pytest.warns(rk.DataWarning, match="uneven.*even_steps=True"):
        rk.filter(WEEKLY, pd.Series(VALUES, uneven))


def test_jitter_and_a_logger_that_starts_again():
    seconds = (
        600 * np.arange(N)
        + np.random.default_rng(0).integers(-20, 20, N)
        + 250 * (np.arange(N) > 42)
    )
    y = pd.Series(VALUES, DAYS[0] + pd.to_timedelta(seconds, "s")).iloc[KEPT]
    close(rk.filter(WEEKLY, y).mean, rk.filter(WEEKLY, GAPPED).mean[KEPT])


def test_local_times_without_a_zone_may_repeat_the_autumn_hour():
    index = pd.date_range("2024-10-26 15:00", periods=N, freq="15min", tz="Europe/Berlin")
    y = pd.Series(VALUES, index.tz_localize(None)).iloc[KEPT]
    assert not y.index.is_monotonic_increasing
    close(rk.filter(WEEKLY, y).mean, rk.filter(WEEKLY, GAPPED).mean[KEPT])
    with pytest.raises(ValueError, match="out of order"):
        rk.filter(WEEKLY, y.shift(freq="3D"))


def test_two_months_go_on_as_months():
    y = pd.Series([1.0, 2.0], [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 2, 1)])
    assert rk.forecast(LEVEL, y, 1).mean.index[0] == pd.Timestamp("2024-03-01")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", [None, rk.RLS()])
def test_a_stream_equals_the_filter_however_the_dates_are_cut(seed, method, tmp_path):
    rng, stream = np.random.default_rng(seed), rk.Stream(WEEKLY, method)
    cuts, means = [0, *sorted({20, *rng.choice(np.arange(3, len(Y)), 8)}), len(Y)], []
    for first, end in zip(cuts, cuts[1:], strict=False):
        means.append(stream.extend(Y.iloc[first:end]).mean)
        stream.save(tmp_path / "s")
        stream = rk.Stream.load(tmp_path / "s") if seed % 2 else pickle.loads(pickle.dumps(stream))
    close(pd.concat(means), rk.filter(WEEKLY, GAPPED, method).mean[KEPT], 1e-6)
    assert stream.steps == N


def test_a_stream_refuses_times_that_it_has_had_and_counts_bare_steps():
    stream = rk.Stream(WEEKLY)
    stream.extend(Y.iloc[:20])
    for first in (19, 5):
        with pytest.raises(ValueError, match="already had 2024-01-20"):
            stream.extend(Y.iloc[first:30])
    stream.update(np.nan)
    close(stream.extend(Y.iloc[20:]).mean, rk.filter(WEEKLY, GAPPED).mean[KEPT[20:]])


@pytest.mark.parametrize(
    ("index", "period"),
    [
        (pd.Index(np.sort(np.random.default_rng(0).permutation(120)[:N]) + 1700), 4),
        (pd.Index(2000 + np.arange(N) // 4 + (np.arange(N) % 4 + 1) / 10), 4),
        (pd.Index(100 * (np.arange(N) // 6) + np.arange(N) % 6 * 10, name="time"), 6),
        (pd.Index(2200 - np.arange(N), name="wavenumber"), 4),
        (pd.bdate_range("2024-01-01", periods=N + 1).drop("2024-01-15"), 252),
        (DAYS.drop("2024-02-29")[:N], 365),
    ],
)
def test_rows_that_a_season_counts_stay_its_steps(index, period):
    model = rk.structural(0.1, None, 0.01, period, harmonics=1).replace(initial_cov=100)
    close(rk.filter(model, pd.Series(VALUES, index)).mean, rk.filter(model, VALUES).mean)
