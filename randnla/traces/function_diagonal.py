"""The diagonal of f(A): from LAPACK's eigenpairs, or from products that Lanczos makes."""

import math

import numpy as np
import scipy.linalg
from numpy.random import Generator

from randnla.core.checks import check_count
from randnla.core.results import amended
from randnla.core.scaling import norm
from randnla.core.types import Array, eps
from randnla.norms.estimate import PRODUCT_ROUNDING, Estimate
from randnla.operators.base import Operator
from randnla.operators.views.composite import Budgeted
from randnla.operators.views.hermitian import as_hermitian, check_dense_symmetry
from randnla.traces.base import DiagonalEstimator, DirectDiag, as_estimate
from randnla.traces.matrix_function import MOST_STEPS, Function, MatrixFunction, evaluate, perturbed
from randnla.traces.samples import Mean
from randnla.traces.spectral_sums import in_enough_precision

ROUGH = 0.05  # a relative error, beyond that of sampling, at which an answer has failed

_PRODUCT_ERROR = 1e-6  # of a product with f(A): small beside the sampling error of each entry
_MARGIN = 100  # That error is kept so many times below `tol`, but as many times above eps.
_SYMMETRY_MATVECS = 4
_LEAST_MATVECS = 20  # those, and four products with f(A) of four steps
_DEPTH_FACTOR = 1.5  # times the root of a budget: the steps of each product. The rest is samples.


def dense_diagonal(A: Operator, f: Function, matvecs: int | None, tol: float | None) -> Estimate:
    """Return Σⱼ abs(Vᵢⱼ)² f(wⱼ) for each i, from the eigenpairs of a dense copy."""

    def attempt(H: Array, products: int) -> Estimate:
        check_dense_symmetry(H, A)
        dtype = H.dtype
        w, V = scipy.linalg.eigh(H, overwrite_a=True, check_finite=False)
        everywhere = np.ones(len(w), bool)
        values = evaluate(f, w.astype(np.float64), everywhere, dtype)
        d = np.abs(V, dtype=np.float64) ** 2 @ values

        # Rounding moves the eigenvalues, the eigenvectors, and at last the result.
        moved = evaluate(f, perturbed(w, dtype), everywhere, dtype)
        from_values = np.abs(moved - values).max()
        from_vectors = eps(dtype) * (PRODUCT_ROUNDING + len(w) ** 0.5) * norm(d)
        mean = Mean.exact(d, from_values + from_vectors + eps(A.dtype) * np.abs(d))
        return as_estimate(DirectDiag(), mean.in_precision(A.dtype), products)

    return in_enough_precision(attempt, A, matvecs, tol)


def sampled_diagonal(
    estimator: DiagonalEstimator,
    A: Operator,
    f: Function,
    matvecs: int | None,
    tol: float | None,
    depth: int,
    rng: Generator,
) -> Estimate:
    """Run an estimator on f(A). Without `matvecs`, each product may take `depth` steps."""
    steps = depth
    samples = None
    if matvecs is not None:
        left = check_count(matvecs, "matvecs", _LEAST_MATVECS) - _SYMMETRY_MATVECS
        steps = min(int(_DEPTH_FACTOR * math.sqrt(left)), left // 4)
        samples = left // steps
    accuracy = min(_PRODUCT_ERROR, (tol or 1) / _MARGIN)
    accuracy = max(accuracy, _MARGIN * eps(A.dtype))

    counted = Budgeted(A)
    fA = MatrixFunction(as_hermitian(counted, rng), f, accuracy, steps)
    estimate = estimator(fA, matvecs=samples, tol=tol, rng=rng)

    # The intervals allow for products that were cut short. But a depth under `MOST_STEPS` means
    # that LAPACK is within reach, and then any such product counts as a failure.
    enough = ROUGH if depth == MOST_STEPS else accuracy
    converged = estimate.converged and (matvecs is not None or fA.accuracy <= enough)
    return amended(estimate, matvecs=counted.matvecs, converged=converged)
