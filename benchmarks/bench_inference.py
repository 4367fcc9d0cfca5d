"""Cross-validated ridge against scikit-learn, and covariances against QR and the inverse."""

from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr
from sklearn import linear_model

import randnla as rn
from benchmarks.harness import Accuracy, apart, case, compare, measure
from benchmarks.race.sparse_inputs import Indicators, Workers
from randnla import estimators

ALPHAS = np.geomspace(1e-2, 1e4, 20)


@case(runs=1)
def ridge_cv_tall():
    """Leave-one-out errors for 20 penalties, on 60,000×1,000."""
    against_ridge_cv(features(60_000, 1_000), target=8)


@case
def ridge_cv_wide():
    """The same on 1,500×20,000, where both sides decompose XXᵀ."""
    against_ridge_cv(features(1_500, 20_000), target=1)


@case(runs=1)
def ridge_cv_sparse():
    """The same on three factors of 200 levels: 100,000×600."""
    against_ridge_cv(Indicators(100_000, levels=200).make(0), target=1)


def features(m, n):
    """Columns of unlike sizes, with a common factor and a mean."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n))
    X += 1 + rng.standard_normal((m, 1))
    X *= np.geomspace(1, 1e-2, n)
    return X


def against_ridge_cv(X, target):
    rng = np.random.default_rng(1)
    m, n = X.shape
    y = X @ rng.standard_normal(n) + 3 * rng.standard_normal(m)

    def fitted(kind):
        return kind(ALPHAS, store_cv_results=True).fit(X, y)

    def refitted_error(alpha):
        """Leave out the first sample, and solve by LAPACK's Cholesky."""
        dense = X.toarray() if sp.issparse(X) else X
        model = linear_model.Ridge(alpha, solver="cholesky").fit(dense[1:], y[1:])
        return abs(y[0] - model.predict(dense[:1]).item())

    truth = apart(partial(refitted_error, ALPHAS[10]))
    refit = Accuracy(
        "off a refit by", lambda fit: abs(fit.cv_results_[0, 10] ** 0.5 / truth - 1), 1e-6
    )
    peer = measure("scikit-learn", partial(fitted, linear_model.RidgeCV), refit, keep=True)
    theirs = peer.answer

    def gap(fit):
        return la.norm(fit.cv_results_ - theirs.cv_results_) / la.norm(theirs.cv_results_)

    ours = measure(
        "RidgeCV",
        partial(fitted, estimators.RidgeCV),
        refit,
        Accuracy("errors differ by", gap, 1e-7),
        Accuracy("alpha_ by", lambda fit: abs(fit.alpha_ - theirs.alpha_), 0),
    )
    compare(ours, peer, target)


@case
def covariance_easy():
    """All of (AᵀA)⁻¹ for 60,000×500, at a condition number of 10."""
    against_factors(10, inverse_error=1e-12)


@case
def covariance_hard():
    """The same at 3e4, where the inverse of AᵀA has lost half of its digits."""
    against_factors(3e4, inverse_error=1e-6)


def against_factors(condition, inverse_error):
    m, n = 60_000, 500
    rng = np.random.default_rng(0)
    U = apart(lambda: np.linalg.qr(rng.standard_normal((m, n))).Q)
    V = np.linalg.qr(rng.standard_normal((n, n))).Q
    s = np.geomspace(1, 1 / condition, n)
    A = U * s @ V.T
    variances = np.square(V / s).sum(axis=1)
    accuracy = Accuracy(
        "variances off by", lambda C: np.abs(np.diag(C) / variances - 1).max(), 1e-11
    )

    def by_qr():
        W = la.solve_triangular(np.linalg.qr(A, mode="r"), np.eye(n))
        return W @ W.T

    qr = measure("QR", by_qr, accuracy)
    inverse = measure("inv(AᵀA)", lambda: np.linalg.inv(A.T @ A), accuracy.within(inverse_error))
    ours = measure("rn.lstsq_covariance", lambda: rn.lstsq_covariance(A, rng=0), accuracy)
    compare(ours, qr, 1)
    if inverse_error <= accuracy.limit:
        compare(ours, inverse, 1)


@case(runs=1)
def covariance_fixed_effects():
    """Three covariates beside worker, firm and year effects: 300,000×31,513."""
    effects = Workers(30_000, years=10).make(0)
    X = np.random.default_rng(1).standard_normal((effects.shape[0], 3))
    A = sp.hstack([sp.csr_array(X), effects], format="csr")
    unit_columns = effects @ sp.diags_array(effects.sum(axis=0) ** -0.5)

    def by_lsmr(tol):
        fits = [lsmr(unit_columns, x, atol=tol, btol=tol, maxiter=10**5)[0] for x in X.T]
        Z = X - unit_columns @ np.column_stack(fits)
        return np.linalg.inv(Z.T @ Z)

    truth = apart(partial(by_lsmr, 1e-12))
    accuracy = Accuracy("off by", lambda C: la.norm(C - truth) / la.norm(truth), 1e-9)
    peer = measure("scaled lsmr, and inv", partial(by_lsmr, 1e-8), accuracy)
    ours = measure("rn.lstsq_covariance", lambda: rn.lstsq_covariance(A, range(3), rng=0), accuracy)
    compare(ours, peer, 1)
