"""Rows and columns on very different scales."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from tests.effort import every
from tests.matrices import distance, eps, gaussian, public_matrix, with_spectrum

FORMS = [np.asarray, sp.csr_array, aslinearoperator]
STABLE = {
    "lstsq": rn.lstsq,
    "SPIR": rn.SPIR(),
    "SPIR-LSQR-SVD": rn.SPIR(solver=rn.LSQR(), preconditioner=rn.SVDPreconditioner()),
    "Normal": rn.NormalLstsq(sketch=rn.SASO()),
    "Direct": rn.DirectLstsq(),
    "prepared": lambda A, b, rng: rn.SPIR().prepare(A, rng=rng)(b),
    "ridge_path": lambda A, b, rng: rn.ridge_path(A, b, [0], rng=rng)[0],
}
OTHERS = {
    "SPO1": rn.SPO1(),
    "Iterative": rn.IterativeLstsq(),
    "saddle": lambda A, b, rng: rn.saddle(A, b, np.zeros((A.shape[1], *b.shape[1:])), rng=rng),
}
stable = pytest.mark.parametrize("solve", STABLE.values(), ids=list(STABLE))
drivers = pytest.mark.parametrize("solve", (STABLE | OTHERS).values(), ids=[*STABLE, *OTHERS])


def graded(m, n, row_decades, column_decades, seed):
    """Return a well-conditioned sparse pattern with its rows and columns scaled, and the latter."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.1) + 4 * np.eye(m, n)
    units = 10 ** rng.uniform(0, column_decades, n)
    return 10 ** rng.uniform(0, row_decades, (m, 1)) * A * units, units


@stable
@pytest.mark.parametrize("form", FORMS)
def test_a_public_matrix_whose_entries_span_37_decades(solve, form):
    A, x = public_matrix("square/temp").toarray(), gaussian(180)
    fit = solve(form(A), A @ x, rng=0)
    assert (fit.rank, fit.converged) == (180, True)
    assert distance(fit.x, x) < 1e-11


@given(
    name=st.sampled_from(list(STABLE)),
    form=st.sampled_from(FORMS),
    shape=st.sampled_from([(40, 40), (45, 30), (400, 20), (30, 45), (20, 400)]),
    rows=st.sampled_from([0, 8, 16, 30]),
    columns=st.sampled_from([0, 8, 16, 30]),
    seed=st.integers(0, 1000),
)
def test_a_consistent_system_is_solved_however_it_is_scaled(name, form, shape, rows, columns, seed):
    A, _ = graded(*shape, rows, columns, seed)
    b = A @ gaussian(shape[1], seed=seed)
    fit = STABLE[name](form(A), b, rng=seed)
    assert distance(A @ fit.x, b) < 1e-12
    assert fit.residual_norm < 1e-12 * np.linalg.norm(b)


@stable
@pytest.mark.parametrize("shape", [(40, 40), (300, 20)])
def test_each_unknown_is_right_in_its_own_units(solve, shape):
    for seed in every(2, range(6)):
        (A, units), y = graded(*shape, 14, 14, seed), gaussian(shape[1], seed=seed)
        assert distance(solve(A, A @ (y / units), rng=seed).x * units, y) < 1e-9


@drivers
@pytest.mark.parametrize("penalty", [1e8, 1e20, 1e40])
def test_constraints_by_penalty_on_noisy_data(solve, penalty):
    A, B, fixed = gaussian((300, 12)), gaussian((300, 2), seed=1), gaussian((3, 2), seed=2)
    free = np.linalg.lstsq(A[:, 3:], B - A[:, :3] @ fixed)[0]
    stacked = np.vstack([A, penalty * np.eye(3, 12)]), np.vstack([B, penalty * fixed])
    assert distance(solve(*stacked, rng=0).x, np.vstack([fixed, free])) < 1e-11


@stable
@pytest.mark.parametrize(("penalty", "dtype"), [(1e16, "f8"), (1e40, "f8"), (1e9, "f4")])
def test_constraints_that_each_hold_every_unknown(solve, penalty, dtype):
    A, b = gaussian((300, 12)), gaussian(300, seed=1)
    x = scipy.linalg.lapack.dgglse(A[3:], A[:3], b[3:], b[:3])[3]
    w = np.where(np.arange(300) < 3, penalty, 1)
    fit = solve((w[:, None] * A).astype(dtype), (w * b).astype(dtype), rng=0)
    assert fit.rank == 12
    assert distance(fit.x, x) < eps(dtype) ** 0.5  # κ·eps, at the weights that are left


@drivers
def test_boundary_values_by_penalty(solve):
    T = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(8, 8))
    A = sp.csr_array(sp.kronsum(T, T) + sp.diags_array(1e20 * (np.arange(64) < 8)))
    x = gaussian(64)
    assert distance(solve(A, A @ x, rng=0).x, x) < 1e-11


