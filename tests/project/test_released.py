"""What earlier releases promised still holds. samples.py wrote the samples, with those releases."""

import json
import pickle
import zipfile
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import samples
from models import close

import robustkf as rk

STORED = Path(__file__).parents[1] / "stored"
ARCHIVES = {path.parent.name: zipfile.ZipFile(path) for path in STORED.glob("*/samples.zip")}
RECORDS = {name: json.loads(archive.read("record.json")) for name, archive in ARCHIVES.items()}
each_release = pytest.mark.parametrize("release", sorted(ARCHIVES))


def each(kind):
    pairs = [(release, name) for release in sorted(RECORDS) for name in RECORDS[release][kind]]
    return pytest.mark.parametrize(("release", "name"), pairs)


def unpickled(content):
    if b"StringDtype" in content and pd.__version__.startswith("2."):
        pytest.skip("pandas 2 cannot read the text labels that pandas 3 pickled")
    if b"\x02M8" in content and np.__version__.startswith("1."):
        pytest.skip("NumPy 1 and pandas 2 misread dates that their successors pickled")
    return pickle.loads(content)


def holds(now, then, where=""):
    """`now` has all that `then` had, and perhaps more."""
    if isinstance(then, dict):
        for key in then:
            holds(now[key], then[key], f"{where}.{key}")
    elif isinstance(then, list) and any(isinstance(item, dict | list) for item in then):
        for a, b in zip(now, then, strict=True):
            holds(a, b, where)
    elif not where.endswith("labels") and np.asarray(then).dtype.kind == "f":
        np.testing.assert_allclose(now, then, 1e-12, err_msg=where)
    else:
        assert now == then, where


def carries_on_from_its_belief(stream, values, means):
    """Saved while slow waves were undetermined, where the second release lost digits and could not
    test a value. The next means are as then, and Kalman's all are, to the digits that it had."""
    found, means = stream.extend(values).mean, np.array(means)
    close(found[:2], means[:2], 1e-7)
    if isinstance(stream.method, rk.Kalman):
        close(found, means, 1e-5)


def carries_on(stream, values, means, tolerance, release):
    """The last means are as then. The first release's Mixture waited for a change otherwise."""
    found, means = stream.extend(values), np.array(means)
    if release == "release-1" and isinstance(stream.method, rk.Mixture):
        deviations = np.diagonal(found.cov[..., -1, :, :], axis1=-2, axis2=-1) ** 0.5
        assert (abs(found.mean[..., -1, :] - means[..., -1, :]) < deviations).all()
    else:
        close(found.mean[..., -means.shape[-2] :, :], means, tolerance)


