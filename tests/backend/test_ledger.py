"""Which calls get the compiled loops."""

import numpy as np
import pytest

import randnla as rn
from randnla.backend import jit, ledger, loop_cache
from randnla.backend.ledger import COMPILING, LOADING
from randnla.core.events import observed
from tests.backend.processes import run_python
from tests.effort import every
from tests.matrices import distance, gaussian

STEP = 2**24
STEPS = LOADING // STEP


@pytest.fixture
def new_process(monkeypatch):
    monkeypatch.delenv(ledger.AT_ONCE, raising=False)
    monkeypatch.setattr(jit, "_ledger", ledger.Ledger())
    monkeypatch.setattr(jit, "available", lambda: True)
    monkeypatch.setattr(loop_cache, "is_lasting", lambda: True)


def products(count, foreseen=0):
    jit.expect(foreseen)
    return [jit.worthwhile(STEP) for _ in range(count)]


fit = observed(products)


def test_work_that_is_about_to_be_done_counts(new_process):
    assert observed(jit.worthwhile)(LOADING)
    assert fit(2, foreseen=LOADING) == [True, True]
    assert fit(2, foreseen=LOADING // 2) == [False, False]


def test_equal_calls_take_equal_routes(new_process):
    for _ in range(3):
        assert fit(STEPS + 2) == [False] * (STEPS - 1) + [True] * 3
        assert fit(2) == [False, False]


def test_small_calls_get_them_once_they_have_lost_what_compiling_takes(new_process):
    calls = COMPILING // STEP
    assert [fit(1)[0] for _ in range(calls + 2)] == [False] * calls + [True] * 2


def test_a_product_outside_any_algorithm_stands_alone(new_process):
    assert not any(products(2 * STEPS))
    assert [jit.worthwhile(LOADING), jit.worthwhile(STEP)] == [True, False]
    assert products(2, foreseen=LOADING) == [True, True]


def test_without_a_cache_a_call_has_to_be_worth_compiling(new_process, monkeypatch):
    monkeypatch.setattr(loop_cache, "is_lasting", lambda: False)
    assert fit(1, foreseen=COMPILING // 2) + fit(1, foreseen=COMPILING) == [False, True]


def test_the_reads_of_a_counted_view_belong_to_the_call(new_process, monkeypatch):
    answers = []

    def spy(_, work=None):
        answers.append(jit._ledger.earns(LOADING // 2))
        return False

    monkeypatch.setattr(jit, "worthwhile", spy)
    rn.RF1()(rn.counted(gaussian((300, 70))), 5, rng=0)
    assert len(answers) > 2
    assert answers == [False] + [True] * (len(answers) - 1)


def test_a_small_product_neither_counts_nor_runs_compiled(new_process):
    assert not any(jit.worthwhile(jit.MIN_ENTRIES - 1, work=COMPILING) for _ in range(2))
    assert [jit.worthwhile(STEP), jit.worthwhile(LOADING)] == [False, True]
    assert not jit.worthwhile(jit.MIN_ENTRIES - 1)


def test_they_can_be_asked_for(new_process, monkeypatch):
    assert fit(1) == [False]
    monkeypatch.setenv(ledger.AT_ONCE, "1")
    assert fit(1) == [True]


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


SCRIPT = """
import sys, numpy as np, scipy.sparse as sp, randnla as rn
from randnla.backend import loader
rng = np.random.default_rng(0)
dense = lambda m, n: rng.standard_normal((m, n)) / np.arange(1, n + 1)
sparse = lambda m, n: sp.csr_array((rng.random(8 * m), rng.integers(n, size=8 * m) ** 2 // n,
                                    np.arange(0, 8 * m + 1, 8)), (m, n))
path = lambda n: sp.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
"""
LARGE = {
    "lstsq": "rn.SPIR()(A := dense(30_000, 80), A[:, 0] ** 2, rng=0)",
    "SLQ": "rn.SLQ(probes=30, steps=9)(path(200_000), np.log, rng=0)",
    "solve_psd": "rn.solve_psd(rn.KernelMatrix(X := dense(5000, 2)), X[:, 0], mu=1, rng=0)",
    "Ridge": "rn.estimators.Ridge(random_state=0).fit(A := sparse(300_000, 900), A.sum(axis=1))",
    "svd": "rn.KrylovSVD()(dense(8000, 300), 5, rng=0)",
    "pca": "rn.PrincipalComponents()(sparse(140_000, 20_000), 2, rng=0)",
}


@pytest.mark.parametrize("name", ["lstsq", *every(2, list(LARGE)[1:])])
def test_a_large_first_call_loads_all_that_it_will_ever_need(name):
    pytest.importorskip("numba")
    code = f"""{SCRIPT}
for _ in range(2):
    {LARGE[name]}
    print(len(loader._entries))
print("numba" in sys.modules)
"""
    first, second, _ = run_python(code, **{ledger.AT_ONCE: ""}).split()
    assert int(first) == int(second) > 1
    # The next script finds them all in the cache.
    assert run_python(code, **{ledger.AT_ONCE: ""}).split() == [first, second, "False"]


def test_a_small_call_loads_nothing():
    code = f"""{SCRIPT}
A = dense(2000, 300)
rn.SPIR()(A, A[:, 0]), rn.svd(A, 5), rn.svd(sparse(3000, 500), 3)
rn.solve_psd(path(2000), A[:, 0]), rn.SLQ(probes=8, steps=9)(path(2000), np.log)
rn.RPCholesky()(rn.KernelMatrix(dense(9000, 2)), 10)
A = dense(100_000, 30)  # Its entries would suit the loops, but a few passes are soon over.
rn.lstsq(A, A[:, 0] ** 2), rn.pca(A, 2), rn.as_operator(A.reshape(-1, 300)) @ np.ones(300)
print(sorted(sys.modules.keys() & {{"llvmlite", "numba"}}))
"""
    assert run_python(code, **{ledger.AT_ONCE: ""}) == "[]\n"