@pytest.mark.parametrize("solve", [rn.lstsq, rn.SPIR(), rn.IterativeLstsq()])
def test_a_loose_tolerance_is_not_met_by_the_heavy_rows_alone(solve):
    A, b = gaussian((300, 12)), gaussian(300, seed=1)
    x = solve(np.vstack([A, 1e12 * np.eye(1, 12)]), np.append(b, 1e12), tol=1e-6, rng=0).x
    assert distance(x[1:], np.linalg.lstsq(A[:, 1:], b - A[:, 0])[0]) < 1e-4


@given(
    name=st.sampled_from([*STABLE, *OTHERS]),
    shape=st.sampled_from([(30, 30), (200, 15), (20, 30)]),
    decades=st.sampled_from([8, 16, 30]),
    seed=st.integers(0, 1000),
)
def test_any_right_hand_side_does_as_well_as_lapack_or_warns(name, shape, decades, seed):
    A, b = graded(*shape, decades, decades, seed)[0], gaussian(shape[0], seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if name in OTHERS else "error", rn.ConvergenceWarning)
        fit = (STABLE | OTHERS)[name](A, b, rng=seed)
    bar = np.linalg.norm(b - A @ np.linalg.lstsq(A, b)[0]) if fit.converged else np.linalg.norm(b)
    assert np.linalg.norm(b - A @ fit.x) <= bar + 1e-2 * np.linalg.norm(b)


@stable
def test_the_units_of_a_wide_systems_equations_leave_its_solution_alone(solve):
    A, b = gaussian((15, 60)), gaussian(15, seed=1)
    units = np.geomspace(1, 1e30, 15)
    A_scaled = units[:, None] * A
    assert distance(solve(A_scaled, units * b, rng=0).x, np.linalg.lstsq(A, b)[0]) < 1e-13
    # For b as it is, rounding the exact solution would leave a residual of 1e14.
    assert np.linalg.norm(b - A_scaled @ solve(A_scaled, b, rng=0).x) < 0.9 * np.linalg.norm(b)


class Diverging(rn.IterativeSolver):
    """Sound for `sound` calls, and wild after that."""

    def __init__(self, sound):
        self.sound = sound

    def __call__(self, F, g, *, x0=None, tol, maxiter):
        self.sound -= 1
        x = rn.LSQR()(F, g, tol=max(tol, 1e-4), maxiter=maxiter).x
        return rn.Iterate(x=x if self.sound >= 0 else 1e9 * x, iterations=1, converged=True)


@pytest.mark.parametrize("driver", [rn.SPIR, rn.IterativeLstsq])
@pytest.mark.parametrize("shape", [(200, 10), (10, 200)])
def test_a_diverging_correction_is_not_kept(driver, shape):
    A, b = gaussian(shape), gaussian(shape[0], seed=1)
    for sound, most in [(0, np.inf), (1, 1e-2)]:
        with pytest.warns(rn.ConvergenceWarning):
            fit = driver(solver=Diverging(sound))(A, b, rng=0)
        assert np.linalg.norm(b - A @ fit.x) <= np.linalg.norm(b)
        assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ fit.x))
        assert distance(fit.x, np.linalg.lstsq(A, b)[0]) < most


@pytest.mark.parametrize("mu", [0, 1e-3])
def test_plain_iteration_scales_the_columns_only_where_the_solution_is_unique(mu):
    A, units = gaussian((200, 10)), np.geomspace(1, 1e9, 10)
    b, ridge = gaussian(200, seed=1), np.sqrt(mu) * np.diag(1 / units)
    x = rn.IterativeLstsq()(A * units, b, mu=mu, rng=0).x
    assert (
        distance(x * units, np.linalg.lstsq(np.vstack([A, ridge]), np.pad(b, (0, 10)))[0]) < 1e-11
    )
    A = with_spectrum(200, 10, np.ones(6)) * np.geomspace(1, 1e4, 10)
    for seed in range(20):  # Unscaled, the short columns end near the tolerance, on either side.
        with warnings.catch_warnings(action="ignore", category=rn.ConvergenceWarning):
            fit = rn.IterativeLstsq()(A, b := gaussian(200, seed=seed), rng=0)
        assert distance(fit.x, np.linalg.lstsq(A, b)[0]) < 1e-8
        assert fit.backward_error < 10 * np.finfo(float).eps


@stable
def test_a_duration_beside_its_two_timestamps_gets_the_least_norm(solve):
    rng = np.random.default_rng(0)
    start, duration = 1.7e9 + rng.integers(10**7, size=500), rng.integers(1000, size=500)
    A, b = np.column_stack([start, start + duration, duration]), duration + gaussian(500)
    p, q = np.linalg.lstsq(A[:, [0, 2]] / [1e9, 1], b)[0] / [1e9, 1]
    fit = solve(A, b, rng=0)
    assert fit.rank == 2
    assert distance(fit.x, np.array([2 * p - q, p + q, 2 * q - p]) / 3) < 1e9 * eps(float)
