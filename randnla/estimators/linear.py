"""Linear regression, with and without a ridge."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.sparse import issparse
from sklearn.utils import assert_all_finite

from randnla.backend.blas import quiet_blas
from randnla.core.checks import check_real, is_finite
from randnla.core.results import Deferred, fields_of
from randnla.core.scaling import column_norms
from randnla.core.streams import as_generator
from randnla.core.types import Array
from randnla.estimators.base import Regressor, penalties, sample_weights
from randnla.estimators.polishing import Data, can_polish, polished, shows_rounding
from randnla.estimators.regression import begins_by_squaring, regression
from randnla.estimators.rounded_means import without_noise
from randnla.functions.least_squares import lstsq
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.drivers.direct import DirectLstsq
from randnla.leastsquares.drivers.reduced import nonnegative, truncated
from randnla.leastsquares.factoring.centred import Features, mean_beyond
from randnla.leastsquares.factoring.squaring import GLANCE_ASPECT, gram_precision
from randnla.leastsquares.problem import System
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.passes import all_rows
from randnla.operators.views.centered import Centered, Centre
from randnla.operators.views.scaled import scaled
from randnla.operators.views.widened import widened

_FEW_ROWS = 64  # whose mean is near enough for a glance at the condition number
# One row in up to so many tells which means are large: their spread is at most 4 times the truth.
_STEP = 15
_LEAST_SAMPLE = 20
_NEARLY_ALL = 0.9  # A mean can be large only if 98% of its column is nonzero.
_CHEAP_SVD = 1e8  # mn², for which LAPACK takes some milliseconds
_SOLVERS = "auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs"


class _Problem(NamedTuple):
    """Centred and weighted data, with the `targets` that share a penalty."""

    A: Operator
    Y: Array
    mu: float
    targets: Array
    noise: Array  # the norm of an error of one unit in the last place, throughout each column
    is_sparse: bool
    rng: Generator

    def solved(
        self, algorithm: LeastSquaresSolver | None, **limits: Any
    ) -> tuple[LeastSquaresResult, Deferred | None]:
        """Return the fit, and the singular values of A if a factor has them."""

        def solve(A: Operator, Y: Array) -> tuple[LeastSquaresResult, Deferred | None]:
            return regression(A, Y, algorithm=algorithm, mu=self.mu, rng=self.rng, **limits)

        fit, spectrum = solve(self.A, self.Y)
        if not self.mu:
            fit = without_noise(fit, solve, self.A, self.Y, self.noise, self.rng)
        return fit, spectrum


# It returns the coefficients, and the norms of their residuals if they are meant to be the best.
Solve = Callable[[_Problem], tuple[Array, Array | None]]


class _Linear(Regressor):
    fit_intercept: bool
    positive: bool
    random_state: Any
    _cancels = False  # whether single precision would show in the sums of a prediction

    def _fit(self, X: Any, y: Any, weight: Any, alpha: Any, solve: Solve) -> None:
        """Set the coefficients and the intercept. X is centred and weighted without a copy."""
        self._chosen(LeastSquaresSolver, lstsq)
        is_all_read = weight is None and self.algorithm is None  # Products then show a bad value.
        X, y = self._validated(
            X, y, multi_output=True, y_numeric=True, ensure_all_finite=not is_all_read
        )
        Y = y.reshape(len(y), -1)
        w = sample_weights(weight, X)
        if w is not None and not w.all():  # A feature may be constant on the other samples.
            X = X[w > 0]
            Y = Y[w > 0]
            w = w[w > 0]
        data = Data(X, w, self.fit_intercept)
        given = Y
        A = as_operator(X, name="X")
        x_mean = np.zeros(X.shape[1])
        y_mean = np.zeros(Y.shape[1])
        groups = list(penalties(alpha, Y.shape[1]))
        if self.fit_intercept:  # y is centred before it is rounded to the precision of X.
            squared = _squared(X, groups[0][0], Y) if is_all_read and not self.positive else None
            if issparse(X):
                A, x_mean = _centred(X, w)
                Y, y_mean = _centred_copy(Y, w)
            else:
                # Threads of BLAS that woke for the means would spin all through the solver's pass.
                with quiet_blas(X.size):
                    A, x_mean = squared or _centred(X, w)
                    centred, y_mean = _centred(Y, w)
                Y = all_rows(centred)
        Y = Y.astype(X.dtype, copy=False)
        if w is not None:
            A = scaled(A, rows=np.sqrt(w))
            Y = np.sqrt(w)[:, None] * Y
        total = len(Y) if w is None else w.sum(dtype=float)
        noise = np.spacing(np.abs(x_mean).astype(X.dtype)) * math.sqrt(total) * (x_mean != 0)
        coef = np.empty((Y.shape[1], X.shape[1]), X.dtype)
        rng = as_generator(self.random_state)
        intercept = np.empty(len(coef), X.dtype)
        self._cancels = False
        for mu, targets in groups:
            own = slice(None) if targets.all() else targets  # A slice makes no copy.
            problem = _Problem(A, Y[:, own], mu, targets, noise, issparse(X), rng)
            x, residuals = (nonnegative(*problem[:3]), None) if self.positive else solve(problem)
            model = x, y_mean[targets] - x_mean @ x
            if residuals is not None and self.algorithm is None:
                misfits = np.hypot(residuals, math.sqrt(mu) * column_norms(x))
                if shows_rounding(data, A, given[:, own], x, misfits):
                    model = polished(data, given[:, own], mu, x) or model
                    self._cancels = True
            coef[targets], intercept[targets] = model[0].T, model[1]
        self.coef_ = coef[0] if y.ndim == 1 else coef
        self.intercept_ = (
            (intercept[0] if y.ndim == 1 else intercept) if self.fit_intercept else 0.0
        )

    def predict(self, X: Any) -> Array:
        """Return the fitted values for new samples."""
        X = self._new_data(X, ensure_all_finite=False)
        with np.errstate(invalid="ignore"):
            if self._cancels and X.dtype == self.coef_.dtype:
                sums = as_operator(X, name="X") @ self.coef_.T.astype(np.float64)
                fitted: Array = (sums + self.intercept_).astype(X.dtype)
            else:
                fitted = X @ self.coef_.T + self.intercept_
        if not is_finite(fitted):  # Only then can X hold a bad value.
            assert_all_finite(X, input_name="X")
        return fitted


class LinearRegression(_Linear):
    """Ordinary least squares, by `randnla.lstsq` or any `LeastSquaresSolver`.

    Sparse data is solved to working precision too. A combination of features that varies by less
    than the last digit of their means, and explains y by less than five standard errors, counts as
    constant.

    In float32, if rounding the terms of the fit would show in its residual, the coefficients are
    corrected in double precision and rounded together. That takes a dense n×n matrix, so n² must be
    at most 2²⁰ or the number of stored entries.

    Parameters
    ----------
    fit_intercept, random_state
        As in scikit-learn.
    tol
        Singular values of dense data below this share of the largest are left out. By default only
        rounding errors are, as `randnla.lstsq` judges them. It cannot matter for sparse data.
    positive
        Keep the coefficients from being negative: QR reduces the problem to n×n, for SciPy's
        ``nnls``. `algorithm` is then not used.
    copy_X, n_jobs
        They cannot matter: X is never written to, and the threads are those of BLAS.
    algorithm
        The solver to use.

    Attributes
    ----------
    coef_, intercept_
        As in scikit-learn.
    rank_
        ``None`` with `positive`, or where it would take many seconds to find. If plain iteration
        solved it, the rank is found when it is first read or pickled, from a copy of X.
    """

    _singular: Deferred | Array | None

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        tol: float | None = None,
        n_jobs: int | None = None,
        positive: bool = False,
        algorithm: LeastSquaresSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.tol = tol
        self.n_jobs = n_jobs
        self.positive = positive
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Minimise the weighted sum of squared residuals."""
        self.__dict__.pop("_singular", None)
        self._fit(X, y, sample_weight, 0.0, self._solve)
        if self.positive:
            self.rank_ = None
        return self

    @property
    def rank_(self) -> int | None:
        """The numerical rank of the centred data."""
        if "rank_" not in vars(self):
            raise AttributeError("rank_ is set by a fit")
        held = self.__dict__["rank_"]
        rank: int | None = held.get() if isinstance(held, Deferred) else held
        self.__dict__["rank_"] = rank
        return rank

    @rank_.setter
    def rank_(self, rank: Deferred | int | None) -> None:
        self.__dict__["rank_"] = rank

    @property
    def singular_(self) -> Array | None:
        """The singular values of dense data, computed from the solver's factor when first read.

        Those from a Gram matrix are off by eps·κ², which may be single precision's eps. If X was
        only sketched or iterated on, there is no factor: they are then from LAPACK while mn² is at
        most 1e8, and else ``None``.
        """
        if "_singular" not in vars(self):
            raise AttributeError("singular_ is set by a fit to dense data, without positive")
        if isinstance(self._singular, Deferred):
            self._singular = self._singular.get().astype(self.coef_.dtype)
        return self._singular

    @singular_.setter
    def singular_(self, values: Array | None) -> None:
        self._singular = values

    def __getstate__(self) -> dict[str, Any]:
        getattr(self, "singular_", None)  # The values are far smaller than their factor.
        getattr(self, "rank_", None)
        return super().__getstate__()

    def _solve(self, problem: _Problem) -> tuple[Array, Array | None]:
        A = problem.A
        cutoff = self.tol and check_real(self.tol, "tol")
        fit, spectrum = problem.solved(self.algorithm)
        self.rank_ = fields_of(fit)["rank"]  # It may be dear to read.
        residuals = fit.residual_norm if can_polish(A) and fit.rank == A.shape[1] else None
        if problem.is_sparse:
            return fit.x, residuals
        self._singular = spectrum
        if self._singular is None and math.prod(A.shape) * min(A.shape) <= _CHEAP_SVD:
            self._singular = np.linalg.svdvals(A.toarray())
        if cutoff and not _are_above(self._singular, fit.rank, cutoff):
            x, self.rank_, s = truncated(A, problem.Y, cutoff)
            self._singular = s.astype(A.dtype)
            return x, None
        return fit.x, residuals


