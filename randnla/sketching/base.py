"""The interface of sketching distributions, and how a driver draws from one."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike
from scipy.sparse import csc_array, eye_array, issparse
from typing_extensions import override

from randnla.core.checks import as_array, check_count, check_finite
from randnla.core.scaling import norm
from randnla.core.streams import Key, draw_key
from randnla.core.types import Array, DType, RNGLike, Sparse, with_precision, working_dtype
from randnla.operators.sketch import SketchOp


class SketchOpGen(ABC):
    """A distribution over sketching operators."""

    @abstractmethod
    def __call__(
        self, n_rows: int, n_cols: int, *, rng: RNGLike = None, dtype: DTypeLike = np.float64
    ) -> SketchOp | Array | Sparse:
        """Draw an operator of the given shape, for data of the given dtype.

        A subclass may return an array or a sparse matrix, at any scale.
        """


class KeyedGen(SketchOpGen):
    """A distribution defined for wide operators; its tall ones are their transposes."""

    @abstractmethod
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        """Return the d×m operator that `key` stands for."""

    @override
    def __call__(
        self, n_rows: int, n_cols: int, *, rng: RNGLike = None, dtype: DTypeLike = np.float64
    ) -> SketchOp:
        d, m = sorted((check_count(n_rows, "n_rows"), check_count(n_cols, "n_cols")))
        S = self._wide(d, m, draw_key(rng), working_dtype(dtype))
        return S if n_rows <= n_cols else S.T


class ExplicitSketch(SketchOp):
    """A wide operator whose entries are already in an array or a CSC matrix."""

    def __init__(self, matrix: Array | Sparse, dtype: DType) -> None:
        super().__init__(dtype, matrix.shape)
        self._matrix = matrix

    @override
    def _piece(self, start: int, stop: int) -> Array | Sparse:
        return self._matrix if stop - start == self.shape[1] else self._matrix[:, start:stop]

    @override
    def _piece_length(self) -> int:
        return self.shape[1]


def draw(sketch: SketchOpGen, n_rows: int, n_cols: int, rng: Generator, dtype: DType) -> SketchOp:
    """Draw from any generator, and return a `SketchOp` at the standard scale.

    A square operator would compress nothing and, if sparse, is often singular: it is the identity.
    """
    if n_rows == n_cols:
        return ExplicitSketch(eye_array(n_rows, dtype=dtype, format="csc"), dtype)
    S = sketch(n_rows, n_cols, rng=rng, dtype=dtype)
    if np.shape(S) != (n_rows, n_cols):
        raise ValueError(f"sketch returned shape {np.shape(S)}, not {(n_rows, n_cols)}")
    if isinstance(S, SketchOp):
        return S
    wide = _standardised(S if n_rows < n_cols else np.transpose(S), dtype)
    return wide if n_rows < n_cols else wide.T


def _standardised(S: Array | Sparse, dtype: DType) -> SketchOp:
    """Scale a wide matrix to the trace of E[SᴴS] = I, on which ridge terms and norms rely."""
    matrix = csc_array(S) if issparse(S) else as_array(S, "the sketch")
    size = norm(check_finite(as_array(matrix.data, "") if issparse(S) else matrix, "the sketch"))
    matrix = matrix * (math.sqrt(matrix.shape[1]) / size if size else 1.0)
    own = with_precision(working_dtype(matrix.dtype), dtype)
    return ExplicitSketch(matrix.astype(own, copy=False), np.result_type(own, dtype))
