"""Streams, and the files that streams and models are stored in."""

import os
import pickle

import numpy as np
import pytest
from models import (
    BASE,
    METHODS,
    MODELS,
    SCALAR_METHODS,
    close,
    dirty,
    name_of,
    random_cov,
    random_model,
)

import robustkf as rk

SEASONAL = rk.structural(0.1, 0.01, 0.05, 4)
SETTINGS = [(method, None) for method in METHODS] + [
    (None, rk.AdaptiveNoise(estimator, window=window))
    for estimator, window in (("recursive", None), ("positive", 8), ("bank", None), ("em", 8))
]


@pytest.mark.parametrize(("method", "adapt"), SETTINGS)
@pytest.mark.parametrize("series", [None, 3])
def test_resumes_from_a_checkpoint_and_from_a_pickle(method, adapt, series, tmp_path):
    y = dirty(SEASONAL, 90, series, gaps=0.05)
    y[..., 40:, :] += 50  # The stream is stored while its shadow is running.
    stream = rk.Stream(SEASONAL, method, adapt=adapt)
    stream.extend(y[..., :42, :])
    stream.save(tmp_path / "stream")
    expected = rk.filter(SEASONAL, y, method, adapt=adapt)
    for resumed in (rk.Stream.load(tmp_path / "stream"), pickle.loads(pickle.dumps(stream))):
        assert resumed.steps == 42 and np.all(resumed.outlier == expected.outlier[..., 41])
        close(resumed.update(y[..., 42, :]), expected.mean[..., 42, :])
        close(resumed.extend(y[..., 43:, :]).mean, expected.mean[..., 43:, :])


@pytest.mark.parametrize(
    "method",
    [rk.Kalman(), rk.Mixture(), rk.Huber(), rk.RLS(calibration="step"), rk.RIC(calibration="step")],
    ids=name_of,
)
def test_overrides_equal_a_per_step_model(method):
    uneven = rk.kinematic(1, 1, np.random.default_rng(0).uniform(0.5, 2, 40)).replace(initial_cov=1)
    y, F, Q = dirty(uneven, 40), uneven.transition, uneven.transition_cov
    stream = rk.Stream(rk.kinematic(1, 1).replace(initial_cov=1), method)
    means = [stream.update(y[t], transition=F[t], transition_cov=Q[t]) for t in range(10)]
    rest = stream.extend(y[10:], transition=F[10:], transition_cov=Q[10:]).mean
    close(np.vstack([means, rest]), rk.filter(uneven, y, method).mean, 1e-6)


def random_overrides(rng, model):
    """Some of the model's arrays with other numbers, in one of the usual forms."""
    n, m = model.n_states, model.n_observed
    F = np.where(model.transition == 1, 1, model.transition * rng.uniform(0.5, 1))
    arrays = {
        "transition": F,
        "observation": model.observation * rng.integers(3, size=(m, n)),
        "transition_cov": random_cov(rng, n, rank=1) * (model.transition_cov != 0),
        "observation_cov": random_cov(rng, m) if rng.random() < 0.5 else 2 * np.eye(m, dtype=int),
        "transition_offset": rng.normal(size=n),
        "observation_offset": rng.normal(size=m),
    }
    forms = [np.array, np.ndarray.tolist, np.asfortranarray]
    return {k: forms[rng.integers(3)](a) for k, a in arrays.items() if rng.random() < 0.3}


