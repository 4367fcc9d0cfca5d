"""Matrices known only through the products of a SciPy ``LinearOperator``."""

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from typing_extensions import override

from randnla.core.checks import as_numeric, screened
from randnla.core.errors import unsupervised
from randnla.core.types import Array, working_dtype
from randnla.operators.base import Operator

_OF_A_MATRIX = type(aslinearoperator(np.eye(1)))


class MatrixFreeOperator(Operator):
    """A user's operator. Unless it has block products, it is given one flat vector at a time."""

    def __init__(self, operator: LinearOperator, name: str = "A") -> None:
        super().__init__(working_dtype(operator.dtype, name), operator.shape, name)
        _screen_parts(operator, name)
        self._operator = operator
        self.singular_bounds = getattr(operator, "singular_bounds", None)

    @override
    def product(self, X: Array) -> Array:
        return self._evaluate(X, adjoint=False)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        try:
            return self._evaluate(Y, adjoint=True)
        except NotImplementedError as error:
            raise TypeError(
                f"this needs products with the adjoint of {self.name}: give the LinearOperator "
                "an rmatvec (the same function as matvec if it is Hermitian), or pass an array"
            ) from error

    @unsupervised()
    def _evaluate(self, X: Array, *, adjoint: bool) -> Array:
        if X.dtype.kind == "c" and self.dtype.kind != "c":
            real, imaginary = (self._evaluate(part, adjoint=adjoint) for part in (X.real, X.imag))
            return real + 1j * imaginary
        A = self._operator
        dtype = np.result_type(self.dtype, X.dtype)
        Y = np.empty((self.shape[adjoint], X.shape[1]), dtype, order="F")
        # The user's code gets copies, since it may work in place.
        if adjoint and type(A) is _OF_A_MATRIX:  # From 1.18, SciPy's adjoint copies the matrix.
            self._store((A.A.T @ X.astype(dtype).conj()).conj(), Y)
        elif X.shape[1] > 1 and _takes_blocks(A, adjoint):
            self._store((A.rmatmat if adjoint else A.matmat)(X.astype(dtype)), Y)
        else:
            for x, y in zip(X.T, Y.T, strict=True):
                self._store((A.rmatvec if adjoint else A.matvec)(x.astype(dtype)), y)
        return Y

    def _store(self, product: Array, out: Array) -> None:
        product = as_numeric(product, f"a product with {self.name}")
        if product.dtype.kind == "c" and out.dtype.kind != "c":
            raise TypeError(f"{self.name} returns complex values but has dtype {self.dtype}")
        if product.shape != out.shape:
            raise ValueError(f"{self.name} returned shape {product.shape}, not {out.shape}")
        out[...] = product


def _screen_parts(A: LinearOperator, name: str) -> None:
    """Check the matrices inside SciPy's own wrappers, sums and products."""
    for part in getattr(A, "args", ()) if type(A).__module__.startswith("scipy.") else ():
        if isinstance(part, LinearOperator):
            _screen_parts(part, name)
        elif issparse(part) or np.ma.isMaskedArray(part):
            screened(part, name)


def _takes_blocks(A: LinearOperator, adjoint: bool) -> bool:
    """Tell whether a block product is the author's own. When in doubt, say no.

    SciPy's stand-in passes columns of shape (n, 1), which code written for flat vectors can get
    silently wrong: ``np.fft.fft`` transforms the wrong axis.
    """
    name = "rmatmat" if adjoint else "matmat"
    if isinstance(A, Operator):
        return True
    if not type(A).__module__.startswith("scipy."):
        if _overrides(A, name) or _overrides(A, f"_{name}"):
            return True
        return adjoint and _overrides(A, "_adjoint") and _takes_blocks(A.H, adjoint=False)
    parts = getattr(A, "args", ())
    if not parts:
        return getattr(A, f"_CustomLinearOperator__{name}_impl", None) is not None
    operators = [part for part in parts if isinstance(part, LinearOperator)]
    return all(_takes_blocks(part, side) for part in operators for side in (False, True))


def _overrides(A: LinearOperator, method: str) -> bool:
    return getattr(type(A), method, None) is not getattr(LinearOperator, method, None)
