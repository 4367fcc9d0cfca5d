"""Randomly pivoted Cholesky: a Nyström approximation from few entries."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.core.checks import check_target
from randnla.core.events import observed, report
from randnla.core.fields import choice, count, flag
from randnla.core.foreign import is_library_array
from randnla.core.results import with_numpy
from randnla.core.streams import Key, as_generator, draw_key, tile_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.results import LowRankResult, phases
from randnla.lowrank.spectral.evd import EVDecomposer
from randnla.lowrank.spectral.nystrom import factor_eigenpairs
from randnla.lowrank.spectral.partial_cholesky import PartialCholesky
from randnla.operators.storage.device.place import Place
from randnla.operators.views.hermitian import as_square

_FIRST_WIDTH = 256  # columns of F to allocate when `tol` decides the rank; it doubles as needed


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class RPCholeskyResult(LowRankResult, tuple[Array, Array], unpacks="w, V"):
    """A ≈ FFᴴ, which unpacks to its eigenpairs ``w, V`` as an `EVDResult` does.

    Those cost several times what F does, and are computed at their first use.

    Attributes
    ----------
    factor
        F. ``factor[pivots]`` is lower triangular, to rounding. It has fewer than k columns if A has
        lower rank.
    pivots
        The columns of A that FFᴴ reproduces, in the order chosen.
    error
        The residual's trace, relative to that of A or to a lower bound on ‖A‖_F. So in the
        Frobenius norm it is an upper bound, and can be a loose one.
    """

    factor: Array
    pivots: Array
    _width: int
    _key: Key

    @property
    def w(self) -> Array:
        """The eigenvalues, descending."""
        return self[0]

    @property
    def V(self) -> Array:
        """The eigenvectors."""
        return self[1]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        w, V = self._eigenpairs()
        if not is_library_array(self.factor):
            return w, V
        place = Place(self.factor)
        return place.put(w), place.put(V)

    @with_numpy
    def _eigenpairs(self) -> tuple[Array, Array]:
        w, V = factor_eigenpairs(self.factor, self._width, tile_generator(self._key, 0))
        return w, V * phases(V.T).conj()

    def __iter__(self) -> Iterator[Array]:
        return iter(self._pairs)

    def __getitem__(self, index: Any) -> Any:
        return self._pairs[index]

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__

    @override
    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        return self.factor, self.factor.conj().T


@frozen(kw_only=True)
class RPCholesky(EVDecomposer):
    """Cholesky with each pivot drawn in proportion to the residual diagonal: for kernel matrices.

    It reads only the diagonal and the columns that it picks, and answers only for the entries that
    it reads. A matrix-free operator pays n products for the diagonal, so there use `NystromEVD`.
    Until tr(A − FFᴴ) is small enough, or F has k columns::

        draw i in proportion to the diagonal of A − FFᴴ
        g = (A − FFᴴ)[:, i];  F = [F, g/√gᵢ]

    Parameters
    ----------
    accelerated
        Propose pivots by blocks, and thin them by rejection. The distribution is the same as when
        they are drawn one by one, and the work is matrix products.
    block_size
        Proposals in a block.
    norm
        With ``"trace"``, `tol` and `error` are tr(A − FFᴴ)/tr(A).

    References
    ----------
    Chen, Epperly, Tropp and Webber (2025). Randomly pivoted Cholesky: practical approximation of a
    kernel matrix with few entry evaluations. Epperly, Tropp and Webber (2024). Embrace rejection:
    kernel matrix approximation by accelerated randomly pivoted Cholesky.
    """

    accelerated: bool = flag(True)
    block_size: int = count(128)
    norm: str = choice("fro", "trace")

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> RPCholeskyResult:
        A = as_square(A)
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, A)

        chol = PartialCholesky(A, cap if tol is None else min(cap, _FIRST_WIDTH), rng)
        proposals = self.block_size if self.accelerated else 1
        steps = 0
        with quiet_blas(A.shape[0] * cap if self.accelerated else None):
            while chol.rank < cap and chol.residual.any():
                chol.extend(proposals, cap)
                steps += 1
                error = chol.errors(self.norm)[-1] if tol else None
                if report(error) or (error is not None and error <= tol):
                    break
        chol.check_exhaustion()

        # The last round may have taken more pivots than `tol` needs.
        errors = chol.errors(self.norm)
        rank = chol.rank
        if tol and np.any(errors[1:] <= tol):
            rank = int(np.argmax(errors[1:] <= tol)) + 1
        truncation = Truncation(rank, float(errors[rank]), errors[rank], tol, self.norm)
        return RPCholeskyResult(
            factor=chol.F[:, :rank],
            pivots=chol.pivots[:rank],
            width=cap if tol is None else rank,
            key=draw_key(rng),
            **truncation.diagnostics(self, A, steps),
        )
