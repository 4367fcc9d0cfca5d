"""Data with the mean of each column taken out, without forming it."""

import math
from collections.abc import Callable, Iterator
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from typing_extensions import override

from randnla.backend import products
from randnla.backend.sums import matmul, tree_sum
from randnla.backend.threads import spans
from randnla.core.scaling import norm, ratio
from randnla.core.types import Array, DType, MatrixLike, eps, in_double, is_single, real_dtype
from randnla.operators import blocks
from randnla.operators.base import Operator, densified
from randnla.operators.convert import as_operator
from randnla.operators.moments import banded_deviations
from randnla.operators.operands import require_finite
from randnla.operators.sketch import SketchOp
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.operators.views.base import RowwiseView
from randnla.operators.views.widened import widened

# A mean of more than so many standard deviations is subtracted from the entries, not the products.
LARGE_MEAN = 8
_CACHED_ENTRIES = 2**19
_MAX_ROUNDED_EXPONENT = 32  # of a column's divisor, for single precision to hold the column
_COLUMNS_SHARE = 8  # Shifted columns are copied out of a dense X only up to an eighth of it.
# A shifted band is a copy. It stays in cache, unless that leaves too few rows, and is a small share
# of X; but it is always large enough to be worth a call.
_BAND_ENTRIES = 2**17
_BAND_ROWS = 32
_BAND_SHARE = 32
_SMALL_BAND = 2**13


def centered(X: MatrixLike, *, scale: bool = False) -> Operator:
    """View X minus its column means, without forming it or making it dense.

    It reads X twice, for the means and the spreads. A mean that dwarfs the spread of its column is
    subtracted before any product, so no digits cancel; a matrix-free X allows that only with
    `scale`, which takes a product for each of its rows.

    Parameters
    ----------
    X
        A sample in each row.
    scale
        Also divide each column by its standard deviation, on m − 1 degrees of freedom. A constant
        column is left at zero.

    Returns
    -------
    Operator
        The view.

    Examples
    --------
    >>> rn.centered([[1, 10], [3, 30]]).toarray().tolist()
    [[-1.0, -10.0], [1.0, 10.0]]
    """
    X = as_operator(X, name="X")
    return Centered(X, *Centre.of(X, scale=scale))


class Centre(NamedTuple):
    """The map x ↦ (x − shift − rest)/divisor, of which `shift` is applied entry by entry."""

    shift: Array
    rest: Array
    divisor: Array

    @classmethod
    def of(cls, X: Operator, *, scale: bool) -> tuple["Centre", Array | None]:
        """Return the centre of `X`, and the norms of the centred columns if they are known."""
        m, n = X.shape
        real = real_dtype(X.dtype)
        rough = np.asarray(X.T @ _constant_column(X, 1 / m, real))[:, 0]
        with np.errstate(all="ignore"):
            deviations = X.deviations(rough) or (banded_deviations(X, rough) if scale else None)
        if deviations is None:
            return cls(np.zeros_like(rough), rough, np.ones(n, real)), None
        offset, norms = (require_finite(X, part) for part in deviations)
        norms = norms * np.sqrt(np.maximum(1 - m * ratio(np.abs(offset), norms) ** 2, 0))
        return cls.of_moments(X, rough, offset, norms, scale=scale)

    @classmethod
    def of_moments(
        cls, X: Operator, rough: Array, offset: Array, norms: Array, *, scale: bool
    ) -> tuple["Centre", Array]:
        """Do as `of` does, given the means as `rough` + `offset`, and the norms about them."""
        m = X.shape[0]
        real = real_dtype(X.dtype)
        mean = (rough + offset).astype(X.dtype)
        spread = norms / math.sqrt(max(m - 1, 1))
        is_constant = spread <= eps(real) / m * np.abs(mean)
        shift = np.where(np.abs(mean) > LARGE_MEAN * spread, mean, 0)
        rest = np.where(is_constant, 0, (rough - shift) + offset).astype(X.dtype)
        divisor = np.where(is_constant | (not scale), 1, spread).astype(real)
        return cls(shift, rest, divisor), np.where(is_constant, 0, norms / divisor)


