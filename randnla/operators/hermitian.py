"""A matrix that is taken to be Hermitian, and the checks that it is, or is semidefinite."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from typing_extensions import override

from randnla.core.scaling import norm, unit_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, MatrixLike, Sparse, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator

if TYPE_CHECKING:
    from randnla.operators.sketch import SketchOp

_PROBES = 4


class Hermitian(Operator):
    """A, standing in for Aᴴ as well. A few random vectors ride with its first product to check."""

    def __init__(self, A: Operator, probes: Array) -> None:
        super().__init__(A.dtype, A.shape, A._name)
        self._A, self.stored_entries = A, A.stored_entries
        self._probes: Array | None = probes

    @override
    def _product(self, X: Array) -> Array:
        if (G := self._probes) is None:
            return self._A._product(X)
        Y = self._finite(self._A._product(blocks.join(X, G)), X)
        check_symmetry(G, Y[:, X.shape[1] :], self._name)
        self._probes = None
        return Y[:, : X.shape[1]]

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return self._product(Y)

    @override
    def _sketched(self, S: "SketchOp") -> Array:
        if self.stored_entries is None:
            return self._product(S.H.toarray()).conj().T
        return self._A._sketched(S)

    @override
    def _rows(self, I: Array) -> Array:
        return self._A._columns(I).conj().T

    @override
    def _columns(self, J: Array) -> Array:
        return self._A._columns(J)

    @override
    def _stored_columns(self, J: Array) -> Array | Sparse:
        return self._A._stored_columns(J)

    @override
    def _diagonal(self) -> Array:
        return self._A._diagonal()

    @override
    def _frobenius_norm(self) -> float | None:
        return self._A._frobenius_norm()

    @override
    def _adjoint(self) -> Operator:
        return self


def as_square(A: MatrixLike, name: str = "A") -> Operator:
    """View a matrix that has to be square."""
    A = as_operator(A, name=name)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {A.shape}")
    return A


def as_hermitian(A: MatrixLike, rng: Generator, name: str = "A") -> Operator:
    """View a matrix that has to be Hermitian. It then needs no ``rmatvec``."""
    A = as_square(A, name)
    probes = standard_normal(rng, (A.shape[0], _PROBES), A.dtype)
    return A if isinstance(A, Hermitian) else Hermitian(A, probes)


def check_symmetry(G: Array, AG: Array, name: str) -> None:
    """Refuse a matrix that is plainly not Hermitian, given its product with Gaussian vectors."""
    AG = blocks.scale(AG, unit_scale(blocks.norm(AG), AG.dtype))
    C = blocks.inner(G, AG)
    check_skew(norm(C - C.conj().T) / len(C) ** 0.5, blocks.norm(AG), AG.dtype, name)


def check_skew(skew: float, size: float, dtype: DType, name: str) -> None:
    """Refuse a matrix for which ‖A − Aᴴ‖ is `skew` and ‖A‖ is `size`, unless that is rounding."""
    if skew > _slack(dtype) * size:
        raise ValueError(
            f"{name} is not Hermitian: it differs from its adjoint by about {skew / size:.0e} of "
            f"its norm. Use rn.svd or rn.lstsq, or pass ({name} + {name}ᴴ)/2."
        )


def check_semidefinite(w: Array, name: str, size: float = 0.0) -> None:
    """Refuse a matrix with a plainly negative Rayleigh quotient among `w`."""
    if w.min(initial=0) < -_slack(w.dtype) * max(size, np.abs(w).max(initial=0)):
        raise ValueError(
            f"{name} is not positive semidefinite. For an indefinite matrix, use rn.eigh without "
            "psd, or rn.lstsq."
        )


def _slack(dtype: DType) -> float:
    """Allow for a matrix that was itself computed with some loss of digits."""
    return float(eps(dtype) ** 0.4)
