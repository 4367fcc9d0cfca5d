"""How the rows and columns of a matrix are scaled, and the weights that undo that."""

from contextlib import suppress
from typing import Self

import numpy as np
from attrs import frozen

from randnla.core.scaling import column_norms, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, Sparse, real_dtype
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.preconditioning.base import reciprocals
from randnla.preconditioning.ordering import matching_rows

_EVEN = 32  # Sizes within this factor are alike. Estimates of equal ones spread by up to 20.
_PROBES = 8
_FINE_PROBES = 32  # for weights: noise in those spreads the spectrum that an iteration sees
_SWEEPS = 64  # A sparse matrix may gain only a bit or two in each; a dense one is done in three.
_BALANCED = 1.25
_DOMINANT = 2.001  # times the diagonal: the sum of a Laplacian's row, with room for rounding
_RUIZ_SWEEPS = 8  # Each halves the exponents, so these bring 2²⁵⁶ down to 2.


@frozen(kw_only=True, eq=False)
class ResidualMetric:
    """The norms in which a residual must be small, and what rounding leaves of it in each.

    The first is the plain 2-norm. If the rows of A differ in size, the second is the 2-norm after
    they are equilibrated, in which a few huge equations cannot hide the others. Rounding is that of
    the terms aᵢⱼxⱼ, so a huge entry of x excuses nothing unless its column is large too.

    Attributes
    ----------
    rows
        The weights of the second norm, as a column, or ``None``.
    columns
        For each norm, the sizes of the columns of A in it, as a column or as one number for all;
        ``None`` if A has no adjoint to tell them.
    """

    rows: Array | None = None
    columns: tuple[Array | float, ...] | None

    @classmethod
    def of(cls, A: Operator, size: float = 0.0) -> Self:
        """Measure A, whose norm is at least `size`."""
        entries = sparse_entries(A)
        if entries is not None:
            return cls._of_magnitudes(abs(entries), size)
        sizes = row_sizes(A)
        rows = None
        if is_graded(sizes):
            rows = reciprocals(row_sizes(A, probes=_FINE_PROBES), A.dtype)
        with suppress(TypeError):  # A may have no adjoint.
            plain = row_sizes(A.H)
            if rows is not None:
                return cls(rows=rows, columns=(plain, row_sizes(A.H, rows)))
            return cls._with_even_rows(plain, size)
        return cls(rows=rows, columns=None)

    @classmethod
    def _of_magnitudes(cls, S: Sparse, size: float) -> Self:
        sizes = S @ np.ones((S.shape[1], 1))
        plain = S.T @ np.ones((S.shape[0], 1))
        if is_graded(sizes):
            rows = reciprocals(sizes, S.dtype)
            return cls(rows=rows, columns=(plain, S.T @ rows.astype(np.float64)))
        return cls._with_even_rows(plain, size)

    @classmethod
    def _with_even_rows(cls, columns: Array, size: float) -> Self:
        """Keep the sizes of the columns, or one number for them if they are alike too."""
        if is_graded(columns):
            return cls(columns=(columns,))
        return cls(columns=(max(size, float(columns.mean())),))

    @classmethod
    def of_dense(cls, A: Operator, X: Array) -> Self:
        """Do so for a matrix whose entries `X` are at hand, and can show that there is no need."""
        sizes = column_norms(X)
        if is_graded(sizes) or is_graded(column_norms(X.T)):
            return cls.of(as_operator(X, name=A.name))
        return cls(columns=(float(sizes.max()),))

    @classmethod
    def of_definite(cls, H: Operator, size: float = 0.0) -> Self:
        """Do so for a semidefinite matrix, whose diagonal can show that there is no need."""
        if size and H.has_cheap_diagonal and not is_graded(np.abs(H.diagonal())):
            return cls(columns=(size,))
        return cls.of(H, size)

    @property
    def is_even(self) -> bool:
        """Whether neither the rows nor the columns are known to differ much in size."""
        return self.rows is None and (self.columns is None or np.isscalar(self.columns[0]))

    @property
    def size(self) -> float:
        """That of the largest column, or 0 if it is not known."""
        return 0.0 if self.columns is None else float(np.max(self.columns[0]))

    @property
    def spread(self) -> float:
        """By how much the sizes of the rows, or those of the columns, are known to differ."""
        known = [self.rows, *(self.columns or ())]
        return max((spread(v) for v in known if isinstance(v, np.ndarray)), default=1.0)

    def norms(self, R: Array) -> Array:
        """Return a row for each norm, with an entry for each column of `R`."""
        with np.errstate(over="ignore", under="ignore"):
            forms = [R] if self.rows is None else [R, self.rows.astype(np.float64) * R]
        return np.array([column_norms(form) for form in forms])

    def terms(self, A: Operator, X: Array) -> Array:
        """Return about the norms that AX would have if its terms did not cancel."""
        with np.errstate(over="ignore", under="ignore"):
            if self.columns is not None:
                return np.array([column_norms(np.float64(1) * c * X) for c in self.columns])
            # Random signs undo the cancellation.
            G = _probes(len(X), 4, A.dtype)
            return np.column_stack([self.norms(A @ (x[:, None] * G)).mean(axis=1) for x in X.T])


