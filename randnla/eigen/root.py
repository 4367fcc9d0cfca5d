"""A square root of a semidefinite B, which turns Ax = λBx into a standard problem."""

from contextlib import suppress

import numpy as np
from scipy.sparse import diags_array

from randnla.backend.products import multiply
from randnla.core.types import Array, Sparse
from randnla.preconditioning.superlu import SparseLU, are_sound

INDEFINITE = "B is not positive definite, nor semidefinite"
# Of each diagonal entry: what makes a singular B definite, if it has all its digits, or only five.
_RAISES = 1e-13, 1e-10, 1e-7, 1e-5, 1e-4


class SingularMassError(ValueError):
    """B is not definite, so some eigenvalues are infinite."""

    def __init__(self) -> None:
        super().__init__(
            'B is not positive definite. If it is semidefinite, give which="smallest" or sigma.'
        )


class Root:
    """B = FFᴴ. If B is singular, that holds with its nonzero diagonal entries raised a little."""

    def __init__(self, B: Sparse) -> None:
        self.entries = B
        self._diagonal = self.entries.diagonal().real
        self._lu: SparseLU | None = None
        self.raised_by = 0.0
        self._F: Sparse | None = None  # unless B is diagonal
        self._roots = np.sqrt(np.abs(self._diagonal))[:, None]
        self._is_identity = bool(np.all(self._diagonal == 1))

        # Unless B is diagonal, F comes from its Cholesky factor. A row with no mass must be empty.
        has_mass = self._diagonal > 0
        if self.entries.count_nonzero() > has_mass.sum():
            if abs(self.entries).sum(axis=1)[~has_mass].any():
                raise ValueError(INDEFINITE)
            self._lu = self._factored(has_mass)
            self._F = self._lu.root()
            if not has_mass.all():
                self._F = diags_array(has_mass.astype(float)) @ self._F
            self._Fh = self._F.conj(copy=False).T
        self.is_definite = bool(has_mass.all()) and not self.raised_by

    def times(self, Y: Array) -> Array:
        """Return FY."""
        return self._scaled(Y) if self._F is None else np.asarray(self._F @ Y)

    def adjoint_times(self, X: Array) -> Array:
        """Return FᴴX."""
        return self._scaled(X) if self._F is None else np.asarray(self._Fh @ X)

    def solve(self, X: Array) -> Array:
        """Return B⁻¹X."""
        return X / self._diagonal[:, None] if self._lu is None else self._lu.solve(X)

    def adjoint_solve(self, Y: Array) -> Array:
        """Return F⁻ᴴY, which is B⁻¹FY."""
        return self.solve(self.times(Y))

    def require_rows(self, k: int) -> None:
        """Refuse to look for more pairs than there are rows with mass."""
        if k > np.count_nonzero(self._diagonal):
            raise _beyond_rank(k)

    def require_mass(self, X: Array) -> None:
        """Refuse vectors that FFᴴ normalises, unless B itself nearly does."""
        if not self.is_definite:
            masses = np.vecdot(X.T, multiply(self.entries, X).T).real
            if not np.all(np.abs(masses - 1) < 0.5):
                raise _beyond_rank(len(masses))

    def _scaled(self, X: Array) -> Array:
        return X if self._is_identity else self._roots * X

    def _factored(self, has_mass: Array) -> SparseLU:
        """Factor B, with a 1 on the diagonal of each empty row."""
        for share in (0.0, *_RAISES):
            added = np.where(has_mass, share * self._diagonal, 1.0)
            with suppress(np.linalg.LinAlgError):
                lu = SparseLU(self.entries + diags_array(added), is_definite=True)
                pivots = lu.pivots()
                if pivots.min() > 0 and (share or are_sound(pivots, self._diagonal)):
                    self.raised_by = share
                    return lu
        raise ValueError(INDEFINITE)


def _beyond_rank(k: int) -> ValueError:
    return ValueError(f"k is {k}, but B has a lower rank, so fewer eigenvalues are finite")
