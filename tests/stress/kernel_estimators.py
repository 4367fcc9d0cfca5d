"""What `KernelPCA` and `GaussianProcessRegressor` promise. Importing this adds their cases."""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from sklearn import gaussian_process
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import randnla as rn
from randnla.estimators import GaussianProcessRegressor, KernelPCA
from tests.matrices import distance, double
from tests.stress.explicit import case, dense_table, target


@case("KernelPCA, formed", 300, cost=3)
@case("KernelPCA, implicit", 2001, cost=100)
def _(draw, m):
    """No eigenvalue is missed, and the residuals are within 1e-5 of them, or at rounding level."""
    A, X = dense_table(draw, m, 12)
    squares = cdist(X, X, "sqeuclidean")
    gamma = draw.pick(0.1, 1, 10) / float(np.median(squares[::7, ::5]))
    K = np.exp(-gamma * squares)
    K -= K.mean(axis=0)
    K -= K.mean(axis=1, keepdims=True)
    k = draw.pick(1, 5, 20)
    model = KernelPCA(k, kernel="rbf", gamma=gamma, random_state=draw.seed).fit(A)
    truth = scipy.linalg.eigvalsh(K, subset_by_index=(m - k, m - 1))[::-1]
    V = double(model.eigenvectors_)
    rounding = max(4 * draw.eps, 2e-12) * truth[0]  # Below that, an eigenvalue is set to 0.
    has_values = np.all(np.abs(model.eigenvalues_ - truth) <= 1e-6 * truth + rounding)
    residuals = np.linalg.norm(K @ V - V * truth, axis=0)
    return has_values and np.all(residuals <= 1e-5 * truth + rounding)


def _fitted(draw, algorithm):
    """Return our model, scikit-learn's in double precision, and some new samples."""
    A, X = dense_table(draw, 320, 12)
    y = double(target(draw, X))
    lengths = draw.pick(1, 4, 16) * np.where(X.std(axis=0), X.std(axis=0), 1)
    signal = ConstantKernel() * Matern(lengths, nu=draw.pick(0.5, 1.5, 2.5, np.inf))
    kernel = signal + WhiteKernel(draw.pick(1.0, 0.01))
    options = {"optimizer": None, "normalize_y": True, "random_state": draw.seed}
    ours = GaussianProcessRegressor(kernel, algorithm=algorithm, **options).fit(A[:300], y[:300])
    theirs = gaussian_process.GaussianProcessRegressor(kernel, **options).fit(X[:300], y[:300])
    return ours, theirs, X[300:]


@case("Gaussian process, exact", None, 1e-8, sparse=None, cost=3)
@case("Gaussian process, solver", rn.NystromPCG(max_rank=64), 5e-4, sparse=None, cost=5)
def _(draw, algorithm, std_error):
    """Means agree to 1e-8, which is our allowance for scikit-learn's rounding of a timestamp."""
    ours, theirs, new = _fitted(draw, algorithm)
    mean, std = ours.predict(new, return_std=True)
    true_mean, true_std = theirs.predict(new, return_std=True)
    return distance(mean, true_mean) <= 1e-8 and np.abs(std / true_std - 1).max() <= std_error


@case("Gaussian process, error", sparse=None, cost=5, chance=0.05)
def _(draw):
    ours, theirs, _ = _fitted(draw, rn.NystromPCG(max_rank=64))
    miss = ours.log_marginal_likelihood() - theirs.log_marginal_likelihood()
    return abs(miss) <= ours.log_marginal_likelihood_error_
