"""A rough solution from the sketch alone, with a bootstrap estimate of its error."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.checks import check_count, check_level, check_maxiter, check_real, check_vectors
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed
from randnla.core.fields import component, real
from randnla.core.repairs import may_probe, repair
from randnla.core.results import fields_of, for_user
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.starts import check_start
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, eps
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.direct import DirectLstsq
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.factoring.corrections import from_sketch
from randnla.leastsquares.factoring.embedding import Embedding, embed
from randnla.leastsquares.factoring.preconditioners import QRPreconditioner
from randnla.leastsquares.problem import Problem, System
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import SketchOpGen
from randnla.sketching.saso import SASO

_UNKNOWN: dict[str, Any] = dict.fromkeys(("residual_norm", "backward_error", "forward_error"))


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class SketchAndSolveResult(LeastSquaresResult):
    """A `LeastSquaresResult` that can estimate its distance from the exact solution."""

    _influence: Array = attrs.field(repr=False)  # n×d: how each sketched residual moves x
    _residuals: Array = attrs.field(repr=False)  # d×r
    _freedom: float = attrs.field(repr=False)

    def error_bound(
        self, level: float = 0.95, *, ord: float = 2, samples: int = 400, rng: RNGLike = None
    ) -> Any:
        """Return a bound on ‖x − x_exact‖ that holds with probability `level`, by the bootstrap.

        It resamples the rows of the sketch, and never reads A. `ord` is the vector norm, as in
        NumPy, and there is a bound for each right-hand side.

        The monograph solves each resampled problem afresh, which overstates the error unless d is
        far above n. Here each takes one step with the original factor, from residuals that are
        corrected for leverage, and is studentised for the d − n degrees of freedom.

        References
        ----------
        Lopes, Wang and Mahoney (2018). Error estimation for randomized least-squares algorithms
        via the bootstrap. Murray et al. (2023), §E.2.
        """
        level = check_level(level)
        samples = check_count(samples, "samples")
        rng = as_generator(rng)
        d = len(self._residuals)

        # Each column says how much more or less often than once a resample drew each row.
        weights = rng.multinomial(d, np.full(d, 1 / d), samples).T - 1.0
        weights *= np.sqrt(self._freedom / rng.chisquare(self._freedom, samples))

        bounds = []
        for r in self._residuals.T:
            errors = np.abs(self._influence @ (weights * r[:, None]))
            size = errors.max() or 1.0
            bounds.append(size * np.quantile(np.linalg.norm(errors / size, ord, axis=0), level))
        return float(bounds[0]) if self.x.ndim == 1 else np.array(bounds)


@frozen(kw_only=True)
class SketchAndSolve(TwoPhaseSolver[Any]):
    """Solve the sketched problem in place of the real one: for a rough answer, without iterating.

    The residual is within (1 + δ)/(1 − δ) of the least, for the sketch's effective distortion δ,
    and typically within 1 + 1/(2·sampling_factor); x itself can be far off, which
    `SketchAndSolveResult.error_bound` estimates. It asks no accuracy of itself, so `converged` is
    false only if a `tol` is given and missed. A matrix with too few rows to sketch, any wide one
    included, is solved exactly by `DirectLstsq`. A guess `x0` would change nothing, and is only
    checked.

    With a sketch that samples rows, `b` may be a function from an array of indices to those
    entries; a sampler of `randnla.tensor` gives it an array for each mode. Only the sampled entries
    are read, so the result has no residual or backward error, and `tol` is refused.

    In short::

        S = sketch(sampling_factor·n, m)
        x = argmin ‖S(Ax − b)‖² + μ‖x‖²

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of the sketch, and its rows for each column.

    References
    ----------
    Sarlós (2006). Improved approximation algorithms for large matrices via random projections.
    Murray et al. (2023), §3.2.1.
    """

    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(20.0, minimum=1.0)

    _iterates = False

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike | Callable[..., ArrayLike],
        *,
        mu: float = 0.0,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult:
        if not callable(b):
            return TwoPhaseSolver.__call__(
                self, A, b, mu=mu, x0=x0, tol=tol, maxiter=maxiter, rng=rng
            )
        if tol is not None:
            raise ValueError("tol cannot be judged from samples of b; use the result's error_bound")
        check_maxiter(maxiter)
        fit = self._from_samples(as_operator(A), b, check_real(mu, "mu"), as_generator(rng))
        check_start(x0, fit.x.shape, fit.x.dtype)
        return fit

    def _from_samples(
        self, A: Operator, b: Callable[..., ArrayLike], mu: float, rng: Generator
    ) -> SketchAndSolveResult:
        m, n = A.shape
        d = min(math.ceil(self.sampling_factor * n), m)
        S = self.sketch(d, m, rng=rng, dtype=A.dtype)

        def entries(*indices: Array) -> Array:
            return check_vectors(b(*indices), "the result of b", len(indices[0]), A)

        Sb = S.sample_function(entries) if isinstance(S, SketchOp) else None
        if Sb is None:
            raise TypeError(
                f"b may be a function only if the sketch samples rows, unlike {self.sketch!r}"
            )
        SA = S @ A
        fit = DirectLstsq()(SA, Sb, mu=mu)

        W = QRPreconditioner()(SA, mu=mu)
        is_sound = W.rank == n or _keeps_rank(A, SA, rng)
        if not is_sound:
            warn_unconverged("The sample lost rank. Raise sampling_factor, or sample by leverage.")
        fit = attrs.evolve(fit, converged=is_sound, algorithm=self, **_UNKNOWN)

        Q = SA @ W.toarray() if W.rank else SA[:, :0]
        return _with_bootstrap(fit, W @ Q.conj().T, Q, (Sb - SA @ fit.x).reshape(d, -1))

    @override
    def _prepare(self, system: System, rng: Generator) -> Any:
        m, n = system.matrix.shape
        if self.sampling_factor * n > m - 1:
            repair("A has too few rows to sketch", "DirectLstsq solved it")  # as if S were I
            return DirectLstsq()._prepare(system, rng)
        return embed(system, self.sketch, self.sampling_factor, QRPreconditioner(), rng)

    @override
    def _carried(self, state: Any, system: System, drift: Array, rng: Generator, /) -> Any:
        """The sketch decides the answer, so it serves another penalty but no other weights."""
        is_kept = isinstance(state, Embedding) and (drift == 1).all()
        return state.carried(system, drift, QRPreconditioner(), rng) if is_kept else None

    @override
    def _solve(self, state: Any, problem: Problem, /) -> SketchAndSolveResult:
        if not isinstance(state, Embedding):
            fit = attrs.evolve(DirectLstsq()._solve(state, problem), algorithm=self)
            return _as_exact(fit, problem.b.shape[1])

        estimator = state.estimator
        d, m = state.S.shape
        if may_probe() or problem.tol:
            fit, sketched_residual = self._judged(state, problem)
        else:
            x = state.sketch_and_solve(problem.b)
            sketched_residual = state.sketch_of(problem.b) - state.sketched_product(x)
            fit = problem.unchecked(self, state.system, x, estimator.rank)

        if d == m:  # The identity is no sketch.
            return _as_exact(fit, problem.b.shape[1])
        Q = state.whitened_sketch()
        influence = state.system.scale * (estimator.W @ Q.conj().T)
        return _with_bootstrap(fit, influence, Q, sketched_residual / problem.b_scale)

    def _judged(self, state: Embedding, problem: Problem) -> tuple[LeastSquaresResult, Array]:
        """Solve, and pass over A for the residual. Return the result, and S times that."""
        solution = from_sketch(attrs.evolve(problem, x0=None), state)
        bound = solution.forward_error()
        assessment = solution.rounded()
        error, worst = solution.errors()
        fit = problem.result(
            self,
            state.system,
            assessment.x,
            assessment.r,
            rank=state.estimator.rank,
            error=error,
            forward_error=bound,
            converged=problem.tol is None or bool((worst <= problem.tol).all()),
            advice="Raise tol, or use SPIR.",
        )
        return fit, state.sketch_of(assessment.r)


def _keeps_rank(A: Operator, SA: Array, rng: Generator) -> bool:
    """Tell whether A too all but annihilates a random vector of its sketch's null space."""
    g = standard_normal(rng, (A.shape[1], 1), A.dtype)
    null = g - DirectLstsq()(SA, SA @ g).x
    scale = float(unit_scale(norm(SA), A.dtype))
    lost, whole = (norm(A.gram_product(v, scale=scale)) for v in (null, g))
    return lost <= eps(A.dtype) ** 0.5 * whole


def _with_bootstrap(
    fit: LeastSquaresResult, influence: Array, Q: Array, residuals: Array
) -> SketchAndSolveResult:
    """Add what `error_bound` needs, given the whitened sketch Q and the sketched residuals."""
    # A row of leverage h has drawn the fit towards itself, which shrank its residual by √(1 − h).
    leverage = np.minimum(column_norms(Q.T) ** 2, 1)
    return SketchAndSolveResult(
        **fields_of(for_user(fit)),
        influence=influence,
        residuals=residuals * ratio(1, np.sqrt(1 - leverage))[:, None],
        freedom=max(1, len(Q) - leverage.sum()),
    )


def _as_exact(fit: LeastSquaresResult, sides: int) -> SketchAndSolveResult:
    """Give a fit that came from no sketch an `error_bound` of zero."""
    return SketchAndSolveResult(
        **fields_of(for_user(fit)),
        influence=np.zeros((1, 1)),
        residuals=np.zeros((1, sides)),
        freedom=1,
    )
