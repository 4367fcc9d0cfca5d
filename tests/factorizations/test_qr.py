import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla.backend import lapack
from randnla.backend.triangular import divide
from randnla.factorizations import modes
from tests.effort import every
from tests.matrices import (
    coherent,
    distance,
    double,
    eps,
    gaussian,
    kahan,
    orthogonality_loss,
    with_spectrum,
)

SMALL_BLOCKS = rn.HQRRP(block_size=16, s=8)
UNPIVOTED = [
    rn.RandomizedCholeskyQR(),
    rn.SketchedQR(),
    rn.RandomizedGramSchmidt(block_size=1),
    rn.RandomizedGramSchmidt(block_size=8),
]
PIVOTED = [rn.CQRRPT(), rn.HQRRP(), SMALL_BLOCKS]


def assert_factors(result, A):
    Q, R, *J = result
    S, unit = getattr(result, "S", None), eps(A.dtype)
    assert distance(Q @ R, A[:, J[0]] if J else A) < 60 * unit
    assert orthogonality_loss(Q if S is None else S @ Q) < 40 * unit
    assert not np.tril(R, -1).any()


@pytest.mark.parametrize("algorithm", [*UNPIVOTED, *PIVOTED])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_rounding_level_at_any_condition(algorithm, dtype):
    for cond in (1, 1e4, 1e8, 1e12, 1e16):
        A = with_spectrum(700, 40, np.geomspace(1, 1 / cond, 40), dtype)
        assert_factors(algorithm(A, rng=0), A)


@pytest.mark.parametrize(
    "driver", [rn.RandomizedCholeskyQR, rn.SketchedQR, rn.RandomizedGramSchmidt, rn.CQRRPT]
)
@pytest.mark.parametrize("sketch", [rn.Sampling(), rn.SASO(nnz=1)])
def test_a_sketch_that_lost_rank_is_mended(driver, sketch):
    for seed, A in enumerate([coherent(500, 20), np.eye(500, 20), np.eye(500, 20)[::-1]]):
        result = driver(sketch=sketch)(A, rng=seed)
        assert_factors(result, A)
        assert np.linalg.cond(result.Q) < 1e3


def trailing_norms(R, length):
    squares = np.pad(np.sum(np.abs(R) ** 2, axis=1), (0, length - len(R)))
    return np.sqrt(np.cumsum(squares[::-1])[::-1])


