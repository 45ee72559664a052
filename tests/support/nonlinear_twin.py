"""Extended, iterated and unscented filters and smoothers in plain NumPy, and problems for them.

Slopes come from differences of the user's own functions. Each step's affine model goes to the
rules of plain.py and mixture_twin.py.
"""

from dataclasses import dataclass, field

import mixture_twin
import numpy as np
import pandas as pd
import plain

import robustkf as rk


def wrap(a):
    return np.pi - (np.pi - a) % (2 * np.pi)


@dataclass
class Problem:
    f: object
    h: object
    Q: object
    R: object
    mean: list
    cov: object
    inputs: object = None
    angles: list = field(default_factory=list)
    curved: tuple = ((), ())  # the states in which f, and h, are not linear
    initial_time: int = 0

    def model(self, linearize="extended", **changes):
        names = ("inputs", "angles", "initial_time")
        arguments = {name: getattr(self, name) for name in names} | changes
        arguments = {"initial_mean": self.mean, "initial_cov": self.cov} | arguments
        return rk.NonlinearModel(self.f, self.h, self.Q, self.R, linearize=linearize, **arguments)

    def u(self, t):
        return np.zeros(0) if self.inputs is None else self.inputs[t]

    def minus(self, a, b, seen):
        """a - b; among observed values, an angle goes the shorter way."""
        gap = np.array(a, float) - np.array(b, float)
        if seen:
            gap[self.angles] = wrap(gap[self.angles])
        return gap

    def tangent(self, x, t, seen):
        """The value and the slopes of h if `seen`, else of f."""
        g, u = self.h if seen else self.f, self.u(t)

        def change(step):
            return self.minus(g(x + step, u), g(x - step, u), seen)

        columns = [(8 * change(d) - change(2 * d)) / 12e-3 for d in 1e-3 * np.eye(len(x))]
        return np.array(g(x, u), float), np.array(columns).T

    def regression(self, x, P, t, seen):
        """The mean, slopes and residual covariance over sigma points."""
        g, u, states = self.h if seen else self.f, self.u(t), [*self.curved[seen]]
        (centre, slopes), q = self.tangent(x, t, seen), len(states)
        if not q:
            return centre, slopes, 0
        spread, moves = P[np.ix_(states, states)], np.zeros((2 * q + 1, len(x)))
        moves[1:, states] = np.kron([[1], [-1]], np.linalg.cholesky(max(q, 3) * spread).T)
        weights = np.r_[1 - q / max(q, 3), [0.5 / max(q, 3)] * 2 * q]
        values = np.array([self.minus(g(x + move, u), centre, seen) for move in moves])
        mean = weights @ values
        cross = (weights * (values - mean).T) @ moves[:, states]
        slopes[:, states] = np.linalg.solve(spread, cross.T).T
        residuals = values - mean - moves @ slopes.T
        return centre + mean, slopes, (weights * residuals.T) @ residuals

    def affine(self, x, P, t, seen, linearize):
        """Slopes, offset and noise."""
        noise = self.R if seen else self.Q
        noise = np.array(noise(x, self.u(t)), float) if callable(noise) else noise
        if linearize == "unscented":
            value, slopes, more = self.regression(x, P, t, seen)
        else:
            (value, slopes), more = self.tangent(x, t, seen), 0
        return slopes, value - slopes @ x, noise + more

    def mode(self, xp, P, R, y, t):
        """Gauss-Newton, with the same prior in each round."""
        x, seen = xp, ~np.isnan(y)
        for _ in range(60):
            value, H = self.tangent(x, t, True)
            e, H = (self.minus(y, value, True) - H @ (xp - x))[seen], H[seen]
            x = xp + P @ H.T @ np.linalg.solve(H @ P @ H.T + R[np.ix_(seen, seen)], e)
        return x


def filtered(problem, y, method, linearize="extended"):
    x, P, rows, transitions = np.array(problem.mean, float), problem.cov, [], []
    n, mixture = len(x), None
    if isinstance(method, rk.Mixture):
        mixture = mixture_twin.Filter(problem.model(linearize), method)
    for t, values in enumerate(y):
        F, c, Q = np.eye(n), np.zeros(n), np.zeros((n, n))
        if t or not problem.initial_time:
            F, c, Q = problem.affine(x, P, t, False, linearize)
        xp, Pp = F @ x + c, F @ P @ F.T + Q
        H, d, R = problem.affine(xp, Pp, t, True, linearize)
        if linearize == "iterated":
            value, H = problem.tangent(point := problem.mode(xp, Pp, R, values, t), t, True)
            d = value - H @ point
        shown = H @ xp + problem.minus(values, H @ xp + d, True)
        if mixture:
            main, _ = mixture.step(t, shown, F, H, Q, R, c, True)
            x, P, outlier = mixture.main.x, mixture.main.P, (main.trust < 0.5).any()
        else:
            one = rk.Model(1, H, 0, R, initial_mean=xp, initial_cov=Pp, initial_time=1)
            found = plain.filtered(one, shown[None], method, [getattr(method, "bound", None)])
            x, P, outlier = (found[name][0] for name in ("mean", "cov", "outlier"))
        rows.append((x, P, xp, Pp, outlier, shown - H @ xp, H @ Pp @ H.T + R))
        transitions.append(F)
    names = "mean cov predicted_mean predicted_cov outlier innovation innovation_cov".split()
    found = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return found | {"transitions": np.array(transitions)}


