"""Ridge regression for many penalties, from one sketch."""

import math
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.dense_svd import small_svd
from randnla.classical.normal_cg import conjugate_gradients
from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.checks import as_array, check_real, check_vectors
from randnla.core.events import iterates_as, observed
from randnla.core.fields import component, real
from randnla.core.foreign import is_library_array
from randnla.core.homes import public
from randnla.core.memory import require_memory
from randnla.core.repairs import fall_back
from randnla.core.results import ResultSeries
from randnla.core.scaling import column_norms, safe_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, eps, real_dtype
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, fit_by
from randnla.leastsquares.drivers.direct import reduced
from randnla.leastsquares.drivers.sketch_and_precondition import SPIR
from randnla.leastsquares.factoring.embedding import MOST_CONTRACTION
from randnla.leastsquares.factoring.sketch_costs import (
    best_sampling_factor,
    sketch_and_precondition,
    workspace,
)
from randnla.leastsquares.judging.backward_error import (
    Assessment,
    BackwardErrorEstimator,
    simple_bound,
)
from randnla.leastsquares.judging.light_rows import refine_light_rows
from randnla.leastsquares.judging.refinement import Refinement, Request
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.whitening import is_in_safe_range, least_resolved, triangular_factor
from randnla.operators import blocks, costs
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.operands import held_length
from randnla.operators.storage.device.place import Place
from randnla.operators.views.composite import Augmented
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.saso import SASO

_TOO_SMALL = "a penalty is too small to share"
_PASSES = 8  # with a factor of all of A: two corrections, of a few steps each
_HELD = 6  # long vectors, for each pair of penalty and right-hand side


@public
class RidgePathResult(ResultSeries[LeastSquaresResult]):
    """A `LeastSquaresResult` for each penalty, in the order given."""

    __slots__ = ()

    @property
    def x(self) -> Array:
        """The solutions, stacked along a new first axis."""
        solutions = [fit.x for fit in self]
        namespace = Place(solutions[0]).xp if is_library_array(solutions[0]) else np
        return namespace.stack(solutions)

    @property
    def converged(self) -> bool:
        """Whether all of them are backward stable."""
        return all(fit.converged for fit in self)

    @override
    def __repr__(self) -> str:
        return f"RidgePathResult(<{len(self)} fits>, converged={self.converged})"


