"""The model files: JSON, described in docs/formats.md."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._inputs.files import check_header, reading, replacing

T = TypeVar("T")


class Format(NamedTuple):
    name: str
    kind: str  # the class that reads it
    keys: tuple[list[str], ...]  # those of each version
    gappy: str  # the array that may hold NaN, which JSON lacks


_PRIOR = "initial_mean initial_cov initial_time state_names"
_HINTS = "tied surprises series_names sensor_names"
_LAW = "transition observation transition_cov observation_cov"
_FIRST = f"{_LAW} transition_offset observation_offset {_PRIOR}"
LINEAR = Format(
    "robustkf.model",
    "Model",
    (
        _FIRST.split(),
        f"{_FIRST} {_HINTS} regressors dt".split(),
        f"{_FIRST} {_HINTS} regressors stationary blocks".split(),
    ),
    "observation",
)
NONLINEAR = Format(
    "robustkf.nonlinear_model",
    "NonlinearModel",
    (f"{_LAW} {_PRIOR} inputs angles linearize parameters {_HINTS} input_labels".split(),),
    "inputs",
)


def _with_lists(entries: dict[str, Any]) -> dict[str, Any]:
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in entries.items()}


def to_document(format: Format, state: dict[str, Any]) -> dict[str, Any]:
    """JSON has neither NaN nor infinity, so those become null and "inf"."""
    plain = _with_lists(state)
    if state.get("blocks"):
        plain["blocks"] = [_with_lists(block) for block in state["blocks"]]
    if (gaps := np.isnan(state[format.gappy])).any():
        plain[format.gappy] = np.where(gaps, np.array(None), state[format.gappy]).tolist()
    if isinstance(cov := state["initial_cov"], np.ndarray) and np.isinf(cov).any():
        plain["initial_cov"] = np.where(np.isinf(cov), "inf", cov.astype(object)).tolist()
    return {"format": format.name, "version": len(format.keys), **plain}


def format_of(document: Any) -> Format:
    is_nonlinear = isinstance(document, dict) and document.get("format") == NONLINEAR.name
    return NONLINEAR if is_nonlinear else LINEAR


def from_document(format: Format, document: Any) -> dict[str, Any]:
    """The model's state."""
    check_header(document, format.name, len(format.keys))
    if unknown := document.keys() - {"format", "version"}.union(*format.keys):
        raise ValueError(f"it has the unknown entry {min(unknown)!r}")
    document = {**document, format.gappy: np.array(document[format.gappy], float)}
    if isinstance(document["initial_cov"], list):
        cov = np.array(document["initial_cov"], object)
        document["initial_cov"] = np.where(cov == "inf", np.inf, cov).tolist()
    return {key: document[key] for key in format.keys[document["version"] - 1]}


def as_text(document: dict[str, Any]) -> str:
    lines = (f' "{key}": {json.dumps(value)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(path: str | os.PathLike[str], document: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(as_text(document), "utf-8")


def load(path: str | os.PathLike[str], format: Format, make: Callable[[Any], T]) -> T:
    content = Path(path).read_bytes()
    with reading(path, "model file"):
        document = json.loads(content)
        other = format_of(document)
        if (
            other == format
            or not isinstance(document, dict)
            or document.get("format") != other.name
        ):
            return make(document)
    raise ValueError(f"{path} holds a {other.kind}, not a {format.kind}. Use {other.kind}.load.")
