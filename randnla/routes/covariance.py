"""The plan of `lstsq_covariance`."""

from functools import partial

import numpy as np
from numpy.random import Generator

from randnla.core.events import observed
from randnla.core.streams import as_generator
from randnla.core.types import Array, RNGLike
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.inference.covariance import (
    DirectCovariance,
    NormalCovariance,
    PartialCovariance,
)
from randnla.leastsquares.inference.identification import narrowed
from randnla.operators.base import Operator
from randnla.routes.least_squares import LstsqCall, lstsq_plan
from randnla.routes.plan import Plan, Step, always, cheapest_first

_PARTIAL_SETUP = 0.005  # the interpreter's share of the regressions


def covariance_plan(A: Operator, columns: Array, mu: float, rng: RNGLike) -> Plan[Array]:
    """Plan QR; and first, if they are cheaper, Cholesky and regressions on the other columns."""
    rng = as_generator(rng)
    # With no columns to report, A is still checked.
    J, places = np.unique(columns if len(columns) else [0], return_inverse=True)

    def step(method: DirectCovariance | NormalCovariance, reason: str) -> Step:
        return Step(
            method, method.cost(A, mu), reason, partial(method, A, J, mu=mu), accepts=always
        )

    def arranged(C: Array) -> Array:
        if not np.array_equal(J, columns):
            order = places[: len(columns)]
            C = C[np.ix_(order, order)]
        return narrowed(C, A.dtype)

    direct = step(DirectCovariance(), "Householder QR, as in LAPACK")
    rivals = [step(NormalCovariance(), "Cholesky on AᴴA, if A is not too ill conditioned")]
    if len(J) < A.shape[1] and direct.cost > _PARTIAL_SETUP:
        rivals.append(_partial_step(A, J, mu, rng))
    return Plan(A, cheapest_first(direct, rivals), arranged)


def _partial_step(A: Operator, J: Array, mu: float, rng: Generator) -> Step:
    """The regressions are taken to cost as much as if they were on all of A."""
    sides = np.broadcast_to(np.zeros((), A.dtype), (A.shape[0], len(J)))
    steps = lstsq_plan(LstsqCall(A, sides, mu)).steps
    # Plain iteration on trial may soon give way, so its cost foretells little.
    solving = next(step.cost for step in steps if not step.iterates)
    method = PartialCovariance()
    run = partial(method, A, J, mu=mu, solve=partial(_regression, mu=mu, rng=rng), rng=rng)
    reason = "the other columns are many, and can be regressed out"
    return Step(
        method, _PARTIAL_SETUP + method.cost(A, len(J), solving), reason, run, accepts=always
    )


@observed
def _regression(A: Operator, B: Array, *, mu: float, rng: Generator) -> LeastSquaresResult:
    B = A.medium.adopt(B, "the columns")
    return lstsq_plan(LstsqCall(A, B, mu, rng=rng)).run()
