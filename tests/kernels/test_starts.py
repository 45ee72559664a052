"""Diffuse starts and long gaps, against the same recursions in hundreds of digits."""

import numpy as np
import pytest
from extended import extended

import robustkf as rk
from robustkf._engine import builds
from robustkf._engine.plan import make_plan
from robustkf._engine.run import run
from robustkf._inputs.data import Data

KALMAN = rk.Kalman()


def variance(rng, least=-4):
    return 0.0 if rng.random() < 0.25 else 10 ** rng.uniform(least, 0)


def random_model(rng, steps):
    """A mix of the builders' parts."""
    kind = rng.random()
    if kind < 0.12:
        uneven = 10 ** rng.uniform(-1, 1.5, steps)
        return rk.kinematic(1, int(rng.integers(1, 4)), dt=uneven if rng.random() < 0.5 else 1)
    if kind < 0.2:
        model = rk.arma(-np.poly(rng.uniform(-0.9, 0.99, 2))[1:], rng.uniform(-0.8, 0.8))
        return model.replace(observation_cov=0.1)
    parts = {"level": variance(rng), "noise": 10 ** rng.uniform(-2, 1)}
    if rng.random() < 0.5:
        parts |= {"slope": variance(rng, -6), "damping": rng.choice([1, 1, 0.9])}
    if (season := rng.random()) < 0.3:
        parts |= {"seasonal": variance(rng), "period": int(rng.choice([4, 7]))}
    elif season < 0.8:
        period = rng.choice([12, 30.4, 52.18, 100.5, 168])
        parts |= {"seasonal": variance(rng), "period": period, "harmonics": int(rng.integers(1, 4))}
    if rng.random() < 0.4:
        parts["ar"] = -np.poly(rng.uniform(-0.5, 0.95, rng.integers(1, 3)))[1:]
    if rng.random() < 0.4:
        parts["regressors"] = rng.normal(size=(steps, 2)) * 10 ** rng.uniform(-2, 2, 2)
        parts["regressors"][: rng.choice([0, steps // 2, steps]), 1] = 0
    return rk.structural(**parts)


def random_case(seed, steps=160):
    rng = np.random.default_rng(seed)
    model = random_model(rng, steps)
    y = rk.simulate(model.replace(initial_cov=1.0), steps, seed=seed).observations.reshape(-1, 1)
    start, middle, end = rng.integers(1, 40, 3) * (rng.random(3) < 0.6)
    first = start + rng.choice([1, 3, 8, 40])
    y[:start] = y[first : first + middle] = y[steps - end :] = np.nan
    y[rng.random(steps) < rng.choice([0, 0.1])] = np.nan
    return model, y


def assert_moments(mean, var, true_mean, true_var, tolerance):
    """Means are compared in true deviations, where those are finite."""
    known = np.isfinite(true_var)
    assert np.isfinite(mean).all()
    assert (abs(mean - true_mean)[known] <= tolerance * true_var[known] ** 0.5 + 1e-300).all()
    if var is not None:
        checked = ~np.isnan(true_var)
        np.testing.assert_allclose(var[checked], true_var[checked], rtol=tolerance, atol=1e-300)


def assert_smooths(model, y, exact, method=KALMAN, tolerance=1e-5):
    found = rk.smooth(model, y, method)
    assert_moments(found.signal, found.signal_var, exact.signal, exact.signal_var, tolerance)
    assert_moments(found.mean, np.einsum("tii->ti", found.cov), exact.mean, exact.var, tolerance)


def drawn(model, steps, *gaps, level=0.0):
    y = rk.simulate(model.replace(initial_cov=1.0), steps, seed=0).observations.reshape(steps, -1)
    for first, end in gaps:
        y[first:end] = np.nan
    return y + level


def noise_with_gap(steps, first, end):
    y = np.random.default_rng(0).normal(size=(steps, 1))
    y[first:end] = np.nan
    return y


def each_build(monkeypatch):
    """The oracle is slow, so one test goes through all the builds."""
    for name in builds.available:
        monkeypatch.setattr(builds, "forced", name)
        yield name


@pytest.mark.parametrize("seed", range(24))
def test_random_mixes_of_the_builders_parts(seed, monkeypatch):
    model, y = random_case(seed)
    exact = extended(model, y, every=23)
    others = np.stack([y, np.roll(y, 7), y[::-1], np.full_like(y, np.nan), y])
    for _ in each_build(monkeypatch):
        assert_smooths(model, y, exact)
        for batch in (np.stack([y] * 5), others):  # with shared gains, and beside other gaps
            found = rk.smooth(model, batch, KALMAN, keep=("signal", "signal_var"))
            assert_moments(
                found.signal[4], found.signal_var[4], exact.signal, exact.signal_var, 1e-5
            )
        found = rk.filter(model, y, KALMAN, keep=("signal", "signal_var"))
        late = (exact.filtered_signal[-40:], exact.filtered_signal_var[-40:])
        assert_moments(found.signal[-40:], found.signal_var[-40:], *late, 1e-5)


SLOW = rk.structural(0.1, 1e-4, 1e-3, 365.25, harmonics=3)
HARD = {
    "slow waves": (SLOW, drawn(SLOW, 300, (5, 30), level=1e8)),
    "waves that the data hardly determine": (SLOW, drawn(SLOW, 60)),
    "two seasons": (
        model := rk.structural(0.1, None, 1e-3, (7, 365.25), harmonics=(2, 3)),
        drawn(model, 200, (0, 20), (100, 130)),
    ),
    "a diffuse AR part beside a season": (
        model := rk.structural(0.1, None, 0.1, 12, ar=0.1).replace(initial_cov="diffuse"),
        drawn(model, 60),
    ),
    "diffuse states that fade unequally": (
        model := rk.structural(0.1, 0.01, ar=(1.0, -0.09)).replace(initial_cov="diffuse"),
        drawn(model, 100, (0, 10), (11, 40)),
    ),
    "a month that is never seen": (
        model := rk.structural(0.1, 0.001, 0.01, 12),
        drawn(model, 20, (3, 5), (15, 16)),
    ),
    "a wide finite prior": (model.replace(initial_cov=1e12), drawn(model, 60, (3, 5))),
    "a trend without noise": (model := rk.structural(0, 0), drawn(model, 2000)),
    "a long leading gap": (rk.kinematic(1, 4), noise_with_gap(1050, 0, 1000)),
    "a long gap": (rk.kinematic(1, 3), noise_with_gap(2100, 50, 2050)),
    "a long gap after one value": (rk.kinematic(1, 3), noise_with_gap(1050, 1, 1000)),
    "one long step": (
        rk.kinematic(1, 3, dt=np.where(np.arange(60) == 30, 1e3, 1)),
        noise_with_gap(60, 0, 0),
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name, monkeypatch):
    model, y = HARD[name]
    exact = extended(model, y, every=13)
    for _ in each_build(monkeypatch):
        assert_smooths(model, y, exact)
        found = rk.smooth(model, np.stack([y] * 9), KALMAN, keep="signal")
        assert_moments(found.signal[8], None, exact.signal, exact.signal_var, 1e-5)


@pytest.mark.parametrize("name", ["slow waves", "two seasons", "a diffuse AR part beside a season"])
def test_smoothers_that_condition_on_the_next_state(name):
    model, y = HARD[name]
    y = y - y[-1]
    exact = extended(model, y, every=13)
    for method in (rk.ACM(1e12, 2e12, 3e12), rk.RLS(bound=1e30, protect="innovation")):
        assert_smooths(model, y, exact, method, 1e-2)


@pytest.mark.parametrize("seed", range(12))
def test_states_that_start_afresh(seed, build):
    """Also while the first start is unsettled, and in the loops that a fit and Mixture use."""
    model, y = random_case(100 + seed, 90)
    rng = np.random.default_rng(seed)
    cuts = np.zeros((90, model.n_states), bool)
    cuts[rng.choice(90, 3), 0] = True
    exact = extended(model, y, cuts, every=90)
    plan = make_plan(model._system).with_cuts(cuts[None]).changed(smoothing=True)
    for modes in ({}, {"single": True}, {"single": True, "judged": True}):
        found = run(plan.changed(**modes), Data(y[None], True, False), ("signal", "signal_var"))
        moments = found["signal"][0], found["signal_var"][0]
        assert_moments(*moments, exact.signal, exact.signal_var, 1e-4)


def test_the_likelihood_of_slow_waves_is_exact_but_for_a_constant():
    y, differences = drawn(SLOW, 120), []
    for level, seasonal, noise, scale in ((0.1, 1e-3, 1, 1), (3, 0, 1e-3, 1), (0, 0.1, 50, 9)):
        model = rk.structural(level, 1e-4, seasonal, 365.25, noise=noise, harmonics=4)
        differences.append(
            rk.loglik(model, scale * y, KALMAN) - extended(model, scale * y, every=999).loglik
        )
    assert np.ptp(differences) < 1e-3


@pytest.mark.parametrize("order", [3, 4])
def test_ten_thousand_missing_steps_keep_their_variances(order):
    """The model is reversible, so the variances are symmetric about the middle of the gap."""
    found = rk.smooth(rk.kinematic(1, order), noise_with_gap(10200, 100, 10100), KALMAN).signal_var
    assert (found > 0).all()
    np.testing.assert_allclose(found, found[::-1], rtol=1e-5)


@pytest.mark.parametrize("method", [KALMAN, rk.Mixture()], ids=["Kalman", "Mixture"])
def test_a_fading_diffuse_state_that_overflows_is_undetermined(method):
    model, y = rk.Model(0.5, 1, 1, 1), np.random.default_rng(0).normal(size=50)
    found = rk.smooth(model, np.r_[np.full(2000, np.nan), y], method)
    assert np.isfinite(found.mean).all() and np.isinf(found.cov[:1000]).all()
    np.testing.assert_allclose(found.mean[2000:], rk.smooth(model, y, method).mean, atol=1e-9)


@pytest.mark.parametrize("method", [rk.Mixture(), rk.Huber(), rk.ACM()], ids=str)
def test_outliers_among_the_first_values_of_slow_waves(method):
    clean = np.stack([drawn(SLOW, 400)] * 8)
    y = clean + 300 * (np.random.default_rng(1).random(clean.shape) < 0.04)
    found, expected = (rk.smooth(SLOW, *given).signal for given in ((y, method), (clean, KALMAN)))
    assert np.sqrt(((found - expected) ** 2).mean(1)).max() < 2


@pytest.mark.parametrize("pause", [2, 7, 100])
def test_a_stream_of_slow_waves_is_saved_at_any_stage(pause, tmp_path):
    y, stream = drawn(SLOW, 300), rk.Stream(SLOW, KALMAN)
    stream.extend(y[:pause])
    stream.save(tmp_path / "stream")
    found = rk.Stream.load(tmp_path / "stream").extend(y[pause:]).signal
    np.testing.assert_allclose(found, rk.filter(SLOW, y, KALMAN).signal[pause:], atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_ric_does_not_magnify_outliers_into_the_gaps_of_a_noiseless_model(seed):
    model = rk.arma(0.5, 0.4)
    made = rk.simulate(model, 200, series=10, seed=seed)
    y = made.observations + 20 * (np.random.default_rng(seed).random((10, 200, 1)) < 0.03)
    y[:, 100:103] = y[:, 50::17] = np.nan
    ric, kalman = (rk.smooth(model, y, m).signal - made.observations for m in (rk.RIC(), KALMAN))
    assert abs(ric).max() < 2 * abs(kalman).max()