def smoothed(forward):
    return plain.backward(rk.Model(forward["transitions"], 1, 1, 1), forward)


STEPS = 40
_RNG = np.random.default_rng(0)
MOTION = np.eye(4) + np.eye(4, k=2)
ANCHORS = np.array([[0.0, 0], [30, 0], [30, 20], [0, 20]])
LANDMARKS = np.array([[5.0, 9], [-6, 8]])


def radar(x, u):
    return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]


def drive(x, u):
    return [x[0] + u[0] * np.cos(x[2]), x[1] + u[0] * np.sin(x[2]), x[2] + u[1]]


def slip(x, u):
    along = np.array([np.cos(x[2]), np.sin(x[2]), 0])
    return 0.01 * u[0] ** 2 * np.outer(along, along) + 1e-4 * np.eye(3)


def sight(x, u):
    east, north = (LANDMARKS - x[:2]).T
    return np.concatenate([np.hypot(east, north), np.arctan2(north, east) - x[2]])


def ranges(x, u):
    return np.linalg.norm(x[:2] - ANCHORS, axis=1)


PROBLEMS = {
    # It crosses the bearing of pi.
    "radar": Problem(
        *(lambda x, u: MOTION @ x, radar, 0.01 * np.eye(4), np.diag([1, 0.04]) ** 2),
        *([-40, 5, 0, -0.5], np.diag([1, 1, 0.01, 0.01])),
        angles=[1],
        curved=((), (0, 1)),
    ),
    "robot": Problem(
        *(drive, sight, slip, lambda x, u: np.diag([0.04, 0.04, *[0.002 + 0.01 * u[1] ** 2] * 2])),
        *([0, 0, 2], np.diag([0.1, 0.1, 0.02])),
        inputs=_RNG.uniform([0.1, 0], [0.4, 0.3], (STEPS, 2)),
        angles=[2, 3],
        curved=((2,), (0, 1)),
        initial_time=1,
    ),
    "pendulum": Problem(
        lambda x, u: [x[0] + u[0] * x[1], x[1] - 9.8 * u[0] * np.sin(x[0] + u[0] * x[1])],
        *(lambda x, u: [np.sin(x[0])], np.diag([1e-4, 1e-2]), 0.01 * np.eye(1)),
        *([0.7, 0], 0.02 * np.eye(2)),
        inputs=_RNG.uniform(0.02, 0.08, (STEPS, 1)),
        curved=((0, 1), (0,)),
    ),
}
LINEARIZATIONS = ("extended", "iterated", "unscented")
METHODS = [
    *(rk.Kalman(), rk.Huber(), rk.RLS(bound=0.5), rk.ACM(), rk.Gate(), rk.StudentT()),
    *(rk.WeightedLikelihood(), rk.Mixture()),
]


def observed(model, series=None, seed=0, steps=STEPS, outliers=0.0, gaps=0.0):
    """Lone outliers of about 10 deviations, none among the first values."""
    rng, y = np.random.default_rng(seed), rk.simulate(model, steps, series, seed).observations
    sd = np.sqrt(model._system.arrays["observation_cov"][0, 0, :: y.shape[-1] + 1])
    wild = (rng.random(y.shape) < 4 * outliers) & (np.arange(steps)[:, None] % 4 == 3)
    y = y + wild * sd * rng.choice([-10, 12], y.shape)
    return np.where(rng.random(y.shape) < gaps, np.nan, y)


def full_model():
    """One that uses every entry of the model file."""
    robot = PROBLEMS["robot"]
    days = pd.date_range("2024-01-01", periods=len(robot.inputs))
    inputs = pd.DataFrame(robot.inputs.copy(), days, ["speed", "turn"])
    inputs.iloc[0] = np.nan, 0
    model = robot.model("unscented", inputs=inputs, state_names=[*"xyh"])
    model = model.replace(
        observation=lambda x, u, p: robot.h(x, u) + np.clip(p["bias"], -np.inf, 1 / 3),
        parameters={"bias": [0.1, 0.2]},
        sensor_names=[*"abcd"],
    )
    return model._with_arrays({"transition_cov": np.array([2.0, 3]).reshape(2, 1, 1, 1)})
