"""SciPy's matrix product, which the core calls for large dense models, and a cap on its threads.

threadpoolctl finds the libraries, but OpenBLAS and MKL are set through their own functions. What
threadpoolctl's setters do depends on its version: in 3.8 the first thread that sets OpenBLAS owns
it, and any other thread's setting is dropped, whether it is ours or the user's.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any

from .._inputs.process import LOCK, imported

# As `gemm_function` in _kernels/gaussian/algebra.pxi declares it. `d` is SciPy's name for double.
_SIGNATURE = (
    "void (char *, char *, int *, int *, int *, d *, d *, int *, d *, int *, d *, d *, int *)"
)
THREADED_FROM = 48  # states; no BLAS uses threads for smaller products

Undo = Callable[[], object]
Cap = Callable[[int], Undo]  # lowers a library's thread count to at most that number


@lru_cache(1)
def product() -> Any:
    """dgemm's capsule; None if it takes other types, as with a BLAS of 64-bit integers."""
    capsule = getattr(imported("scipy.linalg.cython_blas"), "__pyx_capi__", {}).get("dgemm")
    signature = re.sub(r"\w*cython_blas_d\b|\bdouble\b", "d", repr(capsule))
    return capsule if f'"{_SIGNATURE}"' in signature else None


class _SharedCount:
    """A thread count that holds for the whole process. Of caps that overlap, the lowest holds."""

    def __init__(self, read: Callable[[], int], write: Callable[[int], object]) -> None:
        self.read, self.write = read, write
        self.caps: dict[object, int] = {}  # of the calls in progress
        self.uncapped = 1  # what the count would be without them
        self.lowered_to: int | None = None  # None while the count is the user's own
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._lift_all)  # Those calls do not go on there.

    def cap(self, threads: int) -> Undo:
        call = object()
        with LOCK:
            self.caps[call] = threads
            self._apply()
        return partial(self._lift, call)

    def _lift(self, call: object) -> None:
        with LOCK:
            self.caps.pop(call, None)
            self._apply()

    def _lift_all(self) -> None:
        if self.caps:
            self.caps.clear()
            self._apply()

    def _apply(self) -> None:
        current = self.read()
        if current != self.lowered_to:  # The user has set it, before our calls or during them.
            self.uncapped = current
        wanted = min([self.uncapped, *self.caps.values()])
        self.lowered_to = wanted if wanted < self.uncapped else None
        if wanted != current:
            self.write(wanted)


def _cap_mkl(mkl: Any, threads: int) -> Undo:
    """For this thread alone. The setter returns the thread's earlier count, or 0 if it had none."""
    before = mkl.MKL_Set_Num_Threads_Local(min(threads, mkl.MKL_Get_Max_Threads()))
    return partial(mkl.MKL_Set_Num_Threads_Local, before)


def _cap_openmp(runtime: Any, threads: int) -> Undo:
    """For this thread alone."""
    before = runtime.omp_get_max_threads()
    runtime.omp_set_num_threads(min(threads, before))
    return partial(runtime.omp_set_num_threads, before)


def _cap_for(library: Any) -> Cap:
    """For one of threadpoolctl's controllers."""
    functions = library.dynlib
    if library.internal_api == "mkl":
        return partial(_cap_mkl, functions)
    if library.internal_api == "openblas":
        if library.threading_layer == "openmp" and hasattr(functions, "omp_set_num_threads"):
            return partial(_cap_openmp, functions)
        for prefix in ("", "scipy_"):
            for suffix in ("", "64_", "_64"):
                read = getattr(functions, f"{prefix}openblas_get_num_threads{suffix}", None)
                write = getattr(functions, f"{prefix}openblas_set_num_threads{suffix}", None)
                if read is not None and write is not None:
                    return _SharedCount(read, write).cap
    return _SharedCount(lambda: library.get_num_threads() or 1, library.set_num_threads).cap


@lru_cache(1)
def _caps() -> list[Cap]:
    """One for each BLAS in the process. Call it under `LOCK`, so that there is only one list."""
    product()  # Only a library that is loaded can be found.
    found = imported("threadpoolctl").ThreadpoolController().select(user_api="blas")
    return [_cap_for(library) for library in found.lib_controllers]


@contextmanager
def capped(threads: int) -> Iterator[None]:
    """Enter it in the thread that calls BLAS, since some libraries keep a count for each thread."""
    with ExitStack() as undo:
        with LOCK:
            for cap in _caps():
                undo.callback(cap(threads))
        yield
