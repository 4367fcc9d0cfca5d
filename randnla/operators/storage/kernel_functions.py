"""Kernels. Each maps two sets of points, as rows, to the matrix of their pairs."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy.special import gammaln, kve
from typing_extensions import override

from randnla.backend import jit, radial
from randnla.backend.radial import Profile
from randnla.backend.threads import spans
from randnla.core.checks import as_array, check_block, check_real, count_axes
from randnla.core.fields import count, real
from randnla.core.homes import public
from randnla.core.scaling import unit_scale
from randnla.core.types import Array, ArrayLike, DType, real_dtype
from randnla.operators.costs import FLOP

MAX_NU = 30  # With a larger ν, K_ν could overflow where the Matérn kernel is not yet 1.
_FAR = 2000  # That kernel is 0 by this r, and the cap keeps r^ν finite.
# In the seconds of `randnla.operators.costs`: an exponential, compiled, and among NumPy's passes;
# a Bessel function; and each coordinate's share of a distance.
_COMPILED_EXP = 1e-9
_NUMPY_EXP = 12e-9
_BESSEL = 200e-9
_DIFFERENCE = 0.115e-9

_FEW_COORDINATES = 160  # With more, a matrix product beats differences.
_LOST_ULPS = 8  # of 1: the most that cancellation may cost an entry of an expanded kernel
_CLOSE = 2**-10  # of ‖x‖² + ‖y‖²: the squared distance of a close pair
_DOUBTFUL_SHARE = 16  # One pair by itself costs as much as so many in a tile.


class BuiltInKernel(ABC):
    """A Hermitian kernel, which can evaluate points that are already checked."""

    def __call__(self, X: ArrayLike, Y: ArrayLike) -> Array:
        """Return k(x, y) for each row x of `X` and each row y of `Y`."""
        X, Y = check_points(X, Y)
        with np.errstate(all="ignore"):
            return self._tile(self._prepare(X), self._prepare(Y), len(X) * len(Y))

    def _prepare(self, X: Array) -> Array:
        return X

    @abstractmethod
    def _tile(self, X: Array, Y: Array, entries: int) -> Array:
        """Evaluate prepared points, as part of a job of so many `entries`."""

    @abstractmethod
    def _diagonal(self, X: Array) -> Array:
        """Return k(x, x) for prepared points."""

    def _cost(self, coordinates: int) -> float:
        """Return that of one entry in double precision: by default, from an inner product."""
        return _COMPILED_EXP + 2 * FLOP * coordinates

    def _form(self, X: Array) -> Profile | None:
        """Describe the kernel on prepared points for the compiled loops, if they can do it."""
        return None


def check_points(X: ArrayLike, Y: ArrayLike) -> tuple[Array, Array]:
    """Return two sets of points as rows, in one dtype. A vector holds points on a line."""
    P, Q = (
        check_block(as_array(Z, name)[:, None] if count_axes(Z, name) == 1 else Z, name)
        for Z, name in ((X, "X"), (Y, "Y"))
    )
    if P.shape[1] != Q.shape[1]:
        raise ValueError(f"X of shape {P.shape} does not go with Y of shape {Q.shape}")
    dtype: DType = np.result_type(P, Q)
    return P.astype(dtype, copy=False), Q.astype(dtype, copy=False)


def _checked_lengths(value: Any) -> float | tuple[float, ...]:
    """Require a positive number, or a vector of them, which is kept as a tuple."""
    if isinstance(value, str) or not np.iterable(value):
        return check_real(value, "length_scale", strict=True)
    if count_axes(value, "length_scale") != 1 or not list(value):
        raise ValueError(f"length_scale must be a number or a non-empty vector, not {value!r}")
    return tuple(check_real(length, "each length_scale", strict=True) for length in value)


@lru_cache
def _split(lengths: float | tuple[float, ...], dtype: DType) -> tuple[Array, Array]:
    """Return the powers of two that bring length scales near 1, and what they bring them to."""
    units = unit_scale(lengths, dtype)
    return units, np.multiply(lengths, units, dtype=np.float64)


@frozen(kw_only=True)
class _Radial(BuiltInKernel):
    length_scale: float | tuple[float, ...] = field(default=1.0, converter=_checked_lengths)

    @abstractmethod
    def _profile(self, length: float) -> Profile:
        """Describe the kernel with this length scale."""

    @override
    def _prepare(self, X: Array) -> Array:
        """Scale exactly, by powers of two. A complex coordinate counts as two real ones."""
        units = _split(self.length_scale, real_dtype(X.dtype))[0]
        if units.ndim and len(units) != X.shape[1]:
            raise ValueError(
                f"length_scale has {len(units)} entries, but the points have {X.shape[1]} features"
            )
        if units.ndim and X.dtype.kind == "c":
            units = np.repeat(units, 2)
        return np.ascontiguousarray(X).view(real_dtype(X.dtype)) * units

    @override
    def _tile(self, X: Array, Y: Array, entries: int) -> Array:
        work = radial.work(len(X), len(Y), X.shape[1])
        return radial.tile(X, Y, self._weighted(X), is_compiled=jit.worthwhile(entries, work=work))

    @override
    def _diagonal(self, X: Array) -> Array:
        return np.ones(len(X), X.dtype)

    @override
    def _form(self, X: Array) -> Profile | None:
        return self._weighted(X)

    @override
    def _cost(self, coordinates: int) -> float:
        return _COMPILED_EXP + _DIFFERENCE * coordinates

    def _metric(self, X: Array) -> tuple[float, tuple[float, ...]]:
        """Return the length scale for prepared points, and any weights for their coordinates.

        The weights multiply differences. To scale the points by them would round those.
        """
        lengths = _split(self.length_scale, X.dtype)[1]
        if not lengths.ndim:
            return float(lengths), ()
        return 1.0, tuple(np.repeat(1 / lengths, X.shape[1] // len(lengths)).tolist())

    def _weighted(self, X: Array) -> Profile:
        length, weights = self._metric(X)
        return self._profile(length)._replace(weights=weights)


@public
@frozen(kw_only=True)
class RBF(_Radial):
    """The Gaussian kernel exp(−‖x − y‖²/(2ℓ²)), where ℓ is `length_scale`.

    Parameters
    ----------
    length_scale
        ℓ. If it is a vector, each feature of x − y is divided by its own entry.
    """

    @override
    def _profile(self, length: float) -> Profile:
        return Profile(0.5 / length**2)

    @override
    def _tile(self, X: Array, Y: Array, entries: int) -> Array:
        if X.shape[1] > _FEW_COORDINATES and X.size and Y.size:
            K = _expanded_gaussian(X, Y, self._weighted(X))
            if K is not None:
                return K
        return super()._tile(X, Y, entries)

    @override
    def _cost(self, coordinates: int) -> float:
        return min(super()._cost(coordinates), _NUMPY_EXP + 2 * FLOP * coordinates)


def _expanded_gaussian(X: Array, Y: Array, form: Profile) -> Array | None:
    """Return exp(−c‖x − y‖²) from ‖x‖² + ‖y‖² − 2x·y, or ``None`` if that cancels too often.

    The expansion errs by about eps·(‖x‖² + ‖y‖²), with the origin among the points. Pairs to which
    that would matter, and all close ones, are done again by their differences.
    """
    c = form.c
    weights = np.array(form.weights, X.dtype)

    def weighted(Z: Array) -> Array:
        return Z * weights if form.weights else Z

    P = weighted(X)
    Q = weighted(Y)
    p = c * np.vecdot(P, P)
    q = c * np.vecdot(Q, Q)
    if not p.max() + q.max() <= _LOST_ULPS:
        centre = Y.mean(axis=0)
        P = weighted(X - centre)
        Q = weighted(Y - centre)
        p = c * np.vecdot(P, P)
        q = c * np.vecdot(Q, Q)
    longest = float(p.max() + q.max())
    if not longest < math.sqrt(np.finfo(X.dtype).max):
        return None
    exponents = P @ Q.T
    exponents *= 2 * c
    exponents -= p[:, None]
    exponents -= q
    # An entry errs by eps·(p + q) times itself. A bound for the whole tile clears most pairs.
    I, J = np.divmod(np.flatnonzero(exponents >= -_least_gap(longest)), len(Y))
    is_doubtful = exponents[I, J] >= -_least_gap(p[I] + q[J])
    I = I[is_doubtful]
    J = J[is_doubtful]
    if _DOUBTFUL_SHARE * (len(I) - len(Y)) > exponents.size:
        return None
    K = np.exp(exponents, out=exponents)
    for start, stop in spans(len(I), len(Y)):
        i = I[start:stop]
        j = J[start:stop]
        differences = weighted(X[i] - Y[j])
        K[i, j] = np.exp(-c * np.vecdot(differences, differences))
    return np.asarray(K)


def _least_gap(lengths: Array | float) -> Array:
    """Return the least c‖x − y‖² that can be trusted to the expansion, given c‖x‖² + c‖y‖²."""
    return np.asarray(np.maximum(_CLOSE * lengths, np.log(np.maximum(lengths / _LOST_ULPS, 1))))


@public
@frozen(kw_only=True)
class Laplace(_Radial):
    """exp(−‖x − y‖₁/ℓ), where ℓ is `length_scale`. With the 2-norm, it is ``Matern(nu=0.5)``.

    Parameters
    ----------
    length_scale
        ℓ. If it is a vector, each feature of x − y is divided by its own entry.
    """

    @override
    def _profile(self, length: float) -> Profile:
        return Profile(1 / length, is_manhattan=True)


@public
@frozen(kw_only=True)
class Matern(_Radial):
    """The Matérn kernel 2^(1−ν) r^ν K_ν(r)/Γ(ν), where r = √(2ν)‖x − y‖/ℓ.

    It is far faster for ν of 0.5, 1.5 or 2.5, where it has a closed form. As ν grows it tends to
    `RBF`, which is the better choice beyond the limit of 30.

    Parameters
    ----------
    length_scale
        ℓ. If it is a vector, each feature of x − y is divided by its own entry.
    nu
        ν.

    References
    ----------
    Rasmussen and Williams (2006). Gaussian Processes for Machine Learning, §4.2.
    """

    nu: float = real(1.5, strict=True)

    def __attrs_post_init__(self) -> None:
        if self.nu > MAX_NU:
            raise ValueError(f"nu must be at most {MAX_NU}, not {self.nu}; use RBF")

    @override
    def _profile(self, length: float) -> Profile:
        a, b = _POLYNOMIALS[self.nu]
        return Profile(2 * self.nu / length**2, takes_root=True, a=a, b=b)

    @override
    def _tile(self, X: Array, Y: Array, entries: int) -> Array:
        if self.nu in _POLYNOMIALS:
            return super()._tile(X, Y, entries)
        nu = self.nu
        length, weights = self._metric(X)
        r = np.minimum(np.sqrt(2 * nu * radial.distances(X, Y, weights)) / length, _FAR)
        K = 2 * (r / 2) ** nu * kve(nu, r) * np.exp(-r) * math.exp(-gammaln(nu))
        # K_ν overflows only where the kernel is 1 to rounding.
        return np.where(np.isfinite(K) & (r > 0), K, 1).astype(X.dtype)

    @override
    def _form(self, X: Array) -> Profile | None:
        return super()._form(X) if self.nu in _POLYNOMIALS else None

    @override
    def _cost(self, coordinates: int) -> float:
        return super()._cost(coordinates) + (0 if self.nu in _POLYNOMIALS else _BESSEL)


_POLYNOMIALS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


@public
@frozen(kw_only=True)
class Polynomial(BuiltInKernel):
    """(scale·⟨x, y⟩ + offset)^degree.

    Parameters
    ----------
    degree, scale, offset
        A positive integer, a positive number, and one that is not negative.
    """

    degree: int = count(3)
    scale: float = real(1.0, strict=True)
    offset: float = real(1.0)

    @override
    def _tile(self, X: Array, Y: Array, entries: int) -> Array:
        return self._power(X @ Y.conj().T)

    @override
    def _diagonal(self, X: Array) -> Array:
        return self._power(np.sum(X * X.conj(), axis=1))

    def _power(self, dots: Array) -> Array:
        K = base = self.scale * dots + self.offset
        for _ in range(self.degree - 1):  # It is many times faster than NumPy's general power.
            K = K * base
        return K