N = 200
HARD = {
    "Kahan": lambda: kahan(N),
    "Kahan, slowly graded": lambda: kahan(N, 1.45),
    "graded": lambda: with_spectrum(N, N, np.geomspace(1, 1e-12, N)),
    "stepped": lambda: with_spectrum(N, N, 1e-3 ** (np.arange(N) // 48)),
    "scaled columns": lambda: gaussian((N, N)) * np.geomspace(1e-10, 1, N),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("algorithm", PIVOTED)
def test_pivots_are_nearly_as_good_as_lapacks_at_every_rank(algorithm, name):
    A = np.vstack([HARD[name](), np.zeros((4 * N * isinstance(algorithm, rn.CQRRPT), N))])
    reference = trailing_norms(scipy.linalg.qr(A, mode="r", pivoting=True)[0][:N], N)
    floor = N * eps(float) * np.linalg.norm(A, 2)
    for seed in every(15, range(30)):
        ours = trailing_norms(algorithm(A, rng=seed).R, N)
        assert (ours <= 4 * reference + floor).all()
        assert np.median(ours / (reference + floor)) < (1.2 if "Kahan" not in name else 2)


@pytest.mark.parametrize("driver", [rn.CQRRPT, rn.HQRRP])
def test_the_rank_is_the_same_for_every_seed(driver):
    s = np.r_[np.geomspace(1, 1e-6, 20), np.full(20, 1e-10)]
    A, B = with_spectrum(900, 40, s), with_spectrum(900, 40, np.geomspace(1, 1e-12, 25))
    assert {driver(rank_tol=1e-8)(A, rng=seed).rank for seed in range(15)} == {20}
    assert {driver()(B, rng=seed).rank for seed in range(15)} == {25}
    assert driver()(0 * A, rng=0).rank == 0


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_work_shared_out_by_bands_and_panels(compiled, order, dtype):
    for algorithm, shape in [
        (rn.CQRRPT(), (8193, 130)),
        (rn.RandomizedCholeskyQR(), (30, 1)),
        (rn.HQRRP(), (150, 1030)),
    ]:
        A = np.asarray(gaussian(shape, dtype), order=order)
        assert_factors(algorithm(A, rng=0), A)


def test_inherited_rounding_errors_do_not_pass_for_rank():
    A = with_spectrum(600, 560, np.ones(200))
    assert {rn.HQRRP()(A, rng=seed).rank for seed in every(4, range(12))} == {200}


@pytest.mark.parametrize("algorithm", [SMALL_BLOCKS, rn.RandUTV(block_size=16)])
@pytest.mark.parametrize("shape", [(120, 90), (90, 120)])
def test_an_early_stop(algorithm, shape):
    A = with_spectrum(*shape, 0.7 ** np.arange(90), complex)

    def error(result):
        if isinstance(result, rn.UTVResult):
            return distance(result.U @ result.T @ result.Vh, A)
        return distance(result.Q @ result.R, A[:, result.J])

    for tol in (1e-1, 1e-7, 1e-13):
        result = algorithm(A, tol=tol, rng=0)
        assert error(result) == pytest.approx(result.error, rel=0.01)
        assert 0.4 * tol < result.error <= tol
    with pytest.warns(rn.ConvergenceWarning, match="Raise k"):
        result = algorithm(A, 21, tol=1e-9, rng=0)
    assert (len(result[1]), result.converged) == (21, False)
    assert error(result) == pytest.approx(result.error)


@given(
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(0, 40),
    st.sampled_from(modes.MODES),
    st.sampled_from(["f4", "c16"]),
)
def test_every_mode_has_scipys_shapes(m, n, rank, mode, dtype):
    A = gaussian((m, rank), dtype) @ gaussian((rank, n), dtype, seed=1)
    blocked = modes.pivoted(SMALL_BLOCKS, rn.as_operator(A), mode, np.random.default_rng(0))
    for ours, pivoting in [
        (rn.qr(A, mode=mode), False),
        (rn.qr(A, pivoting=True, mode=mode), True),
        (blocked, True),
    ]:
        theirs = scipy.linalg.qr(A, mode=mode, pivoting=pivoting)
        if mode == "raw":
            ours, theirs = (*ours[0], *ours[1:]), (*theirs[0], *theirs[1:])
            orgqr = scipy.linalg.get_lapack_funcs("orgqr", (A,))
            assert_factors((orgqr(ours[0][:, : min(m, n)], ours[1])[0], *ours[2:]), A)
        elif mode == "r":
            B = A[:, ours[1]] if pivoting else A
            assert distance(ours[0].conj().T @ ours[0], B.conj().T @ B) < 60 * eps(dtype)
        else:
            assert_factors(ours, A)
        assert [x.shape for x in ours] == [x.shape for x in theirs]


@pytest.mark.parametrize("pivoting", [False, True])
def test_a_large_tall_matrix_of_low_rank(pivoting):
    A = with_spectrum(2**15, 32, np.ones(20))
    result = rn.qr(A, pivoting=pivoting, rng=0)
    assert result.algorithm == (rn.CQRRPT(rank_tol=0) if pivoting else rn.RandomizedCholeskyQR())
    assert result.Q.shape == A.shape
    assert_factors(result, A)
    assert not pivoting or result.rank == 20
    A = gaussian(A.shape) * np.geomspace(1e-100, 1e100, 32)
    Q, R, *J = rn.qr(A, pivoting=pivoting, rng=0)
    assert max(map(distance, (Q @ R).T, (A[:, J[0]] if J else A).T)) < 1e-14
    with pytest.raises(ValueError, match="mode"):
        rn.qr(A, mode="reduced")


@pytest.mark.parametrize(
    ("algorithm", "factor"),
    [
        (rn.utv, 1 + 1e-4),
        (rn.RandUTV(), 2),
        (rn.RandUTV(block_size=16), 2),
        (rn.PowerURV(), 2),
        (rn.QLP(), 3),
    ],
)
def test_the_diagonal_of_a_utv_follows_the_singular_values(algorithm, factor):
    s = np.geomspace(1, 1e-10, 130)
    for seed, shape in enumerate([(130, 130), (170, 130), (130, 170)]):
        U, T, Vh = algorithm(A := with_spectrum(*shape, s), rng=seed)
        assert distance(U @ T @ Vh, A) < 1e-14
        assert np.abs(np.log(T.diagonal() / s)).max() < np.log(factor)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("distinct", [1, 3])
def test_the_rank_of_repeated_rows(dtype, distinct):
    rows = np.random.default_rng(0).standard_normal((distinct, 40)).astype(dtype)
    A = np.repeat(rows, 15_000 // distinct, axis=0)
    for seed in range(2):
        assert rn.qr(A, pivoting=True, rng=seed).rank == distinct
        assert rn.HQRRP()(A, rng=seed).rank == rn.CQRRPT()(A, rng=seed).rank == distinct


def test_many_small_rows_are_not_taken_for_rounding_errors():
    A = (1000 + np.random.default_rng(0).standard_normal((600, 600))).astype("f4")
    U, T, Vh = rn.QLP()(A, rng=0)
    assert np.linalg.norm(A - U @ T @ Vh) <= 20 * np.finfo("f4").eps * np.linalg.norm(A)
    for tol, allowed in [(None, 3e-5), (3e-6, 4e-6)]:
        Q, R, J = rn.HQRRP()(A, tol=tol, rng=0)
        assert np.linalg.norm(A[:, J] - Q @ R) <= allowed * np.linalg.norm(A)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e200), ("c16", 1e-200), ("f4", 1e-25)])
def test_only_harmless_blocks_of_a_triangle_are_inverted(monkeypatch, order, dtype, scale):
    Y, apply, inverted = gaussian((800, 130), dtype), lapack.apply_triangle, []

    def spy(name, R, X):
        inverted.extend([len(R)] * (name == "trmm"))
        apply(name, R, X)

    monkeypatch.setattr(lapack, "apply_triangle", spy)
    mixing = np.linalg.qr(gaussian((520, 130), dtype), mode="r")
    decaying = np.linalg.qr(with_spectrum(130, 130, np.geomspace(1, 1e-6, 130), dtype), mode="r")
    for R, least, most in [
        (mixing * np.geomspace(1e-3, 1e3, 130), 130, 130),
        (decaying, 64, 129),
        (kahan(130, 1.2), 0, 32),  # Its last rows are too small to matter.
    ]:
        inverted.clear()
        X, R = (Y @ R * scale).astype(dtype), (R * scale).astype(dtype)
        quotient = double(divide(np.array(X, order=order), R))
        limit = 4 * eps(dtype) * max(1, np.abs(quotient).max() / np.abs(Y).max())
        assert max(map(distance, (quotient @ R).T, double(X).T)) < limit
        assert least <= max(inverted, default=0) <= most


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1), ("f8", 1e200), ("c16", 1e-160), ("f4", 1)])
@pytest.mark.parametrize("power", [0.2, 0.3, 0.8])
def test_a_block_has_lapacks_pivots_whether_or_not_squaring_loses_them(dtype, scale, power):
    A = scale * with_spectrum(90, 40, np.geomspace(1, eps(dtype) ** power, 40), dtype)
    assert np.array_equal(rn.HQRRP()(A, rng=0).J[:32], scipy.linalg.qr(A, pivoting=True)[2][:32])


