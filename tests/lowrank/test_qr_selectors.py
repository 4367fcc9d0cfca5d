"""The pivots of a randomized QR, as the columns of an ID or a CUR."""

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from tests.matrices import distance, gaussian, with_spectrum

FACTORISATIONS = [rn.HQRRP(block_size=8, s=4), rn.CQRRPT(), rn.DirectPivotedQR()]
DRIVERS = [
    lambda qr: rn.ProjectedID(selector=qr),
    lambda qr: rn.PivotedID(pivoting=qr),
    lambda qr: rn.OSID1(pivoting=qr),
    lambda qr: rn.QBID(pivoting=qr),
    lambda qr: rn.TwoSidedID(pivoting=qr),
    lambda qr: rn.CURD1(pivoting=qr),
    lambda qr: rn.SubsetCUR(column_selector=qr, row_selector=qr),
]


@pytest.mark.parametrize("qr", FACTORISATIONS, ids=repr)
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_the_columns_are_as_good_as_lapack_s(qr, dtype):
    A = (gaussian((600, 60), dtype) * np.roll(0.8 ** np.arange(60), 17)).astype(dtype)
    best = rn.PivotedID()(A, 12).error
    for seed in range(5):
        X, J = rn.ProjectedID(selector=qr)(A, 12, rng=seed)
        assert distance(A[:, J] @ X, A) < 1.3 * best


@pytest.mark.parametrize("qr", FACTORISATIONS, ids=repr)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_matrix_of_low_rank_is_recovered(driver, qr):
    A = with_spectrum(200, 30, [3, 2, 1])
    for matrix, k in [(A, 3), (A.T, 5)]:
        assert distance(driver(qr)(sp.csr_array(matrix), k, rng=0).toarray(), matrix) < 1e-12


def test_hqrrp_stops_at_k():
    events = []
    with rn.monitor(events.append):
        rn.ProjectedID(selector=rn.HQRRP(block_size=8))(gaussian((200, 100)), 16, rng=0)
    assert sum((event.name, event.kind) == ("HQRRP", "step") for event in events) == 2


def test_an_answer_without_pivots_is_laid_at_the_slot():
    class Unpivoted(rn.PivotedQRDecomposer):
        def __call__(self, A, *, rng=None):
            return np.linalg.qr(A.toarray())

    with pytest.raises(TypeError, match=r"^selector must return Q .* J of shape \(6,\), but Unpiv"):
        rn.ProjectedID(selector=Unpivoted())(gaussian((20, 6)), 2)
