"""Other cleaners. Each takes series and their periods, and returns the series repaired."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.seasonal import STL

Periods = list[int | None]

_R = """
suppressMessages(library(forecast))
rows <- lapply(strsplit(readLines(commandArgs(TRUE)[1]), " "), as.numeric)
series <- lapply(rows, function(row) ts(row[-1], frequency = row[1]))
invisible(tsclean(series[[1]]))
times <- replicate(as.integer(commandArgs(TRUE)[2]),
                   system.time(cleaned <<- lapply(series, tsclean))[["elapsed"]])
cat(min(times), "\\n")
for (y in cleaned) cat(sprintf("%.17g", y), "\\n")
"""


def straight(y: np.ndarray) -> np.ndarray:
    """With straight lines across the gaps."""
    steps, seen = np.arange(len(y)), ~np.isnan(y)
    return np.interp(steps, steps[seen], y[seen])


def hampel(series: list[np.ndarray], _periods: Periods) -> list[np.ndarray]:
    """A median of 7 values replaces those that lie 3 scaled median absolute deviations from it."""
    repaired = []
    for y in series:
        padded = np.pad(straight(y), 3, constant_values=np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(padded, 7)
        centre = np.nanmedian(windows, 1)
        spread = 1.4826 * np.nanmedian(np.abs(windows - centre[:, None]), 1)
        repaired.append(np.where(np.abs(y - centre) > 3 * spread, centre, straight(y)))
    return repaired


def robust_stl(series: list[np.ndarray], periods: Periods) -> list[np.ndarray]:
    """statsmodels' robust STL. Its fit replaces gaps, and values 3 interquartile ranges out.

    Without a period, the fit is a running median of 9.
    """
    repaired = []
    for y, period in zip(series, periods, strict=True):
        if period:
            fit = straight(y) - STL(straight(y), period, seasonal=13, robust=True).fit().resid
        else:
            fit = pd.Series(straight(y)).rolling(9, 1, center=True).median().to_numpy()
        low, high = np.nanquantile(y - fit, [0.25, 0.75])
        usual = np.abs(y - fit - (low + high) / 2) <= 3.5 * (high - low)
        repaired.append(np.where(usual, y, fit))
    return repaired


def has_tsclean() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return not subprocess.run(
        ["Rscript", "-e", "library(forecast)"], capture_output=True
    ).returncode


def timed_tsclean(
    series: list[np.ndarray], periods: Periods, rounds: int = 1
) -> tuple[float, list[np.ndarray]]:
    """Of R's forecast package (Hyndman et al.). The time is R's own, for the cleaning."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "series.txt"), Path(folder, "clean.R")
        rows = ([period or 1, *y.tolist()] for y, period in zip(series, periods, strict=True))
        data.write_text(
            "".join(" ".join(map(repr, row)) + "\n" for row in rows).replace("nan", "NA")
        )
        script.write_text(_R)
        command = ["Rscript", str(script), str(data), str(rounds)]
        seconds, *lines = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.splitlines()
    return float(seconds), [np.array(line.split(), float) for line in lines]


def tsclean(series: list[np.ndarray], periods: Periods) -> list[np.ndarray]:
    return timed_tsclean(series, periods)[1]
