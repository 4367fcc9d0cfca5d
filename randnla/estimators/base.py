"""What the estimators share: checks, sample weights and tags."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from randnla.core.checks import check_real, screened
from randnla.core.frames import is_frame, sparse_entries
from randnla.core.repairs import keeping_promises
from randnla.core.types import Array

FLOATS = (np.float64, np.float32)
_NO_TARGET = "no_validation"  # as scikit-learn spells it


class Estimator(BaseEstimator):
    """It takes dense and sparse data, and keeps single precision."""

    algorithm: Any

    def __init_subclass__(cls, **options: Any) -> None:
        """Have an estimator keep its promises inside `literal` too, as the functions do."""
        for name in {"fit", "fit_transform"} & set(vars(cls)):
            setattr(cls, name, keeping_promises(vars(cls)[name]))
        super().__init_subclass__(**options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = getattr(self, "kernel", None) == "precomputed"
        return tags

    def _validated(self, X: Any, y: Any = _NO_TARGET, *, reset: bool = True, **more: Any) -> Any:
        """Check as scikit-learn does, once we have refused or converted what it would misread."""
        options = {"accept_sparse": ("csr", "csc"), "dtype": FLOATS, **more}
        if y is not _NO_TARGET:
            y = screened(y, "y")
            y = y.toarray() if issparse(y) else y
        if not hasattr(X, "columns"):
            return validate_data(self, screened(X, "X"), y, reset=reset, **options)
        validate_data(self, X, y, reset=reset, skip_check_array=True)  # the features' names
        parts = is_frame(X) and sparse_entries(X, "X", may_fill=False)
        X = parts[0].tocsr() if parts else screened(X, "X")
        if y is _NO_TARGET:
            return check_array(X, input_name="X", estimator=self, **options)
        return check_X_y(X, y, estimator=self, **options)

    def _new_data(self, X: Any, **more: Any) -> Any:
        check_is_fitted(self)
        return self._validated(X, reset=False, **more)

    def _chosen(self, interface: Any, default: Callable[..., Any]) -> Callable[..., Any]:
        """Return `algorithm`, which must implement the interface, or else the default."""
        if self.algorithm is not None and not isinstance(self.algorithm, interface):
            kinds = " or ".join(
                kind.__name__ for kind in getattr(interface, "__args__", [interface])
            )
            raise TypeError(f"algorithm must be an instance of {kinds}, not {self.algorithm!r}")
        return self.algorithm or default


class Regressor(MultiOutputMixin, RegressorMixin, Estimator):
    """It predicts one target or several."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination of the predictions."""
        return super().score(X, screened(y, "y"), screened(sample_weight, "sample_weight"))


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """It has an output for each row of ``components_``."""

    components_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.components_.shape[0]


def sample_weights(given: Any, X: Any) -> Array | None:
    """Check the weights, and return one for each sample, or ``None`` if they are all 1."""
    if given is None:
        return None
    given = screened(given, "sample_weight")
    given = np.full(X.shape[0], given) if np.isscalar(given) else given
    w = check_array(given, ensure_2d=False, dtype=X.dtype, input_name="sample_weight")
    if w.shape != X.shape[:1]:
        raise ValueError(f"sample_weight must have shape {X.shape[:1]}, not {w.shape}")
    if (w < 0).any() or not w.any():
        raise ValueError("sample_weight must not be negative, nor every weight zero")
    return w


def penalties(alpha: Any, targets: int) -> Iterator[tuple[float, Array]]:
    """Yield each distinct penalty, and which targets have it."""
    alphas = np.array([check_real(value, "alpha") for value in np.ravel(alpha).tolist()])
    if len(alphas) not in (1, targets):
        raise ValueError(f"there are {len(alphas)} penalties in alpha, for {targets} targets")
    for value in np.unique(alphas):
        yield float(value), np.broadcast_to(alphas == value, targets)
