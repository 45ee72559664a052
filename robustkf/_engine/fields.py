"""The one table of result fields: what each holds, and how it is made."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._inputs.process import imported

Sizes = tuple[int, int]  # of the axes "state" and "sensor"


@lru_cache(1024)
def _shape(axes: tuple[Any, ...], sizes: Sizes) -> tuple[int, ...]:
    return tuple({"state": sizes[0], "sensor": sizes[1]}.get(axis, axis) for axis in axes)


class Field(NamedTuple):
    axes: tuple[Any, ...] = ()  # of one step's value: "state", "sensor" or a size
    by_step: bool = True  # otherwise there is one value a series
    dtype: Any = np.float64
    estimate: bool = False  # a smoother revises it
    needs_cov: bool = False  # only a pass that has the covariance at hand can fill it
    ignores_values: bool = False  # so series with the same covariances share it
    rare: bool = False  # it starts as 0, and the core fills in only the rest
    # A field that the core does not fill is made from these, as make(y, *sources, out=...).
    # Without `make`, it is its one source under another name.
    sources: tuple[str, ...] = ()
    make: Callable[..., Any] | None = None

    def shape(self, sizes: Sizes) -> tuple[int, ...]:
        return _shape(self.axes, sizes)

    @property
    def label_axes(self) -> tuple[str, ...] | None:
        return self.axes if self.by_step else None


Table = Mapping[str, Field]


def _tail_probability(_y: Any, distance: Any, freedom: Any, out: Any) -> None:
    imported("scipy.special").chdtrc(freedom.clip(1), distance, out=out)


def _covariance(*axes: str, estimate: bool = False) -> Field:
    return Field(axes, estimate=estimate, needs_cov=True, ignores_values=True)


# Those of Estimate.
PUBLIC = {
    "mean": Field(("state",), estimate=True),
    "cov": _covariance("state", "state", estimate=True),
    "signal": Field(("sensor",), estimate=True),
    "signal_var": _covariance("sensor", estimate=True),
    "weight": Field(),
    "outlier": Field(dtype=np.bool_),
    "loglik": Field(by_step=False),
    "predicted_mean": Field(("state",)),
    "predicted_cov": _covariance("state", "state"),
    "innovation": Field(("sensor",), sources=("predicted_signal",), make=np.subtract),
    "innovation_cov": _covariance("sensor", "sensor"),
    "gain": _covariance("state", "sensor"),
    "p_value": Field(sources=("distance", "freedom"), make=_tail_probability),
    "observation_var": Field(),
    "change": Field(dtype=np.bool_, rare=True),
}
FIELDS = PUBLIC | {
    "predicted_signal": Field(("sensor",)),
    "distance": Field(needs_cov=True),  # e' S^-1 e...
    "freedom": Field(needs_cov=True),  # ...and its degrees of freedom
    "cross_cov": Field(("state", "state"), estimate=True, needs_cov=True),  # of x[t+1] and x[t]
    "prior_score": Field(("state", "state"), by_step=False),  # twice d loglik / d prior.cov
    "transition_score": Field(("state", "state"), by_step=False),  # twice d loglik / d Q
    "observation_score": Field(("sensor",), by_step=False),  # likewise for R's diagonal
    "noise": Field(("sensor",)),  # a nonlinear model's: the diagonal of each step's R
    # What single rules can trace.
    "bound": Field(needs_cov=True),
    "trust": Field(("sensor",)),
    "scale": Field(),
    "turn": Field((2,), rare=True),
    "refound": Field(rare=True),
    "turned": Field(("state",), dtype=np.bool_, rare=True),
    "retracted": Field(("state",), rare=True),
}
OF_STATES = {k for k, field in FIELDS.items() if "state" in field.axes} - {"turned", "retracted"}
# Those of exponential.Result, which has one sensor and no axis for it.
EXPONENTIAL = {
    "level": Field(),
    "slope": Field(),
    "season": Field(),
    "coefficients": Field(("state",)),
    "signal": Field(),
    "fitted": Field(),
    "innovation": Field(sources=("fitted",), make=np.subtract),
    "scale": Field(),
    "weight": PUBLIC["weight"],
    "outlier": PUBLIC["outlier"],
}
