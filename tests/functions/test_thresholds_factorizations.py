"""Both sides of each crossing by which `eigh`, the skeletons, the scores, `qr` and `utv` choose.

The data is hard: single precision, with a timestamp among its columns or a large mean.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import randnla as rn
from tests.effort import THOROUGH
from tests.functions.crossings import blank, crossing, planned
from tests.matrices import distance, eps, gaussian
from tests.stress.routes import recorded

SIDES = pytest.mark.parametrize("side", [0, 1])
SINGLE = np.float32


def table(m, n):
    X = gaussian((m, n)) / np.sqrt(np.arange(1, n + 1))
    X[:, 3] = 1.7e9 + 1e6 * X[:, 3]
    return X.astype(SINGLE)


def double(A):
    return A.astype(np.float64)


def route(result):
    return type(result.algorithm).__name__


@SIDES
def test_eigh(side):
    n = crossing(lambda n: planned(rn.eigh, blank(n, n, SINGLE), 5), 10, 2000)[side]
    X = double(table(1200, n))
    X[:, 3] /= 1e6
    H = (X.T @ X).astype(SINGLE)
    H[0, 1] = np.nextafter(H[0, 1], SINGLE(np.inf))
    result = rn.eigh(H, 5, psd=True, rng=0)
    assert route(result) == ["DirectEVD", "KrylovEVD"][side]
    assert result.w.dtype == result.V.dtype == SINGLE
    assert result.w == pytest.approx(np.linalg.eigvalsh(double(H))[:-6:-1], rel=1e-3)


@SIDES
@pytest.mark.parametrize("function", [rn.column_id, rn.row_id, rn.cur])
@pytest.mark.parametrize(
    ("target", "rival"), [({"k": 8}, "ProjectedID"), ({"tol": 1e-5}, "AdaptiveID")]
)
def test_skeletons(function, target, rival, side):
    n = crossing(lambda n: planned(function, blank(500, n, SINGLE), **target), 10, 1500)[side]
    A = (gaussian((500, n)) * 0.7 ** np.arange(n) + 30).astype(SINGLE)
    R = scipy.linalg.qr(double(A), mode="r", pivoting=True)[0]
    by_lapack = np.linalg.norm(R[8:]) / np.linalg.norm(R)
    with recorded() as last:
        for form in (sp.csr_array, np.asarray):
            result = function(form(A), **target, rng=0)
            assert distance(result.toarray(), double(A)) <= target.get("tol", 1.5 * by_lapack)
    assert last == [["PivotedID", rival][side]]


@SIDES
def test_leverage(side):
    n = crossing(lambda n: planned(rn.leverage_scores, blank(20_000, n, SINGLE)), 4, 300)[side]
    A = (gaussian((20_000, n)) + 1e5).astype(SINGLE)
    truth = np.sum(np.linalg.qr(double(A)).Q ** 2, axis=1)
    with recorded() as last:
        assert rn.leverage_scores(A, rng=0) == pytest.approx(truth, rel=0.5)
    assert last == [["ExactLeverage", "SketchedLeverage"][side]]
    assert rn.leverage_scores(A, rtol=0) == pytest.approx(truth, rel=1e-3)


@SIDES
def test_ridge_leverage(side):
    options = {"mu": 100, "psd": True, "rng": 0}
    sizes = crossing(lambda n: planned(rn.leverage_scores, blank(n, n, SINGLE), **options), 9, 2000)
    F = gaussian((sizes[side], 30))
    F[3] *= 1e4
    K = (F @ F.T).astype(SINGLE)
    truth = np.linalg.solve(double(K) + 100 * np.eye(len(K)), double(K)).diagonal()
    with recorded() as last:
        assert rn.leverage_scores(K, **options) == pytest.approx(truth, rel=0.5)
    assert last == [["ExactRidgeLeverage", "AdaptiveRidgeLeverage"][side]]


@SIDES
@pytest.mark.parametrize(
    ("n", "options", "expected"),
    [
        (40, {}, ["DirectQR", "RandomizedCholeskyQR"]),
        (180, {"pivoting": True}, ["DirectPivotedQR", "CQRRPT"]),
        (1100, {"pivoting": True}, ["DirectPivotedQR", "HQRRP"]),
    ],
)
def test_qr_is_accurate_in_every_column(n, options, expected, side):
    m = crossing(lambda m: planned(rn.qr, blank(m, n, SINGLE), **options), n, 10**5)[side]
    A = table(m, n)
    A[:, 5:8] = np.eye(3)[np.arange(m) % 3]
    A[:, 8] = 1
    Q, R, *order = result = rn.qr(A, **options, rng=0)
    A = double(A[:, order[0]] if order else A)
    assert route(result) == expected[side]
    errors = np.linalg.norm(double(Q) @ R - A, axis=0) / np.linalg.norm(A, axis=0)
    assert errors.max() < 200 * eps(SINGLE)
    assert np.abs(double(Q).T @ Q - np.eye(n)).max() < 200 * eps(SINGLE)


@pytest.mark.skipif(not THOROUGH, reason="takes seconds")
@SIDES
def test_utv(side):
    n = crossing(lambda n: planned(rn.utv, blank(n, n, SINGLE)), 10, 4000)[side]
    A = (gaussian((n, n)) * 0.99 ** np.arange(n) + 1).astype(SINGLE)
    U, T, Vh = result = rn.utv(A, rng=0)
    assert route(result) == ["DirectUTV", "RandUTV"][side]
    assert distance(double(U) @ T @ Vh, double(A)) < 200 * eps(SINGLE)
    s = scipy.linalg.svdvals(double(A))
    for k in (1, 96, 300):  # What truncation leaves, against the least that it could.
        assert np.linalg.norm(T[k:]) == pytest.approx(np.linalg.norm(s[k:]), rel=0.2)
