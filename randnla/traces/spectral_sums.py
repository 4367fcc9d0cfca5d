"""The interface of estimators of tr f(A), and the exact ones, by LAPACK."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.linalg
from attrs import frozen
from scipy.sparse import issparse
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_count, check_tolerance
from randnla.core.events import observed
from randnla.core.fields import flag
from randnla.core.memory import require_memory
from randnla.core.repairs import may_probe
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, DType, MatrixLike, RNGLike, Sparse, in_double, is_single
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operand, Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.hermitian import as_square, check_dense_symmetry, check_sparse_symmetry
from randnla.operators.views.widened import gains_from_double, widened
from randnla.preconditioning.costs import DENSIFYING
from randnla.traces.base import as_estimate
from randnla.traces.determinants import SparseEntries, by_cholesky, by_lu, dense_cost
from randnla.traces.matrix_function import Function, Unresolved, check_function
from randnla.traces.quadrature import QuadratureEstimate, Rules, SpectralDensity, with_spectrum
from randnla.traces.samples import Mean

Answer = TypeVar("Answer", bound=Estimate)

_SINGLE_SUFFICES = 1e-3  # A bound on rounding is pessimistic: the error itself is far below it.
TRIAL_MATVECS = 3  # that tell whether a matrix-free operator gains from double precision


class SpectralSumEstimator(Algorithm):
    """A way to estimate tr f(A) = Σ f(λᵢ), for a Hermitian A.

    Built in: `DeflatedSLQ`, `DirectSpectralSum`, `SLQ`.
    """

    @abstractmethod
    def __call__(
        self,
        A: Operand,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Do as a `TraceEstimator` does. `f` takes arrays; `matvecs` counts products with A."""


@frozen(kw_only=True)
class DirectSpectralSum(SpectralSumEstimator):
    """Sum over LAPACK's eigenvalues. A full factorisation: a matrix-free A takes n products.

    Single precision gives way to double where it cannot vouch for three digits.
    """

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> QuadratureEstimate:
        A = as_square(A)
        f = check_function(f)
        tol = check_tolerance(tol)

        def attempt(H: Array, products: int) -> QuadratureEstimate:
            spectrum = self._spectrum(A, H, products)
            mean = spectrum._mean(f)[0]
            return with_spectrum(as_estimate(self, mean, products), spectrum)

        return in_enough_precision(attempt, A, matvecs, tol)

    @observed
    def spectrum(
        self, A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
    ) -> SpectralDensity:
        """Return the eigenvalues, as a measure."""
        A = as_square(A)
        products = _reading_products(A, matvecs)
        return self._spectrum(A, _dense(A, A.dtype), products)

    def _spectrum(self, A: Operator, H: Array, products: int) -> SpectralDensity:
        check_dense_symmetry(H, A)
        w = scipy.linalg.eigvalsh(H, overwrite_a=True, check_finite=False)
        return SpectralDensity._of(Rules.exact(w, 2), None, H.dtype, products, self)


def has_single_entries(A: Operator) -> bool:
    """Tell whether A is single, and has entries of its own that double precision takes exactly."""
    if not is_single(A.dtype) or A.stored_entries is None:
        return False
    return A.stored_entries == math.prod(A.shape) or issparse(A.rows([0], keep_sparse=True))


def in_enough_precision(
    attempt: Callable[[Array, int], Answer], A: Operator, matvecs: int | None, tol: float | None
) -> Answer:
    """Work in the precision of A, and again in double if its entries allow a better answer.

    An `attempt` is given a dense copy, and the products that it took.
    """
    products = _reading_products(A, matvecs)
    double = in_double(A.dtype)
    may_widen = has_single_entries(A)
    copy: Callable[[DType], Array] = partial(_dense, A)
    if not is_single(A.dtype) or dense_cost(A.shape[0], double) == math.inf:
        return attempt(copy(A.dtype), products)

    # A matrix-free A may work in the precision of its vectors. A few products tell.
    if products and products + TRIAL_MATVECS <= (matvecs or math.inf) and may_probe():
        products += TRIAL_MATVECS
        may_widen = gains_from_double(A, as_generator(0))
        if may_widen:
            copy = _dense(widened(A), double).astype  # One reading serves both attempts.
    if not may_widen:
        return attempt(copy(A.dtype), products)

    try:
        single = attempt(copy(A.dtype), products)
    except Unresolved:
        return attempt(copy(double), products)
    radius = norm(np.ravel(single.interval()[1] - single.value))
    if radius > min(tol or 1, _SINGLE_SUFFICES) * norm(np.ravel(single.value)):
        with suppress(ValueError):  # A root, say, of what is semidefinite only to single precision
            return attempt(copy(double), products)
    return single


