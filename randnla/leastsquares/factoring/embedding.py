"""Sketching a system, preconditioning it, and making sure that the sketch kept its rank."""

import math
from copy import copy
from typing import Self

import numpy as np
from numpy.random import Generator

from randnla.core.memory import require_memory
from randnla.core.repairs import may_probe, repair
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps, with_precision
from randnla.leastsquares.factoring.preconditioners import PreconditionerGen, preconditioner_by
from randnla.leastsquares.factoring.sketch_costs import workspace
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
_WHITENING_STEPS = 3  # of power iteration for ‖(KM)ᴴKM − I‖
_NEGLIGIBLE_DEFECT = 1e-6  # One step that shows so little is enough.
_MOST_DEFECT = 0.2  # for KM to count as orthonormal
_GAUSSIAN_SLACK = 1.05  # on √n, for sketches that are not quite Gaussian
_GAUSSIAN_TAIL = 2  # standard deviations of their extreme singular values
_IDENTITY_DISTORTION = 0.1  # from rounding alone
_MOST_DISTORTION = 0.95  # beyond which it is of no use as a bound
_MOST_STRETCH = 100  # beyond which an inner solver's relative tolerance says too little

MOST_CONTRACTION = 2.0  # 1 + √(n/d), for a sketch that is too small for any other bound
# The spread of the rows' drift up to which a sketch is kept. At worst that doubles the steps, which
# costs about what a new sketch does, and leaves the backward error within the same factor.
MOST_DRIFT = 2