@each_release
def test_signatures(release):
    now = {name: samples.signature(thing) for name, thing in samples.public_names()}
    for name, then in json.loads((STORED / release / "signatures.json").read_text()).items():
        assert name in now
        positional = [p for p in then or () if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert (now[name] or [])[: len(positional)] == positional, name
        assert all(p in now[name] for p in then or ()), name
        added = [p for p in now[name] or () if p not in then]
        assert all(default is not None for _, _, default in added), name


@each_release
def test_flags(release):
    now = samples.flags()
    for command, flags in json.loads((STORED / release / "flags.json").read_text()).items():
        for flag, then in flags.items():
            found = now[command][flag]
            assert found["nargs"] == then["nargs"], flag
            assert found["choices"] is None or {*then["choices"]} <= {*found["choices"]}, flag
        assert all(flag in flags for flag, found in now[command].items() if found["required"])


@each("objects")
def test_pickles(release, name):
    thing = unpickled(ARCHIVES[release].read(f"pickles/{name}"))
    holds(samples.contents(thing), RECORDS[release]["objects"][name])
    holds(samples.contents(pickle.loads(pickle.dumps(thing))), RECORDS[release]["objects"][name])
    assert repr(thing)
    if hasattr(thing, "plot") and name not in ("Estimate-lean", "Result-simple"):
        matplotlib.use("Agg")
        assert thing.plot().lines
        matplotlib.pyplot.close()
    if any(kind.__name__ == "Method" for kind in type(thing).__mro__):
        fresh = type(thing)(**RECORDS[release]["objects"][name])
        assert thing == fresh and hash(thing) == hash(fresh)
        assert np.isfinite(rk.filter(rk.structural(), [1, 2, 30, 3], thing).mean).all()


@each_release
def test_pickled_functions(release):
    now = dict(samples.public_names())
    members = [name for name in ARCHIVES[release].namelist() if name.startswith("pickles/name-")]
    assert len(members) > 20
    for member in members:
        assert pickle.loads(ARCHIVES[release].read(member)) == now[member.partition("-")[2]]


def test_public_names_are_pickled_as_such():
    for prefix, package in (("robustkf", rk), ("robustkf.exponential", rk.exponential)):
        things = [getattr(package, name) for name in package.__all__ if name != "exponential"]
        assert {thing.__module__ for thing in things} == {prefix}
    assert b"robustkf._" not in pickle.dumps(
        [rk.Stream(rk.structural()), rk.structural(), rk.RLS()]
    )


@each("streams")
@pytest.mark.parametrize("form", ["npz", "pickle"])
def test_streams(release, name, form, tmp_path):
    content, record = ARCHIVES[release].read(f"streams/{name}.{form}"), RECORDS[release]["streams"]
    (tmp_path / "old").write_bytes(content)
    stream = rk.Stream.load(tmp_path / "old") if form == "npz" else unpickled(content)
    holds(samples.contents(stream), record[name]["stream"])
    stream.save(tmp_path / "new")
    # The first release stopped StudentT's iteration for several sensors before it had converged.
    tolerance = 1e-4 if (release, name) == ("release-1", "StudentT-batch") else 1e-7
    for resumed in (stream, rk.Stream.load(tmp_path / "new")):
        if name.endswith("slow-waves-3"):
            carries_on_from_its_belief(resumed, record[name]["next"], record[name]["means"])
        else:
            carries_on(resumed, record[name]["next"], record[name]["means"], tolerance, release)


@pytest.mark.parametrize("name", ["Mixture", "Mixture-batch", "Mixture-recursive"])
def test_the_first_mixture_carries_on_from_its_mean_and_covariance(name, tmp_path):
    (tmp_path / "old").write_bytes(ARCHIVES["release-1"].read(f"streams/{name}.npz"))
    stream, then = rk.Stream.load(tmp_path / "old"), RECORDS["release-1"]["streams"][name]["stream"]
    F, Q = stream.model.transition, stream.model.transition_cov
    ahead = stream.extend(np.full((*stream.mean.shape[:-1], 1, stream.model.n_observed), np.nan))
    close(ahead.mean[..., 0, :], then["mean"] @ F.T)
    close(ahead.cov[..., 0, :, :], F @ then["cov"] @ F.T + Q)


@each("models")
def test_model_files_keep_their_numbers_and_what_a_fit_frees(release, name, tmp_path):
    record = dict(RECORDS[release]["models"][name])
    y, fitted = np.array(record.pop("y")), record.pop("fit")
    (tmp_path / "old").write_bytes(ARCHIVES[release].read(f"models/{name}.json"))
    kind = rk.NonlinearModel if name.startswith("nonlinear") else rk.Model
    kind.load(tmp_path / "old").save(tmp_path / "new")
    pickled = unpickled(ARCHIVES[release].read(f"pickles/Model-{name}"))
    for model in (kind.load(tmp_path / "old"), kind.load(tmp_path / "new"), pickled):
        holds(samples.contents(model), record)
        close(samples.fitted(model, y), fitted, 1e-3)


def test_a_covariance_that_is_only_rounding():
    stream = rk.Stream.load(STORED / "release-1" / "stream-1-noiseless.npz")
    close(stream.model.observation @ stream.mean, [1, 2])


def test_the_first_samples():
    folder = STORED / "release-1"
    assert rk.Model.load(folder / "model-1.json") == rk.structural(0.1, 0.01, 0.05, 4)
    record = json.loads((folder / "stream-1.json").read_text())
    for name, expected in record["means"].items():
        stream = rk.Stream.load(folder / f"stream-1-{name}.npz")
        assert stream.steps == 42
        carries_on(stream, record["next"], [expected], 1e-8, "release-1")
