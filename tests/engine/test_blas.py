"""`threads=` caps the BLAS during a call, from any thread, and leaves no trace afterwards."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

import robustkf as rk
from robustkf._engine import blas, builds, threads

DENSE = rk.Model(0.5 * np.eye(100) + 0.001, np.ones(100), 1, 1, initial_cov=1)


def counts():
    found = threadpoolctl.ThreadpoolController().select(user_api="blas")
    return {library["num_threads"] for library in found.info()}


@pytest.fixture(autouse=True)
def two_blas_threads():
    blas.product()
    with threadpoolctl.threadpool_limits(2, "blas"):
        if counts() != {2}:
            pytest.skip("this BLAS has no thread count to set")
        yield


@pytest.fixture
def process_wide():
    for library in threadpoolctl.threadpool_info():
        if library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp":
            pytest.skip("this BLAS keeps a count for each thread")


@contextmanager
def call_in_progress():
    """In another thread, with threads=1. Gives a function that lets the call end."""
    begun, may_end = threading.Event(), threading.Event()

    def work(first, end, control):
        begun.set()
        may_end.wait(60)

    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(threads.run_chunks, work, 1, grain=1, seconds=1, threads=1, states=100)

        def finish():
            may_end.set()
            call.result()

        assert begun.wait(60)
        try:
            yield finish
        finally:
            finish()


@pytest.mark.parametrize("steps", [50, 1000])  # The longer call is handed to a worker.
@pytest.mark.parametrize("from_another_thread", [False, True])
def test_the_cap_holds_for_the_length_of_a_call(from_another_thread, steps, monkeypatch):
    seen, run = set(), builds.core.run

    def noted(*arguments):
        if arguments[2]:
            seen.update(counts())
        return run(*arguments)

    monkeypatch.setattr(builds.core, "run", noted)
    if from_another_thread:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(rk.filter, DENSE, np.zeros(steps), threads=1).result()
    else:
        rk.filter(DENSE, np.zeros(steps), threads=1)
    assert seen == {1} and counts() == {2}


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_calls_that_overlap_restore_the_count_when_the_last_ends(first_to_end, process_wide):
    with call_in_progress() as one, call_in_progress() as other:
        (one, other)[first_to_end]()
        assert counts() == {1}
    assert counts() == {2}


def test_the_users_limits_work_in_any_thread_after_a_call():
    def limited():
        with threadpoolctl.threadpool_limits(1, "blas"):
            return counts()

    clear = getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda: None)
    clear()  # The fixture's limit makes this thread the only one that may set another.
    rk.filter(DENSE, np.zeros(50), threads=1)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}


def test_a_limit_of_the_users_is_never_raised():
    with threadpoolctl.threadpool_limits(1, "blas"):
        with blas.capped(2):
            assert counts() == {1}
        assert counts() == {1}


def test_a_count_that_the_user_sets_during_a_call_stays(process_wide):
    limit = threadpoolctl.threadpool_limits
    with limit(3, "blas"), call_in_progress() as finish, limit(2, "blas"):
        finish()
        assert counts() == {2}


def test_a_call_that_fails_restores_the_count():
    with pytest.raises(ValueError, match="inf"):
        rk.filter(DENSE, np.r_[np.zeros(50), np.inf], threads=1)
    assert counts() == {2}


def counts_around_a_call():
    before = counts()
    rk.filter(DENSE, np.zeros(50), threads=1)
    return before, counts()


@pytest.mark.processes
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_call_has_the_users_count(process_wide):
    with call_in_progress(), multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(counts_around_a_call).get(120) == ({2}, {2})


def test_a_blas_of_another_kind_is_set_through_threadpoolctl():
    written = [4]
    library = SimpleNamespace(
        internal_api="blis",
        dynlib=None,
        get_num_threads=lambda: written[-1],
        set_num_threads=written.append,
    )
    cap = blas._cap_for(library)
    for undo in [cap(2), cap(1), cap(8)][::-1]:
        undo()
    assert written == [4, 2, 1, 2, 4]