class Ridge(_Linear):
    """Least squares with a penalty α‖w‖², by `randnla.lstsq` or any `LeastSquaresSolver`.

    Data in float32 is treated as by `LinearRegression`.

    Parameters
    ----------
    alpha
        The penalty, or one for each target.
    fit_intercept, max_iter, random_state
        As in scikit-learn.
    tol
        A backward error, and by default working precision.
    solver
        ``"svd"`` is `DirectLstsq`. Any other is `randnla.lstsq`, which is as accurate as all of
        them; for ``"cholesky"`` it ignores `tol` and `max_iter`.
    positive
        As for `LinearRegression`, with any `solver`.
    copy_X
        It cannot matter, as X is never written to.
    algorithm
        The solver to use, whatever `solver` is.

    Attributes
    ----------
    coef_, intercept_
        As in scikit-learn, but a y of one column keeps that axis.
    n_iter_
        The iterations, in which a direct solve counts one. If `solver` is named, it has an entry
        for each target, as in scikit-learn; for ``"auto"``, only the largest.
    solver_
        `solver`; or for ``"auto"``, whichever of scikit-learn's is nearest to what ran.
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        solver: str = "auto",
        positive: bool = False,
        algorithm: LeastSquaresSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Minimise the weighted sum of squared residuals, and the penalty."""
        name = self._one_of("solver", *_SOLVERS)
        steps = []
        is_direct = name in ("svd", "cholesky") and self.algorithm is None
        limits = {} if is_direct else {"tol": self.tol or None, "maxiter": self.max_iter}

        def solve(problem: _Problem) -> tuple[Array, Array | None]:
            named = DirectLstsq() if name == "svd" and not problem.is_sparse else None
            fit, _ = problem.solved(self.algorithm or named, **limits)
            steps.append(fit.iterations * problem.targets)
            # The rank of sparse data may be dear to read.
            is_unique = problem.mu or (not problem.is_sparse and fit.rank == problem.A.shape[1])
            is_limited = any(limit is not None for limit in limits.values())
            return fit.x, fit.residual_norm if is_unique and not is_limited else None

        self._fit(X, y, sample_weight, self.alpha, solve)
        taken = sum(steps, np.zeros(len(np.atleast_2d(self.coef_)), int))
        self.n_iter_ = np.maximum(taken.max(keepdims=True) if name == "auto" else taken, 1)
        nearest = "lbfgs" if self.positive else "sparse_cg" if taken.any() else "cholesky"
        self.solver_ = nearest if name == "auto" else name
        return self


