"""A low-rank approximation of a semidefinite matrix, which any `EVDecomposer` can extend."""

import math
from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.core.components import stands_for_call
from randnla.core.scaling import norm
from randnla.core.types import Array, eps
from randnla.lowrank.spectral.evd import EVDecomposer, checked_evd, small_evd
from randnla.operators import blocks
from randnla.operators.base import Operator, densified
from randnla.operators.views.base import View
from randnla.operators.views.hermitian import SelfAdjoint, check_semidefinite

_NOISE = 100  # eps of the largest eigenvalue
_JOINED = 2**22  # entries, up to which a copy is cheaper than products by panels
_SMALL = 2**12  # entries of a factor, whose products take less time than choosing a routine
_ROUNDING = 8  # eps: the error of an entry of G − FFᴴ, besides √k for its sum


@frozen(eq=False, slots=False)
class Approximation:
    """G ≈ FFᴴ. It is never changed, so one that extends it shares its columns.

    Attributes
    ----------
    panels, gram
        F, in pieces side by side, and FᴴF.
    width
        The rank that was asked for.
    can_grow
        Whether G − FFᴴ may be taken to be semidefinite.
    """

    panels: tuple[Array, ...]
    gram: Array
    width: int
    can_grow: bool = True

    @classmethod
    def of(
        cls, evd: EVDecomposer, G: Operator, width: int, rng: Generator, can_grow: bool = True
    ) -> "Approximation":
        """Make one from nothing."""
        F = _factor(evd, G, width, rng)
        gram = blocks.inner(F, F) if F.size else np.zeros((0, 0), F.dtype)
        return cls((F,), gram, width, can_grow)

    def extended(
        self, evd: EVDecomposer, G: Operator, width: int, rng: Generator
    ) -> "Approximation":
        """Append an approximation of G − FFᴴ, or start again if that is not semidefinite.

        After a Nyström approximation it is a Schur complement. The sum of the two is then the
        Nyström approximation from both sketches, or both sets of pivots.
        """
        F = self._next_panel(evd, G, width - self.width, rng) if self.can_grow else None
        if F is None:
            return self.of(evd, G, width, rng, can_grow=False)
        return self.appended(F, width, _JOINED)

    def appended(self, F: Array, width: int, most_joined: int) -> "Approximation":
        """Give the factor these columns too. Up to `most_joined` entries, it stays one array."""
        if not F.size:
            return Approximation(self.panels, self.gram, width)
        cross = self.inner(F)
        gram = np.block([[self.gram, cross], [cross.conj().T, blocks.inner(F, F)]])
        panels = (*self.panels, F)
        if len(F) * len(gram) <= most_joined:
            panels = (blocks.join(*panels),)
        return Approximation(panels, gram, width)

    def _next_panel(self, evd: EVDecomposer, G: Operator, k: int, rng: Generator) -> Array | None:
        remainder = _Remainder(G, self)
        try:
            return _factor(evd, remainder, k, rng)
        except ValueError:  # If G is itself indefinite, starting again will say so.
            if remainder.has_bad_source:
                raise
            return None

    @cached_property
    def eigenpairs(self) -> tuple[Array, Array]:
        """The eigenvalues of FᴴF that are above rounding, descending, and their vectors."""
        w, W = small_evd(self.gram, "largest")
        rank = np.sum(w > _NOISE * eps(W.dtype) * w.max(initial=0))
        return w[:rank], W[:, :rank]

    @property
    def rank(self) -> int:
        """The number of those."""
        return len(self.eigenpairs[0])

    @property
    def size(self) -> float:
        """The first of them, or 0."""
        return float(self.eigenpairs[0].max(initial=0))

    @property
    def level(self) -> float:
        """The last of them, or 0."""
        return float(self.eigenpairs[0][-1]) if self.rank else 0.0

    @property
    def is_exhausted(self) -> bool:
        """Whether G has nothing more to give."""
        return self.rank < self.width

    @property
    def left(self) -> float:
        """About the largest eigenvalue that it has missed."""
        return _NOISE * eps(self.gram.dtype) * self.size if self.is_exhausted else self.level

    def inner(self, X: Array) -> Array:
        """Return FᴴX."""
        if self._is_small:
            return np.asarray(self.panels[0].conj().T @ X)
        return np.concatenate([blocks.inner(F, X) for F in self.panels])

    def times(self, C: Array) -> Array:
        """Return FC."""
        if self._is_small:
            return np.asarray(self.panels[0] @ C)
        parts = np.split(C, np.cumsum([F.shape[1] for F in self.panels[:-1]], dtype=int))
        total = multiply(self.panels[0], parts[0])
        for F, part in zip(self.panels[1:], parts[1:], strict=True):
            total += multiply(F, part)
        return total

    def rows(self, I: Array) -> Array:
        """Return F[I]."""
        return np.hstack([np.asarray(F)[I] for F in self.panels])

    def filtered(self, X: Array, gains: Array) -> Array:
        """Return V(gains ∘ VᴴX), for the eigenvectors V of FFᴴ. `gains` has a row for each."""
        w, W = self.eigenpairs
        roots = np.sqrt(w)[:, None]
        return self.times(W @ (gains * (W.conj().T @ self.inner(X) / roots) / roots))

    @cached_property
    def _is_small(self) -> bool:
        F = self.panels[0]
        return isinstance(F, np.ndarray) and len(F) * len(self.gram) < _SMALL


