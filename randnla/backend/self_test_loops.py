"""The smallest loop, which shows that compiling, linking and calling work on this machine."""

from randnla.backend.simd import compiled
from randnla.core.types import Array


@compiled
def entry(X: Array, place: tuple[int, int]) -> int:
    """Return one entry of a matrix."""
    return X[place]
