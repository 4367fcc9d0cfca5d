"""Both sides of each threshold of `trace`, `diag`, `logdet` and `spectral_density`."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.preconditioning.fill import estimate_fill
from randnla.routes import traces
from randnla.traces import slq, spectral_sums
from tests.effort import THOROUGH, every
from tests.matrices import distance, gaussian
from tests.traces.spectra import grid, holds, rotated

SIDES = pytest.mark.parametrize("side", [0, 1])
FORMS = [sp.csr_array, sp.csr_array.toarray, aslinearoperator]


def sparse_cost(A):
    return estimate_fill(sp.csr_array(A), is_definite=True).time


def hard(n, least=1e-9):
    """One tiny eigenvalue, and others over three decades."""
    w = np.r_[least, np.geomspace(1e-3, 1, n - 1)]
    return rotated(w), w


def name(result):
    return type(result.algorithm).__name__


@SIDES
@pytest.mark.parametrize("form", every(3, FORMS))
def test_the_order_for_eigenvalues(side, form):
    A, w = hard(traces._EIGENVALUE_ORDER + side)
    estimate = rn.trace(form(A), np.reciprocal, tol=0.01, rng=0)
    assert float(estimate) == pytest.approx(np.sum(1 / w), rel=1e-5)
    assert (estimate.matvecs > len(w)) == side


@SIDES
def test_the_order_for_eigenvectors(side):
    w = np.r_[1e-9, np.linspace(0.5, 1, traces._EIGENVALUE_ORDER + side - 1)]
    estimate = rn.diag(sp.diags_array(w), np.reciprocal, rng=0)
    assert name(estimate) == ["DirectDiag", "XDiag"][side]
    assert distance(estimate.value, 1 / w) < 1e-5


def test_a_diagonal_whose_products_outlast_the_eigenvectors():
    w = np.geomspace(1, 1e6, traces._EIGENVALUE_ORDER + 1)
    estimate = rn.diag(sp.diags_array(w), np.sqrt, rng=0)
    assert estimate.matvecs < 11 * len(w)
    assert estimate.value == pytest.approx(np.sqrt(w), rel=1e-8)


@pytest.mark.parametrize("side", every(2, [0, 1], 1))
def test_the_order_for_a_density(side):
    A, w = hard(traces._DENSITY_ORDER + side)
    spectrum = rn.spectral_density(A, rng=0)
    assert name(spectrum) == ["DirectSpectralSum", "SLQ"][side]
    assert holds(spectrum.trace(np.reciprocal), np.sum(1 / w))
    assert float(spectrum.trace(np.sqrt)) == pytest.approx(np.sqrt(w).sum(), rel=0.02)


@SIDES
def test_an_operator_is_read_only_within_its_budget(side):
    A, w = hard(300 + side)
    estimate = rn.logdet(aslinearoperator(A), matvecs=300, rng=0)
    assert name(estimate) == ["DirectLogdet", "SLQ"][side]
    assert estimate.matvecs <= 300
    assert holds(estimate, np.log(w).sum())


@SIDES
def test_the_order_for_a_dense_determinant(side):
    A, w = hard(traces._CHOLESKY_ORDER + side, 1e-4)
    dense, truth = A.toarray(), np.log(w).sum()
    budgeted = rn.logdet(dense, matvecs=40, rng=0)
    assert name(budgeted) == ["DirectLogdet", "SLQ"][side]
    assert holds(budgeted, truth)
    assert float(rn.logdet(A, matvecs=40, rng=0)) == pytest.approx(truth, rel=1e-12)


def covariance(n):
    """Its determinant is far from 1, so that quadrature soon has 1% of the logarithm."""
    X = gaussian((n, 3))
    return rn.RBF(length_scale=2.0)(X, X) + 0.05 * np.eye(n)


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, rn.chunked])
def test_a_dense_determinant_is_estimated_only_on_request(form, psd, monkeypatch):
    for limit in ("_CHOLESKY_ORDER", "_MOST_SECONDS", "_NEGLIGIBLE_SECONDS"):
        monkeypatch.setattr(traces, limit, 0)
    K = covariance(300)
    truth = np.linalg.slogdet(K).logabsdet
    exact = rn.logdet(form(K), psd=psd, rng=0)
    assert isinstance(exact, rn.QuadratureEstimate)
    assert float(exact) == pytest.approx(truth, abs=1e-9)
    assert name(rn.logdet(form(K), matvecs=100, psd=psd, rng=0)) == "SLQ"


def test_a_dense_determinant_that_does_not_fit_is_estimated(monkeypatch):
    monkeypatch.setattr(traces, "_CHOLESKY_ORDER", 0)
    monkeypatch.setattr(spectral_sums, "dense_cost", lambda n, dtype: np.inf)
    K = covariance(300)
    estimate = rn.logdet(K, rng=0)
    assert name(estimate) == "SLQ"
    assert holds(estimate, np.linalg.slogdet(K).logabsdet)


def test_the_spectrum_beside_a_dense_factor_waits_but_holds_few_copies(monkeypatch):
    monkeypatch.setattr(traces, "_CHOLESKY_ORDER", 0)
    K = covariance(300)
    truth = np.trace(K)
    for _ in range(4):
        last = rn.logdet(K, rng=0)
        assert "<on demand>" in repr(vars(last)["spectrum"])
    kept = [last, *(rn.logdet(K, rng=0) for _ in range(3))]
    waits = ["<on demand>" in repr(vars(estimate)["spectrum"]) for estimate in kept]
    assert waits == [True, True, False, False]
    K[:] = 0
    moments = [estimate.spectrum.trace(np.positive) for estimate in kept]
    assert holds(moments[0], truth)
    assert [float(moment) for moment in moments] == pytest.approx([float(moments[0])] * 4)


@pytest.mark.parametrize("psd", [False, True])
def test_a_sparse_determinant_of_any_order_is_exact_if_the_factors_are_cheap(psd, monkeypatch):
    n = 30_000
    T, d = sp.diags_array([-1.0, 5, -1], offsets=[-1, 0, 1], shape=(n, n)), np.logspace(0, 12, n)
    A = sp.diags_array(d) @ T @ sp.diags_array(d if psd else d[::-1])
    w = 5 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    estimate, truth = rn.logdet(A, psd=psd, rng=0), np.log(w * d * d).sum()
    assert name(estimate) == "DirectLogdet"
    assert holds(estimate, truth)
    assert float(estimate) == pytest.approx(truth, rel=1e-13)
    monkeypatch.setattr(traces, "_TRIAL_SECONDS", 0)
    assert name(estimate := rn.logdet(A, psd=psd, rng=0)) == "SLQ"
    assert holds(estimate, truth)
    assert float(estimate) == pytest.approx(truth, rel=1e-3)


@SIDES
@pytest.mark.parametrize(
    ("limit", "options"), [("_NEGLIGIBLE_SECONDS", {"tol": 0.01}), ("_EXACT_SECONDS", {})]
)
def test_the_work_that_is_too_slight_to_sample_first(side, limit, options, monkeypatch):
    A, w = grid(40, 1.0)
    monkeypatch.setattr(traces, "_SECONDS_PER_NONZERO", 0)
    monkeypatch.setattr(traces, limit, sparse_cost(A) * (1 - side / 100))
    estimate = rn.logdet(A, rng=0, **options)
    assert name(estimate) == ["DirectLogdet", "SLQ"][side]
    assert holds(estimate, np.log(w).sum())


def test_the_spectrum_beside_sparse_factors_waits_until_it_is_read():
    A = sp.diags_array(w := np.linspace(1, 2, 2000), format="csr")
    estimate = rn.logdet(A, rng=0)
    A.data[:] = 0
    assert float(estimate.spectrum.trace(np.positive)) == pytest.approx(w.sum())


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize(("scale", "expected"), [(1, "SLQ"), (0.222, "DirectLogdet")])
def test_a_determinant_is_factored_unless_a_trial_is_sharp(scale, expected, psd, monkeypatch):
    for limit in ("_EXACT_SECONDS", "_SECONDS_PER_NONZERO"):
        monkeypatch.setattr(traces, limit, 0)
    A, w = grid(40, 1.0)
    estimate, truth = rn.logdet(scale * A, psd=psd, rng=0), np.log(scale * w).sum()
    assert name(estimate) == expected
    assert estimate.interval() == pytest.approx((truth, truth), rel=0.02)


@pytest.mark.parametrize("matvecs", [None, 5, 20, 900])
@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("slight", [0, np.inf])
@pytest.mark.parametrize("top", [2, 1e4])  # The second is equilibrated.
def test_a_large_determinant_has_a_spectrum_by_any_route(top, slight, psd, matvecs, monkeypatch):
    for limit in ("_NEGLIGIBLE_SECONDS", "_EXACT_SECONDS", "_SECONDS_PER_NONZERO"):
        monkeypatch.setattr(traces, limit, slight)
    A = sp.diags_array(w := np.geomspace(1, top, 1001))
    estimate = pickle.loads(pickle.dumps(rn.logdet(A, matvecs=matvecs, psd=psd, rng=0)))
    assert isinstance(estimate, rn.QuadratureEstimate)
    assert estimate.spectrum.matvecs <= estimate.matvecs <= (matvecs or 2000)
    assert holds(estimate, np.log(w).sum())
    moment = float(estimate.spectrum.trace(np.positive))  # Signs give it exactly, for a diagonal.
    assert moment == pytest.approx(np.sum(w if psd else w**2))


def test_a_tame_matrix_with_an_exponentially_small_singular_value():
    A, truth = sp.diags_array([1.1, 3], offsets=[0, 1], shape=(1100, 1100)), 1100 * np.log(1.1)
    assert holds(rn.logdet(aslinearoperator(A), psd=False, matvecs=40, rng=0), truth)
    for form in (A, aslinearoperator(A)):
        assert float(rn.logdet(form, psd=False, rng=0)) == pytest.approx(truth)


@pytest.mark.parametrize("psd", [False, True])
def test_a_large_determinant_that_quadrature_cannot_resolve(psd, monkeypatch):
    monkeypatch.setattr(traces, "_TRIAL_SECONDS", 0)
    if not THOROUGH:
        monkeypatch.setattr(slq, "_MOST_STEPS", 12)
    w = np.geomspace(1e-10, 1, 20_008)
    assert float(rn.logdet(rotated(w), psd=psd, rng=0)) == pytest.approx(np.log(w).sum(), rel=1e-8)


@SIDES
def test_the_work_for_a_sparse_determinant(side, monkeypatch):
    A, w = grid(56, 1e-8)
    monkeypatch.setattr(traces, "_TRIAL_SECONDS", sparse_cost(A) * (1 - side / 100))
    estimate = rn.logdet(A, rng=0)
    assert name(estimate) == ["DirectLogdet", "SLQ"][side]
    assert holds(estimate, np.log(w).sum())
    assert float(estimate) == pytest.approx(np.log(w).sum(), rel=0.02)


@SIDES
def test_the_most_work(side, monkeypatch):
    """Beyond it, single precision is widened in the products, and a failure is reported."""
    direct = rn.explain(rn.trace, sp.eye_array(1001), np.log).steps[-1]
    monkeypatch.setattr(traces, "_MOST_SECONDS", direct.cost * (1.1 - side))
    w = np.r_[1e-9, np.linspace(0.5, 1, 1000)].astype("f4")
    estimate = rn.trace(sp.diags_array(w), np.reciprocal, rng=0)
    assert name(estimate) == ["DirectSpectralSum", "DeflatedSLQ"][side]
    assert holds(estimate, np.sum(1 / w.astype(float)))
    assert np.ptp(estimate.interval()) < 3e9
    monkeypatch.setattr(traces, "MOST_STEPS", 4)
    if side:
        with pytest.warns(rn.ConvergenceWarning, match="interval is still"):
            assert not rn.diag(hard(1001)[0], np.reciprocal, rng=0).converged


@SIDES
def test_the_budget_for_deflation(side):
    A, w = hard(2000)
    estimate = rn.trace(A, np.log, matvecs=traces._DEFLATING_MATVECS - 1 + side, rng=0)
    assert name(estimate) == ["SLQ", "DeflatedSLQ"][side]
    assert holds(estimate, np.log(w).sum())
    assert float(estimate) == pytest.approx(np.log(w).sum(), rel=0.03)


@pytest.mark.parametrize("matvecs", [3, 4, 600, 601])
def test_the_budgets_for_exchangeable_estimators(matvecs):
    A = rotated(1 / np.arange(1.0, 705))
    for function, truth in ((rn.trace, A.trace()), (rn.diag, A.diagonal())):
        estimate = function(aslinearoperator(A), matvecs=matvecs, psd=True, rng=0)
        assert name(estimate).startswith("X") == (matvecs in traces._EXCHANGEABLE_MATVECS)
        assert distance(estimate.value, truth) < (3 if matvecs < 5 else 0.1)


@SIDES
def test_the_memory_for_exchangeable_estimators(side, monkeypatch):
    monkeypatch.setattr(traces, "_EXCHANGEABLE_ENTRIES", 100 * 2000)
    A = rotated(w := np.arange(1.0, 2001 + side) ** -2)
    estimate = rn.trace(aslinearoperator(A), rng=0)
    assert name(estimate) == ["XTrace", "AdaptiveHutchPP"][side]
    assert float(estimate) == pytest.approx(w.sum(), rel=0.01)
