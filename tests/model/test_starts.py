"""Stationary and partly diffuse priors."""

import json
import pickle
from fractions import Fraction

import numpy as np
import plain
import pytest
from models import METHODS, close, name_of, random_cov, random_model
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.api import SARIMAX, UnobservedComponents

import robustkf as rk

K, INF = rk.Kalman(), np.inf
exactly = np.frompyfunc(Fraction, 1, 1)


def exact_cov(F, Q):
    """Solves (I - F x F) vec P = vec Q in fractions."""
    F, Q = exactly(F), exactly(Q)
    rows = np.c_[np.eye(Q.size, dtype=int) - np.kron(F, F), Q.ravel()]
    for i in range(Q.size):
        pivot = i + np.flatnonzero(rows[i:, i])[0]
        rows[[i, pivot]] = rows[[pivot, i]]
        scaled = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], scaled)
        rows[i] = scaled
    return rows[:, -1].reshape(Q.shape)


def same_cov(found, expected, tolerance):
    """Entry by entry, in units of the states' deviations."""
    expected = expected.astype(float)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert (abs(found - expected) <= tolerance * scale).all()


def stationary(F, Q=1.0, **others):
    return rk.Model(F, np.eye(np.shape(F)[-1])[0], Q, 1, initial_cov="stationary", **others)


def partly_diffuse(seed, leading=()):
    rng = np.random.default_rng(seed)
    cov, diffuse = random_cov(rng, 4), rng.permutation(4)[: 1 + seed % 3]
    cov[diffuse, diffuse] = INF
    return random_model(rng, 4, 1 + seed % 2, leading, initial_cov=cov)


@pytest.mark.parametrize(
    "roots",
    [
        [0.5],
        [1 - 1e-10],
        [0.3, -0.8, 0.1],
        [0.99] * 2,
        [0.99] * 4,
        [-0.99] * 4,
        [0.999] * 4,
        [0.9] * 5,
        [1 - 1e-9, 0.5],
        [0.9999j, -0.9999j] * 2,
    ],
    ids=str,
)
def test_the_stationary_covariance_is_accurate(roots):
    source = rk.arma(-np.poly(roots).real[1:], [0.4][: len(roots) - 1])
    F, Q = source.transition, source.transition_cov
    same_cov(stationary(F, Q).initial_cov, exact_cov(F, Q), 1e-9)


@pytest.mark.parametrize("roots", [[0.99] * 4, [-0.99] * 4, [0.999] * 4], ids=str)
def test_the_likelihood_under_repeated_roots(roots):
    model = rk.arma(-np.poly(roots)[1:], variance=2.0)
    y = rk.simulate(model, 8, seed=0).observations[:, 0]
    F, Q = exactly(model.transition), exactly(model.transition_cov)
    x, P, expected = np.zeros(4, int), exact_cov(F, Q), 0
    for value in exactly(y):  # The Kalman filter, in fractions.
        S, error, gain = P[0, 0], value - x[0], P[:, 0] / P[0, 0]
        expected -= (np.log(2 * np.pi * float(S)) + float(error**2 / S)) / 2
        x, P = F @ (x + gain * error), F @ (P - S * np.outer(gain, gain)) @ F.T + Q
    assert rk.loglik(model, y, K) == pytest.approx(expected, abs=1e-4)


def test_states_in_very_different_units():
    model, units = random_model(np.random.default_rng(0), 3, 1), np.array([1e-30, 1, 1e30])
    F, Q, scale = model.transition, model.transition_cov, np.outer(units, units)
    found = stationary(F * np.outer(units, 1 / units), Q * scale).initial_cov
    same_cov(found, solve_discrete_lyapunov(F, Q) * scale, 1e-12)


def test_many_states_with_repeated_roots():
    small = rk.arma(-np.poly([0.99] * 4)[1:])
    padded = rk.arma(np.r_[small.transition[:, 0], np.zeros(30)])
    expected = exact_cov(small.transition, small.transition_cov)
    same_cov(padded.initial_cov[:4, :4], expected, 1e-5)


@pytest.mark.parametrize("initial_time", [0, 1])
def test_a_stationary_state_stays_where_it_starts(initial_time):
    model = random_model(np.random.default_rng(1), 3, 2, (4, 1))
    F, H, Q, c = model.transition, model.observation, model.transition_cov, model.transition_offset
    model = rk.Model(
        F, H, Q, 1, initial_cov="stationary", transition_offset=c, initial_time=initial_time
    )
    ahead = rk.forecast(model, np.empty((4, 0, 2)), 5, K)
    close(ahead.state_mean, np.repeat(model.initial_mean[:, None], 5, 1))
    close(ahead.state_cov, np.repeat(model.initial_cov[:, None], 5, 1))
    assert abs(model.initial_mean).min() > 0 and "initial_cov='stationary'" in repr(model)


