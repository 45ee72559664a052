"""Nonlinear filtering beside dynamax and filterpy: a target seen by range and bearing.

python benchmarks/nonlinear.py [--write]
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import timing

import robustkf as rk

F = np.eye(4) + np.eye(4, k=2)
Q = 0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
R = np.diag([1.0, 0.002]) ** 2
START, SPREAD = np.array([2000.0, 1000, 1, 1]), np.diag([100.0, 100, 1, 1])


def radar(x: Any, module: Any = np) -> list[Any]:
    return [module.hypot(x[0], x[1]), module.arctan2(x[1], x[0])]


def model(linearize: str = "extended") -> rk.NonlinearModel:
    return rk.NonlinearModel(
        lambda x, u: F @ x,
        lambda x, u: radar(x),
        Q,
        R,
        initial_mean=START,
        initial_cov=SPREAD,
        initial_time=1,
        angles=[1],
        linearize=linearize,
    )


def data(series: int, steps: int) -> np.ndarray:
    """With 5% of the readings off by about 20 deviations."""
    outliers = rk.Contamination(0.05, cov=400 * R)
    return rk.simulate(model(), steps, series, seed=0, additive=outliers).observations


def dynamax(y: np.ndarray, linearize: str, smooth: bool = False) -> Callable[[], Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax import nonlinear_gaussian_ssm as peer

    array = jax.numpy.asarray
    parameters = peer.ParamsNLGSSM(
        *(array(START), array(SPREAD), lambda x: array(F) @ x, array(Q)),
        *(lambda x: array(radar(x, jax.numpy)), array(R)),
    )

    def one(values: Any) -> Any:
        if smooth:
            return peer.extended_kalman_smoother(parameters, values).smoothed_means
        lean = {"output_fields": ["filtered_means"]}
        if linearize == "extended":
            return peer.extended_kalman_filter(parameters, values, **lean).filtered_means
        found = peer.unscented_kalman_filter(parameters, values, peer.UKFHyperParams(), **lean)
        return found.filtered_means

    compiled, values = jax.jit(jax.vmap(one)), jax.device_put(y)
    return lambda: jax.block_until_ready(compiled(values))


def filterpy(y: np.ndarray) -> Callable[[], Any]:
    from filterpy.kalman import ExtendedKalmanFilter

    def slopes(x: np.ndarray) -> np.ndarray:
        square = x[0] ** 2 + x[1] ** 2
        length = square**0.5
        return np.array(
            [[x[0] / length, x[1] / length, 0, 0], [-x[1] / square, x[0] / square, 0, 0]]
        )

    def call() -> np.ndarray:
        peer, means = ExtendedKalmanFilter(4, 2), np.empty((len(y), 4))
        peer.F, peer.Q, peer.R, peer.x, peer.P = F, Q, R, START.copy(), SPREAD.copy()
        for t, values in enumerate(y):
            peer.update(values, slopes, lambda x: np.array(radar(x)))
            means[t] = peer.x
            peer.predict()
        return means

    return call


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into the docs")
    write = parser.parse_args().write
    batch, long, rows = data(1000, 300), data(1, 10_000)[0], []
    for title, verb, linearize, y, name, peer in (
        ("1,000 x 300", rk.filter, "extended", batch, "dynamax", dynamax(batch, "extended")),
        ("1,000 x 300", rk.filter, "unscented", batch, "dynamax", dynamax(batch, "unscented")),
        ("1,000 x 300", rk.smooth, "extended", batch, "dynamax", dynamax(batch, "extended", True)),
        ("1 x 10,000", rk.filter, "extended", long, "filterpy", filterpy(long)),
    ):
        own = model(linearize)
        early = (..., slice(100), slice(2))  # The peers do not wrap, so compare before they must.
        if verb is rk.filter and not np.allclose(
            verb(own, y, rk.Kalman()).mean[early], peer()[early], atol=0.05
        ):
            raise SystemExit(f"{name} does not compute the same filter.")
        times = timing.best(
            lambda verb=verb, own=own, y=y: verb(own, y, keep="mean"),  # type: ignore[misc]
            peer,
        )
        ours, theirs = (1e9 * seconds / y[..., 0].size for seconds in times)
        cells = map(timing.figure, (ours, theirs, theirs / ours))
        rows.append([f"`{verb.__name__}`, {linearize}, {title}", *cells, name])
    header = ["work", "`Mixture()`, ns a step", "plain peer, ns a step", "times faster", "peer"]
    text = f"{timing.table(header, rows)}\n\nMeasured on {timing.machine()}."
    timing.publish("performance.md", "nonlinear", text, write)


if __name__ == "__main__":
    main()
