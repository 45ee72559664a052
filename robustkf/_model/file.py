"""The model file: JSON, described in docs/formats.md."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._inputs.files import check_header, reading, replacing

FORMAT, VERSION = "robustkf.model", 2
_KEYS = (
    "transition observation transition_cov observation_cov transition_offset observation_offset "
    "initial_mean initial_cov initial_time state_names"
).split()
_SINCE_2 = "tied surprises series_names sensor_names regressors".split()
T = TypeVar("T")


def to_document(arguments: dict[str, Any]) -> dict[str, Any]:
    plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
    if (gaps := np.isnan(arguments["observation"])).any():  # JSON has no NaN.
        plain["observation"] = np.where(gaps, np.array(None), arguments["observation"]).tolist()
    return {"format": FORMAT, "version": VERSION, **plain}


def from_document(document: Any, make: Callable[..., T]) -> T:
    check_header(document, FORMAT, VERSION)
    if unknown := document.keys() - {"format", "version", *_KEYS, *_SINCE_2}:
        raise ValueError(f"it has the unknown entry {min(unknown)!r}")
    keys = _KEYS if document["version"] == 1 else _KEYS + _SINCE_2
    document = {**document, "observation": np.array(document["observation"], float)}
    return make(**{key: document[key] for key in keys})


def as_text(arguments: dict[str, Any]) -> str:
    lines = (f' "{key}": {json.dumps(value)}' for key, value in to_document(arguments).items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(path: str | os.PathLike[str], arguments: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(as_text(arguments), "utf-8")


def load(path: str | os.PathLike[str], make: Callable[..., T]) -> T:
    content = Path(path).read_bytes()
    with reading(path, "model file", OverflowError):
        return from_document(json.loads(content), make)