def test_a_given_mean_is_kept():
    free = stationary([[0.5]], transition_offset=3)
    assert free.initial_mean == 6 and free.replace(transition_offset=1).initial_mean == 2
    for mean in (0, 4):
        given = stationary([[0.5]], transition_offset=3, initial_mean=mean)
        for model in (given, free.replace(initial_mean=mean)):
            assert model.replace(transition=0.8).initial_mean == mean
    asked_later = rk.Model(0.5, 1, 1, 1, transition_offset=3).replace(initial_cov="stationary")
    assert asked_later == free


def test_replace_computes_the_start_again():
    model = stationary([[0.5]], 3.0)
    close(model.replace(observation_cov=2).replace(transition_cov=6).initial_cov, [[8]])
    close(model.replace(transition=0).initial_cov, [[3]])
    many = model.replace(transition_cov=np.reshape([3, 6, 9], (3, 1, 1, 1)))
    close(many.initial_cov.ravel(), [4, 8, 12])
    assert many.replace(transition_cov=3) == model
    close(model.replace(initial_cov=7).replace(transition_cov=6).initial_cov, [[7]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stationary([[1.0]]), "eigenvalue of modulus 1,"),
        (lambda: stationary([[1.9, 1], [-0.9, 0]]), "eigenvalue of modulus 1,"),
        (lambda: stationary([[0.6, 0.8], [-0.8, 0.6]]), "eigenvalue of modulus 1,"),
        (lambda: stationary(np.reshape([0.5, -1.5], (2, 1, 1, 1))), "of series 1 has .* 1.5"),
        (lambda: stationary([[0.5]]).replace(transition=2), "modulus 2"),
        (lambda: stationary([[0.9]], 1e308), "grows beyond"),
        (lambda: stationary(np.reshape([0.1, 0.2, 0.3], (3, 1, 1))), "from step to step"),
        (lambda: rk.Model(1, 1, 1, 1, initial_cov="steady"), '"diffuse" or "stationary"'),
        (lambda: rk.Model(1, 1, 1, 1, initial_cov=[[INF, INF], [INF, INF]]), "diagonal alone"),
        (lambda: rk.Model(1, 1, 1, 1, initial_cov=np.diag([-INF, 1])), r"\[0, 0\] is -inf"),
        (lambda: rk.Model(1, 1, 1, 1, initial_cov=np.diag([INF, -1])), "semidefinite"),
        (lambda: rk.NonlinearModel(abs, abs, 1, 1, initial_cov="stationary"), "finite covariance"),
        (lambda: rk.NonlinearModel(abs, abs, 1, 1, initial_cov=[[INF]]), "finite covariance"),
    ],
)
def test_starts_that_cannot_be(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("seed", range(6))
def test_a_partly_diffuse_prior_equals_conditioning(seed, build):
    model = partly_diffuse(seed, (12,) if seed > 3 else ())
    y = rk.simulate(model, 12, seed=0).observations
    y[[0, 5]] = np.nan
    mean, cov, _ = plain.conditioned(model, y)
    found = rk.smooth(model, y, K)
    close(found.mean, mean, 1e-7)
    close(found.cov, cov, 1e-7)
    stream = rk.Stream(model, K)
    for values in y:
        stream.update(values)
    close(stream.mean, mean[-1], 1e-7)
    close(stream.cov, cov[-1], 1e-7)


def test_each_series_may_have_other_diffuse_states(build):
    priors = np.array([np.diag(d) for d in ([INF, 1], [2, INF], [INF, INF], [3, 4])])
    model = rk.Model([[1, 1], [0, 0.9]], [1, 0], 1, 1, initial_cov=priors)
    y = np.random.default_rng(0).standard_normal((4, 10, 1))
    for method in (K, rk.Huber(), rk.Mixture()):
        together = rk.smooth(model, y, method)
        for b, prior in enumerate(priors):
            close(together.mean[b], rk.smooth(model.replace(initial_cov=prior), y[b], method).mean)


def test_a_partly_diffuse_prior_with_a_regressor_far_from_zero():
    rng = np.random.default_rng(0)
    x, y = 1e5 + np.arange(12), rng.standard_normal((12, 1))
    for variances in ([1, INF], [INF, 1e-8]):
        model = rk.structural(0.1, regressors=x).replace(initial_cov=np.diag(variances))
        found, expected = rk.smooth(model, y, K).mean, plain.conditioned(model, y)[0]
        for state in range(2):
            close(found[:, state], expected[:, state], 1e-6)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_the_mean_of_a_diffuse_state_does_not_matter(method):
    model = rk.structural(0.1, ar=0.6)
    y = rk.simulate(model, 40, seed=0).observations
    shifted = rk.smooth(model, y + 1000, method)
    close(shifted.mean - [1000, 0], rk.smooth(model, y, method).mean, 1e-6)


def test_simulate_draws_the_proper_states_only():
    model = rk.structural(0.1, ar=0.5, ar_variance=3).replace(initial_mean=[7, 0])
    first = rk.simulate(model, 1, 20_000, seed=0).states[:, 0]
    assert (first[:, 0] == 7).all() and first[:, 1].var() == pytest.approx(4, rel=0.03)


def test_builders_start_their_stationary_parts_so():
    model = rk.structural(1, 0.36, 1, 3, damping=0.8, ar=0.5, ar_variance=3)
    close(model.initial_cov, np.diag([INF, 1, INF, INF, 4]))
    doubled = model.replace(transition_cov=2 * model.transition_cov)
    close(doubled.initial_cov, 2 * model.initial_cov)
    for diffuse in (rk.structural(1, 1), rk.structural(1, 0.0, damping=0.8), rk.arma([1.9, -0.9])):
        assert diffuse.initial_cov == "diffuse"


def test_a_builders_part_that_stops_being_stationary():
    model = rk.structural(0.1, ar=0.5)
    assert model.replace(transition=np.eye(2)).initial_cov == "diffuse"
    assert model.replace(transition=[[1, 0], [0.1, 0.5]]).initial_cov == "diffuse"
    by_series = rk.arma(0.5).replace(transition=np.reshape([1, 0], (2, 1, 1, 1)))
    close(by_series.initial_cov.ravel(), [INF, 1])
    by_step = model.replace(transition_cov=np.arange(1, 6)[:, None, None] * np.eye(2))
    close(by_step.initial_cov, model.initial_cov)


def test_later_steps_do_not_change_the_start():
    model, y = stationary([[0.5]]), np.array([1.0, 2])
    ahead = rk.forecast(model, y, 2, K, future={"transition": 1.0})
    close(ahead.mean[:, 0], [rk.filter(model, y, K).mean[-1, 0]] * 2)
    stream = rk.Stream(model, K)
    stream.extend(y, transition=2.0)
    fixed = model.replace(initial_cov=model.initial_cov, transition=2.0)
    close(stream.mean, rk.filter(fixed, y, K).mean[-1])


def test_an_autoregression_beside_a_trend_agrees_with_statsmodels():
    model = rk.structural(0.2, 0.001, noise=0.1, ar=[1.6, -0.65], ar_variance=0.25)
    y = rk.simulate(model, 120, seed=0).observations[:, 0]
    peer = UnobservedComponents(y, "lltrend", autoregressive=2, use_exact_diffuse=True)
    expected = peer.smooth([0.1, 0.2, 0.001, 0.25, 1.6, -0.65]).autoregressive
    found = rk.smooth(model, y, K)
    close(found.component("ar"), expected.smoothed, 1e-6)
    close(found.cov[:, 2, 2], expected.smoothed_cov, 1e-6)


def test_a_constant_agrees_with_statsmodels():
    model = rk.arma([0.5, 0.2], 0.3).replace(transition_offset=[3, 0])
    y = rk.simulate(model, 40, seed=0).observations
    expected = SARIMAX(y, order=(2, 0, 1), trend="c").loglike([3, 0.5, 0.2, 0.3, 1])
    close(rk.loglik(model, y, K), expected, 1e-8)


@pytest.mark.parametrize("method", [K, rk.Mixture()], ids=name_of)
def test_a_leading_gap_changes_nothing(method):
    model = rk.structural(0.1, ar=0.5)
    y = rk.simulate(model, 100, seed=1).observations[:, 0]
    padded = rk.smooth(model, np.r_[np.full(2000, np.nan), y], method).signal
    close(padded[2000:], rk.smooth(model, y, method).signal, 1e-6)
    assert abs(padded).max() < 2 * abs(y).max()


def test_a_long_season_beside_an_autoregression():
    model = rk.structural(0.1, None, 0.1, 52, ar=0.5)
    y = rk.simulate(model, 156, seed=1).observations
    wide = model.replace(initial_cov=np.nan_to_num(model.initial_cov, posinf=1e7))
    close(rk.smooth(model, y, K).signal, rk.smooth(wide, y, K).signal, 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        stationary([[0.5, 0.1], [0, 0.3]], transition_offset=1),
        stationary([[0.5]], initial_mean=2),
        rk.structural(1, 1, damping=0.9, ar=[0.5, 0.1]),
        rk.arma(0.5).replace(transition=np.reshape([1, 0.3], (2, 1, 1, 1))),
        partly_diffuse(1),
    ],
    ids=range(5),
)
def test_files_pickles_and_checkpoints_keep_the_kind_of_start(model, tmp_path):
    model.save(tmp_path / "model.json")
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    rk.Stream(model).save(tmp_path / "stream.npz")
    changes = {"transition_cov": 5, "transition_offset": 2}
    for copy in (
        rk.Model.load(tmp_path / "model.json"),
        rk.Stream.load(tmp_path / "stream.npz").model,
        pickle.loads(pickle.dumps(model)),
    ):
        assert copy == model and repr(copy) == repr(model)
        assert copy.replace(**changes) == model.replace(**changes)
