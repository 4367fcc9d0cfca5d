"""Matrices whose answers are known. Each takes any LAPACK `dtype`, and the usual `rng`."""

import math

import numpy as np

from randnla.core.checks import as_array, check_count, check_finite, check_real
from randnla.core.types import Array, ArrayLike, DTypeLike, RNGLike, working_dtype

_FAINT = 1e-12  # the size of a coherent matrix's entries, outside its heavy rows

# Kahan's columns shrink by the larger, to break pivoting's ties.
_NUDGE = 1e-10
_NUDGE_EPS = 10


def gaussian(
    shape: int | tuple[int, ...], *, dtype: DTypeLike = np.float64, rng: RNGLike = None
) -> Array:
    """Return standard normal entries; of complex ones, both parts are.

    Parameters
    ----------
    shape
        Its shape.
    dtype, rng
        Its dtype, and the seed.

    Returns
    -------
    Array
        The entries.

    Examples
    --------
    >>> rn.testing.gaussian((3, 2), dtype=np.complex64, rng=0).dtype.name
    'complex64'
    """
    generator = np.random.default_rng(rng)
    dtype = working_dtype(dtype)
    X = generator.standard_normal(shape)
    return (X + 1j * generator.standard_normal(shape) if dtype.kind == "c" else X).astype(dtype)


def orthonormal(m: int, n: int, *, dtype: DTypeLike = np.float64, rng: RNGLike = None) -> Array:
    """Return n orthonormal columns of length m, whose span is uniformly random.

    Parameters
    ----------
    m, n
        Its shape.
    dtype, rng
        Its dtype, and the seed.

    Returns
    -------
    Array
        The columns.

    Examples
    --------
    >>> Q = rn.testing.orthonormal(9, 2, rng=0)
    >>> np.allclose(Q.T @ Q, np.eye(2))
    True
    """
    if check_count(n, "n", 0) > check_count(m, "m"):
        raise ValueError(f"there are no {n} orthonormal columns of length {m}")
    return np.linalg.qr(gaussian((m, n), dtype=_double(dtype), rng=rng)).Q.astype(dtype)


def with_spectrum(
    m: int, n: int, s: ArrayLike, *, dtype: DTypeLike = np.float64, rng: RNGLike = None
) -> Array:
    """Return an m×n matrix with singular values `s`, the rest zero, and random vectors.

    Parameters
    ----------
    m, n
        Its shape.
    s
        At most min(m, n) values.
    dtype, rng
        Its dtype, and the seed.

    Returns
    -------
    Array
        The matrix.

    Examples
    --------
    >>> np.linalg.svdvals(rn.testing.with_spectrum(9, 3, [2, 1], rng=0)).round(9).tolist()
    [2.0, 1.0, 0.0]
    """
    s = _values(s, "s", min(m, n))
    left, right = _streams(rng, 2)
    U = orthonormal(m, len(s), dtype=_double(dtype), rng=left)
    V = orthonormal(n, len(s), dtype=_double(dtype), rng=right)
    return ((U * s) @ V.conj().T).astype(dtype)


def hermitian(n: int, w: ArrayLike, *, dtype: DTypeLike = np.float64, rng: RNGLike = None) -> Array:
    """Return a Hermitian matrix of order n with eigenvalues `w`, and the rest zero.

    Parameters
    ----------
    n
        Its order.
    w
        At most n real values.
    dtype, rng
        Its dtype, and the seed.

    Returns
    -------
    Array
        The matrix.

    Examples
    --------
    >>> np.linalg.eigvalsh(rn.testing.hermitian(2, [3, -1], rng=0)).round(9).tolist()
    [-1.0, 3.0]
    """
    w = _values(w, "w", n)
    V = orthonormal(n, len(w), dtype=_double(dtype), rng=rng)
    A = (V * w) @ V.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def coherent(m: int, n: int, *, dtype: DTypeLike = np.float64, rng: RNGLike = None) -> Array:
    """Return a tall matrix of condition 2, with all but 1e-12 of its weight in the first n rows.

    Parameters
    ----------
    m, n
        Its shape.
    dtype, rng
        Its dtype, and the seed.

    Returns
    -------
    Array
        The matrix.

    Examples
    --------
    >>> round(rn.coherence(rn.testing.coherent(50, 3, rng=0)))
    50
    """
    if check_count(n, "n") > check_count(m, "m"):
        raise ValueError(f"m must be at least n, but they are {m} and {n}")
    A = _FAINT * gaussian((m, n), dtype=dtype, rng=rng)
    A[:n] += np.diag(np.linspace(1, 2, n))
    return A


