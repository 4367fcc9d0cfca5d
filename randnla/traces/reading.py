"""Reading a diagonal exactly, with a discount for the products that have been taken already.

If Y = AW is known, choose rows I in which W is well conditioned, and read only the other columns
J. Then A[I, I] = (Y[I] − A[I, J]·W[J])·W[I]⁻¹. So sampling that fails has cost nothing.
"""

import math

import numpy as np
import scipy.linalg
from typing_extensions import override

from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, in_double
from randnla.operators import blocks
from randnla.operators.base import Operator, panels
from randnla.operators.views.composite import Budgeted
from randnla.traces.samples import LEAST_PROBES, Mean, product_error

_KEPT_ENTRIES = 2**24  # of the vectors, and as many of their images: 256 MB in double precision
_SAFE_ANGLE = 0.01  # A vector at this angle to the others is always worth keeping,
_MARGIN = 100  # and a nearer one if its magnified errors stay so far within the tolerance.
_DEFLATION_SHARE = 1 / 4  # of n. Deflation that takes more products is no better than reading.


class Recorded(Budgeted):
    """A, with a `budget` of products, which it `keeps` in case `tol` calls for reading it."""

    def __init__(self, A: Operator, budget: int, tol: float | None, *, keeps: bool = True) -> None:
        super().__init__(A)
        self.budget = budget
        self.tol = tol
        self.effective_rank = 0.0  # as the first product shows it
        self._W: list[Array] = []
        self._Y: list[Array] = []
        self._room = 0  # for more columns of W
        if keeps and tol and A.shape[0] <= budget:
            self._room = _KEPT_ENTRIES // A.shape[0]

    @override
    def product(self, X: Array) -> Array:
        is_first = not self.matvecs
        Y = super().product(X)
        if is_first and self.tol and X.shape[1] > LEAST_PROBES:
            self.effective_rank = _effective_rank(Y)
        if X.shape[1] <= self._room:
            self._room -= X.shape[1]
            self._W.append(X)
            self._Y.append(Y)
        return Y

    def is_cheaper_to_read(self, needed: float, rank: float) -> bool:
        """Tell whether reading beats both sampling and deflation, and is within the budget.

        Sampling would take `needed` products, and deflation two for each unit of `rank`.
        """
        n = self.shape[0]
        kept = sum(W.shape[1] for W in self._W)
        is_sampling_slow = needed > n
        is_deflation_slow = max(self.matvecs, 2 * rank) >= _DEFLATION_SHARE * n
        is_affordable = self.matvecs + n - kept <= self.budget
        return is_sampling_slow and is_deflation_slow and is_affordable

    def read_rest(self, *, is_trace: bool) -> Mean | None:
        """Do as `read_exactly` does, by the products still missing, if the budget allows them."""
        n = self.shape[0]
        W, Y = self._independent_products()
        k = W.shape[1]
        if self.matvecs + n - k > self.budget:
            return None
        if not k:
            return read_exactly(self, is_trace=is_trace)

        # I holds the pivot rows of W's LU factorisation.
        order = np.argsort(scipy.linalg.lu(W, p_indices=True)[0])
        I = order[:k]
        J = order[k:]

        # Read the columns J, and take their part out of Y[I].
        d = np.zeros(n, W.dtype)
        remainder = Y[I]
        for start, stop in panels((n, n - k)):
            part = J[start:stop]
            C = self.columns(part)
            d[part] = C[part].diagonal()
            remainder -= C[I] @ W[part]

        # Solve for the diagonal of A[I, I]. The inverse magnifies the errors in Y.
        inverse = np.linalg.inv(W[I])
        d[I] = np.einsum("ij,ji->i", remainder, inverse)
        magnified = np.zeros(n)
        magnified[I] = product_error(self) * column_norms(column_norms(Y)[:, None] * inverse)
        return _with_rounding(self, d, magnified, is_trace)

    def _independent_products(self) -> tuple[Array, Array]:
        """End the record. Return its unit vectors W that are far from dependent, and Y = AW."""
        n = self.shape[0]
        empty = np.zeros((n, 0), in_double(self.dtype))
        W = np.hstack([empty, *self._W])
        Y = np.hstack([empty, *self._Y])
        self._room = 0
        self._W = []
        self._Y = []
        if not (W.size and self.tol):
            return W, Y

        # Pivoted Cholesky of WᴴW stops when all the other columns are within `angle` of its span.
        units = ratio(1.0, column_norms(W))
        W *= units
        error = product_error(self)
        angle = min(_SAFE_ANGLE, max(math.sqrt(error), _MARGIN * error / self.tol))
        pstrf = scipy.linalg.get_lapack_funcs("pstrf", (W,))
        _, order, rank, _ = pstrf(blocks.inner(W, W), tol=angle**2)
        kept = order[: min(rank, n - 1)] - 1
        return W[:, kept], Y[:, kept] * units[kept]


def read_exactly(A: Operator, *, is_trace: bool) -> Mean:
    """Read the diagonal, and sum it if the trace is wanted."""
    return _with_rounding(A, A.diagonal(), np.zeros(1), is_trace)


def _with_rounding(A: Operator, d: Array, magnified: Array, is_trace: bool) -> Mean:
    """Allow for the errors of the products, and for the independent ones of a solve with W."""
    sizes = np.abs(d, dtype=np.float64)
    if A.accuracy:  # The error of an inexact product may all fall on one entry.
        sizes = np.maximum(sizes, norm(d))
    errors = product_error(A) * sizes
    if is_trace:
        trace = d.sum(dtype=np.result_type(d, np.float64))
        return Mean.exact(trace, errors.sum() + norm(magnified))
    return Mean.exact(np.asarray(d), errors + magnified).in_precision(A.dtype)


def _effective_rank(Y: Array) -> float:
    """Estimate ‖A‖_F⁴/‖AᴴA‖_F², which is at most the rank, from images of random vectors.

    It is the reciprocal of the mean squared cosine between two of them.
    """
    pairs = Y.shape[1] * (Y.shape[1] - 1) / 2
    with np.errstate(all="ignore"):
        U = blocks.scale(Y, ratio(1.0, column_norms(Y)))
        cosines = np.triu(blocks.inner(U, U), 1)
        return float(ratio(pairs, norm(cosines) ** 2))
