"""Finds the builds of the core that this processor can run, and picks one for a batch."""

import importlib
import os
from typing import Any

try:
    baseline: Any = importlib.import_module("robustkf._core")
except ModuleNotFoundError as error:
    raise ImportError(
        "robustkf's compiled core is not built. In the checkout, run `pip install -e .` "
        "(or `make demo`); it needs a C compiler."
    ) from error


def _usable() -> dict[str, Any]:
    builds = {"baseline": baseline}
    for name, needed in (("fma", 4), ("simd128", 2), ("avx2", 4), ("avx512", 8)):
        if needed <= baseline.processor_lanes():
            try:
                builds[name] = importlib.import_module(f"robustkf._core_{name}")
            except ModuleNotFoundError:
                continue
    return builds


available = _usable()
forced = os.environ.get("ROBUSTKF_BUILD") or None
if forced is not None and forced not in available:
    raise ImportError(
        f"ROBUSTKF_BUILD is {forced!r}, but the builds that can run here are "
        f"{', '.join(available)}. Choose one of them or unset it."
    )


def core_for(series: int) -> Any:
    """The narrowest build that holds all the series at once, or else the widest."""
    if forced is not None:
        return available[forced]
    if series == 1 and "fma" in available:
        return available["fma"]
    for core in available.values():
        if core.lanes >= series:
            break
    return core
