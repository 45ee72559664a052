"""The classical fit of each builder's model reaches the maximum that statsmodels finds."""

import numpy as np
import pytest
from statsmodels.tsa.api import SARIMAX, UnobservedComponents
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import robustkf as rk

KALMAN = rk.Kalman()
both = pytest.mark.parametrize("algorithm", ["ml", "em"])
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


def sample(model, steps, seed):
    y = rk.simulate(model, steps, seed=seed).observations[:, 0]
    y[40:45] = np.nan
    return 30 * y


def polished(peer, first):
    """Its own search often stops short of the peak, so the simplex method goes on from there."""
    return peer.fit(first, method="nm", maxiter=3000, disp=False, return_params=True)


def test_a_trend_and_a_season():
    model = rk.structural(0.1, 0.01, 0.05, 4)
    y = rk.simulate(model, 150, 6, seed=0).observations
    y[:, 40:45] = np.nan
    found = rk.fit(model, y, KALMAN)
    assert found.converged.all()
    for loglik, values in zip(found.loglik, y, strict=True):
        peer = UnobservedComponents(values, "lltrend", seasonal=4, use_exact_diffuse=True)
        noise, *state = peer.fit(disp=False, return_params=True)
        assert loglik >= rk.loglik(rk.structural(*state, 4, noise=noise), values, KALMAN) - 1e-6


@both
@pytest.mark.parametrize("seed", [0, 1])
def test_a_level_and_an_autoregression(algorithm, seed):
    y = sample(rk.structural(0.1, ar=[1.2, -0.7], ar_variance=2), 120, seed)
    coefficients = np.zeros((3, 3), bool)
    start = rk.structural(1, ar=[0.5, -0.2])
    coefficients[1:, 1:] = np.isin(start.transition[1:, 1:], [0.5, -0.2])
    free = {"transition": coefficients, "transition_cov": True, "observation_cov": True}
    found = rk.fit(
        start, y, KALMAN, free=free, algorithm=algorithm, tol=1e-3 if algorithm == "em" else None
    )
    Q, R = found.model.transition_cov, found.model.observation_cov
    ours = np.r_[R[0], Q[0, 0], Q[1, 1], found.model.transition[coefficients]]

    peer = UnobservedComponents(y, "llevel", autoregressive=2, use_exact_diffuse=True)
    theirs = polished(peer, peer.fit(disp=False, return_params=True))
    assert found.converged and peer.loglike(ours) > peer.loglike(theirs) - 1e-3
    np.testing.assert_allclose(ours, theirs, 0.02)


class DampedTrend(MLEModel):
    """The level is diffuse and the slope stationary. The parameters are three variances."""

    start_params = np.array([900.0, 90.0, 90.0])

    def __init__(self, y, damping):
        start = Initialization(2)
        start.set(0, "diffuse")
        start.set(1, "stationary")
        super().__init__(y, k_states=2, initialization=start)
        self["design"], self["selection"] = [[1, 0]], np.eye(2)
        self["transition"] = damping

    def transform_params(self, unconstrained):
        return unconstrained**2

    def untransform_params(self, constrained):
        return constrained**0.5

    def update(self, params, **options):
        params = super().update(params, **options)
        self["obs_cov", 0, 0], self["state_cov"] = params[0], np.diag(params[1:])


@both
@pytest.mark.parametrize("damping", [0.8, 0.98])
def test_a_damped_slope(algorithm, damping):
    y = sample(rk.structural(1, 0.3, damping=damping), 120, 0)
    start = rk.structural(1, 1, damping=damping)
    found = rk.fit(start, y, KALMAN, algorithm=algorithm, tol=1e-4 if algorithm == "em" else None)
    ours = np.r_[found.model.observation_cov[0], found.model.transition_cov.diagonal()]

    peer = DampedTrend(y, start.transition)
    theirs = polished(peer, peer.start_params)
    assert found.converged and peer.loglike(ours) > peer.loglike(theirs) - 1e-3
    np.testing.assert_allclose(ours, theirs, 0.02)


@pytest.mark.parametrize(
    ("ar", "ma"), [([0.95], []), ([], [0.6]), ([0.7], [0.4]), ([1.2, -0.6], [-0.3])], ids=str
)
@both
def test_arma(ar, ma, algorithm):
    y = sample(rk.arma(ar, ma), 100, 0)
    start = rk.arma([0.1] * len(ar), [0.1] * len(ma))
    free = {"transition": start.transition == 0.1, "transition_cov": True}
    found = rk.fit(start, y, KALMAN, free=free, algorithm=algorithm)

    peer = SARIMAX(y, order=(len(ar), 0, len(ma)))
    theirs = polished(peer, peer.fit(disp=False, return_params=True))
    assert found.converged and found.loglik == pytest.approx(peer.loglike(theirs), abs=1e-4)
    Q = found.model.transition_cov
    ours = np.r_[found.model.transition[free["transition"]], Q[0, 1:][: len(ma)] / Q[0, 0], Q[0, 0]]
    np.testing.assert_allclose(ours, theirs, 0.01)
