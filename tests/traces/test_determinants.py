"""Log-determinants by factoring, on matrices that plain LU gets wrong."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import randnla as rn
from tests.matrices import gaussian, public_matrix
from tests.traces.spectra import grid, holds

FORMS = pytest.mark.parametrize("form", [sp.csr_array, lambda A: sp.coo_array(A).toarray()])


@settings(max_examples=25)
@given(
    decades=st.sampled_from([0, 8, 16, 100]),
    bands=st.sampled_from([(0, 1, 3), (-1, 2.5, -0.5), (1j, 3, 1)]),
    seed=st.integers(0, 99),
    is_dense=st.booleans(),
)
def test_scaled_rows_and_columns(decades, bands, seed, is_dense):
    rng, n = np.random.default_rng(seed), 200
    A = sp.diags_array(np.array(bands) + 0.0, offsets=[-1, 0, 1], shape=(n, n))
    scales = 10 ** rng.uniform(-decades, decades, (2, n))
    cosines = np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    w = bands[1] + 2 * np.sqrt(bands[0] * bands[2] + 0j) * cosines
    truth = math.fsum(np.log([abs(w), *scales]).flat)
    B = sp.csr_array(sp.diags_array(scales[0]) @ A @ sp.diags_array(scales[1]))[rng.permutation(n)]
    estimate = rn.DirectLogdet(psd=False)(B.toarray() if is_dense else B)
    assert estimate.value == pytest.approx(truth, abs=1e-7)
    assert holds(estimate, truth)


@FORMS
def test_a_triangular_matrix_whose_inverse_is_huge(form):
    T = np.triu(gaussian((200, 200)))
    for A in (T, T.T, T[::-1]):
        assert float(rn.logdet(form(A), psd=False)) == pytest.approx(
            np.log(abs(T.diagonal())).sum()
        )


@FORMS
def test_a_definite_matrix_with_graded_rows(form):
    (A, w), d = grid(20, 1e-3), np.geomspace(1e-100, 1e120, 400)
    estimate = rn.logdet(form(sp.diags_array(d) @ A @ sp.diags_array(d)))
    assert estimate.value == pytest.approx(np.log(w).sum() + 2 * np.log(d).sum(), rel=1e-13)


@FORMS
def test_temp(form):
    truth = 7993.713935802814  # by elimination in 120 digits; slogdet is 1e-6 off
    estimate = rn.logdet(form(public_matrix("square/temp")), psd=False)
    assert holds(estimate, truth)
    assert np.ptp(estimate.interval()) < 1e-9


@FORMS
def test_what_has_no_logarithm_is_refused(form):
    L, eye = grid(20, 0)[0], sp.eye_array(400)
    for A in (L, L @ sp.diags_array(np.arange(400.0))):
        with pytest.raises(ValueError, match="singular"):
            rn.logdet(form(A), psd=False)
    for A in (L - 0.1 * eye, -L - eye):
        with pytest.raises(ValueError, match="not positive definite"):
            rn.logdet(form(A))
    with pytest.raises(ValueError, match="not Hermitian"):
        rn.logdet(form(sp.triu(L) + eye))
    with pytest.raises(ValueError, match="NaN"):
        rn.logdet(form(L * np.nan))


@FORMS
def test_single_precision_gives_way_to_double(form):
    A = form(grid(20, 2**-21)[0].astype("f4"))  # The shift is exact, and is 6e-8 of the norm.
    w, V = np.linalg.eigh(sp.coo_array(A).toarray().astype(float))
    for psd in (True, False):
        assert float(rn.logdet(A, psd=psd, tol=1e-6)) == pytest.approx(np.log(w).sum(), rel=1e-6)
    assert float(rn.trace(A, np.reciprocal)) == pytest.approx(np.sum(1 / w), rel=1e-6)
    assert (d := rn.diag(A, np.reciprocal).value).dtype == np.float32
    assert d == pytest.approx(V**2 @ (1 / w), rel=1e-6)


def test_a_complex_sparse_matrix_that_is_nearly_singular():
    n, shift = 300, 2.0**-36
    diagonal = np.r_[1, np.full(n - 2, 2), 1] + shift
    A = sp.diags_array([1j, diagonal, -1j], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    exact = np.log(shift + 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2).sum()
    low, high = rn.logdet(A, psd=False).interval()
    assert low <= exact <= high < low + 0.01
