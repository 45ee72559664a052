"""Checks a nonlinear model's arguments, and traces its functions."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._inputs.checks import one_of, real_array, several
from ..._inputs.names import Names
from ..arguments import LARGEST_SIZE, covariance, finite_array, refuse_size, shaped, with_hints
from ..regressors import in_order, is_table, read_regressors
from .function import BoundFunction, Function
from .tracing import Variables, trace, wrong_shape

FUNCTIONS = ("transition", "observation", "transition_cov", "observation_cov")
STEP_ARRAYS = {"inputs": 1, "transition_cov": 2, "observation_cov": 2}
SERIES_ARRAYS = {"initial_mean": 1, "initial_cov": 2, "parameters": 1}


def read_inputs(
    inputs: Any, series_names: Any, columns: Names | None = None, series: Names | None = None
) -> dict[str, Any]:
    """The array and its labels. A table is put in the order of `columns` and `series`, if given."""
    index = found = None
    if isinstance(inputs, Mapping):
        raise TypeError(
            "inputs is a mapping, but must be an array or a table, with one column for each input. "
            "Use np.column_stack."
        )
    if is_table(inputs):
        table = read_regressors(inputs, "inputs")
        values, index, found = in_order(table, "inputs", columns, series), table.keys, table.columns
        is_batch = values.ndim > 2 and len(values) > 1
        if series is None and series_names is None and is_batch:
            series_names = table.series
    else:
        values = finite_array("inputs", () if inputs is None else inputs, gaps=True)
        values = np.atleast_1d(values)
    if values.ndim > 3 or values.shape[-1] > LARGEST_SIZE:
        raise ValueError(
            f"inputs has shape {values.shape}. Pass (k,), (steps, k), (series, 1, k) or (series, "
            f"steps, k), with k up to {LARGEST_SIZE:,}; for one input a step, inputs[:, None]."
        )
    values.flags.writeable = False
    fits = columns is not None and len(columns) == values.shape[-1]
    labels = {"_index": index, "_columns": columns if fits else found, "series_names": series_names}
    return {"inputs": values, **labels}


def _parameters(given: Any) -> tuple[tuple[str, ...], np.ndarray]:
    """The names, and the values as (p,) or (B, p)."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f"parameters must map names to numbers, as in {{'drag': 0.1}}, but is {given!r}."
        )
    values = [finite_array(f"parameters[{name!r}]", value) for name, value in given.items()]
    if any(value.ndim > 1 for value in values) or len({v.shape for v in values} - {()}) > 1:
        shapes = {name: value.shape for name, value in zip(given, values, strict=True)}
        raise ValueError(
            f"parameters has the shapes {shapes}. Each must be a number, or one number for each "
            "series. Give each entry of a vector a name of its own."
        )
    return tuple(given), np.stack(np.broadcast_arrays(*values), -1) if values else np.zeros(0)


def _angles(given: Any, m: int) -> tuple[int, ...]:
    listed = () if given is None else several(given)
    try:
        angles = [-1 if isinstance(i, bool | np.bool_) else operator.index(i) for i in listed]
    except TypeError:
        angles = [-1]
    if not {*angles} <= {*range(m)}:
        raise ValueError(
            f"angles must list numbers of observed values from 0 to {m - 1}, such as [{m - 1}], "
            f"but is {given!r}."
        )
    return tuple(sorted({*angles}))


def _function(name: str, given: Any, variables: Variables) -> Function:
    """One that is data already is checked, not called."""
    names = set(variables.parameters)
    if isinstance(given, BoundFunction) and given._function.reads["parameter"] <= names:
        given = given._function
    if not isinstance(given, Function):
        return trace(name, given, variables)
    kinds = {"state": range(variables.states), "input": range(variables.inputs)}
    for kind, known in (kinds | {"parameter": variables.parameters}).items():
        if lacking := [key for key in given.reads[kind] if key not in known]:
            raise ValueError(
                f"{name} reads the {kind} {max(lacking)!r}, but the model has {len(known)} "
                f"{kind}(s). Give it as many as before."
            )
    return given