def test_a_large_q_is_formed_by_panels():
    A = gaussian((1040, 1030), "f4")
    assert_factors(rn.qr(A, pivoting=True, rng=0), A)


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e200), ("c16", 1e-200), ("f4", 1e25)])
def test_r_alone_of_a_tall_matrix_has_lapacks_pivots(dtype, scale):
    A = with_spectrum(2**14, 32, np.geomspace(1, eps(dtype) ** 0.6, 32), dtype)
    dependent = A.copy()
    dependent[:, 3], dependent[:, 4] = 0, 3 * A[:, 9]
    for X in (A, dependent, A * np.geomspace(1e-4, 1, len(A), dtype="f4")[:, None]):
        R, J = rn.qr(scale * X, pivoting=True, mode="r", rng=0)
        assert (R.shape, R.dtype, np.tril(R, -1).any()) == (X.shape, X.dtype, False)
        R, B = double(R[:32]) / scale, double(X[:, J])
        assert distance(R.conj().T @ R, B.conj().T @ B) < 20 * eps(dtype)
        T, order = scipy.linalg.qr(double(X), mode="r", pivoting=True)
        assert np.array_equal(J[:16], order[:16])
        floor = 20 * eps(dtype)
        assert np.abs(R.diagonal()) == pytest.approx(np.abs(T.diagonal()), rel=0.05, abs=floor)
    A[5, 5] = np.nan
    with pytest.raises(ValueError, match="A contains NaN"):
        rn.qr(A, pivoting=True, mode="r")


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_randutv_in_single_precision_is_as_orthonormal_as_householder_qr(dtype):
    U, T, Vh = rn.RandUTV()(gaussian((300, 300), dtype), rng=0)
    assert U.dtype == T.dtype == Vh.dtype == dtype
    assert max(orthogonality_loss(U), orthogonality_loss(Vh)) < 10 * eps(dtype)


@pytest.mark.parametrize("sketch", [rn.SASO(), rn.SRFT(), rn.Rademacher()])
def test_hqrrp_pivots_well_with_any_sketch(sketch):
    A = rn.testing.with_spectrum(150, 60, 0.7 ** np.arange(60), dtype=complex, rng=0)
    Q, R, J = rn.HQRRP(sketch=sketch, block_size=8, s=4)(A, rng=0)
    assert distance(Q @ R, A[:, J]) < 1e-14
    lapack = rn.DirectPivotedQR()(A).R
    assert all(np.linalg.norm(R[k:]) < 2 * np.linalg.norm(lapack[k:]) for k in range(60))
