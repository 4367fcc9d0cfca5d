"""Linear regression, with and without a ridge."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from sklearn.base import MultiOutputMixin, RegressorMixin

from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, eps
from randnla.estimators.base import Estimator, penalties, sample_weights
from randnla.functions.least_squares import lstsq
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.operators.base import Operator
from randnla.operators.centered import Centered, Centre
from randnla.operators.convert import as_operator
from randnla.operators.scaled import scaled
from randnla.operators.views import Preconditioned
from randnla.sketching.base import draw
from randnla.sketching.saso import SASO


class _Linear(MultiOutputMixin, RegressorMixin, Estimator):
    fit_intercept: bool
    random_state: Any

    def _fit(
        self, X: Any, y: Any, weight: Any, alpha: Any, **limits: Any
    ) -> list[LeastSquaresResult]:
        """Set the coefficients and the intercept. X is centred and weighted without a copy."""
        solver, rng = self._chosen(LeastSquaresSolver, lstsq), as_generator(self.random_state)
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        Y, w = y.reshape(len(y), -1).astype(X.dtype), sample_weights(weight, X)
        if w is not None and not w.all():  # A feature may be constant on the other samples.
            X, Y, w = X[w > 0], Y[w > 0], w[w > 0]
        A, x_mean, y_mean = as_operator(X, name="X"), np.zeros(X.shape[1], X.dtype), 0 * Y[0]
        if self.fit_intercept:
            (A, x_mean), (centred, y_mean) = _centred(A, w), _centred(as_operator(Y), w)
            Y = centred.toarray()
        if w is not None:
            A, Y = scaled(A, rows=np.sqrt(w)), np.sqrt(w)[:, None] * Y
        offsets = np.abs(x_mean) * math.sqrt(len(Y) if w is None else w.sum())
        coef, fits = np.empty((Y.shape[1], X.shape[1]), X.dtype), []
        for mu, targets in penalties(alpha, len(coef)):
            solve = partial(solver, mu=mu, rng=rng, **limits)
            fits.append(_without_noise(solve, A, Y[:, targets], offsets, rng))
            coef[targets] = fits[-1].x.T
        intercept = y_mean - coef @ x_mean
        self.coef_ = coef[0] if y.ndim == 1 else coef
        self.intercept_ = (
            (intercept[0] if y.ndim == 1 else intercept) if self.fit_intercept else 0.0
        )
        return fits

    def predict(self, X: Any) -> Array:
        """Return the fitted values for new samples."""
        return self._new_data(X) @ self.coef_.T + self.intercept_


class LinearRegression(_Linear):
    """Ordinary least squares, by `randnla.lstsq` or any `LeastSquaresSolver`.

    It sets ``coef_``, ``intercept_`` and ``rank_``. Sparse data is solved to working precision too.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        algorithm: LeastSquaresSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Minimise the weighted sum of squared residuals."""
        self.rank_ = self._fit(X, y, sample_weight, 0.0)[0].rank
        return self


class Ridge(_Linear):
    """Least squares with a penalty α‖w‖², by `randnla.lstsq` or any `LeastSquaresSolver`.

    `alpha` may have an entry for each target. `tol` is a backward error, and by default working
    precision. It sets ``coef_``, ``intercept_`` and ``n_iter_``, in which a direct solve counts
    one.
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        algorithm: LeastSquaresSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Minimise the weighted sum of squared residuals, and the penalty."""
        fits = self._fit(
            X, y, sample_weight, self.alpha, tol=self.tol or None, maxiter=self.max_iter
        )
        self.n_iter_ = np.array([max(1, *(fit.iterations for fit in fits))])
        return self


def _centred(X: Operator, w: Array | None) -> tuple[Operator, Array]:
    """Return X less its weighted mean, which is found as a correction to the plain one."""
    centre, norms = Centre.of(X, scale=False)
    if w is not None:
        centre, norms = (
            centre._replace(rest=centre.rest + (w / w.sum()) @ Centered(X, centre)),
            None,
        )
    return Centered(X, centre, norms), centre.shift + centre.rest


def _without_noise(
    solve: Callable[..., LeastSquaresResult], A: Operator, Y: Array, offsets: Array, rng: Generator
) -> LeastSquaresResult:
    """Solve, and again without the directions in which A is only rounding errors, if those show.

    `offsets` are the norms of what centring took from the columns. It left their rounding errors,
    which a solver would take for data.
    """
    fit, (m, n), unit = solve(A, Y), A.shape, eps(A.dtype)
    if (unit * column_norms(offsets[:, None] * fit.x) <= 1e-4 * column_norms(Y)).all():
        return fit
    SA = draw(SASO(), min(4 * n + 8, m), m, rng, A.dtype) @ A
    lengths = np.hypot(column_norms(SA), offsets)
    _, s, Vh = np.linalg.svd(ratio(SA, lengths), full_matrices=False)
    if (kept := s > 4 * unit).all():
        return fit
    V = np.linalg.qr(lengths[:, None] * Vh[kept].T).Q if kept.any() else np.zeros((n, 1))
    V = V.astype(A.dtype)
    fit = solve(Preconditioned(A, as_operator(V), None), Y)
    return fit._with(x=V @ fit.x)
