"""A log-determinant as tr log of a definite matrix, with bad scaling taken out first."""

import math

import numpy as np
from typing_extensions import override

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

_GRADED = 2**10  # Scales that spread less than this cost few steps, and are left alone.


def sampled_logdet(
    estimator: SpectralSumEstimator,
    A: Operator,
    view: Operator,
    psd: bool,
    matvecs: int | None,
    tol: float | None,
    rng: RNGLike,
) -> Estimate:
    """Estimate log det A or, without `psd`, log|det A| from AᴴA, by products with a `view` of A."""
    scales = _scales(A, psd)
    B = _Equilibrated(view, *scales) if scales else view
    shift = float(np.log(scales, dtype=np.float64).mean(axis=1).sum()) if scales else 0.0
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
    if not scales:
        return estimate
    fields = estimate._fields()
    fields.pop("spectrum", None)  # It is not that of A.
    return Estimate(**fields)


def _scales(A: Operator, psd: bool) -> tuple[Array, Array] | None:
    """Return factors for the rows and the columns, if they are cheap to find and would matter."""
    if psd and A._has_cheap_diagonal and (d := A.diagonal().real).min() > 0:
        rows = columns = unit_scale(np.sqrt(d), A.dtype)
    elif not psd and (S := sparse_entries(A)) is not None:
        with np.errstate(all="ignore"):
            rows, columns = balance(S)
    else:
        return None
    spread = np.ptp(np.log([rows, columns]), axis=1).sum()
    return (rows, columns) if spread >= math.log(_GRADED) else None


class _Equilibrated(Operator):
    def __init__(self, A: Operator, rows: Array, columns: Array) -> None:
        super().__init__(A.dtype, A.shape, A._name)
        self._A, self._left, self._right = A, rows[:, None], columns[:, None]

    @override
    def _product(self, X: Array) -> Array:
        return np.asarray(self._left * self._A._product(self._right * X))

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return np.asarray(self._right * self._A._adjoint_product(self._left * Y))