@frozen(kw_only=True)
class RidgePath(Algorithm):
    """Minimise ‖Ax − b‖² + μ‖x‖² for many μ: one sketch, one SVD, and passes that all share.

    The SVD of the sketch gives a preconditioner for every μ, and conjugate gradients with
    refinement advance together until each solution is backward stable::

        S = sketch(sampling_factor·n, m)
        U, s, Vᴴ = svd(SA)
        for all μ at once
            M = V diag(s² + μ)^(−1/2);  x = 0
            while the backward error of x is too large
                x = x + M·cg(Mᴴ(AᴴA + μI)M, Mᴴ(Aᴴ(b − Ax) − μx))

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
    Murray et al. (2023), §3.3.2.
    """

    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(8.0, minimum=1.0)
    fallback: LeastSquaresSolver = component(LeastSquaresSolver, SPIR())

    @observed
    def __call__(
        self, A: MatrixLike, b: ArrayLike, mus: ArrayLike, *, rng: RNGLike = None
    ) -> RidgePathResult:
        """Solve for each penalty in the sequence `mus`."""
        A = as_operator(A)
        rng = as_generator(rng)
        penalties = check_penalties(mus)
        b = check_vectors(b, "b", A.shape[0], A)
        problem = Problem.on(System.of(A, 0.0, b.dtype), b, None, None)

        # One SVD, in a precision that resolves the least penalty.
        least = math.sqrt(penalties.min())
        spectrum = self._spectrum(problem.system, least, rng)
        entries = self._workspace(*problem.system.data.shape)
        wider = problem.system.widened_for(spectrum.condition(least), entries)
        if wider:
            spectrum = self._spectrum(wider, least, rng)

        # The penalties for which it is a good preconditioner are solved together.
        deltas = np.sqrt(penalties) * spectrum.system.scale
        chosen = np.flatnonzero(spectrum.resolves(deltas)).tolist()
        with quiet_blas(A.stored_entries):
            shared = dict(zip(chosen, _solve(self, problem, spectrum, deltas[chosen]), strict=True))

        fits = []
        for i, mu in enumerate(penalties.tolist()):
            fit = shared.get(i)
            if fit is None:
                fallback = fall_back(_TOO_SMALL, self.fallback)
                fit = fit_by(fallback, "fallback", A, b, mu=mu, rng=rng)
            fits.append(fit)
        return RidgePathResult(fits)

    def _workspace(self, m: int, n: int) -> int:
        d = math.ceil(self.sampling_factor * n)
        return workspace(d if d < m else 2 * n, n)

    def _spectrum(self, system: System, least: float, rng: Generator) -> "_Spectrum":
        m, n = system.data.shape
        d = min(math.ceil(self.sampling_factor * n), m)
        require_memory(self._workspace(m, n), system.dtype, f"The SVD of a {d}×{n} sketch")

        if d < m:
            sketch = draw(self.sketch, d, m, rng, system.dtype) @ system.data
            R = triangular_factor(np.asarray(sketch, system.dtype), 0.0)
        else:
            squared = _from_gram(system)
            if squared is not None and squared.resolves(np.array(least)):
                return squared
            R, _ = reduced(system)

        _, s, Vh = small_svd(R)
        c = safe_scale(float(s[0]), system.dtype)
        floor = max(eps(system.dtype) ** (2 / 3), system.cutoff)
        return _Spectrum(system.times(c), c * s.astype(float), Vh.conj().T, floor)


@cost.register(RidgePath)
def _cost(path: RidgePath, size: Size) -> float:
    """`size` has a right-hand side for each pair of a penalty and a column of b."""
    decomposing = costs.eigh(size.n, size.dtype)
    if path.sampling_factor * size.n < size.m or not size.has_all_entries:
        return decomposing + sketch_and_precondition(size, path.sampling_factor)
    squaring = costs.gram(size.m, size.n, size.dtype) + costs.fetch_bands(size)
    return decomposing + squaring + _PASSES * costs.fused_pass(size, size.sides)


def fastest_path(size: Size, fallback: LeastSquaresSolver) -> RidgePath:
    """Return the path that should cost the least: from the best sketch, or from none."""
    factors = [best_sampling_factor(size, partial(sketch_and_precondition, size))]
    if size.has_all_entries:
        factors.append(math.ceil(size.m / size.n))
    paths = (RidgePath(sampling_factor=factor, fallback=fallback) for factor in factors)
    return min(paths, key=lambda path: cost(path, size))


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

    def condition(self, delta: float) -> float:
        smallest = math.hypot(self.s[-1], delta * self.system.scale)
        return float(self.s[0]) / smallest if smallest else math.inf

    def resolves(self, deltas: Array) -> Array:
        return np.hypot(self.s[-1], deltas) > self.floor * self.s[0]


def _from_gram(system: System) -> _Spectrum | None:
    with np.errstate(all="ignore"):
        G = system.data.gram_matrix(system.dtype)
    if not is_in_safe_range(np.abs(G).max(), G.dtype):
        return None
    theta, V = np.linalg.eigh(G)
    s = np.sqrt(theta[::-1].clip(0), dtype=float)
    floor = max(least_resolved(G.dtype), system.cutoff)
    return _Spectrum(system, s, np.ascontiguousarray(V[:, ::-1]), floor)


