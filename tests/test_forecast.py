"""Forecasts, and the future values that they need."""

import numpy as np
import plain
import pytest
from models import close, random_model

import robustkf as rk

K = rk.Kalman()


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
