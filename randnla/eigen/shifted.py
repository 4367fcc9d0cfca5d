"""Factors of A − σB, and a σ that lies below the spectrum.

Elimination is blind to a diagonal scaling: a penalty on one row costs the others nothing. So every
amount here is relative to its own row, and none to ‖A‖.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from randnla.backend.products import multiply
from randnla.core.errors import supervised
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, Sparse, eps
from randnla.eigen.pencil import Pencil, equilibrated
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.operators.views.hermitian import as_hermitian
from randnla.operators.views.scaled import scaled
from randnla.preconditioning.superlu import SparseLU

GROWTH = 1e3  # times eps: a residual that rounding in the factors could not explain

_RAISE = 8  # eps of each diagonal entry: more than rounding takes from a semidefinite matrix
_PRINTED = 1e-6  # of a typical row: how negative a null mode is, if the entries have seven digits
_RETREAT = 10  # How much further each shift is taken, after one that was not low enough.
_FIRST_ITERATIONS = 4  # of Lanczos, for a guess at the lowest eigenvalue
_SLACK = 10  # for measuring a residual by the diagonal of B, and not by B
_RUIZ_SWEEPS = 8  # Each halves the exponents, so these bring 2²⁵⁶ down to 2.


class IndefiniteError(ValueError):
    """The smallest eigenvalues are not those nearest to zero."""


class Shifted:
    """A − σB, equilibrated and factored.

    If `is_definite`, that is checked, and `LinAlgError` raised if it is not so even with its
    diagonal raised by a few eps. Otherwise the diagonal is raised only if it is singular.
    """

    def __init__(self, pencil: Pencil, shift: float, *, is_definite: bool) -> None:
        A = pencil.entries
        B = pencil.metric
        self._pencil = pencil
        self.shift = shift
        self.is_definite = is_definite

        # H = A − σB. Its rounding errors are in proportion to |A| + |σ||B|.
        H = A
        magnitudes = pencil.magnitudes
        if shift:
            H = csr_array(A - shift * B)
            magnitudes = magnitudes + abs(shift) * abs(B)
        is_empty = magnitudes @ np.ones(pencil.n) == 0
        if is_empty.any():
            magnitudes = magnitudes + _diagonal_matrix(is_empty * pencil.stiffnesses)
        self._magnitudes = csr_array(magnitudes)

        # Equilibrate by powers of two, and factor.
        sizes = self._magnitudes.diagonal() if is_definite else _row_sizes(self._magnitudes)
        self._scales = unit_scale(np.sqrt(sizes), pencil.dtype)[:, None]
        raised = H + _diagonal_matrix(_RAISE * eps(pencil.dtype) * sizes)
        if is_definite:
            self._lu = pencil.beside_root(partial(self._cholesky, raised))
        else:
            self._lu = pencil.beside_root(partial(self._pivoted, H, raised))

    @property
    def entries(self) -> int:
        """How many numbers the factors hold."""
        return self._lu.entries

    def solve(self, X: Array) -> Array:
        """Return (A − σB)⁻¹X."""
        return self._scales * self._lu.solve(self._scales * X)

    def for_blocks(self) -> Callable[[Array], Array]:
        """Return a `solve` that takes time to prepare, and may be faster on blocks."""
        solve = self._lu.for_blocks()
        return lambda X: self._scales * solve(self._scales * X)

    def rounding(self, X: Array) -> Array:
        """Return how far rounding the entries could move the eigenvalue of each B-normalised x."""
        sizes = np.abs(X)
        return np.asarray(eps(X.dtype) * np.sum(sizes * multiply(self._magnitudes, sizes), axis=0))

    def has_pairs(self, w: Array, X: Array, rtol: float) -> bool:
        """Tell, without the factors, whether each residual is about `rtol` of its distance."""
        pencil = self._pencil
        R = pencil.A @ X - pencil.times_B(X) * w
        stiffnesses = column_norms(X / self._scales) ** 2
        # A stiff row counts by its stiffness. So does a row with no mass.
        masses = np.maximum(pencil.masses[:, None], ratio(self._scales**-2, stiffnesses))
        residuals = column_norms(ratio(R, np.sqrt(masses)))
        share = _SLACK * (rtol + pencil.root.raised_by)
        allowed = share * np.abs(w - self.shift) + GROWTH * eps(X.dtype) * stiffnesses
        return bool(np.all(residuals <= allowed)) and pencil.is_orthonormal(X)

    def _cholesky(self, H: Sparse) -> SparseLU:
        if H.diagonal().real.min() > 0:
            lu = SparseLU(self._equilibrated(H), is_definite=True)
            if lu.pivots().min() > 0:
                return lu
        raise np.linalg.LinAlgError("The shift is not below the spectrum")

    def _pivoted(self, H: Sparse, raised: Sparse) -> SparseLU:
        with suppress(np.linalg.LinAlgError):
            lu = SparseLU(self._equilibrated(H))
            # An eigenvalue far within rounding of the shift would leak back once it is set aside.
            probe = standard_normal(as_generator(0), (H.shape[0], 1), self._pencil.dtype)
            if eps(probe.dtype) * np.abs(lu.solve(probe)).max() < GROWTH:
                return lu
        return SparseLU(self._equilibrated(raised))

    def _equilibrated(self, H: Sparse) -> Sparse:
        return equilibrated(H, self._scales[:, 0])


def shifted_to(pencil: Pencil, sigma: float) -> Shifted:
    """Factor at this shift: by Cholesky's method, which is the cheaper, if that is likely to do."""
    if sigma <= 0:
        with suppress(np.linalg.LinAlgError):
            return Shifted(pencil, sigma, is_definite=True)
    return Shifted(pencil, sigma, is_definite=False)


