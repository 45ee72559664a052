"""How one outlier disturbs the classical filter and smoother."""

import numpy as np
import pytest
from models import MODELS, close, random_model

import robustkf as rk

K = rk.Kalman()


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
