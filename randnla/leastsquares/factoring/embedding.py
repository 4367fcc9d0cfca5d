"""Sketching a system, preconditioning it, and making sure that the sketch kept its rank."""

import math
from copy import copy
from typing import Self

import numpy as np
from numpy.random import Generator

from randnla.core.memory import require_memory
from randnla.core.repairs import may_probe, repair
from randnla.core.scaling import column_norms, norm, ratio, safe_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps, real_dtype, with_precision
from randnla.leastsquares.factoring.preconditioners import PreconditionerGen, preconditioner_by
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.problem import System
from randnla.leastsquares.whitening import triangular_factor
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.views.composite import Preconditioned, augmented
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.saso import SASO

_REFINEMENTS = 6  # of a solve with the sketch, each of which gains a factor of eps·κ
_LIFT_ACCURACY = 1e-13  # beyond which a correction has no use for its right-hand side
_MOST_SUM_ERROR = 0.05  # of the least singular value, from rounding in the sketch's long sums
_LOST_MARGIN = 30  # times the cutoff: more than distortion can make of a true null vector
_WHITENING_STEPS, _WHITE, _OFF_WHITE = 3, 1e-6, 0.2  # ‖(KM)ᴴKM − I‖: settled, and too much
_GAUSSIAN_SLACK, _GAUSSIAN_TAIL = 1.05, 2  # on √n, for sketches that are not quite Gaussian
_IDENTITY_DISTORTION, _MOST_DISTORTION = 0.1, 0.95  # from rounding alone; and of no use as a bound
_MOST_STRETCH = 100  # beyond which an inner solver's relative tolerance says too little
_MOST_CONTRACTION = 2  # 1 + √(n/d), for a sketch that is too small for any other bound
# The spread of the rows' drift up to which a sketch is kept. At worst that doubles the steps, which
# costs about what a new sketch does, and leaves the backward error within the same factor.
MOST_DRIFT = 2


