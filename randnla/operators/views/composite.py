"""Operators defined in terms of another: rescaled, deflated, augmented and preconditioned."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from typing_extensions import override

from randnla.core.repairs import may_probe
from randnla.core.scaling import safe_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array
from randnla.operators import blocks
from randnla.operators.base import Operator, Sketch
from randnla.operators.blocks.basis import Basis
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.operators.views.base import RowwiseView

_MILD = 2**16  # a scale whose square, twice over, is within the range of single precision


class Rescaled(RowwiseView):
    """c·A, for a power of two c that brings an extreme ‖A‖ near 1."""

    def __init__(self, A: Operator, c: float) -> None:
        super().__init__(A)
        self._c = c
        if A.singular_bounds is not None:
            self.singular_bounds = (c * A.singular_bounds[0], c * A.singular_bounds[1])

    @override
    def product(self, X: Array) -> Array:
        return self._A.product(self._c * X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._c * self._A.adjoint_product(Y)

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if B is None and 1 / _MILD < self._c < _MILD:  # Nothing can leave the range on the way.
            return None, self._c**2 * self._A.fused_product(X, None, w)[1]
        Y, Z = self._A.fused_product(self._c * X, B, w)
        return Y, self._c * Z

    @override
    def _of_band(self) -> Callable[[Operator, slice], Operator]:
        c = self._c
        return lambda band, _: Rescaled(band, c)

    @override
    def sketched(self, S: Sketch) -> Array:
        return self._c * self._A.sketched(S)

    @override
    def read_rows(self, I: Array) -> Array:
        return self._c * self._A.read_rows(I)

    @override
    def read_columns(self, J: Array) -> Array:
        return self._c * self._A.read_columns(J)

    @override
    def read_diagonal(self) -> Array:
        return self._c * self._A.read_diagonal()

    @override
    def read_norm(self) -> float | None:
        value = self._A.read_norm()
        return None if value is None else self._c * value


@sparse_form.register
def _(A: Rescaled) -> SparseForm | None:
    form = sparse_form(A._A)
    return form and form.scaled(1.0, A._c)


def rescaled(A: Operator, c: float) -> Operator:
    """Return c·A as a view."""
    return A if c == 1 else Rescaled(A, c)


class Deflated(Operator):
    """A − Q B, given Q and Bᴴ as they stand now."""

    def __init__(self, A: Operator, Q: Basis, Bh: Basis) -> None:
        super().__init__(A.dtype, A.shape, A.name)
        self._A = A
        self._Q = Q
        self._Bh = Bh
        self.medium = A.medium

    @override
    def product(self, X: Array) -> Array:
        return self._Q.subtract(self._Bh.inner(X), self._A.product(X))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._Bh.subtract(self._Q.inner(Y), self._A.adjoint_product(Y))


def safely_scaled(A: Operator, rng: Generator, size: float | None = None) -> tuple[Operator, float]:
    """Return c·A and c, at a scale where squaring is safe. Without `size`, it takes a product."""
    probe = standard_normal(rng, (A.shape[1], 1), A.dtype)
    if size is None:
        size = blocks.norm(A @ probe) if may_probe() else 1.0
    c = safe_scale(size, A.dtype)
    return rescaled(A, c), c


def deflated(A: Operator, L: Array, R: Array) -> Operator:
    """Return A − L R as a view."""
    return Deflated(A, Basis.of(L), Basis.of(R.conj().T))


class Augmented(Operator):
    """[A; δI], which turns a ridge penalty δ²‖x‖² into rows."""

    def __init__(self, A: Operator, delta: float) -> None:
        super().__init__(A.dtype, (sum(A.shape), A.shape[1]), A.name)
        self._A = A
        self._m = A.shape[0]
        self._delta = delta
        self.medium = A.medium

    @override
    def product(self, X: Array) -> Array:
        return blocks.stack(self._A.product(X), self._delta * X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._A.adjoint_product(Y[: self._m]) + self._delta * Y[self._m :]

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if w is not None:
            return super().fused_product(X, B, w)
        top, Z = self._A.fused_product(X, None if B is None else B[: self._m])
        bottom = self._delta * X if B is None else blocks.add(B[self._m :], X, self._delta)
        Y = None if B is None or top is None else blocks.stack(top, bottom)
        return Y, Z + self._delta * bottom

    @override
    def read_norm(self) -> float | None:
        value = self._A.read_norm()
        return None if value is None else math.hypot(value, self._delta * math.sqrt(self.shape[1]))


def augmented(A: Operator, delta: float) -> Operator:
    """Return [A; δI] as a view, or `A` itself if δ is 0."""
    return Augmented(A, delta) if delta else A


class Preconditioned(Operator):
    """A M, with whatever is known of its singular values."""

    def __init__(self, A: Operator, M: Operator, bounds: tuple[float, float] | None) -> None:
        super().__init__(np.result_type(A.dtype, M.dtype), (A.shape[0], M.shape[1]), A.name)
        self._A = A
        self._M = M
        self.singular_bounds = bounds
        self.medium = A.medium

    @override
    def product(self, X: Array) -> Array:
        return self._A.product(self._M.product(X))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._M.adjoint_product(self._A.adjoint_product(Y))

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        Y, Z = self._A.fused_product(self._M.product(X), B, w)
        return Y, self._M.adjoint_product(Z)


class Budgeted(Operator):
    """A, known only by its products, with a count of those for an estimator to budget by."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A.dtype, A.shape, A.name)
        self._A = A
        self.matvecs = 0
        self.accuracy = A.accuracy
        self.medium = A.medium

    @override
    def product(self, X: Array) -> Array:
        return self._counted(self._A.product(X))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._counted(self._A.adjoint_product(Y))

    def _counted(self, product: Array) -> Array:
        self.matvecs = self.matvecs + product.shape[1]
        self.accuracy = self._A.accuracy
        return product
