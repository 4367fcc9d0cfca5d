"""Counting changes neither the route nor the work, whatever the storage."""

from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla import tensor
from randnla.core.errors import supervised
from randnla.operators.base import overrides
from tests.matrices import distance, gaussian
from tests.storages import as_csr, in_tiles, on_dask

HOOKS = [
    name
    for name, member in vars(rn.Operator).items()
    if ": a hook" in " ".join((member.__doc__ or "").split())
]
N = 150


class Toeplitz(rn.Operator):
    """It stores no entries, but can read them."""

    def __init__(self, c):
        super().__init__(c.dtype, (len(c), len(c)))
        self.c = c

    def product(self, X):
        return scipy.linalg.toeplitz(self.c) @ X

    def adjoint_product(self, Y):
        return scipy.linalg.toeplitz(self.c) @ Y

    def read_submatrix(self, I, J):
        return self.c[np.abs(np.subtract.outer(I, J))]

    def read_columns(self, J):
        return self.c[np.abs(np.subtract.outer(np.arange(len(self.c)), J))]

    def read_diagonal(self):
        return np.full(len(self.c), self.c[0])


COLUMN = np.where(np.arange(N) < 6, (-0.3) ** np.arange(N), 0)
DEFINITE = scipy.linalg.toeplitz(COLUMN)
SMALL = scipy.linalg.toeplitz(COLUMN[:10]), scipy.linalg.toeplitz(COLUMN[:15])
STORAGES = {
    "array": lambda: DEFINITE,
    "single": lambda: DEFINITE.astype("f4"),
    "sparse": lambda: sp.csr_array(DEFINITE),
    "single and sparse": lambda: sp.csr_array(DEFINITE.astype("f4")),
    "matrix-free": lambda: aslinearoperator(DEFINITE),
    "file": lambda: in_tiles(DEFINITE),
    "sparse file": lambda: as_csr(DEFINITE),
    "dask": lambda: on_dask(DEFINITE),
    "kernel": lambda: rn.KernelMatrix(5 * gaussian((N, 3))),
    "Kronecker": lambda: tensor.Kronecker(SMALL),
    "sum": lambda: Toeplitz(COLUMN) + sp.eye_array(N),
    "scaled": lambda: rn.scaled(Toeplitz(COLUMN), rows=np.full(N, 2)),
    "a user's": lambda: Toeplitz(COLUMN),
}
B = gaussian(N, np.float32)
CALLS = {
    "RPCholesky": lambda A: rn.RPCholesky()(A, 10, rng=0).w,
    "QBSVD": lambda A: rn.QBSVD()(A, 5, rng=0).s,
    "CUR": lambda A: rn.cur(A, 5, rng=0).U,
    "sketch": lambda A: rn.SASO()(20, N, rng=0) @ A,
    "KRILL": lambda A: rn.KRILL(rank=10)(A, B, mu=1, rng=0).x,
    "PCG": lambda A: rn.PreconditionedPSD(preconditioner=rn.Jacobi())(A, B, mu=1, rng=0).x,
    "solve_psd": lambda A: rn.solve_psd(A, B, mu=1, rng=0).x,
    "lstsq": lambda A: rn.lstsq(A, B, rng=0).x,
    "diag": lambda A: rn.diag(A, rng=0).value,
    "SLQ": lambda A: np.array([rn.SLQ(probes=4, steps=5)(A, np.exp, rng=0).value]),
}


def logged(A):
    """Note each use of the storage's own hooks, with the shapes of the arguments."""
    A, log = rn.as_operator(A), Counter()

    def noting(name, hook):
        def noted(self, *arguments):
            log[name, *(x.shape for x in arguments if hasattr(x, "shape"))] += 1
            return hook(self, *arguments)

        return noted

    own = {name: noting(name, getattr(type(A), name)) for name in HOOKS if overrides(A, name)}
    A.__class__ = type(type(A).__name__, (type(A),), own)
    return A, log


def test_the_view_has_every_hook():
    view = rn.counted(DEFINITE)
    assert len(HOOKS) > 15
    assert [name for name in HOOKS if not overrides(view, name)] == []


@pytest.mark.parametrize("storage", STORAGES)
def test_the_storage_does_the_same_work_and_gives_the_same_answer(storage):
    for name, call in CALLS.items():
        if storage == "dask" and name not in ("QBSVD", "sketch", "diag"):
            continue  # Each step of an iteration is a graph.
        plain, plain_log = logged(STORAGES[storage]())
        watched, watched_log = logged(STORAGES[storage]())
        view = rn.counted(watched)
        with supervised():
            answers = np.asarray(call(plain)), np.asarray(call(view))
        assert watched_log == plain_log, name
        assert distance(*answers) < 100 * np.finfo(plain.dtype).eps, name
        assert view.passes > 0, name


@pytest.mark.parametrize("storage", ["matrix-free", "a user's", "scaled", "sum"])
def test_the_count_is_of_the_products_that_were_made(storage):
    for name, call in CALLS.items():
        A = rn.as_operator(STORAGES[storage]())
        inner = A.terms[0].A if storage == "sum" else getattr(A, "_A", A)
        made = logged(inner)[1]
        view = rn.counted(A)
        with supervised():
            call(view)
        widths = [key[1][1] * n for key, n in made.items() if key[0].endswith("product")]
        assert view.products == sum(widths), name


@pytest.mark.parametrize("solver", [rn.PCG(), rn.BlockPCG()])
def test_the_products_of_a_sparse_solver_are_counted(solver):
    view = rn.counted(sp.csr_array(DEFINITE))
    fit = rn.PreconditionedPSD(preconditioner=rn.Jacobi(), solver=solver)(view, B, mu=0.1, rng=0)
    assert 5 < fit.iterations <= view.products <= fit.iterations + 5
    view.reset()
    assert 2 * rn.LOBPCG()(view, 2, rng=0).iterations <= view.products


def test_a_compiled_recurrence_is_kept_and_counted(compiled):
    A, log = logged(sp.csr_array(DEFINITE))
    view = rn.counted(A)
    estimate = rn.SLQ(probes=4, steps=5)(view, np.exp, rng=0)
    assert view.products == estimate.matvecs == 20
    assert not log


def test_a_khatri_rao_product_keeps_its_sketch():
    factors = [gaussian((1000, 4), seed=seed) for seed in range(4)]  # A column is 8 TB.
    A = tensor.KhatriRao(factors)
    S = tensor.KhatriRaoSketch(dims=A.dims)(30, A.shape[0], rng=0)
    assert np.array_equal(S @ rn.counted(A), S @ A)


def test_a_diagonal_that_can_be_read_is_exact_through_any_view():
    T = Toeplitz(COLUMN)
    tripled = rn.scaled(T, rows=np.full(N, 3))
    for value, A in [(1, T), (1, T.H), (1, rn.counted(T)), (2, T + sp.eye_array(N)), (3, tripled)]:
        assert np.array_equal(rn.diag(A, rng=0).value, np.full(N, value))
        assert (float(rn.trace(A, rng=0)), rn.trace(A, rng=0).matvecs) == (value * N, 0)
    F = rn.as_operator(aslinearoperator(DEFINITE))
    for A in (F, F.H, F + T, rn.scaled(F), rn.counted(F), rn.centered(T)):
        assert not A.has_cheap_diagonal
