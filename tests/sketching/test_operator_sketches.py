"""A user's fast transform, given as a LinearOperator."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

import randnla as rn
from randnla.sketching.base import draw
from tests.matrices import backward_error, distance, gaussian, with_spectrum


class Cosines(rn.SketchOpGen):
    """Signs, a DCT and a sample, at no particular scale. It counts the vectors that it is given."""

    def __init__(self):
        self._vectors = []

    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        (d, m), rng = sorted([n_rows, n_cols]), np.random.default_rng(rng)
        signs, rows = rng.choice([-1.0, 1], (m, 1)), rng.choice(m, d, replace=False)

        def forward(X):
            self._vectors.append(X.size // m)
            return dct(signs * X.reshape(m, -1), axis=0, norm="ortho")[rows]

        def backward(Y):
            self._vectors.append(Y.size // d)
            (full := np.zeros((m, Y.size // d), Y.dtype))[rows] = Y.reshape(d, -1)
            return signs * idct(full, axis=0, norm="ortho")

        S = LinearOperator((d, m), forward, backward, forward, dtype, backward)
        return S if n_rows <= n_cols else S.T


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_it_is_applied_by_a_few_products(form):
    A, b, sketch = with_spectrum(5000, 20, np.geomspace(1, 1e-8, 20)), gaussian(5000), Cosines()
    fit = rn.SPIR(sketch=sketch, sampling_factor=10)(form(A), b, rng=0)
    assert backward_error(A, b, fit.x) < 1e-15
    assert not fit.repairs
    assert sum(sketch._vectors) < 40


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)])
def test_its_views_agree_with_its_entries(shape):
    S = draw(Cosines(), *shape, np.random.default_rng(0), np.dtype(float))
    wide = S if shape[0] < shape[1] else S.T
    D, X = wide.toarray(), gaussian((200, 3))
    assert np.linalg.norm(D) ** 2 == pytest.approx(200, rel=0.3)
    assert distance(wide[:, 50:90] @ X[50:90], D[:, 50:90] @ X[50:90]) < 1e-14
    assert distance(wide[:, 50:90].H @ X[:30], D[:, 50:90].T @ X[:30]) < 1e-14


def test_it_keeps_the_contract_and_serves_a_range_finder():
    rn.testing.check(Cosines())
    A = with_spectrum(100, 300, np.ones(4))
    svd = rn.QBSVD(qb=rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=0, sketch=Cosines()))))
    assert distance(svd(A, 4, rng=0).toarray(), A) < 1e-13