@pytest.mark.parametrize("method", [k for k in METHODS if k != rk.RIC()], ids=name_of)
@pytest.mark.parametrize("kind", ["track", "seasonal", "per-step", "offsets"])
def test_the_core_reads_overrides_as_python_does(method, kind, monkeypatch):
    rng, trend = np.random.default_rng(0), rk.kinematic(1, 1, 0.5)
    model = {
        "track": rk.kinematic(1 if method in SCALAR_METHODS else 2, 1, 0.5),
        "seasonal": rk.structural(0.1, 0.01, 0.05, 6),
        "per-step": trend.replace(observation_cov=rng.uniform(1, 2, (150, 1, 1))),
        "offsets": trend.replace(transition_offset=[0.1, 0.4], observation_offset=3),
    }[kind]
    quick, slow, asked = rk.Stream(model, method), rk.Stream(model, method), []
    update = rk.Stream._update
    monkeypatch.setattr(rk.Stream, "_update", lambda *given: asked.append(1) or update(*given))
    for t, y in enumerate(dirty(model, 150, gaps=0.03)):
        overrides = random_overrides(rng, model) if t < 40 or t > 135 else {}  # It settles between.
        if t % 5 == 1 and kind != "seasonal" and overrides:
            overrides = {"dt": rng.choice([0, 0.3, 2])}
        expected = slow.extend(y[None], **overrides).mean[0]
        close(quick.update(y, **overrides), expected, 1e-7)
    close(quick.cov, slow.cov, 1e-7)
    assert len(asked) <= 3


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"transition_cov": np.array([[1.0, 2], [2, 1]])}, "positive semidefinite"),
        ({"transition_cov": np.array([[0.0, 1], [1, 1]])}, "positive semidefinite"),
        ({"transition_cov": np.array([[1.0, 0.5], [0, 1]])}, "symmetric"),
        ({"observation_cov": -1.0}, "positive semidefinite"),
        ({"transition": np.array([[1, np.nan], [0, 1]])}, "finite"),
        ({"transition": np.eye(3)}, "shape"),
        ({"observation": 1.0}, "number of observed|shape"),
        ({"observation_offset": np.inf}, "finite"),
        ({"dt": -1.0}, "0 or more"),
        ({"dt": np.nan}, "finite"),
        ({"dt": 1e200}, "dt does not fit"),
        ({"dt": [1, 2]}, "2 series"),
        ({"dt": 1.0, "transition": np.eye(2)}, "one or the other"),
        ({"transition_cov": 1.0, "dt": 1.0}, "one or the other"),
    ],
)
def test_the_core_leaves_bad_overrides_to_be_refused(overrides, message):
    stream = rk.Stream(rk.kinematic())
    for y in range(3):
        stream.update(y, dt=2.0)
    before = pickle.dumps(stream)
    with pytest.raises(ValueError, match=message):
        stream.update(1.0, **overrides)
    assert pickle.dumps(stream) == before


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("series", [None, 3])
def test_dt_equals_a_model_of_those_steps(order, series, tmp_path):
    dt = np.random.default_rng(0).uniform(0, 2, (series or 1, 30))
    dt = dt if series else dt[0]
    uneven = rk.kinematic(2, order, dt, [0.3, 2], 0.5).replace(initial_cov=4)
    y, model = dirty(uneven, 30), rk.kinematic(2, order, 0.25, [0.3, 2], 0.5)
    stream = rk.Stream(model.replace(initial_cov=4), series=series)
    means = [stream.update(y[..., t, :], dt=dt[..., t].tolist()) for t in range(12)]
    stream.save(tmp_path / "s.npz")
    rest = rk.Stream.load(tmp_path / "s.npz").extend(y[..., 12:, :], dt=dt[..., 12:]).mean
    close(np.concatenate([np.stack(means, -2), rest], -2), rk.filter(uneven, y).mean, 1e-7)


def test_dt_survives_a_fit_but_needs_a_kinematic_model():
    model = rk.kinematic(dt=0.5)
    fitted = rk.fit(model, dirty(model, 80)).model
    own, told = rk.Stream(fitted), rk.Stream(fitted)
    for y in (1.0, 2.5, 3.0, 5.0):
        close(told.update(y, dt=0.5), own.update(y))
    for other in (rk.structural(1, 1), model.replace(transition=1), rk.kinematic(dt=[1, 2])):
        with pytest.raises(ValueError, match="dt needs a model that kinematic"):
            rk.Stream(other).update(1.0, dt=2)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (rk.Model(0.9, 0.7, 1, 0), [1.0]),
        (rk.Model([[0.5, 0.2], [0.1, 0.7]], [[1, 0.3], [0.2, 1]], 1, 0, initial_cov=1), [[1, 2]]),
        (rk.Model([[0.5, 0.1], [0.2, 0.3]], [1, 0.3], 0, 1), [0] * 637 + [30] * 3),
        (rk.Model([[0.5, 0.1], [0.2, 0.3]], [1, 0.3], 0, 1), np.sin(np.arange(665))),
        (
            rk.Model([[1.5, 0.4], [0.3, 0.6]], np.eye(2), 1, 1),
            [[0, 0]] * 3 + [[np.nan] * 2] * 41 + [[0, 0]],
        ),
    ],
)
@pytest.mark.parametrize("method", [rk.Kalman(), rk.Mixture()], ids=name_of)
def test_a_state_that_is_mostly_rounding_loads_as_it_was(model, y, method):
    stream = rk.Stream(model, method)
    stream.extend(y)
    twin = pickle.loads(pickle.dumps(stream))
    assert (twin.cov == stream.cov).all() and (twin.update(y[-1]) == stream.update(y[-1])).all()


