import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randnla as rn
from randnla.backend import jit
from randnla.core import memory
from tests import storages
from tests.effort import every
from tests.functions.crossings import crossing
from tests.matrices import double, eps, gaussian, one_hot, peak, public_matrix, with_spectrum

METHODS = ["qr", "cholesky", "lu", "svd", "lanczos"]
SURE = 1 - 1e-6


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    monkeypatch.setattr(jit, "MIN_ENTRIES", np.inf)  # Compiling allocates too.


def by(method, A, seed=0, **options):
    return rn.ConditionNumber(method=method, **options)(A, rng=seed)


def assert_certified(kappa, truth, rtol=1e-2, doubt=1e-13):
    """`doubt` is the relative error of the truth itself."""
    low, high = kappa.interval(SURE)
    assert kappa.converged
    assert type(kappa.value) is float
    assert low * (1 - doubt) <= truth <= high * (1 + doubt)
    assert kappa.value / (1 + rtol) <= low <= kappa.value <= high <= kappa.value * (1 + rtol)


def assert_agrees_with_numpy(kappa, A):
    truth = np.linalg.cond(double(A))
    assert_certified(kappa, truth, doubt=8 * eps(float) * truth)


def assert_singular(call):
    with pytest.warns(rn.ConvergenceWarning, match="singular to working precision") as caught:
        kappa = call()
    low, high = kappa.interval(SURE)
    assert (kappa.converged, high, len(caught), caught[0].filename) == (False, np.inf, 1, __file__)
    assert kappa.value > 0.1 / eps(float)
    assert 1e12 < low < np.inf


def differences(n):
    """The (n + 1)×n matrix whose singular values are 2 sin(jπ/(2n + 2))."""
    return sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n), format="csr")


@given(
    st.sampled_from(METHODS),
    st.integers(1, 40),
    st.integers(1, 40),
    st.sampled_from([("f8", 1e200), ("c16", 1e-200), ("f4", 1e-25), ("c8", 1), ("f8", 1)]),
    st.sampled_from([np.asarray, sp.csr_array, aslinearoperator]),
)
def test_any_shape_dtype_scale_and_storage(method, m, n, precision, form):
    (dtype, scale), n = precision, m if method == "lu" else n
    A = scale * with_spectrum(m, n, np.geomspace(1, 0.05, min(m, n)), dtype)
    assert_agrees_with_numpy(by(method, form(A)), A)


