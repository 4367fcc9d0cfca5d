"""QR factorisations whose Q is orthonormal in a sketched inner product."""

from abc import abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.backend.triangular import divide
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.repairs import repair
from randnla.core.scaling import column_norms, norm, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.factorizations.base import QRDecomposer, QRResult, dense_copy, sketch_rows
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import SketchOpGen, draw, stored
from randnla.sketching.saso import SASO

_PASSES = 4  # of projection, after which a block counts as dependent
_DEPENDENT = 1e3  # eps of a column: if no more is outside the basis, that is rounding
_MOST_DISTORTION = 100  # the length of a column whose sketch is a unit vector
_LEAST_KEPT = 0.1  # of every direction, by a projection that need not be repeated


class SketchBasis:
    """Columns Q, grown by randomized Gram–Schmidt, whose sketch P = SQ is orthonormal.

    They fill `buffer`, a Fortran-ordered array.
    """

    def __init__(self, S: SketchOp, buffer: Array, rng: Generator) -> None:
        self._S = S
        self._rng = rng
        self.width = 0
        self._Q = buffer
        self._P = np.empty((S.shape[0], buffer.shape[1]), S.dtype, order="F")

    @property
    def Q(self) -> Array:
        """The columns so far."""
        return self._Q[:, : self.width]

    def append(self, X: Array) -> Array:
        """Add a column for each of `X`, and return C with X = QC. A dependent one adds any.

        Raises `numpy.linalg.LinAlgError` if the sketch cannot tell any further direction apart.
        """
        C = self._try(X)
        if C is not None:
            return C

        # Halve the block, to find the columns that are dependent.
        b = X.shape[1]
        if b > 1:
            left = self.append(X[:, : b // 2])
            right = self.append(X[:, b // 2 :])
            return np.hstack([np.pad(left, ((0, b - b // 2), (0, 0))), right])

        # One that does lie in the basis is replaced by a random direction.
        C = self._P[:, : self.width].conj().T @ (self._S @ X)
        is_dependent = norm(X - self.Q @ C) <= _DEPENDENT * eps(X.dtype) * norm(X)
        if not is_dependent or self._try(standard_normal(self._rng, X.shape, X.dtype)) is None:
            raise np.linalg.LinAlgError("the sketch lost rank")
        return np.pad(C, ((0, 1), (0, 0)))

    def _try(self, X: Array) -> Array | None:
        """Project and normalise until a pass cancels little. Return ``None`` if none does."""
        Q = self.Q
        P = self._P[:, : self.width]
        b = X.shape[1]

        # Throughout, the block that was given is Q·top + X·R.
        units = unit_scale(column_norms(X), X.dtype)
        X = X * units
        top = np.zeros((self.width, b), X.dtype)
        R = np.diag(1 / units).astype(X.dtype)

        for _ in range(_PASSES):
            # Project out Q, with the inner products taken in the sketch.
            SX = self._S @ X
            lengths = column_norms(SX)
            if self.width:
                C = P.conj().T @ SX
                C += P.conj().T @ (SX - P @ C)  # Twice is enough, and in the sketch it is cheap.
                X -= Q @ C
                top = top + C @ R
                SX = self._S @ X

            # Normalise, so that SX is orthonormal.
            SX, T = np.linalg.qr(SX)
            if not (np.abs(T.diagonal()) > eps(X.dtype) ** 2 * lengths).all():
                return None
            X = X / T[0, 0] if b == 1 else divide(X, T)
            R = T @ R
            longest = column_norms(X).max()
            if not longest < _MOST_DISTORTION / eps(X.dtype):
                return None

            if np.linalg.svdvals(T / lengths)[-1] > _LEAST_KEPT:
                if longest > _MOST_DISTORTION:
                    return None
                new = slice(self.width, self.width + b)
                self._Q[:, new] = X
                self._P[:, new] = SX
                self.width += b
                return np.vstack([top, R])
        return None


@frozen(kw_only=True)
class _SketchOrthogonal(QRDecomposer):
    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(4.0, minimum=1.0)

    @abstractmethod
    def _block_size(self, n: int) -> int:
        """Return how many of the n columns to take at a time."""

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> QRResult:
        A = as_operator(A)
        rng = as_generator(rng)
        X = dense_copy(A, copies=4)
        m, n = A.shape
        k = min(A.shape)
        sketch = self.sketch
        d = min(sketch_rows(self.sampling_factor, n), m)
        while True:
            S = stored(draw(sketch, d, m, rng, A.dtype))
            basis = SketchBasis(S, np.empty((m, k), S.dtype, order="F"), rng)
            R = np.zeros((k, n), A.dtype)
            try:
                for start, stop in spans(k, self._block_size(k)):
                    R[:stop, start:stop] = basis.append(X[:, start:stop])
            except np.linalg.LinAlgError:
                fault = f"the {type(sketch).__name__} sketch lost rank"
                if d == m or not repair(fault, "a larger SASO replaced it"):
                    raise
                sketch = SASO()
                d = min(2 * d, m)
            else:
                R[:, k:] = basis.Q.conj().T @ X[:, k:]  # For a wide matrix, S is the identity.
                return QRResult(Q=basis.Q, R=R, S=S, algorithm=self)


@frozen(kw_only=True)
class SketchedQR(_SketchOrthogonal):
    """Q = AR⁻¹, where SA = PR: a well-conditioned basis for less than an orthonormal one costs.

    SQ is orthonormal to rounding, for the `S` of the result: the step is repeated if A is ill
    conditioned. A sketch that lost rank gives way to a larger `SASO`. A full factorisation.

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of the sketch, and its rows for each column.

    References
    ----------
    Balabanov (2022). Randomized Cholesky QR factorizations. Murray et al. (2023), §5.1.1.
    """

    @override
    def _block_size(self, n: int) -> int:
        return n


@frozen(kw_only=True)
class RandomizedGramSchmidt(_SketchOrthogonal):
    """Gram–Schmidt with its inner products taken in a sketch: by column, or by block.

    It gives what `SketchedQR` does, more slowly, but never looks ahead, as a Krylov method
    requires. A block is projected again only if that cancelled most of it. A full factorisation.

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of the sketch, and its rows for each column.
    block_size
        Columns taken at a time.

    References
    ----------
    Balabanov and Grigori (2022). Randomized Gram–Schmidt process with application to GMRES.
    Balabanov and Grigori (2021). Randomized block Gram–Schmidt process for the solution of linear
    systems and eigenvalue problems. Murray et al. (2023), §5.1.1.
    """

    block_size: int = count(32)

    @override
    def _block_size(self, n: int) -> int:
        return self.block_size
