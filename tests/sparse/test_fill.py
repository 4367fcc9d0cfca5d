"""Orders of elimination and estimates of fill, against SuperLU's own factors and brute force."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import randnla as rn
from randnla.preconditioning import ordering, superlu
from randnla.preconditioning.fill import estimate_fill, quick_fill, sharpened
from randnla.preconditioning.superlu import SparseLU
from tests.matrices import distance, gaussian, public_matrix
from tests.sparse.graphs import balanced, grid


def definite(first, second, n):
    W = sp.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    W = W + W.T
    return sp.csr_array(sp.diags_array(W.sum(axis=1) + 1) - W)


def power_law(n, links=2, skew=4):
    children = np.arange(1, n).repeat(links)
    parents = (children * np.random.default_rng(0).random(len(children)) ** skew).astype(int)
    return definite(children, parents, n)


def irregular_mesh(n):
    corners = Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    return definite(corners.ravel(), np.roll(corners, 1, axis=1).ravel(), n)


def stokes(n):
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    identity = sp.eye_array(n)
    G = sp.vstack([sp.kron(difference, identity), sp.kron(identity, difference)]).tocsr()[:, 1:]
    return sp.block_array([[G @ G.T + sp.eye_array(G.shape[0]), G], [G.T, None]], format="csr")


def names(plan):
    return [type(step.algorithm).__name__ for step in plan.steps]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(n=st.integers(1, 40), per_row=st.floats(0.5, 5), seed=st.integers(0, 1000))
def test_rows_are_matched_exactly_if_they_can_be(n, per_row, seed):
    S = sp.random_array((n, n), density=min(per_row / n, 1), rng=seed, format="csr")
    rows = ordering.matching_rows(S)
    assert (rows is not None) == (structural_rank(S) == n)
    if rows is not None:
        assert sorted(rows) == list(range(n))
        assert S[rows].diagonal().all()


def test_rows_are_matched_in_an_order_that_stalls_scipy():
    A = sp.csr_array(public_matrix("square/bayer10"))
    A.eliminate_zeros()
    A = A[np.argsort(np.diff(A.indptr), kind="stable")]
    A = A[:, np.argsort(np.bincount(A.indices), kind="stable")]
    A.sort_indices()
    assert A[ordering.matching_rows(A)].diagonal().all()


@pytest.mark.parametrize("make", [power_law, irregular_mesh, lambda n: grid(n // 60, 60)])
def test_the_columns_are_counted_to_within_a_half(make):
    A = make(3000) + sp.eye_array(3000)
    graph = ordering.graph_of(A)
    order = ordering.symmetric_order(graph)
    counts = ordering.column_counts(ordering.later_neighbours(graph, order))
    L = splu(sp.csc_array(A[order][:, order]), "NATURAL", diag_pivot_thresh=0, relax=1).L
    assert 2 / 3 < counts.sum() / L.nnz < 3 / 2


@pytest.mark.parametrize("is_definite", [True, False])
def test_a_wide_envelope_does_not_hide_cheap_factors(is_definite):
    A = power_law(8000) if is_definite else sp.csr_array(public_matrix("square/bayer10"))
    entries = SparseLU(A, is_definite).entries / 2
    quick = quick_fill(A, is_definite=is_definite)
    assert quick.entries > 20 * entries
    assert 0.5 < estimate_fill(A, is_definite=is_definite).entries / entries < 2
    assert sharpened(quick, A, is_definite=is_definite, enough=np.inf) == quick


@pytest.mark.parametrize("dtype", [float, complex])
def test_factors_in_our_own_order_do_all_that_the_others_do(dtype, monkeypatch, compiled):
    n, orders = 300, []
    phases = sp.diags_array(np.exp(1j * np.arange(n)) if dtype is complex else np.ones(n))
    A = sp.csr_array(phases @ power_law(n, links=1, skew=40) @ phases.conj())

    def noted(S, **options):
        orders.append(options["permc_spec"])
        return splu(S, **options)

    monkeypatch.setattr(superlu, "splu", noted)
    lu = SparseLU(A, is_definite=True)
    assert orders == ["NATURAL"]
    B = gaussian((n, 30)).astype(dtype)
    X = np.linalg.solve(A.toarray(), B)
    assert distance(lu.solve(B[:, 0]), X[:, 0]) < 1e-13
    assert distance(lu.solve(B), X) < 1e-13
    assert distance(lu.for_blocks()(B[:, :3]), X[:, :3]) < 1e-13
    assert distance((lu.root() @ lu.root().conj().T).toarray(), A.toarray()) < 1e-14
    assert np.log(lu.pivots()).sum() == pytest.approx(np.linalg.slogdet(A.toarray())[1])
    assert (lu.pivots() <= A.diagonal().real + 1e-12).all()


@pytest.mark.parametrize("skew", [1, 40])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_dominant_diagonal_is_not_pivoted_away(skew, is_transposed):
    n = 400
    A = sp.csr_array(sp.diags_array(10.0 ** (np.arange(n) % 7)) @ power_law(n, skew=skew))
    A = A.T if is_transposed else A
    lu, x = SparseLU(A), gaussian((n, 1))
    assert lu.pivots().min() > 0
    assert distance(A @ lu.solve(A @ x), A @ x) < 1e-14
    assert distance(A.T @ lu.solve(A.T @ x, adjoint=True), A.T @ x) < 1e-14


@pytest.mark.parametrize("name", ["adder_dcop_05", "bayer10", "hangGlider_2", "reorientation_1"])
def test_circuits_and_plants_are_factored_at_once(name):
    A = sp.csr_array(public_matrix(f"square/{name}"))
    b = A @ gaussian(A.shape[0])
    fit = rn.solve(A, b, rng=0)
    assert (fit.algorithm, fit.repairs) == (rn.DirectLU(), ())
    assert distance(A @ fit.x, b) < 1e-14
    estimate = rn.logdet(A, psd=False, rng=0)
    assert estimate.algorithm == rn.DirectLogdet(psd=False)
    truth = np.log(np.abs(splu(A.tocsc()).U.diagonal())).sum()
    assert float(estimate) == pytest.approx(truth, abs=1e-3)


def test_a_saddle_point_is_not_taken_for_definite():
    A = stokes(20)
    b = A @ gaussian(A.shape[0])
    assert names(rn.explain(rn.solve, A, b))[0] == "DirectLU"
    assert distance(A @ rn.solve(A, b, rng=0).x, b) < 1e-14


def test_a_negated_laplacian_is_solved_as_a_laplacian():
    L = grid(30, 30)
    b = balanced(L)
    fit = rn.solve(-L, b, rng=0)
    assert fit.converged
    assert distance(fit.x, -np.linalg.lstsq(L.toarray(), b, rcond=1e-12)[0]) < 1e-11


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["square/zenios", "graph/Erdos971"])
def test_a_singular_system_takes_few_steps(name, dtype):
    A = sp.csr_array(public_matrix(name), dtype=dtype)
    b = A @ gaussian(A.shape[0]).astype(dtype)
    fit = rn.solve(A, b, rng=0)
    assert fit.converged
    assert fit.iterations <= 100
    assert distance(A @ fit.x, b) < 100 * np.finfo(dtype).eps
    assert np.abs(fit.x).max() < 100


def test_a_system_with_no_solution_is_not_pursued_for_long():
    A = sp.csr_array(public_matrix("square/zenios"))
    with pytest.warns(rn.ConvergenceWarning, match="singular"):
        fit = rn.solve(A, np.ones(A.shape[0]), rng=0)  # Some rows are empty.
    assert not fit.converged
    assert fit.iterations <= 2000


def factorings(A, b, monkeypatch):
    """Return the solution, and whether each factorisation on the way had fixed pivots."""
    are_static = []

    def noted(S, **options):
        are_static.append(options.get("diag_pivot_thresh") == 0)
        return splu(S, **options)

    monkeypatch.setattr(superlu, "splu", noted)
    return rn.solve(A, b, rng=0), are_static


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("make", [stokes, lambda n: grid(n, n) - 0.3 * sp.eye_array(n * n)])
def test_an_indefinite_mesh_is_factored_once_on_its_diagonal(make, dtype, monkeypatch):
    A = sp.csr_array(make(20), dtype=dtype)
    b = gaussian(A.shape[0]).astype(dtype)
    fit, are_static = factorings(A, b, monkeypatch)
    assert are_static == [True]
    truth = np.linalg.solve(A.toarray().astype(complex), b)
    assert distance(fit.x, truth) < 1e4 * np.finfo(dtype).eps


def test_fixed_pivots_that_prove_unsafe_are_given_up(monkeypatch):
    # The diagonal is strong and the matrix well conditioned, but a second pivot nearly cancels.
    block = [[1 + 1e-15, 0.7, 1.3], [1 / 0.7, 1, -0.9], [1 / 1.3, -1 / 0.9, 1 + 1e-15]]
    A = sp.csr_array(sp.block_diag([sp.csr_array(block)] * 30))
    x = gaussian(90)
    fit, are_static = factorings(A, A @ x, monkeypatch)
    assert are_static == [True, False]
    assert distance(fit.x, x) < 1e-14
