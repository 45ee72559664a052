"""A stationary start follows the parameters of a fit."""

import numpy as np
import pytest
from models import close
from statsmodels.tsa.api import SARIMAX

import robustkf as rk

K = rk.Kalman()


@pytest.mark.parametrize("algorithm", ["ml", "em"])
def test_an_autoregression_with_a_constant_reaches_the_maximum(algorithm):
    truth = rk.arma(0.8, variance=900.0).replace(transition_offset=10)
    y = rk.simulate(truth, 50, seed=2).observations
    free = ["transition", "transition_cov", "transition_offset"]
    found = rk.fit(rk.arma(0.5), y, K, free=free, algorithm=algorithm)
    peer = SARIMAX(y, order=(1, 0, 0), trend="c").fit(disp=False, method="nm", maxiter=5000)
    assert found.converged and found.loglik == pytest.approx(peer.llf, abs=1e-3)
    close(rk.loglik(found.model, y, K), found.loglik)
    F, Q = found.model.transition, found.model.transition_cov
    close(found.model.initial_cov, Q / (1 - F**2))


@pytest.mark.parametrize("algorithm", ["ml", "em"])
def test_no_variance_of_a_partly_stationary_model_can_be_bettered(algorithm):
    parts = {"damping": 0.9, "ar": [0.5, -0.6]}
    y = rk.simulate(rk.structural(0.0, 2, ar_variance=9, **parts), 60, 3, seed=0).observations
    start = rk.structural(0.0, 1, **parts)
    found = rk.fit(start, y, K, free="transition_cov", algorithm=algorithm)
    assert found.converged.all()
    close(rk.loglik(found.model, y, K), found.loglik)
    for state in (1, 2):
        for factor in (0.995, 1.005):
            Q = found.model.transition_cov.copy()
            Q[..., state, state] *= factor
            other = rk.loglik(found.model.replace(transition_cov=Q), y, K)
            assert (other < found.loglik + 1e-6).all()


def test_a_moving_average_reaches_the_maximum():
    y = rk.simulate(rk.arma(0.7, [0.5, -0.3], 4.0), 60, seed=0).observations
    found = rk.fit(rk.arma(0.7, [0.1, 0.1]), y, K)
    peer = SARIMAX(y, order=(1, 0, 2), enforce_stationarity=False, initialization="stationary")
    best = peer.fit_constrained({"ar.L1": 0.7}, disp=False)
    assert found.loglik == pytest.approx(best.llf, abs=1e-4)
    close(rk.loglik(found.model, y, K), found.loglik)


def test_the_units_of_the_data_do_not_matter():
    model = rk.structural(0.1, ar=0.7)
    y = rk.simulate(model, 80, seed=0).observations
    small, large = (rk.fit(model, unit * y).model for unit in (1, 1e6))
    close(large.transition_cov, 1e12 * small.transition_cov, 1e-4)
    close(large.initial_cov, 1e12 * small.initial_cov, 1e-4)


def test_the_search_stays_stationary():
    y = np.random.default_rng(0).standard_normal((3, 100, 1)).cumsum(1).cumsum(1)
    model = rk.Model(0.5, 1, 1, 0, initial_cov="stationary")
    found = rk.fit(model, y, K, free=["transition", "transition_cov"])
    assert ((found.model.transition > 0.99) & (found.model.transition < 1)).all()
    close(rk.loglik(found.model, y, K), found.loglik, 1e-6)


def test_a_prior_that_is_freed_is_no_longer_stationary():
    y = rk.simulate(rk.arma(0.5).replace(initial_cov=100), 10, 200, seed=0).observations
    found = rk.fit(rk.arma(0.5), y, K, free=["transition_cov", "initial_cov"], pooled=True)
    close(found.model.initial_cov, [[np.mean(y[:, 0] ** 2)]], 1e-3)
    with pytest.raises(ValueError, match="prior is diffuse"):
        rk.fit(rk.structural(ar=0.5), y, free="initial_cov")


def test_a_part_that_the_level_may_drive_starts_diffuse():
    model = rk.structural(0.1, ar=0.5)
    y = rk.simulate(model, 80, seed=0).observations
    found = rk.fit(model, y, K, free={"transition": np.array([[0, 0], [1, 1]], bool)})
    assert found.model.initial_cov == "diffuse"
    close(rk.loglik(found.model, y, K), found.loglik)
