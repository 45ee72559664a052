"""Maximum likelihood and EM, and the options of a fit."""

import numpy as np
import pytest
from models import MODELS, close, variances
from scipy import optimize

import robustkf as rk

KALMAN = rk.Kalman()
ALL = ("transition", "transition_cov", "observation_cov")
both = pytest.mark.parametrize("algorithm", ["ml", "em"])


def never_falls(history):
    assert np.isfinite(history).all() and (np.diff(history) >= 0).all()


@both
@pytest.mark.parametrize("start", [(1, 1), (1e10, 1e-3), (1e-3, 1e10), (1.5e-2, 1.5e3)])
@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_nile(algorithm, start, unit):
    model = rk.structural(level=start[1], noise=start[0])
    found = rk.fit(model, rk.nile()[1] * unit, KALMAN, algorithm=algorithm)
    assert (
        found.converged and found.status == "converged" and len(found.history) == found.n_iter + 1
    )
    np.testing.assert_allclose(
        variances(found.model) / unit**2, [15099, 1469.1], {"ml": 1e-4, "em": 1e-2}[algorithm]
    )
    close(found.loglik, rk.loglik(found.model, rk.nile()[1] * unit, KALMAN))
    close(found.aic, 4 - 2 * found.loglik)


CASES = {
    "full covariances": ("transition_cov", "observation_cov"),
    "masked transition": {
        "transition": np.array([[True, True], [False, False]]),
        "observation_cov": True,
    },
    "observation": {
        "observation": np.array([[False, True], [True, False]]),
        "transition_cov": "scale",
    },
    "offsets": ("transition_offset", "observation_cov", "initial_mean"),
    "scales": {"transition": "scale", "observation_cov": "scale", "observation_offset": True},
    "one variance": {"observation_cov": np.array([[True, False], [False, False]])},
}


@pytest.mark.parametrize("free", CASES.values(), ids=CASES)
@pytest.mark.parametrize("initial_time", [0, 1])
def test_em_and_ml_meet(free, initial_time):
    model = rk.Model(
        [[0.7, 0.2], [-0.1, 0.6]], [[1, 0.4], [0.2, 1]], [[1, 0.3], [0.3, 1]], [[1, 0.4], [0.4, 1]],
        initial_cov=2, initial_time=initial_time,
    )  # fmt: skip
    y = rk.simulate(model, 200, seed=1).observations
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    ml, em = (rk.fit(model, y, KALMAN, free=free, algorithm=a, tol=1e-5) for a in ("ml", "em"))
    never_falls(em.history)
    never_falls(ml.history)
    assert ml.converged and em.loglik > rk.loglik(model, y, KALMAN)
    assert em.loglik == pytest.approx(ml.loglik, abs=0.01)
    for name in ("transition", "observation", "transition_cov", "observation_cov"):
        choice = free.get(name, False) if isinstance(free, dict) else name in free
        if not isinstance(choice, str):
            fixed = ~np.broadcast_to(choice, (2, 2))
            for found in (ml, em):
                assert (getattr(found.model, name)[fixed] == getattr(model, name)[fixed]).all()


def test_one_em_iteration_is_the_textbook_update():
    import plain

    model = rk.Model(0.4, 1, 2, 3, initial_cov=1, initial_time=1)
    y = rk.simulate(MODELS["ar1"], 50, seed=0).observations
    forward = plain.filtered(model, y, KALMAN)
    x, P = (a.ravel() for a in plain.backward(model, forward))
    J = 0.4 * forward["cov"].ravel()[:-1] / forward["predicted_cov"].ravel()[1:]
    A, B, C = (x**2 + P)[:-1].sum(), (x[1:] * x[:-1] + P[1:] * J).sum(), (x**2 + P)[1:].sum()
    R = ((y[:, 0] - x) ** 2 + P).mean()
    for free, F in ((ALL, B / A), (ALL[1:], 0.4)):
        found = rk.fit(model, y, KALMAN, free=free, algorithm="em", max_iter=1).model
        close(
            [found.transition.item(), *variances(found)], [F, R, (C - 2 * F * B + F * F * A) / 49]
        )


