"""Swapping the parts of a sketch-and-precondition driver."""

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from tests.effort import every
from tests.matrices import (
    backward_error,
    coherent,
    distance,
    gaussian,
    least_squares_problem,
    ridge_solution,
)

drivers = pytest.mark.parametrize("driver", [rn.SPO1, rn.SPIR])


class UniformRows(rn.SketchOpGen):
    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        return sp.eye_array(n_cols, format="csr")[rng.choice(n_cols, n_rows, replace=False)]


class Unscaled(rn.SketchOpGen):
    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        return 1e6 * rng.standard_normal((n_rows, n_cols))


class Jacobi(rn.PreconditionerGen):
    def __call__(self, A_sk, *, mu=0.0):
        return np.diag(1 / np.sqrt(np.linalg.norm(A_sk, axis=0) ** 2 + mu))


class SteepestDescent(rn.IterativeSolver):
    def __call__(self, F, g, *, x0=None, tol, maxiter):
        x, steps = np.zeros(F.shape[1], g.dtype) if x0 is None else x0, 0
        while steps < maxiter and np.linalg.norm(s := F.H @ (g - F @ x)) > tol * np.linalg.norm(g):
            x, steps = x + s * (np.linalg.norm(s) / np.linalg.norm(F @ s)) ** 2, steps + 1
        return rn.Iterate(x=x, iterations=steps, converged=steps < maxiter)


class Liar(rn.IterativeSolver):
    def __call__(self, F, g, *, x0=None, tol, maxiter):
        return rn.Iterate(x=np.zeros(F.shape[1]), iterations=1, converged=True)


@drivers
@pytest.mark.parametrize("mu", [0, 0.5])
@pytest.mark.parametrize("shape", [(400, 20), (20, 400)])
@pytest.mark.parametrize(
    "parts", [{"sketch": Unscaled()}, {"preconditioner": Jacobi()}, {"solver": SteepestDescent()}]
)
def test_a_users_component(driver, mu, shape, parts):
    A, b = gaussian(shape), gaussian(shape[0], seed=1)
    assert distance(driver(**parts)(A, b, mu=mu, rng=0).x, ridge_solution(A, b, mu)) < 1e-13


def test_refinement_makes_even_steepest_descent_backward_stable():
    A, b, _ = least_squares_problem(900, 20, 1e9, 0.1)
    assert backward_error(A, b, rn.SPIR(solver=SteepestDescent())(A, b, rng=0).x) < 1e-15


@drivers
def test_a_solvers_word_is_not_taken(driver):
    with pytest.warns(rn.ConvergenceWarning):
        assert not driver(solver=Liar())(gaussian((90, 9)), gaussian(90, seed=1), rng=0).converged


@drivers
@pytest.mark.parametrize("sketch", [UniformRows(), rn.SASO(nnz=1)], ids=["rows", "CountSketch"])
@pytest.mark.parametrize("rest", [0, 1])
def test_a_sketch_that_lost_rank_is_mended(driver, sketch, rest):
    A, b = coherent(600, 30), gaussian(600, seed=1)
    A[30:] *= rest
    for seed in range(10):
        fit = driver(sketch=sketch, sampling_factor=2)(A, b, rng=seed)
        assert fit.rank == 30
        assert distance(fit.x, np.linalg.lstsq(A, b)[0]) < 1e-13


@drivers
@pytest.mark.parametrize("n", [1, 2, 3, 10])
@pytest.mark.parametrize("factor", [1, 1.2, 4])
def test_tiny_sketches_over_many_seeds(driver, n, factor):
    A, b = np.sign(gaussian((40, n))), gaussian(40, seed=1)
    for seed in every(3, range(25)):
        x = driver(sampling_factor=factor)(A, b, rng=seed).x
        assert distance(x, np.linalg.lstsq(A, b)[0]) < 1e-12


def test_the_bounds_given_to_the_solver_hold():
    class Spy(rn.IterativeSolver):
        def __call__(self, F, g, *, x0=None, tol, maxiter):
            seen.append((F.singular_bounds, np.linalg.svdvals(F.toarray())))
            return rn.LSQR()(F, g, tol=tol, maxiter=maxiter)

    seen, (A, b, _) = [], least_squares_problem(900, 40, 1e6, 1)
    for seed in range(30):
        rn.SPO1(solver=Spy())(A, b, rng=seed)
    assert len(seen) == 30
    assert all(low < s[-1] and s[0] < high < 2 * s[0] for (low, high), s in seen)


@pytest.mark.parametrize(
    "preconditioner", [rn.QRPreconditioner(), rn.SVDPreconditioner()], ids=repr
)
@pytest.mark.parametrize("shape", [(50, 9), (4, 9)])
def test_a_preconditioner_orthonormalises_the_augmented_sketch(preconditioner, shape):
    A_sk = gaussian(shape, complex)
    Q = np.vstack([A_sk, 0.5 * np.eye(9)]) @ preconditioner(A_sk, mu=0.25)
    assert distance(Q.conj().T @ Q, np.eye(9)) < 1e-14
