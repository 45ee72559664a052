"""The stream checkpoint: NumPy's .npz without pickle, described in docs/formats.md."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from .._engine import builds
from .._engine.plan import Arrays, Plan, Rule, make_plan
from .._engine.state import FilterState
from .._inputs import checks
from .._inputs.checks import whole_number
from .._inputs.files import check_header, reading, replacing
from .._methods import METHODS, AdaptiveNoise, Method, adapter_for, method_for
from .._model import file as model_file
from .._model.base import BaseModel
from .._model.centring import Centring
from .._model.model import Model
from .._model.nonlinear.model import NonlinearModel
from . import labels, validity, version1

FORMAT, VERSION = "robustkf.stream", 3
_RULE = "rule."
_MOST_STEPS = 2**50  # Rules count steps in doubles.


class Contents(NamedTuple):
    model: BaseModel
    method: Method
    adapt: AdaptiveNoise | None
    rule: Rule  # its calibration is stored, so that a stream goes on with the bounds it began with
    series: int | None
    state: FilterState | None  # None for a stream that is being made
    outlier: np.ndarray  # (B,)
    seen: labels.SeenLabels


def packed(contents: Contents) -> Arrays:
    state, tables = contents.state, list(contents.rule.stored)
    assert state is not None
    if state.centring is not None:
        tables.append("shift")
    seen, times = labels.packed(contents.seen)
    members = {name: np.array(part[:, 0]) for name, part in state.parts().items()}
    members |= {_RULE + name: contents.rule.arrays[name] for name in tables}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": contents.model._document(),
        "method": type(contents.method).__name__,
        "options": vars(contents.method),
        "adapt": None if contents.adapt is None else asdict(contents.adapt),
        "series": contents.series,
        "labels": seen,
        "irregular": validity.irregular(members),
    }
    return {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "steps": np.array(state.steps[0], np.int64),
        "outlier": np.array(contents.outlier),
        **times,
        **members,
    }


def _stored_tables(arrays: Arrays, series: int) -> Arrays:
    tables = {}
    for member in filter(lambda name: name.startswith(_RULE), arrays):
        name, table = member.removeprefix(_RULE), validity.as_numbers(arrays, member)
        if table.ndim != 3 or len(table) not in (1, series):
            raise ValueError(f"its {name} has the shape {table.shape}")
        tables[name] = table
    return tables


def _check_values(header: dict[str, Any], model: BaseModel, members: Arrays) -> None:
    if header["version"] == 1:
        noises = (model._system.arrays[name].max() for name in ("transition_cov", "prior.cov"))
        excused = validity.irregular_in_version_1(members, max(noises))
    else:
        excused = header["irregular"]
    for name in members:
        if name not in excused and (
            reason := validity.fault(name, validity.as_numbers(members, name))
        ):
            raise ValueError(reason)


def _check_sizes(
    model: BaseModel, method: Method, series: int | None, steps: int, outlier: np.ndarray
) -> None:
    if outlier.dtype != bool:
        raise ValueError(f"its outlier holds {outlier.dtype}, not flags")
    if outlier.shape != (series or 1,) or model._system.series not in (None, series):
        raise ValueError("its number of series does not fit its model")
    if model._system.steps == 0:
        raise ValueError("its model has no steps")
    if (most := method._most_steps()) is not None:
        whole_number("steps", steps, 0, most)
        if model._system.steps not in (None, most):
            raise ValueError("its bounds are for another number of steps than its model")


def _stored_rule(arrays: Arrays, model: BaseModel, method: Method, series: int) -> Rule:
    tables, centring = _stored_tables(arrays, series), None
    if "shift" in tables:
        centring = Centring(tables.pop("shift").reshape(-1, 1, model.n_states**2))
    return method._completed(method._restored_rule(model, tables), model).centred(centring)


def _stored_parts(arrays: Arrays, plan: Plan, series: int) -> Arrays:
    """Those of the state, each (B, 1, size)."""
    parts = {}
    for name, size in plan.state_parts.items():
        if arrays[name].shape != (series, size):
            raise ValueError(f"its {name}, of shape {arrays[name].shape}, does not fit its model")
        parts[name] = validity.as_numbers(arrays, name)[:, None]
    return parts


def unpacked(arrays: Arrays) -> Contents:
    header = json.loads(arrays["header"].tobytes())
    check_header(header, FORMAT, VERSION)
    linear = model_file.format_of(header["model"]) == model_file.LINEAR
    model: BaseModel = (Model if linear else NonlinearModel)._from_document(header["model"])
    adapt = None if header["adapt"] is None else AdaptiveNoise(**header["adapt"])
    method = method_for(METHODS[header["method"]](**header["options"]), model, adapt)
    series = None if header["series"] is None else whole_number("series", header["series"], 1)
    steps = whole_number("steps", arrays["steps"].item(), 0, model._system.steps or _MOST_STEPS)
    if header["version"] == 1:
        arrays = version1.migrated(arrays, header, model.n_states, model.n_observed)
    outlier, B = arrays["outlier"], series or 1
    _check_sizes(model, method, series, steps, outlier)

    rule = _stored_rule(arrays, model, method, B)
    plan = make_plan(model._system, rule, adapter_for(adapt, method))
    plan.sizes(builds.one_lane(), B, 0)  # The core checks the shape of every table that it reads.
    if header["version"] == 1:
        arrays = version1.completed(arrays, plan, B, steps)
    parts = _stored_parts(arrays, plan, B)
    _check_values(header, model, parts | {k: v for k, v in arrays.items() if k.startswith(_RULE)})
    state = FilterState.from_parts(parts, steps, plan.centring)
    seen = labels.unpacked(header.get("labels"), arrays, B, model.n_observed)
    return Contents(model, method, adapt, rule, series, state, outlier, seen)


def save(path: str | os.PathLike[str], contents: Contents) -> None:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **packed(contents))  # type: ignore[arg-type]


def _member(stored: Any, name: str) -> np.ndarray:
    try:
        array = stored[name]
    except MemoryError:
        if sum(info.file_size for info in stored.zip.infolist()) > checks.MEMORY / 2:
            raise
        raise ValueError(f"its {name} is smaller than it claims") from None
    if not isinstance(array, np.ndarray):
        raise ValueError(f"its {name} is not an array")
    return array


def load(path: str | os.PathLike[str]) -> Contents:
    damage = (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        SyntaxError,
        TokenError,
    )
    with open(path, "rb") as file, reading(path, "stream checkpoint", *damage):
        if file.read(2) != b"PK":
            raise ValueError("it is not a zip archive")
        with zipfile.ZipFile(file) as archive:
            if (name := archive.testzip()) is not None:
                raise ValueError(f"the checksum of {name} is wrong")
        file.seek(0)
        with np.load(file, allow_pickle=False) as stored:
            arrays = {name: _member(stored, name) for name in stored}
        return unpacked(arrays)
