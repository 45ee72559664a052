"""A robust, fixed seasonal profile, for periods too long to put in the state."""

from typing import Literal

import numpy as np

from .._fit.start import medians


def _filled(y: np.ndarray) -> np.ndarray:
    """(B, T) with each gap taking the value before it, or the first there is."""
    seen = ~np.isnan(y)
    latest = np.maximum.accumulate(
        np.where(seen, np.arange(y.shape[1]), seen.argmax(1)[:, None]), 1
    )
    return np.nan_to_num(np.take_along_axis(y, latest, 1))


def _running_median(y: np.ndarray, size: int, mode: Literal["reflect", "wrap"]) -> np.ndarray:
    from scipy.ndimage import median_filter

    if size < 16:
        return median_filter(y, (1, size), mode=mode)
    # Long windows are far quicker along one axis; the padding keeps the series apart.
    padded = np.pad(y, ((0, 0), (size, size)), mode)
    return median_filter(padded.ravel(), size).reshape(padded.shape)[:, size:-size]


def seasonal_profile(y: np.ndarray, period: int) -> np.ndarray:
    """For (B, T, 1): each phase's median, keeping the harmonics that stand out from the noise."""
    y, (B, T, _) = y[..., 0], y.shape
    phase, cycles, profile = np.arange(T) % period, -(-T // period), np.zeros((B, period))
    for _ in range(3 if B else 0):
        rest = y - _running_median(_filled(y - profile[:, phase]), period | 1, "reflect")
        table = np.pad(rest, ((0, 0), (0, cycles * period - T)), constant_values=np.nan)
        table = table.reshape(B, cycles, period)
        rough = _filled(medians(table))
        if T < 5 * period:  # With so few cycles an outlier can be its phase's median.
            near = _running_median(rough, 5, "wrap")
            rough = medians(np.concatenate([table, np.repeat(near[:, None], 1 + cycles % 2, 1)], 1))
        changes = np.abs(np.diff(table, axis=1)).reshape(B, -1)
        spread = 1.4826 / np.sqrt(2) * np.nan_to_num(medians(changes))
        waves = np.fft.rfft(rough)
        noise = 1.25 * spread * np.sqrt(period**2 / T)
        profile = np.fft.irfft(waves * (np.abs(waves) > 2 * noise[:, None]), period)
        # A lone peak is spread too thinly over the harmonics to stand out there.
        peaks = rough - profile
        profile += peaks * (np.abs(peaks) > 4 * noise[:, None] / np.sqrt(period))
        profile -= profile.mean(1, keepdims=True)
    offset = profile[:, phase, None]
    return offset[0] if B == 1 else offset
