"""Cleaning with no model given."""

import numpy as np
import pytest
from models import close
from real_series import real_series, with_outliers

import robustkf as rk

REAL = real_series()


@pytest.mark.parametrize("name", REAL)
def test_real_series(name):
    original, period = REAL[name]
    y, bad = with_outliers(original, 16)
    result = rk.clean(y[..., None], period)
    assert result.outlier[bad].mean() > 0.95 and result.outlier[~bad].mean() < 0.02
    cleaned, kept = result.cleaned[..., 0], ~result.outlier & ~np.isnan(y)
    assert (cleaned[kept] == y[kept]).all() and np.isfinite(cleaned).all()
    assert np.median(abs(cleaned - original)[bad]) < np.nanstd(np.diff(original))


@pytest.mark.parametrize("period", [7, 24, 96, 365])
@pytest.mark.parametrize("cycles", [3, 12])
def test_a_season_is_not_taken_for_outliers(period, cycles):
    rng, t = np.random.default_rng(period), np.arange(period * cycles + 5)
    y = 10 * np.sin(2 * np.pi * t / period) + 15 * (t % period == 3) + rng.standard_normal(len(t))
    y[period + 5] += 25
    outlier = rk.clean(y, period).outlier
    assert (
        outlier[period + 5] and outlier.sum() <= 1 + 0.005 * len(t) and not outlier[3::period].any()
    )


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
    ],
)
def test_short_rounded_and_constant_series(y, flagged):
    result = rk.clean(y)
    assert list(np.flatnonzero(result.outlier)) == flagged and np.isfinite(result.signal).all()


def test_coarse_rounding_is_not_flagged():
    y = np.round(20 + 0.25 * np.random.default_rng(0).standard_normal(500)) * 0.1
    y[100] = 9
    assert list(np.flatnonzero(rk.clean(y).outlier)) == [100]


def test_a_lasting_shift_is_kept():
    y = np.random.default_rng(0).standard_normal(200) + 40 * (np.arange(200) >= 120)
    result = rk.clean(y)
    assert not result.outlier.any() and result.signal[119] < 2 and result.signal[120] > 38


def test_a_batch_equals_its_series_in_any_units():
    y, _ = with_outliers(REAL["sunspots"][0], 3)
    y[1], y[2, 200:] = np.nan, np.nan
    together = rk.clean(y[..., None] * 1e-8)
    assert np.isnan(together.cleaned[1]).all() and not together.outlier[1].any()
    for b in (0, 2):
        alone = rk.clean(y[b])
        assert (alone.outlier == together.outlier[b]).all()
        close(together.cleaned[b, :, 0] * 1e8, alone.cleaned, 1e-3)


def test_data_far_from_zero():
    y = with_outliers(REAL["Nile"][0], 1)[0][0]
    assert rk.clean(y).outlier.any() and (rk.clean(y + 1e12).outlier == rk.clean(y).outlier).all()
