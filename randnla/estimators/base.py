"""What the estimators share: checks, sample weights and tags."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, Self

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

from randnla.core.algorithm import Algorithm, replace, settings_in
from randnla.core.checks import check_real, screened
from randnla.core.frames import is_frame, sparse_entries
from randnla.core.repairs import keeping_promises
from randnla.core.types import Array
from randnla.operators.storage.disk.compressed import read_sparse_file, sparse_group

FLOATS = (np.float64, np.float32)
_NO_TARGET = "no_validation"  # as scikit-learn spells it
_FLAGS = (
    "fit_intercept",
    "fit_inverse_transform",
    "normalize_y",
    "positive",
    "remove_zero_eig",
    "whiten",
)
_INSIDE = "algorithm__"
UNREAD: dict[str, Any] = {"ensure_all_finite": False}  # The products will show a bad value.


class Estimator(BaseEstimator):
    """It takes dense and sparse data, and keeps single precision."""

    algorithm: Any

    def __init_subclass__(cls, **options: Any) -> None:
        """Have an estimator keep its promises inside `literal` too, as the functions do."""
        for name in {"fit", "fit_transform", "partial_fit"} & set(vars(cls)):
            setattr(cls, name, keeping_promises(vars(cls)[name]))
        super().__init_subclass__(**options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give the parameters that an older pickle lacks their defaults."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; if `deep`, with those of `algorithm`, as ``algorithm__qb__rf``."""
        found: dict[str, Any] = super().get_params(deep)
        if deep and isinstance(algorithm := found.get("algorithm"), Algorithm):
            found |= {_INSIDE + path.replace(".", "__"): x for path, x in settings_in(algorithm)}
        return found

    def set_params(self, **params: Any) -> Self:
        """Set parameters. One inside `algorithm` is set in a copy of it, as by `replace`."""
        inside = {
            key.removeprefix(_INSIDE).replace("__", "."): params.pop(key)
            for key in list(params)
            if key.startswith(_INSIDE)
        }
        if inside:
            algorithm = params.get("algorithm", getattr(self, "algorithm", None))
            if not isinstance(algorithm, Algorithm):
                raise ValueError(
                    f"algorithm={algorithm!r} has no parameters; to set {', '.join(inside)}, give "
                    "it one of randnla's objects"
                )
            params["algorithm"] = replace(algorithm, inside)
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = getattr(self, "kernel", None) == "precomputed"
        return tags

    def _validated(self, X: Any, y: Any = _NO_TARGET, *, reset: bool = True, **more: Any) -> Any:
        """Check as scikit-learn does, once we have refused or converted what it would misread."""
        options = {"accept_sparse": ("csr", "csc"), "dtype": FLOATS, **more}
        for name in _FLAGS:  # "False" would be true.
            value = getattr(self, name, None)
            if isinstance(value, str):
                raise ValueError(f"{name} must be True or False, not {value!r}")
        if y is not _NO_TARGET:
            y = screened(y, "y")
            y = y.toarray() if issparse(y) else y
        group = sparse_group(X)
        if group is not None:
            X = read_sparse_file(group, "X")
        if not hasattr(X, "columns"):
            return validate_data(self, screened(X, "X"), y, reset=reset, **options)
        validate_data(self, X, y, reset=reset, skip_check_array=True)  # the features' names
        parts = is_frame(X) and sparse_entries(X, "X", may_fill=False)
        X = parts[0].tocsr() if parts else screened(X, "X")
        if y is _NO_TARGET:
            return check_array(X, input_name="X", estimator=self, **options)
        return check_X_y(X, y, estimator=self, **options)

    def _one_of(self, name: str, *options: Any) -> Any:
        """Return a parameter that has to be one of a few values."""
        value = getattr(self, name)
        if not isinstance(value, str | None) or value not in options:
            raise ValueError(f"{name} must be one of {options}, not {value!r}")
        return value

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
