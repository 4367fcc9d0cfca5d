"""When a process stops using NumPy for the compiled loops."""

import numpy as np
import pytest

import randnla as rn
from randnla.core.events import observed
from randnla.kernels import compiler, jit, ledger
from randnla.kernels.ledger import COMPILING, LOADING
from tests.kernels.processes import run_python
from tests.matrices import distance, gaussian

STEP = 2**26


@pytest.fixture(params=[LOADING, COMPILING], ids=["warm", "cold"])
def price(request, monkeypatch):
    """Be a new process, on two threads."""
    monkeypatch.delenv(ledger.AT_ONCE, raising=False)
    monkeypatch.setattr(jit, "_ledger", ledger.Ledger())
    monkeypatch.setattr(jit, "available", lambda: True)
    monkeypatch.setattr(compiler, "has_cached_loops", lambda: request.param == LOADING)
    monkeypatch.setattr(ledger, "thread_count", lambda: 2)
    return request.param


def products(count):
    return [jit.worthwhile(STEP) for _ in range(count)]


fit, transform = observed(products), observed(lambda count: products(count))


def test_one_call_earns_the_wait_sixteen_times_over(price):
    steps = 16 * price // STEP
    assert fit(steps + 3) == [False] * steps + [True] * 3


def test_the_parts_of_one_call_are_no_repetition(price):
    assert not any(products(2) + fit(2 * price // STEP) + transform(2) + products(2))


def test_nor_are_the_reads_of_a_counted_view(price, monkeypatch):
    asked = []

    def spy(_, work=None):
        asked.append(jit._ledger.earns(price))
        return False

    monkeypatch.setattr(jit, "worthwhile", spy)
    rn.RF1()(rn.counted(gaussian((300, 70))), 5, rng=0)
    assert len(asked) > 2
    assert not any(asked)


def test_a_call_that_is_repeated_earns_it_once(price):
    steps = price // STEP
    assert fit(steps - 1) + fit(3) + transform(1) == [False] * steps + [True] * 3


def test_so_does_a_loop_over_products(price):
    assert products(price // STEP + 1) == [False] * (price // STEP) + [True]


def test_only_work_that_is_done_and_that_the_loops_would_take_counts(price):
    assert not any(jit.worthwhile(jit.MIN_ENTRIES - 1) for _ in range(2 * price // jit.MIN_ENTRIES))
    assert not any(jit.worthwhile(price, work=0) for _ in range(99))
    assert [jit.worthwhile(STEP, work=price), jit.worthwhile(STEP)] == [False, True]
    assert not jit.worthwhile(jit.MIN_ENTRIES - 1)


def test_the_wait_can_be_asked_for(price, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jit, "MIN_ENTRIES", 1)
        assert jit.worthwhile(1)
    assert not jit.worthwhile(STEP)
    monkeypatch.setenv(ledger.AT_ONCE, "1")
    assert jit.worthwhile(STEP)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_loops_may_take_over_at_any_product(compiled, monkeypatch, dtype):
    A, b = gaussian((3000, 70), dtype), gaussian(3000, dtype, seed=1)
    exact, asked = np.linalg.lstsq(A.astype(float), b)[0], []
    for start in range(12):
        asked.clear()
        monkeypatch.setattr(
            jit, "worthwhile", lambda _, work=0, n=start: asked.append(1) or len(asked) > n
        )
        assert jit.available()
        assert distance(rn.SPIR()(A, b, rng=0).x, exact) < 100 * np.finfo(dtype).eps
        assert len(asked) > 1


def test_a_script_imports_numba_only_if_it_keeps_working():
    pytest.importorskip("numba")
    code = """
import sys, numpy as np, randnla as rn
from randnla.kernels import ledger
ledger.LOADING = ledger.COMPILING = 2**24
A = np.random.default_rng(0).standard_normal((30_000, 80))
first = rn.SPIR()(A, A[:, 0] ** 2, rng=0).x
print("numba" in sys.modules)
second = rn.SPIR()(A, A[:, 0] ** 2, rng=0).x
print("numba" in sys.modules, np.allclose(first, second, rtol=0, atol=1e-14))
"""
    assert run_python(code, **{ledger.AT_ONCE: ""}) == "False\nTrue True\n"
