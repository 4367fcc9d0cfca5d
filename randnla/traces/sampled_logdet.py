"""A log-determinant as tr log of a definite matrix, with bad scaling taken out first."""

import math

import numpy as np

from randnla.core.checks import check_count
from randnla.core.scaling import unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, RNGLike
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.hermitian import Gram
from randnla.operators.views import tamed
from randnla.traces.determinants import balance
from randnla.traces.spectral_sums import SpectralSumEstimator, sparse_entries
from randnla.traces.views import Equilibrated

_GRADED = 2**10  # Scales that spread less than this cost few steps, and are left alone.


def sampled_logdet(
    estimator: SpectralSumEstimator,
    A: Operator,
    psd: bool,
    matvecs: int | None,
    tol: float | None,
    rng: RNGLike,
) -> Estimate:
    """Estimate log det A or, without `psd`, log|det A| from AᴴA."""
    B, shift = _equilibrated(A, psd)
    if psd:
        estimate = estimator(B, lambda x: np.log(x) - shift, matvecs=matvecs, tol=tol, rng=rng)
    else:
        rng = as_generator(rng)
        pairs = None if matvecs is None else (check_count(matvecs, "matvecs", 5) - 1) // 2
        C, scale = tamed(B, rng)
        shift += math.log(scale)

        def f(x: Array) -> Array:
            # A tame matrix can have a singular value of 10⁻¹⁰⁰⁰, so no floor may be assumed here.
            return np.where(x > 0, np.log(x) / 2 - shift, -np.inf)

        estimate = estimator(Gram(C), f, matvecs=pairs, tol=tol, rng=rng)
        estimate = estimate._with(matvecs=2 * estimate.matvecs + 1)
    if B is A:
        return estimate
    fields = estimate._fields()
    fields.pop("spectrum", None)  # It is not that of A.
    return Estimate(**fields)


def _equilibrated(A: Operator, psd: bool) -> tuple[Operator, float]:
    """Scale rows and columns, if that is cheap and matters. Also return the mean log of that."""
    if psd and A._has_cheap_diagonal and (d := A.diagonal().real).min() > 0:
        rows = columns = unit_scale(np.sqrt(d), A.dtype)
    elif not psd and (S := sparse_entries(A)) is not None:
        rows, columns = balance(S)
    else:
        return A, 0.0
    logs = np.log([rows, columns], dtype=np.float64)
    if np.ptp(logs, axis=1).sum() < math.log(_GRADED):
        return A, 0.0
    return Equilibrated(A, rows, columns), float(logs.mean(axis=1).sum())
