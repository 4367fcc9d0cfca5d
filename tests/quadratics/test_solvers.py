import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.csgraph
from hypothesis import given
from hypothesis import strategies as st
from sklearn.kernel_ridge import KernelRidge

import randnla as rn
from tests.matrices import distance, eps, gaussian, hermitian, public_matrix

KERNEL = rn.RBF(length_scale=2.0)
EXACT = [
    rn.NystromPCG(),
    rn.NystromPCG(evd=rn.RPCholesky(), solver=rn.BlockPCG()),
    rn.NystromPCG(evd=rn.KrylovEVD(), rank=5),
    rn.DirectPSD(),
]


def test_kernel_ridge_against_scikit_learn():
    X, new, y = gaussian((700, 4)), gaussian((9, 4), seed=1), gaussian(700, seed=2)
    peer = KernelRidge(alpha=0.01, kernel="rbf", gamma=1 / 8).fit(X, y)
    fit = rn.solve_psd(rn.KernelMatrix(X, kernel=KERNEL), y, mu=0.01, rng=0)
    assert distance(fit.x, peer.dual_coef_) < 1e-10
    assert distance(rn.KernelMatrix(new, X, kernel=KERNEL) @ fit.x, peer.predict(new)) < 1e-9
    assert fit.iterations < 30


@pytest.mark.parametrize("evd", [rn.NystromEVD(), rn.RPCholesky()])
def test_iterations_do_not_grow_with_n(evd):
    steps = []
    for n in (300, 1200, 4800):
        K, mu = rn.KernelMatrix(gaussian((n, 2)), kernel=KERNEL), 1e-6 * n
        dimension = rn.leverage_scores(K, psd=True, mu=mu, rtol=0.1, rng=0).sum()
        algorithm = rn.NystromPCG(evd=evd, rank=round(2 * dimension))
        steps.append(algorithm(K, gaussian(n), mu=mu, tol=1e-10, rng=0).iterations)
    assert max(steps) <= min(steps[0] + 2, 12)


@pytest.mark.parametrize("name", ["1138_bus", "nos4"])
@pytest.mark.parametrize("tol", [1e-8, None])
def test_public_matrices(name, tol):
    G = public_matrix(f"spd/{name}")
    h = gaussian(G.shape[0])
    fit = rn.solve_psd(G, h, tol=tol, rng=0)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(h - G @ fit.x), rel=0.5)
    assert fit.residual_norm <= (tol or 1e-9) * np.linalg.norm(h)
    assert distance(fit.x, np.linalg.solve(G.toarray(), h)) < 1e-7


@given(
    st.sampled_from(EXACT),
    st.integers(1, 40),
    st.sampled_from(["f4", "f8", "c16"]),
    st.sampled_from(["f4", "f8", "c8"]),
)
def test_several_right_hand_sides_of_any_dtype(algorithm, n, matrix, vector):
    G, H = hermitian(n, 0.8 ** np.arange(n), matrix), gaussian((n, 4), vector)
    H[:, 1], H[:, 2], H[:, 3] = 0, 1e-9 * H[:, 2], H[:, 0]
    X = algorithm.prepare(G, mu=0.1, rng=n)(H).x
    assert X.dtype == np.result_type(G, H)
    for x, truth in zip(X.T, np.linalg.solve(G + 0.1 * np.eye(n), H).T, strict=True):
        assert distance(x, truth) < 300 * eps(X.dtype)


def test_block_pcg_takes_fewer_steps_and_both_take_a_start_and_a_preconditioner():
    G, H = hermitian(200, np.geomspace(1, 1e4, 200)), gaussian((200, 16))
    single, block = (solver(G, H, tol=1e-9, maxiter=2000) for solver in (rn.PCG(), rn.BlockPCG()))
    assert block.iterations < single.iterations / 5
    for solver in (rn.PCG(), rn.BlockPCG()):
        assert solver(G, H, x0=single.x, tol=1e-8, maxiter=9).iterations == 0
        iterate = solver(G, H[:, 0], M=7 * np.linalg.inv(G), tol=1e-9, maxiter=9)
        assert iterate.history.shape == (1,)
        assert distance(iterate.x, block.x[:, 0]) < 1e-6
        with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
            assert not solver(G, H, tol=1e-9, maxiter=3).converged


