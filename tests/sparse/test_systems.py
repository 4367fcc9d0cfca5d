"""The routes of `solve_psd` and `solve` on sparse matrices, at sizes that reach them."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu, spsolve

import randnla as rn
from randnla.backend import jit
from randnla.core import memory
from randnla.preconditioning import costs
from randnla.preconditioning.fill import estimate_fill
from randnla.preconditioning.superlu import SparseLU
from tests.matrices import distance, gaussian, public_matrix
from tests.sparse.graphs import balanced, grid, random_graph
from tests.stress.data import FORMS
from tests.stress.explicit import CASES
from tests.stress.routes import recorded


def route(fit):
    return type(getattr(fit.algorithm, "preconditioner", fit.algorithm)).__name__


@pytest.mark.parametrize(
    ("make", "mu", "expected"),
    [
        (lambda: grid(40, 40, decades=6), 1.0, "DirectPSD"),
        (lambda: grid(40, 40, decades=6), 0.0, "SparseCholesky"),
        (lambda: grid(160, 160, decades=6), 1.0, "DirectPSD"),  # just under `LARGE`
        (lambda: grid(165, 165, decades=6), 1.0, "ApproximateCholesky"),
        (lambda: grid(28, 28, 28, decades=6), 0.0, "ApproximateCholesky"),
        (lambda: random_graph(8000, 60), 0.0, "Jacobi"),
        (lambda: (L := grid(16, 16, 16)) @ L, 30.0, "Jacobi"),
        (lambda: (L := grid(80, 80)) @ L, 1e-3, "DirectPSD"),
    ],
)
def test_the_route_follows_the_structure(make, mu, expected):
    pytest.importorskip("numba")
    G = make()
    fit = rn.solve_psd(G, h := G @ gaussian(G.shape[0]), mu=mu, tol=1e-10, rng=0)
    assert route(fit) == expected
    assert distance(G @ fit.x + mu * fit.x, h) <= 1e-10
    assert mu or abs(fit.x.mean()) < 1e-12


@pytest.mark.parametrize("sides", [4, 64])
def test_many_right_hand_sides_repay_exact_factors(sides):
    pytest.importorskip("numba")
    L = grid(165, 165, decades=6)
    fit = rn.solve_psd(L, H := gaussian((165**2, sides)), mu=1, tol=1e-8, rng=0)
    assert route(fit) == ("ApproximateCholesky" if sides == 4 else "DirectPSD")
    assert distance(L @ fit.x + fit.x, H) <= 1e-8


def test_without_the_compiled_loops_the_answer_is_the_same(monkeypatch):
    monkeypatch.setattr(jit, "available", lambda: False)
    L = grid(165, 165, decades=6)
    fit = rn.solve_psd(L, h := balanced(L), tol=1e-8, rng=0)
    assert route(fit) == "SparseCholesky"
    assert distance(L @ fit.x, h) <= 1e-8


def test_factors_that_do_not_fit_leave_it_to_an_iteration(monkeypatch):
    G = (L := grid(12, 12, 12)) @ L
    monkeypatch.setattr(memory, "machine_memory", lambda: 4e6)
    fit = rn.solve_psd(G, h := gaussian(12**3), mu=0.01, tol=1e-9, rng=0)
    assert route(fit) == "Jacobi"
    assert distance(G @ fit.x + 0.01 * fit.x, h) <= 1e-9


@pytest.mark.parametrize("shape", [(30, 30), (165, 165), (28, 28, 28)])
def test_an_indefinite_matrix_is_refused_and_solve_takes_it(shape):
    A = (L := grid(*shape)) - 0.02 * sp.eye_array(L.shape[0])
    with pytest.raises(ValueError, match="not positive semidefinite"):
        rn.solve_psd(A, b := gaussian(L.shape[0]), rng=0)
    assert distance(A @ rn.solve(A, b, tol=1e-8, rng=0).x, b) <= 1e-8


@pytest.mark.parametrize("shape", [(30, 30), (28, 28, 28)])
def test_a_right_hand_side_outside_the_range_warns_once_and_soon(shape):
    L = grid(*shape, decades=4)
    with pytest.warns(rn.ConvergenceWarning, match="sum to zero") as caught:
        fit = rn.solve_psd(L, h := gaussian(L.shape[0]) + 1, tol=1e-8, rng=0)
    assert len(caught) == 1
    assert fit.iterations < 1000
    assert distance(L @ fit.x, h - h.mean()) < 1e-7


def test_solve_sees_a_large_laplacian(caplog):
    pytest.importorskip("numba")
    A = (L := grid(28, 28, 28, decades=6)) + sp.eye_array(L.shape[0])
    with caplog.at_level(logging.INFO, "randnla"):
        fit = rn.solve(A, b := gaussian(L.shape[0]), tol=1e-9, rng=0)
    assert A.nnz >= costs.LARGE
    assert isinstance(fit, rn.SolveResult)
    assert "ApproximateCholesky" in caplog.text
    assert distance(A @ fit.x, b) <= 1e-9


@pytest.mark.parametrize("function", [rn.solve, rn.solve_psd])
def test_a_users_preconditioner(function):
    A, b = sp.csc_array(grid(30, 30, decades=6) + sp.eye_array(900)), gaussian(900)
    for M in (LinearOperator(A.shape, splu(A).solve), rn.SparseCholesky()):
        fit = function(A, b, M=M, tol=1e-9, rng=0)
        assert 0 < fit.iterations < 4
        assert distance(fit.x, spsolve(A, b)) < 1e-9
    with pytest.raises(ValueError, match="M must have the shape"):
        function(A, b, M=np.eye(3))


@pytest.mark.parametrize("name", ["1138_bus", "494_bus", "bcsstk13", "nos4"])
def test_public_definite_matrices(name):
    A = sp.csr_array(public_matrix(f"spd/{name}"))
    b = A @ gaussian(A.shape[0])
    for function in (rn.solve, rn.solve_psd):
        assert distance(A @ function(A, b, rng=0).x, b) < 1e-14
    assert float(rn.logdet(A, rng=0)) == pytest.approx(np.linalg.slogdet(A.toarray())[1], rel=1e-11)


@pytest.mark.parametrize("shape", [(3000,), (60, 60), (14, 14, 14)])
def test_the_estimate_of_fill_is_within_a_small_factor(shape):
    A = (L := grid(*shape)) + sp.eye_array(L.shape[0])
    entries = SparseLU(A, is_definite=True).entries / 2
    assert 0.5 < estimate_fill(sp.csr_array(A), is_definite=True).entries / entries < 3


def test_a_residual_that_barely_passes_is_refined_again():
    holds = CASES["solve_psd, sparse"].prepare(FORMS["sparse, 64"])
    with recorded():
        assert all(holds(seed) for seed in (17, 110, 182, 185, 197))  # Each stopped 1 to 6% short.
