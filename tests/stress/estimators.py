"""What the six estimators promise, on the same data. Importing this adds their cases."""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from randnla.estimators import PCA, KernelRidge, LinearRegression, Nystroem, Ridge, TruncatedSVD
from tests.matrices import distance, double
from tests.stress.explicit import (
    are_certified,
    at_each_svd_size,
    backward_error,
    case,
    centred_values,
    dense_table,
    is_shortest,
    stable_level,
    target,
)
from tests.stress.promises import EPS


def _centred(X):
    C = X - X.mean(axis=0)
    return C - C.mean(axis=0)


@case("LinearRegression, small", 600, 40, False, dense="DirectLstsq", sparse="SparseLstsq")
@case(
    "LinearRegression, narrow", 19_000, 20, False, dense="ProbedLstsq", sparse="SparseLstsq", cost=3
)
@case("Ridge, small", 600, 40, True, dense="DirectLstsq", sparse="SparseLstsq")
@case("Ridge, narrow", 19_000, 20, True, dense="ProbedLstsq", sparse="SparseLstsq", cost=3)
def _(draw, m, n, has_ridge):
    """The coefficients are those of `lstsq` on centred data, and the intercept goes with them."""
    A, X = dense_table(draw, m, n)
    y, alpha = target(draw, X), draw.pick(1e-6, 1.0) * has_ridge
    model = Ridge(alpha) if has_ridge else LinearRegression()
    w = double(model.set_params(random_state=draw.seed).fit(A, y).coef_)
    y, means, level = double(y), X.mean(axis=0), stable_level(draw, m)
    offset = abs(y.mean() - means @ w - model.intercept_)
    return (
        offset <= level * (np.abs(y).mean() + np.abs(X).mean(axis=0) @ np.abs(w))
        and backward_error(_centred(X), _centred(y), w, alpha) <= level
        and (has_ridge or is_shortest(draw, _centred(X), w, model.rank_))
    )


@at_each_svd_size("PCA")
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    model = PCA(draw.pick(1, 5, 12), random_state=draw.seed).fit(A)
    return are_certified(np.sqrt((m - 1) * double(model.explained_variance_)), centred_values(X), m)


@at_each_svd_size("TruncatedSVD")
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    model = TruncatedSVD(draw.pick(1, 5, 12), random_state=draw.seed).fit(A)
    return are_certified(model.singular_values_, np.linalg.svdvals(X), m)


def _gaussian_kernel(X):
    """Return it, with the usual width: that of the median distance."""
    squares = cdist(X, X, "sqeuclidean")
    gamma = 1 / float(np.median(squares[::7, ::5]))
    return np.exp(-gamma * squares), gamma


@case("KernelRidge, small", 200, dense="DirectPSD", sparse="DirectPSD")
@case("KernelRidge, large", 1501, dense="DirectPSD", sparse="DirectPSD", cost=50)
def _(draw, m):
    """Predictions have three digits."""
    A, X = dense_table(draw, m, 12)
    (K, gamma), y, alpha = _gaussian_kernel(X), target(draw, X), draw.pick(1.0, 1e-3)
    model = KernelRidge(alpha, kernel="rbf", gamma=gamma, random_state=draw.seed).fit(A, y)
    truth = K @ scipy.linalg.solve(K + alpha * np.eye(m), double(y), assume_a="pos")
    return np.linalg.norm(model.predict(A) - truth) <= 1e-3 * np.linalg.norm(double(y))


@case("KernelRidge, centres", cost=5)
def _(draw):
    """It fits as well as the best model on its centres, to three digits in the fitted values.

    That model keeps to the directions that rounding errors in the kernel leave determined.
    """
    A, X = dense_table(draw, 500, 12)
    (K, gamma), y, alpha = _gaussian_kernel(X), target(draw, X), draw.pick(1.0, 1e-3)
    model = KernelRidge(alpha, kernel="rbf", gamma=gamma, n_centers=50, random_state=draw.seed)
    S, y = model.fit(A, y).center_indices_, double(y)
    w, V = np.linalg.eigh(K[np.ix_(S, S)])
    F = K[:, S] @ V[:, w > 1e-7] / np.sqrt(w[w > 1e-7])
    z = np.linalg.solve(F.T @ F + alpha * np.eye(F.shape[1]), y @ F)
    fitted, beta = double(model.predict(A)), double(model.dual_coef_)
    rounding = 10 * EPS * np.abs(beta).sum() ** 2  # what the kernel's last digits do to βᵀKβ
    penalty = beta @ K[np.ix_(S, S)].astype(np.longdouble) @ beta - rounding
    excess = np.sum((fitted - y) ** 2 - (F @ z - y) ** 2) + alpha * (penalty - z @ z)
    return excess <= 1e-6 * (y @ y)


@case("Nystroem")
def _(draw):
    """No accuracy is promised. Ours is that the chosen columns are reproduced to three digits."""
    A, X = dense_table(draw, 300, 12)
    K, gamma = _gaussian_kernel(X)
    model = Nystroem(gamma=gamma, n_components=20, random_state=draw.seed).fit(A)
    F, J = double(model.transform(A)), model.component_indices_
    return distance(F @ F[J].T, K[:, J]) <= 1e-3
