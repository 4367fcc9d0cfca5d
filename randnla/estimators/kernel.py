"""Kernel ridge regression and Nyström features, on a kernel matrix that need never be whole."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import numpy as np
from attrs import evolve
from scipy.sparse import csr_array, issparse
from sklearn.metrics.pairwise import pairwise_kernels
from typing_extensions import override

from randnla.classical.pivoting import ColumnSelector
from randnla.core.checks import check_count, check_real
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.foreign import is_from
from randnla.core.frames import is_frame
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator, draw_distinct
from randnla.core.types import Array, eps
from randnla.estimators.base import Estimator, Regressor, Transformer, penalties, sample_weights
from randnla.functions.least_squares import lstsq
from randnla.functions.quadratics import solve_psd
from randnla.lowrank.skeleton.column_id import select
from randnla.lowrank.spectral.rpcholesky import RPCholesky
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.kernel_functions import RBF, BuiltInKernel, Laplace, Polynomial
from randnla.operators.storage.kernel_matrix import (
    KEPT_BYTES,
    KernelMatrix,
    symmetric_kernel_matrix,
)
from randnla.operators.views.columns import chosen_columns
from randnla.operators.views.hermitian import SelfAdjoint, as_square
from randnla.operators.views.scaled import scaled
from randnla.quadratics.base import (
    PreparedQuadratic,
    QuadraticSolver,
    fit_by,
    prepared_by,
)
from randnla.quadratics.krill import KRILL

_SINGLE_ERROR = 1e-3  # the share of y by which single precision may be allowed to move predictions
_MISFIT = 1e-2  # A residual below this share of y is lost in the noise of any regression.
_CENTRES_TOL = 1e-6  # far below what the choice of centres does to the fitted values
_INDEFINITE = "sigmoid", "additive_chi2"
_PROCESS_KERNELS = "sklearn.gaussian_process.kernels"
_POOL = 1.5  # candidates for each pivot. With p of them, the calls are 2p − 1 times the fewest.


class _KernelMethod(Estimator):
    kernel: Any
    gamma: float | None
    degree: float | None
    coef0: float | None
    kernel_params: dict[str, Any] | None
    n_features_in_: int

    def _options(self) -> dict[str, Any]:
        if callable(self.kernel):
            return dict(self.kernel_params or {})
        given = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        # As in scikit-learn, only `Nystroem` passes `kernel_params` to a kernel that has a name.
        more = (self.kernel_params or {}) if isinstance(self, Transformer) else {}
        return {name: x for name, x in (*more.items(), *given.items()) if x is not None}

    def _is_called_for_each_pair(self) -> bool:
        """Tell a function of two samples from a name, or from a kernel that takes sets of them."""
        if isinstance(self.kernel, BuiltInKernel):
            return False
        return callable(self.kernel) and not is_from(_PROCESS_KERNELS, self.kernel, "Kernel")

    def _may_be_indefinite(self) -> bool:
        if is_from(_PROCESS_KERNELS, self.kernel, "Kernel"):
            parts = self.kernel, *self.kernel.get_params().values()
            return any(_is_indefinite_part(part, self.n_features_in_) for part in parts)
        if self.kernel not in ("poly", "polynomial"):
            return self.kernel in _INDEFINITE
        options = self._options()
        return options.get("coef0", 1) < 0 or options.get("degree", 3) % 1 != 0

    def _validated(self, X: Any, *targets: Any, **options: Any) -> Any:
        """Make a partly sparse frame dense, as scikit-learn does: some kernels take no other."""
        checked = super()._validated(X, *targets, **options)
        if not is_frame(X) or hasattr(X, "sparse"):
            return checked
        X, *rest = checked if targets else (checked,)
        X = X.toarray() if issparse(X) else X
        return (X, *rest) if targets else X

    def _matrix(self, X: Any, Y: Any = None, *, keeps_tiles: bool = True) -> Operator:
        """Return the kernel between two sets of samples, or of one with itself.

        The former is used only once, and so keeps no tiles.
        """
        if self.kernel == "precomputed":
            return as_operator(X, name="X")
        memory = KEPT_BYTES if keeps_tiles and Y is None else 0
        if isinstance(self.kernel, BuiltInKernel):
            return KernelMatrix(X, Y, kernel=self.kernel, memory=memory)
        options = self._options()
        own = None if issparse(X) or issparse(Y) else _own_kernel(self.kernel, options, X.shape[1])
        if own is not None:
            return KernelMatrix(X, Y, kernel=own, memory=memory)
        # To `KernelMatrix`, each point is just its index, so that samples can stay sparse.
        left, right = (Z.tocsr() if issparse(Z) else Z for Z in (X, X if Y is None else Y))
        if self.kernel == "rbf":
            left, right = _about_their_centre(left, right)
        pairs = partial(pairwise_kernels, metric=self.kernel, filter_params=True, **options)

        def by_index(I: Array, J: Array) -> Array:
            return pairs(left[I[:, 0].astype(np.intp)], right[J[:, 0].astype(np.intp)])

        rows = np.arange(left.shape[0])
        if Y is None and isinstance(self.kernel, str):
            return symmetric_kernel_matrix(rows, by_index, memory)
        return KernelMatrix(rows, np.arange(right.shape[0]), kernel=by_index, memory=memory)

    def _array(self, X: Any) -> Array:
        """Return the kernel of the samples with themselves in a new array, all at once."""
        if self.kernel == "precomputed" or isinstance(self.kernel, BuiltInKernel):
            return self._matrix(X).toarray()
        if self.kernel == "rbf":
            X = _about_their_centre(X, X)[0]
        return pairwise_kernels(X, metric=self.kernel, filter_params=True, **self._options())


class KernelRidge(Regressor, _KernelMethod):
    """Kernel ridge regression, by `randnla.solve_psd` or any `QuadraticSolver`.

    Float32 data is fitted in double precision if `alpha` is too small, beside the kernel, for
    single to give predictions to three digits. ``dual_coef_`` is float32 even so, unless rounding
    it would move the fitted values by over 1%.

    Parameters
    ----------
    alpha, gamma, degree, coef0, kernel_params, random_state
        As in scikit-learn.
    kernel
        Any of scikit-learn's, by name or from ``sklearn.gaussian_process``; ``"linear"``,
        ``"poly"``, ``"rbf"`` and ``"laplacian"`` on dense data are the fast ones. So are our
        own, such as `Matern`, which make sparse data dense. A function of yours, or a precomputed
        kernel, must be positive semidefinite.
    n_centers
        If given, the model has only so many of the samples, drawn at random, and `KRILL` fits it to
        all of them. It is the model of scikit-learn's ``Nystroem`` and ``Ridge`` without an
        intercept, in memory that does not grow with their product. The kernel must be semidefinite.
    tol
        The relative residual, and by default working precision. Where the kernel is too ill
        conditioned for that, it warns only of a residual above 1%. With `n_centers`, it is the
        error of the fitted values relative to y, by default 1e-6, and it warns likewise.
    algorithm
        The solver to use. With `n_centers` it has to be a `KRILL`, whose `rank` that replaces.

    Attributes
    ----------
    dual_coef_, X_fit_
        As in scikit-learn. With `n_centers`, they have only the rows of the centres.
    center_indices_
        The places of those in X, or ``None``. A centre that adds nothing is left out.
    """

    center_indices_: Array | None
    _dual_rest: Array | None = None  # what rounding took from `dual_coef_`

    def __init__(
        self,
        alpha: Any = 1,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        n_centers: int | None = None,
        tol: float | None = None,
        algorithm: QuadraticSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.n_centers = n_centers
        self.tol = tol
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve for the dual coefficients."""
        if self.n_centers is not None:
            return self._fit_centres(X, y, sample_weight)
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        default = _solve_indefinite if self._may_be_indefinite() else _solve_definite
        solver: Any = self._chosen(QuadraticSolver, default)
        rng = as_generator(self.random_state)
        K = self._matrix(X)
        w = sample_weights(sample_weight, X)
        self.X_fit_ = X
        self.center_indices_ = None
        if X.dtype == np.float32 and not self._suits_single(K, w):
            X = X.astype(np.float64)
            K = self._matrix(X)
            w = sample_weights(sample_weight, X)
        root = np.ones(len(y), X.dtype) if w is None else np.sqrt(w)
        K = K if w is None else scaled(K, rows=root, columns=root)
        dual = root[:, None] * y.reshape(len(y), -1).astype(K.dtype)
        sizes = column_norms(dual)
        for mu, targets in penalties(self.alpha, dual.shape[1]):
            h = dual[:, targets]
            fit = fit_by(solver, "algorithm", K, h, mu=mu, tol=self.tol, rng=rng)
            dual[:, targets] = fit.x
        self.dual_coef_ = (root[:, None] * dual).reshape(y.shape)
        self._dual_rest = None
        if X.dtype != self.X_fit_.dtype:
            self._round(K, root, sizes)
        return self

    def _fit_centres(self, X: Any, y: Any, sample_weight: Any) -> Self:
        """Work in double precision, as coefficients on close centres are large, and cancel."""
        given: Any = self._chosen(KRILL, KRILL())
        solver = evolve(given, rank=check_count(self.n_centers, "n_centers"))
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        Z = X.astype(np.float64, copy=False)
        K = as_square(self._matrix(Z), "X")
        w = sample_weights(sample_weight, Z)
        root = np.ones(len(y)) if w is None else np.sqrt(w)
        K = K if w is None else scaled(K, rows=root, columns=root)
        dual = root[:, None] * y.reshape(len(y), -1).astype(np.float64)
        sizes = column_norms(dual)
        solve = None
        for mu, targets in penalties(self.alpha, dual.shape[1]):
            if solve is None:
                solve = prepared_by(solver, "algorithm", K, mu, self.random_state)
            else:
                solve = solve.updated(mu=mu)
            dual[:, targets] = _solve_on_centres(solve, dual[:, targets], self.tol)
        S = np.flatnonzero(dual.any(axis=1)) if dual.any() else np.arange(1)
        self.center_indices_ = S
        self.X_fit_ = X[S]
        self._dual_rest = None
        self.dual_coef_ = (root[S, None] * dual[S]).reshape(len(S), *y.shape[1:])
        if X.dtype == np.float32:
            self._round(chosen_columns(K, S), root[S], sizes)
        return self

    def _round(self, K: Operator, root: Array, sizes: Array) -> None:
        """Put the coefficients in single precision, unless that would move the fitted values."""
        single = self.dual_coef_.astype(np.float32)
        rest = self.dual_coef_ - single
        moved = K @ ratio(rest.reshape(len(rest), -1), root[:, None])
        if (column_norms(moved) <= _MISFIT * sizes).all():
            self.dual_coef_ = single
            self._dual_rest = rest

    def predict(self, X: Any) -> Array:
        """Return the fitted values for new samples."""
        X = self._new_data(X)
        given = np.result_type(X.dtype, self.X_fit_.dtype)
        # Large coefficients cancel, and need a kernel as precise as they are.
        dual = self.dual_coef_ if self._dual_rest is None else self.dual_coef_ + self._dual_rest
        if (
            self.kernel == "precomputed"
            and (S := getattr(self, "center_indices_", None)) is not None
        ):
            X = X[:, S]
        X = X.astype(np.result_type(given, dual), copy=False)
        Y = None if self.kernel == "precomputed" else self.X_fit_.astype(X.dtype, copy=False)
        return (self._matrix(X, Y) @ dual).astype(given, copy=False)

    def _suits_single(self, K: Operator, w: Array | None) -> bool:
        """Bound what rounding the kernel does to predictions, by coefficients of at most y/α."""
        alpha = min(mu for mu, _ in penalties(self.alpha, np.size(self.alpha)))
        with np.errstate(over="ignore"):
            diagonal = K.read_diagonal().astype(np.float64) * (1 if w is None else w)
        return bool(eps(K.dtype) * norm(diagonal) <= _SINGLE_ERROR * alpha)


