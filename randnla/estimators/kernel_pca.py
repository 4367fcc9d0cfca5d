"""Principal components in the feature space of a kernel, whose matrix need never be whole."""

import math
from contextlib import suppress
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from scipy.linalg import get_blas_funcs
from scipy.sparse import issparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_array, check_is_fitted
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.dense_evd import leading_pairs
from randnla.core.checks import check_count, check_finite, check_real, screened
from randnla.core.components import check_shapes
from randnla.core.memory import require_memory
from randnla.core.scaling import ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, DType, is_single
from randnla.estimators.base import Transformer
from randnla.estimators.kernel import KernelRidge, _KernelMethod
from randnla.functions.low_rank import eigh
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.qb.decomposers import QB1
from randnla.lowrank.qb.power import TSOG1
from randnla.lowrank.qb.range_finders import RF1
from randnla.lowrank.spectral.evd import QBEVD, DirectEVD, EVDecomposer
from randnla.lowrank.spectral.refined_nystrom import refined_pairs
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.squares import THREADED_ORDER
from randnla.operators.views.doubly_centred import DoublyCentred
from randnla.operators.views.hermitian import as_hermitian, as_square, check_dense_symmetry

_SMALL_ORDER = 2000  # up to which the matrix is formed: our loops would not repay their loading
_DEAR_ORDER, _FEW_FEATURES = 5000, 32  # the same, with more features than these
_MANY = 10  # For over one in so many of the pairs, it is formed too.
_ARPACK_ORDER, _ARPACK_PAIRS = 200, 10  # It beats LAPACK above this order, and below so many pairs.
_KEPT_ORDER = 2**15  # Beyond it, too few tiles could be kept to be worth their memory.
_RTOL = 1e-12  # of the eigenvalues
_RESIDUAL = 1e-5  # of an eigenvalue, before a last step that gains a digit or two more
# As in scikit-learn, for single precision and for double: the share of the largest eigenvalue below
# which one is 0; and the share, and the size, beyond which a negative one is no rounding error.
_ZERO = {True: 2e-7, False: 1e-12}
_NEGATIVE = {True: (5e-3, 1e-6), False: (1e-5, 1e-10)}


