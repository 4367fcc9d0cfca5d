"""An orthogonal matrix as a product of panels of Householder reflectors."""

import numpy as np

from randnla.backend.blas import is_quiet, quiet_blas
from randnla.backend.lapack import apply_reflectors
from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array, DType

_WIDTH = 384  # columns of Q that a thread takes through all the panels
SHARED_COLUMNS = 1024  # A narrower matrix is left to the threads of BLAS, not shared among ours.


class Reflectors:
    """Each panel acts on the last rows, as many as its own V has."""

    def __init__(self, length: int, dtype: DType) -> None:
        self._length = length
        self._dtype = dtype
        self._panels: list[tuple[Array, Array]] = []

    def append(self, V: Array, T: Array) -> None:
        """Multiply on the right by what `reflect_panel` left in `V` and returned as `T`."""
        self._panels.append((V, T))

    def scalars(self) -> Array:
        """Return LAPACK's τ for each reflector."""
        return np.concatenate([T.diagonal() for _, T in self._panels])

    def columns(self, count: int, blocks: list[Array] | None = None) -> Array:
        """Return the leading columns, times the block-diagonal matrix of `blocks` if given."""
        Q = np.eye(self._length, count, dtype=self._dtype, order="F")
        start = 0
        for block in blocks or ():
            stop = start + len(block)
            Q[start:stop, start:stop] = block
            start = stop

        def form(span: tuple[int, int]) -> None:
            for V, T in reversed(self._panels):
                top = self._length - len(V)  # Earlier columns are still zero from here down.
                apply_reflectors(V, T, Q[top:, max(top, span[0]) : span[1]])

        with quiet_blas(Q.size if count >= SHARED_COLUMNS else None):
            parallel_map(form, spans(count, _WIDTH if is_quiet() else count)[::-1])
        return Q

    def times(self, C: Array, blocks: list[Array]) -> Array:
        """Return the product with the block-diagonal matrix of `blocks`, and then with `C`."""
        C = C.copy("F")
        start = 0
        for block in blocks:
            stop = start + len(block)
            C[start:stop] = block @ C[start:stop]
            start = stop
        for V, T in reversed(self._panels):
            apply_reflectors(V, T, C[self._length - len(V) :])
        return C
