"""Writes results. Every file appears only once all of them are complete."""

import contextlib
import os
import stat
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._inputs.files import replacing
from ..columns import Column
from .parquet import write_parquet
from .text import write_text
from .workbook import check_workbook as check_workbook
from .workbook import write_workbook

_TABLES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".npy")
_PICTURES = (".png", ".svg", ".pdf", ".jpg")


def suffix(options: Namespace) -> str:
    return Path(options.output).suffix.lower()


def _beside(output: str, part: str) -> Path:
    return Path(output).with_suffix(part + Path(output).suffix)


def _identity(name: Any, stream: Any) -> tuple[int, int] | None:
    """Of the regular file with this name, or for "-" of the one behind the stream."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        found = os.fstat(stream.fileno()) if name == "-" else os.stat(name)
        return (found.st_dev, found.st_ino) if stat.S_ISREG(found.st_mode) else None
    return None


def check_targets(options: Namespace) -> None:
    """Refuse before the work what could not be written after it."""
    targets = {
        "--output": (options.output, (".json",) if options.command == "fit" else _TABLES),
        "--plot": (options.plot, _PICTURES),
    }
    for option, (name, suffixes) in targets.items():
        if name is None or (name, option) == ("-", "--output"):
            continue
        if Path(name).suffix.lower() not in suffixes:
            raise ValueError(f"{option} is {name}, but must end in {', '.join(suffixes)}.")
        if not Path(name).absolute().parent.is_dir():
            raise ValueError(f"{option} is {name}, but its folder does not exist. Create it.")
    files = {
        "standard output" if options.output == "-" else "--output": options.output,
        "--plot": options.plot,
    }
    if suffix(options) == ".npy" and options.command != "forecast":
        flags = _beside(options.output, ".outlier")
        files[f"{flags}, which would hold the flags,"] = flags
    source = _identity(options.input, sys.stdin)
    for what, name in files.items():
        if source is not None and name is not None and _identity(name, sys.stdout) == source:
            raise ValueError(f"{what} is the input file, which would be lost. Choose another name.")


@contextlib.contextmanager
def _with_plot(options: Namespace, figure: Any) -> Iterator[contextlib.ExitStack]:
    with contextlib.ExitStack() as files:
        if figure is not None:
            figure.savefig(files.enter_context(replacing(options.plot)), dpi=120)
        yield files


def write_arrays(options: Namespace, arrays: dict[str, np.ndarray], figure: Any) -> None:
    with _with_plot(options, figure) as files:
        for part, array in arrays.items():
            with open(files.enter_context(replacing(_beside(options.output, part))), "wb") as file:
                np.save(file, array)


def write_table(options: Namespace, columns: list[Column], metadata: Any, figure: Any) -> None:
    """`metadata` is that of a Parquet input."""
    with _with_plot(options, figure) as files:
        if options.output == "-":
            write_text(columns, sys.stdout.buffer, ",", options.raw_text)
            sys.stdout.flush()
            return
        path = files.enter_context(replacing(options.output))
        if suffix(options) == ".parquet":
            write_parquet(columns, path, metadata)
        elif suffix(options) == ".xlsx":
            write_workbook(columns, path)
        else:
            with open(path, "wb") as file:
                write_text(
                    columns, file, "\t" if suffix(options) == ".tsv" else ",", options.raw_text
                )
