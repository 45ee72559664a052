"""Finds the builds of the kernels that this processor can run, and picks one for a batch."""

import importlib
import importlib.util
import os
from typing import Any

from .._inputs.process import imported

try:
    core: Any = importlib.import_module("robustkf._core")
except ModuleNotFoundError as error:
    raise ImportError(
        "robustkf's compiled core is not built. In the checkout, run `pip install -e .` "
        "(or `make demo`); it needs a C compiler."
    ) from error

# name: (its lanes, the lanes that the processor must have); narrowest first
_BUILDS = {"baseline": (1, 1), "fma": (1, 4), "simd128": (2, 2), "avx2": (4, 4), "avx512": (8, 8)}


class Build(dict[str, Any]):
    """The kernels for one instruction set, by "unit.name". A unit is loaded on first use."""

    def __init__(self, name: str, lanes: int) -> None:
        self.name, self.lanes = name, lanes

    def __missing__(self, kernel: str) -> Any:
        unit, name = kernel.split(".")
        module = _module(unit, self.name)
        if self.lanes == 1 and not importlib.util.find_spec(module):
            module = _module(unit, "baseline")  # With as many lanes, it has the same structures.
        self[kernel] = imported(module).KERNELS[name]
        return self[kernel]


def _module(unit: str, build: str) -> str:
    return f"robustkf._kernels.{unit}_{build}"


available = {
    name: Build(name, lanes)
    for name, (lanes, needed) in _BUILDS.items()
    if needed <= core.processor_lanes() and importlib.util.find_spec(_module("engine", name))
}
forced = os.environ.get("ROBUSTKF_BUILD") or None
if forced is not None and forced not in available:
    raise ImportError(
        f"ROBUSTKF_BUILD is {forced!r}, but the builds that can run here are "
        f"{', '.join(available)}. Choose one of them or unset it."
    )


def one_lane() -> Build:
    """For what cannot use lanes: a stream's single steps, and recording a tape."""
    if forced is not None and available[forced].lanes == 1:
        return available[forced]
    return available["fma" if "fma" in available else "baseline"]


def build_for(series: int) -> Build:
    """The narrowest build that holds all the series at once, or else the widest."""
    if forced is not None:
        return available[forced]
    if series == 1:
        return one_lane()
    for build in available.values():
        if build.lanes >= series:
            break
    return build
