"""The ridge fits of a table for all penalties, in the terms of its samples and their weights."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse

from randnla.core.scaling import column_norms
from randnla.core.types import Array
from randnla.estimators.linear import _centred
from randnla.estimators.polishing import Data, can_polish, shows_rounding
from randnla.leastsquares.factoring.centred import Features
from randnla.leastsquares.inference.ridge_family import RidgeFamily
from randnla.leastsquares.inference.shifted_cg import shifted_solutions
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.views.scaled import scaled
from randnla.operators.views.widened import widened

_SMALL = 2**20  # entries, whose copy costs less than the calls of a view do


class RidgeFits:
    """The fits for all penalties, to data that is centred and weighted in double precision."""

    def __init__(self, data: Data, y: Array, least: float, resolution: float) -> None:
        X, w, has_intercept = data
        self.dtype = X.dtype
        self._data = data
        self._Y = Y = y.reshape(len(y), -1)
        self._is_seen = None if w is None or w.all() else w > 0
        if w is not None and self._is_seen is not None:  # A feature may be constant on the others.
            X = X[self._is_seen]
            Y = Y[self._is_seen]
            w = w[self._is_seen]

        self._A, self._x_mean = _design(X, w, has_intercept)
        self._B, self._y_mean = _prepared_copy(Y, w, has_intercept)
        self._roots = np.ones(len(Y)) if w is None else np.sqrt(w, dtype=float)
        self._least = least
        self._resolution = resolution

    @cached_property
    def family(self) -> RidgeFamily:
        """The decomposition that they share."""
        intercept = None
        if self._data.has_intercept:
            intercept = self._roots / np.linalg.norm(self._roots)
        return RidgeFamily.of(self._A, self._B, self._least, self._resolution, intercept)

    def by_iteration(self, alphas: Array, tol: float) -> list[Array | None]:
        """Return the coefficients for each penalty, or ``None`` where they fall short of `tol`."""
        return shifted_solutions(self._A, self._B, alphas, tol)

    def intercepts(self, coef: Array) -> Array:
        """Return those that go with a column of coefficients for each target."""
        return self._y_mean - self._x_mean @ coef

    def squared_errors(self, alphas: Array) -> Iterator[Array]:
        """Yield for each penalty the weighted squares of the leave-one-out errors."""
        for R in self.family.left_out_residuals(alphas):
            yield self._with_unseen(np.square(R, out=R), 0.0)

    def predictions(self, alphas: Array) -> Iterator[Array]:
        """Yield for each penalty what is predicted for each sample, when it is left out."""
        if self._is_seen is None:
            for R in self.family.left_out_residuals(alphas):
                yield self._Y - R / self._roots[:, None]
            return
        unseen = self._data.X[~self._is_seen]
        for alpha, R in zip(alphas, self.family.left_out_residuals(alphas), strict=True):
            coef = self.family.solution(alpha)
            seen = self._Y[self._is_seen] - R / self._roots[:, None]
            yield self._with_unseen(seen, unseen @ coef + self.intercepts(coef))

    def shows_rounding(self, coef: Array, alpha: float | Array) -> bool:
        """Tell whether the objective would show each coefficient's rounding to single precision."""
        if self.dtype != np.float32:
            return False
        X = as_operator(self._data.X, name="X")
        if not can_polish(X):
            return False
        residuals = column_norms(self._B - self._A @ coef)
        misfits = np.hypot(residuals, np.sqrt(alpha) * column_norms(coef))
        return shows_rounding(self._data, X, self._Y, coef.astype(X.dtype), misfits)

    def _with_unseen(self, seen: Array, unseen: Array | float) -> Array:
        """Put back the rows of weight zero."""
        if self._is_seen is None:
            return seen
        values = np.empty(self._Y.shape)
        values[self._is_seen] = seen
        values[~self._is_seen] = unseen
        return values


def _design(X: Any, w: Array | None, has_intercept: bool) -> tuple[Operator, Array]:
    """Return X centred and weighted, in double precision; and its mean."""
    m, n = X.shape
    if not issparse(X) and (m <= n or X.size <= _SMALL):
        copy, mean = _prepared_copy(X, w, has_intercept)
        return DenseOperator(copy, "X"), mean
    A = as_operator(X, name="X")
    if has_intercept and w is None and not issparse(X):
        features = Features.by_squaring(A, np.dtype(float))  # One pass serves for both.
        if features is not None:
            return widened(features), features.shift + features.rest
    A, mean = _centred(X, w, in_double=True) if has_intercept else (widened(A), np.zeros(n))
    if w is not None:
        A = scaled(A, rows=np.sqrt(w, dtype=float))
    return A, mean


def _prepared_copy(X: Array, w: Array | None, has_intercept: bool) -> tuple[Array, Array]:
    """Do as `_design` does, in an array. That is X itself, if there is nothing to do."""
    mean = np.zeros(X.shape[1])
    if not has_intercept and w is None:
        return X.astype(float, copy=False), mean
    if has_intercept:
        shares = np.full(len(X), 1 / len(X)) if w is None else w.astype(float) / w.sum(dtype=float)
        with np.errstate(all="ignore"):  # A product will show a bad value.
            rough = shares.astype(np.result_type(X, np.float32)) @ X
            copy = np.subtract(X, rough, dtype=float)
            rest = shares @ copy  # what the long sum lost
            copy -= rest
            mean = rough + rest
    else:
        copy = X.astype(float)
    if w is not None:
        copy *= np.sqrt(w, dtype=float)[:, None]
    return copy, mean
