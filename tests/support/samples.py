"""Writes what a release promises to keep: `python tests/support/samples.py tests/stored/<release>`.

Run it once, with that release installed. test_released.py then holds every later release to it.
It uses public names only, apart from the command line's parser.
"""

import dataclasses
import inspect
import json
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import robustkf as rk

CUT = 42  # streams are stored after this many steps


def public_names():
    """Every public function and class, and the public methods of the classes."""
    for prefix, package in (("", rk), ("exponential.", rk.exponential)):
        for name in package.__all__:
            thing = getattr(package, name)
            if callable(thing):
                yield prefix + name, thing
            for member in dir(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and not hasattr(BaseException, member):
                    yield f"{prefix}{name}.{member}", getattr(thing, member)


def signature(thing):
    """[name, kind, default] of each public parameter; None for what is not a function."""
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def flags():
    from robustkf._cli import _parser

    commands = next(a for a in _parser()._actions if a.dest == "command").choices
    return {
        command: {
            flag: {"nargs": a.nargs, "choices": a.choices, "required": a.required}
            for a in parser._actions
            for flag in a.option_strings or [a.dest]
        }
        for command, parser in commands.items()
    }


def dirty(model, steps, series=None):
    """With spikes, gaps, and a shift that is two steps old when a stream is stored."""
    rng = np.random.default_rng(0)
    y = rk.simulate(model, steps, series, 0).observations
    y += 25 * (rng.random(y.shape) < 0.05)
    y[..., :12, :] = rk.simulate(model, steps, series, 0).observations[..., :12, :]
    y[..., CUT - 2 :, :] += 50
    y[rng.random(y.shape) < 0.05] = np.nan
    return y


def methods():
    kinds = [getattr(rk, name) for name in rk.__all__ if name[0].isupper()]
    found = {k.__name__: k() for k in kinds if any(b.__name__ == "Method" for b in k.__mro__)}
    return found | {
        "RLS-innovation": rk.RLS(protect="innovation"),
        "RLS-bound": rk.RLS(bound=0.7),
        "RIC-self": rk.RIC(calibration="step", clip="observation", norm="self", guard=None),
    }


def nonlinear():
    return rk.NonlinearModel(
        lambda x, u, p: [x[0] + u[0] * x[1], p["fade"] * x[1]],
        lambda x, u: [np.hypot(x[0], 5), np.arctan2(5, x[0])],
        *(lambda x, u: 0.01 * u[0] * np.eye(2), 0.01),
        initial_mean=[10, 0],
        initial_cov=1,
        inputs=[0.5],
        parameters={"fade": 0.9},
    )


def streams():
    """name: (stream, the data that come next)"""
    seasonal, track = rk.structural(0.1, 0.01, 0.05, 4), rk.kinematic(2)
    setups = {name: (seasonal, method, None, None, CUT) for name, method in methods().items()}
    for name in ("Kalman", "Mixture", "RLS", "RIC", "StudentT"):
        setups[f"{name}-batch"] = track, methods()[name], None, 3, CUT
        setups[f"{name}-young"] = seasonal, methods()[name], None, None, 2
    for estimator, window in (("recursive", None), ("positive", 8), ("bank", None), ("em", 8)):
        adapt = rk.AdaptiveNoise(estimator, window=window, every=5)
        for name in ("Huber", "Mixture"):
            setups[f"{name}-{estimator}"] = rk.structural(0.1), methods()[name], adapt, None, CUT
    setups["RIC-positive"] = seasonal, rk.RIC(), rk.AdaptiveNoise("positive", window=8), 2, CUT
    setups["Kalman-wide"] = track.replace(initial_cov=1e8), rk.Kalman(), None, None, 1
    setups["Kalman-unstarted"] = track, rk.Kalman(), None, None, 0
    setups["RLS-uneven"] = rk.kinematic(dt=np.linspace(1, 2, 60)), rk.RLS(), None, None, CUT
    for name in ("Kalman", "Mixture", "RLS"):
        setups[f"{name}-nonlinear"] = nonlinear(), methods()[name], None, None, CUT
    for kind in ("ar", "damped", "slow-waves", "far-regressor"):
        for name in ("Kalman", "Mixture", "RLS"):
            for cut in (3, CUT):
                setups[f"{name}-{kind}-{cut}"] = starts()[kind], methods()[name], None, None, cut
    told = rk.Mixture(3, learn=False, side="above", rate=0.2)
    setups["Mixture-options"] = track, told, None, 2, CUT
    setups["Mixture-turned"] = seasonal, rk.Mixture(), None, 2, CUT + 5
    setups["Mixture-taught"] = models()["taught"], rk.Mixture(), None, None, CUT
    setups["Huber-recover"] = seasonal, rk.Huber(recover=4), None, None, CUT
    for name, (model, method, adapt, series, cut) in setups.items():
        y, stream = dirty(model, 60, series), rk.Stream(model, method, adapt=adapt)
        stream.extend(y[..., :cut, :])
        yield name, (stream, y[..., cut:, :])
    y, stream = dirty(track, 60), rk.Stream(track)
    stream.extend(pd.DataFrame(y[:CUT], pd.date_range("2020", periods=CUT), ["east", "north"]))
    yield "Mixture-labelled", (stream, y[CUT:])


def starts():
    """Models for 60 steps whose first values are hard to solve for."""
    return {
        "ar": rk.structural(0.1, None, 0.05, 4, ar=[0.5, 0.2]),
        "damped": rk.structural(0.1, 0.01, damping=0.8),
        "slow-waves": rk.structural(0.1, 0.001, 0.001, 52.18, harmonics=4),
        "far-regressor": rk.structural(0.1, regressors=1.7e9 + np.arange(60.0)),
    }


def models():
    x = np.random.default_rng(0).normal(size=30)
    named = rk.Model(np.diag([1, 0.5]), [1, 1], np.diag([1, 2]), 1, state_names=["a", "b"])
    dated = pd.DataFrame({"price": x}, pd.date_range("2020", periods=30))
    level = rk.structural(0.1)
    return {
        **{name: starts()[name] for name in ("ar", "damped")},
        "kinematic": rk.kinematic(2, dt=0.5),
        "dated": rk.structural(0.1, regressors=dated),
        "taught": rk.fit(level, dirty(level, 60)).model,
        "nonlinear": nonlinear(),
        "nonlinear-unscented": nonlinear().replace(
            linearize="unscented", inputs=1 + 0.1 * x[:, None]
        ),
        "dummies": rk.structural(0.1, 0.01, 0.05, 4, x, 0.01),
        "waves": rk.structural(0.1, None, 0.05, 6.5, harmonics=2),
        "arma": rk.arma([0.5], [0.2], 1.0, 0.5),
        "per-series": rk.Model(1, 1, np.ones((2, 1, 1, 1)), 1, initial_cov=3, initial_mean=2),
        "season-by-name": named.replace(state_names=["season_a", "season_b"]),
    }


def objects():
    import xarray as xr

    model, es = rk.structural(0.1, 0.01), rk.exponential
    y = dirty(model, 24, 2)[..., 0] + 100
    days = pd.date_range("2020-01-01", periods=24)
    inputs = {
        "array": y[0],
        "batch": y[..., None],
        "series": pd.Series(y[0], days, name="flow"),
        "frame": pd.DataFrame(y.T, days, ["a", "b"]),
        "xarray": xr.DataArray(y, {"site": ["a", "b"], "time": days}),
    }
    found = {**methods(), **{f"Model-{name}": one for name, one in models().items()}}
    for kind, values in inputs.items():
        found[f"Estimate-{kind}"] = rk.smooth(model, values)
        found[f"Forecast-{kind}"] = rk.forecast(model, values, 3)
        found[f"Fit-{kind}"] = rk.fit(model, values)
        found[f"Cleaned-{kind}"] = rk.clean(values)
        found[f"Result-{kind}"] = es.holt_winters(values, 4)
    basis = es.polynomial(1) + es.sinusoids(6)
    every = [item.name for item in dataclasses.fields(rk.Estimate) if item.repr]
    return found | {
        "Estimate-every": rk.filter(model, y[0], keep=every, adapt=rk.AdaptiveNoise()),
        "Estimate-lean": rk.filter(model, y[0], keep="mean"),
        "Result-simple": es.simple(y[0], keep=()),
        "Result-holt": es.holt(y[0]),
        "Result-general": es.general(y[0], basis, 0.9),
        "NonlinearModel": nonlinear(),
        "Basis": basis,
        "AdaptiveNoise": rk.AdaptiveNoise("positive", window=8),
        "Calibration": rk.calibrate(model, rk.RIC(), 8),
        "Comparison": rk.compare(model, [rk.Huber()], ["spikes"], steps=40, series=2),
        "Score": rk.compare(model, [rk.Huber()], ["shift"], steps=40, series=2).rows[0],
        "Contamination": rk.Contamination(0.1, [1.0], 4.0, True, 2),
        "Sensitivity": rk.sensitivity(model, 3, 8),
        "Simulation": rk.simulate(model, 8, seed=0),
        "NumericalError": rk.NumericalError("overflow"),
    }


def contents(thing):
    """What a user can read from an object, as plain lists."""
    if hasattr(thing, "to_numpy"):
        axes = thing.axes if hasattr(thing, "axes") else thing.indexes.values()
        return {"values": thing.to_numpy().tolist(), "labels": [[*map(str, a)] for a in axes]}
    if isinstance(thing, np.ndarray | np.generic):
        return thing.tolist()
    if isinstance(thing, list | tuple):
        return [contents(item) for item in thing]
    if isinstance(thing, Exception):
        return str(thing)
    if type(thing).__module__.startswith("robustkf"):
        names = [k for k in dir(thing) if k[0] != "_" and k != "components"]
        found = {k: contents(v) for k in names if not callable(v := getattr(thing, k))}
        if isinstance(thing, rk.exponential.Result):
            found["forecast_interval"] = contents(thing.forecast_interval(3))
        return found
    return thing


def fitted(model, y):
    """What a fit makes of a linear model's Q, or of a nonlinear one's R."""
    found = rk.fit(model, y, rk.Kalman()).model
    return (found.transition_cov if isinstance(model, rk.Model) else found.observation_cov).tolist()


def write(folder):
    routines = [(k, v) for k, v in public_names() if inspect.isroutine(v) and callable(v)]
    pickles = {f"name-{k}": pickle.dumps(v) for k, v in routines}
    record = {"objects": {}, "streams": {}, "models": {}}
    for name, thing in objects().items():
        pickles[name], record["objects"][name] = pickle.dumps(thing), contents(thing)
    with zipfile.ZipFile(folder / "samples.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, (stream, rest) in streams():
            stream.save(folder / "sample")
            archive.write(folder / "sample", f"streams/{name}.npz")
            archive.writestr(f"streams/{name}.pickle", pickle.dumps(stream))
            record["streams"][name] = {"stream": contents(stream), "next": rest.tolist()}
            record["streams"][name]["means"] = stream.extend(rest).mean.tolist()
        for name, model in models().items():
            model.save(folder / "sample")
            archive.write(folder / "sample", f"models/{name}.json")
            y = rk.simulate(model, 30, seed=0).observations
            record["models"][name] = contents(model) | {"y": y.tolist(), "fit": fitted(model, y)}
        for name, content in pickles.items():
            archive.writestr(f"pickles/{name}", content)
        archive.writestr("record.json", json.dumps(record))
    (folder / "sample").unlink()
    interface = {name: signature(thing) for name, thing in public_names()}
    lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in interface.items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in flags().items()]
    (folder / "flags.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
