"""Cleaning with no model given: accuracy, arguments and the result."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from models import close
from real_series import real_series, with_outliers

import robustkf as rk

REAL = real_series()
quiet = pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
strict = pytest.mark.filterwarnings("error")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def flags(y, *period, **options):
    return np.flatnonzero(rk.clean(y, *period, **options).outlier).tolist()


@quiet
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("name", REAL)
def test_real_series(name, told):
    original, period = REAL[name]
    y, bad = with_outliers(original, 16)
    result = rk.clean(y[..., None], (period or 1) if told else None)
    assert result.outlier[bad].mean() > 0.95 and result.outlier[~bad].mean() < 0.02
    cleaned, kept = result.cleaned[..., 0], ~result.outlier & ~np.isnan(y)
    assert (cleaned[kept] == y[kept]).all() and np.isfinite(cleaned).all()
    assert np.median(abs(cleaned - original)[bad]) < np.nanstd(np.diff(original))


@pytest.mark.parametrize(("name", "limit"), [("weekly CO2", 0.8), ("El Niño", 0.4), ("Nile", 1)])
def test_gaps_are_filled_better_than_by_a_line(name, limit):
    y, steps = REAL[name][0], np.arange(len(REAL[name][0]))
    gone = (steps + 7 * np.arange(6)[:, None]) % 45 >= 37
    gapped = np.where(gone, np.nan, y)
    lines = [np.interp(steps, steps[row == row], row[row == row]) for row in gapped]
    errors = [
        np.nanmean(abs(f - y)[gone]) for f in (rk.clean(gapped[..., None]).cleaned[..., 0], lines)
    ]
    assert errors[0] < limit * errors[1]


@quiet
@pytest.mark.parametrize(("share", "sizes"), [(0.02, [-8, 8]), (0.1, [10]), (0.2, [-30, 30])])
def test_outliers_are_found_however_common(share, sizes):
    rng = np.random.default_rng(0)
    bad = rng.random((8, 500)) < share
    y = 0.3 * noise(8, 500).cumsum(1) + noise(8, 500, seed=1) + bad * rng.choice(sizes, bad.shape)
    outlier = rk.clean(y[..., None]).outlier
    assert outlier[bad].mean() > 0.95 and outlier[~bad].mean() < 0.002


@quiet
@pytest.mark.parametrize(
    ("y", "flagged"),
    [
        ([], []),
        ([1], []),
        ([1, 2], []),
        ([1, 2, 100, 4, 5], [2]),
        ([5] * 30, []),
        ([0] * 30, []),
        (list(range(30)), []),
        ([5] * 20 + [50] + [5] * 9, [20]),
        ([0] * 20 + [1e-3] + [0] * 9, [20]),
        ([5] * 9 + [6] + [5] * 9 + [4] + [5] * 30 + [6, 5, 5], []),
        ([1e300, 1, 2, 1, 2, 3, 2, 1, 2, 3, 2, 2, 1], [0]),
        (np.sin(np.arange(200) / 7), []),
        (abs(np.arange(100) - 40), []),
    ],
)
def test_short_rounded_constant_and_noiseless_series(y, flagged):
    result = rk.clean(y)
    assert list(np.flatnonzero(result.outlier)) == flagged and np.isfinite(result.signal).all()


@strict
def test_runs_of_up_to_four_and_the_ends():
    bad = [0, 1, 50, 51, 52, 53, 199]
    assert flags(noise(200) + 20 * np.isin(np.arange(200), bad)) == bad
    assert flags(noise(200) + 20 * np.isin(np.arange(200), range(50, 55))) == []


@strict
@pytest.mark.parametrize("swing", [0, 5])
@pytest.mark.parametrize("size", [10, 40, 1e6])
def test_a_lasting_shift_is_kept_and_marked(size, swing):
    t = np.arange(200)
    truth = size * (t >= 120) + swing * np.sin(2 * np.pi * t / 12)
    result = rk.clean(truth + noise(200))
    assert not result.outlier.any() and np.flatnonzero(result.change).tolist() == [120]
    assert abs(result.signal - truth).max() < 2 and "jumps once" in " ".join(result.notes)


def test_a_rough_stretch_is_judged_by_its_own_noise():
    y = noise(900) * np.repeat([1, 8, 1], [500, 100, 300])
    y[[200, 550, 800]] += [12, 90, -12]
    assert flags(y) == [200, 550, 800]


@quiet
def test_a_batch_equals_its_series_in_any_units(build):
    y, _ = with_outliers(REAL["sunspots"][0], 3)
    y[1], y[2, 200:] = np.nan, np.nan
    together = rk.clean(y[..., None] * 1e-8)
    assert np.isnan(together.cleaned[1]).all() and not together.outlier[1].any()
    for b in (0, 2):
        alone = rk.clean(y[b])
        assert (alone.outlier == together.outlier[b]).all() and alone.periods == together.periods[b]
        close(together.cleaned[b, :, 0] * 1e8, alone.cleaned, 1e-6)


@quiet
@pytest.mark.parametrize(("factor", "offset"), [(1.8, 32), (1, 1e12), (1e200, 0)])
@pytest.mark.parametrize("name", ["Nile", "sunspots", "US GDP"])
def test_other_units_and_origins(name, factor, offset):
    y = with_outliers(REAL[name][0], 1)[0][0]
    assert flags(y * factor + offset) == flags(y) != []


@strict
def test_scores_and_intervals_are_calibrated():
    model = rk.structural(0.05, None, 0.002, 12)
    sample = rk.simulate(model.replace(initial_cov=9), 300, 40, 0)
    y, truth = sample.observations.copy(), sample.states @ model.observation.T
    y[:, 100:120] = np.nan
    result = rk.clean(y)
    low, high = result.interval(0.9)
    inside = (low < truth) & (truth < high)
    assert 0.85 < inside.mean() < 0.95 and 0.8 < inside[:, 100:120].mean() < 0.97
    assert 0.95 < np.nanmean(result.score**2) < 1.1 and np.isnan(result.score[:, 100:120]).all()


def test_the_threshold_is_on_the_score():
    y = noise(300) + np.bincount([50, 150, 250], [6, 12, 40], 300)
    for threshold, count in ((4, 3), (8, 2), (20, 1), (100, 0)):
        result = rk.clean(y, threshold=threshold)
        assert (
            result.outlier.sum() == count and ((result.score > threshold) == result.outlier).all()
        )


def test_given_codes_bounds_and_longest_gap():
    y = 50 + noise(200)
    y[:2], y[20:23], y[40:44], y[60], y[80], y[199] = np.nan, -1.1, np.nan, 50.5, 53.5, -1.1
    result = rk.clean(y.astype(np.float32), missing=(-1.1, 50.5), bounds=(None, 53.2), max_gap=3)
    assert np.flatnonzero(np.isnan(result.cleaned)).tolist() == [0, 1, 40, 41, 42, 43, 199]
    assert np.flatnonzero(result.filled).tolist() == [20, 21, 22, 60]
    assert np.flatnonzero(result.outlier).tolist() == [80] and result.score[80] == np.inf
    assert abs(result.cleaned[[20, 60, 80]] - 50).max() < 1 and "outside" in result.notes[0]


@quiet
def test_repairs_stay_within_the_bounds():
    result = rk.clean(np.r_[np.arange(30.0), np.nan, np.nan], bounds=(0, 29.5))
    assert result.cleaned[-2:].tolist() == [29.5, 29.5] and result.interval()[1].max() == 29.5


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("period", bad) for bad in (0, 1.5, "12", (24, np.nan), True)),
        *(("bounds", bad) for bad in (3, (2, 1), (0, "1"), (0, np.nan), (0, 1, 2))),
        *(("max_gap", bad) for bad in (-1, 1.5)),
        ("missing", "NA"),
        ("threshold", 2),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        rk.clean(noise(30), **{name: value})


def test_infinite_values_are_refused_unless_they_are_a_code():
    y = noise(300, 100, 1)
    y[250, 7] = np.inf
    with pytest.raises(ValueError, match=r"y\[250, 7, 0\] is inf"):
        rk.clean(y)
    assert rk.clean(y[250], missing=np.inf).filled[7]


def doubts(y, *period):
    with pytest.warns(rk.DataWarning) as said:
        notes = rk.clean(y, *period).notes
    assert len(said) == 1 and said[0].filename == __file__
    return str(said[0].message), notes


def test_each_doubt_is_in_the_notes_and_in_one_warning():
    rng, y = np.random.default_rng(0), 100 + noise(3, 200, 1)
    y[1, rng.choice(200, 16, replace=False)] += 20
    y[2, 50] = 1e4
    message, notes = doubts(y)
    assert "in 2 of 3 series" in message and "16 of 200" in message
    assert "Doubtful" not in str(notes[0]) and notes[1][0].startswith("Doubtful: it replaced 16")
    assert "total by -33%" in notes[2][0]
    message, notes = doubts(y[0], (7, 150))
    assert "period 150 was not used" in message and "season of 7" in notes[1]


def test_the_model_forecasts_each_series_with_its_own_seasons():
    t = np.arange(1500)
    waves = [np.sin(2 * np.pi * t / period) for period in (7, 24, 168, 52.18)]
    truth = 100 + 10 * np.array([0 * t, t / 300, waves[0], waves[1] + waves[2], waves[3]])
    y = (truth + noise(5, 1500))[:, :1400, None]
    model = rk.clean(y).model
    ahead = rk.forecast(model, y, 100)
    assert abs(ahead.mean[..., 0] - truth[:, 1400:]).mean(1).max() < 0.8
    assert (ahead.variance[:, 0] < 2).all() and rk.smooth(
        model, y, keep="outlier"
    ).outlier.mean() < 0.01
    assert rk.clean(y[2, :, 0]).model.state_names[:3] == ("level", "slope", "season")


def test_labels_and_pickles():
    t = np.arange(60)
    values = {"a": 9 * (t % 12 == 0) + noise(60), "b": noise(60, seed=1)}
    frame = pd.DataFrame(values, pd.period_range("2020-01", periods=60, freq="M"))
    result = rk.clean(frame)
    assert result.periods.to_dict() == {"a": (12,), "b": ()} and "12 steps" in result.notes["a"][0]
    for field in (result.score, result.change, result.filled, *result.interval()):
        assert field.index.equals(frame.index) and field.columns.equals(frame.columns)
    packed = pickle.dumps(rk.clean(frame))
    again = pickle.loads(packed)
    assert (
        b"_clean" not in packed and again.model == result.model and again.notes.equals(result.notes)
    )
    assert again.interval()[0].equals(result.interval()[0])


def test_any_index_will_do():
    for index in (
        pd.period_range("1500", periods=60, freq="Q"),
        pd.bdate_range("2024", periods=60),
    ):
        assert rk.clean(pd.Series(noise(60), index)).cleaned.index.equals(index)


def test_dask_gives_the_same_and_warns_when_computed():
    y = 100 + noise(4, 80, 1)
    y[3, 40] = 1e4
    lazy = rk.clean(da.from_array(y, (2, 40, 1)))
    with pytest.warns(rk.DataWarning):
        low = lazy.interval()[0].compute(scheduler="sync")
    with pytest.warns(rk.DataWarning):
        close(low, rk.clean(y).interval()[0])
    assert lazy.notes is lazy.periods is lazy.model is None


def long_series(steps):
    t, rng = np.arange(steps), np.random.default_rng(0)
    truth = 50 + 8 * np.sin(2 * np.pi * t / 24) + 3 * (t % 168 > 120) + 0.05 * noise(steps).cumsum()
    bad = rng.random(steps) < 0.01
    return truth + noise(steps, seed=1) + 15 * bad, truth, bad


def test_a_long_series_is_judged_in_parts_without_seams():
    y, truth, bad = long_series(60_000)
    y[20_000:40_000] = np.nan
    result, seen = rk.clean(y), ~np.isnan(y)
    assert result.periods == (24, 168) and np.isfinite(result.cleaned).all()
    assert (result.outlier != bad)[seen].sum() < 10 and abs(result.signal - truth)[seen].max() < 2
    assert (rk.clean(y, threads=1).cleaned == result.cleaned).all()


@pytest.mark.parametrize("series", [1, 500])
def test_memory_is_within_six_times_the_input(series, capsys):
    y = long_series(500_000)[0].reshape(series, -1, 1)
    rk.clean(y[0, :100])
    tracemalloc.start()
    rk.clean(y, threads=2, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * y.nbytes and "100%" in capsys.readouterr().err


def odd_series(rng):
    steps = rng.choice([1, 2, 3, 5, 9, 10, 12, 13, 24, 40, 200])
    t, z = np.arange(steps), rng.standard_normal(steps)
    kinds = [z.cumsum(), 0 * z, 1.0 * t, np.exp(3 * z), (z > 1) * z, abs(z).cumsum(), z.round()]
    y = [*kinds, 9 * np.sin(t) + z][rng.integers(8)]
    y[rng.random(steps) < rng.choice([0, 0.03, 0.3])] = rng.choice([50, -999, 1e300, -1.7e308])
    y[rng.random(steps) < rng.choice([0, 0.1, 0.9])] = np.nan
    return y, [None, None, 2, 2.5, (3, 7)][rng.integers(5)]


@strict
@pytest.mark.parametrize("seed", range(4))
def test_promises_hold_on_odd_series(seed):
    rng = np.random.default_rng(seed)
    warnings.simplefilter("ignore", rk.DataWarning)
    for y, period in (odd_series(rng) for _ in range(60)):
        result = rk.clean(y, period)
        kept = ~(result.outlier | result.filled | np.isnan(y))
        assert (result.cleaned[kept] == y[kept]).all() and result.notes and result.model.n_states
        assert np.isfinite(result.cleaned).all() == kept.any()
        assert ((result.score > 4) == result.outlier).all()
        assert (y[kept] < 0).any() or not (result.cleaned < 0).any()


@pytest.mark.parametrize("size", [0, 0.01, 1])
def test_the_model_follows_a_steep_trend_and_the_band_allows_for_it(size):
    line = 1000 + 60.0 * np.arange(403)
    y = (line + size * noise(403))[:400]
    result = rk.clean(pd.Series(y, pd.date_range("2024", periods=400, freq="h")))
    assert (size or result.periods == ()) and not rk.filter(result.model, y).outlier.any()
    assert abs(rk.forecast(result.model, y, 3).mean[:, 0] - line[400:]).max() < 3
    low, high = rk.clean(np.r_[y[:360], np.full(40, np.nan)]).interval()
    assert low[-1] < line[399] < high[-1]


def test_a_code_that_could_be_real_counts_toward_the_total():
    y = 100 + 10 * noise(1000)
    y[300:310] = 2000
    assert "total by -16%" in doubts(y)[0]
