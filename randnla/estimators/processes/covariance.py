"""scikit-learn's constant, white, RBF and Matérn kernels, and their sums and products, as ours.

As there, θ holds the logarithms of the hyperparameters that are not fixed. A *slot* indexes it.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from sklearn.gaussian_process import kernels

from randnla.backend.blas import quiet_blas
from randnla.backend.threads import spans, summed_over
from randnla.core.memory import require_memory
from randnla.core.types import Array
from randnla.operators.base import Operator
from randnla.operators.storage.kernel_functions import MAX_NU, RBF, Matern
from randnla.operators.storage.kernel_matrix import KernelMatrix
from randnla.operators.storage.kernel_sums import SumOfProducts, length_derivatives, tile
from randnla.operators.views.scaled import scaled

_SIDE = 256  # of a tile
_KEPT_BYTES = 2**29  # of the tiles that are too dear to evaluate afresh in every product
_MOST_LOG = 300  # An unbounded search could otherwise overflow.
_PARAMETERS = {
    kernels.ConstantKernel: "constant_value",
    kernels.WhiteKernel: "noise_level",
    kernels.RBF: "length_scale",
    kernels.Matern: "length_scale",
}


class Observations(NamedTuple):
    """The samples, a column for each target, and each sample's own variance of noise."""

    X: Array
    Y: Array
    alpha: Array

    def subset(self, I: Array) -> "Observations":
        """Return some of the samples."""
        return Observations(self.X[I], self.Y[I], self.alpha[I])


class Factor(NamedTuple):
    """A kernel, and the slot of its first length scale unless those are fixed."""

    kernel: RBF | Matern
    slot: int | None


class Term(NamedTuple):
    """scale·Π factors. The scale is a product of constants, of which those in `slots` are free."""

    scale: float = 1.0
    slots: tuple[int, ...] = ()
    factors: tuple[Factor, ...] = ()
    is_white: bool = False

    def times(self, other: "Term") -> "Term":
        """Return the product."""
        return Term(
            self.scale * other.scale,
            self.slots + other.slots,
            self.factors + other.factors,
            self.is_white or other.is_white,
        )


@frozen(eq=False, slots=False)
class Covariance:
    """A kernel at one θ, multiplied out: the `signal` K, and the `white` terms of the noise."""

    signal: list[Term]
    white: list[Term]
    n_dims: int

    @classmethod
    def of(cls, kernel: Any, theta: Array | None = None) -> "Covariance":
        """Translate a kernel that has no `foreign_part`, by default at its own θ."""
        terms, n_dims = _expanded(kernel, theta, 0)
        signal = [term for term in terms if not term.is_white]
        white = [term for term in terms if term.is_white]
        return cls(signal, white, n_dims)

    @property
    def variance(self) -> float:
        """That of the signal at any point."""
        return sum(term.scale for term in self.signal)

    @property
    def noise(self) -> float:
        """The variance of the noise. Every factor is 1 on the diagonal."""
        return sum(term.scale for term in self.white)

    def noise_gradient(self) -> Array:
        """Return the derivatives of that."""
        gradient = np.zeros(self.n_dims)
        for term in self.white:
            gradient[list(term.slots)] += term.scale
        return gradient

    def operator(self, X: Array) -> Operator:
        """Return K on a set of points, without forming it."""
        if [len(term.factors) for term in self.signal] != [1]:
            return KernelMatrix(X, kernel=self._kernel, memory=_KEPT_BYTES)
        # A single kernel has compiled loops for whole products.
        K = KernelMatrix(X, kernel=self.signal[0].factors[0].kernel, memory=_KEPT_BYTES)
        return scaled(K, rows=np.full(len(X), self.variance))

    def array(self, X: Array, Y: Array) -> Array:
        """Return K between two sets of points."""
        require_memory(len(X) * len(Y), X.dtype, f"A {len(X)}×{len(Y)} covariance")
        K = np.empty((len(X), len(Y)))

        def fill(I: slice, J: slice, _: Array) -> None:
            K[I, J] = self.tile(X[I], Y[J], K.size)

        sum_over_tiles(fill, len(X), len(Y))
        return K

    def tile(self, X: Array, Y: Array, entries: int) -> Array:
        """Do the same on one thread, as a small part of a job of so many entries."""
        return tile(self._kernel, X, Y, entries)

    def derivatives(self, X: Array, Y: Array, entries: int) -> Iterator[tuple[int, Array]]:
        """Yield slots, each with a part of the tile's derivative there. A slot may have several."""
        for term in self.signal:
            values = [tile(factor.kernel, X, Y, entries) for factor in term.factors]
            if term.slots:
                whole = np.broadcast_to(math.prod(values, start=term.scale), (len(X), len(Y)))
                yield from ((slot, whole) for slot in term.slots)
            for i, (kernel, first) in enumerate(term.factors):
                if first is not None:
                    others = math.prod(values[:i] + values[i + 1 :], start=term.scale)
                    parts = length_derivatives(kernel, X, Y, entries, values[i], others)
                    yield from enumerate(parts, first)

    @cached_property
    def _kernel(self) -> SumOfProducts:
        scales = tuple(term.scale for term in self.signal)
        factors = tuple(tuple(factor.kernel for factor in term.factors) for term in self.signal)
        return SumOfProducts(scales, factors)


