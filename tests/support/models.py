"""Models, data and a comparison that the tests share."""

import numpy as np
from standard_models import MODELS as MODELS

import robustkf as rk

BASE = rk.Model(1, 1, 1, 1, initial_cov=1, initial_time=1)

SCALAR_METHODS = [rk.InflatedNormal(), rk.GeneralizedError()]
VECTOR_METHODS = [
    rk.Kalman(),
    rk.RLS(),
    rk.RLS(protect="innovation"),
    rk.RIC(),
    rk.Huber(),
    rk.Gate(),
    rk.StudentT(),
    rk.WeightedLikelihood(),
    rk.ACM(),
    rk.Mixture(),
]
METHODS = VECTOR_METHODS + SCALAR_METHODS


def name_of(method):
    return type(method).__name__ + "-innovation" * (getattr(method, "protect", "") == "innovation")


def random_cov(rng, size, leading=(), rank=None):
    root = rng.standard_normal((*leading, size, rank or size + 2))
    return root @ np.swapaxes(root, -1, -2) / root.shape[-1]


def random_model(rng, n, m, leading=(), correlated=True, sparse=False, **changes):
    """`leading` is (), (T,), (B, 1) or (B, T)."""
    F = rng.standard_normal((*leading, n, n))
    H = rng.standard_normal((*leading, m, n))
    if sparse:
        F = F * ((rng.random((n, n)) < 0.15) | np.eye(n, dtype=bool))
        H = H * ((rng.random((m, n)) < 0.2) | np.eye(m, n, dtype=bool))
    F *= 0.95 / np.linalg.norm(F, 2, axis=(-2, -1), keepdims=True)
    R = random_cov(rng, m, leading) + 0.1 * np.eye(m)
    arguments = {
        "transition": F,
        "observation": H,
        "transition_cov": random_cov(rng, n, leading),
        "observation_cov": R if correlated else R * np.eye(m),
        "initial_mean": rng.standard_normal(n),
        "initial_cov": random_cov(rng, n),
        "initial_time": int(rng.integers(2)),
        "transition_offset": rng.standard_normal((*leading, n)),
        "observation_offset": rng.standard_normal((*leading, m)),
    }
    return rk.Model(**{**arguments, **changes})


def dirty(model, steps, series=None, seed=0, gaps=0.0, rate=0.08):
    """Observations with outliers of many sizes, and with gaps."""
    rng = np.random.default_rng(seed)
    y = rk.simulate(model, steps, series, seed).observations
    y = y + (rng.random(y.shape) < rate) * rng.standard_cauchy(y.shape) * 10
    return np.where(rng.random(y.shape) < gaps, np.nan, y)


def rescaled(model, unit):
    changes = {k: getattr(model, k) * unit**2 for k in ("transition_cov", "observation_cov")}
    for name in ("initial_mean", "transition_offset", "observation_offset"):
        changes[name] = getattr(model, name) * unit
    if not isinstance(model.initial_cov, str):
        changes["initial_cov"] = model.initial_cov * unit**2
    return model.replace(**changes)


def close(actual, expected, tolerance=1e-9):
    expected = np.asarray(expected, float)
    assert np.shape(actual) == expected.shape
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, tolerance, tolerance * size + 1e-300)


def variances(model):
    """The first entries of R and of Q."""
    return np.stack([model.observation_cov[..., 0, 0], model.transition_cov[..., 0, 0]], -1)
