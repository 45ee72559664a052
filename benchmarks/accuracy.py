"""Accuracy on simulated and real data. --write puts the tables into docs/accuracy.md."""

import argparse
import warnings

import numpy as np
from real_series import collections, one_step, starting_model, with_outliers
from standard_models import MODELS
from timing import publish, table

import robustkf as rk

FOUR = ("level", "slow", "trend", "track")
SCENARIOS = ("clean", "spikes", "wild", "heavy", "bursts")


def worst_cases(smooth: bool) -> str:
    scores = [score for name in FOUR for score in rk.compare(MODELS[name], smooth=smooth)]
    rows = []
    for method in dict.fromkeys(score.method for score in scores):
        own = {
            k: [s for s in scores if (s.method, s.scenario) == (method, k)]
            for k in (*SCENARIOS, "shift")
        }
        cells = [f"{max(s.relative_rmse for s in own[k]):.2f}" for k in SCENARIOS]
        recovery = max(s.recovery for s in own["shift"])
        coverage = [s.coverage for s in own["clean"] + own["spikes"]]
        cells += [
            "never" if recovery == np.inf else f"{recovery:.0f}",
            f"{min(coverage):.1%} to {max(coverage):.1%}",
        ]
        rows.append([f"`{method}`", *cells])
    return table(["method", *SCENARIOS, "steps after a shift", "coverage"], rows)


def real() -> str:
    rows, losses = [], {}
    for title, series in collections().items():
        scores = []
        for name, (y, period) in series.items():
            start, spoiled = starting_model(period), with_outliers(y, 4)[0]
            (classical, _), (ours, coverage), (plain, _), (robust, _) = (
                one_step(rk.fit(start, given[..., None], method).model, given, y, method)
                for given in (y, spoiled)
                for method in (rk.Kalman(), rk.Mixture())
            )
            scores.append([ours / classical, robust / classical, plain / classical, coverage])
            losses[name] = ours / classical
        mean, worst = np.mean(scores, 0), np.max(scores, 0)
        cells = [f"{mean[i]:.2f} ({worst[i]:.2f})" for i in range(3)]
        rows.append([title, str(len(series)), *cells, f"{mean[3]:.1%}"])
    header = ["from", "series", "as is", "spoiled", "spoiled, `Kalman()`", "coverage"]
    lost = [k for k in sorted(losses, key=losses.__getitem__, reverse=True) if losses[k] > 1.05]
    named = ", ".join(f"{name} ({losses[name]:.2f})" for name in lost)
    return f"{table(header, rows)}\n\nAs they are, the default loses more than 5% on: {named}."


def ruckdeschel() -> str:
    law = {"dirty": rk.Contamination(0.1, [25, 30], 0.9), "clean": "clean"}
    methods = [rk.Kalman(), rk.RLS(), rk.RIC(), rk.Huber(), rk.Mixture()]
    found = rk.compare(MODELS["pair"], methods, law)
    names = [type(method).__name__ for method in methods]
    rows = [
        [data, *(f"{found[data, k].relative_rmse:.2f}" for k in names)]
        for data in ("clean", "dirty")
    ]
    return table(["data", *(f"`{name}`" for name in names)], rows)


def franek() -> str:
    clean = rk.simulate(MODELS["ar1"], 100, 200, 0).observations
    dirty = clean.copy()
    dirty[:, [24, 74], 0] += [10, -5]
    start = MODELS["ar1"].replace(transition=-0.1, transition_cov=10, observation_cov=10)
    free, rows = ("transition", "transition_cov", "observation_cov"), []
    for method in (rk.Kalman(), rk.GeneralizedError(), rk.Mixture()):
        for name, y in (("clean", clean), ("two outliers", dirty)):
            model = rk.fit(start, y, method, free=free, algorithm="em", max_iter=400).model
            rows.append(
                [
                    f"`{type(method).__name__}`",
                    name,
                    *(f"{np.median(getattr(model, k)):.2f}" for k in free),
                ]
            )
    return table(["method", "data", "F", "Q", "R"], rows)


def fitting() -> str:
    clean = rk.simulate(MODELS["ar1"], 1000, 200, 0).observations
    dirty = rk.simulate(
        MODELS["ar1"], 1000, 200, 0, rk.Contamination(0.05, 20, 25, True)
    ).observations
    rows = []
    for method, algorithm in ((rk.Kalman(), "ml"), (rk.Mixture(), "ml"), (rk.Mixture(), "em")):
        models = [
            rk.fit(MODELS["ar1"], y, method, algorithm=algorithm).model for y in (clean, dirty)
        ]
        medians = [
            np.median(C) for model in models for C in (model.transition_cov, model.observation_cov)
        ]
        rows.append([f"`{type(method).__name__}`, {algorithm}", *(f"{x:.3f}" for x in medians)])
    return table(["fit", "Q, clean", "R, clean", "Q, 5% outliers", "R, 5% outliers"], rows)


def calibration() -> str:
    rows = []
    for method in (kind(calibration=how) for kind in (rk.RLS, rk.RIC) for how in ("path", "step")):
        rows.append([f'`{type(method).__name__}`, "{method.calibration}"'])
        for model in MODELS.values():
            y = rk.simulate(model, 4000, 200, 1).observations
            robust, kalman = (rk.filter(model, y, m) for m in (method, rk.Kalman()))
            excess = ((robust.mean - kalman.mean)[:, 1000:] ** 2).sum(2).mean()
            rows[-1].append(f"{excess / np.trace(kalman.cov[0, -1]):.1%}")
    return table(["method", *MODELS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    warnings.simplefilter("ignore", rk.DataWarning)
    publish("accuracy.md", "filters", worst_cases(False), write)
    publish("accuracy.md", "smoothers", worst_cases(True), write)
    for part in (real, calibration, ruckdeschel, franek, fitting):
        publish("accuracy.md", part.__name__, part(), write)
