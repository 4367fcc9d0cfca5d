"""Squaring the shorter side of a matrix, and making an SVD of the eigenpairs.

The matrix says how, through `squaring`. `Samples` are centred in the same pass, and if they are
tall, need no other.
"""

import math
from functools import partial, singledispatch
from typing import Any

import numpy as np
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.dense_svd import small_svd
from randnla.classical.orthogonalization import fast_qr, unmultiplied_qr
from randnla.core.results import Deferred
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, DType, eps, in_double, is_single, real_dtype
from randnla.lowrank.accuracy import ROUNDING
from randnla.lowrank.principal.sample_gram import SampleGram
from randnla.lowrank.principal.samples import Samples
from randnla.lowrank.principal.trust import Pairs, is_single_loss
from randnla.lowrank.results import DeferredSVD, SVDResult, phases, svd_result
from randnla.lowrank.spectral.svd import narrowed
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.scatter import Scatter
from randnla.operators.storage.dense import uncompiled
from randnla.operators.views.centered import Centered, Centre
from randnla.operators.views.widened import widened

_PRODUCT_MARGIN = 10  # by which the rounding of AV must be within `rtol` of the least value
_DIAGONAL = 8  # eps times the largest value: the most that Av may differ from σu
_CHANGE_MARGIN = 4  # by which two passes may differ beyond their bounds on rounding


class Squaring:
    """One pass for the Gram matrix, and a second that projects A on its eigenvectors.

    Attributes
    ----------
    stored
        What the first pass reads, in its tall orientation.
    tall
        The matrix that has been squared.
    projects
        Whether the values come from that second pass, and not from the eigenproblem.
    keeps_integers
        Whether what is squared holds whole numbers, if what is stored does.
    """

    projects = True
    keeps_integers = True

    def __init__(self, A: Operator) -> None:
        self._is_tall = A.shape[0] >= A.shape[1]
        self.stored = self.tall = uncompiled(A if self._is_tall else A.T)

    def sample(self, count: int) -> Array:
        """Return a few rows like those of `tall`."""
        return _sampled_rows(self.stored, count)

    def gram(self, dtype: DType) -> tuple[Array, float] | None:
        """Return it and its loss, as `Scatter` has them; ``None`` if `dtype` cannot hold it."""
        scatter = Scatter.of(self.stored, dtype, centre=False)
        return None if scatter is None else (scatter.G, scatter.loss)

    def svd(self, pairs: Pairs, rtol: float, diagnostics: dict[str, Any]) -> SVDResult:
        """Finish, given the eigenpairs of the last `gram`."""
        U, s, Vh = _triplets(self.tall, pairs, rtol)
        if not self._is_tall:
            U, Vh = Vh.T, U.T
        result = svd_result(U, s, Vh, len(s), diagnostics, overwrite=True)
        return narrowed(result, self.stored.dtype)


class _Covariance(Squaring):
    """The eigenvectors of the covariance of tall samples are their axes. U waits to be read."""

    projects = False

    def __init__(self, A: Samples) -> None:
        super().__init__(A.original)
        self._samples = A

    @override
    def sample(self, count: int) -> Array:
        return _sampled_rows(self.stored, count, centred_along=0, scale=self._samples.scale)

    @override
    def gram(self, dtype: DType) -> tuple[Array, float] | None:
        X = self.stored
        scale = self._samples.scale
        scatter = Scatter.of(X, dtype, centre=True)
        if scatter is None:
            return None
        G, origin, offset, loss = scatter

        # The same pass has found the means, and the diagonal of G gives the spreads.
        lengths = np.sqrt(np.maximum(G.diagonal().real, 0))
        centre, norms = Centre.of_moments(X, origin, offset, lengths, scale=scale)
        if scale:
            G /= centre.divisor
            G /= centre.divisor[:, None]
        self._samples.set_moments(centre, norms)
        self.tall = Centered(X, centre, norms)
        return G, loss

    @override
    def svd(self, pairs: Pairs, rtol: float, diagnostics: dict[str, Any]) -> SVDResult:
        dtype = self.stored.dtype
        signs = phases(pairs.V.T).conj()
        Vh = (pairs.V * signs).conj().T.astype(dtype, order="C")
        s = np.sqrt(pairs.w).astype(real_dtype(dtype))
        if pairs.AV is not None:
            pairs = pairs._replace(AV=(pairs.AV[0], pairs.AV[1] * signs))

        # The scores AV take a second pass, and U is their orthonormal factor.
        scores = partial(_scores, self.tall, Vh, pairs)
        self._samples.set_scores(Vh, scores)
        U: Any = Deferred(lambda: fast_qr(scores())[0])
        return DeferredSVD(U=U, s=s, Vh=Vh, **diagnostics)


