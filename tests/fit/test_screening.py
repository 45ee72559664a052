"""A robust fit leaves out the outliers, and starts afresh at the jumps."""

import dataclasses

import numpy as np
import pytest
from models import MODELS, close, variances

import robustkf as rk

KALMAN = rk.Kalman()


@pytest.mark.parametrize("algorithm", ["ml", "em"])
@pytest.mark.parametrize(("rate", "tolerance"), [(0, 0.03), (0.05, 0.1)])
@pytest.mark.parametrize("method", [None, rk.Huber()])
def test_robust_fit_matches_the_classical_fit_of_clean_data(algorithm, rate, tolerance, method):
    clean = rk.simulate(MODELS["ar1"], 500, 96, 0).observations
    y = rk.simulate(MODELS["ar1"], 500, 96, 0, rk.Contamination(rate, 20, 25, True)).observations
    expected = np.median(variances(rk.fit(MODELS["ar1"], clean, KALMAN).model), 0)
    found = rk.fit(MODELS["ar1"], y, method, algorithm=algorithm)
    np.testing.assert_allclose(np.median(variances(found.model), 0), expected, tolerance)
    close(found.loglik, rk.loglik(found.model, y, method))


@pytest.mark.parametrize(
    "method", [rk.Mixture(), rk.RLS(), rk.GeneralizedError(), rk.StudentT()], ids=repr
)
def test_robust_fit_ignores_absurd_values(method):
    y = rk.simulate(MODELS["trend"], 400, seed=0).observations
    expected = rk.fit(MODELS["trend"], y, KALMAN).model
    y[[50, 200], 0] = 1e300, -1e9
    close(variances(rk.fit(MODELS["trend"], y, method).model), variances(expected), 0.15)


def test_robust_fit_does_not_take_a_shift_for_drift():
    y = rk.simulate(MODELS["slow"], 400, seed=0).observations + 30 * (np.arange(400) > 200)[:, None]
    assert rk.fit(rk.structural(), y).model.transition_cov < 0.03


@pytest.mark.parametrize(
    "method",
    [rk.RLS(), rk.RLS(bound=0.3), rk.RLS(bound=30), rk.RIC(), rk.RIC(0.2, clip="observation")],
    ids=repr,
)
def test_a_clipping_fit_leaves_out_what_its_own_filter_is_surprised_by(method, monkeypatch):
    y = rk.simulate(MODELS["level"], 300, seed=1).observations
    y[100:110] += 12
    seen, verdicts = [], type(method)._verdicts

    def noted(self, plan, values):
        seen.append((plan, verdicts(self, plan, values)))
        return seen[-1][1]

    monkeypatch.setattr(type(method), "_verdicts", noted)
    rk.fit(MODELS["level"], y, method)
    plan, last = seen[-1]
    noises = {name: plan.arrays[name].item() for name in ("transition_cov", "observation_cov")}
    model, recovering = MODELS["level"].replace(**noises), dataclasses.replace(method, recover=5)
    found = rk.filter(model, y, recovering, keep=("p_value", "change"))
    surprised = (found.p_value < 1e-3) & ~found.change
    assert (last.rejected[0, :, 0] == surprised).all() and last.rejected.any()


def test_a_fit_that_protects_against_jumps_keeps_the_values_after_one():
    y = rk.simulate(MODELS["slow"], 600, seed=0).observations
    expected = rk.fit(MODELS["slow"], y, KALMAN).model
    y += 40 * (np.arange(600) // 100 % 2)[:, None]
    found = rk.fit(MODELS["slow"], y, rk.RLS(protect="innovation")).model
    close(found.observation_cov, expected.observation_cov, 0.05)
    close(found.transition_cov, expected.transition_cov, 0.5)


@pytest.mark.parametrize("spike", [13, 18, 36])
def test_four_years_with_a_spike_and_a_shift(spike):
    t = np.arange(48)
    y = 5 * np.sin(t * np.pi / 6) + 30 * (t >= 24) + 60 * (t == spike)
    y = y + np.random.default_rng(0).normal(size=(10, 48))
    found = rk.fit(rk.structural(1, None, 1, 12), y[..., None])
    assert (found.status == "converged").all() and found.model.observation_cov.max() < 2
