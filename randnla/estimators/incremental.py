"""Principal components of data that arrives in batches."""

import math
from copy import copy
from typing import Any, Self

import numpy as np

from randnla.core.checks import check_count
from randnla.core.repairs import keeping_promises
from randnla.core.scaling import norm, ratio
from randnla.core.types import Array, DType, eps
from randnla.estimators.base import UNREAD
from randnla.estimators.components import Components
from randnla.lowrank.principal.pca import PCAResult
from randnla.lowrank.principal.running import RunningScatter
from randnla.lowrank.results import phases
from randnla.operators.convert import as_operator
from randnla.operators.views.centered import LARGE_MEAN, Centre

_BATCH_FACTOR = 5  # scikit-learn's rows for each column
_ON_DEMAND = (
    "components_",
    "singular_values_",
    "explained_variance_",
    "explained_variance_ratio_",
    "noise_variance_",
    "error_",
    "_fit",
)


class IncrementalPCA(Components):
    """Principal components by `partial_fit`, with no row count in advance.

    While a few n×n matrices fit in memory, the result is that of `PCA` on all the rows, whatever
    the batches: the variances agree to eight digits. Beyond that it keeps a sketch of max(4k,
    k + 200) rows. After `partial_fit`, the components are computed when they are first read.
    A model that was restored from its public attributes goes on as from a sketch of k rows.

    Parameters
    ----------
    n_components
        By default, as many as the first batch allows. If it is given, batches may be of any size.
    whiten
        As for `PCA`.
    copy, batch_size
        They cannot matter: X is never written to, and `fit` reads it by bands of its own.

    Attributes
    ----------
    error_
        A bound on the relative amount by which a sketch has left any of the variances low; 0 if
        there was no sketch.
    components_, explained_variance_, explained_variance_ratio_, singular_values_
        As in scikit-learn.
    mean_, var_, noise_variance_, n_components_, n_samples_seen_, batch_size_
        Likewise.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        whiten: bool = False,
        copy: bool = True,
        batch_size: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.copy = copy
        self.batch_size = batch_size

    def fit(self, X: Any, y: Any = None) -> Self:
        """Start again, and find the components of X."""
        for name in ("_scatter", "n_samples_seen_"):
            self.__dict__.pop(name, None)
        self.partial_fit(X)
        size = _BATCH_FACTOR * self.n_features_in_ if self.batch_size is None else self.batch_size
        self.batch_size_ = check_count(size, "batch_size")
        self._decompose()
        return self

    def partial_fit(self, X: Any, y: Any = None, check_input: bool = True) -> Self:
        """Take in some more rows. `check_input` cannot matter, as they are checked on the way."""
        if "_scatter" not in vars(self) and vars(self).get("n_samples_seen_"):
            self._resume()
        is_first = "_scatter" not in vars(self)
        A = as_operator(self._validated(X, reset=is_first, **UNREAD), name="X")
        k = self._rank(*A.shape) if is_first else self.n_components_
        if self.n_components not in (None, k):
            raise ValueError(
                f"n_components has changed from {k} to {self.n_components} between calls to "
                "partial_fit; call fit, or a clone, to start again"
            )
        scatter = RunningScatter(A.shape[1], k) if is_first else copy(self._scatter)
        scatter.add(A)
        dtype = A.dtype if is_first else np.result_type(self.mean_, A.dtype)
        self._scatter: RunningScatter = scatter
        self.n_components_: int = k
        self.n_samples_seen_ = scatter.count
        self.mean_ = scatter.mean.astype(dtype)
        self.var_ = _squared(scatter.norms / math.sqrt(scatter.count), dtype)
        for name in _ON_DEMAND:
            self.__dict__.pop(name, None)
        return self

    def __getattr__(self, name: str) -> Any:
        if name not in _ON_DEMAND or "_scatter" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._decompose()
        return vars(self)[name]

    def _resume(self) -> None:
        """Go on from the public attributes alone, as of a model that was restored from them."""
        m = int(self.n_samples_seen_)
        k, n = self.components_.shape
        R = self.singular_values_.astype(float)[:, None] * self.components_
        norms = np.sqrt(self.var_, dtype=float) * math.sqrt(m)
        share = 1 - float(ratio(norm(R), norm(norms))) ** 2  # of the variance, beyond those axes
        if share > math.sqrt(eps(self.components_.dtype)):
            dropped = math.sqrt(share) * norm(norms)
        else:  # The difference has lost its digits.
            dropped = math.sqrt(
                getattr(self, "noise_variance_", 0) * (m - 1) * max(min(m, n) - k, 0)
            )
        self._scatter = RunningScatter.resumed(m, self.mean_, norms, R, dropped)
        self.n_components_ = k

    def _rank(self, m: int, n: int) -> int:
        if self.n_components is None:
            return min(m, n)
        k = check_count(self.n_components, "n_components")
        if k > n:
            raise ValueError(f"n_components={k} must be at most n_features={n}")
        return k

    @keeping_promises
    def _decompose(self) -> None:
        scatter = self._scatter
        dtype = self.mean_.dtype
        k = self.n_components_
        s, Vh, left = scatter.leading()
        m = scatter.count
        mean = scatter.mean.astype(dtype)
        beyond = min(m, len(scatter.norms)) - k
        is_large = np.abs(mean) > LARGE_MEAN * scatter.norms / math.sqrt(m)
        freedom = max(m - 1, 1)
        shift = np.where(is_large, mean, 0)
        fit = PCAResult(
            components=(Vh * phases(Vh)[:, None]).astype(dtype),
            explained_variance=_squared(s / math.sqrt(freedom), dtype),
            explained_variance_ratio=_squared(ratio(s, norm(scatter.norms)), dtype),
            mean=mean,
            scale=(ones := np.ones_like(mean)),
            scores=Vh[:0, :0],
            converged=True,
            iterations=0,
            algorithm=None,
            centre=Centre(shift, (scatter.mean - shift).astype(dtype), ones),
        )
        found = {
            "components_": fit.components,
            "singular_values_": s.astype(dtype),
            "explained_variance_": fit.explained_variance,
            "explained_variance_ratio_": fit.explained_variance_ratio,
            "noise_variance_": left / freedom * left / beyond if beyond > 0 else 0.0,
            "error_": float(ratio(scatter.cut, math.hypot(s[-1], scatter.cut))) ** 2,
            "_fit": fit,
        }
        self.__dict__.update(found | vars(self))


def _squared(x: Array, dtype: DType) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        return (x**2).astype(dtype)