class _Remainder(SelfAdjoint, View):
    """G − FFᴴ + νI, where ν is the rounding of a typical entry, which could make it indefinite."""

    has_bad_source = False  # whether G has returned NaN or Inf

    def __init__(self, G: Operator, F: Approximation) -> None:
        super().__init__(G)
        mean = norm(np.sqrt(F.gram.diagonal().real)) ** 2 / G.shape[0]
        self._F = F
        self._nu = (_ROUNDING + math.sqrt(F.width)) * eps(G.dtype) * mean

    @override
    def product(self, X: Array) -> Array:
        Y = self._noted(self._A.product(X)) - self._F.times(self._F.inner(X))
        return blocks.add(Y, X, self._nu)

    @override
    def read_columns(self, J: Array) -> Array:
        C = self._F.times(-self._F.rows(J).conj().T)
        C += self._noted(densified(self._A.read_columns(J)))
        C[J, np.arange(len(J))] += self._nu
        return C

    @override
    def read_rows(self, I: Array) -> Array:
        return self.read_columns(I).conj().T

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        H = self._noted(self._A.read_submatrix(I, J)) - self._F.rows(I) @ self._F.rows(J).conj().T
        return np.asarray(H + self.dtype.type(self._nu) * np.equal.outer(I, J))

    @override
    def read_diagonal(self) -> Array:
        panels = map(np.asarray, self._F.panels)
        taken = sum(np.einsum("ij,ij->i", F, F.conj()).real for F in panels)
        return np.asarray(self._noted(self._A.read_diagonal()) - taken + self._nu)

    def _noted(self, X: Array) -> Array:
        self.has_bad_source |= not blocks.is_finite(X)
        return X


def _factor(evd: EVDecomposer, G: Operator, k: int, rng: Generator) -> Array:
    # Nothing here reads the error, which would cost products of its own.
    if stands_for_call(evd, "_unmeasured"):
        result = evd._unmeasured(G, k, rng=rng)  # type: ignore[attr-defined]
    else:
        result = checked_evd(evd, G, k, rng=rng)
    F = getattr(result, "factor", None)
    if F is not None:
        return F
    w = np.asarray(result[0])
    V = blocks.adopt(result[1], G, "evd")
    check_semidefinite(w, G)
    return blocks.scale(V, np.sqrt(np.maximum(w, 0)))
