"""Runs chunks of series on threads, with Ctrl-C and a progress bar for long work."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from .._inputs.checks import whole_number

T = TypeVar("T")

_WORTH_A_THREAD = 2e-4  # seconds of work
_LONG = 0.1  # seconds from which the calling thread only waits, so that it sees Ctrl-C
_pool: ThreadPoolExecutor | None = None
_inside = threading.local()  # .control, while this thread is in a chunk


def _forget_pool() -> None:
    global _pool
    _pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)  # A child has none of the threads.


def _shared_pool() -> ThreadPoolExecutor:
    global _pool
    if _pool is None:
        _pool = ThreadPoolExecutor(4 * (os.cpu_count() or 1), "robustkf")
    return _pool


def thread_count(threads: int | None) -> int:
    """The cores that this process may use, capped by the caller's `threads`."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return cores if threads is None else min(whole_number("threads", threads, 1), cores)


def show_progress(label: str, share: float, last: bool = False) -> None:
    """Redraw a bar on standard error."""
    share = min(max(share, 0.0), 1.0)
    bar = "#" * int(30 * share)
    print(f"\r{label} [{bar:<30}] {share:4.0%}", end="\n" * last, file=sys.stderr, flush=True)


def run_chunks(
    work: Callable[[int, int, np.ndarray | None], T],
    series: int,
    *,
    grain: int,
    seconds: float,
    threads: int | None,
    progress: tuple[str, int, int] | None = None,
) -> list[T]:
    """Call `work(first, end, control)` on chunks that cover the series; return the results.

    Chunks start at multiples of `grain`, so a series has the same neighbours in its vector
    whatever the thread count. `seconds` is a rough estimate of the work on one thread.
    `control` is None or int64 words: a request to stop, the steps that the core has done, and
    those that `run_blocks` has. `progress` is a label, the total, and which word counts toward it.
    A call from inside a chunk runs there, and stops with it.
    """
    if threads is not None:
        thread_count(threads)
    if (outer := getattr(_inside, "control", None)) is not None:
        result = work(0, series, outer)
        if outer[0]:
            raise KeyboardInterrupt
        return [result]
    if seconds < _WORTH_A_THREAD:
        return [work(0, series, None)]
    grains = -(-series // grain)
    count = min(thread_count(threads), grains, int(seconds / _WORTH_A_THREAD))
    if count <= 1 and seconds < _LONG:
        return [work(0, series, None)]

    chunks = min(grains, count * min(8, 1 + int(seconds / 4e-3 / count))) if count > 1 else 1
    edges = [min(series, grain * (grains * i // chunks)) for i in range(chunks + 1)]
    control = np.zeros(3, np.int64)
    queue = iter(range(chunks))
    results: dict[int, T] = {}

    def drain() -> None:
        _inside.control = control
        try:
            for i in queue:
                if not control[0]:
                    results[i] = work(edges[i], edges[i + 1], control)
        finally:
            _inside.control = None

    helping = seconds < _LONG
    futures = [_shared_pool().submit(drain) for _ in range(count - helping)]
    try:
        if helping:
            drain()
            futures = [future for future in futures if not future.cancel()]
        while wait(futures, timeout=0.1).not_done:
            if progress:
                show_progress(progress[0], control[progress[2]] / max(progress[1], 1))
    except BaseException:
        control[0] = 1
        wait([future for future in futures if not future.cancel()])
        raise
    for future in futures:
        future.result()
    if progress and not helping:
        show_progress(progress[0], 1.0, last=True)
    return [results[i] for i in range(chunks)]


def run_blocks(
    work: Callable[[slice], None],
    shape: tuple[int, ...],
    states: int,
    threads: int | None,
    progress: str | None = None,
) -> None:
    """Call `work(rows)` on blocks of (B, T, m) data, for several passes of the smoother each.

    The blocks are small enough for the cache, and do not depend on the thread count.
    """
    B, T, m = shape
    count = max(8, 2**16 // (max(T, 1) * max(m, states // 4)) // 16 * 16)
    count = min(count, max(16, B // 64 * 16))

    def chunk(first: int, end: int, control: np.ndarray | None) -> None:
        for start in range(first, end, count):
            work(slice(start, min(start + count, end)))
            if control is not None:
                control[2] += min(count, end - start)

    seconds = B * T * 1e-7 * (1 + states**2 / 8)
    shown = (progress, B, 2) if progress else None
    run_chunks(chunk, B, grain=count, seconds=seconds, threads=threads, progress=shown)
