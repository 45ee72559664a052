"""Draws from a model, clean and contaminated."""

import numpy as np
import pytest
from models import MODELS, close, random_model

import robustkf as rk

K = rk.Kalman()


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
