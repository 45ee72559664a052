"""Living inside someone else's process: imports, Ctrl-C, long runs and caches."""

import _thread
import ctypes
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from models import MODELS, close

import robustkf as rk
from robustkf._engine import blas, builds, cache, pool, threads


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


@pytest.mark.processes
def test_import_loads_no_optional_package(tmp_path):
    loaded = python("import robustkf, sys; print(*sys.modules)", tmp_path).stdout.split()
    assert "robustkf" in loaded
    assert not {"pandas", "xarray", "dask", "matplotlib", "scipy", "pyarrow"} & {*loaded}


@pytest.mark.processes
def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    binaries = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(Path(rk.__file__).parent, tmp_path / "robustkf", ignore=binaries)
    code = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in repr(f)]"
    assert "pip install -e ." in python(f"{code}; import robustkf", tmp_path).stderr


def dense(n):
    return rk.Model(0.5 * np.eye(n) + 0.001, np.ones(n), 1, 1, initial_cov=1)


def zeros(*shape):
    return np.broadcast_to(0.0, shape)


def correlated(m):
    return rk.Model(1, np.ones((m, 1)), 1, np.eye(m) + 0.1)


ENDLESS = {
    "loglik": lambda B: rk.loglik(dense(100), zeros(B, 10**10, 1)),
    "lagged": lambda B: rk.smooth(
        MODELS["seasonal"], zeros(B, 10**5, 1), rk.Gate(), lag=20_000, keep="signal_var"
    ),
    "sensors": lambda B: rk.loglik(correlated(500), zeros(B, 10**8, 500)),
    "window": lambda B: rk.filter(
        MODELS["level"],
        zeros(B, 10**9, 1),
        adapt=rk.AdaptiveNoise("em", window=10**5, every=1),
        keep=(),
    ),
}


@pytest.mark.parametrize("series", [1, 64])
@pytest.mark.parametrize("call", ENDLESS)
def test_ctrl_c_stops_the_core(series, call, monkeypatch, ctrl_c):
    """Left alone, each of these calls would take days."""
    waiting, wait = threading.Event(), threads._Chunks.ended

    def noted(*arguments, **options):
        waiting.set()
        return wait(*arguments, **options)

    monkeypatch.setattr(threads._Chunks, "ended", noted)
    threading.Thread(target=lambda: waiting.wait(60) and _thread.interrupt_main()).start()
    with pytest.raises(KeyboardInterrupt):
        ENDLESS[call](series)
    close(rk.filter(MODELS["level"], [3.0], rk.Kalman()).mean, [[2]])


def test_an_error_in_a_chunk_is_that_of_the_first_to_fail():
    def work(first, end, control):
        if first >= 16:
            raise ValueError(f"chunk at {first}")

    with pytest.raises(ValueError, match="chunk at 16$"):
        threads.run_chunks(work, 64, grain=16, seconds=1, threads=2)


AT_THE_END = """
import atexit, threading, time, numpy as np, robustkf as rk
model, y = rk.structural(0.5, 0.01), np.zeros((200, 1000, 1))
def job(when):
    print(when, rk.smooth(model, y, keep="mean").mean.shape, flush=True)
def late():
    threading.main_thread().join()
    job("thread")
atexit.register(job, "atexit")
threading.Thread(target=late).start()
threading.Thread(target=rk.loglik, args=(model, np.broadcast_to(1.0, 10**13)), daemon=True).start()
"""


@pytest.mark.processes
def test_calls_work_during_shutdown_and_do_not_prevent_it(tmp_path):
    done = python(AT_THE_END, tmp_path)
    assert done.stdout.splitlines() == ["thread (200, 1000, 2)", "atexit (200, 1000, 2)"]
    assert (done.returncode, done.stderr) == (0, "")


def test_the_caller_does_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(_thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    y = np.random.default_rng(0).normal(size=(64, 500, 1))
    expected = rk.smooth(MODELS["trend"], y).mean
    monkeypatch.setattr(pool, "_idle", [])
    monkeypatch.setattr(threads, "_LONG", 0)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert (rk.smooth(MODELS["trend"], y).mean == expected).all()


def test_a_blas_of_other_integers_is_not_called(monkeypatch):
    from scipy.linalg import cython_blas

    y = np.random.default_rng(0).normal(size=20)
    assert blas.product() is not None
    expected, calls = rk.smooth(dense(14), y).cov, []
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(lambda *given: calls.append(given))
    name = blas._SIGNATURE.replace("int", "int64_t").encode()
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    capsule = new(("PyCapsule_New", ctypes.pythonapi))(function, name, None)
    monkeypatch.setitem(cython_blas.__pyx_capi__, "dgemm", capsule)
    monkeypatch.setattr(blas, "product", blas.product.__wrapped__)
    close(rk.smooth(dense(14), y).cov, expected)
    assert not calls


@pytest.mark.parametrize("method", [rk.RLS(), rk.Mixture()])
def test_ten_million_steps_do_not_drift(method):
    model, chunk = MODELS["track"], np.random.default_rng(0).standard_normal((10**6, 2)) * 3
    chunk[:: 20 if isinstance(method, rk.RLS) else 10**4] = np.nan
    stream = rk.Stream(model, method)
    for _ in range(10):
        stream.extend(chunk, keep=())
    fresh = rk.filter(model, chunk[-5000:], method)
    close(stream.mean, fresh.mean[-1], 1e-9)
    close(stream.cov, fresh.cov[-1], 1e-9)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MOST_ENTRIES", 6)
    monkeypatch.setattr(cache, "MOST_BYTES", 20_000)
    for variance in np.linspace(1, 2, 20):
        model = MODELS["trend"].replace(observation_cov=variance)
        rk.filter(model, np.zeros(400), rk.RLS(calibration="step"))
    assert 0 < len(cache._entries) <= 6
    assert sum(size for _, size in cache._entries.values()) <= 20_000


def test_a_batch_gets_the_widest_build_and_one_series_one_lane(monkeypatch):
    monkeypatch.setattr(builds, "forced", None)
    assert builds.build_for(1).lanes == 1
    assert builds.build_for(1000).lanes == max(core.lanes for core in builds.available.values())


def test_progress_is_shown_on_long_work(capsys, monkeypatch):
    monkeypatch.setattr(threads, "_LONG", 0)
    rk.filter(MODELS["trend"], np.zeros((100, 1000, 1)), progress=True)
    assert "filtering [" in capsys.readouterr().err
