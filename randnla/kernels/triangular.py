"""Products that NumPy cannot express at their true cost, through SciPy's BLAS."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from randnla.core.types import Array
from randnla.kernels import lapack
from randnla.kernels.blas import is_quiet
from randnla.kernels.products import multiply
from randnla.kernels.threads import parallel_map, spans, summed_over


def gram_of_product(W: Array) -> Callable[[Array], Array]:
    """Return the function from X to the upper triangle of (XW)ᴴ(XW).

    An upper triangular `W` halves the work of the first product.
    """
    if W.shape[0] != W.shape[1] or np.tril(W, -1).any():
        return lambda X: upper_gram(multiply(X, W))
    R = np.array(W, order="F")
    return lambda X: upper_gram(_by_bands("trmm", np.require(R, None, "W"), np.array(X, R.dtype)))


def divide(X: Array, R: Array, *, by_inverse: bool = False) -> Array:
    """Return X R⁻¹ for an upper triangular `R`, in the memory of `X` if that is contiguous.

    Multiplying by the inverse is faster, but only substitution is backward stable for any R.
    """
    X = X if X.flags.forc and X.flags.writeable and X.flags.aligned else X.copy()
    R = solve_triangular(R, np.eye(len(R)), check_finite=False) if by_inverse else R
    return _by_bands("trmm" if by_inverse else "trsm", np.array(R, X.dtype, order="F"), X)


def upper_gram(X: Array) -> Array:
    """Return the upper triangle of XᴴX, for an `X` from `divide`."""
    bands = _bands(X)

    def add(i: int, G: Array) -> None:
        G += lapack.upper_gram(bands[i])

    return summed_over(
        len(bands), add, lambda: np.zeros((X.shape[1], X.shape[1]), X.dtype, order="F")
    )


def _by_bands(name: str, R: Array, X: Array) -> Array:
    parallel_map(partial(lapack.apply_triangle, name, R), _bands(X))
    return X


def _bands(X: Array) -> list[Array]:
    """Cut into bands of rows if the threads are ours to use."""
    height = max(4096, 2**19 // max(1, X.shape[1])) if is_quiet() else len(X)
    return [X[start:stop] for start, stop in spans(len(X) if X.size else 0, height)]
