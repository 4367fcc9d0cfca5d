"""The files of compiled loops, as their callers see them. Importing the files would load Numba."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from randnla.backend import loader

__all__ = [
    "dense_loops",
    "elimination_loops",
    "gram_loops",
    "lanczos_loops",
    "packed_loops",
    "radial_loops",
    "rounding_loops",
    "sparse_loops",
    "vector_loops",
]


class _Loops:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, function: str) -> Callable[..., int]:
        if function.startswith("_"):
            raise AttributeError(function)
        return partial(loader.run, f"{self._module}.{function}")


if TYPE_CHECKING:
    from randnla.backend import (
        dense_loops,
        elimination_loops,
        gram_loops,
        lanczos_loops,
        packed_loops,
        radial_loops,
        rounding_loops,
        sparse_loops,
        vector_loops,
    )
else:
    dense_loops = _Loops("dense_loops")
    elimination_loops = _Loops("elimination_loops")
    gram_loops = _Loops("gram_loops")
    lanczos_loops = _Loops("lanczos_loops")
    packed_loops = _Loops("packed_loops")
    radial_loops = _Loops("radial_loops")
    rounding_loops = _Loops("rounding_loops")
    sparse_loops = _Loops("sparse_loops")
    vector_loops = _Loops("vector_loops")
