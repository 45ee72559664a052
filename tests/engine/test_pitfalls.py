"""Small inputs that have broken other Kalman libraries."""

import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from models import BASE, METHODS, MODELS, SCALAR_METHODS, close, dirty, name_of, rescaled

import robustkf as rk

K = rk.Kalman()
nan = np.nan


def means(call, model, y):
    return call(model, y, K).mean[..., 0]


def test_one_sensor_missing(build):
    model = rk.Model(1, [[1], [1]], 1, [[1, 0.5], [0.5, 1]], initial_cov=1, initial_time=1)
    result = rk.filter(model, [[2, nan]], K)
    close([result.mean.item(), result.cov.item(), result.loglik], [1, 0.5, -2.265512], 1e-6)


@pytest.mark.parametrize(
    "y",
    [
        [1, nan, 3],
        [1, None, 3],
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        np.ma.masked_invalid([1, np.inf, 3]),
    ],
)
def test_masks(y):
    close(means(rk.filter, BASE, y), [1 / 2, 1 / 2, 16 / 7])
    close(means(rk.smooth, BASE, y), [6 / 7, 11 / 7, 16 / 7])
    close(rk.loglik(BASE, y, K), -3.953689, 1e-6)
    close(rk.forecast(BASE, y, 1, K).mean, [[16 / 7]])
    close(rk.Stream(BASE, K).extend(y).mean[-1], [16 / 7])
    close(rk.clean(y).cleaned, [1, 2, 3])
    close(
        rk.fit(BASE, y, K, free="observation_cov").loglik,
        rk.fit(BASE, [1, nan, 3], K, free="observation_cov").loglik,
    )


@pytest.mark.parametrize("method", METHODS, ids=name_of)
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_nothing_observed(build, call, method):
    result = call(BASE, [nan] * 3, method)
    close(result.cov.ravel(), [1, 2, 3])
    assert not result.mean.any() and result.loglik == 0 and not result.outlier.any()
    assert (result.weight == 1).all()
    for shape in ((0, 1), (0, 5, 1), (3, 0, 1)):
        result = call(MODELS["trend"], np.empty(shape), method)
        assert result.mean.shape == (*shape[:-1], 2) and result.cov.shape == (*shape[:-1], 2, 2)
        assert np.shape(result.loglik) == shape[:-2] and not np.any(result.loglik)


def test_equal_axis_lengths():
    model = rk.Model(*[np.eye(2)] * 4, initial_cov=1, initial_time=1)
    close(rk.filter(model, [[2, 4], [6, 8]], K).mean, [[1, 2], [4, 5.6]])


@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_scalar_covariance(call):
    scalar, matrix = (MODELS["trend"].replace(transition_cov=Q) for Q in (0.1, 0.1 * np.eye(2)))
    close(call(scalar, [1, 3, 2], K).cov, call(matrix, [1, 3, 2], K).cov)


def test_per_step_matrices():
    result = rk.smooth(BASE.replace(transition=[[[7]], [[2]], [[0.5]]]), [1, 2, 3], K)
    close(result.mean[:, 0], [61 / 70, 74 / 35, 71 / 35])
    close(result.loglik, -5.595059, 1e-6)


def test_uneven_sampling():
    expected = np.array([20, 37, 61]) / 23
    close(means(rk.smooth, BASE.replace(transition_cov=[[[0]], [[1]], [[3]]]), [1, 2, 3]), expected)
    close(means(rk.smooth, BASE, [1, 2, nan, nan, 3])[[0, 1, 4]], expected)


@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_known_inputs(call):
    close(means(call, BASE.replace(transition_offset=[[99], [10], [-5]]), [0, 10, 5]), [0, 10, 5])


def test_the_priors_time():
    for time, expected in ((1, [1, 1 / 2]), (0, [4 / 3, 2 / 3])):
        result = rk.filter(BASE.replace(initial_time=time), [2], K)
        close([result.mean.item(), result.cov.item()], expected)


def test_data_far_from_zero():
    close(means(rk.smooth, rk.Model(1, 1, 1, 1), [1001, 1002, 1003]), [1001.5, 1002, 1002.5])


