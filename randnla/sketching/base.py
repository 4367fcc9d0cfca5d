"""The interface of sketching distributions, and how a driver draws from one."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.sparse import csc_array, eye_array, issparse
from scipy.sparse.linalg import LinearOperator
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_count, check_finite, screened
from randnla.core.components import check_shapes
from randnla.core.events import observed
from randnla.core.scaling import norm
from randnla.core.streams import Key, as_generator, draw_key, standard_normal
from randnla.core.types import (
    Array,
    DType,
    DTypeLike,
    MatrixLike,
    RNGLike,
    Sparse,
    with_precision,
    working_dtype,
)
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp

_SCALE_PROBES = 8
_SCALE_DOUBT = 4  # about six standard errors of their estimate, within which a scale is standard


class SketchOpGen(Algorithm):
    """A distribution over sketching operators.

    Built in: `BlockSRFT`, `Composed`, `Gaussian`, `Haar`, `LASO`, `Rademacher`, `SASO`, `SRFT`,
    `Sampling`, `Uniform`, `~randnla.tensor.CPSketch`, `~randnla.tensor.KhatriRaoLeverageSampling`,
    `~randnla.tensor.KhatriRaoSketch`, `~randnla.tensor.KroneckerSRFT`,
    `~randnla.tensor.ProductLeverageSampling`, `~randnla.tensor.RecursiveSketch`,
    `~randnla.tensor.TensorSketch`, `~randnla.tensor.TensorTrainSketch`,
    `~randnla.tensor.TwoStageSketch`.
    """

    @abstractmethod
    def __call__(
        self, n_rows: int, n_cols: int, *, rng: RNGLike = None, dtype: DTypeLike = np.float64
    ) -> SketchOp | Any:
        """Draw an operator of the given shape, for data of the given dtype.

        A subclass may return an array, a sparse matrix or any `LinearOperator`, at any scale; or a
        `SketchOp`, at the standard one.
        """


class KeyedGen(SketchOpGen):
    """A distribution defined for wide operators; its tall ones are their transposes."""

    @abstractmethod
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        """Return the d×m operator that `key` stands for."""

    @override
    @observed
    def __call__(
        self, n_rows: int, n_cols: int, *, rng: RNGLike = None, dtype: DTypeLike = np.float64
    ) -> SketchOp:
        return oriented(self._wide, n_rows, n_cols, rng, dtype)


def oriented(
    wide: Callable[[int, int, Key, DType], SketchOp],
    n_rows: int,
    n_cols: int,
    rng: RNGLike,
    dtype: DTypeLike,
) -> SketchOp:
    """Draw a key for a wide operator, and transpose that if a tall one is asked for."""
    d, m = sorted((check_count(n_rows, "n_rows"), check_count(n_cols, "n_cols")))
    S = wide(d, m, draw_key(rng), working_dtype(dtype))
    return S if n_rows <= n_cols else S.T


class ExplicitSketch(SketchOp):
    """A wide operator whose entries are already in an array or a CSC matrix."""

    def __init__(self, matrix: Array | Sparse, dtype: DType) -> None:
        super().__init__(dtype, matrix.shape)
        self._matrix = matrix

    @override
    def piece(self, start: int, stop: int) -> Array | Sparse:
        if stop - start == self.shape[1]:
            return self._matrix
        return self._matrix[:, start:stop]

    @override
    def piece_length(self) -> int:
        return self.shape[1]


class ProductSketch(SketchOp):
    """One wide operator applied after another."""

    has_cheap_pieces = False

    def __init__(self, outer: SketchOp, inner: SketchOp) -> None:
        super().__init__(np.result_type(outer.dtype, inner.dtype), (outer.shape[0], inner.shape[1]))
        self._outer = outer
        self._inner = inner

    @override
    def piece(self, start: int, stop: int) -> Array:
        piece = self._inner.piece(start, stop)
        if issparse(piece):
            return self._outer.sparse_product(piece)
        return self._outer.product(piece)

    @override
    def window_product(self, start: int, stop: int, X: Array | Sparse) -> Array:
        return self._outer.product(self._inner[:, start:stop].product(X))

    @override
    def transposed_window_product(self, start: int, stop: int, Y: Array | Sparse) -> Array:
        return self._inner[:, start:stop].T.product(self._outer.T.product(Y))


class OperatorSketch(SketchOp):
    """A user's wide operator, known by its products, and brought to the standard scale."""

    def __init__(self, S: Operator, dtype: DType) -> None:
        super().__init__(with_precision(S.dtype, dtype), S.shape)
        probes = standard_normal(as_generator(0), (S.shape[1], _SCALE_PROBES), self.dtype)
        stretch = norm(S @ probes) / norm(probes)
        is_standard = abs(stretch - 1) <= _SCALE_DOUBT / math.sqrt(_SCALE_PROBES * S.shape[0])
        self._S = S
        self._factor = 1.0 if is_standard or not stretch else 1 / stretch

    @override
    def product(self, X: Array) -> Array:
        return self._scaled(self._S @ X, X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._scaled(self._S.H @ Y, Y)

    def _scaled(self, image: Array, operand: Array) -> Array:
        return (self._factor * image).astype(np.result_type(self.dtype, operand), copy=False)


def draw(sketch: SketchOpGen, n_rows: int, n_cols: int, rng: Generator, dtype: DType) -> SketchOp:
    """Draw from any generator, and return a `SketchOp` at the standard scale.

    A square operator would compress nothing and, if sparse, is often singular: it is the identity.
    """
    if n_rows == n_cols:
        return ExplicitSketch(eye_array(n_rows, dtype=dtype, format="csc"), dtype)
    S = sketch(n_rows, n_cols, rng=rng, dtype=dtype)
    check_shapes(sketch, "sketch", S, S=(n_rows, n_cols))
    if np.iscomplexobj(S) and dtype.kind != "c":
        raise TypeError("sketch returned a complex operator for real data")
    is_wide = n_rows < n_cols
    if isinstance(S, SketchOp) and S.long_axis == is_wide:
        return S

    # Anything else is brought to the standard scale, as a wide operator.
    wide: SketchOp
    if isinstance(S, LinearOperator):
        operator = as_operator(S, name="the sketch")
        wide = OperatorSketch(operator if is_wide else operator.T, dtype)
    else:
        S = screened(S, "the sketch")  # SciPy follows the indices to transpose some formats.
        wide = _standardised(S if is_wide else np.transpose(S), dtype)
    return wide if is_wide else wide.T


def as_sketch(S: MatrixLike, name: str) -> SketchOp:
    """View any matrix, at the scale it has, as an operator whose columns can be sliced."""
    if isinstance(S, SketchOp) and S.long_axis:
        return S
    operator = as_operator(S, name=name)
    matrix = csc_array(S, dtype=operator.dtype) if issparse(S) else operator.toarray()
    check_finite(matrix.data if issparse(S) else matrix, name)  # type: ignore[arg-type]
    return ExplicitSketch(matrix, operator.dtype)


def _standardised(S: Array | Sparse, dtype: DType) -> SketchOp:
    """Scale a wide matrix to the trace of E[SᴴS] = I, on which ridge terms and norms rely."""
    explicit = as_sketch(S, "the sketch").piece(0, np.shape(S)[1])
    size = as_operator(explicit).frobenius_norm()
    matrix = explicit * (math.sqrt(explicit.shape[1]) / size if size else 1.0)
    own = with_precision(working_dtype(matrix.dtype), dtype)
    return ExplicitSketch(matrix.astype(own, copy=False), np.result_type(own, dtype))


def stored(S: SketchOp) -> SketchOp:
    """Generate a wide, sparse operator once and for all, as it is to be applied many times."""
    if S.has_cheap_pieces and issparse(S.piece(0, 1)):
        return ExplicitSketch(S.piece(0, S.shape[1]), S.dtype)
    return S
