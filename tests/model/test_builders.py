"""Builders, forecasts, simulation, sensitivity and comparison."""

import numpy as np
import plain
import pytest
from models import MODELS, close, random_model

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


@pytest.mark.parametrize("leading", [(), (24,), (3, 24)])
@pytest.mark.parametrize("past", [0, 20])
def test_forecast_equals_conditioning(build, leading, past):
    model = random_model(np.random.default_rng(past), 3, 2, leading)._part(steps=slice(past + 4))
    y = rk.simulate(model, past + 4, 3, seed=0).observations
    y[:, past:] = np.nan
    ahead = rk.forecast(model, y[:, :past], 4, K)
    mean, cov, _ = plain.conditioned(model._part(2), y[2])
    close(ahead.state_mean[2], mean[past:])
    close(ahead.state_cov[2], cov[past:])
    _, H, _, R, _, d = plain.at(model._part(2), past + 3)
    close(ahead.mean[2, -1], H @ mean[-1] + d)
    close(ahead.cov[2, -1], H @ cov[-1] @ H.T + R)


def test_forecast_takes_the_future_or_asks_for_it():
    X = np.random.default_rng(0).standard_normal((33, 2))
    whole, past, y = rk.structural(regressors=X), rk.structural(regressors=X[:30]), X[:30] @ [1, 2]
    expected = rk.forecast(whole, y, 3).mean
    close(rk.forecast(past, y, 3, regressors=X[30:]).mean, expected)
    close(rk.forecast(past, y, 3, future={"observation": whole.observation[30:]}).mean, expected)
    with pytest.raises(ValueError, match="observation changes.*regressors="):
        rk.forecast(past, y, 3)
    with pytest.raises(ValueError, match="3 future"):
        rk.forecast(past, y, 3, regressors=X[31:])


def test_simulated_moments(build):
    model = random_model(np.random.default_rng(0), 2, 2, (3,))
    sample = rk.simulate(model, 3, 100_000, seed=0)
    ahead = rk.forecast(model, np.empty((0, 2)), 3, K)
    for t in range(3):
        close(sample.observations[:, t].mean(0), ahead.mean[t], 0.03)
        close(np.cov(sample.observations[:, t].T), ahead.cov[t], 0.03)
        close(np.cov(sample.states[:, t].T), ahead.state_cov[t], 0.03)


def test_contamination_replaces_the_draw_that_it_names():
    model, law = MODELS["ar1"], rk.Contamination(0.1, 50, random_sign=True, patch=4)
    clean = rk.simulate(model, 2000, 20, 0)
    additive = rk.simulate(model, 2000, 20, 0, additive=law)
    bad = additive.contaminated
    assert bad.mean() == pytest.approx(0.1, abs=0.01) and (bad[:, 1:] & bad[:, :-1]).mean() > 0.07
    close(abs(additive.observations - clean.states)[bad], np.full((bad.sum(), 1), 50))
    assert (additive.observations[~bad] == clean.observations[~bad]).all()
    jumps = rk.simulate(model, 2000, 20, 0, innovation=law)
    moves = abs(jumps.states[:, 1:] - 0.65 * jumps.states[:, :-1])[jumps.contaminated[:, 1:]]
    close(moves, np.full(moves.shape, 50))
    swapped = rk.simulate(model, 2000, 20, 0, substitutive=rk.Contamination(0.2, 7, 4))
    values = swapped.observations[swapped.contaminated]
    close([values.mean(), values.std()], [7, 2], 0.02)


@pytest.mark.parametrize("name", ["ar1", "trend", "track", "pair", "diffuse", "per step"])
@pytest.mark.parametrize("at", [0, 1, 12, 29])
def test_sensitivity_equals_perturbing_one_observation(name, at):
    model = {
        **MODELS,
        "diffuse": rk.structural(0.1, 0.01, 0.05, 3),
        "per step": random_model(np.random.default_rng(0), 3, 2, (30,)),
    }[name]
    y = np.tile(rk.simulate(model, 30, seed=0).observations, (2, 1, 1))
    y[1, at, 0] += 5
    found, error = rk.sensitivity(model, at, 30), np.diff(rk.filter(model, y, K).mean, axis=0)[0]
    close(found.filtered @ error[at], error, 1e-7)
    close(found.smoothed @ error[at], np.diff(rk.smooth(model, y, K).mean, axis=0)[0], 1e-7)


def test_absorbed_after():
    found = rk.sensitivity(MODELS["level"], 40, 60)  # The error shrinks by 0.382 a step.
    assert found.absorbed_after(0.01) == 5 and found.absorbed_after(1e-30) is None


def test_compare():
    methods = [K, rk.Gate(), rk.Huber(0.01)]
    table = rk.compare(
        MODELS["slow"],
        methods,
        {"a": "clean", "b": rk.Contamination(0.1, 30), "c": "shift"},
        series=20,
    )
    assert table["a", "Kalman"].relative_rmse == 1 and table["b", "Kalman"].relative_rmse > 5
    assert table["b", "Gate"].recall == 1 and table["b", "Gate"].precision > 0.98
    assert 20 < table["c", "Kalman"].recovery < 26 and table["c", "Gate"].recovery == np.inf
    assert len(str(table).splitlines()) == 10 and "Huber(alpha=0.01)" in str(table)
    with pytest.raises(ValueError, match="spikes"):
        rk.compare(MODELS["slow"], scenarios=["peaks"])