class Embedding:
    """A sketch K = [S·data; δI] of a system's T, and the preconditioned operator F = TM.

    It does not depend on the right-hand side. Once the rows of the data have been multiplied by
    `drift`, the same K is their sketch by S·diag(drift)⁻¹, which distorts by that much more.

    Attributes
    ----------
    M
        The preconditioner. It is usually a *whitener* of the sketch: KM is orthonormal.
    estimator
        It judges solutions by a whitener W, which is M itself if that is one.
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
        c = system.centring_scale(lengths)
        if c != 1:
            system = system.times(c)
            sketch = c * sketch
            lengths = c * lengths
        self.system = system
        self.S = S
        self._sketch = sketch
        self._drift = drift
        self._K = augmented(DenseOperator(sketch), system.delta)

        # A user's M need not whiten the sketch, and no generator knows how to judge the rank.
        sketch.flags.writeable = False
        M = _as_matrix(preconditioner_by(preconditioner, sketch, system.delta**2), system)
        estimator = FactorEstimator(system, M, lengths)
        is_whitener = self._whitens(M, rng)
        if not is_whitener or _needs_own_rank(estimator):
            W = system.whitener(triangular_factor(sketch, system.delta))
            estimator = FactorEstimator(system, W, lengths)
            if is_whitener:
                M = W
        estimator.is_sketched = S.shape[0] < S.shape[1]

        self.M: Operator = DenseOperator(M, "the preconditioner")
        self.estimator = estimator
        self._is_whitener = is_whitener
        self._precondition()

    def carried(
        self, system: System, drift: Array, preconditioner: PreconditionerGen, rng: Generator
    ) -> "Embedding | None":
        """Embed the next system of a sequence by the same sketch, if its rows have moved little.

        That takes no pass over A. Another penalty takes a new factor, and one pass to test it.
        """
        if self._drift is not None:
            drift = drift * self._drift
        low, high = _drift_range(drift)
        if not high <= MOST_DRIFT * low:
            return None
        has_moved = (drift != 1).any()
        if system.is_wide and has_moved:  # Its rows are the columns of the sketch.
            return None

        # The new system, in the precision and at the scale of the sketch.
        if self.system.is_widened:
            wider = system.widened_for(math.inf, 0)
            if wider is None:
                return None
            system = wider
        system = system.times(self.system.scale)
        total = drift if has_moved else None
        if system.delta == self.system.delta:
            return self._moved_to(system, total)

        other = Embedding(system, self.S, self._sketch, preconditioner, rng, total)
        if not may_probe():
            return other
        if system.widened_for(other.estimator.full_condition, 0) or not other.is_sound(rng):
            return None
        return other

    def sketch_and_solve(self, b: Array) -> Array:
        """Return the minimiser of ‖S(Tx − b)‖."""
        ridge_rows = b[self.S.shape[1] :]
        return self._solve_sketched(np.concatenate([self.sketch_of(b), ridge_rows]))

    def sketch_of(self, b: Array) -> Array:
        """Sketch the rows of b that go with the data, as those were."""
        return self.S @ self._undrifted(b[: self.S.shape[1]])

    def in_row_space(self, x: Array, b: Array) -> Array:
        """Bring a guess at the solution into the subspace of solutions of least norm."""
        system = self.system
        if not system.is_wide:
            is_cut = self.estimator.rank < len(x)
            return self._solve_sketched(self._K @ x) if is_cut else x

        # The solution of least norm is in the range of T. A ridge adds the unknowns (b − Ax)/δ.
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
        S = self.S
        d, m = S.shape

        # KW is orthonormal, so u = KWw has (KW)ᴴu = w, but for rounding errors that are refined.
        u = self._K @ (W @ w)
        tol = max(_LIFT_ACCURACY, eps(u.dtype) * self.estimator.condition)
        for _ in range(_REFINEMENTS):
            missing = w - W.H @ (self._K.H @ u)
            if norm(missing) <= tol * norm(w):
                break
            u += self._K @ (W @ missing)

        # Then g = diag(S, I)ᴴu has Tᴴg = Kᴴu.
        head = u[:d]
        g = self.system.data.medium.block(m, lambda start, stop: S[:, start:stop].H @ head)
        return blocks.stack(self._undrifted(g, conjugate=True), u[d:])

    def is_sound(self, rng: Generator) -> bool:
        """Tell, by one product with T, whether the sketch is an embedding of any use."""
        d, m = self.S.shape
        if d == m:
            return True
        T = self.system.T
        dtype = self.system.dtype
        estimator = self.estimator
        lengths = estimator.lengths
        n = len(lengths)

        # Few rows hold such long sums that their rounding errors could pass for rank.
        sum_error = eps(dtype) * math.sqrt(2 * m / d) * estimator.condition
        if d * d < 2 * m and sum_error > _MOST_SUM_ERROR:
            return False

        # Probe 1: a preconditioned direction, which T should not stretch much.
        z = standard_normal(rng, (estimator.rank, 1), dtype)
        if estimator.rank and self._bounds() is None:
            # So small a sketch often all but loses one direction, which a random z could miss.
            z = Preconditioned(T, estimator.W, None).gram_product(z)

        # Probes 2 and 3: a null vector of the sketch, and its zero columns. T should zero both.
        g = standard_normal(rng, (n, 1), dtype)
        x = blocks.scale(g, ratio(1, lengths))
        null = 0 * x
        if estimator.rank < n:
            null = x - self._solve_sketched(self._K @ x)
        probes = np.hstack([estimator.W @ z, null, g * (lengths == 0)])

        images = np.zeros(3)
        is_needed = probes.any(axis=0)
        if is_needed.any():  # At full rank, only the first is.
            images[is_needed] = blocks.column_norms(T @ probes[:, is_needed])
        stretched, lost, zeroed = images
        size = norm(lengths * x) + norm(lengths * null)
        return bool(
            stretched <= _MOST_STRETCH * norm(z)
            and lost <= _LOST_MARGIN * self.system.cutoff * size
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
        least_drift, most_drift = _drift_range(self._drift)
        contraction = MOST_CONTRACTION
        singular_bounds = None
        bounds = self._bounds()
        if bounds is not None:
            low, high = bounds
            contraction = 1 / low
            if self._is_whitener:
                singular_bounds = least_drift * low, most_drift * high
        self.estimator.contraction = contraction / least_drift
        self.F = Preconditioned(self.system.T, self.M, singular_bounds)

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
            _, gradient = self._K.residual(x, b)
            w = W.H @ gradient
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
            if defect < _NEGLIGIBLE_DEFECT or defect > _MOST_DEFECT:
                break
        return defect <= _MOST_DEFECT

    def _bounds(self) -> tuple[float, float] | None:
        """Bound F's singular values by the distortion of a Gaussian embedding, with a margin."""
        d, m = self.S.shape
        distortion = _IDENTITY_DISTORTION
        if d != m:  # The singular values of a Gaussian d×n matrix are about √d ± √n.
            edge = _GAUSSIAN_SLACK * math.sqrt(self.M.shape[1]) + _GAUSSIAN_TAIL
            distortion = edge / math.sqrt(d)
        if distortion >= _MOST_DISTORTION:
            return None
        return 1 / (1 + distortion), 1 / (1 - distortion)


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
        SA = np.asarray(S @ system.data, system.dtype)
        embedding = Embedding(system, S, SA, preconditioner, rng)
        del SA

        wider = None
        if may_probe():
            wider = system.widened_for(embedding.estimator.full_condition, workspace(d, n))
        if wider and repair("single precision could not resolve A", "it was sketched in double"):
            system = wider
        elif may_probe() and embedding.is_sound(rng):
            return embedding
        elif repair(f"the {type(sketch).__name__} sketch lost rank", "a larger SASO replaced it"):
            sketch = SASO()
            d = min(max(2 * d, math.ceil(math.sqrt(2 * m))), m)
        else:
            embedding.estimator.is_rank_in_doubt = d < m and embedding.estimator.rank < n
            return embedding
        del embedding  # Its memory is needed for the next.


def _drift_range(drift: Array | None) -> tuple[float, float]:
    """Bound the factors on T's singular values. The rows of the ridge keep the weight 1."""
    sizes = np.abs(1 if drift is None else drift)
    return float(sizes.min(initial=1)), float(sizes.max(initial=1))


def _needs_own_rank(estimator: FactorEstimator) -> bool:
    """Tell whether the rank depends on something that a `PreconditionerGen` is not told."""
    system = estimator.system
    if estimator.condition * system.cutoff > 1:  # A's own rounding is more than its sketch's.
        return True
    is_cut = system.is_ranked_as_given or estimator.full_condition == math.inf
    return system.is_wide and estimator.is_graded and is_cut


def _as_matrix(M: Operator | Array, system: System) -> Array:
    if not np.shape(M)[1]:
        return np.zeros(np.shape(M), system.dtype)
    entries = as_operator(M, name="the preconditioner").toarray()
    return blocks.adopt(entries, system, "preconditioner")
