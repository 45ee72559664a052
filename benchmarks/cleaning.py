"""`clean` beside robust STL, a Hampel filter and, where R has it, tsclean."""

import argparse
import tracemalloc
import warnings
from functools import partial

import cleaners
import numpy as np
from real_series import collections, with_outliers
from timing import best, figure, machine, once, publish, table

import robustkf as rk

COPIES = 4


def ours(series: list[np.ndarray], _periods: cleaners.Periods) -> list[np.ndarray]:
    """It is not told the periods."""
    return [rk.clean(y).cleaned for y in series]


def with_gaps(y: np.ndarray, copies: int) -> np.ndarray:
    """Each copy loses about a tenth of its values, in runs of up to a thirtieth of its length."""
    rng, gapped = np.random.default_rng(0), np.tile(y, (copies, 1))
    for row in gapped:
        while (np.isnan(row) & ~np.isnan(y)).mean() < 0.1:
            length = round((len(y) / 30) ** rng.random())
            start = rng.integers(1, len(y) - length)
            row[start : start + length] = np.nan
    return gapped


def scores(y: np.ndarray, given: np.ndarray, repaired: np.ndarray) -> list[float]:
    """The rows are the series as it is, its spoiled copies and its copies with gaps."""
    spoiled, gapped = slice(1, 1 + COPIES), slice(1 + COPIES, None)
    changed, errors = (
        ~np.isclose(repaired, given, 1e-12, 0) & ~np.isnan(given),
        np.abs(repaired - y),
    )
    put_in, gone = np.abs(given[spoiled] - y), np.isnan(given[gapped]) & ~np.isnan(y)
    lines = np.array([cleaners.straight(row) for row in given[gapped]])
    return [
        changed[0][~np.isnan(y)].mean(),
        changed[spoiled][put_in > 0].mean(),
        np.nansum(errors[spoiled]) / np.nansum(put_in),
        errors[gapped][gone].mean() / np.abs(lines - y)[gone].mean(),
    ]


def accuracy(peers: dict) -> str:
    series = [pair for group in collections().values() for pair in group.values()]
    given = [np.r_[[y], with_outliers(y, COPIES)[0], with_gaps(y, COPIES)] for y, _ in series]
    periods = [period for _, period in series for _ in range(1 + 2 * COPIES)]
    rows = []
    for name, cleaner in {"`clean`": ours, **peers}.items():
        repaired = iter(cleaner([row for copies in given for row in copies], periods))
        found = [
            scores(y, copies, np.array([next(repaired) for _ in copies]))
            for (y, _), copies in zip(series, given, strict=True)
        ]
        (flagged, hits, left, gaps), worst = np.mean(found, 0), np.max(found, 0)
        rows.append([name, f"{flagged:.1%} ({worst[0]:.0%})", f"{hits:.1%}"])
        rows[-1] += [f"{left:.2f} ({worst[2]:.2f})", f"{gaps:.2f} ({worst[3]:.2f})"]
    header = [f"on {len(series)} series", "flagged", "found", "left", "gaps"]
    return table(header, rows)


def simulated(series: int, steps: int, periods: tuple[int, ...]) -> np.ndarray:
    """A wandering level, waves and noise, with 2% outliers and 1% gaps."""
    rng, shape = np.random.default_rng(0), (series, steps)
    y = 50 + rng.standard_normal(shape) + 0.2 * rng.standard_normal(shape).cumsum(1)
    y += sum(8 * np.sin(2 * np.pi * np.arange(steps) / period) for period in periods)
    y += 25 * (rng.random(shape) < 0.02)
    return np.where(rng.random(shape) < 0.01, np.nan, y)


def peak_memory(y: np.ndarray) -> float:
    tracemalloc.start()
    rk.clean(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def speed(peers: dict) -> str:
    rows = []
    for shape, periods in (
        ((1, 8760), (24,)),
        ((1000, 1000), ()),
        ((1000, 120), (12,)),
        ((1, 2_000_000), (24, 168)),
    ):
        y = simulated(*shape, periods)[..., None]
        calls = partial(rk.clean, y, periods or 1), partial(rk.clean, y)
        times = best(*calls, rounds=1 if y.shape[1] > 10**6 else 3)
        for name, cleaner in peers.items() if y.shape[1] < 10**6 else ():
            arguments = list(y[..., 0]), [periods[0] if periods else None] * len(y)
            if name == "`tsclean`":
                times.append(cleaners.timed_tsclean(*arguments, rounds=3)[0])
            else:
                times.append(min(once(partial(cleaner, *arguments)) for _ in range(3)))
        cells = [figure(1e3 * time) for time in times] + [""] * (2 + len(peers) - len(times))
        memory = f"{peak_memory(y) / 1e6:.1f} of {y.nbytes / 1e6:.2g}"
        named = ", ".join(map(str, periods)) or "none"
        rows.append([f"{shape[0]:,} x {shape[1]:,}", named, *cells, memory])
    header = ["series x steps", "periods", "`clean`, told", "`clean`", *peers, "MB, of input"]
    return f"{table(header, rows)}\n\n{machine()}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    warnings.simplefilter("ignore", rk.DataWarning)
    others = {"robust STL": cleaners.robust_stl, "Hampel": cleaners.hampel}
    if cleaners.has_tsclean():
        others = {"`tsclean`": cleaners.tsclean, **others}
    publish("accuracy.md", "cleaning", accuracy(others), write)
    publish("performance.md", "cleaning", speed(others), write)