def _are_above(spectrum: Deferred | Array | None, rank: int | None, cutoff: float) -> bool:
    """Tell whether every singular value that the solver kept is known to be well above that."""
    s = spectrum.get() if isinstance(spectrum, Deferred) else spectrum
    return s is not None and bool(rank) and bool(s[:rank][-1] > 2 * cutoff * s[0])


def _squared(X: Any, mu: float, Y: Array) -> tuple[Operator, Array] | None:
    """Do as `_centred` does, but in the pass that makes AᴴA, if `lstsq` would begin with that."""
    A = as_operator(X, name="X")
    m, n = X.shape
    if m < GLANCE_ASPECT * n or issparse(X) or not begins_by_squaring(A, Y, mu):
        return None
    few_rows = as_operator(X[:: 1 + m // _FEW_ROWS], name="X")
    with quiet_blas(m * n):
        shift, rest, ones = Centre.of(few_rows, scale=False)[0]
    roughly = Centered(A, Centre(0 * shift, shift + rest, ones))
    dtype = gram_precision(System.of(roughly, mu, A.dtype), Y.shape[1])
    features = None if dtype is None else Features.by_squaring(A, dtype)
    return None if features is None else (features, features.shift + features.rest)


def _centred(X: Any, w: Array | None, *, in_double: bool = False) -> tuple[Operator, Array]:
    """Return X less its weighted mean, and that mean in double precision."""
    A = as_operator(X, name="X")
    if in_double:
        A = widened(A)
    shift = np.zeros(X.shape[1], A.dtype)
    if not issparse(X) or _has_full_columns(X):
        step = 1 if issparse(X) else min(len(X) // _LEAST_SAMPLE, _STEP) | 1
        sample = A if step == 1 else as_operator(X[::step], name="X")
        shift = Centre.of(sample, scale=False)[0].shift.astype(A.dtype)
    rest = mean_beyond(A, shift, w)
    if w is None:
        return Features(A, shift, rest), shift + rest
    ones = np.ones(len(shift), A.dtype)
    return Centered(A, Centre(shift, rest.astype(A.dtype), ones)), shift + rest


def _centred_copy(Y: Array, w: Array | None) -> tuple[Array, Array]:
    """Return a few targets less their weighted means, in double precision, and those means."""
    shares = np.full(len(Y), 1 / len(Y)) if w is None else w.astype(float) / w.sum(dtype=float)
    centred = Y.astype(float)
    rough = np.einsum("i,ij->j", shares, centred)
    centred -= rough
    rest = np.einsum("i,ij->j", shares, centred)  # what the long sum lost
    centred -= rest
    return centred, rough + rest


def _has_full_columns(X: Any) -> bool:
    """Tell, from a few rows of a sparse X, whether a column may have hardly any zeros."""
    rows = X[:: 1 + X.shape[0] // _FEW_ROWS].tocsr()
    return bool(np.bincount(rows.indices).max(initial=0) >= _NEARLY_ALL * rows.shape[0])
