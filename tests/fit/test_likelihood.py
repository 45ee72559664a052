"""The objective of a fit: its value, its gradient, and that no step of a fit changes it."""

import numpy as np
import pytest
from models import close, dirty, random_model

import robustkf as rk
from robustkf._fit import em, fallback
from robustkf._fit.likelihood import Kept, Likelihood
from robustkf._fit.parameters import FreeParameters
from robustkf._fit.screening import screen
from robustkf._fit.search import Space, Stopping, maximise
from robustkf._fit.start import data_start

VARIANCES = ("transition_cov", "observation_cov")
ALL = ("transition", *VARIANCES)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("initial_cov", ["diffuse", 1.0, 1e9])
def test_exact_gradient(build, correlated, initial_cov):
    rng = np.random.default_rng(0)
    model = random_model(rng, 3, 2, (), correlated, initial_cov=initial_cov)
    y = np.where(rng.random((3, 40, 2)) < 0.1, np.nan, rng.standard_normal((3, 40, 2)))
    parameters, rows = FreeParameters(model, ALL), np.arange(3)
    likelihood = Likelihood.of(parameters, y, data_start(parameters, y, False), burn=4)
    raw = parameters.raw(parameters.start, 3)
    _, gradient = likelihood.gradient(raw, rows, np.full_like(raw, 1e-5))
    for i, move in enumerate(1e-5 * np.eye(parameters.size)):
        slope = (likelihood.value(raw + move, rows) - likelihood.value(raw - move, rows)) / 2e-5
        np.testing.assert_allclose(gradient[:, i], slope, 1e-5, 1e-5)


TIMES = np.arange(80.0)
STARTS = {
    "a stationary part": rk.structural(0.1, 0.01, ar=(0.5, 0.2)),
    "from step 0": rk.structural(0.1, 0.01, damping=0.9).replace(initial_time=0),
    "all stationary": rk.arma((0.5, 0.2), 0.4).replace(observation_cov=0.3),
    "a centred regressor": rk.structural(0.1, regressors=1e6 + TIMES**1.5, ar=0.7),
    "a long gap": rk.structural(0.1, 1.0, noise=1e-3, ar=0.7),
    "slow waves": rk.structural(0.1, None, 0.01, 100.5, harmonics=2, ar=0.7),
}


@pytest.mark.parametrize("name", STARTS)
def test_the_gradient_through_the_start(build, name):
    y = np.random.default_rng(0).standard_normal((3, 400 if name == "a long gap" else 80, 1))
    y[1, :5] = y[2, 30:-30] = np.nan
    parameters, rows = FreeParameters(STARTS[name], VARIANCES), np.arange(3)
    likelihood = Likelihood.of(parameters, y, data_start(parameters, y, False))
    raw = parameters.raw(parameters.start, 3)
    _, gradient = likelihood.gradient(raw, rows, 1e-6 * raw)
    for i, move in enumerate(1e-4 * raw[0] * np.eye(parameters.size)):
        change = likelihood.value(raw + move, rows) - likelihood.value(raw - move, rows)
        np.testing.assert_allclose(gradient[:, i], change / (2 * move[i]), 1e-4, 1e-4)


def test_the_value_under_verdicts_is_that_of_the_pieces_that_are_kept():
    model, rows = rk.structural(0.3, noise=2), np.arange(2)
    y, parameters = dirty(model, 60, 2), FreeParameters(model, VARIANCES)
    kept, cuts = y.copy(), np.zeros((2, 60, 1), bool)
    kept[:, [5, 41]], cuts[:, 30] = np.nan, True
    whole = Likelihood.of(parameters, y, data_start(parameters, y, False))
    raw = parameters.raw(parameters.start, 2)
    pieces = sum(rk.loglik(model, piece, rk.Kalman()) for piece in (kept[:, :30], kept[:, 30:]))
    close(whole.given(Kept(kept, cuts)).value(raw, rows), pieces)
    close(whole.value(raw, rows), rk.loglik(model, y, rk.Kalman()))


def test_no_step_of_a_fit_changes_what_it_is_given():
    model, method, rows = rk.structural(0.1), rk.Mixture(), np.arange(3)
    y = dirty(model, 100, 3)
    y[1, 50:] += 40
    y[2, :, 0] = np.repeat(np.random.default_rng(0).normal(0, 5, 10), 10)  # It falls back.
    parameters = FreeParameters(model, VARIANCES)
    start = data_start(parameters, y, False)
    whole = Likelihood.of(parameters, y, start)
    space = Space(start.unit, parameters.deviations, parameters.stride, whole.terms(start.raw))
    for array in (y, *start, *space):
        array.flags.writeable = False
    before = whole.value(start.raw, rows)

    with np.errstate(all="ignore"):
        screened = screen(whole, method, space, start.raw, rows)
        for array in (*screened.kept, screened.raw, screened.inverse_hessians):
            array.flags.writeable = False
        checked = fallback.check(whole, method, space, start.raw, screened)
        assert 2 in (*checked.classical, *checked.widened)
        objective = whole.given(checked.screened.kept)
        for search in (maximise, em.maximise):
            first, again = (
                search(objective, space, start.raw, rows, Stopping(30, 1e-6)) for _ in "12"
            )
            assert (first.raw == again.raw).all()
    assert (whole.value(start.raw, rows) == before).all()
