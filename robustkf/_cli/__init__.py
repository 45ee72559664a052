"""The command line."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._engine.run import NumericalError
from .._inputs.checks import DataWarning
from .._methods import METHODS
from .._version import __version__

_COMMANDS = {
    "clean": "flag and repair outliers, and fill gaps; needs no model",
    "filter": "estimate the signal from the values up to each row",
    "smooth": "estimate the signal from all the values",
    "fit": "estimate a model's variances, and write it as JSON",
    "forecast": "predict the rows that follow",
}


def _reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what the table holds").add_argument
    add("--columns", nargs="+", metavar="NAME", help="the values; by default all number columns")
    add("--by", nargs="+", default=[], metavar="NAME", help="columns that tell series apart")
    add("--time", metavar="NAME", help="the time column; 'none' takes the rows as even steps")
    add("--sort", action="store_true", help="put rows in time order")
    add("--duplicates", choices=["first", "last", "mean"], help="what to make of repeated times")
    add("--no-insert", action="store_true", help="write no rows for skipped times")
    add = parser.add_argument_group(
        "how the file is spelled (found out where it can be)"
    ).add_argument
    add("--encoding", help="such as cp1251 or shift_jis")
    add("--sep", help="the character between cells")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is 2 January")
    add("--na", action="append", default=[], metavar="TEXT", help="another spelling of missing")
    add("--header-row", type=int, metavar="N", help="the line with the names; 0 for none")
    add("--sheet", help="the worksheet's name")


def _parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("robustkf", description="Outlier-robust Kalman filtering.")
    top.add_argument("--version", action="version", version=f"robustkf {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add = parser.add_argument
        add(
            "input", nargs="?", default="-", help="CSV, Parquet, Excel or .npy; - is standard input"
        )
        kinds = ".json" if name == "fit" else ".csv, .tsv, .parquet, .xlsx or .npy"
        add("-o", "--output", default="-", help=f"{kinds}; by default standard output")
        add("--period", type=int, help="rows in a season; found by default; 1 for none")
        if name == "clean":
            add("--threshold", type=float, default=4.0, help="in standard deviations (4)")
        else:
            start = "start from" if name == "fit" else "use"
            add("--model", help=f"the model file to {start}; by default what clean finds")
            methods = [method.lower() for method in METHODS]
            add("--method", type=str.lower, choices=methods, default="mixture", metavar="NAME",
                help=f"{', '.join(methods)} (mixture)")  # fmt: skip
        if name == "fit":
            add("--pooled", action="store_true", help="one model for all the series")
            add("--algorithm", choices=["ml", "em"], default="ml")
        else:
            add("--plot", metavar="FILE", help="also draw the first series, as .png, .svg or .pdf")
        if name in ("filter", "smooth", "forecast"):
            add("--level", type=float, default=0.95, help="of the interval (0.95)")
        if name in ("filter", "smooth"):
            add("--states", action="store_true", help="also write the states")
        if name == "smooth":
            add("--lag", type=int, help="look only this many rows ahead")
        if name == "forecast":
            add("--steps", type=int, required=True, help="the rows to predict")
        add("--threads", type=int, help="the most to use")
        add("-q", "--quiet", action="store_true", help="no progress and no summary")
        _reading_options(parser)
    return top


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    print(f"robustkf: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        from .commands import run

        with warnings.catch_warnings():
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = _show_warning
            run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("\nrobustkf: interrupted; nothing was written.", file=sys.stderr)
        return 130
    except ImportError as error:
        message = f"{error.name or error} is missing. Install robustkf with its `cli` extra."
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except (ValueError, TypeError, MemoryError, NumericalError) as error:
        message = str(error)
    else:
        return 0
    print(f"robustkf: error: {message}", file=sys.stderr)
    return 1
