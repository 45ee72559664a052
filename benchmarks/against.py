"""Our rows of the speed table beside another build's: `python against.py OTHER`.

OTHER is a folder that holds an installed robustkf, as `pip install --target` makes. The two builds
take turns, each in a process of its own, so that both meet the same noise.
"""

import os
import subprocess
import sys
from functools import partial

import numpy as np
from standard_models import MODELS
from timing import best, figure, machine, table

import robustkf as rk

ROUNDS = 40


def filtering(name, B, T, method, call=rk.filter, gaps=0.0, outliers=0.0):
    y = rk.simulate(MODELS[name], T, B, 0, rk.Contamination(outliers, 0, 30.0**2)).observations
    y[np.random.default_rng(0).random((B, T)) < gaps] = np.nan
    return partial(call, MODELS[name], y, method, keep=("mean",)), B * T


def stream(rows):
    update = rk.Stream(MODELS["track"], rk.RLS()).update
    for row in rows:
        update(row)


def rows():
    """name: (the call, its steps)"""
    trend = rk.simulate(MODELS["trend"], 500, 200, 0).observations
    level = rk.simulate(MODELS["level"], 1000, 5000, 0).observations
    track = list(rk.simulate(MODELS["track"], 2000, seed=0).observations)
    fit = partial(rk.fit, MODELS["trend"], trend, rk.Kalman())
    return {
        "trend": filtering("trend", 5000, 1000, rk.RLS()),
        "track": filtering("track", 2000, 1000, rk.RLS()),
        "seasonal": filtering("seasonal", 500, 500, rk.RLS()),
        "trend, gaps": filtering("trend", 2000, 1000, rk.RLS(), gaps=0.05),
        "track, gaps": filtering("track", 500, 1000, rk.Huber(), gaps=0.05),
        "trend, Mixture": filtering("trend", 5000, 1000, rk.Mixture(), outliers=0.05),
        "one series": filtering("track", 1, 200_000, rk.RLS()),
        "smooth trend": filtering("trend", 5000, 1000, rk.RLS(), rk.smooth),
        "smooth track": filtering("track", 2000, 1000, rk.RLS(), rk.smooth),
        "Stream.update": (partial(stream, track), len(track)),
        "EM iteration": (partial(fit, algorithm="em", max_iter=10, tol=0), 10 * trend.size),
        "ML fit": (fit, trend.size),
        "simple": (partial(rk.exponential.simple, level, 0.7, keep=("level",)), level.size),
        "holt": (partial(rk.exponential.holt, trend), trend.size),
        "one seasonal series": filtering("seasonal", 1, 5000, rk.Mixture(), rk.smooth),
        "100 steps": (partial(rk.filter, MODELS["trend"], trend[0, :100], rk.RLS()), 100),
    }


def serve():
    """Print the rows' names; then, for each name read, its nanoseconds a step."""
    work = rows()
    print(*work, sep="|", flush=True)
    for name in sys.stdin:
        call, steps = work[name.strip()]
        print(1e9 * best(call, rounds=1, seconds=0.02)[0] / steps, flush=True)


def main(other):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    servers = [
        subprocess.Popen([sys.executable, __file__], env=environment, **pipes)
        for environment in (os.environ, os.environ | {"PYTHONPATH": other})
    ]
    names, _ = (server.stdout.readline().strip().split("|") for server in servers)
    lines = []
    for name in names:
        times = np.empty((ROUNDS, 2))
        for turn, side in np.ndindex(times.shape):
            print(name, file=servers[side].stdin, flush=True)
            times[turn, side] = float(servers[side].stdout.readline())
        ours, theirs = times.min(0)
        lines.append([name, figure(ours), figure(theirs), f"{ours / theirs:.2f}"])
    for server in servers:
        server.communicate()
    print(table(["work", "this build", "the other", "ratio"], lines), machine(), sep="\n\n")


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else serve()
