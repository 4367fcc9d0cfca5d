import signal
import sys
import threading
import weakref

import numpy as np
import pytest

import randnla as rn
from randnla.backend import threads
from randnla.backend.blas import quiet_blas, thread_count
from randnla.backend.threads import parallel_map
from tests.backend.processes import run_python
from tests.matrices import distance, gaussian

threadpoolctl = pytest.importorskip("threadpoolctl")


def blas_limits():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@pytest.mark.parametrize("limit", [1, 2])
def test_the_pool_follows_the_blas_limit(limit):
    meeting = threading.Barrier(limit, timeout=30)

    def work(_):
        meeting.wait()
        return threading.get_ident()

    with threadpoolctl.threadpool_limits(limit):
        assert len(set(parallel_map(work, range(8)))) == limit


def test_quieting_blas_nests_and_is_undone_after_an_error():
    def fail_inside():
        with quiet_blas(10**9):
            with quiet_blas(10**9):
                pass
            assert (blas_limits(), thread_count()) == ({1}, 2)
            raise KeyError

    with threadpoolctl.threadpool_limits(2):
        with pytest.raises(KeyError):
            fail_inside()
        assert blas_limits() == {2}


def test_an_error_in_any_task_reaches_the_caller():
    with threadpoolctl.threadpool_limits(2), pytest.raises(ZeroDivisionError):
        parallel_map(lambda i: 1 // (i - 7), range(10))


@pytest.mark.parametrize("order", "CF")
def test_threads_convert_panels_of_their_own(order):
    A = np.asarray(gaussian((9001, 70)), np.float16, order=order)
    X, B = gaussian((70, 3), seed=1), gaussian((9001, 3), seed=2)
    with threadpoolctl.threadpool_limits(2), quiet_blas(A.size):
        (Y, Z), again = (rn.as_operator(A).fused_product(X, B) for _ in range(2))
    assert distance(Y, A @ X + B) < 1e-14
    assert distance(Z, A.T @ Y) < 1e-14
    assert np.array_equal(Z, again[1])


def test_threads_do_not_change_the_answer(compiled):
    A, b, answers = gaussian((9000, 150)), gaussian((9000, 30), seed=1), []
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit):
            S = rn.SASO()(50, 9000, rng=0).toarray()
            answers.append((S, rn.SPIR()(A, b, rng=0).x, rn.KrylovSVD()(A, 30, rng=0).U))
    np.testing.assert_array_equal(answers[0][0], answers[1][0])
    assert max(map(distance, *answers)) < 1e-9


def test_it_works_without_the_extras_and_draws_the_same_sketch(compiled):
    code = """
import sys
sys.modules["numba"] = sys.modules["threadpoolctl"] = None
import numpy as np, randnla as rn
A = np.random.default_rng(0).standard_normal((30_000, 80))
print((rn.SASO()(200, len(A), rng=1) @ A)[3, 4], rn.SPIR()(A, A[:, 2], rng=0).x[2])
"""
    entry, coefficient = map(float, run_python(code).split())
    A = gaussian((30_000, 80))
    assert entry == pytest.approx((rn.SASO()(200, len(A), rng=1) @ A)[3, 4], rel=1e-12)
    assert coefficient == pytest.approx(1, rel=1e-14)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_long_call_answers_ctrl_c(compiled):
    A = gaussian((3000, 200))
    F = A * np.geomspace(1, 1e-9, 200)

    def endless(maxiter):
        return rn.NormalCG()(F, A[:, 0] ** 2, tol=0, maxiter=maxiter)

    with pytest.warns(rn.ConvergenceWarning):
        endless(1)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt), threadpoolctl.threadpool_limits(2):
            endless(10**5)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert rn.SPIR()(A, A[:, 0], rng=0).converged


def test_it_works_once_the_main_thread_has_ended():
    code = """
import atexit, threading
import randnla

def solve():
    import numpy as np, threadpoolctl, randnla as rn
    A = np.random.default_rng(0).standard_normal((20_000, 40))
    with threadpoolctl.threadpool_limits(2):
        print(rn.SPIR()(A, A[:, 2], rng=0).x[2])

threading.Thread(target=lambda: (threading.main_thread().join(), solve())).start()
atexit.register(solve)
"""
    assert list(map(float, run_python(code).split())) == pytest.approx([1, 1], rel=1e-13)


def test_the_pool_keeps_its_width_once_the_main_thread_has_ended():
    code = """
import atexit, threading, threadpoolctl, numpy
from randnla.backend.threads import parallel_map

def meet():
    meeting = threading.Barrier(2, timeout=30)
    with threadpoolctl.threadpool_limits(2):
        print(sorted(parallel_map(lambda _: meeting.wait(), range(2))))

meet()
atexit.register(meet)
"""
    assert run_python(code) == "[0, 1]\n" * 2


def test_the_caller_does_the_work_if_no_thread_will_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", threads._Pool)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with threadpoolctl.threadpool_limits(2):
        assert parallel_map(abs, [-1, -2, 3]) == [1, 2, 3]


def test_an_idle_pool_holds_on_to_nothing():
    meeting, freed, A = threading.Barrier(2, timeout=30), threading.Event(), np.ones(3)
    weakref.finalize(A, freed.set)
    with threadpoolctl.threadpool_limits(2):
        parallel_map(lambda _, A=A: (meeting.wait(), A), range(2))
    del A
    assert freed.wait(30)


def test_work_nested_in_a_busy_pool_lets_go_of_its_arrays(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    pool, both = threads._Pool(), threading.Barrier(2)
    monkeypatch.setattr(threads, "_pool", lambda: pool)

    def outer(_):
        both.wait(10)  # So the pool's one thread is busy.
        X = np.ones(3)
        results = threads.parallel_map(X.__mul__, [1, 2])
        references = [weakref.ref(array) for array in (X, *results)]
        del X, results
        held = [reference() is not None for reference in references]
        both.wait(10)
        return held

    assert not np.any(threads.parallel_map(outer, [0, 1]))