def _reading_products(A: Operator, matvecs: int | None) -> int:
    """Return the products that reading all of A takes, which `matvecs` must allow."""
    products = A.shape[0] if A.stored_entries is None else 0
    if matvecs is not None:
        check_count(matvecs, "matvecs", max(products, 1))
    return products


def _dense(A: Operator, dtype: DType) -> Array:
    n = A.shape[0]
    require_memory(3 * n * n, dtype, f"Factoring a {n}×{n} matrix", "Use SLQ.")
    if dtype != A.dtype and has_single_entries(A):
        A = widened(A)  # A sum, such as A + μI, is then not rounded to single precision first.
    return A.toarray().astype(dtype, copy=False)


@frozen(kw_only=True)
class DirectLogdet(Algorithm):
    """log det A by Cholesky or, without `psd`, log|det A| by LU.

    A full factorisation: a matrix-free A takes n products. A sparse one goes to SuperLU, unless it
    would fill in. Single precision gives way to double where it cannot vouch for three digits.

    Parameters
    ----------
    psd
        Whether A is positive definite.
    """

    psd: bool = flag(True)

    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Return it, with an interval for its rounding errors."""
        A = as_square(A)
        tol = check_tolerance(tol)
        return exact_logdet(self, A, sparse_choice(A, self.psd), matvecs, tol)


def sparse_choice(A: Operator, psd: bool, enough: float = math.inf) -> SparseEntries | None:
    """Return the entries of A, if sparse factors are cheaper than dense ones.

    Their cost is found only as closely as that takes, and whether it is under `enough`.
    """
    S = sparse_entries(A, may_be_full=True)
    if S is None:
        return None
    n = A.shape[0]
    dense = dense_cost(n, A.dtype) + DENSIFYING * (n * n - S.nnz)
    sparse = SparseEntries.of(S, psd, min(enough, dense))
    return sparse if sparse.cost < dense else None


def exact_logdet(
    algorithm: DirectLogdet,
    A: Operator,
    sparse: SparseEntries | None,
    matvecs: int | None,
    tol: float | None,
) -> Estimate:
    """Do as the algorithm does, once it is known whether the factors are to be sparse."""

    def attempt(X: Array | Sparse, products: int) -> Estimate:
        if algorithm.psd and sparse is None:
            check_dense_symmetry(X, A)
        elif algorithm.psd:
            check_sparse_symmetry(X, A)
        with np.errstate(all="ignore"):
            logdet = by_cholesky(X) if algorithm.psd else by_lu(X)
        mean = Mean.exact(logdet.value, logdet.error(X.dtype))
        return as_estimate(algorithm, mean, products)

    if sparse is None:
        return in_enough_precision(attempt, A, matvecs, tol)
    return attempt(sparse.S.astype(in_double(A.dtype)), _reading_products(A, matvecs))


@cost.register(DirectSpectralSum)
def _eigenvalue_cost(algorithm: DirectSpectralSum, size: Size) -> float:
    # Four times the flops of Cholesky, at a third of the speed.
    return 12 * dense_cost(size.n, size.dtype)


@cost.register(DirectLogdet)
def _factor_cost(algorithm: DirectLogdet, size: Size) -> float:
    """The factors are taken to be dense."""
    return dense_cost(size.n, size.dtype)