def row_sizes(A: Operator, columns: Array | None = None, probes: int = _PROBES) -> Array:
    """Return the norms of the rows of A·diag(columns), to a small factor, as a column."""
    columns = np.ones((A.shape[1], 1), real_dtype(A.dtype)) if columns is None else columns
    entries = sparse_entries(A)
    if entries is not None:
        return np.asarray(abs(entries) @ columns.astype(np.float64))
    Y = A @ (columns * _probes(A.shape[1], probes, A.dtype))
    return np.asarray(np.abs(Y).mean(axis=1, keepdims=True, dtype=np.float64))


def spread(sizes: Array) -> float:
    """Return the largest size over the smallest that is not zero."""
    return float(sizes.max()) / float(sizes.min(initial=np.inf, where=sizes > 0))


def is_graded(sizes: Array) -> bool:
    """Tell whether sizes differ by enough for a norm to overlook the small ones."""
    return spread(sizes) > _EVEN


def equilibrate(magnitudes: Array | Sparse, *, is_hermitian: bool = False) -> tuple[Array, Array]:
    """Return powers of two, as columns, that give each row and column of |A| a sum near 1.

    References
    ----------
    Sinkhorn and Knopp (1967). Concerning nonnegative matrices and doubly stochastic matrices.
    """
    dtype = magnitudes.dtype
    transposed = magnitudes.T
    with np.errstate(over="ignore", under="ignore"):
        r = reciprocals(magnitudes @ np.ones((magnitudes.shape[1], 1), dtype), dtype)
        for _ in range(_SWEEPS):
            c = reciprocals(transposed @ r, dtype)
            before = r
            r = reciprocals(magnitudes @ c, dtype)
            if spread(r / before) < _BALANCED:
                break
    if is_hermitian:
        r = c = np.sqrt(r) * np.sqrt(c)
    return unit_scale(1 / r, dtype), unit_scale(1 / c, dtype)


def balance(A: Operator, metric: ResidualMetric) -> tuple[Array, Array]:
    """Return weights for the rows and the columns of any operator, for an iteration to use."""
    c = np.ones((A.shape[0], 1), real_dtype(A.dtype))
    r = c if metric.rows is None else metric.rows
    if metric.columns is None:
        return r, c
    entries = sparse_entries(A)
    if entries is not None:
        return _balance_entries(abs(entries), r)
    if not is_graded(row_sizes(A.H, r)):
        return r, c
    for _ in range(_SWEEPS // 4):  # as `equilibrate` does, from estimates
        c = reciprocals(row_sizes(A.H, r, _FINE_PROBES), A.dtype)
        before = r
        r = reciprocals(row_sizes(A, c, _FINE_PROBES), A.dtype)
        if spread(r / before) < 2 * _BALANCED:
            break
    return r, c


def balance_definite(H: Operator) -> Array:
    """Return weights for both sides of a semidefinite matrix that bring its diagonal near 1."""
    if H.has_cheap_diagonal:
        return np.sqrt(reciprocals(np.abs(H.diagonal())[:, None], H.dtype))
    s = np.ones((H.shape[0], 1), real_dtype(H.dtype))
    for _ in range(_RUIZ_SWEEPS):  # Ruiz's iteration
        sizes = row_sizes(H, s, _FINE_PROBES)
        s = np.sqrt(s) * np.sqrt(reciprocals(sizes, H.dtype))
        if spread(s * sizes) < 4:
            break
    return s


def _balance_entries(magnitudes: Sparse, rows: Array) -> tuple[Array, Array]:
    """Equilibrate, unless the diagonal dominates: dividing by that gathers the eigenvalues."""
    diagonal = magnitudes.diagonal()[:, None]
    ones = np.ones_like(rows)
    dtype = magnitudes.dtype
    if diagonal.all():
        if (magnitudes @ ones / _DOMINANT <= diagonal).all():
            return reciprocals(diagonal, dtype), ones
        # This is a similarity. With graded columns it would be too far from a unitary one.
        if not is_graded(diagonal) and (magnitudes.T @ ones / _DOMINANT <= diagonal).all():
            return rows, reciprocals(rows * diagonal, dtype)
    elif matching_rows(magnitudes) is None:  # There is no balance, and the weights diverge.
        return rows, ones
    return equilibrate(magnitudes)


def _probes(length: int, count: int, dtype: DType) -> Array:
    """Return the same Gaussian vectors each time, so that a direct solver needs no seed."""
    return standard_normal(as_generator(0), (length, count), real_dtype(dtype))
