"""Preconditioners that orthonormalise a sketch, and so nearly orthonormalise the matrix."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.triangular import upper_gram
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_block, check_real
from randnla.core.components import check_shapes
from randnla.core.events import observed
from randnla.core.repairs import fall_back
from randnla.core.types import Array, ArrayLike
from randnla.leastsquares.factoring.gram_factor import pivoted_factor
from randnla.leastsquares.whitening import (
    rank_cutoff,
    triangular_factor,
    whiten_by_cholesky,
    whiten_by_pivoting,
    whiten_by_qr,
    whiten_by_svd,
)
from randnla.operators.base import Operator
from randnla.operators.storage.dense import DenseOperator

_LEAST_SHARE = 0.25  # of the columns, which Cholesky must take for it to save anything


class Preconditioner(DenseOperator):
    """An n×r operator M that makes [A_sk; √μI] M orthonormal. Its range is the row space.

    Parameters
    ----------
    M
        Its entries.
    """

    def __init__(self, M: Array) -> None:
        super().__init__(M, "the preconditioner")

    @property
    def rank(self) -> int:
        """The numerical rank r, judged with the columns scaled to unit length."""
        return self.shape[1]


class PreconditionerGen(Algorithm):
    """A way to turn a sketch of A into a right preconditioner for it.

    Built in: `CholeskyPreconditioner`, `PivotedQRPreconditioner`, `QRPreconditioner`,
    `SVDPreconditioner`.
    """

    @abstractmethod
    def __call__(self, A_sk: Array, *, mu: float = 0.0) -> Operator | Array:
        """Return an n×r array or operator M that makes [A_sk; √μI] M well conditioned.

        The solution is sought in the range of M. If that product is not orthonormal, the driver
        factors the sketch itself as well, to judge the solution by.
        """


def preconditioner_by(generator: PreconditionerGen, A_sk: Array, mu: float) -> Operator | Array:
    """Call any generator, and check what it returns."""
    M = generator(A_sk, mu=mu)
    check_shapes(generator, "preconditioner", M, M=(A_sk.shape[1], "r"))
    return M


@frozen(kw_only=True)
class QRPreconditioner(PreconditionerGen):
    """M = R⁻¹ from Householder QR of the sketch, as in Blendenpik: the usual choice.

    If R is numerically singular, it goes on to a rank-revealing factorisation.

    References
    ----------
    Avron, Maymounkov and Toledo (2010). Blendenpik: supercharging LAPACK's least-squares solver.
    """

    @override
    @observed
    def __call__(self, A_sk: ArrayLike, *, mu: float = 0.0) -> Preconditioner:
        return _from_triangle(whiten_by_qr, A_sk, mu)


@frozen(kw_only=True)
class SVDPreconditioner(PreconditionerGen):
    """M = VΣ⁻¹ from the SVD of the sketch, as in LSRN: the surest about rank, and the slowest.

    The columns are scaled to unit length first, which the monograph does not do.

    References
    ----------
    Meng, Saunders and Mahoney (2014). LSRN: a parallel iterative solver for strongly over- or
    underdetermined systems.
    """

    @override
    @observed
    def __call__(self, A_sk: ArrayLike, *, mu: float = 0.0) -> Preconditioner:
        return _from_triangle(whiten_by_svd, A_sk, mu)


@frozen(kw_only=True)
class PivotedQRPreconditioner(PreconditionerGen):
    """M = ΠR⁻¹ from column-pivoted QR of the sketch: for matrices expected to lack full rank.

    It is several times cheaper than `SVDPreconditioner`, to which it turns if the rank is unclear.

    References
    ----------
    Rokhlin and Tygert (2008). A fast randomized algorithm for overdetermined linear least-squares
    regression.
    """

    @override
    @observed
    def __call__(self, A_sk: ArrayLike, *, mu: float = 0.0) -> Preconditioner:
        return _from_triangle(whiten_by_pivoting, A_sk, mu)


@frozen(kw_only=True)
class CholeskyPreconditioner(PreconditionerGen):
    """M = R⁻¹ from the Cholesky factor of the sketch's Gram matrix: the fastest for a large A.

    It takes a third of the time of `QRPreconditioner`, but leaves A_sk M orthonormal only to
    eps·κ². Where that would exceed about 1e-3, the columns that squaring spoils are projected and
    go to Householder QR, which leaves about a percent; if most do, it is `QRPreconditioner`.
    """

    @override
    @observed
    def __call__(self, A_sk: ArrayLike, *, mu: float = 0.0) -> Preconditioner:
        A_sk = check_block(A_sk, "A_sk")
        delta = math.sqrt(check_real(mu, "mu"))
        with np.errstate(all="ignore"), quiet_blas(A_sk.size):
            G = upper_gram(A_sk if A_sk.flags.forc and A_sk.flags.aligned else A_sk.copy())

        W = whiten_by_cholesky(G, delta)
        if W is not None:
            return Preconditioner(W)

        factor = pivoted_factor(DenseOperator(A_sk), G, delta, _LEAST_SHARE)
        if factor is None:
            return fall_back("squaring spoils the sketch", QRPreconditioner())(A_sk, mu=mu)
        del G
        R, J = factor
        W = whiten_by_qr(R, rank_cutoff(len(A_sk), R.dtype))
        return Preconditioner(W[np.argsort(J)])


def _from_triangle(
    whiten: Callable[[Array, float], Array], A_sk: ArrayLike, mu: float
) -> Preconditioner:
    A_sk = check_block(A_sk, "A_sk")
    R = triangular_factor(A_sk, math.sqrt(check_real(mu, "mu")))
    return Preconditioner(whiten(R, rank_cutoff(len(A_sk), R.dtype)))
