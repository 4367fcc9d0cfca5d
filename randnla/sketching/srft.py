"""Subsampled randomized fast trigonometric transforms."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.fields import choice, count, flag
from randnla.core.streams import Key, tile_generator
from randnla.core.types import Array, DType, Sparse, real_dtype
from randnla.operators.base import panels
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import KeyedGen
from randnla.sketching.transforms import TRANSFORMS


@frozen(kw_only=True)
class SRFT(KeyedGen):
    """Random signs, a fast transform, and a sample of its outputs.

    It has the strongest guarantees of the fast embeddings, but costs m·log m for each column even
    of sparse data; `SASO` is usually quicker. It takes any length.

    Parameters
    ----------
    transform
        The cosine, Fourier or Walsh–Hadamard transform. The last pads with zeros to a power of
        two. An operator drawn for real data is always real: ``"dft"`` then takes its real form,
        the Hartley transform.
    permute
        Shuffle the data first, which helps when its weight is in a few neighbouring rows.

    References
    ----------
    Ailon and Chazelle (2009). The fast Johnson–Lindenstrauss transform and approximate nearest
    neighbors. Tropp (2011). Improved analysis of the subsampled randomized Hadamard transform.
    """

    transform: Literal["dct", "dft", "hadamard"] = choice("dct", "dft", "hadamard")
    permute: bool = flag(True)

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        return _Subsampled(self.transform, 1, self.permute, key, dtype, (d, m))


@frozen(kw_only=True)
class BlockSRFT(KeyedGen):
    """The sum of an `SRFT` of each block of rows: for data that is held in such blocks.

    The blocks share their sample of outputs, and each has its own signs before and after. A slice
    costs only the blocks that it overlaps.

    Parameters
    ----------
    blocks
        How many blocks, capped so that none is shorter than the sketch.
    transform, permute
        As for `SRFT`, within each block.

    References
    ----------
    Balabanov, Beaupère, Grigori and Lederer (2022). Block subsampled randomized Hadamard transform
    for low-rank approximation on distributed architectures.
    """

    blocks: int = count(8)
    transform: Literal["dct", "dft", "hadamard"] = choice("dct", "dft", "hadamard")
    permute: bool = flag(True)

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        blocks = min(self.blocks, m // d)
        return _Subsampled(self.transform, blocks, self.permute, key, dtype, (d, m))


class _Overlap(NamedTuple):
    """The part of one block that lies in a window of columns."""

    columns: slice  # counted from the start of the window
    inputs: Array  # where they enter the transform
    before: Array  # their signs
    after: Array  # the signs and scale of the sampled outputs


class _Subsampled(SketchOp):
    """The sum, over blocks of columns, of: signs, a permutation, F, a sample, and signs again."""

    has_cheap_pieces = False

    def __init__(
        self, name: str, blocks: int, permute: bool, key: Key, dtype: DType, shape: tuple[int, int]
    ) -> None:
        super().__init__(dtype, shape)
        if name == "dft" and dtype.kind != "c":
            name = "hartley"
        self._F = TRANSFORMS[name]
        self._key = key
        self._permute = permute
        self._block = -(-shape[1] // blocks)
        padded = 2 ** (self._block - 1).bit_length()
        self._length = padded if self._F.needs_power_of_two else self._block
        self._outputs = tile_generator(key, 0).choice(self._length, shape[0], replace=False)

    @override
    def piece(self, start: int, stop: int) -> Array:
        piece = np.empty((self.shape[0], stop - start), self.dtype)
        for part in self._overlaps(start, stop):
            entries = self._F.entries(self._outputs[:, None], part.inputs, self._length)
            piece[:, part.columns] = part.after[:, None] * entries * part.before
        return piece

    @override
    def window_product(self, start: int, stop: int, X: Array | Sparse) -> Array:
        out = np.zeros((X.shape[1], self.shape[0]), np.result_type(self.dtype, X.dtype))
        for part in self._overlaps(start, stop):
            for vectors, panel in self._panels(X[part.columns]):
                work = np.zeros((len(panel), self._length), out.dtype)
                work[:, part.inputs] = panel * part.before
                out[vectors] += self._F.forward(work)[:, self._outputs] * part.after
        return out.T

    @override
    def transposed_window_product(self, start: int, stop: int, Y: Array | Sparse) -> Array:
        out = np.empty((Y.shape[1], stop - start), np.result_type(self.dtype, Y.dtype))
        for part in self._overlaps(start, stop):
            for vectors, panel in self._panels(Y):
                work = np.zeros((len(panel), self._length), out.dtype)
                work[:, self._outputs] = panel * part.after
                out[vectors, part.columns] = self._F.transposed(work)[:, part.inputs] * part.before
        return out.T

    def _overlaps(self, start: int, stop: int) -> Iterator[_Overlap]:
        d = self.shape[0]
        size = self._block
        length = self._length
        signs = np.array([-1, 1], real_dtype(self.dtype))
        for block in range(start // size, -(-stop // size)):
            rng = tile_generator(self._key, block + 1)
            origin = block * size
            before = rng.choice(signs, size)
            after = rng.choice(signs, d) * math.sqrt(length / d)
            inputs = rng.permutation(length) if self._permute else np.arange(length)

            first = max(start, origin)
            last = min(stop, origin + size)
            own = slice(first - origin, last - origin)
            yield _Overlap(slice(first - start, last - start), inputs[own], before[own], after)

    def _panels(self, X: Array | Sparse) -> Iterator[tuple[slice, Array]]:
        """Yield a few columns at a time, as dense rows."""
        if not isinstance(X, np.ndarray):
            X = X.tocsc()
        for a, b in panels((4 * self._length, X.shape[1])):
            panel = X[:, a:b].T
            yield slice(a, b), panel if isinstance(panel, np.ndarray) else panel.toarray()
