"""The interface of truncated SVDs, and the two that reduce A to a small dense SVD at once."""

from abc import ABC, abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.dense_svd import small_svd, wide_svd
from randnla.classical.gram_schmidt import orthogonalize
from randnla.core.checks import check_target
from randnla.core.errors import supervised
from randnla.core.fields import component, count
from randnla.core.memory import require_memory
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.kernels.householder import HouseholderQR
from randnla.lowrank.qb import QB2, QBDecomposer, measure
from randnla.lowrank.results import QBResult, SVDResult, meets, phases
from randnla.norms.residual import ProjectionError
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.basis import Basis
from randnla.operators.convert import as_operator


class SVDecomposer(ABC):
    """A way to compute a truncated singular value decomposition."""

    @abstractmethod
    def __call__(
        self, A: Operator, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> tuple[Array, Array, Array]:
        """Return U, s and Vh, of rank `k` or of relative error `tol`; with both, `k` is a cap."""


@frozen(kw_only=True)
class QBSVD(SVDecomposer):
    """Take the SVD of B in A ≈ QB: the classic randomized SVD, and the monograph's SVD1.

    Its cost is known in advance, but its singular values can be several percent low when the
    spectrum decays slowly; `KrylovSVD` controls them. Given `tol`, it drops the triplets that it
    does not need to meet it.

    Parameters
    ----------
    qb
        The decomposition to start from.
    s
        Oversampling: Q gets this many columns beyond k, where A has room.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness.
    Murray et al. (2023), §4.2.1.
    """

    qb: QBDecomposer = component(QBDecomposer, QB2())
    s: int = count(10, minimum=0)

    @override
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A, rng = as_operator(A), as_generator(rng)
        cap, tol = check_target(k, tol, A)
        with supervised():
            qb = self.qb(A, None if k is None else min(cap + self.s, *A.shape), tol=tol, rng=rng)
        Q, B = (blocks.adopt(factor, A, "qb") for factor in qb)
        if isinstance(qb, QBResult):
            error, steps = ProjectionError(qb.error, qb.error_bound), qb.iterations
        else:
            error, steps = measure(A, Q, B, tol, rng), 0
        if tol is None and len(B) < cap:
            Q, B = _padded(Q, B, cap, rng)
        W, s, Vh = wide_svd(B)
        cut = Truncation(s, error, cap, tol)
        return cut.result(self, blocks.times(Q, W[:, : cut.rank]), Vh, steps)


@frozen(kw_only=True)
class DirectSVD(SVDecomposer):
    """LAPACK's SVD, truncated: for small matrices, and ranks that are a good part of the full one.

    A full factorisation: it makes a dense copy of A, whatever the storage. An oblong matrix is
    first reduced by QR, and only the singular vectors that are kept are formed.
    """

    @override
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A = as_operator(A)
        (m, n), (cap, tol) = A.shape, check_target(k, tol, A)
        workspace = 2 * m * n + 6 * min(m, n) ** 2
        require_memory(workspace, A.dtype, f"The full SVD of a {m}×{n} matrix", "Use KrylovSVD.")
        tall = (A if m >= n else A.T).toarray()
        Q = HouseholderQR(tall, overwrite=True) if len(tall) > 1.2 * tall.shape[1] else None
        W, s, Zh = small_svd(tall if Q is None else Q.R)
        cut = Truncation(s, ProjectionError(0.0, 0.0), cap, tol)
        W, Zh = W[:, : cut.rank] if Q is None else Q.times(W[:, : cut.rank]), Zh[: cut.rank]
        return cut.result(self, W, Zh) if m >= n else cut.result(self, Zh.T, W.T)


class Truncation:
    """The least rank, up to a cap, at which the SVD of a projection of A meets a tolerance."""

    def __init__(self, s: Array, error: ProjectionError, cap: int, tol: float | None) -> None:
        self._s, self._tol = s, tol
        self._errors, bounds = error.truncated(s)
        rounding = 4 * eps(s.dtype) if s.any() else 0.0  # of forming and multiplying the factors
        self._bounds = np.hypot(bounds, rounding)
        least = int(s.any())
        enough = np.flatnonzero(self._bounds[least:] <= (-1 if tol is None else tol)) + least
        self.rank = int(min(cap, len(s), *enough[:1]))
        self.suffices = len(enough) > 0 and self.rank == enough[0]

    def result(
        self, algorithm: object, U: Array, Vh: Array, steps: int = 0, *, converged: bool = True
    ) -> SVDResult:
        """Assemble the result from singular vectors; those beyond the rank are dropped."""
        r, full = self.rank, min(len(U), Vh.shape[1])
        phase = phases(Vh[:r])
        return SVDResult(
            U=blocks.scale(U[:, :r], phase),
            s=self._s[:r].copy(),
            Vh=Vh[:r] * phase.conj()[:, None],
            error=float(self._errors[r]),
            converged=converged
            and meets(self._tol, float(self._bounds[r]), algorithm, r, full, U.dtype),
            iterations=steps,
            algorithm=algorithm,
        )


def delegate(
    svd: SVDecomposer, A: Operator, k: int | None, tol: float | None, rng: Generator
) -> SVDResult:
    """Call any implementation, and measure the error of one that returns a plain tuple."""
    result = svd(A, k, tol=tol, rng=rng)
    if isinstance(result, SVDResult):
        return result
    U, s, Vh = result
    error = measure(A, U, s[:, None] * Vh, tol, rng)
    return Truncation(s, error, len(s), tol).result(svd, U, Vh)


def _padded(Q: Array, B: Array, k: int, rng: Generator) -> tuple[Array, Array]:
    """Bring a decomposition that stopped short up to rank k, with zero singular values."""
    basis, missing = Basis(len(Q), Q.dtype), k - len(B)
    basis.append(Q)
    basis.append(orthogonalize(basis, standard_normal(rng, (len(Q), missing), Q.dtype), rng)[0])
    return basis.toarray(), np.vstack([B, np.zeros((missing, B.shape[1]), B.dtype)])
