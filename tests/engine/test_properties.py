"""What must hold for any model, size, pattern of gaps and method.

ROBUSTKF_TRIALS sets the number of random problems.
"""

import os
import pickle

import numpy as np
import pytest
from models import (
    METHODS,
    SCALAR_METHODS,
    VECTOR_METHODS,
    close,
    dirty,
    random_cov,
    random_model,
    rescaled,
)

import robustkf as rk
from robustkf._engine import builds, run, threads
from robustkf._engine.fields import PUBLIC

# Problems that are hard: wild starts in some lanes only, few states with noise, very wide priors.
HARD = {180, 489, 816, 867, 993, 1225, 1333, 1623, 1909, 2015, 2553}
SEEDS = sorted(HARD.union(range(int(os.environ.get("ROBUSTKF_TRIALS", 60)))))
pytestmark = pytest.mark.parametrize("seed", SEEDS)
FIELDS = [name for name in PUBLIC if name != "observation_var"]
RESISTANT = [k for k in METHODS if k not in (rk.Kalman(), rk.RLS(protect="innovation"))]


def problem(seed):
    rng = np.random.default_rng(seed)
    n, m = [
        (1, 1),
        (2, 1),
        (3, 1),
        (2, 2),
        (4, 2),
        (6, 3),
        (rng.integers(1, 15), rng.integers(1, 6)),
    ][seed % 7]
    B, T = int(rng.integers(1, 36)), int(rng.choice([1, 7, 31, 32, 33, 100, 200]))
    methods = VECTOR_METHODS + SCALAR_METHODS * int(m == 1)
    method = methods[rng.integers(len(methods))]
    if isinstance(method, rk.RIC):  # It has a fixed point to solve for each series and step.
        B, T = min(B, 9), min(T, 33)
    leading = [(), (), (T,), (B, 1), (B, T)][rng.integers(5)]
    if isinstance(method, rk.RLS) and (leading or n > 4):
        method = rk.RLS(bound=0.7, protect=method.protect)
    elif isinstance(method, rk.RIC) and (leading or n > 4):
        method = rk.RIC(0.01, calibration="step")
    changes = [
        {},
        {},
        {"transition_cov": random_cov(rng, n, rank=1)},
        {"initial_cov": 1e8},
        {"initial_cov": "diffuse"},
    ][rng.integers(5)]
    if "initial_cov" in changes:  # A well-conditioned start, or rounding would decide the result.
        changes["transition"] = np.linalg.qr(rng.standard_normal((n, n)))[0]
        changes["observation"] = rng.standard_normal((*leading, m, n))
    if rng.random() < 0.5:
        changes |= {"transition_offset": 0, "observation_offset": 0}
    model = random_model(rng, int(n), int(m), leading, rng.random() < 0.5, n > 6, **changes)
    y = dirty(model, T, B, seed, gaps=rng.choice([0, 0, 0.001, 0.2]))
    if rng.random() < 0.25:
        y[:, rng.random((T, m)) < 0.1] = np.nan
    return model, y, method, [rk.filter, rk.smooth][seed % 2]


def alike(a, b, tolerance=1e-6):
    close(a.mean, b.mean, tolerance)
    close(a.cov, b.cov, tolerance)
    assert (a.outlier == b.outlier).all()


def test_every_build_equals_the_plain_loop(seed, monkeypatch):
    model, y, method, call = problem(seed)
    found = []
    for name in builds.available:
        monkeypatch.setattr(builds, "forced", name)
        found.append(call(model, y, method))
    monkeypatch.setattr(builds, "forced", "baseline")
    monkeypatch.setattr(run, "with_tape", lambda plan, y: plan)
    expected = call(model, y, method)
    for result in found:
        alike(result, expected)
        close(result.loglik, expected.loglik, 1e-6)


def test_threads_and_kept_fields_change_no_bit(seed, monkeypatch):
    model, y, method, call = problem(seed)
    everything = call(model, y, method, keep=FIELDS, threads=1)
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1e-12)
    monkeypatch.setattr(threads, "thread_count", lambda asked: asked)
    for name in FIELDS:
        alone = getattr(call(model, y, method, keep=name, threads=3), name)
        np.testing.assert_array_equal(alone, getattr(everything, name), name)


def test_position_in_the_batch_does_not_matter(seed):
    model, y, method, call = problem(seed)
    together, order = call(model, y, method), np.random.default_rng(seed).permutation(len(y))
    close(call(model._part(order), y[order], method).mean, together.mean[order], 1e-6)
    close(call(model._part(int(order[0])), y[order[0]], method).mean, together.mean[order[0]], 1e-6)


def test_units_only_rescale(seed):
    model, y, method, call = problem(seed)
    unit = 10.0 ** np.random.default_rng(seed).uniform(-30, 30)
    usual = call(model, y, method)
    if getattr(method, "bound", None):
        method = rk.RLS(bound=method.bound * unit, protect=method.protect)
    scaled = call(rescaled(model, unit), y * unit, method)
    close(scaled.mean / unit, usual.mean, 1e-6)
    close(scaled.cov / unit**2, usual.cov, 1e-6)
    assert (scaled.outlier == usual.outlier).all()


def test_covariances_stay_positive_semidefinite(seed):
    model, y, method, call = problem(seed)
    cov = call(model, y, method).cov
    assert (cov == np.swapaxes(cov, 2, 3)).all() and (np.diagonal(cov, axis1=2, axis2=3) >= 0).all()
    values = np.linalg.eigvalsh(cov[np.isfinite(cov).all((2, 3))])
    assert (values[:, 0] >= -1e-9 * values[:, -1]).all()


def test_one_outliers_effect_is_bounded(seed):
    rng = np.random.default_rng(seed)
    method = RESISTANT[seed % len(RESISTANT)]
    model = random_model(
        rng, int(rng.integers(1, 6)), 1 if method in SCALAR_METHODS else int(rng.integers(1, 4))
    )
    y = np.tile(rk.simulate(model, 60, seed=seed).observations, (5, 1, 1))
    y[1:, 30, 0] = [1e3, -1e12, 1e150, -1e308]
    result = rk.filter(model, y, method, keep=("mean", "predicted_cov"))
    size = np.sqrt(np.trace(result.predicted_cov[0, 30]))
    assert np.linalg.norm(result.mean - result.mean[0], axis=2).max() < 10 * size


def test_a_stream_equals_one_call_however_it_is_cut(seed):
    model, y, method, _ = problem(seed)
    rng, expected = np.random.default_rng(seed), rk.filter(model, y, method)
    if seed % 3 == 0:
        model, y, expected = model._part(0), y[0], rk.filter(model._part(0), y[0], method)
    stream, t, means = rk.Stream(model, method), 0, []
    while t < y.shape[-2]:
        size = int(rng.choice([1, 1, 0, 5, 32, 70]))
        chunk = y[..., t : t + size, :]
        means.append(
            stream.update(chunk[..., 0, :])[..., None, :]
            if size == 1
            else stream.extend(chunk).mean
        )
        t += size
        if rng.random() < 0.1:  # Whatever state it reaches must pass a checkpoint's checks.
            stream = pickle.loads(pickle.dumps(stream))
    close(np.concatenate(means, -2), expected.mean, 1e-6)
    close(stream.cov, expected.cov[..., -1, :, :], 1e-6)
    assert np.all(stream.outlier == expected.outlier[..., -1])
