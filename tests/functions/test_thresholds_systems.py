"""Both sides of each threshold of `solve`, `solve_psd` and `KernelRidge`, on hard inputs."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.core import memory
from randnla.estimators import KernelRidge
from randnla.routes import quadratics, systems
from tests.matrices import distance, gaussian, hermitian


def penalised(n, degree=2, ridge=1.0):
    """Return a definite matrix on a random graph, with some huge rows; a side; the solution."""
    W = sp.random_array((n, n), density=degree / n, rng=0)
    A = sp.csr_array(laplacian(W + W.T) + sp.diags_array(ridge + 1e20 * (np.arange(n) % 50 == 0)))
    return A, A @ (x := gaussian(n)), x


@pytest.mark.parametrize(("extra", "kind"), [(0, rn.RandomizedGMRES), (1, rn.SketchedGMRES)])
def test_the_order_from_which_gmres_restarts(extra, kind):
    A, b, x = penalised(systems._NEVER_RESTART + extra)
    fit = rn.solve(aslinearoperator(A), b, rng=0)
    assert type(fit.algorithm) is kind
    assert distance(fit.x, x) < 1e-12


@pytest.mark.parametrize(("vectors", "restart"), [(5, 20), (60, 60), (999, 200)])
def test_the_size_of_the_basis(vectors, restart, monkeypatch):
    A, b, x = penalised(2001)
    monkeypatch.setattr(systems, "_BASIS_BYTES", 8 * 2001 * vectors)
    fit = rn.solve(aslinearoperator(A), b, rng=0)
    assert fit.algorithm.restart == restart
    assert distance(fit.x, x) < 1e-12


@pytest.mark.parametrize("solve", [rn.solve, rn.solve_psd])
@pytest.mark.parametrize(("n", "is_direct"), [(300, True), (4000, False)])
def test_sparse_factors_come_first_only_if_they_are_cheap(solve, n, is_direct):
    A, b, x = penalised(n, degree=3)
    fit = solve(A, b, rng=0)
    assert isinstance(fit.algorithm, rn.DirectLU | rn.DirectPSD) == is_direct
    assert distance(fit.x, x) < 1e-11


@pytest.mark.parametrize("solve", [rn.solve, rn.solve_psd])
def test_a_slow_iteration_gives_way_to_sparse_factors_unless_maxiter_forbids(solve):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
    A, x = sp.csr_array(sp.kronsum(line, line) @ sp.kronsum(line, line)), gaussian(10_000)
    with pytest.warns(rn.ConvergenceWarning):
        assert not solve(A, A @ x, maxiter=5, rng=0).converged
    fit = solve(A, A @ x, rng=0)
    assert isinstance(fit.algorithm, rn.DirectLU | rn.DirectPSD)
    assert distance(fit.x, x) < 1e-8


@pytest.mark.parametrize("solve", [rn.solve, rn.solve_psd])
def test_a_singular_sparse_matrix_goes_back_to_iteration(solve):
    W = sp.random_array((100, 100), density=0.04, rng=0)
    L = sp.csr_array(laplacian(W + W.T))
    assert distance(L @ solve(L, b := L @ gaussian(100), tol=1e-10, rng=0).x, b) < 1e-10
    with pytest.warns(rn.ConvergenceWarning, match="singular") as caught:
        assert solve(L, b + 1, rng=0).residual_norm <= np.linalg.norm(b + 1)
    assert len(caught) == 1


@pytest.mark.parametrize(("solve", "copies"), [(rn.solve, 5), (rn.solve_psd, 4)])
@pytest.mark.parametrize("spare", [0, -1])
def test_a_dense_matrix_is_factored_if_there_is_room(solve, copies, spare, monkeypatch):
    A, b, x = penalised(200)
    monkeypatch.setattr(memory, "machine_memory", lambda: copies * 8 * 200**2 + spare)
    fit = solve(A.toarray(), b, rng=0)
    assert isinstance(fit.algorithm, rn.DirectLU | rn.DirectPSD) == (spare == 0)
    assert distance(fit.x, x) < 1e-11


def test_an_operator_is_copied_after_a_failure_if_there_is_room(monkeypatch):
    G, x = hermitian(120, np.geomspace(1, 1e-11, 120)), gaussian(120)
    assert distance(rn.solve_psd(aslinearoperator(G), G @ x, rng=0).x, x) < 1e-4
    monkeypatch.setattr(memory, "machine_memory", lambda: 5 * G.nbytes - 1)
    with pytest.warns(rn.ConvergenceWarning, match="NystromPCG"):
        assert not rn.solve_psd(aslinearoperator(G), x, maxiter=300, rng=0).converged


def names(function, *arguments, **options):
    steps = rn.explain(function, *arguments, **options).steps
    return [type(step.algorithm).__name__ for step in steps]


def least_order_for_low_rank(points):
    """Return it to within 100."""
    for n in range(100, len(points), 100):
        if "NystromPCG" in names(rn.solve_psd, rn.KernelMatrix(points[:n]), np.ones(n), mu=1):
            return n
    raise AssertionError("low rank is never tried")


@pytest.mark.parametrize(("fewer", "length"), [(100, 10.0), (0, 10.0), (0, 0.1)])
def test_the_order_from_which_low_rank_is_tried(fewer, length):
    X = gaussian((4000, 2))
    X = X[: least_order_for_low_rank(X) - fewer]
    K, h = rn.KernelMatrix(X, kernel=rn.RBF(length_scale=length)), gaussian(len(X), seed=1)
    fit = rn.solve_psd(K, h, mu=1e-4, rng=0)
    assert isinstance(fit.algorithm, rn.NystromPCG) == (not fewer and length == 10)
    G = K.toarray() + 1e-4 * np.eye(len(X))
    backward_error = np.linalg.norm(h - G @ fit.x) / (np.linalg.norm(G) * np.linalg.norm(fit.x))
    assert backward_error < 2 * np.finfo(float).eps


def test_many_right_hand_sides_and_dear_products_go_straight_to_cholesky():
    n = 8000
    G = np.broadcast_to(1.0, (n, n))
    assert names(rn.solve_psd, G, np.ones(n), mu=1) == ["NystromPCG", "DirectPSD"]
    assert names(rn.solve_psd, G, np.ones((n, 500)), mu=1) == ["DirectPSD"]
    for memory_, expected in [(2**30, ["NystromPCG", "DirectPSD"]), (0, ["DirectPSD"])]:
        K = rn.KernelMatrix(np.zeros((n, 400)), memory=memory_)
        assert names(rn.solve_psd, K, np.ones(n), mu=1) == expected


@pytest.mark.parametrize(("n", "rank", "kind"), [(100, 9, 0), (1200, 9, 1), (1200, 300, 0)])
def test_a_singular_dense_matrix_gets_the_solution_of_least_norm(n, rank, kind):
    B = gaussian((n, rank)) * np.geomspace(1, 1e-2, rank)
    Q, x = scipy.linalg.orth(B), gaussian(n, seed=1)
    fit = rn.solve_psd(B @ B.T, B @ (B.T @ x), x0=x, rng=0)
    assert isinstance(fit.algorithm, [rn.DirectPSD, rn.NystromPCG][kind])
    assert distance(fit.x, Q @ (Q.T @ x)) < 1e-10


@pytest.mark.parametrize("degree", [20, 45])
@pytest.mark.parametrize("room", [2**31, 1])
def test_columns_or_products_and_the_room_for_a_preconditioner(degree, room, monkeypatch):
    A, b, x = penalised(250, degree)
    monkeypatch.setattr(quadratics, "_FACTOR_BYTES", room)
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e5)
    solvers = [step.algorithm for step in rn.explain(rn.solve_psd, A, b).steps]
    solver = next(solver for solver in solvers if isinstance(solver, rn.NystromPCG))
    monkeypatch.undo()
    assert isinstance(solver.evd, rn.RPCholesky) == (A.nnz >= 250**2 / 4) == (degree == 45)
    assert (solver.max_rank == 1) == (room == 1)
    assert distance(solver(A, b, mu=0, rng=0).x, x) < 1e-11


@pytest.mark.parametrize(("n", "rank"), [(1020, 255), (1028, 256)])
def test_the_rank_for_an_operator(n, rank):
    A, b, x = penalised(n)
    fit = rn.solve_psd(aslinearoperator(A), b, rng=0)
    assert fit.algorithm.max_rank == rank
    assert distance(fit.x, x) < 1e-11


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_kernel_ridge_on_raw_features(dtype):
    X = gaussian((1500, 3)) * [12, 4, 40] + [45, 27, 180]
    truth = X[:, 0] / 12 + (X[:, 1] - 27) ** 2 / 16
    X, y = X.astype(dtype), (truth + 0.3 * gaussian(len(X), seed=1)).astype(dtype)
    predicted = KernelRidge(kernel="poly", random_state=0).fit(X, y).predict(X)
    assert predicted.dtype == dtype
    # The same ridge regression, in the 64 products of three features that the kernel stands for.
    F = np.c_[X.astype(float) / 3**0.5, np.ones(len(X))]
    F = np.einsum("ni,nj,nk->nijk", F, F, F).reshape(len(X), -1)
    U, s, _ = np.linalg.svd(F, full_matrices=False)
    assert distance(predicted, U @ (s**2 / (s**2 + 1) * (U.T @ y))) < 5e-3


@pytest.mark.parametrize(("alpha", "dtype"), [(2.2e-3, "f4"), (2e-3, "f8"), (1e-7, "f8")])
def test_the_alpha_below_which_kernel_ridge_leaves_single_precision(alpha, dtype):
    X, y = gaussian((300, 2), "f4"), gaussian(300, "f4", seed=1)
    model = KernelRidge(alpha, kernel="rbf", gamma=0.5).fit(X, y)
    K = rn.RBF()(X.astype(float), X.astype(float))
    assert (model._dual_rest is None and model.dual_coef_.dtype == "f4") == (dtype == "f4")
    assert distance(model.predict(X), K @ np.linalg.solve(K + alpha * np.eye(300), y)) < 3e-3


@pytest.mark.parametrize("noise", [1e-3, 0.3])
def test_the_misfit_of_which_kernel_ridge_warns(noise, recwarn):
    X = gaussian((100, 2)) * [1, 30]
    model = KernelRidge(0).fit(X, y := X[:, 0] + noise * gaussian(100, seed=1))
    assert distance(model.predict(X), X @ np.linalg.lstsq(X, y)[0]) < noise
    assert [w.category for w in recwarn] == [rn.ConvergenceWarning] * (noise > 0.01)