def foreign_part(kernel: Any) -> Any:
    """Return a part of a kernel that `Covariance` cannot stand for, or ``None`` if there is none.

    A subclass may compute anything, so it is foreign too.
    """
    return next((leaf for leaf in _leaves(kernel) if not _is_native(leaf)), None)


def sum_over_tiles(
    add: Callable[[slice, slice, Array], None],
    rows: int,
    columns: int | None = None,
    *,
    shape: tuple[int, ...] = (),
) -> Array:
    """Return the sum, of this shape, of what ``add(I, J, total)`` adds for each tile of a matrix.

    Without `columns` the matrix is square, and the tiles below the diagonal are left out.
    """
    bands = [slice(*span) for span in spans(rows, _SIDE)]
    strips = [slice(*span) for span in spans(columns or rows, _SIDE)]

    def add_band(i: int, total: Array) -> None:
        for J in strips[0 if columns else i :]:
            add(bands[i], J, total)

    with quiet_blas(rows * (columns or rows)):
        return summed_over(len(bands), add_band, lambda: np.zeros(shape))


def _leaves(kernel: Any) -> list[Any]:
    if type(kernel) in (kernels.Sum, kernels.Product):
        return _leaves(kernel.k1) + _leaves(kernel.k2)
    return [kernel]


def _is_native(leaf: Any) -> bool:
    if type(leaf) not in _PARAMETERS:
        return False
    values = np.asarray(getattr(leaf, _PARAMETERS[type(leaf)]), float)
    if not isinstance(leaf, kernels.RBF):
        return values.ndim == 0 and 0 <= float(values) < math.inf
    nu = getattr(leaf, "nu", math.inf)
    has_order = 0 < nu <= MAX_NU or nu == math.inf
    return has_order and values.ndim <= 1 and bool(np.all((values > 0) & (values < math.inf)))


def _expanded(kernel: Any, theta: Array | None, slot: int) -> tuple[list[Term], int]:
    """Return the terms of a kernel whose hyperparameters start at `slot`, and where they end."""
    if type(kernel) in (kernels.Sum, kernels.Product):
        left, slot = _expanded(kernel.k1, theta, slot)
        right, slot = _expanded(kernel.k2, theta, slot)
        if type(kernel) is kernels.Sum:
            return left + right, slot
        return [first.times(second) for first in left for second in right], slot

    name = _PARAMETERS[type(kernel)]
    values = np.ravel(getattr(kernel, name)).astype(float)
    is_free = not getattr(kernel, f"hyperparameter_{name}").fixed
    end = slot + len(values) * is_free
    if is_free and theta is not None:
        values = np.exp(np.clip(theta[slot:end], -_MOST_LOG, _MOST_LOG))
    if isinstance(kernel, kernels.RBF):
        factor = Factor(_radial(kernel, values.tolist()), slot if is_free else None)
        return [Term(factors=(factor,))], end
    is_white = type(kernel) is kernels.WhiteKernel
    return [Term(float(values[0]), tuple(range(slot, end)), is_white=is_white)], end


def _radial(kernel: Any, lengths: list[float]) -> RBF | Matern:
    length_scale = lengths if len(lengths) > 1 else lengths[0]
    nu = getattr(kernel, "nu", math.inf)
    if nu == math.inf:
        return RBF(length_scale=length_scale)
    return Matern(length_scale=length_scale, nu=nu)
