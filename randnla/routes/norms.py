"""The plan of `norm`."""

import math
from functools import partial

from attrs import evolve

from randnla.core.types import RNGLike
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate, NormEstimator
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.schatten import SchattenNorm
from randnla.norms.spectral import SpectralNorm
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.routes.plan import TRIAL_SHARE, Plan, Step

_PROBES = 128  # for a Frobenius norm within 6% of itself, as one standard error, on any spectrum
_MARGIN = 2  # times its usual cost: the least budget on which an estimate is worth starting


def norm_plan(A: Operator, p: float, rng: RNGLike) -> Plan[Estimate]:
    """Plan an estimate of the Schatten p-norm, and LAPACK if a dense copy fits."""
    size = Size.of(A)

    def step(estimator: NormEstimator, reason: str) -> Step:
        return Step(estimator, cost(estimator, size), reason, partial(estimator, A, rng=rng))

    direct = step(DirectNorm(p=None if p == math.inf else p), "it is the plain method")
    if p == 2:
        if size.entries is not None:
            return Plan(A, [direct])
        return Plan(A, [step(FrobeniusNorm(probes=_PROBES), "it has only products")])

    estimator = SpectralNorm() if p == math.inf else SchattenNorm(p=p)
    estimate = step(estimator, "it needs only products")
    if direct.cost == math.inf:
        return Plan(A, [estimate])
    if p == math.inf and not size.is_dense:  # Lanczos takes a hundred steps at the worst.
        return Plan(A, [estimate, direct])

    # No rate of convergence foretells the depth of Lanczos, so the budget has a margin instead.
    budget = max(TRIAL_SHARE * direct.cost, _MARGIN * estimate.cost)
    if budget >= direct.cost:
        return Plan(A, [direct])
    return Plan(A, [evolve(estimate, budget=budget), direct])
