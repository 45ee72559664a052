"""Loops that use a model's structure give what the general ones give."""

import numpy as np
import pytest
from models import MODELS, close, dirty, random_cov, random_model

import robustkf as rk
from robustkf._calibrate.covariances import covariance_path
from robustkf._calibrate.rls import LeastSquaresClipper
from robustkf._calibrate.trials import DriftTrial, FilterTrial
from robustkf._engine.plan import make_plan
from robustkf._engine.run import run
from robustkf._inputs.data import Data

B, T = 11, 150


def shifting(kind):
    rng = np.random.default_rng(0)
    model = rk.structural(0.1, 0.01, 0.05, {"long": 24, "short": 4}.get(kind, 9))
    n = model.n_states
    if kind == "noisy":
        model = model.replace(transition_cov=0.01 * random_cov(rng, n))
    elif kind == "precise":
        model = model.replace(observation_cov=1e-4)
    elif kind == "with-ar":
        model = rk.structural(0.1, 0.01, 0.05, 12, ar=[0.5, 0.2])
    elif kind == "still":  # Most states keep their value.
        F = np.eye(n) + 0.3 * np.diag([1, 0, 0, 1, *[0] * (n - 5)], 1)
        model = rk.Model(F, rng.normal(size=n), np.diag(rng.uniform(size=n)), 1)
    elif kind in ("by-series", "by-step"):  # The shift is not always by a factor of 1.
        leading = (B, 1) if kind == "by-series" else (T,)
        factor = np.where(rng.random((*leading, 1, 1)) < 0.2, 0.9, 1)
        model = model.replace(transition=factor * model.transition)
    return model.replace(initial_cov=2)


def densely(model):
    """The same model, whose zeros the core no longer knows of."""
    return model.replace(transition=model.transition + 1e-200)


KINDS = ["season", "long", "short", "noisy", "precise", "with-ar", "still", "by-series", "by-step"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_shift_equals_a_dense_product(build, kind):
    model = shifting(kind)
    y = dirty(model, T, B, gaps=0.05)
    found, expected = (rk.smooth(m, y, rk.Kalman()) for m in (model, densely(model)))
    for name in ("mean", "cov", "loglik"):
        close(getattr(found, name), getattr(expected, name), 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_mixtures_single_pass_equals_its_general_step(build, kind):
    model = shifting(kind)
    y = dirty(model, T, B, gaps=0.05)
    y[::2, 70:] += 40
    general = model.replace(transition_offset=1e-200)
    found, expected = rk.filter(model, y), rk.filter(general, y)
    for name in ("mean", "cov", "weight", "change", "loglik"):
        close(getattr(found, name), getattr(expected, name), 1e-8)
    assert (rk.filter(model, y, keep="mean").mean == found.mean).all()


def one_sensor(kind):
    rng = np.random.default_rng(1)
    if kind in MODELS:
        return MODELS[kind]
    return {
        "diffuse": rk.structural(0.1, 0.01),
        "regression": rk.structural(0.1, regressors=rng.normal(size=(T, 2)), coefficients=0.01),
        "offsets": random_model(rng, 2, 1),
        "own": random_model(rng, 2, 1, (B, 1), transition_offset=0),
        "noiseless": rk.arma([0.5, 0.2]),
    }[kind]


@pytest.mark.parametrize("steps", [1, 32, T])
@pytest.mark.parametrize(
    "kind", ["level", "trend", "seasonal", "diffuse", "regression", "offsets", "own", "noiseless"]
)
def test_the_loops_for_one_sensor(build, kind, steps):
    rng, model = np.random.default_rng(0), one_sensor(kind)
    data = Data(dirty(model, T, B, gaps=0.05)[:, :steps], True, False)
    extra = rng.choice([0, 0, 0, 3, np.inf], data.values.shape)
    cuts = rng.random((B, steps, model.n_states)) < 0.001
    plan = make_plan(model._part(steps=slice(steps))._system)
    plan = plan.changed({"extra": extra, "cuts": cuts}, smoothing=True)
    for fields, settings in (
        (["loglik"], {"smoothing": False}),
        (["loglik", "transition_score", "observation_score"], {}),
        (["signal", "signal_var"], {"judged": True}),
        (["mean", "signal"], {}),
        (["mean", "cov"], {}),
    ):
        found = run(plan.changed(**settings, single=True), data, fields)
        for name, expected in run(plan.changed(**settings), data, fields).items():
            close(found[name], expected, 1e-8)


@pytest.mark.parametrize("name", ["level", "trend", "seasonal", "track"])
def test_rls_drifts_in_its_own_loop_as_in_the_filter(build, name):
    """With one sensor they draw the same numbers."""
    path, clipper = covariance_path(MODELS[name]).last(), LeastSquaresClipper(None, False)
    given = np.zeros(1, int), np.array([0.01])
    tolerance = 1e-6 if MODELS[name].n_observed == 1 else 0.15
    close(DriftTrial([path]).losses(*given), FilterTrial(clipper, path).losses(*given), tolerance)
