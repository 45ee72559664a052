"""Runs chunks of series on threads, with Ctrl-C and a progress bar for long work."""

import sys
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from .._inputs import checks, machine
from .._inputs.checks import fits_in_memory, whole_number
from . import blas, pool

T = TypeVar("T")
ChunkWork = Callable[[int, int, np.ndarray | None], T]

_WORTH_A_THREAD = 2e-4  # seconds of work
_WORTH_A_CHUNK = 4e-3  # seconds of work for each further chunk of a thread
_MOST_CHUNKS = 8  # for each thread; with several, one that finishes early can take over work
_LONG = 0.1  # seconds from which the calling thread only waits, so that it sees Ctrl-C
_inside = threading.local()  # .control, while this thread is in a chunk


def thread_count(threads: int | None) -> int:
    """The cores that this process may use, capped by the caller's `threads`."""
    cores = machine.cores()
    return cores if threads is None else min(whole_number("threads", threads, 1), cores)


def threads_that_fit(threads: int | None, each: float, held: float, advice: str) -> int:
    """For work of which each thread needs so many bytes, beside those that are `held` anyway."""
    what = "The working memory and the result" if held > 0 else "The working memory"
    fits_in_memory(what, held + each, advice)
    return int(min(thread_count(threads), (checks.MEMORY - held) / max(each, 1)))


def heed_stop() -> None:
    """In a chunk whose call has been interrupted, go no further."""
    control = getattr(_inside, "control", None)
    if control is not None and control[0]:
        raise KeyboardInterrupt


def show_progress(label: str, share: float, last: bool = False) -> None:
    """Redraw a bar on standard error."""
    share = min(max(share, 0.0), 1.0)
    bar = "#" * int(30 * share)
    end = "\n" if last else ""
    print(f"\r{label} [{bar:<30}] {share:4.0%}", end=end, file=sys.stderr, flush=True)


class _Chunks(Generic[T]):
    """The chunks of one call, which threads take in order."""

    def __init__(self, work: ChunkWork[T], edges: list[int]) -> None:
        self.work, self.edges = work, edges
        self.control = np.zeros(3, np.int64)
        self.results: dict[int, T] = {}
        self.errors: dict[int, BaseException] = {}
        self.left = list(range(len(edges) - 1))[::-1]
        self.busy: set[int] = set()  # the threads that have taken a chunk, until they leave
        self.changed = threading.Condition()

    def _take(self) -> int | None:
        with self.changed:
            if self.errors or self.control[0]:
                self.left.clear()
            if not self.left:
                return None
            self.busy.add(threading.get_ident())
            return self.left.pop()

    def drain(self, caught: type[BaseException] = BaseException) -> None:
        try:
            _inside.control = self.control
            while (i := self._take()) is not None:
                try:
                    self.results[i] = self.work(self.edges[i], self.edges[i + 1], self.control)
                except caught as error:
                    self.errors[i] = error
        finally:
            _inside.control = None

    def leave(self) -> None:
        with self.changed:
            self.busy.discard(threading.get_ident())
            self.changed.notify()

    def ended(self, seconds: float) -> bool:
        with self.changed:
            return self.changed.wait_for(lambda: not (self.left or self.busy), seconds)

    def stop(self) -> None:
        self.control[0] = 1
        self._take()
        self.leave()
        while not self.ended(0.1):
            pass


def run_chunks(
    work: ChunkWork[T],
    series: int,
    *,
    grain: int,
    seconds: float,
    threads: int | None,
    progress: tuple[str, int, int] | None = None,
    states: int = 0,
) -> list[T]:
    """Call `work(first, end, control)` on chunks that cover the series; return the results.

    Chunks start at multiples of `grain`, so a series has the same neighbours in its vector
    whatever the thread count. `seconds` is a rough estimate of the work on one thread.
    `control` is None or int64 words: a request to stop, the steps that the core has done, and
    those that `run_blocks` has. `progress` is a label, the total, and which word counts toward it.
    With many `states` the work may call BLAS, whose threads then count toward `threads`.
    A call from inside a chunk runs there, and stops with it.
    """
    if threads is not None:
        thread_count(threads)
    if (outer := getattr(_inside, "control", None)) is not None:
        result = work(0, series, outer)
        heed_stop()
        return [result]
    if seconds < _WORTH_A_THREAD:
        return [work(0, series, None)]
    grains = -(-series // grain)
    count = min(thread_count(threads), grains, int(seconds / _WORTH_A_THREAD))
    if states >= blas.THREADED_FROM:
        work = _with_blas_capped(work, thread_count(threads) // max(count, 1))
    if count <= 1 and seconds < _LONG:
        return [work(0, series, None)]
    pieces = 1
    if count > 1:
        chunks_a_thread = min(_MOST_CHUNKS, 1 + int(seconds / _WORTH_A_CHUNK / count))
        pieces = min(grains, count * chunks_a_thread)
    edges = [min(series, grain * (grains * i // pieces)) for i in range(pieces + 1)]
    return _spread(_Chunks(work, edges), count, seconds < _LONG, progress)


def _with_blas_capped(work: ChunkWork[T], threads: int) -> ChunkWork[T]:
    def capped_work(first: int, end: int, control: np.ndarray | None) -> T:
        with blas.capped(threads):
            return work(first, end, control)

    return capped_work


def _spread(
    chunks: _Chunks[T], count: int, short: bool, progress: tuple[str, int, int] | None
) -> list[T]:
    """Run the chunks on `count` threads, of which the calling one is one if the work is short."""
    try:
        workers = 0
        for _ in range(count - 1 if short else count):
            if pool.submit(chunks.drain, chunks.leave):
                workers += 1
        if short or not workers:
            chunks.drain(Exception)
            chunks.leave()
        while not chunks.ended(0.1):
            if progress:
                show_progress(progress[0], chunks.control[progress[2]] / max(progress[1], 1))
    except BaseException:
        chunks.stop()
        raise
    if chunks.errors:
        raise chunks.errors[min(chunks.errors)]
    if progress and not short:
        show_progress(progress[0], 1.0, last=True)
    return [chunks.results[i] for i in range(len(chunks.results))]


def run_blocks(
    work: Callable[[slice], None],
    shape: tuple[int, ...],
    states: int,
    threads: int | None,
    progress: str | None = None,
    held: int = 0,
) -> None:
    """Call `work(rows)` on blocks of (B, T, m) data, for several passes of the smoother each.

    Smaller blocks would suit the cache better, but keep the threads waiting for the GIL. They do
    not depend on the thread count, and must fit in memory beside the `held` bytes of the result.
    """
    B, T, m = shape
    count = max(8, 2**19 // (max(T, 1) * max(m, states // 4)) // 16 * 16)
    count = min(count, max(16, B // 64 * 16))

    each = min(B, count) * T * (160 * m + 10 * states)
    threads = threads_that_fit(threads, each, held, "Smooth fewer steps at a time.")
    # glibc returns freed memory to the system, to be cleared again for each block, unless it has
    # seen a larger piece freed. This one is never touched.
    np.empty(min(16 * B * T * m, 3 * 2**20))

    def chunk(first: int, end: int, control: np.ndarray | None) -> None:
        for start in range(first, end, count):
            work(slice(start, min(start + count, end)))
            if control is not None:
                control[2] += min(count, end - start)

    seconds = B * T * 1e-7 * (1 + states**2 / 8)
    shown = (progress, B, 2) if progress else None
    run_chunks(
        chunk, B, grain=count, seconds=seconds, threads=threads, progress=shown, states=states
    )
