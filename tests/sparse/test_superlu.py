"""What SciPy's SuperLU does beside factoring: running out of memory, leaking, and printing."""

import ctypes
import gc
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

import randnla as rn
from randnla.preconditioning import superlu
from randnla.preconditioning.fill import estimate_fill
from randnla.preconditioning.superlu import SparseLU, is_within_reach
from tests.matrices import distance, gaussian
from tests.sparse.graphs import balanced, grid, grid_spectrum

SIDE = 30
A = sp.csr_array(grid(SIDE, SIDE) + sp.eye_array(SIDE**2))
SPECTRUM = grid_spectrum(SIDE, SIDE) + 1
b = gaussian(SIDE**2)

FAILURES = [
    RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
    SystemError("gstrf was called with invalid arguments"),
    MemoryError(),
]


def fail_with(error, monkeypatch):
    """Return the list of the calls that failed."""
    calls = []

    def failing(*arguments, **options):
        calls.append(arguments)
        raise error

    monkeypatch.setattr(superlu, "splu", failing)
    return calls


@pytest.mark.parametrize("error", FAILURES)
def test_an_algorithm_that_needs_factors_raises_memory_error(error, monkeypatch):
    fail_with(error, monkeypatch)
    for call in (
        lambda: rn.SparseCholesky()(A),
        lambda: rn.DirectLU()(A, b),
        lambda: rn.DirectPSD()(A, b, mu=0),
        lambda: rn.DirectLogdet()(A),
        lambda: rn.DirectLogdet(psd=False)(A),
        lambda: rn.ConditionNumber(method="lu")(A, rng=0),
    ):
        with pytest.raises(MemoryError, match="order 900"):
            call()


def test_an_unknown_failure_is_not_taken_for_singularity(monkeypatch):
    fail_with(RuntimeError("internal error"), monkeypatch)
    with pytest.raises(RuntimeError, match="internal error"):
        rn.cond(A, rng=0)


def test_functions_do_without_factors_that_cannot_be_allocated(monkeypatch):
    calls = fail_with(FAILURES[0], monkeypatch)
    kappa = SPECTRUM.max() / SPECTRUM.min()
    for matrix in (A, sp.vstack([A, A])):
        fit = rn.cond(matrix, rng=0)
        assert fit.converged
        assert fit.value == pytest.approx(kappa, rel=1e-2)
    for function in (rn.solve, rn.solve_psd):
        assert distance(function(A, b, rng=0).x, spsolve(A, b)) < 1e-12
    h = balanced(L := grid(SIDE, SIDE))
    assert distance(L @ rn.solve_psd(L, h, tol=1e-10, rng=0).x, h) < 1e-9
    low, high = rn.logdet(A, rng=0).interval(0.999)
    assert low < np.log(SPECTRUM).sum() < high
    assert len(calls) >= 5


def test_least_squares_does_without_them_too(monkeypatch):
    calls = fail_with(FAILURES[0], monkeypatch)
    X = sp.vstack([A, sp.eye_array(len(b))]).tocsr()
    fit = rn.SparseLstsq()(X, y := np.tile(b, 2), rng=0)
    assert calls
    assert distance(fit.x, np.linalg.lstsq(X.toarray(), y)[0]) < 1e-9


@pytest.mark.parametrize("dtype", [np.dtype(float), np.dtype(complex)])
@pytest.mark.parametrize("n", [10**6, 7 * 10**6, 12 * 10**6, 5 * 10**7])
def test_the_workspaces_of_a_panel_can_be_counted_in_32_bits(n, dtype):
    width = superlu._panel_size(SimpleNamespace(shape=(n, n), dtype=dtype))
    assert width >= 1
    assert max((2 * width + 7) * n * 4, (width + 1) * n * dtype.itemsize) < 2**31


def test_a_matrix_beyond_superlus_counts_is_refused_before_it_is_tried(monkeypatch):
    assert not is_within_reach(SimpleNamespace(shape=(10**6,) * 2, nnz=72 * 10**6, dtype=A.dtype))
    monkeypatch.setattr(superlu, "_MOST_COUNT", 20 * A.nnz)
    assert estimate_fill(A, is_definite=True).time == np.inf
    with pytest.raises(MemoryError):
        SparseLU(A)


def on_new_thread(job):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(job).result()


@pytest.mark.parametrize("maker", ["main", "other"])
@pytest.mark.parametrize("dropper", ["main", "other"])
def test_factors_are_freed_on_the_thread_that_made_them(maker, dropper, monkeypatch):
    made, freed = [], []

    class Watched:
        def __init__(self, *arguments, **options):
            self.solve = splu(*arguments, **options).solve
            made.append(threading.current_thread())
            weakref.finalize(self, lambda: freed.append(threading.current_thread()))

    monkeypatch.setattr(superlu, "splu", Watched)
    run = {"main": lambda job: job(), "other": on_new_thread}
    held = [run[maker](lambda: rn.DirectLU().prepare(A))]
    assert distance(run[dropper](lambda: held[0](b).x), spsolve(A, b)) < 1e-13
    assert not freed
    run[dropper](held.clear)
    gc.collect()
    held.append(run[maker](lambda: SparseLU(A)))  # At the latest, this frees them.
    assert freed == made[:1]


def test_an_error_reaches_a_caller_on_another_thread():
    with pytest.raises(np.linalg.LinAlgError, match="pivot is zero"):
        on_new_thread(lambda: SparseLU(sp.csr_array(np.ones((3, 3)))))


@pytest.mark.skipif(sys.platform == "win32", reason="C's buffers are flushed through libc")
@pytest.mark.parametrize("seed", [26, 51, 53])
def test_a_matrix_that_runs_out_of_pivots_prints_nothing(seed, capfd):
    """On these, `splu` makes BLAS complain of an illegal value."""
    S = sp.random_array((300, 300), density=(3 + seed % 5) / 300, rng=seed, format="csc")
    with pytest.warns(rn.ConvergenceWarning, match="singular"):
        assert rn.ConditionNumber(method="lu")(S, rng=0).value == np.inf
    with pytest.raises(np.linalg.LinAlgError):
        rn.DirectLU()(S, np.ones(300))
    with pytest.raises(ValueError, match="singular"):
        rn.logdet(S, psd=False)
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")
