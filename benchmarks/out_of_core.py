"""Filters a memory-mapped batch several times larger than a memory cap, on a Dask cluster.

It needs 12 GB of room for temporary files. --write puts the result into docs/performance.md.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from standard_models import MODELS
from timing import machine, publish

import robustkf as rk

WORKERS, CAP = 2, 400e6  # bytes for each worker
SERIES, STEPS, BLOCK = 50_000, 10_000, (500, 2500, 1)


def read(path: Path, block_info: dict) -> np.ndarray:
    """A map for each block, so that its pages leave the process with it."""
    return np.array(
        np.load(path, "r")[tuple(slice(*span) for span in block_info[None]["array-location"])]
    )


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path

    def __setitem__(self, where: tuple[slice, ...], block: np.ndarray) -> None:
        np.load(self.path, "r+")[where] = block


def peak() -> float:
    """This process's own high-water mark; getrusage would count its parent's too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * float(status.read_text().partition("VmHWM:")[2].split()[0])


def main(folder: Path) -> str:
    model, source, target = MODELS["trend"], folder / "y.npy", folder / "mean.npy"
    y = np.lib.format.open_memmap(source, "w+", float, (SERIES, STEPS, 1))
    mean = np.lib.format.open_memmap(target, "w+", float, (SERIES, STEPS, 2))
    for first in range(0, SERIES, 500):
        y[first : first + 500] = rk.simulate(
            model, STEPS, 500, first, rk.Contamination(0.05, 0, 900)
        ).observations
    y.flush()
    options = {
        "threads_per_worker": 1,
        "memory_limit": CAP,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=WORKERS, **options) as cluster, Client(cluster) as client:
        start = time.perf_counter()
        chunks = da.core.normalize_chunks(BLOCK, y.shape)
        lazy = da.map_blocks(read, source, chunks=chunks, meta=np.empty((0, 0, 0)))
        da.store(rk.filter(model, lazy, keep="mean").mean, Store(target), lock=False)
        seconds, highest = time.perf_counter() - start, max(client.run(peak).values())
    np.testing.assert_allclose(mean[-8:], rk.filter(model, y[-8:], keep="mean").mean, atol=1e-6)
    return (
        f"{SERIES:,} x {STEPS:,} of trend through `Mixture()`: {y.nbytes / 1e9:.0f} GB in and "
        f"{mean.nbytes / 1e9:.0f} GB out, on {WORKERS} workers capped at {CAP / 1e6:.0f} MB "
        f"each. It took {seconds:.0f} s, or {1e9 * seconds / y.size:.0f} ns a step, and no worker "
        f"grew beyond {highest / 1e6:.0f} MB. {machine()}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    with tempfile.TemporaryDirectory() as name:
        publish("performance.md", "out of core", main(Path(name)), write)
