"""The one way from every method's arguments, through the core, to its result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._engine import builds, dask
from .._engine.fields import EXPONENTIAL, Field, Table
from .._engine.outputs import allocated, as_mapping, compute
from .._engine.plan import Arrays
from .._engine.run import NumericalError
from .._engine.threads import run_chunks, thread_count
from .._inputs.checks import among, kept_fields, warn_of_data
from .._inputs.data import Data, read_data, refuse_infinite
from .._inputs.labels import Labels, is_lazy, unlabel, unlabel_by_series
from .._inputs.layout import Layout, laid_out
from .._model.lineup import chosen_series
from .._model.system import longest_cycle
from ._forecast import Ending
from ._plan import PARAMETERS, SEASONS, SmoothingPlan, kernel_settings, parameter_values
from ._result import Result

# What the kernel finds for each series.
_SUMMARIES = {
    "parameters": Field((PARAMETERS,), by_step=False),
    "initial_state": Field(("state",), by_step=False),
    "final_state": Field(("state",), by_step=False),
    **dict.fromkeys(
        ("initial_scale", "final_scale", "is_product", "count", "gap"), Field(by_step=False)
    ),
    "status": Field(by_step=False, dtype="<U12"),
}
_FELL_BACK = "fell back"
_SECONDS_A_STEP = 3e-8  # roughly, for one vector of series; it only decides on threads
_CANDIDATES = 16  # in a round of the search
_ROUNDS = (0, 3, 6, 8, 8)  # by the number of free parameters


@dataclass(frozen=True)
class _Smoothing:
    """A call's work on some series. Dask runs one for each block."""

    plan: SmoothingPlan
    settings: dict[str, Any]
    table: Table
    names: tuple[str, ...]
    parameters: np.ndarray  # (B, 1, PARAMETERS), NaN for those to choose
    batch: bool  # whether the caller gave one
    threads: int | None
    progress: bool
    layout: Layout

    def fields(self, data: Data, out: Any) -> Arrays:
        """The named fields and the summaries, in their public shapes."""
        stepped = self.layout.spread(data)
        sizes, (B, T, _), y = (self.settings["n"], 1), stepped.values.shape, stepped.values

        def fill(fields: list[str], room: Arrays) -> Arrays:
            room = room if self.layout.steps is None else {}
            found = allocated(self.table, sizes, {name: B for name in fields}, T, room)
            found["status"] = self._run_kernel(y, found)
            self._fall_back(y, found)
            _refuse_failure(data._replace(batch=self.batch), self.plan, found["status"].ravel())
            for name in ("final_state", "final_scale"):
                found[name][found["status"].ravel() == "overflow"] = np.nan
            return self.layout.gathered(found, self.table)

        return compute(fill, self.table, sizes, (*self.names, *_SUMMARIES), out, data)

    def __call__(self, block: np.ndarray, _before: Any) -> Arrays:
        return self.fields(read_data(block, 1), {})

    def _fall_back(self, y: np.ndarray, found: Arrays) -> None:
        """Where the outliers are implausibly many, put the classical method's results."""
        rows = np.flatnonzero(found["status"].ravel() == _FELL_BACK)
        if not len(rows):
            return
        plan = self.plan._replace(psi=None, tuning=None)
        classical = replace(
            self, plan=plan, settings=kernel_settings(plan), parameters=self.parameters[rows]
        )
        counts = dict.fromkeys(found, len(rows))
        again = allocated(self.table, (self.settings["n"], 1), counts, y.shape[1], {})
        status = classical._run_kernel(y[rows], again)
        again["status"] = np.where(status == "ok", _FELL_BACK, status)
        for name, array in again.items():
            found[name][rows] = array

    def _run_kernel(self, y: np.ndarray, outputs: Arrays) -> np.ndarray:
        """Fill the outputs; return each series' status in words."""
        (B, T, _), settings = y.shape, self.settings
        trials = _CANDIDATES * _ROUNDS[int(settings["free"].sum())]
        if self.plan.seasonal is None:
            trials = 2 * max(trials, _CANDIDATES)
        build = builds.build_for(max(B, _CANDIDATES) if trials else B)
        kernel = build["exponential.smooth"]
        inputs = settings | {"y": y, "parameters": self.parameters}
        cubic = settings["n"] ** 3 / 20 if self.plan.method == "general" else 0
        effort = (1 + settings["lags"]) * (1 + cubic) * (1 + trials)
        codes, *_ = run_chunks(
            lambda first, end, control: builds.core.run(
                kernel, inputs, outputs, first, end, control
            ),
            B,
            # No lane's result depends on its neighbours, so a search may be split anywhere.
            grain=1 if trials else build.lanes,
            seconds=_SECONDS_A_STEP / build.lanes * effort * B * (T + settings["window"]),
            threads=self.threads,
            progress=("smoothing", B * T, 1) if self.progress else None,
        )
        return np.array(sorted(codes, key=codes.__getitem__))[outputs["status"].astype(np.intp)]