@both
def test_a_per_step_covariance_gets_a_common_factor(algorithm):
    dt = np.random.default_rng(0).uniform(0.2, 3, 300)
    y = rk.simulate(rk.kinematic(1, 1, dt, 0.3, 2), 300, seed=0).observations

    def loss(logs):
        return -rk.loglik(rk.kinematic(1, 1, dt, *np.exp(logs)), y, KALMAN)

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead")
    assert rk.fit(rk.kinematic(1, 1, dt), y, KALMAN, algorithm=algorithm).loglik == pytest.approx(
        -best.fun, abs=1e-3
    )


@both
def test_burn_leaves_out_the_first_terms(algorithm):
    model, y = MODELS["level"], 50 + rk.simulate(MODELS["level"], 200, seed=0).observations
    found = rk.fit(model, y, KALMAN, burn=15, algorithm=algorithm)
    close(found.loglik, rk.loglik(found.model, y, KALMAN) - rk.loglik(found.model, y[:15], KALMAN))
    close(variances(found.model), variances(rk.fit(rk.structural(), y[14:], KALMAN).model), 0.05)


def test_waves_of_a_season_share_one_variance():
    model = rk.structural(0.1, None, 0.02, 12.5, harmonics=3)
    found = rk.fit(model, rk.simulate(model, 600, seed=0).observations, KALMAN)
    ratio = found.model.transition_cov[1, 1] / model.transition_cov[1, 1]
    close(found.model.transition_cov[1:, 1:], ratio * model.transition_cov[1:, 1:])
    assert 0.6 < ratio < 1.6 and found.aic == 6 - 2 * found.loglik


@both
def test_a_batch_equals_its_series(build, algorithm):
    y = rk.simulate(MODELS["level"], 120, 11, 0, rk.Contamination(0.03, 20)).observations
    together = rk.fit(MODELS["level"], y, algorithm=algorithm)
    for b in (0, 10):
        alone = rk.fit(MODELS["level"], y[b], algorithm=algorithm)
        close(variances(together.model)[b, 0], variances(alone.model), 1e-4)


def test_progress_goes_to_standard_error(capsys):
    rk.fit(rk.structural(), rk.nile()[1], progress=True)
    shown = capsys.readouterr()
    assert "100%" in shown.err and not shown.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ("Q",)}, "each name in free"),
        ({"free": ()}, "nothing to fit"),
        ({"free": "initial_mean"}, "prior is diffuse"),
        ({"free": {"transition_cov": [1, 2]}}, "boolean mask"),
        ({"algorithm": "newton"}, "algorithm"),
        ({"burn": 100}, "burn"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rk.fit(rk.structural(), rk.nile()[1], **options)


def test_ties_belong_to_the_model_and_not_to_its_names(tmp_path):
    truth = rk.Model(np.diag([0.9, 0.9]), 1, np.diag([1, 9]), 1, initial_cov=1)
    y, start = rk.simulate(truth, 1000, seed=0).observations, truth.replace(transition_cov=1)
    free = rk.fit(start, y, KALMAN).model.transition_cov
    start.replace(state_names=["season_a", "season_b"]).save(tmp_path / "named")
    close(rk.fit(rk.Model.load(tmp_path / "named"), y, KALMAN).model.transition_cov, free)
    start.replace(tied=[[0, 1]]).save(tmp_path / "tied")
    tied = rk.fit(rk.Model.load(tmp_path / "tied"), y, KALMAN).model.transition_cov
    assert free[1, 1] > 5 * free[0, 0] and tied[1, 1] == tied[0, 0]
    waves = rk.structural(1, None, 1, 12, harmonics=2)
    assert waves.replace(state_names=list("abcde")).tied == ((1, 2, 3, 4),)
    for bad in ([[0, 2]], [[0], [0]], [0, 1], "ab"):
        with pytest.raises(ValueError, match="tied must be groups"):
            start.replace(tied=bad)
