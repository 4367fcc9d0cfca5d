"""What `lstsq_covariance` and `RidgeCV` promise. Importing this adds their cases."""

from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import randnla as rn
from tests.matrices import distance, double
from tests.stress.explicit import case, dense_table, target
from tests.stress.promises import EPS

with suppress(ImportError):
    from randnla.estimators import RidgeCV

    @case("RidgeCV, tall", 300, 40, cost=3)
    @case("RidgeCV, wide", 30, 60, cost=3)
    def _(draw, m, n):
        """A few left-out predictions are those of refits: to six digits, beyond QR's own errors."""
        A, X = dense_table(draw, m, n)
        y = target(draw, X)
        X = X - X.mean(axis=0)
        size = np.linalg.norm(X, 2)
        # A penalty that rounding errors in X could outweigh defines no answer.
        alphas = (draw.pick(1e-3, 1.0) + (1e-9 * size) ** 2) * np.array([1, 1e3])
        model = RidgeCV(alphas, scoring="neg_mean_squared_error", store_cv_results=True).fit(A, y)
        rows = [np.linalg.norm(X, axis=1).argmax(), *draw.rng.choice(m, 3)]
        for j, alpha in enumerate(alphas):
            truth = [_left_out_prediction(X, double(y), alpha, i) for i in rows]
            level = 1e-6 + 100 * EPS * size / alpha**0.5
            error = np.abs(model.cv_results_[rows, j] - truth).max()
            if not error <= level * np.abs(np.r_[y, truth]).max():
                return False
        return True


def _left_out_prediction(X, y, alpha, i):
    m, n = X.shape
    X = np.column_stack([X, np.ones(m)])
    Q, R = np.linalg.qr(np.vstack([np.delete(X, i, axis=0), alpha**0.5 * np.eye(n, n + 1)]))
    return X[i] @ scipy.linalg.solve_triangular(R, np.delete(y, i) @ Q[: m - 1])


@case("lstsq_covariance, small", 200, 30, cost=3)
@case(
    "lstsq_covariance, tall", 4000, 40, dense="NormalCovariance", sparse="NormalCovariance", cost=3
)
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    return _is_right_block(draw, A, X, np.linalg.norm(X, axis=0))


@case("lstsq_covariance, effects", dense=None, cost=10)
def _(draw):
    """Beside one factor of many levels, the block is that of the data less each level's mean."""
    m, levels = 12_000, 4_000
    A, X = dense_table(draw, m, 20)
    effects = sp.csr_array((np.ones(m, A.dtype), (np.arange(m), np.arange(m) % levels)))
    within = X - effects @ (effects.T @ X) * (levels / m)
    A = sp.hstack([A, effects], format="csr")
    return _is_right_block(draw, A, within, np.linalg.norm(X, axis=0))


def _is_right_block(draw, A, X, lengths):
    """Those that no null vector moves have QR's digits, or twelve. The rest have no variance."""
    n = X.shape[1]
    J = np.sort(draw.rng.choice(n, draw.pick(3, n), replace=False))
    C = double(rn.lstsq_covariance(A, J, rng=draw.seed))

    lengths[lengths == 0] = 1
    _, s, Vh = np.linalg.svd(X / lengths, full_matrices=False)
    is_null = s < 1e-12
    if s[~is_null].min() < 100 * draw.eps:  # The rank is a matter of opinion.
        return not np.isnan(C).any()
    ok = np.linalg.norm(Vh[is_null][:, J], axis=0) < 1e-6
    if not np.array_equal(np.isfinite(np.diag(C)), ok):
        return False
    W = (Vh[~is_null].T / s[~is_null])[J[ok]]
    scaled = C[np.ix_(ok, ok)] * np.outer(lengths[J[ok]], lengths[J[ok]])
    level = 1e-11 + 2 * draw.eps + 100 * EPS / s[~is_null].min()
    return not ok.any() or distance(scaled, W @ W.T) <= level
