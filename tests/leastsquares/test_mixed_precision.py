"""SPIR on a copy in single precision: as stable on either side of each condition for the copy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla.backend import jit
from randnla.backend.rounding import round_into
from randnla.core import memory
from randnla.leastsquares.factoring import mixed_precision
from randnla.operators.storage import dense
from tests.effort import every
from tests.matrices import (
    backward_error,
    distance,
    eps,
    exact_solution,
    gaussian,
    householder_solution,
    least_squares_problem,
    peak,
    ridge_solution,
)

M, N = 2000, 64
MIXED = rn.SPIR(mixed_precision=True)


@pytest.fixture
def copies(monkeypatch):
    """List the shape of each copy that is made."""
    pytest.importorskip("numba")
    made, make = [], mixed_precision.single_copy

    def spy(A, X):
        if (copy := make(A, X)) is not None:
            made.append(copy.shape)
        return copy

    monkeypatch.setattr(mixed_precision, "single_copy", spy)
    return made


@pytest.fixture
def small(copies, compiled, monkeypatch):
    """Do the same, and allow a copy of a small matrix."""
    monkeypatch.setattr(dense, "_MIN_ROUNDED_ENTRIES", 1)
    return copies


def assert_stable(A, b, fit, limit=2):
    assert fit.converged
    assert backward_error(A, b, fit.x) <= limit * eps(float)


def spread(cond, seed):
    return least_squares_problem(M, N, cond, 0, float, seed)[0]


def one_weak_direction(cond, seed):
    return rn.testing.with_spectrum(M, N, np.r_[np.ones(N - 1), 0.1 / cond], rng=seed)


def coherent(cond, seed):
    """All the weight is in N rows, so that the rounding errors do not average out."""
    A = 1e-3 * spread(cond, seed)
    A[:N] = np.linalg.qr(spread(cond, seed), mode="r") * 1e3
    A[:N] = np.linalg.qr(gaussian((N, N), seed=seed)).Q @ A[:N]
    return A


def graded_columns(cond, seed):
    return spread(cond, seed) * np.geomspace(1e-12, 1e12, N)


def like_rows(cond, seed):
    """Twenty copies of each row have the same rounding errors."""
    return np.tile(least_squares_problem(M // 20, N, cond, 0, float, seed)[0], (20, 1))


@pytest.mark.parametrize("make", [spread, one_weak_direction, coherent, graded_columns, like_rows])
def test_both_sides_of_the_condition_number(small, make):
    sides = set()
    for seed, cond in enumerate([1e2, 1e5, 1e6, 3e6, 1e7, 3e7, 1e10]):
        A = make(cond, seed)
        fitted, noise = A @ (gaussian(N) / np.linalg.norm(A, axis=0)), gaussian(M, seed=seed)
        noise -= (Q := np.linalg.qr(A).Q) @ (Q.T @ noise)
        for residual in every(2, [1e-3, 1, 1e-1, 1e3], seed):
            b = fitted + residual * np.linalg.norm(fitted) / np.linalg.norm(noise) * noise
            small.clear()
            fit, truth = MIXED(A, b, rng=seed), exact_solution(A, b)
            plain = rn.SPIR()(A, b, rng=seed)
            if not small:
                np.testing.assert_array_equal(fit.x, plain.x)
            limit = 2 if small else 4  # SPIR stops at 4 eps. The copy must not use up that margin.
            assert_stable(A, b, fit, limit)
            assert_stable(A / np.linalg.norm(A, axis=0), b, _in_units(fit, A), limit)
            assert distance(fit.x, truth) <= fit.forward_error
            assert fit.iterations <= 1.4 * plain.iterations
            assert bool(small) if cond <= 1e5 else not small or cond < 1e10
            sides.add(bool(small))
    assert sides == {True, False}


def _in_units(fit, A):
    return rn.LeastSquaresResult(**vars(fit) | {"x": fit.x * np.linalg.norm(A, axis=0)})


@pytest.mark.parametrize("solver", [rn.NormalCG(), rn.LSQR(), rn.Chebyshev(), rn.HeavyBall()])
@pytest.mark.parametrize("is_wide", [False, True])
def test_any_solver_and_either_shape(small, solver, is_wide):
    A, b, _ = least_squares_problem(M, N, 1e5, 0.1)
    A, b = (A.T.copy(), b[:N]) if is_wide else (A, b)
    fit = rn.SPIR(solver=solver, mixed_precision=True)(A, b, rng=0)
    assert_stable(A, b, fit)
    assert distance(fit.x, ridge_solution(A, b, 0)) < 1e-7
    assert small == [(M, N)]


def test_ridge_lost_rank_and_several_right_hand_sides(small):
    A = spread(1e3, 0)
    B = np.column_stack([gaussian(M, complex), A[:, 0], np.zeros(M)])
    assert distance(MIXED(A, B, mu=1e-4, rng=0).x, ridge_solution(A, B, 1e-4)) < 1e-12
    A[:, 1], A[:, 5] = A[:, 2] + A[:, 3], 0
    fit = MIXED(A, B, rng=0)
    assert fit.rank == N - 2
    assert distance(fit.x, np.linalg.lstsq(A, B, rcond=1e-12)[0]) < 1e-10
    assert len(small) == 2


def test_a_copy_that_is_far_worse_than_foreseen_gives_way(small, monkeypatch):
    make = mixed_precision.single_copy
    A, b, _ = least_squares_problem(M, N, 1e3, 0.1)
    spoilt = rn.as_operator(A * (1 + 1e-3 * gaussian((M, N), seed=1)))
    monkeypatch.setattr(mixed_precision, "single_copy", lambda _, X: make(spoilt, X))
    fit = MIXED(A, b, rng=0)
    assert small
    assert_stable(A, b, fit, 4)


@pytest.mark.parametrize("scale", [1e-200, 1e-35, 1e-20, 1e20, 1e35, 1e200])
def test_a_column_beyond_the_range_of_single_precision(small, scale):
    A, b, _ = least_squares_problem(M, N, 1e2, 0.1)
    units = np.r_[scale, np.ones(N - 1)]
    assert distance(MIXED(A * units, b, rng=0).x * units, householder_solution(A, b)) < 1e-12
    assert bool(small) == (1e-20 <= scale <= 1e20)


def test_no_copy_where_it_would_not_pay_or_not_fit(small, monkeypatch):
    A, b, x = least_squares_problem(M, N, 1e3, 0.1)
    rn.SPIR()(A, b, rng=0)
    MIXED(A, b, tol=1e-3, rng=0)
    MIXED(A, b, x0=x, rng=0)
    MIXED(A.astype("f4"), b.astype("f4"), rng=0)
    MIXED(sp.csr_array(A), b, rng=0)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "machine_memory", lambda: 2.9 * A.nbytes)
        assert_stable(A, b, MIXED(A, b, rng=0))
    with monkeypatch.context() as patch:
        patch.setattr(jit, "available", lambda: False)
        assert_stable(A, b, MIXED(A, b, rng=0))
    assert not small
    monkeypatch.setattr(memory, "machine_memory", lambda: 3 * A.nbytes)
    assert_stable(A, b, MIXED(A, b, rng=0))
    assert small


def test_maxiter_and_monitors_reach_into_the_stages(small):
    A, b, _ = least_squares_problem(M, N, 1e5, 0.1)
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        assert MIXED(A, b, maxiter=23, rng=0).iterations == 23
    with pytest.warns(rn.ConvergenceWarning), rn.monitor(lambda event: event.step == 3):
        assert MIXED(A, b, rng=0).iterations == 3
    assert len(small) == 2


def test_passes_over_the_copy_are_counted(small):
    A, b, _ = least_squares_problem(M, N, 1e3, 0.1)
    fit, plain = MIXED(rn.counted(A), b, rng=0), MIXED(A, b, rng=0)
    np.testing.assert_array_equal(fit.x, plain.x)
    assert fit.iterations + 5 <= fit.passes <= fit.iterations + 9


@pytest.mark.parametrize("order", "CF")
def test_at_full_size_it_holds_little_beside_the_copy(copies, order):
    A, b, x = least_squares_problem(16_000, 160, 1e3, 0.1)
    A, fits = np.asarray(A, order=order), []
    MIXED(A, b, rng=0)  # Compiling allocates too.
    assert peak(lambda: fits.append(MIXED(A, b, rng=0))) < 0.8 * A.nbytes
    assert copies == [A.shape] * 2
    assert fits[0].backward_error < 2 * eps(float)
    assert distance(fits[0].x, x) < 1e-10


def test_lstsq_allows_it():
    A = rn.as_operator(np.broadcast_to(1.0, (100_000, 2_000)))
    assert rn.explain(rn.lstsq, A, np.ones(100_000)).steps[0].algorithm.mixed_precision


@given(m=st.integers(1, 70), n=st.integers(1, 70), order=st.sampled_from("CF"))
def test_the_copy_has_the_nearest_singles(m, n, order):
    pytest.importorskip("numba")
    band, out = np.asarray(gaussian((m + 5, n)), order=order)[2:-3], np.empty((m, n), "f4")
    round_into(out, band)
    np.testing.assert_array_equal(out, band.astype("f4"))
