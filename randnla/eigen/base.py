"""The interface of solvers for the small end and the interior of a spectrum."""

from abc import abstractmethod
from typing import Any

from numpy.random import Generator
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_rank
from randnla.core.events import observed
from randnla.core.streams import as_generator
from randnla.core.types import ArrayLike, MatrixLike, RNGLike
from randnla.eigen.pencil import Pencil
from randnla.lowrank.accuracy import require_rank
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.guess import check_guess
from randnla.lowrank.results import EVDResult


class Eigensolver(Algorithm):
    """A way to find some pairs of Ax = λBx that, unlike an `EVDecomposer`'s, need not dominate.

    Built in: `LOBPCG`, `ShiftInvert`.
    """

    @abstractmethod
    def __call__(
        self, A: MatrixLike, k: int, *, B: MatrixLike | None = None, rng: RNGLike = None
    ) -> EVDResult | Any:
        """Return k values w, the most wanted first, and vectors V with VᴴBV = I.

        A is Hermitian. B is positive definite or semidefinite, and by default the identity.
        """


class PencilSolver(Eigensolver):
    """One that works on a checked `Pencil`, which several may share."""

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        k: int,
        *,
        B: MatrixLike | None = None,
        V0: ArrayLike | None = None,
        rng: RNGLike = None,
    ) -> EVDResult:
        """Return k values and their vectors, starting from a guess `V0` as `eigh` does."""
        rng = as_generator(rng)
        pencil = Pencil(A, B, rng)
        k = check_rank(k, pencil.A)
        require_rank(pencil.A, k)
        pencil.guess = check_guess(V0, pencil.A, k, pencil.dtype)
        return self._solve(pencil, k, rng)

    @abstractmethod
    def _solve(self, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
        """Find k pairs."""


def solve_pencil(solver: PencilSolver, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
    """Call a solver on a pencil that has been checked already."""
    return solver._solve(pencil, k, rng)


def solve_lowered(solver: PencilSolver, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
    """Solve for A − cI, where Gershgorin's c is most of the values, as in L + cI.

    A preconditioner of A itself would spend its strength on that c, and not on their differences.
    """
    lowered, c = pencil.lowered(rng)
    fit = solve_pencil(solver, lowered, k, rng)
    if not c:
        return fit
    return pencil.result(fit.w + c, fit.V, solver, fit.iterations, converged=fit.converged)


def by_reduction(krylov: KrylovEVD, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
    """Search F⁻¹AF⁻ᴴ, for B = FFᴴ. Its eigenvectors are Fᴴx."""
    A = pencil.reduced()
    V0 = None if pencil.guess is None else pencil.root.adjoint_times(pencil.guess)
    fit = krylov(A, k, V0=V0, rng=rng)
    V = pencil.root.adjoint_solve(fit.V)
    return pencil.result(fit.w, V, krylov, fit.iterations, converged=fit.converged)
