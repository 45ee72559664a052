"""A first look: `python -m robustkf._demo`, or `make demo` in a checkout."""

import time

import numpy as np

import robustkf as rk


def nile() -> None:
    years, flow = rk.nile()
    flow[years == 1930] *= 10
    model = rk.fit(rk.structural(), flow).model
    kalman, robust = rk.filter(model, flow, rk.Kalman()), rk.filter(model, flow)
    print("The Nile's yearly flow at Aswan (Cobb, 1978), with a slipped decimal point in 1930.\n")
    print("year   flow   Kalman   robust")
    for i in range(57, 66):
        levels = f"{kalman.mean[i, 0]:8.0f} {robust.mean[i, 0]:8.0f}"
        note = "   flagged" if robust.outlier[i] else ""
        print(f"{years[i]} {flow[i]:6.0f} {levels}{note}")


def batch(series: int = 5000, steps: int = 1000) -> None:
    model = rk.structural(level=0.1, slope=0.01, noise=1.0)
    wild = rk.Contamination(rate=0.05, cov=50.0**2)
    sample = rk.simulate(model, steps, series, seed=0, additive=wild)
    print(f"\n{series:,} simulated series of {steps:,} steps, 5% of the values wild.\n")
    print("method     error of the level   million steps a second")
    for method in (rk.Kalman(), rk.RLS(), rk.Mixture()):
        seconds = np.inf
        for _ in range(3):
            start = time.perf_counter()
            mean = rk.filter(model, sample.observations, method, keep=("mean",)).mean
            seconds = min(seconds, time.perf_counter() - start)
        error = np.sqrt(np.mean((mean - sample.states)[:, steps // 2 :, 0] ** 2))
        print(f"{type(method).__name__:10} {error:18.2f} {series * steps / seconds / 1e6:24.0f}")


if __name__ == "__main__":
    nile()
    batch()
