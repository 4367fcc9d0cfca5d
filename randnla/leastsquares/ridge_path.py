"""Ridge regression for many penalties, from one sketch."""

import math
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator
from numpy.typing import ArrayLike
from typing_extensions import override

from randnla.classical.dense_svd import small_svd
from randnla.classical.normal_cg import conjugate_gradients
from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.checks import as_array, check_real, check_vectors
from randnla.core.events import observed
from randnla.core.fields import component, real
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, ratio, taming_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.kernels.blas import quiet_blas
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.direct import reduced
from randnla.leastsquares.embedding import workspace
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.sketch_and_precondition import SPIR
from randnla.leastsquares.whitening import triangular_factor
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.saso import SASO

_MAX_CORRECTIONS = 6
_MAX_STEPS = 300


class RidgePathResult(tuple[LeastSquaresResult, ...]):
    """A `LeastSquaresResult` for each penalty, in the order given."""

    __slots__ = ()

    @property
    def x(self) -> Array:
        """The solutions, stacked along a new first axis."""
        return np.stack([fit.x for fit in self])

    @property
    def converged(self) -> bool:
        """Whether all of them are backward stable."""
        return all(fit.converged for fit in self)

    @property
    def passes(self) -> float | None:
        """The passes that they took together, if those were counted."""
        return self[0].passes

    def _with(self, **changes: Any) -> "RidgePathResult":
        return RidgePathResult(fit._with(**changes) for fit in self)

    @override
    def __repr__(self) -> str:
        return f"RidgePathResult(<{len(self)} fits>, converged={self.converged})"


@frozen(kw_only=True)
class RidgePath(Algorithm):
    """Minimise ‖Ax − b‖² + μ‖x‖² for many μ: one sketch, one SVD, and passes that all share.

    The SVD of the sketch gives a preconditioner for every μ, and conjugate gradients with
    refinement advance together until each solution is backward stable.

    Parameters
    ----------
    sketch, sampling_factor
        As for `SPIR`. If the sketch would be as tall as A, then AᴴA or the R factor of A is used
        instead; neither copies A.
    fallback
        Solves for any μ so small that rank and column scaling matter (√μ and σ_min both under
        about 1e-10·‖A‖), and for any that does not converge.

    References
    ----------
    Murray et al. (2023), §3.3.2 and §3.4.
    """

    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(8.0, minimum=1.0)
    fallback: LeastSquaresSolver = component(LeastSquaresSolver, SPIR())

    @observed
    def __call__(
        self, A: MatrixLike, b: ArrayLike, mus: ArrayLike, *, rng: RNGLike = None
    ) -> RidgePathResult:
        """Solve for each penalty in the sequence `mus`."""
        A, rng, penalties = as_operator(A), as_generator(rng), check_penalties(mus)
        b = check_vectors(b, "b", A.shape[0], A)
        problem = Problem.on(System.of(A, 0.0, b.dtype), b, None, None)
        spectrum = self._spectrum(problem.system, math.sqrt(penalties.min()), rng)
        deltas = np.sqrt(penalties) * spectrum.system.scale
        chosen = np.flatnonzero(spectrum.resolves(deltas)).tolist()
        with quiet_blas(A.stored_entries):
            fits = dict(zip(chosen, _solve(self, problem, spectrum, deltas[chosen]), strict=True))
        return RidgePathResult(
            fits.get(i) or self.fallback(A, b, mu=float(mu), rng=rng)
            for i, mu in enumerate(penalties)
        )

    def _spectrum(self, system: System, least: float, rng: Generator) -> "_Spectrum":
        (m, n), precision = system.data.shape, eps(system.dtype)
        d = min(math.ceil(self.sampling_factor * n), m)
        require_memory(
            workspace(d if d < m else 2 * n, n), system.dtype, f"The SVD of a {d}×{n} sketch"
        )
        if d < m:
            sketch = draw(self.sketch, d, m, rng, system.dtype) @ system.data
            R = triangular_factor(np.asarray(sketch, system.dtype), 0.0)
        elif (squared := _from_gram(system)) and squared.resolves(np.array(least)):
            return squared
        else:
            R = reduced(system)[0]
        _, s, Vh = small_svd(R)
        c = taming_scale(float(s[0]), system.dtype)
        return _Spectrum(system.times(c), c * s.astype(float), Vh.conj().T, precision ** (2 / 3))


def check_penalties(mus: ArrayLike) -> Array:
    """Require a non-empty sequence of penalties."""
    penalties = as_array(mus, "mus")
    if penalties.ndim != 1 or not len(penalties):
        raise ValueError(f"mus must be a non-empty sequence, but has shape {penalties.shape}")
    return np.array([check_real(mu, "mus") for mu in penalties.tolist()])


class _Spectrum(NamedTuple):
    """Approximate singular values and right vectors, good down to `floor` times the largest."""

    system: System
    s: Array
    V: Array
    floor: float

    def resolves(self, deltas: Array) -> Array:
        return np.hypot(self.s[-1], deltas) > self.floor * self.s[0]


