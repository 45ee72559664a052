"""The classical filter and smoother against brute force and statsmodels."""

import numpy as np
import plain
import pytest
from models import MODELS, close, random_cov, random_model

import robustkf as rk

# Every fixed size, its neighbours, and sizes for the dense and BLAS kernels.
SIZES = [(1, 1), (2, 1), (3, 1), (4, 1), (1, 2), (2, 2), (3, 2), (4, 2), (6, 3), (2, 5), (13, 2)]


def gappy(rng, shape, share=0.2):
    return np.where(rng.random(shape) < share, np.nan, rng.standard_normal(shape))


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("leading", [(), (12,), (3, 1), (3, 12)])
def test_equals_conditioning(build, n, m, correlated, leading):
    rng = np.random.default_rng([n, m, len(leading)])
    model = random_model(rng, n, m, leading, correlated, sparse=n > 6 and correlated)
    y = gappy(rng, (3, 12, m))
    smoothed, filtered = rk.smooth(model, y, rk.Kalman()), rk.filter(model, y, rk.Kalman())
    for b in range(3):
        mean, cov, loglik = plain.conditioned(model._part(b), y[b])
        close(smoothed.mean[b], mean)
        close(smoothed.cov[b], cov)
        close([smoothed.loglik[b], filtered.loglik[b]], [loglik, loglik])
        mean, cov, _ = plain.conditioned(model._part(b), y[b, :7])
        close(filtered.mean[b, 6], mean[6])
        close(filtered.cov[b, 6], cov[6])


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (3, 1), (4, 2), (2, 3), (5, 2)])
@pytest.mark.parametrize("correlated", [False, True])
def test_diffuse_prior_is_exact(build, n, m, correlated):
    rng = np.random.default_rng([n, m])
    F = np.linalg.qr(rng.standard_normal((n, n)))[0]
    model = random_model(rng, n, m, (), correlated, transition=F, initial_cov="diffuse")
    y = gappy(rng, (5, 20, m))
    smoothed, filtered = rk.smooth(model, y, rk.Kalman()), rk.filter(model, y, rk.Kalman())
    for b in range(5):
        mean, cov, _ = plain.conditioned(model, y[b])
        close(smoothed.mean[b], mean, 1e-8)
        close(smoothed.cov[b], cov, 1e-8)
        close(filtered.mean[b, -1], mean[-1], 1e-8)


@pytest.mark.parametrize("rank", [1, 2])
def test_singular_covariances(build, rank):
    rng = np.random.default_rng(rank)
    singular = {k: random_cov(rng, 4, rank=rank) for k in ("transition_cov", "initial_cov")}
    model = random_model(rng, 4, 2, observation_cov=random_cov(rng, 2, rank=1), **singular)
    y = rk.simulate(model, 10, seed=1).observations
    result = rk.smooth(model, y, rk.Kalman())
    mean, cov, loglik = plain.conditioned(model, y)
    close(result.mean, mean, 1e-7)
    np.testing.assert_allclose(result.cov, cov, atol=1e-9)
    close(result.loglik, loglik, 1e-7)


def test_duplicate_noiseless_sensors_add_nothing():
    one = rk.Model([[1, 1], [0, 1]], [[1, 0.3]], 0.5, 0)
    two = one.replace(observation=[[1, 0.3], [2, 0.6]], observation_cov=0, observation_offset=0)
    y = np.random.default_rng(0).standard_normal((30, 1))
    expected, found = rk.smooth(one, y, rk.Kalman()), rk.smooth(two, y * [1, 2], rk.Kalman())
    close(found.mean, expected.mean)
    close(found.loglik, expected.loglik)


def test_noiseless_moving_average_smooths_stably():
    model = rk.arma([0.6], [0.5, 0.2])
    y = rk.simulate(model, 120, seed=0).observations
    result, (mean, cov, _) = rk.smooth(model, y, rk.Kalman()), plain.conditioned(model, y)
    close(result.mean, mean)
    close(result.cov, cov)


