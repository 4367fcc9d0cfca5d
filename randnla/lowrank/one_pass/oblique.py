"""Oblique projections, A ≈ AS₁(S₂AS₁)†S₂A: cheap factors that are not orthogonal."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.linalg
from attrs import frozen
from typing_extensions import override

from randnla.classical.pivoting import pivoted_lu
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_target
from randnla.core.events import observed, report
from randnla.core.fields import component, count, real
from randnla.core.scaling import unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import Truncation, check_fixed_rank, require_rank
from randnla.lowrank.one_pass.qb import left_size
from randnla.lowrank.one_pass.reading import OnePass
from randnla.lowrank.qb.power import TSOG1, TallSketchOpGen, checked_tsog, sample_range
from randnla.lowrank.results import LowRankResult
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operand
from randnla.operators.convert import as_operator
from randnla.operators.views.composite import deflated
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.dense import Gaussian


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class ObliqueResult(LowRankResult, tuple[Array, Array], unpacks="L, R"):
    """Unpacks to ``L, R``, with A ≈ LR.

    Attributes
    ----------
    L, R
        The factors, m×k and k×n.
    """

    L: Array
    R: Array


class ObliqueProjector(Algorithm):
    """A way to compute A ≈ LR, with no promise that either factor is orthogonal.

    Built in: `GeneralizedNystrom`, `LowRankLU`.
    """

    @abstractmethod
    def __call__(
        self, A: Operand, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ObliqueResult | Any:
        """Return L and R, of rank `k` or of relative error `tol`; with both, `k` is a cap."""


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class LowRankLUResult(LowRankResult, tuple[Array, Array], unpacks="L, U"):
    """Unpacks to ``L, U``, with A ≈ LU.

    `I` and `J` are permutations: ``L[I]`` is lower trapezoidal, and ``U[:, J]`` unit upper.

    Attributes
    ----------
    L, U
        The factors, m×k and k×n.
    I, J
        The permutations that make them trapezoidal.
    """

    L: Array
    U: Array
    I: Array
    J: Array


@frozen(kw_only=True)
class GeneralizedNystrom(ObliqueProjector):
    """The oblique projection from two independent sketches: one read, and no tall QR.

    The cheapest approximation of a general matrix, with an error a few times that of `QB1` at the
    same rank; it has no oversampling of its own. The ill-conditioned core S₂AS₁ = WT is never
    inverted: L = AS₁T⁻¹ and R = WᴴS₂A, without the directions where T is only rounding error.

    Parameters
    ----------
    sketch
        The distribution of both operators.
    sampling_factor
        The rows of S₂ for each column of S₁. Outside `literal` it has two more in all.

    References
    ----------
    Nakatsukasa (2020). Fast and stable randomized low-rank matrix approximation.
    Murray et al. (2023), §4.3.6.
    """

    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    sampling_factor: float = real(1.5, minimum=1.0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ObliqueResult:
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="LowRankLU")

        # The one read: Y = AS₁ and S₂A.
        S2 = draw(self.sketch, left_size(k, self.sampling_factor, m), m, rng, A.dtype)
        once = OnePass(A, draw(self.sketch, n, k, rng, A.dtype), tol, rng)
        (S2A,) = once.read(S2)

        # The core S₂AS₁ = WT by pivoted QR, cut to its numerical rank r.
        scale = unit_scale(blocks.norm(once.Y), A.dtype)
        W, T, J = scipy.linalg.qr(S2A @ once.S * scale, mode="economic", pivoting=True)
        r = int(np.sum(np.abs(T.diagonal()) > 2 * eps(A.dtype) * abs(T[0, 0])))
        L = scipy.linalg.solve_triangular(T[:r, :r], once.Y[:, J[:r]].T * scale, trans="T").T
        R = W[:, :r].conj().T @ S2A

        truncation = Truncation.whole(once.estimator, L, R, tol)
        return ObliqueResult(L=L, R=R, **truncation.diagnostics(self, A))


@frozen(kw_only=True)
class LowRankLU(ObliqueProjector):
    """Gaussian elimination by blocks, on sketched columns and actual rows.

    The oblique projection with a square core, whose error is a Schur complement. S₂ picks the rows
    that partial pivoting finds in AS₁, which keeps the core well conditioned. It orthogonalises
    nothing of its own, and its error is a few times that of `QB2` at the same rank. It meets `tol`
    down to about 1e-13.

    Parameters
    ----------
    tsog
        Makes each block of S₁, from the Schur complement.
    block_size
        The rank added at a time.

    References
    ----------
    Demmel, Grigori and Rusciano (2023). An improved analysis and unified perspective on
    deterministic and randomized low-rank matrix approximation. Shabat, Shmueli, Aizenbud and
    Averbuch (2018). Randomized LU decomposition. Murray et al. (2023), §4.4.
    """

    tsog: TallSketchOpGen = component(TallSketchOpGen, TSOG1())
    block_size: int = count(32)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> LowRankLUResult:
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        cap, tol = check_target(k, tol, A)
        estimator = FrobeniusErrorEstimator(A, rng, precise=tol is not None)

        I = np.arange(m)
        steps = 0
        L = np.zeros((m, 0), A.dtype)
        R = np.zeros((0, n), A.dtype)
        while len(R) < cap:
            # Sketch the columns of the Schur complement E = A − LR.
            r = len(R)
            b = min(self.block_size, cap - r)
            require_rank(A, r + b)
            E = deflated(A, L, R) if r else A
            Y = sample_range(E, checked_tsog(self.tsog, E, b, rng), rng)

            # Partial pivoting on the rows that are left gives Lᵢ, and b new pivot rows.
            L_i = np.zeros((m, b), A.dtype)
            L_i[I[r:]], _, order = pivoted_lu(Y[I[r:]])
            I[r:] = I[r:][order]
            pivots = I[r : r + b]

            # Rᵢ makes LᵢRᵢ match E on those rows.
            rows = A.rows(pivots) - L[pivots] @ R
            R_i = scipy.linalg.solve_triangular(L_i[pivots], rows, lower=True)
            L = blocks.join(L, L_i)
            R = np.vstack([R, R_i])
            steps += 1

            error = estimator.measure(L, R) if tol else None
            if report(error and error.error):
                break
            if error and (error.bound <= (tol or 0) or error.is_rounding(A.dtype)):
                break

        # Make R trapezoidal too: R = TU, and T joins L.
        truncation = Truncation.of_factors(estimator, L, R, cap, tol)
        Ut, Tt, J = pivoted_lu(R[: truncation.rank].T)
        L = blocks.times(L[:, : truncation.rank], Tt.T)
        return LowRankLUResult(L=L, U=Ut.T, I=I, J=J, **truncation.diagnostics(self, A, steps))
