"""An SVD and an EVD that need only one read of A."""

import math

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.dense_svd import small_svd, wide_svd
from randnla.classical.orthogonalization import fast_qr
from randnla.classical.span import Span
from randnla.core.fields import component, count, real
from randnla.core.scaling import ratio
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.lowrank.accuracy import Cut, check_fixed_rank
from randnla.lowrank.evd import EVDecomposer, small_evd
from randnla.lowrank.one_pass import OnePass
from randnla.lowrank.one_pass_qb import left_size
from randnla.lowrank.results import EVDResult, SVDResult, evd_result, svd_result
from randnla.lowrank.svd import SVDecomposer
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.operators.hermitian import as_square, check_symmetry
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
        The distribution of all four operators.
    s, sampling_factor
        The bases have ``sampling_factor * k + s`` columns, and the core sketch is
        `sampling_factor` times as large again.

    References
    ----------
    Tropp, Yurtsever, Udell and Cevher (2019). Streaming low-rank matrix approximation with an
    application to scientific simulation. Murray et al. (2023), §4.2.1.
    """

    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    s: int = count(6, minimum=0)
    sampling_factor: float = real(2.0, minimum=1.0)

    @override
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A, rng = as_operator(A), as_generator(rng)
        (m, n), (k, tol) = A.shape, check_fixed_rank(k, tol, A, self, adaptive="QBSVD")
        l = min(math.ceil(self.sampling_factor * k) + self.s, m, n)
        d_m, d_n = (left_size(l, self.sampling_factor, length) for length in (m, n))
        shapes = (n, l), (l, m), (d_m, m), (n, d_n)
        S1, S2, S3, S4 = (draw(self.sketch, *shape, rng, A.dtype) for shape in shapes)
        once = OnePass(A, S1, tol, rng)
        S2A, S3A = once.read(S2, S3)
        Q, P = fast_qr(once.Y)[0], fast_qr(S2A.conj().T)[0]
        C = Span(S4.H @ P).solve(Span(S3 @ Q).solve(S3A @ S4).conj().T).conj().T
        W, s, Zh = small_svd(C)
        U, Vh = blocks.times(Q, W[:, :k]), Zh[:k] @ P.conj().T
        cut = Cut.of_factors(once.gauge, U, s[:k, None] * Vh, k, tol)
        return svd_result(U, s, Vh, cut.rank, cut.verdict(self, A))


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
        Q has ``k + s`` columns, and S has `sampling_factor` times as many.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness, Algorithm 5.6.
    """

    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    s: int = count(6, minimum=0)
    sampling_factor: float = real(2.0, minimum=1.0)

    @override
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> EVDResult:
        A, rng = as_square(A), as_generator(rng)
        n, (k, tol) = A.shape[0], check_fixed_rank(k, tol, A, self, adaptive="QBEVD")
        l = min(k + self.s, n)
        S = draw(self.sketch, n, left_size(l, self.sampling_factor, n), rng, A.dtype)
        once = OnePass(A, S, tol, rng)
        once.read()
        check_symmetry(once.probes.G, once.probes.AG, A._name)
        Q = wide_svd(once.Y.T)[2][:l].T
        # In the singular bases of QᴴS, min ‖C QᴴS − QᴴY‖ over Hermitian C falls apart by entries.
        U, s, Zh = small_svd(blocks.inner(Q, once.S))
        M = U.conj().T @ blocks.inner(Q, once.Y) @ Zh.conj().T * s
        w, W = small_evd(ratio(M, np.add.outer(s**2, s**2) / 2))
        V = blocks.times(Q, U @ W[:, :k])
        cut = Cut.of_factors(once.gauge, V, (V * w[:k]).conj().T, k, tol)
        return evd_result(w, V, cut.rank, cut.verdict(self, A))
