"""The diagonal of f(A), from products with it that Lanczos makes."""

import math

from numpy.random import Generator

from randnla.core.checks import check_count
from randnla.core.results import amended
from randnla.core.types import eps
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.views.composite import Budgeted
from randnla.operators.views.hermitian import as_hermitian
from randnla.traces.base import DiagonalEstimator
from randnla.traces.matrix_function import Function, MatrixFunction

MOST_STEPS = 1000  # of a product with f(A), as for `matrix_function`
ROUGH = 0.05  # a relative error, beyond that of sampling, at which an answer has failed

_PRODUCT_ERROR = 1e-6  # of such a product: small beside the sampling error of each entry
_PRODUCT_MARGIN = 100  # Its error is kept so many times below `tol`,
_PRODUCT_ROUNDING = 100  # but is not asked to be under so many eps.
_SYMMETRY_MATVECS = 4
_LEAST_MATVECS = 20  # those, and four products with f(A) of four steps
_DEPTH_FACTOR = 1.5  # times the root of a budget: the steps of each product. The rest is samples.


def sampled_diagonal(
    estimator: DiagonalEstimator,
    A: Operator,
    f: Function,
    matvecs: int | None,
    tol: float | None,
    depth: int,
    rng: Generator,
) -> Estimate:
    """Without `matvecs`, go to that `depth`. Short of `MOST_STEPS`, factors are the alternative."""
    steps = depth
    samples = None
    if matvecs is not None:
        room = check_count(matvecs, "matvecs", _LEAST_MATVECS) - _SYMMETRY_MATVECS
        steps = min(int(_DEPTH_FACTOR * math.sqrt(room)), room // 4)
        samples = room // steps
    accuracy = min(_PRODUCT_ERROR, (tol or 1) / _PRODUCT_MARGIN)
    accuracy = max(accuracy, _PRODUCT_ROUNDING * eps(A.dtype))
    counted = Budgeted(A)
    fA = MatrixFunction(as_hermitian(counted, rng), f, accuracy, steps)
    # The intervals allow for products that were cut short.
    estimate = estimator(fA, matvecs=samples, tol=tol, rng=rng)
    enough = ROUGH if depth == MOST_STEPS else accuracy
    converged = estimate.converged and (matvecs is not None or fA.accuracy <= enough)
    return amended(estimate, matvecs=counted.matvecs, converged=converged)
