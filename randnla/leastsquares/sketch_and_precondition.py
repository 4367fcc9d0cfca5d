"""Least squares by a sketched preconditioner and an iterative solver."""

from abc import abstractmethod

from attrs import frozen
from numpy.typing import ArrayLike
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver
from randnla.classical.lsqr import LSQR
from randnla.classical.normal_cg import NormalCG
from randnla.core.fields import component, real
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.embedding import embed
from randnla.leastsquares.preconditioners import PreconditionerGen, QRPreconditioner
from randnla.leastsquares.problem import Problem
from randnla.leastsquares.refinement import Refinement
from randnla.sketching.base import SketchOpGen
from randnla.sketching.saso import SASO

_MAX_CORRECTIONS = 12


@frozen(kw_only=True)
class _SketchAndPrecondition(LeastSquaresSolver):
    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(4.0, minimum=1.0)
    preconditioner: PreconditionerGen = component(PreconditionerGen, QRPreconditioner())
    solver: IterativeSolver = component(IterativeSolver, LSQR())

    @abstractmethod
    def _refine(self, solution: Refinement, problem: Problem) -> LeastSquaresResult:
        """Take the sketch-and-solve solution to the tolerance."""

    @override
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        mu: float = 0.0,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult:
        problem, rng = Problem.pose(A, b, mu, tol, maxiter), as_generator(rng)
        embedding = embed(problem.system, self.sketch, self.sampling_factor, self.preconditioner, rng)
        return self._refine(Refinement(problem, embedding, self.solver), problem)


@frozen(kw_only=True)
class SPO1(_SketchAndPrecondition):
    """Sketch, precondition and solve once, from the sketch-and-solve solution.

    The classic scheme. Its solution is about as close to the true one as QR's, and without `tol`
    that is all it asks of itself. It is not backward stable when A is ill conditioned: `SPIR` is,
    for little more work. The parameters are those of `SPIR`, but the default solver is `LSQR`.
    Unlike the monograph's, it takes wide and rank-deficient matrices.

    References
    ----------
    Rokhlin and Tygert (2008). A fast randomized algorithm for overdetermined linear least-squares
    regression. Murray et al. (2023), §3.2.2.
    """

    @override
    def _refine(self, solution: Refinement, problem: Problem) -> LeastSquaresResult:
        solution.correct(to_target=True)
        return solution.result(self, problem.stable_error + 10 * solution.forward_stable_error())


@frozen(kw_only=True)
class SPIR(_SketchAndPrecondition):
    """Sketch and precondition with iterative refinement: the choice for very tall or wide A.

    It is backward stable, like Householder QR, and checks that it was. Two corrections are usually
    enough. A rank-deficient or wide problem gets the solution of least norm.

    Parameters
    ----------
    sketch
        The embedding. If it turns out to have lost rank, a larger `SASO` replaces it.
    sampling_factor
        The sketch has this many rows for each column; each iteration then divides the error by
        the square root of it. A sketch that would be as tall as A is a dense copy of A instead.
    preconditioner, solver
        How to factor the sketch, and what to iterate with.

    References
    ----------
    Epperly, Meier and Nakatsukasa (2024). Fast randomized least-squares solvers can be just as
    accurate and stable as classical direct solvers.
    """

    solver: IterativeSolver = component(IterativeSolver, NormalCG())

    @override
    def _refine(self, solution: Refinement, problem: Problem) -> LeastSquaresResult:
        for _ in range(_MAX_CORRECTIONS):
            if solution.is_finished():
                break
            solution.correct()
        return solution.result(self, problem.stable_error)
