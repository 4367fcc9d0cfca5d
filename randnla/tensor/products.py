"""Kronecker and Khatri–Rao products as operators, in the order of `numpy.kron`."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm
from randnla.core.types import Array, ArrayLike, DType, MatrixLike
from randnla.operators.base import Operator, densified
from randnla.operators.convert import as_operator
from randnla.operators.operands import require_finite
from randnla.operators.sketch import SketchOp

PANEL_ENTRIES = 2**22  # that are gathered from a factor's share, or formed from several, at a time
_BAND_ENTRIES = 2**18  # of the product of the leading factors, that are formed at once


class FactorwiseSketch(SketchOp):
    """A sketch that can work on the factors of a product, one at a time."""

    @abstractmethod
    def of_factors(self, A: "TensorProduct") -> Array | None:
        """Return ``S @ A``, if A has the dims of S."""


class TensorProduct(Operator):
    """A matrix each of whose columns is a Kronecker product of columns of its `factors`.

    `dims` are their numbers of rows. The product of those may exceed any machine integer.
    """

    def __init__(self, factors: Sequence[MatrixLike]) -> None:
        if not isinstance(factors, Sequence) or not factors:
            raise TypeError("factors must be a non-empty list of matrices")
        self.factors = tuple(as_operator(F, name=f"factors[{k}]") for k, F in enumerate(factors))
        self.dims = tuple(F.shape[0] for F in self.factors)
        dtype = np.result_type(*(F.dtype for F in self.factors))
        super().__init__(dtype, (math.prod(self.dims), self._width()))

    @abstractmethod
    def _width(self) -> int:
        """Return the number of columns."""

    @abstractmethod
    def _factor_columns(self, J: Array) -> Sequence[Array]:
        """Return the column of each factor that these columns are made from."""

    def rows_at(self, *indices: ArrayLike) -> Array:
        """Return rows by multi-index: an array for each factor, as `numpy.unravel_index` gives."""
        if len(indices) != len(self.dims) or len({np.shape(I) for I in indices}) != 1:
            raise ValueError(f"give {len(self.dims)} arrays of indices, all of one length")
        rows = [F.rows(I) for F, I in zip(self.factors, indices, strict=True)]
        with np.errstate(all="ignore"):
            entries = self._assemble(rows, partial(reduce, np.multiply), len(rows[0]))
            return require_finite(self, entries)

    def _assemble(
        self, shares: Sequence[Array], combine: Callable[[list[Array]], Array], height: int
    ) -> Array:
        """Combine arrays whose last axes run over the factors' columns, for each column of ours."""
        n = self.shape[1]
        require_memory(height * n, self.dtype, f"A {height}×{n} sketch")
        width = PANEL_ENTRIES // max(1, *(share[..., 0].size for share in shares))
        panels = []
        for start, stop in spans(n, width):
            columns = self._factor_columns(np.arange(start, stop))
            parts = [share[..., J] for share, J in zip(shares, columns, strict=True)]
            panels.append(combine(parts))
        return np.hstack(panels)

    @override
    def sketched(self, S: SketchOp) -> Array:
        sketch = S.of_factors(self) if isinstance(S, FactorwiseSketch) else None
        if sketch is None:
            sketch = S.sample_rows(self.read_rows)
        if sketch is None:
            self._require_vectors(1, f"A sketch without dims={self.dims}")
            return super().sketched(S)
        return sketch.astype(np.result_type(self.dtype, S.dtype), copy=False)

    @override
    def read_rows(self, I: Array) -> Array:
        return self.rows_at(*unravel(I, self.dims))

    @override
    def read_columns(self, J: Array) -> Array:
        self._require_vectors(len(J))
        columns = (
            densified(F.read_columns(I))
            for F, I in zip(self.factors, self._factor_columns(J), strict=True)
        )
        return khatri_rao(list(columns)).astype(self.dtype, copy=False)

    def _require_vectors(self, count: int, purpose: str = "A product") -> None:
        require_memory(
            2 * self.shape[0] * count, self.dtype, f"{purpose} with {self.shape[0]} rows"
        )


