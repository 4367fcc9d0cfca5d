"""Gaussian process regression: exact where that is the quicker, and else by iteration."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels
from sklearn.utils.validation import check_is_fitted, validate_data

from randnla.backend.threads import spans
from randnla.core.checks import as_array, check_count, check_finite
from randnla.core.components import check_result
from randnla.core.errors import warn, warn_unconverged
from randnla.core.memory import fits_in_memory
from randnla.core.streams import Key, as_generator, tile_generator
from randnla.core.types import Array, eps
from randnla.estimators.base import Regressor
from randnla.estimators.processes.covariance import Covariance, Observations, foreign_part
from randnla.estimators.processes.exact import ExactLikelihood, factored, refusal, solved
from randnla.estimators.processes.posterior import IterativePosterior
from randnla.estimators.processes.sampled import PROBES, SampledLikelihood
from randnla.estimators.processes.scoring import Optimum, maximise
from randnla.operators import costs
from randnla.quadratics.base import QuadraticResult, QuadraticSolver
from randnla.quadratics.direct import DirectPSD

_DOUBLE = np.dtype(np.float64)
_FACTOR_ENTRIES = 2**29  # of the largest factor that is made unasked: 2 GB in its triangle
_INVERSION = 3  # Cholesky factorisations that cost as much as an exact gradient
_PRODUCTS = 100  # with the probes, that a sampled gradient takes on a rough kernel
_BAND_ENTRIES, _LEAST_BAND = 2**23, 256  # of the covariance with new samples, held at a time
_LBFGS = "fmin_l_bfgs_b"


class GaussianProcessRegressor(Regressor):
    """Gaussian process regression, with scikit-learn's kernels and fitted hyperparameters.

    Up to about 7,000 samples it takes scikit-learn's own steps, with exact gradients. With more,
    it finds the hyperparameters by scoring on a likelihood that is estimated from products with
    the kernel matrix. Up to 23,170 samples it then factors that matrix once, so the fitted model
    is exact. Beyond, it never forms it, and `NystromPCG` gives the predictions: means to working
    precision, and variances that are at most 0.1% too large.

    Iteration serves sums and products of ``ConstantKernel``, ``WhiteKernel``, ``RBF`` and
    ``Matern``, with some noise. Any other kernel is exact, or is refused by name. All the work is
    in double precision.

    Parameters
    ----------
    kernel, alpha, n_restarts_optimizer, normalize_y, copy_X_train, n_targets
        As in scikit-learn.
    optimizer
        Likewise. On an estimated likelihood, the default takes scoring steps and not L-BFGS's. A
        function of your own is given that estimate, with the same probes at every call.
    n_jobs
        It cannot matter: the restarts run in turn, each on all the threads of BLAS.
    algorithm
        The solver for the dual coefficients. `DirectPSD` makes everything exact, whatever the size.
        With any other, nothing is factored: the likelihood is estimated, and the solver gives the
        variances too.
    random_state
        It draws the restarts, which are scikit-learn's for the same seed, and pivots and probes.

    Attributes
    ----------
    X_train_, y_train_, kernel_, alpha_, log_marginal_likelihood_value_
        As in scikit-learn.
    L_
        Likewise, or ``None`` if the kernel matrix was not factored.
    log_marginal_likelihood_error_
        The radius of a 95% interval about that value, or 0 if it is exact.

    References
    ----------
    Rasmussen and Williams (2006). Gaussian Processes for Machine Learning.
    """

    L_: Array | None
    _draws: tuple[Array, Key] | None  # the pivots and the probes of an estimated likelihood
    _prepared: list[IterativePosterior]  # empty until it is needed, and in a pickle

    def __init__(
        self,
        kernel: Any = None,
        *,
        alpha: Any = 1e-10,
        optimizer: str | Callable[..., Any] | None = _LBFGS,
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        n_jobs: int | None = None,
        algorithm: QuadraticSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets
        self.n_jobs = n_jobs
        self.algorithm = algorithm
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        tags.requires_fit = False
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_prepared" in state:
            state["_prepared"] = []
        return state

    def fit(self, X: Any, y: Any) -> Self:
        """Maximise the marginal likelihood, and condition on the samples."""
        self._check_parameters()
        self.kernel_ = clone(self._prior_kernel())
        self._keep(*self._samples(X, y, multi_output=True, y_numeric=True))
        data = self._observations()
        starts = self._starts()

        if not self._must_iterate(data):
            if starts:
                self.kernel_.theta = self._search(data, starts)
            self._condition_exactly(data)
        else:
            self._fit_iteratively(data, starts)
        if starts:
            self.kernel_._check_bounds_params()
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the mean at new samples, with its standard deviations or its covariance.

        Before `fit`, they are those of the prior.
        """
        if return_std and return_cov:
            raise RuntimeError("return_std and return_cov cannot both be set")
        X = self._samples(X, reset=False)
        if hasattr(self, "alpha_"):
            mean, spread = self._posterior(X, return_std, return_cov)
            scales = np.broadcast_to(self._y_train_std, mean.shape[1])
            mean = mean * scales + self._y_train_mean
        else:
            scales = np.ones(self.n_targets or 1)
            mean = np.zeros((len(X), len(scales)))
            kernel = self._prior_kernel()
            spread = kernel(X) if return_cov else kernel.diag(X)

        if return_cov:
            return _squeezed(mean), _squeezed(spread[..., None] * scales**2)
        if return_std:
            return _squeezed(mean), _squeezed(_deviations(spread)[:, None] * scales)
        return _squeezed(mean)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw functions at these samples. The last axis runs over the draws."""
        n_samples = check_count(n_samples, "n_samples", 0)
        rng = _legacy_generator(random_state)
        mean, covariance = self.predict(X, return_cov=True)
        if mean.ndim == 1:
            return rng.multivariate_normal(mean, covariance, n_samples).T
        targets = zip(mean.T, np.moveaxis(covariance, 2, 0), strict=True)
        return np.stack([rng.multivariate_normal(*pair, n_samples).T for pair in targets], axis=1)

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return its value at θ, by default the fitted one; or that and its gradient.

        It is estimated if ``L_`` is ``None``. Unless `clone_kernel`, ``kernel_`` is left at θ.
        """
        check_is_fitted(self, "alpha_")
        if theta is None:
            if eval_gradient:
                raise ValueError("eval_gradient needs a theta")
            return self.log_marginal_likelihood_value_
        theta = np.asarray(theta, float)
        if theta.shape != (self.kernel_.n_dims,) or np.isnan(theta).any():
            raise ValueError(f"theta must be {self.kernel_.n_dims} numbers, not {theta!r}")
        if not clone_kernel:
            self.kernel_.theta = theta
        if self._draws is None:
            return ExactLikelihood(self.kernel_, self._observations())(theta, eval_gradient)
        estimate = SampledLikelihood(self.kernel_, self._observations(), *self._draws).at(theta)
        if not estimate.converged:
            _warn_of(estimate.error)
        return (estimate.value, estimate.derivatives()[0]) if eval_gradient else estimate.value

    # The arguments.

    def _check_parameters(self) -> None:
        self._chosen(QuadraticSolver, DirectPSD())
        if not callable(self.optimizer):
            self._one_of("optimizer", _LBFGS, None)
        check_count(self.n_restarts_optimizer, "n_restarts_optimizer", 0)
        if self.n_targets is not None:
            check_count(self.n_targets, "n_targets")

    def _prior_kernel(self) -> Any:
        if self.kernel is None:
            return kernels.ConstantKernel() * kernels.RBF()
        if not isinstance(self.kernel, kernels.Kernel):
            raise TypeError(
                f"kernel must be from sklearn.gaussian_process.kernels, not {self.kernel!r}"
            )
        return self.kernel

    def _samples(self, X: Any, *y: Any, **options: Any) -> Any:
        """Check X, which holds any objects if the kernel takes those, and y if it is given."""
        if self._prior_kernel().requires_vector_input:
            return self._validated(X, *y, accept_sparse=False, **options)
        return validate_data(self, X, *y, ensure_2d=False, dtype=None, **options)

    def _keep(self, X: Array, y: Array) -> None:
        """Store the samples, with the targets in the units of the model."""
        y = np.asarray(y, np.float64)
        targets = y.size // len(y)
        if self.n_targets not in (None, targets):
            raise ValueError(f"y has {targets} targets, but n_targets is {self.n_targets}")
        self._y_train_mean = np.zeros(targets)
        self._y_train_std = np.ones(targets)
        if self.normalize_y:
            self._y_train_mean = y.mean(axis=0)
            deviation = y.std(axis=0)
            is_constant = deviation <= 10 * eps(_DOUBLE) * np.abs(self._y_train_mean)
            self._y_train_std = np.where(is_constant, 1.0, deviation)
            y = (y - self._y_train_mean) / self._y_train_std
        self.X_train_ = X.copy() if self.copy_X_train else X
        self.y_train_ = y.copy() if self.copy_X_train else y

    def _observations(self) -> Observations:
        n = len(self.y_train_)
        alpha = check_finite(as_array(self.alpha, "alpha"), "alpha")
        if alpha.shape not in ((), (1,), (n,)):
            raise ValueError(f"alpha must be one number or {n}, but has shape {alpha.shape}")
        if alpha.dtype.kind == "c" or (alpha < 0).any():
            raise ValueError("alpha is a variance, so it must be real and not negative")
        alpha = np.full(n, alpha, np.float64)
        return Observations(self._points(self.X_train_), self.y_train_.reshape(n, -1), alpha)

    def _points(self, X: Array) -> Array:
        """Return samples as the kernel is to see them."""
        if self.kernel_.requires_vector_input:
            return np.asarray(X, np.float64)
        if foreign_part(self.kernel_) is None:  # Constants and noise are the same at every point.
            return np.zeros((len(X), 1))
        return X

    def _starts(self) -> list[Array]:
        """Return the θ from which to search: none, if there is nothing to search for."""
        theta = self.kernel_.theta
        if self.optimizer is None or not len(theta):
            return []
        if not self.n_restarts_optimizer:
            return [theta]
        bounds = self.kernel_.bounds
        if not np.isfinite(bounds).all():
            raise ValueError("n_restarts_optimizer requires that all bounds are finite")
        rng = _legacy_generator(self.random_state)
        return [theta, *rng.uniform(*bounds.T, (self.n_restarts_optimizer, len(theta)))]

    # The choice of method.

    def _obstacle(self, data: Observations) -> str | None:
        """Say what rules out iteration, if anything does."""
        if foreign_part(self.kernel_) is not None:
            return refusal(self.kernel_)
        if not Covariance.of(self.kernel_).noise + data.alpha.min() > 0:
            return "the iterative method needs noise. Raise alpha, or add a WhiteKernel."
        return None

    def _must_iterate(self, data: Observations) -> bool:
        """Tell whether the kernel matrix is never to be factored."""
        if self.algorithm is None:
            entries = len(data.Y) ** 2
            has_room = entries <= _FACTOR_ENTRIES and fits_in_memory(entries, _DOUBLE)
            return not has_room and self._obstacle(data) is None
        if isinstance(self.algorithm, DirectPSD):
            return False
        obstacle = self._obstacle(data)
        if obstacle is not None:
            raise ValueError(f"algorithm must be None or DirectPSD() here, as {obstacle}")
        return True

    def _is_scoring_quicker(self, data: Observations) -> bool:
        if self.algorithm is not None or callable(self.optimizer) or self._obstacle(data):
            return False
        n, targets = data.Y.shape
        size = costs.Size.of(Covariance.of(self.kernel_).operator(data.X))
        sampled = _PRODUCTS * costs.product(size, PROBES + targets)
        return sampled < _INVERSION * costs.cholesky(n, _DOUBLE) + 2 * costs.evaluation(size)

    # Fitting.

    def _search(self, data: Observations, starts: list[Array]) -> Array:
        """Return the best θ, where exact steps can be taken if estimated ones fail."""
        if self._is_scoring_quicker(data):
            optimum, _ = maximise(self.kernel_, data, starts, as_generator(self.random_state))
            if optimum.converged:
                return optimum.theta
        return self._optimised(ExactLikelihood(self.kernel_, data), starts)

    def _optimised(self, likelihood: Callable[..., Any], starts: list[Array]) -> Array:
        """Run `optimizer` from each start, and return the best θ."""

        def objective(theta: Array, eval_gradient: bool = True) -> Any:
            if not eval_gradient:
                return -likelihood(np.asarray(theta, float))
            value, gradient = likelihood(np.asarray(theta, float), eval_gradient=True)
            return -value, -gradient

        optimizer = self.optimizer if callable(self.optimizer) else _lbfgs
        optima = [optimizer(objective, theta, bounds=self.kernel_.bounds) for theta in starts]
        return np.asarray(min(optima, key=lambda optimum: optimum[1])[0], float)

    def _condition_exactly(self, data: Observations) -> None:
        likelihood = ExactLikelihood(self.kernel_, data)
        self.L_ = factored(likelihood.triangle())
        dual, self.log_marginal_likelihood_value_ = solved(self.L_, data.Y)
        if self.algorithm is not None:
            H = likelihood.triangle()
            H += np.tril(H, -1).T
            fit = self.algorithm(H, data.Y, mu=0.0, rng=as_generator(self.random_state))
            check_result(self.algorithm, "algorithm", fit, QuadraticResult, x=dual.shape)
            dual = fit.x
        self.log_marginal_likelihood_error_ = 0.0
        self._draws = None
        self._prepared = []
        self.alpha_ = dual.reshape(self.y_train_.shape)

    def _fit_iteratively(self, data: Observations, starts: list[Array]) -> None:
        rng = as_generator(self.random_state)
        if starts and not callable(self.optimizer):
            optimum, likelihood = maximise(self.kernel_, data, starts, rng)
        else:
            theta = self.kernel_.theta
            likelihood = SampledLikelihood.near(theta, self.kernel_, data, rng)
            if starts:
                theta = self._optimised(likelihood, starts)
            optimum = Optimum.of(likelihood.at(theta), theta)
        if not optimum.converged:
            _warn_of(optimum.error)
        if starts:
            self.kernel_.theta = optimum.theta
        self.L_ = None
        self.log_marginal_likelihood_value_ = optimum.value
        self.log_marginal_likelihood_error_ = optimum.error
        self._draws = likelihood.pivots, likelihood.key
        self._prepared = []
        self.alpha_ = self._solver().solve(data.Y).reshape(self.y_train_.shape)

    # Predicting.

    def _solver(self) -> IterativePosterior:
        if not self._prepared:
            rng = tile_generator(self._draws[1], 1)  # type: ignore[index]
            covariance = Covariance.of(self.kernel_)
            solver = IterativePosterior(covariance, self._observations(), self.algorithm, rng)
            self._prepared.append(solver)
        return self._prepared[0]

    def _posterior(self, X: Array, return_std: bool, return_cov: bool) -> tuple[Array, Any]:
        """Return the means, and the variances or the covariance, in the units of the model."""
        X = self._points(X)
        train = self._points(self.X_train_)
        dual = self.alpha_.reshape(len(train), -1)
        between = self.kernel_
        if foreign_part(self.kernel_) is None:
            between = Covariance.of(self.kernel_).array

        if return_cov:
            C = between(X, train)
            U, V = self._explained(C.T)
            explained = U.T @ V
            return C @ dual, self.kernel_(X) - (explained + explained.T) / 2

        mean = np.empty((len(X), dual.shape[1]))
        variances = np.array(self.kernel_.diag(X), float) if return_std else None
        for start, stop in spans(len(X), max(_LEAST_BAND, _BAND_ENTRIES // len(train))):
            C = between(X[start:stop], train)
            mean[start:stop] = C @ dual
            if variances is not None:
                variances[start:stop] -= np.einsum("ij,ij->j", *self._explained(C.T))
        return mean, variances

    def _explained(self, C: Array) -> tuple[Array, Array]:
        """Return U and V, whose UᵀV is what the samples take from the prior covariance."""
        if self.L_ is None:
            return self._solver().explained(C)
        V = solve_triangular(self.L_, C, lower=True, check_finite=False)
        return V, V


def _lbfgs(objective: Callable[..., Any], theta: Array, bounds: Array) -> tuple[Array, float]:
    result = minimize(objective, theta, method="L-BFGS-B", jac=True, bounds=bounds)
    if not result.success:
        warn(
            f"L-BFGS stopped short after {result.nit} steps ({result.message}). Scale the data, "
            "raise alpha, or try other starting values.",
            ConvergenceWarning,
        )
    return result.x, result.fun


def _warn_of(error: float) -> None:
    warn_unconverged(
        f"The iteration for the marginal likelihood did not converge. Its value is good to "
        f"±{error:.2g}, and fitted hyperparameters may fall short of the best. Raise alpha or the "
        "lower bound of the noise level, or pass algorithm=DirectPSD()."
    )


def _legacy_generator(random_state: Any) -> Any:
    """Return one that draws what scikit-learn would for the same seed."""
    if isinstance(random_state, Integral):
        return np.random.RandomState(int(random_state))
    if isinstance(random_state, np.random.RandomState):
        return random_state
    return np.random.default_rng(random_state)


def _deviations(variances: Array) -> Array:
    if (variances < 0).any():
        warn("Rounding errors made some variances negative, so they were set to 0.", UserWarning)
    return np.sqrt(np.maximum(variances, 0))


def _squeezed(values: Array) -> Array:
    """Drop the axis of the targets, if there is only one."""
    return values[..., 0] if values.shape[-1] == 1 else values
