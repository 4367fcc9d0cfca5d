"""The plan of `norm`."""

import math
from functools import partial

from randnla.core.types import RNGLike
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate, NormEstimator
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.schatten import SchattenNorm
from randnla.norms.spectral import SpectralNorm
from randnla.operators import costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.routes.plan import Plan, Step, cheapest_first

_PROBES = 128  # for a Frobenius norm within 6% of itself, as one standard error, on any spectrum
_FIRST_PROBES, _MOST_PROBES = 48, 256  # The leading directions are among the first.
_LEAST_STEPS = 16


def norm_plan(A: Operator, p: float, rng: RNGLike) -> Plan[Estimate]:
    """Plan an estimate of the Schatten p-norm, and LAPACK if a dense copy fits."""
    size = Size.of(A)

    def step(estimator: NormEstimator, reason: str) -> Step:
        return Step(estimator, cost(estimator, size), reason, partial(estimator, A, rng=rng))

    direct = step(DirectNorm(p=None if p == math.inf else p), "it is the plain method")
    if p == 2:
        sampled = step(FrobeniusNorm(probes=_PROBES), "it has only products")
        return Plan(A, [sampled if size.entries is None else direct])
    if p < math.inf:
        quadrature = step(_quadrature(size, p, direct.cost), "it needs only products")
        return Plan(A, cheapest_first(direct, [quadrature]))
    lanczos = step(SpectralNorm(), "it needs only products")
    if size.is_dense:
        return Plan(A, cheapest_first(direct, [lanczos]))
    return Plan(A, [lanczos, direct] if direct.cost < math.inf else [lanczos])


def _quadrature(size: Size, p: float, direct: float) -> SchattenNorm:
    """If LAPACK can take over, allow the first probes only the depth that costs as much as it."""
    full = SchattenNorm(p=p)
    steps = max(_LEAST_STEPS, direct / costs.fused_pass(size, _FIRST_PROBES))
    if steps >= full.steps:
        return full
    return SchattenNorm(p=p, steps=int(steps), probes=_MOST_PROBES)
