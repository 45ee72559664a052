"""Series whose values mostly repeat: runs of zeros, frozen sensors and coarse rounding."""

import numpy as np


def _series():
    rng = np.random.default_rng(0)
    noisy = 20 + rng.normal(size=300)
    return {
        "launch": np.r_[np.zeros(50), rng.poisson(20, 100)],
        "late launch": np.r_[np.zeros(500), rng.poisson(20, 60)],
        **{f"sales on {p}": (rng.random(300) < p) * (1 + rng.poisson(5, 300)) for p in (0.3, 0.15)},
        "frozen at first": np.r_[np.full(200, 20), noisy[:100]],
        "frozen between": np.r_[noisy[:50], np.full(200, 20), noisy[50:100]],
        "frozen at last": np.r_[noisy[:100], np.full(400, 20)],
        "rounded": np.round(20 + 0.3 * (noisy - 20)),
    }


SERIES = _series()


def sparse_sales(seed=0):
    rng = np.random.default_rng(seed)
    return (rng.random(300) < 0.08) * (3.0 + rng.poisson(5, 300))


def sales_around_noise():
    """A batch of three, in which only the middle series is ordinary."""
    noise = np.random.default_rng(0).normal(size=300)
    return np.stack([sparse_sales(0), noise, sparse_sales(1)])[..., None]


def assert_keeps_the_level_and_a_width(forecast, y):
    level, spread = y[-50:].mean(), np.diff(y).std() / 2**0.5
    assert abs(forecast.mean.mean() - level) < max(0.5 * level, 0.5)
    assert 0.4 * spread < forecast.variance.mean() ** 0.5 < 5 * spread
