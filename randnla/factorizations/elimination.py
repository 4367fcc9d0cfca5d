"""Householder QR by panels of columns that the caller proposes, with a sketch of what is left."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from randnla.backend import lapack
from randnla.backend.blas import is_quiet, thread_count
from randnla.backend.householder import fortran_copy
from randnla.backend.threads import parallel_map, spans
from randnla.classical.pivoting import pivoted_triangle
from randnla.core.scaling import norm
from randnla.core.types import Array, eps
from randnla.operators.base import Operator
from randnla.operators.operands import require_finite
from randnla.operators.passes import all_rows

_WIDE = 768  # columns in a task, where all the tasks are alike
_NARROW = 192  # and where they fill the time that one thread spends on a panel
_ALIGNMENT = 8  # The width of a task is rounded up to a multiple of this.


class Elimination:
    """A copy of A, of which `done` columns are triangular, and the sketch GᴴA of the rest.

    A panel's reflectors subtract V Zᴴ from the columns after it. The next pivots depend only on the
    first rows of that, so the others are left pending, to keep all threads but one busy while that
    one factors the next panel.
    """

    def __init__(self, A: Operator, G: Array) -> None:
        m, n = A.shape
        d = G.shape[1]

        # G stands beside A, where each reflector reaches it too, so the sketch is easily updated.
        self._W = W = np.empty((m, n + d), A.dtype, order="F")
        fortran_copy(all_rows(A) if A.stored_entries == m * n else A.toarray(), out=W[:, :n])
        W[:, n:] = G
        self.J = np.arange(n)
        self.done = 0
        self._n = n

        # The pending update, V Zᴴ.
        self._V = W[:, :0]
        self._Z = np.empty((n + d, d), A.dtype, order="F")

        # The sketch is held as its adjoint, AᴴG.
        self._Y = np.zeros((n, d), A.dtype, order="F")
        _run(_tasks(partial(self._add_to_sketch, 1, slice(m)), 0, n, _WIDE))
        require_finite(A, self._Y)

    @property
    def sketch(self) -> Array:
        """That of the columns that are left."""
        return self._Y[self.done :].T.conj()

    def eliminate(self, proposed: Array, count: int) -> tuple[Array, Array]:
        """Take the best `count` of these columns of the sketch, and return their V and T."""
        i = self.done
        n = self._n
        end = self._W.shape[1]
        self._permute(_with_first(proposed, n - i))

        # One thread pivots and factors the panel, while the others finish the last update.
        def factor_panel() -> Array:
            front = slice(i, i + len(proposed))
            self._catch_up(front)
            self._permute(_pivots(self._W[i:, front], count))
            return lapack.reflect_panel(self._W[i:, i : i + count])

        T = _run([factor_panel, *_tasks(self._catch_up, i + len(proposed), end, _NARROW)])[0]
        V = self._W[i:, i : i + count]
        rows = slice(i, i + count)
        top = np.asfortranarray(np.tril(V[:count], -1) + np.eye(count, dtype=V.dtype))
        self._V = V[count:]
        self.done = i + count

        # The reflectors make C into C − V Zᴴ, for Z = CᴴVT. Only the panel's rows are done now.
        def reflect_first_rows(columns: slice) -> None:
            C = self._W[i:, columns]
            Z = self._Z[columns, :count]
            lapack.add_product(Z, 1, C[:count], top, adjoint="A", keep=False)
            lapack.add_product(Z, 1, C[count:], V[count:], adjoint="A")
            lapack.apply_triangle("trmm", T, Z)
            lapack.add_product(C[:count], -1, top, Z, adjoint="B")

        _run(_tasks(reflect_first_rows, self.done, end, _WIDE))

        # Those rows are final, so their part comes out of the sketch.
        _run(_tasks(partial(self._add_to_sketch, -1, rows), self.done, n, _WIDE))
        return V, T

    def finished(self) -> Array:
        """Return the copy of A, with nothing pending."""
        _run(_tasks(self._catch_up, self.done, self._W.shape[1], _WIDE))
        self._V = self._V[:, :0]
        return self._W[:, : self._n]

    def remainder(self) -> float:
        """Return the Frobenius norm of what is left."""
        return norm(self.finished()[self.done :, self.done :])

    def _catch_up(self, columns: slice) -> None:
        """Apply the pending update to these columns."""
        Z = self._Z[columns, : self._V.shape[1]]
        lapack.add_product(self._W[self.done :, columns], -1, self._V, Z, adjoint="B")

    def _add_to_sketch(self, sign: int, rows: slice, columns: slice) -> None:
        C = self._W[rows, columns]
        G = self._W[rows, self._n :]
        lapack.add_product(self._Y[columns], sign, C, G, adjoint="A")

    def _permute(self, order: Array) -> None:
        """Reorder the first columns of those that are left."""
        i = self.done
        moved = np.flatnonzero(order != np.arange(len(order)))
        lapack.permute_columns(self._W[:, i : i + len(order)], order)
        for X in (self.J, self._Y, self._Z):
            X[i + moved] = X[i + order[moved]]


def _with_first(chosen: Array, length: int) -> Array:
    """Return an order that begins with the chosen places, and moves as few others as can be."""
    order = np.arange(length)
    count = len(chosen)
    is_displaced = np.ones(count, bool)
    is_displaced[chosen[chosen < count]] = False
    order[chosen[chosen >= count]] = np.flatnonzero(is_displaced)
    order[:count] = chosen
    return order


def _pivots(P: Array, count: int) -> Array:
    """Return the order of pivoted QR, good for the first `count` columns.

    Pivoted Cholesky of PᴴP finds the same, for a third of the time, until squaring loses them.
    """
    G = lapack.upper_gram(P)
    limits = np.finfo(P.dtype)
    largest = G.diagonal().real.max()
    if limits.tiny / limits.eps**2 < largest < limits.max / 4:
        pstrf = get_lapack_funcs("pstrf", (G,))
        _, order, rank, _ = pstrf(G, tol=eps(P.dtype) ** 0.5 * largest, overwrite_a=True)
        if rank >= count:
            return np.asarray(order - 1)
    return pivoted_triangle(P)[1]


def _tasks(
    work: Callable[[slice], None], start: int, stop: int, width: int
) -> list[Callable[[], None]]:
    """Cut columns evenly among the threads, if those are ours to use."""
    columns = stop - start
    count = 1
    if is_quiet():
        rounds = math.ceil(columns / (thread_count() * width))
        count = max(1, rounds * thread_count())
    cuts = spans(columns, _ALIGNMENT * math.ceil(columns / (_ALIGNMENT * count)))
    return [partial(work, slice(start + a, start + b)) for a, b in cuts]


def _run(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    return parallel_map(call, tasks) if is_quiet() else [task() for task in tasks]
