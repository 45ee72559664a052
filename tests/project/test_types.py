"""A type checker sees arrays in results, and finds no false errors in an ordinary program."""

import inspect
import os
import runpy
import subprocess
import sys
import typing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from samples import public_names

import robustkf as rk

PROGRAM = Path(__file__).parents[1] / "consumer" / "typed_program.py"
# Reading these libraries would take most of mypy's time, and no public type comes from them.
SETTINGS = """
[mypy]
strict = True
follow_imports = silent
[mypy-dask.*,matplotlib.*,openpyxl.*,pandas.*,polars.*,pyarrow.*,scipy.*,xarray.*]
follow_imports = skip
follow_imports_for_stubs = True
ignore_missing_imports = True
"""


def test_the_typed_program_runs():
    assert runpy.run_path(str(PROGRAM))["level"].shape == (100,)


@pytest.mark.processes
def test_the_typed_program_passes_mypy(tmp_path):
    (tmp_path / "mypy.ini").write_text(SETTINGS)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--cache-dir", os.devnull, str(PROGRAM)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(rk.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    if np.__version__.startswith("1."):
        # Its arrays have shapes of type Any, so some fit several overloads, and give Any in turn.
        errors = [line for line in done.stdout.splitlines() if ": error:" in line]
        assert done.returncode < 2 and all('is of type "Any"' in line for line in errors), errors
    else:
        assert done.returncode == 0, done.stdout + done.stderr


def overloads(function):
    """They are filed under the module that defines them, not the public one."""
    home = function.__globals__["__name__"]
    return typing.get_overloads(
        SimpleNamespace(__module__=home, __qualname__=function.__qualname__)
    )


def parameter_types(function):
    """By name, with the keywords of a `**options: Unpack[...]` spelt out."""
    types = {k: p.annotation for k, p in inspect.signature(function).parameters.items()}
    if "options" in types:
        types |= typing.get_args(types.pop("options"))[0].__annotations__
    return {name: kind for name, kind in types.items() if name not in ("y", "chunk")}


def test_overloads_take_all_that_their_functions_take():
    functions = [thing for _, thing in public_names() if inspect.isfunction(thing)]
    pairs = [(function, variant) for function in functions for variant in overloads(function)]
    assert rk.filter in dict(pairs)
    for function, variant in pairs:
        assert parameter_types(variant) == parameter_types(function), function.__name__
