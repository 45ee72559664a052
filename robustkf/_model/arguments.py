"""Checks a model's arguments and gives them their full shapes."""

import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._inputs.checks import fits_in_memory, real_array, whole_number
from .._inputs.names import Names, as_names

# name: the axes of one step's value
STEP_ARRAYS = {
    "transition": 2,
    "observation": 2,
    "transition_cov": 2,
    "observation_cov": 2,
    "transition_offset": 1,
    "observation_offset": 1,
}
SERIES_ARRAYS = {"initial_mean": 1, "initial_cov": 2}
COVARIANCES = ("transition_cov", "observation_cov", "initial_cov")
_MATRICES = ("transition", "observation", *COVARIANCES)
LARGEST_SIZE = 2000
SURPRISES = 7  # the numbers in one series' `surprises`
# What rounding may have done to a covariance, in units of correlation.
_ASYMMETRY, _NEGATIVITY = 1e-8, 1e-9
_HOW_TO_BE_DIFFUSE = (
    ' For an infinitely wide prior pass "diffuse", or for some states a matrix with inf on its '
    "diagonal alone, such as np.diag([np.inf, 1])."
)


def by_step(array: np.ndarray, axes: int) -> np.ndarray:
    """(series or 1, steps or 1, items), for an array whose last `axes` are one step's value."""
    leading = (1, 1, *array.shape[: array.ndim - axes])[-2:]
    return array.reshape(*leading, int(np.prod(array.shape[array.ndim - axes :])))


def _position(index: Any) -> str:
    return f"[{', '.join(str(int(i)) for i in index)}]" if len(index) else ""


def finite_array(name: str, value: Any, gaps: bool = False, diffuse: bool = False) -> np.ndarray:
    """A finite float64 copy of `value`. `gaps` allows NaN, and `diffuse` inf on the diagonal."""
    array = real_array(name, value)
    if name in _MATRICES and array.ndim >= 2:
        refuse_size(name, max(1, *array.shape[-2:]))
    fits_in_memory(name, 9 * array.size, "Give an axis along which it does not vary the length 1.")
    array = np.array(array, np.float64, order="C")
    gaps = gaps or (name == "observation" and array.ndim > 2 and array.shape[-3] > 1)
    bad = np.isinf(array) if gaps else ~np.isfinite(array)
    if diffuse and array.ndim >= 2:
        bad &= ~(np.eye(array.shape[-2], array.shape[-1], dtype=bool) & (array == np.inf))
    if bad.any():
        index = tuple(np.argwhere(bad)[0]) if array.ndim else ()
        advice = _HOW_TO_BE_DIFFUSE if diffuse else ""
        raise ValueError(
            f"{name}{_position(index)} is {array[index]}, but every entry must be finite.{advice}"
        )
    return array


def refuse_size(name: str, size: int) -> None:
    if not 1 <= size <= LARGEST_SIZE:
        raise ValueError(
            f"{name} makes a model with {size:,} states or observed values, but each count "
            f"must lie between 1 and {LARGEST_SIZE:,}."
        )


def _sizes(arrays: dict[str, np.ndarray]) -> tuple[int, int]:
    """n and m, from the first arguments that show them."""
    H = arrays["observation"]
    states: list[tuple[str, int]] = [
        (name, arrays[name].shape[-1])
        for name in ("transition", "observation", "transition_cov", "initial_cov", "initial_mean")
        if name in arrays and arrays[name].ndim
    ]
    if not H.ndim and arrays["observation_cov"].ndim:
        states.append(("observation_cov", arrays["observation_cov"].shape[-1]))
    name, n = states[0] if states else ("transition", 1)
    m = n if not H.ndim else H.shape[-2] if H.ndim > 1 else 1
    refuse_size(name, n)
    refuse_size("observation", m)
    return n, m


