"""Products that NumPy cannot express at their true cost, through SciPy's BLAS."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from randnla.backend import lapack
from randnla.backend.blas import is_quiet, thread_count
from randnla.backend.products import multiply
from randnla.backend.threads import parallel_map, summed_over
from randnla.core.scaling import column_norms
from randnla.core.types import Array

_LEAF = 32  # Halving a narrower triangle gains nothing.
_TALL = 4  # rows for each column, from which inverses cost little beside the division
_GROWTH = 1.5  # An inverse may leave this many times what a product with no cancellation does.
_ENTRIES, _HEIGHT = 2**19, 4096  # A thread's band has about the larger of these sizes.


def gram_of_product(W: Array) -> Callable[[Array], Array]:
    """Return the function from X to the upper triangle of (XW)ᴴ(XW).

    An upper triangular `W` halves the work of the first product.
    """
    if W.shape[0] != W.shape[1] or np.tril(W, -1).any():
        return lambda X: upper_gram(multiply(X, W))
    R = np.array(W, order="F")

    def gram(X: Array) -> Array:
        X = np.array(X, R.dtype)
        triangle = np.require(R, None, "W")
        parallel_map(partial(lapack.apply_triangle, "trmm", triangle), _bands(X))
        return upper_gram(X)

    return gram


def divide(X: Array, R: Array) -> Array:
    """Return X R⁻¹ for an upper triangular `R`, in the memory of `X` if that is contiguous.

    It is as backward stable, column by column, as substitution, if the columns of the result are
    about equally long.
    """
    X = X if X.flags.forc and X.flags.writeable and X.flags.aligned else X.copy()
    R = np.array(R, X.dtype, order="F")
    parallel_map(_division(R, column_norms(R), len(X) >= _TALL * len(R)), _bands(X))
    return X


def _division(R: Array, lengths: Array, may_invert: bool) -> Callable[[Array], None]:
    """Return what divides in place by a diagonal block of a triangle with such long columns.

    BLAS multiplies by a triangle twice as fast as it substitutes. So the block is inverted where
    that is harmless, and otherwise halved, which leaves most of the work to ``gemm``.
    """
    if may_invert and (inverse := _harmless_inverse(R, lengths)) is not None:
        return partial(lapack.apply_triangle, "trmm", inverse)
    if len(R) <= _LEAF:
        return partial(lapack.apply_triangle, "trsm", R)
    h = len(R) // 16 * 8  # half, rounded down to a multiple of 8
    first = _division(R[:h, :h], lengths[:h], may_invert)
    second = _division(R[h:, h:], lengths[h:], may_invert)

    def by_halves(X: Array) -> None:
        first(X[:, :h])
        lapack.subtract_product(X[:, h:], X[:, :h], R[:h, h:])
        second(X[:, h:])

    return by_halves


def _harmless_inverse(R: Array, lengths: Array) -> Array | None:
    """Return W = R⁻¹, unless the product Y = XW would leave too much of X − YR.

    That is within about eps·|X||W||R|, where the columns of X are as long as those of R.

    References
    ----------
    Higham (2002). Accuracy and Stability of Numerical Algorithms, §13.3 and §14.2.
    """
    W = np.eye(len(R), dtype=R.dtype, order="F")
    lapack.apply_triangle("trsm", R, W)  # From the right, so that it is WR − I that is small.
    with np.errstate(all="ignore"):
        cancellation = column_norms(column_norms(R)[:, None] * W)
        growth = column_norms(cancellation[:, None] * (R / lengths))
    return W if growth.max(initial=0) <= _GROWTH else None


def upper_gram(X: Array) -> Array:
    """Return the upper triangle of XᴴX, for an `X` from `divide`."""
    bands = _bands(X)

    def add(i: int, G: Array) -> None:
        G += lapack.upper_gram(bands[i])

    return summed_over(
        len(bands), add, lambda: np.zeros((X.shape[1], X.shape[1]), X.dtype, order="F")
    )


def _bands(X: Array) -> list[Array]:
    """Cut into bands of rows, as many for each thread, if the threads are ours to use."""
    count = math.ceil(len(X) / max(_HEIGHT, _ENTRIES // max(1, X.shape[1]))) if is_quiet() else 1
    count += -count % thread_count() if count > 1 else 0
    return np.array_split(X, count) if X.size else []