def _vector(name: str, given: Any, variables: Variables, size: int | None, why: str) -> Function:
    function = _function(name, given, variables)
    count = len(function.results)
    if function.shape not in ((), (count,), (count, 1)) or count != (size or count) or not count:
        wanted = "a flat list is needed" if size is None else f"{why} for {size}"
        raise wrong_shape(name, given, function.shape, wanted)
    return Function(function.nodes, function.results, (count,))


def _noise(name: str, given: Any, variables: Variables, size: int) -> tuple[Any, np.ndarray]:
    """The function and the factor on it, as a 1 by 1 covariance; or None and the covariance."""
    if not callable(given):
        return None, covariance(name, shaped(name, finite_array(name, given), (size, size), 2))
    scale = given.scale if isinstance(given, BoundFunction) else 1.0
    function = _function(name, given, variables)
    nodes, results = function.nodes, function.results
    if len(results) == 1:  # One variance stands for that times the identity.
        if size > 1:
            nodes, zero = (*nodes, ("constant", 0.0)), len(nodes)
            results = tuple(zero if i % (size + 1) else results[0] for i in range(size * size))
        function = Function(nodes, results, (size, size))
    elif function.shape != (size, size):
        wanted = f"({size}, {size}) is needed"
        if function.shape == (size,):
            wanted += ". For a diagonal matrix use np.diag"
        raise wrong_shape(name, given, function.shape, wanted)
    scale = finite_array(f"{name}'s scale", scale)[..., None, None]
    return function, covariance(name, shaped(name, scale, (1, 1), 2))


def checked(given: dict[str, Any]) -> dict[str, Any]:
    """What a `NonlinearModel` holds. `given` has its arguments, with the inputs read already."""
    prior = given["initial_cov"]
    if prior is None or isinstance(prior, str) or np.isinf(real_array("initial_cov", prior)).any():
        raise ValueError(
            f"initial_cov is {prior!r}, but a nonlinear model needs a finite "
            "covariance and an initial_mean: it is linearised there, and a diffuse prior gives no "
            "such point. Pass a first guess, and how far off that may be."
        )
    one_of("linearize", given["linearize"], ("extended", "iterated", "unscented"))
    arrays = {name: finite_array(name, given[name]) for name in ("initial_mean", "initial_cov")}
    sizes = {
        name: finite_array(name, given[name]).shape[-1:]
        for name in (*arrays, "transition_cov", "observation_cov")
        if not callable(given[name])
    }
    (m,) = sizes.pop("observation_cov", ()) or (None,)  # With None, h says how many values.
    # The first argument that has an axis gives n.
    source, (n,) = next((item for item in sizes.items() if item[1]), ("initial_mean", (1,)))
    refuse_size(source, n)
    column = arrays["initial_mean"].shape
    if column[1:] == (1,) and column[0] > 1 and column[:1] in sizes.values():
        raise ValueError(
            f"initial_mean is a column, of shape {column}, which means so many series of one "
            "state. Pass initial_mean.ravel()."
        )
    arrays["initial_mean"] = shaped("initial_mean", arrays["initial_mean"], (n,), 1)
    prior = shaped("initial_cov", arrays["initial_cov"], (n, n), 1)
    arrays["initial_cov"] = covariance("initial_cov", prior)
    parameters, arrays["parameters"] = _parameters(given["parameters"])
    variables = Variables(n, given["inputs"].shape[-1], parameters)

    f = _vector("transition", given["transition"], variables, n, f"{source} is")
    h = _vector("observation", given["observation"], variables, m, "observation_cov is")
    refuse_size("observation", m := len(h.results))
    Q, arrays["transition_cov"] = _noise("transition_cov", given["transition_cov"], variables, n)
    R, arrays["observation_cov"] = _noise("observation_cov", given["observation_cov"], variables, m)
    for array in arrays.values():
        array.flags.writeable = False
    result = given | arrays | {"transition": f, "observation": h, "_noises": (Q, R)}
    result |= {"angles": _angles(given["angles"], m), "_variables": variables}
    return with_hints(result, n, m, STEP_ARRAYS, SERIES_ARRAYS)