def _from_gram(system: System) -> _Spectrum | None:
    with np.errstate(all="ignore"):
        G = system.data._gram(system.dtype)
    size, limits = float(np.abs(G).max()), np.finfo(G.dtype)
    if not float(limits.tiny) ** 0.25 < size < float(limits.max) ** 0.25:
        return None
    theta, V = np.linalg.eigh(G)
    s = np.sqrt(theta[::-1].clip(0), dtype=float)
    return _Spectrum(system, s, np.ascontiguousarray(V[:, ::-1]), math.sqrt(1e3 * limits.eps))


def _solve(
    algorithm: RidgePath, problem: Problem, spectrum: _Spectrum, deltas: Array
) -> list[LeastSquaresResult | None]:
    """Return a fit for each δ = √μ, or ``None`` where it is not backward stable."""
    if not len(deltas):
        return []
    count, system = problem.b.shape[1], spectrum.system
    require_memory(
        4 * system.data._held_length() * count * len(deltas), problem.b.dtype, "The path"
    )
    path = _Path(spectrum, blocks.join(*[problem.b] * len(deltas)), np.repeat(deltas, count))
    for _ in range(_MAX_CORRECTIONS):
        if not path.correct() or is_stopped():
            break
    fits: list[LeastSquaresResult | None] = []
    for i in range(len(deltas)):
        own = slice(i * count, (i + 1) * count)
        x, r, error = path.x[:, own], path.r[:, own], path.error[own]
        fit = problem.result(algorithm, system, x, r, rank=len(spectrum.s), error=error)
        is_stable = (error <= problem.stable_error).all() or is_stopped()
        fits.append(evolve(fit, iterations=path.steps) if is_stable else None)
    return fits


class _Path:
    """A column for each pair of penalty and right-hand side.

    With T the tall orientation of A, each solves (TᴴT + δ²I)y = h. For tall A, h = Tᴴb and x = y;
    for wide A, h = b and x = Ty.
    """

    def __init__(self, spectrum: _Spectrum, b: Array, deltas: Array) -> None:
        self._T, self._is_wide, self._V = spectrum.system.data, spectrum.system.is_wide, spectrum.V
        self._b, self._deltas, self._s = b, deltas, np.hypot(spectrum.s[:, None], deltas)
        self._y = np.zeros((len(self._V), b.shape[1]), b.dtype)
        self.x = np.zeros((self._T.shape[0], b.shape[1]), b.dtype) if self._is_wide else self._y
        self._pending, self.steps = np.ones(b.shape[1], bool), 0
        self._w = self._whiten(b if self._is_wide else self._T.H @ b, slice(None))
        self._target, self._is_first = eps(b.dtype) * column_norms(self._w), True

    def correct(self) -> bool:
        """Correct every column that needs it, and tell whether any still does."""
        distance = column_norms(self._w)
        noise = 0.1 * eps(self._b.dtype) * self._s[0] / self._s[-1] * distance
        targets = np.where(self._pending, np.maximum(self._target, noise), np.inf)
        z, steps = conjugate_gradients(self._product, self._w, targets, _MAX_STEPS)
        dy = self._precondition(z, slice(None))
        self._y, self.steps = self._y + dy, self.steps + steps
        self.x = blocks.add(self.x, self._T @ dy) if self._is_wide else self._y
        self._assess()
        left = column_norms(self._w)
        self._pending &= (left > 4 * self._target) & (left < distance / 4)
        self._pending &= self._is_first | (self.error > 2 * eps(self._b.dtype))
        self._is_first = False
        return bool(self._pending.any())

    def _assess(self) -> None:
        """Recompute residuals, and the Karlson–Waldén errors that the SVD makes cheap."""
        penalty = self._deltas * column_norms(self._y)
        size, b_norm = column_norms(self._s), blocks.column_norms(self._b)
        if self._is_wide:
            self.r = self._b - self._T.H @ self.x
            gradient = self.r - self._penalised(self._y, slice(None))
            x_norm = np.hypot(blocks.column_norms(self.x), penalty)
            self._w, rounding = self._whiten(gradient, slice(None)), x_norm
            self.error = ratio(column_norms(gradient), np.hypot(b_norm, size * x_norm))
        else:
            self.r, gradient = self._T.residual(self.x, self._b)
            self._w = self._whiten(gradient - self._penalised(self._y, slice(None)), slice(None))
            data = np.hypot(b_norm, size * column_norms(self.x))
            shift = ratio(size * np.hypot(blocks.column_norms(self.r), penalty), data)
            self.error = ratio(column_norms(self._w * self._s / np.hypot(self._s, shift)), data)
            rounding = np.hypot(b_norm, size / math.sqrt(len(self._s)) * column_norms(self.x))
        self._target = eps(self._b.dtype) * rounding

    def _product(self, P: Array, columns: Array) -> Array:
        Y = self._precondition(P, columns)
        return self._whiten(self._T.gram_product(Y) + self._penalised(Y, columns), columns)

    def _penalised(self, Y: Array, columns: Array | slice) -> Array:
        return blocks.scale(blocks.scale(Y, self._deltas[columns]), self._deltas[columns])

    def _precondition(self, Z: Array, columns: Array | slice) -> Array:
        return blocks.times(self._V, Z / self._s[:, columns])

    def _whiten(self, H: Array, columns: Array | slice) -> Array:
        return (blocks.inner(self._V, H) / self._s[:, columns]).astype(H.dtype)
