"""Ridge regression whose penalty is chosen by cross-validation."""

import inspect
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import check_scoring, get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from randnla.core.checks import check_real
from randnla.core.errors import warn
from randnla.core.types import Array
from randnla.estimators.base import sample_weights
from randnla.estimators.linear import Ridge, _Linear
from randnla.estimators.polishing import Data
from randnla.estimators.ridge_fits import RidgeFits
from randnla.functions.least_squares import lstsq
from randnla.functions.planning import explain
from randnla.leastsquares.base import LeastSquaresSolver
from randnla.leastsquares.inference.ridge_family import family_cost
from randnla.operators.convert import as_operator

# For each `gcv_mode`, the share of the largest eigenvalue down to which one squaring is trusted.
_RESOLUTIONS = {None: 1e-7, "auto": 1e-7, "eigen": 1e-7, "svd": 1e-4}
# A score needs only a few digits of a fit. Each takes as many iterations; or, beyond those that
# squaring leaves, one more pass.
_FOLD_TOL = 1e-3
_FOLD_ROUNDING = 1e-9


class RidgeCV(_Linear):
    """`Ridge`, with the best of several penalties: by default, by exact leave-one-out errors.

    One eigendecomposition of the smaller Gram matrix gives the fits and the ridge leverage scores
    for all penalties and targets. Where squaring blurs eigenvalues that matter beside the least
    penalty, X is squared again on their subspace, so the errors are right on data that would
    otherwise need an SVD. The work is in double precision. A dense X is copied only if it is wide
    or small, and a sparse one is never made dense.

    Parameters
    ----------
    alphas
        The penalties to try. They must be positive, unless `cv` is given. Of equally good ones,
        the first is chosen.
    fit_intercept, scoring, store_cv_results, alpha_per_target, random_state
        As in scikit-learn.
    cv
        Folds, as in scikit-learn, in place of leaving one out. The penalties share one
        decomposition of each fold, if that costs less than solving for each. Otherwise, on a
        sparse fold, they share one run of conjugate gradients, until the error of each fit is at
        most a thousandth of its residual.
    gcv_mode
        Squaring may cost the errors seven of their sixteen digits; with ``"svd"``, only four. As in
        scikit-learn, ``"svd"`` is for dense data.
    algorithm
        The solver for the final fit, and for every fit to a fold. Leave-one-out errors need none.

    Attributes
    ----------
    alpha_, best_score_, coef_, intercept_, cv_results_
        As in scikit-learn. A sample of weight zero has an error of zero, and is predicted by the
        fit to all the others.
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
        algorithm: LeastSquaresSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.gcv_mode = gcv_mode
        self.store_cv_results = store_cv_results
        self.alpha_per_target = alpha_per_target
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Score each penalty, and fit with the best. `params` are routed to `scoring` and `cv`."""
        alphas = self._checked_settings()
        is_all_read = sample_weight is None and self.cv is None  # Products then show a bad value.
        X, y = self._validated(
            X, y, multi_output=True, y_numeric=True, ensure_all_finite=not is_all_read
        )
        w = sample_weights(sample_weight, X)
        scorer = self._scorer()
        for_scorer, for_splitter = self._routed(scorer, w, params)
        self.__dict__.pop("cv_results_", None)

        fits = None
        if self.cv is None:
            if self.fit_intercept and _count(y, w) < 2:
                raise ValueError("leaving one out needs 2 samples of positive weight, not 1 sample")
            fits = self._fits(X, y, w, alphas)
            scores = self._left_out_scores(fits, y, alphas, scorer, for_scorer)
        else:
            scores = self._fold_scores(X, y, w, alphas, scorer, for_scorer, for_splitter)

        best = np.where(np.isnan(scores), -np.inf, scores).argmax(axis=0)
        self.alpha_: Any = alphas[best].item() if best.size == 1 else alphas[best]
        self.best_score_: Any = np.take_along_axis(scores, np.expand_dims(best, 0), axis=0)[0]
        self._fit_best(X, y, w, fits)
        return self

    def get_metadata_routing(self) -> Any:
        """Return the router that sends the metadata of `fit` to the scorer and the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        to_score = MethodMapping().add(caller="fit", callee="score")
        to_split = MethodMapping().add(caller="fit", callee="split")
        router.add(scorer=self._scorer(), method_mapping=to_score)
        return router.add(splitter=self.cv, method_mapping=to_split)

    def _checked_settings(self) -> Array:
        """Refuse bad parameters before any data is read, and return the penalties."""
        self._chosen(LeastSquaresSolver, lstsq)
        self._one_of("gcv_mode", *_RESOLUTIONS)
        for name in ("store_cv_results", "alpha_per_target"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}")
            if value and self.cv is not None:
                raise ValueError(f"cv!=None and {name}=True are incompatible")

        given = np.atleast_1d(np.asarray(self.alphas, object))
        if given.ndim != 1 or not len(given):
            raise ValueError(f"alphas must be a non-empty sequence, but has shape {given.shape}")
        bounds = "neither" if self.cv is None else "left"
        for i, alpha in enumerate(given):
            check_scalar(
                alpha, f"alphas[{i}]", numbers.Real, min_val=0.0, include_boundaries=bounds
            )
            check_real(alpha, f"alphas[{i}]")
        return given.astype(float)

    def _scorer(self) -> Any:
        if self.scoring is not None:
            if not (isinstance(self.scoring, str) or callable(self.scoring)):
                raise ValueError(f"scoring must be a name or a callable, not {self.scoring!r}")
            return check_scoring(self, self.scoring)
        if _is_routing():
            return get_scorer("r2").set_score_request(sample_weight=True)
        return _own_score

    def _routed(
        self, scorer: Any, w: Array | None, params: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the keyword arguments of the scorer, and those of the splitter."""
        weights = {} if w is None else {"sample_weight": w}
        if _is_routing():
            routed = process_routing(self, "fit", **weights, **params)
            return routed.scorer.score, routed.splitter.split
        if params:
            raise ValueError(
                f"fit takes {', '.join(params)} only if enable_metadata_routing=True; see "
                "sklearn.set_config"
            )
        if weights and not _takes_weights(scorer):
            warn(f"{self.scoring!r} takes no sample_weight, so scores are unweighted", UserWarning)
            return {}, {}
        return weights, {}

    def _fits(self, X: Any, y: Array, w: Array | None, alphas: Array) -> RidgeFits:
        mode = self.gcv_mode
        if mode == "svd" and issparse(X):
            mode = "eigen"
            if self.cv is None:
                warn("The 'svd' mode is not supported for sparse X; 'eigen' is used", FutureWarning)
        return RidgeFits(Data(X, w, self.fit_intercept), y, alphas.min(), _RESOLUTIONS[mode])

    def _left_out_scores(
        self, fits: RidgeFits, y: Array, alphas: Array, scorer: Any, metadata: dict[str, Any]
    ) -> Array:
        """Return a score for each penalty; or a row of them, if each target is to have its own."""
        is_per_target = self.alpha_per_target and y.ndim == 2
        if self.store_cv_results:
            self.cv_results_ = np.empty((*y.shape, len(alphas)), fits.dtype)
        by_penalty = fits.squared_errors if self.scoring is None else fits.predictions
        scores = []
        for j, values in enumerate(by_penalty(alphas)):
            if self.store_cv_results:
                self.cv_results_[..., j] = values.reshape(y.shape)
            if self.scoring is None:
                scores.append(-values.mean(axis=0 if is_per_target else None))
            elif is_per_target:
                pairs = zip(values.T, y.T, strict=True)
                scores.append([scorer(_Echo(), *pair, **metadata) for pair in pairs])
            else:
                scores.append(scorer(_Echo(), values.reshape(y.shape), y, **metadata))
        return np.array(scores, float)

    def _fold_scores(
        self,
        X: Any,
        y: Array,
        w: Array | None,
        alphas: Array,
        scorer: Any,
        for_scorer: dict[str, Any],
        for_splitter: dict[str, Any],
    ) -> Array:
        """Return the mean score of each penalty."""
        scores = []
        for train, test in check_cv(self.cv).split(X, y, **for_splitter):
            models = self._models(X[train], y[train], _part(w, train, len(y)), alphas)
            metadata = {name: _part(value, test, len(y)) for name, value in for_scorer.items()}
            held_out = X[test], y[test]
            scores.append([scorer(model, *held_out, **metadata) for model in models])
        if not scores:
            raise ValueError(f"cv={self.cv!r} gave no folds; a generator can be used only once")
        return np.mean(scores, axis=0)

    def _models(self, X: Any, y: Array, w: Array | None, alphas: Array) -> Iterator[Ridge]:
        """Yield a fitted `Ridge` for each penalty."""
        w = sample_weights(w, X)
        coefs: Iterable[Array | None] = [None] * len(alphas)

        # The penalties share what work they can.
        if self.algorithm is None and alphas.all() and _count(y, w) > 1:
            one_solve = explain(lstsq, X, y, mu=alphas.min()).steps[0].cost
            if family_cost(as_operator(X)) < len(alphas) * one_solve:
                fits = self._fits(X, y, w, alphas)
                coefs = (fits.family.solution(alpha, _FOLD_ROUNDING) for alpha in alphas)
            elif issparse(X):
                fits = self._fits(X, y, w, alphas)
                coefs = fits.by_iteration(alphas, _FOLD_TOL)

        for alpha, coef in zip(alphas.tolist(), coefs, strict=True):
            model = self._ridge(alpha)
            if coef is None:
                model.fit(X, y, w)
            else:
                model.n_features_in_ = X.shape[1]
                _set_model(model, coef.T, fits.intercepts(coef), y)
            yield model

    def _fit_best(self, X: Any, y: Array, w: Array | None, fits: RidgeFits | None) -> None:
        """Take the best of `fits`, unless `algorithm` is to make it, or its rounding would show."""
        self._cancels = False
        if fits is not None and self.algorithm is None:
            coef = fits.family.solution(self.alpha_)
            if not fits.shows_rounding(coef, self.alpha_):
                _set_model(self, coef.T.astype(X.dtype), fits.intercepts(coef).astype(X.dtype), y)
                return
        model = self._ridge(self.alpha_).fit(X, y, w)
        self._cancels = model._cancels
        _set_model(self, np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_), y)

    def _ridge(self, alpha: Any) -> Ridge:
        return Ridge(
            alpha,
            fit_intercept=self.fit_intercept,
            algorithm=self.algorithm,
            random_state=self.random_state,
        )


