"""A function of a Hermitian matrix, as an operator."""

from collections.abc import Callable

import numpy as np
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.classical.lanczos import Lanczos, tridiagonal_eigenpairs
from randnla.core.checks import as_array, check_count, check_tolerance
from randnla.core.errors import warn_unconverged
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, DType, MatrixLike, eps, is_single, real_dtype
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import SelfAdjoint, as_hermitian
from randnla.traces.samples import BATCH
from randnla.traces.unseen import Christoffel, UnseenMass

Function = Callable[[Array], ArrayLike]

MOST_STEPS = 1000  # of a product, by default
_BASIS_ENTRIES = 2**26  # in the Lanczos bases of the vectors that run together
_WORST_ERROR = 2.0**52  # stands for infinity in `accuracy`, which others multiply by zero
_USUAL_STEPS = 100  # the depth that is assumed in fitting their bases into `_BASIS_ENTRIES`
_DISCOUNT = 10  # of the worst that could hide away from the singularities of f
_BELOW_ZERO = 32  # times its rounding error: a node no further below zero is taken as zero


class Unresolved(ValueError):
    """A is singular to the precision of one method. Another may tell it from a singular matrix."""


def matrix_function(
    A: MatrixLike, f: Function, *, tol: float | None = None, maxiter: int = MOST_STEPS
) -> Operator:
    """View f(A) as an operator, for a Hermitian A. Each product runs Lanczos, and keeps its basis.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    f
        A real function that works on arrays, such as ``np.exp``. It must be finite from the least
        eigenvalue to the greatest, and the smoother it is there the fewer steps it takes.
    tol
        The relative error of each product, judged by how it changes; by default eps^(2/3).
    maxiter
        The most steps. A product that misses `tol` gives a `ConvergenceWarning`.

    Returns
    -------
    Operator
        The view.

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> root, x = rn.matrix_function(A, np.sqrt), np.ones(100)
    >>> np.allclose(root @ (root @ x), A @ x)
    True
    """
    A = as_hermitian(A, as_generator(0))
    tol = check_tolerance(tol) or eps(A.dtype) ** (2 / 3)
    return MatrixFunction(A, check_function(f), tol, check_count(maxiter, "maxiter"))


