"""Structured sketches that rest on fast transforms."""

import math
from collections import deque
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import csc_array
from typing_extensions import override

from randnla.core.fields import choice, lengths
from randnla.core.types import Array, DType, Sparse, real_dtype
from randnla.operators.base import Operator
from randnla.operators.storage.dense import DenseOperator
from randnla.tensor.base import StructuredGen, StructuredOp, dropped, swapped
from randnla.tensor.products import Kronecker, unravel

_PIECE_LENGTH = 2**20  # A column has one nonzero, so a piece can be long.


@frozen(kw_only=True)
class KroneckerSRFT(StructuredGen):
    """Random signs and a cosine transform on each mode, then a sample of the product's rows.

    It holds only signs and indices, and works on each factor as a dense array. An operator that it
    draws is the rows `indices` of the orthogonal Kronecker product `mixing`, times `weights`. So a
    dense tensor need be mixed only once, for any number of samples.

    Parameters
    ----------
    dims
        The size of each mode.

    References
    ----------
    Battaglino, Ballard and Kolda (2018). A practical randomized CP tensor decomposition.
    Murray et al. (2023), §7.2.2.
    """

    dims: tuple[int, ...] = lengths()

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        return _MixedSample(d, self.dims, dtype, rng)


class _Mixer(Operator):
    """A column of signs, and then the cosine transform."""

    def __init__(self, signs: Array) -> None:
        super().__init__(signs.dtype, (len(signs), len(signs)))
        self._signs = signs

    @override
    def product(self, X: Array) -> Array:
        return np.asarray(scipy.fft.dct(self._signs * X, axis=0, norm="ortho", overwrite_x=True))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return np.asarray(self._signs * scipy.fft.idct(Y, axis=0, norm="ortho"))


class _MixedSample(StructuredOp):
    def __init__(self, d: int, dims: tuple[int, ...], dtype: DType, rng: Generator) -> None:
        super().__init__(d, dims, dtype)
        self._signs = [_signs(m, dtype, rng)[:, None] for m in dims]
        self._sampled = [rng.integers(m, size=d) for m in dims]

    @property
    def mixing(self) -> Kronecker:
        """The orthogonal operator whose rows are sampled."""
        return Kronecker([_Mixer(signs) for signs in self._signs])

    @property
    def indices(self) -> tuple[Array, ...]:
        """The sampled rows, as an array for each mode."""
        return tuple(self._sampled)

    @property
    def weights(self) -> Array:
        """What each is multiplied by."""
        d = self.shape[0]
        return np.full(d, math.prod(map(math.sqrt, self.dims)) / math.sqrt(d))

    @override
    def _without(self, k: int) -> dict[str, Any]:
        return {"_signs": dropped(self._signs, k), "_sampled": dropped(self._sampled, k)}

    @override
    def _redrawn(self, k: int, rng: Generator) -> dict[str, Any]:
        return {"_signs": swapped(self._signs, k, _signs(self.dims[k], self.dtype, rng)[:, None])}

    @override
    def _resampled(self, rng: Generator) -> dict[str, Any]:
        return {"_sampled": [rng.integers(m, size=self.shape[0]) for m in self.dims]}

    @override
    def _share(self, k: int, F: Operator) -> Array:
        return _Mixer(self._signs[k]).product(F.toarray())

    @override
    def _select(self, k: int, share: Array) -> Array:
        return np.asarray(share[self._sampled[k]] * math.sqrt(self.dims[k]))

    @override
    def _combine(self, shares: list[Array]) -> Array:
        return np.asarray(reduce(np.multiply, shares) / math.sqrt(self.shape[0]))


@frozen(kw_only=True)
class TensorSketch(StructuredGen):
    """A CountSketch whose hash is the sum of one for each mode, by convolution: the cheapest.

    It takes one addition for each nonzero of a factor, but needs about 3^modes·n² rows to embed n
    dimensions for certain.

    Parameters
    ----------
    dims
        The size of each mode.

    References
    ----------
    Pagh (2013). Compressed matrix multiplication. Murray et al. (2023), §7.2.3.
    """

    dims: tuple[int, ...] = lengths()

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        return _Convolved(d, self.dims, dtype, rng)