class KernelPCA(Transformer, _KernelMethod):
    """Kernel principal components, from a `KernelMatrix` that is centred without being formed.

    Randomly pivoted Cholesky gives nearly the right components, and two or three products with the
    matrix bring each residual below 1e-5 of its eigenvalue. If the pivots leave so much of the
    matrix that it could hide a component, or the kernel may be indefinite, `randnla.eigh` finds the
    eigenvalues to 1e-12 instead.

    The matrix is formed for up to 2,000 samples, or 5,000 for a few components of sparse or wide
    data; for a tenth of the components or more; and for a kernel that is a Python function. LAPACK
    or ARPACK then decomposes it, as in scikit-learn.

    Kernels are evaluated in double precision. The results have the precision of X.

    Parameters
    ----------
    n_components, gamma, degree, coef0, kernel_params, remove_zero_eig, copy_X, random_state
        As in scikit-learn.
    kernel
        As for `KernelRidge`, or ``"precomputed"``.
    fit_inverse_transform, alpha
        Whether `KernelRidge` is to learn the way back, for sparse X too; and its penalty.
    eigen_solver
        ``"dense"`` is `DirectEVD`, and ``"arpack"`` always iterates. ``"randomized"`` is as
        ``"auto"``.
    tol, max_iter
        For ``"arpack"``, the eigenvalues are within the square of `tol`, and `max_iter` bounds the
        iterations of `KrylovEVD`.
    iterated_power
        Given a number of iterations, ``"randomized"`` is scikit-learn's fixed pipeline instead.
    n_jobs
        It cannot matter, as the threads are those of BLAS.
    algorithm
        The `EVDecomposer` to use, whatever `eigen_solver` is. It should seek the largest values.

    Attributes
    ----------
    eigenvalues_, eigenvectors_, X_fit_, gamma_, dual_coef_, X_transformed_fit_
        As in scikit-learn. The largest entry of each eigenvector is positive.

    References
    ----------
    Schölkopf, Smola and Müller (1998). Nonlinear component analysis as a kernel eigenvalue problem.
    """

    degree: float
    coef0: float

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        fit_inverse_transform: bool = False,
        eigen_solver: str = "auto",
        tol: float = 0,
        max_iter: int | None = None,
        iterated_power: int | str = "auto",
        remove_zero_eig: bool = False,
        copy_X: bool = True,
        n_jobs: int | None = None,
        algorithm: EVDecomposer | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.alpha = alpha
        self.fit_inverse_transform = fit_inverse_transform
        self.eigen_solver = eigen_solver
        self.tol = tol
        self.max_iter = max_iter
        self.iterated_power = iterated_power
        self.remove_zero_eig = remove_zero_eig
        self.copy_X = copy_X
        self.n_jobs = n_jobs
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components."""
        self._check_parameters()
        X = self._validated(X, accept_sparse="csr", copy=self.copy_X)
        if self.kernel == "precomputed":
            as_square(X, "a precomputed kernel")
        self.X_fit_ = X
        self.gamma_ = 1 / X.shape[1] if self.gamma is None else self.gamma
        n = X.shape[0]
        k = min(self.n_components or n, n)
        rng = as_generator(self.random_state)

        if self._is_better_formed(k):
            w, V = self._formed_pairs(k, rng)
        else:
            w, V = self._implicit_pairs(k, rng)
        order = np.argsort(-np.asarray(w), kind="stable")
        w = _cleaned(np.asarray(w)[order], X.dtype)
        if self.remove_zero_eig or self.n_components is None:
            w = w[w > 0]
        V = np.asarray(V)[:, order[: len(w)]]
        V *= np.sign(V[np.abs(V).argmax(axis=0), np.arange(len(w))])
        self.eigenvalues_ = w.astype(X.dtype)
        self.eigenvectors_ = V.astype(X.dtype, copy=False)

        if self.fit_inverse_transform:
            self._learn_inverse(X.toarray() if issparse(X) else X, rng)
        return self

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Array:
        """Find the components, and return the scores of X."""
        return self.fit(X, **params)._scores()

    def transform(self, X: Any) -> Array:
        """Return the scores of new samples."""
        X = self._new_data(X, accept_sparse="csr")
        dtype = np.result_type(X.dtype, self.eigenvectors_.dtype)
        if not len(self.eigenvalues_):
            return np.empty((X.shape[0], 0), dtype)
        # Centring the axes stands for centring each new row of the kernel.
        axes = ratio(self.eigenvectors_.astype(np.float64), np.sqrt(self.eigenvalues_))
        axes -= axes.mean(axis=0)
        K = self._matrix(self._points(X), self._points(self.X_fit_))
        return (K @ axes - self._means @ axes).astype(dtype, copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """Return points whose scores are near these."""
        if not self.fit_inverse_transform:
            raise NotFittedError("inverse_transform needs a fit with fit_inverse_transform=True")
        check_is_fitted(self, "dual_coef_")
        Z = check_array(screened(X, "X"), accept_sparse="csr", input_name="X", estimator=self)
        known = self.X_transformed_fit_
        if Z.shape[1] != known.shape[1]:
            raise ValueError(f"X must have {known.shape[1]} scores in a row, not {Z.shape[1]}")
        K = self._matrix(Z.astype(np.float64), known.astype(np.float64))
        return (K @ self.dual_coef_).astype(np.result_type(Z.dtype, known.dtype), copy=False)

    @property
    @override
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)

    @override
    def _options(self) -> dict[str, Any]:
        if callable(self.kernel):
            return super()._options()
        return {"gamma": self.gamma_, "degree": self.degree, "coef0": self.coef0}

    def _check_parameters(self) -> None:
        self._chosen(EVDecomposer, eigh)
        self._one_of("eigen_solver", "auto", "dense", "arpack", "randomized")
        for name in ("n_components", "max_iter"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        if self.iterated_power != "auto":
            check_count(self.iterated_power, "iterated_power", 0)
        for name in ("degree", "alpha", "tol"):
            check_real(getattr(self, name), name)
        if self.gamma is not None:
            check_real(self.gamma, "gamma")
        check_real(self.coef0, "coef0", -math.inf)
        if self.fit_inverse_transform and self.kernel == "precomputed":
            raise ValueError("fit_inverse_transform needs the samples, not a precomputed kernel")

    def _points(self, X: Any) -> Any:
        """Return samples as the kernel is to see them."""
        if self.kernel == "precomputed":
            return X
        X = X.astype(np.float64, copy=False)
        if self.kernel != "linear" or issparse(self.X_fit_):
            return X
        # That changes no score, and a large mean would cancel the digits of the kernel.
        return (X.toarray() if issparse(X) else X) - self.X_fit_.mean(axis=0, dtype=np.float64)

    def _is_better_formed(self, k: int) -> bool:
        n, features = self.X_fit_.shape
        if n <= max(_SMALL_ORDER, _MANY * k) or self._is_called_for_each_pair():
            return True
        # Tiles of sparse or wide data are dear beside one matrix product, and ARPACK is cheap.
        is_dear = issparse(self.X_fit_) or features > _FEW_FEATURES
        return is_dear and self.kernel != "precomputed" and k < _ARPACK_PAIRS and n <= _DEAR_ORDER

    def _implicit_pairs(self, k: int, rng: Generator) -> Any:
        X = self._points(self.X_fit_)
        K = self._matrix(X, keeps_tiles=X.shape[0] <= _KEPT_ORDER)
        A = DoublyCentred(as_hermitian(K, rng, K.name))
        self._means = A.means

        solver = self._given_solver()
        if solver is not None:
            return _pairs_by(solver, A, k, rng)
        is_semidefinite = self.kernel != "precomputed" and not self._may_be_indefinite()
        if is_semidefinite and self.eigen_solver != "arpack":
            pairs = refined_pairs(A, k, _RESIDUAL, rng)
            if pairs is not None:
                return pairs
        return eigh(A, k, which="largest", rtol=self._rtol(), rng=rng)

    def _formed_pairs(self, k: int, rng: Generator) -> Any:
        X = self._points(self.X_fit_)
        n = X.shape[0]
        require_memory(n * n, X.dtype, f"The kernel matrix of {n} samples", "Lower n_components.")
        with np.errstate(all="ignore"):
            A = self._array(X)
            self._means = check_finite(A.mean(axis=0), "the kernel matrix")
        A -= self._means
        A -= A.mean(axis=1, keepdims=True)
        if self.kernel == "precomputed":
            check_dense_symmetry(A, as_operator(A, name="X"))

        solver = self._given_solver()
        if solver is not None:
            return _pairs_by(solver, as_operator(A), k, rng)
        is_few = k < _ARPACK_PAIRS or self.eigen_solver == "arpack"
        if is_few and n > max(_ARPACK_ORDER, k):
            with suppress(ArpackError):  # It fails on a matrix of zeros, for one.
                return _by_arpack(A, k, rng)
        return leading_pairs(A, k)

    def _given_solver(self) -> EVDecomposer | None:
        """Return `algorithm`, or the one that scikit-learn's parameters spell out, if they do."""
        if self.algorithm is not None:
            return self.algorithm
        if self.eigen_solver == "dense":
            return DirectEVD(which="largest")
        if self.eigen_solver == "arpack" and self.max_iter is not None:
            return KrylovEVD(which="largest", rtol=self._rtol(), maxiter=self.max_iter)
        if self.eigen_solver == "randomized" and self.iterated_power != "auto":
            return QBEVD(qb=QB1(rf=RF1(tsog=TSOG1(p=2 * int(self.iterated_power)))))
        return None

    def _rtol(self) -> float:
        """An eigenvalue errs by about the square of its residual."""
        return max(self.tol**2, _RTOL) if self.eigen_solver == "arpack" else _RTOL

    def _scores(self) -> Array:
        return self.eigenvectors_ * np.sqrt(self.eigenvalues_)

    def _learn_inverse(self, X: Array, rng: Generator) -> None:
        ridge = KernelRidge(
            self.alpha,
            kernel=self.kernel,
            gamma=self.gamma_,
            degree=self.degree,
            coef0=self.coef0,
            kernel_params=self.kernel_params,
            random_state=rng,
        )
        self.X_transformed_fit_ = self._scores()
        self.dual_coef_ = ridge.fit(self.X_transformed_fit_, X).dual_coef_


