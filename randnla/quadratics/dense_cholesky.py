"""LAPACK's Cholesky factorisation of G + μI, in place in one copy of a triangle."""

import math
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from randnla.backend.blas import is_quiet, quiet_blas, thread_count
from randnla.backend.threads import parallel_map, spans
from randnla.core.memory import lazy_zeros
from randnla.core.scaling import column_norms, norm, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, eps, in_double, is_single, with_precision
from randnla.operators.base import Operator
from randnla.operators.operands import require_finite
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.triangle import triangle_reader
from randnla.operators.views.hermitian import Regularised, check_dense_symmetry, check_symmetry
from randnla.quadratics.factoring import PROBES, Inverse

_CACHED_ORDER = 1024  # up to which comparing all the entries costs no more than those
_FEW_SIDES = 4  # Up to so many, solves for one vector beat the solve for a block.
_BAND_HEIGHT = 128
_ROUNDING = 8  # eps: the noise in an eigenvalue, besides that of long sums

# The rest are for single precision, on a matrix with a unit diagonal.
SINGLE = np.dtype(np.float32)
_ERROR = 3  # times √n·eps: about the norm of LLᴴ − H
_FLOOR = eps(SINGLE) ** 2  # Added to every entry, it keeps products clear of slow subnormals.
_PILOT_SHARE = 4  # The leading block of this share of the order costs 2% of the whole.
_GONE = 0.01  # A random vector has so small a part along a given one in under 1% of draws.
_LEAST_GAIN = 4  # in each step, without which refinement is slower than double precision


def eigenvalue_noise(n: int, dtype: DType) -> float:
    """Return the rounding error in any eigenvalue of an n×n matrix, relative to the largest."""
    return (_ROUNDING + math.sqrt(n)) * eps(dtype)


class DenseSystem:
    """G + μI, with G checked to be finite and Hermitian.

    Attributes
    ----------
    H
        G + μI. It rests on a dense copy of G, unless G is an array or a kernel matrix.
    diagonal
        That of H, in double precision.
    """

    def __init__(self, G: Operator, mu: float) -> None:
        self._G = G if triangle_reader(G) else DenseOperator(G.toarray(), G.name)
        self._mu = mu
        self.H = Regularised(self._G, mu, 0.0)
        n = G.shape[0]
        if n <= _CACHED_ORDER and self._G.stored_entries == n * n:
            # A product would leave NumPy's threads spinning while SciPy's factor the matrix.
            check_dense_symmetry(require_finite(G, self._G.read_band(0, n)), G)
        else:
            probes = standard_normal(as_generator(0), (n, PROBES), G.dtype)
            with quiet_blas(self._G.stored_entries):
                check_symmetry(probes, self._G @ probes, G.name, G.accuracy)
        self.diagonal = self._G.diagonal().real.astype(np.float64) + mu

    def toarray(self, dtype: DType) -> Array:
        """Return all of H."""
        H = self._G.toarray().astype(dtype, copy=False)
        H[np.diag_indices(len(H))] += self._mu
        return H

    def triangle(self, dtype: DType, s: Array | None = None) -> tuple[Array, float]:
        """Return the lower triangle of H in Fortran order, and ‖H‖_F. The rest means nothing.

        Given weights `s`, it is that of diag(s)·H·diag(s) + `_FLOOR`.
        """
        n = len(self.diagonal)
        read = triangle_reader(self._G)
        # An upper triangle by rows is, conjugated, the lower one by columns.
        upper = lazy_zeros((n, n), dtype)
        sizes: dict[tuple[int, int], float] = {}

        def write(rows: slice, columns: slice, block: Array) -> None:
            with np.errstate(all="ignore"):
                copies = 2  # of the block in H: it stands for its adjoint too
                if rows == columns:
                    copies = 1
                    block = block.astype(np.result_type(block, dtype))
                    block[np.diag_indices(len(block))] += self._mu
                sizes[rows.start, columns.start] = norm(block) * copies**0.5
                if s is not None:
                    block = block * s[columns]
                    block *= s[rows, None]
                    block += _FLOOR
                upper[rows, columns] = block.conj()

        if read is not None:
            read(write)
        return upper.T, norm(np.sort(list(sizes.values())))


