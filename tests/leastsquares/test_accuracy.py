"""Backward stability, certified data and real matrices."""

import re
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from tests import matrices
from tests.effort import every
from tests.matrices import (
    backward_error,
    distance,
    eps,
    gaussian,
    householder_solution,
    least_squares_problem,
)

STABLE = [
    rn.NormalLstsq(),
    rn.NormalLstsq(sketch=rn.SASO()),
    rn.SPIR(),
    rn.SPIR(solver=rn.LSQR(), preconditioner=rn.SVDPreconditioner()),
    rn.lstsq,
]
stable = pytest.mark.parametrize(
    "solve", STABLE, ids=["Normal", "Normal-sketched", "SPIR", "SPIR-LSQR-SVD", "lstsq"]
)
drivers = pytest.mark.parametrize(
    "solve",
    [*STABLE, rn.SPO1()],
    ids=["Normal", "Normal-sketched", "SPIR", "SPIR-LSQR-SVD", "lstsq", "SPO1"],
)


@stable
@pytest.mark.parametrize("cond", [1, 1e4, 1e6, 1e8, 1e10, 1e12])
@pytest.mark.parametrize("residual", [1e-12, 1e-8, 1e-4, 1])
def test_the_backward_error_is_that_of_householder_qr(solve, cond, residual):
    for seed, dtype in every(2, enumerate([float, float, float, complex]), 1):
        A, b, _ = least_squares_problem(1500, 40, cond, residual, dtype, seed)
        fit = solve(A, b, rng=seed)
        limit = 10 * max(backward_error(A, b, householder_solution(A, b)), eps(dtype))
        assert max(backward_error(A, b, fit.x), fit.backward_error) <= limit
        assert (fit.rank, fit.converged) == (40, True)
        assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ fit.x), rel=1e-3)


@stable
@pytest.mark.parametrize(("dtype", "cond"), [("f8", 1e4), ("f8", 1e12), ("c16", 1e10), ("f4", 1e4)])
def test_wide_problems_are_backward_and_forward_stable(solve, dtype, cond):
    A = least_squares_problem(1500, 40, cond, 0, dtype)[0].conj().T
    for b in (gaussian(40, dtype), A @ gaussian(1500, dtype)):
        x = solve(A, b, rng=0).x
        assert backward_error(A, b, x) < 10 * eps(dtype)
        assert distance(x, matrices.ridge_solution(A, b, 0)) < 20 * cond * eps(dtype)


@pytest.mark.parametrize("cond", [1e4, 1e8])
def test_one_solve_is_forward_but_not_backward_stable(cond):
    A, b, x = least_squares_problem(1500, 40, cond, 1e-2)
    fit = rn.SPO1()(A, b, rng=0)
    assert distance(fit.x, x) < 30 * distance(householder_solution(A, b), x)
    assert fit.backward_error == pytest.approx(backward_error(A, b, fit.x), rel=1)
    if cond == 1e8:
        with pytest.warns(rn.ConvergenceWarning):
            assert not rn.SPO1()(A, b, tol=1e-15, rng=0).converged


@pytest.mark.parametrize("solve", [rn.SPIR(), rn.SPO1(), rn.IterativeLstsq()], ids=repr)
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("wide", [False, True])
def test_tol_is_met_and_saves_iterations(solve, tol, wide):
    A, b, _ = least_squares_problem(900, 60, 20, 0.1)
    A, b = (A.T, b[:60]) if wide else (A, b)
    fit = solve(A, b, tol=tol, rng=0)
    assert backward_error(A, b, fit.x) <= min(tol, 3 * fit.backward_error)
    assert fit.iterations < solve(A, b, rng=0).iterations


@pytest.mark.parametrize("cond", [1e2, 1e6, 1e10])
@pytest.mark.parametrize("maxiter", [0, 3, 12])
def test_the_reported_backward_error_is_the_true_one(cond, maxiter):
    A, b, _ = least_squares_problem(900, 30, cond, 1e-3)
    B = np.column_stack([b, b + 1e3 * A[:, 0], gaussian(900, seed=3)])
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        fit = rn.SPIR()(A, B, tol=1e-20, maxiter=maxiter, rng=0)
    assert fit.iterations == maxiter
    for error, b, x in zip(fit.backward_error, B.T, fit.x.T, strict=True):
        truth = backward_error(A, b, x)
        assert truth / 3 - 1e-15 <= error <= 3 * truth + 1e-15


@drivers
@given(
    m=st.integers(1, 120),
    n=st.integers(1, 120),
    mu=st.sampled_from([1e-3, 1, 1e4]),
    dtype=st.sampled_from([float, complex]),
)
def test_ridge(solve, m, n, mu, dtype):
    A, b = gaussian((m, n), dtype), gaussian(m, dtype, 1)
    fit = solve(A, b, mu=mu, rng=0)
    assert distance(fit.x, matrices.ridge_solution(A, b, mu)) < 1e-11
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ fit.x), abs=1e-12)


@drivers
@pytest.mark.parametrize("c", [1e-150, 1e150])
def test_ridge_at_extreme_scales(solve, c):
    for A in (gaussian((90, 9)), gaussian((9, 90))):
        b = gaussian(len(A), seed=1)
        x = solve(c * A, c * b, mu=c * c, rng=0).x
        assert distance(x, matrices.ridge_solution(A, b, 1)) < 1e-13