class _Echo(RegressorMixin, BaseEstimator):
    """What a scorer is given as the model, when the predictions stand in for X."""

    def predict(self, X: Array) -> Array:
        return X

    decision_function = predict


def _set_model(model: _Linear, coef: Array, intercepts: Array, y: Array) -> None:
    """Give a row of coefficients and an intercept for each target their shapes in scikit-learn."""
    model.coef_ = coef[0] if len(coef) == 1 else coef
    if not model.fit_intercept:
        model.intercept_ = 0.0
    else:
        model.intercept_ = intercepts[0] if y.ndim == 1 else intercepts


def _count(y: Array, w: Array | None) -> int:
    """Count the samples of positive weight."""
    return len(y) if w is None else int(np.count_nonzero(w))


def _part(value: Any, indices: Array, count: int) -> Any:
    """Index metadata that has an entry for each of so many samples, and leave any other."""
    is_aligned = np.shape(value)[:1] == (count,)
    return np.asarray(value)[indices] if is_aligned else value


def _own_score(model: Ridge, X: Any, y: Array, sample_weight: Array | None = None) -> float:
    return model.score(X, y, sample_weight)


def _takes_weights(scorer: Any) -> bool:
    """Ask the metric, if it is one that scikit-learn has wrapped."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters.values())


def _is_routing() -> bool:
    return bool(get_config()["enable_metadata_routing"])
