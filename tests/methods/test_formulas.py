"""Each robust method against its plain twin and against reference values."""

import numpy as np
import plain
import pytest
from models import METHODS, MODELS, SCALAR_METHODS, close, dirty, name_of, random_model
from reference import ACM, ROBKALMAN, SCORES

import robustkf as rk

TWINNED = [
    rk.RLS(bound=0.8),
    rk.RLS(bound=0.5, protect="innovation"),
    rk.Huber(),
    rk.Gate(),
    rk.StudentT(),
    rk.WeightedLikelihood(),
    rk.ACM(),
    rk.ACM(1.5, 3, 8, "derivative"),
]


def compare_with_twin(model, y, method, *calibration):
    result, smoothed = rk.filter(model, y, method), rk.smooth(model, y, method)
    for b in (0, len(y) - 1):
        twin = plain.filtered(model._part(b), y[b], method, *calibration)
        close(result.mean[b], twin["mean"], 1e-7)
        close(result.cov[b], twin["cov"], 1e-7)
        assert (result.outlier[b] == twin["outlier"]).all()
        mean, cov = plain.backward(model._part(b), twin)
        close(smoothed.mean[b], mean, 1e-7)
        close(smoothed.cov[b], cov, 1e-7)
    assert result.outlier.any()


@pytest.mark.parametrize("method", TWINNED, ids=name_of)
@pytest.mark.parametrize(("n", "m"), [(2, 1), (4, 2), (2, 3)])
@pytest.mark.parametrize(("leading", "gaps"), [((), 0), ((), 0.15), ((40,), 0), ((9, 1), 0.1)])
def test_twin(build, method, n, m, leading, gaps):
    model = random_model(np.random.default_rng([n, m]), n, m, leading, correlated=n != 4)
    y = dirty(model, 40, 9, gaps=gaps)
    compare_with_twin(model, y, method, [getattr(method, "bound", None)] * 40)


@pytest.mark.parametrize("method", [rk.InflatedNormal(), rk.GeneralizedError()], ids=name_of)
@pytest.mark.parametrize(("leading", "gaps"), [((), 0), ((40,), 0.15)])
def test_score_twin(build, method, leading, gaps):
    model = random_model(np.random.default_rng(0), 3, 1, leading)
    compare_with_twin(model, dirty(model, 40, 9, gaps=gaps), method)


@pytest.mark.parametrize("clip", ["joint", "observation", "state"])
@pytest.mark.parametrize(("norm", "guard"), [("euclidean", 1e-9), ("information", None)])
@pytest.mark.parametrize("leading", [(), (40,)])
def test_ric_twin(build, clip, norm, guard, leading):
    model = random_model(np.random.default_rng(1), 2, 2, leading)
    method = rk.RIC(0.01, calibration="step", clip=clip, norm=norm, guard=guard)
    found = rk.calibrate(model, method, 40)
    if norm == "information" and (leading or clip == "state"):
        method = rk.RIC(bound=2.0, clip=clip, norm=norm, guard=guard)
        found = rk.calibrate(model, method, 40)
    compare_with_twin(model, dirty(model, 40, 9), method, found.bound, found.multiplier)


def test_reproduces_robkalman(build):
    result = rk.filter(MODELS["pair"], ROBKALMAN["y"], rk.RLS(bound=ROBKALMAN["bound"]))
    np.testing.assert_allclose(result.mean, ROBKALMAN["mean"], atol=1e-7)


def test_acm_reproduces_robkalman(build):
    one = rk.filter(rk.Model(1, 1, 0.1, 1, initial_cov=1), ACM["y1"], rk.ACM())
    close(one.mean[:, 0], ACM["x"])
    close(one.cov[:, 0, 0], ACM["P"])
    y = np.c_[ACM["y1"], ACM["y2"]]
    two = rk.filter(
        rk.Model(np.eye(2), 1, 0.1, 1, initial_cov=1), y, rk.ACM(covariance="derivative")
    )
    close(two.mean, np.c_[ACM["x1"], ACM["x2"]])
    close(two.cov.reshape(-1, 4), np.c_[ACM["P11"], ACM["P12"], ACM["P12"], ACM["P22"]])


