"""Pictures of results. matplotlib is imported on first use."""

from typing import Any

import numpy as np

from .._inputs.checks import whole_number
from .._inputs.labels import Labels
from .._inputs.labels.base import AHEAD
from .._inputs.names import keys_of
from .._inputs.process import imported
from .._intervals import band

_DATA, _ESTIMATE, _FLAG = "0.55", "#1f6fb2", "#d1342f"
_FILLED, _CHANGE = "#e69500", "#2a8a4a"
_MOST_DOTS = 10_000  # values beyond which dots would merge, and files swell


def _pyplot() -> Any:
    try:
        return imported("matplotlib.pyplot")
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or robustkf's `plot` extra."
        ) from None


def new_axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(9, 4), layout="constrained")[1] if ax is None else ax


def _times(labels: Labels, steps: int, series: int, start: int = 0) -> np.ndarray:
    """A series of a long table that is shorter than the others repeats its last time."""
    keys = None if labels.time is None or labels.time.name == AHEAD else keys_of(labels.time)
    if keys is None or keys.wall.dtype.kind not in "iufM":
        return start + np.arange(steps)
    counts = labels.counts
    group = series // labels.per_group if len(counts) > 1 else 0
    return keys.wall[counts[:group].sum() + np.arange(steps).clip(max=counts[group] - 1)]


def _series(labels: Labels, field: Any, axes: tuple[str, ...], series: int) -> np.ndarray:
    """One series of a field, as (T, ...)."""
    values = labels.unwrap(field, axes)
    values = values if values.ndim > 1 + len(axes) else values[None]
    return np.asarray(values[whole_number("series", series, 0, len(values) - 1)])


def _sensor(labels: Labels, field: Any, series: int, sensor: int) -> np.ndarray:
    values = _series(labels, field, ("sensor",), series)
    return values[:, whole_number("sensor", sensor, 0, values.shape[1] - 1)]


