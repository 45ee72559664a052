"""A fork, or a second thread, finds nothing of ours half done."""

import os
import subprocess
import sys
import threading
import warnings

import pytest

from robustkf._inputs.process import ignoring_warnings

# A thread stops for a moment in the middle of something, and the main thread forks then.
FORK = """
import importlib.machinery, os, signal, sys, threading, time
import numpy as np, robustkf as rk
from robustkf._model.system import System

parent, paused = os.getpid(), threading.Event()
y = np.sin(np.arange(100.0))

def pause():
    if os.getpid() == parent and not paused.is_set():
        paused.set()
        time.sleep(0.3)

def pause_in_import(prefix):
    for loader in (importlib.machinery.SourceFileLoader, importlib.machinery.ExtensionFileLoader):
        def load(self, module, original=loader.exec_module):
            if module.__name__.startswith(prefix):
                pause()
            original(self, module)
        loader.exec_module = load

def pause_in_cached_properties():
    for value in vars(System).values():
        if hasattr(value, "attrname"):
            value.func = lambda self, original=value.func: pause() or original(self)

{arrange}
threading.Thread(target=lambda: {call}).start()
assert paused.wait(60)
if os.fork() == 0:
    signal.alarm(60)
    {call}
    os._exit(0)
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""
FILTER = "rk.filter(rk.structural(), y)"


@pytest.mark.processes
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    ("arrange", "call"),
    [
        ("pause_in_cached_properties()", FILTER),
        ("pause_in_import('robustkf._kernels.')", FILTER),
        ("pause_in_import('scipy')", "rk.filter(rk.structural(), y, rk.Gate())"),
    ],
)
def test_a_child_can_repeat_the_call_that_it_was_forked_in(arrange, call, tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", FORK.format(arrange=arrange, call=call)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


UNGUARDED_IMPORTS = """
import importlib.machinery, numpy as np, robustkf as rk
from robustkf._inputs.process import LOCK

for loader in (importlib.machinery.SourceFileLoader, importlib.machinery.ExtensionFileLoader):
    def load(self, module, original=loader.exec_module):
        if not LOCK._is_owned():
            print(module.__name__)
        original(self, module)
    loader.exec_module = load

model, y = rk.structural(0.1, 0.01, 0.1, 7), np.sin(np.arange(100.0))
for method in (None, rk.Kalman(), rk.Gate(), rk.RLS()):
    rk.fit(model, y, method)
rk.smooth(model, y, keep="mean")
rk.forecast(model, y, 3).interval()
rk.simulate(model, 10)
rk.clean(y)
rk.exponential.holt(y)
rk.filter(rk.Model(0.5 * np.eye(60) + 0.001, np.ones(60), 1, 1, initial_cov=1), y)
"""


@pytest.mark.processes
def test_calls_on_arrays_load_modules_only_under_the_lock(tmp_path):
    command = [sys.executable, "-c", UNGUARDED_IMPORTS]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_threads_that_ignore_warnings_leave_the_filters_as_they_were():
    before, entered, first_left = list(warnings.filters), threading.Event(), threading.Event()

    def second():
        with ignoring_warnings():
            entered.set()
            first_left.wait(60)

    thread = threading.Thread(target=second)
    with ignoring_warnings():
        thread.start()
        entered.wait(0.2)  # It must not get in; if it did, it would leave last.
    first_left.set()
    thread.join()
    assert warnings.filters == before
