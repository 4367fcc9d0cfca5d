"""Block Krylov spaces of a Hermitian G, such as AᴴA, which can be restarted and widened.

A space has an orthonormal basis V and a *frontier* F, orthogonal to V, with range(GV) ⊂ [V F].
That still holds if a step takes only a part of F, and leaves the rest waiting.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.dense_svd import small_svd
from randnla.classical.gram_schmidt import orthogonalize
from randnla.classical.orthogonalization import fast_qr, unmultiplied_qr
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, eps, is_single
from randnla.lowrank.krylov.recurrence import Recurrence, suits_recurrence
from randnla.lowrank.spectral.evd import merits, wanted_first
from randnla.norms.residual import RelativeError
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis

WITNESSES = 4  # probes that widen the space after a failure: half a panel of our loops
_SMALL_ORDER = 64
_AV_PART = 6  # AV is kept while it has at most one entry for so many of A's.

Product = Callable[[Array], Array]


class Ritz(NamedTuple):
    """Ritz pairs, best first: G V yⱼ = θⱼ V yⱼ + F ρⱼ. Here s is θ, or its root if G = AᴴA.

    Attributes
    ----------
    values
        s in double precision, on a scale that descends from the most wanted: s, −s or its size.
    residuals
        The norm of each Av − θv; or if G = AᴴA, of each Aᴴu − sv, since Av = su holds as it is.
    largest
        The best guess so far at ‖A‖.
    rank
        How many pairs are wanted, once there are enough to tell.
    error
        That of approximating A by all the pairs, where a tolerance needs it.
    """

    s: Array
    Y: Array
    rho: Array
    values: Array
    residuals: Array
    largest: float
    rank: int | None = None
    error: RelativeError | None = None

    @classmethod
    def of_square(cls, s: Array, Y: Array, rho: Array) -> "Ritz":
        """Describe the pairs of G = AᴴA."""
        residuals = np.asarray(ratio(_lengths(rho), s))
        return cls(s, Y, rho, s.astype(np.float64), residuals, float(s[0]))

    @property
    def k(self) -> int:
        """How many of these pairs count: all of them, until the rank is known."""
        return min(self.rank or len(self.s), len(self.s))


class KrylovSpace(ABC):
    """The basis and the frontier; a subclass keeps the projection of A in its own way."""

    power = 1  # to which the s of a `Ritz` is raised in G
    recurrence: Recurrence | None = None  # It holds the space, while that grows by single vectors.

    def __init__(self, A: Operator, start: Array, rng: Generator, limit: int = 0) -> None:
        self.A = A
        self._rng = rng
        self.V = Basis(A.shape[1], A.dtype, limit + start.shape[1])
        self.F = orthogonalize(self.V, start, rng)[0]
        self._coupling = np.zeros((self.F.shape[1], 0), A.dtype)  # FᴴGV
        self._waiting = 0  # the last columns of F, which the next step is to leave there

    @property
    def is_squared(self) -> bool:
        """Whether G is AᴴA, and not A itself."""
        return self.power == 2

    @property
    def is_by_vectors(self) -> bool:
        """Whether it grows by single vectors, with partial reorthogonalisation."""
        return self.recurrence is not None

    @property
    def incoming(self) -> Array:
        """The part of the frontier that the next step moves into the basis."""
        return self.F[:, : -self._waiting] if self._waiting else self.F

    def focus(self, R: Array, least: int, level: float) -> None:
        """Have the next step take only the directions in which the residuals FR exceed `level`.

        They are made up to `least` by the next in size.
        """
        W, sizes, _ = np.linalg.svd(R, full_matrices=len(R) > R.shape[1])
        count = max(least, int(np.sum(sizes > level)))
        self._waiting = max(self.F.shape[1] - count, 0)
        if self._waiting:
            W = W.astype(self.F.dtype)
            self.F = blocks.times(self.F, W)
            self._coupling = W.conj().T @ self._coupling

    @abstractmethod
    def expand(self) -> None:
        """Move what is `incoming` into the basis, at the price of its product with G."""

    @abstractmethod
    def ritz(self) -> Ritz:
        """Return the Ritz pairs. The methods below refer to the latest ones."""

    @abstractmethod
    def restart(self, keep: int) -> None:
        """Shrink the basis to the leading Ritz vectors."""

    def widen(self, X: Array) -> None:
        """Add the directions of `X` to the frontier."""
        F = orthogonalize(self.V, blocks.join(self.F, X), self._rng)[0]
        self._coupling = blocks.inner(F, self.F) @ self._coupling
        self.F = F

    def probing(
        self, product: Product, Psi: Array, X: Array
    ) -> Iterator[tuple[float, float, Array]]:
        """Yield α, β and the next block of Lanczos on C + FΨFᴴ, where C is G outside the basis.

        It starts from X, of unit norm and orthogonal to V, and takes a block as one long vector.
        """
        if self.recurrence:
            yield from self.recurrence.probing(product, Psi.real.item(), X)
        before = X
        beta = 0.0
        while True:
            Z = blocks.add(product(X), blocks.times(self.F, Psi @ blocks.inner(self.F, X)))
            alpha = float(np.trace(blocks.inner(X, Z)).real)
            Z = self._purged(blocks.add(blocks.add(Z, X, -alpha), before, -beta))
            beta = blocks.norm(Z)
            before = X
            X = blocks.scale(Z, 1 / beta if beta else 0.0)
            yield alpha, beta, X

    def _purged(self, Z: Array) -> Array:
        """Project V out to rounding level: G magnifies what is left along its leading vectors."""
        overlap = self.V.inner(Z)
        Z = self.V.subtract(overlap, Z)
        return self.V.project_out(Z) if norm(overlap) > 2 * blocks.norm(Z) else Z

    def _coupled(self) -> int:
        """Count the last columns of the basis that reach the frontier: one block, or all."""
        reaching = np.flatnonzero(self._coupling.any(axis=0))
        return self.V.width - int(reaching[0]) if len(reaching) else 0

    def _advance(self, Z: Array) -> Array:
        """Absorb what is `incoming`, take the next frontier from its product Z, and return VᴴZ."""
        if self._waiting:
            return self._advance_in_part(Z)
        before = self.V.width
        coupled = self._coupled() + self.F.shape[1]
        self.V.append(self.F)
        if isinstance(Z, np.ndarray):
            Z = np.asfortranarray(Z)  # as the basis is: a sparse product comes by rows
        self.F, H, R = orthogonalize(self.V, Z, self._rng, coupled=coupled)
        self._coupling = np.hstack([np.zeros((len(R), before), R.dtype), R])
        return H

    def _advance_in_part(self, Z: Array) -> Array:
        taken = Z.shape[1]
        waiting = self._waiting
        self._waiting = 0
        self.V.append(self.F[:, :taken])
        self.F, H, R = orthogonalize(self.V, blocks.join(self.F[:, taken:], Z), self._rng)
        self._coupling = np.hstack([R[:, :waiting] @ self._coupling[taken:], R[:, waiting:]])
        return H[:, waiting:]


class LanczosSpace(KrylovSpace):
    """A space that keeps T = VᴴGV. It is restarted by the time it has `limit` vectors, if not 0.

    Then, from one vector in double precision and in memory, it grows by a `Recurrence`, and cannot
    be widened.
    """

    _theta: Array
    _Y: Array

    def __init__(self, A: Operator, start: Array, rng: Generator, limit: int) -> None:
        super().__init__(A, start, rng, limit)
        self._T = np.zeros((0, 0), A.dtype)  # Only its upper triangle is read.
        if limit and start.shape[1] == 1 and suits_recurrence(A):
            self.recurrence = Recurrence(self.F, limit, rng)

    @override
    def restart(self, keep: int) -> None:
        Y = self._Y[:, :keep]
        theta = self._theta[:keep]
        if self.recurrence:
            self.recurrence.restart(Y, theta)
            self.V, self.F, self._T, self._coupling = self.recurrence.state()
        else:
            self.V.rotate(Y)
            self._T = np.diag(theta).astype(self.A.dtype)
            self._coupling = self._coupling @ Y

    def _eigenpairs(self) -> tuple[Array, Array]:
        """Solve T. NumPy's LAPACK would wake its threads for one that is far too small for them."""
        if self.recurrence and len(self._T) <= _SMALL_ORDER:
            theta, Y = scipy.linalg.eigh(self._T, driver="evd", check_finite=False)
        else:
            theta, Y = np.linalg.eigh(self._T, UPLO="U")
        return theta, Y

    def _grow(self, product: Product) -> None:
        if self.recurrence:
            self.recurrence.advance(product)
            self.V, self.F, self._T, self._coupling = self.recurrence.state()
        else:
            self._T = _bordered(self._T, self._advance(product(self.incoming)))