class Kronecker(TensorProduct):
    """A₁ ⊗ A₂ ⊗ …, for any matrices or operators, which is never formed.

    Parameters
    ----------
    factors
        The matrices, in the order of `numpy.kron`.
    """

    @override
    def _width(self) -> int:
        return math.prod(F.shape[1] for F in self.factors)

    @override
    def _factor_columns(self, J: Array) -> Sequence[Array]:
        return unravel(J, [F.shape[1] for F in self.factors])

    @override
    def product(self, X: Array) -> Array:
        self._require_vectors(X.shape[1])
        return self._by_modes(X, lambda F, Z: F.product(Z))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._adjoint().product(Y)

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if B is not None or w is not None:
            return super().fused_product(X, B, w)
        return None, self._by_modes(X, lambda F, Z: F.fused_product(Z)[1])

    @override
    def read_norm(self) -> float | None:
        norms: list[Any] = [F.read_norm() for F in self.factors]
        return None if None in norms else math.prod(norms)

    @property
    @override
    def has_cheap_diagonal(self) -> bool:
        return all(F.has_cheap_diagonal and F.shape[0] == F.shape[1] for F in self.factors)

    @override
    def read_diagonal(self) -> Array:
        if not self.has_cheap_diagonal:
            return super().read_diagonal()
        self._require_vectors(1, "The diagonal of a product")
        return np.array(reduce(np.kron, (F.read_diagonal() for F in self.factors)), self.dtype)

    @override
    def _adjoint(self) -> "Kronecker":
        return Kronecker([F.H for F in self.factors])

    def _by_modes(self, X: Array, apply: Callable[[Operator, Array], Array]) -> Array:
        """Apply each factor along the first axis, and move that axis last."""
        count = X.shape[1]
        X = X.astype(np.result_type(self.dtype, X), copy=False)
        if not count:
            return np.zeros((self.shape[0], 0), X.dtype)
        for F in self.factors:
            X = apply(F, X.reshape(F.shape[1], -1)).T
        return X.reshape(count, -1).T


class KhatriRao(TensorProduct):
    """The columnwise Kronecker product of matrices of one width, which is never formed.

    The factors are held as arrays.

    Parameters
    ----------
    factors
        Matrices with equally many columns.
    """

    def __init__(self, factors: Sequence[MatrixLike]) -> None:
        super().__init__(factors)
        self._arrays = [F.read_band(0, F.shape[0]) for F in self.factors]

    @override
    def _width(self) -> int:
        widths = {F.shape[1] for F in self.factors}
        if len(widths) > 1:
            raise ValueError(f"factors must have one number of columns, not {sorted(widths)}")
        return widths.pop()

    @override
    def _factor_columns(self, J: Array) -> Sequence[Array]:
        return [J] * len(self.factors)

    @override
    def product(self, X: Array) -> Array:
        self._require_vectors(X.shape[1])
        Y = np.empty((self.shape[0], X.shape[1]), np.result_type(self.dtype, X), order="F")
        last = self._arrays[-1]
        for rows, leading in self._leading_rows(np.result_type(Y)):
            for y, x in zip(Y.T, X.T, strict=True):
                y[rows] = ((leading * x) @ last.T).ravel()
        return Y

    @override
    def adjoint_product(self, Y: Array) -> Array:
        Z = np.zeros((self.shape[1], Y.shape[1]), np.result_type(self.dtype, Y))
        last = self._arrays[-1].conj()
        for rows, leading in self._leading_rows(Z.dtype):
            for z, y in zip(Z.T, Y.T, strict=True):
                z += np.sum(leading.conj() * (y[rows].reshape(-1, len(last)) @ last), axis=0)
        return Z

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if B is not None or w is not None:
            return super().fused_product(X, B, w)

        # AᴴA is the entrywise product of the factors' Gram matrices. Unit columns keep it in range.
        lengths = [column_norms(F) for F in self._arrays]
        units = (
            F / np.where(length, length, 1) for F, length in zip(self._arrays, lengths, strict=True)
        )
        G = math.prod(F.conj().T @ F for F in units)
        size = np.prod(lengths, axis=0)[:, None]
        return None, (size * (G @ (size * X))).astype(np.result_type(self.dtype, X))

    @override
    def read_norm(self) -> float:
        return norm(np.prod([column_norms(F) for F in self._arrays], axis=0))

    def _leading_rows(self, dtype: DType) -> Iterator[tuple[slice, Array]]:
        """Yield the product of all factors but the last, by bands, with the rows each serves."""
        *others, last = self._arrays
        for start, stop in spans(self.shape[0] // len(last), _BAND_ENTRIES // self.shape[1]):
            indices = unravel(np.arange(start, stop), self.dims[:-1])
            ones = np.ones((stop - start, self.shape[1]), dtype)
            band = reduce(np.multiply, (F[I] for F, I in zip(others, indices, strict=True)), ones)
            yield slice(start * len(last), stop * len(last)), band


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Form the columnwise Kronecker product."""
    return reduce(lambda X, Y: (X[:, None] * Y).reshape(len(X) * len(Y), Y.shape[1]), factors)


def unravel(I: Array, dims: Sequence[int]) -> list[Array]:
    """Do as `numpy.unravel_index` does, even if the product of `dims` is beyond its integers."""
    digits = []
    for length in reversed(dims):
        I, digit = np.divmod(I, length)
        digits.append(digit)
    return digits[::-1]
