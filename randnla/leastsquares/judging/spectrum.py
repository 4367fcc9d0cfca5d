"""The singular values of a matrix, from the factor that a solver made of it anyway."""

from functools import partial

import numpy as np
import scipy.linalg
from attrs import field, frozen

from randnla.core.results import Deferred, fields_of, for_user
from randnla.core.scaling import column_norms
from randnla.core.types import Array, in_double
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.judging.backward_error import BackwardErrorEstimator, FactorEstimator
from randnla.operators.base import Operator


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class _Factored(LeastSquaresResult):
    """A fit that holds an n×n factor, for as long as it passes between parts of one call."""

    _spectrum: Deferred = field()


@for_user.register
def _(fit: _Factored) -> LeastSquaresResult:
    fields = fields_of(fit)
    del fields["spectrum"]
    return LeastSquaresResult(**fields)


def with_spectrum(fit: LeastSquaresResult, estimator: BackwardErrorEstimator) -> LeastSquaresResult:
    """Attach the singular values of T, on demand, if the fit was judged by a factor of all of T."""
    if not isinstance(estimator, FactorEstimator) or estimator.is_sketched:
        return fit
    values = partial(_from_whitener, estimator.W, estimator.system.scale)
    return _Factored(**fields_of(fit), spectrum=Deferred(values))


def spectrum_of(fit: LeastSquaresResult) -> Deferred | None:
    """Return what `with_spectrum` attached, if it did."""
    return fit._spectrum if isinstance(fit, _Factored) else None


def _from_whitener(whitener: Operator, scale: float) -> Array:
    """Return the reciprocals of the singular values of W, which are those of T.

    Sorted rows and pivoted columns keep each row's digits, however it is scaled.
    """
    n, rank = whitener.shape
    if not rank:
        return np.zeros(n)
    W = whitener.toarray().astype(in_double(whitener.dtype))
    W = W[np.argsort(-column_norms(W.T))]
    R, _ = scipy.linalg.qr(W, mode="r", pivoting=True)
    inverse = scipy.linalg.solve_triangular(R[:rank], np.eye(rank))
    s = np.linalg.svdvals(inverse[::-1, ::-1])  # The largest entries come first.
    return np.pad(s / scale, (0, n - rank))
