"""Pictures of results. matplotlib is imported on first use."""

from typing import Any

import numpy as np

from .._inputs.checks import whole_number
from .._inputs.labels import Labels
from .._intervals import band

_DATA, _ESTIMATE, _FLAG = "0.55", "#1f6fb2", "#d1342f"


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or robustkf's `plot` extra."
        ) from None
    return plt


def new_axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(9, 4), layout="constrained")[1] if ax is None else ax


def _times(labels: Labels, steps: int, start: int = 0) -> np.ndarray:
    time = labels.time
    if time is not None and hasattr(time, "to_timestamp"):
        time = time.to_timestamp()
    if time is None or time.dtype.kind not in "iufM" or time.name == "steps_ahead":
        return start + np.arange(steps)
    return (time.tz_localize(None) if time.dtype.kind == "M" else time).to_numpy()


def _series(labels: Labels, field: Any, axes: tuple[str, ...], series: int) -> np.ndarray:
    """One series of a field, as (T, ...)."""
    values = labels.unwrap(field, axes)
    values = values if values.ndim > 1 + len(axes) else values[None]
    return np.asarray(values[whole_number("series", series, 0, len(values) - 1)])


def _sensor(labels: Labels, field: Any, series: int, sensor: int) -> np.ndarray:
    values = _series(labels, field, ("sensor",), series)
    return values[:, whole_number("sensor", sensor, 0, values.shape[1] - 1)]


def _band(ax: Any, x: np.ndarray, bounds: Any, level: float) -> None:
    low, high = (np.where(np.isfinite(bound), bound, np.nan) for bound in bounds)
    label = f"{100 * level:g}% interval"
    ax.fill_between(x, low, high, color=_ESTIMATE, alpha=0.2, linewidth=0, label=label)


def _data(ax: Any, x: np.ndarray, y: np.ndarray, flagged: np.ndarray, signal: np.ndarray) -> None:
    """Flagged values that are far off the scale are drawn at its edge, as arrowheads."""
    size = 4 if len(x) < 300 else 2
    ax.plot(x[~flagged], y[~flagged], ".", color=_DATA, markersize=size, label="data", zorder=1)
    usual = np.concatenate([y[~flagged], signal])
    usual = usual[np.isfinite(usual)]
    if not flagged.any() or not len(usual):
        return
    room = 0.5 * np.ptp(usual) or abs(usual[0]) or 1
    low, high = usual.min() - room, usual.max() + room
    label: str | None = "flagged"
    for marker, side in (("x", (low <= y) & (y <= high)), ("^", y > high), ("v", y < low)):
        if (shown := flagged & side).any():
            ax.plot(
                x[shown], y[shown].clip(low, high), marker, color=_FLAG, markersize=5, label=label
            )
            label = None


def _finish(ax: Any, labels: Labels, series: int = 0, sensor: int = 0) -> Any:
    named = labels.time is not None
    ax.set_xlabel((labels.time.name or "") if named else "step")
    columns = getattr(labels, "series", None)
    if hasattr(columns, "nlevels"):
        ax.set_ylabel(str(columns[series]))  # type: ignore[index]
    elif named and labels.sensors[sensor] is not None:
        ax.set_ylabel(str(labels.sensors[sensor]))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0.1)
    return ax


def curve(
    labels: Labels, y: Any, signal: np.ndarray, flagged: Any, series: int, sensor: int, ax: Any
) -> tuple[Any, np.ndarray]:
    """The data (B, T, m) or None, one series' estimate, and its flags or None."""
    ax, x = new_axes(ax), _times(labels, len(signal))
    flags = np.zeros(len(x), bool) if flagged is None else _series(labels, flagged, (), series)
    if y is not None:
        _data(ax, x, np.asarray(y[series, :, sensor], float), flags, signal)
    ax.plot(x, signal, color=_ESTIMATE, linewidth=1.3, label="estimate")
    return ax, x


def estimate(result: Any, series: int, sensor: int, level: float, ax: Any) -> Any:
    labels = result._labels
    signal = _sensor(labels, result.signal, series, sensor)
    ax, x = curve(labels, result._observations, signal, result.outlier, series, sensor, ax)
    if result.signal_var is not None:
        variance = _sensor(labels, result.signal_var, series, sensor)
        _band(ax, x, band(signal, variance, level), level)
    return _finish(ax, labels, series, sensor)


def cleaned(result: Any, series: int, ax: Any) -> Any:
    labels, field = result._labels, result.signal
    signal = _sensor(
        labels, field[:, None] if labels.time is None and field.ndim == 1 else field, series, 0
    )
    ax, _ = curve(labels, result._observations, signal, result.outlier, series, 0, ax)
    return _finish(ax, labels, series)


def exponential(result: Any, series: int, ax: Any) -> Any:
    labels = result._labels
    fitted = _series(labels, result.level if result.fitted is None else result.fitted, (), series)
    ax, _ = curve(labels, result._observations, fitted, result.outlier, series, 0, ax)
    return _finish(ax, labels, series)


def components(result: Any, series: int, level: float) -> Any:
    labels = result._labels
    mean = _series(labels, result.mean, ("state",), series)
    names = result.state_names or [f"state {i}" for i in range(mean.shape[1])]
    shown = [i for i, name in enumerate(names) if "_lag" not in name][:12]
    cov = None if result.cov is None else _series(labels, result.cov, ("state", "state"), series)
    layout = {"figsize": (9, 0.6 + 1.7 * len(shown)), "layout": "constrained", "squeeze": False}
    axes, x = (
        _pyplot().subplots(len(shown), sharex=True, **layout)[1][:, 0],
        _times(labels, len(mean)),
    )
    for ax, i in zip(axes, shown, strict=True):
        ax.plot(x, mean[:, i], color=_ESTIMATE, linewidth=1.3)
        if cov is not None:
            _band(ax, x, band(mean[:, i], cov[:, i, i], level), level)
        ax.set_ylabel(names[i].replace("_", " "))
    axes[-1].set_xlabel("step" if labels.time is None else labels.time.name or "")
    return axes


def forecast(result: Any, series: int, sensor: int, level: float, ax: Any) -> Any:
    ax, labels = new_axes(ax), result._labels
    fields = (result.mean, *result.interval(level))
    mean, *bounds = (_sensor(labels, field, series, sensor) for field in fields)
    y = np.asarray(result._observations[series, :, sensor])
    flags = np.zeros(len(y), bool) if result._outlier is None else result._outlier[series, :, 0]
    x = _times(labels, len(mean), len(y))
    counted = labels.time is None or labels.time.name == "steps_ahead"
    past, recent = _times(Labels() if counted else result._past, len(y)), -max(6 * len(x), 100)
    _data(ax, past[recent:], y[recent:], np.asarray(flags[recent:]), mean)
    ax.plot(x, mean, ".-" if len(x) < 3 else "-", color=_ESTIMATE, label="forecast")
    _band(ax, x, bounds, level)
    return _finish(ax, Labels() if counted else labels, series, sensor)


def sensitivity(result: Any, ax: Any) -> Any:
    ax = new_axes(ax)
    for name, label, color in (("filtered", "filter", _FLAG), ("smoothed", "smoother", _ESTIMATE)):
        sizes = np.linalg.norm(getattr(result, name), 2, axis=(1, 2))
        ax.plot(sizes, ".-", color=color, markersize=4, label=label)
    ax.set_ylabel(f"effect of an error at step {result.at}")
    return _finish(ax, Labels())
