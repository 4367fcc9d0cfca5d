"""Rough solutions of (G + μI)x = h from one sketch Y = GS.

Both rest on the z that minimises ‖Yz − h‖² + μ·zᴴ(SᴴY)z. With RᴴR = SᴴY, that is least squares on
the tall [Y; √μR], and R is never inverted.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.checks import check_real, check_tolerance
from randnla.core.events import iterates_as, observed
from randnla.core.fields import component, count
from randnla.core.memory import require_memory
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, DType, MatrixLike, RNGLike, eps
from randnla.leastsquares.base import LeastSquaresSolver, fit_by
from randnla.leastsquares.drivers.sketch_and_precondition import SPIR
from randnla.lowrank.spectral.evd import small_evd
from randnla.operators.sketch import SketchOp
from randnla.operators.views.hermitian import (
    Regularised,
    as_hermitian,
    check_dense_symmetry,
    check_semidefinite,
)
from randnla.quadratics.base import QuadraticResult, QuadraticSolver, check_guess, check_side
from randnla.quadratics.equilibration import ResidualMetric
from randnla.quadratics.progress import Progress
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.dense import Gaussian


@frozen(kw_only=True)
class _FromOneSketch(QuadraticSolver):
    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    rank: int = count(256)
    lstsq: LeastSquaresSolver = component(LeastSquaresSolver, SPIR())

    @abstractmethod
    def _solution(self, Sz: Array, misfit: Array, mu: float) -> Array:
        """Return x, given Sz and h − Yz."""

    @override
    @observed
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        mu = check_real(mu, "mu", strict=True)
        tol = check_tolerance(tol)
        rng = as_generator(rng)
        G = as_hermitian(G, rng, "G")
        h = check_side(h, G)
        x0 = check_guess(x0, h)
        n = len(h)
        r = min(self.rank, n)
        require_memory(3 * (n + r) * r, G.dtype, f"A sketch of rank {r}", "Lower rank.")

        # Y = GS, and SᴴY = W·diag(d)·Wᴴ without the eigenvalues that are noise.
        S: SketchOp = draw(self.sketch, n, r, rng, G.dtype)
        Y = G @ S
        core = S.H @ Y
        check_dense_symmetry(core, G)
        d, W = small_evd(core, "largest")
        check_semidefinite(d, G)
        kept = d > max(4 * eps(G.dtype) * d[0], -2 * d[-1])
        G_norm = float(d[0])
        d = d[kept]
        W = W[:, kept]

        def solution(z: Array) -> Array:
            return self._solution(S @ z, h - Y @ z, mu)

        # With z = Wy, minimise ‖YWy − h‖² + μ·yᴴ·diag(d)·y.
        z = np.zeros((r, *h.shape[1:]), h.dtype)
        steps = 0
        converged = True
        if len(d):
            stacked = np.vstack([Y @ W, np.diag(math.sqrt(mu) * np.sqrt(d))])
            b = np.concatenate([h, z[: len(d)]])
            y0 = None if x0 is None else _coordinates(x0, Y, W, d, h.dtype)
            with iterates_as(lambda y: solution(W @ y), b[n:].shape):
                fit = fit_by(self.lstsq, "lstsq", stacked, b, x0=y0, maxiter=maxiter, rng=rng)
            z = W @ fit.x
            steps = fit.iterations
            converged = fit.converged
        x = solution(z)

        # Only a tolerance calls for the residual.
        diagnostics: dict[str, Any]
        diagnostics = {"x": x, "residual_norm": None, "converged": converged, "algorithm": self}
        if tol is not None and converged:
            H = Regularised(G, mu, 0.0)
            progress = Progress(H, h, tol, maxiter, ResidualMetric.of_definite(H, G_norm + mu))
            diagnostics |= progress.judge(x, self, "Raise rank, or use NystromPCG.")
        diagnostics["iterations"] = steps
        return QuadraticResult(rank=len(d), **diagnostics)


def _coordinates(x: Array, Y: Array, W: Array, d: Array, dtype: DType) -> Array | None:
    """Return (SᴴY)†Yᴴx in the eigenvectors of SᴴY, which undoes either way from z to x."""
    with np.errstate(all="ignore"):
        z = ((W.conj().T @ (Y.conj().T @ x)).T / d).T.astype(dtype)
    return z if np.isfinite(z).all() else None


@frozen(kw_only=True)
class NystromSketchAndSolve(_FromOneSketch):
    """Solve (Ĝ + μI)x = h for the Nyström approximation Ĝ: a rough answer from one sketch.

    x is close to the true one only once ‖G − Ĝ‖ is well below μ, which must be positive. It asks no
    accuracy of itself, and computes the residual only if `tol` is given. With `Sampling` it reads
    few columns, and answers only for the entries that it reads. `x0` gives `lstsq` its start, and
    does not change the answer.

    Parameters
    ----------
    sketch, rank
        The distribution of S, and its columns.
    lstsq
        Solves the tall problem, in at most `maxiter` steps.

    References
    ----------
    El Alaoui and Mahoney (2015). Fast randomized kernel ridge regression with statistical
    guarantees. Murray et al. (2023), §3.2.4 and §B.4.2.
    """

    @override
    def _solution(self, Sz: Array, misfit: Array, mu: float) -> Array:
        return misfit / mu


@frozen(kw_only=True)
class SubspaceSketchAndSolve(_FromOneSketch):
    """Minimise ‖Gx − h‖² + μ·xᴴGx over the range of S: a rough answer, for prediction.

    It is Gx that is close to the true one, not x. With `Sampling`, x has few nonzeros, so
    predicting is cheap. The rest is as for `NystromSketchAndSolve`.

    Parameters
    ----------
    sketch, rank, lstsq
        As for `NystromSketchAndSolve`.

    References
    ----------
    Yang, Pilanci and Wainwright (2017). Randomized sketches for kernels: fast and optimal
    nonparametric regression. Murray et al. (2023), §3.2.4.
    """

    @override
    def _solution(self, Sz: Array, misfit: Array, mu: float) -> Array:
        return Sz