@pytest.mark.parametrize("algorithm", EXACT)
def test_singular_indefinite_and_unreachable(algorithm):
    G, h = hermitian(50, [3, 2, 1]), gaussian(50, seed=1)
    assert (
        distance(algorithm(G, G @ h, mu=0, rng=0).x, np.linalg.pinv(G, rtol=1e-9) @ G @ h) < 1e-12
    )
    with pytest.warns(rn.ConvergenceWarning, match="singular") as caught:
        assert not algorithm(G, h, mu=0, rng=0).converged
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(rn.ConvergenceWarning, match="rounding level"):
        assert algorithm(G, h, mu=1, tol=1e-20, rng=0).iterations < 30
    with pytest.raises(ValueError, match=r"^G is not positive semidefinite"):
        algorithm(hermitian(50, [3, -2, 1]), h, mu=0.1, rng=0)


def test_a_users_components_and_the_fallback():
    class Lapack(rn.PSDSolver):
        def __call__(self, G, h, *, M=None, x0=None, tol, maxiter):
            return rn.Iterate(x=np.linalg.solve(G.toarray(), h), iterations=1, converged=True)

    G, h = sp.diags_array(np.arange(1.0, 91)), np.ones(90)
    assert distance(rn.NystromPCG(solver=Lapack())(G, h, mu=1).x, 1 / np.arange(2, 92)) < 1e-14
    assert (
        rn.NystromPCG(max_rank=9, fallback=rn.DirectPSD())(G, h, mu=1).algorithm == rn.DirectPSD()
    )


def test_sketch_and_solve_drivers_are_their_formulas():
    G, h, S, mu = (
        hermitian(80, 0.8 ** np.arange(80), complex),
        gaussian(80),
        gaussian((80, 10)),
        0.1,
    )

    class Fixed(rn.SketchOpGen):
        def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
            return S

    Y = G @ S
    fit = rn.NystromSketchAndSolve(sketch=Fixed(), rank=10)(G, h, mu=mu, rng=0)
    nystrom = Y @ np.linalg.solve(S.T @ Y, Y.conj().T)
    assert distance(fit.x, np.linalg.solve(nystrom + mu * np.eye(80), h)) < 1e-12
    assert fit.residual_norm is None
    with pytest.warns(rn.ConvergenceWarning, match="Raise rank"):
        fit = rn.SubspaceSketchAndSolve(sketch=Fixed(), rank=10)(G, h, mu=mu, tol=1e-3, rng=0)
    assert (
        distance(fit.x, S @ np.linalg.solve(Y.conj().T @ Y + mu * S.T @ Y, Y.conj().T @ h)) < 1e-12
    )


@pytest.mark.parametrize("form", ["ridge", "summed", "kernel"])
def test_single_precision_is_as_accurate_as_cholesky(form):
    rng = np.random.default_rng(0)
    X, h, mu = rng.standard_normal((1000, 8), "f4"), rng.standard_normal(1000, "f4"), 2e-3
    K = rn.KernelMatrix(X, kernel=rn.RBF(length_scale=4.0))
    H = K.toarray() + mu * np.eye(1000, dtype="f4")
    truth = np.linalg.solve(H.astype(float), h)
    theirs = scipy.linalg.cho_solve(scipy.linalg.cho_factor(H), h)
    G, mu = {"ridge": (K.toarray(), mu), "summed": (H, 0.0), "kernel": (K, mu)}[form]
    fit = rn.solve_psd(G, h, mu=mu, rng=0)
    assert np.linalg.norm(fit.x - truth) <= 3 * np.linalg.norm(theirs - truth)


@pytest.mark.parametrize("solver", [rn.PCG(), rn.BlockPCG()])
def test_an_inconsistent_system_is_left_no_worse_than_at_zero(solver):
    rng = np.random.default_rng(0)
    W = scipy.sparse.random_array((300, 300), density=0.01, rng=rng)
    L, h = scipy.sparse.csgraph.laplacian(W + W.T), rng.standard_normal(300)
    with pytest.warns(rn.ConvergenceWarning):
        fit = rn.NystromPCG(solver=solver, rank=8)(L, h, mu=0.0, rng=0)
    assert fit.residual_norm < np.linalg.norm(h)
