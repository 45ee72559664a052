"""What tests run in other processes, which cannot import a test module by its name."""

import threading

from robustkf._calibrate import solve


def watch_worker():
    solve._solve_group = None  # A worker that calibrated would fail.
    return not any(thread.name == "robustkf" for thread in threading.enumerate())