def _pairs_by(solver: EVDecomposer, A: Operator, k: int, rng: Generator) -> Any:
    pairs = solver(A, k, rng=rng)
    check_shapes(solver, "algorithm", pairs, w=("k",), V=(A.shape[0], "k"))
    return pairs


def _by_arpack(A: Array, k: int, rng: Generator) -> Any:
    """Each product reads only one triangle, which halves the time."""
    columns = np.asfortranarray(A if A.flags.f_contiguous else A.T)
    product = partial(get_blas_funcs("symv", (columns,)), 1.0, columns)
    operator = LinearOperator(A.shape, matvec=product, dtype=A.dtype)
    start = rng.standard_normal(len(A)).astype(A.dtype)

    # On a small matrix, SciPy's threads would only wait for NumPy's to stop spinning.
    with quiet_blas(THREADED_ORDER**2 if len(A) < THREADED_ORDER else None):
        return eigsh(operator, k, which="LA", v0=start)


def _cleaned(w: Array, dtype: DType) -> Array:
    """Set to 0 the descending eigenvalues that are rounding errors, and refuse negative ones."""
    share, size = _NEGATIVE[is_single(dtype)]
    largest = w.max(initial=0)
    if w.min(initial=0) < -max(share * largest, size):
        raise ValueError(
            f"There are significant negative eigenvalues among the {len(w)} leading ones, which "
            f"run from {w[0]:.3g} to {w[-1]:.3g}. Lower n_components, or use a semidefinite kernel."
        )
    return np.where(w > _ZERO[is_single(dtype)] * largest, w, 0)
