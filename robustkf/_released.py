"""Keeps pickles working: they name each class and function by the module that held it.

Public names are pickled as `robustkf.X`, which never moves. Older pickles, and the private classes
inside results, name other modules; when one of those goes, or such a class is renamed, it gets a
line here.
"""

import sys
from types import ModuleType
from typing import Any

from ._inputs import labels
from .exponential._plan import SmoothingPlan

_OLD_HOMES = {
    "_builders": "arma kinematic structural",
    "_calibrate": "Calibration calibrate",
    "_curves": "plot_corrections",
    "_engine": "NumericalError",
    "_labels": "Labels _Pandas _Xarray",
    "_model": "Model",
    "_stream": "Stream _unpickle",
    "exponential._methods": "double general holt holt_winters simple",
    "exponential._plan": "Plan",
}
_OLD_NAMES = {"Plan": SmoothingPlan}


def _unpickle(kind: Any, packed: Any) -> Any:
    stream = kind.__new__(kind)
    stream.__setstate__(packed)
    return stream


def keep_pickles_working(*packages: dict[str, Any]) -> None:
    """Each package is given by its namespace."""
    for package in packages:
        for name in package["__all__"]:
            if callable(package[name]):
                package[name].__module__ = package["__name__"]
    known = {**vars(labels), **_OLD_NAMES, "_unpickle": _unpickle}
    for package in packages:
        known |= package
    for home, names in _OLD_HOMES.items():
        module = sys.modules.setdefault(f"robustkf.{home}", ModuleType(f"robustkf.{home}"))
        vars(module).update({name: known[name] for name in names.split()})
