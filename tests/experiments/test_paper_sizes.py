"""Inside `literal`, sketches and budgets have the sizes that were asked for."""

import numpy as np
import pytest

import randnla as rn
from tests.matrices import gaussian

W = 0.7 ** np.arange(200)
G = rn.testing.hermitian(200, W, rng=0)


class Noted(rn.SketchOpGen):
    def __init__(self):
        self.shapes = []

    def __call__(self, n_rows, n_cols, *, rng=None, dtype=float):
        self.shapes.append((n_rows, n_cols))
        return rn.Gaussian()(n_rows, n_cols, rng=rng, dtype=dtype)


@pytest.mark.parametrize(
    "kind",
    [
        rn.CQRRPT,
        rn.SketchedQR,
        rn.RandomizedCholeskyQR,
        rn.RandomizedCholeskyOrth,
        rn.RandomizedGramSchmidt,
    ],
)
def test_a_sketch_for_qr_has_the_rows_that_were_asked_for(kind):
    sketch = Noted()
    with rn.literal():
        kind(sketch=sketch, sampling_factor=3)(gaussian((300, 10)), rng=0)
    kind(sketch=sketch, sampling_factor=3)(gaussian((300, 10)), rng=0)
    assert sketch.shapes == [(30, 300), (38, 300)]


def test_compress_and_trace_spends_every_product_on_its_basis():
    """From a basis of the leading k eigenvectors, both values are known."""

    class Leading(rn.RangeFinder):
        def __call__(self, A, k, *, rng=None):
            A @ np.ones((200, k))
            return np.linalg.eigh(G)[1][:, -k:]

    for estimator in (rn.CompressAndTrace(), rn.CompressAndTrace(rf=Leading())):
        widths = []
        A = rn.counted(G)
        A.product = lambda X, widths=widths: widths.append(X.shape[1]) or G @ X
        with rn.literal():
            trace = estimator(A, matvecs=24, rng=0)
            logdet = estimator.logdet(A, mu=1, matvecs=24, rng=0)
            to_tolerance = estimator(G, tol=1e-2, rng=0)
        assert widths == [12] * 4
        assert (trace.interval()[1], logdet.interval()[1]) == (np.inf, np.inf)
        assert to_tolerance.interval()[1] < 1.02 * W.sum()
    assert trace.value == pytest.approx(W[:12].sum())
    assert logdet.value == pytest.approx(np.log1p(W[:12]).sum())
