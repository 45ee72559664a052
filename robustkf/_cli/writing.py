"""Writes tables. Every file appears only once all of them are complete."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.files import replacing

_TABLES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".npy")
_PICTURES = (".png", ".svg", ".pdf", ".jpg")


def check_targets(options: Namespace) -> None:
    """Refuse before the work what could not be written after it."""
    targets = {
        "--output": (options.output, (".json",) if options.command == "fit" else _TABLES),
        "--plot": (getattr(options, "plot", None), _PICTURES),
    }
    for option, (name, suffixes) in targets.items():
        if name is None or (name, option) == ("-", "--output"):
            continue
        if Path(name).suffix.lower() not in suffixes:
            raise ValueError(f"{option} is {name}, but must end in {', '.join(suffixes)}.")
        if not Path(name).absolute().parent.is_dir():
            raise ValueError(f"{option} is {name}, but its folder does not exist. Create it.")
        if (
            Path(name).exists()
            and Path(options.input).exists()
            and Path(name).samefile(options.input)
        ):
            raise ValueError(
                f"{option} is the input file, which would be lost. Choose another name."
            )


def _workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) >= 2**20 or frame.shape[1] > 2**14:
        raise ValueError(
            f"a table of shape {frame.shape} does not fit a worksheet. Write .parquet."
        )
    zoned = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.DatetimeTZDtype)]
    frame = frame.astype(dict.fromkeys(zoned, str))  # A worksheet has no time zones.
    try:
        with pd.ExcelWriter(path, engine="openpyxl") as writer:
            frame.to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if cell.data_type in "fe":  # Text such as =1+1 or #N/A stays text.
                        cell.data_type = "s"
    except IllegalCharacterError:
        raise ValueError("a worksheet cannot hold control characters. Write .csv.") from None


def _table(frame: pd.DataFrame, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        mixed = [
            c for c in frame if pd.api.types.infer_dtype(frame[c]) in ("mixed", "mixed-integer")
        ]
        frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)
    elif suffix == ".xlsx":
        _workbook(frame, path)
    else:
        frame.to_csv(path, sep="\t" if suffix == ".tsv" else ",", index=False)


def write(
    options: Namespace, frame: pd.DataFrame, arrays: dict[str, np.ndarray], figure: Any
) -> None:
    """`arrays` are for .npy output, which has no names: the part before the suffix of each file."""
    output = Path(options.output)
    with ExitStack() as files:
        if figure is not None:
            figure.savefig(files.enter_context(replacing(options.plot)), dpi=120)
        if output.suffix.lower() == ".npy":
            for part, array in arrays.items():
                path = files.enter_context(replacing(output.with_suffix(part + output.suffix)))
                with open(path, "wb") as file:
                    np.save(file, array)
        elif options.output != "-":
            _table(frame, files.enter_context(replacing(output)))
        else:
            frame.to_csv(sys.stdout.buffer, index=False, encoding="utf-8")
            sys.stdout.flush()
