"""Factors of a tall or square A, as an operator M whose norm is about that of the pseudoinverse."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import get_lapack_funcs, lu_solve, solve_triangular
from scipy.sparse import diags_array
from typing_extensions import override

from randnla.core.memory import require_memory
from randnla.core.repairs import may_probe
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.types import Array, Sparse
from randnla.factorizations.base import dense_copy
from randnla.factorizations.cholesky_qr import RandomizedCholeskyQR
from randnla.leastsquares.factoring.squaring import GLANCE_ASPECT
from randnla.leastsquares.sparse.gram import is_cheap_to_square
from randnla.leastsquares.whitening import unit_gram, whiten_by_cholesky
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.preconditioning.fill import estimate_fill
from randnla.preconditioning.superlu import SparseLU

Solve = Callable[[Array], Array]

_MOST_GROWTH = 1e4  # Partial pivoting stays far below this, but for contrived matrices.
_DENSE_TIME = 1e-11  # seconds over n³, for a dense Cholesky factor and the solves with it


class Inverse(Operator):
    """A square matrix known by solves. If it is too large for its dtype, `OverflowError` tells."""

    def __init__(self, like: Operator, solve: Solve, solve_adjoint: Solve) -> None:
        super().__init__(like.dtype, (like.shape[1], like.shape[1]), "the inverse")
        self._solve = solve
        self._solve_adjoint = solve_adjoint

    @override
    def product(self, X: Array) -> Array:
        return self._solved(self._solve, X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._solved(self._solve_adjoint, Y)

    def _solved(self, solve: Solve, B: Array) -> Array:
        with suppress(np.linalg.LinAlgError):  # A pivot is zero.
            X = solve(B)
            if np.isfinite(X).all():
                return X
        raise OverflowError("the inverse is out of range")


class Factored(NamedTuple):
    """An `R` with the singular values of A, and an `M` that makes AM nearly orthonormal."""

    R: Operator
    M: Operator
    growth: float = 1.0  # of the entries in an elimination


def by_qr(A: Operator, rng: Generator) -> Factored:
    """Take the R of A = QR."""
    return _of_triangle(RandomizedCholeskyQR().r_factor(A, rng=rng))


def by_cholesky(A: Operator) -> Factored | None:
    """Take the R of AᴴA = RᴴR, which is sparse if that pays; or ``None``, if it breaks down."""
    m, n = A.shape
    S = None if A.medium.is_slow else sparse_entries(A)
    G = None
    if _looks_ill_conditioned(A):
        return None
    if S is not None and is_cheap_to_square(S, rival=m * n * n):
        G = (S.conj().T @ S).tocsr()
        if estimate_fill(G, is_definite=True).time < _DENSE_TIME * n**3:
            return _of_sparse_gram(A, G)
    require_memory(4 * n * n, A.dtype, f"A {n}×{n} Gram matrix", 'Use method="lanczos".')
    with np.errstate(all="ignore"):
        unit = unit_gram(A.gram_matrix(A.dtype) if G is None else G.toarray(), 0.0)
    if unit is None:
        return None
    gram, lengths = unit
    potrf = get_lapack_funcs("potrf", (gram,))
    R, failure = potrf(gram, overwrite_a=True)
    return None if failure else _of_triangle(R * lengths)


def _looks_ill_conditioned(A: Operator) -> bool:
    """Square a few rows of a very tall dense matrix, which can spare squaring it all in vain."""
    m, n = A.shape
    if A.stored_entries != m * n or A.medium.is_slow or m < GLANCE_ASPECT * n or not may_probe():
        return False
    X = A.rows(np.linspace(0, m - 1, 2 * n).round().astype(np.intp))
    X = X[:, X.any(axis=0)]  # A rare feature is no sign of dependence.
    with np.errstate(all="ignore"):
        return bool(X.size) and whiten_by_cholesky(blocks.inner(X, X), 0.0) is None


def by_lu(A: Operator) -> Factored | None:
    """Take A⁻¹ from LAPACK's factors or SuperLU's; or ``None``, if growth has ruined them.

    Columns and then rows are scaled to unit length, so that their units do not choose the pivots.
    """
    S = sparse_entries(A)
    lu = _dense_lu(dense_copy(A)) if S is None else _sparse_lu(S)
    if not lu.growth <= _MOST_GROWTH:
        return None

    def solve(B: Array) -> Array:
        return lu.columns * lu.solve(lu.rows * B, False)

    def solve_adjoint(B: Array) -> Array:
        return lu.rows * lu.solve(lu.columns * B, True)

    return Factored(A, Inverse(A, solve, solve_adjoint), lu.growth)


class _ScaledLU(NamedTuple):
    """Solves with diag(rows)·A·diag(columns), or with its adjoint."""

    solve: Callable[[Array, bool], Array]
    columns: Array
    rows: Array
    growth: float


def _dense_lu(X: Array) -> _ScaledLU:
    c = unit_scale(column_norms(X), X.dtype)
    X *= c
    r = unit_scale(column_norms(X.T), X.dtype)[:, None]
    X *= r
    factors = get_lapack_funcs("getrf", (X,))(X, overwrite_a=True)[:2]

    def solve(B: Array, adjoint: bool) -> Array:
        return np.asarray(lu_solve(factors, B, trans=2 * adjoint, check_finite=False))

    return _ScaledLU(solve, c[:, None], r, float(column_norms(factors[0]).max()))


def _sparse_lu(S: Sparse) -> _ScaledLU:
    c = unit_scale(abs(S).sum(axis=0), S.dtype)
    S = S @ diags_array(c)
    r = unit_scale(abs(S).sum(axis=1), S.dtype)
    S = diags_array(r) @ S
    try:
        lu = SparseLU(S)
    except np.linalg.LinAlgError:
        return _ScaledLU(lambda B, _: B * math.inf, c[:, None], r[:, None], 1.0)
    return _ScaledLU(lu.solve, c[:, None], r[:, None], float(np.abs(lu.upper.data).max()))


def _of_triangle(R: Array) -> Factored:
    R = np.asfortranarray(R)
    solve = partial(solve_triangular, R, check_finite=False)
    T = as_operator(R)
    return Factored(T, Inverse(T, solve, partial(solve, trans="C")))


def _of_sparse_gram(A: Operator, G: Sparse) -> Factored | None:
    """With AᴴA = FFᴴ, the inverse of Fᴴ is (AᴴA)⁻¹F."""
    try:
        lu = SparseLU(G, is_definite=True)
    except np.linalg.LinAlgError:
        return None
    if not (lu.pivots() > 0).all():
        return None
    F = as_operator(lu.root())
    solve = lu.for_blocks()
    return Factored(A, Inverse(A, lambda X: solve(F.product(X)), lambda Y: F.H.product(solve(Y))))
