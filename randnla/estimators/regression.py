"""The solve inside a linear model, which needs less of a report than `lstsq` gives."""

from typing import Any

import numpy as np
from numpy.random import Generator

from randnla.core.checks import check_maxiter
from randnla.core.events import observed
from randnla.core.results import Deferred
from randnla.core.types import Array
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, fit_by
from randnla.leastsquares.drivers.probed import ProbedLstsq
from randnla.leastsquares.factoring.deflation import suits_deflation
from randnla.leastsquares.judging.spectrum import spectrum_of
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.routes.least_squares import LstsqCall, lstsq_plan


@observed
def regression(
    A: Operator,
    Y: Array,
    *,
    algorithm: LeastSquaresSolver | None,
    mu: float,
    rng: Generator,
    **limits: Any,
) -> tuple[LeastSquaresResult, Deferred | None]:
    """Solve by `algorithm`, or as `lstsq` would. Also return any singular values that it has."""
    if algorithm is not None:
        fit = fit_by(algorithm, "algorithm", A, Y, mu=mu, rng=rng, **limits)
    else:
        maxiter = check_maxiter(limits.get("maxiter"))
        call = LstsqCall(A, Y, mu, tol=limits.get("tol"), maxiter=maxiter, rng=rng)
        fit = lstsq_plan(call, ProbedLstsq).run()
    return fit, spectrum_of(fit)


def begins_by_squaring(A: Operator, Y: Array, mu: float) -> bool:
    """Tell whether `regression` would make AᴴA as it is, so that the same pass can find means."""
    Y = np.broadcast_to(np.zeros((), A.dtype), Y.shape)  # It will be rounded to that.
    first = next(iter(lstsq_plan(LstsqCall(A, Y, mu), ProbedLstsq).steps))
    return isinstance(first.algorithm, ProbedLstsq) and not suits_deflation(Size.of(A, Y))