class _Convolved(StructuredOp):
    def __init__(self, d: int, dims: tuple[int, ...], dtype: DType, rng: Generator) -> None:
        super().__init__(d, dims, dtype)
        self._counts = [_count_sketch(d, m, dtype, rng) for m in dims]

    @override
    def _without(self, k: int) -> dict[str, Any]:
        return {"_counts": dropped(self._counts, k)}

    @override
    def _redrawn(self, k: int, rng: Generator) -> dict[str, Any]:
        fresh = _count_sketch(self.shape[0], self.dims[k], self.dtype, rng)
        return {"_counts": swapped(self._counts, k, fresh)}

    @override
    def _share(self, k: int, F: Operator) -> Array:
        return np.asarray(self._counts[k] @ F)

    @override
    def _combine(self, shares: list[Array]) -> Array:
        """Convolve the shares, which adds their hashes."""
        d = self.shape[0]
        if any(map(np.iscomplexobj, shares)):
            spectra = (scipy.fft.fft(X, axis=0) for X in shares)
            return np.asarray(scipy.fft.ifft(reduce(np.multiply, spectra), d, axis=0))
        spectra = (scipy.fft.rfft(X, axis=0) for X in shares)
        return np.asarray(scipy.fft.irfft(reduce(np.multiply, spectra), d, axis=0))

    @override
    def piece(self, start: int, stop: int) -> Sparse:
        pairs = list(zip(self._counts, unravel(np.arange(start, stop), self.dims), strict=True))
        rows = sum(C.indices[I].astype(np.intp) for C, I in pairs) % self.shape[0]
        signs = reduce(np.multiply, (C.data[I] for C, I in pairs))
        return csc_array(
            (signs, rows, np.arange(stop - start + 1)), shape=(self.shape[0], stop - start)
        )

    @override
    def piece_length(self) -> int:
        return _PIECE_LENGTH


@frozen(kw_only=True)
class RecursiveSketch(StructuredGen):
    """Sketch each mode to d rows, then pairs of those, up a tree: for many modes.

    The rows that it needs grow only polynomially with their number. An odd one out moves up a level
    as it is, where the paper pads the tree.

    Parameters
    ----------
    dims
        The mode sizes.
    nodes
        ``"tensorsketch"`` on CountSketch leaves, or ``"srft"`` on leaves with eight nonzeros.

    References
    ----------
    Ahle, Kapralov, Knudsen, Pagh, Velingker, Woodruff and Zandieh (2020). Oblivious sketching of
    high-degree polynomial kernels. Murray et al. (2023), §7.2.4.
    """

    dims: tuple[int, ...] = lengths()
    nodes: str = choice("tensorsketch", "srft")

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        return _Tree(d, self.dims, self.nodes, dtype, rng)


# For each kind of node, its class and the nonzeros in a column of a leaf.
_TREES: dict[str, tuple[Callable[..., StructuredOp], int]] = {
    "tensorsketch": (_Convolved, 1),
    "srft": (_MixedSample, 8),
}


class _Tree(StructuredOp):
    _kind = "tensorsketch"  # The oldest pickles do not say what they were drawn from.

    def __init__(
        self, d: int, dims: tuple[int, ...], kind: str, dtype: DType, rng: Generator
    ) -> None:
        super().__init__(d, dims, dtype)
        self._kind = kind
        self._leaves = [self._leaf(m, rng) for m in dims]
        self._nodes = self._draw_nodes(rng)

    def _leaf(self, m: int, rng: Generator) -> Sparse:
        nnz = _TREES[self._kind][1]
        total: Any = sum(_count_sketch(self.shape[0], m, self.dtype, rng) for _ in range(nnz))
        return (total / math.sqrt(nnz)).astype(real_dtype(self.dtype))

    def _draw_nodes(self, rng: Generator) -> list[StructuredOp]:
        d = self.shape[0]
        node = _TREES[self._kind][0]
        return [node(d, (d, d), self.dtype, rng) for _ in self.dims[1:]]

    @override
    def _without(self, k: int) -> dict[str, Any]:
        return {"_leaves": dropped(self._leaves, k), "_nodes": self._nodes[:-1]}

    @override
    def _redrawn(self, k: int, rng: Generator) -> dict[str, Any]:
        return {"_leaves": swapped(self._leaves, k, self._leaf(self.dims[k], rng))}

    @override
    def _resampled(self, rng: Generator) -> dict[str, Any]:
        return {"_nodes": self._draw_nodes(rng)}

    @override
    def _share(self, k: int, F: Operator) -> Array:
        return np.asarray(self._leaves[k] @ F)

    @override
    def _combine(self, shares: list[Array]) -> Array:
        """Have each node sketch the product of the first two in the queue, and join its end."""
        queue = deque(shares)
        for node in self._nodes:
            pair = [DenseOperator(queue.popleft()), DenseOperator(queue.popleft())]
            selected = [node._select(k, node._share(k, F)) for k, F in enumerate(pair)]
            queue.append(node._combine(selected))
        return queue[0]


def _signs(count: int, dtype: DType, rng: Generator) -> Array:
    return (2 * rng.integers(2, size=count) - 1).astype(real_dtype(dtype))


def _count_sketch(d: int, m: int, dtype: DType, rng: Generator) -> Sparse:
    """Draw a sign in a random row of each column."""
    signs = _signs(m, dtype, rng)
    rows = rng.integers(d, size=m)
    return csc_array((signs, rows, np.arange(m + 1)), shape=(d, m))