def _envelope(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """A long series as the extremes of about as many stretches as the picture has columns."""
    if len(x) <= _MOST_DOTS:
        return x, low, high
    starts = np.linspace(0, len(x), _MOST_DOTS // 5, endpoint=False).astype(int)
    return x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _dot_size(x: np.ndarray) -> float:
    if len(x) > _MOST_DOTS:
        return 1
    return 4 if len(x) < 300 else 2


def _line_width(x: np.ndarray) -> float:
    if len(x) > _MOST_DOTS:
        return 0.4
    return 1.3 if len(x) <= 1000 else 0.7


def _draw_band(ax: Any, x: np.ndarray, bounds: Any, level: float, keep_scale: bool = False) -> None:
    x, low, high = _envelope(x, *(np.where(np.isfinite(bound), bound, np.nan) for bound in bounds))
    label, limits = f"{100 * level:g}% interval", ax.get_ylim()
    ax.fill_between(x, low, high, color=_ESTIMATE, alpha=0.2, linewidth=0, label=label)
    if keep_scale:
        ax.set_ylim(limits)


def _draw_estimate(ax: Any, x: np.ndarray, signal: np.ndarray) -> None:
    ax.plot(x, signal, color=_ESTIMATE, linewidth=_line_width(x), label="estimate")


def _draw_data(
    ax: Any, x: np.ndarray, y: np.ndarray, flagged: np.ndarray, signal: np.ndarray
) -> None:
    """Flagged values that are far off the scale are drawn at its edge, as arrowheads."""
    if len(x) <= _MOST_DOTS:
        dots = {"color": _DATA, "markersize": _dot_size(x), "label": "data", "zorder": 1}
        ax.plot(x[~flagged], y[~flagged], ".", **dots)
    else:
        kept = np.where(flagged, np.nan, y)
        ax.fill_between(
            *_envelope(x, kept, kept), color="0.75", linewidth=0.5, label="data", zorder=1
        )
    usual = np.concatenate([y[~flagged], signal])
    usual = usual[np.isfinite(usual)]
    if not flagged.any() or not len(usual):
        return
    room = 0.5 * np.ptp(usual) or abs(usual[0]) or 1
    low, high = usual.min() - room, usual.max() + room
    label: str | None = "flagged"
    size = 5 if flagged.sum() < 200 else 2.5
    style = {"color": _FLAG, "markersize": size, "markeredgewidth": size / 5, "zorder": 3}
    for marker, side in (("x", (low <= y) & (y <= high)), ("^", y > high), ("v", y < low)):
        if (shown := flagged & side).any():
            ax.plot(x[shown], y[shown].clip(low, high), marker, label=label, **style)
            label = None


def _label_axes(ax: Any, labels: Labels, series: int = 0, sensor: int = 0) -> Any:
    named = labels.time is not None
    ax.set_xlabel((labels.time.name or "") if named else "step", parse_math=False)
    parts = [
        names[k]
        for names, k in ((labels.series_names(), series), (labels.sensor_names(), sensor))
        if names
    ]
    if parts:
        words = (part if isinstance(part, str) else ", ".join(part) for part in parts)
        ax.set_ylabel(", ".join(words), parse_math=False)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=6,
        columnspacing=1.2,
        frameon=False,
        borderaxespad=0.1,
    )
    return ax


def _draw_series(
    labels: Labels, y: Any, signal: np.ndarray, flagged: Any, series: int, sensor: int, ax: Any
) -> tuple[Any, np.ndarray]:
    """The data (B, T, m) or None, one series' estimate, and its flags or None."""
    ax, x = new_axes(ax), _times(labels, len(signal), series)
    flags = np.zeros(len(x), bool) if flagged is None else _series(labels, flagged, (), series)
    if y is not None:
        _draw_data(ax, x, np.asarray(y[series, :, sensor], float), flags, signal)
    _draw_estimate(ax, x, signal)
    return ax, x


def _period(result: Any, sensor: int) -> float:
    return 0 if result._periods is None else result._periods[sensor]


def _unwrapped(angles: np.ndarray, period: float) -> np.ndarray:
    angles, known = np.array(angles, float), np.isfinite(angles)
    angles[known] = np.unwrap(angles[known], period=period)
    return angles


def estimate(result: Any, series: int, sensor: int, level: float, ax: Any) -> Any:
    labels = result._labels
    signal = _sensor(labels, result.signal, series, sensor)
    y = result._observations
    if period := _period(result, sensor):
        signal = _unwrapped(signal, period)
        if y is not None:
            near = signal + (y[series, :, sensor] - signal + period / 2) % period - period / 2
            y = np.broadcast_to(near[:, None], y.shape)
    ax, x = _draw_series(labels, y, signal, result.outlier, series, sensor, ax)
    if result.signal_var is not None:
        variance = _sensor(labels, result.signal_var, series, sensor)
        _draw_band(ax, x, band(signal, variance, level), level)
    return _label_axes(ax, labels, series, sensor)


def cleaned(result: Any, series: int, level: float, ax: Any) -> Any:
    labels, signals = result._labels, result._bare(result.signal)
    signal = np.asarray(signals[whole_number("series", series, 0, len(signals) - 1)])
    ax, x = new_axes(ax), _times(labels, len(signal), series)
    flagged, filled, change = (
        np.zeros(len(x), bool) if field is None else _series(labels, field, (), series)
        for field in (result.outlier, result.filled, result.change)
    )
    repaired = np.asarray(result._bare(result.cleaned)[series])
    if result._observations is not None:
        y = np.asarray(result._observations[series, :, 0], float)
        signal = np.where(np.isnan(repaired), np.nan, signal)
        _draw_data(ax, x, np.where(filled | np.isnan(repaired), np.nan, y), flagged, signal)
    _draw_estimate(ax, x, signal)
    if result._band is not None:
        bounds = result._bounds(level, slice(series, series + 1))
        bounds = [np.where(np.isfinite(signal), bound[0], np.nan) for bound in bounds]
        _draw_band(ax, x, bounds, level, keep_scale=True)
    if filled.any():
        ax.plot(
            x[filled],
            repaired[filled],
            ".",
            color=_FILLED,
            markersize=_dot_size(x),
            label="filled",
            rasterized=len(x) > _MOST_DOTS,
        )
    if change.any():
        style = {"color": _CHANGE, "linewidth": 0.8, "linestyle": ":", "zorder": 0.5}
        top = 1 if change.sum() <= 40 else 0.04  # Many would hide the data.
        ax.vlines(x[change], 0, top, transform=ax.get_xaxis_transform(), label="change", **style)
    return _label_axes(ax, labels, series)


def exponential(result: Any, series: int, ax: Any) -> Any:
    labels = result._labels
    fitted = _series(labels, result.level if result.fitted is None else result.fitted, (), series)
    ax, _ = _draw_series(labels, result._observations, fitted, result.outlier, series, 0, ax)
    return _label_axes(ax, labels, series)


def components(result: Any, series: int, level: float) -> Any:
    labels = result._labels
    mean = _series(labels, result.mean, ("state",), series)
    names = result.state_names or [f"state {i}" for i in range(mean.shape[1])]
    shown = [i for i, name in enumerate(names) if "_lag" not in name][:12]
    cov = None if result.cov is None else _series(labels, result.cov, ("state", "state"), series)
    layout = {"figsize": (9, 0.6 + 1.7 * len(shown)), "layout": "constrained", "squeeze": False}
    axes = _pyplot().subplots(len(shown), sharex=True, **layout)[1][:, 0]
    x = _times(labels, len(mean), series)
    for ax, i in zip(axes, shown, strict=True):
        ax.plot(x, mean[:, i], color=_ESTIMATE, linewidth=1.3)
        if cov is not None:
            _draw_band(ax, x, band(mean[:, i], cov[:, i, i], level), level)
        ax.set_ylabel(names[i].replace("_", " "), parse_math=False)
    axes[-1].set_xlabel("step" if labels.time is None else labels.time.name or "", parse_math=False)
    return axes


def forecast(result: Any, series: int, sensor: int, level: float, ax: Any) -> Any:
    ax, labels = new_axes(ax), result._labels
    fields = (result.mean, *result.interval(level))
    mean, *bounds = (_sensor(labels, field, series, sensor) for field in fields)
    y = np.asarray(result._observations[series, :, sensor])
    flags = np.zeros(len(y), bool) if result._outlier is None else result._outlier[series, :, 0]
    if period := _period(result, sensor):
        whole = _unwrapped(np.r_[np.where(flags, np.nan, y), mean], period)
        turns = whole[len(y) :] - mean
        y = np.where(flags, y, whole[: len(y)])
        mean, bounds = mean + turns, [bound + turns for bound in bounds]
    x = _times(labels, len(mean), series, len(y))
    counted = labels.time is None or labels.time.name == AHEAD
    past = _times(Labels() if counted else result._past, len(y), series)
    recent = slice(-max(6 * len(x), 100), None)
    _draw_data(ax, past[recent], y[recent], np.asarray(flags[recent]), mean)
    ax.plot(x, mean, ".-" if len(x) < 3 else "-", color=_ESTIMATE, label="forecast")
    _draw_band(ax, x, bounds, level)
    return _label_axes(ax, Labels() if counted else labels, series, sensor)


def sensitivity(result: Any, ax: Any) -> Any:
    ax = new_axes(ax)
    for name, label, color in (("filtered", "filter", _FLAG), ("smoothed", "smoother", _ESTIMATE)):
        sizes = np.linalg.norm(getattr(result, name), 2, axis=(1, 2))
        ax.plot(sizes, ".-", color=color, markersize=4, label=label)
    ax.set_ylabel(f"effect of an error at step {result.at}")
    return _label_axes(ax, Labels())
