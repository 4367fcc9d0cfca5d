import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import randnla as rn
from randnla.leastsquares.sparse.gram import is_cheap_to_square
from tests.matrices import backward_error, distance, gaussian, public_matrix, ridge_solution
from tests.sparse.graphs import indicators, table, workers_and_firms


class Refusal(rn.LeastSquaresSolver):
    def __call__(self, A, b, **options):
        raise AssertionError("it fell back")


ALONE = rn.SparseLstsq(fallback=Refusal())


def by_lapack(A, b, rcond=1e-11):
    """Return the solution of least norm and the rank."""
    D = A.toarray()
    x, _, rank, _ = np.linalg.lstsq(D.astype(np.result_type(D, float)), b, rcond=rcond)
    return x, rank


@settings(max_examples=40)
@given(
    levels=st.lists(st.integers(2, 90), min_size=1, max_size=3),
    numbers=st.integers(0, 3),
    view=st.sampled_from(["plain", "centred", "weighted", "complex"]),
    preconditioner=st.sampled_from([None, rn.Jacobi()]),
    seed=st.integers(0, 2**16),
)
def test_tables_get_the_rank_and_the_least_norm(levels, numbers, view, preconditioner, seed):
    A, b = table(1500, levels, numbers, seed), gaussian((1500, 2), seed=seed)
    if view == "centred":
        A = rn.centered(A)
    elif view == "weighted":
        A = rn.scaled(A, rows=np.linspace(0.5, 3, 1500))
    elif view == "complex":
        A = sp.csr_array(A * np.exp(1j * np.arange(A.shape[1])))
    fit = rn.SparseLstsq(preconditioner=preconditioner, fallback=Refusal())(A, b, rng=seed)
    x, rank = by_lapack(A, b)
    assert fit.rank == rank
    assert distance(fit.x, x) < 1e-9


@pytest.mark.parametrize("mu", [0, 1e-12, 1e-3, 50])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_lstsq_squares_a_table(mu, dtype):
    A, b = table(6000, (400, 250), 2).astype(dtype), gaussian(6000, dtype)
    fit = rn.lstsq(A, b, mu=mu, rng=0)
    assert type(fit.algorithm) is rn.SparseLstsq
    assert fit.x.dtype == dtype
    # QR of [A; √μI] would leave eps/μ in the null space, where the true solution has nothing.
    U, s, Vh = np.linalg.svd(A.toarray().astype(float), full_matrices=False)
    rank = np.sum(s > 1e-11 * s[0])
    truth = (s * (b @ U))[:rank] / (s[:rank] ** 2 + mu) @ Vh[:rank]
    assert distance(fit.x, truth) < (1e-9 if dtype == "f8" else 1e-6)
    assert fit.rank == (rank if not mu or (mu < 1e-6 and dtype == "f4") else A.shape[1])


@pytest.mark.parametrize("covariates", [0, 2])
def test_two_blocks_of_indicators_are_a_laplacian(covariates):
    pytest.importorskip("numba")
    A = workers_and_firms(30_000, 6000)
    A = sp.hstack([A, sp.csr_array(gaussian((A.shape[0], covariates)))], format="csr")
    x = A.T @ gaussian(A.shape[0], seed=1)  # It is in the row space, so none is shorter.
    fit = ALONE(A, A @ x, rng=0)
    assert distance(fit.x, x) < 1e-8
    assert fit.iterations < 200  # The diagonal takes thousands.
    links = sp.csr_array(A[:, : A.shape[1] - covariates])
    assert fit.rank == A.shape[1] - sp.csgraph.connected_components(links.T @ links)[0]


@pytest.mark.parametrize(("gap", "falls_back"), [(1e-3, False), (1e-9, True), (0, False)])
def test_a_value_that_squaring_cannot_tell_from_zero_goes_to_the_fallback(gap, falls_back):
    z, noise = gaussian((2, 3000, 1))
    A = sp.hstack([table(3000, (60,)), sp.csr_array(np.hstack([z, z + gap * noise]))], format="csr")
    fit = rn.SparseLstsq()(A, b := gaussian(3000, seed=1), rng=0)
    assert (type(fit.algorithm) is rn.SPIR) == falls_back
    assert fit.rank == by_lapack(A, b)[1]
    assert backward_error(A.toarray(), b, fit.x) < 1e-15


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
def test_single_precision_keeps_its_own_cutoff(gap):
    z, noise = gaussian((2, 3000, 1))
    A = sp.hstack([table(3000, (60,)), sp.csr_array(np.hstack([z, z + gap * noise]))]).astype("f4")
    b = gaussian(3000, "f4", seed=1)
    assert rn.SparseLstsq()(A, b, rng=0).rank == 60 + (2 if gap > 1e-3 else 1)


