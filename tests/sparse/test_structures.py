"""Eigenvalues that are small beside ‖A‖, and values that an iteration could miss."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, eigsh

import randnla as rn
from randnla.eigen import inertia
from randnla.routes import smallest_svd
from tests.matrices import orthogonality_loss, public_matrix
from tests.sparse.graphs import grid, grid_spectrum, random_graph
from tests.sparse.structures import (
    CANTILEVER_ROOTS,
    EPS,
    beam,
    faults_of,
    held,
    lowest_pairs,
    lumped,
    plate,
    printed,
)


def uniform(elements):
    return np.full(elements, 1 / elements)


def assert_lowest(fit, A, B=None):
    k = len(fit.w)
    assert fit.converged
    assert not list(faults_of(fit, A, B, lowest_pairs(A, B, k + 20), np.arange(k + 1)))


@pytest.mark.parametrize("penalty", [1e18, 1e40])
@pytest.mark.parametrize("elements", [50, 170])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
@pytest.mark.parametrize("options", [{"which": "smallest"}, {"sigma": 0}, {"sigma": 5}], ids=str)
def test_a_cantilever_held_by_penalties(penalty, elements, form, options):
    K, M = beam(uniform(elements))
    fit = rn.eigh(form(held(K, [0, 1], penalty)), 4, B=form(M), rng=0, **options)
    assert fit.w == pytest.approx(CANTILEVER_ROOTS**4, rel=1e-5)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])
@pytest.mark.parametrize(("sign", "which"), [(1, "smallest"), (-1, "largest")])
def test_a_penalty_hides_nothing_from_any_route(form, sign, which):
    A = held(grid(1, 150), [0], 1e22)
    truth = 2 - 2 * np.cos(np.pi * np.array([1, 3, 5]) / 299)
    assert rn.eigh(form(sign * A), 3, which=which, rng=0).w == pytest.approx(sign * truth, rel=1e-6)


@pytest.mark.parametrize("rotary", [1e-14, 0])
@pytest.mark.parametrize("elements", [60, 200])
def test_a_token_rotary_mass_or_none(rotary, elements):
    K, M = beam(uniform(elements))[0][2:, 2:], lumped(uniform(elements), rotary)[2:, 2:]
    fit = rn.eigh(K, 3, which="smallest", B=M, rng=0)
    assert fit.w == pytest.approx(np.sort(eigsh(K, 3, M, sigma=0)[0]), rel=1e-6)
    assert_lowest(fit, K, M)


def test_a_mass_matrix_that_is_singular_off_its_diagonal():
    A, B = grid(18, 18) + sp.eye_array(324), grid(18, 18, decades=1)
    assert_lowest(rn.eigh(A, 5, which="smallest", B=B, rng=0), A, B)
    with pytest.raises(ValueError, match='which="smallest" or sigma'):
        rn.eigh(A, 5, B=B, rng=0)


def test_more_modes_than_masses():
    A, B = grid(18, 18) + sp.eye_array(324), sp.diags_array(1.0 * (np.arange(324) < 3))
    truth = 1 / np.linalg.eigvalsh(np.linalg.inv(A.toarray())[:3, :3])[::-1]
    assert rn.eigh(A, 3, which="smallest", B=B, rng=0).w == pytest.approx(truth)
    with pytest.raises(ValueError, match="lower rank"):
        rn.eigh(A, 4, which="smallest", B=B, rng=0)


@pytest.mark.parametrize("digits", [6, 10, 14])
def test_null_modes_that_a_file_has_made_negative(digits):
    K, M = plate(uniform(9), 1.3 * uniform(9))
    K = printed(K, digits)
    fit = rn.ShiftInvert()(K, 6, B=M, rng=0)
    assert_lowest(fit, K, M)


@pytest.mark.parametrize("mode", [1, 2, 3])
def test_the_nearest_mode_of_a_long_beam(mode):
    n = 1500
    T = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    truth = (2 * (n + 1) * np.sin(mode * np.pi / (2 * n + 2))) ** 4
    assert rn.eigh(T @ T, 1, sigma=1.1 * truth, rng=0).w == pytest.approx([truth], rel=1e-4)


@settings(max_examples=15)
@given(decades=st.floats(0, 60), scale=st.sampled_from([1, 1e-120, 1e120]), seed=st.integers(0, 99))
def test_no_change_of_units_alters_the_modes(decades, scale, seed):
    K, M = beam(uniform(40))
    D = sp.diags_array(10 ** np.random.default_rng(seed).uniform(0, decades / 2, 80))
    fit = rn.eigh(scale * D @ K[2:, 2:] @ D, 3, which="smallest", B=D @ M[2:, 2:] @ D, rng=seed)
    assert fit.w / scale == pytest.approx(CANTILEVER_ROOTS[:3] ** 4, rel=1e-4)


@pytest.mark.parametrize("shift", [-3, 1e3])
@pytest.mark.parametrize("shape", [(1, 3000), (12, 12, 12)])
def test_a_shift_of_the_matrix_costs_no_accuracy(shift, shape):
    L = grid(*shape)
    fit = rn.eigh(L + shift * sp.eye_array(L.shape[0]), 5, which="smallest", rng=0)
    truth = grid_spectrum(*shape)
    assert fit.w - shift == pytest.approx(truth[:5], abs=1e-6 * truth[5] + 1e-12)


def test_the_public_matrices_with_a_singular_mass_and_with_tiny_values():
    K, M = (sp.csr_array(public_matrix(name)) for name in ("spd/bcsstk13", "mass/bcsstm13"))
    w = rn.eigh(K, 5, which="smallest", B=M, rng=0).w
    assert w == pytest.approx(np.sort(eigsh(K, 5, M, sigma=0)[0]), rel=1e-7)
    A = sp.csc_array(public_matrix("square/reorientation_1"))
    w = rn.eigh(A, 3, sigma=0, rng=0).w
    assert np.abs(w) == pytest.approx(np.sort(np.abs(eigsh(A, 3, sigma=0)[0])), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("soft", [0, 0.05])
def test_lobpcg_finds_a_mode_that_its_preconditioner_ignores(seed, soft):
    """The diagonal of the last two rows is so large that their residuals count for nothing."""
    pair = 1e4 * np.ones((2, 2)) + soft * np.eye(2)
    A = sp.block_diag([grid(12, 12, decades=0.3) + sp.eye_array(144), pair], "csr")
    fit = rn.LOBPCG()(A, 3, rng=seed)
    assert fit.converged
    assert fit.w == pytest.approx(np.linalg.eigvalsh(A.toarray())[:3], rel=1e-5, abs=1e-9)


def test_lobpcg_does_not_claim_what_it_could_not_check(monkeypatch):
    monkeypatch.setattr(inertia, "_LEAST_WEIGHT", 0)
    with pytest.warns(rn.ConvergenceWarning, match="missed no smaller"):
        assert not rn.LOBPCG(maxiter=100)(grid(9, 9) + sp.eye_array(81), 2, rng=0).converged


@pytest.mark.parametrize("rank", [6, 12])
def test_lobpcg_with_few_masses(rank):
    A, B = held(grid(1, 300), [0], 1), sp.diags_array(1.0 * (np.arange(300) % 25 == 24))
    B = B @ sp.diags_array(1.0 * (np.arange(300) < 25 * rank))
    truth = 1 / np.linalg.eigvalsh(B @ np.linalg.inv(A.toarray()) @ B)[:-4:-1]
    assert rn.LOBPCG()(A, 3, B=B, rng=0).w == pytest.approx(truth)


@pytest.mark.parametrize("seed", range(4))
def test_lobpcg_on_weights_over_many_decades(seed):
    L = random_graph(200, 5, 7, seed)
    fit = rn.LOBPCG(preconditioner=rn.ApproximateCholesky())(L, 13, rng=seed)
    assert fit.w == pytest.approx(np.linalg.eigvalsh(L.toarray())[:13], rel=1e-5, abs=1e-7)


def test_lobpcg_polishes_null_vectors_for_as_long_as_they_improve():
    """Those that pause on the way may stop at the root of rounding."""
    residuals = []
    for seed in range(6):
        bodies = np.random.default_rng(seed).standard_normal((15, 14, 20))  # of nullity six
        K = sp.block_diag([sp.csr_array(E.T @ E) for E in bodies], "csr")
        V = rn.LOBPCG()(K, 3, rng=0).V
        residuals.append(np.linalg.norm(K @ V, axis=0).max() / abs(K).sum(axis=1).max())
    assert min(residuals) < 32 * EPS
    assert max(residuals) < (32 * EPS) ** 0.5


def dimers(n, weak):
    """A chain of alternating bonds, whose end states are exponentially close to zero."""
    bonds = np.resize([weak, 1.0], n - 1)
    return sp.diags_array([bonds, bonds], offsets=[-1, 1], format="csr")


@pytest.mark.parametrize(("n", "weak", "sigma"), [(400, 0.5, 0), (400, 0.7, 0), (401, 0.2, 1e-3)])
def test_a_shift_in_a_band_gap_with_states_inside_it(n, weak, sigma):
    A = dimers(n, weak)
    fit = rn.eigh(A, 5, sigma=sigma, rtol=1e-9, rng=0)
    truth = np.sort(np.abs(np.linalg.eigvalsh(A.toarray()) - sigma))[:5]
    assert np.abs(fit.w - sigma) == pytest.approx(truth, abs=1e-9)
    assert orthogonality_loss(fit.V) < 1e-13
    assert fit.iterations < 200


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
@pytest.mark.parametrize("sigma", [-1e18, 1e18])
def test_a_shift_far_outside_the_spectrum(form, sigma):
    truth = grid_spectrum(18, 19)[:: -int(np.sign(sigma))][:3]
    assert rn.eigh(form(grid(18, 19)), 3, sigma=sigma, rng=0).w == pytest.approx(truth, abs=1e-8)


def test_a_penalty_does_not_make_a_buckled_structure_semidefinite():
    A = held(grid(20, 20) - 0.5 * sp.eye_array(400), [0], 1e12)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        rn.eigh(A, 3, which="smallest", psd=True, rng=0)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_lobpcg_beside_penalties(form):
    A = held(grid(14, 14), np.arange(14), 1e24)
    fit = rn.eigh(form(A), 3, which="smallest", M=sp.diags_array(1 / A.diagonal()), rng=0)
    assert fit.converged
    assert fit.w == pytest.approx(np.linalg.eigvalsh(A.toarray()[14:, 14:])[:3], rel=1e-5)


def assert_triplets(fit, A, truth):
    (U, s, Vh), k = fit, len(fit.s)
    rounding = 32 * EPS * truth[-1]
    assert fit.converged
    assert s == pytest.approx(truth[:k], rel=1e-3, abs=rounding)
    assert max(orthogonality_loss(U), orthogonality_loss(Vh.T)) < 1e-13
    residuals = np.vstack([A @ Vh.T - U * s, A.T @ U - Vh.T * s])
    assert np.linalg.norm(residuals, axis=0).max() <= max(1e-4 * (truth[k] - truth[0]), rounding)


@pytest.mark.parametrize("scale", [1, 300])
def test_a_table_with_a_repeated_column(scale, monkeypatch):
    monkeypatch.setattr(smallest_svd, "cost", lambda *_: 1e3)  # as if it were far larger
    A = sp.random_array((1200, 300), density=0.02, rng=np.random.default_rng(1), format="csc")
    A = sp.hstack([scale * A[:, [0, 0]], A[:, 1:]], "csr")
    truth = scipy.linalg.svdvals(A.toarray())[::-1]
    assert_triplets(rn.svd(A, 3, which="smallest", rng=0), A, truth)
    monkeypatch.setattr(smallest_svd, "bordering_cost", lambda *_: np.inf)
    fit = rn.svd(A, 3, which="smallest", rng=0)
    assert type(fit.algorithm) is not rn.DirectSVD
    assert_triplets(fit, A, truth)


@pytest.mark.parametrize(
    "least", [np.full(30, 2e-12), np.geomspace(1e-14, 1e-11, 30), np.r_[0, 0, 3e-13, 1e-12, 1e-3]]
)
def test_singular_values_just_above_rounding(least, monkeypatch):
    monkeypatch.setattr(smallest_svd, "cost", lambda *_: 1e3)  # as if it were far larger
    truth, rng = np.r_[least, np.linspace(0.1, 1, 300 - len(least))], np.random.default_rng(0)
    blocks = np.linalg.qr(rng.normal(size=(2, 100, 3, 3))).Q
    turns = [sp.bsr_array((Q, range(100), range(101))).tocsr() for Q in blocks]
    A = turns[0] @ sp.diags_array(rng.permutation(truth)) @ turns[1]
    fit = rn.svd(A, 5, which="smallest", rng=0)
    assert type(fit.algorithm) is rn.ShiftInvert
    assert_triplets(fit, A, truth)