def test_a_step_takes_the_usual_forms():
    forms = [2, 2.0, np.float64(2), np.float32(2), [2], (2.0,), np.array(2.0), np.array([2], ">f8")]
    for form in forms:
        close(rk.Stream(BASE, rk.Kalman()).update(form), [1])
    for form in (None, np.nan, np.ma.masked, np.ma.array([2.0], mask=True)):
        close(rk.Stream(BASE, rk.Kalman()).update(form), [0])
    close(rk.Stream(BASE, rk.Kalman(), series=2).update([2, 4]), [[1], [2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.update(np.inf), "inf"),
        (lambda s: s.extend([1, 2, np.inf]), "inf"),
        (lambda s: s.update([1.0, 2.0]), "y_t has shape"),
        (lambda s: s.update("1"), "real numbers"),
        (lambda s: s.extend(np.zeros((2, 5, 1))), "a batch of 2"),
        (lambda s: s.update(1.0, transition_cov=-1), "transition_cov"),
        (lambda s: s.update(1.0, F=1), "override"),
        (lambda s: s.update(1.0, transition=1e200), "overflowed in series 0 at step 2"),
        (lambda s: s.extend([1, 2], transition=np.ones((3, 1, 1))), "steps"),
    ],
)
def test_a_rejected_update_leaves_the_stream_as_it_was(call, message):
    stream = rk.Stream(BASE)
    stream.extend([1, 2])
    before = pickle.dumps(stream)
    with pytest.raises((ValueError, TypeError, rk.NumericalError), match=message):
        call(stream)
    assert pickle.dumps(stream) == before


def test_the_quick_path_stops_at_overflow_and_at_the_models_end():
    stream = rk.Stream(BASE.replace(transition=[[[1]], [[1e200]]]))
    stream.update(1.0)
    before = pickle.dumps(stream)
    with pytest.raises(rk.NumericalError):
        stream.update(np.nan)
    assert pickle.dumps(stream) == before
    stream.update(1.0, transition=1)
    with pytest.raises(ValueError, match="has 2 steps"):
        stream.update(1.0)


@pytest.mark.parametrize("leading", [(), (4,), (2, 4)])
def test_a_model_file_keeps_every_bit(leading, tmp_path):
    model = random_model(np.random.default_rng(0), 2, 3, leading, state_names=["é", "b"])
    model.save(tmp_path / "model.json")
    assert rk.Model.load(tmp_path / "model.json") == model


@pytest.mark.parametrize(
    "thing", [MODELS["trend"], rk.Stream(MODELS["trend"], rk.RLS())], ids=["model", "stream"]
)
def test_damaged_files(thing, tmp_path):
    path = tmp_path / "file"
    thing.save(path)
    whole = path.read_bytes()
    for content in (
        b"",
        b"[]",
        b"\xff\xfe\x00",
        whole[:-9],
        whole[: len(whole) // 2],
        pickle.dumps(thing),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not a robustkf"):
            type(thing).load(path)


def test_no_flipped_bit_changes_a_checkpoint_unnoticed(tmp_path):
    stream, path = rk.Stream(MODELS["trend"], rk.RLS()), tmp_path / "stream"
    stream.extend([1, 2, 3])
    stream.save(path)
    whole, expected, refused = path.read_bytes(), stream.update(9.0), 0
    for position in range(0, len(whole), 7):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        try:
            close(rk.Stream.load(path).update(9.0), expected)
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > len(whole) / 14


def test_newer_files_and_checkpoints_that_do_not_fit(tmp_path):
    path = tmp_path / "file.npz"
    BASE.save(path)
    path.write_text(path.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(ValueError, match="newer version 4.*Upgrade"):
        rk.Model.load(path)
    rk.Stream(BASE, rk.RIC()).save(path)
    arrays = dict(np.load(path))
    newer = arrays["header"].tobytes().replace(b'"version": 3', b'"version": 4', 1)
    for change, message in (
        ({"header": np.frombuffer(newer, np.uint8)}, "newer version 4"),
        ({"state.cov": np.ones((1, 2))}, "does not fit"),
        ({"rule.multiplier": np.ones((1, 1, 9))}, "multiplier does not fit"),
    ):
        np.savez(path, **{**arrays, **change})
        with pytest.raises(ValueError, match=message):
            rk.Stream.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    BASE.save(tmp_path / "model.json")

    def full(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        SEASONAL.save(tmp_path / "model.json")
    assert os.listdir(tmp_path) == ["model.json"] and rk.Model.load(tmp_path / "model.json") == BASE


@pytest.mark.parametrize("method", [rk.Kalman(), rk.Mixture(), rk.RLS()], ids=name_of)
@pytest.mark.parametrize("series", [None, 3])
@pytest.mark.parametrize("kind", ["diffuse", "wide", "centred"])
def test_mean_and_cov_are_the_filters_at_every_step(kind, series, method):
    model = {
        "diffuse": SEASONAL,
        "wide": SEASONAL.replace(initial_cov=1e9),
        "centred": rk.structural(0.1, regressors=1.7e9 + 60 * np.arange(80.0)),
    }[kind]
    y = 3 * dirty(SEASONAL, 80, series, gaps=0.1)  # so that Mixture scales its variances
    expected, stream = rk.filter(model, y, method), rk.Stream(model, method, series=series)
    for t in range(80):
        stream.update(y[..., t, :])
        stream.mean[...] = stream.cov[..., 0] = 0  # They are copies.
        close(stream.mean, expected.mean[..., t, :], 1e-7)
        close(stream.cov, expected.cov[..., t, :, :], 1e-7)