class Nystroem(Transformer, _KernelMethod):
    """Features whose inner products approximate a kernel, from a few of the samples.

    Those are the pivots of `RPCholesky`, which approximate far better than scikit-learn's uniform
    choice. A kernel that is a Python function is dear, so by default its pivots are sought among
    only half as many samples again, for about twice scikit-learn's calls.

    Parameters
    ----------
    kernel, gamma, coef0, degree, kernel_params, n_components, random_state
        As in scikit-learn.
    n_jobs
        It cannot matter, as the threads are those of BLAS.
    algorithm
        `RPCholesky` or a `ColumnSelector`, which chooses among all the samples.

    Attributes
    ----------
    components_, component_indices_, normalization_
        As in scikit-learn.
    """

    def __init__(
        self,
        kernel: Any = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        n_jobs: int | None = None,
        algorithm: RPCholesky | ColumnSelector | None = None,
        random_state: Any = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.n_jobs = n_jobs
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the samples."""
        algorithm = self._chosen(RPCholesky | ColumnSelector, RPCholesky())
        X = self._validated(X)
        rng = as_generator(self.random_state)
        n = X.shape[0]
        k = check_count(self.n_components, "n_components")
        if k > n:
            warnings.warn(f"n_components={k} is cut to the {n} samples", stacklevel=2)
        k = min(k, n)
        J = np.arange(0)
        pool = np.arange(n)
        if self._is_called_for_each_pair() and self.algorithm is None:
            pool = rng.permutation(n)[: math.ceil(_POOL * k)]
            X = X[pool]
            n = len(pool)
            algorithm = RPCholesky(accelerated=False)
        if self._is_called_for_each_pair():
            K: Operator = _Remembered(X, partial(self.kernel, **self._options()))
        else:
            K = self._matrix(X)
        if isinstance(algorithm, ColumnSelector):
            J = select(algorithm, K, k, rng, "algorithm")
        elif not self._may_be_indefinite():
            J = algorithm(K, k, rng=rng).pivots
        J = np.append(J, draw_distinct(np.ones(n), k - len(J), rng, J))  # beyond the rank
        w, V = np.linalg.eigh(K.submatrix(J, J))
        noise = math.sqrt(k) * eps(w.dtype) * np.abs(w).max()
        if -w[0] <= math.sqrt(k) * eps(np.dtype(np.float32)) * w[-1]:
            noise = max(noise, -2 * w[0])  # Entries that were rounded show their errors so.
        kept = np.abs(w) > noise
        self.normalization_ = V[:, kept] / np.sqrt(np.abs(w[kept])) @ V[:, kept].T
        self.components_ = X[J]
        self.component_indices_ = pool[J]
        return self

    def transform(self, X: Any) -> Array:
        """Return the features of new samples."""
        K = self._matrix(self._new_data(X), self.components_)
        C = K.columns(self.component_indices_) if self.kernel == "precomputed" else K.toarray()
        return C @ self.normalization_


class _Remembered(SelfAdjoint):
    """The matrix of a symmetric function of two samples, which is called once for each pair."""

    def __init__(self, X: Any, kernel: Callable[[Any, Any], float]) -> None:
        super().__init__(np.float64, (X.shape[0],) * 2, "the kernel matrix")
        self._X = X.tocsr() if issparse(X) else X
        self._kernel = kernel
        self._columns: dict[int, Array] = {}
        self._pairs: dict[tuple[int, int], float] = {}  # outside those columns

    @override
    def product(self, X: Array) -> Array:
        return self.read_columns(np.arange(len(X))) @ X

    @override
    def read_columns(self, J: Array) -> Array:
        for j in set(J.tolist()) - set(self._columns):
            self._columns[j] = np.array([self._entry(i, j) for i in range(self.shape[0])], float)
        return np.reshape([self._columns[j] for j in J], (len(J), self.shape[0])).T

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return np.reshape([self._kept(i, j) for i in I for j in J], (len(I), len(J)))

    @override
    def read_diagonal(self) -> Array:
        return np.array([self._kept(i, i) for i in range(self.shape[0])])

    def _kept(self, i: int, j: int) -> float:
        self._pairs[min(i, j), max(i, j)] = value = self._entry(i, j)
        return value

    def _entry(self, i: int, j: int) -> float:
        if i in self._columns or j in self._columns:
            return float(self._columns[j][i] if j in self._columns else self._columns[i][j])
        pair = (min(i, j), max(i, j))
        if pair in self._pairs:
            return self._pairs[pair]
        x, y = (self._X[[at]] if issparse(self._X) else self._X[at] for at in pair)
        return float(np.asarray(self._kernel(x, y)).item())


def _own_kernel(name: Any, options: dict[str, Any], features: int) -> BuiltInKernel | None:
    """Return the built-in that is the same as a kernel of scikit-learn's, if there is one."""
    if name == "linear":
        return Polynomial(degree=1, offset=0.0)
    if name not in ("rbf", "laplacian", "poly", "polynomial"):
        return None
    gamma = check_real(options.get("gamma", 1 / features), "gamma")
    if not gamma:
        return None
    if name == "rbf":
        return RBF(length_scale=(2 * gamma) ** -0.5)
    if name == "laplacian":
        return Laplace(length_scale=1 / gamma)
    degree = options.get("degree", 3)
    offset = options.get("coef0", 1)
    if degree % 1 or degree < 1 or offset < 0:
        return None
    return Polynomial(degree=int(degree), scale=gamma, offset=offset)


def _is_indefinite_part(kernel: Any, features: int) -> bool:
    """Tell whether this part of a Gaussian process's kernel can make it indefinite."""
    if is_from(_PROCESS_KERNELS, kernel, "ExpSineSquared"):  # It is definite only on a line.
        return features > 1
    if is_from(_PROCESS_KERNELS, kernel, "Exponentiation"):
        return bool(kernel.exponent < 0 or kernel.exponent % 1)
    return is_from(_PROCESS_KERNELS, kernel, "PairwiseKernel") and kernel.metric in _INDEFINITE


def _about_their_centre(X: Any, Y: Any) -> tuple[Any, Any]:
    """Move both sets by Y's mean, in its full columns: only there can a mean dwarf the spread.

    scikit-learn expands ‖x − y‖², which cancels far from the origin, as beside a timestamp.
    """
    own = Y.copy()  # SciPy's comparison would sort the user's arrays.
    is_full = 2 * np.ravel((own != 0).sum(axis=0)) > Y.shape[0]
    if not is_full.any():
        return X, Y
    centre = np.where(is_full, np.ravel(own.mean(axis=0)), 0)[None]

    def moved(Z: Any) -> Any:
        if not issparse(Z):
            return Z - centre
        return csr_array(Z) - csr_array(np.ones((Z.shape[0], 1), Z.dtype)) @ csr_array(centre)

    return (moved(Y),) * 2 if X is Y else (moved(X), moved(Y))


def _solve_definite(K: Operator, h: Array, *, mu: float, tol: float | None, rng: Any) -> Any:
    """Judge by the fitted values, which the residual moves, and not by the coefficients."""
    with supervised() if tol is None else nullcontext():
        fit = solve_psd(K, h, mu=mu, tol=tol, rng=rng)
    misfit = float(ratio(fit.residual_norm, column_norms(h)).max())
    if tol is None and not fit.converged and misfit > _MISFIT:
        warn_unconverged(
            f"KernelRidge left a relative residual of {misfit:.2e}: alpha={mu:.2e} is too small "
            "beside the kernel matrix. Raise alpha, or scale the features."
        )
    return fit


def _solve_on_centres(solve: PreparedQuadratic, h: Array, tol: float | None) -> Array:
    """By default, aim well below the noise of any regression, but warn only above it."""
    if tol is not None:
        return solve(h, tol=tol).x
    with supervised():
        fit = solve(h, tol=_CENTRES_TOL)
    return (fit if fit.converged else solve(h, x0=fit.x, tol=_MISFIT)).x


def _solve_indefinite(K: Operator, h: Array, *, mu: float, **options: Any) -> Any:
    G = K.toarray()
    G[np.diag_indices(len(G))] += mu
    return lstsq(G, h, **options)
