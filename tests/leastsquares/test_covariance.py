"""`lstsq_covariance`, against certified values and dense pseudoinverses, by each of its routes."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.leastsquares.inference.covariance import DirectCovariance, NormalCovariance
from randnla.routes import covariance as route
from randnla.routes.plan import Plan
from tests import matrices, storages
from tests.matrices import DTYPES, distance, double, eps, gaussian, one_hot, peak, with_spectrum

FORMS = [np.asarray, sp.csr_array, aslinearoperator]


def by_qr(A, J, mu=0.0):
    return DirectCovariance()(rn.as_operator(A), np.asarray(J), mu=mu)


def by_squaring(A, J, mu=0.0):
    return NormalCovariance()(rn.as_operator(A), np.asarray(J), mu=mu)


@rn.observed
def by_regressions(A, J, mu=0.0):
    A = rn.as_operator(A)
    return Plan(A, [route._partial_step(A, np.asarray(J), mu, np.random.default_rng(0))]).run()


routes = pytest.mark.parametrize("method", [by_qr, by_squaring, by_regressions])
forms = pytest.mark.parametrize("form", FORMS)


def pseudoinverse(A, J, mu=0.0):
    A = double(A)
    T = np.vstack([A, mu**0.5 * np.eye(A.shape[1])])
    rows = np.linalg.pinv(T, rtol=1e-13)[J]
    return rows @ rows.conj().T


def as_documented(C, free):
    C = C.copy()
    C[np.ix_(free, free)] = 0
    C[free, free] = np.inf
    return C


def assert_alike(C, truth, tol):
    """Judge each entry against the standard errors of its row and column."""
    assert np.array_equal(np.isfinite(C), is_finite := np.isfinite(truth))
    assert (C[~is_finite] == np.inf).all()
    errors = np.sqrt(truth.diagonal().real)
    errors[np.isinf(errors)] = errors[np.isfinite(errors)].max(initial=1)
    assert (
        np.abs(C[is_finite] - truth[is_finite]) <= tol * np.outer(errors, errors)[is_finite]
    ).all()


def first_algorithm(*arguments, **options):
    return type(rn.explain(rn.lstsq_covariance, *arguments, **options).steps[0].algorithm).__name__


# Rounding Filip's powers to double precision already costs half of the digits.
DIGITS = {"Filip": 7, "Longley": 11, "NoInt1": 14, "NoInt2": 14, "Norris": 13, "Pontius": 12}
DIGITS |= dict.fromkeys(["Wampler3", "Wampler4", "Wampler5"], 12)


@pytest.mark.parametrize("name", DIGITS)
def test_nist_certified_standard_errors(name):
    path = matrices.data_file(f"nist/{name}.dat")
    text = path.read_text()
    powers, truth = np.array(re.findall(r"^\s+B(\d+)\s+\S+\s+(\S+)\s*$", text, re.M), float).T
    sigma = float(re.search(r"Standard Deviation +(\d\S*)\s*$", text, re.M)[1])
    X = np.loadtxt(path, skiprows=60)[:, 1:]
    A = X**powers if X.shape[1] == 1 else np.column_stack([np.ones(len(X)), X])
    n = len(truth)

    def assert_certified(C, J):
        errors = sigma * np.sqrt(np.diag(C))
        np.testing.assert_allclose(errors, truth[J], rtol=10.0 ** -DIGITS[name])

    for form in FORMS:
        assert_certified(rn.lstsq_covariance(form(A), rng=0), slice(None))
    assert_certified(by_squaring(A, range(n)), slice(None))
    if n > 1:
        assert_certified(by_regressions(A, [n - 1]), [n - 1])
        repeated = rn.lstsq_covariance(np.column_stack([A, A[:, 0]]))
        assert np.isinf(np.diag(repeated)).tolist() == [True] + [False] * (n - 1) + [True]
        assert_certified(repeated[1:n, 1:n], slice(1, n))


@routes
@forms
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("shape", "mu"), [((80, 9), 0), ((80, 9), 0.3), ((9, 30), 0.3)])
def test_values(method, form, dtype, shape, mu):
    A = gaussian(shape, dtype) * (gaussian(shape, seed=1) > -0.5)
    C = method(form(A), [1, 4, 5], mu)
    assert np.array_equal(C, C.conj().T)
    assert distance(C, pseudoinverse(A, [1, 4, 5], mu)) < 100 * eps(dtype)


@forms
@pytest.mark.parametrize("J", [[2], range(20)], ids=["one", "all"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("condition", [50, 3e4, 1e6, 1e10])
def test_squaring_is_as_accurate_as_qr(form, J, dtype, condition):
    A = with_spectrum(300, 20, np.geomspace(1, 1 / condition, 20), dtype)
    A[0, 0] = 0
    W = scipy.linalg.solve_triangular(np.linalg.qr(A, mode="r"), np.eye(20))[J]
    assert_alike(by_squaring(form(A), J), W @ W.conj().T, max(1e-12, 4 * eps(float) * condition))


def panel(m=400, dtype=float):
    """Two sound covariates; one that is absorbed; two whose sum is; a repeated one; two factors."""
    effects = one_hot(m, (12, 5)).toarray()
    X = gaussian((m, 7), dtype)
    X[:, 2] = effects @ gaussian(17, dtype, seed=1)
    X[:, 4] = effects @ gaussian(17, dtype, seed=2) - X[:, 3]
    X[:, 6] = 3 * X[:, 5]
    return np.hstack([X, effects]).astype(dtype)


@routes
@forms
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("J", [[0, 1], [0, 2], [1, 3, 4], [0, 1, 3, 5, 6, 9], [2, 8]], ids=str)
def test_what_is_not_identified_has_an_infinite_variance(method, form, dtype, J):
    truth = pseudoinverse(exact := panel(dtype=np.result_type(dtype, float)), J)
    truth = as_documented(truth, np.flatnonzero(np.array(J) >= 2))
    assert_alike(method(form(exact.astype(dtype)), J), truth, 1000 * eps(dtype))


@routes
@forms
@pytest.mark.parametrize("extent", [1e6, 1e50])
def test_the_units_of_the_columns_do_not_matter(method, form, extent):
    A, J = panel(), [0, 1, 2, 5]
    units = extent ** np.random.default_rng(0).uniform(-1, 1, A.shape[1])
    C = method(form(A * units), J)
    assert np.isinf(np.diag(C)).tolist() == [False, False, True, True]
    assert_alike(C[:2, :2] * np.outer(units[:2], units[:2]), pseudoinverse(A, [0, 1]), 1e-12)


@routes
def test_a_covariate_that_is_all_but_absorbed_is_identified(method):
    A = panel()
    shift = 1e-9 * gaussian(len(A), seed=5)
    truth = pseudoinverse(np.column_stack([shift, A]), [0]).item()
    A[:, 2] += shift
    assert method(sp.csr_array(A), [2]).item() == pytest.approx(truth, rel=1e-4)


@routes
@forms
def test_a_wide_matrix_can_identify_a_few(method, form):
    A = gaussian((8, 30))
    A[:2, 2:] = 0
    truth = as_documented(pseudoinverse(A, [0, 1, 2, 3]), [2, 3])
    assert_alike(method(form(A), [0, 1, 2, 3]), truth, 1e-12)


@routes
@pytest.mark.parametrize("mu", [1e-6, 1e-40])
def test_any_ridge_leaves_every_variance_finite(method, mu):
    A, J = panel(), [0, 2, 5]
    _, s, Vh = np.linalg.svd(A, full_matrices=False)
    is_null = s < 1e-10
    Vh[np.ix_(is_null, [0, 1])] = s[is_null] = 0
    assert_alike(method(A, J, mu), (Vh[:, J].T / (s**2 + mu)) @ Vh[:, J], 1e-9)


def test_the_sandwich_is_right_beside_infinite_variances():
    A, noise = panel(), gaussian(400, seed=3) ** 2
    C = rn.lstsq_covariance(A)
    ok = np.isfinite(np.diag(C))
    weights = np.linalg.pinv(A, rtol=1e-13)[ok]
    assert distance(C[ok] @ (A.T * noise @ A) @ C[:, ok], weights * noise @ weights.T) < 1e-12


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(2, 7), st.integers(0, 2**16))
def test_identified_means_that_dropping_the_column_lowers_the_rank(m, n, seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 0.4)
    rank = np.linalg.matrix_rank
    J = np.arange(n - 1)
    free = [j for j in J if rank(np.delete(A, j, axis=1)) == rank(A)]
    for method in (by_qr, by_squaring, by_regressions):
        assert_alike(method(A, J), as_documented(pseudoinverse(A, J), free), 1e-11)


def test_many_fixed_effects_take_nothing_square():
    m, groups = 60_000, 20_000
    group = np.arange(m) % groups
    effects = sp.csr_array((np.ones(m), (np.arange(m), group)))
    X = np.column_stack([gaussian((m, 2)) * [1, 1e6], np.sin(group)])
    A = sp.hstack([sp.csr_array(X), effects], format="csr")
    Z = (X - effects @ (effects.T @ X) / 3)[:, :2]

    assert first_algorithm(A, [0, 1, 2]) == "PartialCovariance"
    C = rn.lstsq_covariance(A, [0, 1, 2], rng=0)
    assert_alike(C[:2, :2], np.linalg.inv(Z.T @ Z), 1e-12)
    assert C[2, 2] == np.inf
    assert peak(lambda: rn.lstsq_covariance(A, [0], rng=0)) < 1e8


@pytest.mark.parametrize("store", [storages.in_bands, storages.as_csc, storages.on_dask])
@routes
def test_storages_beyond_memory(store, method):
    A = panel(120)
    assert_alike(method(store(A), [0, 2]), as_documented(pseudoinverse(A, [0, 2]), [1]), 1e-12)
    A = with_spectrum(120, 6, np.geomspace(1, 1e-4, 6))
    assert_alike(method(store(A), [0, 2]), pseudoinverse(A, [0, 2]), 1e-11)


def test_the_plan_squares_a_tall_matrix_and_gives_way_on_a_hard_one():
    A = with_spectrum(3000, 40, np.geomspace(1, 1e-9, 40))
    assert first_algorithm(A) == "NormalCovariance"
    assert_alike(rn.lstsq_covariance(A), pseudoinverse(A, slice(None)), 1e-6)


def test_ways_to_choose_columns():
    frame = pd.DataFrame(gaussian((30, 4)), columns=list("abcd"))
    whole = rn.lstsq_covariance(frame)
    choices = [([3, 1], [3, 1]), ([-1, 0, 3], [3, 0, 3]), (["d", "b"], [3, 1]), ([], [])]
    choices += [(slice(1, 3), [1, 2]), (range(2), [0, 1]), (frame.columns > "b", [2, 3])]
    for columns, J in choices:
        np.testing.assert_allclose(rn.lstsq_covariance(frame, columns), whole[np.ix_(J, J)])


@pytest.mark.parametrize(
    ("columns", "error"),
    [
        ([4], IndexError),
        ([0.5], TypeError),
        (1, TypeError),
        ([[0, 1]], TypeError),
        ([True, False], ValueError),
        (["e"], ValueError),
    ],
)
def test_bad_columns_are_refused(columns, error):
    with pytest.raises(error, match=r"^columns "):
        rn.lstsq_covariance(pd.DataFrame(np.eye(4), columns=list("abcd")), columns)


@pytest.mark.parametrize(("dtype", "extent"), [("f8", 1e150), ("f4", 1e17)])
def test_overflow_is_not_taken_for_a_lack_of_identification(dtype, extent):
    A = gaussian((3000, 20), dtype)
    truth = pseudoinverse(A, slice(None))
    for c in (extent, 1 / extent):
        assert distance(double(rn.lstsq_covariance(c * A)) * c * c, truth) < 1000 * eps(dtype)
    with pytest.raises(OverflowError, match="rescale"):
        rn.lstsq_covariance(A / extent / 1e8)


@pytest.mark.parametrize("mu", [0, 1e-6])
def test_regressions_on_single_precision_data_keep_its_digits(mu):
    """Large means make the other columns ill conditioned, and a solve in single would lose rank."""
    m, levels = 12_000, 4_000
    X = np.random.default_rng(0).standard_normal((m, 8)).astype("f4")
    X[:, 3:] += np.float32([2000, 1000, 3000, 500, 1500])
    effects = sp.csr_array((np.ones(m, "f4"), (np.arange(m), np.arange(m) % levels)))
    C = rn.lstsq_covariance(sp.hstack([X, effects], format="csr"), [0, 1, 2], mu=mu, rng=0)

    X = X.astype(float)
    means = effects.T @ X / (3 + mu)
    within = np.vstack([X - effects @ means, mu**0.5 * means, mu**0.5 * np.eye(8)])
    W = np.linalg.inv(np.linalg.qr(within, mode="r"))[:3]
    assert distance(C, W @ W.T) < 2 * np.finfo("f4").eps
