"""Checks observations and gives them, and results, the one shape: (series, steps, items)."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from .checks import fits_in_memory, real_array


class Data(NamedTuple):
    values: np.ndarray  # (B, T, m), aligned float64 or float32, any strides; never written to
    batch: bool  # whether the caller gave a series axis
    flat: bool  # whether the caller gave (T,)


def batch_shape(
    shape: tuple[int, ...], sensors: int | None, name: str = "y"
) -> tuple[int, int, int]:
    """(B, T, m) for data of this shape, and a model of `sensors` values a step (None: any)."""
    if not 1 <= len(shape) <= 3:
        width = sensors or "m"
        raise ValueError(
            f"{name} has shape {shape}. Pass (steps, {width}) for one series or "
            f"(series, steps, {width}) for a batch."
        )
    if len(shape) == 1:
        B, T, m = 1, shape[0], 1
    elif len(shape) == 2:
        B, T, m = 1, shape[0], shape[1]
    else:
        B, T, m = shape
    if sensors is not None and m != sensors:
        advice = f"Pass (steps, {sensors}) or (series, steps, {sensors})."
        if sensors == 1 and len(shape) == 2:
            advice = (
                f"For a batch with one series in each row, pass {name}[..., None]; "
                f"with one in each column, {name}.T[..., None]."
            )
        raise ValueError(
            f"{name} has shape {shape}, but {sensors} observed value(s) a step are expected. "
            + advice
        )
    return B, T, m


def read_data(y: Any, sensors: int | None, name: str = "y") -> Data:
    """`y` as floats of its `batch_shape`, copied only if it has to be converted.

    Infinite values are left for the core to meet, which saves a pass over the data;
    `refuse_infinite` then words the error.
    """
    values = y if type(y) is np.ndarray and y.dtype.kind == "f" else real_array(name, y)
    shape = batch_shape(values.shape, sensors, name)
    if values.dtype not in (np.float64, np.float32) or not values.flags.aligned:
        fits_in_memory(f"{name} as float64", 8 * values.size, "Pass fewer series at a time.")
        values = values.astype(np.float64)
    if values.ndim == 3:
        return Data(values, batch=True, flat=False)
    return Data(values.reshape(shape), batch=False, flat=values.ndim == 1)


def refuse_infinite(data: Data, series: int = 0, name: str = "y") -> NoReturn:
    """Raise the error for the first infinite value, which is in `series` or after it."""
    while not np.isinf(data.values[series]).any():
        series += 1
    step, sensor = np.argwhere(np.isinf(data.values[series]))[0]
    position = [series, step, sensor][0 if data.batch else 1 : 2 if data.flat else 3]
    raise ValueError(
        f"{name}[{', '.join(map(str, position))}] is {data.values[series, step, sensor]} "
        f"(series {series}, step {step}). Replace infinite values with NaN to treat them "
        "as missing."
    )