@pytest.mark.parametrize("first", [10, 300, 400, 900])
def test_acm_holds_a_value_back_under_a_wide_prior(build, first):
    model = MODELS["trend"].replace(initial_cov=5e3)
    y = first + rk.simulate(MODELS["trend"], 6, seed=0).observations
    found, twin = rk.filter(model, y, rk.ACM()), plain.filtered(model, y, rk.ACM())
    close(found.mean, twin["mean"])
    close(found.cov, twin["cov"])


@pytest.mark.parametrize("seed", range(8))
def test_student_t_reaches_the_fixed_point_with_precise_sensors(seed):
    """Here the published iteration needs thousands of rounds."""
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, 3, initial_time=1, observation_offset=0)
    model = model.replace(observation_cov=model.observation_cov / 100)
    y = 60 * rng.standard_normal((1, 3))
    twin = plain.filtered(model, y, rk.StudentT())
    close(rk.filter(model, y, rk.StudentT()).mean, twin["mean"], 1e-7)


@pytest.mark.parametrize("name", ["Huber", "InflatedNormal", "GeneralizedError"])
def test_reference_scores(name):
    y = np.zeros((len(SCORES["innovation"]), 100, 1))
    y[:, -1, 0] = SCORES["innovation"]
    result = rk.filter(
        MODELS["ar1"], y, getattr(rk, name)(0.005), keep=("mean", "outlier", "p_value")
    )
    Pp = rk.filter(MODELS["ar1"], y[0], rk.Kalman(), keep="predicted_cov").predicted_cov[-1, 0, 0]
    np.testing.assert_allclose(result.mean[:, -1, 0] / Pp, SCORES[name], atol=1e-7)
    assert (result.outlier[:, -1] == (result.p_value[:, -1] < 0.005)).all()


@pytest.mark.parametrize("method", METHODS[1:2] + METHODS[3:], ids=name_of)
@pytest.mark.parametrize("name", ["trend", "track"])
def test_an_absurd_value_is_an_outlier_like_any_other(build, method, name):
    model = MODELS[name]
    if model.n_observed > 1 and method in SCALAR_METHODS:
        with pytest.raises(ValueError, match=r"Huber\(\) or Mixture\(\)"):
            rk.filter(model, np.zeros((3, 2)), method)
        return
    y = np.tile(rk.simulate(model, 120, seed=0).observations, (3, 1, 1))
    y[:, 60, 0] = [1e9, 1e300, np.finfo(float).max]
    for call in (rk.filter, rk.smooth):
        result = call(model, y, method)
        close(result.mean[1], result.mean[0], 1e-6)
        close(result.mean[2], result.mean[0], 1e-6)
        assert result.outlier[:, 60].all() and np.isfinite(result.cov).all()


def test_weight_is_the_share_of_the_classical_correction():
    model, y = MODELS["track"], dirty(MODELS["track"], 200)
    keep = ("mean", "weight", "predicted_mean", "gain", "innovation")
    r = rk.filter(model, y, rk.RLS(), keep=keep)
    classical = np.einsum("tij,tj->ti", r.gain, r.innovation)
    close(r.mean - r.predicted_mean, r.weight[:, None] * classical)
    assert r.weight.min() < 0.2 and r.weight.max() == 1


def test_ric_guard_stops_the_echo_of_an_outlier():
    y = np.zeros(60)
    y[30] = 1e6
    options = {"calibration": "step", "clip": "observation"}
    assert abs(rk.filter(MODELS["level"], y, rk.RIC(guard=None, **options)).mean).max() > 2e5
    assert abs(rk.filter(MODELS["level"], y, rk.RIC(**options)).mean).max() < 5
