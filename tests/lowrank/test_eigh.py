import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from tests.effort import every
from tests.matrices import distance, eps, gaussian, hermitian, orthogonality_loss, public_matrix

N = 240
SPECTRA = {
    "flat": np.linspace(-1, 1.001, N),
    "alternating": (-1) ** np.arange(N) / np.arange(1, N + 1),
    "lone values beside a cluster": np.r_[1.01, -1.005, np.linspace(-1, 1, N - 2)],
    "repeated beyond the block": np.r_[np.full(11, 2), np.full(11, -3), np.linspace(-1, 1, N - 22)],
    "negative definite": -np.linspace(1, 5, N),
    "low rank": np.r_[3, -2, 1, np.zeros(N - 3)],
    "graded": 0.1 ** np.arange(N),
}


def wanted(w, which):
    return w[np.argsort({"magnitude": -np.abs(w), "largest": -w, "smallest": w}[which])]


def assert_promise(result, w, which, rtol=1e-3):
    truth, ours = wanted(w, which)[: len(result.w)], result.w
    truth, ours = (np.abs(truth), np.abs(ours)) if which == "magnitude" else (truth, ours)
    assert result.converged
    assert (
        np.abs(ours - truth) <= rtol * np.abs(truth) + 32 * eps(ours.dtype) * abs(w).max()
    ).all()
    assert orthogonality_loss(result.V) < 100 * eps(ours.dtype)


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("which", ["magnitude", "largest", "smallest"])
def test_hard_spectra(name, which):
    for dtype, k in ((np.float64, 12), (np.complex64, 1)):
        A = hermitian(N, SPECTRA[name], dtype)
        assert_promise(rn.KrylovEVD(which=which)(A, k, rng=0), SPECTRA[name], which)


def test_a_lone_value_is_found_for_every_seed():
    w = np.r_[-1.003, np.linspace(-1, 1, 1999)]
    for seed in every(3, range(15)):
        assert_promise(rn.eigh(sp.diags_array(w), 1, rng=seed), w, "magnitude")


@pytest.mark.parametrize("which", ["magnitude", "largest", "smallest"])
def test_both_ends_of_erdos971(which):
    A = public_matrix("graph/Erdos971")
    result = w, V = rn.eigh(A, 10, which=which, rtol=1e-10, rng=0)
    assert_promise(result, np.linalg.eigvalsh(A.toarray()), which, 1e-10)
    assert w[0] == pytest.approx(-6.77 if which == "smallest" else 16.7, abs=0.02)
    assert distance(A @ V, V * w) < 1e-4


def test_the_null_space_of_a_laplacian():
    ring = 2 * np.eye(60) - np.roll(np.eye(60), 1, 0) - np.roll(np.eye(60), -1, 0)
    A = sp.block_diag([sp.coo_array(ring)] * 3 + [2 * ring] * 4)
    result = rn.eigh(A, 9, which="smallest", psd=True, rng=0)
    assert_promise(result, np.linalg.eigvalsh(A.toarray()), "smallest")


def test_qc324_is_symmetric_but_not_hermitian():
    with pytest.raises(ValueError, match=r"not Hermitian.* rn\.svd"):
        rn.eigh(public_matrix("complex/qc324"), 5)


@pytest.mark.parametrize(
    "algorithm", [rn.NystromEVD(), rn.KrylovEVD(psd=True), rn.DirectEVD(psd=True)]
)
def test_an_indefinite_matrix_is_refused(algorithm):
    with pytest.raises(ValueError, match=r"not positive semidefinite.* rn\.eigh"):
        algorithm(hermitian(80, [3, 2, 1, -0.1]), 2, rng=0)


def test_a_slow_search_hands_over_to_lapack():
    w = np.geomspace(1e-9, 1, 520)
    result = rn.eigh(hermitian(520, w), 2, which="smallest", rng=0)
    assert result.algorithm == rn.DirectEVD(which="smallest")
    assert_promise(result, w, "smallest")


def test_running_out_of_iterations_warns():
    with pytest.warns(rn.ConvergenceWarning, match="KrylovEVD could not certify"):
        assert not rn.KrylovEVD(maxiter=1)(hermitian(N, SPECTRA["flat"]), 3, rng=0).converged


def test_nystrom_is_its_formula_and_lies_below_the_matrix():
    A, S = hermitian(60, 1 / np.arange(1, 61), np.complex128), gaussian((60, 10), np.complex128)

    class Fixed(rn.TallSketchOpGen):
        def __call__(self, A, k, *, rng=None):
            return S

    approximation = rn.NystromEVD(tsog=Fixed(), s=0)(A, 10).toarray()
    assert (
        distance(approximation, A @ S @ np.linalg.solve(S.conj().T @ A @ S, S.conj().T @ A)) < 1e-13
    )
    assert np.linalg.eigvalsh(A - approximation).min() > -1e-14


def test_expected_error_bounds():
    """Tropp, Yurtsever, Udell and Cevher (2017), for both methods."""
    w, k, l = 1 / np.arange(1, 81), 5, 12
    A, seeds = hermitian(80, w), range(40)
    trace = np.mean([w.sum() - rn.NystromEVD(s=l - k)(A, k, rng=seed).w.sum() for seed in seeds])
    assert w[k:].sum() < trace < (1 + k / (l - k - 1)) * w[k:].sum()
    squared = np.mean(
        [np.sum((A - rn.SinglePassQB()(A, l, rng=seed).toarray()) ** 2) for seed in seeds]
    )
    assert squared < (1 + l / (l + 1)) * (1 + k / (l - k - 1)) * np.sum(w[k:] ** 2)


@pytest.mark.parametrize("lowest", [0, -2])
def test_lapack_forms_only_the_wanted_vectors_of_a_large_matrix(lowest):
    n, k = 1030, 200
    w = np.r_[np.full(50, 1.0), np.geomspace(0.9, 1e-9, n - 51), lowest]
    v = np.random.default_rng(0).standard_normal(n)
    Q = np.eye(n) - 2 * np.outer(v, v) / (v @ v)
    A = 1e200 * (Q * w) @ Q
    given = A.copy()
    fit = rn.DirectEVD()(A, k)
    wanted = w[np.argsort(-np.abs(w), kind="stable")]
    assert fit.w / 1e200 == pytest.approx(wanted[:k], abs=1e-14)
    residuals = np.linalg.norm((A / 1e200) @ fit.V - fit.V * wanted[:k], axis=0)
    assert residuals.max() < n * np.finfo(float).eps  # LAPACK's bound for MRRR
    assert np.abs(fit.V.T @ fit.V - np.eye(k)).max() < 1e-14
    assert fit.error == pytest.approx(np.linalg.norm(wanted[k:]) / np.linalg.norm(w))
    assert (given == A).all()
