"""The plans of `leverage_scores` and `coherence`."""

import math
from functools import partial
from typing import Any

from numpy.random import Generator

from randnla.core.types import Array, RNGLike
from randnla.lowrank.spectral.svd import SVDecomposer
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.hermitian import as_hermitian, probe_semidefinite
from randnla.routes.plan import Plan, Step, always, cheapest_first
from randnla.routes.svd import svd_steps
from randnla.sampling.leverage import ExactLeverage, SketchedLeverage
from randnla.sampling.ridge import AdaptiveRidgeLeverage, ExactRidgeLeverage
from randnla.sampling.subspace import SVDLeverage
from randnla.sketching.saso import SASO

_NONZEROS = 8  # over rtol: what a column of a sparse sketch needs to act as a Gaussian one
_VALUES_FINER = 50  # than rtol, for the singular values of a rank-k approximation
_FINEST = 1e-15  # a few eps


def leverage_plan(A: Operator, mu: float, rtol: float, psd: bool, rng: RNGLike) -> Plan[Array]:
    """Plan for exact scores, and for estimates if `rtol` allows them."""
    size = Size.of(A)

    def step(scores: Any, reason: str) -> Step:
        run = partial(scores, A, mu=mu, rng=rng)
        return Step(scores, cost(scores, size), reason, run, accepts=always)

    exact = step(ExactRidgeLeverage() if psd else ExactLeverage(), "it is the plain method")
    if not rtol:
        return Plan(A, [exact])
    if psd:
        estimate = step(AdaptiveRidgeLeverage(rtol=rtol), "a few columns may be enough")
        can_read = size.is_dense
    else:
        sketch = SASO(nnz=math.ceil(_NONZEROS / rtol))
        estimate = step(SketchedLeverage(rtol=rtol, sketch=sketch), "two sketches can stand for QR")
        can_read = size.entries is not None
    return Plan(A, cheapest_first(exact, [estimate]) if can_read else [estimate])


def subspace_leverage_plan(
    A: Operator, k: int, rtol: float, psd: bool, rng: Generator
) -> Plan[Array]:
    """Plan an SVD whose values are finer than the scores are to be."""

    def scores(svd: SVDecomposer, A: Operator) -> Array:
        if psd:
            A = as_hermitian(A, rng)
            probe_semidefinite(A, rng)
        return SVDLeverage(svd=svd)(A, k, rng=rng)

    return Plan(A, svd_steps(scores, A, k, None, max(rtol / _VALUES_FINER, _FINEST)))