def shifted_below_spectrum(pencil: Pencil, lowest: float, rng: Generator) -> Shifted:
    """Factor at zero if A is semidefinite, and else further down, but not below `lowest`."""
    if not pencil.is_plainly_indefinite:
        with suppress(np.linalg.LinAlgError):
            return Shifted(pencil, 0.0, is_definite=True)

    # The lowest eigenvalue is likely to be within a residual of a low Rayleigh quotient.
    guess, residual = _low_quotient(pencil, rng)
    margin = min(residual, -guess)
    if pencil.B is None:  # Gershgorin's bound is sure to do, and on a regular mesh it is close.
        margin = min(margin, guess - pencil.gershgorin_bound)
    margin = max(margin, _PRINTED * pencil.typical_size)
    return shifted_below(pencil, min(guess, 0.0), margin, lowest)


def shifted_below(
    pencil: Pencil, value: float, margin: float, lowest: float = -math.inf
) -> Shifted:
    """Factor at `value` less `margin`, or as much lower as it takes to be below the spectrum.

    By Sylvester's law of inertia, positive pivots prove that it is.
    """
    # Beyond this B swamps A, which must then be indefinite where B is singular.
    lowest = max(lowest, -pencil.size / eps(pencil.dtype))
    while value - margin >= lowest:
        with suppress(np.linalg.LinAlgError):
            return Shifted(pencil, value - margin, is_definite=True)
        margin *= _RETREAT
    raise IndefiniteError(
        "A is not positive semidefinite. Give sigma, or without a B use KrylovEVD."
    )


def _low_quotient(pencil: Pencil, rng: Generator) -> tuple[float, float]:
    """Return a Rayleigh quotient near the low end, and its residual."""
    s = pencil.weights
    A = as_hermitian(scaled(pencil.A, rows=s[:, 0], columns=s[:, 0]), rng)
    with supervised():
        x = (
            s
            * KrylovEVD(which="smallest", block_size=1, maxiter=_FIRST_ITERATIONS)(A, 1, rng=rng).V
        )
    Ax = pencil.A @ x
    Bx = pencil.times_B(x)
    mass = float(np.vdot(x, Bx).real) or 1.0
    quotient = float(np.vdot(x, Ax).real) / mass
    return quotient, norm(s * (Ax - quotient * Bx)) / math.sqrt(abs(mass))


def _diagonal_matrix(d: Array) -> Sparse:
    """Build it in CSR form at once, which takes a fraction of the time of `diags_array`."""
    places = np.arange(len(d) + 1, dtype=np.int32)
    return csr_array((d, places[:-1], places), (len(d), len(d)))


def _row_sizes(magnitudes: Sparse) -> Array:
    """Return a d for which every row of aᵢⱼ/√(dᵢdⱼ) has a largest entry near 1 (Ruiz, 2001)."""
    roots = np.ones(magnitudes.shape[0])
    for _ in range(_RUIZ_SWEEPS):
        entries = magnitudes.data / roots[magnitudes.indices]
        largest = np.maximum.reduceat(entries, magnitudes.indptr[:-1])
        roots = np.sqrt(roots) * np.sqrt(largest)
    return roots**2
