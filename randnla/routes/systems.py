"""The routes of `solve`."""

from contextlib import suppress
from functools import partial
from typing import Any

from attrs import frozen
from numpy.random import Generator

from randnla.core.algorithm import Algorithm
from randnla.core.memory import fits_in_memory
from randnla.core.results import fields_of
from randnla.core.types import Array
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.row_balance import most_rounding
from randnla.operators.views.sparse_hermitian import checked_hermitian
from randnla.preconditioning.base import PSDPreconditioner, as_preconditioner
from randnla.preconditioning.costs import LARGE
from randnla.quadratics.base import QuadraticResult, check_side
from randnla.routes import costs
from randnla.routes.base import Because, Route, attempt
from randnla.routes.fallback import IterateOrFactor
from randnla.routes.sparse_psd import SparseTrials
from randnla.systems.base import SolveResult
from randnla.systems.gmres import RandomizedGMRES, SketchedGMRES
from randnla.systems.pivoted import DirectLU

_DENSE_COPIES = 5  # of A, that `DirectLU` and its fallback may hold
_NEVER_RESTART = 2000  # the order up to which a whole Krylov basis is cheap: 32 MB
_BASIS_BYTES = 2**30
_RESTARTS = (20, 200)  # Shorter cycles stall; in longer ones the small problem is the cost.


def solve_route(A: Operator, M: Any) -> Route:
    """Choose by the storage of A, unless the user has a preconditioner."""
    if M is not None:
        return WithInverse(as_preconditioner(M), _iteration(A))
    if costs.has_all_entries(A) and fits_in_memory(_DENSE_COPIES * A.shape[0] ** 2, A.dtype):
        return Because("it is dense", DirectLU())
    return DefiniteFirst(otherwise=IterateOrFactor(_iteration(A), DirectLU()))


@frozen
class WithInverse(Algorithm):
    """An iteration that is handed an approximate inverse."""

    preconditioner: PSDPreconditioner
    iteration: Route

    def __call__(self, A: Operator, b: Array, *, rng: Generator, **limits: Any) -> SolveResult:
        return self.iteration(A, b, M=self.preconditioner(A, rng=rng), rng=rng, **limits)


@frozen
class DefiniteFirst(Algorithm):
    """The trials of `solve_psd`, for a large sparse A that may be positive definite."""

    otherwise: Route

    def __call__(self, A: Operator, b: Array, **options: Any) -> SolveResult:
        if (fit := _as_definite(A, b, **options)) is None:
            return self.otherwise(A, b, **options)
        return SolveResult(**{name: x for name, x in fields_of(fit).items() if name != "rank"})


def _as_definite(
    A: Operator, b: Array, tol: float | None, maxiter: int | None, rng: Generator
) -> QuadraticResult | None:
    """Solve by the routes of `solve_psd`, unless A is unfit for them or they do not get there."""
    entries = sparse_entries(A) if (A.stored_entries or 0) >= LARGE else None
    if entries is None or entries.diagonal().real.min() < 0:
        return None

    def refuse(h: Array) -> QuadraticResult:
        raise ValueError

    with suppress(ValueError):  # It is not Hermitian, or not semidefinite.
        G = checked_hermitian(entries, A.name)
        G = G.presuming(lambda *_: False)  # The caller of `solve` expects A to be regular.
        if G.null_space is not None and G.null_space.error >= most_rounding(G.dtype):
            return None  # So coarse a Laplacian is regular as it stands, though indefinite.
        solve = partial(SparseTrials(G, 0.0, tol, maxiter, rng).solve, check_side(b, G), refuse)
        return solve() if G.is_dominant() else attempt(solve)
    return None


def _iteration(A: Operator) -> Route:
    if (n := A.shape[0]) <= _NEVER_RESTART:
        return Because("it is small enough never to restart", RandomizedGMRES(restart=n))
    restart = min(max(_BASIS_BYTES // (n * A.dtype.itemsize), _RESTARTS[0]), _RESTARTS[1])
    return Because("it is large, and not dense", SketchedGMRES(restart=restart))
