"""Log-determinants from triangular factors, dense or sparse, with their rounding errors."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, issparse
from scipy.sparse.csgraph import connected_components

from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, Sparse, eps
from randnla.operators import costs
from randnla.preconditioning.fill import estimate_fill
from randnla.preconditioning.ordering import matching_rows
from randnla.preconditioning.superlu import SparseLU
from randnla.traces.matrix_function import Unresolved

_PROBES = 16  # that estimate the size of the inverse
_SPARSE_PROBES = 4  # With sparse factors, each costs as much as the first.
_ROUNDING = 8  # eps: the error allowed for in each entry that is factored, and in each logarithm
_NOISE = 0.25  # If such errors move the logarithm so far, some pivot is only rounding error.
_SWEEPS = 100  # of balancing, where one is not enough
_SETTLED = 8  # Balancing ends once no weight moves by more than one part in so many.

_INDEFINITE = "A is not positive definite; for log|det A|, use rn.logdet with psd=False"
_SINGULAR = "A is singular to working precision, so it has no log-determinant"


class Logdet(NamedTuple):
    """The terms of the sum, and how many times eps rounding the entries could move it."""

    terms: Array
    sensitivity: float

    @property
    def value(self) -> float:
        """The sum."""
        return float(self.terms.sum())

    def error(self, dtype: DType) -> float:
        """Bound the effect of rounding errors in that precision."""
        return float(_ROUNDING * eps(dtype) * (self.sensitivity + np.abs(self.terms).sum()))


def dense_cost(n: int, dtype: DType) -> float:
    """Return that of Cholesky, or infinity unless the copies that it takes fit in memory."""
    return costs.cholesky(n, dtype) if fits_in_memory(3 * n * n, dtype) else math.inf


class SparseEntries(NamedTuple):
    """A CSR matrix with the |det| of a given one, and the cost of its factors."""

    S: Sparse
    cost: float

    @classmethod
    def of(cls, S: Sparse, is_definite: bool, enough: float) -> "SparseEntries":
        """Put the rows in an order with a full diagonal. A cost under `enough` may be too high."""
        rows = None if is_definite else matching_rows(S)
        if rows is not None:
            S = S[rows]
        return cls(S, estimate_fill(S, is_definite=is_definite, enough=enough).time)


def by_cholesky(H: Array | Sparse) -> Logdet:
    """Factor a Hermitian matrix, in place if it is dense."""
    d = H.diagonal().real.copy()
    if not d.min() > 0:
        raise ValueError(_INDEFINITE)

    # Rounding moves the result by about 4·tr(B⁻¹) eps, where B is H scaled to a unit diagonal.
    # Hutchinson's estimate of that trace takes a solve with each of these probes.
    probes = _probes(H) * np.sqrt(d)[:, None]
    if issparse(H):
        terms, forms = _sparse_cholesky(H, d, probes)
    else:
        terms, forms = _dense_cholesky(H, probes)
    return Logdet(terms, 4 * forms / probes.shape[1])


def _dense_cholesky(H: Array, Z: Array) -> tuple[Array, float]:
    """Return the logarithms of the pivots, and tr ZᴴH⁻¹Z."""
    if H.flags.c_contiguous:  # Its transpose has the same determinant, and needs no copy.
        H = H.T
    try:
        R = scipy.linalg.cholesky(H, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise Unresolved(_INDEFINITE) from None
    solved = scipy.linalg.solve_triangular(R, Z, trans="C", check_finite=False)
    return 2 * np.log(R.diagonal().real, dtype=np.float64), norm(solved) ** 2


def _sparse_cholesky(H: Sparse, diagonal: Array, Z: Array) -> tuple[Array, float]:
    """Do the same by SuperLU. Z is overwritten."""
    # Pivots on the diagonal make this LDLᴴ, which needs no scaling but to keep it in range.
    units = unit_scale(np.sqrt(diagonal), H.dtype)
    lu = _superlu(_scaled(H, units, units), is_definite=True)
    D = lu.pivots()
    if not D.min() > 0:
        raise Unresolved(_INDEFINITE)
    Z *= units[:, None]
    return np.log(D) - 2 * np.log(units), float(abs(np.vdot(Z, lu.solve(Z))))


def by_lu(X: Array | Sparse) -> Logdet:
    """Factor any square matrix, with more care each time that the bound on its error is poor."""
    trusted = X.shape[0] / math.sqrt(eps(X.dtype))  # Each pivot keeps half of its digits.

    # One sweep of scaling is enough for most dense matrices.
    if not issparse(X):
        with suppress(Unresolved):
            logdet = _balanced_lu(X, *balance(X, 1))
            if logdet.sensitivity < trusted:
                return logdet

    # The inverse bounds the error, but is huge also if the scaling is poor.
    X = irreducible(X)
    rows, columns = balance(X)
    logdet = _balanced_lu(X, rows, columns)
    if logdet.sensitivity < trusted:
        return logdet

    # Measure the error instead: perturb the entries as rounding might, and factor again.
    rng = as_generator(0)
    change = 0.0
    for _ in range(3):
        perturbed = X.copy()
        entries = perturbed.data if issparse(perturbed) else perturbed
        noise = standard_normal(rng, (entries.size, 1), X.dtype).reshape(entries.shape)
        entries *= 1 + _ROUNDING * eps(X.dtype) * noise
        change = max(change, abs(_balanced_lu(perturbed, rows, columns).value - logdet.value))
    if not change < _NOISE:
        raise Unresolved(_SINGULAR)
    return logdet._replace(sensitivity=X.shape[0] + change / eps(X.dtype))


def irreducible(X: Any) -> Any:
    """Drop the entries outside the diagonal blocks of the block triangular form.

    They are in no term of the determinant, but pivoting on them can ruin it.
    """
    if not issparse(X) and X.all():
        return X

    # With the rows matched to a full diagonal, the blocks are the strong components of the graph.
    links = csr_array(X != 0)
    partners = matching_rows(links)
    if partners is None:
        raise ValueError(_SINGULAR)
    of_columns = connected_components(links[partners], connection="strong")[1]
    of_rows = of_columns[np.argsort(partners)]

    if not issparse(X):
        return X * (of_rows[:, None] == of_columns)
    X = X.copy()
    X.data[np.repeat(of_rows, np.diff(X.indptr)) != of_columns[X.indices]] = 0
    X.eliminate_zeros()
    return X


def balance(X: Array | Sparse, sweeps: int = _SWEEPS) -> tuple[Array, Array]:
    """Return powers of two for the rows and columns of |X|, that bring their sums near to 1.

    References
    ----------
    Sinkhorn and Knopp (1967). Concerning nonnegative matrices and doubly stochastic matrices.
    """
    sizes = abs(X)
    limit = 1 / np.finfo(X.dtype).tiny
    columns = np.full(X.shape[0], 1 / X.shape[0], sizes.dtype)  # so that no sum overflows
    for _ in range(sweeps):
        before = columns
        rows = ratio(1, sizes @ columns).clip(max=limit)
        columns = ratio(1, rows @ sizes).clip(max=limit)
        if (np.abs(columns - before) <= before / _SETTLED).all():
            break
    return 1 / unit_scale(rows, X.dtype), 1 / unit_scale(columns, X.dtype)


def _scaled(X: Any, rows: Array, columns: Array) -> Any:
    """Return a copy of an array or a CSR matrix, with its rows and columns scaled."""
    if not issparse(X):
        Y = X * rows[:, None]
        Y *= columns
        return Y
    entries = X.data * np.repeat(rows, np.diff(X.indptr)) * columns[X.indices]
    return csr_array((entries, X.indices.copy(), X.indptr.copy()), X.shape)


def _balanced_lu(X: Array | Sparse, rows: Array, columns: Array) -> Logdet:
    """Factor a scaled copy, with partial pivoting."""
    X = _scaled(X, rows, columns)
    if issparse(X):
        lu = _superlu(X, is_definite=False)
        pivots = lu.upper.diagonal()
        solved = lu.solve(_probes(X))
    else:
        getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (X,))
        LU, order, is_singular = getrf(X.T if X.flags.c_contiguous else X, overwrite_a=True)
        if is_singular:
            raise Unresolved(_SINGULAR)
        pivots = LU.diagonal()
        solved = getrs(LU, order, _probes(X))[0]

    # The probes estimate the norms of the inverse's rows. The scales come out of the determinant.
    row_norms = column_norms(solved.T) / solved.shape[1] ** 0.5
    logs = np.log(np.abs([pivots, rows, columns]), dtype=np.float64)
    return Logdet(np.array([1, -1, -1]) @ logs, float(row_norms.sum()))


def _superlu(S: Sparse, *, is_definite: bool) -> SparseLU:
    """Return the factors, unless a pivot is exactly zero."""
    try:
        return SparseLU(S, is_definite)
    except np.linalg.LinAlgError:
        raise Unresolved(_INDEFINITE if is_definite else _SINGULAR) from None


def _probes(X: Array | Sparse) -> Array:
    count = _SPARSE_PROBES if issparse(X) else _PROBES
    return standard_normal(as_generator(0), (X.shape[0], count), X.dtype)
