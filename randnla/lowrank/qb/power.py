"""Data-aware sketches, aligned with the leading right singular vectors."""

import math
from abc import abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.orthogonalization import CholeskyOrth, Stabilizer, fast_qr
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_rank
from randnla.core.components import check_shapes
from randnla.core.events import observed, report
from randnla.core.fields import component, count
from randnla.core.repairs import may_repair, repair
from randnla.core.scaling import unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import require_rank
from randnla.operators import blocks
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.dense import Gaussian

_LEAST_CUTOFF = 16  # eps: the part of a zero singular value's rounding that does not grow with A


class TallSketchOpGen(Algorithm):
    """A way to choose the matrix S of a column sketch AS.

    Built in: `TSOG1`.
    """

    @abstractmethod
    def __call__(self, A: Operand, k: int, *, rng: RNGLike = None) -> Array | SketchOp:
        """Return an n×k matrix whose range leans towards the leading right singular vectors."""


@frozen(kw_only=True)
class TSOG1(TallSketchOpGen):
    """Power iteration on an oblivious sketch.

    Each step sharpens the decay of the spectrum that a range finder sees.

    For an even p; with an odd one, S starts as an m×k sketch, and Aᴴ comes first::

        S = sketch(n, k)
        for i = 1, …, p
            S = AS if i is odd, else AᴴS
            if q divides i, S = stabilizer(S)

    Parameters
    ----------
    p
        The number of products with A or Aᴴ, odd or even. With 0, the result is the `SketchOp`.
    q
        Stabilise after every `q` products. Above 1 it saves a little time, but loses singular
        values below eps^(1/q) of the largest.
    sketch, stabilizer
        What to start from, and how to keep the columns apart. If a sparse or discrete sketch
        loses rank, one more product, with a Gaussian one, mends it.

    References
    ----------
    Murray et al. (2023), §C.2.1.
    """

    p: int = count(2, minimum=0)
    q: int = count(1)
    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    stabilizer: Stabilizer = component(Stabilizer, CholeskyOrth())

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array | SketchOp:
        A = as_operator(A)
        rng = as_generator(rng)
        k = check_rank(k, A)
        require_rank(A, k)

        # The last product is with Aᴴ, so the first is too if p is odd.
        length = A.shape[0] if self.p % 2 else A.shape[1]
        S: Array | SketchOp = draw(self.sketch, length, k, rng, A.dtype)
        for i in range(1, self.p + 1):
            is_adjoint = (self.p - i) % 2 == 0
            Y = sample_range(A.H if is_adjoint else A, S, rng)
            S = blocks.scale(Y, unit_scale(blocks.norm(Y), Y.dtype))
            if i % self.q == 0:
                S = _stabilized(self.stabilizer, S, A, rng)
            if report(total=self.p) and is_adjoint:  # Only then has S the right shape.
                break
        return S


def _stabilized(stabilizer: Stabilizer, Y: Array, A: Operator, rng: Generator) -> Array:
    S = stabilizer(Y, rng=rng)
    check_shapes(stabilizer, "stabilizer", S, S=(len(Y), "k"))
    return blocks.adopt(S, A, "stabilizer")


def checked_tsog(tsog: TallSketchOpGen, A: Operator, k: int, rng: Generator) -> Array | SketchOp:
    """Call any implementation, and require an S that A can multiply."""
    S = tsog(A, k, rng=rng)
    check_shapes(tsog, "tsog", S, S=(A.shape[1], "k"))
    return S


def sample_range(A: Operator, S: Array | SketchOp, rng: Generator) -> Array:
    """Return ``A @ S``.

    A sparse or discrete sketch can miss a direction altogether. If such a one gives dependent
    columns, a Gaussian sketch takes its place, at the cost of one more product.
    """
    Y = blocks.adopt(A @ S, A, "the sketch")
    if may_repair() and isinstance(S, SketchOp) and S.may_lose_rank and S.shape[1] < S.shape[0]:
        s = np.linalg.svdvals(fast_qr(Y)[1] * unit_scale(blocks.norm(Y), Y.dtype))
        if s[-1] <= eps(Y.dtype) * (_LEAST_CUTOFF + math.sqrt(max(A.shape))) * s[0]:
            repair("the sketch gave dependent columns", "a Gaussian one replaced it")
            return A @ Gaussian()(*S.shape, rng=rng, dtype=A.dtype)
    return Y


def explicit(S: Array | SketchOp, A: Operator) -> Array:
    """Form the entries of a right sketching operator, in the precision of A."""
    return blocks.adopt(S.toarray() if isinstance(S, SketchOp) else S, A, "tsog")
