"""The interface of solvers for the small end and the interior of a spectrum."""

from abc import abstractmethod
from typing import Any

from numpy.random import Generator
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_rank
from randnla.core.events import observed
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.eigen.pencil import Pencil
from randnla.lowrank.accuracy import require_rank
from randnla.lowrank.results import EVDResult


class Eigensolver(Algorithm):
    """A way to find some pairs of Ax = λBx that, unlike an `EVDecomposer`'s, need not dominate."""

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
        self, A: MatrixLike, k: int, *, B: MatrixLike | None = None, rng: RNGLike = None
    ) -> EVDResult:
        pencil = Pencil(A, B, rng := as_generator(rng))
        require_rank(pencil.A, k := check_rank(k, pencil.A))
        return self._solve(pencil, k, rng)

    @abstractmethod
    def _solve(self, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
        """Find k pairs."""


def solve_pencil(solver: PencilSolver, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
    """Call a solver on a pencil that has been checked already."""
    return solver._solve(pencil, k, rng)
