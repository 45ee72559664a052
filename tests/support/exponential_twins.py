"""Slow, plain versions of exponential smoothing for one series, and data to try them on."""

import numpy as np
from scipy.stats import norm

from robustkf import exponential as es

WAVE = es.polynomial(1) + es.sinusoids(12, 2)
METHODS = {
    "simple": es.simple,
    "double": es.double,
    "holt": es.holt,
    "general": lambda y, **options: es.general(y, WAVE, **options),
    "holt_winters": lambda y, **options: es.holt_winters(y, 12, **options),
}
GIVEN = {
    "simple": {"forgetting": 0.8},
    "double": {"forgetting": 0.8},
    "holt": {"forgetting": 0.7, "slope_forgetting": 0.9},
    "general": {"forgetting": 0.9},
    "holt_winters": {"level_gain": 0.3, "slope_gain": 0.1, "season_gain": 0.2, "damping": 0.9},
}
BOUNDED_MEAN = 2 * (norm.pdf(0) - norm.pdf(2.5)) + 5 * norm.sf(2.5)


def sample(series, steps, seed=0, outliers=0.05, gaps=0.05):
    """Positive series (series, steps) with a wandering level, a drift and a season of 12."""
    rng = np.random.default_rng(seed)
    t, shape = np.arange(steps), (series, steps)
    y = 60 + 0.1 * t + 4 * np.sin(np.pi * t / 6) + rng.normal(size=shape)
    y += 0.3 * rng.normal(size=shape).cumsum(axis=1)
    y += (rng.random(shape) < outliers) * rng.choice([-25, 40], shape)
    y[:, 1:][rng.random(shape)[:, 1:] < gaps] = np.nan
    return y


class Weigher:
    """Weights at the default constants, and the running scale."""

    def __init__(self, psi, kind, scale):
        self.psi, self.kind, self.scale = psi, kind, scale
        self.far = []

    def weight(self, e):
        u = abs(e) / self.scale
        if self.psi is None or u == 0:
            return 1.0
        if self.psi == "welsch":
            return max(np.exp(-0.08 * u * u), min(1, 1 / u) * (len(self.far) >= 5))
        if self.psi == "modified_huber" and u > 10:
            return (2 + 0.01 * (u - 10)) / u
        return min(u, 2) / u

    def learn(self, e):
        bound = 2.5 * self.scale
        self.far = [*self.far, abs(e)] if abs(e) > bound else []
        if self.kind == "absolute":
            self.scale = 0.05 * abs(e) + 0.95 * self.scale
        elif self.kind == "bounded":
            self.scale = 0.05 * min(abs(e), bound) / BOUNDED_MEAN + 0.95 * self.scale
            if len(self.far) >= 5:
                recent = self.far if len(self.far) == 5 else self.far[-2:]
                self.scale = max(self.scale, min(recent) / 2.5)


def least_squares(y, z, forgetting, start, weigher, reweight=0, line=True):
    """Solve the whole weighted problem again at each step; z(j) gives rows for j steps ahead.

    Returns coefficients (T, n), weights (T,) and scales (T,).
    """
    prior = max(10, 4 * len(start)) if weigher.psi else 0
    places = np.arange(1 - prior, 1) if line else 1 + np.flatnonzero(~np.isnan(y))[:prior]
    values = np.concatenate([z(places) @ start, y])
    places = np.concatenate([places, 1 + np.arange(len(y))])
    entered = np.where(np.arange(len(values)) < prior, np.minimum(places, 0), places)
    weights = np.where(np.isnan(values), 0.0, 1.0)
    beta, rows = start, []
    for t in range(prior, len(values)):
        for s in range(max(prior, t - reweight), t + 1):
            if not np.isnan(values[s]):
                e = values[s] - z(np.array([s - t + 1]))[0] @ beta
                weights[s] = weigher.weight(e)
        scale, seen = weigher.scale, not np.isnan(values[t])
        if seen:
            weigher.learn(e)
        root = np.sqrt(weights[: t + 1] * forgetting ** (places[t] - entered[: t + 1]))
        design = z(places[: t + 1] - places[t]) * root[:, None]
        beta = np.linalg.lstsq(design, np.nan_to_num(values[: t + 1]) * root, rcond=None)[0]
        rows.append((beta, weights[t] if seen else 1.0, scale))
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def holt(y, forgetting, slope_forgetting, start, weigher):
    """Each gain from normal equations of its own. Returns level and slope, (T, 2)."""
    state, weights, rows = start, [1.0] * 10, []
    for value in y:
        state = np.array([state.sum(), state[1]])
        e = np.nan_to_num(value - state[0])
        weights.append(0.0 if np.isnan(value) else weigher.weight(e))
        ages = np.arange(len(weights))[::-1]
        z = np.stack([np.ones(len(ages)), -ages])
        for i, a in enumerate((forgetting, slope_forgetting)):
            state[i] += np.linalg.inv(z * weights * a**ages @ z.T)[i, 0] * weights[-1] * e
        if not np.isnan(value):
            weigher.learn(e)
        rows.append(state)
    return np.array(rows)


def holt_winters(y, product, start, weigher, level_gain, slope_gain, season_gain, damping):
    """The textbook form on cleaned values. Returns level, slope, season and fitted, (T, 4)."""
    level, slope, *season = start
    rows = []
    for value in y:
        old, base = season.pop(0), level + damping * slope
        fitted = base * old if product else base + old
        cleaned = fitted
        if not np.isnan(value):
            e = (value - fitted) / (old if product and weigher.kind == "bounded" else 1)
            cleaned += weigher.weight(e) * (value - fitted)
            weigher.learn(e)
        new = level_gain * (cleaned / old if product else cleaned - old) + (1 - level_gain) * base
        level, slope = new, slope_gain * (new - level) + (1 - slope_gain) * damping * slope
        seen = cleaned / base if product else cleaned - base
        season.append(season_gain * seen + (1 - season_gain) * old)
        rows.append((level, slope, season[-1], fitted))
    return np.array(rows)