class Cholesky:
    """LLᴴ, from a lower triangle that it overwrites. Calling it applies the inverse.

    Attributes
    ----------
    pivots
        The squares of the diagonal of L, or zeros if the factorisation broke down.
    """

    def __init__(self, lower: Array) -> None:
        potrf = get_lapack_funcs("potrf", (lower,))
        self._L, info = potrf(lower, lower=True, overwrite_a=True, clean=False)
        roots = self._L.diagonal().real
        is_whole = not info and np.isfinite(roots).all()
        self.pivots = roots**2 if is_whole else np.zeros_like(roots)

    def __call__(self, B: Array) -> Array:
        """Solve in the precision of L, which is never copied."""
        L = self._L
        if B.dtype.kind == "c" and L.dtype.kind != "c":
            return self(B.real) + 1j * self(B.imag)
        if is_single(L.dtype) and not is_single(B.dtype):
            units = unit_scale(column_norms(B), B.dtype)
            return self((B * units).astype(with_precision(B.dtype, L.dtype))) / units
        if B.shape[1] <= _FEW_SIDES:
            trsv = get_blas_funcs("trsv", (L,))
            return np.array([trsv(L, trsv(L, b, lower=True), lower=True, trans=2) for b in B.T]).T
        with quiet_blas(L.size):
            if not is_quiet():
                return np.asarray(get_lapack_funcs("potrs", (L,))(L, B, lower=True)[0])
            # LAPACK's threads would go on spinning through the product that checks the solution.
            shares = np.array_split(B, min(thread_count(), B.shape[1]), axis=1)
            return np.hstack(parallel_map(self._substituted, shares))

    def _substituted(self, B: Array) -> Array:
        """Solve by bands of rows, so that nearly all the work is in products, free of the GIL."""
        L = self._L
        X = np.array(B, self._L.dtype, order="C")
        bands = spans(len(L), _BAND_HEIGHT)
        # Dividing the transpose from the right by Lᵀ, or by L, solves with L, or with Lᵀ.
        divide = partial(get_blas_funcs("trsm", (L,)), 1, side=1, lower=True, overwrite_b=True)
        with np.errstate(all="ignore"):
            for i, j in bands:
                X[i:j] -= L[i:j, :i] @ X[:i]
                X[i:j] = divide(L[i:j, i:j], X[i:j].T, trans_a=1).T
            X = X.conj()  # Lᴴx = y is Lᵀx̄ = ȳ.
            for i, j in reversed(bands):
                X[i:j] -= L[j:, i:j].T @ X[j:]
                X[i:j] = divide(L[i:j, i:j], X[i:j].T).T
        return X.conj()


def hides_null_vector(factor: Cholesky, diagonal: Array) -> bool:
    """Tell, by inverse iteration, whether H with a unit diagonal is singular to rounding.

    The pivots may not show it: a null vector that tails off spreads its zero over several.
    """
    n = len(diagonal)
    roots = np.sqrt(diagonal)[:, None]
    x = standard_normal(as_generator(0), (n, 1), roots.dtype)
    with np.errstate(all="ignore"):
        for _ in range(2):
            x = roots * factor(roots * x / norm(x))
        # ‖x‖ is now about the reciprocal of the least eigenvalue, or else NaN.
        return not norm(x) * eigenvalue_noise(n, roots.dtype) < 1


def refined_in_double(factor: Cholesky, H: Operator, B: Array) -> Array:
    """Solve by factors in single precision, and correct twice by residuals in double."""
    B = B.astype(in_double(B.dtype))
    X = factor(B)
    for _ in range(2):
        if not np.isfinite(X).all():
            break
        with quiet_blas(H.stored_entries):
            X = X + factor(B - H @ X)
    return X


def single_inverse(system: DenseSystem, mu: float, gain: float) -> tuple[Inverse, float] | None:
    """Factor H in single precision, for refinement in double. Return the inverse, and ‖H‖_F.

    Return ``None`` unless the factors show H to be regular, and so well conditioned that each step
    should divide the error by `gain`.

    References
    ----------
    Langou, Langou, Luszczek, Kurzak, Buttari and Dongarra (2006). Exploiting the performance of 32
    bit floating point arithmetic in obtaining 64 bit accuracy.
    """
    diagonal = system.diagonal
    dtype = with_precision(system.H.dtype, SINGLE)
    if not (diagonal > 0).all():
        return None
    s = diagonal**-0.5

    # A step multiplies the error by about ‖LLᴴ − H‖/λ_min, so λ_min must be at least this.
    least = gain * _ERROR * math.sqrt(len(s)) * eps(SINGLE)
    is_ridged = mu >= least * diagonal.max()
    lower, size = system.triangle(dtype, s)
    if not is_ridged and _last_pivot(lower) < least:
        return None
    factor = Cholesky(lower)

    def inverse(B: Array) -> Array:
        return s[:, None] * factor(s[:, None] * B)

    if not factor.pivots.all():
        return None
    is_regular = is_ridged or _contracts(system, inverse, s)
    return (inverse, size) if is_regular else None


def _last_pivot(lower: Array) -> float:
    """Extrapolate it from those of a leading block, as if they went on falling geometrically."""
    order = max(len(lower) // _PILOT_SHARE, min(len(lower), 4))
    pivots = Cholesky(np.array(lower[:order, :order], order="F")).pivots
    if order < 4 or not pivots.all():
        return 0.0

    # The mean logarithms in the last two quarters of the block give the slope.
    quarters = np.array_split(np.log(pivots), 4)
    last = float(quarters[3].mean())
    slope = min(last - float(quarters[2].mean()), 0)
    quarters_left = 4 * (_PILOT_SHARE - 1)
    return min(math.exp(last + quarters_left * slope), float(pivots.min()))


def _contracts(system: DenseSystem, inverse: Inverse, s: Array) -> bool:
    """Tell whether refinement quickly removes random errors. It would leave a null vector alone."""
    errors = standard_normal(as_generator(0), (len(s), PROBES), system.H.dtype)
    length = column_norms(errors).max()
    while length > _GONE:
        with quiet_blas(system.H.stored_entries):
            images = system.H @ (s[:, None] * errors)
        with np.errstate(all="ignore"):
            errors = errors - inverse(images) / s[:, None]
        before = length
        length = column_norms(errors).max()
        if not _LEAST_GAIN * length < before:
            return False
    return True
