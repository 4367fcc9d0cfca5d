"""Products that NumPy cannot express at their true cost, through SciPy's BLAS."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs, solve_triangular

from randnla.core.types import Array
from randnla.kernels import lapack
from randnla.kernels.blas import is_quiet
from randnla.kernels.threads import parallel_map, spans, summed_over


def gram_of_product(bands: Iterable[Array], W: Array) -> Array:
    """Return (AW)ᴴ(AW) from the bands of rows of A, which are destroyed.

    An upper triangular `W` halves the work of the first product.
    """
    W, is_complex = np.asfortranarray(W), W.dtype.kind == "c"
    trmm, gemm, rank_k = get_blas_funcs(("trmm", "gemm", "herk" if is_complex else "syrk"), (W,))
    is_triangular = W.shape[0] == W.shape[1] and not np.tril(W, -1).any()
    G = np.zeros((W.shape[1], W.shape[1]), W.dtype, order="F")
    for band in bands:
        if is_triangular and band.flags.c_contiguous and not is_complex:
            Yt = trmm(1, W, band.T, trans_a=1, overwrite_b=True)  # No transposition is needed.
            G = rank_k(1, Yt, beta=1, c=G, overwrite_c=True)
        else:
            Y = trmm(1, W, band, side=1, overwrite_b=True) if is_triangular else gemm(1, band, W)
            G = rank_k(1, Y, beta=1, c=G, trans=2 if is_complex else 1, overwrite_c=True)
    return np.asarray(G + np.triu(G, 1).conj().T)


def divide(X: Array, R: Array, *, by_inverse: bool = False) -> Array:
    """Return X R⁻¹ for an upper triangular `R`, in the memory of `X` if that is contiguous.

    Multiplying by the inverse is faster, but only substitution is backward stable for any R.
    """
    X = X if X.flags.forc and X.flags.writeable and X.flags.aligned else X.copy()
    R = solve_triangular(R, np.eye(len(R)), check_finite=False) if by_inverse else R
    R = np.array(R, X.dtype, order="F")
    parallel_map(partial(lapack.apply_triangle, "trmm" if by_inverse else "trsm", R), _bands(X))
    return X


def upper_gram(X: Array) -> Array:
    """Return the upper triangle of XᴴX, for an `X` from `divide`."""
    bands = _bands(X)

    def add(i: int, G: Array) -> None:
        G += lapack.upper_gram(bands[i])

    return summed_over(
        len(bands), add, lambda: np.zeros((X.shape[1], X.shape[1]), X.dtype, order="F")
    )


def _bands(X: Array) -> list[Array]:
    """Cut into bands of rows if the threads are ours to use."""
    height = max(4096, 2**19 // max(1, X.shape[1])) if is_quiet() else len(X)
    return [X[start:stop] for start, stop in spans(len(X) if X.size else 0, height)]