def test_a_faint_edge_is_not_taken_for_rank():
    A = indicators(*np.array([[0, 0, 1, 2, 2, 3, 1], [0, 1, 1, 2, 3, 3, 2]]))
    A = sp.csr_array(A * np.r_[np.ones(6), 1e-20][:, None])
    fit = rn.SparseLstsq()(A := sp.vstack([A, A]), b := np.arange(14.0), rng=0)
    assert fit.rank == 6
    assert distance(fit.x, by_lapack(A, b)[0]) < 1e-12


@pytest.mark.parametrize("name", ["Maragal_4", "ash958", "illc1850", "well1033"])
def test_public_matrices(name):
    A = sp.csr_array(public_matrix(f"lsq/{name}"), dtype=float)
    fit = rn.lstsq(A, b := gaussian(A.shape[0]), rng=0)
    x, rank = by_lapack(A, b)
    assert fit.rank == rank
    assert distance(fit.x, x) < (1e-7 if name == "Maragal_4" else 1e-11)


def test_a_prepared_solver_pickles_and_keeps_maxiter():
    A, b = table(3000, (200, 100)), gaussian(3000)
    solver = rn.SparseLstsq(preconditioner=rn.Jacobi())
    solve = pickle.loads(pickle.dumps(solver.prepare(A, rng=0)))
    assert distance(solve(b).x, by_lapack(A, b)[0]) < 1e-10
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        assert solve(b, maxiter=3).iterations == 3


@pytest.mark.parametrize("copies", [1, 2])
def test_after_plain_iteration_the_rank_waits_until_it_is_read(copies):
    block = sp.csr_array(np.array([[2.0, 1], [1, -1], [0, 1]]))
    A = sp.hstack(copies * [sp.kron(sp.eye_array(300), block)], format="csr")
    A = sp.vstack([A, A], format="csr")
    fit = rn.lstsq(A, b := gaussian(1800), rng=0)
    assert type(fit.algorithm) is rn.IterativeLstsq
    assert distance(fit.x, by_lapack(A, b)[0]) < 1e-12
    assert "rank=<on demand>" in repr(fit)
    A.data[:] = 0
    assert pickle.loads(pickle.dumps(fit)).rank == fit.rank == 600


@pytest.mark.parametrize(
    ("shape", "length", "rival", "is_cheap"),
    [
        ((500, 500), 24, 0, True),
        ((500, 500), 25, 2.4e9, False),
        ((500, 500), 25, 2.6e9, True),
        ((400, 200), 128, 0, True),
        ((400, 200), 129, 0, False),
    ],
)
def test_the_rows_that_are_cheap_to_square(shape, length, rival, is_cheap):
    S = sp.csr_array(np.ones(shape) * (np.arange(shape[1]) < length))
    assert is_cheap_to_square(S, rival) == is_cheap


@pytest.mark.parametrize("mu", [0, 2])
def test_a_table_of_many_factors(mu):
    A, b = table(2500, 12 * (60,), 1), gaussian(2500)
    assert (A.T @ A).nnz > 3 * A.nnz
    truth = ridge_solution(A.toarray(), b, mu) if mu else by_lapack(A, b)[0]
    assert distance(ALONE(A, b, mu=mu, rng=0).x, truth) < 1e-10


@pytest.mark.parametrize(("m", "is_damped"), [(1500, True), (150, False)])
def test_a_ridge_on_words_is_preconditioned_unless_they_far_outnumber_the_rows(m, is_damped):
    rng = np.random.default_rng(0)
    words = (900 * rng.random(30 * m) ** 4).astype(int)
    A = sp.csr_array((rng.random(30 * m), words, 30 * np.arange(m + 1)), (m, 900))
    fit = rn.IterativeLstsq()(A, b := gaussian(m), mu=1, rng=0)
    plain = rn.LSQR()(
        sp.vstack([A, sp.eye_array(900)]), np.pad(b, (0, 900)), tol=1e-15, maxiter=999
    )
    assert (fit.iterations < 0.7 * plain.iterations) == is_damped
    assert distance(fit.x, ridge_solution(A.toarray(), b, 1)) < 1e-11