class HermitianSpace(LanczosSpace):
    """Lanczos on A itself. `which` is the end of the spectrum that is wanted."""

    def __init__(self, A: Operator, start: Array, rng: Generator, which: str, limit: int) -> None:
        super().__init__(A, start, rng, limit)
        self._which = which
        self._largest = 0.0  # A restart may drop the Ritz value that showed it.

    @override
    def expand(self) -> None:
        self._grow(self.A.dot)

    @override
    def ritz(self) -> Ritz:
        theta, Y = self._eigenpairs()
        order = wanted_first(theta, self._which)
        self._theta = theta[order]
        self._Y = Y[:, order]
        self._largest = max(self._largest, float(np.abs(theta).max()))

        rho = self._coupling @ self._Y
        values = merits(self._theta.astype(np.float64), self._which)
        return Ritz(self._theta, self._Y, rho, values, _lengths(rho), self._largest)

    def projection(self, X: Array, k: int | None = None) -> Array:
        """Multiply by the approximation from the k leading Ritz pairs, or from all."""
        Y = self._Y[:, :k]
        return self.V.times(Y @ (self._theta[:k, None] * (Y.conj().T @ self.V.inner(X))))

    def vectors(self, k: int) -> Array:
        """Return the k leading Ritz vectors, orthonormal to rounding."""
        V = self.V.times(self._Y[:, :k])
        return fast_qr(V)[0] if self.recurrence else V


