"""Reading a diagonal exactly, with a discount for the products that have been taken already.

If Y = AW is known, choose rows I in which W is well conditioned, and read only the other columns
J. Then A[I, I] = (Y[I] − A[I, J]·W[J])·W[I]⁻¹. So sampling that fails has cost nothing.
"""

import math

import numpy as np
import scipy.linalg
from typing_extensions import override

from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, DType, in_double
from randnla.operators import blocks
from randnla.operators.base import Operator, panels
from randnla.operators.views.composite import Budgeted
from randnla.traces.samples import Mean, product_error

_KEPT_ENTRIES = 2**24  # of the vectors, and as many of their images: 256 MB in double precision
_APART = 0.01  # A vector at this angle to the others is always worth keeping,
_MARGIN = 100  # and a nearer one if its magnified errors stay so far within the tolerance.
_FEW = 8  # probes, whose images show no rank
_LONG = 1 / 4  # of n. Deflation that takes more products is no better than reading.


class Recorded(Budgeted):
    """A, with a budget of `most` products, which it `keeps` in case `tol` calls for reading it."""

    def __init__(self, A: Operator, most: int, tol: float | None, *, keeps: bool = True) -> None:
        super().__init__(A)
        self.most = most
        self.tol = tol
        n = A.shape[0]
        self._room = _KEPT_ENTRIES // n if keeps and tol and n <= most else 0
        self._W: list[Array] = []
        self._Y: list[Array] = []
        self.least_rank = 0.0

    @override
    def product(self, X: Array) -> Array:
        is_first = not self.matvecs
        Y = super().product(X)
        if is_first and self.tol and X.shape[1] > _FEW:
            self.least_rank = _effective_rank(Y)
        if X.shape[1] <= self._room:
            self._room -= X.shape[1]
            self._W.append(X)
            self._Y.append(Y)
        return Y

    def is_better_read(self, wanted: float, rank: float) -> bool:
        """Tell whether to give up: sampling wants so many products, and deflation two a `rank`."""
        n = self.shape[0]
        kept = sum(W.shape[1] for W in self._W)
        is_slow = wanted > n and max(self.matvecs, 2 * rank) >= _LONG * n
        return is_slow and self.matvecs - kept + n <= self.most

    def read(self, *, whole: bool) -> Mean | None:
        """Do as `exact` does, if the budget allows."""
        n = self.shape[0]
        W, Y = self._independent()
        k = W.shape[1]
        if self.matvecs + n - k > self.most:
            return None
        if not k:
            return exact(self, whole=whole)
        I, J = np.split(np.argsort(scipy.linalg.lu(W, p_indices=True)[0]), [k])
        d = np.zeros(n, W.dtype)
        known = Y[I]
        for start, stop in panels((n, n - k)):
            part = J[start:stop]
            C = self.columns(part)
            d[part] = C[part].diagonal()
            known -= C[I] @ W[part]
        inverse = np.linalg.inv(W[I])
        d[I] = np.einsum("ij,ji->i", known, inverse)
        solved = np.zeros(n)
        solved[I] = product_error(self) * column_norms(column_norms(Y)[:, None] * inverse)
        return _as_mean(self, d, solved, whole)

    def _independent(self) -> tuple[Array, Array]:
        """Return unit vectors W, without those that nearly repeat the others, and AW."""
        n = self.shape[0]
        dtype = in_double(self.dtype)
        W, Y = (np.hstack([np.zeros((n, 0), dtype), *parts]) for parts in (self._W, self._Y))
        self._room = 0
        self._W = []
        self._Y = []
        if not (W.size and self.tol):
            return W, Y
        units = ratio(1.0, column_norms(W))
        error = product_error(self)
        W *= units
        angle = min(_APART, max(math.sqrt(error), _MARGIN * error / self.tol))
        (pstrf,) = scipy.linalg.get_lapack_funcs(("pstrf",), (W,))
        order, rank = pstrf(blocks.inner(W, W), tol=angle**2)[1:3]
        kept = order[: min(rank, n - 1)] - 1
        return W[:, kept], Y[:, kept] * units[kept]


def _effective_rank(Y: Array) -> float:
    """Estimate ‖A‖_F⁴/‖AᴴA‖_F², which is at most the rank, by the angles between random images."""
    with np.errstate(all="ignore"):
        U = blocks.scale(Y, ratio(1.0, column_norms(Y)))
        b = Y.shape[1]
        return float(ratio(b * (b - 1) / 2, norm(np.triu(blocks.inner(U, U), 1)) ** 2))


def exact(A: Operator, *, whole: bool) -> Mean:
    """Read the diagonal, and sum it if the `whole` is wanted."""
    return _as_mean(A, A.diagonal(), np.zeros(1), whole)


def _as_mean(A: Operator, d: Array, solved: Array, whole: bool) -> Mean:
    """Allow for the errors of the products, and for the independent ones of `solved` entries."""
    errors = product_error(A) * np.maximum(np.abs(d, dtype=np.float64), A.accuracy and norm(d))
    values = np.asarray(d.sum(dtype=np.result_type(d, np.float64)) if whole else d)
    bias = errors.sum() + norm(solved) if whole else errors + solved
    mean = Mean.of(np.stack([values, values], axis=-1), bias)
    return mean if whole else in_precision_of(mean, A.dtype)


def in_precision_of(mean: Mean, dtype: DType) -> Mean:
    """Give an estimate of a diagonal the dtype of the matrix."""
    return mean._replace(value=mean.value.astype(dtype))
