import itertools
import pickle

import numpy as np
import pytest

import randnla as rn
from tests.matrices import assert_follows, distance, gaussian, hermitian


@pytest.mark.parametrize("accelerated", [False, True])
def test_pivots_follow_the_residual_diagonal(accelerated):
    A, chances = hermitian(4, [4, 1, 0.3, 0.1], complex), {}
    for i, j in itertools.permutations(range(4), 2):
        left = (A.diagonal() - np.abs(A[i]) ** 2 / A[i, i]).real
        chances[i, j] = A[i, i].real * left[j] / left.sum()
    algorithm, rng = rn.RPCholesky(accelerated=accelerated), np.random.default_rng(0)
    assert_follows([algorithm(A, 2, rng=rng).pivots for _ in range(800)], chances)


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("tol", [1e-1, 1e-5, 1e-9, 1e-13])
def test_tolerances_in_both_norms(accelerated, tol):
    A = hermitian(150, 0.7 ** np.arange(150))
    result = rn.RPCholesky(accelerated=accelerated, norm="trace")(A, tol=tol, rng=0)
    F, J = result.factor, result.pivots
    assert np.trace(A - F @ F.T) <= tol * np.trace(A) < np.trace(A - F[:, :-1] @ F[:, :-1].T) * 1.1
    assert result.error == pytest.approx(1 - np.sum(F**2) / np.trace(A), abs=1e-14)
    assert distance(F @ F[J].T, A[:, J]) < 1e-14
    result = w, V = pickle.loads(
        pickle.dumps(rn.RPCholesky(accelerated=accelerated)(A, tol=tol, rng=0))
    )
    assert distance(V * w @ V.T, A) <= result.error + 2e-15 <= tol + 2e-15


def test_it_reads_few_entries():
    entries = []

    def kernel(X, Y):
        entries.append(len(X) * len(Y))
        return rn.RBF()(X, Y)

    rn.RPCholesky()(rn.KernelMatrix(gaussian((5000, 2)), kernel=kernel), 40, rng=0)
    assert sum(entries) < 2 * 5000 * 40


@pytest.mark.parametrize("A", [hermitian(40, [3, 2, -1]), 1 - np.eye(40), np.eye(40) - 0.1])
def test_an_indefinite_matrix_is_refused(A):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        rn.RPCholesky()(A, 30, rng=0)


@pytest.mark.parametrize(("dtype", "features", "length"), [("f4", 4, 2.0), ("f8", 2, 1.0)])
def test_pivots_near_rounding_level_do_no_harm(dtype, features, length):
    X = np.random.default_rng(0).standard_normal((1500, features)).astype(dtype)
    K = rn.KernelMatrix(X, kernel=rn.RBF(length_scale=length))
    whole, errors = K.toarray().astype(float), []
    for seed in range(12):
        result = rn.RPCholesky()(K, 800, rng=seed)
        F = result.factor.astype(float)
        error = np.linalg.norm(whole - F @ F.T) / np.linalg.norm(whole)
        assert error <= result.error <= 100 * np.finfo(dtype).eps
        errors.append(error)
    assert np.median(errors) <= 12 * np.finfo(dtype).eps
