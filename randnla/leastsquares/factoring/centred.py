"""The features of a regression less their means, found in as few passes as may be."""

from typing import Self

import numpy as np
from typing_extensions import override

from randnla.core.types import Array, DType, eps, in_double, is_single, real_dtype
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.scatter import Scatter
from randnla.operators.views.centered import Centered, Centre
from randnla.operators.views.widened import widened

SINGLE_WIDTH = 128  # Narrower bands are squared in double: BLAS may add them up in one long run.


class Features(Centered):
    """X less its own mean, `shift` + `rest`. It keeps a Gram matrix that came with the mean.

    Attributes
    ----------
    squared_in
        The dtype in which that Gram matrix was made, or ``None`` if there is none.
    """

    def __init__(self, X: Operator, shift: Array, rest: Array) -> None:
        ones = np.ones(X.shape[1], real_dtype(X.dtype))
        super().__init__(X, Centre(shift.astype(X.dtype), rest.astype(X.dtype), ones))
        self.shift = shift
        self.rest = rest
        self.squared_in: DType | None = None
        self._scatter: Scatter | None = None

    @classmethod
    def by_squaring(cls, X: Operator, dtype: DType) -> Self | None:
        """Find the mean and the Gram matrix in one pass, if `dtype` can hold the squares."""
        scatter = _scatter_of(X, dtype)
        if scatter is None:
            return None
        lengths = np.sqrt(scatter.G.diagonal().real.clip(0))
        centre = Centre.of_moments(X, scatter.origin, scatter.offset, lengths, scale=False)[0]
        shift = centre.shift
        features = cls(X, shift, (scatter.origin - shift) + scatter.offset)
        features.squared_in = dtype
        features._scatter = scatter
        return features

    def scatter(self, dtype: DType) -> Scatter | None:
        """Return the Gram matrix of dense features, made in `dtype` or better."""
        if self.squared_in is not None and eps(self.squared_in) <= eps(dtype):
            return self._scatter
        return _scatter_of(self.original, dtype)

    def scatter_of_samples(self, dtype: DType) -> Scatter | None:
        """Return the inner products of the centred rows. Centring both sides of XXᴴ needs no copy.

        That cancels little, since large means are already out of X; and it goes into the loss.
        """
        uncentred = Scatter.of(self._A.H, dtype, centre=False)
        if uncentred is None:
            return None
        G = uncentred.G
        before = G.diagonal().real.copy()
        G -= G.mean(axis=0)
        G -= G.mean(axis=1)[:, None]
        if not (G.diagonal().real > 0).all():
            return None
        excess = (before / G.diagonal().real).max(initial=1)
        return uncentred._replace(loss=uncentred.loss * float(excess))

    @override
    def gram_matrix(self, dtype: DType) -> Array:
        scatter = self.scatter(dtype) if self.stored_entries == np.prod(self.shape) else None
        return super().gram_matrix(dtype) if scatter is None else scatter.G.astype(dtype)


@widened.register
def _(A: Features) -> Operator:
    """Take the mean in double precision, since its rounding errors would pass for a feature."""
    if not is_single(A.dtype):
        return A
    is_rough = A.squared_in is not None and is_single(A.squared_in)
    X = widened(A.original)
    wider = Features(X, A.shift, mean_beyond(X, A.shift) if is_rough else A.rest)
    wider.squared_in = A.squared_in
    wider._scatter = A._scatter
    return wider


def mean_beyond(X: Operator, shift: Array, w: Array | None = None) -> Array:
    """Return the weighted mean of X − shift in double precision, from one pass.

    Centring makes a block of indicators dependent, but only as exactly as it finds their means.
    """
    m = int(X.shape[0])
    moved = Centered(X, Centre(shift, 0 * shift, np.ones(len(shift), real_dtype(X.dtype))))
    if w is None and Size.of(X).is_sparse and not shift.any():
        # One row of weights, as a second would double the time.
        share = 2.0 ** -m.bit_length()  # Any sum of these is exact.
        sums = np.full((1, m), share) @ moved
        return np.asarray(sums[0], in_double(X.dtype)) / (share * m)

    shares = np.full(m, 1 / m) if w is None else w.astype(float) / w.sum(dtype=float)
    coarse = (1.0 + shares) - 1.0  # Any sum of these is exact.
    parts = np.stack([coarse, shares - coarse]) @ moved
    return np.asarray(parts.sum(axis=0), in_double(X.dtype))


def _scatter_of(X: Operator, dtype: DType) -> Scatter | None:
    if X.shape[1] < SINGLE_WIDTH:
        dtype = in_double(dtype)
    return Scatter.of(X, dtype, centre=True)
