"""Several and fractional seasons, a fading slope and a reverting part."""

import numpy as np
import pytest
from models import close
from statsmodels.tsa.api import UnobservedComponents

import robustkf as rk

HARD = [
    {"period": 52.18, "harmonics": 6},
    {"period": 365.25, "harmonics": 4},
    {"period": (24, 168), "harmonics": (6, 3)},
    {"period": (7, 365.25), "harmonics": (None, 3)},
    {"period": (12, 48)},
    {"period": 4, "damping": 0.8, "ar": 0.8},
]


def drawn(model, steps=600):
    return rk.simulate(model.replace(initial_cov=4), steps, seed=1).observations.ravel()


def test_against_statsmodels():
    given = {"harmonics": (3, 2), "ar": (0.5, -0.3), "ar_variance": 0.7}
    model = rk.structural(0.1, 0.01, (0.02, 0.03), (12, 30.4), **given)
    y, waves = drawn(model), [{"period": 12, "harmonics": 3}, {"period": 30.4, "harmonics": 2}]
    theirs = UnobservedComponents(y, "lltrend", freq_seasonal=waves, autoregressive=2)
    expected = theirs.smooth([1, 0.1, 0.01, 0.02, 0.03, 0.7, 0.5, -0.3])
    found = rk.smooth(model, y, rk.Kalman())
    close(found.component("season_30.4")[50:], expected.freq_seasonal[1].smoothed[50:], 1e-3)
    close(found.component("ar")[50:], expected.autoregressive.smoothed[50:], 1e-3)
    assert [len(group) for group in model.tied] == [6, 4]


def test_a_damped_slope_levels_off():
    model = rk.structural(0.0, 1.0, noise=1e-9, damping=0.5)
    ahead = rk.forecast(model, [0, 8, 12], 30, rk.Kalman()).mean
    close(ahead[[0, 1, -1], 0], [14, 15, 16], 1e-6)


def test_a_wave_that_two_seasons_share_appears_once():
    assert rk.structural(None, None, 1.0, (168, 24), harmonics=(8, 3)).n_states == 2 * (7 + 3)
    assert rk.structural(None, None, 1.0, (4, 12)).n_states == 11
    assert rk.structural(None, None, 1.0, (4, 7)).n_states == 3 + 6


@pytest.mark.parametrize("parts", HARD, ids=str)
def test_a_diffuse_start_works_for_slow_waves(parts, build):
    model = rk.structural(0.1, 1e-4, 1e-4, **parts).replace(initial_cov="diffuse")
    y = drawn(model)
    F, h, Q = model.transition, model.observation[0], model.transition_cov
    # Generalised least squares for the start, then Gaussian conditioning on the rest.
    rows = np.array([h @ np.linalg.matrix_power(F, t) for t in range(len(y))])
    lagged = rows @ Q @ rows.T
    cov = np.zeros((len(y), len(y)))
    for t in range(1, len(y)):
        cov[t, 1:] = cov[t - 1, :-1] + lagged[t - 1, :-1]
    whiten = np.linalg.inv(np.linalg.cholesky(cov + np.eye(len(y))))
    start = np.linalg.lstsq(whiten @ rows, whiten @ y, rcond=1e-9)[0]
    expected = y - whiten.T @ whiten @ (y - rows @ start)
    found = rk.smooth(model, y + 1e6, rk.Kalman(), keep="signal").signal[:, 0] - 1e6
    assert abs(found - expected).max() < 1e-3


@pytest.mark.parametrize("parts", [HARD[0], HARD[2], HARD[-1]], ids=str)
def test_such_models_fit_stream_and_take_regressors(parts):
    x = np.random.default_rng(0).standard_normal(600)
    y = drawn(rk.structural(0.1, 1e-4, 1e-4, **parts)) + 3 * x
    y[200] += 40
    fitted = rk.fit(rk.structural(1, 1, 1, regressors=1e9 + x, **parts), 1e-4 * y)
    result = rk.smooth(fitted.model, 1e-4 * y, keep=("mean", "outlier"))
    assert fitted.converged and 0.6 < 1e8 * fitted.model.observation_cov.item() < 1.4
    assert (
        np.flatnonzero(result.outlier).tolist() == [200]
        and abs(1e4 * result.mean[-1, -1] - 3) < 0.2
    )
    model = rk.structural(0.1, 1e-4, 1e-4, **parts)
    close(rk.Stream(model).extend(y - 3 * x).mean[-1], rk.filter(model, y - 3 * x).mean[-1], 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"damping": 0.9}, "no slope"),
        ({"slope": 1, "damping": 1.2}, "damping"),
        ({"ar": 1.0}, "stationary"),
        ({"ar": 0.5, "ar_variance": -1}, "ar_variance"),
        ({"seasonal": 1, "period": (7, 7)}, "different"),
        ({"seasonal": 1, "period": (7, 30.4)}, "harmonics"),
        ({"seasonal": (1, 2, 3), "period": (7, 12)}, "seasonal must be one"),
        ({"seasonal": 1, "period": (7, 12), "harmonics": (4, 2)}, "at most 3"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rk.structural(**arguments)
