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
from randnla.core.types import Array, ArrayLike, DType, MatrixLike, eps, is_single
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import SelfAdjoint, as_hermitian
from randnla.traces.unseen import Room, Unseen

Function = Callable[[Array], ArrayLike]

_BASIS_ENTRIES = 2**26
_WORST_ERROR = 2.0**52  # stands for infinity in `accuracy`, which others multiply by zero
_BLOCK = 32  # the most vectors whose recurrences run together
_USUAL_STEPS = 100  # the depth that is assumed in fitting their bases into `_BASIS_ENTRIES`
_DISCOUNT = 10  # of the worst that could hide away from the singularities of f
_NEGATIVE_BLURS = 32  # A node less than so many blurs below zero is taken as zero.


class Unresolved(ValueError):
    """A is singular to the precision of one method. Another may tell it from a singular matrix."""


def matrix_function(
    A: MatrixLike, f: Function, *, tol: float | None = None, maxiter: int = 1000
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
        width = min(_BLOCK, max(1, _BASIS_ENTRIES // (len(X) * min(self._maxiter, _USUAL_STEPS))))
        return np.hstack(
            [X[:, :0], *(self._apply_to(X[:, a:b]) for a, b in spans(X.shape[1], width))]
        )

    def _apply_to(self, X: Array) -> Array:
        basis: list[Array] = []
        lanczos = Lanczos(self._A.dot, X)
        before = np.zeros((X.shape[1], 0))
        while True:
            for _ in range(min(max(4, lanczos.steps // 3), self._maxiter - lanczos.steps)):
                if not lanczos.is_finished:
                    require_memory(X.size * (len(basis) + 4), X.dtype, "The Lanczos basis")
                    basis.append(lanczos.vectors(X.shape[1]))
                    lanczos.advance(1)
            nodes, Y = tridiagonal_eigenpairs(*lanczos.coefficients())
            weights = Y[:, 0] * (lanczos.lengths > 0)[:, None]
            C = np.einsum(
                "pij,pj->pi", Y, weights * evaluate(self._f, nodes, weights != 0, X.dtype)
            )
            change = column_norms(
                (C - np.pad(before, ((0, 0), (0, len(basis) - before.shape[1])))).T
            )
            alpha, beta = lanczos.coefficients()
            sizes = column_norms(C.T)
            going = np.flatnonzero(beta[:, -1])
            before = C
            error = float(ratio(change, sizes)[going].max(initial=0))
            if len(going) and (error <= self._tol or lanczos.steps == self._maxiter):
                rows = (part[going] for part in (alpha, beta, nodes, sizes))
                error = max(error, self._unseen_error(*rows))
            if error <= self._tol or lanczos.steps == self._maxiter:
                break
        if error > self._tol:
            self.accuracy = max(self.accuracy, 4 * error)
            warn_unconverged(
                f"A product with f(A) may still be off by {error:.1e} after {self._maxiter} steps. "
                "Raise maxiter or tol."
            )
        C = (C * lanczos.lengths[:, None]).astype(np.finfo(X.dtype).dtype)
        return np.asarray(sum(V * c for V, c in zip(basis, C.T, strict=True)))

    def _unseen_error(self, alpha: Array, beta: Array, nodes: Array, sizes: Array) -> float:
        """Return the relative error that the changes do not show.

        The vectors are taken to be random, but not to be independent of each other.
        """
        shares = np.full(len(sizes), self.shape[0] / len(sizes))
        unseen = Unseen(self._f, Room(alpha, beta, nodes, shares, 1))
        i = np.argmin(sizes)
        hidden = unseen.in_products()
        hidden[i] = max(hidden[i], unseen.elsewhere(alpha[i], beta[i])[0] / _DISCOUNT)
        with np.errstate(all="ignore"):
            return float(np.where(hidden > 0, hidden / sizes, 0).max().clip(max=_WORST_ERROR))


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
    size = blur(x, dtype)
    x = np.where((x > size) | (x < -_NEGATIVE_BLURS * size), x, 0)
    with np.errstate(all="ignore"):
        y = as_array(f(x.copy()), "the result of f")
    if y.dtype.kind == "c" or y.shape not in ((), x.shape):
        raise TypeError(
            f"f must map a real array to one of the same shape, not to {y.dtype} {y.shape}"
        )
    if not np.isfinite(y).all():
        place = x[~np.isfinite(np.broadcast_to(y, x.shape))][0]
        hint = " For a logarithm, A must be positive definite, and more than by rounding."
        if not place and is_single(dtype):
            hint += " Double precision may resolve it."
        raise (ValueError if place else Unresolved)(
            f"f is not finite at {place:.6g}, which lies within the spectrum of A."
            + (hint if place <= 0 else "")
        )
    values = np.zeros(nodes.shape)
    values[used] = y
    return values


def blur(nodes: Array, dtype: DType) -> float:
    """Return how far rounding can move an eigenvalue."""
    return 4 * eps(dtype) * float(np.abs(nodes).max(initial=0))
