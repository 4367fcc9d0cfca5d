"""Kernel ridge regression, randomly pivoted Cholesky and leverage scores."""

from functools import partial

import numpy as np
import scipy.linalg
from sklearn.kernel_ridge import KernelRidge

import randnla as rn
from benchmarks.harness import case, compare, measure, peak_bytes, report

KERNEL, MU = rn.RBF(length_scale=4.0), 0.01


def _data(n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 8))
    return X, np.sin(X.sum(axis=1)) + 0.1 * rng.standard_normal(n)


def _fit(X, y, tol):
    return rn.solve_psd(rn.KernelMatrix(X, kernel=KERNEL), y, mu=MU, tol=tol, rng=0)


def _describe(fit, y):
    residual = fit.residual_norm / np.linalg.norm(y)
    return f"rank {fit.rank}, {fit.iterations} steps, relative residual {residual:.1e}"


@case
def kernel_ridge():
    """15,000 points with 8 Gaussian features, ℓ = 4, μ = 0.01."""
    X, y = _data(15_000)
    model = KernelRidge(alpha=MU, kernel="rbf", gamma=1 / 32)
    peer = measure("scikit-learn", lambda: model.fit(X, y).dual_coef_, lambda _: "")

    def accuracy(fit):
        off = np.linalg.norm(fit.x - peer.answer) / np.linalg.norm(peer.answer)
        return f"{_describe(fit, y)}, coefficients off by {off:.1e}"

    for tol in (1e-7, None):
        compare(measure(f"rn.solve_psd, tol={tol}", partial(_fit, X, y, tol), accuracy), peer, 8)


@case
def kernel_ridge_large():
    """The same with 100,000 points, whose matrix would take 80 GB."""
    (X, y), fits = _data(100_000), []
    run = partial(peak_bytes, lambda: fits.append(_fit(X, y, 1e-7)))
    peak = measure("rn.solve_psd, tol=1e-07", run, lambda _: _describe(fits[0], y)).answer
    report("peak memory in GB", peak / 1e9, at_most=4)


@case
def rpcholesky():
    """Rank 1,000 of that matrix."""
    K = rn.KernelMatrix(_data(100_000)[0], kernel=KERNEL)
    fast, simple = (
        measure(
            f"accelerated={accelerated}",
            lambda a=accelerated: rn.RPCholesky(accelerated=a, norm="trace")(K, 1_000, rng=0).error,
            lambda error: f"trace error {error:.2e}",
        )
        for accelerated in (True, False)
    )
    compare(fast, simple, 5)


@case
def leverage_scores():
    """200,000×1,000, with heavy-tailed rows."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200_000, 1_000)) / np.sqrt(rng.chisquare(2, (200_000, 1)))

    def by_qr():
        Q = scipy.linalg.qr(A, mode="economic", check_finite=False)[0]
        return np.einsum("ij,ij->i", Q, Q)

    peer = measure("scipy.linalg.qr", by_qr, lambda _: "")

    def accuracy(scores):
        return f"worst score off by {np.abs(scores / peer.answer - 1).max():.2f}"

    compare(measure("rn.leverage_scores", partial(rn.leverage_scores, A, rng=0), accuracy), peer, 5)
