"""Two distributions, one after the other."""

import math

from attrs import frozen
from typing_extensions import override

from randnla.core.fields import component, real
from randnla.core.streams import Key, tile_generator
from randnla.core.types import DType
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import KeyedGen, ProductSketch, SketchOpGen, draw
from randnla.sketching.dense import Gaussian
from randnla.sketching.saso import SASO


@frozen(kw_only=True)
class Composed(KeyedGen):
    """A cheap sketch to a middling size, then a better one: nearly its quality at the first's cost.

    Parameters
    ----------
    first, second
        The distributions, in the order in which they meet the data.
    expansion
        How many times larger the middling size is than the final one. If that is no smaller than
        the data, `first` is left out.
    """

    first: SketchOpGen = component(SketchOpGen, SASO())
    second: SketchOpGen = component(SketchOpGen, Gaussian())
    expansion: float = real(4.0, minimum=1.0, strict=True)

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        rng = tile_generator(key, 0)
        middle = min(m, math.ceil(self.expansion * d))
        inner = draw(self.first, middle, m, rng, dtype)
        return ProductSketch(draw(self.second, d, middle, rng, dtype), inner)
