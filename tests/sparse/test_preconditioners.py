import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import randnla as rn
from randnla.backend import elimination, jit
from tests.matrices import distance, gaussian
from tests.sparse.graphs import balanced, grid, random_graph

ELIMINATING = rn.PreconditionedPSD(preconditioner=rn.ApproximateCholesky())
EVERY = [rn.Jacobi(), rn.SparseCholesky(), rn.ApproximateCholesky(), rn.NystromPreconditioner()]


@pytest.fixture
def fast():
    pytest.importorskip("numba")


@pytest.mark.parametrize("phases", [(1,), (1, -1), (1, 1j, -1)])
def test_the_mean_of_the_factored_matrix_is_the_matrix(phases, fast):
    G = random_graph(12, 14, 1, phases=phases) + 0.1 * sp.eye_array(12)
    draws = [np.linalg.inv(rn.ApproximateCholesky()(G, rng=seed).toarray()) for seed in range(600)]
    error, spread = np.abs(np.mean(draws, axis=0) - G), np.std(draws, axis=0) / len(draws) ** 0.5
    assert spread.max() > 1e-3
    assert (error <= 5 * spread + 1e-5).all()


@pytest.mark.parametrize("width", [1, 2])
def test_a_band_is_not_eliminated_from_its_ends_alone(width, fast, monkeypatch):
    n, sweeps = 10_000, []
    W = sp.diags_array([1.0] * width, offsets=range(1, width + 1), shape=(n, n))
    L = sp.csr_array(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T)
    by_length = elimination._by_length

    def counted(lengths):
        sweeps.append(len(lengths))
        return by_length(lengths)

    monkeypatch.setattr(elimination, "_by_length", counted)
    fit = ELIMINATING(L, h := L @ gaussian(n), mu=0, tol=1e-8, rng=0)
    assert distance(L @ fit.x, h) <= 1e-8
    assert sum(sweeps) == n
    assert len(sweeps) < 200


def test_a_tree_is_eliminated_exactly(fast):
    L = grid(200, decades=3)
    assert (
        distance(
            rn.ApproximateCholesky()(L, rng=0).toarray(), np.linalg.pinv(L.toarray(), rtol=1e-12)
        )
        < 1e-4
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("decades", [0, 8])
@pytest.mark.parametrize("shape", [(70, 70), (17, 17, 17)])
def test_the_steps_do_not_grow_with_the_weights(shape, decades, seed, fast):
    L = grid(*shape, decades=decades, seed=seed)
    fit = ELIMINATING(L, h := L @ gaussian(L.shape[0]), mu=0, tol=1e-8, rng=seed)
    assert fit.iterations < 60
    assert distance(L @ fit.x, h) <= 1e-8


@settings(max_examples=60)
@given(
    n=st.integers(2, 60),
    degree=st.floats(0.5, 12),
    phases=st.sampled_from([(1,), (1, -1), (1, 1j)]),
    mu=st.sampled_from([0, 1e-3, 5]),
    preconditioner=st.sampled_from(EVERY[:3]),
    seed=st.integers(0, 2**16),
)
def test_any_dominant_matrix_gets_the_solution_of_least_norm(
    n, degree, phases, mu, preconditioner, seed
):
    G = random_graph(n, degree, 2, seed, phases)
    H = G.toarray() + mu * np.eye(n)
    h = H @ gaussian(n, seed=seed)
    fit = rn.PreconditionedPSD(preconditioner=preconditioner)(G, h, mu=mu, rng=seed)
    assert distance(fit.x, np.linalg.pinv(H, rtol=1e-13, hermitian=True) @ h) < 1e-8


@pytest.mark.parametrize("preconditioner", EVERY, ids=repr)
@pytest.mark.parametrize("solver", [rn.PCG(), rn.BlockPCG()], ids=repr)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_many_components_and_right_hand_sides(preconditioner, solver, dtype):
    L = random_graph(300, 2.5).astype(dtype)
    H = balanced(L, 3).astype(dtype)
    joined = rn.PreconditionedPSD(preconditioner=preconditioner, solver=solver)
    fit = pickle.loads(pickle.dumps(joined.prepare(L, mu=0, rng=0)))(H)
    assert fit.x.dtype == dtype
    truth = np.linalg.pinv(L.toarray().astype(float), rtol=1e-10) @ H
    assert distance(fit.x, truth) < 2e3 * np.finfo(dtype).eps


def test_a_right_hand_side_outside_the_range_gets_a_warning_and_the_pseudoinverse():
    L, h = grid(20, 20, decades=2), gaussian(400) + 1
    with pytest.warns(rn.ConvergenceWarning, match="outside its range"):
        fit = ELIMINATING(L, h, mu=0, rng=0)
    assert not fit.converged
    assert distance(fit.x, np.linalg.pinv(L.toarray(), rtol=1e-12) @ h) < 1e-9


def test_other_matrices_are_refused_by_naming_what_fits():
    L = grid(10, 10)
    with pytest.raises(ValueError, match=r"diagonally dominant.*SparseCholesky, Jacobi"):
        rn.ApproximateCholesky()(L @ L)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        rn.SparseCholesky()(L - sp.eye_array(100))


def test_without_the_compiled_loops_elimination_is_exact(fast, monkeypatch):
    L, h = grid(15, 15, decades=2), gaussian(225)
    M = rn.ApproximateCholesky()(L, mu=1.0, rng=0)
    made_with_them = M @ h
    monkeypatch.setattr(jit, "available", lambda: False)
    assert distance(M @ h, made_with_them) < 1e-13
    exact = np.linalg.solve(L.toarray() + np.eye(225), h)
    assert distance(rn.ApproximateCholesky()(L, mu=1.0, rng=0) @ h, exact) < 1e-13


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("solver", [rn.PCG(), rn.BlockPCG()], ids=repr)
def test_a_singular_system_ends_near_rounding_and_does_not_wander(solver, seed):
    L, sides = random_graph(400, 3, 1, seed), 1 if solver == rn.PCG() else 6
    H = L @ gaussian((400, sides), seed=seed)
    with pytest.warns(rn.ConvergenceWarning):
        iterate = solver(L, H, tol=1e-18, maxiter=5000)
    assert iterate.iterations < 1500
    assert distance(iterate.x, np.linalg.pinv(L.toarray(), rtol=1e-12) @ H) < 1e-8
