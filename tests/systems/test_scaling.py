"""Every solver of a square system, on rows and columns that differ wildly in size."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randnla as rn
from tests.effort import every
from tests.matrices import distance, eps, gaussian, hermitian, public_matrix, with_spectrum

SIDE = 9
LINE = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
GRID = sp.kronsum(LINE, LINE).toarray()


def products_only(A):
    return LinearOperator(A.shape, A.__matmul__, dtype=A.dtype)


FORMS = [np.asarray, sp.csr_array, products_only]
LU = [rn.solve, rn.RandomizedLU(), rn.ButterflyLU()]
GMRES = [rn.RandomizedGMRES(), rn.SketchedGMRES()]
HERMITIAN = [
    rn.solve_psd,
    rn.RandomizedLDL(),
    rn.ButterflyLDL(),
    partial(rn.NystromPCG(max_rank=8), mu=0),
    partial(rn.NystromPCG(evd=rn.RPCholesky(), solver=rn.BlockPCG(), rank=8), mu=0),
]


def penalised(penalty, value):
    """Return a system that holds one edge of the grid at `value`, and its solution."""
    held = penalty * (np.arange(SIDE**2) < SIDE)
    inside = np.linalg.solve(GRID[SIDE:, SIDE:], 0.1 - value * GRID[SIDE:, :SIDE].sum(axis=1))
    return GRID + np.diag(held), value * held + 0.1, np.r_[np.full(SIDE, value), inside]


@pytest.mark.parametrize("solve", [*LU, *GMRES, *HERMITIAN])
def test_boundary_conditions_by_penalty(solve):
    cases = [(1, None, "f8"), (1, 1e-8, "f8"), (0, None, "f8"), (1, None, "f4"), (1j, None, "c16")]
    for i, (value, tol, dtype) in enumerate(cases):
        A, b, x = penalised(1e20, value)
        for form in every(3, FORMS, i):
            fit = solve(form(A.astype(dtype)), b.astype(dtype), tol=tol, rng=i)
            assert distance(fit.x, x) < 2000 * (tol or eps(dtype))
            assert tol is None or np.linalg.norm(b - A @ fit.x) <= tol * np.linalg.norm(b)


def test_projections_and_a_preconditioner_are_not_fooled_by_a_penalty():
    A, b, x = penalised(1e20, 1)
    easy = A + 20 * np.eye(81)
    assert distance(rn.SketchAndProject()(easy, easy @ x, tol=1e-8, rng=0).x, x) < 1e-6
    assert distance(GMRES[1](A, b, M=np.diag(1 / A.diagonal()), rng=0).x, x) < 1e-12
    with pytest.warns(rn.ConvergenceWarning, match="equilibrated"):
        assert not GMRES[1](A, b, tol=1e-8, maxiter=2, rng=0).converged
    with pytest.warns(rn.ConvergenceWarning):
        assert not rn.NystromSketchAndSolve(rank=20)(A, b, mu=1e-3, tol=1e-3, rng=0).converged


@pytest.mark.parametrize("solver", [rn.PCG(), rn.BlockPCG()])
@pytest.mark.parametrize("form", FORMS)
def test_plain_cg_owns_up_to_a_penalty(solver, form):
    A, b, _ = penalised(1e20, 1)
    with pytest.warns(rn.ConvergenceWarning, match="largest rows"):
        assert not solver(form(A), b, tol=1e-8, maxiter=500).converged
    A, b, _ = penalised(1e5, 1)
    assert distance(solver(form(A), b, tol=1e-12, maxiter=500).x, np.linalg.solve(A, b)) < 1e-6


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_consistent_system_whose_pattern_is_singular(dtype):
    """The leaves of a hub have equal rows, so no scaling balances this graph."""
    edges = sp.random_array((60, 60), density=0.1, rng=np.random.default_rng(0)).toarray() > 0
    A = np.zeros((100, 100), dtype)
    A[:60, :60], A[0, 60:] = edges, 1
    A = sp.csr_array(A + A.T)
    b = A @ gaussian(100, dtype)
    assert distance(A @ rn.solve(A, b, rng=0).x, b) < 1000 * eps(dtype)


def test_scaling_leaves_the_eigenvalues_of_pagerank_together():
    rng, n = np.random.default_rng(0), 2000
    links = (rng.zipf(1.2, 3 * n) % n, np.arange(3 * n) % n)
    W = sp.csr_array((np.ones(3 * n), links), (n, n))
    A = sp.eye_array(n) - 0.5 * (W + W.T) / (W + W.T).sum(axis=0)
    fit = rn.RandomizedGMRES()(A, A @ (x := gaussian(n)), tol=1e-8, rng=0)
    assert distance(fit.x, x) < 1e-6
    assert fit.iterations <= 32  # They are within ½ of 1, so each step halves the error.


@pytest.mark.parametrize("seed", range(3))
def test_graded_columns_with_a_dominant_diagonal(seed):
    rng, y = np.random.default_rng(seed), gaussian(200)
    B = sp.random_array((200, 200), density=0.03, rng=rng).toarray()
    B, c = B + np.diag(B.sum(axis=0) + 0.01), 10 ** rng.uniform(-12, 12, 200)
    fit = rn.SketchedGMRES()(sp.csr_array(B * c), B @ y, maxiter=300, rng=0)
    assert distance(c * fit.x, y) < 1e-10


def graded(seed, decades):
    """Return diag(r)·B·diag(c) for a tame B, a right-hand side, c, and c times the solution."""
    rng = np.random.default_rng(seed)
    B = sp.random_array((30, 30), density=0.1, rng=rng).toarray() + 3 * np.eye(30)
    (r, c), y = (10 ** rng.uniform(-d, d, 30) for d in decades), rng.standard_normal(30)
    return r[:, None] * B * c, r * (B @ y), c, y


@given(st.integers(0, 999), st.sampled_from([(8, 0), (0, 8), (8, 8)]), st.sampled_from(FORMS[:2]))
def test_graded_rows_and_columns(seed, decades, form):
    A, b, c, y = graded(seed, decades)
    solve = [*LU, *GMRES][seed % (5 if form is sp.csr_array else 3)]
    assert distance(c * solve(form(A), b, rng=seed).x, y) < 1e-11


@pytest.mark.parametrize("seed", every(10, range(30)))
def test_a_graded_operator_without_an_adjoint(seed):
    """Its columns cannot be measured, so x is accurate in norm, and not entry by entry."""
    A, b, c, y = graded(seed, (8, 8))
    assert distance(rn.solve(products_only(A), b, rng=seed).x, y / c) < 1e-11


@pytest.mark.parametrize("solve", HERMITIAN)
def test_symmetric_grading(solve):
    s, y = np.random.default_rng(0).permutation(np.geomspace(1e-9, 1e9, 81)), gaussian(81)
    for i, g in enumerate([GRID @ y, 1 / s]):
        for form in every(2, FORMS, i):
            fit = solve(form(s[:, None] * GRID * s), s * g, rng=0)
            assert distance(s * fit.x, np.linalg.solve(GRID, g)) < 1e-11


def test_the_factors_are_those_of_the_matrix_as_it_was_given():
    s = np.geomspace(1e-9, 1e9, 81)
    A = s[:, None] * GRID * s
    lu, ldl = (solver.prepare(A, rng=0).factors for solver in (LU[1], HERMITIAN[1]))
    assert distance(lu.L @ lu.U / np.outer(s[lu.I], s[lu.J]), GRID[lu.I][:, lu.J]) < 1e-14
    product = ldl.L @ ldl.D @ ldl.L.T
    assert distance(product / np.outer(s[ldl.I], s[ldl.I]), GRID[ldl.I][:, ldl.I]) < 1e-14
    assert (lu.L.diagonal() == 1).all()


def test_a_graded_singular_matrix_keeps_its_rank_and_gets_the_least_norm():
    s, B = np.geomspace(1, 1e4, 30), gaussian((30, 25))
    G = s[:, None] * (B @ B.T) * s
    x = s * (B @ gaussian(25, seed=1))
    G, x = scipy.linalg.block_diag(G, GRID), np.r_[x, np.ones(81)]
    for form in FORMS[:2]:
        assert distance(rn.solve_psd(form(G), G @ x, rng=0).x, x) < 1e-6


@pytest.mark.parametrize(
    ("name", "error"),
    every(2, [("square/temp", 1e-13), ("square/nnc1374", 1e-2), ("spd/494_bus", 1e-10)]),
)
def test_a_public_matrix_gets_a_small_componentwise_backward_error(name, error):
    A = public_matrix(name).tocsr()
    b = A @ (x := gaussian(A.shape[0]))
    for form in (A, A.toarray()):
        fit = rn.solve(form, b, rng=0)
        assert (np.abs(b - A @ fit.x) <= 1e-13 * (abs(A) @ np.abs(x))).all()
        assert distance(fit.x, x) < error


@pytest.mark.parametrize("name", ["square/temp", "square/Pd", *every(2, ["complex/young1c"], 1)])
def test_sketched_gmres_does_not_stall(name):
    A = public_matrix(name).tocsr()
    b = A @ (x := gaussian(A.shape[0]))
    for form in (A, aslinearoperator(A)):
        assert distance(rn.SketchedGMRES()(form, b, rng=0).x, x) < 1e-8


@pytest.mark.filterwarnings("ignore::randnla.ConvergenceWarning")
@pytest.mark.parametrize("solve", [*GMRES, HERMITIAN[3], rn.SketchAndProject(block_size=1)])
def test_a_run_that_is_cut_short_is_no_worse_than_zero(solve):
    A, b = hermitian(40, np.geomspace(1, 1e-9, 40)), gaussian(40, seed=3)
    for maxiter in (1, 3, 10, 30):
        assert np.linalg.norm(b - A @ solve(A, b, maxiter=maxiter, rng=0).x) <= np.linalg.norm(b)


@pytest.mark.parametrize("cond", [1e1, 1e4, 1e6])
def test_single_precision_turns_to_double_for_what_it_cannot_resolve(cond):
    s, b = np.geomspace(1, 1 / cond, 50), gaussian(50, "f4", seed=1)
    for solve, A in [(rn.solve, with_spectrum(50, 50, s)), (rn.solve_psd, hermitian(50, s))]:
        fit = solve(A := A.astype("f4"), b, rng=0)
        assert fit.x.dtype == np.float32
        assert distance(fit.x, np.linalg.solve(A.astype(float), b)) < 1e-4


def test_sparse_factors_pickle_and_take_any_right_hand_side():
    A, B = sp.csr_array(GRID.astype("f4")), gaussian((81, 2), complex)
    for prepared in (rn.DirectLU().prepare(A), rn.DirectPSD().prepare(A, mu=0)):
        assert distance(pickle.loads(pickle.dumps(prepared))(B).x, np.linalg.solve(GRID, B)) < 1e-13


def test_growth_in_a_sparse_matrix_is_noticed():
    wilkinson = np.eye(80) - np.tril(np.ones((80, 80)), -1)
    wilkinson[:, -1] = 1
    A, x = sp.csr_array(scipy.linalg.block_diag(wilkinson, GRID)), gaussian(161)
    assert distance(rn.solve(A, A @ x, rng=0).x, x) < 1e-13
