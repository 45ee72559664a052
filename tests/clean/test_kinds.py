"""`clean` works out what kind of series it has."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import robustkf as rk

pytestmark = pytest.mark.filterwarnings("ignore::robustkf.DataWarning")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def flags(y, *period, **options):
    return np.flatnonzero(rk.clean(y, *period, **options).outlier).tolist()


def says(result, words):
    return words in " ".join(result.notes)


@pytest.mark.parametrize(
    ("periods", "steps"),
    [
        *(((4,), 40), ((5,), 200), ((12,), 72), ((17,), 300), ((100,), 600), ((52.18,), 1040)),
        *(((30.44,), 900), ((24, 168), 2000), ((7, 365.25), 1830), ((10, 37), 1500)),
    ],
)
def test_seasons_are_found(periods, steps):
    t, bad = np.arange(steps), np.random.default_rng(2).random(steps) < 0.01
    y = noise(steps) + 0.1 * noise(steps, seed=1).cumsum() + 30 * bad
    result = rk.clean(y + sum(8 * np.sin(2 * np.pi * t / period + 1) for period in periods))
    np.testing.assert_allclose(result.periods, periods, 1e-3)
    assert result.outlier[bad].all() and result.outlier[~bad].sum() <= 1


@pytest.mark.parametrize("steps", [50, 400])
def test_none_is_found_where_there_is_none(steps):
    z = noise(40, steps)
    y = np.r_[z, z.cumsum(1), lfilter([1], [1, -0.8], z), z**3, (z > 1) * z, z.cumsum(1).cumsum(1)]
    assert np.mean([len(periods) for periods in rk.clean(y[..., None]).periods]) < 0.03


def test_a_period_of_one_means_none():
    assert rk.clean(9 * np.sin(np.arange(200) / 2) + noise(200), 1).periods == ()


@pytest.mark.parametrize("period", [7, 24, 96, 365])
@pytest.mark.parametrize("cycles", [2, 3, 12])
def test_a_season_is_not_taken_for_outliers(period, cycles):
    rng, t = np.random.default_rng(period), np.arange(period * cycles + 5)
    y = 10 * np.sin(2 * np.pi * t / period) + 15 * (t % period == 3) + rng.standard_normal(len(t))
    y[period + 5] += 25 if period * cycles > 20 else 90
    outlier = rk.clean(y, period).outlier
    assert outlier[period + 5] and outlier.sum() <= 1 + 0.005 * len(t)
    assert not outlier[3::period].any()


def test_two_decembers_are_enough():
    y = 100 + 2 * noise(24) + 80 * (np.arange(24) % 12 == 11)
    dated = pd.Series(y, pd.date_range("2020", periods=24, freq="MS"))
    assert flags(y, 12) == flags(dated) == [] and rk.clean(dated).periods == (12,)
    assert flags(y + 40 * (np.arange(24) == 23), 12) == []
    assert flags(y + 60 * (np.arange(24) == 4), 12) == [4]


def test_a_season_may_drift_and_its_peak_vary():
    t = np.arange(1200)
    y = (10 + t / 30) * np.sin(2 * np.pi * t / 24 + t / 600) + noise(1200) + 12 * (t == 700)
    assert flags(y, 24) == [700]
    assert len(flags(noise(1200) + (t % 24 == 7) * (30 + 7 * noise(1200, seed=1)))) <= 2


def test_a_phase_that_the_other_cycles_lack():
    t = np.arange(300)
    y = 40.0 * (t % 100 < 50) + noise(300)
    result = rk.clean(np.where((t % 100 // 5 == 4) & (t > 100), np.nan, y), 100)
    assert not result.outlier.any() and abs(result.cleaned - y).max() < 6


@pytest.mark.parametrize("period", [48, None])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC"])
@pytest.mark.parametrize("dates", [("2024-03-01", "2024-04-20"), ("2024-10-15", "2024-10-29")])
def test_habits_follow_local_time_and_the_sun_does_not(dates, zone, period):
    index = pd.date_range(*dates, freq="30min", tz="Europe/Berlin")
    peaks = index.tz_convert(zone).hour == 7
    result = rk.clean(pd.Series(10 + 20 * peaks + noise(len(index)), index), period)
    assert not result.outlier[peaks].any() and result.outlier.sum() <= 1
    assert says(result, "local time") == (zone != "UTC")


def test_swings_that_grow_with_the_level():
    y = np.exp(np.arange(400) / 60 + 0.05 * noise(400))
    y[[20, 200, 390]] *= 1.6
    assert flags(y) == [20, 200, 390] and says(rk.clean(y), "log-like")
    assert not says(rk.clean(100 + noise(400).cumsum()), "log-like")


def test_long_gaps_revert_or_wander():
    reverting, wandering = lfilter([1], [1, -0.8], noise(2000)), noise(2000).cumsum()
    start = 500 + reverting[500:1500].argmax() + 1
    reverting[start : start + 200] = wandering[500:700] = np.nan
    result = rk.clean(reverting)
    assert abs(result.cleaned[start + 50]) < 1 < result.cleaned[start] and says(result, "revert")
    result = rk.clean(wandering)
    assert abs(result.cleaned[600] - wandering[[499, 700]].mean()) < 2 and says(result, "wanders")


@pytest.mark.parametrize("period", [100, 1e4])
def test_padding_stays_within_the_datas_range(period):
    y = 50 + 20 * np.sin(2 * np.pi * np.arange(1200) / period) + 0.5 * noise(1200)
    y[:300] = y[900:] = np.nan
    cleaned = rk.clean(y).cleaned
    assert np.nanmin(y) <= cleaned.min() and cleaned.max() <= np.nanmax(y)


@pytest.mark.parametrize("decay", [0.55, 0.7, 0.9])
@pytest.mark.parametrize("sign", [1, -1])
def test_floods_are_real_and_a_spike_among_them_is_not(decay, sign):
    rng = np.random.default_rng(0)
    flow = lfilter([1], [1, -decay], (rng.random(730) < 0.04) * rng.exponential(30, 730))
    y, calm = (5 + flow) * rng.lognormal(0, 0.02, 730), 100 + flow[100:700].argmin() - 3
    result = rk.clean(sign * (y + 100 * (np.arange(730) == calm)))
    assert result.outlier[calm] and 0.97 < (sign * result.cleaned - 5).sum() / (y - 5).sum() < 1.03


def solar(days, rng):
    hour, length = np.arange(24 * days) % 24 - 11.5, 12 - 5 * np.cos(np.arange(24 * days) / 1394)
    sun = np.cos(np.pi * hour / length) * (abs(hour) < length / 2) * length**3
    return (sun * rng.beta(1.2, 1, days).repeat(24) * rng.lognormal(0, 0.2, 24 * days)).round()


def test_solar_power_keeps_its_winter_and_its_nights():
    y = solar(365, np.random.default_rng(0))
    given = y.copy()
    given[4000:4060], given[5000] = np.nan, 20_000
    result = rk.clean(given)
    assert result.outlier[5000] and result.outlier.mean() < 0.005 and result.cleaned.min() == 0
    assert result.cleaned[-744:].sum() > 0.98 * y[-744:].sum()
    assert ((result.cleaned > 0) != (y > 0))[4000:4060].sum() <= 4


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("idle", [0, 0.8])
def test_counters(way, idle):
    rng = np.random.default_rng(0)
    y = 1000 + way * ((rng.random(400) > idle) * rng.lognormal(0, 1, 400)).cumsum()
    assert flags(y) == [] and says(rk.clean(y), "counter")
    assert flags(np.r_[y, y]) == []  # a reset
    y[[0, 50, 51, 200, 300]] += [-way * 500, 90, 90, -1000, -40]
    y[100:130] = y[-10:] = np.nan
    result = rk.clean(y)
    assert np.flatnonzero(result.outlier).tolist() == [0, 50, 51, 200, 300]
    assert (way * np.diff(result.cleaned) >= 0).all()


def test_a_noisy_trend_is_no_counter():
    result = rk.clean(2 * np.arange(300) + noise(300))
    assert not result.outlier.any() and not says(result, "counter")


@pytest.mark.parametrize("share", [0.03, 0.2, 0.6])
@pytest.mark.parametrize("unit", [1, 0.37])
def test_intermittent_sales(share, unit):
    rng = np.random.default_rng(0)
    y = unit * (rng.random(200) < share) * (1.0 + rng.poisson(5, 200))
    assert flags(y) == [] and says(rk.clean(y), "intermittent")
    y[100] = 300 * unit
    assert flags(y) == [100]


def test_coarse_rounding_and_few_levels():
    rounded = np.round(20 + 0.25 * noise(500)) * 0.1
    levels = np.random.default_rng(0).choice(
        [0.066, 0.068, 0.134, 0.9], 500, p=[0.3, 0.4, 0.27, 0.03]
    )
    for y in (rounded, levels):
        y[100] = 9
        assert flags(y) == [100]


def test_values_that_repeat_by_chance_are_no_rounding():
    y = 1000 * np.sin(np.arange(600) / 50) + noise(600)
    y[y.argsort()[:3]], y[y.argsort()[-3:]], y[300] = y.min(), y.max(), y[300] + 300
    assert flags(y) == [300]


@pytest.mark.parametrize("code", [-999, -200, -1, 9999, 99.9, 32767, 1e20])
def test_codes_for_missing(code):
    y = 15 + 0.3 * noise(200)
    y[80:90] = y[92:102] = y[150] = code
    result = rk.clean(y)
    assert (result.filled == (y == code)).all() and not result.outlier.any()
    assert (result.cleaned[90:92] == y[90:92]).all() and abs(result.cleaned - 15).max() < 1.5
    assert says(result, f"21 values of {code:.10g}") and not rk.clean(y, missing=()).filled.any()


def test_codes_near_wide_data_and_behind_each_other():
    y = np.exp(4 + 0.1 * noise(600).cumsum())
    y[100:110] = -200
    assert rk.clean(y).filled.sum() == 10
    y[200:550], y[20:30] = -9999, 99999
    assert rk.clean(y).filled.sum() == 370
    assert rk.clean(np.where(np.arange(200) // 8 == 9, 0, 1013 + noise(200))).filled.sum() == 8


@pytest.mark.parametrize(
    "y",
    [
        np.r_[noise(100), np.full(50, 40.0)],
        np.r_[np.zeros(50), 100 + noise(100)],
        np.minimum(70 + 30 * np.sin(np.arange(400) / 20) + 5 * noise(400), 100),
        (np.arange(400) % 24 > 8) * (230 + noise(400)),
        np.repeat([5.0, 500, 5, 500], 30),
        np.repeat([999.0, 499, 999, 999, 499], 14),
        np.where(np.arange(400) // 30 == 5, 99, 10 + 3 * noise(400)),
        (np.arange(504) % 168 < 144) * (100 + 2 * noise(504)),
    ],
    ids=[
        "new setting",
        "launch",
        "saturation",
        "off at night",
        "switch",
        "price",
        "busy",
        "Sundays",
    ],
)
def test_plateaus_are_no_codes(y):
    assert (rk.clean(y).cleaned == y).all()


def test_lone_codes_are_outliers():
    y = np.round(20 + 0.5 * noise(500))
    bad = [30, 71, 160, 201, 202, 333, 470]
    y[bad] = -999
    assert flags(y) == bad


def test_rare_glitches_do_not_vouch_for_each_other():
    rng, bad = np.random.default_rng(0), [30, 65, 100, 222, 371]
    for y, glitch in (
        (np.full(500, 5.0), 1e6),
        (rng.normal(21, 0.7, 500).round(), -127),
        (1.0 * rng.poisson(0.08, 500), rng.uniform(500, 1000, 5)),
    ):
        y[bad] = glitch
        assert flags(y) == bad


@pytest.mark.parametrize("stuck", [0, 1e6])
def test_a_counters_outage_is_no_reset(stuck):
    y = 1e4 + np.random.default_rng(0).gamma(2, 3, 500).cumsum()
    y[200:212] = stuck
    result = rk.clean(y, missing=())
    assert np.flatnonzero(result.outlier).tolist() == list(range(200, 212))
    assert (np.diff(result.cleaned) >= 0).all()


@pytest.mark.parametrize(("frequency", "period"), [("MS", 12), ("W", 52), ("D", 365)])
@pytest.mark.parametrize("cycles", [2, 3])
def test_a_date_index_keeps_a_yearly_peak(frequency, period, cycles):
    y = (
        100
        + 2 * noise(cycles * period, 12)
        + 80 * (np.arange(cycles * period) % period == 9)[:, None]
    )
    result = rk.clean(pd.DataFrame(y, pd.date_range("2021", periods=len(y), freq=frequency)))
    assert not result.outlier[9::period].any(axis=None)


def test_a_week_is_found_across_a_clock_change():
    index = pd.date_range("2024-10-15", "2024-11-24", freq="15min", tz="America/New_York")
    y = 10 + (20 * (index.hour == 7) * (index.day_of_week < 5))[:, None] + noise(len(index), 4)
    result = rk.clean(pd.DataFrame(y, index))
    assert result.periods.tolist() == [(96, 672)] * 4 and result.outlier.sum().max() <= 2


def test_codes_at_an_end_or_scattered_thickly():
    assert rk.clean(np.r_[np.full(20, 32767), 3000 + 500 * noise(300)]).filled.sum() == 20
    for code in (-1, 65535):
        y = np.where(noise(400, seed=1) > 0.8, code, 50 + 5 * noise(400))
        assert (rk.clean(y).filled == (y == code)).all()


def test_beside_a_gap_only_an_unheard_of_leap_is_an_outlier():
    rng = np.random.default_rng(0)
    y = np.concatenate([5.0 * np.arange(length) for length in rng.integers(20, 40, 12)])
    top = np.flatnonzero(np.diff(y) < 0)[5]
    y += noise(len(y))
    y[top - 15 : top] = np.nan
    assert flags(y) == []
    y[top] = 2000
    assert flags(y) == [top]
