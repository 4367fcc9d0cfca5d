import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import randnla as rn
from tests.effort import every
from tests.matrices import Counted, distance, gaussian, hermitian, public_matrix
from tests.traces.spectra import holds
from tests.traces.test_estimators import SPECTRA, assert_calibrated


@pytest.mark.parametrize(
    ("algorithm", "name"),
    every(
        7,
        [
            (a, name)
            for a in (rn.SLQ(probes=10), rn.DeflatedSLQ(probes=10, rank=4))
            for name in ("flat", "decaying", "stepped at the number of probes")
        ],
    ),
)
def test_intervals_over_200_seeds(algorithm, name):
    A = hermitian(100, w := SPECTRA[name])
    assert_calibrated([algorithm(A, np.log, rng=seed) for seed in range(200)], np.log(w).sum())


@pytest.mark.parametrize("f", [np.log, np.sqrt, np.reciprocal])
@pytest.mark.parametrize("steps", [6, 20, 60])
def test_the_interval_covers_a_bias_that_dwarfs_the_sampling_error(f, steps):
    w = np.geomspace(1e-3, 1, 500)
    estimate = rn.SLQ(probes=2, steps=steps)(sp.diags_array(w), f, rng=0)
    assert estimate.stderr < 0.01 * abs(estimate.value - f(w).sum())
    assert holds(estimate, f(w).sum(), 0.5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fused_recurrence_is_the_plain_one(dtype, request):
    A = sp.diags_array([-1, 3, -1], offsets=[-7, 0, 7], shape=(300, 300), dtype=dtype)
    algorithm, cases = (
        rn.SLQ(probes=11, steps=9),
        [A, 1e25 * A, 1e-25 * A, 2 * sp.eye_array(300, dtype=dtype)],
    )
    plain = [algorithm(case, np.log, rng=0) for case in cases]
    request.getfixturevalue("compiled")
    for case, theirs in zip(cases, plain, strict=True):
        ours = algorithm(case, np.log, rng=0)
        assert ours.value == pytest.approx(theirs.value, rel=100 * float(np.finfo(dtype).eps))
        assert ours.matvecs == theirs.matvecs
    for wrong, message in ((sp.triu(A), "not Hermitian"), (A * np.nan, "^A contains NaN")):
        with pytest.raises(ValueError, match=message):
            algorithm(wrong, np.log, rng=0)


def test_a_few_probes_of_one_dominant_direction_are_covered():
    A = np.eye(100) + hermitian(100, [1e4])
    intervals = (rn.SLQ(probes=5, steps=3)(A, np.log, rng=seed).interval() for seed in range(500))
    assert sum(low <= np.log(1e4 + 1) <= high for low, high in intervals) >= 460  # 95%, less 3σ


def test_the_log_determinant_of_1138_bus():
    A = public_matrix("spd/1138_bus")
    truth = np.linalg.slogdet(A.toarray()).logabsdet
    estimate = rn.logdet(A, rng=0)
    assert holds(estimate, truth)
    assert np.ptp(estimate.interval()) < 0.02 * truth
    assert holds(rn.logdet(A, matvecs=500, rng=0), truth)
    assert float(rn.logdet(A.toarray())) == pytest.approx(truth, rel=1e-13)


def test_the_estrada_index_of_erdos971():
    A = public_matrix("graph/Erdos971")
    truth = np.exp(np.linalg.eigvalsh(A.toarray())).sum()
    assert float(rn.trace(A, np.exp)) == pytest.approx(truth, rel=1e-12)
    deflated, plain = rn.DeflatedSLQ()(A, np.exp, rng=0), rn.SLQ()(A, np.exp, rng=0)
    through_an_operator = rn.XNysTrace()(rn.matrix_function(A, np.exp), matvecs=30, rng=0)
    assert all(holds(estimate, truth) for estimate in (deflated, plain, through_an_operator))
    assert max(deflated.stderr, through_an_operator.stderr) < 1e-4 * truth < plain.stderr


@pytest.mark.parametrize("algorithm", [rn.SLQ(), rn.DeflatedSLQ(rank=4), rn.trace, rn.diag])
def test_budgets_and_tolerances(algorithm):
    dense = hermitian(1100, w := np.linspace(1, 9, 1100))
    truth = scipy.linalg.sqrtm(dense).diagonal() if algorithm is rn.diag else np.sqrt(w).sum()
    for options in ({"matvecs": 300}, {"tol": 0.2 if algorithm is rn.diag else 5e-3}):
        estimate = algorithm(A := Counted(dense), np.sqrt, **options, rng=0)
        assert estimate.matvecs == sum(width for _, width in A.log) <= options.get("matvecs", 1099)
        assert distance(estimate.value, truth) < options.get("tol", 1)
        assert np.linalg.norm(estimate.value - truth) < 4 * np.linalg.norm(estimate.stderr)
    with pytest.warns(rn.ConvergenceWarning, match="Raise matvecs"):
        assert not algorithm(Counted(dense), np.sqrt, matvecs=200, tol=1e-7, rng=0).converged


def test_a_tolerance_beyond_sampling_goes_exact():
    w = np.linspace(1, 9, 200)
    assert float(rn.SLQ()(hermitian(200, w), np.log, tol=1e-9, rng=0)) == pytest.approx(
        np.log(w).sum(), rel=1e-13
    )


def test_breakdown_is_a_success_and_a_failed_probe_raises():
    w = np.repeat([0.0, 1, 4], [800, 200, 200])
    estimate = rn.SLQ(steps=50)(A := sp.diags_array(w), np.sqrt, rng=0)
    assert holds(estimate, 600)
    # A root turns the rounding error of each of the 800 zeros into about 1e-7.
    assert np.ptp(estimate.interval()) < 3 * 800 * np.sqrt(16 * np.finfo(float).eps * w.max())
    assert estimate.spectrum.trace(np.square).value == pytest.approx(3400, rel=1e-13)
    for G in (A, -A, A.toarray()):
        with pytest.raises(ValueError, match="positive definite"):
            rn.logdet(G, rng=0)
    with pytest.raises(TypeError, match="same shape"):
        rn.SLQ()(A, lambda x: x[:2], rng=0)


@pytest.mark.parametrize("c", [1e-200, 1e200])
def test_log_determinants_at_any_scale_and_of_any_matrix(c):
    A = gaussian((30, 30), complex) + 9 * np.eye(30)
    truth = np.linalg.slogdet(A).logabsdet + 30 * np.log(c)
    assert float(rn.logdet(c * A, psd=False, rng=0)) == pytest.approx(truth, rel=1e-13)
    assert float(rn.logdet(c * sp.eye_array(600), rng=0)) == pytest.approx(
        600 * np.log(c), rel=1e-13
    )


def test_a_density_and_its_reuse():
    w = 2 * np.cos(np.pi * np.arange(1, 2001) / 2001)
    A = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(2000, 2000))
    spectrum, x = pickle.loads(pickle.dumps(rn.spectral_density(A, rng=0))), np.linspace(-3, 3, 200)
    smoothed = np.exp(-50 * (x[:, None] - w) ** 2).mean(axis=1) / np.sqrt(0.02 * np.pi)
    assert distance(spectrum.density(x, 0.1), smoothed) < 0.03
    assert np.trapezoid(spectrum.density(x), x) == pytest.approx(1)
    assert holds(spectrum.count(0.5, 1.5), np.sum((w > 0.5) & (w < 1.5)))
    assert holds(spectrum.trace(np.cos), np.cos(w).sum())


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_matrix_function_is_an_operator(dtype):
    A, X = (
        hermitian(120, np.linspace(-3, 3, 120) ** 3 / 9, dtype),
        gaussian((120, 3), dtype) * np.array([1, 0, 1e-20], "f4"),
    )
    fA, truth = rn.matrix_function(A, np.exp), scipy.linalg.expm(A.astype(complex))
    assert (Y := fA @ X).dtype == dtype
    assert max(distance(y, truth @ x) for x, y in zip(X.T, Y.T, strict=True)) <= fA.accuracy
    assert rn.eigh(fA, 2, rng=0).w == pytest.approx(np.linalg.eigvalsh(truth)[:-3:-1], rel=1e-3)
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        rn.matrix_function(A, np.abs, maxiter=9) @ X


def test_a_recurrence_on_long_blocks_that_reuses_its_memory():
    d, X = np.linspace(1, 2, 40_000), np.random.default_rng(0).standard_normal((40_000, 30))
    given = X.copy()
    product = rn.matrix_function(sp.diags_array(d), np.exp) @ X
    np.testing.assert_allclose(product, np.exp(d)[:, None] * X, atol=1e-6)
    np.testing.assert_array_equal(X, given)
