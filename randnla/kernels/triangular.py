"""Products that NumPy cannot express at their true cost, through SciPy's BLAS."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import get_blas_funcs, solve_triangular

from randnla.core.types import Array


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
    if not X.size:
        return X
    routine = get_blas_funcs("trmm" if by_inverse else "trsm", (X,))
    R = solve_triangular(R, np.eye(len(R), dtype=R.dtype), check_finite=False) if by_inverse else R
    if X.flags.f_contiguous:
        return np.asarray(routine(1, R, X, side=1, overwrite_b=True))
    return np.asarray(routine(1, R, X.T, trans_a=1, overwrite_b=True).T)


def upper_gram(X: Array) -> Array:
    """Return the upper triangle of XᴴX for a contiguous `X`, through the same BLAS as `divide`."""
    is_complex = X.dtype.kind == "c"
    rank_k = get_blas_funcs("herk" if is_complex else "syrk", (X,))
    if X.flags.f_contiguous:
        return np.asarray(rank_k(1, X, trans=2 if is_complex else 1))
    return np.asarray(rank_k(1, X.T).conj())