class Centered(RowwiseView):
    """(X − 1μᵀ)D⁻¹. The `norms` of its columns are given only if μ is the mean of X itself."""

    def __init__(self, X: Operator, centre: Centre, norms: Array | None = None) -> None:
        mean = centre.shift + centre.rest
        rest = centre.rest
        moved = X.minus(mean)
        if moved is not None:
            rest = (centre.shift - mean) + rest
        super().__init__(moved or _shifted(X, centre.shift), dtype=np.result_type(X.dtype, rest))
        self.stored_entries = X.stored_entries
        self._norms = norms
        self.original = X
        self._mu = rest[None]
        self._D = centre.divisor[:, None]
        size = math.sqrt(X.shape[0]) * norm(rest / centre.divisor)
        self._has_small_mean = norms is not None and size <= 4 * norms.max()

    @override
    def product(self, V: Array) -> Array:
        V = V / self._D
        Y = self._A.product(V)
        offset = self._mu @ V
        if isinstance(Y, np.ndarray) and Y.dtype == offset.dtype:
            return np.asarray(np.subtract(Y, offset, out=Y))  # Fresh memory costs more than this.
        return blocks.add(Y, -offset)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._corrected(self._A.adjoint_product(Y), blocks.column_sums(Y))

    @override
    def fused_product(
        self, V: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        V = (V / self._D).astype(np.result_type(self.dtype, V), copy=False)
        offset = self._mu @ V
        m = self.shape[0]
        # XᴴX − mμ̄μᵀ needs no Y. It serves if it cancels little, and has digits to spare.
        if B is None and w is None and self._has_small_mean and not is_single(self.dtype):
            return None, self._corrected(self._A.fused_product(V)[1], m * offset)
        Y: Any
        Y, Z = self._A.fused_product(
            V, np.broadcast_to(-offset, (m, V.shape[1])) if B is None else B - offset, w
        )
        return Y, self._corrected(Z, blocks.column_sums(Y))

    @override
    def sketched(self, S: SketchOp) -> Array:
        sums = S @ _constant_column(self, 1.0, S.dtype)
        return (self._A.sketched(S) - sums * self._mu) / self._D.T

    @override
    def read_rows(self, I: Array) -> Array:
        return self._divided(densified(self._A.read_rows(I)) - self._mu, slice(None))

    @override
    def read_band(self, start: int, stop: int) -> Array:
        return self._divided(self._A.read_band(start, stop) - self._mu, slice(None))

    @override
    def read_columns(self, J: Array) -> Array:
        X = densified(self._A.read_columns(J)).astype(self.dtype, copy=False)
        X -= self._mu[:, J]  # A hook returns memory of its own, and fresh memory is dear.
        return self._divided(X, J)

    @override
    def _of_band(self) -> Callable[[Operator, slice], Operator]:
        centre = Centre(0 * self._mu[0], self._mu[0], self._D[:, 0])
        return lambda band, _: Centered(band, centre)

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array] | None:
        if self._norms is None:
            return super().deviations(centre)
        return -centre, np.hypot(self._norms, math.sqrt(self.shape[0]) * np.abs(centre))

    @override
    def read_norm(self) -> float | None:
        return None if self._norms is None else norm(self._norms)

    @override
    def rounded(self) -> Operator | None:
        is_in_range = np.abs(np.log2(self._D)).max() <= _MAX_ROUNDED_EXPONENT
        X = self._A.rounded() if is_in_range else None
        if X is None:
            return None
        rest = self._mu[0].astype(X.dtype)
        divisor = self._D[:, 0].astype(X.dtype)
        return Centered(X, Centre(0 * rest, rest, divisor), self._norms)

    def _divided(self, X: Array, J: Array | slice) -> Array:
        return X if (self._D == 1).all() else X / self._D[J].T

    def _corrected(self, Z: Array, sums: Array) -> Array:
        return (Z - self._mu.conj().T * sums) / self._D


@sparse_form.register
def _(A: Centered) -> SparseForm | None:
    form = sparse_form(A._A)
    if form is None or form.v.any():
        return None
    form = SparseForm(form.S, np.ones(A.shape[0]), A._mu[0].astype(in_double(A.dtype)))
    return form if (A._D == 1).all() else form.scaled(1.0, 1 / A._D[:, 0].astype(float))


@widened.register
def _(A: Centered) -> Operator:
    """Find the means again, since their rounding errors would pass for a component."""
    if not is_single(A.dtype) or (A._norms is None and A.stored_entries is not None):
        return widened.dispatch(Operator)(A)
    X = widened(A.original)
    centre, norms = Centre.of(X, scale=False)
    D = A._D[:, 0].astype(centre.divisor.dtype)
    return Centered(X, centre._replace(divisor=D), None if norms is None else norms / D)