def _fields_of(plan: SmoothingPlan) -> dict[str, Field]:
    has = {
        "slope": plan.method not in ("simple", "general"),
        "season": plan.period > 1,
        "coefficients": plan.method == "general",
    }
    table = {name: field for name, field in EXPONENTIAL.items() if has.get(name, True)}
    return table if has["season"] else table | {"signal": Field(sources=("level",))}


def _season(plan: SmoothingPlan) -> float:
    if plan.basis is None:
        return plan.period if plan.period > 1 else 0
    return longest_cycle(plan.basis.shift)


def _given_parameters(plan: SmoothingPlan, series: int, labels: Labels) -> np.ndarray:
    table = np.full((series, 1, PARAMETERS), np.nan)
    for i, (name, value) in enumerate(plan.parameters.items()):
        value, own = unlabel_by_series(value)
        found = chosen_series(own, own and labels.series_names(), f"{name} is")
        value = value if found is None else value[found]
        table[:, 0, i] = parameter_values(name, value, series)
    return table


def smooth(
    y: Any,
    plan: SmoothingPlan,
    keep: Any,
    out: Any,
    threads: int | None,
    progress: bool,
    even_steps: bool,
) -> Result:
    settings, known, out = kernel_settings(plan), _fields_of(plan), as_mapping(out, "level")
    names = kept_fields(keep, (name for name in known if name != "innovation"), known)
    names = tuple(dict.fromkeys(names + kept_fields(tuple(out), (), known)))
    if threads is not None:
        thread_count(threads)
    values, labels = unlabel(y, 1)
    lazy = is_lazy(values)
    data = (
        Data(dask.as_batch(values, 1, out, whole_series=True), values.ndim == 3, values.ndim == 1)
        if lazy
        else read_data(values, 1)
    )
    labels, layout = laid_out(labels, None if even_steps else lambda: _season(plan), to_end=True)
    table, given = known | _SUMMARIES, _given_parameters(plan, len(data.values), labels)
    work = _Smoothing(plan, settings, table, names, given, data.batch, threads, progress, layout)
    if lazy:
        work = replace(work, threads=threads or 1, progress=False)
        found = dask.by_blocks(
            lambda series, _steps: replace(work, parameters=given[series]),
            data.values,
            table,
            (settings["n"], 1),
            (*names, *_SUMMARIES),
        )
        found = found if data.batch else {name: array[0] for name, array in found.items()}
    else:
        found = work.fields(data, out)
        _warn_of_fallback(np.atleast_1d(found["status"] == _FELL_BACK))
    return _result(found, names, data, plan, labels)


def _warn_of_fallback(fallen: np.ndarray) -> None:
    if fallen.any():
        warn_of_data(
            f"An implausible share of the values looked like outliers{among(fallen)}, as with "
            "intermittent or coarsely rounded data, so the classical method was used: see `status`."
        )


def _refuse_failure(data: Data, plan: SmoothingPlan, status: np.ndarray) -> None:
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
        raise NumericalError(
            f"{plan.method} overflowed: y, whose largest size is {np.nanmax(np.abs(y)):g}, is too "
            "large, or the recursion is unstable. Rescale y, or leave the parameters to be chosen."
        )


def _result(
    found: dict[str, Any], names: tuple[str, ...], data: Data, plan: SmoothingPlan, labels: Labels
) -> Result:
    rows = {name: found[name] if data.batch else found[name][None] for name in _SUMMARIES}
    parameters = {name: rows["parameters"][:, i].copy() for i, name in enumerate(plan.parameters)}
    ending = Ending(
        plan=plan._replace(parameters=parameters),
        batch=data.batch,
        product=rows["is_product"] == 1,
        state=rows["final_state"],
        scale=rows["final_scale"],
        count=rows["count"],
        gap=rows["gap"].astype(np.intp),
    )
    numbers = parameters | {name: rows[name] for name in ("status", "initial_scale")}
    if plan.period > 1:
        kinds = np.where(ending.product, SEASONS[1], SEASONS[0])
        numbers["seasonal"] = np.where(np.isnan(rows["is_product"]), "", kinds)
    elif plan.basis is None:
        del numbers["season_gain"]
    labels = labels.with_states(ending.state.shape[1], None)
    fields = {name: labels.wrap(found[name], EXPONENTIAL[name].axes, name) for name in names}
    for name, values in numbers.items():
        if not data.batch:
            values = values[0] if is_lazy(values) else values[0].item()
        fields[name] = labels.wrap(values, None, name)
    shown = 2 if plan.basis is None and plan.period == 1 else None  # It has no season to show.
    for name in ("initial_state", "final_state"):
        fields[name] = found[name][..., :shown].copy()
    period = plan.period if plan.basis is None else None
    fields |= {
        "_ending": ending,
        "_labels": labels,
        "_observations": data.values if names else None,
    }
    return Result(method=plan.method, period=period, **fields)
