"""Bounds and multipliers against reference values and against simulation."""

import numpy as np
import pytest
import reference
from models import MODELS, close, random_cov, random_model

import robustkf as rk
from robustkf._calibrate import solve
from robustkf._engine import cache


@pytest.mark.parametrize("name", reference.RLS_BOUND)
def test_rls_step_bound(name):
    found = rk.calibrate(MODELS[name], rk.RLS(calibration="step"), 1000)
    close(found.bound[-1], reference.RLS_BOUND[name], 1e-6)
    assert found.multiplier is None and found.bound.shape == (1000,)


@pytest.mark.parametrize("clip", ["joint", "observation"])
@pytest.mark.parametrize("name", reference.RIC["joint"])
def test_ric_step_solution(clip, name):
    found = rk.calibrate(MODELS[name], rk.RIC(calibration="step", clip=clip), 500)
    expected = reference.RIC[clip][name]
    close(found.bound[-1], expected["bound"], 3e-6)
    close(found.multiplier[-1], expected["multiplier"], 3e-6)
    again = rk.calibrate(MODELS[name], rk.RIC(bound=expected["bound"], clip=clip), 500)
    close(again.multiplier[-1], expected["multiplier"], 1e-5)


def step_moments(model, step, y=None):
    y = np.zeros((step + 1, model.n_observed)) if y is None else y
    r = rk.filter(model, y, rk.Kalman(), keep=("cov", "gain", "innovation_cov"))
    return r.cov[step], r.gain[step], r.innovation_cov[step]


def draws(C, seed, count=400_000):
    values, vectors = np.linalg.eigh(C)
    normals = np.random.default_rng(seed).standard_normal((count, len(C)))
    normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / count)).T
    return normals * np.sqrt(values.clip(0)) @ vectors.T


def check_ric_conditions(model, method, step):
    found = rk.calibrate(model, method, step + 1)
    b, B, (P, K, _) = found.bound[step], found.multiplier[step], step_moments(model, step)
    C2, n = K @ model.observation_cov @ K.T, len(P)
    z = draws(np.block([[P - C2, 0 * P], [0 * P, C2]]), 0)
    z1, z2 = z[:, :n], z[:, n:]
    part = {"joint": z1 + z2, "observation": z2, "state": z1}[method.clip] @ B.T
    norm = np.eye(n) if method.norm == "euclidean" else np.linalg.pinv(P)
    for _ in range(6 if method.norm == "self" else 1):
        length = np.sqrt(((part @ norm) * part).sum(1, keepdims=True))
        psi = (z1 + z2) @ B.T - part * (1 - b / np.maximum(length, b))
        norm = np.linalg.pinv(psi.T @ psi / len(z))
    close(psi.T @ (z1 + z2) / len(z), P, 0.012)
    assert (psi**2).sum(1).mean() / np.trace(P) - 1 == pytest.approx(method.loss, abs=0.006)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (3, 3), (6, 4)])
@pytest.mark.parametrize("clip", ["joint", "observation", "state"])
@pytest.mark.parametrize("norm", ["euclidean", "information", "self"])
def test_ric_conditions_by_simulation(n, m, clip, norm):
    rng = np.random.default_rng([n, m])
    model = random_model(
        rng, n, m, observation_cov=2.0 * n, transition_cov=random_cov(rng, n) + np.eye(n)
    )
    check_ric_conditions(model, rk.RIC(0.02, calibration="step", clip=clip, norm=norm), 60)


@pytest.mark.parametrize("name", ["pair", "ar2"])
@pytest.mark.parametrize("step", [0, 1, 2])
def test_ric_on_singular_first_steps(name, step):
    check_ric_conditions(MODELS[name], rk.RIC(calibration="step"), step)


def simulated_bound(C, allowed):
    from scipy.optimize import brentq

    length = np.linalg.norm(draws(C, 1), axis=1)
    return brentq(lambda b: ((length - b).clip(0) ** 2).mean() - allowed, 0, length.max())


@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 2), (4, 3), (6, 6)])
def test_rls_bound_follows_each_steps_covariance(n, m):
    rng, method = np.random.default_rng(n), rk.RLS(0.03, calibration="step")
    for leading, tolerance in (((), 0.015), ((30,), 0.05)):
        model = random_model(rng, n, m, leading)
        bound = rk.calibrate(model, method, 30).bound
        for step in (0, 29):
            P, K, S = step_moments(model, step, np.zeros((30, m)))
            close(bound[step], simulated_bound(K @ S @ K.T, 0.03 * np.trace(P)), tolerance)


