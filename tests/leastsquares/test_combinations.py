"""Every sketch, preconditioner and solver, together."""

import itertools

import numpy as np
import pytest

import randnla as rn
from tests.classical.test_solvers import SOLVERS
from tests.effort import every
from tests.matrices import (
    backward_error,
    distance,
    eps,
    gaussian,
    least_squares_problem,
    with_spectrum,
)
from tests.sketching.test_generators import GENERATORS

PRECONDITIONERS = [
    rn.QRPreconditioner(),
    rn.PivotedQRPreconditioner(),
    rn.SVDPreconditioner(),
    rn.CholeskyPreconditioner(),
]


@pytest.mark.parametrize("sketch", GENERATORS, ids=repr)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_against_lapack(sketch, dtype):
    A, b, _ = least_squares_problem(150, 8, 1e3, 1e-3, dtype)
    x = np.linalg.lstsq(A, b)[0]
    parts = enumerate(itertools.product(PRECONDITIONERS, SOLVERS))
    for seed, (preconditioner, solver) in every(5, parts, GENERATORS.index(sketch)):
        fit = rn.SPIR(sketch=sketch, preconditioner=preconditioner, solver=solver)(A, b, rng=seed)
        assert distance(fit.x, x) < 1e4 * eps(dtype), (preconditioner, solver)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("n", [1, 2, 3, 5, 30])
def test_every_solver_in_every_driver_even_for_small_n(solver, n):
    A, B, C = gaussian((200, n)), gaussian((200, 2), seed=1), gaussian((n, 2), seed=2)
    inverse, ridge = np.linalg.pinv(A), np.linalg.solve(A.T @ A + np.eye(n), A.T @ B)
    for seed in every(8, range(8), n):
        pairs = [
            (rn.SPO1(solver=solver)(A, B, rng=seed).x, inverse @ B),
            (rn.SPIR(solver=solver)(A, B[:, 0], rng=seed).x, inverse @ B[:, 0]),
            (rn.SPIR(solver=solver)(A.T, C, rng=seed).x, inverse.T @ C),
            (rn.SPS2(solver=solver)(A, B, C, rng=seed).x, inverse @ (B - inverse.T @ C)),
            (rn.LowRankRidge(solver=solver)(A, B, mu=1, rng=seed).x, ridge),
            (rn.IterativeLstsq(solver=solver)(A, B, rng=seed).x, inverse @ B),
        ]
        assert max(itertools.starmap(distance, pairs)) < 1e-12


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS, ids=repr)
def test_refinement_is_backward_stable_with_any_parts(solver, preconditioner):
    for cond in (3e5, 1e11):
        A, b, _ = least_squares_problem(900, 30, cond, 1e-2)
        x = rn.SPIR(solver=solver, preconditioner=preconditioner)(A, b, rng=0).x
        assert backward_error(A, b, x) < 10 * eps(float)


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS, ids=repr)
def test_the_preconditioned_condition_number_depends_only_on_the_range(preconditioner):
    S, A = rn.SASO()(120, 900, rng=0), with_spectrum(900, 30, np.ones(30))
    delta = rn.effective_distortion(S, A)
    for cond in (1, 1e5, 1e10):
        A = with_spectrum(900, 30, np.geomspace(1, 1 / cond, 30))
        assert np.linalg.cond(A @ preconditioner(S @ A)) == pytest.approx(
            (1 + delta) / (1 - delta), rel=1e-4
        )
