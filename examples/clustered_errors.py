"""Standard errors, clustered by firm, for a wage regression with worker and firm effects."""

import numpy as np
import scipy.sparse as sp

import randnla as rn

NAMES = ["tenure", "hours", "schooling"]


def indicators(levels):
    return sp.csr_array((np.ones(len(levels)), (np.arange(len(levels)), levels)))


def panel(workers, years=6):
    """Simulate wages. Schooling never changes, so the workers' own effects absorb it."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(workers), years)
    firm = rng.integers(workers // 10, size=len(worker))
    effects = sp.hstack([indicators(worker), indicators(firm)], format="csr")
    X = rng.standard_normal((len(worker), 3))
    X[:, 2] = rng.integers(9, 20, workers)[worker]
    # Each firm rewards tenure in its own way, which ties the errors of its workers together.
    noise = X[:, 0] * rng.standard_normal(workers)[firm] + rng.standard_normal(len(worker))
    wage = X @ [0.5, -0.2, 0.1] + effects @ rng.standard_normal(effects.shape[1]) + noise
    return X, effects, firm, wage


def clustered_errors(X, effects, cluster, y):
    """Return the coefficients of X, and their sandwich errors with no small-sample factor.

    A covariate must be either identified or wholly absorbed by the effects.
    """
    k = X.shape[1]
    A = sp.hstack([sp.csr_array(X), effects], format="csr")
    bread = rn.lstsq_covariance(A, range(k), rng=0)
    ok = np.isfinite(np.diag(bread))

    # The covariates act through what the effects leave of them (Frisch, Waugh and Lovell).
    both = np.column_stack([X, y])
    left = both - effects @ rn.lstsq(effects, both, rng=0).x
    weights = left[:, :k] @ bread[:, ok]  # of each observation, in each coefficient
    coefficients = np.full(k, np.nan)
    coefficients[ok] = weights.T @ left[:, k]
    residuals = left[:, k] - left[:, :k][:, ok] @ coefficients[ok]

    scores = indicators(cluster).T @ (weights * residuals[:, None])
    errors = np.full(k, np.inf)
    errors[ok] = np.linalg.norm(scores, axis=0)
    return coefficients, errors


def dense_errors(X, effects, cluster, y):
    """The textbook sandwich, with a column for every effect."""
    A = np.hstack([X, effects.toarray()])
    bread = np.linalg.pinv(A.T @ A, rtol=1e-12, hermitian=True)
    residuals = y - A @ (bread @ (A.T @ y))
    scores = indicators(cluster).T @ (A * residuals[:, None])
    return np.sqrt(np.diag(bread @ scores.T @ scores @ bread))[: X.shape[1]]


def main(workers=50_000):
    X, effects, firm, wage = panel(workers)
    print(f"{len(wage):,} wages and {effects.shape[1]:,} effects")
    for name, estimate, error in zip(NAMES, *clustered_errors(X, effects, firm, wage), strict=True):
        print(f"{name:10}{estimate:8.3f} ± {error:.4f}")

    small = panel(200)
    ours, dense = clustered_errors(*small)[1], dense_errors(*small)
    print(f"On a small panel, they differ from dense ones by {abs(ours / dense - 1)[:2].max():.0e}")
    print(f"There the dense way gives schooling an error of {dense[2]:.4f}, and no hint")


if __name__ == "__main__":
    main()
