"""`KRILL` against LAPACK on the whole restricted problem."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from tests.effort import every
from tests.matrices import distance, eps, gaussian, hermitian

X, KERNEL = gaussian((1500, 3)), rn.RBF()
Y = np.sin(X.sum(axis=1)) + 0.1 * gaussian(1500, seed=1)


class First(rn.ColumnSelector):
    def __call__(self, A, k, *, rng=None):
        return np.arange(k)


def krill(k, **settings):
    return rn.KRILL(rank=k, selector=First(), **settings)


def best_fit(C, h, mu):
    """Return Cβ at the optimum, where the centres come first."""
    w, V = np.linalg.eigh(C[: C.shape[1]])
    root = np.sqrt(mu * np.maximum(w, 0))[:, None] * V.conj().T
    padded = np.concatenate([h, np.zeros((len(w), *h.shape[1:]))])
    return C @ np.linalg.lstsq(np.vstack([C, root]), padded, rcond=1e-14)[0]


def problem(kernel=KERNEL, k=80, points=X):
    return rn.KernelMatrix(points, kernel=kernel), kernel(points.astype(float), points[:k])


@pytest.mark.parametrize("mu", [10, 1e-4, 1e-12, 0])
@pytest.mark.parametrize("kernel", [rn.RBF(), rn.Laplace(length_scale=3.0)])
def test_it_solves_the_restricted_problem_in_steps_that_do_not_depend_on_mu(mu, kernel):
    K, C = problem(kernel)
    fit = krill(80)(K, Y, mu=mu, rng=0)
    assert not fit.x[80:].any()
    assert distance(C @ fit.x[:80], best_fit(C, Y, mu)) < 1e-10
    assert fit.iterations < 50


@pytest.mark.parametrize("seed", every(5, range(40)))
def test_tol_bounds_the_error_to_within_the_distortion(seed):
    (K, C), tol = problem(), 10.0 ** -(2 + seed % 7)
    fit = krill(80)(K, Y, mu=1e-3, tol=tol, rng=seed)
    assert (
        tol / 100
        < np.linalg.norm(C @ fit.x[:80] - best_fit(C, Y, 1e-3)) / np.linalg.norm(Y)
        < 2 * tol
    )


@pytest.mark.parametrize(("mu", "error"), [(1e-2, 1e-6), (1e-7, 1e-3)])
def test_centres_that_are_dependent_to_rounding(mu, error):
    """They span all that matters, so the truth is the fit on every point."""
    K, G = problem(rn.RBF(length_scale=4.0), 700, X[:700])
    fit = krill(300)(K, Y[:700], mu=mu, rng=0)
    assert np.count_nonzero(fit.x) == fit.rank < 300
    assert distance(G @ fit.x, G @ np.linalg.solve(G + mu * np.eye(700), Y[:700])) < error


def test_duplicate_centres_are_left_out():
    points = np.vstack([X[:40], X[:40], X[80:]])
    K, C = problem(points=points)
    fit = krill(80)(K, Y, mu=1e-6, rng=0)
    assert fit.rank == 40
    assert distance(C @ fit.x[:80], best_fit(C[:, :40], Y, 1e-6)) < 1e-10


@pytest.mark.parametrize(("length", "mu"), [(0.5, 1e-6), (3.0, 1.0)])
@pytest.mark.parametrize("form", ["kernel", "array"])
def test_single_precision(length, mu, form):
    K, C = problem(rn.RBF(length_scale=length), points=X.astype("f4"))
    fit = krill(80)(K if form == "kernel" else K.toarray(), Y.astype("f4"), mu=mu, rng=0)
    assert fit.x.dtype == np.float32
    assert distance(C @ fit.x[:80], best_fit(C, Y, mu)) < 1e-3


def test_single_precision_warns_where_large_coefficients_cancel():
    K, _ = problem(rn.RBF(length_scale=6.0), points=X.astype("f4"))
    with pytest.warns(rn.ConvergenceWarning, match="use double precision"):
        assert not krill(80)(K, Y.astype("f4"), mu=1e-6, rng=0).converged


@given(
    st.integers(1, 40),
    st.integers(1, 50),
    st.sampled_from(["f4", "f8", "c16"]),
    st.sampled_from(["f8", "c8"]),
    st.sampled_from([np.asarray, sp.csr_array, aslinearoperator]),
)
def test_any_storage_dtype_and_several_sides(n, k, matrix, vector, form):
    G, H = hermitian(n, 0.95 ** np.arange(n), matrix), gaussian((n, 3), vector)
    H[:, 1], H[:, 2] = 0, 1e-9 * H[:, 2]
    x, C = krill(k)(form(G), H, mu=0.1, rng=n).x, G[:, :k].astype(complex)
    assert x.dtype == np.result_type(G, H)
    for fitted, truth in zip((C @ x[:k]).T, best_fit(C, H, 0.1).T, strict=True):
        assert distance(fitted, truth) < 500 * eps(matrix)


def test_a_few_outliers_that_alone_see_their_centres():
    points = np.vstack([50 * X[:30], X[30:]])
    K, C = problem(points=points)
    for seed in every(3, range(9)):
        fit = krill(80)(K, Y, mu=1e-8, tol=1e-9, rng=seed)
        assert fit.iterations < 35
        assert distance(C @ fit.x[:80], best_fit(C, Y, 1e-8)) < 1e-8


def test_a_sketch_that_loses_rank_is_mended():
    class Blind(rn.SketchOpGen):
        def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
            return gaussian((n_rows, n_cols)) * (np.arange(n_cols) >= 5)

    K, C = problem(k=20, points=np.vstack([500 * X[:5], X[5:400]]))
    fit = krill(20, sketch=Blind())(K, Y[:400], mu=0, rng=0)
    assert any("lost rank" in line for line in fit.repairs)
    assert distance(C @ fit.x[:20], best_fit(C, Y[:400], 0)) < 1e-10


def test_guesses_updates_and_limits():
    (K, C), (other, D) = problem(), problem(rn.RBF(length_scale=1.2))
    solve = krill(80).prepare(A := rn.counted(K), mu=1e-3, rng=0)
    cold = solve(Y, tol=1e-8)
    assert solve(Y, x0=cold.x, tol=1e-8).iterations == 0
    assert solve(Y, x0=(1 + 1e-6) * cold.x, tol=1e-8).iterations < cold.iterations / 2
    for x0 in (1e6 * Y, 1e307 * np.sign(Y)):
        assert distance(solve(Y, x0=x0, tol=1e-8).x, cold.x) < 1e-9
    A.reset()
    moved = pickle.loads(pickle.dumps(solve.updated(mu=1)))
    assert A.passes == 0
    assert distance(C @ moved(Y).x[:80], best_fit(C, Y, 1)) < 1e-10
    assert distance(D @ moved.updated(other)(Y).x[:80], best_fit(D, Y, 1)) < 1e-10
    for limits, advice in [({"maxiter": 2}, "maxiter"), ({"tol": 1e-20}, "tol")]:
        with pytest.warns(rn.ConvergenceWarning, match=f"Raise {advice}") as caught:
            assert not moved(Y, **limits).converged
        assert [warning.filename for warning in caught] == [__file__]


def test_random_centres_stay_when_it_is_updated():
    solve = rn.KRILL(rank=20).prepare(problem()[0], mu=1, rng=0)
    centres = np.flatnonzero(solve(Y).x)
    assert len(centres) == 20
    moved = solve.updated(problem(rn.Laplace())[0])
    np.testing.assert_array_equal(np.flatnonzero(moved(Y).x), centres)


def test_the_block_of_the_centres_is_never_held(monkeypatch):
    monkeypatch.setattr("randnla.backend.jit.MIN_ENTRIES", np.inf)  # Compiling allocates too.
    monkeypatch.setattr("randnla.operators.storage.kernel_matrix._SLAB", (2**11, 32))
    points = gaussian((30_000, 2))
    K = rn.KernelMatrix(points, kernel=rn.Laplace())
    tracemalloc.start()
    try:
        rn.KRILL(rank=200)(K, points[:, 0] + gaussian(30_000), mu=1, tol=0.1, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * 30_000 * 200 * 8


@pytest.mark.parametrize("dtype", every(2, ["f8", "f4"]))
@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("kernel", [rn.RBF(), rn.Laplace(), rn.Matern(), rn.Polynomial()])
def test_fused_products_and_sketches_of_a_tall_kernel(dtype, is_compiled, kernel, request):
    if is_compiled:
        request.getfixturevalue("compiled")
    points, w = X[:1027].astype(dtype), np.abs(Y[:1027])
    K = rn.KernelMatrix(points, points[:259], kernel=kernel, memory=0)
    V, B, S = gaussian((259, 3), dtype), gaussian((1027, 3), dtype), rn.SASO()(50, 1027, rng=0)
    dense = kernel(points.astype(float), points[:259].astype(float))
    for A, D in [(K, dense), (rn.scaled(K, rows=w), w[:, None] * dense)]:
        R, Z = A.residual(V, B)
        assert distance(R, B - D @ V) < 50 * eps(dtype)
        assert distance(Z, D.T @ (B - D @ V)) < 50 * eps(dtype)
        assert distance(A.gram_product(V), D.T @ (D @ V)) < 50 * eps(dtype)
        assert distance(S @ A, S.toarray() @ D) < 50 * eps(dtype)


def beside_a_large_feature(large, degree):
    """Return a polynomial kernel's points, and the fit on its explicit, well scaled features."""
    points = np.column_stack([X[:600, :2], large * (1 + 0.004 * X[:600, 2])])
    powers = [p for p in np.ndindex((degree + 1,) * 3) if sum(p) <= degree]
    features = np.column_stack([np.prod(X[:600] ** p, axis=1) for p in powers])
    y = X[:600, 0] + 0.1 * gaussian(600, seed=2)
    return points, y, features @ np.linalg.lstsq(features, y)[0]


@pytest.mark.parametrize(("large", "degree"), [(2e3, 3), (2e4, 2), (2e3, 4)])
@pytest.mark.parametrize("form", ["kernel", "array", "operator", "file"])
def test_columns_that_cancel_to_rounding_are_factored(large, degree, form):
    points, y, best = beside_a_large_feature(large, degree)
    K = rn.KernelMatrix(points, kernel=rn.Polynomial(degree=degree))
    G = K.toarray()
    given = {"kernel": K, "array": G, "operator": aslinearoperator(G), "file": rn.chunked(G)}[form]
    fit = krill(100)(given, np.column_stack([y, 0 * y]), mu=1e-3, tol=1e-2, rng=0)
    assert "QR of them" in fit.repairs[-1]
    assert not fit.x[:, 1].any()
    assert distance(G @ fit.x[:, 0], best) < 0.03  # What it cannot resolve is only noise in y.


def test_cancelling_coefficients_are_reported():
    points, y, _ = beside_a_large_feature(2e3, 3)
    K = rn.KernelMatrix(points, kernel=rn.Polynomial(degree=3))
    with pytest.warns(rn.ConvergenceWarning, match="scale the features"):
        assert not krill(100)(K, y, mu=1e-3, tol=1e-8, rng=0).converged
