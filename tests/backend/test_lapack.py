"""A SciPy with 64-bit integers, stood in for by the OpenBLAS in NumPy's wheels, which has them."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
import scipy

import randnla as rn
from randnla.backend import lapack, triangular
from tests.matrices import distance, gaussian

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


@pytest.fixture
def wide_integers(monkeypatch):
    paths = list(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*"))
    if not paths:
        pytest.skip("needs NumPy's own OpenBLAS")
    library, called = ctypes.CDLL(str(paths[0])), []

    def routine(name, is_blas):
        called.append(name)
        return library[f"scipy_{name}_64_"]

    build = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    monkeypatch.setattr(scipy, "show_config", lambda mode: build)
    monkeypatch.setattr(lapack, "_integer", lapack._integer.__wrapped__)
    monkeypatch.setattr(lapack, "_routine", routine)
    yield
    assert called


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("algorithm", "shape"), [("HQRRP", (150, 140)), ("CQRRPT", (900, 70))])
def test_qr_with_wide_integers(wide_integers, algorithm, shape, dtype):
    A, eps = gaussian(shape, dtype), np.finfo(dtype).eps
    Q, R, J = getattr(rn, algorithm)()(A, rng=0)
    assert distance(Q @ R, A[:, J]) < 50 * eps
    assert distance(Q.conj().T @ Q, np.eye(shape[1])) < 50 * eps


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "CF")
def test_triangular_products_with_wide_integers(wide_integers, order, dtype):
    X = np.array(gaussian((200, 50), dtype), order=order)
    Q, R = np.linalg.qr(X)
    assert distance(triangular.upper_gram(X), np.triu(X.conj().T @ X)) < 50 * np.finfo(dtype).eps
    assert distance(triangular.divide(X, R), Q) < 50 * np.finfo(dtype).eps


def test_a_dimension_is_passed_whole_or_refused(monkeypatch):
    monkeypatch.setattr(lapack, "_integer", lambda: ctypes.c_int64)
    assert lapack._pointer(2**31)._obj.value == 2**31
    monkeypatch.setattr(lapack, "_integer", lambda: ctypes.c_int32)
    assert lapack._pointer(2**31 - 1)._obj.value == 2**31 - 1
    with pytest.raises(OverflowError, match="32-bit"):
        lapack._pointer(2**31)
