"""The models that structural, kinematic and arma build."""

import tracemalloc

import numpy as np
import pytest
from models import close

import robustkf as rk

K = rk.Kalman()


def test_structural_states_and_components():
    X = np.random.default_rng(0).standard_normal((60, 2))
    model = rk.structural(0.0, 0.0, 0.0, 4, X, noise=1e-6)
    assert model.state_names == (
        *("level", "slope", "season", "season_lag1", "season_lag2"),
        *("coefficient_0", "coefficient_1"),
    )
    level, season = 3 + 0.5 * np.arange(60), np.tile([1.0, -2, 4, -3], 15)
    parts = rk.smooth(model, level + season + X @ [2, -1], K).components
    assert list(parts) == ["level", "slope", "season", "coefficient_0", "coefficient_1"]
    for found, expected in zip(parts.values(), (level, 0.5, season, 2, -1), strict=True):
        close(found, np.broadcast_to(expected, 60), 1e-8)


@pytest.mark.parametrize(("period", "harmonics"), [(4, 2), (7, 3), (12.5, 2), (52.18, 3)])
def test_harmonic_season(period, harmonics):
    angle = 2 * np.pi * np.arange(220) / period
    season = np.sin(angle + 1) + 0.5 * np.cos(2 * angle)
    model = rk.structural(0.0, None, 0.0, period, harmonics=harmonics)
    close(rk.smooth(model, 10 + season, K).component("season"), season, 1e-5)


def test_a_drifting_coefficient_is_recovered_with_its_interval():
    rng = np.random.default_rng(0)
    x, effect = rng.standard_normal(150), np.interp(np.arange(150), [0, 70, 150], [1, 1, -0.5])
    y = 5 + effect * x + 0.3 * rng.standard_normal(150) + 8 * (rng.random(150) < 0.03)
    model = rk.fit(rk.structural(0.0, regressors=x, coefficients=1.0), y).model
    low, high = rk.smooth(model, y).component_interval("coefficient_0")
    assert ((low < effect) & (effect < high)).mean() > 0.85 and (high - low).mean() < 0.6


@pytest.mark.parametrize("order", [0, 1, 2])
def test_uneven_kinematic_steps_equal_an_even_grid_with_gaps(order):
    times = np.array([0, 1, 4, 5, 7, 12, 13])
    y, grid = np.random.default_rng(0).standard_normal((7, 2)), np.full((14, 2), np.nan)
    grid[times] = y
    uneven = rk.smooth(rk.kinematic(2, order, 0.5 * np.diff(times, prepend=0), [1, 3], 2), y, K)
    even = rk.smooth(rk.kinematic(2, order, 0.5, [1, 3], 2), grid, K)
    close(uneven.mean, even.mean[times], 1e-8)
    close(uneven.cov, even.cov[times], 1e-8)


@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.3], [0.4]), ([], [0.6, 0.2]), ([0.9], [])])
def test_arma_agrees_with_statsmodels(ar, ma):
    import statsmodels.api as sm

    model = rk.arma(ar, ma, 2.0, 0.5)
    y = rk.simulate(model, 60, seed=0).observations
    peer = sm.tsa.SARIMAX(y, order=(len(ar), 0, len(ma)), measurement_error=True)
    theirs = peer.filter([*ar, *ma, 0.5, 2.0])
    close(rk.loglik(model, y, K), theirs.llf, 1e-8)
    ahead = rk.forecast(model, y, 5, K)
    close(np.hstack(ahead.interval(0.9)), theirs.get_forecast(5).conf_int(alpha=0.1), 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.structural(seasonal=1.0), "needs both"),
        (lambda: rk.structural(None, 1.0), "needs a level"),
        (lambda: rk.structural(None), "no state"),
        (lambda: rk.structural(-1), "level must lie"),
        (lambda: rk.structural(regressors=[1, np.inf]), r"regressors\[1\] is inf"),
        (lambda: rk.structural(1, None, 1, 10**6), "harmonics"),
        (lambda: rk.kinematic(dt=[1, -1]), "Sort the times"),
        (lambda: rk.arma([[1]]), "ar must"),
    ],
)
def test_bad_builders(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seasonal": 1, "period": range(1900, 1930)}, "periods up to 1901 need 3,799 states"),
        ({"seasonal": 1, "period": 1500, "regressors": np.ones((3, 600))}, "2,100 states"),
    ],
)
def test_too_many_states_are_refused_before_any_matrix_is_made(arguments, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            rk.structural(**arguments)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
