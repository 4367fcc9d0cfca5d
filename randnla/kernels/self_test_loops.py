"""The smallest loop, which shows that compiling, linking and calling work on this machine."""

from randnla.core.types import Array
from randnla.kernels.simd import compiled


@compiled
def entry(X: Array, place: tuple[int, int]) -> int:
    """Return one entry of a matrix."""
    return X[place]