def test_agrees_with_statsmodels_under_a_diffuse_prior():
    import statsmodels.api as sm

    model = rk.structural(0.3, 0.02, 0.1, 4, noise=2.0)
    y = rk.simulate(model, 80, seed=0).observations[:, 0]
    y[[2, 30, 31]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    theirs = peer.smooth([2.0, 0.3, 0.02, 0.1])
    ours = rk.smooth(model, y, rk.Kalman())
    close(ours.mean, theirs.smoothed_state.T, 1e-8)
    close(ours.cov, theirs.smoothed_state_cov.transpose(2, 0, 1), 1e-8)
    finite = theirs.filter_results.forecasts_error_diffuse_cov[0, 0] < 1e-9
    close(ours.loglik, theirs.llf_obs[finite].sum(), 1e-8)


def test_fields_on_request(build):
    from scipy import stats

    rng = np.random.default_rng(0)
    model = random_model(rng, 3, 2)
    y = rng.standard_normal((300, 2))
    y[5] = y[7, 0] = np.nan
    keep = "predicted_mean predicted_cov innovation innovation_cov gain p_value signal cov mean"
    r, twin = (
        rk.filter(model, y, rk.Kalman(), keep=keep.split()),
        plain.filtered(model, y, rk.Kalman()),
    )
    H, d = model.observation, model.observation_offset
    S, e = (
        H @ twin["predicted_cov"] @ H.T + model.observation_cov,
        y - twin["predicted_mean"] @ H.T - d,
    )
    close(r.predicted_mean, twin["predicted_mean"])
    close(r.predicted_cov, twin["predicted_cov"])
    close(r.innovation, e)
    close(r.innovation_cov, S)
    close(r.gain[8:], (twin["predicted_cov"] @ H.T @ np.linalg.inv(S))[8:])
    close(r.signal, twin["mean"] @ H.T + d)
    close(r.signal_var, np.diagonal(H @ twin["cov"] @ H.T, axis1=1, axis2=2))
    close(r.interval(0.9)[1], r.signal + stats.norm.ppf(0.95) * np.sqrt(r.signal_var))
    expected = stats.chi2.sf(np.einsum("ti,tij,tj->t", e, np.linalg.inv(S), e), 2)
    expected[7] = stats.chi2.sf(e[7, 1] ** 2 / S[7, 1, 1], 1)
    close(r.p_value, expected)
    assert r.weight is None and not r.gain[5].any() and not r.gain[7, :, 0].any()


def test_unknown_states_have_infinite_variance():
    model = MODELS["trend"].replace(initial_cov="diffuse")
    first = rk.filter(model, [3.0, 4.0], rk.Kalman())
    assert first.cov[0, 1, 1] == np.inf and np.isfinite(first.cov[1]).all()
    close(first.signal_var[:, 0], [1, 1])
    hidden = rk.Model(np.eye(2), [1, 0], 1, 1)
    cov = rk.smooth(hidden, np.arange(6.0), rk.Kalman()).cov
    assert (cov[:, 1, 1] == np.inf).all()
    close(cov[:, :1, :1], rk.smooth(rk.structural(), np.arange(6.0), rk.Kalman()).cov)


@pytest.mark.parametrize("lag", [0, 1, 5, 40, 200])
@pytest.mark.parametrize("method", [rk.Kalman(), rk.RIC(), rk.Gate()], ids=repr)
def test_fixed_lag_equals_smoothing_the_past(build, lag, method):
    model = MODELS["trend"].replace(initial_cov="diffuse")
    y = rk.simulate(model, 100, 3, seed=0).observations
    y[1, 50] = np.nan
    lagged = rk.smooth(model, y, method, lag=lag)
    for t in (1, 2, 31, 32, 49, 64, 98, 99):
        expected = rk.smooth(model, y[:, : t + lag + 1], method)
        close(lagged.mean[:, t], expected.mean[:, t])
        close(lagged.cov[:, t], expected.cov[:, t])


@pytest.mark.parametrize("lag", [None, 45])
def test_long_series_are_smoothed_from_checkpoints(build, lag):
    rng = np.random.default_rng(0)
    model = random_model(rng, 20, 2, sparse=True)
    y = gappy(rng, (2, 1500, 2), 0.001)
    result = rk.smooth(model, y, rk.Kalman(), lag=lag)
    mean, cov = plain.backward(model, plain.filtered(model, y[1], rk.Kalman()))
    close(result.mean[1], mean, 1e-9 if lag is None else 1e-5)
    close(result.cov[1], cov, 1e-9 if lag is None else 1e-5)


@pytest.mark.parametrize(("prior", "gap"), [(900, 0), (1e5, 0), (1, 1000)])
def test_smoothed_variances_survive_a_large_filtered_one(build, prior, gap):
    from fractions import Fraction

    model = MODELS["trend"].replace(initial_cov=prior, transition_cov=np.diag([0.125, 0.015625]))
    y = np.r_[np.zeros(3), np.full(gap, np.nan), np.zeros(5)]
    F, Q, P = (
        np.vectorize(Fraction)(M)
        for M in (model.transition, model.transition_cov, model.initial_cov)
    )
    steps = []
    for value in y:  # In exact arithmetic.
        Pp = F @ P @ F.T + Q
        P = Pp if np.isnan(value) else Pp - np.outer(Pp[0], Pp[0]) / (Pp[0, 0] + 1)
        steps.append((Pp, P))
    found = rk.smooth(model, y, rk.Kalman()).cov
    for t in range(len(y) - 2, len(y) - 9, -1):
        ((a, b), (_, d)), filtered = steps[t + 1][0], steps[t][1]
        J = filtered @ F.T @ np.array([[d, -b], [-b, a]]) / (a * d - b * b)
        P = filtered + J @ (P - steps[t + 1][0]) @ J.T
        close(found[t], P, 1e-7 if gap else 1e-9)