def exact_least_norm(C, E, b):
    """Solve in rational arithmetic, given a full-rank factorisation A = C·E."""

    def solved(G, y):
        T = np.column_stack([G, y])
        for i in range(len(T)):
            T[i] /= T[i, i]
            others = np.arange(len(T)) != i
            T[others] -= np.outer(T[others, i], T[i])
        return T[:, -1]

    C, E, b = (np.vectorize(Fraction, otypes=[object])(X.astype(float)) for X in (C, E, b))
    return (E.T @ solved(E @ E.T, solved(C.T @ C, C.T @ b))).astype(float)


@drivers
@pytest.mark.parametrize("seed", range(12))
def test_least_norm_in_the_users_variables_whatever_their_units(solve, seed):
    rng = np.random.default_rng(seed)
    C, b = rng.integers(-9, 10, (200, 6)), rng.integers(-9, 10, 200)
    dependent = np.array([[1, 0, 0, 0, 0, 0], [0, 1, -2, 0, 0, 0], [0, 0, 0, 0, 0, 0]]).T
    E = np.hstack([np.eye(6), dependent])[:, rng.permutation(9)] * 2.0 ** rng.integers(-20, 21, 9)
    fit, x = solve(C @ E, b, rng=seed), exact_least_norm(C, E, b)
    assert fit.rank == 6
    assert distance(fit.x, x) < 1e-11
    assert distance(C @ E @ fit.x, C @ E @ x) < 1e-11


@drivers
def test_columns_of_any_size_keep_their_rank(solve):
    A, b, units = gaussian((300, 9)), gaussian(300, seed=1), np.geomspace(1e-120, 1e120, 9)
    fit = solve(A * units, b, rng=0)
    assert fit.rank == 9
    assert distance(fit.x * units, np.linalg.lstsq(A, b)[0]) < 1e-12


@drivers
def test_the_dummy_variable_trap_on_many_rows(solve):
    m = 400_000
    dummies = np.eye(3)[np.arange(m) * 7 % 3]
    A, b = np.column_stack([np.full(m, 0.1), dummies]), gaussian(m) + dummies[:, 0]
    fit = solve(A, b, rng=0)
    assert fit.rank == 3
    assert distance(fit.x, np.linalg.lstsq(A, b)[0]) < 1e-11


@stable
@pytest.mark.parametrize("shape", [(600, 80), (80, 600)])
def test_a_spectrum_that_fades_into_rounding(solve, shape):
    A = matrices.with_spectrum(*shape, np.geomspace(1, 1e-20, 80))
    b = A @ gaussian(shape[1])
    fit = solve(A, b, rng=0)
    assert 50 < fit.rank < 66
    assert np.linalg.norm(b - A @ fit.x) < 1e-12 * np.linalg.norm(b)


NIST = [
    "Norris",
    "Pontius",
    "NoInt1",
    "NoInt2",
    "Filip",
    "Longley",
    *(f"Wampler{i}" for i in range(1, 6)),
]


@stable
@pytest.mark.parametrize("name", NIST)
def test_nist_certified_coefficients(solve, name):
    path = matrices.data_file(f"nist/{name}.dat")
    certified = re.findall(r"^\s+B(\d+)\s+(\S+)\s+\S+\s*$", path.read_text(), re.MULTILINE)
    powers, truth = np.array(certified, float).T
    data = np.loadtxt(path, skiprows=60)
    y, X = data[:, 0], data[:, 1:]
    A = X**powers if X.shape[1] == 1 else np.column_stack([np.ones(len(y)), X])

    def worst_digits(solution):
        orders = (np.random.default_rng(seed).permutation(len(y)) for seed in range(20))
        errors = [np.abs(solution(A[rows], y[rows]) / truth - 1).max() for rows in orders]
        return -np.log10(max(*errors, 1e-15))

    assert worst_digits(lambda A, y: solve(A, y, rng=0).x) >= worst_digits(householder_solution) - 1


@pytest.mark.parametrize(
    ("name", "rhs", "rank"),
    [
        ("well1033", "_rhs1", 320),
        ("illc1850", "_rhs1", 712),
        ("ash958", None, 292),
        ("Maragal_4", "_b", 801),
    ],
)
def test_public_matrices_against_lapack(name, rhs, rank):
    A = matrices.public_matrix(f"lsq/{name}")
    b = matrices.public_matrix(f"lsq/{name}{rhs}") if rhs else gaussian(A.shape[0])
    b = np.ravel(b.toarray() if sp.issparse(b) else b)
    x, _, _, s = np.linalg.lstsq(A.toarray(), b)
    real_sketch = rn.SPIR(sampling_factor=1.6)
    for solve, form in [(rn.lstsq, A), (rn.lstsq, A.toarray()), (real_sketch, A)]:
        fit = solve(form, b, rng=0)
        assert (fit.rank, fit.converged) == (rank, True)
        assert distance(fit.x, x) < 100 * eps(float) * s[0] / s[rank - 1]
    assert fit.iterations > 30


@pytest.mark.parametrize("solve", [*STABLE, rn.SPO1(), rn.IterativeLstsq(), rn.LowRankRidge()])
@pytest.mark.parametrize(("c", "mu"), [(1, 1e7), (1, 1e40), (1, 1e250), (1e-200, 1)])
def test_a_penalty_that_dwarfs_the_matrix_leaves_x_its_digits(solve, c, mu):
    for A in (c * gaussian((90, 9)), c * gaussian((9, 90))):
        b = gaussian(len(A), seed=1)
        assert distance(solve(A, b, mu=mu, rng=0).x, matrices.ridge_solution(A, b, mu)) < 1e-14
