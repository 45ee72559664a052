"""The stream checkpoint: NumPy's .npz without pickle, described in docs/formats.md."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from . import _builds, _model_file
from ._checks import whole_number
from ._files import check_header, reading, replacing
from ._methods import METHODS, RIC, RLS, AdaptiveNoise, Method, method_for
from ._model import Model
from ._plan import Arrays, Clipping, make_plan

FORMAT, VERSION = "robustkf.stream", 1
_CLIPPING = "clipping_"


class Contents(NamedTuple):
    model: Model
    method: Method
    adapt: AdaptiveNoise | None
    clipping: Clipping | None  # stored, so that a stream goes on with the bounds it began with
    series: int | None
    steps: int
    state: np.ndarray | None  # (B, 1, size), as the core lays it out
    outlier: np.ndarray | None  # (B,)


def packed(contents: Contents) -> Arrays:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": _model_file.to_document(contents.model._arguments()),
        "method": type(contents.method).__name__,
        "options": vars(contents.method),
        "adapt": contents.adapt and asdict(contents.adapt),
        "series": contents.series,
    }
    clipping = contents.clipping.arrays if contents.clipping else {}
    return {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "steps": np.array(contents.steps, np.int64),
        "state": np.array(contents.state),
        "outlier": np.array(contents.outlier),
        **{_CLIPPING + name: array for name, array in clipping.items()},
    }


def _clipping(arrays: Arrays, method: Method, n: int, series: int) -> Clipping | None:
    """The stored calibration. The core trusts these shapes, so each is checked."""
    if not isinstance(method, RLS | RIC):
        return None
    widths = {"scale": 1}
    if isinstance(method, RIC):
        widths["loss"] = 1
        widths |= dict.fromkeys(["multiplier", "metric"][: 1 + (method.norm != "euclidean")], n * n)
    elif method.bound is None:
        widths |= {"loss": 1, "polynomial": int(np.prod(_builds.baseline.polynomial_shape))}
    found = {name: np.array(arrays[_CLIPPING + name], float, order="C") for name in widths}
    for name, array in found.items():
        steps = 1 if name in ("loss", "polynomial") else found["scale"].shape[1]
        if array.shape not in [(rows, steps, widths[name]) for rows in (1, series)] or not steps:
            raise ValueError(f"its {name} has the shape {array.shape}")
    return Clipping(found, method.bound is not None)


def unpacked(arrays: Arrays) -> Contents:
    header = json.loads(arrays["header"].tobytes())
    check_header(header, FORMAT, VERSION)
    model = _model_file.from_document(header["model"], Model)
    adapt = None if header["adapt"] is None else AdaptiveNoise(**header["adapt"])
    method = method_for(METHODS[header["method"]](**header["options"]), model.n_observed, adapt)
    series = None if header["series"] is None else whole_number("series", header["series"], 1)
    clipping = _clipping(arrays, method, model.n_states, series or 1)
    size = make_plan(model._system, method, clipping, adapt).width("final_state")
    state, outlier = np.array(arrays["state"], float, order="C"), arrays["outlier"].astype(bool)
    fits = state.shape == (series or 1, 1, size) and outlier.shape == state.shape[:1]
    if not fits or model._system.series not in (None, series) or model._system.steps == 0:
        raise ValueError(f"its state, of shape {state.shape}, does not fit its model")
    steps = whole_number("steps", arrays["steps"].item(), 0, model._system.steps or 2**62)
    return Contents(model, method, adapt, clipping, series, steps, state, outlier)


def save(path: str | os.PathLike[str], contents: Contents) -> None:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **packed(contents))  # type: ignore[arg-type]


def load(path: str | os.PathLike[str]) -> Contents:
    damage = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, IndexError)
    with open(path, "rb") as file, reading(path, "stream checkpoint", *damage):
        if file.read(2) != b"PK":
            raise ValueError("it is not a zip archive")
        with zipfile.ZipFile(file) as archive:
            if (name := archive.testzip()) is not None:
                raise ValueError(f"the checksum of {name} is wrong")
        file.seek(0)
        with np.load(file, allow_pickle=False) as stored:
            return unpacked(dict(stored))
