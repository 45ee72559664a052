"""Checks the options of a call and puts them in the core's terms."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import one_of, real_array, real_number, whole_number
from .._model.system import as_table
from ._basis import Basis, median_terms, powers_applied

TUNING = {None: (0.0,), "huber": (2.0,), "welsch": (0.08,), "modified_huber": (2.0, 10.0, 0.01)}
SEASONS = ("additive", "multiplicative", None)

PARAMETERS = 4  # the most that a method has

_START_VALUES = 10
_START_PERIODS = 12


class SmoothingPlan(NamedTuple):
    method: str
    parameters: dict[str, Any]  # as given, in the kernel's order; None is to be chosen
    psi: str | None
    tuning: Any
    scale: str | float
    scale_gain: float
    basis: Basis | None = None  # None for holt_winters
    reweight: int = 0
    period: int = 1
    seasonal: str | None = "additive"


def kernel_settings(plan: SmoothingPlan) -> dict[str, Any]:
    """What `read_spec` in _kernels/exponential/exponential.pyx reads."""
    one_of("psi", plan.psi, TUNING)
    c, far, epsilon = _tuning(plan.psi, plan.tuning)
    lags = whole_number("reweight", plan.reweight, 0, 1000)
    lags = lags if plan.psi else 0
    free = [value is None for value in plan.parameters.values()]
    scale = _scale(plan.scale)
    settings = {
        "method": plan.method,
        "psi": plan.psi or "none",
        "scale": scale if isinstance(scale, str) else "known",
        "known_scale": 0 if isinstance(scale, str) else scale,
        "seasonal": plan.seasonal or "either",
        "free": as_table(free + [False] * (PARAMETERS - len(free))),
        "period": plan.period,
        "lags": lags,
        "c": c,
        "far": far,
        "epsilon": epsilon,
        "scale_gain": real_number("scale_gain", plan.scale_gain, 0, 1),
    }
    if plan.basis is None:
        window = _START_PERIODS * max(plan.period, 4)
        return settings | {"n": 2 + plan.period, "window": window, "medians": 0}
    n, medians = len(plan.basis), median_terms(plan.basis)
    settings |= {"n": n, "window": max(_START_VALUES, 4 * n), "medians": medians}
    return settings | _basis_tables(plan.basis, lags)


def _tuning(psi: str | None, tuning: Any) -> tuple[float, float, float]:
    if psi is None and tuning is not None:
        raise ValueError(f"tuning is {tuning!r}, but psi=None has no constant. Leave one out.")
    if psi is None:
        return 0.0, 0.0, 0.0
    if tuning is None:
        tuning = TUNING[psi] if psi == "modified_huber" else TUNING[psi][0]
    if psi != "modified_huber":
        return real_number("tuning", tuning, 0, math.inf), 0.0, 0.0
    if not isinstance(tuning, tuple | list) or len(tuning) != 3:
        raise TypeError(
            f"tuning is {tuning!r}, but psi='modified_huber' takes (c, C, epsilon), "
            f"such as {TUNING[psi]}."
        )
    c = real_number("c in tuning", tuning[0], 0, math.inf)
    far = real_number("C in tuning", tuning[1], c, math.inf, "[)")
    return c, far, real_number("epsilon in tuning", tuning[2], 0, 1, "[]")


def _scale(scale: str | float) -> str | float:
    if scale is None or isinstance(scale, str):
        if scale not in ("bounded", "absolute"):
            raise ValueError(
                f"scale must be 'bounded', 'absolute' or a positive number, not {scale!r}."
            )
        return scale
    return real_number("scale", scale, 0, math.inf)


def parameter_values(name: str, value: Any, series: int) -> float | np.ndarray:
    """One parameter as a number or (series,); NaN if it is to be chosen."""
    ends = "[]" if name.endswith("gain") else "(]"
    if value is None:
        return math.nan
    if not hasattr(value, "__len__") or isinstance(value, str):
        return real_number(name, value, 0, 1, ends)
    values = real_array(name, value)
    if values.shape not in ((), (series,)):
        raise ValueError(
            f"{name} has shape {values.shape}. Give one number, or one for each of the "
            f"{series} series."
        )
    if values.ndim == 0:
        return real_number(name, values.item(), 0, 1, ends)
    if series > 0:
        for at in (values.argmin(), values.argmax()):
            real_number(f"{name}[{at}]", values[at].item(), 0, 1, ends)
    return values


@lru_cache(16)
def _basis_tables(basis: Basis, lags: int) -> dict[str, np.ndarray]:
    """The shift, its inverse, and the curves z(1), z(0), ..., z(1 - lags)."""
    back = np.linalg.inv(basis.shift)
    curves = np.vstack([basis.shift @ basis.origin, powers_applied(basis.origin, back, lags + 1)])
    tables = {"shift": basis.shift, "inverse_shift": back, "curves": curves}
    return {name: as_table(values) for name, values in tables.items()}
