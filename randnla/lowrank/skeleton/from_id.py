"""An SVD and an EVD converted from a column ID, without another pass over A."""

from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.dense_svd import wide_svd
from randnla.classical.gram_schmidt import completed
from randnla.classical.orthogonalization import fast_qr
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component, count
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.accuracy import Truncation, error_estimator, oversampled, tighten
from randnla.lowrank.qb.decomposers import adopt_qb
from randnla.lowrank.results import EVDResult, SVDResult, evd_result, svd_result
from randnla.lowrank.skeleton.column_id import OSID1, ColumnID, adopt_id, checked_id
from randnla.lowrank.skeleton.two_sided_id import RowIDResult
from randnla.lowrank.spectral.evd import EVDecomposer, small_evd
from randnla.lowrank.spectral.svd import SVDecomposer
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.hermitian import as_hermitian


@frozen(kw_only=True)
class IDSVD(SVDecomposer):
    """The SVD of a column ID: for when columns are cheap to read and products are not.

    With ``OSID1(tsog=TSOG1(p=0))`` there is one product as wide as the rank, and the rest serve
    only to measure the error. That error is a few times `QBSVD`'s.

    Parameters
    ----------
    column_id
        The decomposition to start from. It takes `tol` alone if this does.
    s
        Oversampling: the ID gets this many columns beyond k, where A has room.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness: probabilistic algorithms
    for constructing approximate matrix decompositions, Algorithm 5.2.
    """

    column_id: ColumnID = component(ColumnID, OSID1())
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, A)

        def attempt(inner: float | None) -> tuple[tuple[Array, Array, Array], Truncation]:
            width = oversampled(k, self.s, A)
            decomposition = checked_id(self.column_id, A, width, tol=inner, rng=rng)
            return _svd_of_id(A, decomposition, cap, tol, rng)

        (U, s, Vh), truncation = tighten(attempt, A, cap, tol)
        return svd_result(U, s, Vh, truncation.rank, truncation.diagnostics(self, A))

    @observed
    def from_id(
        self,
        A: MatrixLike,
        decomposition: tuple[Any, ...],
        k: int | None = None,
        *,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> SVDResult:
        """Convert an ID that is already computed, in place of the one from `column_id`.

        Parameters
        ----------
        A
            The matrix. Only the chosen columns are read, and a few probes for `error`.
        decomposition
            A column or two-sided ID of A, or any pair ``X, J`` with A ≈ A[:, J] X.
        k, tol
            What to truncate to. With neither, the rank is that of the ID.
        rng
            Anything that `numpy.random.default_rng` accepts.

        Returns
        -------
        SVDResult
            Its `error` is measured against A.

        Examples
        --------
        >>> A = rn.testing.with_spectrum(60, 40, [3, 2, 1], rng=0)
        >>> rn.IDSVD().from_id(A, rn.column_id(A, 3, rng=0)).s.round(6)
        array([3., 2., 1.])
        """
        A = as_operator(A)
        rng = as_generator(rng)
        cap, tol = _check_truncation(decomposition, k, tol, A)
        (U, s, Vh), truncation = _svd_of_id(A, decomposition, cap, tol, rng)
        return svd_result(U, s, Vh, truncation.rank, truncation.diagnostics(self, A))


@frozen(kw_only=True)
class IDEVD(EVDecomposer):
    """The eigenpairs of Xᴴ A[J][:, J] X, from a column ID of a Hermitian matrix.

    The counterpart of `IDSVD`, with the same use. Interpolating on both sides
    magnifies the ID's error by up to 1 + ‖X‖₂.

    Parameters
    ----------
    column_id, s
        As for `IDSVD`.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness: probabilistic algorithms
    for constructing approximate matrix decompositions, Algorithm 5.4.
    """

    column_id: ColumnID = component(ColumnID, OSID1())
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> EVDResult:
        rng = as_generator(rng)
        A = as_hermitian(A, rng)
        cap, tol = check_target(k, tol, A)

        def attempt(inner: float | None) -> tuple[tuple[Array, Array], Truncation]:
            width = oversampled(k, self.s, A)
            decomposition = checked_id(self.column_id, A, width, tol=inner, rng=rng)
            return _evd_of_id(A, decomposition, cap, tol, rng)

        (w, V), truncation = tighten(attempt, A, cap, tol)
        return evd_result(w, V, truncation.rank, truncation.diagnostics(self, A))

    @observed
    def from_id(
        self,
        A: MatrixLike,
        decomposition: tuple[Any, ...],
        k: int | None = None,
        *,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> EVDResult:
        """Convert an ID that is already computed, in place of the one from `column_id`.

        Parameters
        ----------
        A, decomposition, k, tol, rng
            As for `IDSVD.from_id`, but A is Hermitian.

        Returns
        -------
        EVDResult
            Its `error` is measured against A.

        Examples
        --------
        >>> A = rn.testing.hermitian(40, [3, -2, 1], rng=0)
        >>> rn.IDEVD().from_id(A, rn.column_id(A, 3, rng=0)).w.round(6)
        array([ 3., -2.,  1.])
        """
        rng = as_generator(rng)
        A = as_hermitian(A, rng)
        cap, tol = _check_truncation(decomposition, k, tol, A)
        (w, V), truncation = _evd_of_id(A, decomposition, cap, tol, rng)
        return evd_result(w, V, truncation.rank, truncation.diagnostics(self, A))


def _svd_of_id(
    A: Operator, decomposition: Any, cap: int, tol: float | None, rng: Generator
) -> tuple[tuple[Array, Array, Array], Truncation]:
    X, J = adopt_id(decomposition[-2:], A)

    # A ≈ A[:, J] X = Q(RX).
    Q, R = _qr(A.columns(J))
    Q, B = adopt_qb((Q, R @ X), A, cap if tol is None else 0, rng)
    W, s, Vh = wide_svd(B)
    U = blocks.times(Q, W)
    estimator = error_estimator(decomposition, A, tol, rng)
    return (U, s, Vh), Truncation.of_factors(estimator, U, s[:, None] * Vh, cap, tol)


def _evd_of_id(
    A: Operator, decomposition: Any, cap: int, tol: float | None, rng: Generator
) -> tuple[tuple[Array, Array], Truncation]:
    X, J = adopt_id(decomposition[-2:], A)

    # A ≈ Xᴴ A[J][:, J] X = Q(R A[J][:, J] Rᴴ)Qᴴ.
    Q, R = _qr(X.conj().T)
    w, W = small_evd(R @ A.columns(J)[J] @ R.conj().T)
    V = completed(blocks.times(Q, W), cap if tol is None else 0, rng)
    w = np.pad(w, (0, V.shape[1] - len(w)))
    estimator = error_estimator(decomposition, A, tol, rng)
    return (w, V), Truncation.of_factors(estimator, V, (V * w).conj().T, cap, tol)


def _check_truncation(
    decomposition: Any, k: int | None, tol: float | None, A: Operator
) -> tuple[int, float | None]:
    """Require a column ID; return the highest rank allowed, and the tolerance."""
    if isinstance(decomposition, RowIDResult):
        raise TypeError("a row ID is a column ID of the adjoint; pass Aᴴ and (Zᴴ, I)")
    if not isinstance(decomposition, tuple | list) or len(decomposition) not in (2, 4):
        raise TypeError("decomposition must be a column ID, a two-sided ID or a pair X, J")
    X, J = decomposition[-2:]
    shape = np.size(J), A.shape[1]
    if np.shape(X) != shape:
        raise ValueError(f"decomposition must have an X of {shape}, not {np.shape(X)}")
    if k is None and tol is None:
        return np.size(J), None
    return check_target(k, tol, A)


def _qr(C: Array) -> tuple[Array, Array]:
    return fast_qr(C) if C.size else (C, C[:0])