class _InnerProducts(Squaring):
    """The eigenvectors of the inner products of wide samples give their axes, by a second pass."""

    def __init__(self, A: Samples) -> None:
        self._samples = A
        self._X = uncompiled(A.original)
        self.stored = self.tall = self._X.T
        self.keeps_integers = not A.scale

    @override
    def sample(self, count: int) -> Array:
        return _sampled_rows(self.stored, count, centred_along=1, scale=self._samples.scale)

    @override
    def gram(self, dtype: DType) -> tuple[Array, float] | None:
        samples = SampleGram.of(self._X, dtype, scale=self._samples.scale)
        if samples is None:
            return None
        G, loss, self._centre, self._norms = samples
        self._is_mixed = is_single_loss(loss) and not is_single(self._X.dtype)
        self.tall = Centered(self._X, self._centre, self._norms).T
        return G, loss

    @override
    def svd(self, pairs: Pairs, rtol: float, diagnostics: dict[str, Any]) -> SVDResult:
        dtype = self._X.dtype
        axes, s, Wh = _triplets(self.tall, pairs, rtol)  # So A ≈ WhᵀS·axesᵀ.
        axes = np.asarray(axes)
        signs = phases(axes.T)
        axes *= signs.conj()
        Vh = axes.T.astype(dtype, order="C", copy=False)
        s = s.astype(real_dtype(dtype))
        U = blocks.scale(Wh.T.astype(dtype), signs)

        # The norms may have been summed in single precision. The trace is then the better total.
        norms = self._norms
        if not self._is_mixed:
            norms = norms * (math.sqrt(pairs.total) / (norm(norms) or 1))
        self._samples.set_moments(self._centre, norms)
        # The scores are US but for the residuals, which may be mere rounding.
        if 2 * pairs.residual > ROUNDING * eps(dtype) * s[0]:
            self._samples.set_scores(Vh, partial(_times, self.tall.T, Vh))
        else:
            self._samples.set_scores(Vh, blocks.scale(U, s).copy)
        return SVDResult(U=U, s=s, Vh=Vh, **diagnostics)


@singledispatch
def squaring(A: Operator) -> Squaring:
    """Return the way to square this matrix."""
    return Squaring(A)


@squaring.register
def _(A: Samples) -> Squaring:
    if A.shape[0] > A.shape[1]:
        return _Covariance(A)
    return Squaring(A) if A.medium.has_own_moments else _InnerProducts(A)


def _triplets(A: Operator, pairs: Pairs, rtol: float) -> tuple[Array, Array, Array]:
    """Return the SVD of a tall A's projection onto the eigenvectors."""
    # The product AV is made in double precision if single would lose the least value.
    w = pairs.w
    rounding = _PRODUCT_MARGIN * ROUNDING * eps(A.dtype)
    if pairs.AV is None and rtol * math.sqrt(w[-1] / w[0]) < rounding:
        A = widened(A)
    V = pairs.V.astype(A.dtype, copy=False)

    with quiet_blas(A.stored_entries):
        AV = A @ V if pairs.AV is None else blocks.times(*pairs.AV)
        P, C, R = unmultiplied_qr(AV)  # AV = PCR
        del AV
        _require_unchanged(A, pairs, R)
        W, s, Zh = _svd_of_triangle(R)
        if C is not None:
            W = blocks.times(C, W)
        U = blocks.times(P, W)
        return U, s, blocks.times(V, Zh.conj().T).conj().T


def _svd_of_triangle(R: Array) -> tuple[Array, Array, Array]:
    """Only sort, if R is diagonal to rounding, as it is unless the values are graded."""
    s = R.diagonal().real
    if column_norms(np.triu(R, 1)).max() > _DIAGONAL * eps(R.dtype) * s.max():
        return small_svd(R.astype(in_double(R.dtype)))
    order = np.argsort(-s, kind="stable")
    permutation = np.eye(len(R), dtype=R.dtype)[:, order]
    return permutation, s[order], permutation.T


def _times(A: Operator, Vh: Array) -> Array:
    with quiet_blas(A.stored_entries):
        return A @ Vh.conj().T


def _scores(A: Operator, Vh: Array, pairs: Pairs) -> Array:
    with quiet_blas(A.stored_entries):
        scores = A @ Vh.conj().T if pairs.AV is None else blocks.times(*pairs.AV)
    if isinstance(scores, np.ndarray):  # Those on a cluster are not computed until they are used.
        _require_unchanged(A, pairs, scores)
    return scores


def _require_unchanged(A: Operator, pairs: Pairs, Y: Array) -> None:
    """Refuse a matrix that was not the same in both passes. Y is AV, or its triangular factor.

    The first pass foretells that YᴴY is the diagonal matrix of the eigenvalues.
    """
    if A.medium.is_held:
        return
    w = pairs.w
    mismatch = float(np.abs(blocks.inner(Y, Y) - np.diag(w)).max())
    rounding = pairs.delta + ROUNDING * eps(A.dtype) * math.sqrt(w[0]) * math.sqrt(pairs.total)
    rounding += max(A.shape) * eps(w.dtype) * w[0]  # the worst that a sum down a column can do
    if mismatch > _CHANGE_MARGIN * rounding:
        raise OSError(
            f"{A.name} changed between two passes over it: its Gram matrix moved by at least "
            f"{mismatch / w[0]:.0e} of its norm. A file must not be written to during a call, and "
            "a Dask array must come out the same each time, or be persisted."
        )


def _sampled_rows(
    A: Operator, count: int, *, centred_along: int | None = None, scale: bool = False
) -> Array:
    """Return evenly spaced rows, at unit scale: as a whole, or with `scale` for each feature."""
    X = A.rows(np.linspace(0, A.shape[0] - 1, count).astype(int))
    X = X.astype(in_double(X.dtype), copy=False)
    with np.errstate(all="ignore"):
        if centred_along is not None:
            X = X - X.mean(axis=centred_along, keepdims=True)
        return ratio(X, np.abs(X).max(axis=centred_along if scale else None, keepdims=True))