class Embedding:
    """A sketch K = [S·data; δI] of a system's T, and the preconditioned operator F = TM.

    It does not depend on the right-hand side. Once the rows of the data have been multiplied by
    `drift`, the same K is their sketch by S·diag(drift)⁻¹, which distorts by that much more.
    """

    def __init__(
        self,
        system: System,
        S: SketchOp,
        sketch: Array,
        preconditioner: PreconditionerGen,
        rng: Generator,
        drift: Array | None = None,
    ) -> None:
        lengths = np.hypot(column_norms(sketch), system.delta)
        c = centring_scale(lengths, system)
        if c != 1:
            system = system.times(c)
            sketch = c * sketch
            lengths = c * lengths
        self.system = system
        self.S = S
        self._sketch = sketch
        self._drift = drift
        self._K = augmented(DenseOperator(sketch), system.delta)

        sketch.flags.writeable = False
        M = _as_matrix(preconditioner_by(preconditioner, sketch, system.delta**2), system)
        estimator = FactorEstimator(system, M, lengths)
        is_whitener = self._whitens(M, rng)
        if not is_whitener or _needs_own_rank(estimator):
            W = system.whitener(triangular_factor(sketch, system.delta))
            estimator = FactorEstimator(system, W, lengths)
            M = W if is_whitener else M
        self.M: Operator = DenseOperator(M, "the preconditioner")
        self.estimator = estimator
        estimator.is_sketched = S.shape[0] < S.shape[1]
        self._is_whitener = is_whitener
        self._precondition()

    def carried(
        self, system: System, drift: Array, preconditioner: PreconditionerGen, rng: Generator
    ) -> "Embedding | None":
        """Embed the next system of a sequence by the same sketch, if its rows have moved little.

        That takes no pass over A. Another penalty takes a new factor, and one pass to test it.
        """
        drift = drift if self._drift is None else drift * self._drift
        low, high = _drift_range(drift)
        if not high <= MOST_DRIFT * low or (system.is_wide and (drift != 1).any()):
            return None
        if self.system.is_widened:
            wider = system.widened_for(math.inf, 0)
            if wider is None:
                return None
            system = wider
        system = system.times(self.system.scale)
        total = None if (drift == 1).all() else drift
        if system.delta == self.system.delta:
            return self._moved_to(system, total)
        other = Embedding(system, self.S, self._sketch, preconditioner, rng, total)
        if may_probe() and system.widened_for(full_condition(other.estimator), 0):
            return None
        return other if not may_probe() or other.is_sound(rng) else None

    def sketch_and_solve(self, b: Array) -> Array:
        """Return the minimiser of ‖S(Tx − b)‖."""
        return self._solve_sketched(np.concatenate([self.sketch_of(b), b[self.S.shape[1] :]]))

    def sketch_of(self, b: Array) -> Array:
        """Sketch the rows of b that go with the data, as those were."""
        return self.S @ self._undrifted(b[: self.S.shape[1]])

    def in_row_space(self, x: Array, b: Array) -> Array:
        """Bring a guess at the solution into the subspace of solutions of least norm."""
        system = self.system
        if not system.is_wide:
            is_cut = self.estimator.rank < len(x)
            return self._solve_sketched(self._K @ x) if is_cut else x
        if system.delta:
            x = blocks.stack(x, np.asarray(b - system.matrix @ x) / system.delta)
        return system.T @ self.sketch_and_solve(x)

    def sketched_product(self, X: Array) -> Array:
        """Return SAX, without a product with A."""
        return (self._K @ X)[: self.S.shape[0]]

    def whitened_sketch(self) -> Array:
        """Return the rows of KW that came from A."""
        return self.sketched_product(self.estimator.W.toarray())

    def of_adjoint(self) -> Self:
        """Return the embedding of the adjoint's system, which has the same T."""
        return self._moved_to(self.system.adjoint(), self._drift)

    def lift(self, w: Array) -> Array:
        """Return a short vector g with (TW)ᴴg = w, without a product with T."""
        W = self.estimator.W
        d = self.S.shape[0]
        u = self._K @ (W @ w)
        for _ in range(_REFINEMENTS):
            missing = w - W.H @ (self._K.H @ u)
            if norm(missing) <= max(_LIFT_ACCURACY, eps(u.dtype) * self.estimator.condition) * norm(
                w
            ):
                break
            u += self._K @ (W @ missing)
        S = self.S
        head = u[:d]
        long = self.system.data.medium.block(S.shape[1], lambda a, b: S[:, a:b].H @ head)
        return blocks.stack(self._undrifted(long, conjugate=True), u[d:])

    def is_sound(self, rng: Generator) -> bool:
        """Tell, by one product with T, whether the sketch is an embedding of any use."""
        d, m = self.S.shape
        estimator = self.estimator
        dtype = self.system.dtype
        cutoff = self.system.cutoff
        n = len(estimator.lengths)
        if d == m:
            return True
        if (
            d * d < 2 * m
            and eps(dtype) * math.sqrt(2 * m / d) * estimator.condition > _MOST_SUM_ERROR
        ):
            return False  # So few rows hold such long sums that their rounding could pass for rank.
        # A preconditioned direction, one that the sketch annihilates, and the columns it zeroed.
        z, g = (standard_normal(rng, (length, 1), dtype) for length in (estimator.rank, n))
        if estimator.rank and self._bounds() is None:
            # So small a sketch often all but loses one direction, which a random z could miss.
            z = Preconditioned(self.system.T, estimator.W, None).gram_product(z)
        x = blocks.scale(g, ratio(1, estimator.lengths))
        null = x - self._solve_sketched(self._K @ x) if estimator.rank < n else 0 * x
        probes = np.hstack([estimator.W @ z, null, g * (estimator.lengths == 0)])
        images = np.zeros(3)
        is_needed = probes.any(axis=0)
        if is_needed.any():  # At full rank, only the first is.
            images[is_needed] = blocks.column_norms(self.system.T @ probes[:, is_needed])
        stretched, lost, zeroed = images
        size = sum(norm(estimator.lengths * v) for v in (x, null))
        return bool(
            stretched <= _MOST_STRETCH * norm(z)
            and lost <= _LOST_MARGIN * cutoff * size
            and not zeroed
        )

    def _moved_to(self, system: System, drift: Array | None) -> Self:
        other = copy(self)
        other.system = system
        other._drift = drift
        other.estimator = copy(self.estimator)
        other.estimator.system = system
        other.estimator.T = system.T
        other._precondition()
        return other

    def _precondition(self) -> None:
        """Make F, and tell it and the estimator what is known of its singular values."""
        bounds = self._bounds()
        low, high = _drift_range(self._drift)
        self.estimator.contraction = (1 / bounds[0] if bounds else _MOST_CONTRACTION) / low
        bounds = (low * bounds[0], high * bounds[1]) if bounds and self._is_whitener else None
        self.F = Preconditioned(self.system.T, self.M, bounds)

    def _undrifted(self, X: Array, *, conjugate: bool = False) -> Array:
        if self._drift is None:
            return X
        drift = self._drift.conj() if conjugate else self._drift
        return X * (1 / drift).astype(with_precision(drift.dtype, X.dtype))

    def _solve_sketched(self, b: Array) -> Array:
        """Solve min ‖Kx − b‖ by the corrected seminormal equations."""
        W = self.estimator.W
        previous = math.inf
        x = W @ (W.H @ (self._K.H @ b))
        for _ in range(_REFINEMENTS):
            w = W.H @ self._K.residual(x, b)[1]
            if not 0 < norm(w) < previous / 2:
                break
            x = x + W @ w
            previous = norm(w)
        return x

    def _whitens(self, M: Array, rng: Generator) -> bool:
        """Tell whether KM is orthonormal, by power iteration on its departure from that."""
        KM = Preconditioned(self._K, DenseOperator(M), None)
        z = standard_normal(rng, (M.shape[1], 1), M.dtype)
        defect = 0.0
        for _ in range(_WHITENING_STEPS):
            z = blocks.scale(z, ratio(1, norm(z)))
            z = KM.gram_product(z) - z
            defect = norm(z)
            if defect < _WHITE or defect > _OFF_WHITE:
                break
        return defect <= _OFF_WHITE

    def _bounds(self) -> tuple[float, float] | None:
        """Bound F's singular values by the distortion of a Gaussian embedding, with a margin."""
        d, m = self.S.shape
        edge = _GAUSSIAN_SLACK * math.sqrt(self.M.shape[1]) + _GAUSSIAN_TAIL
        distortion = _IDENTITY_DISTORTION if d == m else edge / math.sqrt(d)
        return (
            (1 / (1 + distortion), 1 / (1 - distortion)) if distortion < _MOST_DISTORTION else None
        )


