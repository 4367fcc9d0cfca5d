"""What `PCA` and `IncrementalPCA` do once they are fitted; and how many components data has."""

import math
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import gammaln
from sklearn.utils.validation import check_array, check_is_fitted

from randnla.core.checks import as_array, screened
from randnla.core.scaling import ratio
from randnla.core.types import Array, eps, working_dtype
from randnla.estimators.base import FLOATS, UNREAD, Transformer
from randnla.lowrank.accuracy import ROUNDING
from randnla.lowrank.principal.pca import PCAResult, centre_of
from randnla.operators.convert import as_operator
from randnla.operators.views.centered import Centered, Centre

_ROUNDED = 1e-15  # of the largest variance: less is taken for rounding, as it is after squaring


class Components(Transformer):
    """A probabilistic model: some axes with their variances, and one variance beyond them."""

    whiten: bool
    mean_: Array
    explained_variance_: Array
    noise_variance_: float
    _fit: PCAResult

    def transform(self, X: Any) -> Array:
        """Return the scores of new samples."""
        return self._in_units(self._scores(self._new_data(X, **unconverted(X))))

    def inverse_transform(self, X: Any) -> Array:
        """Return the samples that have these scores and nothing else."""
        check_is_fitted(self)
        scores = check_array(screened(X, "X"), dtype=FLOATS, ensure_min_features=0)
        k = len(self.components_)
        if scores.shape[1] != k:
            raise ValueError(f"X must have {k} columns, but has shape {scores.shape}")
        return (scores * self._units()) @ self.components_ + self.mean_

    def get_covariance(self) -> Array:
        """Return the covariance of the probabilistic model."""
        check_is_fitted(self)
        V = self.components_
        noise = self.noise_variance_
        excess = np.maximum(self.explained_variance_ - noise, 0)
        return V.T * excess @ V + noise * np.eye(V.shape[1], dtype=V.dtype)

    def get_precision(self) -> Array:
        """Return its inverse, or its pseudoinverse if there is no noise."""
        check_is_fitted(self)
        V = self.components_
        inverses, beyond = self._precisions()
        return V.T * (inverses - beyond) @ V + beyond * np.eye(V.shape[1], dtype=V.dtype)

    def _scores(self, X: Any) -> Array:
        if not len(self.components_):
            m = check_array(X, accept_sparse=True).shape[0]
            return np.empty((m, 0), working_dtype(X.dtype))
        V = as_array(self.components_, "components_").T
        if X.shape[1] != len(V):
            raise ValueError(f"X must have {len(V)} columns, but has shape {X.shape}")
        return Centered(as_operator(X, name="X"), self._centre(X)) @ V

    def _centre(self, X: Any) -> Centre:
        """Return how to take ``mean_`` from X. The public attributes are the whole model.

        A fit only adds the digits that rounding took from its mean, while that is still ours.
        """
        fit = getattr(self, "_fit", None)
        mean = as_array(self.mean_, "mean_")
        if fit is not None and np.array_equal(fit.mean, mean):
            return centre_of(fit)
        # Any mean may dwarf its spread, but for those of columns that are mostly zero.
        is_full = 2 * _stored_in_columns(X) > X.shape[0]
        return Centre(np.where(is_full, mean, 0), np.where(is_full, 0, mean), np.ones_like(mean))

    def _precisions(self) -> tuple[Array, float]:
        """Return one over the variance along each component, and in any direction beyond them."""
        noise = self.noise_variance_
        return ratio(1, np.maximum(self.explained_variance_, noise)), 1 / noise if noise else 0.0

    def _in_units(self, scores: Array) -> Array:
        return scores / self._units() if self.whiten else scores

    def _units(self) -> Any:
        deviations = np.sqrt(self.explained_variance_)
        return np.maximum(deviations, eps(deviations.dtype)) if self.whiten else 1


def unconverted(X: Any) -> dict[str, Any]:
    """Return how to validate data for products alone, which convert integers as they read them."""
    is_whole = type(X) is np.ndarray and X.dtype.kind in "biu"
    return UNREAD | {"dtype": None} if is_whole else UNREAD


def _stored_in_columns(X: Any) -> Array:
    m, n = X.shape
    if not issparse(X):
        return np.full(n, m)
    return np.bincount(X.indices, minlength=n) if X.format == "csr" else np.diff(X.indptr)


def likeliest_rank(variances: Array, samples: int) -> int:
    """Return the rank below the full one that has the most evidence, given all the variances.

    References
    ----------
    Minka (2000). Automatic choice of dimensionality for PCA, equation 30.
    """
    d = len(variances)
    N = samples
    w = variances.astype(np.float64) / (variances[0] or 1)
    floor = max(_ROUNDED, (ROUNDING * eps(variances.dtype)) ** 2)
    k = np.arange(1, min(d, int(np.sum(w >= floor)) + 1))
    if not len(k):
        return 0
    kept = w[: len(k)]
    freedom = d * k - k * (k + 1) / 2
    noise = np.maximum(np.cumsum(w[::-1])[::-1][k] / (d - k), floor)
    prior = np.cumsum(gammaln((d - k + 1) / 2) - (d - k + 1) / 2 * math.log(math.pi) - math.log(2))
    likelihood = -N / 2 * (np.cumsum(np.log(kept)) + (d - k) * np.log(noise))

    def log_gaps(gaps: Array) -> float:
        return float(np.log(np.maximum(gaps, floor)).sum())

    # The Hessian has a factor (λᵢ − λⱼ)(1/λ̂ⱼ − 1/λ̂ᵢ)N for each i ≤ k and j > i.
    steps = [log_gaps(w[i] - w[i + 1 :]) + log_gaps(1 / w[i] - 1 / w[:i]) for i in k - 1]
    to_noise = [(d - j) * log_gaps(1 / v - 1 / w[:j]) for j, v in zip(k, noise, strict=True)]
    hessian = np.cumsum(steps) + to_noise + freedom * math.log(N)
    volume = (freedom + k) * math.log(2 * math.pi) - hessian - k * math.log(N)
    return int(k[np.argmax(prior + likelihood + volume / 2)])
