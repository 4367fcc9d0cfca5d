"""The plan of `cond`."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from attrs import evolve
from numpy.random import Generator

from randnla.core.types import Sparse, eps, in_double
from randnla.leastsquares.sparse.gram import is_cheap_to_square, squaring_work
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.preconditioning.costs import SLIGHT_TIME, SOLVE_TIME
from randnla.preconditioning.fill import estimate_fill
from randnla.routes.plan import TRIAL_SHARE, Plan, Step, always
from randnla.systems.condition import FEWEST_STEPS, NOISE, ConditionNumber, lanczos_step_cost

_SQUARING_TIME = 10e-9  # for a product of two entries in a sparse AᴴA
_QUICK_QR = 3000  # columns, up to which it takes seconds
_DEAR_SQUARING = 8  # Where AᴴA is dear, each nonzero is taken to cost n/8 products.


def cond_plan(A: Operator, rtol: float, rng: Generator) -> Plan[Estimate]:
    """Plan for LAPACK's SVD if that is quick; and else for factors, Lanczos, or both in turn."""
    return Plan(A, _steps(A, rtol, rng))


def _steps(A: Operator, rtol: float, rng: Generator) -> Iterator[Step]:
    size = Size.of(A)
    is_square = size.m == size.n

    def is_settled(fit: Estimate) -> bool:
        """No other method would do better on a matrix that is singular to working precision."""
        return fit.converged or fit.value * NOISE * eps(in_double(A.dtype)) >= 1

    def step(reason: str, **settings: Any) -> Step:
        method = ConditionNumber(rtol=rtol, **settings)
        return Step(method, cost(method, size), reason, partial(method, A, rng=rng))

    svd = step("it is the plain method", method="svd")
    qr = step("QR squares nothing", method="qr")
    if is_square:
        factors = step("its factors fit in memory", method="lu")
    elif size.entries is None:
        factors = qr
    else:
        factors = step("its factors fit in memory", method="cholesky")

    # A small matrix gets LAPACK's singular values.
    is_array = size.has_all_entries and not size.medium.is_slow
    if svd.cost <= (factors.cost if is_array else SLIGHT_TIME):
        yield svd
        finer = factors if is_square else qr
        yield evolve(finer, reason="factors resolve what is only badly scaled")
        return

    # Without room for factors, there is only Lanczos.
    S = None if size.medium.is_slow else sparse_entries(A)
    if S is not None:
        tall = S.T.tocsr() if size.is_wide else S
        factors = evolve(factors, cost=_sparse_cost(tall, factors.cost))
    lanczos = evolve(step("it needs only products", method="lanczos"), accepts=is_settled)
    if factors.cost == math.inf:
        yield lanczos
        return

    # Otherwise it goes first for a few steps, then come the factors, and then any surer method.
    trial_steps = _trial_steps(size, factors.cost, is_sparse=S is not None)
    if trial_steps >= FEWEST_STEPS:
        maxiter = min(trial_steps, lanczos.algorithm.maxiter)
        trial = step("it may cost less than factors", method="lanczos", maxiter=maxiter)
        yield evolve(trial, budget=maxiter * lanczos_step_cost(size), accepts=is_settled)
    yield evolve(factors, accepts=always)
    if factors is qr:
        return
    is_qr_slow = S is not None and size.n > _QUICK_QR and not is_square
    if is_qr_slow or qr.cost == math.inf:
        yield lanczos
    if qr.cost < math.inf:
        yield qr


def _trial_steps(size: Size, factoring: float, *, is_sparse: bool) -> int:
    """Return how many steps of Lanczos to try before factors that cost so much."""
    if is_sparse:
        is_slight = factoring <= SLIGHT_TIME
        return 0 if is_slight else int(TRIAL_SHARE * factoring / lanczos_step_cost(size))
    # Without its entries, A has first to be read by products, or as dearly.
    return 0 if size.has_all_entries else size.n // 2


def _sparse_cost(S: Sparse, dense: float) -> float:
    """Estimate what it takes to factor S, or SᴴS if it is tall, and to solve with the factors."""
    m, n = S.shape
    squaring = 0.0
    if m > n:
        if not is_cheap_to_square(S, rival=m * n * n):
            return dense + _SQUARING_TIME * S.nnz * n / _DEAR_SQUARING
        squaring = _SQUARING_TIME * squaring_work(S)
        if n <= _QUICK_QR:  # The pattern is not worth finding.
            return dense + squaring
        S = (abs(S).T @ abs(S)).tocsr()
    fill = estimate_fill(S, is_definite=m > n)
    factoring = fill.time + FEWEST_STEPS * SOLVE_TIME * fill.entries
    return squaring + (min(factoring, dense) if m > n else factoring)