def embed(
    system: System,
    sketch: SketchOpGen,
    sampling_factor: float,
    preconditioner: PreconditionerGen,
    rng: Generator,
) -> Embedding:
    """Sketch and precondition, in double precision if single cannot resolve the system.

    A sketch that lost rank gives way to a `SASO`, larger if need be.
    """
    m, n = system.data.shape
    d = min(math.ceil(sampling_factor * n), m)
    while True:
        advice = "Lower sampling_factor, or use IterativeLstsq."
        require_memory(workspace(d, n), system.dtype, f"Factoring a {d}×{n} sketch", advice)
        S = draw(sketch, d, m, rng, system.dtype)
        embedding = Embedding(
            system, S, np.asarray(S @ system.data, system.dtype), preconditioner, rng
        )
        condition = full_condition(embedding.estimator)
        taller = max(2 * d, math.sqrt(2 * m))
        wider = may_probe() and system.widened_for(condition, workspace(d, n))
        if wider and repair("single precision could not resolve A", "it was sketched in double"):
            system = wider
        elif may_probe() and embedding.is_sound(rng):
            return embedding
        elif repair(f"the {type(sketch).__name__} sketch lost rank", "a larger SASO replaced it"):
            sketch = SASO()
            d = min(math.ceil(taller), m)
        else:
            embedding.estimator.is_rank_in_doubt = d < m and embedding.estimator.rank < n
            return embedding
        del embedding


def full_condition(estimator: FactorEstimator) -> float:
    """Return the condition number of the nonzero columns, which is infinite if rank was cut."""
    return (
        estimator.condition if estimator.rank >= np.count_nonzero(estimator.lengths) else math.inf
    )


def _drift_range(drift: Array | None) -> tuple[float, float]:
    """Bound the factors on T's singular values. The rows of the ridge keep the weight 1."""
    sizes = np.abs(1 if drift is None else drift)
    return float(sizes.min(initial=1)), float(sizes.max(initial=1))


def _needs_own_rank(estimator: FactorEstimator) -> bool:
    """Tell whether the rank depends on something that a `PreconditionerGen` is not told."""
    if (
        estimator.condition * estimator.system.cutoff > 1
    ):  # A's own rounding is more than its sketch's.
        return True
    is_cut = estimator.system.is_ranked_as_given or full_condition(estimator) == math.inf
    return estimator.system.is_wide and estimator.is_graded and is_cut


def workspace(d: int, n: int) -> int:
    """Count the numbers held while a d×n sketch is factored."""
    return 2 * d * n + 4 * n * n


def centring_scale(lengths: Array, system: System) -> float:
    """Return the power of two that keeps both the longest column and the shortest in range."""
    lengths = lengths[lengths > 0]
    middle = math.sqrt(lengths.max()) * math.sqrt(lengths.min()) if len(lengths) else 1.0
    return safe_scale(middle, real_dtype(system.dtype))


def _as_matrix(M: Operator | Array, system: System) -> Array:
    if not np.shape(M)[1]:
        return np.zeros(np.shape(M), system.dtype)
    return blocks.adopt(
        as_operator(M, name="the preconditioner").toarray(), system, "preconditioner"
    )