def _constant_column(X: Operator, value: float, dtype: DType) -> Array:
    return X.medium.block(X.shape[0], lambda start, stop: np.full((stop - start, 1), value, dtype))


def _shifted(X: Operator, shift: Array) -> Operator:
    """Return X − 1·shiftᵀ, subtracted entry by entry, in whichever way holds less."""
    m, n = X.shape
    count = np.count_nonzero(shift)
    if not count:
        return X
    is_dense = X.stored_entries == m * n
    return (
        _ShiftedBands(X, shift)
        if is_dense and _COLUMNS_SHARE * count > n
        else _ShiftedColumns(X, shift)
    )


class _Shifted(Operator):
    def __init__(self, X: Operator, shift: Array) -> None:
        super().__init__(np.result_type(X.dtype, shift), X.shape, X.name)
        self._X = X
        self._shift = shift
        self.medium = X.medium

    @override
    def read_rows(self, I: Array) -> Array:
        return densified(self._X.read_rows(I)) - self._shift

    @override
    def read_columns(self, J: Array) -> Array:
        return densified(self._X.read_columns(J)) - self._shift[J]


class _ShiftedColumns(_Shifted):
    """Keeps a copy of the columns that move. Even in a sparse matrix, these have few zeros."""

    def __init__(self, X: Operator, shift: Array) -> None:
        super().__init__(X, shift)
        self._J = np.flatnonzero(shift)
        self._moved = self.read_columns(self._J)

    @override
    def product(self, V: Array) -> Array:
        others = self._X.product(np.where(self._shift[:, None], 0, V))
        if not (isinstance(others, np.ndarray) and others.dtype == np.result_type(self.dtype, V)):
            return blocks.add(others, products.multiply(self._moved, V[self._J]))
        for start, stop in spans(len(others), 1 + _CACHED_ENTRIES // max(1, V.shape[1])):
            others[start:stop] += products.multiply(self._moved[start:stop], V[self._J])
        return others

    @override
    def adjoint_product(self, Y: Array) -> Array:
        Z = self._X.adjoint_product(Y).astype(np.result_type(self.dtype, Y), copy=False)
        Z[self._J] = blocks.inner(self._moved, Y)
        return Z


@sparse_form.register
def _(A: _ShiftedColumns) -> SparseForm | None:
    form = sparse_form(A._X)
    if form is None:
        return None
    m = A.shape[0]
    J = A._J.astype(form.S.indices.dtype)
    shifts = A._shift[form.S.indices]
    if np.count_nonzero(shifts) == m * len(J):  # Those columns are full, so the pattern stays.
        arrays = form.S.data - shifts, form.S.indices, form.S.indptr
        return form._replace(S=csr_array(arrays, A.shape))
    arrays = np.tile(A._shift[J], m), np.tile(J, m), len(J) * np.arange(m + 1)
    return form._replace(S=form.S - csr_array(arrays, A.shape))


class _ShiftedBands(_Shifted):
    """Subtracts from a band of rows at a time, at every product."""

    @override
    def product(self, V: Array) -> Array:
        return np.concatenate([matmul(band, V) for _, band in self._shifted_bands()])

    @override
    def adjoint_product(self, Y: Array) -> Array:
        terms = (matmul(Y[rows].conj().T, band) for rows, band in self._shifted_bands())
        return tree_sum(terms).conj().T

    @override
    def fused_product(
        self, V: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if w is not None:
            return super().fused_product(V, B, w)
        Y = np.zeros((self.shape[0], V.shape[1]), V.dtype) if B is None else B.astype(V.dtype)

        def of_band(rows: slice, band: Array) -> Array:
            Y[rows] += matmul(band, V)
            return matmul(Y[rows].conj().T, band)

        return Y, tree_sum(starmap(of_band, self._shifted_bands())).conj().T

    def _shifted_bands(self) -> Iterator[tuple[slice, Array]]:
        m, n = self.shape
        for start, stop in spans(
            m, max(_SMALL_BAND // n, min(m // _BAND_SHARE, max(_BAND_ROWS, _BAND_ENTRIES // n)))
        ):
            yield slice(start, stop), self._X.read_band(start, stop) - self._shift
