"""A matrix with weights on its rows and columns."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import diags_array, issparse
from typing_extensions import override

from randnla.core.checks import as_array, check_finite
from randnla.core.scaling import ratio, unit_scale
from randnla.core.types import Array, ArrayLike, MatrixLike, Sparse, real_dtype, with_precision
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.operators.storage.transposable import Transposable
from randnla.operators.triangle import TriangleReader, Visit, triangle_reader
from randnla.operators.views.base import RowwiseView


def scaled(
    A: MatrixLike, *, rows: ArrayLike | None = None, columns: ArrayLike | None = None
) -> Operator:
    """View diag(rows)·A·diag(columns) without forming it, and keep the fast paths of A.

    For least squares with weights w on the squared residuals, pass ``rows=np.sqrt(w)`` and scale
    b alike.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    rows, columns
        The weights, by default ones. They are copied, in the precision of A.

    Returns
    -------
    Operator
        The view.

    Examples
    --------
    >>> rn.scaled(np.ones((2, 2)), rows=[1, 2], columns=[1, 10]).toarray().tolist()
    [[1.0, 10.0], [2.0, 20.0]]
    """
    A = as_operator(A)
    return Scaled(A, _weights(rows, "rows", A, 0), _weights(columns, "columns", A, 1))


class Scaled(Transposable, RowwiseView):
    """diag(r)·A·diag(c), with both weights as columns."""

    def __init__(self, A: Operator, r: Array, c: Array) -> None:
        super().__init__(A, dtype=np.result_type(A.dtype, r.dtype, c.dtype))
        self._r = r
        self._c = c

    @override
    def product(self, X: Array) -> Array:
        return self._r * self._A.product(self._c * X)

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        """Fuse as r̄(rAX + B) = |r|²(AX + B/r), unless |r|² or B/r could leave the range."""
        magnitudes = np.abs(self._r)
        unit = unit_scale(magnitudes.max(), self.dtype)
        r = self._r * unit
        magnitudes = magnitudes * unit
        least = magnitudes.min(initial=1, where=magnitudes > 0)
        if w is not None or least < np.finfo(self.dtype).tiny ** 0.25:
            return super().fused_product(X, B, w)
        X = (self._c / unit * X).astype(np.result_type(self.dtype, X.dtype), copy=False)
        w = (magnitudes[:, 0].astype(real_dtype(X.dtype))) ** 2
        weighted, Z = self._A.fused_product(X, None if B is None else ratio(B, r), w)
        Y = None if B is None else np.where(r == 0, B, ratio(weighted, r.conj()))
        return Y, self._c.conj() / unit * Z

    @override
    def sketched(self, S: SketchOp) -> Array:
        if not (S.has_cheap_pieces and S.long_axis):
            return super().sketched(S)
        return self._A.sketched(_Reweighted(S, self._r[:, 0])) * self._c.T

    @override
    def _of_band(self) -> Callable[[Operator, slice], Operator]:
        r = self._r
        c = self._c
        return lambda band, rows: Scaled(band, r[rows], c)

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        rows = self._A.read_rows(I)
        if not issparse(rows):
            return self._r[I] * rows * self._c.T
        return (diags_array(self._r[I, 0]) @ rows @ diags_array(self._c[:, 0])).tocsr()

    @override
    def read_band(self, start: int, stop: int) -> Array:
        return self._r[start:stop] * self._A.read_band(start, stop) * self._c.T

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._r[I] * self._A.read_submatrix(I, J) * self._c[J].T

    @override
    def read_diagonal(self) -> Array:
        length = min(self.shape)
        return self._r[:length, 0] * self._A.read_diagonal() * self._c[:length, 0]

    @override
    def _transpose(self) -> Operator:
        return Scaled(self._A.T, self._c, self._r)


@sparse_form.register
def _(A: Scaled) -> SparseForm | None:
    form = sparse_form(A._A)
    return form and form.scaled(A._r[:, 0], A._c[:, 0])


@triangle_reader.register
def _(A: Scaled) -> TriangleReader | None:
    read = triangle_reader(A._A)
    if read is None:
        return None

    def weighted(visit: Visit) -> Visit:
        return lambda I, J, block: visit(I, J, A._r[I] * block * A._c[J].T)

    return lambda visit: read(weighted(visit))


class _Reweighted(SketchOp):
    """S·diag(r): the weights move into the sketch, and A is read as it is."""

    def __init__(self, S: SketchOp, r: Array) -> None:
        super().__init__(np.result_type(S.dtype, r.dtype), S.shape)
        self._S = S
        self._r = r

    @override
    def piece(self, start: int, stop: int) -> Array | Sparse:
        piece = self._S.piece(start, stop)
        r = self._r[start:stop]
        return piece * r if isinstance(piece, np.ndarray) else piece @ diags_array(r, format="csc")

    @override
    def piece_length(self) -> int:
        return self._S.piece_length()


def _weights(values: ArrayLike | None, name: str, A: Operator, axis: int) -> Array:
    length = A.shape[axis]
    weights = np.ones(length) if values is None else as_array(values, name)
    if weights.shape != (length,):
        raise ValueError(f"{name} must have shape ({length},), not {weights.shape}")
    with np.errstate(over="ignore"):
        return check_finite(weights.astype(with_precision(weights.dtype, A.dtype)), name)[:, None]
