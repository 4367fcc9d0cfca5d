"""Inside `literal`, each sketch has the size that was asked for."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from tests.matrices import distance, hermitian, with_spectrum

M, N, K = 300, 200, 10


class Recorded(rn.SketchOpGen):
    def __init__(self):
        self.shapes = []

    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        self.shapes.append((n_rows, n_cols))
        return rn.Gaussian()(n_rows, n_cols, rng=rng, dtype=dtype)


@pytest.mark.parametrize("spare", [0, 2], ids=["literal", "usual"])
@pytest.mark.parametrize(
    ("kind", "shapes"),
    [
        (rn.GeneralizedNystrom, lambda spare: [(15 + spare, M), (N, K)]),
        (rn.SinglePassQB, lambda spare: [(20 + spare, M), (N, K)]),
        (rn.SinglePassSVD, lambda spare: [(N, 26), (26, M), (52 + spare, M), (N, 52 + spare)]),
        (rn.SinglePassEVD, lambda spare: [(N, 32 + spare)]),
    ],
)
def test_spare_rows_are_drawn_only_outside(kind, shapes, spare):
    values = np.linspace(2, 1, K)
    A = hermitian(N, values) if kind is rn.SinglePassEVD else with_spectrum(M, N, values)
    sketch = Recorded()
    with nullcontext() if spare else rn.literal():
        result = kind(sketch=sketch)(A, K, rng=0)
    assert sketch.shapes == shapes(spare)
    assert distance(result.toarray(), A) < 1e-11


@pytest.mark.parametrize(
    ("algorithm", "path", "shapes"),
    [
        (rn.QBSVD(qb=rn.QB1(), s=3), "qb.rf.tsog.sketch", [(N, 13)]),
        (rn.QBEVD(qb=rn.QB2(block_size=8), s=3), "qb.rf.tsog.sketch", [(N, 8), (N, 5)]),
        (rn.QB3(), "tsog.sketch", [(N, K)]),
        (rn.KrylovRF(), "sketch", [(N, K)]),
        (rn.NystromEVD(s=3), "tsog.sketch", [(N, 13)]),
        (rn.OneSidedSVD(sampling_factor=4), "sketch", [(40, N)]),
        (rn.LowRankLU(), "tsog.sketch", [(N, K)]),
        (rn.OSID1(s=3), "tsog.sketch", [(N, 13)]),
        (rn.ROCS1(s=3), "tsog.sketch", [(N, 13)]),
        (rn.QBID(s=3), "qb.rf.tsog.sketch", [(N, 13)]),
        (rn.DMD(s=3, sampling_factor=2), "sketch", [(26, N)]),
    ],
)
def test_the_others_draw_no_more_than_is_asked(algorithm, path, shapes):
    sketch = Recorded()
    with rn.literal():
        rn.replace(algorithm, {path: sketch})(hermitian(N, 0.8 ** np.arange(N)), K, rng=0)
    assert sketch.shapes == shapes


@pytest.mark.parametrize("k", [1, 3])
def test_the_block_of_lobpcg_has_k_vectors(k):
    n = 200
    A = sp.diags_array([-1.0, np.arange(3.0, n + 3), -1.0], offsets=[-1, 0, 1], shape=(n, n))
    widths = []

    class Watched(rn.Operator):
        def product(self, X):
            widths.append(X.shape[1])
            return X / A.diagonal()[:, None]

        adjoint_product = product

    class Diagonal(rn.PSDPreconditioner):
        def __call__(self, G, *, mu=0.0, rng=None):
            return Watched(G.dtype, G.shape)

    with rn.literal():
        w, _ = result = rn.LOBPCG(preconditioner=Diagonal())(A, k, rng=0)
    assert widths[0] == k
    assert result.converged
    assert w == pytest.approx(np.linalg.eigvalsh(A.toarray())[:k], rel=1e-6)
