"""The compiled Mixture against its NumPy statement, on series with all that it must cope with."""

import mixture_twin
import numpy as np
import pytest
from models import MODELS, close, random_model

import robustkf as rk
from robustkf._engine import builds

STEPS, SERIES = 120, 5
TREND = MODELS["trend"]
PROBLEMS = {
    "level": MODELS["level"],
    "trend": TREND,
    "track": MODELS["track"],
    "diffuse": TREND.replace(initial_cov="diffuse"),
    "diffuse track": MODELS["track"].replace(initial_cov="diffuse"),
    "habit": TREND.replace(surprises=[5, 5, 5, 5, 5, 5, 400]),
    "three": TREND.replace(observation=[[1, 0]] * 3, observation_cov=1, observation_offset=0),
    "correlated": TREND.replace(
        observation=[[1, 0]] * 4, observation_cov=0.4 + 0.6 * np.eye(4), observation_offset=0
    ),
    "oblique": MODELS["track"].replace(observation=[[0.8, 0.6, 0, 0], [-0.6, 0.8, 0, 0]]),
    "regression": rk.structural(0.1, regressors=np.cos(np.arange(STEPS)), coefficients=0.01),
    "random": random_model(np.random.default_rng(0), 3, 1, (STEPS,)),
}
OPTIONS = [{}, {"patience": 2}, {"learn": False}, {"side": "above", "rate": 0.2}]
each_problem = pytest.mark.parametrize(
    ("name", "options"),
    [(name, 0) for name in PROBLEMS] + [(k, i) for k in ("trend", "three") for i in (1, 2, 3)],
)


def problem(name, options):
    """Spikes, bursts, jumps, a ramp, a rough stretch, repeats and gaps."""
    model, rng = PROBLEMS[name], np.random.default_rng(len(name) + options)
    y = rk.simulate(model.replace(initial_cov=1), STEPS, SERIES, options).observations
    size = 3 * model.observation_cov.max() ** 0.5
    for b, row in enumerate(y):
        row[b % 4, 0] += 10 * size * (b % 2)
        for t in rng.integers(8, STEPS, 2 * b):
            row[t:] += size * rng.normal(0, 6)
        for t in rng.integers(8, STEPS, 5):
            row[t : t + rng.choice([1, 1, 2, 3, 6]), rng.integers(row.shape[1])] += 8 * size
        row[60:85] += size * rng.normal(0, 3 * (b % 3 == 0), row[60:85].shape)
        row[100:] += 4 * size * np.arange(20)[:, None] * (b % 4 == 1)
        row[30:36] = row[30]
        row[8:][rng.random(row[8:].shape) < 0.05] = np.nan
    return model, y, rk.Mixture(**OPTIONS[options])


def alike(result, b, twin):
    assert (result.outlier[b] == (twin.trust < 0.5).any(1)).all()
    assert (result.change[b] == twin.change).all()
    finite = np.isfinite(result.cov[b]).all((1, 2))
    close(result.mean[b, finite], twin.mean[finite], 1e-6)
    close(result.cov[b, finite], twin.cov[finite], 1e-6)


@each_problem
@pytest.mark.parametrize(("call", "twin"), [(rk.filter, "filtered"), (rk.smooth, "smoothed")])
def test_every_build_equals_the_twin(name, options, call, twin, monkeypatch):
    model, y, method = problem(name, options)
    expected = [getattr(mixture_twin, twin)(model, row, method) for row in y]
    for build in builds.available:
        monkeypatch.setattr(builds, "forced", build)
        result = call(model, y, method)
        assert result.outlier.any() and (result.change.any() or name == "random")
        for b, series in enumerate(expected):
            alike(result, b, series)
        if call is rk.filter:  # Means alone have a loop of their own.
            close(result.loglik, [series.loglik for series in expected], 1e-7)
            close(call(model, y, method, keep="mean").mean, result.mean, 1e-12)