def shaped(name: str, array: np.ndarray, shape: tuple[int, ...], most: int) -> np.ndarray:
    """`array` with last axes of this shape, after at most `most` leading ones."""
    if not array.ndim or (array.shape == (1,) and shape == (1, 1)):
        return array * (np.eye(*shape) if len(shape) == 2 else np.ones(shape))
    if name == "observation" and array.ndim == 1:
        array = array[None]
    leading = array.ndim - len(shape)
    if array.shape[max(leading, 0) :] == shape and leading <= most:
        return array
    inner = ", ".join(map(str, shape))
    forms = (
        "",
        f", or (series, {inner})",
        f", or (steps, {inner}), (series, 1, {inner}) or (series, steps, {inner})",
    )
    hint = " For a diagonal matrix use np.diag." if (leading, len(shape)) == (-1, 2) else ""
    has_row_per_state = array.shape[-2:-1] == shape[1:] and array.shape[-1:] != shape[1:]
    if name == "observation" and has_row_per_state:
        hint = " It needs one column for each state: is it transposed?"
    raise ValueError(
        f"{name} has shape {array.shape}, which does not fit the model's numbers of states and "
        f"observed values. Pass a scalar or shape {shape}{forms[most]}.{hint}"
    )


def covariance(name: str, C: np.ndarray) -> np.ndarray:
    """C made exactly symmetric. The tests use correlations, so that units do not matter."""
    variances = np.diagonal(C, axis1=-2, axis2=-1)
    if (variances < 0).any():
        index = np.argwhere(variances < 0)[0]
        raise ValueError(
            f"{name} must be positive semidefinite, but the variance "
            f"{name}{_position([*index, index[-1]])} is {variances[tuple(index)]:g}."
        )
    if np.count_nonzero(C) == np.count_nonzero(variances):
        return C
    deviations = np.sqrt(variances)
    scale = deviations[..., :, None] * deviations[..., None, :]
    transposed = np.swapaxes(C, -1, -2)
    uneven = np.abs(C - transposed) > _ASYMMETRY * np.maximum(scale, np.abs(C))
    if uneven.any():
        index = tuple(np.argwhere(uneven)[0])
        other = (*index[:-2], index[-1], index[-2])
        raise ValueError(
            f"{name} must be symmetric, but {name}{_position(index)} is {C[index]:g} and "
            f"{name}{_position(other)} is {C[other]:g}. Pass a covariance, not its factor."
        )
    C = 0.5 * C + 0.5 * transposed
    with np.errstate(all="ignore"):
        correlations = np.clip(np.where(C == 0, 0, C / scale), -2, 2)
    lowest = np.linalg.eigvalsh(correlations)[..., 0]
    if (indefinite := lowest < -_NEGATIVITY).any():
        index = tuple(np.argwhere(indefinite)[0]) if lowest.ndim else ()
        raise ValueError(
            f"{name}{_position(index)} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(C[index])[0]:g}. Its covariances are too large for its variances."
        )
    return C


def _prior_covariance(C: np.ndarray) -> np.ndarray | str:
    """Beside an infinite variance a finite covariance says nothing, so it is set to 0."""
    infinite = np.isinf(C)
    if not infinite.any():
        return covariance("initial_cov", C)
    diffuse = infinite.any(-1)
    if diffuse.all() and C.ndim == 2:
        return "diffuse"
    proper = np.where(diffuse[..., :, None] | diffuse[..., None, :], 0, C)
    return np.where(infinite, np.inf, covariance("initial_cov", proper))


def leading_axes(
    arguments: Mapping[str, Any], by_step: dict[str, int], by_series: dict[str, int]
) -> tuple[int | None, int | None]:
    """The numbers of series and of steps that the arrays are for; None where any will do."""
    found: dict[str, tuple[str, int]] = {}
    for name, inner in (by_step | by_series).items():
        if isinstance(arguments[name], str):
            continue
        axes = ("steps", "series") if name in by_step else ("series",)
        for axis, size in zip(axes, arguments[name].shape[:-inner][::-1], strict=False):
            if size == 1:
                continue
            first_name, first_size = found.setdefault(axis, (name, size))
            if size != first_size:
                raise ValueError(
                    f"{name} is for {size} {axis}, but {first_name} is for {first_size}. "
                    "Give them the same number, or 1 for all."
                )
    series, steps = (found[axis][1] if axis in found else None for axis in ("series", "steps"))
    return series, steps


