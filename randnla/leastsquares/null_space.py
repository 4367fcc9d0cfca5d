"""The null space of a semidefinite matrix, from its solves: z − x is in it whenever Gx = Gz."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.sparse import diags_array

from randnla.classical.orthogonalization import fast_qr
from randnla.core.memory import fits_in_memory
from randnla.core.streams import standard_normal
from randnla.core.types import Array, Sparse, eps
from randnla.kernels.products import multiply
from randnla.operators import blocks
from randnla.operators.base import Operator

# A singular value of the probes' remains is about 1 for a null vector, and else a solver's error.
_SIGNAL = 1e-3
_RISK = 1e-7  # of a rank that is too high
_SPARE = 4
_FEW = 64  # probes, which any matrix is allowed
_MOST_SHARE = 0.25  # of n: more probes than this cost more than a dense factor
_COPIES = 12  # of a block, in a solve


class Unresolved(Exception):
    """The normal equations cannot settle the rank, or not in good time."""


class Kernel:
    """A subspace with an orthonormal basis: sparse columns with disjoint supports, and dense ones.

    `error` is about the sine of its angle from the subspace that is meant.
    """

    def __init__(self, evident: Sparse | None, n: int) -> None:
        if evident is not None:
            evident = evident @ diags_array(1 / np.sqrt((abs(evident) ** 2).sum(axis=0)))
        self._evident, self._dense, self.error = evident, np.zeros((n, 0)), 0.0

    @property
    def dimension(self) -> int:
        """How many vectors it has."""
        return self._dense.shape[1] + (0 if self._evident is None else self._evident.shape[1])

    def removed_from(self, X: Array) -> Array:
        """Project on its orthogonal complement."""
        if (N := self._evident) is not None:
            X = X - multiply(N, multiply(N.T, X.conj()).conj())
        if (N := self._dense).size:
            X = X - multiply(N, blocks.inner(N, X))
        return X

    def scaled(self, s: Array) -> Self:
        """Return its image under diag(s)."""
        evident = None if self._evident is None else diags_array(s) @ self._evident
        image = type(self)(evident, len(s))
        if self._dense.size:
            image._dense, R = fast_qr(image.removed_from(s[:, None] * self._dense))
            image.error = self.error * s.max() / np.linalg.svd(R, compute_uv=False)[-1]
        return image

    def complete(
        self,
        G: Operator,
        solve: Callable[[Array], Array],
        rng: Generator,
        first: tuple[Array, Array] | int,
    ) -> None:
        """Add the rest of the null space of G. `first` is some z with their x, or how many to draw.

        The map from z to z − x is a projector, so its trace says how many probes are needed.
        """
        n = G.shape[0]

        def probed(count: int) -> tuple[Array, Array]:
            Z = standard_normal(rng, (n, count), G.dtype)
            return Z, solve(G @ Z)

        Z, X = probed(min(first, n)) if isinstance(first, int) else first
        remains = self.removed_from(Z - X)
        nullity = max(np.vdot(Z, remains).real / Z.shape[1], 0)
        while True:
            Q, R = fast_qr(remains)
            sizes, count = np.linalg.svd(R, compute_uv=False), remains.shape[1]
            k = int(np.sum(sizes > _SIGNAL))
            # That power is about the chance that the probes all but missed one more null vector.
            if k < len(sizes) and sizes[k] ** (count - k) < _RISK:
                break
            doubt = 2 * math.sqrt(2 * nullity / count) + _SPARE
            more = max(math.ceil(nullity + doubt) - count, count // 4, _SPARE)
            is_too_many = count + more > max(_MOST_SHARE * n, _FEW)
            if is_too_many or not fits_in_memory(_COPIES * n * more, G.dtype):
                raise Unresolved
            Z, X = probed(more)
            remains = np.hstack([remains, self.removed_from(Z - X)])
        if k:  # The errors lie along a few slow modes, which the spare probes span, and Ritz drops.
            evident = Q - self.removed_from(Q)
            w, W = np.linalg.eigh(blocks.inner(Q, G @ Q + evident))
            self._dense = self.removed_from(Q @ W[:, :k])
            self.error = sizes[-1] / sizes[k - 1] + eps(G.dtype) / max(w[k], eps(G.dtype))
