"""Reading one triangle of a square matrix, a block at a time, where its storage allows."""

from collections.abc import Callable
from functools import singledispatch
from typing import TypeAlias

from randnla.core.types import Array
from randnla.operators.base import Operator

# It is given the rows, the columns and the entries of a block, which it must not write to.
Visit: TypeAlias = Callable[[slice, slice, Array], None]
TriangleReader: TypeAlias = Callable[[Visit], None]


@singledispatch
def triangle_reader(A: Operator) -> TriangleReader | None:
    """Return what visits blocks that tile the upper triangle, or ``None`` if A has no quick way.

    Those on the diagonal are square and whole. They come unchecked, on several threads at once.
    """
    return None
