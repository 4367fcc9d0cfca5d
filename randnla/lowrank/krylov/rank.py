"""Counting the singular values above a threshold, by Krylov searches of growing rank."""

from numpy.random import Generator

from randnla.core.budget import foresee, give_way
from randnla.core.types import Array
from randnla.lowrank.krylov.svd import KrylovSVD, leading_values
from randnla.lowrank.spectral.rank import count_above, least_rank
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost


def count_by_search(settings: KrylovSVD, A: Operator, tol: float, rng: Generator) -> int:
    """Search as `settings` would, with an `rtol` that is only as fine as the count needs."""
    n = min(A.shape)
    likely = 0  # a low guess at the count, from what the last search left

    def values(k: int, rtol: float) -> tuple[Array, float, bool]:
        nonlocal likely
        foresee(settings, cost(settings, Size.of(A, k=min(max(2 * k, likely), n))))
        result = leading_values(settings, A, k, rtol, rng)
        if not result.converged:
            give_way(settings, "the iteration stalled")
        likely = least_rank(result.s, result.error, n, tol)
        return result.s, rtol, result.converged

    return count_above(values, A, tol)