class SingularSpace(KrylovSpace):
    """A space of G = AᴴA."""

    power = 2

    @abstractmethod
    def triplets(self, k: int) -> tuple[Array, Array, Array]:
        """Return the SVD of A's projection onto the k leading Ritz vectors."""

    @abstractmethod
    def noise(self, s: Array) -> float:
        """Return the size below which Ritz values `s` are rounding errors."""

    @abstractmethod
    def projection(self, X: Array) -> Array:
        """Return A V Vᴴ X."""


class GramSpace(LanczosSpace, SingularSpace):
    """Lanczos on G: one fused pass a step, and no tall block is orthogonalised.

    It may resolve singular values only down to √eps of the largest, though `growth` usually shows
    that it does far better. If told to, it keeps AV, which saves a last product, for as long as
    that is small beside an A that is in memory, or has at most `image_width` columns.
    """

    def __init__(
        self,
        A: Operator,
        start: Array,
        rng: Generator,
        limit: int = 0,
        *,
        keeps_image: bool,
        image_width: int = 0,
    ) -> None:
        super().__init__(A, start, rng, limit)
        keeps_image = keeps_image and not (A.medium.is_slow or self.recurrence)
        self._AV: list[Array] | None = [] if keeps_image else None
        self._image_width = max(image_width, (A.stored_entries or 0) / (_AV_PART * A.shape[0]))
        self._errors = np.zeros(0)  # in single precision: in each column of GV, over eps·‖A‖

    @override
    def expand(self) -> None:
        width = self.incoming.shape[1]
        self._grow(self._gram_product)
        if not is_single(self.A.dtype):
            return
        self._errors = np.append(self._errors, np.sqrt(np.abs(self._T.diagonal()[-width:])))
        if 0 < self.F.shape[1] <= width:  # Keep strong and weak directions apart.
            W = small_svd(self._coupling[:, -width:])[0]
            self.F = blocks.times(self.F, W)
            self._coupling = W.conj().T @ self._coupling

    @override
    def ritz(self) -> Ritz:
        theta, Y = self._eigenpairs()
        self._theta = theta[::-1]
        self._Y = np.ascontiguousarray(Y[:, ::-1])
        s = np.sqrt(np.maximum(self._theta, 0))
        return Ritz.of_square(s, self._Y, self._coupling @ self._Y)

    @override
    def restart(self, keep: int) -> None:
        super().restart(keep)
        if is_single(self.A.dtype):
            self._errors = self._ritz_errors()[:keep]
        if self._AV is not None:
            self._AV = [self._image(self._Y[:, :keep])]

    @override
    def triplets(self, k: int) -> tuple[Array, Array, Array]:
        V = self.V.times(self._Y[:, :k])
        if self._AV is not None:
            return projected_svd(self._image(self._Y[:, :k]), V, overwrite=True)
        C = None
        if self.recurrence:  # A sparse product wants rows, and the basis is not quite orthonormal.
            V, C, _ = unmultiplied_qr(np.ascontiguousarray(V))
        return projected_svd(self.A @ V, V, C, overwrite=True)

    @override
    def noise(self, s: Array) -> float:
        return 4 * eps(s.dtype) ** 0.5 * float(s[0])

    @override
    def projection(self, X: Array) -> Array:
        return self._image(self.V.inner(X))

    def growth(self, least: float) -> float:
        """Return how many times squaring magnifies the rounding of the values from `least` up.

        The product Aᴴ(Av) is off by about eps·‖A‖·‖Av‖, so a value s whose vector is made of such
        v is off by eps·‖A‖ times their typical ‖Av‖/s. That ratio is ‖A‖/s at worst. But Lanczos
        finds the strong directions first, and weak Ritz vectors hold little of those.
        """
        s = np.maximum(np.sqrt(np.abs(self._theta)), least)
        return float(ratio(self._ritz_errors(), s).max(initial=1))

    def _gram_product(self, F: Array) -> Array:
        m = self.A.shape[0]
        width = F.shape[1]
        if self._AV is None or self.V.width + width > self._image_width:
            self._AV = None
            return self.A.gram_product(F)
        AF, Z = self.A.residual(-F, np.zeros((m, width), self.A.dtype, order="F"))
        self._AV.append(AF)
        return Z

    def _ritz_errors(self) -> Array:
        return column_norms(self._errors[:, None] * self._Y)

    def _image(self, C: Array) -> Array:
        """Return A V C."""
        if self._AV is None:
            return self.A @ self.V.times(C)
        self._AV = [blocks.join(*self._AV)]
        return blocks.times(self._AV[0], C)


