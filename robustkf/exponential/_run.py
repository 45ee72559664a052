"""The one way from every method's arguments, through the core, to its result."""

from typing import Any, NamedTuple

import numpy as np

from .._builds import core_for
from .._checks import fits_in_memory, kept_fields
from .._data import Data, aligned_empty, read_data, refuse_infinite
from .._labels import Labels, unlabel
from .._threads import run_chunks
from ._forecast import Ending
from ._plan import SEASONS, Plan, basis_table, core_settings, parameter_values
from ._result import FIELDS, Result

# These follow the enums in _kernels/exponential_*.pxi.
_STATUSES = np.array(["ok", "no data", "too short", "not positive", "overflow", "infinite"])
_IS_PRODUCT, _START_SCALE, _START_STATE = 4, 6, 7
_STATUS, _COUNT, _GAP, _END_SCALE, _END_STATE = range(5)
_CANDIDATES = 16
_ROUNDS = (0, 3, 6, 8, 8)  # of the search, by the number of free parameters


class _Tables(NamedTuple):
    """What the core fills in."""

    fields: dict[str, np.ndarray]  # (B, T, width)
    setup: np.ndarray  # (B, 1, width)
    ending: np.ndarray  # (B, 1, width)


def smooth(y: Any, plan: Plan, keep: Any, threads: int | None) -> Result:
    settings = core_settings(plan)
    known = _fields_of(plan)
    names = kept_fields(keep, known, known)
    values, labels = unlabel(y, 1)
    data = read_data(values, 1)
    tables = _allocate(data, plan, settings["n"], names)
    _fill(tables, data, plan, settings, threads)
    status = _STATUSES[tables.ending[:, 0, _STATUS].astype(np.intp)]
    _refuse_failure(data, plan, status)
    return _result(tables, data, plan, status, labels)


def _fields_of(plan: Plan) -> list[str]:
    has = {
        "slope": plan.method not in ("simple", "general"),
        "season": plan.period > 1,
        "coefficients": plan.method == "general",
    }
    return [name for name in FIELDS if has.get(name, True)]


def _allocate(data: Data, plan: Plan, n: int, names: tuple[str, ...]) -> _Tables:
    series, steps, _ = data.values.shape
    widths = {name: n if name == "coefficients" else 1 for name in names}
    start = n + n * n * (plan.method == "general")
    size = 8 * series * (steps * sum(widths.values()) + start + 3 * n)
    fits_in_memory("The result", size, "Keep fewer fields, or pass fewer series at a time.")
    setup = np.full((series, 1, _START_STATE + start), np.nan)
    for i, (name, value) in enumerate(plan.parameters.items()):
        setup[:, 0, i] = parameter_values(name, value, series)
    fields = {
        name: np.empty((series, steps, 1), bool)
        if name == "outlier"
        else aligned_empty((series, steps, width))
        for name, width in widths.items()
    }
    return _Tables(fields, setup, np.zeros((series, 1, _END_STATE + n)))


def _fill(
    tables: _Tables, data: Data, plan: Plan, settings: dict[str, Any], threads: int | None
) -> None:
    series, steps, _ = data.values.shape
    trials = _CANDIDATES * _ROUNDS[sum(settings["free"])]
    if plan.seasonal is None:
        trials = 2 * max(trials, _CANDIDATES)
    core = core_for(max(series, _CANDIDATES) if trials else series)
    basis = None if plan.basis is None else basis_table(plan.basis, settings["lags"])
    outputs = [tables.fields.get(name) for name in FIELDS]

    def work(first: int, end: int, control: np.ndarray | None) -> None:
        core.exponential_smooth(
            settings, basis, data.values, tables.setup, tables.ending, outputs, first, end, control
        )

    effort = (1 + settings["lags"]) * (1 + settings["n"] ** 3 / 20 * (plan.method == "general"))
    seconds = 3e-8 / core.lanes * effort * series * (steps + settings["window"]) * (1 + trials)
    # No lane's result depends on its neighbours, so a search may be split anywhere.
    run_chunks(work, series, grain=1 if trials else core.lanes, seconds=seconds, threads=threads)


def _refuse_failure(data: Data, plan: Plan, status: np.ndarray) -> None:
    """Infinite data are always an error; any other failure is one outside a batch."""
    if (status == "infinite").any():
        refuse_infinite(data, int(np.argmax(status == "infinite")))
    if data.batch:
        return
    y = data.values[0, :, 0]
    if status[0] == "too short":
        found = f"y has {np.count_nonzero(~np.isnan(y))} observed values, but"
        if plan.basis is not None:
            raise ValueError(f"{found} the basis has {len(plan.basis)} functions. Use fewer.")
        raise ValueError(
            f"{found} period={plan.period} needs two full periods, {2 * plan.period} values. "
            "Pass period=1 to smooth it without a season."
        )
    if status[0] == "not positive":
        step = np.argmax(y <= 0)
        raise ValueError(
            f"y is {y[step]:g} at step {step}, but seasonal='multiplicative' needs positive "
            "values. Pass seasonal='additive', or replace such values with NaN."
        )
    if status[0] == "overflow":
        raise FloatingPointError(
            f"{plan.method} overflowed: y, whose largest size is {np.nanmax(np.abs(y)):g}, is too "
            "large, or the recursion is unstable. Rescale y, or leave the parameters to be chosen."
        )


def _result(tables: _Tables, data: Data, plan: Plan, status: np.ndarray, labels: Labels) -> Result:
    setup, ending = tables.setup[:, 0], tables.ending[:, 0]
    parameters = {name: setup[:, i].copy() for i, name in enumerate(plan.parameters)}
    product = setup[:, _IS_PRODUCT] == 1
    ending[status == "overflow", _END_SCALE:] = np.nan
    last = Ending(
        plan=plan._replace(parameters=parameters),
        batch=data.batch,
        product=product,
        state=ending[:, _END_STATE:],
        scale=ending[:, _END_SCALE],
        count=ending[:, _COUNT],
        gap=ending[:, _GAP].astype(np.intp),
    )
    values = {
        name: array if name == "coefficients" else array[..., 0]
        for name, array in tables.fields.items()
    }
    n = 2 if plan.basis is None and plan.period == 1 else last.state.shape[1]
    values |= parameters | {
        "status": status,
        "initial_state": setup[:, _START_STATE : _START_STATE + n].copy(),
        "initial_scale": setup[:, _START_SCALE].copy(),
        "final_state": last.state[:, :n].copy(),
    }
    if plan.period > 1:
        kinds = np.where(product, SEASONS[1], SEASONS[0])
        values["seasonal"] = np.where(np.isnan(setup[:, _IS_PRODUCT]), "", kinds)
    elif plan.basis is None:
        del values["season_gain"]
    fields: dict[str, Any] = values
    if not data.batch:
        fields = {name: v[0] if v.ndim > 1 else v[0].item() for name, v in values.items()}
    labels = labels.with_states(last.state.shape[1], None)
    for name, value in fields.items():
        if name in FIELDS:
            fields[name] = labels.wrap(value, ("state",) * (name == "coefficients"), name)
        elif not name.endswith("_state"):
            fields[name] = labels.wrap(value, None, name)
    fields |= {"_labels": labels, "_observations": data.values if tables.fields else None}
    period = plan.period if plan.basis is None else None
    return Result(method=plan.method, period=period, _ending=last, **fields)