def _names(names: Any, n: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, list | tuple | np.ndarray) else ()
    are_strings = all(isinstance(name, str) for name in listed)
    if not are_strings or len(listed) != n or len(set(listed)) != n:
        raise ValueError(f"state_names must be {n} distinct strings, but is {names!r}.")
    return tuple(map(str, listed))


def _labels(name: str, value: Any, count: int) -> Names | None:
    if value is None:
        return None
    labels = as_names(value) if isinstance(value, Iterable) and not isinstance(value, str) else None
    if labels is None or len(labels) != count:
        found = repr(value) if labels is None else f"{len(labels)} names"
        raise ValueError(f"{name} must be a list of {count} names, or None, but is {found}.")
    return labels


def groups_of_states(name: str, value: Any, n: int) -> tuple[tuple[int, ...], ...]:
    try:
        groups = tuple(tuple(map(operator.index, group)) for group in value)
    except TypeError:
        groups = ((-1,),)
    states = [state for group in groups for state in group]
    if len({*states}) != len(states) or not {*states} <= {*range(n)}:
        raise ValueError(
            f"{name} must be groups of distinct state numbers from 0 to {n - 1}, such as "
            f"[[0, 1]], but is {value!r}."
        )
    return groups


def _surprises(value: Any, series: int | None) -> np.ndarray | None:
    if value is None:
        return None
    array = finite_array("surprises", value)
    if array.shape not in ((SURPRISES,), (1, SURPRISES), (series, SURPRISES)):
        raise ValueError(
            f"surprises has shape {array.shape}, but the model is for {series or 1} series. "
            "Pass those of a model that was fitted to the same series, or None."
        )
    array.flags.writeable = False
    return array


def ties_by_name(names: Any) -> list[list[int]]:
    """A model that was stored without `tied` has those states tied whose names begin "season"."""
    states = [i for i, name in enumerate(names or ()) if str(name).startswith("season")]
    return [states] if states else []


def checked(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Model`, with the arrays as read-only float64 copies."""
    names = [*STEP_ARRAYS, "initial_mean"]
    if not isinstance(given["initial_cov"], str):
        names.append("initial_cov")
    elif given["initial_cov"] != "diffuse":
        raise ValueError(
            'initial_cov must be a covariance, "diffuse" or "stationary", '
            f"not {given['initial_cov']!r}."
        )
    arrays: dict[str, Any] = {
        name: finite_array(name, given[name], diffuse=name == "initial_cov") for name in names
    }
    n, m = _sizes(arrays)
    shapes = {
        "observation": (m, n),
        "observation_cov": (m, m),
        "transition_offset": (n,),
        "observation_offset": (m,),
        "initial_mean": (n,),
    }
    for name in names:
        most_leading = 2 if name in STEP_ARRAYS else 1
        array = shaped(name, arrays[name], shapes.get(name, (n, n)), most_leading)
        if name == "initial_cov":
            arrays[name] = _prior_covariance(array)
        else:
            arrays[name] = covariance(name, array) if name in COVARIANCES else array
        if not isinstance(arrays[name], str):
            arrays[name].flags.writeable = False
    return with_hints(given | arrays, n, m, STEP_ARRAYS, SERIES_ARRAYS)


def with_hints(
    given: dict[str, Any], n: int, m: int, by_step: dict[str, int], by_series: dict[str, int]
) -> dict[str, Any]:
    """Checks the arguments that are no arrays of the model's law, and that those agree."""
    result = given | {"state_names": _names(given["state_names"], n)}
    result["tied"] = groups_of_states("tied", given["tied"], n)
    result["initial_time"] = whole_number("initial_time", given["initial_time"], 0, 1)
    series = leading_axes(result, by_step, by_series)[0]
    result["surprises"] = _surprises(given["surprises"], series)
    for name, count in (("series_names", 1 if series is None else series), ("sensor_names", m)):
        result[name] = _labels(name, given[name], count)
    return result