def test_wide_prior_and_precise_sensor(build):
    result = rk.filter(rk.Model(1, 1, 0, 1e-6, initial_cov=1e12), [1, 3], K)
    close(result.cov.ravel(), [1e-6, 5e-7])
    close(result.mean[-1], [2])
    wide = MODELS["trend"].replace(transition_cov=0, observation_cov=1e-6, initial_cov=1e12)
    for call in (rk.filter, rk.smooth):
        cov = call(wide, np.arange(9.0), K).cov
        close(cov[1:], call(wide.replace(initial_cov="diffuse"), np.arange(9.0), K).cov[1:])
        assert (cov == cov.transpose(0, 2, 1)).all() and (np.linalg.eigvalsh(cov[1:]) > 0).all()


def test_singular_prediction(build):
    Q = np.diag([1, 0])
    model = MODELS["trend"].replace(
        transition_cov=Q, initial_cov=Q, initial_mean=[0, 1], initial_time=1
    )
    result = rk.smooth(model, [1, 3, 5], K)
    close(result.mean.T, [[12 / 13, 36 / 13, 57 / 13], [1, 1, 1]])
    assert not result.cov[:, 1].any()


@pytest.mark.parametrize("method", METHODS, ids=name_of)
@pytest.mark.parametrize("name", ["trend", "track", "ar2"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units(method, name, unit):
    model = MODELS["seasonal" if method in SCALAR_METHODS and name == "track" else name]
    y = dirty(model, 150, 3, gaps=0.02)
    for call in (rk.filter, rk.smooth):
        usual, scaled = call(model, y, method), call(rescaled(model, unit), y * unit, method)
        close(scaled.mean / unit, usual.mean, 1e-7)
        assert (scaled.outlier == usual.outlier).all()


@pytest.mark.parametrize("Q", [np.eye(3), np.eye(3) + 0.1])
def test_em_drift(Q):
    model = rk.Model([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], [1, 0, 0], Q, 1, initial_cov=1)
    y = np.arange(30) ** 2 + 0.01 * np.random.default_rng(0).standard_normal(30)
    found = rk.fit(model, y, K, algorithm="em", max_iter=300, tol=0)
    assert np.isfinite(found.history).all() and (np.diff(found.history) >= 0).all()
    assert found.n_iter == 300 and np.linalg.eigvalsh(found.model.transition_cov)[0] >= 0


@pytest.mark.parametrize("algorithm", ["ml", "em"])
@pytest.mark.parametrize("method", [K, None])
class TestFitting:
    def test_hidden_failure(self, algorithm, method):
        found = rk.fit(BASE, dirty(BASE, 100), method, algorithm=algorithm, max_iter=1)
        assert found.converged is False and found.status == "max_iter" and found.n_iter == 1

    def test_pooling(self, algorithm, method):
        y = dirty(BASE, 200, rate=0)
        one = rk.fit(BASE, y, method, algorithm=algorithm, tol=1e-10)
        two = rk.fit(BASE, [y, y], method, algorithm=algorithm, tol=1e-10, pooled=True)
        close(two.model.transition_cov, one.model.transition_cov, 1e-4)
        close(two.loglik, 2 * one.loglik, 1e-6)

    def test_constraints(self, algorithm, method):
        model = rk.Model(0.9, [[1], [0.3]], 1, np.diag([1, 2]))
        found = rk.fit(model, dirty(model, 200, gaps=0.1), method, algorithm=algorithm).model
        assert found.observation.tobytes() == model.observation.tobytes()
        assert found.observation_cov[0, 1] == 0 and found.observation_cov[0, 0] != 1

    def test_one_bad_series(self, algorithm, method):
        y = np.full((4, 100, 1), nan)
        y[0], y[1], y[2, :2] = dirty(BASE, 100), 5, [[1], [2]]
        found = rk.fit(rk.structural(), y, method, algorithm=algorithm)
        assert list(found.status) == ["converged", "degenerate", "too few values", "too few values"]
        alone = rk.fit(rk.structural(), y[0], method, algorithm=algorithm)
        close(found.model.observation_cov[0, 0], alone.model.observation_cov, 1e-5)
        assert np.isfinite(rk.smooth(found.model, y).mean).all()


def test_memory():
    model = rk.structural(0.1, 0.01, 0.05, 96)
    y = np.random.default_rng(0).standard_normal(35_000)
    tracemalloc.start()
    try:
        mean = rk.filter(model, y, K, keep=("mean",)).mean
        assert tracemalloc.get_traced_memory()[1] < 1.1 * mean.nbytes + 20e6
    finally:
        tracemalloc.stop()


def test_lock_out():
    followed = rk.filter(MODELS["slow"], [0] * 50 + [20] * 10).mean[:, 0]
    assert abs(followed[54:] - 20).max() < 0.1
    assert abs(rk.filter(MODELS["slow"], [0] * 50 + [20] + [0] * 20).mean).max() < 0.01


@pytest.mark.parametrize("wild", [100, 1e6])
def test_last_value_wild(wild):
    result = rk.clean([9, 11] * 6 + [wild])
    assert list(np.flatnonzero(result.outlier)) == [12] and result.signal.max() < 13


def test_scale_collapses():
    result = rk.clean([5] * 20 + [50] + [5] * 5 + [6] * 30)
    assert list(np.flatnonzero(result.outlier)) == [20] and abs(result.signal[-1] - 6) < 0.1


def buffers(y, folder):
    np.save(folder / "y.npy", y)
    frozen = y.copy()
    frozen.flags.writeable = False
    unaligned = np.zeros(y.nbytes + 1, np.uint8)[1:].view(float).reshape(y.shape)
    unaligned[:] = y
    yield from (y.tolist(), y.astype(np.int64), y.astype(np.float32), y.astype(">f8"), frozen)
    yield from (np.load(folder / "y.npy", "r"), np.asfortranarray(y), unaligned)
    yield from (np.repeat(y, 2, 1)[:, ::2], y[::-1, ::-1].copy()[::-1, ::-1], y.astype(np.float16))


@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
@pytest.mark.parametrize("method", [rk.RLS(), None])
def test_buffers(build, call, method, tmp_path):
    y = dirty(MODELS["track"], 70, 19).round().clip(-999, 999)
    expected = call(MODELS["track"], y, method).mean
    for form in buffers(y, tmp_path):
        assert (call(MODELS["track"], form, method).mean == expected).all()
        assert (np.asarray(form) == y).all()


def test_pickling():
    stream = rk.Stream(BASE, K)
    stream.extend([1, 2])
    size, stream = len(pickle.dumps(stream)), pickle.loads(pickle.dumps(stream))
    close([stream.update(3).item(), stream.cov.item()], [31 / 13, 8 / 13])
    stream.extend(np.zeros(100_000))
    assert len(pickle.dumps(stream)) == size


def threaded_batch(_=None):
    return rk.filter(MODELS["trend"], dirty(MODELS["trend"], 400, 400), rk.RLS(), threads=2).mean


@pytest.mark.processes
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_fork():
    expected = threaded_batch()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert all(
            (found == expected).all() for found in pool.map_async(threaded_batch, range(4)).get(120)
        )


def test_one_model_from_four_threads():
    from robustkf._engine import cache

    cache.clear()
    expected = threaded_batch()
    cache.clear()
    with ThreadPoolExecutor(4) as pool:
        assert all((found == expected).all() for found in pool.map(threaded_batch, range(8)))


@pytest.mark.parametrize("method", [rk.Kalman(), rk.Mixture()], ids=name_of)
@pytest.mark.parametrize("seed", [2, 71, 100, 166])
def test_a_noiseless_arma_is_smoothed_through_its_values(method, seed):
    rng = np.random.default_rng(seed)
    ar = rng.choice([-0.2, -0.1, 0.1, 0.2, 0.3], rng.integers(1, 9))
    model = rk.arma(ar, rng.choice([0.3, -0.2], rng.integers(0, 3)))
    y = rk.simulate(model, 100, seed=seed).observations[:, 0]
    y[rng.random(100) < 0.04] += 23
    y[rng.random(100) < 0.06] = np.nan
    found = rk.smooth(model, y, method)
    assert np.abs(found.mean).max() < 100
    assert (np.abs(found.signal[:, 0] - y) < 1e-7).mean() > 0.8  # all but gaps and outliers


@pytest.mark.parametrize("seed", [43, 46, 79, 109, 213])
def test_a_jump_of_many_fading_states_is_smoothed_to_the_data(seed):
    rng, n = np.random.default_rng(seed), 16
    F = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.12)
    F *= 0.9 / np.abs(np.linalg.eigvals(F)).max()
    model = rk.Model(F, rng.normal(size=n) * (rng.random(n) < 0.6), 1, 1, initial_cov=2)
    y = rk.simulate(model, 100, seed=seed).observations
    y[60:] += 50
    assert np.abs(rk.smooth(model, y).signal).max() < 2 * np.abs(y).max()
