"""An SVD and an EVD that need only one read of A."""

import math
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.dense_svd import small_svd, wide_svd
from randnla.classical.orthogonalization import fast_qr
from randnla.classical.span import Span
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.scaling import ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, DType, MatrixLike, RNGLike
from randnla.lowrank.accuracy import Truncation, check_fixed_rank
from randnla.lowrank.one_pass.qb import left_size
from randnla.lowrank.one_pass.reading import OnePass
from randnla.lowrank.results import EVDResult, SVDResult, evd_result, svd_result
from randnla.lowrank.spectral.evd import EVDecomposer, small_evd
from randnla.lowrank.spectral.svd import SVDecomposer
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.operators.views.hermitian import as_square, check_symmetry
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.dense import Gaussian


@frozen(kw_only=True)
class SinglePassSVD(SVDecomposer):
    """Bases from AS₁ and S₂A, and the core from a third sketch S₃AS₄, all in one read.

    For a matrix that can be read only once, and whose spectrum decays well. If a second pass is
    affordable, `QBSVD` is much more accurate.

    Parameters
    ----------
    sketch
        The distribution of each operator that is not given one of its own.
    s, sampling_factor
        The bases have ``sampling_factor * k + s`` columns, and the core sketch is
        `sampling_factor` times as large again, plus two outside `literal`.
    range_sketch, corange_sketch, core_sketch
        The distributions of S₁, of S₂, and of S₃ and S₄. S₃ is the largest to meet all of A, so
        ``core_sketch=SASO()`` saves the most.

    References
    ----------
    Tropp, Yurtsever, Udell and Cevher (2019). Streaming low-rank matrix approximation with an
    application to scientific simulation. Murray et al. (2023), §2.6 and §4.2.1.
    """

    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    s: int = count(6, minimum=0)
    sampling_factor: float = real(2.0, minimum=1.0)
    range_sketch: SketchOpGen | None = component(SketchOpGen, None)
    corange_sketch: SketchOpGen | None = component(SketchOpGen, None)
    core_sketch: SketchOpGen | None = component(SketchOpGen, None)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="QBSVD")
        sketches = self._draw(A.shape, k, A.dtype, rng)
        once = OnePass(A, sketches.S1, tol, rng)
        S2A, S3A = once.read(sketches.S2, sketches.S3)
        U, s, Vh = sketches.svd(once.Y, S2A, S3A, k)
        truncation = Truncation.of_factors(once.estimator, U, s[:, None] * Vh, k, tol)
        return svd_result(U, s, Vh, truncation.rank, truncation.diagnostics(self, A))

    def _draw(
        self, shape: tuple[int, int], k: int, dtype: DType, rng: Generator
    ) -> "ThreeSketches":
        m, n = shape
        l = min(math.ceil(self.sampling_factor * k) + self.s, m, n)
        d_m = left_size(l, self.sampling_factor, m)
        d_n = left_size(l, self.sampling_factor, n)
        return ThreeSketches(
            S1=draw(self.range_sketch or self.sketch, n, l, rng, dtype),
            S2=draw(self.corange_sketch or self.sketch, l, m, rng, dtype),
            S3=draw(self.core_sketch or self.sketch, d_m, m, rng, dtype),
            S4=draw(self.core_sketch or self.sketch, n, d_n, rng, dtype),
        )


class ThreeSketches(NamedTuple):
    """The operators of AS₁, S₂A and S₃AS₄."""

    S1: SketchOp
    S2: SketchOp
    S3: SketchOp
    S4: SketchOp

    def svd(self, AS1: Array, S2A: Array, S3A: Array, k: int) -> tuple[Array, Array, Array]:
        """Return the leading triplets of the approximation."""
        Q = fast_qr(AS1)[0]
        P = fast_qr(S2A.conj().T)[0]

        # A ≈ QCPᴴ, with the core C = (S₃Q)† S₃AS₄ (PᴴS₄)†.
        half = Span(self.S3 @ Q).solve(S3A @ self.S4)
        C = Span(self.S4.H @ P).solve(half.conj().T).conj().T
        W, s, Zh = small_svd(C)
        return blocks.times(Q, W[:, :k]), s[:k], Zh[:k] @ P.conj().T


@frozen(kw_only=True)
class SinglePassEVD(EVDecomposer):
    """Fit the Hermitian C in A ≈ QCQᴴ to the one sketch Y = AS, whose leading directions are Q.

    For an indefinite matrix that can be read only once, and whose spectrum decays well. For a
    semidefinite one, `NystromEVD` gets more from the same sketch.

    Parameters
    ----------
    sketch
        The distribution of S.
    s, sampling_factor
        Q has ``k + s`` columns, and S has `sampling_factor` times as many, plus two outside
        `literal`.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness: probabilistic algorithms
    for constructing approximate matrix decompositions, Algorithm 5.6.
    """

    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    s: int = count(6, minimum=0)
    sampling_factor: float = real(2.0, minimum=1.0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> EVDResult:
        A = as_square(A)
        rng = as_generator(rng)
        n = A.shape[0]
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="QBEVD")

        # The one read: Y = AS, whose leading directions are Q.
        l = min(k + self.s, n)
        S = draw(self.sketch, n, left_size(l, self.sampling_factor, n), rng, A.dtype)
        once = OnePass(A, S, tol, rng)
        once.read()
        if not once.estimator.is_off:
            check_symmetry(once.probes.G, once.probes.AG, A.name, A.accuracy)
        Q = wide_svd(once.Y.T)[2][:l].T

        # In the singular bases of QᴴS, min ‖C QᴴS − QᴴY‖ over Hermitian C falls apart by entries.
        U, s, Zh = small_svd(blocks.inner(Q, once.S))
        M = U.conj().T @ blocks.inner(Q, once.Y) @ Zh.conj().T * s
        w, W = small_evd(ratio(M, np.add.outer(s**2, s**2) / 2))
        V = blocks.times(Q, U @ W[:, :k])

        truncation = Truncation.of_factors(once.estimator, V, (V * w[:k]).conj().T, k, tol)
        return evd_result(w, V, truncation.rank, truncation.diagnostics(self, A))
