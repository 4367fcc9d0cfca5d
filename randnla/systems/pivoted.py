"""LU and LDLᴴ with pivoting: LAPACK's partial kind, and complete pivoting through a sketch."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.linalg import block_diag, get_lapack_funcs, lu_solve
from scipy.sparse import issparse
from typing_extensions import override

from randnla.core.events import report
from randnla.core.fields import component, count
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms
from randnla.core.streams import standard_normal
from randnla.core.types import Array, Sparse
from randnla.operators.base import Operator
from randnla.operators.costs import CALL, Size, cholesky, cost, evaluation, keeping, product, stream
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.hermitian import check_dense_symmetry
from randnla.preconditioning.superlu import SparseLU, needs_no_pivoting
from randnla.systems.base import LinearSolver
from randnla.systems.direct import COPIES, DirectSolver, Factors, LDLFactors, LUFactors
from randnla.systems.static import has_strong_diagonal, with_full_diagonal

_ALPHA = math.sqrt(0.5)  # how large a diagonal entry must be, beside its column, to be a pivot
# What `DirectLU` takes to copy A, to measure it and to try its factors.
_CALLS = 40
_PASSES = 25


class _Panel:
    """Some steps of elimination on S, which itself is updated only afterwards, in one product."""

    def __init__(self, S: Array, width: int, probes: int, rng: Generator) -> None:
        self.S = S
        self.done = 0
        n = len(S)
        self.L = np.zeros((n, width + 1), S.dtype, order="F")
        self.U = np.zeros((width + 1, n), S.dtype)
        self.free_rows = np.ones(n, bool)
        self.free_columns = np.ones(n, bool)
        self._G = standard_normal(rng, (probes, n), S.dtype)
        self._Y = self._G @ S

    def longest(self) -> int:
        """Return the column of the Schur complement whose sketch is the longest."""
        lengths = np.nan_to_num(column_norms(self._Y))
        return int(np.argmax(np.where(self.free_columns, lengths, -1)))

    def column(self, j: int) -> Array:
        """Return one of the Schur complement, with zeros in the rows that are eliminated."""
        return (self.S[:, j] - self.L[:, : self.done] @ self.U[: self.done, j]) * self.free_rows

    def row(self, i: int) -> Array:
        return (self.S[i] - self.L[i, : self.done] @ self.U[: self.done]) * self.free_columns

    def eliminate(self, I: list[int], J: list[int], L: Array, U: Array) -> None:
        """Take pivots in rows I and columns J, given their columns of L and rows of U."""
        new = slice(self.done, self.done + len(I))
        L[I] = np.eye(len(I))
        self.L[:, new] = L
        self.U[new] = U
        self.done = new.stop
        self.free_rows[I] = False
        self.free_columns[J] = False
        self._Y -= (self._G @ L) @ U  # the sketch of the new Schur complement


# It takes a step on a panel, and returns the rows and the columns of its pivots.
_Step = Callable[[_Panel], tuple[list[int], list[int]]]


def _eliminate(
    S: Array, step: _Step, width: int, probes: int, rng: Generator
) -> tuple[Array, Array, Array, Array]:
    """Return L, U, I and J with ``S[I][:, J] = L U``. Each panel gets a fresh sketch."""
    L = np.zeros_like(S)
    U = np.zeros_like(S)
    rows = np.arange(len(S))
    columns = np.arange(len(S))
    I = rows[:0]
    J = columns[:0]
    while len(S):
        panel = _Panel(S, width, probes, rng)
        start = len(I)
        while panel.done < min(width, len(S)):
            i, j = step(panel)
            I = np.append(I, rows[i])
            J = np.append(J, columns[j])
        L_new = panel.L[:, : panel.done]
        U_new = panel.U[: panel.done]
        L[rows, start : len(I)] = L_new
        U[start : len(I), columns] = U_new

        # Go on to the Schur complement.
        rows = rows[panel.free_rows]
        columns = columns[panel.free_columns]
        S = S[np.ix_(panel.free_rows, panel.free_columns)]
        S -= L_new[panel.free_rows] @ U_new[:, panel.free_columns]
        report()
    return L[I], U[:, J], I, J


@frozen(kw_only=True)
class RandomizedLU(DirectSolver):
    """Gaussian elimination that takes the longest column next, as judged by a small sketch.

    With high probability its growth is bounded as that of complete pivoting is, so it is safe on
    the rare matrices where partial pivoting is not. It is several times slower than LAPACK. A full
    factorisation.

    Parameters
    ----------
    probes
        The rows of the sketch.
    block_size
        Pivots between updates of the whole Schur complement.

    References
    ----------
    Melgaard and Gu (2015). Gaussian elimination with randomized complete pivoting.
    Murray et al. (2023), §5.2.1.
    """

    probes: int = count(8)
    block_size: int = count(128)

    @override
    def _factor(self, X: Array, A: Operator, rng: Generator) -> LUFactors:
        L, U, I, J = _eliminate(X, _lu_step, self.block_size, self.probes, rng)
        return LUFactors(L=L, U=U, I=I, J=J)

    @override
    def _unscaled(self, factors: LUFactors, rows: Array, columns: Array) -> LUFactors:
        return factors._of_given(rows, columns)


def _lu_step(panel: _Panel) -> tuple[list[int], list[int]]:
    j = panel.longest()
    c = panel.column(j)
    i = int(np.argmax(np.where(panel.free_rows, np.abs(c), -1)))
    panel.eliminate([i], [j], (c / (c[i] or 1))[:, None], panel.row(i)[None])
    return [i], [j]


@frozen(kw_only=True)
class RandomizedLDL(DirectSolver):
    """LDLᴴ of a Hermitian matrix, with each pivot sought from the longest column of a small sketch.

    Unlike Bunch–Kaufman's, its L is bounded with high probability. It is several times slower than
    LAPACK. A full factorisation.

    Parameters
    ----------
    probes, block_size
        As for `RandomizedLU`.

    References
    ----------
    Feng, Xiao and Gu (2018). Randomized complete pivoting for solving symmetric indefinite linear
    systems. Murray et al. (2023), §5.2.1.
    """

    probes: int = count(8)
    block_size: int = count(128)
    _is_hermitian: ClassVar[bool] = True

    @override
    def _factor(self, X: Array, A: Operator, rng: Generator) -> LDLFactors:
        check_dense_symmetry(X, A)
        pivots: list[Array] = []
        L, _, I, _ = _eliminate(X, partial(_ldl_step, pivots), self.block_size, self.probes, rng)
        return LDLFactors(L=L, D=block_diag(*pivots), I=I)

    @override
    def _unscaled(self, factors: LDLFactors, rows: Array, columns: Array) -> LDLFactors:
        return factors._of_given(rows)


def _ldl_step(pivots: list[Array], panel: _Panel) -> tuple[list[int], list[int]]:
    """Take a pivot of order 1 or 2 for the longest column k, whose largest entry is in row r."""
    k = panel.longest()
    c = panel.column(k)
    others = np.where(np.arange(len(c)) == k, 0, np.abs(c))
    r = int(np.argmax(others))
    least_pivot = _ALPHA * others[r]

    # The diagonal entry k if it is large enough; or else r; or else the block of both.
    P = [k]
    C = c[:, None]
    if abs(c[k]) < least_pivot:
        d = panel.column(r)
        if abs(d[r]) >= least_pivot:
            P = [r]
            C = d[:, None]
        else:
            P = [k, r]
            C = np.column_stack([c, d])

    E = C[P] / 2 + C[P].conj().T / 2
    pivots.append(E)
    L = C / (E[0, 0] or 1) if len(P) == 1 else np.linalg.solve(E.T, C.T).T
    panel.eliminate(P, P, L, C.conj().T)
    return P, P


@frozen(kw_only=True)
class DirectLU(DirectSolver):
    """LU with partial pivoting, checked and refined: the fastest on a CPU.

    It is LAPACK's, or for a sparse matrix SuperLU's. If random trial solves show that growth has
    ruined it, `fallback` takes over. A full factorisation, which stays in its packed form.

    A sparse matrix with a strong diagonal, or a saddle point made from one, is first factored with
    its pivots on the diagonal, for about half the fill. Those factors must pass the same trial.

    Parameters
    ----------
    fallback
        Takes over if trial solves show the factors to be unsound.
    """

    fallback: LinearSolver = component(LinearSolver, RandomizedLU())

    @override
    def _stored(self, A: Operator) -> Array | Sparse:
        entries = sparse_entries(A)
        return super()._stored(A) if entries is None else entries

    @override
    def _factorings(self, X: Array, A: Operator, rng: Generator) -> Iterator[Factors]:
        if issparse(X) and has_strong_diagonal(X) and not needs_no_pivoting(X):
            with suppress(np.linalg.LinAlgError):
                yield SparseLU(with_full_diagonal(X), is_static=True)
        yield self._factor(X, A, rng)

    @override
    def _factor(self, X: Array, A: Operator, rng: Generator) -> "_PackedLU | SparseLU":
        if issparse(X):
            return SparseLU(X)
        getrf = get_lapack_funcs("getrf", (X,))
        lu, pivots, _ = getrf(X, overwrite_a=True)
        return _PackedLU(lu, pivots)

    @override
    def _fallback(self, *, is_stable: bool) -> LinearSolver | None:
        return None if is_stable else self.fallback


@cost.register(DirectLU)
def _cost(solver: DirectLU, size: Size) -> float:
    """That of a dense copy. What SuperLU takes depends on the pattern: see `estimate_fill`."""
    n = size.n
    if not fits_in_memory(COPIES * n * n, size.dtype):
        return math.inf
    reading = n * product(size) if size.entries is None else evaluation(size, n * n)
    checks = _CALLS * CALL + _PASSES * stream(n * n, size.dtype) + keeping(size)
    # A solve costs about as much as the product that checks it.
    return reading + checks + 2 * cholesky(n, size.dtype) + 2 * product(size, size.sides)


class _PackedLU(NamedTuple):
    lu: Array
    piv: Array

    def solve(self, B: Array) -> Array:
        # SciPy shifts the pivots in place during a solve, so threads must not share them.
        return np.asarray(lu_solve((self.lu, self.piv.copy()), B, check_finite=False))
