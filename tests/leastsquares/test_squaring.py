"""Factors from a Gram matrix: of a sketch, and of A in single precision."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import randnla as rn
from randnla.leastsquares.factoring import preconditioners
from randnla.operators.scatter import Scatter
from tests.effort import every
from tests.matrices import (
    backward_error,
    distance,
    double,
    eps,
    gaussian,
    least_squares_problem,
    one_hot,
    with_spectrum,
)


@pytest.fixture
def householders(monkeypatch):
    """List the sketches that went to Householder QR whole."""
    seen, factor = [], preconditioners.triangular_factor

    def spy(K, delta):
        seen.append(K.shape)
        return factor(K, delta)

    monkeypatch.setattr(preconditioners, "triangular_factor", spy)
    return seen


@pytest.fixture
def squared_in(monkeypatch):
    """List the dtypes in which bands of A were squared."""
    seen, of = [], Scatter.of

    def spy(A, dtype, *, centre):
        seen.append(np.finfo(dtype).dtype)
        return of(A, dtype, centre=centre)

    monkeypatch.setattr(Scatter, "of", spy)
    return seen


def departure(K, mu, M):
    Q = np.vstack([K, mu**0.5 * np.eye(K.shape[1])]) @ M.toarray()
    return np.linalg.norm(Q.conj().T @ Q - np.eye(Q.shape[1]), 2)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize(
    ("s", "is_whole"),
    [
        (np.geomspace(1, 1e-5, 60), False),
        (np.geomspace(1, 1e-7, 60), False),
        (np.geomspace(1, 1e-10, 60), False),
        (np.r_[np.ones(57), 1e-7, 1e-9, 1e-12], False),
        (np.r_[np.ones(12), np.full(48, 1e-8)], True),
    ],
    ids=["1e5", "1e7", "1e10", "three small", "most small"],
)
def test_cholesky_leaves_to_householder_only_what_it_must(s, is_whole, dtype, householders):
    K = with_spectrum(240, 60, s, dtype) * np.geomspace(1, 1e9, 60)
    M = rn.CholeskyPreconditioner()(K)
    assert M.rank == 60
    assert departure(K, 0, M) < 0.02
    assert bool(householders) == is_whole


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([0, 0, 0, 2, 4, 5, 6, 7, 9, 11, 20]), min_size=1, max_size=30),
    st.sampled_from([0, 1e-20, 1e-12]),
    st.sampled_from(["f8", "c16"]),
    st.integers(0, 99),
)
def test_cholesky_finds_the_rank_that_householder_does(decades, mu, dtype, seed):
    s = 10.0 ** -np.sort([0, *decades])
    K = with_spectrum(4 * len(s), len(s), s, dtype, seed)
    M = rn.CholeskyPreconditioner()(K, mu=mu)
    assert M.rank == np.sum(s**2 + mu > 1e-30)
    assert departure(K, mu, M) < 0.03


@pytest.mark.parametrize(
    ("n", "dtype", "is_squared"), [(255, "f8", False), (256, "f8", True), (256, "f4", False)]
)
def test_lstsq_squares_a_large_sketch_of_dependent_indicators(n, dtype, is_squared, monkeypatch):
    monkeypatch.setattr("randnla.leastsquares.drivers.sparse.squaring_cost", lambda *_: np.inf)
    A = sp.hstack([one_hot(5000, (40, 60, 100)), sp.random_array((5000, n - 200), rng=0)])
    A, b = A.tocsr().astype(dtype), gaussian(5000, dtype)
    x, _, rank, _ = np.linalg.lstsq(double(A.toarray()), double(b), rcond=1e-10)
    fit = rn.lstsq(A, b, rng=0)
    assert isinstance(fit.algorithm.preconditioner, rn.CholeskyPreconditioner) == is_squared
    assert fit.rank == rank < n
    assert distance(fit.x, x) < 1e3 * eps(dtype)


@pytest.mark.parametrize("cond", [1e5, 1e7, 1e10, 1e12])
def test_a_squared_sketch_is_backward_stable(cond):
    A, b, _ = least_squares_problem(3000, 100, cond, 0.1)
    for seed in every(4, range(8)):
        fit = rn.SPIR(preconditioner=rn.CholeskyPreconditioner())(A, b, rng=seed)
        assert backward_error(A, b, fit.x) < 2 * eps(float)


@pytest.mark.parametrize(
    ("shape", "cond", "sides", "is_single"),
    [
        ((7200, 300), 10, 1, True),
        ((7199, 300), 10, 1, False),  # too short for a glance at the condition number
        ((7200, 300), 1e4, 1, False),
        ((7200, 300), 10, 20, False),  # Each further pass costs too much,
        ((7200, 130), 10, 1, False),  # as it does beside so small a Gram matrix.
    ],
)
def test_double_data_is_squared_in_single_where_that_pays(
    shape, cond, sides, is_single, squared_in
):
    A = with_spectrum(*shape, np.geomspace(1, 1 / cond, shape[1]))
    b = gaussian((len(A), sides), seed=1)
    fit = rn.NormalLstsq()(A, b, rng=0)
    assert type(fit.algorithm) is rn.NormalLstsq
    assert (np.float32 in squared_in) == is_single
    assert backward_error(A, b[:, 0], fit.x[:, 0]) < 2 * eps(float)


@pytest.mark.parametrize("dtype", every(2, ["f8", "c16"]))
@pytest.mark.parametrize("weight", [1e1, 1e3, 1e4, 1e6])
def test_rows_that_the_glance_misses_cannot_spoil_the_answer(weight, dtype, squared_in):
    m, n = (7200, 300) if dtype == "f8" else (9600, 400)
    A, b = gaussian((m, n), dtype), gaussian(m, dtype, 1)
    A[1:4] *= weight
    fit = rn.NormalLstsq()(A, b, rng=0)
    assert np.float32 in squared_in
    assert distance(fit.x, np.linalg.lstsq(A, b)[0]) < 1e-13 * weight


@pytest.mark.parametrize("scale", [1e-30, 1e25])
def test_squares_beyond_the_range_of_single_precision(scale):
    A, b = gaussian((7200, 300)), gaussian(7200, seed=1)
    units = np.where(np.arange(300) == 7, scale, 1)
    assert distance(rn.lstsq(A * units, b, rng=0).x * units, np.linalg.lstsq(A, b)[0]) < 1e-13


@pytest.mark.parametrize("n", [127, 128])  # Narrower bands are always squared in double.
@pytest.mark.parametrize("cond", [3, 80, 300, 1e4])
def test_single_data_is_as_accurate_as_its_rounding_allows(n, cond):
    A = with_spectrum(4000, n, np.geomspace(1, 1 / cond, n), "f4")
    fit = rn.NormalLstsq()(A, b := gaussian(4000, "f4", 1), rng=0)
    assert fit.x.dtype == np.float32
    assert fit.rank == n
    assert backward_error(A, b, fit.x) < 2 * eps("f4")


@pytest.mark.parametrize("cond", [1e5, 1e6])
def test_a_wide_system_is_left_no_larger_a_residual_than_by_qr(cond):
    A = rn.testing.with_spectrum(400, 420, np.geomspace(1, 1 / cond, 400), rng=0)
    b = np.random.default_rng(1).standard_normal(400)
    fit, by_qr = rn.NormalLstsq()(A, b), rn.DirectLstsq()(A, b)
    assert isinstance(fit.algorithm, rn.NormalLstsq)
    assert np.linalg.norm(b - A @ fit.x) <= 4 * np.linalg.norm(b - A @ by_qr.x)


def test_many_sides_are_each_as_accurate_as_a_few():
    A = rn.testing.with_spectrum(3000, 100, np.logspace(0, -2, 100), dtype="f4", rng=0)
    rng = np.random.default_rng(1)
    B = (A @ rng.standard_normal((100, 40)) + 0.005 * rng.standard_normal((3000, 40))).astype("f4")
    truth = np.linalg.lstsq(A.astype(float), B)[0][:, :10]
    many, few = rn.lstsq(A, B, rng=0).x[:, :10], rn.lstsq(A, B[:, :10], rng=0).x
    assert np.linalg.norm(many - truth) <= 3 * np.linalg.norm(few - truth)
