"""Changes to what the whole process shares, made safe for threads and for `fork`.

A forked child has only the thread that forked. Whatever another thread was in the middle of stays
half done there, and a lock that it held is never released. So every such change is made under
`LOCK`, and a fork waits for that lock.
"""

import functools
import importlib
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# NumPy would import these on first use, as in `np.unique`, without `LOCK`.
import numpy.fft
import numpy.ma
import numpy.random  # noqa: F401

LOCK = threading.RLock()

if hasattr(os, "register_at_fork"):
    # SciPy imports these two, which have a fork wait for their own locks. They must register before
    # we do: a fork takes the locks in reverse order, and an import that holds ours may need theirs.
    importlib.import_module("logging")
    with suppress(RuntimeError):  # It refuses to load while Python shuts down.
        importlib.import_module("concurrent.futures.thread")
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )


@functools.cache
def imported(name: str) -> Any:
    """A module that is loaded on first use, to keep `import robustkf` quick.

    Python locks a module while it loads, so a child that was forked then could never import it.
    """
    with LOCK:
        return importlib.import_module(name)


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Ignore the warnings that another package addresses to this one, for a short call.

    `catch_warnings` swaps the filters of the whole process. Two threads that overlap in it would
    leave the first one's filters in place for good.
    """
    with LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"robustkf\.")
        yield
