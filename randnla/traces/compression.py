"""Traces and log-determinants from the compression T = QᴴAQ of a matrix of nearly low rank."""

import math
from typing import Any, ClassVar

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import diags_array
from typing_extensions import override

from randnla.classical.orthogonalization import fast_qr
from randnla.core.checks import check_real, check_tolerance
from randnla.core.errors import supervised
from randnla.core.events import observed
from randnla.core.fields import component, count
from randnla.core.repairs import may_probe
from randnla.core.results import amended
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, in_double
from randnla.lowrank.qb.range_finders import RangeFinder, checked_rf
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.convert import as_operator
from randnla.operators.views.composite import Budgeted
from randnla.operators.views.hermitian import as_square, check_dense_symmetry, check_semidefinite
from randnla.traces.base import TraceEstimator, as_estimate
from randnla.traces.hutchinson import RESERVE, Deflation
from randnla.traces.probing import (
    Probing,
    doubling_budgets,
    is_worth_sampling,
    should_read,
    should_stop,
)
from randnla.traces.reading import Recorded
from randnla.traces.samples import Mean, product_error
from randnla.traces.spectral_sums import DirectSpectralSum

_SKEW = 1.25  # What a compression misses is often one direction, whose few samples are skewed.


@frozen(kw_only=True)
class CompressAndTrace(Probing, TraceEstimator):
    """tr QᴴAQ, for Q from subspace iteration: for a matrix that is nearly of low rank.

    It is biased, and for a semidefinite matrix too low. A sixth of the products, and at least six,
    probe what it missed, so that its interval still holds the truth. Inside `literal` none do,
    unless there is a `tol`, and the interval is infinite. `logdet` takes a log-determinant from the
    same compression.

    Parameters
    ----------
    q
        Products with each column before the last.
    rf
        Finds Q, in place of that iteration. It is first run for one column of a diagonal matrix, to
        learn how many columns the budget allows.

    References
    ----------
    Saibaba, Alexanderian and Ipsen (2017). Randomized matrix-free trace and log-determinant
    estimators. Murray et al. (2023), §5.3.2.
    """

    _least_matvecs: ClassVar = 8

    q: int = count(1)
    rf: RangeFinder | None = component(RangeFinder, None)

    def __attrs_post_init__(self) -> None:
        if self.rf is not None and self.q != 1:
            raise ValueError("give q or rf, not both: a range finder has its own power iteration")

    @override
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        terms = Deflation(A, rng)
        for total in doubling_budgets(A):
            self._compress(A, terms, total, rng)

            # The value is tr QᴴAQ. Probes outside Q only tell how far off that is.
            if _needs_interval(A):
                terms.sample(total - A.matvecs)
                whole = terms.trace()
                value = terms.inside if np.iscomplexobj(whole.value) else np.real(terms.inside)
                bias = whole.bias + abs(whole.value - value)
                mean = Mean(value, _SKEW * whole.spread, whole.freedom, bias)
            else:
                mean = Mean(np.real_if_close(terms.inside)[()], 0.0, 1, math.inf)
            if should_stop(A, mean, total):
                break
        return mean

    @observed
    def logdet(
        self,
        A: MatrixLike,
        *,
        mu: float,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Bound log det(A + μI) from below, for a semidefinite A with few eigenvalues above μ.

        It is::

            Q = orth(A^q Ω)
            return log det(QQᴴAQQᴴ + μI)

        The interval runs from that value up to the most that the rest of A can add, given its
        trace. If the budget allows n more products where sampling has not met `tol`, or n in all
        without one, `DirectSpectralSum` gives the answer from a dense copy.

        Parameters
        ----------
        A
            A positive semidefinite array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
        mu
            The shift, which is positive. With 1, this is ``rn.trace(A, np.log1p)``.
        matvecs, tol, rng
            As for `trace`.

        Returns
        -------
        Estimate
            Its ``stderr`` is that of the upper end.

        Examples
        --------
        >>> A = rn.testing.hermitian(300, w := 100 * 0.5 ** np.arange(300), rng=0)
        >>> estimate = rn.CompressAndTrace().logdet(A, mu=1, tol=1e-6, rng=0)
        >>> round(float(estimate), 3), round(float(np.log1p(w).sum()), 3)
        (20.022, 20.022)
        """
        A = as_square(A)
        n = A.shape[0]
        mu = check_real(mu, "mu", strict=True)
        tol = check_tolerance(tol)
        rng = as_generator(rng)
        counted = Recorded(A, self._budget(A, matvecs, tol), tol, keeps=False)

        if is_worth_sampling(counted):
            mean = self._sample_logdet(counted, mu, rng)
            can_read = counted.matvecs + n <= counted.budget
            if not (can_read and should_read(counted, mean)):
                return as_estimate(self, mean, counted.matvecs, tol)

        def f(x: Array) -> Array:
            return np.log(mu + np.maximum(x, 0))

        left = None if matvecs is None else matvecs - counted.matvecs
        exact = DirectSpectralSum()(A, f, matvecs=left, tol=tol)
        check_semidefinite(exact.spectrum.nodes, A)
        return amended(exact, matvecs=counted.matvecs + exact.matvecs, algorithm=self)

    def _sample_logdet(self, A: Recorded, mu: float, rng: Generator) -> Mean:
        """Do as `_sample` does, for log det(A + μI)."""
        terms = Deflation(A, rng)
        AQ = Basis(A.shape[0], A.dtype)
        for total in doubling_budgets(A):
            AQ.append(self._compress(A, terms, total, rng))
            T = terms.Q.inner(AQ.toarray()).astype(in_double(A.dtype))

            # The value comes from T. Probes outside Q only tell how much it may have missed.
            if _needs_interval(A):
                terms.sample(total - A.matvecs)
                outside = terms.outside()
                outside = outside._replace(spread=_SKEW * outside.spread)
                mean = compressed_logdet(A, T, outside, mu)
            else:
                nothing = Mean(0.0, 0.0, 1, 0.0)
                mean = compressed_logdet(A, T, nothing, mu)._replace(above=math.inf)
            if should_stop(A, mean, total):
                break
        return mean

    def _compress(self, A: Recorded, terms: Deflation, total: int, rng: Generator) -> Array:
        """Extend Q, and leave a few of the `total` products. Return A on the new columns."""
        left = total - A.matvecs
        if _needs_interval(A):
            left -= max(RESERVE, left // RESERVE)
        per_column = self.q if self.rf is None else _products_per_column(self.rf, A)
        k = min(left // (per_column + 1), terms.dimension - 1)
        if k < 1:
            return np.zeros((A.shape[0], 0), A.dtype)

        # Subspace iteration, outside the columns that Q already has.
        outside = _Outside(A, terms.Q)
        if self.rf is None:
            Y = terms.draw(k)
            for _ in range(self.q):
                Y = fast_qr(outside @ Y)[0]
        else:
            Y = checked_rf(self.rf, outside, k, rng)
        return terms.deflate(Y)[1]


def _needs_interval(A: Recorded) -> bool:
    return may_probe() or A.tol is not None


def _products_per_column(rf: RangeFinder, A: Operator) -> int:
    """Find what one column costs, on a diagonal stand-in that takes none of the budget."""
    diagonal = np.linspace(2, 1, A.shape[0]).astype(A.dtype)
    stand_in = Budgeted(as_operator(diags_array(diagonal)))
    with supervised():
        checked_rf(rf, stand_in, 1, as_generator(0))
    return stand_in.matvecs


class _Outside(Operator):
    """(I − QQᴴ)A."""

    def __init__(self, A: Operator, Q: Basis) -> None:
        super().__init__(A.dtype, A.shape, A.name)
        self._A = A
        self._Q = Q
        self.medium = A.medium

    @override
    def product(self, X: Array) -> Array:
        return self._Q.project_out(self._A.product(X))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._A.adjoint_product(self._Q.project_out(Y))


class LowerBound(Mean):
    """An estimate that only rounding can put above the truth."""

    __slots__ = ()

    @override
    def interval(self, level: float) -> tuple[Any, Any]:
        return self.value - self.bias, super().interval(level)[1]


def compressed_logdet(A: Operator, T: Array, rest: Mean, mu: float) -> LowerBound:
    """Bound log det(μI + A), for a semidefinite A, given T and an estimate of the `rest` of tr A.

    Put Q first in an orthonormal basis, and let R be the block of A outside it, of order r. The
    Ritz values interlace, so counting R as zero gives a lower bound. By Fischer's inequality the
    truth is at most log det(μI + T) + log det(μI + R), and the latter is greatest if R is a
    multiple of I. So the gap is at most r·log(1 + tr R/(rμ)).
    """
    check_dense_symmetry(T, A)
    r = A.shape[0] - len(T)
    theta = np.linalg.eigvalsh(T / 2 + T.conj().T / 2)
    level = float(np.real(rest.value)) / r  # the mean eigenvalue of R
    check_semidefinite(np.append(theta, level), A)
    theta = np.maximum(theta, 0)
    level = max(level, 0) + rest.bias / r
    terms = np.log(mu + theta)

    # Rounding moves each Ritz value, and then each logarithm.
    delta = product_error(A) * theta.max(initial=0)
    moved = np.log(mu + theta + delta) - np.log(mu + np.maximum(theta - delta, 0))
    rounding = moved.sum() + product_error(A) * (np.abs(terms).sum() + r * abs(math.log(mu)))

    # The gap is concave in tr R, so its tangent carries the interval over safely.
    gap = r * _log1p_ratio(level, mu)
    spread = abs(rest.spread) / (mu + level)
    return LowerBound(terms.sum() + r * math.log(mu), spread, rest.freedom, rounding, above=gap)


def _log1p_ratio(x: float, mu: float) -> float:
    """Return log(1 + x/μ), though the ratio may overflow."""
    if x < mu:
        return math.log1p(x / mu)
    return math.log(mu + x) - math.log(mu)