@pytest.mark.parametrize("name", ["trend", "track"])
def test_rls_bound_after_a_gap(name):
    model = MODELS[name]
    y = np.zeros((300, model.n_observed))
    y[280:299], y[299] = np.nan, 1e6
    P, K, S = step_moments(model, 299, y)
    move = rk.filter(model, y, rk.RLS(calibration="step")).mean[-1]
    close(np.linalg.norm(move), simulated_bound(K @ S @ K.T, 0.05 * np.trace(P)), 0.02)


def true_loss(model, method, steps=3000, series=128):
    sample = rk.simulate(model, steps, series, seed=7)
    robust, kalman = (rk.filter(model, sample.observations, m) for m in (method, rk.Kalman()))
    excess = ((robust.mean - kalman.mean)[:, steps // 6 :] ** 2).sum(2).mean()
    return excess / np.trace(kalman.cov[0, steps // 6 :], axis1=1, axis2=2).mean()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", [rk.RLS(), rk.RIC(), rk.RLS(protect="innovation")], ids=repr)
def test_default_calibration_loses_what_it_says(name, method):
    reached = rk.calibrate(MODELS[name], method, 1).loss
    assert true_loss(MODELS[name], method) == pytest.approx(reached, rel=0.15)
    assert reached == pytest.approx(0.05, rel=0.02) or (
        isinstance(method, rk.RIC) and reached < 0.05
    )


@pytest.mark.parametrize("method", [rk.RLS(), rk.RIC()], ids=repr)
def test_path_calibration_of_a_per_step_model(method):
    model = rk.kinematic(1, 1, np.random.default_rng(0).uniform(0.5, 2, 600), 0.3, 1)
    spread = 0.01 if isinstance(method, rk.RLS) else 0.02  # RIC is tuned on fewer of the steps.
    assert true_loss(model, method, 600, 512) == pytest.approx(0.05, abs=spread)


@pytest.mark.parametrize("method", [rk.RLS(), rk.RIC()], ids=repr)
@pytest.mark.parametrize("variance", [1e-4, 1e3])
def test_path_calibration_at_extreme_signal_to_noise_ratios(method, variance):
    model = MODELS["level"].replace(transition_cov=variance)
    assert true_loss(model, method, 6000) == pytest.approx(
        rk.calibrate(model, method, 1).loss, rel=0.5
    )
    assert rk.calibrate(model, method, 1).loss < 0.06


def test_per_series_models_get_their_own_calibration():
    variances = np.array([0.01, 1, 0.01, 5])
    model = MODELS["level"].replace(transition_cov=variances[:, None, None, None])
    bound = rk.calibrate(model, rk.RLS(), 50).bound
    for b, variance in enumerate(variances):
        close(bound[b], rk.calibrate(model.replace(transition_cov=variance), rk.RLS(), 50).bound)


def test_calibration_is_reproducible_remembered_and_independent_of_length(monkeypatch):
    cache.clear()  # Another test may have filled it under a forced build.
    first = rk.calibrate(MODELS["trend"].replace(), rk.RLS(), 40).bound
    cache.clear()
    assert (rk.calibrate(MODELS["trend"].replace(), rk.RLS(), 4000).bound[:40] == first).all()
    monkeypatch.setattr(solve, "_solve_one", None)
    rk.filter(MODELS["trend"].replace(initial_mean=3), np.zeros(10), rk.RLS())


def test_unreachable_losses_and_bounds():
    with pytest.raises(ValueError, match=r"largest possible loss.* 0\.1051"):
        rk.calibrate(MODELS["slow"], rk.RLS(0.2, calibration="step"), 10)
    with pytest.raises(ValueError, match=r"largest possible loss.* 0\.56"):
        rk.calibrate(MODELS["level"], rk.RIC(0.6, calibration="step"), 10)
    with pytest.raises(ValueError, match=r"bound is 0\.5.*below 0\.98"):
        rk.calibrate(MODELS["level"], rk.RIC(bound=0.5), 10)
    assert rk.calibrate(MODELS["ar1"], rk.RLS(50), 10).loss < 1.2


def test_a_passing_step_uses_nine_tenths_of_its_limit():
    model = MODELS["level"].replace(initial_cov=0.01, initial_time=1)
    P, K, S = step_moments(model, 0)
    bound = rk.calibrate(model, rk.RLS(calibration="step"), 1).bound[0]
    close(bound, simulated_bound(K @ S @ K.T, 0.9 * (K @ S @ K.T).item()), 0.01)


def test_path_calibration_of_a_model_that_never_settles():
    model = MODELS["level"].replace(transition_cov=0)
    assert rk.calibrate(model, rk.RLS(), 1).loss == pytest.approx(0.05, rel=0.02)
    assert 0.02 < true_loss(model, rk.RLS(), 4000, 512) < 0.15