SPECTRA = {
    "decaying": np.geomspace(1, 1e-10, 80),
    "one far below": np.r_[np.linspace(1, 0.5, 79), 1e-11],
    "a cluster below": np.r_[np.ones(20), 1e-5 * np.linspace(1.05, 1, 60)],
    "one just below a cluster": np.r_[1.03, np.ones(19), np.full(59, 1.03e-8), 1e-8],
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("method", METHODS[:4])
def test_hard_spectra(method, name):
    A = with_spectrum(80 if method == "lu" else 400, 80, SPECTRA[name])
    for seed in every(10, range(10)):
        assert_agrees_with_numpy(kappa := by(method, A, seed), A)
        assert bool(kappa.repairs) == (method == "cholesky" and name != "a cluster below")


def test_a_glance_spares_squaring_a_very_tall_matrix_in_vain():
    tall, taller = (rn.counted(with_spectrum(m, 20, np.geomspace(1, 1e-9, 20))) for m in (479, 480))
    for A in (tall, taller):
        assert_certified(by("cholesky", A), 1e9, doubt=1e-6)
    assert taller.passes < tall.passes - 0.9


def test_lanczos_goes_beyond_what_squaring_could_resolve():
    A = aslinearoperator(with_spectrum(200, 80, SPECTRA["one far below"]))
    assert_certified(by("lanczos", A), 1e11, doubt=1e-4)


@pytest.mark.parametrize("method", ["lu", "lanczos"])
def test_intervals_cover_when_the_iteration_is_cut_short(method):
    A = sp.diags_array(np.r_[0.93, np.linspace(1, 3, 200), 3.2]).tocsr()
    truth, seeds = 3.2 / 0.93, every(10, range(200))
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        runs = [by(method, A, seed, maxiter=4 if method == "lu" else 16) for seed in seeds]
    lows, highs = np.transpose([kappa.interval(0.8) for kappa in runs])
    assert (lows <= truth).all()
    assert np.mean(highs >= truth) >= 0.8
    assert np.median(highs) < 1.5 * truth


def exact_inverse(A):
    n = len(A)
    M = np.vectorize(Fraction, [object])(np.hstack([A, np.eye(n)]))
    for j in range(n):
        M[j] /= M[j, j]
        M -= np.outer(M[:, j] * (np.arange(n) != j), M[j])
    return M[:, n:].astype(float)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_grading_is_resolved_far_beyond_one_over_eps(form):
    G, units = gaussian((8, 8)), 2.0 ** np.array([0, -90, 30, -20, 60, 10, -50, 80])
    for A in (G * units, units[:, None] * G, units[::-1, None] * G * units):
        truth = np.linalg.norm(A, 2) * np.linalg.norm(exact_inverse(A), 2)
        assert_certified(rn.cond(form(A), rng=0), truth)
    A = np.tile(G * units, (25, 1))
    truth = np.linalg.norm(A[:8], 2) * np.linalg.norm(exact_inverse(A[:8]), 2)
    for kappa in (rn.cond(form(A), rng=0), by("cholesky", form(A.T))):
        assert_certified(kappa, truth)


@pytest.mark.filterwarnings("ignore::randnla.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_intervals_hold_on_the_way_to_singular(method):
    for seed, least in enumerate(np.geomspace(1e-11, 1e-18, 8)):
        A = with_spectrum(7, 7, [1, 0.9, 0.8, 0.7, 0.6, 0.5, least], seed=seed)
        low, high = by(method, A, seed).interval(SURE)
        assert low <= np.linalg.norm(A, 2) * np.linalg.norm(exact_inverse(A), 2) <= high


SINGULAR = {
    "short of one rank": lambda: with_spectrum(60, 60, np.linspace(2, 1, 59)),
    "constant": lambda: np.full((30, 30), 0.1),
    "a zero column": lambda: sp.csr_array(np.diag(np.arange(20.0))),
    "a Laplacian": lambda: 0.1 * differences(20) @ differences(20).T,
    "indicators": lambda: one_hot(2000, [3, 20]),
    "matrix-free": lambda: aslinearoperator(with_spectrum(40, 300, np.linspace(2, 1, 39))),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_matrix_never_gives_a_modest_number(name):
    A = SINGULAR[name]()
    assert_singular(lambda: rn.cond(A, rng=0))
    for method in METHODS:
        if method != "lu" or A.shape[0] == A.shape[1]:
            assert_singular(lambda method=method: by(method, A))


def test_zero_and_an_inverse_out_of_range():
    for method in METHODS:
        kappa = by(method, np.zeros((5, 5)))
        assert (kappa.value, kappa.interval(), kappa.converged) == (np.inf, (np.inf, np.inf), True)
    A = sp.diags_array([1.0, -2.0], offsets=[0, 1], shape=(1100, 1100))
    assert_singular(lambda: rn.cond(A, rng=0))
    for scale in (1e200, 1e-200):
        assert_singular(lambda c=scale: by("lu", c * A.tocsr()[:600, :600]))


def test_growth_in_lu_is_noticed():
    A = np.eye(70) - np.tri(70, k=-1)
    A[:, -1] = 1
    assert_agrees_with_numpy(kappa := by("lu", A), A)
    assert "growth" in kappa.repairs[0]
    with rn.literal(), pytest.raises(np.linalg.LinAlgError, match="growth"):
        by("lu", A)


@pytest.mark.parametrize("method", METHODS)
def test_an_operator_that_rounds_to_single_precision_has_its_limit(method):
    def rounding(s):
        A = with_spectrum(40, 40, s, "f4")
        forward, back = (lambda x, M=M: M @ x.astype("f4") for M in (A, A.T))
        return LinearOperator(A.shape, forward, back, dtype="f4")

    assert_certified(by(method, rounding(np.linspace(20, 1, 40))), 20, doubt=1e-5)
    with pytest.warns(rn.ConvergenceWarning, match="singular"):
        kappa = by(method, rounding(np.linspace(2, 1, 39)))
    assert kappa.value > 0.1 / eps("f4")
    assert kappa.interval()[1] == np.inf


def test_the_tolerance_is_met_or_else_warned_of():
    A = with_spectrum(150, 60, np.linspace(1, 0.01, 60))
    for method in ("qr", "lanczos"):
        for rtol in (5, 1e-8):
            assert_certified(by(method, A, rtol=rtol), 100, rtol)
    with pytest.warns(rn.ConvergenceWarning, match="Raise rtol"):
        kappa = rn.cond(A, rtol=1e-15, rng=0)
    assert pickle.loads(pickle.dumps(kappa)).interval() == kappa.interval()
    with pytest.raises(ValueError, match="rtol"):
        rn.cond(A, rtol=0)
    with pytest.raises(ValueError, match=r"square.*\(150, 60\)"):
        by("lu", A)


def stretched(shape):
    return sp.eye_array(*shape).multiply(np.r_[5, np.ones(shape[1] - 1)]).tocsr()


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    ("shape", "form", "methods"),
    [
        (lambda n: (n, n), sp.csr_array.toarray, ["svd", "lu"]),
        (lambda n: (n, 2500), sp.csr_array.toarray, ["svd", "cholesky"]),
        (lambda n: (8000, n), sp.csr_array, ["svd", "cholesky"]),
        (lambda n: (12_000, n // 4 + 150), aslinearoperator, ["qr", "lanczos"]),
    ],
)
def test_both_sides_of_each_crossing(shape, form, methods, side):
    def first_method(n):
        return [rn.explain(rn.cond, form(stretched(shape(n)))).steps[0].algorithm.method]

    n = crossing(first_method, 10, 1000)[side]
    kappa = rn.cond(form(stretched(shape(n))), rng=0)
    assert kappa.algorithm.method == methods[side]
    assert_certified(kappa, 5)


def test_factors_take_over_from_lanczos_unless_they_do_not_fit(monkeypatch):
    A = rn.counted(aslinearoperator(sp.vstack([differences(250)] * 30).tocsr()))
    truth = 1 / np.tan(np.pi / 502)
    assert_certified(kappa := rn.cond(A, rng=0), truth)
    assert kappa.algorithm.method == "qr"
    assert A.products < 5 * 250
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e6)
    A.reset()
    assert_certified(kappa := rn.cond(A, rng=0), truth)
    assert (kappa.algorithm.method, kappa.matvecs) == ("lanczos", A.products)
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        kappa = by("lanczos", A, maxiter=20)
    assert kappa.interval()[0] < truth < kappa.interval()[1] == np.inf


@pytest.mark.parametrize("unit", every(2, [1j, 1]))
def test_large_sparse_matrices_are_not_made_dense(unit):
    n, found = 4000, []
    D, truth = unit * differences(n), 1 / np.tan(np.pi / (2 * n + 2))
    assert peak(lambda: found.extend(rn.cond(A, rng=0) for A in (D.T, D.T @ D))) < n * n
    assert_certified(found[0], truth, doubt=1e-12)
    assert_certified(found[1], truth**2, doubt=1e-12)


def test_a_large_singular_sparse_matrix_is_not_made_dense_either(monkeypatch):
    monkeypatch.setattr("randnla.systems.condition.by_qr", None)
    star = sp.hstack([-sp.eye_array(3200), np.ones((3200, 1))])
    assert_singular(lambda: rn.cond(sp.vstack([star, star]), rng=0))


def test_a_tall_matrix_on_disk_takes_three_passes():
    A = with_spectrum(9000, 60, np.geomspace(1, 1e-3, 60))
    assert_certified(kappa := rn.cond(storages.in_bands(A), rng=0), 1e3, doubt=1e-11)
    assert kappa.passes == 3


@pytest.mark.parametrize(
    "name", every(3, ["lsq/illc1850", "complex/young1c", "spd/1138_bus", "lsq/well1033"])
)
def test_public_matrices(name):
    S = public_matrix(name).tocsr()
    truth = np.linalg.cond(S.toarray())
    for A in every(3, [S, S.toarray(), aslinearoperator(S)]):
        assert_certified(rn.cond(A, rng=0), truth, doubt=8 * eps(float) * truth)
