"""Start-up costs, memory and scaling. --write puts the table into docs/performance.md."""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from standard_models import MODELS
from timing import best, figure, machine, once, publish, table

import robustkf as rk
from robustkf._engine import cache

_SET_UP = """
import time, numpy as np, peers, robustkf as rk
from standard_models import MODELS
model, y = MODELS["trend"], np.random.default_rng(0).standard_normal((5000, 1000, 1))
peak = lambda: 1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def fresh(code: str) -> float:
    """The number that `code` prints in a new process."""
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent))


def timed(call: str, set_up: str = "import time") -> float:
    code = f"{set_up}\nstart = time.perf_counter(); {call}; print(time.perf_counter() - start)"
    return min(fresh(code) for _ in range(3))


def calibration(name: str, method: rk.RLS | rk.RIC) -> float:
    cache.clear()
    return once(partial(rk.calibrate, MODELS[name].replace(), method, 1))


def overrides() -> Iterator[list[str]]:
    model, y = rk.kinematic(2, 1, 0.1), np.ones(2)
    arrays = {"transition": model.transition, "transition_cov": model.transition_cov}

    def steps(**given: Any) -> Callable[[], Any]:
        update = rk.Stream(model).update
        return lambda: [update(y, **given) for _ in range(1000)]

    kinds = {"": {}, " and `dt`": {"dt": 0.3}, " and another F and Q": arrays}
    for kind, seconds in zip(kinds, best(*(steps(**k) for k in kinds.values())), strict=True):
        yield [f"`Stream.update` on 4 states, with `Mixture()`{kind}", f"{1e3 * seconds:.1f} µs"]
    stream = rk.Stream(model)
    stream.extend(np.ones((10, 2)))
    [seconds] = best(lambda: [stream.cov for _ in range(1000)])
    yield ["reading that stream's `cov`", f"{1e3 * seconds:.1f} µs"]


def diffuse_start() -> Iterator[list[str]]:
    """What the default prior adds to the default smoother, on short series with 3% outliers."""
    model = rk.structural(0.1, 0.001, 0.01, 12)
    proper = model.replace(initial_cov=1)
    y = rk.simulate(proper, 120, series=2000, seed=0).observations
    y = y + 10 * (np.random.default_rng(0).random(y.shape) < 0.03)
    for kept, given in {"": {}, ", signal only": {"keep": "signal"}}.items():
        diffuse, finite = best(
            *(partial(rk.smooth, each, y, threads=1, **given) for each in (model, proper))
        )
        work = f"`smooth` of 2,000 monthly series of 120 values{kept}: diffuse over proper prior"
        yield [work, f"{diffuse / finite:.2f}x"]


def long_fit() -> list[str]:
    model = rk.structural(0.1, 0.001, 0.01, 24).replace(initial_cov=1)
    y = rk.simulate(model, 8760, seed=0).observations
    [seconds] = best(partial(rk.fit, rk.structural(1, 1, 1, 24), y, rk.Kalman()))
    return ["`fit` with `Kalman()`: 8,760 values, level, slope and period 24", f"{seconds:.2f} s"]


def rows() -> Iterator[list[str]]:
    for names in ([k for k in MODELS if k != "seasonal"], ["seasonal"]):
        for method in (rk.RLS(), rk.RIC()):
            worst = max(min(calibration(name, method) for _ in range(3)) for name in names)
            models = "seasonal" if len(names) == 1 else "the slowest model with n <= 4"
            yield [
                f"calibrating `{type(method).__name__}()`, {models}",
                f"{worst:.2f} s",
            ]
    for name in ("trend", "track"):
        y = rk.simulate(MODELS[name], 100, seed=0).observations
        for method in (rk.RLS(), rk.Mixture()):
            [seconds] = best(partial(rk.filter, MODELS[name], y, method), rounds=8)
            what = f"`filter` on 100 steps of {name}, `{type(method).__name__}()`, default `keep`"
            yield [what, f"{1e6 * seconds:.0f} µs"]
    yield from overrides()
    yield from diffuse_start()
    yield long_fit()
    ratio = timed("import robustkf") / timed("import numpy, scipy.linalg")
    yield ["`import robustkf` over `import numpy, scipy.linalg`", f"{ratio:.2f}x"]
    if sys.platform == "linux":
        call = "mean = rk.filter(model, y, rk.RLS(), keep='mean').mean"
        warm = "rk.calibrate(model, rk.RLS(), 1); before = peak()"
        more = fresh(f"{_SET_UP}{warm}; {call}; print(peak() - before - mean.nbytes)")
        yield ["peak memory beyond 40 MB in and 80 MB out", f"{more / 1e6:.1f} MB"]
    y = rk.simulate(MODELS["trend"], 1000, 25_000, 0).observations
    calls = [
        partial(rk.filter, MODELS["trend"], part, rk.RLS(), keep="mean") for part in (y, y[:2500])
    ]
    large, small = best(*calls, rounds=5)
    yield ["time for 25,000 series over 2,500", f"{large / small:.1f}x"]
    for who, call, before in (
        ("`RLS()`, with calibration", "rk.filter(model, y, rk.RLS(), keep='mean')", ""),
        ("`Mixture()`", "rk.filter(model, y, keep='mean')", ""),
        (
            "dynamax, with compilation",
            "peers.dynamax(model, y)()",
            "import dynamax.linear_gaussian_ssm",
        ),
    ):
        yield [
            f"first call, 5,000 x 1,000 of trend: {who}",
            f"{figure(1e3 * timed(call, _SET_UP + before))} ms",
        ]
    variances = "10 ** np.random.default_rng(0).uniform(-1, 1, (300, 1, 1, 2))"
    own = f"{_SET_UP}own = model.replace(transition_cov=model.transition_cov * {variances})"
    seconds = timed("rk.filter(own, y[:300], rk.RLS(), keep='mean')", own)
    yield [
        "first call, `RLS()` on 300 series with a trend model each",
        f"{figure(1e3 * seconds)} ms",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    publish(
        "performance.md",
        "limits",
        f"{table(['what', 'measured'], rows())}\n\n{machine()}.",
        write,
    )
