"""The preconditioner that flattens the leading eigenvalues."""

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.calls import is_stopped
from randnla.core.checks import check_real
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.spectral.evd import EVDecomposer
from randnla.lowrank.spectral.growing import Approximation
from randnla.lowrank.spectral.nystrom import NystromEVD
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import SelfAdjoint, as_hermitian
from randnla.preconditioning.base import PSDPreconditioner

_FIRST_RANK = 32


@frozen(kw_only=True)
class NystromPreconditioner(PSDPreconditioner):
    """The inverse of a low-rank approximation, for a G with few eigenvalues above μ.

    With V and Λ from `evd`, it is V(Λ + μI)⁻¹Vᴴ + (I − VVᴴ)/(λ + μ), where λ is the last of Λ.

    Parameters
    ----------
    evd
        Makes the approximation: `NystromEVD` from products, or `RPCholesky` from entries.
    rank, max_rank, threshold
        The rank, where G has room. By default it doubles until λ is at most `threshold` times μ,
        or it reaches `max_rank`. A doubling keeps what there is, as `NystromPCG` describes.

    References
    ----------
    Frangella, Tropp and Udell (2023). Randomized Nyström preconditioning.
    """

    evd: EVDecomposer = component(EVDecomposer, NystromEVD(s=0))
    rank: int | None = count(None)
    max_rank: int = count(1024)
    threshold: float = real(1.0, strict=True)

    @override
    @observed
    def __call__(self, G: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Operator:
        mu = check_real(mu, "mu")
        rng = as_generator(rng)
        G = as_hermitian(G, rng, "G")
        ranks = ranks_to_try(self.rank, self.max_rank, G.shape[0])

        F = Approximation.of(self.evd, G, ranks.pop(0), rng)
        while ranks and not is_enough(F, self.threshold * mu) and not is_stopped():
            F = F.extended(self.evd, G, ranks.pop(0), rng)
        return Flattening(F, mu, gain=1 / (F.level + mu or 1))


class Flattening(SelfAdjoint):
    """(λ_r + μ)·V(Λ + μI)⁻¹Vᴴ + I − VVᴴ, for FFᴴ = VΛVᴴ, through F, and times a `gain`.

    The level λ_r is the last eigenvalue above rounding. One below would magnify the null space.
    """

    def __init__(self, F: Approximation, mu: float, gain: float = 1.0) -> None:
        super().__init__(F.gram.dtype, (len(F.panels[0]),) * 2, "the preconditioner")
        self._F = F
        self._deflation = _deflation(F, mu)
        self._gain = gain
        self.rank = F.rank

    @override
    def product(self, X: Array) -> Array:
        Y = X - self._F.filtered(X, self._deflation) if self.rank > 1 else X
        return blocks.scale(Y, self._gain)


def flattened(F: Approximation, X: Array, mus: Array) -> Array:
    """Apply to each column the `Flattening` for its own μ."""
    return X - F.filtered(X, _deflation(F, mus)) if F.rank > 1 else X.copy()


def _deflation(F: Approximation, mu: Array | float) -> Array:
    """Return 1 − (λᵣ + μ)/(λ + μ), with a row for each eigenvalue and a column for each μ."""
    w = F.eigenpairs[0][:, None]
    return np.asarray((w - F.level) / (w.astype(np.float64) + mu), w.dtype)


def ranks_to_try(rank: int | None, max_rank: int, n: int) -> list[int]:
    """Return the one rank that was asked for, or else those of the doublings. None exceeds n."""
    if rank:
        return [min(rank, n)]
    return doublings(min(max_rank, n))


def doublings(most: int) -> list[int]:
    """Return the ranks by which an approximation grows to the `most`."""
    halvings = max((most // _FIRST_RANK).bit_length() - 1, 0)
    return [most >> i for i in range(halvings, -1, -1)]


def is_enough(F: Approximation, level: float) -> bool:
    """Tell whether it reaches down to this eigenvalue, or as far as it can."""
    return F.level <= level or F.is_exhausted