def kahan(n: int, theta: float = 1.2, *, dtype: DTypeLike = np.float64) -> Array:
    """Return Kahan's triangle, on which pivoted QR makes no swap and misses a tiny singular value.

    Parameters
    ----------
    n
        Its order.
    theta
        The angle whose sine is the ratio of its diagonal entries.
    dtype
        Its dtype.

    Returns
    -------
    Array
        The matrix.

    References
    ----------
    Kahan (1966). Numerical linear algebra.

    Examples
    --------
    >>> K = rn.testing.kahan(60)
    >>> bool(np.linalg.svdvals(K)[-1] < 1e-6 * K[-1, -1])
    True
    """
    i = np.arange(check_count(n, "n"))
    theta = check_real(theta, "theta")
    R = np.eye(n) - math.cos(theta) * np.triu(np.ones((n, n)), 1)
    nudge = max(_NUDGE, _NUDGE_EPS * float(np.finfo(working_dtype(dtype)).eps))
    return (math.sin(theta) ** i[:, None] * R * (1 - nudge) ** i).astype(dtype)


def least_squares_problem(
    m: int,
    n: int,
    *,
    cond: float = 1e4,
    residual: float = 1e-2,
    dtype: DTypeLike = np.float64,
    rng: RNGLike = None,
) -> tuple[Array, Array, Array]:
    """Return A, b and the solution x, with ‖A‖ = ‖x‖ = 1 and ‖b − Ax‖ = `residual`.

    The singular values fall geometrically to 1/`cond`. x is that of the problem before it is
    rounded to `dtype`, and is in double precision.

    Parameters
    ----------
    m, n
        The shape of A.
    cond, residual
        Its condition number, and the least residual.
    dtype, rng
        Its dtype, and the seed.

    Returns
    -------
    A, b, x
        The problem and its solution.

    Examples
    --------
    >>> A, b, x = rn.testing.least_squares_problem(2000, 20, rng=0)
    >>> round(float(np.linalg.norm(b - A @ x)), 6)
    0.01
    """
    if check_count(n, "n") >= check_count(m, "m"):
        raise ValueError(f"m must exceed n, to leave room for a residual, but they are {m} and {n}")
    s = np.geomspace(1, 1 / check_real(cond, "cond", 1.0), n)
    shapes = [(m, n + 1), (n, n), (n, 1)]
    U, V, x = (
        orthonormal(*shape, dtype=_double(dtype), rng=stream)
        for shape, stream in zip(shapes, _streams(rng, 3), strict=True)
    )
    A = (U[:, :n] * s) @ V.conj().T
    b = A @ x[:, 0] + check_real(residual, "residual") * U[:, n]
    return A.astype(dtype), b.astype(dtype), x[:, 0]


def _streams(rng: RNGLike, count: int) -> list[RNGLike]:
    """An integer gives each factor a seed of its own, so that none hangs on another's size."""
    if isinstance(rng, int | np.integer):
        return [[int(rng), i] for i in range(count)]
    return [np.random.default_rng(rng)] * count


def _values(values: ArrayLike, name: str, most: int) -> Array:
    vector = check_finite(as_array(values, name), name)
    if vector.ndim != 1 or len(vector) > most or vector.dtype.kind == "c":
        raise ValueError(
            f"{name} must be at most {most} real numbers, but has shape {vector.shape}"
        )
    return vector


def _double(dtype: DTypeLike) -> DTypeLike:
    return np.result_type(working_dtype(dtype), np.float64)
