"""BLAS thread limits under overlapping calls: on the installed BLAS, and on models of the rest."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest

from randnla.backend import blas, threads
from randnla.backend.blas import quiet_blas, thread_count
from randnla.backend.blas_limits import limit_of
from tests.backend.processes import run_python

threadpoolctl = pytest.importorskip("threadpoolctl")

LARGE = 2**30


class MKL(threading.local):
    """A limit for the process, which a thread may override until it sets 0."""

    for_all, own = 4, 0

    def MKL_Get_Max_Threads(self):
        return self.own or MKL.for_all

    def MKL_Set_Num_Threads_Local(self, limit):
        previous, self.own = self.own, limit
        return previous


class OpenMP(threading.local):
    own = 4

    def omp_get_max_threads(self):
        return self.own

    def omp_set_num_threads(self, limit):
        self.own = limit


@pytest.fixture(params=["installed", "mkl", "openblas"])
def limits(request, monkeypatch):
    if request.param != "installed":
        native = MKL() if request.param == "mkl" else OpenMP()
        model = SimpleNamespace(internal_api=request.param, threading_layer="openmp", dynlib=native)
        model.get_num_threads = lambda: 4
        found, pool = [limit_of(model)], threads._Pool()
        monkeypatch.setattr(blas, "_libraries", lambda: found)
        monkeypatch.setattr(threads, "_pool", lambda: pool)
    if not blas._libraries():
        pytest.skip("threadpoolctl does not see this BLAS")
    with ExitStack() as undo:
        for limit in blas._libraries():
            undo.callback(limit.swap, limit.swap(2))
        yield


def in_force():
    return set(blas._current_limits())


def reported():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@contextmanager
def other_thread():
    """Yield a function that has one and the same other thread make a call."""
    with ThreadPoolExecutor(1) as thread:
        yield lambda call, *arguments: thread.submit(call, *arguments).result()


@pytest.mark.parametrize("we_leave_first", [True, False])
def test_overlapping_calls_are_each_held_and_each_restored(limits, we_leave_first):
    ours, theirs = ExitStack(), ExitStack()
    with other_thread() as there:
        before = there(in_force), there(thread_count)
        ours.enter_context(quiet_blas(LARGE))
        there(theirs.enter_context, quiet_blas(LARGE))
        assert (in_force(), thread_count()) == ({1}, 2)
        assert (there(in_force), there(thread_count)) == ({1}, before[1])
        if we_leave_first:
            ours.close()
            assert there(in_force) == {1}
        else:
            there(theirs.close)
            assert in_force() == {1}
        ours.close(), there(theirs.close)
        assert (in_force(), there(in_force)) == ({2}, before[0])


def test_every_thread_of_the_pool_is_held(limits):
    meeting = threading.Barrier(2, timeout=30)
    with quiet_blas(LARGE):
        seen = threads.parallel_map(lambda _: (meeting.wait(), in_force()), range(2))
    assert dict(seen) == {0: {1}, 1: {1}}
    assert in_force() == {2}


def test_a_thread_follows_mkls_own_setting_again_afterwards(monkeypatch):
    found = [limit_of(SimpleNamespace(internal_api="mkl", dynlib=MKL()))]
    monkeypatch.setattr(blas, "_libraries", lambda: found)
    with quiet_blas(LARGE):
        assert (in_force(), thread_count()) == ({1}, 4)
    monkeypatch.setattr(MKL, "for_all", 3)
    assert thread_count() == 3


def test_openblass_own_limit_counts_beside_openmps():
    model = SimpleNamespace(internal_api="openblas", threading_layer="openmp", dynlib=OpenMP())
    model.get_num_threads = lambda: 3
    limit = limit_of(model)
    assert (limit.get(), limit.swap(1), limit.get()) == (3, 4, 1)


@pytest.mark.parametrize("limits", ["installed"], indirect=True)
@pytest.mark.parametrize("we_leave_first", [True, False])
def test_a_users_limit_that_began_before_our_call_is_undone(limits, we_leave_first):
    with other_thread() as there, ExitStack() as call:
        users = threadpoolctl.threadpool_limits(1, "blas")
        there(call.enter_context, quiet_blas(LARGE))
        if we_leave_first:
            there(call.close)
            assert in_force() == {1}
        users.restore_original_limits()
        there(call.close)
    assert in_force() == reported() == {2}


@pytest.mark.parametrize("limits", ["installed"], indirect=True)
def test_a_users_limit_within_our_call_is_undone(limits):
    with other_thread() as there, ExitStack() as call:
        there(call.enter_context, quiet_blas(LARGE))
        with threadpoolctl.threadpool_limits(1, "blas"):
            assert in_force() == {1}
        there(call.close)
    assert in_force() == reported() == {2}


def test_threadpoolctl_is_left_as_it_was():
    code = """
import numpy, threadpoolctl
kinds = [kind for kind in vars(threadpoolctl).values() if isinstance(kind, type)]
before = [dict(vars(kind)) for kind in kinds]
from randnla.backend.blas import quiet_blas
with quiet_blas(2**30):
    print(before == [dict(vars(kind)) for kind in kinds])
"""
    assert run_python(code) == "True\n"


@pytest.mark.parametrize("limits", ["installed"], indirect=True)
def test_a_limit_inside_a_callback_nests(limits):
    with quiet_blas(LARGE):
        with threadpoolctl.threadpool_limits(2, "blas"):
            assert in_force() == {2}
        assert in_force() == {1}
    assert in_force() == {2}


def test_a_limit_set_through_the_library_itself_is_kept(limits):
    with other_thread() as there, ExitStack() as call:
        there(call.enter_context, quiet_blas(LARGE))
        for limit in blas._libraries():
            limit.swap(3)
        wanted = in_force()  # MKL allows no more than there are cores.
        there(call.close)
    assert in_force() == wanted != {1}


@pytest.mark.parametrize(("variable", "count"), [("", 3), ("2", 2), ("2,1", 2), ("16", 3)])
def test_a_blas_that_is_not_seen_gets_the_cores_that_we_may_use(monkeypatch, variable, count):
    monkeypatch.setattr(blas, "_libraries", list)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 9}, raising=False)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert thread_count() == count
