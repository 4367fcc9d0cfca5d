"""Orthonormal bases for the dominant part of a matrix's range."""

from abc import abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.gram_schmidt import orthogonalize
from randnla.classical.orthogonalization import CholeskyOrth, Orth, fast_qr
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_rank
from randnla.core.components import check_shapes, complaint
from randnla.core.events import observed, report
from randnla.core.fields import component, count
from randnla.core.memory import require_memory
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.qb.power import TSOG1, TallSketchOpGen, checked_tsog, sample_range
from randnla.lowrank.results import phases
from randnla.operators import blocks
from randnla.operators.base import Operand, Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.convert import as_operator
from randnla.operators.operands import held_length
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.dense import Gaussian


class RangeFinder(Algorithm):
    """A way to approximate the span of the leading left singular vectors.

    Built in: `KrylovRF`, `RF1`.
    """

    @abstractmethod
    def __call__(self, A: Operand, k: int, *, rng: RNGLike = None) -> Array:
        """Return Q, with at most `k` orthonormal columns, such that A ≈ QQᴴA."""


@frozen(kw_only=True)
class RF1(RangeFinder):
    """Orthonormalise a single sketch of the columns.

    The cheapest range finder. When singular values decay slowly, raise ``tsog.p`` or use
    `KrylovRF`.

    It is::

        S = tsog(A, k)
        Q = orth(AS)

    Parameters
    ----------
    tsog
        Makes S.
    orth
        Orthonormalises AS.

    References
    ----------
    Murray et al. (2023), §C.2.2.
    """

    tsog: TallSketchOpGen = component(TallSketchOpGen, TSOG1())
    orth: Orth = component(Orth, CholeskyOrth())

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        rng = as_generator(rng)
        S = checked_tsog(self.tsog, A, check_rank(k, A), rng)
        Q = self.orth(sample_range(A, S, rng), rng=rng)
        check_shapes(self.orth, "orth", Q, Q=(A.shape[0], "k"))
        return Q


@frozen(kw_only=True)
class KrylovRF(RangeFinder):
    """The best k directions in the block Krylov space of AS, (AAᴴ)AS, …, (AAᴴ)^depth AS.

    For slow decay: it needs about the square root of the products that power iteration does, but
    holds ``depth + 1`` blocks at once::

        Y = A·sketch(n, k);  Q = [ ]
        for i = 0, …, depth
            Qᵢ = orth(Y − QQᴴY);  Q = [Q, Qᵢ]
            Y = A·orth(AᴴQᵢ)
        Q = Q·(the k leading left singular vectors of QᴴA)

    Parameters
    ----------
    depth
        The highest power of AAᴴ.
    sketch
        The distribution of S.

    References
    ----------
    Musco and Musco (2015). Randomized block Krylov methods for stronger and faster approximate
    singular value decomposition.
    """

    depth: int = count(2, minimum=0)
    sketch: SketchOpGen = component(SketchOpGen, Gaussian())

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        k = check_rank(k, A)
        require_memory(held_length(A) * min(m, k * (self.depth + 1)), A.dtype, "The Krylov basis")

        # An orthonormal basis Q of the Krylov space, and Bᴴ = AᴴQ.
        Q = Basis(m, A.dtype)
        Bh = Basis(n, A.dtype)
        S = draw(self.sketch, n, k, rng, A.dtype)
        Y = sample_range(A, S, rng)
        for remaining in range(self.depth, -1, -1):
            block = orthogonalize(Q, Y, rng)[0]
            Q.append(block)
            Z = A.H @ block
            Bh.append(Z)
            if report(total=self.depth + 1) or not remaining or Q.width == m:
                break
            Y = A @ fast_qr(Z)[0]

        # The left singular vectors of B, from the triangular factor of Bᴴ.
        R = blocks.qr(Bh.toarray())[1]
        Wh = np.linalg.svd(R, full_matrices=False).Vh[:k]
        # Signs come from the first block, since rounding errors can rotate the later ones.
        return Q.times(Wh.conj().T * phases(Wh[:, :k]))


def checked_rf(rf: RangeFinder, A: Operator, k: int, rng: Generator) -> Array:
    """Call any implementation, and return its Q in the precision of A."""
    Q = rf(A, k, rng=rng)
    check_shapes(rf, "rf", Q, Q=(A.shape[0], "k"))
    if np.shape(Q)[1] > k:
        raise ValueError(complaint(rf, "rf", f"Q with at most {k} columns", Q))
    return blocks.adopt(Q, A, "rf")