class MatrixFunction(SelfAdjoint):
    """f(A)x ≈ ‖x‖·V f(T) e₁. Its `accuracy` is the worst of any product so far, or else `tol`."""

    def __init__(self, A: Operator, f: Function, tol: float, maxiter: int) -> None:
        super().__init__(A.dtype, A.shape, "f(A)")
        self._A = A
        self._f = f
        self._tol = tol
        self._maxiter = maxiter
        self.accuracy = tol

    @override
    def product(self, X: Array) -> Array:
        X = X.astype(np.result_type(self.dtype, X), copy=False)
        basis_entries = len(X) * min(self._maxiter, _USUAL_STEPS)
        width = min(BATCH, max(1, _BASIS_ENTRIES // basis_entries))
        parts = [self._by_lanczos(X[:, start:stop]) for start, stop in spans(X.shape[1], width)]
        return np.hstack([X[:, :0], *parts])

    def _by_lanczos(self, X: Array) -> Array:
        lanczos = Lanczos(self._A.dot, X)
        basis: list[Array] = []
        before = np.zeros((X.shape[1], 0))
        while True:
            # Extend the bases V by a third.
            for _ in range(min(max(4, lanczos.steps // 3), self._maxiter - lanczos.steps)):
                if not lanczos.is_finished:
                    require_memory(X.size * (len(basis) + 4), X.dtype, "The Lanczos basis")
                    basis.append(lanczos.vectors(X.shape[1]))
                    lanczos.advance(1)

            # Each row of C is f(T)e₁, from T = Y·diag(nodes)·Yᵀ.
            alpha, beta = lanczos.coefficients()
            nodes, Y = tridiagonal_eigenpairs(alpha, beta)
            weights = Y[:, 0] * (lanczos.lengths > 0)[:, None]
            values = evaluate(self._f, nodes, weights != 0, X.dtype)
            C = np.einsum("pij,pj->pi", Y, weights * values)

            # The error is judged by the change in C, where the recurrence has not finished.
            before = np.pad(before, ((0, 0), (0, len(basis) - before.shape[1])))
            changes = column_norms((C - before).T)
            sizes = column_norms(C.T)
            going = np.flatnonzero(beta[:, -1])
            error = float(ratio(changes, sizes)[going].max(initial=0))
            before = C

            # Before stopping, allow for what the changes cannot show.
            is_last = lanczos.steps == self._maxiter
            if len(going) and (error <= self._tol or is_last):
                unseen = self._unseen_error(alpha[going], beta[going], nodes[going], sizes[going])
                error = max(error, unseen)
            if error <= self._tol or is_last:
                break

        if error > self._tol:
            self.accuracy = max(self.accuracy, 4 * error)
            warn_unconverged(
                f"A product with f(A) may still be off by {error:.1e} after {self._maxiter} steps. "
                "Raise maxiter or tol."
            )
        C = (C * lanczos.lengths[:, None]).astype(real_dtype(X.dtype))
        return np.asarray(sum(V * c for V, c in zip(basis, C.T, strict=True)))

    def _unseen_error(self, alpha: Array, beta: Array, nodes: Array, sizes: Array) -> float:
        """Return the relative error that the changes do not show.

        The vectors are taken to be random, but not to be independent of each other.
        """
        shares = np.full(len(sizes), self.shape[0] / len(sizes))
        unseen = UnseenMass(self._f, Christoffel(alpha, beta, nodes, shares, 1))
        hidden = unseen.in_products()

        # Regular places are searched only for the shortest product, where they matter most.
        i = np.argmin(sizes)
        in_product, _ = unseen.at_regular_places(alpha[i], beta[i])
        hidden[i] = max(hidden[i], in_product / _DISCOUNT)
        with np.errstate(all="ignore"):
            relative = np.where(hidden > 0, hidden / sizes, 0)
        return float(relative.max().clip(max=_WORST_ERROR))


def check_function(f: Function) -> Function:
    """Require something that can be called."""
    if not callable(f):
        raise TypeError(f"f must be a function of an array, such as np.exp, not {f!r}")
    return f


def evaluate(f: Function, nodes: Array, used: Array, dtype: DType) -> Array:
    """Return f at the nodes that are `used`, and 0 at the others. NaN or Inf raises.

    A node within rounding of zero is taken as zero, which keeps a root of a singular matrix real.
    """
    x = nodes[used]
    error = _node_error(x, dtype)
    x = np.where((x > error) | (x < -_BELOW_ZERO * error), x, 0)
    with np.errstate(all="ignore"):
        y = as_array(f(x.copy()), "the result of f")
    if y.dtype.kind == "c" or y.shape not in ((), x.shape):
        raise TypeError(
            f"f must map a real array to one of the same shape, not to {y.dtype} {y.shape}"
        )
    if not np.isfinite(y).all():
        is_finite = np.isfinite(np.broadcast_to(y, x.shape))
        raise _not_finite(x[~is_finite][0], dtype)
    values = np.zeros(nodes.shape)
    values[used] = y
    return values


def perturbed(nodes: Array, dtype: DType) -> Array:
    """Move the nodes by four times their rounding error: upwards, but never past the greatest."""
    shift = 4 * _node_error(nodes, dtype)
    return nodes + shift * np.where(nodes < nodes.max() - shift, 1, -1)


def _node_error(nodes: Array, dtype: DType) -> float:
    """Return how far rounding can move an eigenvalue."""
    return 4 * eps(dtype) * float(np.abs(nodes).max(initial=0))


def _not_finite(place: float, dtype: DType) -> ValueError:
    """Return the error for an f that is not finite there. At 0, rounding may be to blame."""
    message = f"f is not finite at {place:.6g}, which lies within the spectrum of A."
    if place <= 0:
        message += " For a logarithm, A must be positive definite, and more than by rounding."
    if place:
        return ValueError(message)
    if is_single(dtype):
        message += " Double precision may resolve it."
    return Unresolved(message)