def _solve(
    algorithm: RidgePath, problem: Problem, spectrum: _Spectrum, deltas: Array
) -> list[LeastSquaresResult | None]:
    """Return a fit for each δ = √μ, or ``None`` where it is not backward stable."""
    if not len(deltas):
        return []
    count = problem.b.shape[1]
    system = spectrum.system
    require_memory(_HELD * held_length(system.data) * count * len(deltas), system.dtype, "The path")

    # One problem, with a column for each pair of a penalty and a right-hand side.
    path = _Path(spectrum, np.repeat(deltas, count))
    b = blocks.join(*[problem.b] * len(deltas))
    if not system.is_wide:
        b = blocks.stack(b, np.zeros((path.rank, b.shape[1]), b.dtype))
    scales = np.tile(problem.b_scale, len(deltas))
    solution = Refinement(evolve(problem, given=b, b=b, b_scale=scales), path)
    solution.refine(path.correction)
    refine_light_rows(solution, path.correction)

    # A fit for each penalty, from its own columns.
    bounds = solution.forward_error()
    state = solution.rounded()
    errors, _ = solution.errors()
    fits: list[LeastSquaresResult | None] = []
    for i, delta in enumerate(deltas.tolist()):
        own = slice(i * count, (i + 1) * count)
        fit = problem.result(
            algorithm,
            evolve(system, delta=delta),
            state.x[:, own],
            state.r[:, own],
            rank=path.rank,
            error=errors[own],
            forward_error=bounds[own],
            iterations=solution.iterations,
        )
        is_final = solution.is_converged()[own].all() or is_stopped()
        fits.append(fit if is_final else None)
    return fits


class _Path(BackwardErrorEstimator):
    """A column for each pair of penalty and right-hand side, and so a T = [data; δI] for each.

    With the data's V and s, W = V diag(s² + δ²)^(−1/2) whitens each T.
    """

    rank: int
    contraction = MOST_CONTRACTION

    def __init__(self, spectrum: _Spectrum, deltas: Array) -> None:
        system = spectrum.system
        s = spectrum.s
        self._V = spectrum.V
        self._s = np.hypot(s[:, None], deltas)
        lengths = np.hypot(column_norms((self._V * s).T)[:, None], deltas)
        super().__init__(system, lengths, len(s), self._s[0] / self._s[-1])
        self.delta = deltas.astype(real_dtype(system.dtype))
        self.T = Augmented(system.data, cast(float, self.delta))  # It broadcasts over the columns.

    def correction(self, _: Refinement, request: Request) -> tuple[Array, int]:
        """Solve WᴴTᴴTWz = w by conjugate gradients, for all columns in the same passes."""
        w = request.state.w
        targets = request.aim(request.distance)
        with iterates_as(self._change, w.shape):
            z, steps = conjugate_gradients(self._normal_product, w, targets, request.maxiter)
        return self._change(z), steps

    def _change(self, z: Array) -> Array:
        return self.system.step(self.T, self._precondition(z, slice(None)))

    @override
    def inverse_norm(self) -> Array:
        return np.asarray(self.contraction / self._s[-1])

    @override
    def scaled_condition(self) -> Array:
        return np.asarray(self.size * self.inverse_norm())

    @override
    def whitened(self, gradient: Array, r: Array) -> Array:
        return self._whiten(gradient, slice(None))

    @override
    def damped_norms(self, state: Assessment, units: Array, shift: Array, goal: Array) -> Array:
        """The SVD gives it exactly if the units are alike, and else a bound from the least."""
        damping = self._s / np.hypot(self._s, shift * units.min(axis=0))
        return np.minimum(simple_bound(state, units, shift), column_norms(state.w * damping))

    def _normal_product(self, P: Array, columns: Array) -> Array:
        Y = self._precondition(P, columns)
        delta = self.delta[columns]
        return self._whiten(self.system.data.gram_product(Y) + delta * (delta * Y), columns)

    def _precondition(self, Z: Array, columns: Array | slice) -> Array:
        return blocks.times(self._V, Z / self._s[:, columns])

    def _whiten(self, H: Array, columns: Array | slice) -> Array:
        return (blocks.inner(self._V, H) / self._s[:, columns]).astype(H.dtype)
