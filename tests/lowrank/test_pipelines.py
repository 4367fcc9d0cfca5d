"""Range finders, QB and SVD pipelines, and working to a tolerance."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randnla as rn
from tests.matrices import distance, gaussian, orthogonality_loss, with_spectrum


class MyRangeFinder(rn.RangeFinder):
    def __call__(self, A, k, *, rng=None):
        S = np.random.default_rng(rng).standard_normal((A.shape[1], k))
        return np.linalg.qr(A @ S).Q


class PlainQB(rn.QBDecomposer):
    """It returns a bare tuple, and stops short."""

    def __call__(self, A, k=None, *, tol=None, rng=None):
        Q = MyRangeFinder()(A, 5, rng=rng)
        return Q, Q.conj().T @ A


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize(
    "qb",
    [rn.QB2(rf=rn.RF1(tsog=rn.TSOG1(p=2))), rn.QB1(rf=MyRangeFinder()), rn.QB2(rf=MyRangeFinder())],
)
def test_pipelines_and_a_users_subclass(qb, dtype):
    truth = 0.8 ** np.arange(100)
    A = with_spectrum(200, 100, truth, dtype)
    U, s, Vh = rn.QBSVD(qb=qb)(A, 50, rng=0)
    assert U.dtype == Vh.dtype == dtype
    assert distance((U * s) @ Vh, A) < 2 * truth[50]


def test_a_plain_tuple_is_measured_and_padded():
    A = with_spectrum(60, 40, 0.5 ** np.arange(40))
    result = rn.QBSVD(qb=PlainQB())(A, 8, rng=0)
    assert result.error == pytest.approx(distance(result.toarray(), A), rel=1e-6)
    assert len(result.s) == 8
    assert max(orthogonality_loss(result.U), orthogonality_loss(result.Vh.T)) < 1e-14
    assert distance(result.as_operator() @ np.eye(40), result.toarray()) < 1e-14


@pytest.mark.parametrize("p", range(6))
@pytest.mark.parametrize("q", [1, 2, 3])
def test_p_counts_products_and_q_stabilisations(p, q):
    A, products, stabilised = gaussian((30, 20)), [], []

    class Spy(rn.Stabilizer):
        def __call__(self, X, *, rng=None):
            stabilised.append(len(products))
            return rn.LUStabilizer()(X)

    def counted(M):
        return lambda X: (products.append(1), M @ X)[1]

    forward, backward = counted(A), counted(A.T)
    operator = LinearOperator(A.shape, forward, backward, forward, A.dtype, backward)
    assert rn.TSOG1(p=p, q=q, stabilizer=Spy())(operator, 4, rng=0).shape == (20, 4)
    assert (len(products), stabilised) == (p, list(range(q, p + 1, q)))


@pytest.mark.parametrize("stabilizer", [rn.CholeskyOrth(), rn.HouseholderOrth(), rn.LUStabilizer()])
def test_many_power_iterations_lose_nothing(stabilizer):
    truth = np.geomspace(1, 1e-26, 60)
    rf = rn.RF1(tsog=rn.TSOG1(p=41, stabilizer=stabilizer))
    s = rn.QBSVD(qb=rn.QB1(rf=rf))(with_spectrum(90, 60, truth), 30, rng=0).s
    np.testing.assert_allclose(s, truth[:30], atol=1e-14)


def test_the_expected_error_bound_of_halko_martinsson_and_tropp():
    s, k, extra = 1 / np.arange(1.0, 81), 10, 5
    A, qb = np.diag(s), rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=0)))
    errors = [np.linalg.norm(A - qb(A, k + extra, rng=seed).toarray()) for seed in range(100)]
    assert np.mean(errors) <= np.sqrt(1 + k / (extra - 1)) * np.linalg.norm(s[k:])


@pytest.mark.parametrize("q", [0, 1, 2])
def test_their_spectral_bounds_with_power_iteration(q):
    s, k, extra = np.arange(1.0, 81) ** -0.5, 10, 5
    A, rf, t = np.diag(s), rn.RF1(tsog=rn.TSOG1(p=2 * q)), s ** (2 * q + 1)
    bases = (rf(A, k + extra, rng=seed) for seed in range(60))
    errors = np.array([np.linalg.norm(A - Q @ (Q.T @ A), 2) for Q in bases]) ** (2 * q + 1)
    width, tail = np.sqrt(k + extra), np.linalg.norm(t[k:])
    assert errors.mean() <= (1 + np.sqrt(k / (extra - 1))) * t[k] + np.e * width / extra * tail
    assert errors.max() <= (1 + 9 * width * np.sqrt(80)) * t[k]


def test_krylov_beats_power_iteration_for_the_same_products():
    s = np.arange(1.0, 301) ** -0.25

    def excess(rf):
        errors = [rn.QB1(rf=rf)(np.diag(s), 10, rng=seed).error for seed in range(10)]
        return np.mean(errors) - np.linalg.norm(s[10:]) / np.linalg.norm(s)

    assert 0 < excess(rn.KrylovRF(depth=3)) < excess(rn.RF1(tsog=rn.TSOG1(p=8))) / 2


def test_each_block_gets_a_fresh_sketch_from_one_generator():
    class Spy(MyRangeFinder):
        def __call__(self, A, k, *, rng=None):
            seen.append(rng)
            return super().__call__(A, k, rng=rng)

    seen = []
    rn.QB2(rf=Spy(), block_size=2)(gaussian((20, 10)), 7, rng=0)
    assert len(seen) == 4
    assert isinstance(seen[0], np.random.Generator)
    assert all(rng is seen[0] for rng in seen)


ADAPTIVE = [rn.svd, rn.KrylovSVD(), rn.QBSVD(), rn.DirectSVD()]
SPECTRA = {
    "fast": 0.7 ** np.arange(260),
    "slow": np.arange(1.0, 261) ** -2,
    "exact rank": np.r_[np.linspace(1, 0.5, 21), np.zeros(239)],
}


@pytest.mark.parametrize("algorithm", ADAPTIVE, ids=["svd", "Krylov", "QB", "Direct"])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator], ids=["dense", "matrix-free"])
def test_tol_is_met_at_close_to_the_least_rank(algorithm, spectrum, form):
    s = SPECTRA[spectrum]
    A = with_spectrum(260, 300, s)
    tails = np.sqrt(np.cumsum(s[::-1] ** 2))[::-1] / np.linalg.norm(s)
    for tol in (1e-1, 1e-3, 1e-5, 1e-7, 1e-10, 1e-13):
        result, least = algorithm(form(A), tol=tol, rng=0), np.sum(tails > tol)
        error = distance(result.toarray(), A)
        assert error <= tol
        assert result.error == pytest.approx(error, rel=0.3, abs=1e-14)
        assert len(result.s) <= (1.35 if isinstance(algorithm, rn.QBSVD) else 1.1) * least + 1


@pytest.mark.parametrize("algorithm", [*ADAPTIVE, rn.QB2()])
def test_tol_in_single_precision_at_scale_and_with_a_cap(algorithm):
    A = with_spectrum(300, 260, SPECTRA["fast"], np.complex64)
    for tol in (1e-2, 1e-5):
        result = algorithm(1e25 * A, 200, tol=tol, rng=0)
        assert distance(result.toarray() / 1e25, A) <= tol
        assert result[0].shape[1] < 70
    assert algorithm(np.zeros((9, 8)), tol=0.1).error == 0


def test_a_fixed_rank_algorithm_names_an_adaptive_one():
    A = with_spectrum(30, 20, 0.1 ** np.arange(20))
    for algorithm in (rn.QB1(), rn.QBSVD(qb=rn.QB1())):
        with pytest.raises(ValueError, match="use QB2"):
            algorithm(A, tol=0.1)
    result = rn.QB1()(A, 9, tol=1e-3, rng=0)
    assert (result.Q.shape[1], result.converged) == (9, True)
    with pytest.raises(ValueError, match="give a rank"):
        rn.svd(A)


@pytest.mark.parametrize("sketch", [rn.SASO(nnz=1), rn.Rademacher(), rn.Sampling()], ids=repr)
def test_a_sketch_that_lost_rank_is_mended(sketch):
    A = np.diag(np.r_[np.zeros(36), 1, 2, 3, 4])
    finders = [rn.RF1(tsog=rn.TSOG1(p=p, sketch=sketch)) for p in range(3)]
    for rf in (*finders, rn.KrylovRF(depth=0, sketch=sketch)):
        assert max(rn.QB1(rf=rf)(A, 4, rng=seed).error for seed in range(10)) < 1e-13


@pytest.mark.parametrize("algorithm", [rn.KrylovSVD(), rn.QB2()], ids=["Krylov", "QB2"])
def test_an_unreachable_tol_stops_at_rounding_level(algorithm):
    with pytest.warns(rn.ConvergenceWarning, match="Raise tol"):
        result = algorithm(with_spectrum(900, 800, [1, 0.5]), tol=1e-20, rng=0)
    assert result[0].shape[1] <= 64


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [4, 40])
def test_rounding_does_not_flip_the_signs_of_a_krylov_basis(dtype, rank):
    A = with_spectrum(90, 40, 0.8 ** np.arange(rank), dtype)
    rounded = A * (1 + 1e-15 * gaussian(A.shape, seed=5))
    for seed in range(40):
        assert distance(*(rn.KrylovRF()(X, 4, rng=seed) for X in (A, rounded))) < 1e-12
