"""A guess V0 saves products if it is good, and changes no promise if it is not."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from tests.matrices import distance, double, eps, gaussian, hermitian, with_spectrum
from tests.sparse.graphs import grid
from tests.stress.guesses import GUESSES, guess

N = 400
SPECTRA = {"1/i": 1 / np.arange(1, N + 1), "1/√i": np.arange(1, N + 1) ** -0.5}


def changed(A, share=0.01):
    E = gaussian(A.shape, seed=1)
    E = E + E.T if A.shape[0] == A.shape[1] else E
    return A + share * np.linalg.norm(A) / np.linalg.norm(E) * E


def products(call, A, *arguments, **options):
    counted = rn.counted(aslinearoperator(A))
    return call(counted, *arguments, **options, rng=0), counted


def assert_triplets(result, A, k):
    U, s, Vh = result
    truth = np.linalg.svdvals(double(A))
    rounding = 32 * eps(A.dtype) * truth[0]
    assert result.converged
    assert U.dtype == Vh.dtype == A.dtype
    assert s == pytest.approx(truth[:k], rel=1e-3, abs=rounding)
    V = double(Vh).conj().T
    residuals = np.vstack([A.conj().T @ double(U) - V * s, A @ V - U * s])
    spread = truth[0] - np.append(truth, 0)[k]
    assert np.linalg.norm(residuals, axis=0).max() <= max(1e-4 * spread, rounding)


@pytest.mark.parametrize("k", [1, 5])
@pytest.mark.parametrize("shape", [(900, N), (N, 900)])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_after_a_change_of_one_percent_a_few_triplets_take_half_the_products(spectrum, shape, k):
    A = with_spectrum(*shape, SPECTRA[spectrum])
    V0 = rn.svd(A, k, rng=0).Vh.T
    _, cold = products(rn.svd, changed(A), k)
    result, warm = products(rn.svd, changed(A), k, V0=V0)
    assert_triplets(result, changed(A), k)
    assert warm.products <= cold.products / 2


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_so_do_a_few_eigenpairs(spectrum):
    A = hermitian(N, SPECTRA[spectrum])
    V0 = rn.eigh(A, 3, rng=0).V
    cold, warm = rn.counted(changed(A)), rn.counted(changed(A))
    rn.KrylovEVD()(cold, 3, rng=0)
    w, _ = rn.KrylovEVD()(warm, 3, V0=V0, rng=0)
    assert w == pytest.approx(np.linalg.eigvalsh(changed(A))[::-1][:3], rel=1e-6)
    assert warm.products <= cold.products / 2


@pytest.mark.parametrize("target", [{"k": 12}, {"k": 20}, {"k": 60}, {"tol": 0.2}], ids=str)
def test_more_triplets_take_fewer_products_too(target):
    A = with_spectrum(900, N, SPECTRA["1/i"])
    V0 = rn.svd(A, **target, rng=0).Vh.T
    _, cold = products(rn.svd, changed(A), **target)
    result, warm = products(rn.svd, changed(A), **target, V0=V0)
    assert_triplets(result, changed(A), target.get("k", len(result.s)))
    assert distance(result.toarray(), changed(A)) <= target.get("tol", 1)
    assert warm.products < 0.85 * cold.products


def test_a_random_guess_costs_nothing():
    A = with_spectrum(900, N, SPECTRA["1/√i"])
    _, cold = products(rn.svd, A, 20)
    _, warm = products(rn.svd, A, 20, V0=gaussian((N, 20)))
    assert warm.products <= 1.1 * cold.products


@pytest.mark.parametrize("block_size", [None, 1])
@pytest.mark.parametrize("k", [1, 4, 14])
@pytest.mark.parametrize("name", GUESSES)
def test_no_guess_hides_a_repeated_value(name, k, block_size):
    values = np.r_[1.004, np.ones(11), np.linspace(0.9, 0.01, 78)]
    A = with_spectrum(120, 90, values)
    V0 = guess(np.linalg.svd(A).Vh.T, k, np.random.default_rng(0), name)
    assert_triplets(rn.KrylovSVD(block_size=block_size)(A, k, V0=V0, rng=0), A, k)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
    st.sampled_from([(70, 50), (50, 70), (9, 9), (30, 1)]),
    st.sampled_from([0.95, 0.5, 0]),
    st.integers(1, 50),
    st.sampled_from(list(GUESSES)),
)
def test_any_guess_at_any_matrix(dtype, shape, decay, k, name):
    k = min(k, *shape)
    A = with_spectrum(*shape, decay ** np.arange(min(shape)), dtype)
    X = np.linalg.svd(double(A)).Vh.conj().T
    V0 = guess(np.tile(X, 60)[:, : 2 * k + 8], k, np.random.default_rng(0), name)
    assert_triplets(rn.KrylovSVD()(A, k, V0=V0, rng=0), A, k)


@pytest.mark.parametrize("name", ["near", "without the first", "all unwanted"])
@pytest.mark.parametrize("which", ["magnitude", "largest", "smallest"])
def test_either_end_of_an_indefinite_matrix(which, name):
    A = hermitian(120, (-0.93) ** np.arange(120), np.complex128)
    w, X = np.linalg.eigh(A)
    order = np.argsort({"magnitude": -abs(w), "largest": -w, "smallest": w}[which])
    V0 = guess(X[:, order], 4, np.random.default_rng(0), name)
    result = rn.eigh(aslinearoperator(A), 4, which=which, V0=V0, rng=0)
    assert result.w == pytest.approx(w[order[:4]], rel=1e-3)


@pytest.fixture(scope="module")
def pencil():
    A = sp.csr_array(grid(23, 31, decades=1, seed=0) + 0.01 * sp.eye_array(23 * 31))
    B = sp.diags_array(np.linspace(1, 2, A.shape[0]), format="csr")
    return A, B, *scipy.linalg.eigh(A.toarray(), B.toarray())


@pytest.mark.parametrize("name", ["exact", "without the first"])
@pytest.mark.parametrize(
    ("options", "route"),
    [
        ({"which": "smallest"}, rn.ShiftInvert),
        ({"which": "smallest", "M": rn.ApproximateCholesky()}, rn.LOBPCG),
        ({"sigma": 1.0}, rn.ShiftInvert),
        ({"which": "largest"}, rn.KrylovEVD),
    ],
)
def test_each_route_of_a_pencil_starts_from_it(pencil, options, route, name):
    A, B, w, X = pencil
    distances = -w if options.get("which") == "largest" else abs(w - options.get("sigma", 0))
    order = np.argsort(distances)
    V0 = guess(X[:, order], 4, np.random.default_rng(0), name)
    result = rn.eigh(A, 4, B=B, **options, V0=V0, rng=0)
    assert type(result.algorithm) is route
    assert result.w == pytest.approx(w[order[:4]], rel=1e-3)
    if name == "exact":
        assert result.iterations < rn.eigh(A, 4, B=B, **options, rng=0).iterations


@pytest.mark.parametrize("is_wide", [False, True])
def test_the_smallest_triplets(is_wide):
    n = 1500
    values = np.linspace(1, 30, n)
    tall = sp.vstack([sp.diags_array(values), sp.csr_array((5, n))], "csr")
    A = tall.T if is_wide else tall
    result = rn.svd(A, 3, which="smallest", V0=np.eye(A.shape[1], 4)[:, 1:], rng=0)
    assert type(result.algorithm) is not rn.DirectSVD
    assert result.s == pytest.approx(values[:3], rel=1e-3)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("storage", ["file", "dask"])
def test_a_slow_medium_takes_fewer_passes(storage, transposed):
    storages = pytest.importorskip("tests.storages")
    A = with_spectrum(600, 200, np.arange(1, 201) ** -0.5)
    A = A.T if transposed else A
    V0 = rn.svd(A, 5, rng=0).Vh.T
    A = changed(A)
    stored = storages.in_tiles(A) if storage == "file" else storages.da.from_array(A, 300)
    search = rn.KrylovSVD(block_size=16)
    result = search(stored, 5, V0=V0, rng=0)
    assert distance(result.s, np.linalg.svdvals(A)[:5]) < 1e-6
    assert result.passes <= search(stored, 5, rng=0).passes


@pytest.mark.parametrize(
    "call",
    [
        lambda A, V0: rn.svd(A, 2, V0=V0),
        lambda A, V0: rn.svd(A, tol=0.1, V0=V0),
        lambda A, V0: rn.svd(A, 2, which="smallest", V0=V0),
        lambda A, V0: rn.eigh(A, 2, V0=V0),
        lambda A, V0: rn.eigh(A, 2, sigma=1.5, V0=V0),
        lambda A, V0: rn.KrylovSVD()(A, 2, V0=V0),
        lambda A, V0: rn.KrylovEVD()(A, 2, V0=V0),
        lambda A, V0: rn.LOBPCG()(A, 2, V0=V0),
        lambda A, V0: rn.ShiftInvert()(A, 2, V0=V0),
    ],
)
def test_a_guess_is_checked_on_every_route(call):
    A = np.diag(np.arange(1.0, 13))
    for V0 in (np.ones(12), np.ones((12, 0)), np.ones((12, 40), int), np.eye(12).tolist()):
        assert call(A, V0).converged
    with pytest.raises(ValueError, match=r"V0 must have shape \(12, r\).*Vh.conj\(\).T"):
        call(A, np.ones((2, 12)))
    with pytest.raises(ValueError, match="V0 contains NaN"):
        call(A, np.full((12, 2), np.nan))
    with pytest.raises(TypeError, match="V0 is complex"):
        call(A, np.ones((12, 2), complex))


@pytest.mark.parametrize("block_size", [None, 1])
def test_a_guess_whose_ritz_value_is_zero_does_not_pass_for_a_zero_matrix(block_size):
    V0 = np.eye(60)[0]
    A = gaussian((80, 60))
    A[:, 0] = 0
    assert_triplets(rn.KrylovSVD(block_size=block_size)(A, 1, V0=V0, rng=0), A, 1)

    path = sp.diags_array([np.ones(59), np.ones(59)], offsets=[-1, 1])
    w, _ = rn.KrylovEVD(which="largest", block_size=block_size)(path, 1, V0=V0, rng=0)
    assert w == pytest.approx([2 * np.cos(np.pi / 61)], rel=1e-3)


def test_a_guess_in_single_precision_outlasts_a_restart():
    A = with_spectrum(300, 250, np.linspace(1, 0.5, 250), np.float32)
    V0 = np.linalg.svd(A).Vh[:3].T + 3e-3 * gaussian((250, 3))
    assert_triplets(rn.KrylovSVD(block_size=3)(A, 3, V0=V0, rng=0), A, 3)