class TwoSidedSpace(SingularSpace):
    """Block Golub–Kahan, with AV = UB: it resolves singular values down to eps of the largest."""

    def __init__(self, A: Operator, start: Array, rng: Generator) -> None:
        super().__init__(A, start, rng)
        self._U = Basis(A.shape[0], A.dtype)
        self._B = np.zeros((0, 0), A.dtype)

    @override
    def expand(self) -> None:
        AF = self.A @ self.incoming
        U, H, R = orthogonalize(self._U, AF, self._rng, coupled=self._coupled())
        self._U.append(U)
        self._B = _bordered(self._B, np.vstack([H, R]))
        self._advance(self.A.H @ U)

    @override
    def ritz(self) -> Ritz:
        self._W, self._s, self._Yh = small_svd(self._B)
        return Ritz.of_square(self._s, self._Yh.conj().T, self._coupling @ self._W * self._s)

    @override
    def restart(self, keep: int) -> None:
        self._U.rotate(self._W[:, :keep])
        self.V.rotate(self._Yh[:keep].conj().T)
        self._B = np.diag(self._s[:keep]).astype(self.A.dtype)
        self._coupling = self._coupling @ self._W[:, :keep]

    @override
    def triplets(self, k: int) -> tuple[Array, Array, Array]:
        V = self.V.times(self._Yh[:k].conj().T)
        return self._U.times(self._W[:, :k]), self._s[:k], V.conj().T

    @override
    def noise(self, s: Array) -> float:
        return 4 * eps(s.dtype) * float(s[0])

    @override
    def projection(self, X: Array) -> Array:
        return self._U.times(self._B @ self.V.inner(X))


def projected_svd(
    AV: Array, V: Array, C: Array | None = None, *, overwrite: bool = False
) -> tuple[Array, Array, Array]:
    """Return the SVD of A Q Qᴴ, where Q is orthonormal, and is V or else VC."""
    P, D, R = unmultiplied_qr(AV)  # AV = PDR
    if C is not None:
        R = R @ C
    W, s, Zh = small_svd(R)

    # Multiply the small factors first, so that each tall one is touched once.
    Z = Zh.conj().T
    if D is not None:
        W = D @ W
    if C is not None:
        Z = C @ Z
    U = blocks.times(P, W, overwrite=overwrite)
    V = blocks.times(V, Z, overwrite=overwrite)
    return U, s, V.conj().T


def _lengths(rho: Array) -> Array:
    return np.hypot.reduce(np.abs(rho), axis=0, initial=0, dtype=np.float64)


def _bordered(T: Array, columns: Array) -> Array:
    """Grow a square matrix by full-height columns, with zeros below the old ones."""
    return np.hstack([np.pad(T, ((0, len(columns) - len(T)), (0, 0))), columns])
