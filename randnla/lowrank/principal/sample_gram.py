"""The inner products of the centred samples of a wide table, from one pass over its features.

A band of features holds every sample, so it can be centred, scaled and squared on its own.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, DType, in_double
from randnla.operators import blocks, squares
from randnla.operators.base import Operator
from randnla.operators.scatter import Square, sum_of_bands
from randnla.operators.storage.dense import stored_rows
from randnla.operators.views.centered import Centre


class SampleGram(NamedTuple):
    """G = CᴴC for the transpose C of the centred data. `loss` is as in `Scatter`.

    Attributes
    ----------
    norms
        Those of the features, once they are centred and scaled.
    """

    G: Array
    loss: float
    centre: Centre
    norms: Array

    @classmethod
    def of(cls, X: Operator, dtype: DType, *, scale: bool) -> "SampleGram | None":
        """Square bands in `dtype`. Return ``None`` if its range cannot hold the squares."""
        squared = sum_of_bands(X.T, dtype, partial(_of_features, dtype, scale))
        if squared is None:
            return None
        G, notes, loss = squared
        shift, rest, divisor, norms = map(np.concatenate, zip(*notes, strict=True))

        # Each feature was moved only to about its mean. Centring both sides of G does the rest.
        before = G.diagonal().real.sum()
        G -= G.mean(axis=0)
        G -= G.mean(axis=1)[:, None]
        after = G.diagonal().real.sum()
        if not after > 0:
            return None
        return cls(G, loss * float(before / after), Centre(shift, rest, divisor), norms)


def _of_features(dtype: DType, scale: bool, band: Operator) -> Square:
    """Square a band of Xᵀ, and note the centre and the norms of its features."""
    X = stored_rows(band).T
    shift = squares.rough_mean(X, band.dtype)
    if squares.is_whole(X) and not scale:
        D = np.empty_like(X, np.float32)
        squares.subtract(X, shift, out=D)
        moments = _moments(D, is_quick=True)
        # By Cauchy and Schwarz, this makes the sums exact too.
        is_small = math.sqrt(len(D)) * moments[1].max() < squares.EXACT / 2
        G = squares.exact_gram(D.T) if is_small else None
        if G is not None:
            centre, norms = _centre(band, shift, *moments, scale=False)
            return Square(G, [(*centre, norms)], is_exact=True)

    D = np.empty_like(X, np.result_type(band.dtype, dtype))
    squares.subtract(X, shift, out=D)
    centre, norms = _centre(band, shift, *_moments(D, is_quick=not scale), scale=scale)
    if scale:
        D /= centre.divisor
    G = squares.gram(D.astype(dtype, copy=False).T)
    return Square(G, [(*centre, norms)], is_exact=False)


def _moments(D: Array, *, is_quick: bool) -> tuple[Array, Array]:
    """Return the sums and the norms of the columns: if quick, only in D's precision and range."""
    double = in_double(D.dtype)
    if is_quick and D.dtype == np.float32:
        norms = np.sqrt(np.einsum("ij,ij->j", D, D), dtype=double)
        return blocks.column_sums(D).astype(double), norms
    return D.sum(axis=0, dtype=double), column_norms(D)


def _centre(
    band: Operator, shift: Array, sums: Array, norms: Array, *, scale: bool
) -> tuple[Centre, Array]:
    """Find it from the moments of the features about `shift`."""
    m = band.shape[1]
    offset = sums / m
    norms = norms * np.sqrt(np.maximum(1 - m * ratio(np.abs(offset), norms) ** 2, 0))
    return Centre.of_moments(band.T, shift.astype(offset.dtype), offset, norms, scale=scale)
