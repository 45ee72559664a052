"""Proposes a period for each series, from its spectrum."""

import numpy as np

from .steps import apply, step_sizes

# The periods of calendars and clocks, with the log likelihood that each must gain. Any other pays
# more: see `price` in _kernels/cleaning/period.pxi.
_USUAL: dict[float, float] = dict.fromkeys((4, 7, 12, 24), 0.0)
_USUAL |= dict.fromkeys((48, 52, 52.18, 96, 144, 168, 288, 336, 365.25, 672, 1440, 2016), 1.5)
_IN_THE_INDEX = -3.0


def is_usual(periods: np.ndarray, indexed: tuple[float, ...]) -> np.ndarray:
    return np.isin(periods, [*_USUAL, *indexed])


def _differenced(x: np.ndarray) -> np.ndarray:
    """x[t] - rho x[t - 1], so that a trend does not leak over the spectrum; jumps are cut down."""
    x = x - x.mean(1, keepdims=True)
    rho = np.einsum("bt,bt->b", x[:, 1:], x[:, :-1]) / (np.einsum("bt,bt->b", x, x) + 1e-200)
    w = x[:, 1:] - np.where(rho > 0.8, 1, rho.clip(0))[:, None] * x[:, :-1]
    w -= w.mean(1, keepdims=True)
    most = 6 * step_sizes(x)[1] + 1e-9
    w = w.clip(-most, most)
    return w - w.mean(1, keepdims=True)


def _whitened(power: np.ndarray, bins: float) -> np.ndarray:
    """Over a running mean that peaks do not raise. `bins` entries make one cycle in the series."""
    index = np.arange(power.shape[1])
    reach = np.clip(index // 2, int(8 * bins), int(40 * bins))
    first, end = (index - reach).clip(int(bins / 2)), (index + reach + 1).clip(None, len(index))

    def around(values: np.ndarray) -> np.ndarray:
        sums = np.cumsum(values, 1)
        return (np.take(sums, end - 1, 1) - np.take(sums, first - 1, 1)) / (end - first)

    # The divisors are the means of these functions for an exponential law.
    background = np.square(np.square(around(np.sqrt(np.sqrt(power))) / 0.9064))
    for _ in range(2):
        background = around(np.minimum(power, 2 * background)) / 0.8647
    return power / (background + (1e-8 * power.mean(1, keepdims=True) + 1e-100))


def proposed(x: np.ndarray, indexed: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """(B, 4) twice: versions of one period, or zeros, and the log likelihood that each must gain.

    `x` has no gaps, and `indexed` are the periods of its time index.
    """
    steps = x.shape[1]
    padded = min(size << (-(-3 * steps // size) - 1).bit_length() for size in (4, 5, 6))
    waves = np.fft.rfft(_differenced(x), padded)
    power = _whitened(waves.real**2 + waves.imag**2, padded / steps)
    del waves
    correlation = np.fft.irfft(power, padded)[:, : power.shape[1]]
    correlation = correlation / (correlation[:, :1] + 1e-100)
    # Half the harmonics hold nothing, and the others a power of any size. The noise's own size is
    # an estimate, which gives it the tail of Student's law.
    fourth = np.square(np.square(1 + power / 12))
    evidence = np.log(0.5 + 0.4 * fourth * fourth * fourth / ((1 + power) * np.sqrt(1 + power)))
    prices = dict.fromkeys(indexed, _IN_THE_INDEX)
    usual = np.array([*prices.items(), *_USUAL.items()], float).reshape(1, 1, -1)
    spectrum = {"power": power, "evidence": evidence, "correlation": correlation}
    choices, costs = np.zeros((2, len(x), 4))
    apply("period", {"choices": choices, "prices": costs}, **spectrum, usual=usual, steps=steps)
    return choices, costs
